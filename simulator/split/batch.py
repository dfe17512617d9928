"""The work that the simulator hands to one of its samplers."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints, Keys, Points, select
from .problem import Problem


@dataclass(frozen=True)
class Batch:
    """Galaxies to draw. `points` and `keys` are (galaxies,), and their `bins` are (galaxies, k)."""

    problem: Problem
    points: Points
    keys: Keys
    bins: Ints

    @property
    def noise_psd(self) -> Floats:
        return self.problem.noise_psd(self.points, self.bins)

    @property
    def edges(self) -> tuple[Floats, Floats]:
        """The lower and the upper edge of each bin."""
        edges = self.problem.grid.edges
        return edges[self.bins], edges[self.bins + 1]

    def cells(self, chosen: np.ndarray) -> "Batch":
        """The cells of a mask, (galaxies, k), each as a galaxy of one bin. They keep their random numbers."""
        rows = np.nonzero(chosen)[0]
        return Batch(self.problem, select(self.points, rows), self.keys[rows], self.bins[chosen][:, None])
