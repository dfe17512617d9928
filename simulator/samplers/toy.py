"""The toy population's per-binary path: lay out a batch for the kernels and share it among threads.

Numba kernels that draw the toy population's binaries one bin at a time, and threshold them.

They follow "Drawing binaries" and equation (S) of docs/method.md.

y = (a / a_max)^p is uniform, with p = α + 1. For a total mass M, a bin is an interval of y whose start
and width both scale as (M / M₀)^(p/3), with M₀ any pivot mass. A candidate takes y from a window that starts
with the bin and scales as exp[(p/3)(M / M₀ - 1)], which is never less, and is kept if it lies in the bin.
Weighting normal masses by that exponential only shifts their mean, so they are drawn shifted, and about
99% of the candidates are kept. This thins a Poisson process, so the result is exact.
"""

from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64

from .. import waveform
from ..physics.grid import Grid
from ..populations.models import toy
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Singles
from ..runtime.compiled import (
    CACHE,
    FASTMATH,
    Stream,
    exp2,
    inline,
    log2,
    minus_log,
    normal_quantile,
    philox,
    poisson_quantile,
    uniforms,
    unit_float,
)
from ..runtime.jobs import run_ranges
from ..selection import cuda
from ..selection.kernels import OFFSET, absorb, kernel, random_boost
from .draws import Batch, Draws

CHUNK = 512
"""Candidates drawn at once. Their columns stay in the L1 cache."""
LANES = 32
"""Chunks are padded to a multiple of this, so that no candidate is left to a scalar loop."""
MASS_1, MASS_2, CLOSENESS, DISTANCE, POWER, MARGIN = (i * CHUNK for i in range(6))
"""Where each column starts in a chunk. Closeness is a_max / a, and power is (m1 m2 closeness / d)²."""

GALAXY = np.dtype(
    [("key", uint64), ("ratio", np.float64), ("bulge_words", uint32)]
    + [(name, float32) for name in ("mass_mean", "mass_std", "mass_below", "mass_above", "pivot")]
    + [(name, float32) for name in ("exponent", "y_min", "bulge_radius", "disk_scale", "softness")],
    align=True,
)
BIN = np.dtype(
    [
        ("candidates", np.int64),
        ("expected", np.float64),
        ("noise", np.float64),
        ("start", float32),
        ("width", float32),
        ("number", np.int64),
    ],
    align=True,
)
"""Noise is in units of power. Start and width are those of the bin, in y, at the pivot mass."""

_ONE = float32(1)
_HALF = float32(0.5)
_LOG2_E = float32(np.log2(np.e))
_BINARIES = int(Stream.BINARIES)
_SCATTER = int(Stream.SCATTER)


@inline
def _mass(word: uint32, mean: float32, std: float32, below: float32, above: float32) -> float32:
    inside = _ONE - below - above
    lower = below + inside * unit_float(word)
    upper = above + inside * unit_float(uint32(~word))
    mass = mean + std * normal_quantile(lower - upper, minus_log(float32(4) * lower * upper))
    return min(max(mass, float32(toy.MASS_MIN)), float32(toy.MASS_MAX))


@inline
def _distance(word: uint32, bulge_words: uint32, radius: float32, scale: float32) -> float32:
    # The lowest bit picks the side; the rest pick the component and a two-sided tail probability.
    rest = int32(word >> uint32(1))
    in_bulge = rest < bulge_words
    per_bulge_word = _ONE / max(float32(bulge_words), _ONE)
    per_disk_word = _ONE / max(float32(2**31 - bulge_words), _ONE)
    rank = rest if in_bulge else int32(rest - bulge_words)
    tail = (float32(rank) + _HALF) * (per_bulge_word if in_bulge else per_disk_word)
    depth = minus_log(tail * (float32(2) - tail) if in_bulge else tail)
    bulge = radius * normal_quantile(_ONE - tail, depth)
    offset = bulge if in_bulge else scale * depth
    return abs(float32(toy.CENTRE) + (offset if word & uint32(1) else -offset))


