"""A space's binaries on shells of effective distance, in directions that all shells share.

A space's law of v = -2 ln d along rays from the Sun, where d is the radius of its `Shells`.
"""

import math
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..detectors import constellation
from ..physics import sky
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, Singles, select
from .interpolation import onto_nodes, sharpening, spread
from .power_table import CELL

if TYPE_CHECKING:
    from .product import Product


_GROWTH = 0.25
"""Of the nodes' spacing, from one to the next."""
_SHELL_CORE = 0.5
"""In kpc. Within this of the centre's distance, the shells are evenly spaced."""
_SAMPLES_PER_STEP = 16
_LEAST_SHARE = 1e-22
"""Products of smaller shares would be subnormal numbers, which are slow."""


class Axis(NamedTuple):
    """Nodes in a Galactic angle from -`end` to `end`, crowded within `core` of 0.

    Node k lies where scale · (asinh(angle / core) + angle / arm) + (size - 1) / 2 is k.
    """

    end: float
    core: float
    arm: float
    scale: float
    size: int

    @classmethod
    def of(cls, end: float, core: float, arm: float, growth: float) -> "Axis":
        length = 2 * (math.asinh(end / core) + end / arm)
        size = math.ceil(length / growth)
        return cls(end, core, arm, size / length, size)

    def place(self, angle: Floats) -> Floats:
        return self.scale * (np.arcsinh(angle / self.core) + angle / self.arm) + (self.size - 1) / 2

    def density(self, angle: Floats) -> Floats:
        """Nodes per radian."""
        return self.scale * (1 / np.hypot(angle, self.core) + 1 / self.arm)

    def angles(self, per_node: int = 1) -> Floats:
        fine = np.linspace(-self.end, self.end, 200_001)
        return np.interp((np.arange(self.size * per_node) + 0.5) / per_node - 0.5, self.place(fine), fine)


class Rays:
    """For a population with no sky there is only the whole sky's law.

    Attributes:
        first, size: The lattice's nodes that the space reaches.
        latitudes, longitudes: The rays' nodes.
    """

    def __init__(self, product: "Product", step: float, fineness: int) -> None:
        self._space = product.space
        self._nodes = product.nodes
        self.has_sky = product.has_sky
        growth = _GROWTH / fineness
        self.latitudes = Axis.of(math.pi / 2, 0.03, 2.5, growth)
        self.longitudes = Axis.of(math.pi, 0.07, 2.0, growth)
        if self.has_sky:
            self._lay_out(self._shells(step, growth))
        else:
            cells = self._nodes.first + CELL * np.arange(self._nodes.n_cells)
            self.first, self._to_lattice = onto_nodes(cells / step)
        self.size = self._to_lattice.shape[1]

    def _shells(self, step: float, growth: float) -> tuple[Floats, Floats]:
        """Their radii, and the thickness of each. They crowd towards the Sun and the centre's distance."""
        centre = self._space.centre
        nearest, farthest = np.log(self._nodes.distances[[0, -1]])
        radius = np.exp(np.arange(nearest, farthest, step / 2 / _SAMPLES_PER_STEP))
        index = np.arcsinh((radius - centre) / _SHELL_CORE) + 0.7 * np.log(radius / (radius + centre))
        size = math.ceil(np.ptp(index) / growth) + 4
        index = (index - index[0]) / np.ptp(index) * size - 0.5
        self.first, on_lattice = onto_nodes(-2 * np.log(radius) / step)
        self._to_lattice = sharpening(size) @ (spread(index, size).T * np.gradient(index)) @ on_lattice
        nodes = np.arange(size)
        return np.interp(nodes, index, radius), np.interp(nodes, index, np.gradient(radius, index))

    def _lay_out(self, shells: tuple[Floats, Floats]) -> None:
        radius, thickness = shells
        latitude = self.latitudes.angles()[:, None, None]
        longitude = self.longitudes.angles()[:, None]
        direction = self._nodes.shells.from_galactic(
            sky.unit_vectors(*np.broadcast_arrays(longitude, latitude))
        )
        stretch = self._nodes.shells.stretch(direction)
        inside = (radius * stretch).clip(*self._space.bounds["distance"])
        self._places = select(self._nodes.shells.places(inside, direction), None)
        # The factor cos b of the solid angle goes with the likelihood, so that the poles are ordinary.
        angles = self.latitudes.density(latitude) * self.longitudes.density(longitude)
        self._volumes = (inside == radius * stretch) * radius**2 * thickness * stretch**3 / angles
        fine = self.latitudes.angles(_SAMPLES_PER_STEP)
        on_nodes = spread(self.latitudes.place(fine), self.latitudes.size)
        self._cosines = np.cos(fine) @ on_nodes / _SAMPLES_PER_STEP
        self._up = sharpening(self.latitudes.size).astype(np.float32)
        self._around = sharpening(self.longitudes.size, is_periodic=True).astype(np.float32)

    def evaluate(self, point: Hyperparameters, first: int, size: int) -> tuple[Singles, Floats]:
        """At one point, each ray's shares and the whole sky's.

        The former are (latitudes, longitudes, size), from the node `first`. The latter have all nodes.
        """
        if not self.has_sky:
            return np.empty((0, 0, size), np.float32), self._nodes.evaluate(point)[1][0] @ self._to_lattice
        masses = self._space.scaled_density(point, self._places)[0][0] * self._volumes
        whole = self._cosines @ self._up @ masses.sum(axis=1) @ self._to_lattice
        self._space.require_mass(whole.sum(keepdims=True), point)
        masses *= 1 / whole.sum()
        shares = np.maximum(masses, _LEAST_SHARE, out=masses).astype(np.float32)
        shares = self._around @ (self._up @ shares.reshape(len(shares), -1)).reshape(shares.shape)
        rays = shares.reshape(-1, shares.shape[-1]) @ self.window(self._to_lattice, first, size)
        return rays.reshape(*shares.shape[:2], size), whole / whole.sum()

    def window(self, values: Floats, first: int, size: int) -> Singles:
        """From all nodes, along the last axis, to `size` of them from `first`."""
        nodes = first - self.first + np.arange(size)
        kept = values.take(nodes, axis=-1, mode="clip") * ((nodes >= 0) & (nodes < self.size))
        return (kept * (np.abs(kept) > _LEAST_SHARE)).astype(np.float32)


