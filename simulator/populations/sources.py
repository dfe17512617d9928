"""The first factor of a population: its binaries' orbits and masses."""

import math
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from .. import waveform
from ..physics.grid import Grid
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, finite_array, select
from ..runtime.errors import InputError
from .chirp_masses import ChirpMassDistributions, Knots, MassNodes, has_one_shape, power_table
from .interpolation import Interpolator, log_or_floor
from .parameters import as_point
from .power_table import PowerTable
from .user_density import Factor, Sampler

_COORDINATES = (
    ("frequency", "chirp_mass"),
    ("frequency", "mass_1", "mass_2"),
    ("mass_1", "mass_2", "separation"),
)
_DRAW_CELLS = 60_000
_MOST_TRIES = 500
_TESTED_FREQUENCIES = 24
_MOST_CELL_SHARE = 0.3
_FINEST_SPACING = 0.005


class SourcesLevel(NamedTuple):
    """A quadrature.

    Attributes:
        stride: Cells between nodes of chirp mass.
        ratios, orbits: Nodes in the mass ratio and in the orbit.
        spacing, contact_spacing: The knots' Δ ln f, below and above the first contact. The latter is half
            of the former, unless given.
        order: Knots in the interpolation of the rate. Only a smooth rate can take more than 2.
    """

    stride: int
    ratios: int
    orbits: int
    spacing: float
    contact_spacing: float | None = None
    order: int = 2


