"""Grids of directions and distances on which a component's binaries are counted.

`Rays` serves the integrals over each binary's errors, and `ShellShares` the sky of the foreground. Both lie
on shells of effective distance, and crowd towards the Galactic plane and centre or towards a satellite.
"""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..detectors import constellation
from ..physics import sky
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Singles
from .component import Component
from .interpolation import onto_nodes, sharpening, spread
from .power_table import CELL
from .space import Satellite, grid_to_ecliptic

_RAY_GROWTH, _DIRECTION_GROWTH, _SHELL_GROWTH = 0.25, 0.35, 0.2
"""How much the spacing of nodes grows from one to the next, for rays, directions and their shells."""
_GALACTIC_CORES = 0.03, 0.07
"""In radians of latitude and longitude. Within these of the Galactic centre, nodes are evenly spaced."""
_SHELL_CORE = 0.5
"""In kpc. Within this of the Galactic centre's distance, shells are evenly spaced."""
_SAMPLES_PER_STEP = 16
_POOLED_CELLS = 5
_LEAST_SHARE = 1e-22
"""Products of smaller shares would be subnormal numbers, which are slow."""


class Axis(NamedTuple):
    """Nodes in an angle from -`end` to `end`, crowded within `core` of 0.

    Node k lies where scale · (asinh(angle / core) + angle / arm) + (size - 1) / 2 is k.
    """

    end: float
    core: float
    arm: float
    scale: float
    size: int

    def place(self, angle: Floats) -> Floats:
        """Return the fractional index of each angle among the nodes."""
        return self.scale * (np.arcsinh(angle / self.core) + angle / self.arm) + (self.size - 1) / 2

    def density(self, angle: Floats) -> Floats:
        """Return the number of nodes per radian at each angle."""
        return self.scale * (1 / np.hypot(angle, self.core) + 1 / self.arm)

    def angles(self, per_node: int = 1) -> Floats:
        """Return the angles of the nodes in radians, or of `per_node` even samples about each."""
        fine = np.linspace(-self.end, self.end, 200_001)
        return np.interp((np.arange(self.size * per_node) + 0.5) / per_node - 0.5, self.place(fine), fine)


def _axes(satellite: Satellite | None, arms: tuple[float, float], growth: float) -> list[Axis]:
    """Return the nodes in latitude and in longitude, in the axes of `grid_to_ecliptic`."""
    cores = [satellite.radius / satellite.distance] * 2 if satellite else _GALACTIC_CORES
    axes = []
    for end, core, arm in zip((math.pi / 2, math.pi), cores, arms, strict=True):
        length = 2 * (math.asinh(end / core) + end / arm)
        size = math.ceil(length / growth)
        axes.append(Axis(end, core, arm, size / length, size))
    return axes


def _shells(component: Component, samples: Floats, near_sun: float, growth: float, spare: int = 0) -> Any:
    """Lay out shells that crowd towards the space's centre and, with the weight `near_sun`, towards the Sun.

    Returns their radii and thicknesses in kpc, and the fractional index among them of the radii `samples`.
    """
    space = component.space
    core = space._satellite.radius if space._satellite else _SHELL_CORE
    # The sky response moves the centre to another shell, which matters only if that lies outside the core.
    centre = space._centre if abs(component.nodes.centre - space._centre) < core else component.nodes.centre
    index = np.arcsinh((samples - centre) / core) + near_sun * np.log(samples / (samples + centre))
    size = math.ceil(np.ptp(index) / growth) + spare
    index = (index - index[0]) / np.ptp(index) * size - 0.5
    nodes = np.arange(size)
    return np.interp(nodes, index, samples), np.interp(nodes, index, np.gradient(samples, index)), index


