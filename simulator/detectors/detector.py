"""LISA's noise and sky-averaged response (Robson, Cornish & Liu 2019)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.arrays import Floats, finite_array
from ..runtime.errors import check_number
from ..waveform import SPEED_OF_LIGHT

JULIAN_YEAR = 365.25 * 86_400


@dataclass(frozen=True)
class Detector:
    """An equal-arm detector. Its methods take a `frequency` in Hz, of any shape, and return that shape.

    Args:
        years: The observing time, in Julian years.
        arm_length: In metres.
    """

    years: float = 4.0
    arm_length: float = 2.5e9

    def __post_init__(self) -> None:
        for name, limits in {"years": (1e-2, 1e2, "yr"), "arm_length": (1e7, 1e11, "m")}.items():
            object.__setattr__(self, name, check_number(getattr(self, name), f"detector.{name}", *limits))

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
        frequency = _in_hertz(frequency)
        metrology = (1.5e-11 * oms_noise) ** 2 * (1 + (2e-3 / frequency) ** 4)
        acceleration = (3e-15 * acceleration_noise) ** 2 * (1 + (4e-4 / frequency) ** 2)
        return metrology, acceleration * (1 + (frequency / 8e-3) ** 4) / (2 * np.pi * frequency) ** 4

    def arm_phase(self, frequency: Floats) -> Floats:
        """f / f* = 2πfL / c."""
        return 2 * np.pi * self.arm_length * _in_hertz(frequency) / SPEED_OF_LIGHT


def _in_hertz(frequency: Any) -> Floats:
    """In double precision too, because a PSD is below the range of single."""
    is_plain = type(frequency) is np.ndarray and frequency.dtype == np.float64
    return frequency if is_plain else finite_array(frequency, "frequency", "Hz")
