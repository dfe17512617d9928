"""A space's binaries on shells of effective distance, in directions that all shells share."""

import math
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...physics import constellation, sky
from ...runtime.arrays import Binaries, Floats, Ints, Points, select
from ..table import CELL
from ..uncertain.rays import Axis

if TYPE_CHECKING:
    from ..product import Product

_GROWTH = 0.35
_SHELL_STEP, _SHELL_CORE = 0.2, 0.5
_POOLED_CELLS = 5


class Directions:
    """Nodes on the sky, crowded towards the Galactic plane and centre."""

    def __init__(self) -> None:
        self._up = up = Axis.of(math.pi / 2, 0.03, 1.0, _GROWTH)
        self._around = around = Axis.of(math.pi, 0.07, 1.0, _GROWTH)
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

    def __call__(self, point: Points) -> Floats:
        """Of the binaries on each shell and in each direction, (shells, directions)."""
        if self._product.has_sky:
            masses = self._product.space.scaled_density(point, self._places)[0][0] * self._volumes
        else:
            by_shell = np.add.reduceat(self._product.nodes.evaluate(point)[1][0], self._pools)
            masses = np.outer(by_shell, directions().solid_angles * directions().gains)
        self._product.space.require_mass(masses.sum().reshape(1), point)
        return masses / masses.sum()
