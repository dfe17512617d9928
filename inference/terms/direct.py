"""The paper's likelihood of a count and a spectrum, given a few drawn galaxies: its Appendices A and B.

Both parts marginalise the unknown mean of the process under a conjugate prior.
"""

import numpy as np
from scipy import special, stats

from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints
from gbflow.simulator.samplers.draws import Draws

from ..observation import Observation
from .resolved import Term

COUNT_ALPHA = 3.0
COUNT_BETA = 1e-3
SPECTRUM_NU = 1e-10
SPECTRUM_MU = -40.0
SPECTRUM_ALPHA = 5.0
SPECTRUM_BETA = 0.05


class DrawnTerm(Term):
    draws_galaxies = True

    def __init__(self, observation: Observation) -> None:
        self._data = observation
        self._total = int(observation.n_resolved.sum())

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        assert galaxies
        total_psd = galaxies.foreground + self._data.problem.noise_psd(points)[:, None]
        return log_likelihood(
            self._total, self._data.psd, self._data.sigma_dex, galaxies.n_resolved, total_psd
        )


def log_likelihood(total: int, psd: Floats, sigma_dex: Floats, counts: Ints, total_psd: Floats) -> Floats:
    """Given drawn `counts` and `total_psd`, (..., galaxies, bins). A bin whose `psd` is NaN is left out."""
    band = np.isfinite(psd)
    of_spectrum = spectrum_term(np.log10(psd[band]), sigma_dex[band], np.log10(total_psd.compress(band, -1)))
    return count_term(total, counts.compress(band, -1).sum(axis=-1)) + of_spectrum


def count_term(observed: int, simulated: Ints) -> Floats:
    """ln of the negative binomial of the total count, given totals of shape (..., galaxies)."""
    beta = COUNT_BETA + simulated.shape[-1]
    return stats.nbinom.logpmf(observed, COUNT_ALPHA + simulated.sum(axis=-1), beta / (1 + beta))


def spectrum_term(observed: Floats, sigma: Floats, simulated: Floats) -> Floats:
    """Σ over bins of ln (Student-t ∗ normal error), given log10 PSDs of shape (..., galaxies, bins)."""
    n = simulated.shape[-2]
    mean = simulated.mean(axis=-2)
    nu = SPECTRUM_NU + n
    alpha = SPECTRUM_ALPHA + n / 2
    location = (SPECTRUM_NU * SPECTRUM_MU + n * mean) / nu
    beta = SPECTRUM_BETA + n / 2 * (simulated.var(axis=-2) + SPECTRUM_NU / nu * (mean - SPECTRUM_MU) ** 2)
    scale_squared = beta * (nu + 1) / (alpha * nu)

    # A Student-t is a normal whose precision τ is Gamma(α, α), and normals convolve exactly.
    # The trapezoid rule in ln τ converges geometrically.
    log_tau = np.linspace(-22, 5, 40) / np.sqrt(alpha)
    log_weight = special.log_softmax(alpha * (log_tau - np.exp(log_tau)))
    variance = sigma[:, None] ** 2 + scale_squared[..., None] * np.exp(-log_tau)
    log_terms = (
        log_weight - ((observed - location)[..., None] ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    )
    peak = log_terms.max(axis=-1)
    return (peak + np.log(np.exp(log_terms - peak[..., None]).sum(axis=-1))).sum(axis=-1)
