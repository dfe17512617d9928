"""`BinLaw.log_prob` and its gradient in one compiled pass. On a CPU, autograd spends most of a step there."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gbflow.emulator import law
from gbflow.emulator import law_kernels as pieces
from gbflow.emulator.law_kernels import inline, kernel, log_normal_density, quick_exp
from gbflow.emulator.splines import BOUND, SHARE_CLIP, SLOPE_CLIP
from gbflow.simulator.aggregate import Singles
from gbflow.simulator.arrays import Floats


class CompiledLogProb(torch.autograd.Function):
    """`apply(coefficients, count, y)` is `BinLaw(coefficients).log_prob(count, y)`, for CPU tensors."""

    @staticmethod
    def forward(context: Any, coefficients: Tensor, count: Tensor, y: Tensor) -> Tensor:
        rows = coefficients.detach().float().flatten(0, -2).contiguous()
        gradient, values = torch.empty_like(rows), torch.empty(count.numel())
        _log_prob(
            rows.numpy(), count.flatten().numpy(), y.flatten().numpy(), values.numpy(), gradient.numpy()
        )
        context.gradient = gradient.view(coefficients.shape)
        return values.view(count.shape)

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        return context.gradient * upstream[0][..., None, None], None, None


@inline
def _clip_slope(clipped: float, limit: float) -> float:
    return 1 - (clipped / limit) ** 2


@inline
def _pull_back_spline(
    knots: Floats, x: float, by_value: float, by_log_slope: float, by_knots: Floats
) -> float:
    """Given derivatives by the spline's value and log-slope, add those by its knots. Returns that by x."""
    by_x = by_value
    if abs(x) < BOUND:
        k = pieces.find_segment(knots, 0, x)
        per_width, height = 1 / (knots[0, k + 1] - knots[0, k]), knots[1, k + 1] - knots[1, k]
        mean, left, right = height * per_width, knots[2, k], knots[2, k + 1]
        z = (x - knots[0, k]) * per_width
        bend, excess = z * (1 - z), left + right - 2 * mean
        # The value is y0 + height × above / below, and the slope is mean² × rise / below².
        above, per_below = mean * z * z + left * bend, 1 / (mean + excess * bend)
        by_above = by_value * height * per_below
        by_below = -(by_above * above + 2 * by_log_slope) * per_below
        by_rise = by_log_slope / (2 * mean * bend + left * (1 - z) ** 2 + right * z * z)
        by_mean = 2 * by_log_slope / mean + by_above * z * z + by_below * (1 - 2 * bend) + 2 * by_rise * bend
        by_z = (by_above * left + by_below * excess + 2 * by_rise * mean) * (1 - 2 * z)
        by_z += 2 * by_above * mean * z + 2 * by_rise * (right * z - left * (1 - z))
        by_height = by_value * above * per_below + by_mean * per_width
        by_width, by_x = -(by_mean * mean + by_z * z) * per_width, by_z * per_width
        by_knots[0, k] -= by_x + by_width
        by_knots[0, k + 1] += by_width
        by_knots[1, k] += by_value - by_height
        by_knots[1, k + 1] += by_height
        by_knots[2, k] += (by_above + by_below) * bend + by_rise * (1 - z) ** 2
        by_knots[2, k + 1] += by_below * bend + by_rise * z * z
    return by_x


