"""Draws from equation (Q) of docs/method.md: `BinFlow.quantile`, compiled, for only the chosen component.

The pieces of `law.py` for one component of one bin, compiled: equation (Q) of docs/method.md.

Training and the likelihood build their kernels from these. A component is one row of a 2-D array of
coefficients, and a spline is its knots, (3, segments + 1): inputs, outputs and slopes.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32, uint64

from gbflow.simulator.runtime.arrays import Floats, Singles
from gbflow.simulator.runtime.compiled import CACHE, exp2, log2

from . import bin_flow
from .bin_flow import BOUND, SHARE_CLIP, SLOPE_CLIP

_ANY_ORDER = {"contract", "arcp", "nsz", "reassoc"}  # infinities keep their meaning
# Counting references to their arrays would cost the inlined functions more than their work.
inline = numba.njit(forceinline=True, fastmath=_ANY_ORDER, error_model="numpy", _nrt=False)
kernel = numba.njit(cache=CACHE, nogil=True, fastmath=_ANY_ORDER, error_model="numpy")
LOG2_E = 1 / math.log(2)
LOGIT, LOG_CENTRE, LOG_WIDTH, ZERO, ZERO_SLOPE, LOCATION, LOCATION_SLOPE, LOG_SCALE, SCALE_SLOPE = range(9)
_ROOT_HALF = math.sqrt(0.5)


@inline
def quick_exp(x: float) -> float:
    """Good to 1e-6, and never below 1e-35 or above 1e35."""
    return float(exp2(float32(LOG2_E * min(max(x, -80.0), 80.0))))


@inline
def quick_log(x: float) -> float:
    """Good to 1e-6 near 1, for x from 1e-37 to 1e37."""
    return float(log2(float32(x))) * (1 / LOG2_E)


@inline
def soft_clip(x: float, limit: float) -> float:
    return limit - 2 * limit / (quick_exp(2 * x / limit) + 1)


@inline
def log_sigmoid(x: float) -> float:
    return min(x, 0.0) - quick_log(1 + quick_exp(-abs(x)))


@inline
def log_normal_density(z: float) -> float:
    return -0.5 * z * z - bin_flow.HALF_LOG_TWO_PI


@inline
def log_normal_interval(low: float, high: float) -> float:
    """ln [Φ(high) - Φ(low)], precise in both tails."""
    near, far = (low, high) if low + high > 0 else (-high, -low)
    middle = (near + far) / 2
    square = (far - near) ** 2
    if (
        square * (middle * middle + 4) < 1
    ):  # a narrow interval, as most counts have: Hermite's series, good to 1e-7
        x = middle * middle
        series = 1 + square / 24 * (
            x - 1 + square / 80 * (x * (x - 6) + 3 + square / 168 * x * (x * (x - 15) + 45))
        )
        return log_normal_density(middle) + quick_log(max((far - near) * series, 1e-30))
    if near < 30:
        return math.log(max(0.5 * (math.erfc(_ROOT_HALF * near) - math.erfc(_ROOT_HALF * far)), 1e-300))
    share = -math.expm1(min(0.5 * (near - far) * (near + far) + math.log(near / far), -1e-12))
    return log_normal_density(near) + math.log(share * (1 - 1 / near**2) / near)


@inline
def second_spline(coefficients: Singles) -> int:
    """The column at which the foreground's spline starts. The count's starts after the scalars."""
    return (coefficients.shape[1] + bin_flow.SCALARS) // 2


@kernel
def new_knots(coefficients: Singles) -> Floats:
    return np.zeros((3, (second_spline(coefficients) - bin_flow.SCALARS + 4) // 3))


@inline
def _squeezed_exp(raw: float32, clip: float) -> float32:
    return exp2(raw * float32(LOG2_E) / (float32(1) + abs(raw) * float32(1 / clip)))


@inline
def fill_knots(coefficients: Singles, row: int, first: int, knots: Floats) -> None:
    """The knots of the spline whose coefficients start at column `first`."""
    segments = uint64(knots.shape[1] - 1)
    one = uint64(1)
    own = uint64(row)
    start = uint64(first)
    width = height = 0.0
    for k in range(segments):
        width += _squeezed_exp(coefficients[own, start + k], SHARE_CLIP)
        height += _squeezed_exp(coefficients[own, start + segments + k], SHARE_CLIP)
        knots[0, k + one] = width
        knots[1, k + one] = height
    width = 2 * BOUND / width
    height = 2 * BOUND / height
    for k in range(one, segments):
        knots[0, k], knots[1, k] = width * knots[0, k] - BOUND, height * knots[1, k] - BOUND
        knots[2, k] = _squeezed_exp(coefficients[own, start + segments + segments + k - one], SLOPE_CLIP)
    knots[0, 0] = knots[1, 0] = -BOUND
    knots[0, segments] = knots[1, segments] = BOUND
    knots[2, 0] = knots[2, segments] = 1.0


@inline
def find_segment(knots: Floats, axis: int, value: float) -> int:
    segment = 0
    for k in range(1, knots.shape[1] - 1):
        segment += knots[axis, k] < value
    return segment


@inline
def spline(knots: Floats, x: float) -> tuple[float, float]:
    """The spline's value and slope."""
    value = x
    slope = 1.0
    if abs(x) < BOUND:
        k = find_segment(knots, 0, x)
        per_width = 1 / (knots[0, k + 1] - knots[0, k])
        height = knots[1, k + 1] - knots[1, k]
        mean = height * per_width
        left = knots[2, k]
        right = knots[2, k + 1]
        z = (x - knots[0, k]) * per_width
        bend = z * (1 - z)
        inverse = 1 / (mean + (left + right - 2 * mean) * bend)
        value = knots[1, k] + height * (mean * z * z + left * bend) * inverse
        slope = (mean * inverse) ** 2 * (2 * mean * bend + left * (1 - z) ** 2 + right * z * z)
    return value, slope


