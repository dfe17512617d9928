"""What sources and spaces have in common: a density that a user has written, its checks, and drawing from it.

`Factor` calls the density, refuses values that make no sense, and chooses a quadrature that resolves it.
`draw_in_cube` draws the remaining coordinates of binaries whose other coordinates are already known.
"Sets" in a shape counts sets of hyperparameters.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..physics.quantities import QUANTITIES
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, finite_array, select
from ..runtime.errors import InputError, check_switch
from .parameters import COMMON_PARAMETERS, N_PROBES, Column, Limits, declared, probes

Density = Callable[..., Any]
Sampler = Callable[[Mapping[str, float], int, np.random.Generator], Binaries]

_GOOD_ERROR, _WARNED_ERROR, _REFUSED_ERROR = 3e-4, 2e-3, 3e-2
"""Errors of a cumulative distribution: one that needs no finer nodes, one that warns, and one refused."""
_UNIFORM_SHARE = 0.02
"""The share of the Metropolis proposals that ignore the guide, so that every place can be reached."""
_LEAST_STEPS, _MOST_STEPS = 3, 60
_UNMOVED_SHARE = 1e-3
"""The Metropolis steps stop once fewer than this share of the binaries are still where they started."""


class Factor:
    """A density over some coordinates, which is one factor of a component.

    A subclass lists its quadratures in `_LEVELS`, the coarsest first. It also defines
    `_cumulative(params, level)`, which returns cumulative distributions by which two quadratures can be
    compared. They are (sets, k, places), and each ends near 1.

    Attributes:
        name: What messages call it.
        parameters: Its hyperparameters.
        bounds: The least and greatest value of each coordinate.
        columns: The same, with the coordinates' units.
    """

    _LEVELS: Sequence[Any]
    _cumulative: Callable[..., Floats]
    _CHOICES: tuple[str, ...] = ("_level",)
    """The cached properties that depend on `_validated`, the hyperparameters at which it has been tried."""

    def __init__(self, density: Density, parameters: Any, bounds: Any, log: bool, draw: Any) -> None:
        if not callable(density):
            raise InputError(f"a density must be a function, not {type(density).__name__}")
        self.name = f"the density {getattr(density, '__name__', type(self).__name__)}"
        self.parameters = declared({} if parameters is None else parameters, self.name)
        if common := {p.name for p in self.parameters} & {p.name for p in COMMON_PARAMETERS}:
            raise InputError(f"{min(common)} belongs to the population's own parameters, not to {self.name}")
        self.bounds = {name: self._checked_bounds(name, limits) for name, limits in bounds.items()}
        self.columns = tuple(Column(name, QUANTITIES[name].unit, *own) for name, own in self.bounds.items())
        self._density = density
        self._is_log = check_switch(log, "log")
        self._draw = draw
        self._validated = probes(self.parameters)
        self._revision = 0

    def _checked_bounds(self, name: str, limits: Any) -> Limits:
        """Return a coordinate's bounds in gbflow's unit, and warn if they look like another unit's."""
        unit = QUANTITIES[name].unit
        subject = f"{name} of {self.name}"
        given = limits if np.iterable(limits) else [limits]
        pair = [finite_array(limit, f"{name}'s bound", unit) for limit in given]
        if np.shape(pair) != (2,) or not 0 < pair[0] < pair[1] or not 1.05 < pair[1] / pair[0] < 1e8:
            raise InputError(f"{subject} needs two positive bounds in a ratio of 1.05 to 1e8, not {limits!r}")
        low, high = map(float, pair)
        least, most = QUANTITIES[name].usual
        if high < least or low > most or (name == "frequency" and high > 10 * most):
            warnings.warn(f"{subject} lies between {low:g} and {high:g}; is it in {unit}?", stacklevel=2)
        return low, high

    def _values(self, params: Hyperparameters, coordinates: Binaries) -> Floats:
        """Call the user's function and check its result, which is (sets, ...).

        The coordinates must broadcast to (1, ...) or (sets, ...).
        """
        shape = len(params["n_binaries"]), *np.broadcast(*coordinates.values()).shape[1:]
        own = {p.name: params[p.name].reshape(-1, *[1] * (len(shape) - 1)) for p in self.parameters}
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._density(own, **coordinates))
            values = values if values.shape == shape else np.broadcast_to(values, shape)
        except (TypeError, ValueError, KeyError) as error:
            rule = f"must take (params, {', '.join(coordinates)}), which hold arrays that broadcast"
            raise InputError(f"{self.name} {rule}, but it raised {error!r}") from error
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.name} must return real numbers, not {values.dtype}")
        if values.size and not (values.max() < np.inf and (self._is_log or values.min() >= 0)):
            bad = np.unravel_index(np.argmin((values < np.inf) & (self._is_log | (values >= 0))), shape)
            at = ", ".join(
                f"{n} {np.broadcast_to(x, shape)[bad]:.4g}" for n, x in (coordinates | own).items()
            )
            raise InputError(f"{self.name} must be finite and not negative, but is {values[bad]:g} at {at}")
        return values.astype(float, copy=False)

    def _log_density(self, params: Hyperparameters, coordinates: Binaries) -> Floats:
        """Return the logarithm of the density, (sets, ...). It is not normalised."""
        values = self._values(params, coordinates)
        with np.errstate(divide="ignore"):
            return values if self._is_log else np.log(values)

    def _scaled_density(self, params: Hyperparameters, coordinates: Binaries) -> tuple[Floats, float]:
        """Return the density divided by a constant that prevents overflow, and that constant's logarithm."""
        values = self._values(params, coordinates)
        top = max(values.max(), -1e300) if self._is_log else 0.0
        return (np.exp(values - top) if self._is_log else values), top

    def _require_mass(self, totals: Floats, params: Hyperparameters) -> None:
        """Refuse a density whose integral, `totals`, vanishes for any set of hyperparameters."""
        if not totals.min() > 1e-280:
            place = "".join(f", with {p.name} {params[p.name][totals.argmin()]:.4g}" for p in self.parameters)
            raise InputError(f"{self.name} is 0 at every node{place}; check its bounds and units")

    def _checked_draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """Call the user's own `draw`, and check that it gives `n` binaries within the bounds."""
        drawn = self._draw(params, n, rng)
        subject = f"the draw of {self.name}"
        if not isinstance(drawn, Mapping) or drawn.keys() != self.bounds.keys():
            raise InputError(f"{subject} must return the columns {', '.join(self.bounds)} by name")
        binaries = {}
        for name, unit, low, high in self.columns:
            values = drawn[name]
            if not (type(values) is np.ndarray and values.dtype == float):
                values = finite_array(values, f"{name} from {subject}", unit)
            if values.shape != (n,):
                raise InputError(f"{subject} must give n = {n} values of {name}, not {values.shape}")
            if n and not 0.999999 * low <= values.min() <= values.max() <= 1.000001 * high:
                found = f"{name} from {values.min():g} to {values.max():g}"
                raise InputError(f"{subject} gives {found}, outside its bounds of {low:g} and {high:g}")
            binaries[name] = values
        return binaries

    @cached_property
    def _level(self) -> Any:
        """The coarsest quadrature that the next finer one confirms. Finding it validates the density."""
        for level, finer in pairwise(self._LEVELS):
            coarse, fine = (self._cumulative(self._validated, each) for each in (level, finer))
            error = np.abs(coarse - fine).max(axis=-1).mean(axis=-1).max()
            if error < _GOOD_ERROR and not self._abrupt_change(level):
                return level
        message = (
            f"{self.name} is not resolved by the quadrature: finer nodes change its distribution by "
            f"{error:.1%}; narrow its bounds or priors, smooth its edges, make any satellite a component of "
            "its own, or write a class with `draw`"
        )
        if not error < _REFUSED_ERROR:
            raise InputError(message)
        if error > _WARNED_ERROR:
            warnings.warn(message, stacklevel=2)
        if place := self._abrupt_change(level):
            effect = "`aggregate` and the likelihoods blur it by 2%; make that edge a bound, or smooth it"
            warnings.warn(f"{self.name} changes abruptly near {place}, where {effect}", stacklevel=2)
        return level

    def _abrupt_change(self, level: Any) -> str:
        """Say where the density has a step that its cumulative distributions hide, or return ''."""
        return ""

    def _check_at(self, params: Hyperparameters) -> int:
        """Validate the density again if a hyperparameter lies outside the range already checked.

        Returns the number of times that this has happened, each of which makes earlier tables stale.
        """
        known = {p.name: self._validated[p.name] for p in self.parameters}
        if all(own.min() <= params[n].min() and params[n].max() <= own.max() for n, own in known.items()):
            return self._revision
        both = {name: np.append(values, params[name]) for name, values in self._validated.items()}
        extremes = [end(both[name]) for name in known for end in (np.argmin, np.argmax)]
        before = dict(vars(self))
        self._validated = select(both, np.union1d(np.arange(N_PROBES), extremes))
        for choice in self._CHOICES:
            vars(self).pop(choice, None)
        try:
            _ = self._level
        except InputError:
            self.__dict__ = before
            raise
        self._revision += 1
        return self._revision


