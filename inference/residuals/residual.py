"""A residual, reduced to the power of A and E in each time segment and frequency bin.

Each bin's foreground and sky, from its power through the year: equation (F) of docs/residuals.md.

No population enters here. A segment's expected power is linear in the sky's moments, so a bin's Whittle
likelihood is nearly normal in them.
"""

import json
import warnings
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.detectors.constellation import (
    ISOTROPIC,
    LONG_WAVES,
    MOMENT_BASIS,
    YEAR,
    YEARLY_MEAN,
    Orbit,
)
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats

from ..io.spectrum import SIGMA_DEX_RANGE
from .tdi_conventions import ORDINALS, taper

_SHAPES = np.linalg.svd(YEARLY_MEAN[None])[2][1:].T
"""The changes of the moments that leave the yearly mean, (15, 14)."""
_SKY_SPREAD, _BIN_SPREAD = 1.0, 0.2
"""The priors' widths, per unit S: of the common sky about an isotropic one, and of a bin's about that."""
_LEAST_EIGENVALUE = 0.02
_ROUNDS = 2
_PAIRS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
"""Of a pattern's three entries."""
_UPPER = np.triu_indices(15)
_PACKED = np.zeros((15, 15), int)
_PACKED[_UPPER] = _PACKED[_UPPER[::-1]] = np.arange(120)
_OUTLYING = 6.0


class Powers(NamedTuple):
    """As in `Residual`."""

    design: Floats
    excess: Floats
    noise: Floats
    samples: Floats


class AnnualModulation:
    """A residual's fit.

    Attributes:
        foreground, error: Each bin's yearly mean S, which noise may make negative, and its error.
        moments: The sky of all bins together, per unit S.
        score, information: ln L = score · Q - ½ Q · information · Q, for a bin's moments Q: (bins, 15) and
            (bins, 15, 15).
    """

    def __init__(self, residual: Powers, is_isotropic: bool = False) -> None:
        self._residual = residual
        samples = residual.samples
        first, second = (residual.design[:, own].swapaxes(0, 1) for own in _PAIRS)
        products = first[..., _UPPER[0]] * second[..., _UPPER[1]]
        products[3:] += first[3:, :, _UPPER[1]] * second[3:, :, _UPPER[0]]
        self._products = np.concatenate(products)
        self.moments = ISOTROPIC
        self.foreground = (residual.excess[..., :2].mean(axis=-1) * samples).sum(axis=0) / samples.sum(axis=0)
        self._weigh()
        self.error = (ISOTROPIC @ self.information @ ISOTROPIC) ** -0.5
        for _ in range(0 if is_isotropic else _ROUNDS):
            self._fit_common_sky()
            self._weigh()
            self._fit_levels()

    def _inverse(self) -> tuple[Floats, Floats, Floats]:
        """The entries AA, EE and AE of the inverse covariance, (segments, bins)."""
        data = self._residual
        a, e, cross = (data.design @ self.moments).T[..., None] * self.foreground.clip(0)
        a = a + data.noise
        e = e + data.noise
        determinant = a * e - cross**2
        return e / determinant, a / determinant, -cross / determinant

    def _weigh(self) -> None:
        """-2 ln L = n tr(C⁻¹ δ C⁻¹ δ), for a departure δ of the mean periodogram from C."""
        data = self._residual
        p, q, r = self._inverse()
        a, e, cross = np.moveaxis(data.excess, -1, 0)
        weights = data.samples * np.array([p * p, q * q, 2 * (p * q + r * r), r * r, 2 * p * r, 2 * q * r])
        aa, ee, xx, ae, ax, ex = weights
        weighted = [aa * a + ae * e + ax * cross, ae * a + ee * e + ex * cross, ax * a + ex * e + xx * cross]
        self.score = np.concatenate(weighted).T @ np.concatenate(data.design.swapaxes(0, 1))
        self.information = (np.concatenate(weights).T @ self._products)[:, _PACKED]

    def _fit_common_sky(self) -> None:
        level = self.foreground * (self.foreground > 3 * self.error)
        # Each bin's own level stays free.
        along = self.information @ self.moments
        size = along @ self.moments
        information = self.information - along[:, :, None] * along[:, None, :] / size[:, None, None]
        score = self.score - along * (self.score @ self.moments / size)[:, None]
        curvature = _SHAPES.T @ np.tensordot(level**2, information, 1) @ _SHAPES + np.eye(14) / _SKY_SPREAD**2
        slope = _SHAPES.T @ (level @ score - (self.moments - ISOTROPIC) / _SKY_SPREAD**2)
        moments = self.moments + _SHAPES @ np.linalg.solve(curvature, slope)
        values, vectors = np.linalg.eigh(np.tensordot(moments, MOMENT_BASIS, 1))
        moments = np.tensordot(MOMENT_BASIS, vectors * values.clip(_LEAST_EIGENVALUE) @ vectors.T)
        self.moments = moments / (moments @ YEARLY_MEAN)

    def _fit_levels(self) -> None:
        unit = np.maximum(self.foreground, self.error)
        axes = np.column_stack([self.moments, _BIN_SPREAD * _SHAPES])
        curvature = axes.T @ self.information @ axes * unit[:, None, None] ** 2 + np.diag([0] + [1] * 14)
        first_row = np.linalg.inv(curvature)[:, 0]
        self.foreground = unit**2 * (first_row * (self.score @ axes)).sum(axis=1)
        self.error = unit * np.sqrt(first_row[:, 0])

    def are_outlying(self) -> np.ndarray:
        """Whether each segment strays from the fitted power by far more than the others do."""
        data = self._residual
        p, q, r = self._inverse()
        a, e, cross = np.moveaxis(data.excess, -1, 0)
        power = (p * (a + data.noise) + q * (e + data.noise) + 2 * r * cross) / 2
        samples = 2 * data.samples.sum(axis=1)
        mean = 2 * (power * data.samples).sum(axis=1) / samples
        scores = (mean / np.median(mean) - 1) * np.sqrt(samples)
        return np.abs(scores) > _OUTLYING * max(1.48 * np.median(np.abs(scores)), 1)


