"""A residual, reduced to the power of A and E in each time segment and frequency bin."""

import json
import warnings
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.simulator.physics.constellation import LONG_WAVES, YEAR, Orbit
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats

from ..spectrum import SIGMA_DEX_RANGE
from .forms import ORDINALS
from .seasons import Powers, Seasons
from .tapering import taper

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
    def seasons(self) -> Seasons:
        return Seasons(Powers(self.design, self.excess, self.noise, self.samples), self.sky == "isotropic")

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
