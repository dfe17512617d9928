"""LISA's noise and sky-averaged response (Robson, Cornish & Liu 2019)."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .errors import check_number
from .waveform import SPEED_OF_LIGHT

JULIAN_YEAR = 365.25 * 86_400


@dataclass(frozen=True)
class Detector:
    """An equal-arm detector that observes for `years`, with arms of `arm_length` metres."""

    years: float = 4.0
    arm_length: float = 2.5e9

    def __post_init__(self) -> None:
        for name, low, high in (("years", 1e-2, 1e2), ("arm_length", 1e7, 1e11)):
            object.__setattr__(self, name, check_number(getattr(self, name), f"detector.{name}", low, high))

    @property
    def duration(self) -> float:
        """The observing time T, in seconds."""
        return self.years * JULIAN_YEAR

    def response(self, frequency: Floats) -> Floats:
        """R(f) = 0.3 / (1 + 0.6 (f/f*)²), with f* = c / (2πL)."""
        return 0.3 / (1 + 0.6 * self.arm_phase(frequency) ** 2)

    def noise_psd(
        self, frequency: Floats, oms_noise: Floats | float = 1.0, acceleration_noise: Floats | float = 1.0
    ) -> Floats:
        """S_n(f) in 1/Hz. The two factors multiply the nominal noise amplitudes."""
        metrology, acceleration = self.link_noise(frequency, oms_noise, acceleration_noise)
        transfer = 2 * (1 + np.cos(self.arm_phase(frequency)) ** 2)
        return (metrology + transfer * acceleration) / self.arm_length**2

    def link_noise(
        self, frequency: Floats, oms_noise: Floats | float = 1.0, acceleration_noise: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """The metrology noise of one link and the acceleration noise of one test mass, both in m²/Hz."""
        metrology = (1.5e-11 * oms_noise) ** 2 * (1 + (2e-3 / frequency) ** 4)
        acceleration = (3e-15 * acceleration_noise) ** 2 * (1 + (4e-4 / frequency) ** 2)
        return metrology, acceleration * (1 + (frequency / 8e-3) ** 4) / (2 * np.pi * frequency) ** 4

    def arm_phase(self, frequency: Floats) -> Floats:
        """f / f* = 2πfL / c."""
        return 2 * np.pi * self.arm_length * frequency / SPEED_OF_LIGHT
