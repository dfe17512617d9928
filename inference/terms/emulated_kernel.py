"""The integral over a bin's foreground, its gradient, and draws from it: equation (E) of docs/method.md.

Each flow's part is ∫ φ(z) exp[evidence(ℓ(z))] dz over its base space, on a window that holds the integrand.
Components that cannot matter are passed over. The plain twin is a sum over a fine grid, in the tests.

A bin's *evidence*: all that depends on its level ℓ = ln(1 + S / S_n) but the emulator's own law.

It is a log-normal measurement of ℓ, and perhaps Whittle modes and a table of the resolved binaries' term.
It has one peak.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32
from scipy import special

from gbflow.emulator import bin_flow
from gbflow.emulator import bin_flow_kernels as pieces
from gbflow.emulator.bin_flow_gradient import (
    pull_back_component,
    pull_back_knots,
    pull_back_spline,
    weigh_components,
)
from gbflow.emulator.bin_flow_kernels import LOG2_E, inline, kernel, log_normal_density, quick_exp, quick_log
from gbflow.simulator.runtime.arrays import Floats, Singles
from gbflow.simulator.runtime.compiled import FASTMATH, exp2, log2

GAPS = 16
HIGHEST_LEVEL = 40.0
EXTRA = np.dtype(
    [("ceiling", np.float64), ("first_mode", np.int64), ("last_mode", np.int64)]
    + [(name, np.float64, GAPS) for name in ("gaps", "table")]
)
"""All beyond the measurement. Above the ceiling a resolved binary would fail. The table holds their term at
rising gaps beneath it, and is unused if its last gap is 0."""


@kernel
def evidence(level: float, measured: tuple[float, float], bin_: Any, modes: Floats) -> float:
    """`measured` is the level that the spectrum gives, and its precision, which may be 0."""
    value = -0.5 * measured[1] * (level - measured[0]) ** 2
    if bin_.last_mode > bin_.first_mode:
        share = math.expm1(level)
        for i in range(bin_.first_mode, bin_.last_mode):
            variance = 1 + modes[i, 2] * share
            value -= modes[i, 0] * math.log(variance) + modes[i, 1] / variance
    if bin_.gaps[GAPS - 1] > 0:  # the cubic through the four nearest entries
        gap = bin_.ceiling - level
        first = 0
        while first < GAPS - 4 and bin_.gaps[first + 2] < gap:
            first += 1
        for i in range(first, first + 4):
            above = below = 1.0
            for k in range(first, first + 4):
                if k != i:
                    above = above * (gap - bin_.gaps[k])
                    below = below * (bin_.gaps[i] - bin_.gaps[k])
            value += bin_.table[i] * above / below
    return value


@kernel
def peak_of(measured: tuple[float, float], bin_: Any, modes: Floats) -> tuple[float, float]:
    """The level that the evidence favours, by golden section, and the evidence there."""
    low = 0.0
    high = bin_.ceiling
    share = (3 - math.sqrt(5)) / 2
    inner = share * high
    best = evidence(inner, measured, bin_, modes)
    while high - low > 1e-4:
        trial = inner + share * (high - inner if high - inner > inner - low else low - inner)
        value = evidence(trial, measured, bin_, modes)
        if value > best:
            inner, trial, best = trial, inner, value
        low, high = (low, trial) if trial > inner else (trial, high)
    return inner, best


NODES = 24
REACH = 5.0
"""For a measurement alone, the window covers all within this many σ of the integrand's peak."""
_NEGLIGIBLE = 12.0
_FARTHEST = 1e3
_PROBES = 12
_CELLS = 128
_PLACES, _WEIGHTS = (each.astype(float32) for each in special.roots_sh_legendre(NODES))
_Z, _X, _LEVEL, _VALUE = (i * NODES for i in range(4))
"""Where the nodes' columns start: the base point, the spline's inverse, ℓ, and the integrand."""
_vectorised = numba.njit(forceinline=True, fastmath=FASTMATH | {"reassoc"}, error_model="numpy", _nrt=False)

Flow = tuple[float, float]
"""The location and the scale of ln(S / S_n)."""
Pair = tuple[float, float]


