"""The second factor of a component: where its binaries are, and the quadrature over that space.

The quadrature lies on shells about the Sun. Its nodes crowd towards the Galactic plane and centre or, if the
density is that of a satellite, towards the satellite.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..physics import sky
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, finite_array, select
from ..runtime.errors import InputError, check_number
from ..selection.kernels import kernel
from .interpolation import FLOOR, Interpolator, log_or_floor
from .parameters import as_point, distinct
from .power_table import CELL
from .user_density import Factor, Sampler, cell_centres, draw_in_cube

_CROWDING = 0.05, 0.05
"""Directions crowd to within this height of the plane, in kpc, and this angle of the centre."""


class Satellite(NamedTuple):
    """A compact group of binaries away from the Galactic centre, on which a space's grids are centred.

    Attributes:
        longitude, latitude: Its Galactic coordinates, in radians.
        distance: From the Sun, in kpc.
        radius: The standard deviation of its binaries' positions along one axis, in kpc.
    """

    longitude: float
    latitude: float
    distance: float
    radius: float


def grid_to_ecliptic(satellite: Satellite | None) -> Floats:
    """The rotation to ecliptic axes from those of a sky grid, whose x axis points at the grid's centre.

    Without a satellite, the grid's axes are the Galactic ones.
    """
    if satellite is None:
        return sky.TO_ECLIPTIC["galactic"]
    return sky.TO_ECLIPTIC["galactic"] @ sky.local_axes(*np.array(satellite[:2])).T


class Shells:
    """Surfaces about the Sun, in the axes of the user's density, whose z points to the north Galactic pole.

    With a detector's sky `response` G, a shell holds the places of one effective distance d / √G, from which
    equal binaries are equally loud. Without one it is a sphere.
    """

    def __init__(self, sun: Floats, response: sky.SkyResponse | None, satellite: Satellite | None) -> None:
        self._sun = sun
        self._response = response
        self._satellite = satellite
        self._to_centre = math.atan2(-sun[1], -sun[0])
        cosine, sine = math.cos(self._to_centre), math.sin(self._to_centre)
        self._to_ecliptic = sky.TO_ECLIPTIC["galactic"] @ np.array(
            [[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]
        )

    def stretch(self, direction: Floats) -> Any:
        """√G, the distance over the shell's radius, in each direction, (3, ...)."""
        if self._response is None:
            return np.ones(())
        axis = self._response.axis @ self._to_ecliptic
        return np.sqrt(self._response.at(np.einsum("k,k...->...", axis, direction)))

    def at(self, radius: Floats, height: Floats, turn: Floats) -> tuple[Floats, Floats, Floats]:
        """Distances in kpc, unit vectors (3, ...), and volumes per unit of all three arguments.

        `height` and `turn` run from -1 to 1, and at 0 pass through the Galactic centre or the satellite.
        """
        satellite = self._satellite
        sun_z = 0 if satellite else self._sun[2]
        thin, narrow = (satellite.radius, satellite.radius / satellite.distance) if satellite else _CROWDING
        plane = np.clip(0, sun_z - radius, sun_z + radius)
        z, of_height = _crowded(radius + np.sign(height) * (sun_z - plane), thin, height)
        angle, of_turn = _crowded(np.pi, narrow, turn)
        rise = ((plane + z - sun_z) / radius).clip(-1, 1)
        across = np.sqrt(1 - rise**2)
        longitude = angle if satellite else angle + self._to_centre
        direction = np.array(
            np.broadcast_arrays(across * np.cos(longitude), across * np.sin(longitude), rise)
        )
        direction = self.from_grid(direction) if satellite else direction
        stretch = self.stretch(direction)
        return radius * stretch, direction, radius * of_height * of_turn * stretch**3

    def places(self, distance: Floats, direction: Floats) -> Binaries:
        """The columns x, y and z, in kpc, of places at these distances and in these directions."""
        return {name: self._sun[k] + distance * direction[k] for k, name in enumerate("xyz")}

    def from_grid(self, vectors: Floats) -> Floats:
        """Turn vectors, (3, ...), from the axes of the sky grid to those of the density."""
        return sky.turned(self._to_ecliptic.T, sky.turned(grid_to_ecliptic(self._satellite), vectors))

    def angles(self, direction: Floats) -> Binaries:
        """The ecliptic longitude and latitude of unit vectors, (3, ...)."""
        return sky.angles(sky.turned(self._to_ecliptic, direction))

    def direction(self, binaries: Binaries) -> Floats:
        """The unit vector towards each binary, (3, binaries)."""
        return sky.turned(self._to_ecliptic.T, sky.unit_vectors(*(binaries[name] for name in sky.SKY)))


