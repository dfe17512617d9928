"""The paper's toy population, and two more toys made from it: black holes, and the Large Magellanic Cloud.

See the section "The toy" of docs/method.md. Masses are in M☉, separations in AU and distances in kpc.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...runtime.arrays import Binaries, Floats, Hyperparameters
from ..component import Shipped
from ..parameters import Parameter, Prior, fixed, size_parameter, uniform
from ..sources import Sources
from ..space import Space

MASS_MIN, MASS_MAX = 0.17, 1.44
SEPARATION_MIN, SEPARATION_MAX = 1e-4, 1e-2
DISTANCE_MIN = 1e-3
DISTANCE_MAX = 2e3  # beyond any draw: the widest disk allowed leaves 1e-17 out here
CENTRE = 8.0
_HEAVIER = 25.0
"""The factor between the limits of a black hole's mass and those of a white dwarf's."""
_LMC_DISTANCE = 49.6
_LMC_BOUNDS = _LMC_DISTANCE - 32, _LMC_DISTANCE + 32  # 8 σ at the greatest depth


def log_sources(params: Hyperparameters, mass_1: Floats, mass_2: Floats, separation: Floats) -> Floats:
    """Return ln of the unnormalised density of two normal masses, and a power law in the separation."""
    precision = params["mass_std"] ** -2
    of_masses = params["mass_mean"] * precision * (mass_1 + mass_2) - precision / 2 * (mass_1**2 + mass_2**2)
    return of_masses + params["separation_slope"] * np.log(separation)


def space(params: Hyperparameters, distance: Floats) -> Floats:
    """Return the density per kpc of d = abs(8 kpc + x), where x follows a normal bulge or a Laplace disk."""
    share = params["bulge_fraction"]
    radius = params["bulge_radius"]
    scale = params["disk_scale"]
    density = 0.0
    for x in (np.abs(distance - CENTRE), distance + CENTRE):
        # NumPy is slow to underflow.
        density += share / (np.sqrt(2 * np.pi) * radius) * np.exp(np.maximum(-0.5 / radius**2 * x**2, -690))
        density += (1 - share) / (2 * scale) * np.exp(np.maximum(-1 / scale * x, -690))
    return np.asarray(density)


def _draw_sources(scale: float, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
    """Draw masses and separations. `scale` multiplies the limits of the masses, at the same frequencies."""
    mass = partial(rng.normal, params["mass_mean"], params["mass_std"])
    power = params["separation_slope"] + 1
    separation = rng.uniform(SEPARATION_MIN**power, SEPARATION_MAX**power, n) ** (1 / power)
    masses = {name: _truncated(mass, n, scale * MASS_MIN, scale * MASS_MAX) for name in ("mass_1", "mass_2")}
    return masses | {"separation": separation * scale ** (1 / 3)}


def _draw_space(params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
    """Draw distances from the density `space`."""

    def distance(count: int) -> Floats:
        """Draw distances, which may lie outside the bounds."""
        bulge = rng.normal(0, params["bulge_radius"], count)
        disk = rng.laplace(0, params["disk_scale"], count)
        return np.abs(CENTRE + np.where(rng.random(count) < params["bulge_fraction"], bulge, disk))

    return {"distance": _truncated(distance, n, DISTANCE_MIN, DISTANCE_MAX)}


def _log_cloud(params: Hyperparameters, distance: Floats) -> Floats:
    return -0.5 * ((distance - _LMC_DISTANCE) / params["depth"]) ** 2


def _draw_cloud(params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
    return {"distance": _truncated(partial(rng.normal, _LMC_DISTANCE, params["depth"]), n, *_LMC_BOUNDS)}


def _truncated(draw: Callable[[int], Any], n: int, low: float, high: float) -> Floats:
    """Return `n` values from `draw` that lie in [low, high], by drawing again those that fall outside."""
    values = draw(n)
    outside = np.flatnonzero((values < low) | (values > high))
    while len(outside):
        values[outside] = draw(len(outside))
        outside = outside[(values[outside] < low) | (values[outside] > high)]
    return values


def mass_tails(params: Hyperparameters) -> tuple[Floats, Floats]:
    """Return the shares of the untruncated normal that lie below and above the limits of the masses."""
    mean = params["mass_mean"]
    std = params["mass_std"]
    return special.ndtr((MASS_MIN - mean) / std), special.ndtr((mean - MASS_MAX) / std)


def distance_norm(params: Hyperparameters) -> Floats:
    """Return the integral of `space` beyond the least distance, for each set of hyperparameters."""
    x = np.array([[DISTANCE_MIN], [-DISTANCE_MIN]]) - CENTRE
    share = params["bulge_fraction"]
    tails = share * special.ndtr(x / params["bulge_radius"])
    tails += (1 - share) / 2 * np.exp(x / params["disk_scale"])
    return 1 - tails[0] + tails[1]


class _Toy(Shipped):
    """A component whose binaries all have the strain that is the mean over inclination."""

    inclined = False

    def is_tabulable(self, params: Hyperparameters) -> Any:
        """Tell where the chirp masses spread over at least four cells, as they do in the default priors."""
        return params["mass_std"] >= 0.034 * params["mass_mean"]


def _sources(*parameters: Parameter, scale: float = 1.0) -> Sources:
    """Return the toy's sources. `scale` multiplies the limits of the masses, at the same frequencies."""
    mass = scale * MASS_MIN, scale * MASS_MAX
    orbit = scale ** (1 / 3) * SEPARATION_MIN, scale ** (1 / 3) * SEPARATION_MAX
    draw = partial(_draw_sources, scale)
    return Sources(log_sources, parameters, log=True, draw=draw, mass_1=mass, mass_2=mass, separation=orbit)


