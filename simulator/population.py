"""What gbflow asks of a population: named parameters and `draw`. The rest is optional."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from .arrays import Binaries, Floats, Ints, Points
from .errors import InputError
from .grid import Grid
from .priors import Prior


@dataclass(frozen=True)
class Parameter:
    """One population parameter. `domain` is where the model is defined; `prior` applies when it is free."""

    name: str
    fiducial: float
    prior: Prior | None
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


def check_parameter_name(name: object) -> str:
    """A name becomes a flag and a dataset, so it must be a plain word."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(
            f"{name!r} cannot name a parameter or a population; use letters, digits and underscores"
        )
    return name


def size_parameter(fiducial: float, low: float, high: float, free: bool = True) -> Parameter:
    return Parameter(
        "n_binaries", float(fiducial), Prior("log_uniform", float(low), float(high)), (0.0, 1e10), free=free
    )


POWER_CELL = 0.02
"""The width of a power table's cells, in ln h²."""
COMMON_PARAMETERS = (
    size_parameter(1e6, 5e5, 5e7, free=False),
    Parameter("snr_threshold", 7.0, Prior("uniform", 5.0, 12.0), (0.1, 1e4), free=False),
    Parameter("oms_noise", 1.0, Prior("log_uniform", 0.5, 2.0), (1e-2, 1e2), free=False),
    Parameter("acceleration_noise", 1.0, Prior("log_uniform", 0.5, 2.0), (1e-2, 1e2), free=False),
)


class Population(Protocol):
    parameters: tuple[Parameter, ...]
    columns: tuple[Column, ...]

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """`n` independent binaries, or fewer if each is dropped independently."""


@dataclass(frozen=True)
class PowerTable:
    """The law of h² in every bin, as a sum of parts. A part is a histogram in ln h², shifted and weighted.

    Attributes:
        bins: The bin of each part, in rising order.
        which: The histogram of each part.
        first_edge: ln h² at the lower edge of each part's first cell.
        evaluate: Gives the histograms, (points, histograms, cells), and the parts' weights, (points, parts).
            Their product is the chance that one binary of the galaxy falls in that bin and cell.
        population: For a sum of populations, the index of each part's.
    """

    bins: Ints
    which: Ints
    first_edge: Floats
    evaluate: Callable[[Points], tuple[Floats, Floats]]
    population: Ints | int = 0


@runtime_checkable
class HasTable(Protocol):
    """A population whose law of power is known, which the aggregate sampler needs."""

    def power_table(self, grid: Grid) -> PowerTable: ...


@runtime_checkable
class HasDensity(HasTable, Protocol):
    """A population whose density is known, which the resolved terms and the exact likelihood need."""

    def log_marginal(self, column: str, values: Floats, points: Points) -> Floats:
        """ln p(value | Λ) of one column, of shape (points, values)."""

    def log_density(self, binaries: Binaries, points: Points) -> Floats:
        """ln π(θ | Λ), of shape (points, binaries)."""

    def density_term(self, binaries: Binaries) -> Callable[[Points], Floats]:
        """Λ ↦ Σ ln π(θ | Λ) for these binaries, up to a constant. It must also take complex Λ."""

    def signal_term(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        """Likewise Λ ↦ Σ ln p(f, h | Λ)."""

    def log_signal_density(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        """Λ ↦ ln p(f, h | Λ) per d ln f d ln h², (points, binaries), which a mixture adds up."""


@runtime_checkable
class HasChirpDensity(Protocol):
    """A population whose density is also known for what a global fit measures."""

    def chirp_term(self, frequency: Floats, strain: Floats, derivative: Floats) -> Callable[[Points], Floats]:
        """Λ ↦ Σ ln p(f, h, ḟ | Λ), as `HasDensity.density_term`."""
