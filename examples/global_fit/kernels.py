"""The loops of the binaries' block. A `residual` here is already multiplied by the inverse covariance.

A template at the phase φ₀ is e^(-iφ₀) times that at 0. With m = h† r and n = h† C⁻¹ h, adding it multiplies
the likelihood by exp[2 Re(e^(iφ₀) m) - n], whose mean over the phase is I₀(2|m|) e^(-n).
"""

import math

import numba
import numpy as np

kernel = numba.njit(cache=True, fastmath={"contract", "reassoc"})


@kernel
def weigh(waves, weights):
    """Multiply by the inverse covariance, which mixes nearby frequencies since it changes in time."""
    out = np.zeros_like(waves)
    reach = len(weights) // 2
    for leaf in range(len(waves)):
        for harmonic in range(-reach, reach + 1):
            (aa, ae), (ea, ee) = weights[harmonic + reach]
            for k in range(max(harmonic, 0), waves.shape[2] + min(harmonic, 0)):
                a, e = waves[leaf, 0, k - harmonic], waves[leaf, 1, k - harmonic]
                out[leaf, 0, k] += aa * a + ae * e
                out[leaf, 1, k] += ea * a + ee * e
    return out


@kernel
def correlate(waves, starts, residual):
    """|m| of each template at every shift, (templates, size)."""
    size = residual.shape[1]
    ring = np.concatenate((residual, residual), axis=1)
    real = ring.real.astype(np.float32)
    imaginary = ring.imag.astype(np.float32)
    out = np.empty((len(waves), size), np.float32)
    for leaf in range(len(waves)):
        x = np.zeros(size, np.float32)
        y = np.zeros(size, np.float32)
        for channel in range(2):
            for k in range(waves.shape[2]):
                a = np.float32(waves[leaf, channel, k].real)
                b = np.float32(waves[leaf, channel, k].imag)
                first = (starts[leaf] + k) % size
                c = real[channel][first:]
                d = imaginary[channel][first:]
                for shift in range(size if a != 0 else 0):
                    x[shift] += a * c[shift] + b * d[shift]
                    y[shift] += a * d[shift] - b * c[shift]
        out[leaf] = np.sqrt(x * x + y * y)
    return out


@kernel
def _add(residual, weighted, start, factor):
    for channel in range(2):
        for k in range(weighted.shape[1]):
            residual[channel, (start + k) % residual.shape[1]] += factor * weighted[channel, k]


@kernel
def _log_odds(residual, wave, weighted, start):
    """ln of the likelihood's mean gain, and m."""
    m = 0j
    n = 0.0
    for channel in range(2):
        for k in range(wave.shape[1]):
            m += np.conj(wave[channel, k]) * residual[channel, (start + k) % residual.shape[1]]
            n += (np.conj(wave[channel, k]) * weighted[channel, k]).real
    return _log_bessel(2 * abs(m)) - n, m


@kernel
def _log_bessel(x):
    """ln I₀, to 1e-4."""
    if x > 8:
        return x + math.log((1 + 1 / (8 * x) + 9 / (128 * x * x)) / math.sqrt(2 * math.pi * x)) + 0.08 / x**3
    term = total = 1.0
    for k in range(1, 14):
        term *= x * x / (4 * k * k)
        total += term
    return math.log(total)


@kernel
def _log_odds_along(residual, wave, weighted, start, stretch):
    """ln of the mean gain over a stretch of shifts, and each shift's cumulative share."""
    n = (np.conj(wave) * weighted).real.sum()
    piece = np.empty((2, stretch + wave.shape[1]), np.complex128)
    for k in range(piece.shape[1]):
        piece[:, k] = residual[:, (start + k) % residual.shape[1]]
    overlaps = correlate(wave.reshape((1, *wave.shape)), np.zeros(1, np.int64), piece)[0]
    logs = np.array([_log_bessel(2.0 * overlap) for overlap in overlaps[:stretch]])
    shares = np.exp(logs - logs.max()).cumsum()
    return logs.max() + math.log(shares[-1] / stretch) - n, shares / shares[-1]


@kernel
def _subtract(residual, weighted, start, m, rng):
    """At a phase drawn from its posterior, which is returned."""
    phase = (_von_mises(2 * abs(m), rng) - np.angle(m)) % (2 * math.pi)
    _add(residual, weighted, start, -np.exp(-1j * phase))
    return phase


@kernel
def _von_mises(concentration, rng):
    """By rejection from a normal law, since 1 - cos x ≥ 2 x² / π² up to π."""
    while True:
        if concentration < 1:
            x, bound = rng.uniform(-math.pi, math.pi), 0.0
        else:
            z = rng.standard_normal()
            x, bound = z * math.pi / (2 * math.sqrt(concentration)), z * z / 2
        if abs(x) <= math.pi and rng.standard_exponential() > concentration * (1 - math.cos(x)) - bound:
            return x


@kernel
def move(residual, waves, weighted, starts, phases, new_waves, new_weighted, new_starts, log_ratios, rng):
    """Offer each leaf its new template, in place. Returns which took it."""
    accepted = np.zeros(len(waves), np.bool_)
    for i in range(len(waves)):
        _add(residual, weighted[i], starts[i], np.exp(-1j * phases[i]))
        odds, m = _log_odds(residual, waves[i], weighted[i], starts[i])
        new_odds, new_m = _log_odds(residual, new_waves[i], new_weighted[i], new_starts[i])
        if new_odds - odds + log_ratios[i] + rng.standard_exponential() > 0:
            accepted[i] = True
            waves[i] = new_waves[i]
            weighted[i] = new_weighted[i]
            starts[i] = new_starts[i]
            m = new_m
        phases[i] = _subtract(residual, weighted[i], starts[i], m, rng)
    return accepted


@kernel
def jump(
    residual, waves, weighted, starts, phases, places, stretch, log_ratios, size, is_birth, log_counts, rng
):
    """The first `size` templates are present, and births take the others in turn. Returns those then present.

    Each is judged by its mean gain along its stretch, in which it has one of `places`, and then settles anew.
    `log_ratios` are of each one's prior over its proposal.
    """
    present = np.arange(len(waves))
    unborn = size
    for birth in is_birth:
        if birth:
            i = unborn
            unborn += 1
        elif size:
            chosen = int(rng.random() * size)
            i = present[chosen]
            size -= 1
            present[chosen] = present[size]
            _add(residual, weighted[i], starts[i], np.exp(-1j * phases[i]))
        else:
            continue
        odds, shares = _log_odds_along(residual, waves[i], weighted[i], starts[i] - places[i], stretch)
        odds += log_ratios[i] + (
            log_counts[size + 1] - log_counts[size] if size + 1 < len(log_counts) else -np.inf
        )
        if odds + rng.standard_exponential() > 0 if birth else odds > rng.standard_exponential():
            shift = np.searchsorted(shares, rng.random()) - places[i]
            starts[i] += shift
            places[i] += shift
            m = _log_odds(residual, waves[i], weighted[i], starts[i])[1]
            phases[i] = _subtract(residual, weighted[i], starts[i], m, rng)
            present[size] = i
            size += 1
    return present[:size]
