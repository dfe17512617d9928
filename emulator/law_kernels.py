"""The pieces of `law.py` for one component of one bin, compiled for the CPU.

Training and the likelihood build their kernels from these. A component is one row of a 2-D array of
coefficients, and a spline is its knots, (3, segments + 1): inputs, outputs and slopes.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32

from gbflow.simulator.aggregate import Singles
from gbflow.simulator.arrays import Floats
from gbflow.simulator.vector_math import exp2

from . import law
from .splines import BOUND, SHARE_CLIP, SLOPE_CLIP

_ANY_ORDER = {"contract", "arcp", "nsz", "reassoc"}  # infinities keep their meaning
inline = numba.njit(forceinline=True, fastmath=_ANY_ORDER, error_model="numpy")
kernel = numba.njit(cache=True, nogil=True, fastmath=_ANY_ORDER, error_model="numpy")
LOG2_E = 1 / math.log(2)
LOGIT, LOG_CENTRE, LOG_WIDTH, ZERO, ZERO_SLOPE, LOCATION, LOCATION_SLOPE, LOG_SCALE, SCALE_SLOPE = range(9)
_ROOT_HALF = math.sqrt(0.5)


@inline
def quick_exp(x: float) -> float:
    """Good to 1e-6, and never below 1e-35 or above 1e35."""
    return float(exp2(float32(LOG2_E * min(max(x, -80.0), 80.0))))


@inline
def soft_clip(x: float, limit: float) -> float:
    return limit - 2 * limit / (quick_exp(2 * x / limit) + 1)


@inline
def log_sigmoid(x: float) -> float:
    return min(x, 0.0) - math.log(1 + quick_exp(-abs(x)))


@inline
def log_normal_density(z: float) -> float:
    return -0.5 * z * z - law.HALF_LOG_TWO_PI


@inline
def log_normal_interval(low: float, high: float) -> float:
    """ln [Φ(high) - Φ(low)], precise in both tails."""
    near, far = (low, high) if low + high > 0 else (-high, -low)
    if near < 30:
        return math.log(max(0.5 * (math.erfc(_ROOT_HALF * near) - math.erfc(_ROOT_HALF * far)), 1e-300))
    share = -math.expm1(min(0.5 * (near - far) * (near + far) + math.log(near / far), -1e-12))
    return log_normal_density(near) + math.log(share * (1 - 1 / near**2) / near)


@inline
def second_spline(coefficients: Singles) -> int:
    """The column at which the foreground's spline starts. The count's starts after the scalars."""
    return (coefficients.shape[1] + law.SCALARS) // 2


@inline
def new_knots(coefficients: Singles) -> Floats:
    return np.zeros((3, (second_spline(coefficients) - law.SCALARS + 4) // 3))


@inline
def fill_knots(coefficients: Singles, row: int, first: int, knots: Floats) -> None:
    """The knots of the spline whose coefficients start at column `first`."""
    segments = knots.shape[1] - 1
    for axis in range(2):
        total = 0.0
        for k in range(segments):
            raw = coefficients[row, first + axis * segments + k]
            total += quick_exp(raw / (1 + abs(raw) * (1 / SHARE_CLIP)))
            knots[axis, k + 1] = total
        knots[axis, 0], stretch = -BOUND, 2 * BOUND / total
        for k in range(1, segments + 1):
            knots[axis, k] = stretch * knots[axis, k] - BOUND
    knots[2, 0] = knots[2, segments] = 1.0
    for k in range(1, segments):
        raw = coefficients[row, first + 2 * segments + k - 1]
        knots[2, k] = quick_exp(raw / (1 + abs(raw) * (1 / SLOPE_CLIP)))


@inline
def find_segment(knots: Floats, axis: int, value: float) -> int:
    segment = 0
    for k in range(1, knots.shape[1] - 1):
        segment += knots[axis, k] < value
    return segment


@inline
def spline(knots: Floats, x: float) -> tuple[float, float]:
    """The spline's value and slope."""
    value, slope = x, 1.0
    if abs(x) < BOUND:
        k = find_segment(knots, 0, x)
        per_width, height = 1 / (knots[0, k + 1] - knots[0, k]), knots[1, k + 1] - knots[1, k]
        mean, left, right = height * per_width, knots[2, k], knots[2, k + 1]
        z = (x - knots[0, k]) * per_width
        bend = z * (1 - z)
        inverse = 1 / (mean + (left + right - 2 * mean) * bend)
        value = knots[1, k] + height * (mean * z * z + left * bend) * inverse
        slope = (mean * inverse) ** 2 * (2 * mean * bend + left * (1 - z) ** 2 + right * z * z)
    return value, slope


@numba.njit(inline="always")
def inverse_in_segment(knots: Floats, k: int, z: Any, real: Any) -> Any:
    """The x at which the spline is z, in the precision `real`."""
    width, height = real(knots[0, k + 1] - knots[0, k]), real(knots[1, k + 1] - knots[1, k])
    mean, left, right = height / width, real(knots[2, k]), real(knots[2, k + 1])
    rise = z - real(knots[1, k])
    linear = height * left - rise * (left + right - mean - mean)
    square = linear * linear + real(4) * (height * mean - linear) * mean * rise
    return real(knots[0, k]) + width * real(2) * mean * rise / (linear + np.sqrt(max(square, real(0))))


@inline
def inverse_spline(knots: Floats, z: float) -> float:
    return inverse_in_segment(knots, find_segment(knots, 1, z), z, np.float64) if abs(z) < BOUND else z


@inline
def count_scale(coefficients: Singles, row: int) -> tuple[float, float]:
    """The centre of the count's flow, and the inverse of its width."""
    centre = math.exp(min(float(coefficients[row, LOG_CENTRE]), law.MAX_LOG_CENTRE))
    return centre, quick_exp(-soft_clip(coefficients[row, LOG_WIDTH], law.WIDTH_CLIP))


@inline
def foreground_law(coefficients: Singles, row: int, surprise: float) -> tuple[float, float, float, float]:
    """The logit of S = 0, the location and log-scale of ln(S / S_n), and the unit of the location's slope."""
    log_scale = float(coefficients[row, LOG_SCALE])
    unit = quick_exp(soft_clip(log_scale, law.CLIP))
    return (
        coefficients[row, ZERO] + coefficients[row, ZERO_SLOPE] * surprise,
        coefficients[row, LOCATION] + coefficients[row, LOCATION_SLOPE] * unit * surprise,
        soft_clip(log_scale + law.SCALE_GAIN * coefficients[row, SCALE_SLOPE] * surprise, law.CLIP),
        unit,
    )


@inline
def log_weight_norm(coefficients: Singles, first: int, components: int) -> float:
    """ln Σ exp of the logits of the mixture whose components start at row `first`."""
    top, total = -math.inf, 0.0
    for row in range(first, first + components):
        top = max(top, coefficients[row, LOGIT])
    for row in range(first, first + components):
        total += quick_exp(coefficients[row, LOGIT] - top)
    return top + math.log(total)
