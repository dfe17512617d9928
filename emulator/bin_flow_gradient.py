"""Derivatives of `law_kernels` by a component's coefficients, for training and for the likelihood."""

import math

from gbflow.simulator.runtime.arrays import Floats, Singles

from . import bin_flow
from . import bin_flow_kernels as pieces
from .bin_flow import BOUND, SHARE_CLIP, SLOPE_CLIP
from .bin_flow_kernels import inline, log_normal_density, quick_exp


@inline
def _clip_slope(clipped: float, limit: float) -> float:
    return 1 - (clipped / limit) ** 2


@inline
def pull_back_spline(
    knots: Floats, x: float, by_value: float, by_log_slope: float, by_knots: Floats
) -> float:
    """Given derivatives by the spline's value and log-slope, add those by its knots. Returns that by x."""
    by_x = by_value
    if abs(x) < BOUND:
        k = pieces.find_segment(knots, 0, x)
        per_width = 1 / (knots[0, k + 1] - knots[0, k])
        height = knots[1, k + 1] - knots[1, k]
        mean = height * per_width
        left = knots[2, k]
        right = knots[2, k + 1]
        z = (x - knots[0, k]) * per_width
        bend = z * (1 - z)
        excess = left + right - 2 * mean
        # The value is y0 + height × above / below, and the slope is mean² × rise / below².
        above = mean * z * z + left * bend
        per_below = 1 / (mean + excess * bend)
        by_above = by_value * height * per_below
        by_below = -(by_above * above + 2 * by_log_slope) * per_below
        by_rise = by_log_slope / (2 * mean * bend + left * (1 - z) ** 2 + right * z * z)
        by_mean = 2 * by_log_slope / mean + by_above * z * z + by_below * (1 - 2 * bend) + 2 * by_rise * bend
        by_z = (by_above * left + by_below * excess + 2 * by_rise * mean) * (1 - 2 * z)
        by_z += 2 * by_above * mean * z + 2 * by_rise * (right * z - left * (1 - z))
        by_height = by_value * above * per_below + by_mean * per_width
        by_width = -(by_mean * mean + by_z * z) * per_width
        by_x = by_z * per_width
        by_knots[0, k] -= by_x + by_width
        by_knots[0, k + 1] += by_width
        by_knots[1, k] += by_value - by_height
        by_knots[1, k + 1] += by_height
        by_knots[2, k] += (by_above + by_below) * bend + by_rise * (1 - z) ** 2
        by_knots[2, k + 1] += by_below * bend + by_rise * z * z
    return by_x


@inline
def pull_back_knots(
    coefficients: Singles, row: int, first: int, knots: Floats, by_knots: Floats, gradient: Singles
) -> None:
    """Turn derivatives by the knots into those by the spline's coefficients, and clear the former."""
    segments = knots.shape[1] - 1
    for axis in range(2):
        later = 0.0
        for k in range(segments + 1):
            later -= by_knots[axis, k] * (knots[axis, k] + BOUND) * (0.5 / BOUND)
        for k in range(segments - 1, -1, -1):
            later += by_knots[axis, k + 1]
            column = first + axis * segments + k
            squeeze = 1 + abs(coefficients[row, column]) * (1 / SHARE_CLIP)
            gradient[row, column] = later * (knots[axis, k + 1] - knots[axis, k]) / squeeze**2
    for k in range(1, segments):
        column = first + 2 * segments + k - 1
        squeeze = 1 + abs(coefficients[row, column]) * (1 / SLOPE_CLIP)
        gradient[row, column] = by_knots[2, k] * knots[2, k] / squeeze**2
    for axis in range(3):
        for k in range(segments + 1):
            by_knots[axis, k] = 0


