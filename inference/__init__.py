"""Infer population parameters from a spectrum and a catalogue of resolved binaries."""

from .chain import Chain
from .comparison import compare
from .likelihood import Likelihood
from .observation import Observation, observe
from .run import infer
from .settings import SamplerSettings

__all__ = ["Chain", "Likelihood", "Observation", "SamplerSettings", "compare", "infer", "observe"]
