"""The constellation's orbit, and how it sees a sky of binaries: equation (M) of docs/residuals.md.

At long wavelengths, a wave's strain is a symmetric, traceless tensor H with five components. The channels A
and E depend on a sky only through the 5 × 5 matrix Σ Re(H H†). Its 15 independent entries are the sky's
*moments*, and are equivalent to its multipoles with ℓ = 0, 2 and 4.

A *pattern* is three numbers: the PSD of A, the PSD of E, and their cross-spectrum. Each is divided by the PSD
that an isotropic sky would give.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..physics import sky
from ..runtime.arrays import Floats
from ..runtime.errors import check_number
from ..waveform import AU, GM_SUN

CARTWHEEL = sky.SkyResponse(0.0, np.pi / 2, np.pi / 3)
"""LISA's sky response. The normal of its plane circles the ecliptic pole, at 60° from it."""
AET_FROM_XYZ = np.array([[-1, 0, 1], [1, -2, 1], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])
YEAR = 2 * np.pi * float(np.sqrt(AU**3 / GM_SUN))
"""The orbit's period, in seconds."""
LONG_WAVES = 0.3
"""The greatest arm phase 2πfL/c at which equation (M) holds to a few percent."""
_TIMES = 32
"""The number of times at which a year is sampled. A pattern has no harmonic above the eighth."""


def _symmetric_basis(size: int) -> Floats:
    """Return an orthonormal basis of the symmetric matrices, with the diagonal ones first."""
    pairs = [(i, i + step) for step in range(size) for i in range(size - step)]
    basis = np.zeros((len(pairs), size, size))
    for matrix, (i, k) in zip(basis, pairs, strict=True):
        matrix[i, k] = matrix[k, i] = 1 if i == k else 0.5**0.5
    return basis


_TRACELESS = np.array([np.diag([1, -1, 0]) / 2**0.5, np.diag([1, 1, -2]) / 6**0.5, *_symmetric_basis(3)[3:]])
"""An orthonormal basis of the symmetric, traceless tensors, (5, 3, 3)."""
MOMENT_BASIS = _symmetric_basis(5)
"""The matrix that each moment multiplies, (15, 5, 5)."""
ISOTROPIC = np.einsum("mii->m", MOMENT_BASIS)
"""The moments of an isotropic sky of unit power, (15,)."""


def _tensor(first: Floats, second: Floats) -> Floats:
    """Return the traceless, symmetric product of two vectors of the shape (3, ...), as (..., 5)."""
    return np.einsum("aik,i...,k...->...a", _TRACELESS, first, second)


def _product(first: Floats, second: Floats) -> Floats:
    """Return the moments of the symmetric product of two tensors of the shape (..., 5), as (..., 15)."""
    outer = first[..., :, None] * second[..., None, :]
    return outer.reshape(*first.shape[:-1], 25) @ MOMENT_BASIS.reshape(15, 25).T


@dataclass(frozen=True)
class Orbit:
    """Where a cartwheeling constellation is at t = 0, which sets the phase of the annual modulation.

    The default is the orbit of the LISA Data Challenge and of `lisaorbits`.

    Args:
        longitude: The ecliptic longitude of its centre, seen from the Sun, in radians.
        rotation: The ecliptic longitude of the first spacecraft's perihelion, in radians.
    """

    longitude: float = 0.0
    rotation: float = 0.0

    def __post_init__(self) -> None:
        for name in ("longitude", "rotation"):
            value = check_number(getattr(self, name), f"orbit.{name} (rad)", -6.2832, 6.2832, "rad")
            object.__setattr__(self, name, value)

    def _arms(self, times: Floats) -> Floats:
        """Return the unit vector from each spacecraft to the next, (3 components, 3 spacecraft, ...)."""
        angle = self.longitude + 2 * np.pi / YEAR * times
        perihelion = (self.rotation + 2 * np.pi / 3 * np.arange(3)).reshape(3, *[1] * angle.ndim)
        in_plane = (np.exp(1j * (2 * angle - perihelion)) - 3 * np.exp(1j * perihelion)) / 2
        positions = np.array([in_plane.real, in_plane.imag, -np.sqrt(3) * np.cos(angle - perihelion)])
        return (np.roll(positions, -1, axis=1) - positions) / np.sqrt(12)

    def _antennas(self, times: Floats) -> Floats:
        """Return the detector tensors D of A and of E, each of unit length, (2, ..., 5)."""
        arms = self._arms(times)
        squares = _tensor(arms, arms)
        return np.tensordot(AET_FROM_XYZ[:2], squares - np.roll(squares, 1, axis=0), 1) / 1.5

    def _design(self, times: Floats, lengths: Any = 0.0, weights: Any = None) -> Floats:
        """Return the matrices that turn a sky's moments into each time segment's pattern, (segments, 3, 15).

        The segments have their middles at `times`, and last for `lengths`, both in seconds. `weights` are the
        squares of any taper, at even steps through a segment.
        """
        weights = np.ones(16) if weights is None else weights
        steps = (np.arange(len(weights)) + 0.5) / len(weights) - 0.5
        a, e = self._antennas(times[:, None] + np.multiply.outer(lengths, steps))
        products = np.array([_product(a, a), _product(e, e), _product(a, e)])
        return np.einsum("pskm,k->spm", products, weights / weights.sum())


_THROUGH_A_YEAR = YEAR * np.arange(_TIMES) / _TIMES
YEARLY_MEAN = Orbit()._design(_THROUGH_A_YEAR)[:, :2].mean(axis=(0, 1))
"""Its scalar product with a sky's moments is the yearly mean power in A and E, (15,)."""


def direction_moments(longitude: Floats, latitude: Floats) -> Floats:
    """Return three sets of moments for waves of unit power from each ecliptic direction, (3, ..., 15).

    The first set is for unpolarised waves, and its yearly mean is the sky response G(β). A linear
    polarisation at the angle ψ adds cos 4ψ times the second set, and sin 4ψ times the third.
    """
    _, east, north = sky.local_axes(longitude, latitude)
    plus = (_tensor(east, east) - _tensor(north, north)) / 2**0.5
    cross = 2**0.5 * _tensor(east, north)
    of_plus = _product(plus, plus)
    of_cross = _product(cross, cross)
    return 2.5 * np.array([of_plus + of_cross, of_plus - of_cross, -2 * _product(plus, cross)])


def harmonics(moments: Floats, orbit: Orbit) -> Any:
    """Return the complex c₀ to c₈ in pattern(t) = Re Σ c_k exp(2πikt / yr), (..., 3, 9)."""
    pattern = np.einsum("tpm,...m->...pt", orbit._design(_THROUGH_A_YEAR), moments)
    return np.fft.rfft(pattern)[..., :9] * np.where(np.arange(9), 2, 1) / _TIMES


def modulation(moments: Floats, orbit: Orbit) -> Any:
    """Return the complex harmonics 1 to 4 of the summed power of A and E, relative to its mean, (..., 4)."""
    power = harmonics(moments, orbit)[..., :2, :5].sum(axis=-2)
    return power[..., 1:] / power[..., :1].real
