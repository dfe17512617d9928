"""The posterior in the coordinates that the walkers move in, and a search for where it lies.

Each free parameter is mapped so that its prior is a standard normal, which leaves no walls.
A noisy likelihood gets one more coordinate per galaxy, uniform on [0, 1), whose bits seed that galaxy.
It is then an ordinary function of the coordinates, and the parameters' marginal is prior × E[L].
Last comes a switch, 0 or 1, for each population that may be absent.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from gbflow.simulator.runtime.arrays import Floats, Hyperparameters
from gbflow.simulator.runtime.errors import InputError

from ..likelihood import Likelihood
from ..peak import MOST_POINTS, WIDENING, Descent, find_peak, polish
from .eryn_bridge import IMPOSSIBLE

_SEARCH_BOUND = 5.0
_STARTS = 5
_RIVAL = 15.0
"""In ln L. A fit within this of the best could still win, once its fewer parameters are counted."""
_SEARCH_MEMBERS_PER_PARAMETER = 8


class _Peak(NamedTuple):
    """With these switches: positions spread about the posterior's peak, and any descent that found it."""

    switches: Floats
    members: Floats
    best: Descent | None


class Target:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        problem = likelihood.problem
        self.n_free = len(problem.continuous)
        self.n_seeds = likelihood.n_galaxies
        names = [list(problem.priors)[i] for i in problem.continuous]
        self.leaves = [[names.index(name) for name in own] for own in problem.switches.values()]
        self._order = [[*names, *problem.switches].index(name) for name in problem.priors]
        self.evaluations = 0
        self.expanded_at = np.empty((0, self.n_free))
        self._quick = likelihood

    def expand(self, free: Floats) -> None:
        """From now on, take polynomials for the terms that they match at these positions."""
        if len(free):
            self.expanded_at = free
            self._quick = self.likelihood._expanded(self.points(free))
            if self._quick._uncertain:
                warnings.warn(
                    "the posterior is too wide for a polynomial, so every step integrates over the binaries' "
                    "errors, which is slow; fix any parameter that the data leave free",
                    stacklevel=2,
                )

    def expansion_error(self, points: Hyperparameters) -> float:
        """The scatter in ln L between those polynomials and the terms themselves."""
        seeds = np.zeros((len(points["n_binaries"]), self.n_seeds), np.uint64)
        return float(np.std(self._quick(points, seed=seeds) - self.likelihood(points, seed=seeds)))

    def points(self, position: Floats) -> Hyperparameters:
        free = special.ndtr(position[..., : self.n_free])
        switches = position[..., self.n_free + self.n_seeds :]
        return self.likelihood.problem.from_quantiles(
            np.concatenate([free, switches], axis=-1)[..., self._order]
        )

    def _whole(self, free: Floats, seeds: Floats, switches: Floats) -> Floats:
        extras = (np.broadcast_to(each, (len(free), each.shape[-1])) for each in (seeds, switches))
        return np.hstack([free, *extras])

    def log_prior(self, position: Floats) -> Floats:
        return -0.5 * (position[..., : self.n_free] ** 2).sum(axis=-1)

    def log_likelihood(self, position: Floats) -> Floats:
        self.evaluations += len(position)
        seeds = position[:, self.n_free : self.n_free + self.n_seeds].copy().view(np.uint64)
        return self._quick(self.points(position), seed=seeds)

    def start(self, generations: int, rng: np.random.Generator, report: Callable[[int], None]) -> Floats:
        """Find the posterior. Returns positions spread about like it, the better first.

        A jump moves no other parameter, so it may never reach a fit that lacks a population. Each such
        fit is therefore searched for too, and has its own starts unless another is far better.
        """
        seeds = rng.random(self.n_seeds)
        states = 1 - np.eye(len(self.leaves) + 1, len(self.leaves), -1)
        peaks: Iterable[_Peak] = (self._find_peak(seeds, switches, rng) for switches in states)
        if self.likelihood._is_costly and not self.n_seeds:
            peaks = self._expand_about(list(peaks), rng)
        fits = []
        for peak in peaks:
            members = self._whole(self._evolve(peak, seeds, generations, rng, report), seeds, peak.switches)
            fits.append((np.fmax(self.log_likelihood(members[:1])[0], IMPOSSIBLE), members))
        if (best := max(value for value, _ in fits)) <= IMPOSSIBLE:
            raise InputError(
                f"the observation is impossible wherever the search went{self.likelihood._why_impossible()}"
            )
        kept = [members for value, members in fits if value > best - _RIVAL]
        return np.stack(kept, axis=1).reshape(-1, kept[0].shape[-1])

    def _cost(self, seeds: Floats, switches: Floats, free: Floats) -> Floats:
        position = self._whole(free, seeds, switches)
        return -np.fmax(self.log_likelihood(position), IMPOSSIBLE) - self.log_prior(position)

    def _find_peak(self, seeds: Floats, switches: Floats, rng: np.random.Generator) -> _Peak:
        """Descend a smooth likelihood to its peak. A noisy one is left at draws from the prior."""
        members = rng.standard_normal((max(_SEARCH_MEMBERS_PER_PARAMETER * self.n_free, 20), self.n_free))
        if self.n_seeds:
            return _Peak(switches, members, None)
        cost = partial(self._cost, seeds, switches)
        self._quick = (coarse := self.likelihood._coarse()) or self.likelihood
        best = find_peak(cost, self.n_free, 1 if self.likelihood._is_costly else _STARTS, rng)
        self._quick = self.likelihood
        best = polish(cost, best) if coarse else best
        return _Peak(switches, best.position + members @ best.axes.T, best)

    def _expand_about(self, peaks: list[_Peak], rng: np.random.Generator) -> list[_Peak]:
        """Fit one set of polynomials about all the peaks that could win, and return those peaks."""
        least = min(peak.best.cost for peak in peaks if peak.best)
        rivals = []
        positions = []
        for peak in peaks:
            if peak.best and peak.best.cost <= least + _RIVAL:
                steps = WIDENING * rng.standard_normal((MOST_POINTS, self.n_free)) @ peak.best.axes.T
                free = _stepped_in_quantiles(peak.best.position, steps)
                positions.append(self._whole(free, np.empty(0), peak.switches))
                rivals.append(peak)
        self.expand(np.stack(positions, axis=1).reshape(-1, positions[0].shape[1])[:MOST_POINTS])
        return rivals

    def _evolve(
        self,
        peak: _Peak,
        seeds: Floats,
        generations: int,
        rng: np.random.Generator,
        report: Callable[[int], None],
    ) -> Floats:
        """Differential evolution finishes whatever the descent left, such as a posterior against a wall."""
        result = optimize.differential_evolution(
            lambda columns: self._cost(seeds, peak.switches, columns.T),
            [(-_SEARCH_BOUND, _SEARCH_BOUND)] * self.n_free,
            strategy="randtobest1bin",
            init=peak.members,
            recombination=0.9,
            maxiter=generations,
            tol=0,
            atol=np.sqrt(self.n_free / 2),  # the scatter of ln L over a Gaussian posterior
            callback=lambda intermediate_result: report(intermediate_result.nit),
            rng=rng,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        return result.population[np.argsort(result.population_energies)]


def _stepped_in_quantiles(position: Floats, steps: Floats) -> Floats:
    """Near a prior's edge, a step inwards in these coordinates would land many σ away. So take it as a
    straight one in the prior's quantile, which the edges reflect.
    """
    quantiles = special.ndtr(position) + stats.norm.pdf(position) * steps
    return special.ndtri((1 - np.abs(1 - quantiles % 2)).clip(1e-15, 1 - 1e-15))
