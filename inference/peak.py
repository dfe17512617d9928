"""A polynomial that stands in for a smooth term, over the small region that a posterior fills.

Damped Newton descent from several starts at once, on finite differences.

The posterior lies along narrow, bent valleys. Differential evolution stalls in them, and Newton does not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import interpolate

from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, select
from gbflow.simulator.samplers.draws import Draws

from .terms.resolved import Term, used_parameters

STENCIL, WIDEST_STENCIL = 0.4, 0.1
"""A difference's step, in local standard deviations, and at most in those of the prior."""
DAMPINGS = np.array([0, 1, 1e1, 1e2, 1e3, 1e4, 1e6])
LONGEST_STEP = 1.0
LEAST_GAIN = 0.1
MOST_STEPS = 60
_TRIALS_PER_START = 7


@dataclass
class Descent:
    """One start. The columns of `axes` are the principal standard deviations at `position`."""

    position: Floats
    cost: float
    axes: Floats
    stalls: int = 0


def find_peak(cost: Callable[[Floats], Floats], size: int, starts: int, rng: np.random.Generator) -> Descent:
    """Descend from the best few of many draws from the prior."""
    trials = rng.standard_normal((_TRIALS_PER_START * starts * size, size))
    trials[0] = -4  # the lowest threshold and noise, at which any possible catalogue passes
    return descend(cost, trials[np.argsort(cost(trials))[:starts]])[0]


def descend(cost: Callable[[Floats], Floats], starts: Floats) -> list[Descent]:
    """The minima reached from `starts`, lowest first. `cost` takes rows, and includes a unit normal prior."""
    n = starts.shape[1]
    descents = [Descent(x, c, 1e-2 * np.eye(n)) for x, c in zip(starts, cost(starts), strict=True)]
    for _ in range(MOST_STEPS):
        if not (active := [descent for descent in descents if descent.stalls < 2]):
            break
        for descent in active:
            _step(descent, cost)
        descents = _distinct(descents)
    return descents


def polish(cost: Callable[[Floats], Floats], near: Descent) -> Descent:
    """From the minimum of a like cost. A step that gains little has landed where its quadratic holds."""
    descent = Descent(near.position, cost(near.position[None])[0], near.axes)
    for _ in range(MOST_STEPS):
        before = descent.cost
        _step(descent, cost)
        if descent.stalls == 2 or 0 < before - descent.cost < len(descent.position):
            break
    return descent


def _step(descent: Descent, cost: Callable[[Floats], Floats]) -> None:
    n = len(descent.position)
    lengths = np.linalg.norm(descent.axes, axis=0)
    steps = (descent.axes * np.minimum(STENCIL, WIDEST_STENCIL / lengths)).T
    first, second = np.triu_indices(n, 1)
    rises = cost(descent.position + np.vstack([steps, -steps, steps[first] + steps[second]])) - descent.cost
    if not (np.abs(rises) < 1e12).all():  # a wall
        descent.axes, descent.stalls = descent.axes / 4, descent.stalls + 1
        return
    ahead, behind, both = np.split(rises, [n, 2 * n])
    hessian = np.diag(ahead + behind)
    hessian[first, second] = hessian[second, first] = both - ahead[first] - ahead[second]

    # Turn downhill curvature uphill, in the stencil's own frame, where the noise is even.
    values, vectors = np.linalg.eigh(hessian)
    to_stencil = np.linalg.inv(steps)
    frame = to_stencil @ vectors
    curvatures, directions = np.linalg.eigh(frame * np.abs(values) @ frame.T)
    curvatures = np.maximum(curvatures, 0.5)
    descent.axes = directions / np.sqrt(curvatures)
    moves = (
        -((to_stencil @ (ahead - behind) / 2) @ directions / (curvatures + DAMPINGS[:, None])) @ directions.T
    )
    moves = np.vstack([moves, 2 * moves[0]])
    moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / LONGEST_STEP, 1)
    costs = cost(descent.position + moves)
    gain = descent.cost - costs.min()
    if gain > 0:
        descent.position = descent.position + moves[costs.argmin()]
        descent.cost = costs.min()
    descent.stalls = 0 if gain > LEAST_GAIN else descent.stalls + 1


def _distinct(descents: list[Descent]) -> list[Descent]:
    """Drop each start that has come into the basin of a lower one."""
    kept: list[Descent] = []
    for descent in sorted(descents, key=lambda descent: descent.cost):
        if all(np.linalg.norm(np.linalg.solve(k.axes, descent.position - k.position)) > 5 for k in kept):
            kept.append(descent)
    return kept


TOLERANCE = 0.05
"""The rms error in ln L that is allowed. It moves a posterior by at most about as many σ."""
WIDENING = 1.8
"""The points of the fit are this much more spread than the posterior, for the hotter walkers."""
MOST_POINTS = 1000
_DEGREES = 3, 4
_POINTS_PER_COEFFICIENT = 1.5
_BATCH = 32
_REACH = 2
"""Of the fit's radius. Only the hotter walkers pass that radius, and their samples are not kept."""


_PROFILE_STEP = 0.15
"""Between the nodes of a `_SizeProfile`, in the logarithm of the size."""


