"""The toy population, and the black holes and the LMC that borrow its laws.

The toy's two factors: the section "Population" of docs/method.md.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...runtime.arrays import Binaries, Floats, Hyperparameters
from ..component import Shipped
from ..parameters import Parameter, Prior, size_parameter
from ..sources import Sources
from ..space import Space

MASS_MIN, MASS_MAX = 0.17, 1.44
SEPARATION_MIN, SEPARATION_MAX = 1e-4, 1e-2
DISTANCE_MIN = 1e-3
DISTANCE_MAX = 2e3  # beyond any draw: the widest disk allowed leaves 1e-17 out here
CENTRE = 8.0


def log_sources(params: Hyperparameters, mass_1: Floats, mass_2: Floats, separation: Floats) -> Floats:
    """Normal masses, and a power law in the separation."""
    precision = params["mass_std"] ** -2
    of_masses = params["mass_mean"] * precision * (mass_1 + mass_2) - precision / 2 * (mass_1**2 + mass_2**2)
    return of_masses + params["separation_slope"] * np.log(separation)


def space(params: Hyperparameters, distance: Floats) -> Floats:
    """d = |8 kpc + x|, with x from a normal bulge or a Laplace disk."""
    share = params["bulge_fraction"]
    radius = params["bulge_radius"]
    scale = params["disk_scale"]
    density = 0.0
    for x in (np.abs(distance - CENTRE), distance + CENTRE):
        # NumPy is slow to underflow.
        density += share / (np.sqrt(2 * np.pi) * radius) * np.exp(np.maximum(-0.5 / radius**2 * x**2, -690))
        density += (1 - share) / (2 * scale) * np.exp(np.maximum(-1 / scale * x, -690))
    return np.asarray(density)


def draw_sources(
    params: Mapping[str, float], n: int, rng: np.random.Generator, scale: float = 1.0
) -> Binaries:
    """`scale` multiplies the limits of the masses, at the same frequencies."""

    def mass(count: int) -> Floats:
        return rng.normal(params["mass_mean"], params["mass_std"], count)

    power = params["separation_slope"] + 1
    separation = rng.uniform(SEPARATION_MIN**power, SEPARATION_MAX**power, n) ** (1 / power)
    return {
        "mass_1": cut(mass, n, scale * MASS_MIN, scale * MASS_MAX),
        "mass_2": cut(mass, n, scale * MASS_MIN, scale * MASS_MAX),
        "separation": separation * scale ** (1 / 3),
    }


def draw_space(params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
    def distance(count: int) -> Floats:
        bulge = rng.normal(0, params["bulge_radius"], count)
        disk = rng.laplace(0, params["disk_scale"], count)
        return np.abs(CENTRE + np.where(rng.random(count) < params["bulge_fraction"], bulge, disk))

    return {"distance": cut(distance, n, DISTANCE_MIN, DISTANCE_MAX)}


def cut(draw: Callable[[int], Floats], n: int, low: float, high: float) -> Floats:
    """`n` values of a law cut to [low, high], by drawing again those that fall outside."""
    values = draw(n)
    outside = np.flatnonzero((values < low) | (values > high))
    while len(outside):
        values[outside] = draw(len(outside))
        outside = outside[(values[outside] < low) | (values[outside] > high)]
    return values


def mass_tails(points: Hyperparameters) -> tuple[Floats, Floats]:
    """The shares of the uncut normal below and above the mass limits, each (points,)."""
    mean = points["mass_mean"]
    std = points["mass_std"]
    return special.ndtr((MASS_MIN - mean) / std), special.ndtr((mean - MASS_MAX) / std)


def distance_norm(points: Hyperparameters) -> Floats:
    """The share of the uncut law that lies beyond the least distance, (points,)."""
    x = np.array([[DISTANCE_MIN], [-DISTANCE_MIN]]) - CENTRE
    share = points["bulge_fraction"]
    tails = share * special.ndtr(x / points["bulge_radius"]) + (1 - share) / 2 * np.exp(
        x / points["disk_scale"]
    )
    return 1 - tails[0] + tails[1]


_MEANINGS = {
    "mass_mean": "the mean of each star's normal mass distribution, before it is cut",
    "mass_std": "the width of that distribution",
    "separation_slope": "the power-law index of the separation",
    "disk_scale": "the exponential scale of the disk, along the line of sight",
    "bulge_radius": "the width of the normal bulge",
    "bulge_fraction": "the share of the binaries in the bulge",
    "depth": "the width of the cloud along the line of sight",
}


def _parameter(name: str, *settings: Any, free: bool = True) -> Parameter:
    return replace(Parameter(name, *settings), free=free, meaning=_MEANINGS[name])


_MASSES = (
    _parameter("mass_mean", 0.6, Prior("uniform", 0.2, 1.1), (MASS_MIN, MASS_MAX), "Msun"),
    _parameter("mass_std", 0.15, Prior("inverse_gamma", 0.04, 1.0, 7.0, 1.0), (0.02, 5.0), "Msun"),
)
_SLOPE = _parameter("separation_slope", 0.5, Prior("uniform", -0.5, 1.5), (-0.9, 5.0))
_GALAXY = (
    _parameter("disk_scale", 3.31, Prior("uniform", 1.0, 10.0), (0.1, 50.0), "kpc"),
    _parameter("bulge_radius", 0.75, Prior("uniform", 0.05, 2.0), (0.01, 20.0), "kpc"),
    _parameter("bulge_fraction", 0.33, Prior("uniform", 0.01, 0.99), (0.0, 1.0)),
)
_HEAVIER = 25.0
_HEAVY_MASSES = (
    _parameter("mass_mean", 10.0, Prior("uniform", 6.0, 20.0), (_HEAVIER * MASS_MIN, 36.0), "Msun"),
    _parameter("mass_std", 3.0, Prior("uniform", 1.5, 8.0), (0.5, 100.0), "Msun", free=False),
)
_DEPTH = _parameter("depth", 2.0, Prior("uniform", 0.5, 4.0), (0.1, 4.0), "kpc", free=False)
_LMC_DISTANCE = 49.6
_LMC_BOUNDS = _LMC_DISTANCE - 32, _LMC_DISTANCE + 32  # 8 σ at the greatest depth


def _has_spread_masses(params: Hyperparameters) -> Any:
    """Where the chirp masses spread over at least four cells, as they do in the default priors."""
    return params["mass_std"] >= 0.034 * params["mass_mean"]


def _fixed(*parameters: Parameter) -> tuple[Parameter, ...]:
    return tuple(replace(parameter, free=False) for parameter in parameters)


def _sources(parameters: tuple[Parameter, ...], scale: float = 1.0) -> Sources:
    masses = scale * MASS_MIN, scale * MASS_MAX
    separation = scale ** (1 / 3) * SEPARATION_MIN, scale ** (1 / 3) * SEPARATION_MAX
    draw = partial(draw_sources, scale=scale)
    return Sources(
        log_sources, parameters, log=True, draw=draw, mass_1=masses, mass_2=masses, separation=separation
    )


def _galaxy(parameters: tuple[Parameter, ...]) -> Space:
    bounds = DISTANCE_MIN, DISTANCE_MAX
    return Space(space, parameters, distance=bounds, centre=CENTRE, draw=draw_space)


def _log_cloud(params: Hyperparameters, distance: Floats) -> Floats:
    return -0.5 * ((distance - _LMC_DISTANCE) / params["depth"]) ** 2


def _draw_cloud(params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
    return {"distance": cut(lambda count: rng.normal(_LMC_DISTANCE, params["depth"], count), n, *_LMC_BOUNDS)}


_toy = partial(Shipped, inclined=False, is_tabulable=_has_spread_masses)
TOYS = (
    _toy("toy", _sources((*_MASSES, _SLOPE)), _galaxy(_GALAXY)),
    _toy(
        "black_holes",
        _sources((*_HEAVY_MASSES, *_fixed(_SLOPE)), _HEAVIER),
        _galaxy(_fixed(*_GALAXY)),
        size_parameter(300, 10, 1e4),
    ),
    _toy(
        "lmc",
        _sources(_fixed(*_MASSES, _SLOPE)),
        Space(_log_cloud, (_DEPTH,), distance=_LMC_BOUNDS, centre=_LMC_DISTANCE, log=True, draw=_draw_cloud),
        size_parameter(2e4, 1e3, 2e5),
    ),
)