class Rays:
    """A component's distribution of v = -2 ln d along rays from the Sun, where d is the effective distance.

    A component with no sky has only the distribution over the whole sky.

    Attributes:
        first: The index of the first of the even nodes in v that the space reaches.
        size: The number of nodes in v that it reaches.
        latitudes: The rays' nodes in latitude.
        longitudes: Their nodes in longitude.
        to_ecliptic: The rotation from the axes of those nodes to ecliptic ones.
    """

    def __init__(self, component: Component, step: float, fineness: int) -> None:
        self._space = component.space
        self._nodes = nodes = component.nodes
        self.has_sky = component.has_sky
        growth = _RAY_GROWTH / fineness
        self.to_ecliptic = grid_to_ecliptic(self._space._satellite)
        self.latitudes, self.longitudes = _axes(self._space._satellite, (2.5, 2.0), growth)
        if self.has_sky:
            nearest, farthest = np.log(nodes.distances[[0, -1]])
            samples = np.exp(np.arange(nearest, farthest, step / 2 / _SAMPLES_PER_STEP))
            radius, thickness, index = _shells(component, samples, 0.7, growth, spare=4)
            self.first, on_lattice = onto_nodes(-2 * np.log(samples) / step)
            on_shells = spread(index, len(radius)).T * np.gradient(index)
            self._to_lattice = sharpening(len(radius)) @ on_shells @ on_lattice
            self._lay_out(radius, thickness)
        else:
            self.first, self._to_lattice = onto_nodes(nodes.cells / step)
        self.size = self._to_lattice.shape[1]

    def _lay_out(self, radius: Floats, thickness: Floats) -> None:
        """Find the places where the rays meet these shells, and the volume that each stands for."""
        latitude = self.latitudes.angles()[:, None, None]
        longitude = self.longitudes.angles()[:, None]
        vectors = sky.unit_vectors(*np.broadcast_arrays(longitude, latitude))
        self._places, volumes = self._nodes.shells.on_grid(radius, thickness, vectors)
        # The factor cos b of the solid angle goes with the likelihood, so that the poles are ordinary.
        self._volumes = volumes / (self.latitudes.density(latitude) * self.longitudes.density(longitude))
        fine = self.latitudes.angles(_SAMPLES_PER_STEP)
        on_nodes = spread(self.latitudes.place(fine), self.latitudes.size)
        self._cosines = np.cos(fine) @ on_nodes / _SAMPLES_PER_STEP
        self._up = sharpening(self.latitudes.size).astype(np.float32)
        self._around = sharpening(self.longitudes.size, is_periodic=True).astype(np.float32)

    def evaluate(self, params: Hyperparameters, first: int, size: int) -> tuple[Singles, Floats]:
        """Return the share of the binaries at each node of v, along each ray and over the whole sky.

        The former is (latitudes, longitudes, size), from the node `first`. The latter has all the nodes.
        """
        if not self.has_sky:
            return np.empty((0, 0, size), np.float32), self._nodes.evaluate(params)[1][0] @ self._to_lattice
        masses = self._space._scaled_density(params, self._places)[0][0] * self._volumes
        whole = self._cosines @ self._up @ masses.sum(axis=1) @ self._to_lattice
        self._space._require_mass(whole.sum(keepdims=True), params)
        masses *= 1 / whole.sum()
        shares = np.maximum(masses, _LEAST_SHARE, out=masses).astype(np.float32)
        shares = self._around @ (self._up @ shares.reshape(len(shares), -1)).reshape(shares.shape)
        rays = shares.reshape(-1, shares.shape[-1]) @ self.window(self._to_lattice, first, size)
        return rays.reshape(*shares.shape[:2], size), whole / whole.sum()

    def angular_reach(self) -> float:
        """Return the angle from the grid's centre, in radians, that holds nearly all of the binaries."""
        if not (self.has_sky and self._space._satellite):
            return math.pi
        masses = self._space._scaled_density(self._space._validated, self._places)[0]
        masses = (masses * self._volumes).sum(axis=-1)
        is_filled = (masses > 1e-12 * masses.max(axis=(1, 2), keepdims=True)).any(axis=0)
        cosines = np.outer(np.cos(self.latitudes.angles()), np.cos(self.longitudes.angles()))
        return (1 + _RAY_GROWTH) * math.acos(cosines[is_filled].min())

    def window(self, values: Floats, first: int, size: int) -> Singles:
        """Return `size` nodes, from `first`, of values whose last axis has all the nodes of v."""
        nodes = first - self.first + np.arange(size)
        kept = values.take(nodes, axis=-1, mode="clip") * ((nodes >= 0) & (nodes < self.size))
        return (kept * (np.abs(kept) > _LEAST_SHARE)).astype(np.float32)


