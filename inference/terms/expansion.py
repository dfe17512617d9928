"""A polynomial that stands in for a smooth term, over the small region that a posterior fills."""

from itertools import combinations_with_replacement

import numpy as np

from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Points, select
from gbflow.simulator.selection.draws import Draws

from .protocol import Term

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

    def __init__(self, term: Term, problem: Problem, points: Points, degree: int) -> None:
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
    def fit(cls, term: Term, problem: Problem, points: Points) -> Term:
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

    def _coordinates(self, points: Points) -> Floats:
        return np.column_stack(
            [np.log(points[n]) if is_log else points[n] for n, is_log in self._logarithmic.items()]
        )

    def _design(self, points: Points) -> tuple[Floats, Floats]:
        """The monomials at each point, and its distance from the centre."""
        white = (self._coordinates(points) - self._centre) / self._spread @ self._whiten
        padded = np.column_stack([np.ones(len(white)), white])
        return padded[:, self._monomials].prod(axis=-1), np.linalg.norm(white, axis=1)

    def _solve(self, points: Points, values: Floats) -> float:
        """Fit it, and return the rms error of predicting each of the inner points from all the others."""
        design, radius = self._design(points)
        self._reach = _REACH * np.quantile(radius, 0.9)
        q, r = np.linalg.qr(design)
        self._offset = values.mean()
        self._coefficients = np.linalg.solve(r, q.T @ (values - self._offset))
        errors = (values - self._offset - design @ self._coefficients) / (1 - (q**2).sum(axis=1))
        return float(np.sqrt(np.mean(errors[radius <= np.quantile(radius, 0.3)] ** 2)))

    def __call__(self, points: Points, galaxies: Draws | None = None) -> Floats:
        design, radius = self._design(points)
        values = self._offset + design @ self._coefficients
        if (is_far := radius > self._reach).any():
            values[is_far] = self._term(select(points, is_far))
        return values
