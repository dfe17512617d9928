"""The two terms of the paper's likelihood, which both rely on a few galaxies drawn at each evaluation.

The likelihoods "direct" and "surrogate" use `DrawnTerm`, and the resolved term "paper" is `PaperTerm`. See
"Likelihoods" in docs/method.md.
"""

import numpy as np
from scipy import special, stats

from gbflow.simulator import Draws
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, select

from ..observation import Observation
from . import Term

COUNT_ALPHA, COUNT_BETA = 3.0, 1e-3
"""The gamma prior on the mean of the total count."""
SPECTRUM_NU, SPECTRUM_MU, SPECTRUM_ALPHA, SPECTRUM_BETA = 1e-10, -40.0, 5.0, 0.05
"""The normal-inverse-gamma prior on the mean and variance of each bin's log10 PSD."""


class PaperTerm(Term):
    """The paper's term for the resolved binaries, ln Σ π(θ | Λ) p_det(θ).

    The detection probability p_det is the fraction of the drawn galaxies in which the binary would pass.
    """

    draws_galaxies = True

    def __init__(self, observation: Observation) -> None:
        self._problem = problem = observation.problem
        self._bins = observation.bins
        self._psd = observation.resolved.psd(problem)
        self._log_densities = problem.population.log_densities(observation.resolved)

    def __call__(self, params: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        assert galaxies
        total_psd = galaxies.foreground + self._problem.noise_psd(params)[:, None]
        selection = self._problem.selection(select(params, np.s_[:, None, None]))
        needed = (selection.pass_ratio * total_psd)[..., self._bins]
        if selection.snr_scatter.any():
            passes = np.exp(selection.log_detection_probability(np.log(self._psd / needed)))
        else:
            passes = self._psd >= needed
        with np.errstate(divide="ignore"):
            return special.logsumexp(self._log_densities(params) + np.log(passes.mean(axis=1)), axis=1)


class DrawnTerm(Term):
    """The paper's term for the total count and the spectrum, from its Appendices A and B.

    The drawn galaxies update a conjugate prior on the distribution of each, which is then marginalised.
    """

    draws_galaxies = True

    def __init__(self, observation: Observation) -> None:
        self._problem = observation.problem
        self._data = int(observation.n_resolved.sum()), observation.psd, observation.sigma_dex

    def __call__(self, params: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        assert galaxies
        total_psd = galaxies.foreground + self._problem.noise_psd(params)[:, None]
        return log_likelihood(*self._data, galaxies.n_resolved, total_psd)


def log_likelihood(total: int, psd: Floats, sigma_dex: Floats, counts: Ints, total_psd: Floats) -> Floats:
    """Return ln L of the observed `total` count and spectrum, with the shape (...).

    `counts` and `total_psd` are those of the drawn galaxies, (..., galaxies, bins). A bin whose observed
    `psd` is NaN is left out.
    """
    band = np.isfinite(psd)
    of_spectrum = spectrum_term(np.log10(psd[band]), sigma_dex[band], np.log10(total_psd.compress(band, -1)))
    return count_term(total, counts.compress(band, -1).sum(axis=-1)) + of_spectrum


def count_term(observed: int, simulated: Ints) -> Floats:
    """Return ln of the total count's negative binomial, (...), given the drawn totals, (..., galaxies)."""
    beta = COUNT_BETA + simulated.shape[-1]
    return stats.nbinom.logpmf(observed, COUNT_ALPHA + simulated.sum(axis=-1), beta / (1 + beta))


def spectrum_term(observed: Floats, sigma: Floats, simulated: Floats) -> Floats:
    """Return the sum over bins of ln of a Student's t density convolved with the normal error, (...).

    `observed` and its error `sigma` are in log10 of the total PSD, (bins,). `simulated` is the same for the
    drawn galaxies, (..., galaxies, bins).
    """
    n = simulated.shape[-2]
    mean = simulated.mean(axis=-2)
    nu = SPECTRUM_NU + n
    alpha = SPECTRUM_ALPHA + n / 2
    location = (SPECTRUM_NU * SPECTRUM_MU + n * mean) / nu
    beta = SPECTRUM_BETA + n / 2 * (simulated.var(axis=-2) + SPECTRUM_NU / nu * (mean - SPECTRUM_MU) ** 2)
    scale_squared = beta * (nu + 1) / (alpha * nu)

    # A Student's t is a normal whose precision τ is Gamma(α, α), and normals convolve exactly.
    # The trapezoid rule in ln τ converges geometrically.
    log_tau = np.linspace(-22, 5, 40) / np.sqrt(alpha)
    log_weight = special.log_softmax(alpha * (log_tau - np.exp(log_tau)))
    variance = sigma[:, None] ** 2 + scale_squared[..., None] * np.exp(-log_tau)
    offset = (observed - location)[..., None]
    log_terms = log_weight - (offset**2 / variance + np.log(2 * np.pi * variance)) / 2
    peak = log_terms.max(axis=-1)
    return (peak + np.log(np.exp(log_terms - peak[..., None]).sum(axis=-1))).sum(axis=-1)
