"""Coordinate frames on the sky, and the detector's sky response.

All angles are in radians. An array of vectors has its three Cartesian components along the first axis.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import waveform
from ..runtime.arrays import Binaries, Floats
from .quantities import sky_routes

CONVENTIONS = {"paper": 1.0, "physical": 0.25}
"""Each convention's κ, the fraction of Σ w / Δf that is foreground: "Conventions" in docs/method.md."""
SKY = "ecliptic_longitude", "ecliptic_latitude"
"""The columns of a sky position: barycentric, on the mean ecliptic of J2000, in radians."""

_OBLIQUITY = np.radians(84381.406 / 3600)
_GALACTIC_POLE = np.radians([192.85948, 27.12825])
_CELESTIAL_POLE_LONGITUDE = np.radians(122.93192)


def _rotation(axis: int, angle: float) -> Floats:
    """Return the matrix that takes coordinates to those in axes rotated by `angle` about `axis`."""
    i, k = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[[i, i, k, k], [i, k, i, k]] = np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
    return matrix


_GALACTIC_FROM_ICRS = (
    _rotation(2, np.pi - _CELESTIAL_POLE_LONGITUDE)
    @ _rotation(1, np.pi / 2 - _GALACTIC_POLE[1])
    @ _rotation(2, _GALACTIC_POLE[0])
)
TO_ECLIPTIC = {
    "ecliptic": np.eye(3),
    "icrs": _rotation(0, _OBLIQUITY),
    "galactic": _rotation(0, _OBLIQUITY) @ _GALACTIC_FROM_ICRS.T,
}
"""For each frame, the rotation matrix that takes its vectors to ecliptic ones."""


def unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    """Return the unit vectors towards these positions, (3, ...)."""
    across = np.cos(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


def local_axes(longitude: Floats, latitude: Floats) -> Floats:
    """Return the unit vectors towards each position, and east and north of it: (3, 3, ...)."""
    east = unit_vectors(longitude + np.pi / 2, 0 * latitude)
    return np.array([unit_vectors(longitude, latitude), east, unit_vectors(longitude, latitude + np.pi / 2)])


def rotate(matrix: Floats, vectors: Floats) -> Floats:
    """Return vectors, (3, ...), multiplied by a rotation matrix."""
    return np.einsum("ik,k...->i...", matrix, vectors)


def angles(vectors: Floats) -> Binaries:
    """Return the columns `SKY` for ecliptic unit vectors, (3, ...)."""
    x, y, z = vectors
    return dict(zip(SKY, (np.arctan2(y, x) % (2 * np.pi), np.arcsin(z.clip(-1, 1))), strict=True))


def galactic_angles(binaries: Binaries) -> Floats:
    """Return the Galactic longitude, from -π to π, and latitude of the columns `SKY`: (2, ...)."""
    x, y, z = rotate(TO_ECLIPTIC["galactic"].T, unit_vectors(*(binaries[name] for name in SKY)))
    return np.array([np.arctan2(y, x), np.arcsin(z.clip(-1, 1))])


def to_ecliptic(columns: Binaries) -> Binaries:
    """Return the columns `SKY` for a table that has positions in any frame.

    A table with an ecliptic latitude and no longitude gives the latitude alone, and one with no position
    gives an empty table.
    """
    if not (routes := sky_routes(set(columns))):
        return {}
    frame, longitude, latitude = routes[0]
    if frame != "ecliptic":
        return angles(rotate(TO_ECLIPTIC[frame], unit_vectors(columns[longitude], columns[latitude])))
    values = columns[latitude]
    values = values.clip(-np.pi / 2, np.pi / 2) if latitude == SKY[1] else np.arcsin(values.clip(-1, 1))
    return ({SKY[0]: columns[longitude] % (2 * np.pi)} if longitude in columns else {}) | {SKY[1]: values}


def ecliptic_polarization(frame: str, longitude: Floats, latitude: Floats, polarization: Floats) -> Floats:
    """Return the ecliptic polarization angle, from 0 to π, given the position and that angle in `frame`.

    In every frame, the angle is measured from west towards north.
    """
    direction, east, north = (rotate(TO_ECLIPTIC[frame], own) for own in local_axes(longitude, latitude))
    axis = north * np.sin(polarization) - east * np.cos(polarization)
    _, east, north = local_axes(*angles(direction).values())
    return np.arctan2((axis * north).sum(axis=0), -(axis * east).sum(axis=0)) % np.pi


class SkyResponse(NamedTuple):
    """The sky response G: the factor by which a source's direction changes its h², averaged over a year.

    Its mean over the sky is 1. The normal of the detector's plane sweeps out a cone once a year.

    Attributes:
        longitude: The ecliptic longitude of the cone's axis.
        latitude: The ecliptic latitude of the cone's axis.
        cone_angle: The angle between the normal and that axis.
    """

    longitude: float
    latitude: float
    cone_angle: float

    @property
    def axis(self) -> Floats:
        """The cone's axis as an ecliptic unit vector, (3,)."""
        return unit_vectors(np.array(self.longitude), np.array(self.latitude)).round(15)

    def at(self, cosine: Floats) -> Floats:
        """Return G, equation (G) of docs/method.md, given the cosine of each source's angle from the axis.

        It is the yearly mean of (1 + 6c² + c⁴) / 3.2, where c is the cosine of the angle from the normal.
        """
        along = round(math.cos(self.cone_angle) ** 2, 15)
        steady = along * cosine**2
        varying = (1 - along) * (1 - cosine**2)
        return (1 + 6 * steady + 3 * varying + steady**2 + 3 * steady * varying + 3 / 8 * varying**2) / 3.2

    @property
    def extremes(self) -> Floats:
        """A lower and an upper bound on G over the whole sky, (2,)."""
        thousandths = 1000 * self.at(np.linspace(0, 1, 1001))
        return np.array([np.floor(thousandths.min()), np.ceil(thousandths.max())]) / 1000

    def amplification(self, binaries: Binaries) -> Floats | float:
        """Return √G for each binary.

        It is 1 where the position is unknown, and for a table with the column `strain`, which includes it.
        """
        x, y, z = self.axis
        is_polar = int(x == y == 0)  # then the latitude is enough
        if "strain" in binaries or not binaries.keys() >= set(SKY[is_polar:]):
            return 1.0
        cosine = z * np.sin(binaries[SKY[1]])
        if not is_polar:
            longitude, latitude = (binaries[name] for name in SKY)
            cosine = cosine + np.cos(latitude) * (x * np.cos(longitude) + y * np.sin(longitude))
        return np.sqrt(np.nan_to_num(self.at(cosine), nan=1.0))

    def strain(self, binaries: Binaries) -> Floats:
        """Return each binary's strain h, given all that is known of its inclination and sky position."""
        averaged = waveform.strain(binaries)
        return averaged * self.amplification(binaries) if SKY[1] in binaries else averaged
