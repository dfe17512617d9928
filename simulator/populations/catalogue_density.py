"""A product's density of a fixed catalogue: equation (D) of docs/method.md.

The catalogue is reduced once, to weights on a few hundred nodes and cells, whatever its size.
"""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from .. import waveform
from ..physics import sky
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, select
from ..runtime.errors import InputError
from .chirp_masses import ChirpMassDistributions, log_strain_squared
from .component import Component
from .interpolation import FLOOR, lagrange_weights
from .parameters import distinct
from .power_table import CELL, LEAST_SHARE, convolve_at
from .sources import Sources

_BLOCK = 8192


class _Reading:
    """Each binary's value as a weighted sum of a few cells, from `cells` and `weights` of (few, binaries)."""

    def __init__(self, cells: Ints, weights: Floats) -> None:
        self._cells = cells.reshape(-1, cells.shape[-1]) if cells.size else cells.reshape(1, 0)
        self._weights = weights.reshape(self._cells.shape)
        self._sums = np.bincount(self._cells.ravel(), self._weights.ravel())

    @classmethod
    def between(
        cls, position: Floats, size: int, rows: Any = 0, row_weights: Any = 1.0, order: int = 2
    ) -> "_Reading":
        """Through `order` of a table's `size` columns, and linear between each binary's two `rows`."""
        position = position.clip(0, size - 1)
        cells = (position.astype(int) + 1 - order // 2).clip(0, size - order) + np.arange(order)[:, None]
        return cls(cells[:, None] + size * rows, lagrange_weights(cells, position)[:, None] * row_weights)

    @cached_property
    def _matrix(self) -> Any:
        binaries = np.broadcast_to(np.arange(self._cells.shape[1]), self._cells.shape)
        entries = self._weights.ravel(), (binaries.ravel(), self._cells.ravel())
        return sparse.csr_array(entries, (self._cells.shape[1], len(self._sums)))

    def __call__(self, values: Floats, summed: bool) -> Floats:
        values = values.reshape(len(values), -1)[:, : len(self._sums)]
        return np.einsum("pc,c->p", values, self._sums) if summed else (self._matrix @ values.T).T


class _SourceSum:
    """Σ ln of the sources' density. If that is quadratic in the coordinates or their logs, 27 nodes do."""

    def __init__(self, sources: Sources, binaries: Binaries) -> None:
        self._sources = sources
        self._binaries = {name: binaries[name][None] for name in sources.bounds}
        self._rule = None
        if len(binaries[sources.orbit]) > 100:
            points = sources.tried
            wanted = _summed(sources, points, self._binaries)
            for logarithmic in ([sources.orbit], list(sources.bounds)):
                nodes, weights = rule = self._quadratic_rule(logarithmic)
                with np.errstate(invalid="ignore"):
                    if np.abs(sources.log_density(points, nodes) @ weights - wanted).max() < 1e-3:
                        self._rule = rule

    def _quadratic_rule(self, logarithmic: list[str]) -> tuple[Binaries, Floats]:
        nodes = []
        bases = []
        for name, (values,) in self._binaries.items():
            x = np.log(values) if name in logarithmic else values
            t = (x - x.min()) / (np.ptp(x) or 1.0)
            own = x.min() + np.ptp(x) * np.array([0, 0.5, 1])
            nodes.append((np.exp(own) if name in logarithmic else own).clip(values.min(), values.max()))
            bases.append(lagrange_weights(np.array([[0], [0.5], [1]]) + 0 * t, t))
        weights = reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[-1]), bases).sum(axis=1)
        grid = (each.reshape(1, -1) for each in np.meshgrid(*nodes, indexing="ij"))
        return dict(zip(self._binaries, grid, strict=True)), weights

    def __call__(self, points: Hyperparameters) -> Floats:
        if self._rule:
            logs = self._sources.log_density(points, self._rule[0])
            if np.isfinite(logs).all():
                return logs @ self._rule[1]
        return _summed(self._sources, points, self._binaries)


def _summed(factor: Any, points: Hyperparameters, coordinates: Binaries) -> Floats:
    """Σ ln of a factor's density over every binary, a point and a block at a time, to stay in the cache."""
    own, which = distinct(points, factor.parameters)
    size = next(iter(coordinates.values())).shape[1]
    blocks = [select(coordinates, np.s_[:, start : start + _BLOCK]) for start in range(0, size, _BLOCK)]
    rows = (select(own, [row]) for row in range(which.max() + 1))
    return np.array([sum(factor.log_density(row, block).sum() for block in blocks) for row in rows], float)[
        which
    ]


def _two_point_rules(values: Floats, pools: Ints) -> tuple[Floats, Floats]:
    """For each pool of values, two nodes and weights that sum any cubic as the values would."""
    _, pool, size = np.unique(pools, return_inverse=True, return_counts=True)
    mean = np.bincount(pool, values) / size
    variance, third = (np.bincount(pool, (values - mean[pool]) ** k) / size for k in (2, 3))
    lean = third / (2 * variance + 1e-300)
    reach = np.sqrt(variance + lean**2)
    upper = 0.5 - 0.5 * lean / (reach + 1e-300)
    return np.append(mean + lean + reach, mean + lean - reach), np.append(size * upper, size * (1 - upper))