@numba.njit(cache=CACHE, nogil=True, fastmath=FASTMATH, error_model="numpy")
def _draw_chunk(galaxy: Any, bin_: Any, chunk: int, out: Singles) -> int:
    """Fill `out` with one chunk of a bin's candidates and return its length. Rejects get no power."""
    count = min(CHUNK, bin_.candidates - chunk * CHUNK)
    padded = (count + LANES - 1) // LANES * LANES
    key = galaxy.key
    number = uint32(bin_.number)
    words = out.view(uint32)
    for i in range(padded):
        a, b, c, d = philox(key, uint32(i), uint32(chunk), number, uint32(_BINARIES))
        words[MASS_1 + i] = a
        words[MASS_2 + i] = b
        words[CLOSENESS + i] = c
        words[DISTANCE + i] = d

    # One short loop per column: each fits the vector registers, which one long loop would not.
    mean = galaxy.mass_mean
    std = galaxy.mass_std
    below = galaxy.mass_below
    above = galaxy.mass_above
    for i in range(padded):
        out[MASS_1 + i] = _mass(float32(out[MASS_1 + i]).view(uint32), mean, std, below, above)
    for i in range(padded):
        out[MASS_2 + i] = _mass(float32(out[MASS_2 + i]).view(uint32), mean, std, below, above)
    bulge_words = galaxy.bulge_words
    radius = galaxy.bulge_radius
    scale = galaxy.disk_scale
    for i in range(padded):
        out[DISTANCE + i] = _distance(float32(out[DISTANCE + i]).view(uint32), bulge_words, radius, scale)

    tilt = galaxy.exponent / float32(3)
    inverse_exponent = _ONE / galaxy.exponent
    y_min = galaxy.y_min
    bin_start = bin_.start
    bin_width = bin_.width
    per_pivot = _ONE / galaxy.pivot
    for i in range(padded):
        mass_1 = out[MASS_1 + i]
        mass_2 = out[MASS_2 + i]
        distance = out[DISTANCE + i]
        mass = (mass_1 + mass_2) * per_pivot
        stretch = exp2(tilt * log2(mass))
        window = bin_width * exp2(tilt * _LOG2_E * (mass - _ONE))
        offset = window * unit_float(float32(out[CLOSENESS + i]).view(uint32))
        y = stretch * bin_start + offset
        closeness = exp2(-inverse_exponent * log2(y))
        allowed = (y >= y_min) & (y <= _ONE) & (distance >= float32(toy.DISTANCE_MIN))
        kept = allowed & (offset <= stretch * bin_width)
        amplitude = mass_1 * mass_2 * closeness / max(distance, float32(toy.DISTANCE_MIN))
        out[CLOSENESS + i] = closeness
        out[POWER + i] = out[MARGIN + i] = amplitude * amplitude if kept else float32(0)
    softness = galaxy.softness
    for i in range(padded if softness else 0):
        out[MARGIN + i] *= random_boost(
            philox(key, uint32(i), uint32(chunk), number, uint32(_SCATTER))[0], softness
        )
    return count


@kernel
def split_bins(
    galaxies: Any, bins: Any, first: int, last: int, n_resolved: Ints, foreground: Floats, cuts: Floats
) -> None:
    """Draw and threshold the cells `first` to `last` of the flattened (galaxies, bins) arrays."""
    n_bins = bins.shape[1]
    columns = np.empty(MARGIN + CHUNK, float32)
    room = np.empty((2, 4 * CHUNK))
    for cell in range(first, last):
        g, j = divmod(cell, n_bins)
        galaxy = galaxies[g]
        bin_ = bins[g, j]
        n_chunks = (bin_.candidates + CHUNK - 1) // CHUNK
        state = room, 0, 0.0
        for chunk in range(n_chunks):
            n = _draw_chunk(galaxy, bin_, chunk, columns)
            drawn = columns[MARGIN : MARGIN + n], columns[POWER : POWER + n]
            state = absorb(*drawn, bin_.noise, galaxy.ratio, state, chunk == n_chunks - 1)
        loud, n_resolved[g, j], foreground[g, j] = state
        cuts[g, j] = loud[0, : n_resolved[g, j]].min() if n_resolved[g, j] else np.inf


