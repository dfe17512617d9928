"""Nodes over the plane of the two masses, in cells of c = ln M_c^(10/3)."""

from functools import cache

import numpy as np
from scipy import special

from ..arrays import Floats
from ..population import POWER_CELL
from . import laws

CELL = POWER_CELL
MASS_RATIO_NODES = 32


def log_chirp(mass_1: Floats | float, mass_2: Floats | float) -> Floats:
    return 2 * np.log(mass_1 * mass_2) - 2 / 3 * np.log(mass_1 + mass_2)


@cache
def mass_nodes() -> tuple[Floats, Floats, Floats, Floats]:
    """The centres of the cells of c; then m1, m2 and a weight for nodes along r = ln(m1/m2) ≥ 0 in each."""
    low, high = log_chirp(laws.MASS_MIN, laws.MASS_MIN), log_chirp(laws.MASS_MAX, laws.MASS_MAX)
    chirp: Floats = np.arange(low + CELL / 2, high, CELL)

    # At each c, the mass ratio grows until the heavier star or the lighter one meets its limit.
    partner = np.geomspace(laws.MASS_MIN, laws.MASS_MAX, 4000)
    widest = np.minimum(
        np.interp(chirp, log_chirp(laws.MASS_MAX, partner), np.log(laws.MASS_MAX / partner)),
        np.interp(chirp, log_chirp(partner, laws.MASS_MIN), np.log(partner / laws.MASS_MIN)),
    )
    nodes, weights = special.roots_sh_legendre(MASS_RATIO_NODES)
    ratio = np.exp(widest[:, None] * nodes)
    mass_2 = np.exp(0.3 * (chirp[:, None] - log_chirp(ratio, 1.0)))
    mass_1 = ratio * mass_2
    # dm1 dm2 = 0.3 m1 m2 dc dr, and r < 0 mirrors r > 0.
    return chirp, mass_1, mass_2, 0.6 * CELL * widest[:, None] * weights * mass_1 * mass_2
