"""What both factors of a population share: a user's density, and the checks on it.

Draw each binary's last coordinates from their exact density, given the others.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..physics.quantities import QUANTITIES
from ..runtime.arrays import Binaries, Floats, Hyperparameters, Ints, finite_array, select
from ..runtime.errors import InputError, check_switch
from .parameters import COMMON_PARAMETERS, N_PROBES, Column, declared, probes

_UNIFORM_SHARE = 0.02
_LEAST_STEPS, _MOST_STEPS = 3, 60
_MEMORY = 1e-3
"""The share of the binaries that may still be where the proposal first put them."""


def cell_centres(shape: tuple[int, ...]) -> Floats:
    """Of a grid over the unit cube, (axes, cells)."""
    return (np.indices(shape).reshape(len(shape), -1) + 0.5) / np.array(shape)[:, None]


def draw_in_cube(
    log_density: Callable[[Floats], Floats],
    guides: Floats,
    shape: tuple[int, ...],
    group: Ints,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """A point of the unit cube for each binary, (axes, binaries), and its log-density.

    `guides` are log-densities at `cell_centres(shape)`, (groups, cells), for binaries like those of each
    `group`. They only propose: Metropolis steps with each binary's own density correct their error.
    """
    weights = np.exp(guides - np.maximum(guides.max(axis=1, keepdims=True), -1e300)) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    chances = (1 - _UNIFORM_SHARE) * weights + _UNIFORM_SHARE / weights.shape[1]
    cumulative = chances.cumsum()
    first = group * chances.shape[1]

    def propose() -> tuple[Floats, Floats]:
        picks = np.searchsorted(cumulative, group + rng.random(len(group))).clip(
            first, first + chances.shape[1] - 1
        )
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
        if step >= _LEAST_STEPS and has_stayed.mean() < _MEMORY:
            break
    return places, log_weight


Sampler = Callable[[Mapping[str, float], int, np.random.Generator], Binaries]
RESOLVED, ROUGH, UNRESOLVED = 3e-4, 2e-3, 3e-2
"""Errors of a cumulative law: one that needs no finer nodes, one that draws a warning, and one refused."""


class Factor:
    """A density over some coordinates. A subclass lists its quadratures in `LEVELS`, the coarsest first.

    Attributes:
        tried: The points on which its quadrature and its short cuts were chosen.
        revision: How often it has chosen them again, for points beyond those.
    """

    LEVELS: Sequence[Any]
    _CHOICES: tuple[str, ...] = ("level",)

    def __init__(
        self,
        density: Callable[..., Any],
        parameters: Any,
        bounds: Mapping[str, Any],
        log: bool,
        draw: Sampler | None,
    ) -> None:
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
        self.tried = probes(self.parameters)
        self.revision = 0

    def _checked_bounds(self, name: str, limits: Any) -> tuple[float, float]:
        given = limits if np.iterable(limits) else [limits]
        pair = [finite_array(limit, f"{name}'s bound", QUANTITIES[name].unit) for limit in given]
        if np.shape(pair) != (2,) or not 0 < pair[0] < pair[1] or not 1.05 < pair[1] / pair[0] < 1e8:
            raise InputError(
                f"{name} of {self.name} needs two positive bounds, the second 1.05 to 1e8 times the first, "
                f"not {limits!r}"
            )
        least, most = QUANTITIES[name].usual
        if pair[1] < least or pair[0] > most or (name == "frequency" and pair[1] > 10 * most):
            warnings.warn(
                f"{name} of {self.name} lies between {pair[0]:g} and {pair[1]:g}; "
                f"is it in {QUANTITIES[name].unit}?",
                stacklevel=2,
            )
        return float(pair[0]), float(pair[1])

    def log_density(self, points: Hyperparameters, coordinates: Mapping[str, Floats]) -> Floats:
        """Not normalised: (points, ...) for coordinates that broadcast to (1 or points, ...)."""
        values = self._values(points, coordinates)
        with np.errstate(divide="ignore"):
            return values if self._is_log else np.log(values)

    def scaled_density(
        self, points: Hyperparameters, coordinates: Mapping[str, Floats]
    ) -> tuple[Floats, float]:
        """The density over a constant, and that constant's logarithm."""
        values = self._values(points, coordinates)
        top = max(values.max(), -1e300) if self._is_log else 0.0
        return (np.exp(values - top) if self._is_log else values), top

    def _values(self, points: Hyperparameters, coordinates: Mapping[str, Floats]) -> Floats:
        shape = len(points["n_binaries"]), *np.broadcast(*coordinates.values()).shape[1:]
        params = {p.name: points[p.name].reshape(-1, *[1] * (len(shape) - 1)) for p in self.parameters}
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._density(params, **coordinates))
                values = values if values.shape == shape else np.broadcast_to(values, shape)
            except (TypeError, ValueError, KeyError) as error:
                raise InputError(
                    f"{self.name} must take (params, {', '.join(coordinates)}), where its own parameters and "
                    f"the coordinates are arrays that broadcast, but it raised {error!r}"
                ) from error
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.name} must return real numbers, not {values.dtype}")
        if values.size and not (values.max() < np.inf and (self._is_log or values.min() >= 0)):
            index = np.unravel_index(np.argmin((values < np.inf) & (self._is_log | (values >= 0))), shape)
            place = {name: np.broadcast_to(x, shape)[index] for name, x in {**coordinates, **params}.items()}
            raise InputError(
                f"{self.name} must be finite and not negative, but is {values[index]:g} "
                f"at {', '.join(f'{name} {value:.4g}' for name, value in place.items())}"
            )
        return values.astype(float, copy=False)

    def require_mass(self, totals: Floats, points: Hyperparameters) -> None:
        if not totals.min() > 1e-280:
            place = "".join(f", with {p.name} {points[p.name][totals.argmin()]:.4g}" for p in self.parameters)
            raise InputError(f"{self.name} is 0 at every node{place}; check its bounds and units")

    def own_draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """What the user's `draw` gives, checked against the bounds."""
        assert self._draw
        drawn = self._draw(params, n, rng)
        subject = f"the draw of {self.name}"
        if not isinstance(drawn, Mapping) or drawn.keys() != self.bounds.keys():
            raise InputError(f"{subject} must return the columns {', '.join(self.bounds)} by name")
        binaries = {}
        for name, (low, high) in self.bounds.items():
            values = drawn[name]
            if not (type(values) is np.ndarray and values.dtype == float):
                values = finite_array(values, f"{name} from {subject}", QUANTITIES[name].unit)
            if values.shape != (n,):
                raise InputError(f"{subject} must give n = {n} values of {name}, not {values.shape}")
            if n and not 0.999999 * low <= values.min() <= values.max() <= 1.000001 * high:
                raise InputError(
                    f"{subject} gives {name} from {values.min():g} to {values.max():g}, "
                    f"outside its bounds of {low:g} and {high:g}"
                )
            binaries[name] = values
        return binaries

    @cached_property
    def level(self) -> Any:
        """The coarsest quadrature that the next one confirms, at the points tried."""
        for level in self.LEVELS[:-2]:
            if self._error(self.tried, level) < RESOLVED and not self._abrupt_change(level):
                return level
        self._judge(self._error(self.tried, self.LEVELS[-2]))
        if place := self._abrupt_change(self.LEVELS[-2]):
            warnings.warn(
                f"{self.name} changes abruptly near {place}, and is blurred by 2% there in `aggregate` and "
                "in the likelihoods; make that edge a bound, or smooth it",
                stacklevel=2,
            )
        return self.LEVELS[-2]

    def check(self) -> None:
        """Refuse a density that is not finite, is negative, or is not resolved."""
        _ = self.level

    def check_at(self, points: Hyperparameters) -> int:
        """Go through the door again if any point lies beyond those tried. Returns the `revision`."""
        names = [parameter.name for parameter in self.parameters]
        if all(
            self.tried[name].min() <= points[name].min() and points[name].max() <= self.tried[name].max()
            for name in names
        ):
            return self.revision
        both = {name: np.append(values, points[name]) for name, values in self.tried.items()}
        extremes = [end(both[name]) for name in names for end in (np.argmin, np.argmax)]
        before = dict(vars(self))
        self.tried = select(both, np.union1d(np.arange(N_PROBES), extremes))
        for choice in self._CHOICES:
            vars(self).pop(choice, None)
        try:
            self.check()
        except InputError:
            self.__dict__ = before
            raise
        self.revision += 1
        return self.revision

    def _abrupt_change(self, level: Any) -> str:
        """Where, if anywhere, the density has a step that its cumulative laws would hide."""
        return ""

    def _error(self, points: Hyperparameters, level: Any) -> float:
        coarse, fine = (
            self._cumulative(points, each) for each in (level, self.LEVELS[self.LEVELS.index(level) + 1])
        )
        return float(np.abs(coarse - fine).max(axis=-1).mean(axis=-1).max())

    def _cumulative(self, points: Hyperparameters, level: Any) -> Floats:
        """Cumulative laws, (points, k, places), each scaled to end near 1."""
        raise NotImplementedError

    def _judge(self, error: float) -> None:
        message = (
            f"{self.name} is not resolved by the quadrature: finer nodes change its law by {error:.1%}; "
            "narrow its bounds or priors, smooth its edges, make any satellite a component of its own, "
            "or write a class with `draw`"
        )
        if not error < UNRESOLVED:
            raise InputError(message)
        if error > ROUGH:
            warnings.warn(message, stacklevel=2)
