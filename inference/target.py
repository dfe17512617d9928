"""The posterior in the coordinates that the walkers move in, and a search for where it lies.

Each free parameter is mapped so that its prior is a standard normal, which leaves no walls.
A noisy likelihood gets one more coordinate per galaxy, uniform on [0, 1), whose bits seed that galaxy.
It is then an ordinary function of the coordinates, and the parameters' marginal is prior × E[L].
Last comes a switch, 0 or 1, for each population that may be absent.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from gbflow.simulator.arrays import Floats, Points

from .eryn_bridge import IMPOSSIBLE
from .likelihood import Likelihood
from .newton import descend

_SEARCH_BOUND, _STARTS = 5.0, 5
_SEARCH_MEMBERS_PER_PARAMETER = 8


class Target:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        problem = likelihood.problem
        self.n_free, self.n_seeds = len(problem.continuous), likelihood.n_galaxies
        names = [list(problem.priors)[i] for i in problem.continuous]
        self.leaves = [[names.index(name) for name in own] for own in problem.switches.values()]
        self._order = [[*names, *problem.switches].index(name) for name in problem.priors]
        self.evaluations = 0

    def points(self, position: Floats) -> Points:
        free, switches = (
            special.ndtr(position[..., : self.n_free]),
            position[..., self.n_free + self.n_seeds :],
        )
        return self.likelihood.problem.from_quantiles(
            np.concatenate([free, switches], axis=-1)[..., self._order]
        )

    def with_extras(self, free: Floats, seeds: Floats) -> Floats:
        """Whole positions, with every population present."""
        extras = (
            np.broadcast_to(seeds, (*free.shape[:-1], self.n_seeds)),
            np.ones((*free.shape[:-1], len(self.leaves))),
        )
        return np.concatenate([free, *extras], axis=-1)

    def log_prior(self, position: Floats) -> Floats:
        return -0.5 * (position[..., : self.n_free] ** 2).sum(axis=-1)

    def log_likelihood(self, position: Floats) -> Floats:
        self.evaluations += len(position)
        seeds = position[:, self.n_free : self.n_free + self.n_seeds].copy().view(np.uint64)
        return self.likelihood(self.points(position), seed=seeds)

    def search(self, generations: int, rng: np.random.Generator, report: Callable[[int], None]) -> Floats:
        """Find the posterior. Returns coordinates spread about like it, (members, free), best first.

        A smooth likelihood is descended from several starts. Differential evolution finishes whatever
        that leaves, such as a posterior against a wall, and does all of a noisy likelihood's search.
        """
        seeds = rng.random(self.n_seeds)

        def cost(free: Floats) -> Floats:
            position = self.with_extras(free, seeds)
            return -np.fmax(self.log_likelihood(position), IMPOSSIBLE) - self.log_prior(position)

        shape = max(_SEARCH_MEMBERS_PER_PARAMETER * self.n_free, 20), self.n_free
        members = rng.standard_normal(shape)
        if not self.n_seeds:
            trials = rng.standard_normal((4 * shape[0], self.n_free))
            best = descend(cost, trials[np.argsort(cost(trials))[:_STARTS]])[0]
            members = best.position + members @ best.axes.T
        result = optimize.differential_evolution(
            lambda columns: cost(columns.T),
            [(-_SEARCH_BOUND, _SEARCH_BOUND)] * self.n_free,
            strategy="randtobest1bin",
            init=members,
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
