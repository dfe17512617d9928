"""Train emulators with Lightning, validate them against the simulator, and refine them around a posterior."""

from .fitting import train
from .refinement import refine
from .validation import Validation, validate

__all__ = ["Validation", "refine", "train", "validate"]
