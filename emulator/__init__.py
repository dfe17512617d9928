"""Conditional flows that stand in for the simulator."""

from .model import Emulator

__all__ = ["Emulator"]
