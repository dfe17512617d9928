"""Black holes and the LMC: the toy model's laws, stretched in mass or in distance.

Multiplying masses by k and separations by k^(1/3) keeps every frequency. With distances multiplied by s,
every strain grows by k^(5/3) / s. So the toy's densities and tables serve as they are.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Binaries, Floats, Points
from ..grid import Grid
from ..population import Column, Parameter, PowerTable, size_parameter
from ..priors import Prior
from ..toy import laws
from ..toy.model import ToyPopulation

_TOY = ToyPopulation()
_FIXED = {parameter.name: replace(parameter, free=False) for parameter in _TOY.parameters}
LMC_DISTANCE = 49.6


class _Rescaled:
    parameters: tuple[Parameter, ...]

    def __init__(self, mass: float, distance: float) -> None:
        self._factors = {"mass_1": mass, "mass_2": mass, "separation": mass ** (1 / 3), "distance": distance}
        self._gain = mass ** (5 / 3) / distance
        self.columns: tuple[Column, ...] = tuple(
            replace(c, low=c.low * self._factors[c.name], high=c.high * self._factors[c.name])
            for c in _TOY.columns
        )

    def _toy_points(self, points: Any) -> Any:
        raise NotImplementedError

    def _toy_binaries(self, binaries: Binaries) -> Binaries:
        return {name: binaries[name] / factor for name, factor in self._factors.items()}

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        drawn = _TOY.draw(self._toy_points(params), n, rng)
        return {name: factor * drawn[name] for name, factor in self._factors.items()}

    def log_marginal(self, column: str, values: Floats, points: Points) -> Floats:
        factor = self._factors[column]
        return _TOY.log_marginal(column, values / factor, self._toy_points(points)) - np.log(factor)

    def log_density(self, binaries: Binaries, points: Points) -> Floats:
        return np.sum([self.log_marginal(name, binaries[name], points) for name in self._factors], axis=0)

    def density_term(self, binaries: Binaries) -> Callable[[Points], Floats]:
        return self._on_toy_points(_TOY.density_term(self._toy_binaries(binaries)))

    def signal_term(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        return self._on_toy_points(_TOY.signal_term(frequency, strain / self._gain))

    def log_signal_density(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        return self._on_toy_points(_TOY.log_signal_density(frequency, strain / self._gain))

    def power_table(self, grid: Grid) -> PowerTable:
        table = _TOY.power_table(grid)
        shifted = table.first_edge + 2 * np.log(self._gain)
        return replace(table, first_edge=shifted, evaluate=self._on_toy_points(table.evaluate))

    def _on_toy_points(self, function: Callable[[Points], Any]) -> Callable[[Points], Any]:
        return lambda points: function(self._toy_points(points))


class BlackHoles(_Rescaled):
    """Pairs of black holes of 4.25 to 36 M☉, in the toy Galaxy."""

    _MASS = 25.0
    parameters = (
        Parameter("mass_mean", 10.0, Prior("uniform", 6.0, 20.0), (_MASS * laws.MASS_MIN, 36.0), "Msun"),
        Parameter("mass_std", 3.0, Prior("uniform", 1.5, 8.0), (0.5, 100.0), "Msun", free=False),
        *(_FIXED[name] for name in ("separation_slope", "disk_scale", "bulge_radius", "bulge_fraction")),
        size_parameter(300, 10, 1e4),
    )

    def __init__(self) -> None:
        super().__init__(self._MASS, 1.0)

    def _toy_points(self, points: Any) -> Any:
        return dict(points) | {name: points[name] / self._MASS for name in ("mass_mean", "mass_std")}


class LargeMagellanicCloud(_Rescaled):
    """The toy's white dwarfs, at distances that are normal about 49.6 kpc."""

    _STRETCH, _DEEPEST = LMC_DISTANCE / laws.CENTRE, 4.0
    parameters = (
        *(_FIXED[name] for name in ("mass_mean", "mass_std", "separation_slope")),
        Parameter("depth", 2.0, Prior("uniform", 0.5, _DEEPEST), (0.1, _DEEPEST), "kpc", free=False),
        size_parameter(2e4, 1e3, 2e5),
    )

    def __init__(self) -> None:
        super().__init__(1.0, self._STRETCH)
        reach = 8 * self._DEEPEST  # beyond any draw
        self.columns = (
            *self.columns[:-1],
            Column("distance", "kpc", LMC_DISTANCE - reach, LMC_DISTANCE + reach),
        )

    def _toy_points(self, points: Any) -> Any:
        one = 1 + 0 * points["depth"]
        return dict(points) | {
            "bulge_radius": points["depth"] / self._STRETCH,
            "bulge_fraction": one,
            "disk_scale": one,
        }
