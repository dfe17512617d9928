"""Each bin's foreground and sky, from its power through the year: equation (F) of docs/residuals.md.

No population enters here. A segment's expected power is linear in the sky's moments, so a bin's Whittle
likelihood is nearly normal in them.
"""

from typing import NamedTuple

import numpy as np

from gbflow.simulator.physics.constellation import ISOTROPIC, MOMENT_BASIS, YEARLY_MEAN
from gbflow.simulator.runtime.arrays import Floats

_SHAPES = np.linalg.svd(YEARLY_MEAN[None])[2][1:].T
"""The changes of the moments that leave the yearly mean, (15, 14)."""
_SKY_SPREAD, _BIN_SPREAD = 1.0, 0.2
"""The priors' widths, per unit S: of the common sky about an isotropic one, and of a bin's about that."""
_LEAST_EIGENVALUE = 0.02
_ROUNDS = 2
_PAIRS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
"""Of a pattern's three entries."""
_UPPER = np.triu_indices(15)
_PACKED = np.zeros((15, 15), int)
_PACKED[_UPPER] = _PACKED[_UPPER[::-1]] = np.arange(120)
_OUTLYING = 6.0


class Powers(NamedTuple):
    """As in `Residual`."""

    design: Floats
    excess: Floats
    noise: Floats
    samples: Floats


class Seasons:
    """A residual's fit.

    Attributes:
        foreground, error: Each bin's yearly mean S, which noise may make negative, and its error.
        moments: The sky of all bins together, per unit S.
        score, information: ln L = score · Q - ½ Q · information · Q, for a bin's moments Q: (bins, 15) and
            (bins, 15, 15).
    """

    def __init__(self, residual: Powers, is_isotropic: bool = False) -> None:
        self._residual = residual
        samples = residual.samples
        first, second = (residual.design[:, own].swapaxes(0, 1) for own in _PAIRS)
        products = first[..., _UPPER[0]] * second[..., _UPPER[1]]
        products[3:] += first[3:, :, _UPPER[1]] * second[3:, :, _UPPER[0]]
        self._products = np.concatenate(products)
        self.moments = ISOTROPIC
        self.foreground = (residual.excess[..., :2].mean(axis=-1) * samples).sum(axis=0) / samples.sum(axis=0)
        self._weigh()
        self.error = (ISOTROPIC @ self.information @ ISOTROPIC) ** -0.5
        for _ in range(0 if is_isotropic else _ROUNDS):
            self._fit_common_sky()
            self._weigh()
            self._fit_levels()

    def _inverse(self) -> tuple[Floats, Floats, Floats]:
        """The entries AA, EE and AE of the inverse covariance, (segments, bins)."""
        data = self._residual
        a, e, cross = (data.design @ self.moments).T[..., None] * self.foreground.clip(0)
        a = a + data.noise
        e = e + data.noise
        determinant = a * e - cross**2
        return e / determinant, a / determinant, -cross / determinant

    def _weigh(self) -> None:
        """-2 ln L = n tr(C⁻¹ δ C⁻¹ δ), for a departure δ of the mean periodogram from C."""
        data = self._residual
        p, q, r = self._inverse()
        a, e, cross = np.moveaxis(data.excess, -1, 0)
        weights = data.samples * np.array([p * p, q * q, 2 * (p * q + r * r), r * r, 2 * p * r, 2 * q * r])
        aa, ee, xx, ae, ax, ex = weights
        weighted = [aa * a + ae * e + ax * cross, ae * a + ee * e + ex * cross, ax * a + ex * e + xx * cross]
        self.score = np.concatenate(weighted).T @ np.concatenate(data.design.swapaxes(0, 1))
        self.information = (np.concatenate(weights).T @ self._products)[:, _PACKED]

    def _fit_common_sky(self) -> None:
        level = self.foreground * (self.foreground > 3 * self.error)
        # Each bin's own level stays free.
        along = self.information @ self.moments
        size = along @ self.moments
        information = self.information - along[:, :, None] * along[:, None, :] / size[:, None, None]
        score = self.score - along * (self.score @ self.moments / size)[:, None]
        curvature = _SHAPES.T @ np.tensordot(level**2, information, 1) @ _SHAPES + np.eye(14) / _SKY_SPREAD**2
        slope = _SHAPES.T @ (level @ score - (self.moments - ISOTROPIC) / _SKY_SPREAD**2)
        moments = self.moments + _SHAPES @ np.linalg.solve(curvature, slope)
        values, vectors = np.linalg.eigh(np.tensordot(moments, MOMENT_BASIS, 1))
        moments = np.tensordot(MOMENT_BASIS, vectors * values.clip(_LEAST_EIGENVALUE) @ vectors.T)
        self.moments = moments / (moments @ YEARLY_MEAN)

    def _fit_levels(self) -> None:
        unit = np.maximum(self.foreground, self.error)
        axes = np.column_stack([self.moments, _BIN_SPREAD * _SHAPES])
        curvature = axes.T @ self.information @ axes * unit[:, None, None] ** 2 + np.diag([0] + [1] * 14)
        first_row = np.linalg.inv(curvature)[:, 0]
        self.foreground = unit**2 * (first_row * (self.score @ axes)).sum(axis=1)
        self.error = unit * np.sqrt(first_row[:, 0])

    def are_outlying(self) -> np.ndarray:
        """Whether each segment strays from the fitted power by far more than the others do."""
        data = self._residual
        p, q, r = self._inverse()
        a, e, cross = np.moveaxis(data.excess, -1, 0)
        power = (p * (a + data.noise) + q * (e + data.noise) + 2 * r * cross) / 2
        samples = 2 * data.samples.sum(axis=1)
        mean = 2 * (power * data.samples).sum(axis=1) / samples
        scores = (mean / np.median(mean) - 1) * np.sqrt(samples)
        return np.abs(scores) > _OUTLYING * max(1.48 * np.median(np.abs(scores)), 1)
