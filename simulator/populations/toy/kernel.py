"""Numba kernels that draw the toy population's binaries one bin at a time, and threshold them.

They follow "Drawing binaries" and equation (S) of docs/method.md.

y = (a / a_max)^p is uniform, with p = α + 1. For a total mass M, a bin is an interval of y whose start
and width both scale as (M / M₀)^(p/3), with M₀ any pivot mass. A candidate takes y from a window that starts
with the bin and scales as exp[(p/3)(M / M₀ - 1)], which is never less, and is kept if it lies in the bin.
Weighting normal masses by that exponential only shifts their mean, so they are drawn shifted, and about
99% of the candidates are kept. This thins a Poisson process, so the result is exact.
"""

from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64

from ...runtime.arrays import Floats, Ints, Singles
from ...runtime.compilation import CACHE
from ...runtime.philox import Stream, philox, unit_float
from ...runtime.vector_math import FASTMATH, exp2, inline, log2, minus_log, normal_quantile
from ...selection.kernels import absorb, kernel, random_boost
from . import laws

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
    return min(max(mass, float32(laws.MASS_MIN)), float32(laws.MASS_MAX))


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
    return abs(float32(laws.CENTRE) + (offset if word & uint32(1) else -offset))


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
        allowed = (y >= y_min) & (y <= _ONE) & (distance >= float32(laws.DISTANCE_MIN))
        kept = allowed & (offset <= stretch * bin_width)
        amplitude = mass_1 * mass_2 * closeness / max(distance, float32(laws.DISTANCE_MIN))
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
