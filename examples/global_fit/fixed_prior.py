"""The usual alternative to the population block: a fixed prior in the fit, and inference afterwards."""

import numpy as np
from band import Band, strain
from binaries import Prior
from scipy import special, stats

from gbflow.emulator import Emulator
from gbflow.inference import Likelihood, Observation
from gbflow.simulator import waveform
from gbflow.simulator.physics import sky

MOST_BINARIES = 1000
PEAK_SNR = 5.0
"""The ρ* of the SNR prior 3ρ / [4ρ*² (1 + ρ / 4ρ*)⁵], as in GLASS and Erebor."""
_CHIRP_MASSES = np.array([0.15, 1.0])
_SNR_OF_BIRTHS = stats.lognorm(0.35, scale=7)


class FixedPrior:
    """A prior that is isotropic, and flat in the number of sources, f, ḟ and cos ι.

    Its distribution of SNR is taken against a fixed `foreground`. It also proposes the births.
    """

    def __init__(self, band: Band, foreground: float, rng: np.random.Generator) -> None:
        self._band = band
        self._foreground = foreground
        self._rng = rng
        grid = band.problem.grid
        self._limits = np.array([grid.edges, _CHIRP_MASSES ** (5 / 3)]).T
        self.prior = Prior(np.zeros(MOST_BINARIES), self._density, self)

    def _log_rest(self, rows: np.ndarray, snr: np.ndarray) -> np.ndarray:
        """Return ln of the density of all but the SNR, times the Jacobian from SNR to amplitude."""
        low, high = self._limits
        unit = waveform.unit_derivative(rows[:, 1])
        own = np.column_stack([rows[:, 1], rows[:, 2] / unit])
        is_inside = ((low < own) & (own <= high)).all(axis=1)
        volume = 8 * np.pi * np.prod(high - low) * unit
        return np.where(is_inside, np.log(np.cos(rows[:, 5]) * snr / rows[:, 0] / volume), -np.inf)

    def _density(self, rows: np.ndarray) -> np.ndarray:
        snr = self._band.snr(rows, self._foreground)
        return np.log(0.75 * snr / PEAK_SNR**2 / (1 + snr / (4 * PEAK_SNR)) ** 5) + self._log_rest(rows, snr)

    def rvs(self, size: int) -> np.ndarray:
        """Propose new sources, and return their first six parameters, (size, 6)."""
        rng = self._rng
        angles = rng.uniform([-1, 0, -1], [1, 2 * np.pi, 1], (size, 3))
        angles[:, 2] = np.arcsin(angles[:, 2])
        rows = np.column_stack([np.ones(size), rng.uniform(*self._limits, (size, 2)), angles])
        rows[:, 2] *= waveform.unit_derivative(rows[:, 1])
        rows[:, 0] = _SNR_OF_BIRTHS.rvs(size, rng) / self._band.snr(rows, self._foreground)
        return rows

    def logpdf(self, rows: np.ndarray) -> np.ndarray:
        """Return ln of the density with which `rvs` proposes each row."""
        snr = self._band.snr(rows, self._foreground)
        return _SNR_OF_BIRTHS.logpdf(snr) + self._log_rest(rows, snr)


def infer_afterwards(
    emulator: Emulator,
    entries: list[np.ndarray],
    total_psd: np.ndarray,
    n_trials: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Return posterior samples of each hyperparameter, given the results of a fit with the fixed prior.

    Those results are each source's samples, and samples of the PSD that the sources leave. The posterior is
    resampled from `n_trials` quasi-random draws from the prior.
    """
    problem = emulator.problem
    psd = np.exp(np.log(total_psd).mean(keepdims=True))
    vectors = np.reshape([sky.unit_vectors(*own[:, 4:6].T).mean(axis=1) for own in entries], (-1, 3)).T
    lengths = np.linalg.norm(vectors, axis=0)
    catalogue = {
        "frequency": np.array([np.median(own[:, 1]) for own in entries]),
        "strain": np.array([np.median(strain(own)) for own in entries]),
        "strain_error": problem.strain_error(psd).repeat(len(entries)),
        **sky.angles(vectors / lengths),
        "sky_error": np.sqrt(1 - lengths + 1e-6),
    }
    likelihood = Likelihood(
        Observation(problem, psd, np.log10(total_psd).std(), catalogue), emulator=emulator
    )
    trials = problem.from_quantiles(stats.qmc.Sobol(len(problem.priors), rng=rng).random(n_trials))
    chosen = rng.choice(n_trials, 4000, p=special.softmax(likelihood(trials)))
    return {name: trials[name][chosen] for name in problem.priors}
