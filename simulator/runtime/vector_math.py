"""Single-precision functions that LLVM can vectorise. A call to libm would keep a loop scalar.

Each is a polynomial fitted at import to the function it replaces, good to about 1e-6.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import float32, int32
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .arrays import Floats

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
