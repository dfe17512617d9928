"""Draw a product's binaries one by one, each factor from its quantiles, and apply equation (S) to them.

A *slice* is the binaries of a narrow range of ln f whose chirp masses follow one of the sources' laws.
PSDs are in units of the bin's noise.
"""

from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64

from ..runtime.arrays import Floats, Ints, Singles
from ..runtime.compilation import CACHE
from ..runtime.philox import Stream, philox, unit_float
from ..runtime.vector_math import FASTMATH, inline
from ..selection.kernels import absorb, kernel, random_boost
from .aggregate_kernel import FIRST_BITS, LAST_BITS, NODE_SHIFT

CHUNK = 512
LANES = 32
"""Chunks are padded to a multiple of this, so that no binary is left to a scalar loop."""
N_COLUMNS = 6
CHIRP, NEARNESS, COSINE, PLACE, POWER, MARGIN = (i * CHUNK for i in range(N_COLUMNS))
"""Where each column starts in a chunk: e^c over its least, 1 / d², cos ι, and the place in the slice."""

SLICE = np.dtype(
    [(name, np.int64) for name in ("number", "law", "bin", "part")] + [("unit", float32), ("rise", float32)]
)
"""`unit` is the PSD of the least chirp mass at 1 kpc, at the slice's start, and `rise` its growth in ln."""

_BINARIES = int(Stream.BINARIES)
_ONE = float32(1)


@inline
def _odds_bits(word: uint32) -> int32:
    bits = float32(unit_float(word) / unit_float(uint32(~word))).view(int32)
    return int32(min(max(bits, int32(FIRST_BITS)), int32(LAST_BITS - 1)) - int32(FIRST_BITS))


@inline
def _quantile(quantiles: Singles, bits: int32) -> float32:
    node = uint32(bits >> NODE_SHIFT)
    after = float32(int32(bits & ((1 << NODE_SHIFT) - 1))) * float32(2.0**-NODE_SHIFT)
    return quantiles[node] + after * (quantiles[uint32(node + uint32(1))] - quantiles[node])


@numba.njit(cache=CACHE, nogil=True, fastmath=FASTMATH, error_model="numpy")
def _draw_chunk(galaxy: Any, slice_: Any, chunk: int, out: Singles) -> int:
    """Fill `out` with one chunk of a slice's binaries, and return its length."""
    key, chirps, nearness, softness, is_inclined = galaxy
    count = min(CHUNK, slice_.number - chunk * CHUNK)
    padded = (count + LANES - 1) // LANES * LANES
    words = out.view(int32)
    first = uint32(chunk * CHUNK)
    part = uint32(slice_.part)
    bin_ = uint32(slice_.bin)
    for i in range(padded):
        a, b, c, d = philox(key, uint32(first + uint32(i)), part, bin_, uint32(_BINARIES))
        words[CHIRP + i] = _odds_bits(a)
        words[NEARNESS + i] = _odds_bits(b)
        words[COSINE + i] = int32(c)
        words[MARGIN + i] = int32(d)
    own = chirps[uint64(slice_.law)]
    for i in range(padded):
        out[CHIRP + i] = _quantile(own, float32(out[CHIRP + i]).view(int32))
        out[NEARNESS + i] = _quantile(nearness, float32(out[NEARNESS + i]).view(int32))

    unit = slice_.unit
    rise = slice_.rise
    for i in range(padded):
        word = float32(out[COSINE + i]).view(int32)
        cosine = (float32(int32(word >> 16)) + float32(0.5)) * float32(2.0**-15)
        place = (float32(int32(word & 0xFFFF)) + float32(0.5)) * float32(2.0**-16)
        square = cosine * cosine
        of_tilt = (_ONE + square * (float32(6) + square)) * float32(5 / 16) if is_inclined else _ONE
        of_frequency = _ONE + rise * place * (_ONE + float32(0.5) * rise * place)
        out[COSINE + i] = cosine
        out[PLACE + i] = place
        out[POWER + i] = unit * of_frequency * of_tilt * out[CHIRP + i] * out[NEARNESS + i]
    for i in range(padded if softness else 0):
        out[MARGIN + i] = out[POWER + i] * random_boost(float32(out[MARGIN + i]).view(uint32), softness)
    for i in range(0 if softness else padded):
        out[MARGIN + i] = out[POWER + i]
    return count


@kernel
def split_bins(galaxy: Any, slices: Any, starts: Ints, ratio: float) -> tuple[Ints, Floats, Floats]:
    """Each bin's count, its foreground and its least resolved margin. Its slices begin at `starts`."""
    n_resolved = np.zeros(len(starts) - 1, np.int64)
    foreground = np.zeros(len(n_resolved))
    cuts = np.full(len(n_resolved), np.inf)
    columns = np.empty(N_COLUMNS * CHUNK, float32)
    room = np.empty((2, 4 * CHUNK))
    for j in range(len(n_resolved)):
        state = room, 0, 0.0
        for k in range(starts[j], starts[j + 1]):
            for chunk in range((slices[k].number + CHUNK - 1) // CHUNK):
                n = _draw_chunk(galaxy, slices[k], chunk, columns)
                state = absorb(
                    columns[MARGIN : MARGIN + n], columns[POWER : POWER + n], 1.0, ratio, state, False
                )
        loud, n_resolved[j], foreground[j] = absorb(columns[:0], columns[:0], 1.0, ratio, state, True)
        if n_resolved[j]:
            cuts[j] = loud[0, : n_resolved[j]].min()
    return n_resolved, foreground, cuts


@kernel
def redraw_resolved(galaxy: Any, slices: Any, cuts: Floats, total: int) -> tuple[Ints, Floats]:
    """Draw the galaxy again: the slice and the columns of each binary that reaches its slice's cut."""
    columns = np.empty(N_COLUMNS * CHUNK, float32)
    owners = np.empty(total, np.int64)
    resolved = np.empty((N_COLUMNS, total))
    count = 0
    for k in range(len(slices)):
        for chunk in range((slices[k].number + CHUNK - 1) // CHUNK):
            for i in range(_draw_chunk(galaxy, slices[k], chunk, columns)):
                if columns[MARGIN + i] >= cuts[k] and count < total:
                    owners[count] = k
                    resolved[:, count] = columns[i::CHUNK]
                    count += 1
    return owners[:count], resolved[:, :count]
