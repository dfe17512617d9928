"""Infer population parameters from a spectrum and a catalogue of resolved binaries."""

from .calibration import Calibration, calibrate
from .chain import Chain
from .comparison import compare
from .likelihood import Likelihood
from .observation import Observation, observe
from .run import infer
from .settings import SamplerSettings

__all__ = [
    "Calibration",
    "Chain",
    "Likelihood",
    "Observation",
    "SamplerSettings",
    "calibrate",
    "compare",
    "infer",
    "observe",
]
