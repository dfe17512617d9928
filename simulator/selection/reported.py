"""A simulated galaxy's resolved binaries, as a fit would report them."""

import numpy as np

from ..physics import waveform
from ..physics.uncertainties import with_errors, with_interaction
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Points
from .kernels import OFFSET


def as_reported(
    table: Binaries, problem: Problem, point: Points, psd: Floats, rng: np.random.Generator
) -> Binaries:
    """With the errors that the galaxy's total `psd` in each bin sets."""
    strain_error = problem.strain_error(psd)[problem.grid.locate(waveform.frequency(table))]
    binaries = with_interaction(table, point, rng)
    return with_errors(binaries, strain_error, table.get(OFFSET, 0.0), problem.detector.duration, rng)