def _galaxy(*parameters: Parameter) -> Space:
    return Space(space, parameters, distance=(DISTANCE_MIN, DISTANCE_MAX), centre=CENTRE, draw=_draw_space)


_MEAN = "the mean of each star's normal mass distribution, before it is truncated"
_STD = "the width of that distribution"
_MASSES = (
    uniform("mass_mean", 0.6, (0.2, 1.1), (MASS_MIN, MASS_MAX), _MEAN, "Msun"),
    Parameter("mass_std", 0.15, Prior("inverse_gamma", 0.04, 1.0, 7.0, 1.0), (0.02, 5.0), "Msun", True, _STD),
)
_SLOPE = uniform("separation_slope", 0.5, (-0.5, 1.5), (-0.9, 5.0), "the power-law index of the separation")
_GALAXY = (
    uniform("disk_scale", 3.31, (1.0, 10.0), (0.1, 50.0), "the disk's exponential scale in distance", "kpc"),
    uniform("bulge_radius", 0.75, (0.05, 2.0), (0.01, 20.0), "the width of the normal bulge", "kpc"),
    uniform("bulge_fraction", 0.33, (0.01, 0.99), (0.0, 1.0), "the share of the binaries in the bulge"),
)
_BLACK_HOLES = _sources(
    uniform("mass_mean", 10.0, (6.0, 20.0), (_HEAVIER * MASS_MIN, 36.0), _MEAN, "Msun"),
    *fixed(uniform("mass_std", 3.0, (1.5, 8.0), (0.5, 100.0), _STD, "Msun"), _SLOPE),
    scale=_HEAVIER,
)
_DEPTH = fixed(uniform("depth", 2.0, (0.5, 4.0), (0.1, 4.0), "the cloud's width in distance", "kpc"))
_CLOUD = Space(_log_cloud, _DEPTH, distance=_LMC_BOUNDS, centre=_LMC_DISTANCE, log=True, draw=_draw_cloud)
TOYS = (
    _Toy("toy", _sources(*_MASSES, _SLOPE), _galaxy(*_GALAXY)),
    _Toy("black_holes", _BLACK_HOLES, _galaxy(*fixed(*_GALAXY)), size_parameter(300, 10, 1e4)),
    _Toy("lmc", _sources(*fixed(*_MASSES, _SLOPE)), _CLOUD, size_parameter(2e4, 1e3, 2e5)),
)