class Sources(Factor):
    """The law of a binary's orbit and masses, from a density that need not be normalised.

    Args:
        density: `density(params, **coordinates)`, per unit of each coordinate. The parameters' values and
            the coordinates are arrays that broadcast together.
        parameters: By name, a number, which is fixed, or a mapping of `fiducial`, `low`, `high` and perhaps
            `law` and `unit`, which is free.
        log: Whether `density` returns its natural logarithm.
        draw: `draw(params, n, rng)`, which gives the coordinates by name, if you can beat rejection.
        contact: `contact(mass)`, the frequency above which binaries with a star so light are gone. It must
            rise with the mass. The nodes follow this edge, which they could not if the density had it.
        bounds: The least and greatest value of each coordinate: `frequency` (of the waves, in Hz) and
            `chirp_mass` (M☉); or `mass_1` and `mass_2` with `frequency` or `separation` (AU).

    Example:
        >>> def drifting(params, frequency, chirp_mass):
        ...     return frequency ** (-11 / 3) * np.exp(-chirp_mass / params["scale"])
        >>> sources = Sources(drifting, {"scale": 0.3}, frequency=(1e-4, 1e-2), chirp_mass=(0.2, 1.2))
        >>> sources.draw({"scale": 0.3}, 5, np.random.default_rng(0))["frequency"].shape
        (5,)
    """

    LEVELS = (
        SourcesLevel(6, 20, 10, 0.08),
        SourcesLevel(3, 26, 24, 0.04),
        SourcesLevel(1, 32, 64, 0.02),
        SourcesLevel(1, 47, 97, 0.011),
    )
    _CHOICES = "level", "sides", "_is_orbit_independent", "_knots"
    has_density = True

    def __init__(
        self,
        density: Callable[..., Any],
        parameters: Any = None,
        *,
        log: bool = False,
        draw: Sampler | None = None,
        contact: Callable[[Floats], Floats] | None = None,
        **bounds: tuple[float, float],
    ) -> None:
        names = next((names for names in _COORDINATES if set(names) == set(bounds)), None)
        if names is None:
            choices = "; or ".join(", ".join(names) for names in _COORDINATES)
            raise InputError(f"sources need bounds for {choices}; not for {', '.join(bounds) or 'nothing'}")
        super().__init__(density, parameters, {name: bounds[name] for name in names}, log, draw)
        self.orbit = "frequency" if "frequency" in bounds else "separation"
        self._contact = contact
        if contact:
            if names != _COORDINATES[1]:
                raise InputError("contact needs sources with the bounds frequency, mass_1 and mass_2")
            pair = np.array([self.bounds["mass_1"], self.bounds["mass_2"]])
            masses = np.geomspace(pair.min(), pair[:, 1].min(), 4000)
            self._contacts = finite_array(contact(masses), "contact", "Hz"), masses
            if (
                self._contacts[0].shape != masses.shape
                or not (np.diff(self._contacts[0], prepend=0) > 0).all()
            ):
                raise InputError("contact must give a frequency for each mass, and rise with the mass")

    @property
    def first_contact(self) -> float:
        """The frequency from which contact removes the lightest binaries."""
        return float(self._contacts[0][0]) if self._contact else math.inf

    def least_mass(self, frequency: Floats) -> Any:
        """Of either star of a binary that reaches this frequency."""
        return np.exp(np.interp(np.log(frequency), *np.log(self._contacts))) if self._contact else 0.0

    def survives(self, binaries: Mapping[str, Floats]) -> Any:
        """Whether each binary has yet to reach contact."""
        if not self._contact:
            return True
        return np.minimum(binaries["mass_1"], binaries["mass_2"]) * (1 + 1e-5) >= self.least_mass(
            binaries["frequency"]
        )

    def log_surviving(self, points: Hyperparameters, coordinates: Mapping[str, Floats]) -> Floats:
        """`log_density`, with the edge at contact."""
        logs = self.log_density(points, coordinates)
        return np.where(self.survives(coordinates), logs, -np.inf) if self._contact else logs

    @cached_property
    def _knots(self) -> dict[SourcesLevel, Knots]:
        return {}

    def knots(self, level: SourcesLevel | None = None) -> Knots:
        level = level or self.level
        if level not in self._knots:
            self._knots[level] = Knots(self, level)
        return self._knots[level]

    @cached_property
    def sides(self) -> tuple[int, int]:
        """The weights of m1 > m2 and of m1 < m2. Half of the nodes serve a symmetric or an ordered pair."""
        if self.bounds.get("mass_1", 1) != self.bounds.get("mass_2", 2):
            return 1, 1
        nodes = MassNodes(self.bounds, (1, 0), 16, 4).masses
        orbit = {self.orbit: np.geomspace(*self.bounds[self.orbit], 7)[None, :, None]}
        upper, lower = (
            self.log_density(self.tried, orbit | dict(zip(names, nodes.values(), strict=True)))
            for names in (("mass_1", "mass_2"), ("mass_2", "mass_1"))
        )
        if np.allclose(upper, lower, rtol=1e-12, atol=1e-9):
            return 2, 0
        return (1, 0) if np.isneginf(lower[..., nodes["mass_1"] > 1.001 * nodes["mass_2"]]).all() else (1, 1)

    @cached_property
    def _is_orbit_independent(self) -> bool:
        orbit = np.geomspace(*self.bounds[self.orbit], 100)[None, :, None]
        masses = MassNodes(self.bounds, self.sides, 24, 4).masses
        return has_one_shape(self.log_surviving(self.tried, {self.orbit: orbit, **masses}))

    def log_norm(self, points: Hyperparameters, level: SourcesLevel | None = None) -> Floats:
        """ln of the density's integral, (points,)."""
        level = level or self.level
        nodes = self.knots(level).nodes
        orbit, weights = _log_rule(self.bounds[self.orbit], level.orbits)
        if self._is_orbit_independent:  # then one orbit shows the masses' integral, and one pair the orbit's
            logs = self.log_density(points, {self.orbit: orbit[None, :1], **nodes.masses})
            pair = {name: masses[logs.argmax(axis=1), None] for name, masses in nodes.masses.items()}
            top = np.maximum(logs.max(axis=1), -1e300)
            of_orbits = np.exp(self.log_density(points, {self.orbit: orbit[None], **pair}) - top[:, None])
            totals = nodes.law(np.exp(logs - top[:, None])).sum(axis=1) * (of_orbits * weights).sum(axis=1)
        else:
            logs = self.log_surviving(points, {self.orbit: orbit[None, :, None], **nodes.masses})
            top = np.maximum(logs.max(axis=(1, 2)), -1e300)
            totals = nodes.law(np.einsum("pon,o->pn", np.exp(logs - top[:, None, None]), weights)).sum(axis=1)
        self.require_mass(totals, points)
        return top + np.log(totals)

    def power_table(self, grid: Grid) -> PowerTable:
        """At a distance of 1 kpc, averaged over inclination."""
        return power_table(self.knots(), grid)

    def log_marginal(self, column: str, values: Floats, points: Hyperparameters) -> Floats:
        own, own_weights = _log_rule(self.bounds[column], 128)
        coordinates = {column: own[None, :, None, None]}
        weights = np.ones((1, 1))
        for axis, name in enumerate(name for name in self.bounds if name != column):
            nodes, rule = _log_rule(self.bounds[name], 8 if name == self.orbit else 32)
            coordinates[name] = np.expand_dims(nodes, 1 - axis)
            weights = weights * np.expand_dims(rule, 1 - axis)
        if self.sides == (1, 0):  # the inner mass's nodes end at the other, where the density has its edge
            inner, outer, end = ("mass_1", "mass_2", 1) if column == "mass_2" else ("mass_2", "mass_1", 0)
            fixed, moved = self.bounds[inner][end], self.bounds[inner][1 - end]
            share = np.log(coordinates[outer] / fixed) / math.log(moved / fixed)
            squeezed = fixed * (coordinates[inner] / fixed) ** share
            weights = weights * (share * squeezed / coordinates[inner])[0]
            coordinates[inner] = squeezed
        rows = []
        for row in range(len(points["n_binaries"])):
            log_density = self.log_surviving(select(points, [row]), coordinates)[0]
            rows.append((np.exp(log_density - log_density.max()) * weights).sum(axis=(1, 2)))
        low, high = self.bounds[column]
        logs = log_or_floor(np.array(rows) / (np.array(rows) * own_weights).sum(axis=1, keepdims=True))
        logs = Interpolator(np.log(own), np.log(values.clip(low, high)))(logs)
        return np.where((values >= low) & (values <= high), logs, -np.inf)

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """`n` binaries' coordinates, by rejection from cells that are even in their logarithms."""
        if self._draw:
            return self.own_draw(params, n, rng)
        point = as_point(params)
        side = round(_DRAW_CELLS ** (1 / max(len(self.bounds), 2.3)))
        start, end = np.log(list(self.bounds.values())).T

        def log_density(places: Any) -> tuple[Floats, Binaries]:
            logs = [
                low + (high - low) / side * own for low, high, own in zip(start, end, places, strict=True)
            ]
            binaries = {
                name: np.exp(own).clip(*self.bounds[name])
                for name, own in zip(self.bounds, logs, strict=True)
            }
            return self.log_density(point, select(binaries, None))[0] + sum(logs), binaries

        # The outermost corners lie just inside, since a density may be all but infinite on a bound.
        corners = log_density(np.ix_(*[np.arange(side + 1.0).clip(0.002, side - 0.002)] * len(start)))[0]
        ceiling = ndimage.maximum_filter(corners, 2)[(slice(1, None),) * len(start)]
        weights = np.exp(ceiling - max(ceiling.max(), -1e300)).ravel()
        self.require_mass(weights.sum(keepdims=True), point)
        margin = 0.02
        parts = [log_density(np.empty((len(start), 0)))[1]]
        tries = 0
        while (left := n - sum(len(part[self.orbit]) for part in parts)) > 0:
            if tries > _MOST_TRIES * (n - left + 1000):
                raise InputError(f"{self.name} is too sharply peaked to draw from; give its sources a `draw`")
            size = left + left // 3 + 16
            tries += size
            cells = np.repeat(np.arange(len(weights)), rng.multinomial(size, weights / weights.sum()))
            values, binaries = log_density(
                np.unravel_index(cells, ceiling.shape) + rng.random((len(start), len(cells)))
            )
            excess = np.where(self.survives(binaries), values - ceiling.ravel()[cells], -np.inf)
            if excess.max() > margin and margin < 2:  # a peak inside a cell, so start again above it
                margin = min(2 * excess.max(), 2)
                parts = parts[:1]
                tries = 0
                continue
            kept = np.flatnonzero(rng.standard_exponential(len(cells)) > margin - excess)
            parts.append(select(binaries, rng.permutation(kept)[:left]))
        return {name: np.concatenate([part[name] for part in parts]) for name in self.bounds}

    def per_log_frequency(self, points: Hyperparameters, frequency: Floats, masses: Binaries) -> Floats:
        """ln of the density per d ln f, (points, frequencies, nodes), for masses that broadcast."""
        orbit = frequency[None, :, None]
        if self.orbit == "separation":
            orbit = waveform.separation(masses["mass_1"] + masses["mass_2"], orbit).clip(
                *self.bounds[self.orbit]
            )
        jacobian = np.log(orbit) + (math.log(2 / 3) if self.orbit == "separation" else 0)
        return self.log_density(points, {self.orbit: orbit, **masses}) + jacobian

    def over_peak(
        self, points: Hyperparameters, frequency: Floats, masses: Binaries
    ) -> tuple[Floats, Floats, Ints]:
        """`per_log_frequency`, as the density over its peak, ln of that peak, and the peak's node."""
        if self._is_log or self.orbit == "separation":
            logs = self.per_log_frequency(points, frequency, masses)
            best = logs.argmax(axis=-1)
            top = np.take_along_axis(logs, best[..., None], -1)
            logs -= np.maximum(top, -1e300)
            return np.exp(logs, out=logs), top[..., 0], best
        values = self._values(points, {"frequency": frequency[None, :, None], **masses})  # spares ln and exp
        best = values.argmax(axis=-1)
        top = np.maximum(np.take_along_axis(values, best[..., None], -1), 1e-300)
        return values / top, np.log(top[..., 0] * frequency), best

    def _abrupt_change(self, level: SourcesLevel) -> str:
        """Where the rate midway between knots of this spacing is off by a tenth of the greatest nearby."""
        dense = self.knots(self.LEVELS[0]._replace(spacing=_FINEST_SPACING))
        places = dense.log_frequency[~dense.is_cut]
        if len(places) < 3:
            return ""
        laws = ChirpMassDistributions(dense, np.exp(places))
        rates = laws.rates((logs := laws.evaluate(self.tried)[1]) - logs.max(axis=1, keepdims=True))
        half = np.arange(len(places))[:, None] + round(level.spacing / _FINEST_SPACING / 2) * np.array(
            [-1, 1]
        )
        is_inner = (half[:, 0] >= 0) & (half[:, 1] < len(places))
        between = np.where(is_inner, np.sqrt(rates[:, half.clip(0, len(places) - 1)].prod(axis=-1)), rates)
        nearby = ndimage.maximum_filter1d(rates, round(0.6 / _FINEST_SPACING), axis=1)
        errors = (np.abs(between - rates) / (nearby + 1e-12)).max(axis=0)
        return f"{np.exp(places[errors.argmax()]):.3g} Hz" if errors.max() > 0.1 else ""

    def _cumulative(self, points: Hyperparameters, level: SourcesLevel) -> Floats:
        ends = self.knots(self.LEVELS[0]).log_frequency[[0, -1]]
        frequency = np.exp(
            ends[0] + np.ptp(ends) * (np.arange(_TESTED_FREQUENCIES) + 0.43) / _TESTED_FREQUENCIES
        )
        laws, scale = (
            ChirpMassDistributions(self.knots(each), frequency).per_frequency(
                points, self.log_norm(points, each)
            )
            for each in (level, self.LEVELS[0])
        )
        totals = laws.sum(axis=-1, keepdims=True)
        if np.median((laws / (totals + 1e-300)).max(axis=-1), axis=-1).max() > _MOST_CELL_SHARE:
            raise InputError(f"{self.name} is not resolved: its chirp masses must spread by 1% or more")
        # A frequency that next to no binary has is judged against the busier ones.
        scale = scale.sum(axis=-1, keepdims=True)
        return laws.cumsum(axis=-1) / (scale + 1e-7 * scale.max(axis=1, keepdims=True) + 1e-300)


@cache
def _log_rule(bounds: tuple[float, float], size: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre nodes that are even in ln x, and their weights in dx."""
    places, weights = special.roots_sh_legendre(size)
    span = math.log(bounds[1] / bounds[0])
    nodes = bounds[0] * np.exp(span * places)
    return nodes, span * weights * nodes
