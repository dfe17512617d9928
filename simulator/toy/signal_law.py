"""The toy population's law of frequency and strain, in double precision, for the likelihoods.

With p = α + 1, u = ln(M_c^(10/3) / d²) and a₁(f) the separation at a total mass of 1, the strain is
h² ∝ e^u / a₁², and the density per d ln f du is

    (2p/3) a₁^p g(u) / (a_max^p - a_min^p).

g convolves the law of c = ln M_c^(10/3), weighted by (m1 + m2)^(p/3), with the law of v = -2 ln d.
Where the separation limits exclude some total masses, g depends on f too.

All of it also takes complex parameters, which is how its gradient is found.
"""

from functools import cache

import numpy as np
from scipy import special

from .. import waveform
from ..arrays import Floats, Ints, Points
from ..grid import Grid
from ..population import PowerTable
from . import laws
from .quadrature import CELL, mass_nodes

_NEAREST = -2 * np.log(laws.DISTANCE_MIN)
_MASS_LIMIT_STEP = 0.002
_NODE_SPACING, _CUT_NODE_SPACING = 0.03, 0.01
"""In ln f. A bin wider than the first gets several nodes; the second holds where separation limits cut."""


def mass_statistics(mass_1: Floats, mass_2: Floats) -> Floats:
    """ln [p(m1) p(m2) (m1 + m2)^(p/3)] is linear in these four, with the factors of `mass_slopes`."""
    total = mass_1 + mass_2
    return np.stack([np.ones_like(total), total, mass_1**2 + mass_2**2, np.log(total)])


def mass_slopes(points: Points) -> Floats:
    mean, precision = points["mass_mean"], points["mass_std"] ** -2
    constant = -(mean**2) * precision - 2 * laws.log_mass_norm(points)
    return np.stack(
        [constant, mean * precision, -precision / 2, (points["separation_slope"] + 1) / 3], axis=1
    )


def log_rate(log_separation: Floats | float, points: Points) -> Floats:
    """ln [p a^p / (a_max^p - a_min^p)], the density per d ln a: (points, separations)."""
    power = points["separation_slope"][:, None] + 1
    return np.log(power / (laws.SEPARATION_MAX**power - laws.SEPARATION_MIN**power)) + power * log_separation


@cache
def _node_statistics() -> Floats:
    """The mass statistics at each node, with the log of its weight as a fifth: (5, chirps × ratios)."""
    _, *masses, weights = mass_nodes()
    return np.vstack([mass_statistics(*masses), np.log(weights)[None]]).reshape(5, -1)


def _mass_limits(frequency: Floats) -> Floats:
    """The least and greatest total mass that the separation limits allow, (n, 2)."""
    limits = (
        np.array([laws.SEPARATION_MIN, laws.SEPARATION_MAX]) / waveform.separation(1.0, frequency)[:, None]
    ) ** 3
    rounded = np.exp(
        _MASS_LIMIT_STEP * np.round(np.log(limits) / _MASS_LIMIT_STEP)
    )  # so that few are distinct
    inside = (limits[:, 0] <= 2 * laws.MASS_MIN) & (limits[:, 1] >= 2 * laws.MASS_MAX)
    return np.where(
        inside[:, None], [0.0, np.inf], np.clip(rounded, 1.9 * laws.MASS_MIN, 2.1 * laws.MASS_MAX)
    )


class Convolution:
    """The parts of g, on cells of u that reach down to `faintest`, at some frequencies.

    Attributes:
        start: The centre of the first cell of u.
        which: For each frequency, the index of its g.
    """

    def __init__(self, frequency: Floats, faintest: float) -> None:
        chirp, mass_1, mass_2, _ = mass_nodes()
        n_cells = int((_NEAREST + chirp[-1] - faintest) / CELL) + 3
        self._distance_edges = np.exp((CELL * np.arange(n_cells + 1.0) - _NEAREST) / 2)
        self.start, self.size = chirp[0] + _NEAREST - CELL * (n_cells - 0.5), n_cells + len(chirp) - 1

        limits, which = np.unique(
            np.vstack([[0, np.inf], _mass_limits(frequency)]), axis=0, return_inverse=True
        )
        self.which: Ints = which[1:]
        # A node stands for the total masses up to halfway to its neighbours; count the part allowed.
        total = (mass_1 + mass_2)[..., None]
        span = np.hypot(np.gradient(total, axis=1), 0.3 * CELL * total)
        lightest, heaviest = (np.clip((limit - total) / span + 0.5, 0, 1) for limit in limits.T)
        self._allowed = heaviest - lightest

    def chirp_laws(self, points: Points) -> Floats:
        """(points, distinct frequencies, cells of c). The first is the one that no limit cuts."""
        slopes = np.column_stack([mass_slopes(points), np.ones(len(points["mass_mean"]))])
        exponents = slopes @ _node_statistics()
        pairs = np.exp(np.maximum(exponents, -300, out=exponents), out=exponents)
        return (pairs.reshape(len(slopes), len(self._allowed), -1).swapaxes(0, 1) @ self._allowed).transpose(
            1, 2, 0
        )

    def distance_laws(self, points: Points) -> Floats:
        """(points, cells of v), from the farthest to the nearest."""
        return (
            laws.distance_cells(self._distance_edges, points)[:, ::-1] / laws.distance_norm(points)[:, None]
        )


def power_table(grid: Grid) -> PowerTable:
    """The law of h² in each bin, from Gauss–Legendre nodes in ln f."""
    log_edges = np.log(grid.edges)
    widths, is_cut = np.diff(log_edges), np.isfinite(_mass_limits(grid.edges)[:, 1])
    counts = np.ceil(
        np.where(is_cut[:-1] | is_cut[1:], widths / _CUT_NODE_SPACING, np.sqrt(widths / _NODE_SPACING))
    )
    rules = {n: special.roots_sh_legendre(n) for n in np.unique(counts)}
    places, weights = (np.concatenate([rules[n][i] for n in counts]) for i in range(2))
    bins = np.repeat(np.arange(grid.n_bins), counts.astype(int))
    frequency = np.exp(log_edges[bins] + widths[bins] * places)
    separation = waveform.separation(1.0, frequency)
    g = Convolution(frequency, mass_nodes()[0][-1] - 2 * np.log(laws.DISTANCE_MAX))

    def evaluate(points: Points) -> tuple[Floats, Floats]:
        pairs = zip(g.chirp_laws(points), g.distance_laws(points), strict=True)
        shares = np.array([[np.convolve(law, distances) for law in chirps] for chirps, distances in pairs])
        return shares, 2 / 3 * widths[bins] * weights * np.exp(log_rate(np.log(separation), points))

    first_edge = g.start - CELL / 2 + 2 * np.log(waveform.STRAIN_UNIT / separation)
    return PowerTable(bins, g.which, first_edge, evaluate)
