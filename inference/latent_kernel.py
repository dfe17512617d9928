"""Integrate and draw each bin's latent foreground, under any data and the resolved binaries' flow.

A bin's *evidence* is all that depends on its level ℓ = ln(1 + S / S_n) but the emulator's own law:
a log-normal measurement, Whittle modes, and a table of the resolved binaries' term. It has one peak.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from gbflow.emulator import law
from gbflow.emulator import law_kernels as pieces
from gbflow.emulator.law_kernels import inline, kernel, log_normal_density
from gbflow.simulator.aggregate import Singles
from gbflow.simulator.arrays import Floats

GAPS = 16
EVIDENCE = np.dtype(
    [(name, np.float64) for name in ("count", "excess", "precision", "ceiling")]
    + [(name, np.int64) for name in ("first_mode", "last_mode")]
    + [(name, np.float64, GAPS) for name in ("gaps", "table")]
)
"""The measurement is ℓ = excess, with a precision that may be 0. Above the ceiling a resolved binary would
fail. The table holds their term at rising gaps beneath it, and is unused if its last gap is 0."""

HIGHEST_LEVEL = 40.0
_NEGLIGIBLE, _FARTHEST, _PROBES, _CELLS = 14.0, 1e3, 12, 128
_NODES, _WEIGHTS = special.roots_sh_legendre(32)


@kernel
def _evidence(level: float, bin_: Any, modes: Floats) -> float:
    value = -0.5 * bin_.precision * (level - bin_.excess) ** 2
    if bin_.last_mode > bin_.first_mode:
        share = math.expm1(level)
        for i in range(bin_.first_mode, bin_.last_mode):
            variance = 1 + modes[i, 2] * share
            value -= modes[i, 0] * math.log(variance) + modes[i, 1] / variance
    if bin_.gaps[GAPS - 1] > 0:  # the cubic through the four nearest entries
        gap, first = bin_.ceiling - level, 0
        while first < GAPS - 4 and bin_.gaps[first + 2] < gap:
            first += 1
        for i in range(first, first + 4):
            above = below = 1.0
            for k in range(first, first + 4):
                if k != i:
                    above, below = above * (gap - bin_.gaps[k]), below * (bin_.gaps[i] - bin_.gaps[k])
            value += bin_.table[i] * above / below
    return value


@kernel
def _peak(bin_: Any, modes: Floats) -> tuple[float, float]:
    """The level that the evidence favours, by golden section, and the evidence there."""
    low, high, share = 0.0, bin_.ceiling, (3 - math.sqrt(5)) / 2
    inner = share * high
    best = _evidence(inner, bin_, modes)
    while high - low > 1e-4:
        trial = inner + share * (high - inner if high - inner > inner - low else low - inner)
        value = _evidence(trial, bin_, modes)
        if value > best:
            inner, trial, best = trial, inner, value
        low, high = (low, trial) if trial > inner else (trial, high)
    return inner, best


@inline
def _log_share(z: float, knots: Floats, flow: tuple[float, float], ceiling: float) -> tuple[float, float]:
    """ln(S / S_n) and ℓ at a point of a flow's base space."""
    y = flow[0] + flow[1] * pieces.inverse_spline(knots, z)
    return y, min(math.log1p(math.exp(min(y, HIGHEST_LEVEL))), ceiling)


@inline
def _integrand(z: float, knots: Floats, flow: tuple[float, float], bin_: Any, modes: Floats) -> float:
    return log_normal_density(z) + _evidence(_log_share(z, knots, flow, bin_.ceiling)[1], bin_, modes)


@inline
def _base_of(level: float, knots: Floats, flow: tuple[float, float]) -> float:
    y = math.log(max(math.expm1(level), 1e-300))
    return min(max(pieces.spline(knots, (y - flow[0]) / flow[1])[0], -_FARTHEST), _FARTHEST)


