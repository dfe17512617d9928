"""What the foreground's swing through the year adds to its mean: equation (Y) of docs/residuals.md."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from gbflow.simulator.detectors.constellation import ISOTROPIC, LONG_WAVES
from gbflow.simulator.populations.foreground_sky import COUNT, POWER, UnresolvedPower
from gbflow.simulator.populations.sky_grid import directions
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, select
from gbflow.simulator.samplers.draws import Draws

from ..residuals.residual import AnnualModulation
from .resolved import Plain, Term, differences

_LEAST_SIGMAS, _LEAST_BINARIES = 5, 10
"""A bin is used if its foreground is this significant, and is the sum of this many binaries in effect."""
_ROUGH = 0.05
"""The relative error that is allowed to the mean count and foreground, in the search for a reference."""
_MISFIT_SIGMAS = 5
_STEP = 1e-6


class Scatter(NamedTuple):
    """The bins whose swing is used, and the covariance of each one's moments between galaxies.

    It is held at a reference point, because a covariance that moved with the parameters would pull on them.
    """

    bins: Ints
    covariance: Floats

    @classmethod
    def find(cls, problem: Problem, seasons: AnnualModulation, counts: Ints) -> "Scatter":
        """At parameters whose mean count and foreground are like these."""
        foreground = seasons.foreground
        is_long = problem.detector.arm_phase(problem.grid.centres[: len(foreground)]) < LONG_WAVES
        if not len(bins := np.flatnonzero(is_long & (foreground > _LEAST_SIGMAS * seasons.error))):
            return cls(bins, np.empty((0, 15, 15)))
        law = UnresolvedPower(problem, bins[-1] + 1)
        foreground = foreground[: law.n_bins].clip(0)
        errors = np.append(np.full(len(bins), _ROUGH), np.sqrt(_ROUGH**2 + 1 / (counts[bins] + 1)))
        everywhere = np.ones((len(directions().longitude), 1))

        def residuals(position: Floats) -> Floats:
            unresolved = law(problem.from_quantiles(special.ndtr(position)))
            power, count = (unresolved.sums(foreground, kind, everywhere)[bins, 0] for kind in (POWER, COUNT))
            ratios = np.append(power / foreground[bins] + 1e-9, (count + 1) / (counts[bins] + 1))
            return np.append(np.log(ratios) / errors, position)

        position = np.full(len(problem.priors), 0.01)
        if len(position):
            position = optimize.least_squares(residuals, position, loss="soft_l1", max_nfev=12).x
        covariance, n_binaries = law(problem.from_quantiles(special.ndtr(position))).scatter(foreground)
        bins = bins[n_binaries[bins] >= _LEAST_BINARIES]
        return cls(bins, covariance[bins])


class ModulationTerm(Term):
    """A normal law of each bin's measured moments, whose mean is the population's unresolved sky.

    Its covariance is the measurement's plus the `scatter` of a finite number of binaries. `steady_error` is
    that of the instrument noise which was taken off each bin. Any left over looks like an isotropic sky.
    """

    is_costly = True

    def __init__(
        self,
        problem: Problem,
        seasons: AnnualModulation,
        scatter: Scatter,
        steady_error: Floats | None = None,
    ) -> None:
        self._problem = problem
        self.unused = frozenset(["n_binaries"])
        self.bins = bins = scatter.bins
        self._law = UnresolvedPower(problem, bins[-1] + 1)
        self._foreground = np.maximum(seasons.foreground, seasons.error)[: self._law.n_bins]

        # In axes where the measurement's errors are 1. A bin's mean level is the spectrum's, and free here.
        level = self._foreground[bins, None]
        values, vectors = np.linalg.eigh(seasons.information[bins] * level[..., None] ** 2)
        is_measured = values > 1e-6
        roots = np.sqrt(np.where(is_measured, values, 1))
        measured = np.einsum("bmk,bm->bk", vectors, seasons.score[bins] * level) / roots * is_measured
        design = (vectors * (roots * is_measured)[:, None]).swapaxes(1, 2)
        spread = scatter.covariance + np.outer(seasons.moments, seasons.moments)
        if steady_error is not None:
            spread = spread + (steady_error[bins, None] / level)[..., None] ** 2 * np.outer(
                ISOTROPIC, ISOTROPIC
            )
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(15) + design @ spread @ design.swapaxes(1, 2)))
        self._measured = np.einsum("bik,bk->bi", whiten, measured)
        self._design = whiten @ design
        self.freedom = int(is_measured.sum()) - len(bins)

    def moments(self, point: Hyperparameters) -> Floats:
        """The population's, per unit S, in the bins that are used."""
        return self._law(point).moments(self._foreground)[self.bins]

    def chi_squared(self, point: Hyperparameters) -> float:
        return float(
            ((self._measured - np.einsum("bim,bm->bi", self._design, self.moments(point))) ** 2).sum()
        )

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        return -0.5 * np.array(
            [self.chi_squared(select(points, i)) for i in range(len(points["n_binaries"]))]
        )

    def gradient(self, points: Hyperparameters) -> Floats:
        return differences(self, self._problem, points, _STEP)

    def coarse(self) -> Term:
        return Plain(lambda points: np.zeros(len(points["n_binaries"])))

    def misfits(self, point: Hyperparameters) -> list[str]:
        value = self.chi_squared(point)
        if not self.freedom or stats.chi2.sf(value, self.freedom) > special.ndtr(-_MISFIT_SIGMAS):
            return []
        return [
            f"the foreground's swing through the year has χ² = {value:,.0f} for {self.freedom:,} degrees of "
            "freedom; check the orbit and the origin of the times, or leave the sky free"
        ]
