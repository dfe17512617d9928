"""Sums over a catalogue of the toy population's log-densities, up to constants.

Each reduces the catalogue, once, to a few hundred numbers. A call then costs the same at any size.
"""

import numpy as np

from .. import waveform
from ..arrays import Binaries, Floats, Points
from ..errors import InputError
from . import laws
from .quadrature import CELL, mass_nodes
from .signal_law import Convolution, log_rate, mass_slopes, mass_statistics

_TINY, _FAINTEST = 1e-300, -30.0
_OFFSET_STEP, _LEAST_OFFSET = 0.06, 1e-3
"""Distances are pooled in steps of ln |d - 8 kpc|, which follow a bulge of any radius."""


class DensityTerm:
    """Σ ln π(θ | Λ)."""

    def __init__(self, binaries: Binaries) -> None:
        self._size = len(binaries["distance"])
        self._sums = mass_statistics(binaries["mass_1"], binaries["mass_2"])[:3].sum(axis=1)
        self._log_separation = np.log(binaries["separation"]).sum() / max(self._size, 1)
        self._distances, self._weights = _pool_distances(binaries["distance"])

    def __call__(self, points: Points) -> Floats:
        return (
            mass_slopes(points)[:, :3] @ self._sums
            + self._size * log_rate(self._log_separation, points)[:, 0]
            + laws.log_distance_density(self._distances, points) @ self._weights
        )


class ChirpTerm:
    """Σ ln p(f, h, ḟ | Λ). With radiation alone, these three give the chirp mass and the distance."""

    def __init__(self, frequency: Floats, strain: Floats, derivative: Floats) -> None:
        separation, nodes = waveform.separation(1.0, frequency), mass_nodes()[0]
        chirp = derivative / (waveform.DERIVATIVE_UNIT * frequency ** (11 / 3))  # M_c^(5/3)
        low, high = (mass ** (5 / 3) / np.cbrt(2) for mass in (laws.MASS_MIN, laws.MASS_MAX))
        if len(outside := np.flatnonzero((chirp < 0.999 * low) | (chirp > 1.001 * high))):
            raise InputError(
                f"no binary of the population has the frequency derivative {derivative[outside[0]]:g} Hz/s "
                f"at {frequency[outside[0]]:g} Hz; choose the resolved term 'none' or 'flow'"
            )
        self._size, self._log_separation = len(chirp), np.log(separation).sum() / max(len(chirp), 1)
        self._distances, self._weights = _pool_distances(waveform.STRAIN_UNIT * chirp / (strain * separation))
        self._g = Convolution(frequency, 0.0)
        position = np.clip((2 * np.log(chirp) - nodes[0]) / CELL, 0, len(nodes) - 1)
        cell = np.minimum(position.astype(int), len(nodes) - 2)
        slots, upper = self._g.which * len(nodes) + cell, position - cell
        self._cell_weights = np.bincount(np.append(slots, slots + 1), np.append(1 - upper, upper))

    def __call__(self, points: Points) -> Floats:
        chirps = self._g.chirp_laws(points).reshape(len(points["mass_mean"]), -1)
        return (
            np.log(chirps[:, : len(self._cell_weights)] + _TINY) @ self._cell_weights
            + self._size * log_rate(self._log_separation, points)[:, 0]
            + laws.log_distance_density(self._distances, points) @ self._weights
        )


def _pool_distances(distance: Floats) -> tuple[Floats, Floats]:
    pools = np.floor(np.arcsinh((distance - laws.CENTRE) / _LEAST_OFFSET) / _OFFSET_STEP)
    distances, weights = _two_point_rules(distance, pools)
    return np.maximum(distances, laws.DISTANCE_MIN), weights


def _two_point_rules(values: Floats, pools: Floats) -> tuple[Floats, Floats]:
    """For each pool of values, two nodes and weights that sum any cubic as the values would."""
    _, pool, size = np.unique(pools, return_inverse=True, return_counts=True)
    mean = np.bincount(pool, values) / size
    variance, third = (np.bincount(pool, (values - mean[pool]) ** k) / size for k in (2, 3))
    lean = third / (2 * variance + _TINY)
    reach = np.sqrt(variance + lean**2)
    upper = 0.5 - 0.5 * lean / (reach + _TINY)
    return np.append(mean + lean + reach, mean + lean - reach), np.append(size * upper, size * (1 - upper))


class SignalTerm:
    """Σ ln p(f, h | Λ). ln g is interpolated between cells, so the binaries reduce to a weight per cell."""

    def __init__(self, frequency: Floats, strain: Floats) -> None:
        separation, n_chirps = waveform.separation(1.0, frequency), len(mass_nodes()[0])
        self._size, self._log_separations = len(frequency), np.log(separation)
        self._log_separation = self._log_separations.sum() / max(self._size, 1)
        u = 2 * np.log(strain * separation / waveform.STRAIN_UNIT)
        self._g = g = Convolution(frequency, max(u.min(initial=0), _FAINTEST))

        # The uncut g is convolved over the range in use; the few cut ones only at their own cells.
        position = np.clip((u - g.start) / CELL, 0, g.size - 1)
        cell = np.minimum(position.astype(int), g.size - 2)
        cells, which, self._upper = np.append(cell, cell + 1), np.tile(g.which, 2), position - cell
        first, last = (cells[which == 0].min(), cells[which == 0].max()) if 0 in which else (0, 0)
        cut, index = np.unique((which * g.size + cells)[which > 0], return_inverse=True)
        self._window, self._cut_law = slice(first, last + n_chirps), cut // g.size
        self._cut_cells = cut[:, None] % g.size + np.arange(n_chirps)[::-1]
        slots = cells - first
        slots[which > 0] = last + 1 - first + index
        self._slots = slots.reshape(2, -1)
        self._weights = np.bincount(
            slots, np.append(1 - self._upper, self._upper), last + 1 - first + len(cut)
        )

    def __call__(self, points: Points) -> Floats:
        return self._log_g(points) @ self._weights + self._size * log_rate(self._log_separation, points)[:, 0]

    def each(self, points: Points) -> Floats:
        """Each binary's own, normalised per d ln f d ln h²: (points, binaries)."""
        log_g = self._log_g(points) + np.log(2 / 3 / CELL)
        below, above = (log_g.take(slots, axis=1) for slots in self._slots)
        return below + self._upper * (above - below) + log_rate(self._log_separations, points)

    def _log_g(self, points: Points) -> Floats:
        chirps, distances = self._g.chirp_laws(points), self._g.distance_laws(points)
        margin = np.zeros((len(chirps), chirps.shape[-1] - 1))
        pairs = list(zip(chirps, np.hstack([margin, distances, margin]), strict=True))
        g = np.array([np.convolve(v[self._window], c[0], "valid") for c, v in pairs])
        if len(self._cut_law):
            g = np.hstack([g, [(c[self._cut_law] * v[self._cut_cells]).sum(axis=1) for c, v in pairs]])
        return np.log(g + _TINY)
