"""The toy population's selection-free term, Σ ln [π(θ | Λ) / p(f, w | Λ)].

With p = α + 1 and u = ln(M_c^(10/3) / d²), the density per d ln f du is f^(-2p/3) g(u). The power of f
cancels against the separation law, which leaves, per binary and up to a constant,

    ln [p(m1) p(m2) (m1 + m2)^(p/3) p(d) / g(u)].

g convolves the law of c = ln M_c^(10/3), weighted by (m1 + m2)^(p/3), with the law of v = -2 ln d.
"""

import numpy as np

from ..arrays import Binaries, Floats, Points
from . import laws
from .quadrature import CELL, log_chirp, mass_nodes

_TINY = 1e-300


class ConditionalTerm:
    """The term for one catalogue. Whatever does not depend on Λ is computed here, once."""

    def __init__(self, binaries: Binaries) -> None:
        mass_1, mass_2, self._distance = binaries["mass_1"], binaries["mass_2"], binaries["distance"]
        self._sums = _mass_statistics(mass_1, mass_2).sum(axis=1)
        chirp, *masses, self._node_weights = mass_nodes()
        self._nodes = np.ascontiguousarray(np.moveaxis(_mass_statistics(*masses), 0, -1))

        # The cells of v end at the least distance, and those of u = c + v follow from them.
        top = -2 * np.log(laws.DISTANCE_MIN)
        u = log_chirp(mass_1, mass_2) - 2 * np.log(self._distance)
        n_cells = int((top + chirp[-1] - u.min(initial=chirp[0])) / CELL) + 3
        v_edges = top - CELL * np.arange(n_cells + 1.0)
        self._distance_edges = np.exp(-v_edges / 2)
        position = np.maximum((u - (chirp[0] + v_edges[-1] + CELL / 2)) / CELL, 0)
        cell = np.minimum(position.astype(int), n_cells + len(chirp) - 3)
        fraction = np.minimum(position - cell, 1)

        # Where the separation limits exclude some total masses, a binary needs a g of its own.
        orbit = binaries["separation"] ** 3 / (mass_1 + mass_2)
        lightest, heaviest = laws.SEPARATION_MIN**3 / orbit, laws.SEPARATION_MAX**3 / orbit
        cut = (lightest > 2 * laws.MASS_MIN) | (heaviest < 2 * laws.MASS_MAX)
        self._cut = list(zip(lightest[cut], heaviest[cut], position[cut], strict=True))
        size = n_cells + len(chirp) - 1
        self._u_weights = np.bincount(cell[~cut], 1 - fraction[~cut], size)
        self._u_weights += np.bincount(cell[~cut] + 1, fraction[~cut], size)

    def __call__(self, points: Points) -> Floats:
        mean, precision = points["mass_mean"], points["mass_std"] ** -2
        tilt = (points["separation_slope"] + 1) / 3
        # ln [p(m1) p(m2) (m1 + m2)^(p/3)] is linear in four statistics. Its norm cancels against g's.
        slopes = np.stack([-(mean**2) * precision, mean * precision, -precision / 2, tilt], axis=1)
        distance_cells = laws.distance_cells(self._distance_edges, points)[:, ::-1]
        distance_cells /= laws.distance_norm(points)[:, None]

        term = slopes @ self._sums + laws.log_distance_density(self._distance, points).sum(axis=1)
        for i, v_law in enumerate(distance_cells):
            pairs = self._node_weights * np.exp(np.maximum(self._nodes @ slopes[i], -500))
            term[i] -= self._u_weights @ np.log(np.convolve(pairs.sum(axis=1), v_law) + _TINY)
            term[i] -= sum(self._log_cut_g(pairs, v_law, *binary) for binary in self._cut)
        return term

    def _log_cut_g(self, pairs: Floats, v_law: Floats, lightest: float, heaviest: float, at: float) -> float:
        # A node stands for the total masses up to halfway to its neighbours; count the part allowed.
        total = self._nodes[..., 1]
        span = np.hypot(np.gradient(total, axis=1), 0.3 * CELL * total)
        allowed = np.clip((heaviest - total) / span + 0.5, 0, 1) - np.clip(
            (lightest - total) / span + 0.5, 0, 1
        )
        v_density = np.interp(at - np.arange(len(pairs)), np.arange(len(v_law)), v_law, right=0)
        return float(np.log((pairs * allowed).sum(axis=1) @ v_density + _TINY))


def _mass_statistics(mass_1: Floats, mass_2: Floats) -> Floats:
    total = mass_1 + mass_2
    return np.stack([np.ones_like(total), total, mass_1**2 + mass_2**2, np.log(total)])