@_vectorised
def _softplus(y: float32) -> float32:
    tail = exp2(max(-abs(y) * float32(LOG2_E), float32(-60)))
    return max(y, float32(0)) + float32(1 / LOG2_E) * log2(float32(1) + tail)


@inline
def _base_of(level: float, knots: Floats, flow: Flow) -> float:
    if level <= 0:
        return -_FARTHEST
    y = level + quick_log(1 - quick_exp(-level)) if level > 0.3 else math.log(math.expm1(level))
    return min(max(pieces.spline(knots, (y - flow[0]) / flow[1])[0], -_FARTHEST), _FARTHEST)


@inline
def _gaussian_window(knots: Floats, flow: Flow, measured: Pair) -> Pair:
    """The integrand is exp[-(z² + r²)/2], with r the measurement's residual.

    Any trial point bounds the least z² + r² from above, and so bounds both z and r wherever it matters.
    """
    excess, precision = measured
    bound = (
        precision * (_softplus(float32(flow[0] + flow[1] * pieces.inverse_spline(knots, 0.0))) - excess) ** 2
    )
    if excess > 0 and bound > 6:
        bound = min(bound, _base_of(excess, knots, flow) ** 2)
    bound += REACH**2
    z_reach = math.sqrt(max(bound - precision * min(excess, 0.0) ** 2, REACH**2))
    reach = math.sqrt(bound / max(precision, 1e-30))
    # So far out the spline is the identity, which shows cheaply whether the measurement narrows the window.
    low, high = -z_reach, z_reach
    if excess > reach and _softplus(float32(flow[0] + flow[1] * low)) < excess - reach:
        low = _base_of(excess - reach, knots, flow)
    if _softplus(float32(flow[0] + flow[1] * high)) > excess + reach:
        high = _base_of(excess + reach, knots, flow)
    return low, max(high, low + 1e-12)


@kernel
def _integrand(z: float, knots: Floats, flow: Flow, measured: Pair, bin_: Any, modes: Floats) -> float:
    level = math.log1p(math.exp(min(flow[0] + flow[1] * pieces.inverse_spline(knots, z), bin_.ceiling)))
    return log_normal_density(z) + evidence(min(level, bin_.ceiling), measured, bin_, modes)


@kernel
def _probed_window(knots: Floats, flow: Flow, measured: Pair, bin_: Any, modes: Floats, peak: Pair) -> Pair:
    """For any evidence. The flow's centre and the evidence's peak bound the window.

    Probes then narrow it, and keep the best point inside, so that they cannot lose a peak between them.
    """
    edge = _base_of(bin_.ceiling, knots, flow)
    place = 0.0
    best = -math.inf
    for z in (_base_of(peak[0], knots, flow), min(0.0, edge)):
        value = _integrand(z, knots, flow, measured, bin_, modes)
        if value > best:
            place = z
            best = value
    reach = math.sqrt(2 * max(peak[1] - bin_flow.HALF_LOG_TWO_PI - best, 0.0) + 2 * _NEGLIGIBLE)
    low, high = min(-reach, place - 1), min(max(reach, place), edge)
    values = np.empty(_PROBES)
    for _ in range(12):
        step = (high - low) / (_PROBES + 1)
        for i in range(_PROBES):
            values[i] = _integrand(low + (i + 1) * step, knots, flow, measured, bin_, modes)
            if values[i] > best:
                place = low + (i + 1) * step
                best = values[i]
        first = last = place
        for i in range(_PROBES):
            if values[i] > best - _NEGLIGIBLE:
                first, last = min(first, low + (i + 1) * step), max(last, low + (i + 1) * step)
        low, high = max(low, first - step), min(high, last + step)
        if last - first > 5 * step:
            break
    return low, high


