"""Philox4x32-10 (Salmon et al. 2011): random bits as a pure function of a key and a counter.

The key is the galaxy and the counter names the bin and the binary, so no result depends on threads
or batches, and a galaxy keeps its random numbers when its parameters move.
"""

from enum import IntEnum

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64
from scipy import special

from .arrays import Floats, Ints, Keys
from .compilation import CACHE


class Stream(IntEnum):
    """The last word of the counter, which keeps the uses of one key apart."""

    BINARIES = 0
    COUNTS = 1
    EMULATOR = 2
    LOUD = 3
    BULK = 4
    SCATTER = 5


@numba.njit(inline="always")
def philox(key: uint64, a: uint32, b: uint32, c: uint32, d: uint32) -> tuple[uint32, uint32, uint32, uint32]:
    # Numba widens integers at every operation; the casts keep the vector lanes 32 bits wide.
    low, high = uint32(key), uint32(key >> uint64(32))
    for _ in range(10):
        first = uint64(0xD2511F53) * uint64(a)
        second = uint64(0xCD9E8D57) * uint64(c)
        a = uint32(uint32(second >> uint64(32)) ^ b ^ low)
        b = uint32(second)
        c = uint32(uint32(first >> uint64(32)) ^ d ^ high)
        d = uint32(first)
        low, high = uint32(low + uint32(0x9E3779B9)), uint32(high + uint32(0xBB67AE85))
    return a, b, c, d


@numba.njit(inline="always")
def unit_float(word: uint32) -> float32:
    """A uniform number in (0, 1], by way of a signed integer, which every vector instruction set converts."""
    return (float32(int32(word >> uint32(1))) + float32(0.5)) * float32(2.0**-31)


@numba.njit(cache=CACHE, nogil=True)
def uniforms(keys: Keys, bins: Ints, stream: int) -> Floats:
    """Four numbers inside (0, 1) for each of the galaxies' `bins`, (galaxies, k), as (4, galaxies, k)."""
    out = np.empty((4, *bins.shape))
    for galaxy in range(len(keys)):
        for j in range(bins.shape[1]):
            words = philox(keys[galaxy], uint32(0), uint32(0), uint32(bins[galaxy, j]), uint32(stream))
            for k in range(4):
                out[k, galaxy, j] = (words[k] + 0.5) / 2.0**32
    return out


def poisson_quantile(probability: Floats, mean: Floats) -> Ints:
    """Poisson counts by inversion, so that a count moves smoothly with its mean.

    The same as `scipy.stats.poisson.ppf`, which would cost as much as the galaxy itself.
    """
    z = special.ndtri(probability)
    count = np.floor(np.maximum(mean + np.sqrt(mean) * z + np.minimum((z * z + 2) / 6, mean), 0))
    rising = special.pdtr(count, mean) < probability
    falling = ~rising & (count > 0)
    while rising.any():
        count[rising] += 1
        rising[rising] = special.pdtr(count[rising], mean[rising]) < probability[rising]
    while falling.any():
        falling[falling] = special.pdtr(count[falling] - 1, mean[falling]) >= probability[falling]
        count[falling] -= 1
        falling &= count > 0
    return count.astype(np.int64)
