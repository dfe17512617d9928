"""Train emulators with Lightning, and check them against the simulator."""

from .fitting import train
from .validation import Validation, validate

__all__ = ["Validation", "train", "validate"]
