"""Infer the hyperparameters of a population from a spectrum and a catalogue of resolved binaries."""

from .global_fit.block import PopulationBlock
from .global_fit.state import BlockState
from .likelihood import Likelihood
from .mcmc.calibration import Calibration, calibrate
from .mcmc.chain import Chain, compare
from .mcmc.run import SamplerSettings, infer
from .mocks import observe
from .observation import Observation
from .residuals.whittle import Whittle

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
