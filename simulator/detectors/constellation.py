"""How the constellation sees a sky of binaries, at long wavelengths: equation (M) of docs/residuals.md.

A wave's strain is a symmetric, traceless tensor, with five components H. So all that A and E can tell of a
sky is the 5 × 5 matrix Σ Re(H H†), whose 15 numbers are called its *moments* here. They span its multipoles
0, 2 and 4. A *pattern* is the PSD of A, that of E, and their cross-spectrum, each over an isotropic sky's
PSD.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..physics import sky
from ..runtime.arrays import Floats
from ..runtime.errors import check_number
from ..waveform import AU, GM_SUN

CARTWHEEL = sky.SkyResponse(0.0, np.pi / 2, np.pi / 3)
"""LISA's plane, whose normal turns about the ecliptic pole at 60° from it."""
AET_FROM_XYZ = np.array([[-1, 0, 1], [1, -2, 1], [1, 1, 1]]) / np.sqrt([[2], [6], [3]])
YEAR = 2 * np.pi * float(np.sqrt(AU**3 / GM_SUN))
"""The orbit's period, in seconds."""
LONG_WAVES = 0.3
"""The greatest arm phase 2πfL/c at which a pattern holds to a few percent."""
_TIMES = 32
"""Even samples of a year. A pattern has no harmonic above the eighth."""


def _symmetric_basis(size: int) -> Floats:
    """Orthonormal matrices, the diagonal ones first."""
    pairs = [(i, i + step) for step in range(size) for i in range(size - step)]
    basis = np.zeros((len(pairs), size, size))
    for matrix, (i, k) in zip(basis, pairs, strict=True):
        matrix[i, k] = matrix[k, i] = 1 if i == k else 0.5**0.5
    return basis


_TRACELESS = np.concatenate(
    [[np.diag([1, -1, 0]) / 2**0.5, np.diag([1, 1, -2]) / 6**0.5], _symmetric_basis(3)[3:]]
)
MOMENT_BASIS = _symmetric_basis(5)
ISOTROPIC = np.einsum("mii->m", MOMENT_BASIS)


def _tensor(first: Floats, second: Floats) -> Floats:
    """The five components of two vectors' symmetric product, (..., 5)."""
    return np.einsum("aik,i...,k...->...a", _TRACELESS, first, second)


def _product(first: Floats, second: Floats) -> Floats:
    """The moments of two tensors' symmetric product, (..., 15)."""
    return (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:-1], 25) @ MOMENT_BASIS.reshape(
        15, 25
    ).T


@dataclass(frozen=True)
class Orbit:
    """Where the constellation is at t = 0. The default is that of the LISA Data Challenge and `lisaorbits`.

    Args:
        longitude: The ecliptic longitude of its centre, seen from the Sun, in radians.
        rotation: The longitude of the first craft's perihelion, in radians.
    """

    longitude: float = 0.0
    rotation: float = 0.0

    def __post_init__(self) -> None:
        for name in ("longitude", "rotation"):
            value = check_number(getattr(self, name), f"orbit.{name} (rad)", -6.2832, 6.2832, "rad")
            object.__setattr__(self, name, value)

    def _arms(self, times: Floats) -> Floats:
        """The unit vector from each craft to the next: (3 components, 3 craft, ...)."""
        angle = self.longitude + 2 * np.pi / YEAR * times
        own = (self.rotation + 2 * np.pi / 3 * np.arange(3)).reshape(3, *[1] * angle.ndim)
        across = (np.exp(1j * (2 * angle - own)) - 3 * np.exp(1j * own)) / 2
        craft = np.array([across.real, across.imag, -np.sqrt(3) * np.cos(angle - own)])
        return (np.roll(craft, -1, axis=1) - craft) / np.sqrt(12)

    def _antennas(self, times: Floats) -> Floats:
        """The tensors of A and of E, of unit length: (2, ..., 5)."""
        arms = self._arms(times)
        squares = _tensor(arms, arms)
        return np.tensordot(AET_FROM_XYZ[:2], squares - np.roll(squares, 1, axis=0), 1) / 1.5

    def _design(self, times: Floats, lengths: Any = 0.0, weights: Any = None) -> Floats:
        """From moments to the pattern of each segment about one of `times`: (segments, 3, 15).

        `weights` are a taper's squares, at even steps.
        """
        weights = np.ones(16) if weights is None else weights
        steps = (np.arange(len(weights)) + 0.5) / len(weights) - 0.5
        a, e = self._antennas(times[:, None] + np.multiply.outer(lengths, steps))
        products = np.array([_product(a, a), _product(e, e), _product(a, e)])
        return np.einsum("pskm,k->spm", products, weights / weights.sum())


_THROUGH_A_YEAR = YEAR * np.arange(_TIMES) / _TIMES
YEARLY_MEAN = Orbit()._design(_THROUGH_A_YEAR)[:, :2].mean(axis=(0, 1))
"""From moments to the mean power in A and E."""


def direction_moments(longitude: Floats, latitude: Floats) -> Floats:
    """Of unit power from each ecliptic direction: (3, ..., 15).

    The first are those of unpolarised waves, whose yearly mean is G(β). A linear polarisation at the angle ψ
    adds cos 4ψ times the second, and sin 4ψ times the third.
    """
    _, east, north = sky.local_axes(longitude, latitude)
    plus = (_tensor(east, east) - _tensor(north, north)) / 2**0.5
    cross = 2**0.5 * _tensor(east, north)
    of_plus = _product(plus, plus)
    of_cross = _product(cross, cross)
    return 2.5 * np.array([of_plus + of_cross, of_plus - of_cross, -2 * _product(plus, cross)])


def harmonics(moments: Floats, orbit: Orbit) -> Any:
    """The complex c₀ to c₈ in pattern(t) = Re Σ c_k e^(2πikt/yr): (..., 3, 9)."""
    pattern = np.einsum("tpm,...m->...pt", orbit._design(_THROUGH_A_YEAR), moments)
    return np.fft.rfft(pattern)[..., :9] * np.where(np.arange(9), 2, 1) / _TIMES


def modulation(moments: Floats, orbit: Orbit) -> Any:
    """The complex harmonics 1 to 4 of the power in A + E, over its mean: (..., 4)."""
    power = harmonics(moments, orbit)[..., :2, :5].sum(axis=-2)
    return power[..., 1:] / power[..., :1].real
