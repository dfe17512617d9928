"""A component's density at each binary of a fixed catalogue: equation (D) of docs/method.md.

The density is interpolated linearly in the values of a few tables. So the catalogue is reduced once to a
weight for each entry of those tables, and its summed log-density then costs the same whatever its size.
"Sets" in a shape counts sets of hyperparameters.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from .. import waveform
from ..physics.sky import SKY
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, select
from ..runtime.errors import InputError
from .chirp_masses import ChirpMassDistributions, log_strain_squared
from .component import Component
from .interpolation import FLOOR, stencil
from .parameters import distinct, one_by_one
from .power_table import CELL, LEAST_SHARE, convolve_at
from .user_density import Factor

_CHUNK = 8192
"""The number of binaries at which a density is evaluated at once, so that they stay in the CPU's cache."""


class _Lookup:
    """Reads each binary's value from a table, as a weighted sum of a few of its entries.

    `entries` holds indices in the flattened table. Like `weights`, it has the binaries on its last axis.
    """

    def __init__(self, entries: Ints, weights: Floats) -> None:
        self._size = entries.shape[-1]
        self._entries = entries.ravel()
        self._weights = weights.ravel()
        self._sums = np.bincount(self._entries, self._weights)

    @cached_property
    def _matrix(self) -> Any:
        binaries = np.resize(np.arange(self._size), len(self._entries))
        return sparse.csr_array((self._weights, (binaries, self._entries)), (self._size, len(self._sums)))

    def __call__(self, tables: Floats, summed: bool) -> Floats:
        """Return each binary's value in the `tables`, (sets, binaries), or if `summed` their sum, (sets,)."""
        tables = tables.reshape(len(tables), -1)[:, : len(self._sums)]
        return np.einsum("pc,c->p", tables, self._sums) if summed else (self._matrix @ tables.T).T


class _Tables:
    """The factors' distributions at a batch of hyperparameters. The costly ones are computed when needed.

    Attributes:
        log_distances: ln p(d) on the space's shells, (sets, shells).
        by_distance: The histogram of v, (sets, cells).
        log_norm: ln of the integral of the space's density, (sets,).
    """

    def __init__(self, density: "CatalogueDensity", params: Hyperparameters) -> None:
        self._density = density
        self.params = params
        self.log_distances, self.by_distance, self.log_norm = density._distances(params)

    @cached_property
    def of_sources(self) -> tuple[Floats, Floats]:
        """The histograms of u and ln of the rates, as `ChirpMassDistributions.evaluate` returns them."""
        return self._density._sources.evaluate(self.params)

    @cached_property
    def strain_factors(self) -> Floats:
        """The histogram of v + o, (sets, cells)."""
        return self._density._component.strain_factors(self.by_distance)