SKIES = "population", "free", "isotropic"
_LEAST_COVERAGE = 0.6
_ARRAYS = "times", "lengths", "excess", "noise", "samples"


@dataclass(frozen=True)
class Residual:
    """All powers are in the units of S.

    Attributes:
        times, lengths: Each segment's middle and length, in seconds.
        excess: The mean periodograms of A and of E less the noise, and their cross-spectrum: (segments, bins,
            3).
        noise: The instrument noise that was taken off, (segments, bins).
        samples: The effective number of independent Fourier samples in each mean, (segments, bins).
        sky: "population", "free" or "isotropic": what the inference assumes of the foreground's sky.
        seconds: The time that is `kept`, and that lost to `missing` rows, `blank` ones and `short` stretches.
        amplitudes: The `oms_noise` and `acceleration_noise` of `noise`. The default is the problem's.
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
        """From a sky's moments to each segment's pattern, (segments, 3, 15)."""
        return self.orbit._design(self.times, self.lengths, taper(40) ** 2)

    @property
    def coverage(self) -> float:
        """The share of the year's 24 parts in which a segment lies."""
        ends = self.times + np.multiply.outer([-0.5, 0, 0.5], self.lengths)
        return len(np.unique((ends / YEAR % 1 * 24).astype(int))) / 24

    @cached_property
    def seasons(self) -> AnnualModulation:
        return AnnualModulation(
            Powers(self.design, self.excess, self.noise, self.samples), self.sky == "isotropic"
        )

    def within(self, band: Any) -> "Residual":
        """With no foreground outside these bins, so that what lies there says nothing of the sky."""
        return replace(self, excess=self.excess * band[: self.excess.shape[1], None])

    def spectrum(self, problem: Problem) -> tuple[Floats, Floats]:
        """The total PSD in the units of S_n, and the error of its log10. It warns of what would bias them.

        The PSD is NaN in any bins above the residual's Nyquist frequency.
        """
        seasons = self.seasons
        amplitudes = dict(zip(NOISE_FACTORS, self.amplitudes or (), strict=False))
        frequency = problem.grid.centres[: len(seasons.foreground)]
        noise = problem.noise_psd(problem.complete(amplitudes))[: len(frequency)]
        if len(times := self.times[seasons.are_outlying()] / 86_400):
            days = ", ".join(f"{day:.0f}" for day in times[:5]) + ", …" * (len(times) > 5)
            warnings.warn(
                f"{len(times):,} of the residual's segments stray far from the others in power, near day "
                f"{days}; if they hold glitches or transients, set those samples to NaN",
                stacklevel=3,
            )
        is_loud = seasons.foreground > np.maximum(5 * seasons.error, 0.1 * noise)
        if is_loud.any() and self.coverage < _LEAST_COVERAGE:
            warnings.warn(
                f"the residual covers only {self.coverage:.0%} of the year's seasons, so the foreground's "
                "yearly mean is an extrapolation, and its errors are too small",
                stacklevel=3,
            )
        if (is_short := is_loud & (problem.detector.arm_phase(frequency) > LONG_WAVES)).any():
            warnings.warn(
                f"the residual has excess power in {is_short.sum():,} bins from "
                f"{frequency[is_short][0]:.3g} Hz up, where its swing through the year is not "
                "modelled; it counts as foreground, so check the noise's amplitudes, and that the catalogue "
                "was subtracted",
                stacklevel=3,
            )
        psd = np.maximum(noise + seasons.foreground, seasons.error)
        sigma_dex = (seasons.error / (psd * np.log(10))).clip(*SIGMA_DEX_RANGE)
        above = 0, problem.grid.n_bins - len(psd)
        return np.pad(psd, above, constant_values=np.nan), np.pad(sigma_dex, above, "edge")

    def describe(self) -> str:
        """What was read, and what was left out."""
        total = sum(self.seconds.values())
        causes = {
            "blank": "NaN, zero or constant",
            "missing": "missing rows",
            "short": "stretches too short to use",
        }
        lost = [
            f"{100 * self.seconds[k] / total:.3g}% as {why}" for k, why in causes.items() if self.seconds[k]
        ]
        return (
            f"The residual is {total / YEAR:.3g} years of "
            f"{ORDINALS[self.generation]}-generation TDI. Its A and E are used, in "
            f"{len(self.times):,} tapered segments. Left out: {', '.join(lost) or 'nothing'}."
        )

    def arrays(self) -> dict[str, Any]:
        settings = {name: value for name, value in asdict(self).items() if name not in _ARRAYS}
        return {name: getattr(self, name) for name in _ARRAYS} | {"settings": np.bytes_(json.dumps(settings))}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Residual":
        settings = json.loads(arrays["settings"])
        return cls(*(arrays[name] for name in _ARRAYS), **settings | {"orbit": Orbit(**settings["orbit"])})
