"""The posterior in the coordinates that the walkers move in, and the search for its peak.

A walker's position has three groups of coordinates, as "Sampling" in docs/method.md explains.

1. Each continuous hyperparameter is mapped so that its prior is a standard normal, which has no edges.
2. A noisy likelihood has one coordinate for each galaxy that it draws. It is uniform on [0, 1), and its bits
   seed that galaxy. The likelihood is then an ordinary function of the position, and the hyperparameters'
   marginal posterior is the prior times the likelihood averaged over galaxies.
3. Each optional component has a switch, which is 1 if it is present and 0 if it is absent.

Where a costly likelihood has only an inaccurate approximation, that serves as a *guide*. The walkers take
many steps on the guide, and the full likelihood then accepts or rejects them together.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from gbflow.simulator import InputError
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters

from ..likelihood import Likelihood
from ..peak import GUIDE_TOLERANCE, Descent, Expansion, expansion_offsets, find_peak, polish
from .eryn_bridge import IMPOSSIBLE, Propose
from .flexible_guide import FlexibleGuide
from .proposal import BentGaussian, Proposal

_SEARCH_BOUND = 5.0
_STARTS = 5
_RIVAL = 15.0
"""A fit whose ln L is within this of the best could still win, once its fewer parameters are counted."""
_SEARCH_MEMBERS_PER_PARAMETER = 8

_GUIDED_STEPS, _TRAJECTORIES = 30, 3
"""The steps on a polynomial guide, or on the flexible population's, for each value of the full likelihood."""
_MOST_COMBINED = 5
"""The most optional components whose every combination is searched."""


def _switch_settings(n_optional: int) -> Floats:
    """Return the combinations of switches to search, (combinations, switches), the most present first."""
    settings = np.array(list(product((0.0, 1.0), repeat=n_optional)))
    if n_optional > _MOST_COMBINED:
        settings = settings[np.isin(settings.sum(axis=1), (0, 1, n_optional - 1, n_optional))]
        message = f"with over {_MOST_COMBINED} optional components, the search for a start skips combinations"
        warnings.warn(f"{message}, so the chain may miss the best; make fewer optional", stacklevel=2)
    return settings[np.argsort(-settings.sum(axis=1), kind="stable")]


class _Peak(NamedTuple):
    """The posterior's peak for one setting of the `switches`.

    `members` are continuous coordinates spread around it, which start the differential evolution. `best` is
    the Newton descent that found it, or None for a noisy likelihood.
    """

    switches: Floats
    members: Floats
    best: Descent | None


