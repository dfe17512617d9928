"""A population of one's own: white dwarfs in a 3-D disk and bulge, whose orbits shrink by radiation alone."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

SUN = np.array([8.2, 0.0, 0.02])
"""Galactocentric, in kpc."""
LOWEST, HIGHEST = 5e-4, 1e-2
"""Frequencies in Hz."""
DISK_HEIGHT, BULGE_RADIUS = 0.3, 0.5


class Galaxy:
    # A mapping is a free parameter with a uniform prior. A number is a fixed one.
    parameters: ClassVar = {
        "chirp_mass": {"fiducial": 0.4, "low": 0.3, "high": 0.6, "unit": "Msun"},
        "disk_length": {"fiducial": 2.5, "low": 1.5, "high": 4.0, "unit": "kpc"},
        "bulge_share": 0.25,
        "n_binaries": {"fiducial": 1e4, "law": "log_uniform", "low": 5e3, "high": 2e4},
    }

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        # Binaries drift at df/dt ∝ f^(11/3), so a steady stream of them has dN/df ∝ f^(-11/3).
        frequency = rng.uniform(HIGHEST ** (-8 / 3), LOWEST ** (-8 / 3), n) ** (-3 / 8)

        radius, angle = rng.gamma(2, params["disk_length"], n), rng.uniform(0, 2 * np.pi, n)
        place = np.column_stack(
            [radius * np.cos(angle), radius * np.sin(angle), rng.laplace(0, DISK_HEIGHT, n)]
        )
        in_bulge = rng.random(n) < params["bulge_share"]
        place[in_bulge] = rng.normal(0, BULGE_RADIUS, (in_bulge.sum(), 3))
        return {
            "frequency": frequency,
            "chirp_mass": params["chirp_mass"] * rng.lognormal(0, 0.2, n),
            "distance": np.linalg.norm(place - SUN, axis=1),
            "cos_inclination": rng.uniform(-1, 1, n),
        }
