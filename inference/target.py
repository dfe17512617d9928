"""The posterior in the coordinates that the walkers move in, and a search for where it lies.

Each free parameter is mapped so that its prior is a standard normal, which leaves no walls.
A noisy likelihood gets one more coordinate per galaxy, uniform on [0, 1), whose bits seed that galaxy.
It is then an ordinary function of the coordinates, and the parameters' marginal is prior × E[L].
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from gbflow.simulator.arrays import Floats, Points

from .eryn_bridge import IMPOSSIBLE
from .likelihood import Likelihood

_SEARCH_BOUND = 5.0
_SEARCH_MEMBERS_PER_PARAMETER = 8


class Target:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.n_free, self.n_seeds = len(likelihood.problem.priors), likelihood.n_galaxies
        self.evaluations = 0

    def points(self, position: Floats) -> Points:
        return self.likelihood.problem.from_quantiles(special.ndtr(position[..., : self.n_free]))

    def log_prior(self, position: Floats) -> Floats:
        return -0.5 * (position[..., : self.n_free] ** 2).sum(axis=-1)

    def log_likelihood(self, position: Floats) -> Floats:
        self.evaluations += len(position)
        return self.likelihood(self.points(position), seed=position[:, self.n_free :].copy().view(np.uint64))

    def search(self, generations: int, rng: np.random.Generator, report: Callable[[int], None]) -> Floats:
        """Differential evolution from the prior, until its members are spread about like the posterior.

        Returns their parameter coordinates, (members, free), best first.
        """
        seeds = rng.random(self.n_seeds)

        def cost(free: Floats) -> Floats:
            position = np.hstack([free.T, np.tile(seeds, (free.shape[1], 1))])
            return -np.maximum(self.log_likelihood(position), IMPOSSIBLE) - self.log_prior(position)

        members = max(_SEARCH_MEMBERS_PER_PARAMETER * self.n_free, 20)
        result = optimize.differential_evolution(
            cost,
            [(-_SEARCH_BOUND, _SEARCH_BOUND)] * self.n_free,
            strategy="randtobest1bin",
            init=rng.standard_normal((members, self.n_free)),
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
