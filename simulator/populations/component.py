"""One component of a population, such as the Milky Way or a satellite: sources × space × orientation.

The sources give each binary its orbit and masses, and the space gives it a position. Because the two are
independent, the distribution of strain in a bin is their convolution: equation (T) of docs/method.md.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .. import waveform
from ..detectors.constellation import CARTWHEEL
from ..physics.grid import Grid
from ..physics.sky import SKY, SkyResponse
from ..runtime.arrays import Binaries, Floats, Hyperparameters
from ..runtime.errors import InputError
from .parameters import Column, Parameter, as_point
from .power_table import CELL, PowerTable, convolve
from .sources import Sources
from .space import DistanceNodes, Space

_NEGLIGIBLE = 1e-12
_LEAST_DIRECTIONS = 20
_INCLINATION = Column("cos_inclination", "", -1.0, 1.0)
_SKY = Column(SKY[0], "rad", 0.0, 2 * np.pi), Column(SKY[1], "rad", -np.pi / 2, np.pi / 2)


def joined_parameters(*groups: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
    """The parameters of all the groups, whose names must differ."""
    names = [parameter.name for group in groups for parameter in group]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the parameter {repeated[0]} is declared twice; each factor needs its own names")
    return tuple(parameter for group in groups for parameter in group)


@cache
def _inclination_histogram() -> tuple[int, Floats]:
    """The distribution of ln(h² / ⟨h²⟩) for a uniform cos ι: its first cell, and the share in each cell."""
    cosine = (np.arange(100_000) + 0.5) / 100_000
    position = waveform.log_inclination_factor(cosine) / CELL
    cell = np.floor(position).astype(int)
    shares = np.bincount(np.r_[cell, cell + 1] - cell.min(), np.r_[1 + cell - position, position - cell])
    return int(cell.min()), shares / len(cosine)


class Component:
    """The base class of components. All follows from `sources`, `space` and `inclined`, unless overridden.

    Attributes:
        name: What messages and reports call it.
        description: The plain values that a file stores of it.
        inclined: Whether binaries have random inclinations, rather than all having the mean strain.
        defaults: Its own frequency grid and convention, if it has any.
        notes: What the cards of its training sets and emulators should say of it.
        has_table: Whether it has a `power_table`, which the aggregate sampler needs.
    """

    name: str
    description: Any
    sources: Any
    space: Any
    inclined: Any
    parameters: tuple[Parameter, ...] = ()
    defaults: tuple[Grid, str] | None = None
    notes = ""
    may_fix_total = True
    convention = "paper"
    sky_response = CARTWHEEL

    def seen_with(self, convention: str, sky_response: SkyResponse) -> Self:
        """This component in a convention. In the physical one, a binary's strain depends on its position."""
        if (convention, sky_response) == (self.convention, self.sky_response):
            return self
        seen = object.__new__(type(self))
        vars(seen).update(vars(self), convention=convention, sky_response=sky_response)
        return seen

    @property
    def as_given(self) -> Any:
        """How a user names it. Unlike the stored `description`, this loads its code and its files."""
        return self.description

    @property
    def classes(self) -> list[tuple[str, Any]]:
        """The name of each user's class that it needs, with where that class was found."""
        return []

    @property
    def has_table(self) -> bool:
        return True

    @property
    def has_space(self) -> bool:
        """Whether it is sources × space, and not only a way to draw binaries or a list of them."""
        return self.has_table

    @property
    def has_density(self) -> bool:
        """Whether the density of a binary is known, which the conditional and analytic likelihoods need."""
        return self.has_space and self.sources.has_density

    @property
    def has_sky(self) -> bool:
        """Whether its binaries have positions on the sky that decide their strain."""
        return self.has_space and self.convention == "physical" and self.space.sun is not None

    @property
    def is_costly(self) -> bool:
        """Whether its tables take many milliseconds for each set of hyperparameters."""
        return self.has_density and (self.has_sky or not self.sources.knots().is_separable)

    @property
    def columns(self) -> tuple[Column, ...]:
        """The properties of a binary in which its density is known."""
        if not self.has_density:
            return ()
        return (
            *self.sources.columns,
            *self.space.columns,
            *([_INCLINATION] if self.inclined else []),
            *(_SKY if self.has_sky else ()),
        )

    @property
    def nodes(self) -> DistanceNodes:
        """The space's quadrature, on shells from each of which equal binaries are equally loud."""
        return self.space.nodes(response=self.sky_response if self.has_sky else None)

    @property
    def density_nodes(self) -> DistanceNodes:
        """The same shells in more directions, because a catalogue with positions feels errors of 1e-4."""
        if not self.has_sky:
            return self.nodes
        level = self.space.level
        level = level._replace(
            heights=max(level.heights, _LEAST_DIRECTIONS), longitudes=max(level.longitudes, _LEAST_DIRECTIONS)
        )
        return self.space.nodes(level, self.sky_response)

    def parameters_of(self, factor: str) -> tuple[Parameter, ...]:
        """The parameters that go with "space", or with "sources", which take the number of binaries."""
        return tuple(p for p in self.parameters if (p in self.space.parameters) == (factor == "space"))

    def require_code(self) -> None:
        """Refuse if it came from a stored file, and the user has not named its class since."""

    def check_at(self, params: Hyperparameters) -> int:
        """Validate it at these hyperparameters. Returns a number that changes when its tables go stale."""
        return 0

    def is_tabulable(self, params: Hyperparameters) -> NDArray[np.bool_]:
        """Where its table resolves its distribution. Elsewhere the aggregate sampler draws every binary."""
        return np.ones(len(params["n_binaries"]), bool)

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """`n` independent binaries, or fewer if each is dropped independently."""
        return self.placed(self.sources.draw(params, n, rng), params, rng)

    def placed(self, sources: Binaries, params: Mapping[str, float], rng: np.random.Generator) -> Binaries:
        """These sources, each with a random position and inclination."""
        n = len(next(iter(sources.values())))
        binaries = sources | self.space.draw(params, n, rng)
        if self.inclined:
            binaries[_INCLINATION.name] = rng.uniform(-1, 1, n)
        if self.has_sky:
            binaries |= self.space.nodes().place(as_point(params), binaries["distance"], rng)
        return binaries

    @property
    def first_strain_factor(self) -> float:
        """The centre of the first cell of `strain_factors`."""
        return self.nodes.first + (CELL * _inclination_histogram()[0] if self.inclined else 0)

    def strain_factors(self, by_distance: Floats) -> Floats:
        """The histogram of ln h² over its mean at 1 kpc, from that of -2 ln d. Both are (sets, cells)."""
        if not self.inclined:
            return by_distance
        by_inclination = np.tile(_inclination_histogram()[1], (len(by_distance), 1, 1))
        return convolve(by_inclination, by_distance)[:, 0]

    def power_table(self, grid: Grid, distances: Any = None) -> PowerTable:
        """The distribution of h² in each bin.

        `distances` stands in for `nodes.evaluate`, where the caller has finer nodes on the same shells.
        """
        at_one_kpc = self.sources.power_table(grid)
        distances = distances or self.nodes.evaluate

        def evaluate(params: Hyperparameters) -> tuple[Floats, Floats]:
            histograms, weights = at_one_kpc.evaluate(params)
            return convolve(histograms, self.strain_factors(distances(params)[1]), _NEGLIGIBLE), weights

        first_edge = at_one_kpc.first_edge + self.first_strain_factor
        return replace(at_one_kpc, first_edge=first_edge, evaluate=evaluate)

    def log_marginal(self, column: str, values: Floats, params: Hyperparameters) -> Floats:
        """ln p(value | Λ) of one column, (sets of hyperparameters, values)."""
        if column == _INCLINATION.name:
            return np.full((len(params["n_binaries"]), len(values)), np.log(0.5))
        if column == "distance":
            return self.space.log_marginal(values, params)
        return self.sources.log_marginal(column, values, params)