@numba.njit(inline="always")
def segment_of(knots: Floats, k: int, real: Any) -> Any:
    """A segment's corner, width, height and two slopes, in the precision `real`."""
    width = real(knots[0, k + 1] - knots[0, k])
    height = real(knots[1, k + 1] - knots[1, k])
    return real(knots[0, k]), real(knots[1, k]), width, height, real(knots[2, k]), real(knots[2, k + 1])


@numba.njit(inline="always")
def inverse_in_segment(segment: Any, z: Any, real: Any) -> Any:
    """The x at which the spline is z."""
    start, bottom, width, height, left, right = segment
    mean = height / width
    rise = z - bottom
    linear = height * left - rise * (left + right - mean - mean)
    square = linear * linear + real(4) * (height * mean - linear) * mean * rise
    return start + width * real(2) * mean * rise / (linear + np.sqrt(max(square, real(0))))


@inline
def inverse_spline(knots: Floats, z: float) -> float:
    if abs(z) >= BOUND:
        return z
    return inverse_in_segment(segment_of(knots, find_segment(knots, 1, z), np.float64), z, np.float64)


@inline
def count_scale(coefficients: Singles, row: int) -> tuple[float, float]:
    """The centre of the count's flow, and the inverse of its width."""
    centre = math.exp(min(float(coefficients[row, LOG_CENTRE]), bin_flow.MAX_LOG_CENTRE))
    return centre, quick_exp(-soft_clip(coefficients[row, LOG_WIDTH], bin_flow.WIDTH_CLIP))


@inline
def count_mass(coefficients: Singles, row: int, count: float, knots: Floats) -> tuple[float, float]:
    """ln P_k(N), and the count's surprise. It may overwrite `knots`."""
    centre, per_width = count_scale(coefficients, row)
    low = (2 * math.sqrt(count) - centre) * per_width
    high = (2 * math.sqrt(count + 1) - centre) * per_width
    if high > -BOUND and low < BOUND:
        fill_knots(coefficients, row, bin_flow.SCALARS, knots)
        low, high = spline(knots, low)[0], spline(knots, high)[0]
    surprise = soft_clip((2 * math.sqrt(count + 0.5) - centre) * per_width, bin_flow.CLIP)
    return log_normal_interval(low if count else bin_flow.NO_LOWER_EDGE, high), surprise


