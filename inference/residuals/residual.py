"""A residual's power in each time segment and bin, and the foreground and sky that are fitted to it.

A segment's expected power is linear in the 15 moments of the sky, so each bin's Whittle likelihood is nearly
normal in them. That is equation (F) of docs/residuals.md, which `AnnualModulation` evaluates both for
`gbflow infer` and for a population block. No population model enters here.
"""

import json
import warnings
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator import Orbit, Problem
from gbflow.simulator.detectors import constellation
from gbflow.simulator.detectors.constellation import ISOTROPIC, MOMENT_BASIS, YEAR, YEARLY_MEAN
from gbflow.simulator.runtime.arrays import Floats

from ..io.spectrum import SIGMA_DEX_RANGE
from .tdi_conventions import ORDINALS

SKIES = "population", "free", "isotropic"
_TAPERED_FRACTION = 0.2
_ANISOTROPIES = np.linalg.svd(YEARLY_MEAN[None])[2][1:].T
"""A basis of the changes of the moments that leave the yearly mean power as it is, (15, 14)."""
_SKY_PRIOR, _BIN_PRIOR = 1.0, 0.2
"""The widths of two priors on the moments, per unit S: of the common sky about an isotropic one, and of a
bin's sky about the common one."""
_LEAST_EIGENVALUE = 0.02
"""The common sky's 5 × 5 matrix is kept positive definite, so that every segment's covariance is too."""
_ITERATIONS = 2
_PAIRS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
"""The rows and columns of the six independent entries of W, whose own axes are AA, EE and AE."""
_UPPER = np.triu_indices(15)
_UNPACK = np.zeros((15, 15), int)
"""For each entry of a symmetric 15 × 15 matrix, its index in the upper triangle."""
_UNPACK[_UPPER] = _UNPACK[_UPPER[::-1]] = np.arange(120)
_OUTLIER_SIGMAS = 6.0
_LEAST_COVERAGE = 0.6
"""The fraction of the year below which the yearly mean is an extrapolation."""
_ARRAYS = "times", "lengths", "excess", "noise", "samples"


def taper(size: int) -> Floats:
    """Return the Tukey window of a time segment, scaled to a mean square of 1, (size,)."""
    from_end = 0.5 - np.abs((np.arange(size) + 0.5) / size - 0.5)
    window = np.sin(np.pi * np.minimum(from_end / _TAPERED_FRACTION, 0.5)) ** 2
    return window / np.sqrt(np.mean(window**2))


