"""The plain NumPy simulator. It reads like the formulas, and every fast path is tested against it."""

import numpy as np
from numpy.typing import NDArray

from ..physics.sky import CONVENTIONS
from ..problem import Problem
from ..runtime.arrays import Floats, Ints, Points
from .kernels import LEAST_THRESHOLD


def threshold(
    frequency: Floats, strain: Floats, problem: Problem, point: Points, offsets: Floats | float = 0.0
) -> tuple[Ints, Floats, NDArray[np.bool_]]:
    """Per bin the resolved count and the foreground, and per binary whether it is resolved.

    In rising order of the margin T w / (ρ - n)², binary i passes if that reaches S_n + κ Σ_{k<i} w_k / Δf.
    The resolved binaries are those above the last one that fails. `offsets` are their n.
    """
    grid = problem.grid
    noise = problem.noise_psd(point)
    bins = grid.locate(frequency)
    power = strain**2 * problem.detector.response(grid.centres)[bins]
    own_threshold = np.maximum(point["snr_threshold"] - offsets, LEAST_THRESHOLD * point["snr_threshold"])
    margin = problem.detector.duration * power / own_threshold**2
    order = np.lexsort((margin, bins))
    starts = np.searchsorted(bins[order], np.arange(grid.n_bins + 1))

    n_resolved = np.zeros(grid.n_bins, np.int64)
    foreground = np.zeros(grid.n_bins)
    resolved = np.zeros(len(frequency), bool)
    for j in range(grid.n_bins):
        members = order[starts[j] : starts[j + 1]]
        beneath = CONVENTIONS[problem.convention] * np.append(0, np.cumsum(power[members])) / grid.bin_width
        fails = margin[members] < noise[j] + beneath[:-1]
        n_unresolved = np.flatnonzero(fails)[-1] + 1 if fails.any() else 0
        n_resolved[j] = len(members) - n_unresolved
        foreground[j] = beneath[n_unresolved]
        resolved[members[n_unresolved:]] = True
    return n_resolved, foreground, resolved
