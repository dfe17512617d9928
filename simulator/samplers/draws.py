"""The work that the simulator hands to one of its samplers.

What the simulator and the emulator both return, and the request that both take.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Keys, Params, select
from ..runtime.errors import InputError, check_count
from ..selection.selection import Selection

if TYPE_CHECKING:
    from ..problem import Problem


MAX_CELLS = 100_000_000
"""Galaxies times bins in one call: 1.6 GB of results."""

Seed = int | Keys | None


@dataclass(frozen=True)
class Draws:
    """Galaxies split into resolved binaries and foreground.

    Attributes:
        n_resolved: Resolved binaries per bin, (..., n, bins). The leading axes are the parameters'.
        foreground: PSD of the unresolved binaries in 1/Hz, of the same shape.
        resolved: If asked for, one table of resolved binaries per galaxy, in row-major order.
        by_population: From a simulator of several populations, each one's share of the counts and foreground.
    """

    n_resolved: Ints
    foreground: Floats
    resolved: list[Binaries] | None = None
    by_population: dict[str, "Draws"] | None = None

    @classmethod
    def of_parts(
        cls, names: Collection[str], counts: Ints, foregrounds: Floats, resolved: list[Binaries] | None = None
    ) -> "Draws":
        """From arrays whose first axis runs over the named populations, if there are any."""
        if not names:
            return cls(counts[0], foregrounds[0], resolved)
        parts = {name: cls(*part) for name, *part in zip(names, counts, foregrounds, strict=True)}
        return cls(counts.sum(axis=0), foregrounds.sum(axis=0), resolved, parts)

    def by_parts(self) -> tuple[Ints, Floats]:
        """The counts and the foregrounds, with a first axis over the populations."""
        parts = (self.by_population or {"": self}).values()
        return np.array([part.n_resolved for part in parts]), np.array([part.foreground for part in parts])


class GalaxySampler(Protocol):
    """A simulator or an emulator."""

    problem: "Problem"

    def sample(self, params: Params | None = None, n: int = 1, *, seed: Seed = None) -> Draws: ...


def galaxy_keys(points: Hyperparameters, n: int, seed: Seed, n_bins: int) -> Keys:
    """One generator key per galaxy, (..., n). An array of seeds is used as it is."""
    shape = (*points["n_binaries"].shape, check_count(n, "n"))
    if math.prod(shape) * n_bins > MAX_CELLS:
        raise InputError(
            f"{math.prod(shape):,} galaxies of {n_bins:,} bins pass the limit of {MAX_CELLS:,} values "
            "in one call; ask for fewer, or stream them to disk with `gbflow simulate`"
        )
    if seed is not None and np.ndim(seed):
        seed = np.asarray(seed)
        if seed.shape != shape or seed.dtype.kind not in "iu":
            raise InputError(f"an array of seeds must hold one whole number per galaxy, of shape {shape}")
        return seed.astype(np.uint64)
    entropy = None if seed is None else check_count(seed, "seed", 0)
    keys = np.random.SeedSequence(entropy).generate_state(math.prod(shape), np.uint64)
    return np.asarray(keys, np.uint64).reshape(shape)


_NO_CONFUSION = 1e9
"""A factor on both the noise and the observing time. It keeps each SNR, but the foreground drops out."""


@dataclass(frozen=True)
class Batch:
    """Galaxies to draw. `points` and `keys` are (galaxies,), and their `bins` are (galaxies, k).

    With `total_psd`, which covers the whole grid, SNRs are taken against it and not a galaxy's own.
    """

    problem: "Problem"
    points: Hyperparameters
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

    def _noise_psd(self, points: Hyperparameters, bins: Ints | slice) -> Floats:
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
        return Draws.of_parts(self.problem.population.labels, counts, foregrounds, resolved)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.problem.population.components), *self.bins.shape
