"""Numba kernels that draw the toy population's binaries one bin at a time, and threshold them.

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
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..philox import Stream, philox, unit_float
from ..split_kernels import kernel, peel
from ..vector_math import FASTMATH, exp2, inline, log2, minus_log, normal_quantile
from . import laws

CHUNK = 512
"""Candidates drawn at once. Their columns stay in the L1 cache."""
LANES = 32
"""Chunks are padded to a multiple of this, so that no candidate is left to a scalar loop."""
MASS_1, MASS_2, CLOSENESS, DISTANCE, POWER = (i * CHUNK for i in range(5))
"""Where each column starts in a chunk. Closeness is a_max / a, and power is (m1 m2 closeness / d)²."""

GALAXY = np.dtype(
    [("key", uint64), ("ratio", np.float64), ("bulge_words", uint32)]
    + [(name, float32) for name in ("mass_mean", "mass_std", "mass_below", "mass_above", "pivot")]
    + [(name, float32) for name in ("exponent", "y_min", "bulge_radius", "disk_scale")],
    align=True,
)
BIN = np.dtype(
    [
        ("candidates", np.int64),
        ("noise", np.float64),
        ("start", float32),
        ("width", float32),
        ("number", np.int64),
    ],
    align=True,
)
"""Noise is in units of power. Start and width are those of the bin, in y, at the pivot mass."""

Singles = NDArray[float32]
_ONE, _HALF, _LOG2_E = float32(1), float32(0.5), float32(np.log2(np.e))
_BINARIES = int(Stream.BINARIES)


@inline
def _mass(word: uint32, mean: float32, std: float32, below: float32, above: float32) -> float32:
    inside = _ONE - below - above
    lower, upper = below + inside * unit_float(word), above + inside * unit_float(uint32(~word))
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


@numba.njit(cache=True, nogil=True, fastmath=FASTMATH, error_model="numpy")
def _draw_chunk(galaxy: Any, bin_: Any, chunk: int, out: Singles) -> int:
    """Fill `out` with one chunk of a bin's candidates and return its length. Rejects get no power."""
    count = min(CHUNK, bin_.candidates - chunk * CHUNK)
    padded = (count + LANES - 1) // LANES * LANES
    key, number, words = galaxy.key, uint32(bin_.number), out.view(uint32)
    for i in range(padded):
        a, b, c, d = philox(key, uint32(i), uint32(chunk), number, uint32(_BINARIES))
        words[MASS_1 + i], words[MASS_2 + i], words[CLOSENESS + i], words[DISTANCE + i] = a, b, c, d

    # One short loop per column: each fits the vector registers, which one long loop would not.
    mean, std, below, above = galaxy.mass_mean, galaxy.mass_std, galaxy.mass_below, galaxy.mass_above
    for i in range(padded):
        out[MASS_1 + i] = _mass(float32(out[MASS_1 + i]).view(uint32), mean, std, below, above)
    for i in range(padded):
        out[MASS_2 + i] = _mass(float32(out[MASS_2 + i]).view(uint32), mean, std, below, above)
    bulge_words, radius, scale = galaxy.bulge_words, galaxy.bulge_radius, galaxy.disk_scale
    for i in range(padded):
        out[DISTANCE + i] = _distance(float32(out[DISTANCE + i]).view(uint32), bulge_words, radius, scale)

    tilt, inverse_exponent, y_min = galaxy.exponent / float32(3), _ONE / galaxy.exponent, galaxy.y_min
    bin_start, bin_width, per_pivot = bin_.start, bin_.width, _ONE / galaxy.pivot
    for i in range(padded):
        mass_1, mass_2, distance = out[MASS_1 + i], out[MASS_2 + i], out[DISTANCE + i]
        mass = (mass_1 + mass_2) * per_pivot
        stretch, window = exp2(tilt * log2(mass)), bin_width * exp2(tilt * _LOG2_E * (mass - _ONE))
        offset = window * unit_float(float32(out[CLOSENESS + i]).view(uint32))
        y = stretch * bin_start + offset
        closeness = exp2(-inverse_exponent * log2(y))
        allowed = (y >= y_min) & (y <= _ONE) & (distance >= float32(laws.DISTANCE_MIN))
        kept = allowed & (offset <= stretch * bin_width)
        amplitude = mass_1 * mass_2 * closeness / max(distance, float32(laws.DISTANCE_MIN))
        out[CLOSENESS + i] = closeness
        out[POWER + i] = amplitude * amplitude if kept else float32(0)
    return count


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "nsz"})
def _sum_faint(power: Singles, cut: float32) -> float:
    total = 0.0
    for i in range(len(power)):
        total += np.float64(power[i] if power[i] < cut else float32(0))
    return total


@kernel
def _keep_loud(power: Any, cut: float, loud: Floats, count: int) -> int:
    """Append the powers at or above `cut` to the first `count` of `loud`, with no branch to mispredict."""
    end = uint64(count)
    for i in range(len(power)):
        value = power[i]
        loud[end] = value
        end += uint64(value >= cut)
    return int(end)


@kernel
def split_bins(
    galaxies: Any, bins: Any, first: int, last: int, n_resolved: Ints, foreground: Floats, cuts: Floats
) -> None:
    """Draw and threshold the cells `first` to `last` of the flattened (galaxies, bins) arrays."""
    n_bins = bins.shape[1]
    columns = np.empty(POWER + CHUNK, float32)
    for cell in range(first, last):
        g, j = divmod(cell, n_bins)
        galaxy, bin_ = galaxies[g], bins[g, j]
        loud = np.empty(4 * CHUNK)
        n_chunks = (bin_.candidates + CHUNK - 1) // CHUNK
        n_loud, faint, cut = 0, 0.0, np.inf
        for chunk in range(n_chunks):
            power = columns[POWER : POWER + _draw_chunk(galaxy, bin_, chunk, columns)]
            # Rounded down, so that no binary is called faint that the exact cut would keep.
            surely_faint = float32(galaxy.ratio * (bin_.noise + faint) * (1 - 1e-6))
            faint += _sum_faint(power, surely_faint)
            n_loud = _keep_loud(power, surely_faint, loud, n_loud)
            if n_loud + CHUNK > len(loud) or chunk == n_chunks - 1:
                cut, unresolved = peel(loud[:n_loud], bin_.noise + faint, galaxy.ratio)
                faint += unresolved
                n_loud = _keep_loud(loud[:n_loud], cut, loud, 0)
                if 2 * n_loud > len(loud):
                    loud = np.concatenate((loud, loud))
        n_resolved[g, j], foreground[g, j] = n_loud, faint
        cuts[g, j] = min(loud[:n_loud]) if n_loud else np.inf


@kernel
def redraw_resolved(galaxy: Any, bins: Any, cuts: Floats, total: int) -> Floats:
    """Draw one galaxy again, and return the first four columns of the binaries at or above `cuts`."""
    columns = np.empty(POWER + CHUNK, float32)
    resolved, count = np.empty((4, total)), 0
    for j in range(len(bins)):
        for chunk in range((bins[j].candidates + CHUNK - 1) // CHUNK):
            for i in range(_draw_chunk(galaxy, bins[j], chunk, columns)):
                if columns[POWER + i] >= cuts[j] and count < total:
                    for column in range(4):
                        resolved[column, count] = columns[column * CHUNK + i]
                    count += 1
    return resolved[:, :count]
