"""Plain NumPy forms of the toy's simulator, against which speed is measured."""

from collections.abc import Mapping

import numpy as np

from gbflow.simulator import Problem, waveform
from gbflow.simulator.populations.models import toy


def split(frequency: np.ndarray, strain: np.ndarray, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's resolved count and foreground. Only the band is sorted, and only within each bin."""
    grid, point = problem.grid, problem.complete()
    inside = (frequency > grid.f_min) & (frequency < grid.f_max)
    bins = ((frequency[inside] - grid.f_min) / grid.bin_width).astype(np.int16)
    order = np.argsort(bins, kind="stable")  # a radix sort
    members = np.split(strain[inside][order] ** 2, np.cumsum(np.bincount(bins, minlength=grid.n_bins))[:-1])
    ratio = problem.pass_ratio(point)
    counts, foreground = np.zeros(grid.n_bins, int), np.zeros(grid.n_bins)
    for j, (noise, factor) in enumerate(
        zip(problem.noise_psd(point), problem.psd_per_strain_squared, strict=True)
    ):
        psd = np.sort(members[j]) * factor
        beneath = np.append(0, np.cumsum(psd))
        failing = np.flatnonzero(psd < ratio * (noise + beneath[:-1]))
        n_unresolved = failing[-1] + 1 if len(failing) else 0
        counts[j], foreground[j] = len(psd) - n_unresolved, beneath[n_unresolved]
    return counts, foreground


def whole_galaxy(
    problem: Problem, params: Mapping[str, float], seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Draws every binary, as a population that has only `draw` must."""
    point = {name: float(value) for name, value in problem.complete(params).items()}
    binaries = problem.population.draw(point, int(point["n_binaries"]), np.random.default_rng(seed))
    return split(waveform.frequency(binaries), waveform.strain(binaries), problem)


def band_only(problem: Problem, params: Mapping[str, float], seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The best plain form: it draws no separation too wide for the band, and no distance outside it."""
    point = {name: float(value) for name, value in problem.complete(params).items()}
    rng, power = np.random.default_rng(seed), point["separation_slope"] + 1
    heaviest = {"mass_1": toy.MASS_MAX, "mass_2": toy.MASS_MAX, "separation": 1.0}
    widest = (waveform.frequency(heaviest) / problem.grid.f_min) ** (2 / 3)
    low, cut, high = np.array([toy.SEPARATION_MIN, widest, toy.SEPARATION_MAX]) ** power
    n = rng.poisson(point["n_binaries"] * (cut - low) / (high - low))

    masses = rng.normal(point["mass_mean"], point["mass_std"], 2 * n)
    while len(outside := np.flatnonzero((masses < toy.MASS_MIN) | (masses > toy.MASS_MAX))):
        masses[outside] = rng.normal(point["mass_mean"], point["mass_std"], len(outside))
    binaries = {
        "mass_1": masses[:n],
        "mass_2": masses[n:],
        "separation": rng.uniform(low, cut, n) ** (1 / power),
    }
    frequency = waveform.frequency(binaries)
    inside = (frequency > problem.grid.f_min) & (frequency < problem.grid.f_max)
    binaries = {name: column[inside] for name, column in binaries.items()}

    in_bulge = rng.binomial(inside.sum(), point["bulge_fraction"])
    bulge = rng.normal(0, point["bulge_radius"], in_bulge)
    disk = rng.laplace(0, point["disk_scale"], inside.sum() - in_bulge)
    binaries["distance"] = np.maximum(np.abs(toy.CENTRE + np.append(bulge, disk)), toy.DISTANCE_MIN)
    return split(frequency[inside], waveform.strain(binaries), problem)
