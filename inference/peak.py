"""The search for the posterior's peak, and the polynomial that replaces a costly term around that peak.

The posterior lies along narrow, curved ridges. Differential evolution stalls on them, so the search uses
damped Newton steps, with derivatives from finite differences. It minimises a *cost*: minus the log-posterior,
in coordinates in which the prior is a standard normal. A cost function maps (sets, free) to (sets,).

For the polynomial, see "A polynomial in place of a costly term" in docs/method.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import interpolate

from gbflow.simulator import Draws, Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, select

from .terms import Term, used_parameters

Cost = Callable[[Floats], Floats]

_STENCIL, _WIDEST_STENCIL = 0.4, 0.1
"""The step of a finite difference in local standard deviations, and its limit in those of the prior."""
_DAMPINGS = np.array([0, 1, 1e1, 1e2, 1e3, 1e4, 1e6])
"""What is added to the curvatures. Each Newton step tries all of these, and takes the best."""
_FIRST_AXIS, _LONGEST_STEP = 1e-2, 1.0
_LEAST_DROP = 0.1
"""A step has stalled if it lowers the cost by less than this. Two stalls in a row end a descent."""
_MOST_STEPS = 60
_TRIALS_PER_START = 7

TOLERANCE = 0.05
"""The largest rms error in ln L that a polynomial may have. It shifts a posterior by at most as many σ."""
GUIDE_TOLERANCE, USELESS = 0.3, 1.5
"""A polynomial with a larger error in ln L than the first is a poor guide, and past the second is useless."""
_WIDENING, _FEW = 0.8, 8
"""The polynomial is fitted over a region this much wider than the posterior, to serve the hotter walkers.
With more than `_FEW` hyperparameters, the temperatures lie closer together, and it is less."""
_EVALUATIONS = 1000, 3200
"""The range of the number of sets of hyperparameters that are drawn to fit a polynomial."""
_SETS_PER_COEFFICIENT = 1.5
_BATCH = 32
_DEEP = 50.0
"""A set whose value lies more than this below the highest gets less weight in the fit."""
_REACH = 2
"""The polynomial is used out to this many radii of its fit. Only the hotter walkers go beyond one radius."""
_PROFILE_STEP = 0.15
"""The spacing of the nodes of a `_SizeProfile`, in the logarithm of the size."""


@dataclass
class Descent:
    """The state of the search from one starting position.

    Attributes:
        position: The best position so far, (free,).
        cost: The cost there.
        axes: The principal axes of the local normal approximation as columns, each 1 σ long, (free, free).
        stalls: The number of steps in a row that have hardly lowered the cost.
    """

    position: Floats
    cost: float
    axes: Floats
    stalls: int = 0


def expansion_offsets(n_free: int, rng: np.random.Generator) -> Floats:
    """Return where a term may be evaluated to fit its polynomial, in σ from the peak: (sets, free)."""
    offsets = rng.standard_normal((np.clip(_sets_needed(n_free, 4), *_EVALUATIONS), n_free))
    return offsets * (1 + _WIDENING * min(_FEW / n_free, 1))


def _sets_needed(n_free: int, degree: int) -> int:
    return int(_SETS_PER_COEFFICIENT * math.comb(n_free + degree, degree)) + 20


def find_peak(
    cost: Cost, size: int, starts: int, rng: np.random.Generator, is_rough: bool = False
) -> Descent:
    """Return the lowest minimum reached from the best `starts` of many draws of `size` hyperparameters.

    If the result will be polished with another cost, it `is_rough`, and a single descent stops sooner.
    """
    trials = rng.standard_normal((_TRIALS_PER_START * starts * size, size))
    trials[0] = -4  # the lowest threshold and noise, at which any possible catalogue passes
    best = trials[np.argsort(cost(trials))[:starts]]
    if is_rough and starts == 1:
        return polish(cost, Descent(best[0], math.inf, _FIRST_AXIS * np.eye(size)))
    return descend(cost, best)[0]


def descend(cost: Cost, starts: Floats) -> list[Descent]:
    """Return the distinct minima that are reached from `starts`, (starts, free), with the lowest first."""
    n = starts.shape[1]
    descents = [Descent(x, c, _FIRST_AXIS * np.eye(n)) for x, c in zip(starts, cost(starts), strict=True)]
    for _ in range(_MOST_STEPS):
        if not (active := [descent for descent in descents if descent.stalls < 2]):
            break
        for descent in active:
            _newton_step(descent, cost)
        # Drop each descent that has come within 5 σ of a lower one.
        ranked, descents = sorted(descents, key=lambda descent: descent.cost), []
        for new in ranked:
            if all(np.linalg.norm(np.linalg.solve(d.axes, new.position - d.position)) > 5 for d in descents):
                descents.append(new)
    return descents


def polish(cost: Cost, near: Descent) -> Descent:
    """Return the minimum of `cost`, starting from `near`, which is the minimum of a similar cost."""
    descent = Descent(near.position, cost(near.position[None])[0], near.axes)
    for _ in range(_MOST_STEPS):
        before = descent.cost
        predicted = _newton_step(descent, cost)
        drop = before - descent.cost
        # After a small drop that was foreseen, the cost is quadratic here, and this is its minimum.
        if descent.stalls == 2 or 0 < drop < (len(descent.position) if abs(drop - predicted) < 1 else 1):
            break
    return descent


def _newton_step(descent: Descent, cost: Cost) -> float:
    """Update `descent` by one step, with derivatives along its axes. Returns the drop that they predicted."""
    n = len(descent.position)
    lengths = np.linalg.norm(descent.axes, axis=0)
    steps = (descent.axes * np.minimum(_STENCIL, _WIDEST_STENCIL / lengths)).T
    first, second = np.triu_indices(n, 1)
    rises = cost(descent.position + np.vstack([steps, -steps, steps[first] + steps[second]])) - descent.cost
    if not (np.abs(rises) < 1e12).all():  # the stencil reaches where the likelihood is zero, so shrink it
        descent.axes, descent.stalls = descent.axes / 4, descent.stalls + 1
        return math.inf
    ahead, behind, both = np.split(rises, [n, 2 * n])
    hessian = np.diag(ahead + behind)
    hessian[first, second] = hessian[second, first] = both - ahead[first] - ahead[second]

    # Make negative curvatures positive. Do so in the stencil's own frame, where all are equally noisy.
    values, vectors = np.linalg.eigh(hessian)
    to_stencil = np.linalg.inv(steps)
    frame = to_stencil @ vectors
    curvatures, directions = np.linalg.eigh(frame * np.abs(values) @ frame.T)
    curvatures = np.maximum(curvatures, 0.5)
    descent.axes = directions / np.sqrt(curvatures)

    gradient = to_stencil @ (ahead - behind) / 2
    moves = -(gradient @ directions / (curvatures + _DAMPINGS[:, None])) @ directions.T
    moves = np.vstack([moves, 2 * moves[0]])
    moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _LONGEST_STEP, 1)
    costs = cost(descent.position + moves)
    drop = descent.cost - costs.min()
    if drop > 0:
        descent.position = descent.position + moves[costs.argmin()]
        descent.cost = costs.min()
    descent.stalls = 0 if drop > _LEAST_DROP else descent.stalls + 1
    return float(((gradient @ descent.axes) ** 2).sum() / 2)


class _SizeProfile:
    """A term as a function of the relative size of one further component, with all else held at `typical`.

    The sampler may switch the component off, or propose any size that its prior allows. No polynomial follows
    the term that far, so it is tabulated.

    Attributes:
        size: The name of the component's number of binaries, or of its fraction of them.
        switch: The name of the hyperparameter that says whether it is present.
    """

    def __init__(
        self, term: Term, problem: Problem, names: tuple[str, str], typical: Hyperparameters
    ) -> None:
        self.size, self.switch = names
        self._power = 0 if problem.population.has_fractions else 1
        whole = np.power(problem.limits("n_binaries")[::-1], self._power)
        low, high = np.divide(problem.limits(self.size), whole).clip(1e-30)
        self._limits = first, last = np.log([max(low, 1e-6 * high) / 1.3, high * 1.3])
        nodes = np.linspace(first, last, math.ceil((last - first) / _PROFILE_STEP) + 1)
        sizes = np.append(0, np.exp(nodes)) * typical["n_binaries"] ** self._power
        params = {name: np.full(len(sizes), value) for name, value in (typical | {self.switch: 1.0}).items()}
        self._when_absent, *values = term(params | {self.size: sizes})
        self._spline = interpolate.make_interp_spline(nodes, values, check_finite=False)

    def relative_size(self, params: Hyperparameters) -> Floats:
        """Return the component's number of binaries over `n_binaries`, or 0 where it is absent."""
        return params[self.size] * params.get(self.switch, 1) / params["n_binaries"] ** self._power

    def __call__(self, params: Hyperparameters) -> Floats:
        size = self.relative_size(params)
        logs = np.log(np.maximum(size, 1e-300)).clip(*self._limits)
        return np.where(size > 0, self._spline(logs), self._when_absent)


