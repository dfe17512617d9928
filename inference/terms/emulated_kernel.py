"""The compiled integral over a bin's foreground: equation (E) of docs/method.md, its gradient and its draws.

The foreground S enters through its *level*, ℓ = ln(1 + S / S_n). E(ℓ) is the log-likelihood of the bin's
data at that level. It holds a normal measurement of ℓ, and perhaps the Whittle likelihood of a residual and a
table of the resolved binaries' term. It is assumed to have one peak.

Each flow of the emulator's mixture contributes ∫ φ(z) exp[E(ℓ(z))] dz, where z is its standard normal
variable (ξ in the docs). That integral uses Gauss–Legendre nodes on a *window* of z that holds the integrand.
Flows whose contribution must be negligible are skipped. The reference implementation is in the tests.

These arguments recur:

- `knots`: the knots of the flow's spline, as in `emulator/bin_flow_kernels.py`.
- `flow`: the location and the scale of ln(S / S_n).
- `measured`: the level that the spectrum gives, and its precision, which is 0 if there is no spectrum.
- `extra`: the bin's record of the type `EXTRA`.
- `modes`: a row for each pooled mode of the residual, with its number of Fourier coefficients, their power in
  units of the instrument noise, and the mode's response to S / S_n.
"""

import math
from typing import Any

import numpy as np
from numpy import float32
from scipy import special

from gbflow.emulator import bin_flow_gradient as backward
from gbflow.emulator import bin_flow_kernels as flows
from gbflow.emulator.bin_flow import HALF_LOG_TWO_PI
from gbflow.emulator.bin_flow_kernels import LOG2_E, inline, kernel, log_normal_density, quick_exp, quick_log
from gbflow.simulator.runtime.arrays import Floats, Singles
from gbflow.simulator.runtime.compiled import FASTMATH, exp2, helper, log2

GAPS = 16
"""The number of entries in a bin's table of the resolved binaries' term."""
HIGHEST_LEVEL = 40.0
_TABLE = [("gaps", np.float64, GAPS), ("table", np.float64, GAPS)]
EXTRA = np.dtype([("ceiling", np.float64), ("first_mode", np.int64), ("last_mode", np.int64), *_TABLE])
"""What a bin's data hold besides the spectrum. `ceiling` is the level above which a resolved binary would
fail the threshold. `first_mode` and `last_mode` delimit the bin's rows of `modes`. `table` is the resolved
binaries' term at the levels `ceiling - gaps`. The gaps rise, and the table is unused if the last is 0."""
NODES = 24
"""With so few, a sharp bend of a spline can put one bin's ln L off by 0.1. A trained emulator's splines are
smooth: for the shipped ones, the error summed over all bins varies by about 0.001 across a posterior."""
REACH = 5.0
"""For a spectrum alone, the window covers all that lies within this many σ of the integrand's peak."""
_NEGLIGIBLE = 12.0
"""A contribution is dropped if its logarithm is this far below the largest."""
_FARTHEST = 1e3
_PROBES = 12
_DRAW_CELLS = 128
_PLACES, _WEIGHTS = (each.astype(float32) for each in special.roots_sh_legendre(NODES))
_Z, _X, _LEVEL, _VALUE = (i * NODES for i in range(4))
"""Where four quantities start in the array `nodes`: z, the spline's inverse at z, ℓ, and the integrand."""
_vectorised = helper(fastmath=FASTMATH | {"reassoc"})

Pair = tuple[float, float]


