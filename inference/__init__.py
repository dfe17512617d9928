"""Infer population parameters from a spectrum and a catalogue of resolved binaries."""

from .data.observation import Observation
from .data.observing import observe
from .data.whittle import Whittle
from .global_fit.block import PopulationBlock
from .global_fit.state import BlockState
from .likelihood import Likelihood
from .mcmc.chain import Chain
from .mcmc.run import infer
from .mcmc.settings import SamplerSettings
from .results.calibration import Calibration, calibrate
from .results.comparison import compare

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