def cell_centres(shape: tuple[int, ...]) -> Floats:
    """Return the centres of the cells of a grid of this shape over the unit cube, (axes, cells)."""
    return (np.indices(shape).reshape(len(shape), -1) + 0.5) / np.array(shape)[:, None]


def draw_in_cube(
    log_density: Density, guides: Floats, shape: tuple[int, ...], group: Ints, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw a place in the unit cube for each binary, from that binary's own density.

    Similar binaries form a group, and share a table that proposes places. Metropolis steps with each
    binary's own density then correct the error of that table.

    Args:
        log_density: Given one place for each binary, (axes, binaries), returns their log-densities.
        guides: The tables, which are log-densities at `cell_centres(shape)`, (groups, cells).
        shape: The number of cells along each axis.
        group: The index of each binary's table.
        rng: The source of random numbers.

    Returns:
        The places, (axes, binaries), and ln of the density over the proposal's there, (binaries,). The
        latter is minus infinity for a binary whose density was 0 at every place tried.
    """
    weights = np.exp(guides - np.maximum(guides.max(axis=1, keepdims=True), -1e300)) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    chances = (1 - _UNIFORM_SHARE) * weights + _UNIFORM_SHARE / weights.shape[1]
    cumulative = chances.cumsum()
    first = group * chances.shape[1]

    def propose() -> tuple[Floats, Floats]:
        """Return a place for each binary, and ln of its importance weight."""
        picks = np.searchsorted(cumulative, group + rng.random(len(group)))
        picks = picks.clip(first, first + chances.shape[1] - 1)
        cells = np.array(np.unravel_index(picks - first, shape))
        places = (cells + rng.random(cells.shape)) / np.array(shape)[:, None]
        return places, log_density(places) - np.log(chances.ravel()[picks])

    places, log_weight = propose()
    has_stayed = np.ones(len(group), bool)
    for step in range(1, _MOST_STEPS if len(group) else 0):
        new_places, new_weight = propose()
        moves = new_weight + rng.standard_exponential(len(group)) > log_weight
        places = np.where(moves, new_places, places)
        log_weight = np.where(moves, new_weight, log_weight)
        has_stayed &= ~moves & (log_weight > -np.inf)
        if step >= _LEAST_STEPS and has_stayed.mean() < _UNMOVED_SHARE:
            break
    return places, log_weight