@inline
def _log_data(over_noise: float, measured: Pair, extra: Any, modes: Floats) -> float:
    """Return E(ℓ) of equation (E) at this S / S_n: the spectrum's, the residual's and the binaries' terms."""
    level = math.log(1 + over_noise)
    if level > extra.ceiling:
        level, over_noise = extra.ceiling, math.expm1(extra.ceiling)
    value = -0.5 * measured[1] * (level - measured[0]) ** 2
    for i in range(np.uint64(extra.first_mode), np.uint64(extra.last_mode)):
        variance = 1 + modes[i, 2] * over_noise
        value -= modes[i, 0] * math.log(variance) + modes[i, 1] / variance
    if extra.gaps[GAPS - 1] > 0:  # Lagrange's cubic through the table's four nearest entries
        gap = extra.ceiling - level
        first = 0
        while first < GAPS - 4 and extra.gaps[first + 2] < gap:
            first += 1
        for i in range(first, first + 4):
            numerator = denominator = 1.0
            for k in range(first, first + 4):
                if k != i:
                    numerator = numerator * (gap - extra.gaps[k])
                    denominator = denominator * (extra.gaps[i] - extra.gaps[k])
            value += extra.table[i] * numerator / denominator
    return value


@kernel
def _peak_of_data(measured: Pair, extra: Any, modes: Floats) -> Pair:
    """Return the level at which E(ℓ) peaks and the value there, by a golden-section search."""
    low, high = 0.0, extra.ceiling
    section = (3 - math.sqrt(5)) / 2
    inner = section * high
    best = _log_data(math.expm1(inner), measured, extra, modes)
    while high - low > 1e-4:
        trial = inner + section * (high - inner if high - inner > inner - low else low - inner)
        value = _log_data(math.expm1(trial), measured, extra, modes)
        if value > best:
            inner, trial, best = trial, inner, value
        low, high = (low, trial) if trial > inner else (trial, high)
    return inner, best


@_vectorised
def _softplus(y: float32) -> float32:
    """Return ln(1 + exp y), which is the level at y = ln(S / S_n)."""
    tail = exp2(max(-abs(y) * float32(LOG2_E), float32(-60)))
    return max(y, float32(0)) + float32(1 / LOG2_E) * log2(float32(1) + tail)


@inline
def _z_of(level: float, knots: Floats, flow: Pair) -> float:
    """Return the z that the flow maps to this level, which is the inverse of ℓ(z)."""
    if level <= 0:
        return -_FARTHEST
    y = level + quick_log(1 - quick_exp(-level)) if level > 0.3 else math.log(math.expm1(level))
    return min(max(flows.spline(knots, (y - flow[0]) / flow[1])[0], -_FARTHEST), _FARTHEST)


@inline
def _gaussian_window(knots: Floats, flow: Pair, measured: Pair) -> Pair:
    """Return the window for a spectrum alone, where the integrand is exp[-(z² + r²) / 2].

    Here r is the measurement's residual in σ. The value of z² + r² at any z is an upper bound on its minimum,
    and so limits both z and r wherever the integrand matters. The values tried are at z = 0 and at r = 0.
    """
    excess, precision = measured
    median = _softplus(float32(flow[0] + flow[1] * flows.inverse_spline(knots, 0.0)))
    bound = precision * (median - excess) ** 2
    if excess > 0 and bound > 6:
        bound = min(bound, _z_of(excess, knots, flow) ** 2)
    bound += REACH**2
    z_reach = math.sqrt(max(bound - precision * min(excess, 0.0) ** 2, REACH**2))
    reach = math.sqrt(bound / max(precision, 1e-30))
    # So far out the spline is the identity, which shows cheaply whether the measurement narrows the window.
    low, high = -z_reach, z_reach
    if excess > reach and _softplus(float32(flow[0] + flow[1] * low)) < excess - reach:
        low = _z_of(excess - reach, knots, flow)
    if _softplus(float32(flow[0] + flow[1] * high)) > excess + reach:
        high = _z_of(excess + reach, knots, flow)
    return low, max(high, low + 1e-12)


@inline
def _log_integrand(z: float, knots: Floats, flow: Pair, measured: Pair, extra: Any, modes: Floats) -> float:
    """Return ln φ(z) + E(ℓ(z)), in double precision."""
    over_noise = math.exp(min(flow[0] + flow[1] * flows.inverse_spline(knots, z), extra.ceiling))
    return log_normal_density(z) + _log_data(over_noise, measured, extra, modes)


