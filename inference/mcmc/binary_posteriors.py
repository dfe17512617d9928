"""What the inferred population says about each resolved binary: "Each binary" in docs/measured.md."""

import numpy as np
from scipy import special

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import FDOT, is_known
from gbflow.simulator.physics import sky
from gbflow.simulator.populations.interpolation import STEP
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, select

from ..terms.with_errors import Marginal, TermWithErrors, outlier_share

QUANTILES = {"q025": 0.025, "q16": 0.16, "median": 0.5, "q84": 0.84, "q975": 0.975}
_LEVELS = np.array(list(QUANTILES.values()))
_DRAWS = 6
_CHUNK = 15_000
_RESOLVED, _SHARP = 1.5, 0.4
"""In steps of the lattice. A narrower law is taken as normal, and then as the likelihood's own."""


def binary_posteriors(term: TermWithErrors, samples: Floats, rng: np.random.Generator) -> Binaries:
    """Quantiles of each binary's chirp mass and distance, if it is real, and the chance that it is not."""
    draws = term.problem.unstack(rng.choice(samples, _DRAWS))
    points = [select(draws, [row]) for row in range(_DRAWS)]
    size = len(term.binaries["frequency"])
    chunks = (select(term.binaries, slice(start, start + _CHUNK)) for start in range(0, size, _CHUNK))
    parts = [_of_chunk(term.twin(chunk, term.fineness), points) for chunk in chunks]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    odds = term.odds(term.problem.unstack(samples.mean(axis=0, keepdims=True)))
    share = outlier_share(odds)
    return table | {"outlier_probability": share / (share + (1 - share) * odds)}


def _of_chunk(term: TermWithErrors, points: list[Hyperparameters]) -> Binaries:
    chirps: list[Marginal] = []
    nearnesses: list[Marginal] = []
    interacting = np.zeros(len(term.binaries["frequency"]))
    for point in points:
        parts = [(*own.marginals(at, term.is_mixed), size) for own, at, size in term.parts(point)]
        total = sum(by_chirp.masses.sum(axis=1) * factor * size for by_chirp, _, _, factor, size in parts)
        for by_chirp, by_nearness, own, factor, size in parts:
            scale = factor * size / np.where(total > 0, total, np.inf) / len(points)
            chirps = [_added([*chirps, Marginal(by_chirp.first, by_chirp.masses * scale[:, None])])]
            nearnesses = [
                _added([*nearnesses, Marginal(by_nearness.first, by_nearness.masses * scale[:, None])])
            ]
            interacting += own * scale

    binaries = term.binaries
    step = STEP / term.fineness
    centre, error = _chirp_likelihood(binaries)
    chirp = _quantiles(chirps[0], step, error, centre)
    strain_error = 2 * binaries["strain_error"] / binaries["strain"]
    nearness = _quantiles(nearnesses[0], step, np.hypot(error, strain_error), np.full_like(error, np.nan))
    stretch = term.problem.sky_response.amplification(
        {name: binaries[name] for name in sky.SKY if name in binaries}
    )
    has_sky = any(own.has_sky for own, _, _ in term.parts(points[0]))
    columns = {
        "chirp_mass": np.exp(0.3 * chirp),
        "distance": np.exp(-nearness[::-1] / 2) * (stretch if has_sky else 1),
    }
    table = {
        f"{name}_{key}": row
        for name, rows in columns.items()
        for key, row in zip(QUANTILES, rows, strict=True)
    }
    return table | (
        {"interacting_probability": interacting.clip(0, 1)} if term.problem.is_interacting else {}
    )


def _added(marginals: list[Marginal]) -> Marginal:
    first = min(each.first for each in marginals)
    end = max(each.first + each.masses.shape[1] for each in marginals)
    masses = np.zeros((len(marginals[0].masses), end - first), np.float32)
    for each in marginals:
        masses[:, each.first - first :][:, : each.masses.shape[1]] += each.masses
    return Marginal(first, masses)


def _chirp_likelihood(binaries: Binaries) -> tuple[Floats, Floats]:
    """The c = ln M_c^(10/3) that radiation would need for each ḟ, and its error. NaN without a positive ḟ."""
    value, error = (binaries.get(name, np.nan) for name in FDOT)
    value = np.where(is_known(binaries, FDOT) & (value > 0), value, np.nan)
    return 2 * np.log(value / waveform.unit_derivative(binaries["frequency"])), 2 * error / value


def _quantiles(marginal: Marginal, step: float, error: Floats, centre: Floats) -> Floats:
    """(levels, binaries). The lattice keeps the mean and variance of a law that is narrower than its step."""
    masses = marginal.masses.astype(float)
    nodes = np.arange(masses.shape[1])
    total = np.where(masses.sum(axis=1) > 0, masses.sum(axis=1), np.nan)
    mean = masses @ nodes / total
    # All that an impossible binary has is the cubics' lobes, whose mean may lie anywhere.
    total[(mean < 0) | (mean > nodes[-1])] = np.nan
    mean = masses @ nodes / total
    width = np.sqrt((masses @ nodes**2 / total - mean**2).clip(0))
    is_sharp = (width < _SHARP) & (error < _SHARP * step)
    width = np.where(is_sharp, error / step, width)
    is_centred = is_sharp & (error < _SHARP / 3 * step) & np.isfinite(centre)
    mean = np.where(is_centred, centre / step - marginal.first, mean)
    normal = mean + width * special.ndtri(_LEVELS)[:, None]

    below = np.maximum.accumulate(np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0))), axis=1) / total[:, None]
    rows = np.arange(len(masses))
    tabulated = []
    for level in _LEVELS:
        node = ((below < level).sum(axis=1) - 1).clip(0, len(nodes) - 1)
        start = below[rows, node]
        tabulated.append(node - 0.5 + (level - start) / (below[rows, node + 1] - start))
    return step * (marginal.first + np.where(width < _RESOLVED, normal, tabulated))
