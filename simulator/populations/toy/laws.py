"""The toy's two factors: the section "Population" of docs/method.md."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from ...runtime.arrays import Binaries, Floats, Points

MASS_MIN, MASS_MAX = 0.17, 1.44
SEPARATION_MIN, SEPARATION_MAX = 1e-4, 1e-2
DISTANCE_MIN = 1e-3
DISTANCE_MAX = 2e3  # beyond any draw: the widest disk allowed leaves 1e-17 out here
CENTRE = 8.0


def log_sources(params: Points, mass_1: Floats, mass_2: Floats, separation: Floats) -> Floats:
    """Normal masses, and a power law in the separation."""
    precision = params["mass_std"] ** -2
    of_masses = params["mass_mean"] * precision * (mass_1 + mass_2) - precision / 2 * (mass_1**2 + mass_2**2)
    return of_masses + params["separation_slope"] * np.log(separation)


def space(params: Points, distance: Floats) -> Floats:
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


def mass_tails(points: Points) -> tuple[Floats, Floats]:
    """The shares of the uncut normal below and above the mass limits, each (points,)."""
    mean = points["mass_mean"]
    std = points["mass_std"]
    return special.ndtr((MASS_MIN - mean) / std), special.ndtr((mean - MASS_MAX) / std)


def distance_norm(points: Points) -> Floats:
    """The share of the uncut law that lies beyond the least distance, (points,)."""
    x = np.array([[DISTANCE_MIN], [-DISTANCE_MIN]]) - CENTRE
    share = points["bulge_fraction"]
    tails = share * special.ndtr(x / points["bulge_radius"]) + (1 - share) / 2 * np.exp(
        x / points["disk_scale"]
    )
    return 1 - tails[0] + tails[1]