@inline
def pull_back_component(
    coefficients: Singles,
    row: int,
    count: float,
    by_law: tuple[float, float, float],
    knots: Floats,
    by_knots: Floats,
    gradient: Singles,
) -> float:
    """Fill in the derivatives of ln P_k(N) + ln F, but for the logit's and the second spline's.

    F is any function of the foreground's law, and `by_law` holds the derivatives of ln F by the logit of
    S = 0, the location and the log-scale. Returns ln P_k(N).
    """
    centre, per_width = pieces.count_scale(coefficients, row)
    middle = (2 * math.sqrt(count + 0.5) - centre) * per_width
    surprise = pieces.soft_clip(middle, bin_flow.CLIP)
    _, _, log_scale, unit = pieces.foreground_law(coefficients, row, surprise)
    by_zero, by_location, by_log_scale = by_law
    by_log_scale *= _clip_slope(log_scale, bin_flow.CLIP)
    location_slope = coefficients[row, pieces.LOCATION_SLOPE] * unit
    own_scale = pieces.soft_clip(coefficients[row, pieces.LOG_SCALE], bin_flow.CLIP)
    gradient[row, pieces.ZERO] = by_zero
    gradient[row, pieces.ZERO_SLOPE] = by_zero * surprise
    gradient[row, pieces.LOCATION] = by_location
    gradient[row, pieces.LOCATION_SLOPE] = by_location * unit * surprise
    gradient[row, pieces.LOG_SCALE] = by_log_scale + by_location * location_slope * surprise * _clip_slope(
        own_scale, bin_flow.CLIP
    )
    gradient[row, pieces.SCALE_SLOPE] = by_log_scale * bin_flow.SCALE_GAIN * surprise
    by_middle = _clip_slope(surprise, bin_flow.CLIP) * (
        by_zero * coefficients[row, pieces.ZERO_SLOPE]
        + by_location * location_slope
        + by_log_scale * bin_flow.SCALE_GAIN * coefficients[row, pieces.SCALE_SLOPE]
    )

    pieces.fill_knots(coefficients, row, bin_flow.SCALARS, knots)
    low = (2 * math.sqrt(count) - centre) * per_width
    high = (2 * math.sqrt(count + 1) - centre) * per_width
    z_low = pieces.spline(knots, low)[0] if count else bin_flow.NO_LOWER_EDGE
    z_high = pieces.spline(knots, high)[0]
    log_mass = pieces.log_normal_interval(z_low, z_high)
    by_low = -quick_exp(log_normal_density(z_low) - log_mass) if count else 0.0
    by_high = quick_exp(log_normal_density(z_high) - log_mass)
    by_low = pull_back_spline(knots, low, by_low, 0.0, by_knots)
    by_high = pull_back_spline(knots, high, by_high, 0.0, by_knots)
    pull_back_knots(coefficients, row, bin_flow.SCALARS, knots, by_knots, gradient)
    moves = coefficients[row, pieces.LOG_CENTRE] < bin_flow.MAX_LOG_CENTRE
    log_width = pieces.soft_clip(coefficients[row, pieces.LOG_WIDTH], bin_flow.WIDTH_CLIP)
    gradient[row, pieces.LOG_CENTRE] = -(by_low + by_high + by_middle) * per_width * centre * moves
    gradient[row, pieces.LOG_WIDTH] = -_clip_slope(log_width, bin_flow.WIDTH_CLIP) * (
        by_low * low + by_high * high + by_middle * middle
    )
    return log_mass


@inline
def weigh_components(
    coefficients: Singles, first: int, terms: Floats, total: float, norm: float, gradient: Singles
) -> None:
    """Turn the components' own derivatives into the mixture's. `norm` is `log_weight_norm`."""
    for k in range(len(terms)):
        row = first + k
        share = terms[k] / total
        gradient[row, pieces.LOGIT] = share - quick_exp(coefficients[row, pieces.LOGIT] - norm)
        for column in range(coefficients.shape[1]):
            # Tiny values become 0: as subnormal numbers they would slow the network's backward pass.
            value = gradient[row, column] * (share if column != pieces.LOGIT else 1.0)
            gradient[row, column] = value if abs(value) > 1e-15 else 0.0
