"""A polynomial that stands in for a smooth term, over the small region that a posterior fills.

Damped Newton descent from several starts at once, on finite differences.

The posterior lies along narrow, bent valleys. Differential evolution stalls in them, and Newton does not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, select
from gbflow.simulator.samplers.draws import Draws

from .terms.resolved import Term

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


class Expansion(Term):
    """Far outside the region of its fit, it gives the term itself."""

    def __init__(self, term: Term, problem: Problem, points: Hyperparameters, degree: int) -> None:
        self._term = term
        self._logarithmic = {n: p.is_logarithmic for n, p in problem.priors.items() if n not in term.unused}
        coordinates = self._coordinates(points)
        self._centre = coordinates.mean(axis=0)
        self._spread = coordinates.std(axis=0)
        correlation = np.atleast_2d(np.corrcoef(coordinates.T))
        self._whiten = np.linalg.inv(np.linalg.cholesky(correlation)).T
        self._monomials = np.array(list(combinations_with_replacement(range(len(self._centre) + 1), degree)))
        self.n_points = int(_POINTS_PER_COEFFICIENT * len(self._monomials)) + 20

    @classmethod
    def fit(cls, term: Term, problem: Problem, points: Hyperparameters) -> Term:
        """The expansion of the least degree that is accurate, or else `term`. It uses the first `points`."""
        values = np.empty(0)
        for degree in _DEGREES if problem.priors.keys() - term.unused else ():
            expansion = cls(term, problem, points, degree)
            if expansion.n_points > len(points["n_binaries"]):
                break
            for start in range(len(values), expansion.n_points, _BATCH):
                values = np.append(values, term(select(points, slice(start, start + _BATCH))))
            if not np.isfinite(values).all():
                break
            if expansion._solve(select(points, slice(len(values))), values) < TOLERANCE:
                return expansion
        return term

    def _coordinates(self, points: Hyperparameters) -> Floats:
        return np.column_stack(
            [np.log(points[n]) if is_log else points[n] for n, is_log in self._logarithmic.items()]
        )

    def _design(self, points: Hyperparameters) -> tuple[Floats, Floats]:
        """The monomials at each point, and its distance from the centre."""
        white = (self._coordinates(points) - self._centre) / self._spread @ self._whiten
        padded = np.column_stack([np.ones(len(white)), white])
        return padded[:, self._monomials].prod(axis=-1), np.linalg.norm(white, axis=1)

    def _solve(self, points: Hyperparameters, values: Floats) -> float:
        """Fit it, and return the rms error of predicting each of the inner points from all the others."""
        design, radius = self._design(points)
        self._reach = _REACH * np.quantile(radius, 0.9)
        q, r = np.linalg.qr(design)
        self._offset = values.mean()
        self._coefficients = np.linalg.solve(r, q.T @ (values - self._offset))
        errors = (values - self._offset - design @ self._coefficients) / (1 - (q**2).sum(axis=1))
        return float(np.sqrt(np.mean(errors[radius <= np.quantile(radius, 0.3)] ** 2)))

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        design, radius = self._design(points)
        values = self._offset + design @ self._coefficients
        if (is_far := radius > self._reach).any():
            values[is_far] = self._term(select(points, is_far))
        return values
