"""The plain NumPy simulator. It reads like the formulas, and every fast path is tested against it."""

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, Points
from .problem import Problem


def threshold(
    frequency: Floats, strain: Floats, problem: Problem, point: Points
) -> tuple[Ints, Floats, NDArray[np.bool_]]:
    """Per bin the resolved count and the foreground, and per binary whether it is resolved.

    In rising order of power w, binary i passes if T w_i ≥ ρ² (S_n + Σ_{k<i} w_k / Δf).
    The resolved binaries are those above the loudest one that fails.
    """
    grid, detector = problem.grid, problem.detector
    noise, response = problem.noise_psd(point), detector.response(grid.centres)
    bins = grid.locate(frequency)
    order = np.lexsort((strain, bins))
    starts = np.searchsorted(bins[order], np.arange(grid.n_bins + 1))

    n_resolved, foreground = np.zeros(grid.n_bins, np.int64), np.zeros(grid.n_bins)
    resolved = np.zeros(len(frequency), bool)
    for j in range(grid.n_bins):
        members = order[starts[j] : starts[j + 1]]
        power = strain[members] ** 2 * response[j]
        beneath = np.concatenate([[0.0], np.cumsum(power)]) / grid.bin_width
        fails = detector.duration * power < point["snr_threshold"] ** 2 * (noise[j] + beneath[:-1])
        n_unresolved = np.flatnonzero(fails)[-1] + 1 if fails.any() else 0
        n_resolved[j], foreground[j] = len(members) - n_unresolved, beneath[n_unresolved]
        resolved[members[n_unresolved:]] = True
    return n_resolved, foreground, resolved
