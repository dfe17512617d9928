"""Infer population parameters from a spectrum and a catalogue of resolved binaries."""

from .block import PopulationBlock
from .block_state import BlockState
from .calibration import Calibration, calibrate
from .chain import Chain
from .comparison import compare
from .likelihood import Likelihood
from .observation import Observation, observe
from .run import infer
from .settings import SamplerSettings
from .whittle import Whittle

__all__ = [
    "BlockState",
    "Calibration",
    "Chain",
    "Likelihood",
    "Observation",
    "PopulationBlock",
    "SamplerSettings",
    "Whittle",
    "calibrate",
    "compare",
    "infer",
    "observe",
]
