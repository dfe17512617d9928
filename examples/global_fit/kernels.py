"""The compiled loops of the binaries' Gibbs step.

A `residual` r here has already been multiplied by the inverse covariance. A template h at the phase φ₀ is
e^(-iφ₀) times that at phase 0. With m = h† r and n = h† C⁻¹ h, adding the template multiplies the likelihood
by exp[2 Re(e^(iφ₀) m) - n]. The mean of that likelihood ratio over the phase is I₀(2|m|) e^(-n).
"""

import math

import numba
import numpy as np

kernel = numba.njit(cache=True, fastmath={"contract", "reassoc"})


@kernel
def weigh(waves, weights):
    """Return C⁻¹ h for each waveform. The covariance changes in time, so this mixes nearby frequencies."""
    out = np.zeros_like(waves)
    reach = len(weights) // 2
    for source in range(len(waves)):
        for harmonic in range(-reach, reach + 1):
            (aa, ae), (ea, ee) = weights[harmonic + reach]
            for k in range(max(harmonic, 0), waves.shape[2] + min(harmonic, 0)):
                a, e = waves[source, 0, k - harmonic], waves[source, 1, k - harmonic]
                out[source, 0, k] += aa * a + ae * e
                out[source, 1, k] += ea * a + ee * e
    return out


@kernel
def correlate(waves, starts, residual):
    """Return |m| = |h† r| of each template at every shift in frequency, (templates, size)."""
    size = residual.shape[1]
    ring = np.concatenate((residual, residual), axis=1)
    real = ring.real.astype(np.float32)
    imaginary = ring.imag.astype(np.float32)
    out = np.empty((len(waves), size), np.float32)
    for source in range(len(waves)):
        x = np.zeros(size, np.float32)
        y = np.zeros(size, np.float32)
        for channel in range(2):
            for k in range(waves.shape[2]):
                a = np.float32(waves[source, channel, k].real)
                b = np.float32(waves[source, channel, k].imag)
                first = (starts[source] + k) % size
                c = real[channel][first:]
                d = imaginary[channel][first:]
                for shift in range(size if a != 0 else 0):
                    x[shift] += a * c[shift] + b * d[shift]
                    y[shift] += a * d[shift] - b * c[shift]
        out[source] = np.sqrt(x * x + y * y)
    return out


@kernel
def _add(residual, weighted, start, factor):
    """Add `factor` times C⁻¹ h to the residual, in place."""
    for channel in range(2):
        for k in range(weighted.shape[1]):
            residual[channel, (start + k) % residual.shape[1]] += factor * weighted[channel, k]


@kernel
def _log_odds(residual, wave, weighted, start):
    """Return ln I₀(2|m|) - n, the log-likelihood ratio marginalised over the phase, and also m."""
    m = 0j
    n = 0.0
    for channel in range(2):
        for k in range(wave.shape[1]):
            m += np.conj(wave[channel, k]) * residual[channel, (start + k) % residual.shape[1]]
            n += (np.conj(wave[channel, k]) * weighted[channel, k]).real
    return _log_bessel(2 * abs(m)) - n, m


@kernel
def _log_bessel(x):
    """Return ln I₀(x), to within 1e-4."""
    if x > 8:
        return x + math.log((1 + 1 / (8 * x) + 9 / (128 * x * x)) / math.sqrt(2 * math.pi * x)) + 0.08 / x**3
    term = total = 1.0
    for k in range(1, 14):
        term *= x * x / (4 * k * k)
        total += term
    return math.log(total)


@kernel
def _log_odds_along(residual, wave, weighted, start, stretch):
    """Return ln of the mean of I₀(2|m|) e^(-n) over `stretch` shifts in frequency, and the shifts' CDF."""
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
    """Subtract a template at a phase that is drawn from its posterior, and return that phase."""
    phase = (_von_mises(2 * abs(m), rng) - np.angle(m)) % (2 * math.pi)
    _add(residual, weighted, start, -np.exp(-1j * phase))
    return phase


@kernel
def _von_mises(concentration, rng):
    """Draw from a von Mises distribution by rejection from a normal one, using 1 - cos x ≥ 2 x² / π²."""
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
    """Accept or reject each source's proposed template, in place, and return which were accepted."""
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
    """Accept or reject births and deaths, and return the indices of the templates that are then present.

    The first `size` templates are present at the start, and the births take the others in order. Each
    template is judged by its mean likelihood ratio over a `stretch` of shifts in frequency. Its shift within
    that stretch, held in `places`, is then drawn afresh. `log_ratios` are ln of each template's prior density
    over its proposal density.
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
