"""A population's power table, laid out for compiled code: its parts by bin, and its running sums."""

import math

import numpy as np

from .arrays import Floats
from .population import POWER_CELL, HasTable
from .problem import Problem
from .split_kernels import kernel

PART = np.dtype([("table", np.int64), ("log_psd", np.float64), ("population", np.int64)])
"""A shifted histogram: which one, ln of the PSD at its first edge, and whose it is."""


class BinnedTable:
    """Bin j has the `parts` from `starts[j]` to `starts[j + 1]`."""

    def __init__(self, problem: Problem, population: HasTable) -> None:
        table = population.power_table(problem.grid)
        self.evaluate, self.starts = (
            table.evaluate,
            np.searchsorted(table.bins, np.arange(problem.grid.n_bins + 1)),
        )
        self.parts = np.empty(len(table.bins), PART)
        self.parts["table"], self.parts["population"] = table.which, table.population
        self.parts["log_psd"] = table.first_edge + np.log(problem.psd_per_strain_squared[table.bins])


@kernel
def accumulate(shares: Floats, sums: Floats) -> None:
    """Per edge of one histogram: the share beneath it, and that share's first three moments of power.

    Power is in units of the first edge's. `sums` is (cells + 1, 4).
    """
    power, growth = math.exp(POWER_CELL / 2), math.exp(POWER_CELL)
    number = first = second = third = 0.0
    for cell in range(len(shares) + 1):
        sums[cell, 0], sums[cell, 1], sums[cell, 2], sums[cell, 3] = number, first, second, third
        share = shares[cell] if cell < len(shares) else 0.0
        number, first = number + share, first + share * power
        second, third = second + share * power**2, third + share * power**3
        power *= growth
