"""The sources' distribution of chirp mass at any frequency: p_src(f, u) of docs/method.md.

The variable is u = ln M_c^(10/3), with the chirp mass in M☉, because it adds directly to ln h². Three classes
build on each other:

- `MassNodes` integrates a density of the two masses over their ratio, which gives a histogram of u.
- `Knots` does so at a set of frequencies, the *knots*. Each gets a *shape*, which is its normalised histogram
  of u, and a *rate*, which is the number of binaries per unit of ln f.
- `ChirpMassDistributions` interpolates the shapes and the rates to any frequencies.

"Sets" in the shape of an array counts sets of hyperparameters.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import pairwise, permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .. import waveform
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, select
from .interpolation import Interpolator, log_or_floor, stencil
from .parameters import Limits, distinct
from .power_table import CELL
from .user_density import Factor

Bounds = Mapping[str, Limits]
Sides = tuple[int, int]
"""The weights of the pairs with m1 > m2 and with m1 < m2. A symmetric density needs only (2, 0)."""
MASSES = "mass_1", "mass_2"
_CUT_SPACING = 0.01
"""The spacing of the knots in ln f, where the bounds on the separation exclude some masses."""
_NONE = -1e30
"""The logarithm that stands for a rate of 0."""


class SourcesLevel(NamedTuple):
    """How fine a quadrature over the sources is.

    Attributes:
        stride: The number of cells of u from one node to the next.
        ratios: The number of nodes in the mass ratio.
        orbits: The number of nodes in the frequency or the separation, for the normalisation.
        spacing: The spacing of the knots in ln f.
        contact_spacing: Their spacing above the first contact. The default is half of `spacing`.
        order: The number of knots through which the rate is interpolated. More than 2 need a smooth rate.
    """

    stride: int
    ratios: int
    orbits: int
    spacing: float
    contact_spacing: float | None = None
    order: int = 2


class Contact(NamedTuple):
    """A table of the `frequency`, in Hz, at which a star of each `mass`, in M☉, fills its Roche lobe."""

    frequency: Floats
    mass: Floats

    def least_mass(self, frequency: Floats) -> Floats:
        """Return the least mass, in M☉, that either star can have in a binary at each frequency."""
        return np.exp(np.interp(np.log(frequency), np.log(self.frequency), np.log(self.mass)))


def log_strain_squared(frequency: Floats) -> Floats:
    """Return ln h₁²(f), the mean over inclination for a chirp mass of 1 M☉ at a distance of 1 kpc."""
    return 2 * np.log(waveform.STRAIN_UNIT / waveform.separation(1.0, frequency))


def _u_of(mass_1: Floats | float, mass_2: Floats | float) -> Floats:
    """Return u for two masses in M☉."""
    return 2 * np.log(mass_1 * mass_2) - 2 / 3 * np.log(mass_1 + mass_2)


def masses_at(u: Floats, log_ratio: Floats) -> Binaries:
    """Return the two masses, in M☉, that have this u and this ln(m1 / m2)."""
    ratio = np.exp(log_ratio)
    mass_2 = np.exp(0.3 * (u - _u_of(ratio, 1.0)))
    return {"mass_1": ratio * mass_2, "mass_2": mass_2}


def above(bounds: Bounds, least: Any) -> Bounds:
    """Return the bounds on the two masses, narrowed so that neither lies below `least`."""
    return {name: (np.clip(least, *bounds[name]), bounds[name][1]) for name in MASSES}


def ratio_ranges(u: Floats, bounds: Bounds, totals: Floats | None) -> tuple[Floats, Floats]:
    """Return the start and the width of the range of r = abs(ln(m1 / m2)) that is allowed at each u.

    Both are (2, len(u)), for m1 > m2 and for m1 < m2. `totals` may limit the total mass from below and above.
    """
    r = np.linspace(0, np.ptp(np.log(np.hstack([*bounds["mass_1"], *bounds["mass_2"]]))) + 1e-3, 4000)
    lighter = -0.3 * _u_of(np.exp(r), 1.0)  # ln of the lighter mass at u = 0

    def reaching(mass: float, rising: Floats, sign: int = 1) -> Floats:
        """Return the r at which a mass has this value, if `sign` times its logarithm at u = 0 is `rising`."""
        return np.interp(sign * (np.log(mass) - 0.3 * u), rising, r)

    start, end = np.empty((2, 2, len(u)))
    for side, (heavy, light) in enumerate(permutations(bounds[name] for name in MASSES)):
        start[side] = np.maximum(reaching(heavy[0], lighter + r), reaching(light[1], -lighter, -1))
        end[side] = np.minimum(reaching(heavy[1], lighter + r), reaching(light[0], -lighter, -1))
    if totals is not None:
        lightest, heaviest = (reaching(total, lighter + np.log1p(np.exp(r))) for total in totals)
        start, end = np.maximum(start, lightest), np.minimum(end, heaviest)
    return np.minimum(start, end), np.maximum(end - start, 0)


def has_one_shape(logs: Floats) -> bool:
    """Tell whether log-densities, (sets, orbits, masses), differ between the orbits by a constant alone."""
    with np.errstate(invalid="ignore"):
        return bool(np.ptp(np.exp(logs - logs.max(axis=-1, keepdims=True)), axis=1).max() < 1e-9)


class MassNodes:
    """A quadrature that turns a density of the masses into a histogram of u.

    At every `stride`-th cell of u, `ratios` nodes cover r = ln(m1 / m2) on each side of 0. The mean of the
    density over those nodes is interpolated to the other cells.

    Args:
        totals: The least and greatest total mass to count.
        least: The least mass of either star to count, at each of several frequencies.

    Attributes:
        cells: u at the centre of each cell that the masses can reach.
        masses: The nodes' coordinates by name. Each is (nodes,), or (frequencies, nodes) with `least`.
    """

    def __init__(
        self, bounds: Bounds, sides: Sides, stride: int, ratios: int, totals: Any = None, least: Any = None
    ) -> None:
        if "chirp_mass" in bounds:
            low, high = 10 / 3 * np.log(bounds["chirp_mass"])
        else:
            low, high = _u_of(np.array(bounds["mass_1"]), np.array(bounds["mass_2"]))
        self.cells = cells = np.arange(low + CELL / 2, high, CELL)
        u = np.linspace(cells[0], cells[-1], max((len(cells) - 1) // stride + 1, 4))
        self._interpolate = Interpolator(u, cells)
        if "chirp_mass" in bounds:
            self.masses = {"chirp_mass": np.exp(0.3 * u)}
            self._weights = 0.3 * self.masses["chirp_mass"].reshape(1, 1, -1, 1)
            self._widths = np.full((1, 1, len(cells)), CELL)
            return
        used = np.flatnonzero(sides)
        places, rule = special.roots_sh_legendre(ratios)
        masses, weights, widths = [], [], []
        for own in [bounds] if least is None else [above(bounds, mass) for mass in least]:
            start, width = (each[used, :, None] for each in ratio_ranges(u, own, totals))
            pair = masses_at(u[:, None], (1 - 2 * used[:, None, None]) * (start + width * places))
            masses.append([pair[name].clip(*own[name]).ravel() for name in MASSES])
            weights.append(0.3 * rule * pair["mass_1"] * pair["mass_2"])  # dm1 dm2 = 0.3 m1 m2 du dr
            widths.append((ratio_ranges(cells, own, totals)[1] * np.array(sides)[:, None])[used])
        self.masses = dict(zip(MASSES, masses[0] if least is None else np.stack(masses, 1), strict=True))
        self._weights = np.array(weights)
        self._widths = CELL * np.array(widths)

    def histogram(self, density: Floats) -> Floats:
        """Return the integral over each cell, (..., cells), of a density at the nodes, (..., nodes)."""
        means = np.einsum("pkscr,kscr->pksc", density.reshape(-1, *self._weights.shape), self._weights)
        on_cells = np.exp(self._interpolate(log_or_floor(means).reshape(-1, means.shape[-1])))
        sums = np.einsum("pksc,ksc->pkc", on_cells.reshape(len(means), *self._widths.shape), self._widths)
        return np.ascontiguousarray(sums).reshape(*density.shape[:-1], -1)


class Knots:
    """The frequencies at which the sources' distribution of u is computed.

    Attributes:
        nodes: The quadrature over the masses, at the knots that are not cut.
        u_cells: u at the centre of each cell.
        log_frequency: ln f of each knot, in rising order.
        is_cut: Whether each knot lacks some masses, because of contact or of the bounds on the separation.
        breaks: The indices of the first knot, of those at which the spacing changes, and of the last.
    """

    def __init__(self, sources: Factor, level: SourcesLevel, sides: Sides, contact: Contact | None) -> None:
        self.sources = sources
        self.level = level
        self._sides = sides
        self._contact = contact
        bounds = sources.bounds
        self.nodes = MassNodes(bounds, sides, level.stride, level.ratios)
        self.u_cells = self.nodes.cells
        # The four `ends` are ln f of the first knot, of the first and the last uncut one, and of the last.
        if "frequency" in bounds:
            ends = np.log(bounds["frequency"]).repeat(2)
            if contact:
                ends[2] = np.log(contact.frequency[0]).clip(ends[0], ends[3])
            cut_spacing = level.contact_spacing or level.spacing / 2
        else:
            corners = {name: np.array(bounds[name]) for name in MASSES}
            separation = np.array(bounds["separation"])[::-1, None]
            ends = np.log(waveform.frequency(corners | {"separation": separation})).ravel()
            cut_spacing = _CUT_SPACING
        intervals = zip(pairwise(np.sort(ends)), (cut_spacing, level.spacing, cut_spacing), strict=True)
        pieces = [np.linspace(a, b, int(np.ceil((b - a) / step)) + 1) for (a, b), step in intervals]
        self.log_frequency = np.unique(np.concatenate(pieces))
        self.breaks = np.searchsorted(self.log_frequency, np.unique(ends))
        self.is_cut = (self.log_frequency < ends[1]) | (self.log_frequency > ends[2])
        self._cut_nodes: dict[bytes, MassNodes] = {}

    @cached_property
    def is_separable(self) -> bool:
        """Whether all the knots that are not cut have one shape, and differ only in their rates."""
        frequency = np.exp(self.log_frequency[~self.is_cut])
        few = {name: own[None, None, :: max(len(own) // 50, 1)] for name, own in self.nodes.masses.items()}
        params = self.sources._validated
        return len(frequency) > 0 and has_one_shape(self._log_density(params, frequency, few))

    def shapes_of(self, knots: Ints) -> Ints:
        """Return, for each of these knots, the first knot that has the same shape."""
        return np.where(self.is_cut[knots] | (not self.is_separable), knots, self.is_cut.argmin())

    def evaluate(self, params: Hyperparameters, knots: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Compute the shapes and rates at these rising knots, one group of k knots at a time.

        Yields:
            The group's indices in `knots`; its shapes, (sets, k, cells), or (sets, 1, cells) if they are all
            the same; and ln of its unnormalised rates, (sets, k).
        """
        frequency = np.exp(self.log_frequency[knots])
        if len(uncut := np.flatnonzero(~self.is_cut[knots])):
            needed = uncut[:1] if self.is_separable else uncut
            shapes, log_rates, peak = self._integrate(params, frequency[needed], self.nodes)
            if self.is_separable:  # then any one pair of masses shows how the rate changes
                masses = select(self.nodes.masses, peak[..., None])
                logs = np.maximum(self._log_density(params, frequency[uncut], masses)[..., 0], _NONE)
                log_rates = log_rates + logs - logs[:, :1]
            yield uncut, shapes, log_rates
        if len(cut := np.flatnonzero(self.is_cut[knots])):
            for group in [cut] if self._contact else cut[:, None]:
                if (key := knots[group].tobytes()) not in self._cut_nodes:
                    self._cut_nodes[key] = self._nodes_at(frequency[group])
                shapes, log_rates, _ = self._integrate(params, frequency[group], self._cut_nodes[key])
                yield group, shapes, log_rates

    def _nodes_at(self, frequency: Floats) -> MassNodes:
        """Return nodes that end where contact, or the bounds on the separation, cut off the masses."""
        bounds = self.sources.bounds
        if self._contact:
            least = self._contact.least_mass(frequency)
            return MassNodes(bounds, self._sides, self.level.stride, self.level.ratios, least=least)
        totals = (np.array(bounds["separation"]) / waveform.separation(1.0, frequency)) ** 3
        return MassNodes(bounds, self._sides, 1, self.level.ratios, totals)

    def _log_density(self, params: Hyperparameters, frequency: Floats, masses: Binaries) -> Floats:
        """Return ln of the sources' density per unit of ln f, (sets, frequencies, nodes)."""
        frequency = frequency[None, :, None]
        if "frequency" in self.sources.bounds:
            return self.sources._log_density(params, {"frequency": frequency, **masses}) + np.log(frequency)
        separation = waveform.separation(masses["mass_1"] + masses["mass_2"], frequency)
        separation = separation.clip(*self.sources.bounds["separation"])
        log_jacobian = np.log(separation) + np.log(2 / 3)
        return self.sources._log_density(params, {"separation": separation, **masses}) + log_jacobian

    def _integrate(self, params: Hyperparameters, frequency: Floats, nodes: MassNodes) -> tuple[Any, ...]:
        """Return the shape, ln of the rate, and the node where the density peaks, at each frequency."""
        if self.sources._is_log or "separation" in self.sources.bounds:
            values = self._log_density(params, frequency, nodes.masses)
            peak = values.argmax(axis=-1)
            log_top = np.take_along_axis(values, peak[..., None], -1)[..., 0]
            values -= np.maximum(log_top, -1e300)[..., None]
            shapes = nodes.histogram(np.exp(values, out=values))
        else:  # this spares a logarithm and an exponential at every node
            values = self.sources._values(params, {"frequency": frequency[None, :, None], **nodes.masses})
            peak = values.argmax(axis=-1)
            top = np.maximum(np.take_along_axis(values, peak[..., None], -1), 1e-300)
            log_top = np.log(top[..., 0] * frequency)
            shapes = nodes.histogram(values / top)
        total = shapes.sum(axis=-1)
        shapes /= np.maximum(total, 1e-290)[..., None]
        return shapes, np.where(total > 1e-290, log_top + log_or_floor(total), _NONE), peak


