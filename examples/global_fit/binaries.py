"""The miniature fit's block of resolved binaries: Eryn's reversible jump, with one walker."""

import warnings
from typing import Any

import numpy as np
from eryn.ensemble import EnsembleSampler
from eryn.moves import DistributionGenerateRJ, MHMove
from eryn.prior import ProbDistContainer, uniform_dist
from eryn.state import State
from scipy import ndimage, special
from sky import DURATION, FREQUENCY, GRID, WHITTLE, peak_per_amplitude, signal

MOST_BINARIES = 200
CELLS_PER_SAMPLE = 4
LIKELY_SNR = 4
"""A peak this high is as likely a binary as not. Higher ones get no more births, or the rest would starve."""
SURE_SNR = 8
PHASES = ProbDistContainer({0: uniform_dist(0, 2 * np.pi), 1: uniform_dist(0, 2 * np.pi)})


class PeakBirths(ProbDistContainer):
    """Half of the births come from `prior_births`, and half from the peaks of the data's matched filter.

    A prior knows how loud binaries are, but not where. The peaks never change, so the chain stays exact.
    """

    def __init__(self, data: np.ndarray, rng: np.random.Generator) -> None:
        self.prior_births: Any = None
        self._rng = rng
        self._step = 1 / (CELLS_PER_SAMPLE * DURATION)
        self._cells = np.arange(FREQUENCY[0], FREQUENCY[-1], self._step)
        matched = np.array([data[:2] @ np.sinc(DURATION * (FREQUENCY - f)) for f in self._cells])
        variance = np.median(np.abs(data[:2]) ** 2) / np.log(4)
        self._fit = matched / peak_per_amplitude(self._cells)[:, None]
        self._amplitude = np.abs(self._fit).mean(axis=1)
        self._noise = np.sqrt(variance) / peak_per_amplitude(self._cells)
        snr_squared = (np.abs(matched) ** 2).sum(axis=1) / variance
        is_peak = snr_squared == ndimage.maximum_filter1d(snr_squared, 3 * CELLS_PER_SAMPLE)
        weights = np.exp(snr_squared.clip(max=LIKELY_SNR**2) / 2) * ndimage.binary_dilation(is_peak)
        self._probabilities = weights / weights.sum()
        best = snr_squared.argmax()
        self.highest_snr = np.sqrt(snr_squared[best])
        self.highest = [self._amplitude[best], self._cells[best], *np.angle(self._fit[best]) % (2 * np.pi)]

    def _widths(self, cell: np.ndarray) -> np.ndarray:
        """Of ln A and of the phases."""
        return (self._noise[cell] / self._amplitude[cell]).clip(0.03, 0.5)[:, None]

    def rvs(self, size: int) -> np.ndarray:
        rng = self._rng
        cell = self._rng.choice(len(self._cells), size, p=self._probabilities)
        amplitude = self._amplitude[cell, None] * rng.lognormal(0, self._widths(cell))
        phases = rng.vonmises(np.angle(self._fit[cell]), self._widths(cell) ** -2) % (2 * np.pi)
        leaves = np.column_stack(
            [amplitude, self._cells[cell] + self._step * rng.uniform(-0.5, 0.5, size), phases]
        )
        if (from_prior := rng.random(size) < 0.5).any():
            leaves[from_prior] = self.prior_births.rvs(size=int(from_prior.sum()))
        return leaves

    def logpdf(self, leaves: np.ndarray) -> np.ndarray:
        if not len(leaves):
            return np.empty(0)
        place = np.rint((leaves[:, 1] - self._cells[0]) / self._step).astype(int)
        cell = place.clip(0, len(self._cells) - 1)
        width = self._widths(cell)
        probability = self._probabilities[cell] * (cell == place)
        of_amplitude = np.exp(-0.5 * (np.log(leaves[:, :1] / self._amplitude[cell, None]) / width) ** 2)
        of_amplitude /= np.sqrt(2 * np.pi) * width * leaves[:, :1]
        of_phases = np.exp((np.cos(leaves[:, 2:] - np.angle(self._fit[cell])) - 1) / width**2)
        of_phases /= 2 * np.pi * special.i0e(width**-2)
        at_peaks = probability / self._step * of_amplitude[:, 0] * of_phases.prod(axis=1)
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log(at_peaks), self.prior_births.logpdf(leaves)) - np.log(2)


def search(data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The loud binaries, found by subtracting the matched filter's highest peak over and over."""
    leaves = np.empty((0, 4))
    while (peaks := PeakBirths(data - signal(leaves), rng)).highest_snr > SURE_SNR:
        leaves = np.vstack([leaves, peaks.highest])
    return leaves


class OneLeafMove(MHMove):
    """Moves one binary, by a step that suits an SNR between 2 and 200."""

    def get_proposal(
        self, coords: dict, random: Any, branches_inds: dict, **_: Any
    ) -> tuple[dict, np.ndarray]:
        leaves = coords["gb"].copy()
        used = np.flatnonzero(branches_inds["gb"])
        log_ratio = np.zeros((1, 1))
        if len(used):
            leaf = leaves[0, 0, random.choice(used)]
            step = random.randn(4) / (2 * 100 ** random.rand())
            leaf[0], leaf[1] = leaf[0] * np.exp(step[0]), leaf[1] + 0.55 * step[1] / DURATION
            leaf[2:] = (leaf[2:] + 1.4 * step[2:]) % (2 * np.pi)
            log_ratio[:] = step[0]
        return {"gb": leaves}, log_ratio


def flat_laws() -> tuple[dict, dict]:
    """As `BlockState.for_eryn`, but uniform in the count, and in amplitude up to an SNR near 10⁴."""
    loudest = 1e4 * np.sqrt(DURATION / 8 * WHITTLE.covariance(0)[0, 0, 0]) / peak_per_amplitude(FREQUENCY[0])
    limits = (0, loudest), (GRID.f_min, GRID.f_max), (0, 2 * np.pi), (0, 2 * np.pi)
    laws = {"gb": ProbDistContainer({i: uniform_dist(*each) for i, each in enumerate(limits)})}
    return laws, laws


def update_binaries(
    leaves: np.ndarray, data: np.ndarray, covariance: np.ndarray, priors: dict, births: PeakBirths, steps: int
) -> np.ndarray:
    """Take `steps` of a move and a jump each, under this covariance and these priors."""
    weights = 2 / DURATION / np.diagonal(covariance, axis1=1, axis2=2).T

    def log_likelihood(binaries: np.ndarray) -> float:
        """Relative to no binaries at all."""
        model = signal(binaries)
        return float((weights * ((2 * data - model) * model.conj()).real).sum())

    limits = {"nleaves_min": {"gb": 0}, "nleaves_max": {"gb": MOST_BINARIES}}
    sampler = EnsembleSampler(
        1,
        {"gb": 4},
        log_likelihood,
        priors,
        branch_names=["gb"],
        moves=OneLeafMove(),
        rj_moves=DistributionGenerateRJ({"gb": births}, **limits),
        fill_zero_leaves_val=0.0,
        **limits,
    )
    sampler.random_state = np.random.RandomState(np.random.randint(2**32)).get_state()
    coords = np.zeros((1, 1, MOST_BINARIES, 4))
    used = np.arange(MOST_BINARIES) < len(leaves)
    coords[0, 0, used] = leaves
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All points input|`in1d` is deprecated")
        *_, state = sampler.sample(
            State({"gb": coords}, inds={"gb": used[None, None]}), iterations=steps, store=False
        )
    return state.branches_coords["gb"][state.branches_inds["gb"]]
