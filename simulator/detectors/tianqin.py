"""The TianQin detector."""

import math
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Floats
from .detector import Detector, in_hertz


@dataclass(frozen=True)
class TianQin(Detector):
    """TianQin, which circles the Earth in a fixed plane, and observes for three months in every six.

    Args:
        years: The length of the mission, in Julian years. The observing time is half of it.
        arm_length: The length L of an arm, in metres.
    """

    arm_length: float = math.sqrt(3) * 1e8

    name = "tianqin"
    axis = math.radians(120.5), math.radians(-4.7)
    cone_angle = 0.0
    duty_cycle = 0.5

    def link_noise(
        self, frequency: Floats, oms_noise: Floats | float = 1.0, acceleration_noise: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        frequency = in_hertz(frequency)
        metrology = (1e-12 * oms_noise) ** 2 * np.ones_like(frequency)
        acceleration = (1e-15 * acceleration_noise) ** 2 * (1 + 1e-4 / frequency)
        return metrology, acceleration / (2 * np.pi * frequency) ** 4
