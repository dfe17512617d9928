"""The toy population's table: the law g of u = ln(M_c^(10/3) / d²) among the binaries of any one frequency.

It convolves the law of c = ln M_c^(10/3), weighted by M^(p/3), with that of v = -2 ln d.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32

from ..aggregate import Singles, fill_table
from ..arrays import Floats
from ..split_kernels import kernel
from ..vector_math import FASTMATH, exp2
from . import laws
from .quadrature import CELL, mass_nodes

POINT = np.dtype(
    [(name, np.float64) for name in ("mass_mean", "mass_std", "separation_slope")]
    + [(name, np.float64) for name in ("disk_scale", "bulge_radius", "bulge_fraction")]
)

_CHIRP, _MASS_1, _MASS_2, _WEIGHT = mass_nodes()
_NODES = np.array([_MASS_1, _MASS_2, np.log2(_MASS_1 + _MASS_2), _WEIGHT], float32).reshape(4, -1)

# The Galactic centre is the middle of a cell of v, so a bulge narrower than a cell still lies right.
_NEAREST = math.floor(2 * math.log(laws.DISTANCE_MIN / laws.CENTRE) / CELL - 0.5) + 0.5
_FARTHEST = 2 * math.log(laws.DISTANCE_MAX / laws.CENTRE) / CELL
_EDGES = np.maximum(laws.CENTRE * np.exp(CELL / 2 * np.arange(_NEAREST, _FARTHEST)), laws.DISTANCE_MIN)
_TOP = float(_CHIRP[-1] - 2 * math.log(laws.CENTRE) - CELL * _NEAREST)
_LOG2_E = 1 / math.log(2)
_NEGLIGIBLE = 1e-12


@numba.njit(cache=True, nogil=True, fastmath=FASTMATH, error_model="numpy")
def _chirp_law(point: Any) -> Floats:
    mean, tilt = float32(point.mass_mean), float32((point.separation_slope + 1) / 3)
    steepness = float32(_LOG2_E / (2 * point.mass_std**2))
    pairs = np.empty(_NODES.shape[1], float32)
    for i in range(len(pairs)):
        first, second = _NODES[0, i] - mean, _NODES[1, i] - mean
        exponent = tilt * _NODES[2, i] - steepness * (first * first + second * second)
        pairs[i] = _NODES[3, i] * exp2(max(exponent, float32(-80)))
    law = np.zeros(len(_CHIRP))
    by_cell = pairs.reshape(len(law), -1)
    for node in range(by_cell.shape[1]):
        for cell in range(len(law)):
            law[cell] += by_cell[cell, node]
    return law


@kernel
def _tail(offset: float, point: Any) -> float:
    """The share of the Galaxy beyond `offset` on one side of its centre."""
    z = offset / point.bulge_radius
    bulge = math.erfc(z / math.sqrt(2)) if z < 9 else 0.0
    return (
        point.bulge_fraction * bulge + (1 - point.bulge_fraction) * math.exp(-offset / point.disk_scale)
    ) / 2


@kernel
def _distance_law(point: Any) -> Floats:
    """The share in each cell of v, nearest first, as far out as matters."""
    law, previous = np.empty(len(_EDGES)), 0.0
    for i, distance in enumerate(_EDGES):
        near, far = _tail(abs(distance - laws.CENTRE), point), _tail(distance + laws.CENTRE, point)
        within = near - far if distance < laws.CENTRE else 1 - near - far
        law[i], previous = max(within - previous, 0.0), within
        if 1 - within < _NEGLIGIBLE:
            break
    return law[1 : i + 1]


@numba.njit(cache=True, nogil=True, fastmath=FASTMATH, error_model="numpy")
def build_tables(points: Any, first: int, last: int, tables: Singles) -> None:
    """Fill in the tables of the points `first` to `last`."""
    for row in range(first, last):
        chirps, distances = _chirp_law(points[row])[::-1], _distance_law(points[row])
        shares, total = np.zeros(len(chirps) + len(distances) - 1), chirps.sum()
        for shift, weight in enumerate(chirps):
            if weight > _NEGLIGIBLE * total:
                target = shares[shift:]
                for i in range(len(distances)):
                    target[i] += weight * distances[i]
        fill_table(shares, _TOP * _LOG2_E, CELL * _LOG2_E, tables[row])
