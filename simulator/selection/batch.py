"""The work that the simulator hands to one of its samplers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from ..runtime.arrays import Binaries, Floats, Ints, Keys, Points, select
from .draws import Draws
from .selection import Selection

if TYPE_CHECKING:
    from ..problem import Problem

_NO_CONFUSION = 1e9
"""A factor on both the noise and the observing time. It keeps each SNR, but the foreground drops out."""


@dataclass(frozen=True)
class Batch:
    """Galaxies to draw. `points` and `keys` are (galaxies,), and their `bins` are (galaxies, k).

    With `total_psd`, which covers the whole grid, SNRs are taken against it and not a galaxy's own.
    """

    problem: "Problem"
    points: Points
    keys: Keys
    bins: Ints
    total_psd: Floats | None = None

    @cached_property
    def noise_psd(self) -> Floats:
        """The PSD to which each galaxy's foreground adds, (galaxies, k)."""
        return self._noise_psd(self.points, self.bins)

    def noise_on_grid(self, row: int) -> Floats:
        """The same for one galaxy, in every bin."""
        return self._noise_psd(select(self.points, row), slice(None))

    def _noise_psd(self, points: Points, bins: Ints | slice) -> Floats:
        if self.total_psd is None:
            return self.problem.noise_psd(points, bins)
        return _NO_CONFUSION * self.total_psd[bins]

    def selection(self, rows: int | slice = slice(None)) -> Selection:
        """That of these galaxies."""
        own = self.problem.selection(select(self.points, rows))
        return own if self.total_psd is None else replace(own, coherence=_NO_CONFUSION * own.coherence)

    @property
    def edges(self) -> tuple[Floats, Floats]:
        """The lower and the upper edge of each bin."""
        edges = self.problem.grid.edges
        return edges[self.bins], edges[self.bins + 1]

    def rows(self, own: Ints | slice) -> "Batch":
        return replace(self, points=select(self.points, own), keys=self.keys[own], bins=self.bins[own])

    def draws(self, counts: Ints, foregrounds: Floats, resolved: list[Binaries] | None = None) -> Draws:
        """From arrays of the `shape` (populations, galaxies, k)."""
        return Draws.of_parts(self.problem.population.components, counts, foregrounds, resolved)

    @property
    def shape(self) -> tuple[int, ...]:
        return max(len(self.problem.population.components), 1), *self.bins.shape
