"""The toy population's per-binary path: lay out a batch for the kernels and share it among threads."""

from pathlib import Path
from typing import Any

import numpy as np

from ...physics import waveform
from ...physics.grid import Grid
from ...runtime.arrays import Binaries, Floats, Ints, Points
from ...runtime.philox import Stream, poisson_quantile, uniforms
from ...runtime.threads import run_ranges
from ...selection import cuda
from ...selection.batch import Batch
from ...selection.draws import Draws
from ...selection.kernels import OFFSET
from . import kernel, laws

_BIN_OVERHEAD = 400
"""What a bin costs beyond its candidates, in candidates. It only balances the threads."""

_REACH = (
    waveform.FREQUENCY_UNIT * np.sqrt(2 * laws.MASS_MIN / laws.SEPARATION_MAX**3),
    waveform.FREQUENCY_UNIT * np.sqrt(2 * laws.MASS_MAX / laws.SEPARATION_MIN**3),
)
"""The lowest and highest frequency that any binary can have."""
CUDA_SOURCE = cuda.source(
    Path(__file__).with_name("kernel.cu"),
    CHUNK=kernel.CHUNK,
    **{name: f"{getattr(laws, name)!r}f" for name in ("MASS_MIN", "MASS_MAX", "DISTANCE_MIN", "CENTRE")},
)


class ToyKernel:
    """Both devices use the same random numbers."""

    def sample(self, batch: Batch, threads: int, resolved: bool) -> Draws:
        galaxies, bins, psd_unit = lay_out(batch)
        count_candidates(batch, bins)
        n_resolved = np.empty(bins.shape, np.int64)
        foreground = np.empty(bins.shape)
        cuts = np.empty(bins.shape)
        run_ranges(
            lambda first, last: kernel.split_bins(galaxies, bins, first, last, n_resolved, foreground, cuts),
            bins["candidates"].ravel() + _BIN_OVERHEAD,
            threads,
        )
        rows = zip(galaxies, bins, cuts, n_resolved, batch.points["snr_threshold"], strict=True)
        tables = [_resolved(batch.problem.grid, *row) for row in rows] if resolved else None
        return Draws(n_resolved, foreground * psd_unit, tables)

    def sample_on_cuda(self, batch: Batch) -> Draws:
        cupy = cuda.require_cupy()
        galaxies, bins, psd_unit = lay_out(batch)
        cells = np.zeros(bins.shape, cuda.CELL)
        cells["size"] = cuda.most_of(bins["expected"])
        cells["first"] = np.arange(len(galaxies))[:, None]
        cells["noise"] = bins["noise"]
        cells["ratio"] = galaxies["ratio"][:, None]
        inputs = cuda.upload(cupy, galaxies), cuda.upload(cupy, bins)
        n_resolved, foreground, _ = cuda.split_cells(cupy, CUDA_SOURCE, "split_toy", inputs, cells.ravel())
        return Draws(n_resolved.reshape(bins.shape), foreground.reshape(bins.shape) * psd_unit)


def count_candidates(batch: Batch, bins: Any) -> None:
    bins["candidates"] = poisson_quantile(
        uniforms(batch.keys, batch.bins, int(Stream.COUNTS))[0], bins["expected"]
    )


def lay_out(batch: Batch) -> tuple[Any, Any, Floats]:
    """The kernels' records of the galaxies and of their bins, and each bin's PSD per unit of power."""
    problem = batch.problem
    points = batch.points
    keys = batch.keys
    exponent = points["separation_slope"] + 1
    pivot, shifted, mean_window = _tilted_masses(points, exponent / 3)
    y_min = (laws.SEPARATION_MIN / laws.SEPARATION_MAX) ** exponent

    galaxies = np.zeros(len(keys), kernel.GALAXY)
    for name in ("mass_mean", "mass_std", "bulge_radius", "disk_scale"):
        galaxies[name] = shifted[name]
    galaxies["key"] = keys
    galaxies["ratio"] = batch.selection().pass_ratio
    galaxies["softness"] = batch.selection().relative_scatter
    galaxies["mass_below"], galaxies["mass_above"] = laws.mass_tails(shifted)
    galaxies["pivot"] = pivot
    galaxies["exponent"] = exponent
    galaxies["y_min"] = y_min
    galaxies["bulge_words"] = np.rint(points["bulge_fraction"] * 2**31)

    edges = np.clip(batch.edges, *_REACH)
    end, start = (waveform.separation(pivot[:, None], edges) / laws.SEPARATION_MAX) ** exponent[:, None]
    rate = points["n_binaries"] * mean_window / (laws.distance_norm(points) * (1 - y_min))
    psd_unit = (waveform.STRAIN_UNIT / laws.SEPARATION_MAX) ** 2 * problem.psd_per_strain_squared[batch.bins]
    width = end - start

    bins = np.zeros(width.shape, kernel.BIN)
    bins["start"] = start
    bins["width"] = width
    bins["noise"] = batch.noise_psd / psd_unit
    bins["number"] = batch.bins
    bins["expected"] = rate[:, None] * width
    return galaxies, bins, psd_unit


def _tilted_masses(points: Points, tilt: Floats) -> tuple[Floats, Points, Floats]:
    """The pivot mass, the shifted mass law, and the mean of the window's exponential under the true law."""
    mean = points["mass_mean"]
    std = points["mass_std"]
    typical = np.clip(mean, laws.MASS_MIN + np.minimum(std, 0.6), laws.MASS_MAX)
    # A larger pivot keeps the shifted mean within 1 σ of the upper limit, where float32 is precise.
    pivot = np.maximum(2 * typical, tilt * std**2 / (laws.MASS_MAX + std - mean))
    slope = tilt / pivot
    shifted = points | {"mass_mean": mean + slope * std**2}
    inside, shifted_inside = (1 - np.sum(laws.mass_tails(each), axis=0) for each in (points, shifted))
    per_star = slope * mean + (slope * std) ** 2 / 2 + np.log(shifted_inside / inside)
    return pivot, shifted, np.exp(2 * per_star - tilt)


def _resolved(
    grid: Grid, galaxy: Any, bins: Any, cuts: Floats, n_resolved: Ints, snr_threshold: float
) -> Binaries:
    mass_1, mass_2, closeness, distance, power, margin = kernel.redraw_resolved(
        galaxy, bins, cuts, n_resolved.sum()
    )
    mass_1, mass_2 = (np.clip(mass, laws.MASS_MIN, laws.MASS_MAX) for mass in (mass_1, mass_2))

    # Single precision can carry a binary just across an edge; put it back in the bin that counted it.
    edges = grid.edges
    j = np.repeat(bins["number"], n_resolved)
    least = waveform.separation(mass_1 + mass_2, edges[j + 1] * (1 - 1e-12))
    most = waveform.separation(mass_1 + mass_2, edges[j] * (1 + 1e-12))
    separation = np.clip(laws.SEPARATION_MAX / closeness, least, most)
    separation = np.clip(separation, laws.SEPARATION_MIN, laws.SEPARATION_MAX)
    table = {"mass_1": mass_1, "mass_2": mass_2, "separation": separation, "distance": distance}
    return table | ({OFFSET: snr_threshold * (1 - np.sqrt(power / margin))} if galaxy["softness"] else {})
