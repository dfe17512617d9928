"""The toy population: its parameters, plain draws and density."""

from collections.abc import Callable, Mapping

import numpy as np

from ..arrays import Binaries, Floats, Points
from ..grid import Grid
from ..population import Column, Parameter, PowerTable
from ..priors import Prior
from . import laws, signal_law
from .catalogue_terms import ChirpTerm, DensityTerm, SignalTerm

_MARGINALS = {
    "mass_1": laws.log_mass_density,
    "mass_2": laws.log_mass_density,
    "separation": laws.log_separation_density,
    "distance": laws.log_distance_density,
}


class ToyPopulation:
    """Normal masses, a power law in separation, and a bulge and a disk flattened onto one line."""

    parameters: tuple[Parameter, ...] = (
        Parameter("mass_mean", 0.6, Prior("uniform", 0.2, 1.1), (laws.MASS_MIN, laws.MASS_MAX), "Msun"),
        Parameter("mass_std", 0.15, Prior("inverse_gamma", 0.04, 1.0, 7.0, 1.0), (0.02, 5.0), "Msun"),
        Parameter("separation_slope", 0.5, Prior("uniform", -0.5, 1.5), (-0.9, 5.0)),
        Parameter("disk_scale", 3.31, Prior("uniform", 1.0, 10.0), (0.1, 50.0), "kpc"),
        Parameter("bulge_radius", 0.75, Prior("uniform", 0.05, 2.0), (0.01, 20.0), "kpc"),
        Parameter("bulge_fraction", 0.33, Prior("uniform", 0.01, 0.99), (0.0, 1.0)),
    )
    columns: tuple[Column, ...] = (
        Column("mass_1", "Msun", laws.MASS_MIN, laws.MASS_MAX),
        Column("mass_2", "Msun", laws.MASS_MIN, laws.MASS_MAX),
        Column("separation", "AU", laws.SEPARATION_MIN, laws.SEPARATION_MAX),
        Column("distance", "kpc", laws.DISTANCE_MIN, laws.DISTANCE_MAX),
    )

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        def mass(count: int) -> Floats:
            return rng.normal(params["mass_mean"], params["mass_std"], count)

        def distance(count: int) -> Floats:
            bulge, disk = (
                rng.normal(0, params["bulge_radius"], count),
                rng.laplace(0, params["disk_scale"], count),
            )
            return np.abs(laws.CENTRE + np.where(rng.random(count) < params["bulge_fraction"], bulge, disk))

        power = params["separation_slope"] + 1
        separation = rng.uniform(laws.SEPARATION_MIN**power, laws.SEPARATION_MAX**power, n) ** (1 / power)
        return {
            "mass_1": _cut(mass, n, laws.MASS_MIN, laws.MASS_MAX),
            "mass_2": _cut(mass, n, laws.MASS_MIN, laws.MASS_MAX),
            "separation": separation,
            "distance": _cut(distance, n, laws.DISTANCE_MIN, laws.DISTANCE_MAX),
        }

    def log_marginal(self, column: str, values: Floats, points: Points) -> Floats:
        return _MARGINALS[column](values, points)

    def log_density(self, binaries: Binaries, points: Points) -> Floats:
        return np.sum([law(binaries[column], points) for column, law in _MARGINALS.items()], axis=0)

    def density_term(self, binaries: Binaries) -> Callable[[Points], Floats]:
        return DensityTerm(binaries)

    def signal_term(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        return SignalTerm(frequency, strain)

    def chirp_term(self, frequency: Floats, strain: Floats, derivative: Floats) -> Callable[[Points], Floats]:
        return ChirpTerm(frequency, strain, derivative)

    def log_signal_density(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        return SignalTerm(frequency, strain).each

    def power_table(self, grid: Grid) -> PowerTable:
        return signal_law.power_table(grid)


def _cut(draw: Callable[[int], Floats], n: int, low: float, high: float) -> Floats:
    """`n` values of a law cut to [low, high], by drawing again those that fall outside."""
    values = draw(n)
    outside = np.flatnonzero((values < low) | (values > high))
    while len(outside):
        values[outside] = draw(len(outside))
        outside = outside[(values[outside] < low) | (values[outside] > high)]
    return values