class Shipped(Component):
    """A component that gbflow ships. The tests vouch for its quadratures, so none is searched for.

    Args:
        more: Parameters that belong to neither factor, such as the number of binaries.
        levels: The quadratures of the sources and of the space. The default is the coarsest of each.
        is_tabulable: Stands in for the method of that name.
    """

    def __init__(
        self,
        name: str,
        sources: Sources,
        space: Space,
        *more: Parameter,
        inclined: bool = True,
        levels: tuple[Any, Any] | None = None,
        defaults: tuple[Grid, str] | None = None,
        is_tabulable: Callable[[Hyperparameters], Any] | None = None,
    ) -> None:
        self.name = self.description = name
        self.sources = sources
        self.space = space
        self.inclined = inclined
        self.defaults = defaults
        self.parameters = joined_parameters(sources.parameters, space.parameters, more)
        sources.level, space.level = levels or (sources.LEVELS[0], space.LEVELS[0])
        if is_tabulable:
            vars(self)["is_tabulable"] = is_tabulable


class Composed(Component):
    """The sources of one component in the space of another. Either may still lack its code."""

    def __init__(self, of_sources: Component, of_space: Component, inclined: bool) -> None:
        self._owners = {"sources": of_sources, "space": of_space}
        self.name = f"{of_sources.name}_in_{of_space.name}"
        self.description = {factor: own.description for factor, own in self._owners.items()}
        self.description["inclined"] = self.inclined = inclined
        self.notes = of_sources.notes
        self.may_fix_total = of_sources.may_fix_total
        self.parameters = joined_parameters(
            of_sources.parameters_of("sources"), of_space.parameters_of("space")
        )

    sources = property(lambda self: self._owners["sources"].sources)
    space = property(lambda self: self._owners["space"].space)

    @property
    def as_given(self) -> Any:
        return self.description | {factor: own.as_given for factor, own in self._owners.items()}

    @property
    def classes(self) -> list[tuple[str, Any]]:
        return [each for owner in self._owners.values() for each in owner.classes]

    @property
    def has_table(self) -> bool:
        return all(owner.has_table for owner in self._owners.values())

    def is_tabulable(self, params: Hyperparameters) -> Any:
        return self._owners["sources"].is_tabulable(params)

    def require_code(self) -> None:
        for owner in self._owners.values():
            owner.require_code()

    def check_at(self, params: Hyperparameters) -> int:
        return sum(owner.check_at(params) for owner in self._owners.values())
