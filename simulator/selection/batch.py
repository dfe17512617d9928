"""The work that the simulator hands to one of its samplers."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from ..runtime.arrays import Binaries, Floats, Ints, Keys, Points, select
from .draws import Draws

if TYPE_CHECKING:
    from ..problem import Problem


@dataclass(frozen=True)
class Batch:
    """Galaxies to draw. `points` and `keys` are (galaxies,), and their `bins` are (galaxies, k)."""

    problem: "Problem"
    points: Points
    keys: Keys
    bins: Ints

    @cached_property
    def noise_psd(self) -> Floats:
        return self.problem.noise_psd(self.points, self.bins)

    @property
    def edges(self) -> tuple[Floats, Floats]:
        """The lower and the upper edge of each bin."""
        edges = self.problem.grid.edges
        return edges[self.bins], edges[self.bins + 1]

    def rows(self, own: Ints | slice) -> "Batch":
        return Batch(self.problem, select(self.points, own), self.keys[own], self.bins[own])

    def draws(self, counts: Ints, foregrounds: Floats, resolved: list[Binaries] | None = None) -> Draws:
        """From arrays of the `shape` (populations, galaxies, k)."""
        return Draws.of_parts(self.problem.population.components, counts, foregrounds, resolved)

    @property
    def shape(self) -> tuple[int, ...]:
        return max(len(self.problem.population.components), 1), *self.bins.shape
