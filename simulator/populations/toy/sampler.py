"""The toy population's per-binary path: lay out a batch for the kernels and share it among threads."""

from typing import Any

import numpy as np

from .. import waveform
from ..arrays import Binaries, Floats, Ints, Points
from ..batch import Batch
from ..draws import Draws
from ..philox import Stream, poisson_quantile, uniforms
from ..problem import Problem
from ..threads import run_ranges
from . import kernel, laws

_BIN_OVERHEAD = 400
"""What a bin costs beyond its candidates, in candidates. It only balances the threads."""

_REACH = (
    waveform.FREQUENCY_UNIT * np.sqrt(2 * laws.MASS_MIN / laws.SEPARATION_MAX**3),
    waveform.FREQUENCY_UNIT * np.sqrt(2 * laws.MASS_MAX / laws.SEPARATION_MIN**3),
)
"""The lowest and highest frequency that any binary can have."""


def sample(batch: Batch, threads: int, resolved: bool = False) -> Draws:
    galaxies, bins, psd_unit = lay_out(batch)
    n_resolved = np.empty(bins.shape, np.int64)
    foreground, cuts = np.empty(bins.shape), np.empty(bins.shape)
    run_ranges(
        lambda first, last: kernel.split_bins(galaxies, bins, first, last, n_resolved, foreground, cuts),
        bins["candidates"].ravel() + _BIN_OVERHEAD,
        threads,
    )
    tables = None
    if resolved:
        tables = [
            _resolved(batch.problem, *row) for row in zip(galaxies, bins, cuts, n_resolved, strict=True)
        ]
    return Draws(n_resolved, foreground * psd_unit, tables)


def lay_out(batch: Batch) -> tuple[Any, Any, Floats]:
    """The kernels' records of the galaxies and of their bins, and each bin's PSD per unit of power."""
    problem, points, keys = batch.problem, batch.points, batch.keys
    exponent = points["separation_slope"] + 1
    pivot, shifted, mean_window = _tilted_masses(points, exponent / 3)
    y_min = (laws.SEPARATION_MIN / laws.SEPARATION_MAX) ** exponent

    galaxies = np.empty(len(keys), kernel.GALAXY)
    for name in ("mass_mean", "mass_std", "bulge_radius", "disk_scale"):
        galaxies[name] = shifted[name]
    galaxies["key"], galaxies["ratio"] = keys, problem.pass_ratio(points)
    galaxies["mass_below"], galaxies["mass_above"] = laws.mass_tails(shifted)
    galaxies["pivot"], galaxies["exponent"], galaxies["y_min"] = pivot, exponent, y_min
    galaxies["bulge_words"] = np.rint(points["bulge_fraction"] * 2**31)

    edges = np.clip(batch.edges, *_REACH)
    end, start = (waveform.separation(pivot[:, None], edges) / laws.SEPARATION_MAX) ** exponent[:, None]
    rate = points["n_binaries"] * mean_window / (laws.distance_norm(points) * (1 - y_min))
    psd_unit = (waveform.STRAIN_UNIT / laws.SEPARATION_MAX) ** 2 * problem.psd_per_strain_squared[batch.bins]
    width = end - start
    chance = uniforms(keys, batch.bins, int(Stream.COUNTS))[0]

    bins = np.empty(width.shape, kernel.BIN)
    bins["start"], bins["width"] = start, width
    bins["noise"], bins["number"] = batch.noise_psd / psd_unit, batch.bins
    bins["candidates"] = poisson_quantile(chance, rate[:, None] * width)
    return galaxies, bins, psd_unit


def _tilted_masses(points: Points, tilt: Floats) -> tuple[Floats, Points, Floats]:
    """The pivot mass, the shifted mass law, and the mean of the window's exponential under the true law."""
    mean, std = points["mass_mean"], points["mass_std"]
    typical = np.clip(mean, laws.MASS_MIN + np.minimum(std, 0.6), laws.MASS_MAX)
    # A larger pivot keeps the shifted mean within 1 σ of the upper limit, where float32 is precise.
    pivot = np.maximum(2 * typical, tilt * std**2 / (laws.MASS_MAX + std - mean))
    slope = tilt / pivot
    shifted = points | {"mass_mean": mean + slope * std**2}
    per_star = (
        slope * mean + (slope * std) ** 2 / 2 + laws.log_mass_norm(shifted) - laws.log_mass_norm(points)
    )
    return pivot, shifted, np.exp(2 * per_star - tilt)


def _resolved(problem: Problem, galaxy: Any, bins: Any, cuts: Floats, n_resolved: Ints) -> Binaries:
    mass_1, mass_2, closeness, distance = kernel.redraw_resolved(galaxy, bins, cuts, n_resolved.sum())
    mass_1, mass_2 = (np.clip(mass, laws.MASS_MIN, laws.MASS_MAX) for mass in (mass_1, mass_2))

    # Single precision can carry a binary just across an edge; put it back in the bin that counted it.
    edges, j = problem.grid.edges, np.repeat(bins["number"], n_resolved)
    least = waveform.separation(mass_1 + mass_2, edges[j + 1] * (1 - 1e-12))
    most = waveform.separation(mass_1 + mass_2, edges[j] * (1 + 1e-12))
    separation = np.clip(laws.SEPARATION_MAX / closeness, least, most)
    separation = np.clip(separation, laws.SEPARATION_MIN, laws.SEPARATION_MAX)
    return {"mass_1": mass_1, "mass_2": mass_2, "separation": separation, "distance": distance}
