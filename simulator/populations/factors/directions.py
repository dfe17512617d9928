"""Directions from the Sun, crowded towards the Galactic plane and the centre."""

import math
from typing import Any

import numpy as np
from scipy import special

from ...physics import sky
from ...runtime.arrays import Binaries, Floats

_THIN, _NARROW = 0.05, 0.05
"""Directions crowd to within this height of the plane, in kpc, and this angle of the centre."""


class Shells:
    """Surfaces about the Sun. The axes are right-handed, with z to the north Galactic pole.

    With `weighs_sky`, a shell holds the places of one *effective* distance d / √G(β), from which equal
    binaries are equally loud. Otherwise it is a sphere.
    """

    def __init__(self, sun: Floats, weighs_sky: bool) -> None:
        self._sun = sun
        self._weighs_sky = weighs_sky
        self._to_centre = math.atan2(-sun[1], -sun[0])
        cosine, sine = math.cos(self._to_centre), math.sin(self._to_centre)
        self._to_ecliptic = sky.TO_ECLIPTIC["galactic"] @ np.array(
            [[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]
        )

    def stretch(self, direction: Floats) -> Any:
        """The distance over the shell's radius."""
        if not self._weighs_sky:
            return np.ones(())
        return np.sqrt(sky.gain(np.einsum("k,k...->...", self._to_ecliptic[2], direction)))

    def at(self, radius: Floats, height: Floats, turn: Floats) -> tuple[Floats, Floats, Floats]:
        """Distances, unit vectors (3, ...), and volumes per unit of all three arguments.

        `height` and `turn` run from -1 to 1, through the plane and the centre.
        """
        sun_z = self._sun[2]
        plane = np.clip(0, sun_z - radius, sun_z + radius)
        z, of_height = _crowded(radius + np.sign(height) * (sun_z - plane), _THIN, height)
        angle, of_turn = _crowded(np.pi, _NARROW, turn)
        rise = ((plane + z - sun_z) / radius).clip(-1, 1)
        across = np.sqrt(1 - rise**2)
        longitude = angle + self._to_centre
        direction = np.array(
            np.broadcast_arrays(across * np.cos(longitude), across * np.sin(longitude), rise)
        )
        stretch = self.stretch(direction)
        return radius * stretch, direction, radius * of_height * of_turn * stretch**3

    def places(self, distance: Floats, direction: Floats) -> Binaries:
        return {name: self._sun[k] + distance * direction[k] for k, name in enumerate("xyz")}

    def from_galactic(self, vectors: Floats) -> Floats:
        return self.from_ecliptic(sky.turned(sky.TO_ECLIPTIC["galactic"], vectors))

    def angles(self, direction: Floats) -> Binaries:
        return sky.angles(sky.turned(self._to_ecliptic, direction))

    def direction(self, binaries: Binaries) -> Floats:
        return self.from_ecliptic(sky.unit_vectors(*(binaries[name] for name in sky.SKY)))

    def from_ecliptic(self, vectors: Floats) -> Floats:
        return sky.turned(self._to_ecliptic.T, vectors)


def two_sided_rule(size: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre nodes and weights on each side of 0."""
    places, weights = special.roots_sh_legendre(size)
    return np.append(places, -places), np.tile(weights, 2)


def _crowded(length: Any, scale: float, place: Floats) -> tuple[Floats, Floats]:
    """A map from [-1, 1] to [-length, length] that is even in asinh(x / scale), and its derivative."""
    span = np.arcsinh(length / scale)
    return scale * np.sinh(span * place), scale * span * np.cosh(span * place)
