"""Single-precision functions that LLVM can vectorise. A call to libm would keep a loop scalar.

Each is a polynomial fitted at import to the function it replaces, good to about 1e-6.

Philox4x32-10 (Salmon et al. 2011): random bits as a pure function of a key and a counter.

The key is the galaxy and the counter names the bin and the binary, so no result depends on threads
or batches, and a galaxy keeps its random numbers when its parameters move.

Whether Numba can keep its compiled kernels on disk.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import float32, int32, uint32, uint64
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .arrays import Floats, Ints, Keys


def _can_cache() -> bool:
    """Numba refuses `cache=True` if neither the package nor the user's cache folder can be written."""
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


CACHE = _can_cache()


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


LANES = 32
"""Of `sum_rows`."""
FASTMATH = {"nnan", "ninf", "nsz", "contract"}
inline = numba.njit(inline="always", fastmath=FASTMATH, error_model="numpy")


def _polynomial(function: Callable[[Floats], Floats], degree: int, low: float, high: float) -> Any:
    """The Chebyshev interpolant of `function` on [low, high], by Estrin's scheme.

    Horner's rule would make each multiplication wait for the one before.
    """
    fit = Chebyshev.interpolate(function, degree, domain=(low, high)).convert(kind=Polynomial)
    coefficients = fit.coef.astype(float32)

    @intrinsic
    def evaluate(_: Any, x: Any) -> Any:
        def unrolled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            power = arguments[0]
            fuse = ["contract"]
            terms = [power.type(float(c)) for c in coefficients]
            while len(terms) > 1:
                pairs = zip(terms[::2], terms[1::2], strict=False)
                joined = [builder.fadd(a, builder.fmul(b, power, flags=fuse), flags=fuse) for a, b in pairs]
                terms = joined + terms[2 * len(joined) :]
                power = builder.fmul(power, power)
            return terms[0]

        return numba.float32(numba.float32), unrolled

    return evaluate


_HALF_ROOT = 2.4
"""Half the largest sqrt(-ln(4 p (1 - p))) that a 32-bit uniform number p can give."""


def _quantile_ratio(centred: Floats) -> Floats:
    square = (_HALF_ROOT * (centred + 1)) ** 2
    spread = np.sqrt(-np.expm1(-square))
    return -special.ndtri(np.exp(-square) / (2 + 2 * spread)) / spread


_log2_over_x = _polynomial(lambda x: np.log1p(x) / (x * np.log(2)), 6, 0.5**0.5 - 1, 2**0.5 - 1)
_exp2_fraction = _polynomial(np.exp2, 5, -0.5, 0.5)
_quantile_over_spread = _polynomial(_quantile_ratio, 15, -1.0, 1.0)
_ROOT_HALF_BITS = float32(0.5**0.5).view(int32)


@inline
def log2(x: float32) -> float32:
    bits = float32(x).view(int32)
    exponent = int32(int32(bits - _ROOT_HALF_BITS) >> 23)
    excess = int32(bits - int32(exponent << 23)).view(float32) - float32(1)
    return float32(exponent) + excess * _log2_over_x(excess)


@inline
def exp2(x: float32) -> float32:
    whole = np.rint(x)
    return _exp2_fraction(x - whole) * int32(int32(int32(whole) + 127) << 23).view(float32)


@inline
def minus_log(x: float32) -> float32:
    return max(float32(-0.6931471805599453) * log2(x), float32(0))


@inline
def normal_quantile(spread: float32, depth: float32) -> float32:
    """Φ⁻¹(p), given spread = 2p - 1 and depth = -ln(4 p (1 - p)), which keeps both tails precise."""
    return spread * _quantile_over_spread(np.sqrt(depth) * float32(1 / _HALF_ROOT) - float32(1))


@intrinsic
def sum_rows(_: Any, out: Any, size: Any, table: Any, offsets: Any, weights: Any) -> Any:
    """out[k] = Σ_j weights[j] · table.flat[offsets[j] + k], for k up to `size` rounded up to whole `LANES`.

    The arrays are contiguous. The sums stay in registers, where LLVM would store them after each row.
    """
    vector = ir.VectorType(ir.FloatType(), LANES)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, table, offsets, weights = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 3, 4)
        )
        size = arguments[1]
        fuse = ["contract"]
        lane = ir.Constant(ir.IntType(32), 0)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        total = cgutils.alloca_once(builder, vector)

        def lanes_at(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

        with cgutils.for_range_slice(builder, size.type(0), size, size.type(LANES)) as (start, _):
            builder.store(vector(None), total)
            with cgutils.for_range(builder, weights.nitems) as loop:
                weight = builder.load(builder.gep(weights.data, [loop.index]))
                weight = builder.insert_element(vector(None), weight, lane)
                weight = builder.shuffle_vector(weight, weight, everywhere)
                offset = builder.add(builder.load(builder.gep(offsets.data, [loop.index])), start)
                term = builder.fmul(weight, builder.load(lanes_at(table, offset), align=4), flags=fuse)
                builder.store(builder.fadd(builder.load(total), term, flags=fuse), total)
            builder.store(builder.load(total), lanes_at(out, start), align=4)
        return context.get_dummy_value()

    return numba.void(out, numba.int64, table, offsets, weights), build