class Expansion(Term):
    """A polynomial that stands in for a term, plus a `_SizeProfile` for each component after the first.

    Get one from `fit`. Far outside the region of its fit, it evaluates the term itself. If it is only a
    guide, because its error exceeds `TOLERANCE`, it falls off as a normal distribution there instead.

    Attributes:
        error: Its rms error in ln L.
    """

    def __init__(self, term: Term, problem: Problem, params: Hyperparameters) -> None:
        self.term = term
        self.error = math.inf
        self._problem = problem
        self._typical = {name: np.asarray(np.median(values)) for name, values in params.items()}
        sizes = problem.population.size_parameters
        self._profiles = [_SizeProfile(term, problem, names, self._typical) for names in sizes]
        free_sizes = [profile for profile in self._profiles if profile.size in problem.priors]
        self._sizes = {own.size: (own, np.quantile(own.relative_size(params), [0, 1])) for own in free_sizes}
        # A free size enters as a relative size, which includes its switch and the first component's size.
        left_out = {profile.switch for profile in free_sizes}
        left_out |= term.unused if len(free_sizes) == len(sizes) else set()
        names = [name for name in used_parameters(term, problem) if name not in left_out]
        self._names = [name for name in names if np.ptp(self._coordinate(name, params))]

    @classmethod
    def fit(cls, term: Term, problem: Problem, params: Hyperparameters, least_error: float = 0.0) -> Term:
        """Return the expansion of the lowest degree that is within `TOLERANCE`, or else the last one tried.

        It returns `term` if no polynomial can be fitted.

        `params` are sets of hyperparameters around the peak. The term is evaluated at as few as are needed.
        If the expansion is known to be worse than its fit shows, `least_error` is a floor on its error.
        """
        expansion = cls(term, problem, params)
        values = np.empty(0)
        n_names = len(expansion._names)
        degrees = [n for n in (2, 3, 4) if n_names and _sets_needed(n_names, n) <= len(params["n_binaries"])]
        attempts = [(n, _sets_needed(n_names, n)) for n in degrees[1:] or degrees]
        # A polynomial that is poor even as a guide is fitted once more, to all the sets.
        for k, (degree, needed) in enumerate(
            attempts + [(n, len(params["n_binaries"])) for n in degrees[-1:]]
        ):
            if k == len(attempts) and expansion.error < GUIDE_TOLERANCE:
                break
            expansion._choose_monomials(params, degree)
            for start in range(len(values), needed, _BATCH):
                batch = select(params, slice(start, start + _BATCH))
                values = np.append(values, term(batch) - sum(p(batch) for p in expansion._profiles))
            if not np.isfinite(values).all():
                return term
            expansion.error = expansion._solve(select(params, slice(len(values))), values)
            if expansion.error < TOLERANCE:
                break
        expansion.error = max(expansion.error, least_error)
        return expansion if degrees else term

    def _coordinate(self, name: str, params: Hyperparameters) -> Floats:
        """Return the argument of the polynomial that stands for one hyperparameter, (sets,)."""
        if name in self._sizes:  # beyond the range of the fit, the profile alone follows the term
            profile, limits = self._sizes[name]
            return profile.relative_size(params).clip(*limits)
        values = params[name]
        for switch, names in self._problem.switches.items():  # an absent component's shape has no effect
            values = np.where(params[switch], values, self._typical[name]) if name in names else values
        return np.log(values) if self._problem.priors[name].is_logarithmic else values

    def _choose_monomials(self, params: Hyperparameters, degree: int) -> None:
        """Set up the monomials, in coordinates that whiten `params`."""
        coordinates = np.array([self._coordinate(name, params) for name in self._names])
        self._centre = coordinates.mean(axis=1)
        self._spread = coordinates.std(axis=1)
        # Two switches may always be opposite, which would make their correlation singular.
        correlation = np.corrcoef(coordinates) + 1e-10 * np.eye(len(coordinates))
        self._whiten = np.linalg.inv(np.linalg.cholesky(correlation)).T
        self._monomials = np.array(list(combinations_with_replacement(range(len(self._centre) + 1), degree)))

    def _design(self, params: Hyperparameters, most_radius: float = math.inf) -> tuple[Floats, Floats]:
        """Return the monomials, (sets, monomials), and each set's distance from the centre in σ, (sets,).

        A set that lies beyond `most_radius` gets the monomials of the nearest place within it.
        """
        coordinates = np.column_stack([self._coordinate(name, params) for name in self._names])
        white = (coordinates - self._centre) / self._spread @ self._whiten
        radius = np.linalg.norm(white, axis=1)
        padded = np.vstack([np.ones(len(white)), white.T / np.maximum(radius / most_radius, 1)])
        return reduce(np.multiply, (padded[own] for own in self._monomials.T)).T, radius

    def _solve(self, params: Hyperparameters, values: Floats) -> float:
        """Fit the coefficients by least squares. Returns the rms leave-one-out error of the inner sets."""
        design, radius = self._design(params)
        self._radius = float(np.quantile(radius, 0.9))
        # Beside a curved ridge, some sets lie thousands below the rest. Only their relative error matters.
        weights = 1 / np.maximum((values.max() - values) / _DEEP, 1)
        self._offset = values.max()
        design, values = design * weights[:, None], (values - self._offset) * weights
        # A switch has only two values, so its powers repeat each other, and some singular values vanish.
        left, singular, right = np.linalg.svd(design, full_matrices=False)
        kept = singular > 1e-10 * singular[0]
        self._coefficients = values @ left[:, kept] / singular[kept] @ right[kept]
        leverage = (left[:, kept] ** 2).sum(axis=1)
        errors = (values - design @ self._coefficients) / (1 - leverage)
        return float(np.sqrt(np.mean(errors[radius <= np.quantile(radius, 0.3)] ** 2)))

    def __call__(self, params: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        is_guide = self.error >= TOLERANCE
        design, radius = self._design(params, self._radius if is_guide else math.inf)
        values = self._offset + design @ self._coefficients + sum(p(params) for p in self._profiles)
        if is_guide:  # a poor polynomial could lure the walkers away
            return values - (radius**2 - self._radius**2).clip(0) / 2
        if (is_far := radius > _REACH * self._radius).any():
            values[is_far] = self.term(select(params, is_far))
        return values