@kernel
def _probed_window(knots: Floats, flow: Pair, measured: Pair, extra: Any, modes: Floats, peak: Pair) -> Pair:
    """Return the window for any E(ℓ), whose `peak` is that of `_peak_of_data`.

    The integrand at the flow's centre and at that peak gives a first window. Evenly spaced probes then narrow
    it. The best z so far always stays inside, so that a peak between two probes cannot be lost.
    """
    edge = _z_of(extra.ceiling, knots, flow)
    best_z, best = 0.0, -math.inf
    for z in (_z_of(peak[0], knots, flow), min(0.0, edge)):
        value = _log_integrand(z, knots, flow, measured, extra, modes)
        if value > best:
            best_z, best = z, value
    reach = math.sqrt(2 * max(peak[1] - HALF_LOG_TWO_PI - best, 0.0) + 2 * _NEGLIGIBLE)
    low, high = min(-reach, best_z - 1), min(max(reach, best_z), edge)
    values = np.empty(_PROBES)
    for _ in range(12):
        step = (high - low) / (_PROBES + 1)
        for i in range(_PROBES):
            values[i] = _log_integrand(low + (i + 1) * step, knots, flow, measured, extra, modes)
            if values[i] > best:
                best_z, best = low + (i + 1) * step, values[i]
        first = last = best_z
        for i in range(_PROBES):
            if values[i] > best - _NEGLIGIBLE:
                first, last = min(first, low + (i + 1) * step), max(last, low + (i + 1) * step)
        low, high = max(low, first - step), min(high, last + step)
        if last - first > 5 * step:
            break
    return low, high


@_vectorised
def _fill_nodes(knots: Floats, flow: Pair, window: Pair, measured: Pair, nodes: Singles) -> None:
    """Fill `nodes` for this window. Their value is -(z² + r²) / 2, as for a spectrum alone."""
    low = float32(window[0])
    span = float32(window[1] - window[0])
    for i in range(NODES):
        nodes[_Z + i] = nodes[_X + i] = low + span * _PLACES[i]
    # Inverting one segment of the spline at all the nodes vectorises, which a search for each would not.
    for k in range(knots.shape[1] - 1):
        start, end = float32(knots[1, k]), float32(knots[1, k + 1])
        if start < window[1] and end > low:
            segment = flows.segment_of(knots, k, float32)
            for i in range(NODES):
                z = nodes[_Z + i]
                inverse = flows.inverse_in_segment(segment, min(max(z, start), end), float32)
                nodes[_X + i] = inverse if (z > start) & (z <= end) else nodes[_X + i]
    location, scale = float32(flow[0]), float32(flow[1])
    excess, precision = float32(measured[0]), float32(measured[1])
    for i in range(NODES):
        nodes[_LEVEL + i] = level = _softplus(location + scale * nodes[_X + i])
        nodes[_VALUE + i] = float32(-0.5) * (nodes[_Z + i] ** 2 + precision * (level - excess) ** 2)


@_vectorised
def _sum_nodes(nodes: Singles) -> Pair:
    """Replace each value by weight × exp(value - top). Returns `top`, the largest value, and the sum."""
    top = nodes[_VALUE]
    total = float32(0)
    for i in range(NODES):
        top = max(top, nodes[_VALUE + i])
    for i in range(NODES):
        nodes[_VALUE + i] = _WEIGHTS[i] * exp2(max((nodes[_VALUE + i] - top) * float32(LOG2_E), float32(-60)))
        total += nodes[_VALUE + i]
    return float(top), float(total)