_DIRECTION_GROWTH = 0.35
_SHELL_STEP = 0.2
_POOLED_CELLS = 5


class Directions:
    """Nodes on the sky, crowded towards the Galactic plane and centre."""

    def __init__(self) -> None:
        self._up = up = Axis.of(math.pi / 2, 0.03, 1.0, _DIRECTION_GROWTH)
        self._around = around = Axis.of(math.pi, 0.07, 1.0, _DIRECTION_GROWTH)
        latitude, longitude = (own.ravel() for own in np.meshgrid(up.angles(), around.angles()))
        self.galactic = sky.unit_vectors(longitude, latitude)
        self.solid_angles = np.cos(latitude) / (up.density(latitude) * around.density(longitude))
        ecliptic = sky.angles(sky.turned(sky.TO_ECLIPTIC["galactic"], self.galactic))
        self.longitude, self.latitude = ecliptic.values()
        self.gains = sky.gain(np.sin(self.latitude))
        # A binary's h² holds the yearly mean response G, so these have a yearly mean of 1.
        self.moments = constellation.direction_moments(self.longitude, self.latitude) / self.gains[:, None]

    def draw_in(self, cells: Ints, rng: np.random.Generator) -> Binaries:
        """An ecliptic position in each node's cell, evenly in both axes' indices."""
        places = np.divmod(cells, self._up.size) + rng.random((2, len(cells))) - 0.5
        angles = (np.interp(own, *table) for own, table in zip(places, self._inverses, strict=True))
        return sky.angles(sky.turned(sky.TO_ECLIPTIC["galactic"], sky.unit_vectors(*angles)))

    def locate(self, binaries: Binaries) -> tuple[Ints, Floats]:
        """Each position's cell, and ln of the density of `draw_in` there, per unit of both angles."""
        ecliptic = sky.unit_vectors(*(binaries[name] for name in sky.SKY))
        x, y, z = sky.turned(sky.TO_ECLIPTIC["galactic"].T, ecliptic)
        longitude, latitude = np.arctan2(y, x), np.arcsin(z.clip(-1, 1))
        column = np.rint(self._around.place(longitude)).clip(0, self._around.size - 1)
        row = np.rint(self._up.place(latitude)).clip(0, self._up.size - 1)
        density = self._around.density(longitude) * self._up.density(latitude) / np.cos(latitude)
        return (column * self._up.size + row).astype(int), np.log(density * np.cos(binaries[sky.SKY[1]]))

    @cached_property
    def _inverses(self) -> list[tuple[Floats, Floats]]:
        fine = [(axis, np.linspace(-axis.end, axis.end, 20_001)) for axis in (self._around, self._up)]
        return [(axis.place(angles), angles) for axis, angles in fine]


@lru_cache(1)
def directions() -> Directions:
    return Directions()


class ShellShares:
    """A product's space, by shell and direction. With no sky, its strain power is isotropic.

    Attributes:
        nearness: -2 ln d of each shell.
    """

    @staticmethod
    @lru_cache(8)
    def _cached(product: "Product", *_: Any) -> "ShellShares":
        return ShellShares(product)

    @classmethod
    def of(cls, product: "Product") -> "ShellShares":
        return cls._cached(product, product.space, product.nodes)

    def __init__(self, product: "Product") -> None:
        self._product = product
        nodes = product.nodes
        if product.has_sky:
            self._lay_out(nodes)
        else:
            self._pools = np.arange(0, nodes.n_cells, _POOLED_CELLS)
            self.nearness = nodes.first + CELL * (self._pools + (_POOLED_CELLS - 1) / 2)

    def _lay_out(self, nodes: Any) -> None:
        space = self._product.space
        radius = np.geomspace(nodes.distances[0], nodes.distances[-1], 20_000)
        index = np.arcsinh((radius - space.centre) / _SHELL_CORE) + np.log(radius / (radius + space.centre))
        size = math.ceil(np.ptp(index) / _SHELL_STEP)
        index = (index - index[0]) / np.ptp(index) * size - 0.5
        thickness = np.interp(np.arange(size), index, np.gradient(radius, index))[:, None]
        radius = np.interp(np.arange(size), index, radius)[:, None]
        self.nearness = -2 * np.log(radius[:, 0])
        on_sky = directions()
        distance = radius * np.sqrt(on_sky.gains)
        inside = distance.clip(*space.bounds["distance"])
        places = nodes.shells.places(inside, nodes.shells.from_galactic(on_sky.galactic))
        self._places = select(places, None)
        self._volumes = (inside == distance) * distance**3 / radius * thickness * on_sky.solid_angles

    def __call__(self, point: Hyperparameters) -> Floats:
        """Of the binaries on each shell and in each direction, (shells, directions)."""
        if self._product.has_sky:
            masses = self._product.space.scaled_density(point, self._places)[0][0] * self._volumes
        else:
            by_shell = np.add.reduceat(self._product.nodes.evaluate(point)[1][0], self._pools)
            masses = np.outer(by_shell, directions().solid_angles * directions().gains)
        self._product.space.require_mass(masses.sum().reshape(1), point)
        return masses / masses.sum()
