"""What the simulator and the emulator both return, and the request that both take."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..runtime.arrays import Binaries, Floats, Ints, Keys, Params, Points
from ..runtime.errors import InputError, check_count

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


class Source(Protocol):
    """A simulator or an emulator."""

    problem: "Problem"

    def sample(self, params: Params | None = None, n: int = 1, *, seed: Seed = None) -> Draws: ...


def galaxy_keys(points: Points, n: int, seed: Seed, n_bins: int) -> Keys:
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


def flatten(points: Points) -> Points:
    return {name: values.reshape(-1) for name, values in points.items()}