@inline
def _pull_back_nodes(
    knots: Floats, flow: Pair, measured: Pair, nodes: Singles, total: float, d_knots: Floats
) -> tuple[float, float, float]:
    """Return the derivatives of ln ∫ with respect to the location, the log-scale and the measured level.

    It adds those with respect to the knots to `d_knots`. Each node counts with its value over `total`.
    """
    d_location = d_log_scale = d_excess = 0.0
    for i in range(NODES):
        if nodes[_VALUE + i] > 1e-7 * total:
            x = np.float64(nodes[_X + i])
            level = float(nodes[_LEVEL + i])
            pull = nodes[_VALUE + i] / total * measured[1] * (level - measured[0])
            d_y = pull * (quick_exp(-level) - 1)
            d_excess += pull
            d_location += d_y
            d_log_scale += d_y * flow[1] * x
            # At a fixed z, a rise in the spline's value lowers x.
            backward.pull_back_spline(knots, x, -d_y * flow[1] / flows.spline(knots, x)[1], 0.0, d_knots)
    return d_location, d_log_scale, d_excess


@kernel
def _pick(log_weights: Floats, uniform: float) -> int:
    """Return an index drawn in proportion to its weight, given a uniform random number."""
    weights = np.cumsum(np.exp(log_weights - log_weights.max()))
    return min(np.searchsorted(weights, uniform * weights[-1], "right"), len(weights) - 1)


@kernel
def _draw_foreground(
    knots: Floats, flow: Pair, window: Pair, measured: Pair, extra: Any, modes: Floats, uniforms: Floats
) -> float:
    """Return S / S_n drawn from one flow's integrand in (E), taken as constant in each of many cells of z."""
    step = (window[1] - window[0]) / _DRAW_CELLS
    cells = np.empty(_DRAW_CELLS)
    for i in range(_DRAW_CELLS):
        cells[i] = _log_integrand(window[0] + (i + 0.5) * step, knots, flow, measured, extra, modes)
    z = window[0] + (_pick(cells, uniforms[1]) + uniforms[2]) * step
    y = min(flow[0] + flow[1] * flows.inverse_spline(knots, z), extra.ceiling)
    return min(math.exp(y), math.expm1(extra.ceiling))


