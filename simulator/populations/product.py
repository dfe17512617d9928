"""A population as sources × space × orientation: equation (T) of docs/method.md."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .. import waveform
from ..physics.grid import Grid
from ..physics.sky import SKY
from ..runtime.arrays import Binaries, Floats, Hyperparameters
from ..runtime.errors import InputError
from .catalogue_density import CatalogueDensity
from .parameters import Parameter, as_point
from .power_table import CELL, PowerTable, convolve
from .protocol import Column, OfHyperparameters, Population

_NEGLIGIBLE = 1e-12
_LEAST_DIRECTIONS = 20
_TILT = Column("cos_inclination", "", -1.0, 1.0)
_SKY = Column(SKY[0], "rad", 0.0, 2 * np.pi), Column(SKY[1], "rad", -np.pi / 2, np.pi / 2)


def joined_parameters(*groups: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
    names = [parameter.name for group in groups for parameter in group]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the parameter {repeated[0]} is declared twice; each factor needs its own names")
    return tuple(parameter for group in groups for parameter in group)


@cache
def orientation_law(inclined: bool) -> tuple[int, Floats]:
    """The first cell and the shares of ln(h² / ⟨h²⟩), for cos ι uniform or with every binary at the mean."""
    if not inclined:
        return 0, np.ones(1)
    cosine = (np.arange(100_000) + 0.5) / 100_000
    strain = waveform.strain({"amplitude": np.ones(1), "cos_inclination": cosine})
    position = 2 * np.log(strain / waveform.STRAIN_PER_AMPLITUDE) / CELL
    cell = np.floor(position).astype(int)
    shares = np.bincount(np.r_[cell, cell + 1] - cell.min(), np.r_[1 + cell - position, position - cell])
    return int(cell.min()), shares / len(cosine)


class Product(Population):
    """Everything follows from `sources`, `space` and `inclined`, which a subclass supplies."""

    sources: Any
    space: Any
    inclined: Any

    @property
    def columns(self) -> tuple[Column, ...]:
        if not self.has_density:
            return ()
        return (
            *self.sources.columns,
            *self.space.columns,
            *([_TILT] if self.inclined else []),
            *(_SKY if self.has_sky else ()),
        )

    @property
    def has_sky(self) -> bool:
        return self.convention == "physical" and self.space.sun is not None

    @property
    def is_costly(self) -> bool:
        return self.has_density and (self.has_sky or not self.sources.knots().is_separable)

    @property
    def nodes(self) -> Any:
        """The space's, at the distances that decide a binary's strain."""
        return self.space.nodes(weighs_sky=self.has_sky)

    @property
    def density_nodes(self) -> Any:
        """The same shells, in more directions: with sky positions, a catalogue feels errors of 1e-4."""
        level = self.space.level
        if self.has_sky:
            level = level._replace(
                heights=max(level.heights, _LEAST_DIRECTIONS),
                longitudes=max(level.longitudes, _LEAST_DIRECTIONS),
            )
        return self.space.nodes(level, self.has_sky)

    @property
    def has_table(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return self.has_table and self.sources.has_density

    def parameters_of(self, factor: str) -> tuple[Parameter, ...]:
        """Those that go with "space", or with "sources", which take the galaxy's size."""
        return tuple(p for p in self.parameters if (p in self.space.parameters) == (factor == "space"))

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        return self.placed(self.sources.draw(params, n, rng), params, rng)

    def placed(self, sources: Binaries, params: Mapping[str, float], rng: np.random.Generator) -> Binaries:
        """These sources, each with a place and an orientation."""
        n = len(next(iter(sources.values())))
        binaries = sources | self.space.draw(params, n, rng)
        binaries |= {_TILT.name: rng.uniform(-1, 1, n)} if self.inclined else {}
        if self.has_sky:
            binaries |= self.space.nodes().place(as_point(params), binaries["distance"], rng)
        return binaries

    @property
    def first_gain(self) -> float:
        """The centre of the first cell of `gains`."""
        return self.nodes.first + CELL * orientation_law(self.inclined)[0]

    def gains(self, by_distance: Floats) -> Floats:
        """The law of ln h² over its mean at 1 kpc, from the space's law of -2 ln d: (points, cells)."""
        if not self.inclined:
            return by_distance
        law = np.tile(orientation_law(True)[1], (len(by_distance), 1, 1))
        return convolve(law, by_distance)[:, 0]

    def power_table(self, grid: Grid, distances: Any = None) -> PowerTable:
        """`distances` stands in for `nodes.evaluate`, where a caller has finer nodes on the same shells."""
        nearby = self.sources.power_table(grid)
        distances = distances or self.nodes.evaluate

        def evaluate(points: Hyperparameters) -> tuple[Floats, Floats]:
            shapes, weights = nearby.evaluate(points)
            gains = self.gains(distances(points)[1])
            return convolve(shapes, gains, _NEGLIGIBLE), weights

        return replace(nearby, first_edge=nearby.first_edge + self.first_gain, evaluate=evaluate)

    def can_make(self, binaries: Binaries) -> Any:
        return CatalogueDensity(self, binaries).possible

    def log_densities(self, binaries: Binaries) -> OfHyperparameters:
        return CatalogueDensity(self, binaries).each

    def log_likelihood(self, binaries: Binaries, given_signal: bool = False) -> OfHyperparameters:
        density = CatalogueDensity(self, binaries).require_possible()
        return density.given_signal if given_signal else density.total

    def log_marginal(self, column: str, values: Floats, points: Hyperparameters) -> Floats:
        if column == _TILT.name:
            return np.full((len(points["n_binaries"]), len(values)), np.log(0.5))
        if column == "distance":
            return self.space.log_marginal(values, points)
        return self.sources.log_marginal(column, values, points)


class Shipped(Product):
    """A population of gbflow's own. The tests vouch for its quadratures, so none is searched for."""

    def __init__(
        self,
        sources: Any,
        space: Any,
        *more: Parameter,
        inclined: bool = True,
        levels: tuple[Any, Any] | None = None,
        defaults: tuple[Grid, str] | None = None,
    ) -> None:
        self.sources = sources
        self.space = space
        self.inclined = inclined
        self.defaults = defaults
        self.parameters = joined_parameters(sources.parameters, space.parameters, more)
        sources.level, space.level = levels or (sources.LEVELS[0], space.LEVELS[0])


class Composed(Product):
    """The sources of one population, in the space of another. Either may still lack its code."""

    def __init__(self, of_sources: Any, of_space: Any, inclined: bool) -> None:
        self._owners = of_sources, of_space
        self.may_fix_total = of_sources.may_fix_total
        self.inclined = inclined
        self.parameters = joined_parameters(
            of_sources.parameters_of("sources"), of_space.parameters_of("space")
        )

    sources = property(lambda self: self._owners[0].sources)
    space = property(lambda self: self._owners[1].space)

    @property
    def notes(self) -> str:
        return self._owners[0].notes

    @property
    def has_table(self) -> bool:
        return all(owner.has_table for owner in self._owners)

    def is_tabulable(self, points: Hyperparameters) -> Any:
        return self._owners[0].is_tabulable(points)

    def require_code(self) -> None:
        for owner in self._owners:
            owner.require_code()

    def check_at(self, points: Hyperparameters) -> int:
        return sum(owner.check_at(points) for owner in self._owners)
