"""How densely resolved binaries may lie before a real fit misses some. The threshold's rule misses none."""

import numpy as np

from ..runtime.arrays import Floats, Ints
from .detector import Detector
from .grid import Grid

MOST_PER_FOURIER_BIN = 0.1
"""Measured with the miniature global fit: see docs/global_fit.md."""
_SIGMAS = 3


def crowding(counts: Ints | Floats, grid: Grid, detector: Detector, subject: str) -> str:
    """A warning if any bin's count is past the limit by more than chance, or nothing."""
    fourier_bins = grid.bin_width * detector.duration
    most = MOST_PER_FOURIER_BIN * fourier_bins
    if not len(bins := np.flatnonzero(counts > most + _SIGMAS * np.sqrt(most + 1))):
        return ""
    return (
        f"{subject} has up to {counts.max() / fourier_bins:.2f} resolved binaries per Fourier bin, from "
        f"{1e3 * grid.edges[bins[0]]:.3g} to {1e3 * grid.edges[bins[-1] + 1]:.3g} mHz; above "
        f"{MOST_PER_FOURIER_BIN:g}, a real fit misses some that pass the threshold, and leaves more "
        "foreground"
    )