@_vectorised
def _fill_nodes(knots: Floats, flow: Flow, window: Pair, measured: Pair, nodes: Singles) -> None:
    """The nodes' value is, so far, the logarithm of the integrand under the measurement alone."""
    low = float32(window[0])
    span = float32(window[1] - window[0])
    for i in range(NODES):
        nodes[_Z + i] = nodes[_X + i] = low + span * _PLACES[i]
    for k in range(knots.shape[1] - 1):
        start, end = float32(knots[1, k]), float32(knots[1, k + 1])
        if start < window[1] and end > low:
            segment = pieces.segment_of(knots, k, float32)
            for i in range(NODES):
                z = nodes[_Z + i]
                inverse = pieces.inverse_in_segment(segment, min(max(z, start), end), float32)
                nodes[_X + i] = inverse if (z > start) & (z <= end) else nodes[_X + i]
    location = float32(flow[0])
    scale = float32(flow[1])
    excess = float32(measured[0])
    precision = float32(measured[1])
    for i in range(NODES):
        nodes[_LEVEL + i] = level = _softplus(location + scale * nodes[_X + i])
        nodes[_VALUE + i] = float32(-0.5) * (nodes[_Z + i] ** 2 + precision * (level - excess) ** 2)


@_vectorised
def _sum_nodes(nodes: Singles) -> tuple[float, float]:
    """Weigh and exponentiate the values. Returns the logarithm that they are relative to, and their sum."""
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
    knots: Floats, flow: Flow, measured: Pair, nodes: Singles, total: float, by_knots: Floats
) -> tuple[float, float, float]:
    """The derivatives of ln ∫ by the location, log-scale and measurement. It adds those by the knots."""
    by_location = by_log_scale = by_excess = 0.0
    for i in range(NODES):
        if nodes[_VALUE + i] > 1e-7 * total:
            x = float(nodes[_X + i])
            level = float(nodes[_LEVEL + i])
            pull = nodes[_VALUE + i] / total * measured[1] * (level - measured[0])
            by_y = pull * (quick_exp(-level) - 1)
            by_excess += pull
            by_location += by_y
            by_log_scale += by_y * flow[1] * x
            # At a fixed z, x moves against the spline's value.
            pull_back_spline(knots, x, -by_y * flow[1] / pieces.spline(knots, x)[1], 0.0, by_knots)
    return by_location, by_log_scale, by_excess


@kernel
def _pick(log_weights: Floats, uniform: float) -> int:
    """The index at a quantile of some weights."""
    weights = np.cumsum(np.exp(log_weights - log_weights.max()))
    return min(np.searchsorted(weights, uniform * weights[-1], "right"), len(weights) - 1)


@kernel
def _draw_share(
    knots: Floats, flow: Flow, window: Pair, measured: Pair, bin_: Any, modes: Floats, uniforms: Floats
) -> float:
    step = (window[1] - window[0]) / _CELLS
    cells = np.empty(_CELLS)
    for i in range(_CELLS):
        cells[i] = _integrand(window[0] + (i + 0.5) * step, knots, flow, measured, bin_, modes)
    z = window[0] + (_pick(cells, uniforms[1]) + uniforms[2]) * step
    return min(
        math.exp(min(flow[0] + flow[1] * pieces.inverse_spline(knots, z), bin_.ceiling)),
        math.expm1(bin_.ceiling),
    )