@kernel
def redraw_resolved(galaxy: Any, bins: Any, cuts: Floats, total: int) -> Floats:
    """Draw one galaxy again, and return the columns of the binaries whose margin reaches `cuts`."""
    columns = np.empty(MARGIN + CHUNK, float32)
    resolved = np.empty((6, total))
    count = 0
    for j in range(len(bins)):
        for chunk in range((bins[j].candidates + CHUNK - 1) // CHUNK):
            for i in range(_draw_chunk(galaxy, bins[j], chunk, columns)):
                if columns[MARGIN + i] >= cuts[j] and count < total:
                    for column in range(6):
                        resolved[column, count] = columns[column * CHUNK + i]
                    count += 1
    return resolved[:, :count]


_BIN_OVERHEAD = 400
"""What a bin costs beyond its candidates, in candidates. It only balances the threads."""

_REACH = (
    waveform.FREQUENCY_UNIT * np.sqrt(2 * toy.MASS_MIN / toy.SEPARATION_MAX**3),
    waveform.FREQUENCY_UNIT * np.sqrt(2 * toy.MASS_MAX / toy.SEPARATION_MIN**3),
)
"""The lowest and highest frequency that any binary can have."""
CUDA_SOURCE = cuda.source(
    Path(__file__).with_name("toy.cu"),
    CHUNK=CHUNK,
    **{name: f"{getattr(toy, name)!r}f" for name in ("MASS_MIN", "MASS_MAX", "DISTANCE_MIN", "CENTRE")},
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
            lambda first, last: split_bins(galaxies, bins, first, last, n_resolved, foreground, cuts),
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
    y_min = (toy.SEPARATION_MIN / toy.SEPARATION_MAX) ** exponent

    galaxies = np.zeros(len(keys), GALAXY)
    for name in ("mass_mean", "mass_std", "bulge_radius", "disk_scale"):
        galaxies[name] = shifted[name]
    galaxies["key"] = keys
    galaxies["ratio"] = batch.selection().pass_ratio
    galaxies["softness"] = batch.selection().relative_scatter
    galaxies["mass_below"], galaxies["mass_above"] = toy.mass_tails(shifted)
    galaxies["pivot"] = pivot
    galaxies["exponent"] = exponent
    galaxies["y_min"] = y_min
    galaxies["bulge_words"] = np.rint(points["bulge_fraction"] * 2**31)

    edges = np.clip(batch.edges, *_REACH)
    end, start = (waveform.separation(pivot[:, None], edges) / toy.SEPARATION_MAX) ** exponent[:, None]
    rate = points["n_binaries"] * mean_window / (toy.distance_norm(points) * (1 - y_min))
    psd_unit = (waveform.STRAIN_UNIT / toy.SEPARATION_MAX) ** 2 * problem.psd_per_strain_squared[batch.bins]
    width = end - start

    bins = np.zeros(width.shape, BIN)
    bins["start"] = start
    bins["width"] = width
    bins["noise"] = batch.noise_psd / psd_unit
    bins["number"] = batch.bins
    bins["expected"] = rate[:, None] * width
    return galaxies, bins, psd_unit


def _tilted_masses(points: Hyperparameters, tilt: Floats) -> tuple[Floats, Hyperparameters, Floats]:
    """The pivot mass, the shifted mass law, and the mean of the window's exponential under the true law."""
    mean = points["mass_mean"]
    std = points["mass_std"]
    typical = np.clip(mean, toy.MASS_MIN + np.minimum(std, 0.6), toy.MASS_MAX)
    # A larger pivot keeps the shifted mean within 1 σ of the upper limit, where float32 is precise.
    pivot = np.maximum(2 * typical, tilt * std**2 / (toy.MASS_MAX + std - mean))
    slope = tilt / pivot
    shifted = points | {"mass_mean": mean + slope * std**2}
    inside, shifted_inside = (1 - np.sum(toy.mass_tails(each), axis=0) for each in (points, shifted))
    per_star = slope * mean + (slope * std) ** 2 / 2 + np.log(shifted_inside / inside)
    return pivot, shifted, np.exp(2 * per_star - tilt)


def _resolved(
    grid: Grid, galaxy: Any, bins: Any, cuts: Floats, n_resolved: Ints, snr_threshold: float
) -> Binaries:
    mass_1, mass_2, closeness, distance, power, margin = redraw_resolved(galaxy, bins, cuts, n_resolved.sum())
    mass_1, mass_2 = (np.clip(mass, toy.MASS_MIN, toy.MASS_MAX) for mass in (mass_1, mass_2))

    # Single precision can carry a binary just across an edge; put it back in the bin that counted it.
    edges = grid.edges
    j = np.repeat(bins["number"], n_resolved)
    least = waveform.separation(mass_1 + mass_2, edges[j + 1] * (1 - 1e-12))
    most = waveform.separation(mass_1 + mass_2, edges[j] * (1 + 1e-12))
    separation = np.clip(toy.SEPARATION_MAX / closeness, least, most)
    separation = np.clip(separation, toy.SEPARATION_MIN, toy.SEPARATION_MAX)
    table = {"mass_1": mass_1, "mass_2": mass_2, "separation": separation, "distance": distance}
    return table | ({OFFSET: snr_threshold * (1 - np.sqrt(power / margin))} if galaxy["softness"] else {})