class AnnualModulation:
    """Each bin's foreground and sky, fitted to its power through the year by equation (F).

    Args:
        design: The matrices K that turn the moments into each segment's AA, EE and AE, (segments, 3, 15).
        excess: The mean periodograms AA, EE and AE less the instrument noise, in 1/Hz, (segments, bins, 3).
        noise: That noise in 1/Hz, (segments, bins) or (bins,).
        samples: The effective number of Fourier samples in each mean, (segments, bins).
        is_isotropic: Whether to assume an isotropic sky, instead of fitting one.

    Attributes:
        foreground: Each bin's yearly mean S in 1/Hz, which noise may make negative, (bins,).
        error: Its error, (bins,).
        moments: The common sky of all the bins, per unit S, (15,).
        score: The vector b of (F), (bins, 15).
        information: The Fisher matrix F, (bins, 15, 15). Its rank is at most 14, so it has no inverse: the
            detector's plane keeps a fixed angle to the ecliptic, and so the quadrupole about the ecliptic
            pole looks just like an isotropic sky. The score has no component in that direction either.
    """

    def __init__(
        self, design: Floats, excess: Floats, noise: Floats, samples: Floats, is_isotropic: bool = False
    ) -> None:
        self._design, self._excess, self._noise, self._samples = design, excess, noise, samples
        # F = Σ Kᵀ W K is linear in W, so the products of K's rows are computed only once.
        first, second = (design[:, rows].swapaxes(0, 1) for rows in _PAIRS)
        products = first[..., _UPPER[0]] * second[..., _UPPER[1]]
        products[3:] += first[3:, :, _UPPER[1]] * second[3:, :, _UPPER[0]]
        self._products = np.concatenate(products)
        self.moments = ISOTROPIC
        self.foreground = (excess[..., :2].mean(axis=-1) * samples).sum(axis=0) / samples.sum(axis=0)
        self._update_likelihood()
        self.error = (ISOTROPIC @ self.information @ ISOTROPIC) ** -0.5
        for _ in range(0 if is_isotropic else _ITERATIONS):
            self._fit_common_sky()
            self._update_likelihood()
            self._fit_foreground()

    def _inverse_covariance(self) -> tuple[Floats, Floats, Floats]:
        """Return the entries AA, EE and AE of C⁻¹ for the current fit, each (segments, bins)."""
        a, e, cross = (self._design @ self.moments).T[..., None] * self.foreground.clip(0)
        a, e = a + self._noise, e + self._noise
        determinant = a * e - cross**2
        return e / determinant, a / determinant, -cross / determinant

    def _update_likelihood(self) -> None:
        """Set b and F from -2 ln L = n tr(C⁻¹ δ C⁻¹ δ), where δ is the mean periodogram less C."""
        p, q, r = self._inverse_covariance()
        a, e, cross = np.moveaxis(self._excess, -1, 0)
        weights = self._samples * np.array([p * p, q * q, 2 * (p * q + r * r), r * r, 2 * p * r, 2 * q * r])
        aa, ee, xx, ae, ax, ex = weights
        weighted = [aa * a + ae * e + ax * cross, ae * a + ee * e + ex * cross, ax * a + ex * e + xx * cross]
        self.score = np.concatenate(weighted).T @ np.concatenate(self._design.swapaxes(0, 1))
        self.information = (np.concatenate(weights).T @ self._products)[:, _UNPACK]

    def _fit_common_sky(self) -> None:
        """Take one Newton step in the common sky, using the bins whose foreground is detected."""
        detected = self.foreground * (self.foreground > 3 * self.error)
        # Marginalise over each bin's own power.
        along = self.information @ self.moments
        norm = along @ self.moments
        information = self.information - along[:, :, None] * along[:, None, :] / norm[:, None, None]
        score = self.score - along * (self.score @ self.moments / norm)[:, None]
        curvature = _ANISOTROPIES.T @ np.tensordot(detected**2, information, 1) @ _ANISOTROPIES
        slope = _ANISOTROPIES.T @ (detected @ score - (self.moments - ISOTROPIC) / _SKY_PRIOR**2)
        step = np.linalg.solve(curvature + np.eye(14) / _SKY_PRIOR**2, slope)
        moments = self.moments + _ANISOTROPIES @ step
        values, vectors = np.linalg.eigh(np.tensordot(moments, MOMENT_BASIS, 1))
        moments = np.tensordot(MOMENT_BASIS, vectors * values.clip(_LEAST_EIGENVALUE) @ vectors.T)
        self.moments = moments / (moments @ YEARLY_MEAN)

    def _fit_foreground(self) -> None:
        """Set each bin's yearly mean and its error, with the bin's own sky marginalised under its prior."""
        unit = np.maximum(self.foreground, self.error)
        axes = np.column_stack([self.moments, _BIN_PRIOR * _ANISOTROPIES])
        curvature = axes.T @ self.information @ axes * unit[:, None, None] ** 2 + np.diag([0] + [1] * 14)
        first_row = np.linalg.inv(curvature)[:, 0]
        self.foreground = unit**2 * (first_row * (self.score @ axes)).sum(axis=1)
        self.error = unit * np.sqrt(first_row[:, 0])

    def are_outlying(self) -> np.ndarray:
        """Return whether each segment's power departs from the fit far more than is typical, (segments,)."""
        p, q, r = self._inverse_covariance()
        a, e, cross = np.moveaxis(self._excess, -1, 0)
        whitened = (p * (a + self._noise) + q * (e + self._noise) + 2 * r * cross) / 2
        mean = np.average(whitened, axis=1, weights=self._samples)
        scores = np.abs(mean / np.median(mean) - 1) * np.sqrt(2 * self._samples.sum(axis=1))
        return scores > _OUTLIER_SIGMAS * max(1.48 * np.median(scores), 1)


