"""What gbflow asks of a population: named parameters and `draw`. The rest is optional."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from .arrays import Binaries, Floats, Ints, Points
from .grid import Grid
from .priors import Prior


@dataclass(frozen=True)
class Parameter:
    """One population parameter. `domain` is where the model is defined; `prior` applies when it is free."""

    name: str
    fiducial: float
    prior: Prior
    domain: tuple[float, float]
    unit: str = ""
    free: bool = True


@dataclass(frozen=True)
class Column:
    """One property of a binary, with the range that the population can produce."""

    name: str
    unit: str
    low: float
    high: float


COMMON_PARAMETERS = (
    Parameter("n_binaries", 1e6, Prior("log_uniform", 5e5, 5e7), (0.0, 1e10), free=False),
    Parameter("snr_threshold", 7.0, Prior("uniform", 5.0, 12.0), (0.1, 1e4), free=False),
    Parameter("oms_noise", 1.0, Prior("log_uniform", 0.5, 2.0), (1e-2, 1e2), free=False),
    Parameter("acceleration_noise", 1.0, Prior("log_uniform", 0.5, 2.0), (1e-2, 1e2), free=False),
)


class Population(Protocol):
    parameters: tuple[Parameter, ...]
    columns: tuple[Column, ...]

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """`n` independent binaries."""


@dataclass(frozen=True)
class PowerTable:
    """The law of h² in every bin, as a sum of parts. A part is a histogram in ln h², shifted and weighted.

    Attributes:
        bins: The bin of each part, in rising order.
        which: The histogram of each part.
        first_edge: ln h² at the lower edge of each part's first cell.
        cell: The cells' width in ln h².
        evaluate: Gives the histograms, (points, histograms, cells), and the parts' weights, (points, parts).
            Their product is the chance that one binary of the galaxy falls in that bin and cell.
    """

    bins: Ints
    which: Ints
    first_edge: Floats
    cell: float
    evaluate: Callable[[Points], tuple[Floats, Floats]]


@runtime_checkable
class HasDensity(Protocol):
    """A population whose density is known, which the resolved terms and the exact likelihood need."""

    def log_marginal(self, column: str, values: Floats, points: Points) -> Floats:
        """ln p(value | Λ) of one column, of shape (points, values)."""

    def log_density(self, binaries: Binaries, points: Points) -> Floats:
        """ln π(θ | Λ), of shape (points, binaries)."""

    def density_term(self, binaries: Binaries) -> Callable[[Points], Floats]:
        """Λ ↦ Σ ln π(θ | Λ) for these binaries, up to a constant. It must also take complex Λ."""

    def signal_term(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        """Likewise Λ ↦ Σ ln p(f, h | Λ)."""

    def power_table(self, grid: Grid) -> PowerTable: ...