class CatalogueDensity:
    """The density of the columns that a catalogue has, as a function of the hyperparameters.

    The columns may be true values, (f, h, ḟ) or (f, h). With ḟ, the catalogue may also give an amplitude and
    its orientation, and the density is then also per unit of cos ι and of both angles on the sky.

    Each of the methods `_of_...` returns ln of one unnormalised density: for each binary, (sets, binaries),
    or if `summed` for all of them together, (sets,). The sum leaves out terms that are constant.

    Args:
        component: The component whose density this is.
        binaries: The catalogue.
        distances: Stands in for `component.density_nodes.evaluate`, where a caller keeps its results.

    Attributes:
        possible: Whether each binary lies within the component's bounds.
    """

    def __init__(self, component: Component, binaries: Binaries, distances: Any = None) -> None:
        self._component = component
        self._binaries = binaries
        self._nodes = component.density_nodes
        self._distances: Callable[..., tuple[Floats, Floats, Floats]] = distances or self._nodes.evaluate
        knots = component.sources._knots()
        self._u_cells = knots.u_cells
        frequency = waveform.frequency(binaries)
        strain = component.sky_response.strain(binaries)
        self._sources = ChirpMassDistributions(knots, frequency)
        self._rates = _Lookup(self._sources.knots, self._sources.rate_weights)
        self._log_power = 2 * np.log(strain) - log_strain_squared(frequency)  # u + v + o
        self.possible = self._sources.inside.copy()
        self._of_catalogue = self._of_signals
        if "distance" in binaries:
            self._of_catalogue = self._of_true_values
            if lacking := [column.name for column in component.columns if column.name not in binaries]:
                raise InputError(f"the population's density needs the binaries' {', '.join(lacking)} too")
            self._distance = binaries["distance"]
            for name, _, low, high in component.columns:
                if name not in SKY:
                    self._require_between(binaries[name], low, high)
            self.possible &= component.sources._survives(binaries)
            if component.sources._sides == (1, 0):
                self.possible &= binaries["mass_2"] <= binaries["mass_1"]
        elif "frequency_derivative" in binaries:
            self._of_catalogue = self._of_observables
            relative_fdot = binaries["frequency_derivative"] / waveform.unit_derivative(frequency)
            self._u = 2 * np.log(np.maximum(relative_fdot, 1e-30))
            self._distance = np.exp((self._u - self._log_power) / 2)
            self._require_between(self._u, self._u_cells[0] - CELL, self._u_cells[-1] + 1.5 * CELL)
            if component.has_sky and {"amplitude", "cos_inclination", *SKY} <= binaries.keys():
                self._of_catalogue = self._of_oriented
                self._distance *= strain / waveform.strain({"amplitude": binaries["amplitude"]})
                self._require_between(self._distance, *component.space.bounds["distance"])

    def _require_between(self, values: Floats, low: float, high: float) -> None:
        self.possible &= (values >= low) & (values <= high)

    def each(self, params: Hyperparameters) -> Floats:
        """Return ln π(θ | Λ) of each binary, (sets, binaries)."""
        logs = self._of_catalogue(_Tables(self, params), False)
        return np.where(self.possible, logs - self._component.sources._log_norm(params)[:, None], -np.inf)

    def total(self, params: Hyperparameters) -> Floats:
        """Return Σ ln π(θ | Λ) up to a constant, (sets,). All the binaries must be `possible`."""
        logs = self._of_catalogue(_Tables(self, params), True)
        return logs - len(self.possible) * self._component.sources._log_norm(params)

    def given_signal(self, params: Hyperparameters) -> Floats:
        """Return the conditional log-likelihood, Σ ln [π(θ | Λ) / p(f, h | Λ)], up to a constant: (sets,)."""
        tables = _Tables(self, params)
        return self._of_catalogue(tables, True) - self._of_signals(tables, True)  # the normalisation cancels

    def require_possible(self) -> "CatalogueDensity":
        """Return this density, after refusing any binary that lies outside the component's bounds."""
        if not self.possible.all():
            raise impossible(self._binaries, self.possible)
        return self

    def _of_true_values(self, tables: _Tables, summed: bool) -> Floats:
        """Evaluate the first form of (D)."""
        sources = self._component.sources
        of_space = (self._of_positions if self._component.has_sky else self._of_distances)(tables, summed)
        if summed:
            return self._source_sum(tables.params) + of_space
        inside = {name: self._binaries[name].clip(*bounds)[None] for name, bounds in sources.bounds.items()}
        of_inclination = math.log(0.5) if self._component.inclined else 0.0
        return sources._log_density(tables.params, inside) + of_space + of_inclination

    def _of_observables(self, tables: _Tables, summed: bool) -> Floats:
        """Evaluate the second form of (D), which is that of (f, h, ḟ)."""
        logs = self._of_chirp_masses(tables, summed)
        if self._component.inclined:
            return logs + self._at_strain_factors(_log_per_unit(tables.strain_factors), summed)
        return logs + self._of_distances(tables, summed) + (0 if summed else np.log(self._distance / 2))

    def _of_oriented(self, tables: _Tables, summed: bool) -> Floats:
        """Evaluate the density of (f, A, ḟ) with an inclination and a position on the sky."""
        logs = self._of_chirp_masses(tables, summed) + self._of_positions(tables, summed)
        return logs + (0 if summed else np.log(self._distance / 4))

    def _of_signals(self, tables: _Tables, summed: bool) -> Floats:
        """Evaluate the third form of (D), which is that of (f, h)."""
        shapes, log_rates = tables.of_sources
        window, lookup = self._at_signals
        # The floor lies above that of the distances, so that no ratio of two floors can look like a fit.
        logs = np.log(convolve_at(shapes, tables.strain_factors, 0.0, *window) * (1 / CELL) + LEAST_SHARE)
        return self._rates(log_rates, summed) + lookup(logs, summed)

    def _of_chirp_masses(self, tables: _Tables, summed: bool) -> Floats:
        """Evaluate p_src(f, u)."""
        shapes, log_rates = tables.of_sources
        logs = _log_per_unit(shapes)
        # Let it fall by steps beyond an edge of the masses. A line to the floor would rule out half a cell.
        if (is_empty := logs < FLOOR + 50).any():
            steps = -2.0 * np.abs(np.arange(-4, 5)).reshape(1, 1, -1)
            logs = np.where(is_empty, ndimage.grey_dilation(logs, structure=steps, mode="nearest"), logs)
        return self._rates(log_rates, summed) + self._at_chirp_masses(logs, summed)

    def _of_positions(self, tables: _Tables, summed: bool) -> Floats:
        """Evaluate the space's density per unit of the distance and of both angles on the sky."""
        places, log_volume = self._places
        space = self._component.space
        if summed:
            return _sum_of_logs(space, places, tables.params) - len(self.possible) * tables.log_norm
        return space._log_density(tables.params, places) + log_volume - tables.log_norm[:, None]

    def _of_distances(self, tables: _Tables, summed: bool) -> Floats:
        """Evaluate the space's density per unit of the distance."""
        if summed:
            at_nodes, weights = self._pooled_distances
            return np.einsum("pn,n->p", at_nodes(tables.log_distances), weights)
        return self._at_distances(tables.log_distances)

    @cached_property
    def _source_sum(self) -> Callable[[Hyperparameters], Floats]:
        """The function Λ ↦ Σ ln p_src. If ln p_src is quadratic, 27 nodes stand in for the catalogue."""
        sources = self._component.sources
        coordinates = {name: self._binaries[name][None] for name in sources.bounds}
        plain_sum = partial(_sum_of_logs, sources, coordinates)
        if len(self.possible) <= 100:
            return plain_sum
        wanted = plain_sum(sources._validated)
        for logarithmic in (list(sources.bounds), [sources.orbit]):
            nodes, weights = _quadratic_rule(coordinates, logarithmic)
            with np.errstate(invalid="ignore"):
                if np.abs(sources._log_density(sources._validated, nodes) @ weights - wanted).max() < 1e-3:
                    break
        else:
            return plain_sum

        def quick_sum(params: Hyperparameters) -> Floats:
            """Return the sum from the nodes, unless the density vanishes at one of them."""
            logs = sources._log_density(params, nodes)
            return logs @ weights if np.isfinite(logs).all() else plain_sum(params)

        return quick_sum

    @cached_property
    def _places(self) -> tuple[Binaries, Floats]:
        """The binaries' x, y and z, and ln of the volume per unit of the distance and of both angles."""
        distance = self._distance.clip(*self._component.space.bounds["distance"])
        places, _ = self._nodes.shells.places(distance, self._nodes.shells.direction(self._binaries))
        return places, np.log(distance**2 * np.abs(np.cos(self._binaries[SKY[1]])))

    @cached_property
    def _at_distances(self) -> Callable[[Floats], Floats]:
        return self._nodes.at(self._distance.clip(*self._nodes.distances[[0, -1]]))

    @cached_property
    def _pooled_distances(self) -> tuple[Callable[[Floats], Floats], Floats]:
        """An interpolator to a few distances, and their weights, which sum ln p(d) over the binaries.

        Between two shells, ln p(d) is one cubic in ln d. Two nodes that match the first three moments of the
        binaries there give its sum exactly.
        """
        distance = self._distance.clip(*self._nodes.distances[[0, -1]])
        shell = np.searchsorted(self._nodes.distances, distance)
        _, pool, size = np.unique(shell, return_inverse=True, return_counts=True)
        x = np.log(distance)
        mean = np.bincount(pool, x) / size
        variance, third = (np.bincount(pool, (x - mean[pool]) ** k) / size for k in (2, 3))
        shift = third / (2 * variance + 1e-300)
        half_gap = np.sqrt(variance + shift**2)
        upper = 0.5 - 0.5 * shift / (half_gap + 1e-300)
        nodes = np.append(mean + shift + half_gap, mean + shift - half_gap)
        return self._nodes.at(np.exp(nodes)), np.append(size * upper, size * (1 - upper))

    def _across_shapes(self, position: Floats, size: int, order: int) -> _Lookup:
        """Interpolate in a table of (shapes, size): between each binary's two shapes, and along the cells."""
        cells, weights = stencil(position.clip(0, size - 1), order, 0, size - 1)
        return _Lookup(cells[:, None] + size * self._sources.shapes, weights[:, None] * self._sources.weights)

    @cached_property
    def _at_chirp_masses(self) -> _Lookup:
        return self._across_shapes((self._u - self._u_cells[0]) / CELL, len(self._u_cells), 2)

    @cached_property
    def _last_strain_factor(self) -> int:
        """The index of the last cell in the histogram of v + o."""
        return self._component.strain_factors(np.zeros((1, self._nodes.n_cells))).shape[1] - 1

    @cached_property
    def _at_strain_factors(self) -> _Lookup:
        position = (self._log_power - self._u - self._component.first_strain_factor) / CELL
        return _Lookup(*stencil(position.clip(0, self._last_strain_factor), 2, 0, self._last_strain_factor))

    @cached_property
    def _at_signals(self) -> tuple[tuple[int, int, int], _Lookup]:
        """The cells at which to evaluate the convolution (T), and the look-up among them.

        The convolution is as smooth as the distribution of u, so every few cells near the binaries will do.
        """
        step = max(self._component.sources._level.stride // 2, 1)
        end = len(self._u_cells) + self._last_strain_factor - 1
        position = (self._log_power - self._u_cells[0] - self._component.first_strain_factor) / CELL
        position = position.clip(0, end)
        first = step * max(int(position.min(initial=end)) // step - 1, 0)
        size = int(position.max(initial=first) - first) // step + 4
        return (first, step, size), self._across_shapes((position - first) / step, size, 4)


def _log_per_unit(shares: Floats) -> Floats:
    """Return ln of a histogram's density, with `FLOOR` in its empty cells."""
    return np.log(shares / CELL + math.exp(FLOOR))


def _sum_of_logs(factor: Factor, coordinates: Binaries, params: Hyperparameters) -> Floats:
    """Return Σ ln of a factor's density, (sets,), over binaries whose coordinates are (1, binaries)."""
    own, which = distinct(params, factor.parameters)
    size = next(iter(coordinates.values())).shape[1]
    chunks = [select(coordinates, np.s_[:, start : start + _CHUNK]) for start in range(0, size, _CHUNK)]
    sums = [sum(factor._log_density(each, chunk).sum() for chunk in chunks) for each in one_by_one(own)]
    return np.array(sums, float)[which]


def _quadratic_rule(coordinates: Binaries, logarithmic: list[str]) -> tuple[Binaries, Floats]:
    """Return nodes and weights that sum a function as the binaries would, if it is quadratic.

    It must be so in each coordinate or, for those that are listed as `logarithmic`, in its logarithm.
    """
    nodes = []
    bases = []
    for name, (values,) in coordinates.items():
        x = np.log(values) if name in logarithmic else values
        own = x.min() + np.ptp(x) * np.array([0, 0.5, 1])
        nodes.append((np.exp(own) if name in logarithmic else own).clip(values.min(), values.max()))
        bases.append(stencil(2 * (x - x.min()) / (np.ptp(x) or 1.0), 3, 0, 2)[1])
    weights = reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[-1]), bases).sum(axis=1)
    grid = (each.reshape(1, -1) for each in np.meshgrid(*nodes, indexing="ij"))
    return dict(zip(coordinates, grid, strict=True)), weights


def impossible(binaries: Binaries, possible: Any) -> InputError:
    """Return the error that describes the first binary that is not `possible`."""
    values = select(binaries, possible.argmin())
    if "frequency_derivative" in values and "distance" not in values:
        found = f"{values['frequency_derivative']:g} Hz/s at {values['frequency']:g} Hz"
        found += f" with the amplitude {values['amplitude']:g}" if "cos_inclination" in values else ""
        advice = "choose the resolved term 'none' or 'flow'"
        return InputError(f"no binary of the population has the frequency derivative {found}; {advice}")
    listed = ", ".join(f"{name} {value:g}" for name, value in values.items())
    return InputError(f"the population cannot make the resolved binary with {listed}")
