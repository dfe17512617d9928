"""A reference implementation of the Milky Way in plain NumPy, for the tests and the benchmarks.

It follows the section "The Milky Way" of docs/method.md, with its own constants and none of gbflow's tables.
It draws only the binaries in the band.
"""

from collections.abc import Mapping

import numpy as np

from gbflow.simulator.physics.sky import TO_ECLIPTIC

GM, C, KPC, R_SUN, YEAR = 1.3271244e20, 299_792_458.0, 3.085677581491367e19, 6.957e8, 31_557_600.0
LIGHTEST, HEAVIEST = 0.15, 1.4


def _masses(params: Mapping[str, float], n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw up to `n` pairs of masses at birth, in M☉."""
    sizes = rng.multinomial(n, [0.81, 0.14, 0.05])
    normals = zip((0, -0.08, 0.16), (0.044, 0.097, 0.187), sizes, strict=True)
    m1 = np.concatenate(
        [rng.normal(params["primary_mass"] + mean, width, size) for mean, width, size in normals]
    )
    m1 = m1[(m1 > LIGHTEST) & (m1 < HEAVIEST)]
    power = params["secondary_slope"] + 1
    return m1, (LIGHTEST**power + rng.random(len(m1)) * (m1**power - LIGHTEST**power)) ** (1 / power)


def _born_wider(params: Mapping[str, float], f: np.ndarray, m1: np.ndarray, m2: np.ndarray) -> np.ndarray:
    """Return the density divided by p(m1, m2) f^(-11/3). It rises with f, and is 0 past contact."""
    total = m1 + m2
    a = np.cbrt(GM * total / (np.pi * f) ** 2)
    a0 = np.sqrt(np.sqrt(a**4 + 256 / 5 * GM**3 * m1 * m2 * total * 1e10 * YEAR / C**5))
    power = params["separation_slope"] + 1
    third = np.cbrt(m2 / 1.44) ** 2
    radius = 0.0114 * R_SUN * np.sqrt(1 / third - third)
    is_apart = (np.pi * f) ** 2 * radius**3 < GM * m2 * 0.46**3
    return (a0**power - a**power) / power * np.cbrt(total) / (m1 * m2) * is_apart


def sources(
    params: Mapping[str, float], low: float, high: float, rng: np.random.Generator, trials: int = 100_000
) -> dict[str, np.ndarray]:
    """Draw a galaxy's frequencies and masses between `low` and `high` Hz, by rejection sampling.

    The normalisation and the envelope are estimated from `trials` binaries.
    """

    def frequencies(start: float, end: float, n: int) -> np.ndarray:
        return rng.uniform(end ** (-8 / 3), start ** (-8 / 3), n) ** (-3 / 8)

    m1, m2 = _masses(params, trials, rng)
    mean = _born_wider(params, frequencies(1e-4, 1.0, len(m1)), m1, m2).mean() * len(m1) / trials
    # Few binaries are light enough to weigh much, so those above the ceiling are drawn in several copies.
    weights = _born_wider(params, frequencies(low, high, len(m1)), m1, m2)
    ceiling = np.quantile(weights, 0.999) if trials > 100_000 else 2 * weights.mean()
    expected = params["n_binaries"] * (low ** (-8 / 3) - high ** (-8 / 3)) * 1e-4 ** (8 / 3) * ceiling / mean
    m1, m2 = _masses(params, rng.poisson(expected), rng)
    f = frequencies(low, high, len(m1))
    copies = (_born_wider(params, f, m1, m2) / ceiling + rng.random(len(f))).astype(int)
    return {"frequency": f.repeat(copies), "mass_1": m1.repeat(copies), "mass_2": m2.repeat(copies)}


def places(params: Mapping[str, float], n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw positions relative to the Sun, in Galactic axes and in kpc: (3, n)."""
    n_bulge = rng.binomial(n, params["bulge_fraction"])
    radius = rng.gamma(2, params["disk_length"], n - n_bulge)
    angle = rng.uniform(0, 2 * np.pi, len(radius))
    height = params["disk_height"] * np.arctanh(rng.uniform(-1, 1, len(radius)))
    bulge = rng.normal(0, params["bulge_radius"] / np.sqrt(2), (3, n_bulge))
    return np.hstack([[radius * np.cos(angle), radius * np.sin(angle), height], bulge]) + np.c_[[8.1, 0, 0]]


def band(
    params: Mapping[str, float], low: float, high: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw frequencies and strains. The strains include each binary's inclination and ecliptic latitude."""
    f, m1, m2 = sources(params, low, high, rng).values()
    xyz = places(params, len(f), rng)[:, rng.permutation(len(f))]
    squared = (xyz * xyz).sum(axis=0)
    steady = (TO_ECLIPTIC["galactic"][2] @ xyz) ** 2 / (4 * squared)
    varying = 0.75 - 3 * steady
    response = (1 + 6 * steady + 3 * varying + steady**2 + 3 * steady * varying + 0.375 * varying**2) / 3.2
    cosine = rng.random(len(f)) ** 2
    amplitude = 2 * GM ** (5 / 3) / (C**4 * KPC) * m1 * m2 * np.cbrt((np.pi * f) ** 2 / (m1 + m2))
    return f, amplitude * np.sqrt((1 + cosine * (6 + cosine)) * response / squared)


def galaxy(problem, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return each bin's resolved count and foreground, under the soft threshold."""
    params = {name: float(value) for name, value in problem.complete().items()}
    grid = problem.grid
    rng = np.random.default_rng(seed)
    f, strain = band(params, grid.f_min, grid.f_max, rng)
    bins = ((f - grid.f_min) / grid.bin_width).astype(np.int16)
    members = np.split(
        strain[np.argsort(bins, kind="stable")] ** 2, np.bincount(bins, minlength=grid.n_bins).cumsum()[:-1]
    )
    noise = problem.noise_psd(problem.complete())
    ratio = problem.pass_ratio(params)
    counts = np.zeros(grid.n_bins, int)
    foreground = np.zeros(grid.n_bins)
    for j, factor in enumerate(problem.psd_per_strain_squared):
        psd = members[j] * factor
        statistic = psd / (1 - rng.normal(0, params["snr_scatter"] / params["snr_threshold"], len(psd))) ** 2
        order = np.argsort(statistic)
        beneath = np.append(0, psd[order].cumsum())
        failing = np.flatnonzero(statistic[order] < ratio * (noise[j] + beneath[:-1]))
        n_unresolved = failing[-1] + 1 if len(failing) else 0
        counts[j] = len(psd) - n_unresolved
        foreground[j] = beneath[n_unresolved]
    return counts, foreground
