"""The second factor of a component: where its binaries are, and the quadrature over that space.

The quadrature lies on shells about the Sun. Its nodes crowd towards the Galactic plane and centre or, if the
density is that of a satellite, towards the satellite. "Sets" in a shape counts sets of hyperparameters.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..physics import sky
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, finite_array, select
from ..runtime.errors import InputError, check_number
from ..selection.kernels import kernel
from .interpolation import FLOOR, Interpolator, log_or_floor
from .parameters import Limits, as_batch, distinct, one_by_one
from .power_table import CELL
from .user_density import Density, Factor, Sampler, cell_centres, draw_in_cube

Response = sky.SkyResponse | None
_CROWDING = 0.05, 0.05
"""Directions crowd to within this height of the plane, in kpc, and this angle of the centre."""
_FINEST_ON_A_LINE, _FINEST_IN_SPACE = 2e-3, 0.1
"""Shells crowd towards the centre's distance, down to a spacing of this many kpc times the level's step."""
_GUIDE = 48, 48
"""The number of cells in height and in longitude, in the table that proposes a binary's direction."""
_SEARCH_DIRECTIONS, _SEARCH_DISTANCES, _SEARCH_ZOOMS = 20_000, 32, 4
_SATELLITE_REACH = 40
"""How far the quadrature over a satellite extends across the sky, in units of its radius."""
_COMPACT = 0.15
"""The greatest angular radius of a satellite, in radians."""


class Satellite(NamedTuple):
    """A compact group of binaries away from the Galactic centre, on which a space's grids are centred.

    Attributes:
        longitude: Its Galactic longitude, in radians.
        latitude: Its Galactic latitude, in radians.
        distance: Its distance from the Sun, in kpc.
        radius: The standard deviation of its binaries' positions along one axis, in kpc.
    """

    longitude: float
    latitude: float
    distance: float
    radius: float


def grid_to_ecliptic(satellite: Satellite | None) -> Floats:
    """Return the rotation, (3, 3), to ecliptic axes from a sky grid's, whose x axis points at its centre.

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

    def __init__(self, space: "Space", sun: Floats, response: Response) -> None:
        self._sun = sun
        self._response = response
        self._satellite = space._satellite
        self._bounds = space.bounds["distance"]
        self._to_centre = math.atan2(-sun[1], -sun[0])
        cosine, sine = math.cos(self._to_centre), math.sin(self._to_centre)
        to_galactic = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
        self._to_ecliptic = sky.TO_ECLIPTIC["galactic"] @ to_galactic

    def stretch(self, direction: Floats) -> Any:
        """Return √G, which is the distance over the shell's radius, for unit vectors (3, ...)."""
        if self._response is None:
            return np.ones(())
        axis = self._response.axis @ self._to_ecliptic
        return np.sqrt(self._response.at(np.einsum("k,k...->...", axis, direction)))

    def at(self, radius: Floats, height: Floats, azimuth: Floats) -> tuple[Floats, Floats, Floats]:
        """Return distances in kpc, unit vectors (3, ...), and volumes per unit of all three arguments.

        `height` and `azimuth` run from -1 to 1, and at 0 pass through the Galactic centre or the satellite.
        """
        satellite = self._satellite
        sun_z = 0 if satellite else self._sun[2]
        thin, narrow = (satellite.radius, satellite.radius / satellite.distance) if satellite else _CROWDING
        plane = np.clip(0, sun_z - radius, sun_z + radius)
        reach = _SATELLITE_REACH if satellite else math.inf
        highest = np.minimum(radius + np.sign(height) * (sun_z - plane), reach * thin)
        z, of_height = _crowded(highest, thin, height)
        angle, of_azimuth = _crowded(min(np.pi, reach * narrow), narrow, azimuth)
        rise = ((plane + z - sun_z) / radius).clip(-1, 1)
        across = np.sqrt(1 - rise**2)
        longitude = angle if satellite else angle + self._to_centre
        components = across * np.cos(longitude), across * np.sin(longitude), rise
        direction = np.array(np.broadcast_arrays(*components))
        direction = self.from_grid(direction) if satellite else direction
        stretch = self.stretch(direction)
        return radius * stretch, direction, radius * of_height * of_azimuth * stretch**3

    def places(self, distance: Floats, direction: Floats, volumes: Any = 1.0) -> tuple[Binaries, Floats]:
        """Return x, y and z in kpc, each (1, ...), and the `volumes` with 0 where out of the space's bounds.

        Such places are moved onto the bounds, so that the density is never called outside them.
        """
        inside = distance.clip(*self._bounds)
        places = {name: (self._sun[k] + inside * direction[k])[None] for k, name in enumerate("xyz")}
        return places, volumes * (np.abs(inside / distance - 1) < 1e-9)

    def on_grid(self, radius: Floats, thickness: Floats, vectors: Floats) -> tuple[Binaries, Floats]:
        """Return the `places` where shells meet a sky grid's unit vectors, with the volumes per steradian."""
        direction = self.from_grid(vectors)
        stretch = self.stretch(direction)
        return self.places(radius * stretch, direction, radius**2 * thickness * stretch**3)

    def from_grid(self, vectors: Floats) -> Floats:
        """Rotate vectors, (3, ...), from the axes of the sky grid to those of the density."""
        return sky.rotate(self._to_ecliptic.T, sky.rotate(grid_to_ecliptic(self._satellite), vectors))

    def angles(self, direction: Floats) -> Binaries:
        """Return the ecliptic longitude and latitude, in radians, of unit vectors, (3, ...)."""
        return sky.angles(sky.rotate(self._to_ecliptic, direction))

    def direction(self, binaries: Binaries) -> Floats:
        """Return the unit vector towards each binary, (3, binaries)."""
        return sky.rotate(self._to_ecliptic.T, sky.unit_vectors(*(binaries[name] for name in sky.SKY)))


