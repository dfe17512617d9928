"""The toy population's laws of mass, separation and distance.

Each function takes values of shape (n,) and parameters of shape (points,), and returns (points, n).
"""

import numpy as np
from scipy import special

from ..arrays import Floats, Points

MASS_MIN, MASS_MAX = 0.17, 1.44
SEPARATION_MIN, SEPARATION_MAX = 1e-4, 1e-2
DISTANCE_MIN = 1e-3
DISTANCE_MAX = 2e3  # beyond any draw: the widest disk allowed leaves 1e-17 out here
CENTRE = 8.0
_AROUND_THE_SUN = np.array([DISTANCE_MIN, -DISTANCE_MIN]) - CENTRE


def mass_tails(points: Points) -> tuple[Floats, Floats]:
    """The shares of the uncut normal below and above the mass limits, each (points,)."""
    mean, std = points["mass_mean"], points["mass_std"]
    return special.ndtr((MASS_MIN - mean) / std), special.ndtr((mean - MASS_MAX) / std)


def log_mass_norm(points: Points) -> Floats:
    below, above = mass_tails(points)
    return np.log(np.sqrt(2 * np.pi) * points["mass_std"] * (1 - below - above))


def log_mass_density(mass: Floats, points: Points) -> Floats:
    """A normal cut to the mass limits."""
    z = (mass - points["mass_mean"][:, None]) / points["mass_std"][:, None]
    return (
        np.where((mass >= MASS_MIN) & (mass <= MASS_MAX), -z * z / 2, -np.inf)
        - log_mass_norm(points)[:, None]
    )


def log_separation_density(separation: Floats, points: Points) -> Floats:
    """p(a) ∝ a^α between the separation limits."""
    power = points["separation_slope"][:, None] + 1
    norm = np.log(power / (SEPARATION_MAX**power - SEPARATION_MIN**power))
    inside = (separation >= SEPARATION_MIN) & (separation <= SEPARATION_MAX)
    return np.where(inside, norm + (power - 1) * np.log(np.maximum(separation, SEPARATION_MIN)), -np.inf)


def log_distance_density(distance: Floats, points: Points) -> Floats:
    """d = |8 kpc + x|, with x from a normal bulge or a Laplace disk, cut at 1 pc."""
    share, radius, scale = _galaxy(points)
    near, far = np.abs(distance - CENTRE), distance + CENTRE
    bulge = np.exp(-0.5 * (near / radius) ** 2) + np.exp(-0.5 * (far / radius) ** 2)
    disk = np.exp(-near / scale) + np.exp(-far / scale)
    density = share / (np.sqrt(2 * np.pi) * radius) * bulge + (1 - share) / (2 * scale) * disk
    with np.errstate(divide="ignore"):
        return np.log(density * (distance >= DISTANCE_MIN) / distance_norm(points)[:, None])


def distance_norm(points: Points) -> Floats:
    """The share of the uncut law that lies beyond the least distance, (points,)."""
    share, radius, scale = _galaxy(points)
    tails = share * special.ndtr(_AROUND_THE_SUN / radius) + (1 - share) / 2 * np.exp(_AROUND_THE_SUN / scale)
    return 1 - tails[:, 0] + tails[:, 1]


def distance_cells(edges: Floats, points: Points) -> Floats:
    """The uncut law's probability between neighbouring edges, precise in both tails."""
    tails = _tail(np.concatenate([np.abs(edges - CENTRE), edges + CENTRE]), points)
    near, far = tails[:, : len(edges)], tails[:, len(edges) :]
    within = np.where(edges < CENTRE, near, -near) - far  # less 1, beyond the centre
    return within[:, 1:] - within[:, :-1] + ((edges[1:] >= CENTRE) & (edges[:-1] < CENTRE))


def _tail(offset: Floats, points: Points) -> Floats:
    """The share of the Galaxy beyond `offset` on one side of its centre."""
    share, radius, scale = _galaxy(points)
    tail, z = (1 - share) / 2 * np.exp(offset * (-1 / scale)), offset * (1 / radius)
    # The error function is most of the cost, so skip it where the bulge is lost in the disk's rounding.
    matters = z.real * z.real < 60 + 2 * offset / scale.real if (share.real < 0.999).all() else ...
    tail[matters] += np.broadcast_to(share, z.shape)[matters] * special.ndtr(-z[matters])
    return tail


def _galaxy(points: Points) -> tuple[Floats, Floats, Floats]:
    return points["bulge_fraction"][:, None], points["bulge_radius"][:, None], points["disk_scale"][:, None]