@kernel
def _window(
    knots: Floats, flow: tuple[float, float], bin_: Any, modes: Floats, peak: tuple[float, float]
) -> tuple[float, float, float]:
    """The part of the base space that holds the integrand, and the integrand's greatest value seen.

    The flow's centre and the evidence's peak bound the window. Probes then narrow it, and keep the best
    point inside, so that they cannot lose a peak that is narrower than their spacing.
    """
    edge = _base_of(bin_.ceiling, knots, flow)
    centre, favoured = min(0.0, edge), _base_of(peak[0], knots, flow)
    at_centre, best = (
        _integrand(centre, knots, flow, bin_, modes),
        _integrand(favoured, knots, flow, bin_, modes),
    )
    place, best = centre if at_centre > best else favoured, max(at_centre, best)
    reach = math.sqrt(2 * max(peak[1] - law.HALF_LOG_TWO_PI - best, 0.0) + 2 * _NEGLIGIBLE)
    low, high, values = min(-reach, place - 1), min(max(reach, place), edge), np.empty(_PROBES)
    for _ in range(12):
        step = (high - low) / (_PROBES + 1)
        for i in range(_PROBES):
            values[i] = _integrand(low + (i + 1) * step, knots, flow, bin_, modes)
            if values[i] > best:
                place, best = low + (i + 1) * step, values[i]
        first = last = place
        for i in range(_PROBES):
            if values[i] > best - _NEGLIGIBLE:
                first, last = min(first, low + (i + 1) * step), max(last, low + (i + 1) * step)
        low, high = max(low, first - step), min(high, last + step)
        if last - first > 5 * step:
            break
    return low, high, best


@kernel
def _pick(log_weights: Floats, chance: float) -> tuple[int, float]:
    """The index at a quantile of some weights, and the logarithm of their sum."""
    top = log_weights.max()
    total = 0.0
    for value in log_weights:
        total += math.exp(value - top)
    left, index = chance * total - math.exp(log_weights[0] - top), 0
    while left >= 0 and index < len(log_weights) - 1:
        index += 1
        left -= math.exp(log_weights[index] - top)
    return index, top + math.log(total)


@kernel
def integrate(coefficients: Singles, bins: Any, modes: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Per bin, ln ∫ q(N, S) e^evidence dS and, given three uniform `chances` for each, a draw of S / S_n."""
    components, second = len(coefficients) // len(bins), pieces.second_spline(coefficients)
    knots, out, shares = pieces.new_knots(coefficients), np.empty(len(bins)), np.zeros(len(bins))
    masses, parts, found = np.empty(components), np.empty(2 * components), np.empty((components, 5))
    cells = np.empty(_CELLS)
    for j in range(len(bins)):
        bin_, first = bins[j], j * components
        for k in range(components):
            centre, per_width = pieces.count_scale(coefficients, first + k)
            pieces.fill_knots(coefficients, first + k, law.SCALARS, knots)
            low = pieces.spline(knots, (2 * math.sqrt(bin_.count) - centre) * per_width)[0]
            high = pieces.spline(knots, (2 * math.sqrt(bin_.count + 1) - centre) * per_width)[0]
            log_mass = pieces.log_normal_interval(low if bin_.count else law.NO_LOWER_EDGE, high)
            masses[k] = coefficients[first + k, pieces.LOGIT] + log_mass
            found[k, 4] = pieces.soft_clip((2 * math.sqrt(bin_.count + 0.5) - centre) * per_width, law.CLIP)

        peak, at_zero, likeliest = _peak(bin_, modes), _evidence(0.0, bin_, modes), int(masses.argmax())
        parts[:] = -math.inf  # each component's atom, and then its continuous part
        for turn in range(components):
            k = (likeliest + turn) % components
            zero, location, log_scale, _ = pieces.foreground_law(coefficients, first + k, found[k, 4])
            log_some, flow = masses[k] + pieces.log_sigmoid(-zero), (location, math.exp(log_scale))
            parts[2 * k] = log_some + zero + at_zero
            if log_some + peak[1] > parts.max() - _NEGLIGIBLE:
                pieces.fill_knots(coefficients, first + k, second, knots)
                low, high, best = _window(knots, flow, bin_, modes, peak)
                total = 1e-300
                for i in range(len(_NODES)):
                    value = _integrand(low + (high - low) * _NODES[i], knots, flow, bin_, modes)
                    total += _WEIGHTS[i] * math.exp(min(value - best, 100.0))
                parts[2 * k + 1] = log_some + best + math.log(total * (high - low))
                found[k, 0], found[k, 1], found[k, 2], found[k, 3] = low, high - low, flow[0], flow[1]

        chosen, total = _pick(parts, chances[j, 0] if len(chances) else 0.5)
        out[j] = total - pieces.log_weight_norm(coefficients, first, components)
        if len(chances) and chosen % 2:
            k = chosen // 2
            low, step, flow = found[k, 0], found[k, 1] / _CELLS, (found[k, 2], found[k, 3])
            pieces.fill_knots(coefficients, first + k, second, knots)
            for i in range(_CELLS):
                cells[i] = _integrand(low + (i + 0.5) * step, knots, flow, bin_, modes)
            z = low + (_pick(cells, chances[j, 1])[0] + chances[j, 2]) * step
            shares[j] = min(math.exp(_log_share(z, knots, flow, bin_.ceiling)[0]), math.expm1(bin_.ceiling))
    return out, shares
