"""Coordinate frames on the sky, and how a detector's yearly mean response varies over it."""

import math
from typing import NamedTuple

import numpy as np

from .. import waveform
from ..runtime.arrays import Binaries, Floats
from .quantities import sky_routes

CONVENTIONS = {"paper": 1.0, "physical": 0.25}
"""By convention, κ: the share of Σ w / Δf that counts as foreground. One channel sees a quarter."""
SKY = "ecliptic_longitude", "ecliptic_latitude"
"""Barycentric, on the mean ecliptic of J2000, in radians."""

_OBLIQUITY = np.radians(84381.406 / 3600)
_GALACTIC_POLE = np.radians([192.85948, 27.12825])
_CELESTIAL_POLE_LONGITUDE = np.radians(122.93192)


def _turn(axis: int, angle: float) -> Floats:
    """From coordinates to those in axes that are turned by `angle` about `axis`."""
    i, k = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[[i, i, k, k], [i, k, i, k]] = np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
    return matrix


_GALACTIC_FROM_ICRS = (
    _turn(2, np.pi - _CELESTIAL_POLE_LONGITUDE)
    @ _turn(1, np.pi / 2 - _GALACTIC_POLE[1])
    @ _turn(2, _GALACTIC_POLE[0])
)
TO_ECLIPTIC = {
    "ecliptic": np.eye(3),
    "icrs": _turn(0, _OBLIQUITY),
    "galactic": _turn(0, _OBLIQUITY) @ _GALACTIC_FROM_ICRS.T,
}


def unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    """(3, ...)."""
    across = np.cos(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


def local_axes(longitude: Floats, latitude: Floats) -> Floats:
    """The direction, and those of east and north there: (3 axes, 3, ...)."""
    east = unit_vectors(longitude + np.pi / 2, 0 * latitude)
    return np.array([unit_vectors(longitude, latitude), east, unit_vectors(longitude, latitude + np.pi / 2)])


def turned(matrix: Floats, vectors: Floats) -> Floats:
    return np.einsum("ik,k...->i...", matrix, vectors)


def angles(vectors: Floats) -> Binaries:
    """The columns `SKY` of ecliptic unit vectors, (3, ...)."""
    x, y, z = vectors
    return dict(zip(SKY, (np.arctan2(y, x) % (2 * np.pi), np.arcsin(z.clip(-1, 1))), strict=True))


def galactic_angles(binaries: Binaries) -> Floats:
    """The Galactic longitude, from -π to π, and latitude of binaries with the columns `SKY`: (2, ...)."""
    x, y, z = turned(TO_ECLIPTIC["galactic"].T, unit_vectors(*(binaries[name] for name in SKY)))
    return np.array([np.arctan2(y, x), np.arcsin(z.clip(-1, 1))])


def to_ecliptic(columns: Binaries) -> Binaries:
    """The columns `SKY`, or the latitude alone, from a position in any frame, in radians. Empty if none."""
    if not (routes := sky_routes(set(columns))):
        return {}
    frame, longitude, latitude = routes[0]
    if frame != "ecliptic":
        return angles(turned(TO_ECLIPTIC[frame], unit_vectors(columns[longitude], columns[latitude])))
    values = columns[latitude]
    values = values.clip(-np.pi / 2, np.pi / 2) if latitude == SKY[1] else np.arcsin(values.clip(-1, 1))
    return ({SKY[0]: columns[longitude] % (2 * np.pi)} if longitude in columns else {}) | {SKY[1]: values}


def ecliptic_polarization(frame: str, longitude: Floats, latitude: Floats, polarization: Floats) -> Floats:
    """From another frame's position and polarization angle, which turns from west towards north."""
    place, east, north = (turned(TO_ECLIPTIC[frame], own) for own in local_axes(longitude, latitude))
    axis = north * np.sin(polarization) - east * np.cos(polarization)
    _, east, north = local_axes(*angles(place).values())
    return np.arctan2((axis * north).sum(axis=0), -(axis * east).sum(axis=0)) % np.pi


class SkyResponse(NamedTuple):
    """How a detector's yearly mean response G depends on a source's direction. Its mean over the sky is 1.

    The normal of the detector's plane turns once a year about an axis, at `cone_angle` from it. The axis has
    this ecliptic `longitude` and `latitude`. All three are in radians.
    """

    longitude: float
    latitude: float
    cone_angle: float

    @property
    def axis(self) -> Floats:
        """The axis as an ecliptic unit vector, (3,)."""
        return unit_vectors(np.array(self.longitude), np.array(self.latitude)).round(15)

    def at(self, cosine: Floats) -> Floats:
        """G for sources at these cosines from the axis: equation (G) of docs/method.md.

        It is the yearly mean of (1 + 6c² + c⁴) / 3.2, where c is the cosine from the plane's normal.
        """
        along = round(math.cos(self.cone_angle) ** 2, 15)
        steady = along * cosine**2
        varying = (1 - along) * (1 - cosine**2)
        return (1 + 6 * steady + 3 * varying + steady**2 + 3 * steady * varying + 3 / 8 * varying**2) / 3.2

    @property
    def extremes(self) -> Floats:
        """Bounds on G over the whole sky, (2,)."""
        thousandths = 1000 * self.at(np.linspace(0, 1, 1001))
        return np.array([np.floor(thousandths.min()), np.ceil(thousandths.max())]) / 1000

    def amplification(self, binaries: Binaries) -> Floats | float:
        """√G of each binary. It is 1 where the position is unknown, or a column `strain` already holds it."""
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
        """The strain h of each binary, given all that is known of its orientation and position."""
        averaged = waveform.strain(binaries)
        return averaged * self.amplification(binaries) if SKY[1] in binaries else averaged