class Directions:
    """A quadrature over the sky. The Galactic one, `directions()`, holds the sky of every foreground.

    Attributes:
        vectors: The nodes as unit vectors in the axes of `grid_to_ecliptic`, (3, directions).
        position: Their ecliptic `longitude` and `latitude` in radians, as a table of binaries has them.
        solid_angles: Their weights, in sr.
    """

    def __init__(self, satellite: Satellite | None) -> None:
        self._up, self._around = up, around = _axes(satellite, (1.0, 1.0), _DIRECTION_GROWTH)
        latitude, longitude = (own.ravel() for own in np.meshgrid(up.angles(), around.angles()))
        self.size = len(latitude)
        self.vectors = sky.unit_vectors(longitude, latitude)
        self.solid_angles = np.cos(latitude) / (up.density(latitude) * around.density(longitude))
        self.position = sky.angles(sky.rotate(grid_to_ecliptic(satellite), self.vectors))
        self.longitude, self.latitude = self.position.values()

    @cached_property
    def cartwheel_response(self) -> Floats:
        """The sky response G of a cartwheeling detector in each direction."""
        return constellation.CARTWHEEL.at(np.sin(self.latitude))

    @cached_property
    def moments(self) -> Floats:
        """Q₁ / G of equation (U) for the three polarisations of `direction_moments`, (3, directions, 15)."""
        moments = constellation.direction_moments(self.longitude, self.latitude)
        return moments / self.cartwheel_response[:, None]

    def draw_in(self, cells: Ints, rng: np.random.Generator) -> Binaries:
        """Draw an ecliptic position in each of these cells, evenly in the indices of both axes."""
        places = np.divmod(cells, self._up.size) + rng.random((2, len(cells))) - 0.5
        angles = (np.interp(own, *table) for own, table in zip(places, self._inverses, strict=True))
        return sky.angles(sky.rotate(sky.TO_ECLIPTIC["galactic"], sky.unit_vectors(*angles)))

    def locate(self, binaries: Binaries) -> tuple[Ints, Floats]:
        """Return each position's cell, and ln of the density of `draw_in` there, per rad²."""
        longitude, latitude = sky.galactic_angles(binaries)
        column = np.rint(self._around.place(longitude)).clip(0, self._around.size - 1)
        row = np.rint(self._up.place(latitude)).clip(0, self._up.size - 1)
        density = self._around.density(longitude) * self._up.density(latitude) / np.cos(latitude)
        return (column * self._up.size + row).astype(int), np.log(density * np.cos(binaries[sky.SKY[1]]))

    def sharing(self, positions: Binaries) -> Any:
        """Return the sparse matrix, (positions, directions), that shares each among four nearby nodes."""
        longitude, latitude = sky.galactic_angles(positions)
        row = self._up.place(latitude).clip(0, self._up.size - 1)
        places = np.array([self._around.place(longitude), row])
        corners = np.floor(places).astype(int) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[..., None]
        weights = (1 - np.abs(places - corners)).prod(axis=1)
        nodes = corners[:, 0] % self._around.size * self._up.size + corners[:, 1].clip(max=self._up.size - 1)
        rows = np.broadcast_to(np.arange(len(longitude)), nodes.shape)
        return sparse.csr_array((weights.ravel(), (rows.ravel(), nodes.ravel())), (len(row), self.size))

    @cached_property
    def _inverses(self) -> list[tuple[Floats, Floats]]:
        """For longitude and for latitude, a table of the angle at each fractional index."""
        fine = [(axis, np.linspace(-axis.end, axis.end, 20_001)) for axis in (self._around, self._up)]
        return [(axis.place(angles), angles) for axis, angles in fine]


@lru_cache(8)
def directions(satellite: Satellite | None = None) -> Directions:
    """Return the quadrature over the sky that is centred on the Galactic centre, or on a satellite."""
    return Directions(satellite)


class ShellShares:
    """The share of a component's binaries on each shell, and in each of the Galactic `directions()`.

    A component with no sky has isotropic strain power.

    Attributes:
        log_inverse_distance_squared: -2 ln d of each shell, where d is the effective distance in kpc.
    """

    @staticmethod
    def of(component: Component) -> "ShellShares":
        """Return the shares of a component, which are kept until its quadrature changes."""
        return _kept_shares(component, component.nodes)

    def __init__(self, component: Component) -> None:
        self._component = component
        nodes = component.nodes
        if not component.has_sky:
            self._pools = np.arange(0, nodes.n_cells, _POOLED_CELLS)
            self.log_inverse_distance_squared = nodes.first + CELL * (self._pools + (_POOLED_CELLS - 1) / 2)
            return
        samples = np.geomspace(nodes.distances[0], nodes.distances[-1], 20_000)
        radius, thickness, _ = _shells(component, samples, 1, _SHELL_GROWTH)
        self.log_inverse_distance_squared = -2 * np.log(radius)
        own = directions(component.space._satellite)
        self._places, volumes = nodes.shells.on_grid(radius[:, None], thickness[:, None], own.vectors)
        self._volumes = volumes * own.solid_angles
        self._to_galactic = directions().sharing(own.position) if component.space._satellite else None

    def __call__(self, params: Hyperparameters) -> Floats:
        """Return m(s, Ω) of equation (U) at one set of hyperparameters, (shells, directions)."""
        space = self._component.space
        if self._component.has_sky:
            masses = space._scaled_density(params, self._places)[0][0] * self._volumes
            masses = masses @ self._to_galactic if space._satellite else masses
        else:
            by_shell = np.add.reduceat(self._component.nodes.evaluate(params)[1][0], self._pools)
            masses = np.outer(by_shell, directions().solid_angles * directions().cartwheel_response)
        space._require_mass(masses.sum().reshape(1), params)
        return masses / masses.sum()


_kept_shares = lru_cache(8)(lambda component, nodes: ShellShares(component))
