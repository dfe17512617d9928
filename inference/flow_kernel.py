"""`flow_term.log_bin_likelihood`, compiled. It passes over components that cannot matter."""

import math

import numba
import numpy as np
from numpy import float32

from gbflow.emulator import law
from gbflow.emulator import law_kernels as pieces
from gbflow.emulator.law_kernels import LOG2_E, inline, kernel, log_normal_density, quick_exp
from gbflow.emulator.splines import BOUND
from gbflow.simulator.aggregate import Singles
from gbflow.simulator.arrays import Floats
from gbflow.simulator.vector_math import FASTMATH, exp2, log2

from .flow_term import NEVER, NODES, REACH, UNIT_NODES, UNIT_WEIGHTS

_NEGLIGIBLE = 14.0
_NODES, _WEIGHTS = UNIT_NODES.astype(float32), UNIT_WEIGHTS.astype(float32)
_vectorised = numba.njit(forceinline=True, fastmath=FASTMATH | {"reassoc"}, error_model="numpy")


@_vectorised
def _softplus(y: float32) -> float32:
    tail = exp2(max(-abs(y) * float32(LOG2_E), float32(-60)))
    return max(y, float32(0)) + float32(1 / LOG2_E) * log2(float32(1) + tail)


@_vectorised
def _log_integral(
    knots: Floats,
    window: tuple[float, float],
    flow: tuple[float, float],
    data: tuple[float, float],
    work: Singles,
) -> float:
    """ln ∫ exp[-(z² + r²)/2] dz. `work` holds z and then the spline's inverse, at fixed offsets."""
    low, span = float32(window[0]), float32(window[1] - window[0])
    location, scale, excess, per_sigma = (
        float32(flow[0]),
        float32(flow[1]),
        float32(data[0]),
        float32(1 / data[1]),
    )
    for i in range(NODES):
        work[i] = work[NODES + i] = low + span * _NODES[i]
    for k in range(knots.shape[1] - 1):
        start, end = float32(knots[1, k]), float32(knots[1, k + 1])
        if start < window[1] and end > low:
            for i in range(NODES):
                inverse = pieces.inverse_in_segment(knots, k, min(max(work[i], start), end), float32)
                work[NODES + i] = inverse if (work[i] > start) & (work[i] <= end) else work[NODES + i]
    for i in range(NODES):
        residual = (_softplus(location + scale * work[NODES + i]) - excess) * per_sigma
        work[i] = work[i] * work[i] + residual * residual
    least, total = work[0], float32(0)
    for i in range(NODES):
        least = min(least, work[i])
    for i in range(NODES):
        total += _WEIGHTS[i] * exp2(max((least - work[i]) * float32(LOG2_E / 2), float32(-60)))
    return math.log(total * (window[1] - window[0])) - 0.5 * least


@inline
def _base_of(total: float, knots: Floats, location: float, per_scale: float) -> float:
    z = -NEVER
    if total > 0:
        y = total + math.log(1 - quick_exp(-total)) if total > 0.3 else math.log(math.expm1(total))
        z = min(max(pieces.spline(knots, (y - location) * per_scale)[0], -NEVER), NEVER)
    return z


@inline
def _window(knots: Floats, location: float, scale: float, excess: float, sigma: float) -> tuple[float, float]:
    middle = pieces.inverse_spline(knots, 0.0)
    bound = ((_softplus(float32(location + scale * middle)) - excess) / sigma) ** 2
    if excess > 0:
        bound = min(bound, _base_of(excess, knots, location, 1 / scale) ** 2)
    bound += REACH**2
    z_reach, reach = (
        math.sqrt(max(bound - (min(excess, 0.0) / sigma) ** 2, REACH**2)),
        sigma * math.sqrt(bound),
    )
    low = max(_base_of(excess - reach, knots, location, 1 / scale), -z_reach)
    return low, max(min(_base_of(excess + reach, knots, location, 1 / scale), z_reach), low + 1e-12)


@kernel
def log_bin_likelihoods(coefficients: Singles, counts: Floats, excesses: Floats, sigmas: Floats) -> Floats:
    """ln ∫ q(N, S) φ(r) dS per point and bin, with r the data's residual.

    `coefficients` has a row per point, bin and component. `excesses`, ln(d / S_n), is (points, bins).
    """
    components, second = len(coefficients) // excesses.size, pieces.second_spline(coefficients)
    knots, work = pieces.new_knots(coefficients), np.empty(2 * NODES, float32)
    masses, middles, out = np.empty(components), np.empty(components), np.empty_like(excesses)
    for cell in range(excesses.size):
        point, j = divmod(cell, len(counts))
        count, excess, sigma, first, likeliest = (
            counts[j],
            excesses[point, j],
            sigmas[j],
            cell * components,
            0,
        )
        t_low, t_middle, t_high = 2 * math.sqrt(count), 2 * math.sqrt(count + 0.5), 2 * math.sqrt(count + 1)
        for k in range(components):
            centre, per_width = pieces.count_scale(coefficients, first + k)
            low, high = (t_low - centre) * per_width, (t_high - centre) * per_width
            if high > -BOUND and low < BOUND:
                pieces.fill_knots(coefficients, first + k, law.SCALARS, knots)
                low, high = pieces.spline(knots, low)[0], pieces.spline(knots, high)[0]
            log_mass = pieces.log_normal_interval(low if count else law.NO_LOWER_EDGE, high)
            masses[k], middles[k] = (
                coefficients[first + k, pieces.LOGIT] + log_mass,
                (t_middle - centre) * per_width,
            )
            likeliest = k if masses[k] > masses[likeliest] else likeliest

        # The sum is exp(top) × total. No component can add more than its mass times the best φ(r).
        top, total, best = -math.inf, 0.0, log_normal_density(min(excess, 0.0) / sigma)
        for turn in range(components):
            k = (likeliest + turn) % components
            if masses[k] + best < top - _NEGLIGIBLE:
                continue
            surprise = pieces.soft_clip(middles[k], law.CLIP)
            zero, location, log_scale, _ = pieces.foreground_law(coefficients, first + k, surprise)
            log_some = masses[k] + pieces.log_sigmoid(-zero)
            atom, rest = log_some + zero + log_normal_density(excess / sigma), -math.inf
            if log_some + best > max(top, atom) - _NEGLIGIBLE:
                pieces.fill_knots(coefficients, first + k, second, knots)
                scale = quick_exp(log_scale)
                window = _window(knots, location, scale, excess, sigma)
                rest = log_some + _log_integral(knots, window, (location, scale), (excess, sigma), work)
                rest -= 2 * law.HALF_LOG_TWO_PI
            new = max(top, atom, rest)
            top, total = new, total * quick_exp(top - new) + quick_exp(atom - new) + quick_exp(rest - new)
        out[point, j] = top + math.log(total) - pieces.log_weight_norm(coefficients, first, components)
    return out