class CatalogueDensity:
    """Of whatever `binaries` holds: the population's own columns, (f, h, ḟ) or (f, h).

    With ḟ it may also hold an amplitude and its orientation, and is then per unit of cos ι and both angles
    too.
    """

    def __init__(self, product: Component, binaries: Binaries, space_law: Any = None) -> None:
        """`space_law` stands in for `product.density_nodes.evaluate`, where a caller keeps its results."""
        self._space_law = space_law or product.density_nodes.evaluate
        self._product = product
        self._binaries = binaries
        self._nodes = product.density_nodes
        self._chirps = product.sources.knots().chirps
        frequency = waveform.frequency(binaries)
        self._size = len(frequency)
        self._laws = ChirpMassDistributions(product.sources.knots(), frequency)
        self._rates = _Reading(self._laws.knots, self._laws.rate_weights)
        self._power = 2 * np.log(product.sky_response.strain(binaries)) - log_strain_squared(frequency)
        self.possible = self._laws.inside
        if "distance" in binaries:
            self._own = self._of_columns
            if lacking := [column.name for column in product.columns if column.name not in binaries]:
                raise InputError(f"the population's density needs the binaries' {', '.join(lacking)} too")
            self._distance = binaries["distance"]
            limits = [(binaries[c.name], c.low, c.high) for c in product.columns if c.name not in sky.SKY]
            self.possible = self.possible & product.sources.survives(binaries)
            if product.sources.sides == (1, 0):
                self.possible = self.possible & (binaries["mass_2"] <= binaries["mass_1"])
        elif "frequency_derivative" in binaries:
            self._own = self._of_chirps
            masses = binaries["frequency_derivative"] / waveform.unit_derivative(frequency)
            self._chirp = 2 * np.log(np.maximum(masses, 1e-30))
            self._distance = np.exp((self._chirp - self._power) / 2)
            limits = [(self._chirp, self._chirps[0] - CELL, self._chirps[-1] + 1.5 * CELL)]
            if product.has_sky and {"amplitude", "cos_inclination", *sky.SKY} <= binaries.keys():
                self._own = self._of_oriented
                self._distance *= product.sky_response.strain(binaries) / waveform.strain(
                    {"amplitude": binaries["amplitude"]}
                )
                limits.append((self._distance, *product.space.bounds["distance"]))
        else:
            self._own = self._of_signals
            limits = []
        for values, low, high in limits:
            self.possible = self.possible & (values >= low) & (values <= high)

    def each(self, points: Hyperparameters) -> Floats:
        logs = self._own(_Factors(self, points), False) - self._log_norm(points)[:, None]
        return np.where(self.possible, logs, -np.inf)

    def total(self, points: Hyperparameters) -> Floats:
        return self._own(_Factors(self, points), True) - self._size * self._log_norm(points)

    def given_signal(self, points: Hyperparameters) -> Floats:
        """The sources' normalisation cancels."""
        factors = _Factors(self, points)
        return self._own(factors, True) - self._of_signals(factors, True)

    def require_possible(self) -> "CatalogueDensity":
        if not self.possible.all():
            raise impossible(self._binaries, self.possible)
        return self

    def _log_norm(self, points: Hyperparameters) -> Floats:
        own, which = distinct(points, self._product.sources.parameters)
        return self._product.sources.log_norm(own)[which]

    def _of_columns(self, factors: "_Factors", summed: bool) -> Floats:
        sources = self._product.sources
        of_space = self._of_places if self._product.has_sky else self._of_distances
        if summed:
            return self._source_sum(factors.points) + of_space(factors, True)
        inside = {name: self._binaries[name].clip(*bounds)[None] for name, bounds in sources.bounds.items()}
        of_tilt = math.log(0.5) if self._product.inclined else 0.0
        return sources.log_density(factors.points, inside) + of_space(factors, False) + of_tilt

    def _of_places(self, factors: "_Factors", summed: bool) -> Floats:
        """Per unit of the distance and of both angles."""
        places, log_volume = self._places
        space = self._product.space
        log_norm = factors.of_space[2]
        if not summed:
            return space.log_density(factors.points, places) + log_volume - log_norm[:, None]
        return _summed(space, factors.points, places) - self._size * log_norm

    @cached_property
    def _places(self) -> tuple[Binaries, Floats]:
        shells = self._nodes.shells
        assert shells
        distance = self._distance.clip(*self._product.space.bounds["distance"])
        places = select(shells.places(distance, shells.direction(self._binaries)), None)
        return places, np.log(distance**2 * np.abs(np.cos(self._binaries[sky.SKY[1]])))

    def _of_chirp_masses(self, factors: "_Factors", summed: bool) -> Floats:
        shapes, log_rates = factors.of_sources
        return self._rates(log_rates, summed) + self._chirp_cells(_softened(_log_per_unit(shapes)), summed)

    def _of_oriented(self, factors: "_Factors", summed: bool) -> Floats:
        logs = self._of_chirp_masses(factors, summed) + self._of_places(factors, summed)
        return logs + (0 if summed else np.log(self._distance / 4))

    def _of_chirps(self, factors: "_Factors", summed: bool) -> Floats:
        logs = self._of_chirp_masses(factors, summed)
        if self._product.inclined:
            return logs + self._gain_cells(_log_per_unit(factors.gains), summed)
        return logs + self._of_distances(factors, summed) + (0 if summed else np.log(self._distance / 2))

    def _of_signals(self, factors: "_Factors", summed: bool) -> Floats:
        shapes, log_rates = factors.of_sources
        window, cells = self._signal_cells
        # The floor lies above that of the distances, so that no ratio of two floors can look like a fit.
        logs = np.log(convolve_at(shapes, factors.gains, 0.0, *window) * (1 / CELL) + LEAST_SHARE)
        return self._rates(log_rates, summed) + cells(logs, summed)

    def _of_distances(self, factors: "_Factors", summed: bool) -> Floats:
        if summed:
            at_nodes, weights = self._pooled_distances
            return np.einsum("pn,n->p", at_nodes(factors.of_space[0]), weights)
        return self._at_distances(factors.of_space[0])

    @cached_property
    def _source_sum(self) -> _SourceSum:
        return _SourceSum(self._product.sources, self._binaries)

    @cached_property
    def _at_distances(self) -> Any:
        return self._nodes.at(self._distance.clip(*self._nodes.distances[[0, -1]]))

    @cached_property
    def _pooled_distances(self) -> tuple[Any, Floats]:
        """Between two nodes, the interpolated ln p(d) is one cubic in ln d."""
        distance = self._distance.clip(*self._nodes.distances[[0, -1]])
        places, weights = _two_point_rules(np.log(distance), np.searchsorted(self._nodes.distances, distance))
        return self._nodes.at(np.exp(places)), weights

    @cached_property
    def _chirp_cells(self) -> _Reading:
        position = (self._chirp - self._chirps[0]) / CELL
        return _Reading.between(position, len(self._chirps), self._laws.shapes, self._laws.weights)

    @cached_property
    def _gain_cells(self) -> _Reading:
        return _Reading.between(
            (self._power - self._chirp - self._product.first_strain_factor) / CELL, self._n_gains
        )

    @cached_property
    def _n_gains(self) -> int:
        return self._product.strain_factors(np.zeros((1, self._nodes.n_cells))).shape[1]

    @cached_property
    def _signal_cells(self) -> tuple[tuple[int, int, int], _Reading]:
        """The convolution is as smooth as the sources' law, so every few cells near the binaries do."""
        step = max(self._product.sources.level.stride // 2, 1)
        end = len(self._chirps) + self._n_gains - 2
        position = ((self._power - self._chirps[0] - self._product.first_strain_factor) / CELL).clip(0, end)
        first = step * max(int(position.min(initial=end)) // step - 1, 0)
        size = int(position.max(initial=first) - first) // step + 4
        reading = _Reading.between((position - first) / step, size, self._laws.shapes, self._laws.weights, 4)
        return (first, step, size), reading


class _Factors:
    """The factors' laws at a batch of points, each computed when first needed."""

    def __init__(self, density: CatalogueDensity, points: Hyperparameters) -> None:
        self._density = density
        self.points = points

    @cached_property
    def of_sources(self) -> tuple[Floats, Floats]:
        return self._density._laws.evaluate(self.points)

    @cached_property
    def of_space(self) -> tuple[Floats, Floats, Floats]:
        return self._density._space_law(self.points)

    @cached_property
    def gains(self) -> Floats:
        return self._density._product.strain_factors(self.of_space[1])


def _log_per_unit(shares: Floats) -> Floats:
    return np.log(shares / CELL + math.exp(FLOOR))


def _softened(logs: Floats) -> Floats:
    """Beyond an edge of the masses, fall by steps. A line to the floor would rule out the last half cell."""
    if not (is_empty := logs < FLOOR + 50).any():
        return logs
    steps = -2.0 * np.abs(np.arange(-4, 5)).reshape(1, 1, -1)
    return np.where(is_empty, ndimage.grey_dilation(logs, structure=steps, mode="nearest"), logs)


def impossible(binaries: Binaries, possible: Any) -> InputError:
    values = {name: own[possible.argmin()] for name, own in binaries.items()}
    if "frequency_derivative" in values and "distance" not in values:
        with_amplitude = f" with the amplitude {values['amplitude']:g}" if "cos_inclination" in values else ""
        return InputError(
            f"no binary of the population has the frequency derivative {values['frequency_derivative']:g} "
            f"Hz/s at {values['frequency']:g} Hz{with_amplitude}; choose the resolved term 'none' or 'flow'"
        )
    listed = ", ".join(f"{name} {value:g}" for name, value in values.items())
    return InputError(f"the population cannot make the resolved binary with {listed}")
