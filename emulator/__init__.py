"""Conditional normalising flows that reproduce the simulator's output and also give its probability.

`model.py` holds `Emulator` and its file. `network.py` maps hyperparameters to the coefficients of two
distributions: that of a bin's count and foreground (`bin_flow.py`), and that of one resolved binary
(`binary_flow.py`).
"""

from .model import Emulator

__all__ = ["Emulator"]