class ChirpMassDistributions:
    """The sources' distribution of u at some fixed frequencies, interpolated between the knots.

    Attributes:
        inside: Whether the sources reach each frequency.
        shapes: For each frequency, the indices of two of the shapes from `evaluate`, (2, frequencies).
        weights: The weights of those two shapes.
        knots: For each frequency, the indices of a few of the rates from `evaluate`, (order, frequencies).
        rate_weights: The weights of the logarithms of those rates.
    """

    def __init__(self, knots: Knots, frequency: Floats) -> None:
        self._knots = knots
        places = knots.log_frequency
        log_frequency = np.log(frequency)
        self.inside = (log_frequency > places[0] - 1e-9) & (log_frequency < places[-1] + 1e-9)
        position = np.interp(log_frequency, places, np.arange(len(places)))
        neighbours, self.weights = stencil(position, 2, 0, len(places) - 1)
        # The rate has a kink where a cut begins, so no polynomial may reach across one.
        end = np.searchsorted(knots.breaks, neighbours[0], "right")
        near, self.rate_weights = stencil(
            position, knots.level.order, *knots.breaks[np.array([end - 1, end])]
        )
        self._used = np.unique(near)
        self.knots = np.searchsorted(self._used, near)
        self._owners, self._shape_of = np.unique(knots.shapes_of(self._used), return_inverse=True)
        self.shapes = self._shape_of[np.searchsorted(self._used, neighbours)]

    def evaluate(self, params: Hyperparameters) -> tuple[Floats, Floats]:
        """Return the shapes, (sets, shapes, cells), and ln of the unnormalised rates, (sets, knots)."""
        own, which = distinct(params, self._knots.sources.parameters)
        shapes = np.empty((len(own["n_binaries"]), len(self._owners), len(self._knots.u_cells)))
        log_rates = np.empty((len(shapes), len(self._used)))
        for knots, own_shapes, own_rates in self._knots.evaluate(own, self._used):
            shapes[:, self._shape_of[knots[: own_shapes.shape[1]]]] = own_shapes
            log_rates[:, knots] = own_rates
        # Where the sources end between two knots, the empty one takes its neighbour's shape and a seventh
        # of its rate, which leaves the interval about half full.
        is_empty = log_rates < _NONE / 2
        for row, knot in zip(*np.nonzero(np.diff(is_empty) & (np.diff(self._used) == 1)), strict=True):
            empty, full = (knot, knot + 1) if is_empty[row, knot] else (knot + 1, knot)
            shapes[row, self._shape_of[empty]] = shapes[row, self._shape_of[full]]
            log_rates[row, empty] = log_rates[row, full] - 2
        return shapes[which], log_rates[which]

    def rates(self, log_rates: Floats) -> Floats:
        """Return the rate at each frequency, (sets, frequencies), from ln of the rates at the knots."""
        return np.exp((log_rates.take(self.knots, axis=1) * self.rate_weights).sum(axis=1)) * self.inside