@inline
def most_count_mass(coefficients: Singles, row: int, count: float) -> float:
    """A quick upper bound on the logit plus ln P_k(N), from the tails, where the spline is the identity."""
    centre = quick_exp(min(float(coefficients[row, LOG_CENTRE]), bin_flow.MAX_LOG_CENTRE))
    per_width = quick_exp(-soft_clip(coefficients[row, LOG_WIDTH], bin_flow.WIDTH_CLIP))
    z = max(2 * math.sqrt(count) - centre, centre - 2 * math.sqrt(count + 1)) * per_width * 0.99
    return coefficients[row, LOGIT] - (0.5 * z * z if z > BOUND else 0.0)


@inline
def foreground_law(coefficients: Singles, row: int, surprise: float) -> tuple[float, float, float, float]:
    """The logit of S = 0, the location and log-scale of ln(S / S_n), and the unit of the location's slope."""
    log_scale = float(coefficients[row, LOG_SCALE])
    unit = quick_exp(soft_clip(log_scale, bin_flow.CLIP))
    return (
        coefficients[row, ZERO] + coefficients[row, ZERO_SLOPE] * surprise,
        coefficients[row, LOCATION] + coefficients[row, LOCATION_SLOPE] * unit * surprise,
        soft_clip(log_scale + bin_flow.SCALE_GAIN * coefficients[row, SCALE_SLOPE] * surprise, bin_flow.CLIP),
        unit,
    )


@inline
def log_weight_norm(coefficients: Singles, first: int, components: int) -> float:
    """ln Σ exp of the logits of the mixture whose components start at row `first`."""
    top = -math.inf
    total = 0.0
    for row in range(first, first + components):
        top = max(top, coefficients[row, LOGIT])
    for row in range(first, first + components):
        total += quick_exp(coefficients[row, LOGIT] - top)
    return top + quick_log(total)


@kernel
def draw(coefficients: Singles, variates: Floats, counts: Floats, ys: Floats) -> None:
    """Fill in N and y = ln(S / S_n), each (points, n, bins).

    `coefficients` has a row per point, bin and component. `variates`, (4, points, n, bins), holds a uniform
    number for the component, a normal for the count, a uniform for the atom and a normal for y.
    """
    n_points, n, n_bins = counts.shape
    components = len(coefficients) // (n_points * n_bins)
    second = second_spline(coefficients)
    count_knots = new_knots(coefficients)
    size_knots = new_knots(coefficients)
    for cell in range(n_points * n_bins):
        point, j = divmod(cell, n_bins)
        norm = log_weight_norm(coefficients, cell * components, components)
        below = 0.0
        for row in range(cell * components, (cell + 1) * components):
            is_last = row + 1 == (cell + 1) * components
            ready = False
            above = 2.0 if is_last else below + quick_exp(coefficients[row, LOGIT] - norm)
            centre, per_width = count_scale(coefficients, row)
            for i in range(n):
                if not below <= variates[0, point, i, j] < above:
                    continue
                if not ready:
                    fill_knots(coefficients, row, bin_flow.SCALARS, count_knots)
                    fill_knots(coefficients, row, second, size_knots)
                    ready = True
                t = centre + inverse_spline(count_knots, variates[1, point, i, j]) / per_width
                counts[point, i, j] = count = np.floor((max(t, 0.0) / 2) ** 2)
                surprise = soft_clip((2 * math.sqrt(count + 0.5) - centre) * per_width, bin_flow.CLIP)
                zero, location, log_scale, _ = foreground_law(coefficients, row, surprise)
                if variates[2, point, i, j] * (1 + quick_exp(-zero)) < 1:
                    ys[point, i, j] = -math.inf
                else:
                    ys[point, i, j] = location + quick_exp(log_scale) * inverse_spline(
                        size_knots, variates[3, point, i, j]
                    )
            below = above
