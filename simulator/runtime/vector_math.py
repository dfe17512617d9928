"""Single-precision functions that LLVM can vectorise. A call to libm would keep a loop scalar.

Each is a polynomial fitted at import to the function it replaces, good to about 1e-6.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy import float32, int32
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .arrays import Floats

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