def two_sided_rule(size: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre nodes and weights on each side of 0."""
    places, weights = special.roots_sh_legendre(size)
    return np.append(places, -places), np.tile(weights, 2)


def _crowded(length: Any, scale: float, place: Floats) -> tuple[Floats, Floats]:
    """A map from [-1, 1] to [-length, length] that is even in asinh(x / scale), and its derivative."""
    span = np.arcsinh(length / scale)
    return scale * np.sinh(span * place), scale * span * np.cosh(span * place)


_FINEST_ON_A_LINE, _FINEST_IN_SPACE = 2e-3, 0.1
"""In kpc. Nodes crowd towards the centre's distance, down to a spacing of this times their step."""
_GUIDE = 48, 48
"""Cells in height and in longitude, from which directions are proposed."""
_SEARCH_DIRECTIONS, _SEARCH_DISTANCES, _SEARCH_ZOOMS = 20_000, 32, 4
_COMPACT = 0.15
"""The greatest angular radius of a satellite, in radians."""


class SpaceLevel(NamedTuple):
    """The nodes' step in ln |d - centre|, and the directions on each side of the plane and the centre."""

    step: float
    heights: int
    longitudes: int


class Space(Factor):
    """The law of a binary's position, from a density that need not be normalised.

    Args:
        density: With `sun`, `density(params, x, y, z)` per kpc³, about the Galactic centre, in right-handed
            axes with z to the north Galactic pole. Without, `density(params, distance)` per kpc.
            The parameters' values and the coordinates are arrays that broadcast together.
        parameters: As for `Sources`.
        distance: The least and greatest distance from the Sun, in kpc.
        sun: Its x, y and z, in kpc.
        centre: Without `sun`, the distance in kpc near which the density has its finest detail.
        log: Whether `density` returns its natural logarithm.
        draw: `draw(params, n, rng)`, which gives the column `distance`, if you can beat a table.

    Example:
        >>> def disk(params, x, y, z):
        ...     return np.exp(-np.hypot(x, y) / params["length"] - np.abs(z) / 0.3)
        >>> space = Space(disk, {"length": 2.5}, distance=(1e-3, 60), sun=(8.1, 0, 0))
        >>> round(np.median(space.draw({"length": 2.5}, 10_000, np.random.default_rng(0))["distance"]))
        9
    """

    LEVELS = (
        SpaceLevel(0.08, 8, 8),
        SpaceLevel(0.06, 14, 16),
        SpaceLevel(0.04, 24, 32),
        SpaceLevel(0.027, 36, 50),
    )

    def __init__(
        self,
        density: Callable[..., Any],
        parameters: Any = None,
        *,
        distance: tuple[float, float],
        sun: tuple[float, float, float] | None = None,
        centre: float | None = None,
        log: bool = False,
        draw: Sampler | None = None,
    ) -> None:
        super().__init__(density, parameters, {"distance": distance}, log, draw)
        self.sun = None if sun is None else finite_array(sun, "sun", "kpc")
        if self.sun is not None and (self.sun.shape != (3,) or centre is not None):
            raise InputError("sun must be three numbers, x, y and z, and takes no centre beside it")
        low, high = self.bounds["distance"]
        middle = math.sqrt(low * high) if self.sun is None else np.linalg.norm(self.sun).clip(low, high)
        self._centre = check_number(middle if centre is None else centre, "centre", low, high, "kpc")
        self._nodes: dict[tuple[SpaceLevel, sky.SkyResponse | None], DistanceNodes] = {}

    @property
    def centre(self) -> float:
        """The distance in kpc near which the density has its finest detail."""
        return self.satellite.distance if self.satellite else self._centre

    @cached_property
    def satellite(self) -> Satellite | None:
        """Where the fiducial density lies, if it is compact and away from the Galactic centre, or None."""
        if self.sun is None:
            return None
        mean, radius, log_mass = self._locate(np.zeros(3), 0.0)
        distance = float(np.linalg.norm(mean))
        if not radius < _COMPACT * distance or np.linalg.norm(self.sun + mean) < 5 * radius:
            return None
        if self._locate(mean, 10 * radius)[2] > log_mass - 5:  # a grid on one clump would miss another
            return None
        # The density's axes differ from the Galactic ones by a turn about z.
        longitude = math.atan2(mean[1], mean[0]) - math.atan2(-self.sun[1], -self.sun[0])
        return Satellite(longitude, math.asin(mean[2] / distance), distance, radius)

    def _locate(self, hole: Floats, hole_radius: float) -> tuple[Floats, float, float]:
        """The fiducial density outside a sphere: its mean offset from the Sun, its width, and ln of its mass.

        Lengths are in kpc. A compact density is looked at again in ever finer cubes about its mean.
        """
        assert self.sun is not None
        low, high = self.bounds["distance"]
        index = np.arange(_SEARCH_DIRECTIONS) + 0.5  # of a Fibonacci lattice, which covers the sky evenly
        angles = np.pi * (3 - math.sqrt(5)) * index, np.arcsin(2 * index / len(index) - 1)
        radii = np.geomspace(max(low, high / 200), high, _SEARCH_DISTANCES)
        spacing = math.log(radii[1] / radii[0])
        offsets = (sky.unit_vectors(*angles)[..., None] * radii).reshape(3, -1)
        volumes: Any = 4 * np.pi / len(index) * spacing * np.tile(radii**3, len(index))
        for zoom in range(_SEARCH_ZOOMS):
            distance = np.linalg.norm(offsets, axis=0)
            places = dict(zip("xyz", (self.sun[:, None] + offsets)[:, None], strict=True))
            is_counted = np.linalg.norm(offsets - hole[:, None], axis=0) > hole_radius
            is_counted &= (distance > 0.999 * low) & (distance < 1.001 * high)
            logs = np.where(is_counted, self.log_density(select(self.tried, [0]), places)[0], -np.inf)
            if logs.max() == -np.inf:
                return np.zeros(3), math.inf, -math.inf
            masses = np.exp(logs - logs.max()) * volumes
            mean = np.average(offsets, axis=1, weights=masses)
            width = math.sqrt(max(np.average(distance**2, weights=masses) - mean @ mean, 0) / 3)
            if width > _COMPACT * np.linalg.norm(mean):
                break
            step = 0.3 * max(width, (spacing + 0.02) * np.linalg.norm(mean) / 2 / 4**zoom)
            offsets = mean[:, None] + step * (np.indices((31, 31, 31)).reshape(3, -1) - 15)
            volumes = step**3
        return mean, width, logs.max() + math.log(masses.sum())

    def nodes(
        self, level: SpaceLevel | None = None, response: sky.SkyResponse | None = None
    ) -> "DistanceNodes":
        """The quadrature of a `level`, on shells of effective distance if a sky `response` is given."""
        key = level or self.level, response
        if key not in self._nodes:
            self._nodes[key] = DistanceNodes(self, *key)
        return self._nodes[key]

    def log_marginal(self, values: Floats, points: Hyperparameters) -> Floats:
        low, high = self.bounds["distance"]
        logs = self.nodes().at(values.clip(low, high))(self.nodes().evaluate(points)[0])
        return np.where((values >= low) & (values <= high), logs, -np.inf)

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """`n` binaries' distances, in kpc."""
        if self._draw:
            return self.own_draw(params, n, rng)
        nodes = self.nodes()
        shares = nodes.step_shares(as_point(params))
        step = rng.permutation(np.repeat(np.arange(len(shares)), rng.multinomial(n, shares)))
        return {"distance": nodes.steps[step] + nodes.widths[step] * rng.random(n)}

    def _cumulative(self, points: Hyperparameters, level: SpaceLevel) -> Floats:
        """Also of the power, which the nearest binaries make."""
        nodes = self.nodes(level)
        shares = nodes.evaluate(points)[1]
        power = shares * np.minimum(
            np.exp(CELL * np.arange(shares.shape[1]) + nodes.first) * self.centre**2, 100
        )
        return np.stack(
            [each.cumsum(axis=1) / each.sum(axis=1, keepdims=True) for each in (shares, power)], axis=1
        )


class DistanceNodes:
    """Turns a space's density into a law of v = -2 ln d, where d is the radius of its `Shells`.

    Attributes:
        centre: The radius of the shell through the Galactic centre or the satellite, in kpc.
        distances: Where the density is evaluated.
        steps: The edges of the intervals over which its interpolation is summed.
        first: v at the centre of the first cell, which is the farthest.
    """

    def __init__(self, space: Space, level: SpaceLevel, response: sky.SkyResponse | None) -> None:
        self._space = space
        low, high = space.bounds["distance"]
        centre = space.centre
        self.shells = None if space.sun is None else Shells(space.sun, response, space.satellite)
        if self.shells and space.sun is not None and response:
            high, low = np.array([high, low]) / np.sqrt(response.extremes)
            towards = self.shells.from_grid(np.eye(3)[0]) if space.satellite else -space.sun
            centre /= float(self.shells.stretch(towards / (np.linalg.norm(towards) + 1e-300)))
        self.centre = centre
        finest = _FINEST_IN_SPACE if self.shells else _FINEST_ON_A_LINE
        finest = space.satellite.radius if space.satellite else finest
        # An index that grows with ln |d - centre| and, near the Sun, with ln d.
        offsets = np.geomspace(finest / 100, high, 4000)
        fine = np.unique(
            np.r_[centre + np.r_[-offsets, 0, offsets], np.geomspace(low, high, 4000)].clip(low, high)
        )
        index = (np.arcsinh((fine - centre) / finest) + np.log(fine / (fine + centre)) / 3) / level.step
        self.distances = np.interp(np.linspace(index[0], index[-1], int(np.ptp(index)) + 4), index, fine)
        if self.shells:
            heights, of_heights = two_sided_rule(level.heights)
            turns, of_turns = two_sided_rule(level.longitudes)
            self._places, volumes = self._on_shells(self.distances[:, None, None], heights[:, None], turns)
            self._volumes = volumes * of_heights[:, None] * of_turns

        # The centre is the middle of a cell, so that a bulge narrower than a cell still lies right.
        nearest, farthest = np.rint(2 * np.log([low / centre, high / centre]) / CELL)
        edges = (centre * np.exp(CELL / 2 * (np.arange(nearest, farthest + 2) - 0.5))).clip(low, high)
        self.first = -2 * math.log(centre) - CELL * farthest
        self.n_cells = len(edges) - 1
        is_close = np.gradient(np.log(self.distances)) < CELL / 2
        self.steps = np.unique(np.append(edges, self.distances[is_close]))
        self.widths = np.diff(self.steps)
        middles = self.steps[:-1] + self.widths / 2
        self._cells = self.n_cells - np.searchsorted(edges, middles)
        self.on_steps = self.at(middles)

    def at(self, distance: Floats) -> Interpolator:
        return Interpolator(np.log(self.distances), np.log(distance))

    def evaluate(self, points: Hyperparameters) -> tuple[Floats, Floats, Floats]:
        """ln p(d) at the nodes, (points, nodes); the share in each cell of v; and ln of the integral."""
        own, which = distinct(points, self._space.parameters)
        logs = self._log_density(own)
        top = np.maximum(logs.max(axis=1), -1e300)
        logs = np.maximum(logs - top[:, None], FLOOR)
        density = self.on_steps(logs).T
        shares, totals = _sum_by_cell(np.exp(density, out=density), self.widths, self._cells, self.n_cells)
        self._space.require_mass(totals, own)
        logs = np.where(logs > FLOOR, logs - np.log(totals)[:, None], FLOOR)
        return logs[which], (shares / totals).T[which], (top + np.log(totals))[which]

    def step_shares(self, point: Hyperparameters) -> Floats:
        shares = np.exp(self.on_steps(self.evaluate(point)[0]))[0] * self.widths
        return shares / shares.sum()

    def place(self, point: Hyperparameters, radius: Floats, rng: np.random.Generator) -> Binaries:
        """The distance and the sky of one binary on each of these shells."""
        assert self.shells

        def log_density(radius: Floats, cube: Floats) -> Floats:
            places, volumes = self._on_shells(radius, *(2 * cube - 1))
            with np.errstate(divide="ignore"):
                return self._space.log_density(point, places)[0] + np.log(volumes)

        used, group = np.unique(np.searchsorted(self.distances[:-1], radius), return_inverse=True)
        guides = log_density(self.distances[used, None], cell_centres(_GUIDE))
        cube, _ = draw_in_cube(lambda cube: log_density(radius, cube), guides, _GUIDE, group, rng)
        distance, direction, _ = self.shells.at(radius, *(2 * cube - 1))
        return {"distance": distance.clip(*self._space.bounds["distance"])} | self.shells.angles(direction)

    def _on_shells(self, radius: Floats, height: Floats, turn: Floats) -> tuple[Binaries, Floats]:
        """Places, and their volumes, which are 0 beyond the bounds."""
        assert self.shells
        distance, direction, volumes = self.shells.at(radius, height, turn)
        inside = distance.clip(*self._space.bounds["distance"])
        places = select(self.shells.places(inside, direction), None)
        return places, volumes * (np.abs(inside / distance - 1) < 1e-9)

    def _log_density(self, points: Hyperparameters) -> Floats:
        if not self.shells:
            return self._space.log_density(points, {"distance": self.distances[None]})
        rows = []
        for row in range(len(points["n_binaries"])):
            density, log_scale = self._space.scaled_density(select(points, [row]), self._places)
            sums = np.einsum("dhl,dhl->d", density[0], self._volumes)
            rows.append(np.where(sums > 0, log_or_floor(sums) + log_scale, -np.inf))
        return np.array(rows)


@kernel
def _sum_by_cell(density: Floats, widths: Floats, cells: Ints, n_cells: int) -> tuple[Floats, Floats]:
    """Also the totals: NumPy would add a lone point's in another order, and so round them differently."""
    shares = np.zeros((n_cells, density.shape[1]))
    totals = np.zeros(density.shape[1])
    for step in range(len(density)):
        target = shares[cells[step]]
        source = density[step]
        width = widths[step]
        for point in range(len(source)):
            target[point] += width * source[point]
    for cell in range(n_cells):
        for point in range(len(totals)):
            totals[point] += shares[cell, point]
    return shares, totals