@dataclass(frozen=True)
class Residual:
    """A TDI residual, reduced to its power in each time segment and bin. Powers are in the units of S, 1/Hz.

    Attributes:
        times: The middle of each segment in seconds, (segments,).
        lengths: The length of each segment in seconds, (segments,).
        excess: The mean periodograms of A and of E less the noise, and their cross-periodogram,
            (segments, bins, 3).
        noise: The instrument noise that was subtracted, (segments, bins).
        samples: The effective number of independent Fourier samples in each mean, (segments, bins).
        sky: What the inference assumes about the foreground's sky: "population", "free" or "isotropic".
        generation: The TDI generation, 1 or 2.
        orbit: The constellation's orbit.
        seconds: The time that is `kept`, and that lost to `missing` rows, `blank` ones and `short` stretches.
        amplitudes: The `oms_noise` and `acceleration_noise` of `noise`. None stands for the problem's.
    """

    times: Floats
    lengths: Floats
    excess: Floats
    noise: Floats
    samples: Floats
    sky: str
    generation: int
    orbit: Orbit
    seconds: dict[str, float]
    amplitudes: list[float] | None = None

    @cached_property
    def design(self) -> Floats:
        """The matrices K of (F), which turn the moments into each segment's pattern, (segments, 3, 15)."""
        return self.orbit._design(self.times, self.lengths, taper(40) ** 2)

    @cached_property
    def annual_modulation(self) -> AnnualModulation:
        """The fit of each bin's foreground and annual modulation."""
        return AnnualModulation(self.design, self.excess, self.noise, self.samples, self.sky == "isotropic")

    def within(self, band: Any) -> "Residual":
        """Return the residual with no foreground outside `band`, so those bins say nothing of the sky."""
        return replace(self, excess=self.excess * band[: self.excess.shape[1], None])

    def spectrum(self, problem: Problem) -> tuple[Floats, Floats]:
        """Return the yearly mean of the total PSD in 1/Hz, and the error of its log₁₀, both (bins,).

        The PSD is NaN in any bins above the residual's Nyquist frequency. Anything that might bias it draws
        a warning.
        """
        fit = self.annual_modulation
        amplitudes = dict(zip(NOISE_FACTORS, self.amplitudes or (), strict=False))
        frequency = problem.grid.centres[: len(fit.foreground)]
        noise = problem.noise_psd(problem.complete(amplitudes))[: len(frequency)]
        if len(outliers := self.times[fit.are_outlying()] / 86_400):
            days = ", ".join(f"{day:.0f}" for day in outliers[:5]) + ", …" * (len(outliers) > 5)
            message = f"{len(outliers):,} of the residual's segments have an unusual power, near day {days}"
            warnings.warn(f"{message}; if they hold glitches or transients, set those to NaN", stacklevel=3)
        is_loud = fit.foreground > np.maximum(5 * fit.error, 0.1 * noise)
        # Count the half months of the year in which any segment lies.
        phases = (self.times + np.multiply.outer([-0.5, 0, 0.5], self.lengths)) / YEAR % 1
        coverage = len(np.unique((phases * 24).astype(int))) / 24
        if is_loud.any() and coverage < _LEAST_COVERAGE:
            result = "the foreground's yearly mean is an extrapolation, and its errors are too small"
            warnings.warn(f"the residual covers only {coverage:.0%} of the year, so {result}", stacklevel=3)
        is_long = problem.detector.arm_phase(frequency) <= constellation.LONG_WAVES
        if len(high := frequency[is_loud & ~is_long]):
            warnings.warn(
                f"the residual has excess power in {len(high):,} bins from {high[0]:.3g} Hz up, where the "
                "annual modulation is not modelled; it counts as foreground, so check the noise amplitudes, "
                "and that the catalogue was subtracted",
                stacklevel=3,
            )
        psd = np.maximum(noise + fit.foreground, fit.error)
        sigma_dex = (fit.error / (psd * np.log(10))).clip(*SIGMA_DEX_RANGE)
        padding = 0, problem.grid.n_bins - len(psd)
        return np.pad(psd, padding, constant_values=np.nan), np.pad(sigma_dex, padding, "edge")

    def describe(self) -> str:
        """Return three sentences that say what was read, and what was left out."""
        total = sum(self.seconds.values())
        causes = {
            "blank": "NaN, zero or constant",
            "missing": "missing rows",
            "short": "stretches too short to use",
        }
        lost = [f"{100 * self.seconds[k] / total:.3g}% as {causes[k]}" for k in causes if self.seconds[k]]
        return (
            f"The residual is {total / YEAR:.3g} years of {ORDINALS[self.generation]}-generation TDI. "
            f"Its A and E are used, in {len(self.times):,} tapered segments. "
            f"Left out: {', '.join(lost) or 'nothing'}."
        )

    def arrays(self) -> dict[str, Any]:
        """Return the arrays that a run's file stores. The other fields become the JSON text `settings`."""
        settings = {name: value for name, value in asdict(self).items() if name not in _ARRAYS}
        return {name: getattr(self, name) for name in _ARRAYS} | {"settings": np.bytes_(json.dumps(settings))}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Residual":
        """Rebuild a residual from what `arrays` returned."""
        settings = json.loads(arrays["settings"])
        return cls(*(arrays[name] for name in _ARRAYS), **settings | {"orbit": Orbit(**settings["orbit"])})