class Target:
    """The posterior of a likelihood, as a function of the walkers' positions.

    Attributes:
        n_free: The number of continuous hyperparameters.
        n_seeds: The number of coordinates that seed galaxies.
        optional: For each optional component, the indices of its own continuous coordinates.
        evaluations: A running count of the evaluations of the likelihood.
        expanded_at: The positions at which polynomials were fitted to the likelihood, if any were.
        guide: Any approximate ln L that guides the walkers, as a function of their positions.
        least_error: A floor on the polynomials' error in ln L. It is 0 unless they have misled a chain.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        problem = likelihood.problem
        self.n_free = len(problem.continuous)
        self.n_seeds = likelihood.n_galaxies
        names = [list(problem.priors)[i] for i in problem.continuous]
        self.optional = [[names.index(name) for name in own] for own in problem.switches.values()]
        self._order = [[*names, *problem.switches].index(name) for name in problem.priors]
        self.evaluations = 0
        self.expanded_at = np.empty((0, self.n_free))
        self._approximation = likelihood
        self.guide: Callable[[Floats], Floats] | None = None
        self.least_error = self._guide_error = 0.0
        self._flexible = None
        if problem._has_splines:
            cost = partial(self._cost, np.empty(0), np.empty(0))
            self._flexible = FlexibleGuide(likelihood, self.hyperparameters, cost)

    @property
    def is_costly(self) -> bool:
        """Whether each evaluation takes many milliseconds, even with the polynomials."""
        return self._approximation._is_costly

    def expand(self, positions: Floats) -> None:
        """Fit an approximation to each term at these positions. Use it if accurate, and else as a guide."""
        self.expanded_at = positions
        self.guide = None
        if flexible := self._flexible:
            flexible.fit(positions)
            self.guide = lambda position: flexible.log_posterior(position)[0] - self.log_prior(position)
        elif len(positions):
            params = self.hyperparameters(positions)
            self._approximation, rough = self.likelihood._expanded(params, self.least_error)
            if self.is_costly and not (rough._is_costly or self.optional or self.n_seeds):
                self.guide = lambda position: rough(self.hyperparameters(position))
                self._guide_error = max(e.error for e in rough._terms.present if isinstance(e, Expansion))
            elif self._approximation._term_with_errors:
                warnings.warn(
                    "the posterior is too wide for a polynomial, so every step integrates over the binaries' "
                    "errors, which is slow; fix any hyperparameter that the data do not constrain",
                    stacklevel=2,
                )

    def refit_guide(self, samples: Floats, rng: np.random.Generator) -> None:
        """If the guide is poor, fit it again around its own `samples`, which outline a skewed posterior."""
        if self._guide_error > GUIDE_TOLERANCE:
            centres, *others = rng.choice(samples, (3, len(self.expanded_at)))
            self.expand(centres + 0.45 * np.subtract(*others))

    def expansion_errors(self, params: Hyperparameters) -> Floats:
        """Return ln L minus its value from those polynomials, (sets,)."""
        seeds = np.zeros((len(params["n_binaries"]), self.n_seeds), np.uint64)
        return self.likelihood(params, seed=seeds) - self._approximation(params, seed=seeds)

    def proposal(self, samples: Floats, is_final: bool) -> Propose:
        """Return the proposal fitted to `samples`, (temperatures, n, free).

        With a guide, it is a step on the guide or, if `is_final`, a series of them for the full likelihood.
        """
        propose = self._flexible.proposal(samples) if self._flexible else Proposal.fit(samples)
        if not (self.guide and is_final):
            return propose
        return partial(self._follow_guide, propose, _TRAJECTORIES if self._flexible else _GUIDED_STEPS)

    def normal_fit(self, samples: Floats) -> BentGaussian:
        """Return a normal fit to `samples`, (n, free). The splines' covariance comes from their curvature."""
        if not self._flexible:
            return BentGaussian(samples)
        return BentGaussian.of_axes(samples.mean(axis=0), self._flexible.axes(samples[:: len(samples) // 32]))

    def _follow_guide(
        self, propose: Propose, steps: int, position: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Run a Metropolis chain on the guide. Return its end, and the log-ratio that undoes the guide."""
        assert self.guide
        value = start = self.guide(position[0]) + self.log_prior(position)
        # Where the guide is poor, some walkers take few steps, since only a short move may be accepted.
        own_steps = steps * rng.random(value.shape) if self._guide_error > GUIDE_TOLERANCE else steps
        for step in range(steps):
            trial, log_ratio = propose(position, rng)
            new = self.guide(trial[0]) + self.log_prior(trial)
            moves = (new + log_ratio + rng.standard_exponential(new.shape) > value) & (step < own_steps)
            position, value = np.where(moves[..., None], trial, position), np.where(moves, new, value)
        return position, start - value

    def hyperparameters(self, position: Floats) -> Hyperparameters:
        """Return the hyperparameters by name, (...), at positions of shape (..., coordinates)."""
        free = special.ndtr(position[..., : self.n_free])
        switches = position[..., self.n_free + self.n_seeds :]
        quantiles = np.concatenate([free, switches], axis=-1)[..., self._order]
        return self.likelihood.problem.from_quantiles(quantiles)

    def log_prior(self, position: Floats) -> Floats:
        """Return the log-prior up to a constant, (n,), at positions of shape (n, coordinates)."""
        return -0.5 * (position[..., : self.n_free] ** 2).sum(axis=-1)

    def log_likelihood(self, position: Floats) -> Floats:
        """Return ln L, (n,), at positions of shape (n, coordinates), using any fitted polynomials."""
        self.evaluations += len(position)
        seeds = position[:, self.n_free : self.n_free + self.n_seeds].copy().view(np.uint64)
        return self._approximation(self.hyperparameters(position), seed=seeds)

    def start(self, generations: int, rng: np.random.Generator, report: Callable[[int], None]) -> Floats:
        """Search for the posterior, and return positions spread like it, (n, coordinates), the best first.

        A reversible jump moves no other hyperparameter, so it may never reach a fit that lacks a component.
        The search therefore covers every choice of which optional components are present.
        Every one of these fits supplies positions, unless another fits far better.

        Args:
            generations: The most generations of differential evolution.
            rng: The source of all the random numbers.
            report: A function that is called with the number of each generation.
        """
        if self._flexible:
            self.expand(self._flexible.search())
            offsets = rng.standard_normal((64, self.n_free)) @ self._flexible.axes(self.expanded_at[:1]).T
            return self.expanded_at[0] + offsets / 4  # farther out, some densities would be absurdly high
        seeds = rng.random(self.n_seeds)
        states = _switch_settings(len(self.optional))
        # The peaks are found lazily, because the order of the random draws decides a seeded result.
        peaks: Iterable[_Peak] = (self._find_peak(seeds, switches, rng) for switches in states)
        if self.likelihood._is_costly:
            full = self._find_peak(seeds, states[0], rng)
            peaks = self._expand_around([full, *(self._peak_near(full, own) for own in states[1:])], rng)
        fits = []
        for peak in peaks:
            members = _positions(self._evolve(peak, seeds, generations, rng, report), seeds, peak.switches)
            fits.append((np.fmax(self.log_likelihood(members[:1])[0], IMPOSSIBLE), members))
        if (best := max(value for value, _ in fits)) <= IMPOSSIBLE:
            reason = self.likelihood._why_impossible()
            raise InputError(f"the observation is impossible wherever the search went{reason}")
        kept = [members for value, members in fits if value > best - _RIVAL]
        return np.stack(kept, axis=1).reshape(-1, kept[0].shape[-1])

    def _cost(self, seeds: Floats, switches: Floats, free: Floats) -> Floats:
        """Return minus the log-posterior, which the search minimises. Once there is a guide, it is used."""
        position = _positions(free, seeds, switches)
        return -np.fmax((self.guide or self.log_likelihood)(position), IMPOSSIBLE) - self.log_prior(position)

    def _find_peak(self, seeds: Floats, switches: Floats, rng: np.random.Generator) -> _Peak:
        """Find a smooth likelihood's peak by Newton's method.

        For a noisy one, find the peak of its costly terms or, if it has none, only draw from the prior.
        """
        members = rng.standard_normal((max(_SEARCH_MEMBERS_PER_PARAMETER * self.n_free, 20), self.n_free))
        if self.n_seeds and not self.likelihood._is_costly:
            return _Peak(switches, members, None)
        cost = partial(self._cost, seeds, switches)
        smooth = self.likelihood._without_noise() if self.n_seeds else self.likelihood
        self._approximation = (coarse := smooth._coarse()) or smooth
        best = find_peak(cost, self.n_free, 1 if smooth._is_costly else _STARTS, rng, bool(coarse))
        self._approximation = smooth
        best = polish(cost, best) if coarse else best
        return _Peak(switches, best.position + members @ best.axes.T, best)

    def _peak_near(self, full: _Peak, switches: Floats) -> _Peak:
        """Find the peak that has these switches, starting from the full model's, which is much quicker."""
        assert full.best
        cost = partial(self._cost, np.zeros(self.n_seeds), switches)
        best = polish(cost, full.best)
        offsets = np.linalg.solve(full.best.axes, (full.members - full.best.position).T)
        return _Peak(switches, best.position + (best.axes @ offsets).T, best)

    def _expand_around(self, peaks: list[_Peak], rng: np.random.Generator) -> list[_Peak]:
        """Fit one set of polynomials around all the peaks that could win, and return those peaks."""
        least = min(peak.best.cost for peak in peaks if peak.best)
        rivals = []
        positions = []
        for peak in peaks:
            if peak.best and peak.best.cost <= least + _RIVAL:
                steps = expansion_offsets(self.n_free, rng) @ peak.best.axes.T
                free = _stepped_in_quantiles(peak.best.position, steps)
                positions.append(_positions(free, np.zeros(self.n_seeds), peak.switches))
                rivals.append(peak)
        self.expand(np.stack(positions, axis=1).reshape(-1, positions[0].shape[1])[: len(positions[0])])
        return rivals

    def _evolve(
        self,
        peak: _Peak,
        seeds: Floats,
        generations: int,
        rng: np.random.Generator,
        report: Callable[..., None],
    ) -> Floats:
        """Finish the search by differential evolution, and return its members, the best first.

        It succeeds where Newton's method cannot, as for a peak beside a region of zero likelihood.
        """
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


def _positions(free: Floats, seeds: Floats, switches: Floats) -> Floats:
    """Append the same seeds and switches to each row of continuous coordinates."""
    return np.hstack([free, np.tile(np.append(seeds, switches), (len(free), 1))])


def _stepped_in_quantiles(position: Floats, steps: Floats) -> Floats:
    """Return the ends of `steps` from `position`, taken as straight lines in the prior's quantiles.

    Near an edge of the prior, a step inwards in the normal coordinates would land many σ away from the
    posterior. A step that would cross an edge is reflected.
    """
    quantiles = special.ndtr(position) + stats.norm.pdf(position) * steps
    return special.ndtri((1 - np.abs(1 - quantiles % 2)).clip(1e-15, 1 - 1e-15))
