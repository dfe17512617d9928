"""The paper's likelihood of a count and a spectrum, given a few simulated galaxies.

Both terms marginalise the unknown mean of the process under a conjugate prior.
"""

import numpy as np
from scipy import special

from gbflow.simulator.arrays import Floats, Ints

COUNT_ALPHA, COUNT_BETA = 3.0, 1e-3
SPECTRUM_NU, SPECTRUM_MU, SPECTRUM_ALPHA, SPECTRUM_BETA = 1e-10, -40.0, 5.0, 0.05


def count_term(observed: int, simulated: Ints) -> Floats:
    """ln of the negative binomial of the total count, given totals of shape (..., galaxies)."""
    alpha, beta = COUNT_ALPHA + simulated.sum(axis=-1), COUNT_BETA + simulated.shape[-1]
    ways = special.gammaln(observed + alpha) - special.gammaln(alpha) - special.gammaln(observed + 1)
    return ways - alpha * np.log1p(1 / beta) - observed * np.log1p(beta)


def spectrum_term(observed: Floats, sigma: Floats, simulated: Floats) -> Floats:
    """Σ over bins of ln (Student-t ∗ normal error), given log10 PSDs of shape (..., galaxies, bins)."""
    n, mean = simulated.shape[-2], simulated.mean(axis=-2)
    nu, alpha = SPECTRUM_NU + n, SPECTRUM_ALPHA + n / 2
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
