"""The sources' law of c = ln M_c^(10/3) at any frequency, interpolated between knots in ln f.

Nodes over the masses, in cells of c = ln M_c^(10/3).
"""

import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .. import waveform
from ..physics.grid import Grid
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints
from .interpolation import Interpolator, lagrange_weights, log_or_floor
from .parameters import distinct
from .power_table import CELL, PowerTable

Bounds = Mapping[str, tuple[float, float]]


def log_chirp(mass_1: Floats | float, mass_2: Floats | float) -> Floats:
    return 2 * np.log(mass_1 * mass_2) - 2 / 3 * np.log(mass_1 + mass_2)


def chirp_cells(bounds: Bounds) -> Floats:
    """The centres of the cells of c that the masses can reach."""
    if "chirp_mass" in bounds:
        low, high = 10 / 3 * np.log(bounds["chirp_mass"])
    else:
        low, high = log_chirp(np.array(bounds["mass_1"]), np.array(bounds["mass_2"]))
    return np.arange(low + CELL / 2, high, CELL)


class MassNodes:
    """Turns a density of the masses into a law of c.

    At every `stride`-th cell, `ratios` nodes cover r = ln(m1 / m2) on each side of 0. The mean over them
    is interpolated to the other cells.

    Args:
        sides: The weights of r > 0 and r < 0: (2, 0) for a density that is symmetric in the two masses.
        totals: The least and greatest total mass to count.
        least: The least mass of either star to count, for each of several sets of nodes.

    Attributes:
        masses: The nodes' coordinates, each a flat array, or (sets, nodes) with `least`.
    """

    def __init__(
        self,
        bounds: Bounds,
        sides: tuple[int, int],
        stride: int,
        ratios: int,
        totals: Floats | None = None,
        least: Floats | None = None,
    ) -> None:
        cells = chirp_cells(bounds)
        chirps = np.linspace(cells[0], cells[-1], max((len(cells) - 1) // stride + 1, 4))
        self._interpolate = Interpolator(chirps, cells)
        if "chirp_mass" in bounds:
            self.masses = {"chirp_mass": np.exp(0.3 * chirps)}
            self._weights = 0.3 * self.masses["chirp_mass"].reshape(1, 1, -1, 1)
            self._widths = np.full((1, 1, len(cells)), CELL)
            return
        used = np.flatnonzero(sides)
        sets = [bounds] if least is None else [above(bounds, mass) for mass in least]
        places, weights = special.roots_sh_legendre(ratios)
        pairs = []
        for own in sets:
            start, width = (each[used, :, None] for each in ratio_ranges(chirps, own, totals))
            pairs.append(pair_at(chirps[:, None], (1 - 2 * used[:, None, None]) * (start + width * places)))
        shape = (-1,) if least is None else (len(least), -1)
        self.masses = {
            name: np.array(
                [pair[name].clip(*own[name]) for pair, own in zip(pairs, sets, strict=True)]
            ).reshape(shape)
            for name in pairs[0]
        }
        # dm1 dm2 = 0.3 m1 m2 dc dr
        self._weights = np.array([0.3 * weights * pair["mass_1"] * pair["mass_2"] for pair in pairs])
        self._widths = CELL * np.array(
            [(ratio_ranges(cells, own, totals)[1] * np.array(sides)[:, None])[used] for own in sets]
        )

    def law(self, density: Floats) -> Floats:
        """The integral over each cell, (..., cells), of a density at the nodes, (..., nodes)."""
        means = np.einsum("pkscr,kscr->pksc", density.reshape(-1, *self._weights.shape), self._weights)
        on_cells = np.exp(self._interpolate(log_or_floor(means).reshape(-1, means.shape[-1])))
        law = np.einsum("pksc,ksc->pkc", on_cells.reshape(len(means), *self._widths.shape), self._widths)
        return np.ascontiguousarray(law).reshape(*density.shape[:-1], -1)


def pair_at(chirp: Floats, log_ratio: Floats) -> Binaries:
    ratio = np.exp(log_ratio)
    mass_2 = np.exp(0.3 * (chirp - log_chirp(ratio, 1.0)))
    return {"mass_1": ratio * mass_2, "mass_2": mass_2}


def above(bounds: Bounds, least: Any) -> Bounds:
    """The bounds of pairs whose stars both have at least this mass."""
    return {name: (np.clip(least, *bounds[name]), bounds[name][1]) for name in ("mass_1", "mass_2")}


def ratio_ranges(chirps: Floats, bounds: Bounds, totals: Floats | None) -> tuple[Floats, Floats]:
    """The start and the width of |r| that the bounds allow at each c, on either side: both (2, chirps)."""
    r = np.linspace(0, np.ptp(np.log(np.hstack([*bounds["mass_1"], *bounds["mass_2"]]))) + 1e-3, 4000)
    lighter = -0.3 * log_chirp(np.exp(r), 1.0)  # ln of the lighter mass at c = 0

    def reaching(mass: float, rising: Floats, sign: int = 1) -> Floats:
        return np.interp(sign * (np.log(mass) - 0.3 * chirps), rising, r)

    starts = []
    ends = []
    for heavy, light in ((bounds["mass_1"], bounds["mass_2"]), (bounds["mass_2"], bounds["mass_1"])):
        starts.append(np.maximum(reaching(heavy[0], lighter + r), reaching(light[1], -lighter, -1)))
        ends.append(np.minimum(reaching(heavy[1], lighter + r), reaching(light[0], -lighter, -1)))
    start, end = np.array(starts), np.array(ends)
    if totals is not None:
        lightest, heaviest = (reaching(total, lighter + np.log1p(np.exp(r))) for total in totals)
        start, end = np.maximum(start, lightest), np.minimum(end, heaviest)
    return np.minimum(start, end), np.maximum(end - start, 0)


_CUT_SPACING, _NODE_SPACING = 0.01, 0.03
"""In ln f: of the knots where bounds on the separation cut the masses, and the widest bin with one node."""
_NONE = -1e30
"""The logarithm of a rate of 0."""


def log_strain_squared(frequency: Floats) -> Floats:
    """ln h² at 1 kpc and c = 0, averaged over inclination."""
    return 2 * np.log(waveform.STRAIN_UNIT / waveform.separation(1.0, frequency))


def has_one_shape(logs: Floats) -> bool:
    """Whether log-densities, (points, orbits, masses), differ between orbits by a constant alone."""
    with np.errstate(invalid="ignore"):
        return bool(np.ptp(np.exp(logs - logs.max(axis=-1, keepdims=True)), axis=1).max() < 1e-9)


class Knots:
    """The frequencies at which the law is computed.

    Attributes:
        is_cut: Where the bounds on the separation exclude some total masses, or contact the lightest stars.
        stretches: The knots at which the spacing changes, with the first and the last.
    """

    def __init__(self, sources: Any, level: Any) -> None:
        self.sources = sources
        self.level = level
        bounds = sources.bounds
        self.chirps = chirp_cells(bounds)
        self.nodes = MassNodes(bounds, sources.sides, level.stride, level.ratios)
        if sources.orbit == "frequency":
            ends = np.log(bounds["frequency"]).repeat(2)
            ends[2] = np.log(sources.first_contact).clip(*ends[[0, -1]])
        else:
            corners = {name: np.array(bounds[name]) for name in ("mass_1", "mass_2")}
            separation = np.array(bounds["separation"])[::-1, None]
            ends = np.log(waveform.frequency(corners | {"separation": separation})).ravel()
        cut_spacing = (
            (level.contact_spacing or level.spacing / 2) if sources.orbit == "frequency" else _CUT_SPACING
        )
        stretches = zip(
            np.sort(ends), np.sort(ends)[1:], (cut_spacing, level.spacing, cut_spacing), strict=False
        )
        pieces = [np.linspace(a, b, int(np.ceil((b - a) / step)) + 1) for a, b, step in stretches]
        self.log_frequency = np.unique(np.concatenate(pieces))
        self.stretches = np.searchsorted(self.log_frequency, np.unique(ends))
        self.is_cut = (self.log_frequency < ends[1]) | (self.log_frequency > ends[2])
        self._cut_nodes: dict[Any, MassNodes] = {}

    @cached_property
    def is_separable(self) -> bool:
        """Whether the law has one shape at all the knots that are not cut, and only its rate changes."""
        uncut = np.flatnonzero(~self.is_cut)
        if not len(uncut):
            return False
        few = {
            name: masses[None, None, :: max(len(masses) // 50, 1)]
            for name, masses in self.nodes.masses.items()
        }
        frequency = np.exp(self.log_frequency[uncut])
        return has_one_shape(self.sources.per_log_frequency(self.sources.tried, frequency, few))

    def shapes_of(self, knots: Ints) -> Ints:
        """The knot whose shape each has."""
        return np.where(self.is_cut[knots] | (not self.is_separable), knots, self.is_cut.argmin())

    def laws(self, points: Hyperparameters, knots: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For groups of rising `knots`: indices, shapes (points, k or 1, cells) and ln rates (points, k)."""
        if len(uncut := np.flatnonzero(~self.is_cut[knots])):
            own = np.exp(self.log_frequency[knots[uncut]])
            shapes, log_rates, best = self._law(points, own[:1] if self.is_separable else own, self.nodes)
            if self.is_separable:  # then any one pair of masses shows how the rate changes
                masses = {name: values[best][..., None] for name, values in self.nodes.masses.items()}
                logs = np.maximum(self.sources.per_log_frequency(points, own, masses)[..., 0], _NONE)
                log_rates = log_rates + logs - logs[:, :1]
            yield uncut, shapes, log_rates
        cut = np.flatnonzero(self.is_cut[knots])
        if self.sources.orbit == "frequency" and len(cut):
            own = np.exp(self.log_frequency[knots[cut]])
            if (key := knots[cut].tobytes()) not in self._cut_nodes:
                shape = self.sources.bounds, self.sources.sides, self.level.stride, self.level.ratios
                self._cut_nodes[key] = MassNodes(*shape, least=self.sources.least_mass(own))
            yield cut, *self._law(points, own, self._cut_nodes[key])[:2]
            return
        for index in cut:
            frequency = np.exp(self.log_frequency[knots[[index]]])
            if (knot := int(knots[index])) not in self._cut_nodes:
                totals = (
                    np.array(self.sources.bounds["separation"]) / waveform.separation(1.0, frequency)
                ) ** 3
                self._cut_nodes[knot] = MassNodes(
                    self.sources.bounds, self.sources.sides, 1, self.level.ratios, totals
                )
            yield np.array([index]), *self._law(points, frequency, self._cut_nodes[knot])[:2]

    def _law(
        self, points: Hyperparameters, frequency: Floats, nodes: MassNodes
    ) -> tuple[Floats, Floats, Ints]:
        density, top, best = self.sources.over_peak(points, frequency, nodes.masses)
        law = nodes.law(density)
        total = law.sum(axis=-1)
        law /= np.maximum(total, 1e-290)[..., None]
        return law, np.where(total > 1e-290, top + log_or_floor(total), _NONE), best


class ChirpMassDistributions:
    """The law at some frequencies, each of which lies between two knots.

    Attributes:
        inside: Whether the sources reach each frequency.
        shapes, weights: Each one's two shapes among those of `evaluate`, and their weights: (2, frequencies).
        knots, rate_weights: Likewise for the rates, of which there may be more.
    """

    def __init__(self, knots: Knots, frequency: Floats) -> None:
        self._knots = knots
        places = knots.log_frequency
        log_frequency = np.log(frequency)
        self.inside = (log_frequency > places[0] - 1e-9) & (log_frequency < places[-1] + 1e-9)
        position = np.interp(log_frequency, places, np.arange(len(places)))
        below = np.minimum(position.astype(int), len(places) - 2)
        self.weights = np.array([1 + below - position, position - below])
        order = knots.level.order
        stretch = np.searchsorted(knots.stretches, below, "right")
        first = (below + 1 - order // 2).clip(
            knots.stretches[stretch - 1], knots.stretches[stretch] + 1 - order
        )
        around = first + np.arange(order)[:, None]
        self.rate_weights = lagrange_weights(around, position)
        self._used = np.unique(around)
        self.knots = np.searchsorted(self._used, around)
        owners, self._shape_of = np.unique(knots.shapes_of(self._used), return_inverse=True)
        self.shapes = self._shape_of[np.searchsorted(self._used, [below, below + 1])]
        self.n_shapes = len(owners)
        self.n_knots = len(self._used)

    def evaluate(self, points: Hyperparameters) -> tuple[Floats, Floats]:
        """The shapes, (points, shapes, cells), and ln of each knot's unnormalised rate per d ln f."""
        own, which = distinct(points, self._knots.sources.parameters)
        shapes = np.empty((len(own["n_binaries"]), self.n_shapes, len(self._knots.chirps)))
        log_rates = np.empty((len(shapes), self.n_knots))
        for knots, own_shapes, own_rates in self._knots.laws(own, self._used):
            shapes[:, self._shape_of[knots[: own_shapes.shape[1]]]] = own_shapes
            log_rates[:, knots] = own_rates
        # Where the sources end between two knots, the empty one takes its neighbour's shape and a seventh
        # of its rate, which leaves the interval about half full.
        is_empty = log_rates < _NONE / 2
        for point, knot in zip(*np.nonzero(np.diff(is_empty) & (np.diff(self._used) == 1)), strict=True):
            empty, full = (knot, knot + 1) if is_empty[point, knot] else (knot + 1, knot)
            shapes[point, self._shape_of[empty]] = shapes[point, self._shape_of[full]]
            log_rates[point, empty] = log_rates[point, full] - 2
        return shapes[which], log_rates[which]

    def rates(self, log_rates: Floats) -> Floats:
        """Per d ln f at each frequency, (points, frequencies)."""
        return np.exp((log_rates.take(self.knots, axis=1) * self.rate_weights).sum(axis=1)) * self.inside

    def per_frequency(self, points: Hyperparameters, log_norm: Floats) -> Floats:
        """The share of all binaries in each cell, per d ln f: (points, frequencies, cells)."""
        shapes, log_rates = self.evaluate(points)
        mixed = (self.weights[..., None] * shapes[:, self.shapes]).sum(axis=1)
        return self.rates(log_rates - log_norm[:, None])[..., None] * mixed


def power_table(knots: Knots, grid: Grid) -> PowerTable:
    """The law of h² at 1 kpc in each bin, from Gauss–Legendre nodes in ln f."""
    edges = np.log(grid.edges).clip(*knots.log_frequency[[0, -1]])
    widths = np.diff(edges)
    if not widths.any():
        low, high = np.exp(knots.log_frequency[[0, -1]])
        warnings.warn(f"the sources lie between {low:.3g} and {high:.3g} Hz, outside {grid}", stacklevel=2)
    shapes_so_far = np.append(0, np.cumsum(np.diff(knots.shapes_of(np.arange(len(knots.is_cut)))) != 0))
    shapes_passed = np.diff(np.interp(edges, knots.log_frequency, shapes_so_far))
    needs = np.sqrt(widths / _NODE_SPACING), widths / knots.level.spacing, shapes_passed
    counts = np.ceil(np.max(needs, axis=0)).clip(1).astype(int)
    rules = {n: special.roots_sh_legendre(n) for n in np.unique(counts)}
    places, weights = (np.concatenate([rules[n][i] for n in counts]) for i in range(2))
    bins = np.repeat(np.arange(grid.n_bins), counts)
    frequency = np.exp(edges[bins] + widths[bins] * places)
    laws = ChirpMassDistributions(knots, frequency)

    # A node between two knots of different shapes has a part for each.
    is_double = laws.shapes[0] != laws.shapes[1]
    node, side = np.nonzero(np.column_stack([np.ones_like(is_double), is_double]))
    factors = (widths[bins] * weights)[node] * np.where(is_double[node], laws.weights[side, node], 1)

    def evaluate(points: Hyperparameters) -> tuple[Floats, Floats]:
        shapes, log_rates = laws.evaluate(points)
        own, which = distinct(points, knots.sources.parameters)
        rates = laws.rates(log_rates - knots.sources.log_norm(own)[which, None])
        return shapes, rates.take(node, axis=1) * factors

    first_edge = knots.chirps[0] - CELL / 2 + log_strain_squared(frequency[node])
    return PowerTable(bins[node], laws.shapes[side, node], first_edge, evaluate)