class _SizeProfile:
    """A term as a function of one further component's relative size, with all else held at `typical`.

    A jump may switch the component off, or propose any size that its prior allows. No polynomial follows the
    term that far, but this table does.
    """

    def __init__(self, term: Term, problem: Problem, label: str, typical: Hyperparameters) -> None:
        self.size, self.switch = problem.population.size_parameters(label)
        low, high = np.divide(problem.limits(self.size), problem.limits("n_binaries")[::-1]).clip(1e-30)
        self._limits = np.log([max(low, 1e-6 * high) / 1.3, high * 1.3])
        nodes = np.linspace(
            self._limits[0], self._limits[1], math.ceil(np.ptp(self._limits) / _PROFILE_STEP) + 1
        )
        sizes = np.append(0, np.exp(nodes)) * typical["n_binaries"]
        params = {name: np.full(len(sizes), value) for name, value in (typical | {self.switch: 1.0}).items()}
        self._when_absent, *values = term(params | {self.size: sizes})
        self._spline = interpolate.make_interp_spline(nodes, values, check_finite=False)

    def relative_size(self, params: Hyperparameters) -> Floats:
        """The component's number of binaries over the first component's. It is 0 where it is absent."""
        return params[self.size] * params.get(self.switch, 1) / params["n_binaries"]

    def __call__(self, params: Hyperparameters) -> Floats:
        size = self.relative_size(params)
        logs = np.log(np.maximum(size, 1e-300)).clip(*self._limits)
        return np.where(size > 0, self._spline(logs), self._when_absent)


class Expansion(Term):
    """A polynomial that stands in for a term, plus a `_SizeProfile` for each component after the first.

    Get one from `fit`. Far outside the region of its fit, it evaluates the term itself.
    """

    def __init__(self, term: Term, problem: Problem, params: Hyperparameters) -> None:
        self._term = term
        self._problem = problem
        self._typical = {name: np.asarray(np.median(values)) for name, values in params.items()}
        labels = problem.population.labels[1:]
        self._profiles = [_SizeProfile(term, problem, label, self._typical) for label in labels]
        free_sizes = [profile for profile in self._profiles if profile.size in problem.priors]
        self._sizes = {own.size: (own, np.quantile(own.relative_size(params), [0, 1])) for own in free_sizes}
        # A free size enters as a relative size, which holds its switch and the first component's size too.
        held = {profile.switch for profile in free_sizes}
        held |= term.unused if len(free_sizes) == len(labels) else set()
        names = [name for name in used_parameters(term, problem) if name not in held]
        self._names = [name for name in names if np.ptp(self._coordinate(name, params))]

    @classmethod
    def fit(cls, term: Term, problem: Problem, params: Hyperparameters) -> Term:
        """The expansion of the least degree that is accurate, or else `term`. It uses the first `params`."""
        expansion = cls(term, problem, params)
        values = np.empty(0)
        for degree in _DEGREES if expansion._names else ():
            needed = expansion._lay_out(params, degree)
            if needed > len(params["n_binaries"]):
                break
            for start in range(len(values), needed, _BATCH):
                batch = select(params, slice(start, start + _BATCH))
                values = np.append(values, term(batch) - expansion._of_sizes(batch))
            if not np.isfinite(values).all():
                break
            if expansion._solve(select(params, slice(len(values))), values) < TOLERANCE:
                return expansion
        return term

    def _coordinate(self, name: str, params: Hyperparameters) -> Floats:
        """One argument of the polynomial."""
        if name in self._sizes:  # the profile alone follows the term beyond the range of the fit
            profile, limits = self._sizes[name]
            return profile.relative_size(params).clip(*limits)
        values = params[name]
        for switch, names in self._problem.switches.items():
            values = np.where(params[switch], values, self._typical[name]) if name in names else values
        return np.log(values) if self._problem.priors[name].is_logarithmic else values

    def _lay_out(self, params: Hyperparameters, degree: int) -> int:
        """Choose the monomials, in coordinates that whiten `params`. Returns the evaluations they need."""
        coordinates = np.array([self._coordinate(name, params) for name in self._names])
        self._centre = coordinates.mean(axis=1)
        self._spread = coordinates.std(axis=1)
        self._whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.corrcoef(coordinates)))).T
        self._monomials = np.array(list(combinations_with_replacement(range(len(self._centre) + 1), degree)))
        return int(_POINTS_PER_COEFFICIENT * len(self._monomials)) + 20

    def _design(self, params: Hyperparameters) -> tuple[Floats, Floats]:
        """The monomials at each set of hyperparameters, and its distance from the centre in σ."""
        coordinates = np.column_stack([self._coordinate(name, params) for name in self._names])
        white = (coordinates - self._centre) / self._spread @ self._whiten
        padded = np.column_stack([np.ones(len(white)), white])
        return padded[:, self._monomials].prod(axis=-1), np.linalg.norm(white, axis=1)

    def _of_sizes(self, params: Hyperparameters) -> Floats | float:
        return sum(profile(params) for profile in self._profiles)

    def _solve(self, params: Hyperparameters, values: Floats) -> float:
        """Fit it, and return the rms error of predicting each of the inner values from all the others."""
        design, radius = self._design(params)
        self._reach = _REACH * np.quantile(radius, 0.9)
        # A switch has only two values, so its powers repeat each other, and some directions have no weight.
        left, weights, right = np.linalg.svd(design, full_matrices=False)
        kept = weights > 1e-10 * weights[0]
        self._offset = values.mean()
        self._coefficients = (values - self._offset) @ left[:, kept] / weights[kept] @ right[kept]
        leverage = (left[:, kept] ** 2).sum(axis=1)
        errors = (values - self._offset - design @ self._coefficients) / (1 - leverage)
        return float(np.sqrt(np.mean(errors[radius <= np.quantile(radius, 0.3)] ** 2)))

    def __call__(self, params: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        design, radius = self._design(params)
        values = self._offset + design @ self._coefficients + self._of_sizes(params)
        if (is_far := radius > self._reach).any():
            values[is_far] = self._term(select(params, is_far))
        return values