@kernel
def integrate(
    coefficients: Singles, data: Any, gradient: Singles, extras: Any, modes: Floats, uniforms: Floats
) -> Floats:
    """Evaluate equation (E) for each set of hyperparameters and each bin.

    Args:
        coefficients: The emulator's output, with a row for each set, bin and component of the mixture.
        data: The resolved counts, (bins,); the measured levels, (sets, bins); and their precisions, (bins,).
        gradient: Zeros like `coefficients`, which receive the derivatives with respect to them; or empty.
            There is a gradient only without `extras`.
        extras: A record of the type `EXTRA` for each bin, if there is a single set; or None.
        modes: The rows to which `extras` refer, (modes, 3).
        uniforms: Random numbers with which to draw the foreground, (bins, 3), which needs `extras`; or empty.

    Returns:
        An array of shape (3, sets, bins). It holds ln of the integral, its derivative with respect to the
        measured level, and the draw of S / S_n. The last two are 0 unless they were asked for.
    """
    counts, excesses, precisions = data
    components = len(coefficients) // excesses.size
    spline_column = flows.foreground_spline_column(coefficients)
    knots = flows.new_knots(coefficients)
    d_knots = flows.new_knots(coefficients)
    nodes = np.empty(4 * NODES, float32)
    logs = np.empty(2 * components)  # for each component, ln of its terms with S = 0 and with S > 0
    terms = np.empty(components)
    d_excess = np.empty(components)
    for_draw = np.empty((components, 4))  # each component's window and flow
    out = np.zeros((3, *excesses.shape))
    for mixture in range(excesses.size):
        i_set, j = divmod(mixture, len(counts))
        first = mixture * components
        measured = excesses[i_set, j], precisions[j]
        at_zero = -0.5 * measured[1] * measured[0] ** 2
        peak = 0.0, at_zero if measured[0] < 0 else 0.0
        if extras is not None:
            at_zero = _log_data(0.0, measured, extras[j], modes)
            peak = _peak_of_data(measured, extras[j], modes)

        # Start with the component that is likeliest to dominate, so that the others can often be skipped.
        likeliest = 0
        for k in range(components):
            terms[k] = flows.log_count_upper_bound(coefficients, first + k, counts[j])
            likeliest = k if terms[k] > terms[likeliest] else likeliest
        top = -math.inf
        for offset in range(components):
            k = likeliest + offset - components * (likeliest + offset >= components)
            row = first + k
            zero = positive = -math.inf
            if terms[k] + peak[1] > top - _NEGLIGIBLE:
                log_count, deviation = flows.log_count_probability(coefficients, row, counts[j], knots)
                zero_logit, location, log_scale, _ = flows.foreground_parameters(coefficients, row, deviation)
                log_weight = coefficients[row, flows.LOGIT] + log_count + flows.log_sigmoid(-zero_logit)
                zero = log_weight + zero_logit + at_zero
                total = 0.0
                flow = (location, quick_exp(log_scale))
                if log_weight + peak[1] > max(top, zero) - _NEGLIGIBLE:
                    flows.fill_knots(coefficients, row, spline_column, knots)
                    if extras is not None:
                        window = _probed_window(knots, flow, measured, extras[j], modes, peak)
                    else:
                        window = _gaussian_window(knots, flow, measured)
                    width = window[1] - window[0]
                    _fill_nodes(knots, flow, window, measured, nodes)
                    if extras is not None:  # the full E(ℓ) needs double precision
                        for i in range(NODES):
                            z = window[0] + width * _PLACES[i]
                            value = _log_integrand(z, knots, flow, measured, extras[j], modes)
                            nodes[_VALUE + i] = value + HALF_LOG_TWO_PI - peak[1]
                    log_unit, total = _sum_nodes(nodes)
                    positive = log_weight + log_unit + quick_log(total * width) - HALF_LOG_TWO_PI
                    positive += peak[1] if extras is not None else 0.0
                    for_draw[k, 0], for_draw[k, 1] = window
                    for_draw[k, 2], for_draw[k, 3] = flow
                top = max(top, zero, positive)
                if len(gradient):
                    p_positive = 1 / (1 + quick_exp(zero - positive)) if total else 0.0
                    slopes = 0.0, 0.0, 0.0
                    if p_positive > 1e-7:
                        slopes = _pull_back_nodes(knots, flow, measured, nodes, total / p_positive, d_knots)
                        backward.pull_back_knots(coefficients, row, spline_column, knots, d_knots, gradient)
                    d_excess[k] = slopes[2] - (1 - p_positive) * measured[1] * measured[0]
                    d_y = 1 / (1 + quick_exp(zero_logit)) - p_positive, slopes[0], slopes[1]
                    backward.pull_back_component(coefficients, row, counts[j], d_y, knots, d_knots, gradient)
            logs[2 * k] = zero
            logs[2 * k + 1] = positive

        total = 0.0
        for k in range(components):
            terms[k] = quick_exp(logs[2 * k] - top) + quick_exp(logs[2 * k + 1] - top)
            total += terms[k]
        norm = flows.log_weight_norm(coefficients, first, components)
        out[0, i_set, j] = top + quick_log(total) - norm
        if len(gradient):
            backward.weigh_components(coefficients, first, terms, total, norm, gradient)
            for k in range(components):
                out[1, i_set, j] += terms[k] / total * d_excess[k] if terms[k] > 1e-30 else 0.0
        if extras is not None and len(uniforms):
            k, is_positive = divmod(_pick(logs, uniforms[j, 0]), 2)
            if is_positive:
                window, flow = (for_draw[k, 0], for_draw[k, 1]), (for_draw[k, 2], for_draw[k, 3])
                flows.fill_knots(coefficients, first + k, spline_column, knots)
                out[2, i_set, j] = _draw_foreground(
                    knots, flow, window, measured, extras[j], modes, uniforms[j]
                )
    return out
