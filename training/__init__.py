"""Train emulators with Lightning, check them against the simulator, and refine them."""

from .fitting import train
from .refinement import refine
from .validation import Validation, validate

__all__ = ["Validation", "refine", "train", "validate"]
