"""The Taiji detector."""

import math
from dataclasses import dataclass

from ..runtime.arrays import Floats
from .constellation import Orbit
from .detector import Detector


@dataclass(frozen=True)
class Taiji(Detector):
    """Taiji, which cartwheels as LISA does, but 20° ahead of the Earth where LISA is 20° behind.

    Args:
        years: The length of the mission, in Julian years.
        arm_length: The length L of an arm, in metres.
    """

    arm_length: float = 3e9

    name = "taiji"
    orbit = Orbit(longitude=math.radians(40))

    def link_noise(
        self, frequency: Floats, oms_noise: Floats | float = 1.0, acceleration_noise: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        # Its noise is LISA's, but for a metrology noise of 8 pm/√Hz in place of 15.
        return super().link_noise(frequency, oms_noise * 8 / 15, acceleration_noise)