@kernel
def integrate(
    coefficients: Singles,
    counts: Floats,
    excesses: Floats,
    precisions: Floats,
    gradient: Singles,
    extras: Any,
    modes: Floats,
    uniforms: Floats,
) -> Floats:
    """ln ∫ q(N, S) e^evidence dS, its derivative by the excess, and a draw of S / S_n: (3, points, bins).

    Args:
        coefficients: A row for each point, bin and component.
        excesses: The measured level, (points, bins). `counts` and `precisions` are per bin.
        gradient: Zeros like `coefficients`, to get the derivatives by them, with no `extras`; or empty.
        extras: Per bin, for a single point; or empty.
        uniforms: Three for each bin, to draw with, which needs `extras`; or empty.
    """
    components = len(coefficients) // excesses.size
    second = pieces.foreground_spline_column(coefficients)
    knots = pieces.new_knots(coefficients)
    by_knots = pieces.new_knots(coefficients)
    nodes = np.empty(4 * NODES, float32)
    parts = np.empty(2 * components)  # ln of each component's atom, and of its continuous part
    terms = np.empty(components)
    by_measurement = np.empty(components)
    found = np.empty((components, 4))
    out = np.zeros((3, *excesses.shape))
    for cell in range(excesses.size):
        point, j = divmod(cell, len(counts))
        first = cell * components
        measured = excesses[point, j], precisions[j]
        at_zero = -0.5 * measured[1] * measured[0] ** 2
        peak = 0.0, at_zero if measured[0] < 0 else 0.0
        if len(extras):
            at_zero = evidence(0.0, measured, extras[j], modes)
            peak = peak_of(measured, extras[j], modes)

        likeliest = 0
        for k in range(components):
            terms[k] = pieces.log_count_upper_bound(coefficients, first + k, counts[j])
            likeliest = k if terms[k] > terms[likeliest] else likeliest
        top = -math.inf
        for turn in range(components):
            k = likeliest + turn - components * (likeliest + turn >= components)
            row = first + k
            atom = rest = -math.inf
            if terms[k] + peak[1] > top - _NEGLIGIBLE:
                log_mass, surprise = pieces.log_count_probability(coefficients, row, counts[j], knots)
                zero, location, log_scale, _ = pieces.foreground_parameters(coefficients, row, surprise)
                log_some = coefficients[row, pieces.LOGIT] + log_mass + pieces.log_sigmoid(-zero)
                atom = log_some + zero + at_zero
                total = 0.0
                flow = (location, quick_exp(log_scale))
                if log_some + peak[1] > max(top, atom) - _NEGLIGIBLE:
                    pieces.fill_knots(coefficients, row, second, knots)
                    if len(extras):
                        window = _probed_window(knots, flow, measured, extras[j], modes, peak)
                    else:
                        window = _gaussian_window(knots, flow, measured)
                    _fill_nodes(knots, flow, window, measured, nodes)
                    for i in range(NODES if len(extras) else 0):  # this evidence needs double precision
                        z = window[0] + (window[1] - window[0]) * _PLACES[i]
                        value = _integrand(z, knots, flow, measured, extras[j], modes)
                        nodes[_VALUE + i] = value + bin_flow.HALF_LOG_TWO_PI - peak[1]
                    unit, total = _sum_nodes(nodes)
                    rest = (
                        log_some
                        + unit
                        + quick_log(total * (window[1] - window[0]))
                        - bin_flow.HALF_LOG_TWO_PI
                    )
                    rest += peak[1] if len(extras) else 0.0
                    found[k, 0] = window[0]
                    found[k, 1] = window[1]
                    found[k, 2] = flow[0]
                    found[k, 3] = flow[1]
                top = max(top, atom, rest)
                if len(gradient):
                    some = 1 / (1 + quick_exp(atom - rest)) if total else 0.0
                    by_flow = 0.0, 0.0, 0.0
                    if some > 1e-7:
                        by_flow = _pull_back_nodes(knots, flow, measured, nodes, total / some, by_knots)
                        pull_back_knots(coefficients, row, second, knots, by_knots, gradient)
                    by_measurement[k] = by_flow[2] - (1 - some) * measured[1] * measured[0]
                    by_law = 1 / (1 + quick_exp(zero)) - some, by_flow[0], by_flow[1]
                    pull_back_component(coefficients, row, counts[j], by_law, knots, by_knots, gradient)
            parts[2 * k] = atom
            parts[2 * k + 1] = rest

        total = 0.0
        for k in range(components):
            terms[k] = quick_exp(parts[2 * k] - top) + quick_exp(parts[2 * k + 1] - top)
            total += terms[k]
        norm = pieces.log_weight_norm(coefficients, first, components)
        out[0, point, j] = top + quick_log(total) - norm
        if len(gradient):
            weigh_components(coefficients, first, terms, total, norm, gradient)
            for k in range(components):
                out[1, point, j] += terms[k] / total * by_measurement[k] if terms[k] > 1e-30 else 0.0
        chosen = _pick(parts, uniforms[j, 0]) if len(uniforms) else 0
        if chosen % 2:
            low, high, location, scale = found[chosen // 2]
            pieces.fill_knots(coefficients, first + chosen // 2, second, knots)
            out[2, point, j] = _draw_share(
                knots, (location, scale), (low, high), measured, extras[j], modes, uniforms[j]
            )
    return out