@inline
def _pull_back_knots(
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


@kernel
def _log_prob(
    coefficients: Singles, counts: Singles, ys: Singles, values: Singles, gradient: Singles
) -> None:
    components, width = len(coefficients) // len(counts), coefficients.shape[1]
    knots, by_knots = pieces.new_knots(coefficients), pieces.new_knots(coefficients)
    second, terms = pieces.second_spline(coefficients), np.empty(components)
    for cell in range(len(counts)):
        count, y = np.float64(counts[cell]), np.float64(ys[cell])
        t_low, t_middle, t_high = 2 * math.sqrt(count), 2 * math.sqrt(count + 0.5), 2 * math.sqrt(count + 1)
        norm, top = pieces.log_weight_norm(coefficients, cell * components, components), -math.inf
        for k in range(components):
            row = cell * components + k
            centre, per_width = pieces.count_scale(coefficients, row)
            middle = (t_middle - centre) * per_width
            surprise = pieces.soft_clip(middle, law.CLIP)
            zero, location, log_scale, unit = pieces.foreground_law(coefficients, row, surprise)

            # The foreground, given the count.
            by_location = by_log_scale = 0.0
            sign = 1.0 if y == -math.inf else -1.0
            term, by_zero = pieces.log_sigmoid(sign * zero), sign / (1 + quick_exp(sign * zero))
            if y == -math.inf:
                for column in range(second, width):
                    gradient[row, column] = 0
            else:
                pieces.fill_knots(coefficients, row, second, knots)
                per_scale = quick_exp(-log_scale)
                standard = (y - location) * per_scale
                z, slope = pieces.spline(knots, standard)
                term += log_normal_density(z) + math.log(slope) - log_scale
                by_standard = _pull_back_spline(knots, standard, -z, 1.0, by_knots)
                _pull_back_knots(coefficients, row, second, knots, by_knots, gradient)
                by_location = -by_standard * per_scale
                by_log_scale = -(by_standard * standard + 1) * _clip_slope(log_scale, law.CLIP)
            location_slope = coefficients[row, pieces.LOCATION_SLOPE] * unit
            own_scale = pieces.soft_clip(coefficients[row, pieces.LOG_SCALE], law.CLIP)
            gradient[row, pieces.ZERO], gradient[row, pieces.ZERO_SLOPE] = by_zero, by_zero * surprise
            gradient[row, pieces.LOCATION] = by_location
            gradient[row, pieces.LOCATION_SLOPE] = by_location * unit * surprise
            gradient[row, pieces.LOG_SCALE] = (
                by_log_scale + by_location * location_slope * surprise * _clip_slope(own_scale, law.CLIP)
            )
            gradient[row, pieces.SCALE_SLOPE] = by_log_scale * law.SCALE_GAIN * surprise
            by_middle = _clip_slope(surprise, law.CLIP) * (
                by_zero * coefficients[row, pieces.ZERO_SLOPE]
                + by_location * location_slope
                + by_log_scale * law.SCALE_GAIN * coefficients[row, pieces.SCALE_SLOPE]
            )

            # The count.
            pieces.fill_knots(coefficients, row, law.SCALARS, knots)
            low, high = (t_low - centre) * per_width, (t_high - centre) * per_width
            z_low = pieces.spline(knots, low)[0] if count else law.NO_LOWER_EDGE
            z_high = pieces.spline(knots, high)[0]
            log_mass = pieces.log_normal_interval(z_low, z_high)
            by_low = -quick_exp(log_normal_density(z_low) - log_mass) if count else 0.0
            by_high = quick_exp(log_normal_density(z_high) - log_mass)
            by_low = _pull_back_spline(knots, low, by_low, 0.0, by_knots)
            by_high = _pull_back_spline(knots, high, by_high, 0.0, by_knots)
            _pull_back_knots(coefficients, row, law.SCALARS, knots, by_knots, gradient)
            moves = coefficients[row, pieces.LOG_CENTRE] < law.MAX_LOG_CENTRE
            log_width = pieces.soft_clip(coefficients[row, pieces.LOG_WIDTH], law.WIDTH_CLIP)
            gradient[row, pieces.LOG_CENTRE] = -(by_low + by_high + by_middle) * per_width * centre * moves
            gradient[row, pieces.LOG_WIDTH] = -_clip_slope(log_width, law.WIDTH_CLIP) * (
                by_low * low + by_high * high + by_middle * middle
            )
            terms[k] = coefficients[row, pieces.LOGIT] - norm + log_mass + term
            top = max(top, terms[k])

        total = 0.0
        for k in range(components):
            # Tiny shares become 0: as subnormal numbers they would slow the network's backward pass.
            terms[k] = quick_exp(terms[k] - top) if terms[k] - top > -30 else 0.0
            total += terms[k]
        values[cell] = top + math.log(total)
        for k in range(components):
            row, share = cell * components + k, terms[k] / total
            gradient[row, pieces.LOGIT] = share - quick_exp(coefficients[row, pieces.LOGIT] - norm)
            for column in range(width):
                value = gradient[row, column] * (share if column != pieces.LOGIT else 1.0)
                gradient[row, column] = value if abs(value) > 1e-15 else 0.0