def _two_sided_rule(size: int) -> tuple[Floats, Floats]:
    """Return `size` Gauss–Legendre nodes on each side of 0, between -1 and 1, and their weights."""
    places, weights = special.roots_sh_legendre(size)
    return np.append(places, -places), np.tile(weights, 2)


def _crowded(length: Any, scale: float, place: Floats) -> tuple[Floats, Floats]:
    """Map [-1, 1] onto [-length, length], evenly in asinh(x / scale). Returns x and its derivative."""
    span = np.arcsinh(length / scale)
    return scale * np.sinh(span * place), scale * span * np.cosh(span * place)


class SpaceLevel(NamedTuple):
    """How fine a quadrature over a space is.

    Attributes:
        step: The spacing of the shells in ln abs(d - centre).
        heights: The number of directions on each side of the plane.
        longitudes: The number of directions on each side of the centre.
    """

    step: float
    heights: int
    longitudes: int


class Space(Factor):
    """The distribution of a binary's position, given by a density that need not be normalised.

    Args:
        density: With `sun`, the function `density(params, x, y, z)`, which returns the density per kpc³. Its
            axes are right-handed, have their origin at the Galactic centre, and have z towards the north
            Galactic pole. Without `sun`, the function `density(params, distance)`, which returns the density
            per kpc. The values in `params` and the coordinates are arrays that broadcast together.
        parameters: The density's hyperparameters, declared as for `Sources`.
        distance: The least and greatest distance from the Sun, in kpc.
        sun: The Sun's x, y and z, in kpc.
        centre: Without `sun`, the distance in kpc near which the density has its finest detail.
        log: Whether `density` returns the natural logarithm of the density.
        draw: A function `draw(params, n, rng)` that returns the column `distance` for `n` binaries. Give one
            only if it is faster than the default, which draws from a table.

    Example:
        >>> def disk(params, x, y, z):
        ...     return np.exp(-np.hypot(x, y) / params["length"] - np.abs(z) / 0.3)
        >>> space = Space(disk, {"length": 2.5}, distance=(1e-3, 60), sun=(8.1, 0, 0))
        >>> round(np.median(space.draw({"length": 2.5}, 10_000, np.random.default_rng(0))["distance"]))
        9
    """

    _LEVELS = (
        SpaceLevel(0.08, 8, 8),
        SpaceLevel(0.06, 14, 16),
        SpaceLevel(0.04, 24, 32),
        SpaceLevel(0.027, 36, 50),
    )
    _CHOICES = "_level", "_satellite", "_nodes_by_level"

    def __init__(
        self,
        density: Density,
        parameters: Any = None,
        *,
        distance: Limits,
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
        self._given_centre = check_number(middle if centre is None else centre, "centre", low, high, "kpc")

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """Draw the distances of independent binaries.

        Args:
            params: One value for each of the density's hyperparameters.
            n: The number of binaries.
            rng: The source of random numbers.

        Returns:
            The column `distance`, in kpc from the Sun, of the shape (n,).
        """
        if self._draw:
            return self._checked_draw(params, n, rng)
        nodes = self._nodes()
        shares = nodes.step_shares(as_batch(params))
        step = rng.permutation(np.repeat(np.arange(len(shares)), rng.multinomial(n, shares)))
        return {"distance": nodes.steps[step] + nodes.widths[step] * rng.random(n)}

    @property
    def _centre(self) -> float:
        """The distance in kpc near which the density has its finest detail."""
        return self._satellite.distance if self._satellite else self._given_centre

    @cached_property
    def _satellite(self) -> Satellite | None:
        """Where the fiducial density lies, if it is compact and away from the Galactic centre, or None."""
        if self.sun is None:
            return None
        mean, radius, _ = self._locate(0, np.zeros(3), 0.0)
        distance = float(np.linalg.norm(mean))
        if not radius < _COMPACT * distance or np.linalg.norm(self.sun + mean) < 5 * radius:
            return None
        for row in range(len(self._validated["n_binaries"])):  # a grid on one clump would miss another
            if self._locate(row, mean, 15 * radius)[2] > self._locate(row, mean, 0.0)[2] - 5:
                return None
        # The density's axes differ from the Galactic ones by a rotation about z.
        longitude = math.atan2(mean[1], mean[0]) - math.atan2(-self.sun[1], -self.sun[0])
        return Satellite(longitude, math.asin(mean[2] / distance), distance, radius)

    def _locate(self, row: int, hole: Floats, hole_radius: float) -> tuple[Floats, float, float]:
        """Return the density's mean offset from the Sun, its width, and ln of its integral.

        `row` picks one of the validated sets of hyperparameters, of which the first is the fiducial one.
        Lengths are in kpc, and the sphere about `hole` is left out.
        A compact density is looked at again in ever finer cubes about its mean.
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
            logs = np.where(is_counted, self._log_density(select(self._validated, [row]), places)[0], -np.inf)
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

    @cached_property
    def _nodes_by_level(self) -> dict[tuple[SpaceLevel, Response], "DistanceNodes"]:
        return {}

    def _nodes(self, level: SpaceLevel | None = None, response: Response = None) -> "DistanceNodes":
        """Return the quadrature of a `level`, on shells of effective distance if a `response` is given."""
        key = level or self._level, response
        if key not in self._nodes_by_level:
            self._nodes_by_level[key] = DistanceNodes(self, *key)
        return self._nodes_by_level[key]

    def _log_marginal(self, column: str, values: Floats, params: Hyperparameters) -> Floats:
        """Return ln of the normalised density of distance at `values` within its bounds, (sets, values)."""
        return self._nodes().at(values)(self._nodes().evaluate(params)[0])

    def _cumulative(self, params: Hyperparameters, level: SpaceLevel) -> Floats:
        """Return the cumulative distributions in v of the binaries and of their power, (sets, 2, cells)."""
        nodes = self._nodes(level)
        shares = nodes.evaluate(params)[1]
        relative_power = np.exp(nodes.cells) * self._centre**2
        both = np.stack([shares, shares * np.minimum(relative_power, 100)], axis=1)
        return both.cumsum(axis=-1) / both.sum(axis=-1, keepdims=True)


class DistanceNodes:
    """A quadrature that turns a space's density into a histogram of v = -2 ln d.

    Here d is the distance in kpc or, with a sky `response`, the effective distance. The density is evaluated
    on a few shells, interpolated to many narrow steps, and then summed into the cells of the histogram.

    Attributes:
        shells: The geometry of the shells. It exists only if the space has a `sun`.
        centre: The radius of the shell through the Galactic centre or the satellite, in kpc.
        distances: The radii at which the density is evaluated, in kpc.
        steps: The edges of the steps, in kpc.
        widths: The widths of the steps, in kpc.
        cells: v at the centre of each cell. There are `n_cells`, and the `first` is the farthest.
    """

    def __init__(self, space: Space, level: SpaceLevel, response: Response) -> None:
        self._space = space
        low, high = space.bounds["distance"]
        centre = space._centre
        finest = _FINEST_ON_A_LINE
        if space.sun is not None:
            self.shells = Shells(space, space.sun, response)
            finest = space._satellite.radius if space._satellite else _FINEST_IN_SPACE
            if response:
                high, low = np.array([high, low]) / np.sqrt(response.extremes)
                towards = self.shells.from_grid(np.eye(3)[0]) if space._satellite else -space.sun
                centre /= float(self.shells.stretch(towards / (np.linalg.norm(towards) + 1e-300)))
        self.centre = centre
        # The shells are even in an index that grows with ln |d - centre| and, near the Sun, with ln d.
        offsets = np.geomspace(finest / 100, high, 4000)
        fine = np.r_[centre - offsets, centre, centre + offsets, np.geomspace(low, high, 4000)]
        fine = np.unique(fine.clip(low, high))
        index = (np.arcsinh((fine - centre) / finest) + np.log(fine / (fine + centre)) / 3) / level.step
        self.distances = np.interp(np.linspace(index[0], index[-1], int(np.ptp(index)) + 4), index, fine)
        if space.sun is not None:
            # The levels are judged on the density's shape, but a satellite's integral needs more nodes.
            spare = 8 if space._satellite else 0
            heights, of_heights = _two_sided_rule(level.heights + spare)
            azimuths, of_azimuths = _two_sided_rule(level.longitudes + spare)
            on_shells = self.shells.at(self.distances[:, None, None], heights[:, None], azimuths)
            self._places, volumes = self.shells.places(*on_shells)
            self._volumes = volumes * of_heights[:, None] * of_azimuths

        # The centre is the middle of a cell, so that a bulge narrower than a cell is not displaced.
        nearest, farthest = np.rint(2 * np.log([low / centre, high / centre]) / CELL)
        edges = (centre * np.exp(CELL / 2 * (np.arange(nearest, farthest + 2) - 0.5))).clip(low, high)
        self.first = -2 * math.log(centre) - CELL * farthest
        self.n_cells = len(edges) - 1
        self.cells = self.first + CELL * np.arange(self.n_cells)
        is_close = np.gradient(np.log(self.distances)) < CELL / 2
        self.steps = np.unique(np.append(edges, self.distances[is_close]))
        self.widths = np.diff(self.steps)
        middles = self.steps[:-1] + self.widths / 2
        self._cell_of_step = self.n_cells - np.searchsorted(edges, middles)
        self._to_steps = self.at(middles)

    def at(self, distance: Floats) -> Interpolator:
        """Return the function that interpolates ln p(d) from the shells to these distances, in kpc."""
        return Interpolator(np.log(self.distances), np.log(distance))

    def evaluate(self, params: Hyperparameters) -> tuple[Floats, Floats, Floats]:
        """Integrate the density over each shell, and normalise it.

        Returns:
            ln p(d) per kpc on the shells, (sets, shells); the share of the binaries in each cell of v,
            (sets, cells); and ln of the integral of the user's density, (sets,).
        """
        own, which = distinct(params, self._space.parameters)
        logs = self._log_density(own)
        top = np.maximum(logs.max(axis=1), -1e300)
        logs = np.maximum(logs - top[:, None], FLOOR)
        density = self._to_steps(logs).T
        shares, totals = _sum_by_cell(np.exp(density, density), self.widths, self._cell_of_step, self.n_cells)
        self._space._require_mass(totals, own)
        logs = np.where(logs > FLOOR, logs - np.log(totals)[:, None], FLOOR)
        return logs[which], (shares / totals).T[which], (top + np.log(totals))[which]

    def step_shares(self, params: Hyperparameters) -> Floats:
        """Return the share of the binaries in each step, (steps,), for one set of hyperparameters."""
        shares = np.exp(self._to_steps(self.evaluate(params)[0]))[0] * self.widths
        return shares / shares.sum()

    def place(self, params: Hyperparameters, radius: Floats, rng: np.random.Generator) -> Binaries:
        """Draw one binary on the shell of each `radius`, and return its distance and ecliptic position."""

        def log_density(radius: Floats, cube: Floats) -> Floats:
            """Return ln of the density per unit of height and azimuth, which `cube` gives between 0 and 1."""
            places, volumes = self.shells.places(*self.shells.at(radius, *(2 * cube - 1)))
            with np.errstate(divide="ignore"):
                return self._space._log_density(params, places)[0] + np.log(volumes)

        used, group = np.unique(np.searchsorted(self.distances[:-1], radius), return_inverse=True)
        guides = log_density(self.distances[used, None], cell_centres(_GUIDE))
        cube, _ = draw_in_cube(lambda cube: log_density(radius, cube), guides, _GUIDE, group, rng)
        distance, direction, _ = self.shells.at(radius, *(2 * cube - 1))
        return {"distance": distance.clip(*self._space.bounds["distance"])} | self.shells.angles(direction)

    def _log_density(self, params: Hyperparameters) -> Floats:
        """Return ln of the unnormalised density per kpc on each shell, (sets, shells)."""
        if self._space.sun is None:
            return self._space._log_density(params, {"distance": self.distances[None]})
        rows = []
        for each in one_by_one(params):
            density, log_scale = self._space._scaled_density(each, self._places)
            sums = np.einsum("dhl,dhl->d", density[0], self._volumes)
            rows.append(np.where(sums > 0, log_or_floor(sums) + log_scale, -np.inf))
        return np.array(rows)


@kernel
def _sum_by_cell(density: Floats, widths: Floats, cells: Ints, n_cells: int) -> tuple[Floats, Floats]:
    """Return Σ p(d) Δd over the steps of each cell, (cells, sets), and over all the cells, (sets,).

    NumPy would add the totals of a lone set in another order than a batch's, and so round them differently.
    """
    shares = np.zeros((n_cells, density.shape[1]))
    totals = np.zeros(density.shape[1])
    for step in range(len(density)):
        target = shares[cells[step]]
        source = density[step]
        width = widths[step]
        for row in range(len(source)):
            target[row] += width * source[row]
    for cell in range(n_cells):
        for row in range(len(totals)):
            totals[row] += shares[cell, row]
    return shares, totals
