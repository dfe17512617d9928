"""What the resolved binaries' own parameters add to the likelihood.

What a likelihood asks of each of its terms.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from gbflow.simulator.detectors.errors import INTERACTION, SIGNAL
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, select
from gbflow.simulator.runtime.errors import InputError, check_names
from gbflow.simulator.samplers.draws import Draws

from ..observation import Observation


class Term:
    """One summand of ln L, up to a constant. Points are a flat batch, with every parameter.

    Attributes:
        draws_galaxies: Whether it needs galaxies drawn at each point, which makes it noisy.
        is_costly: Whether a chain should replace it by an `Expansion`.
        unused: Parameters on which it does not depend, while the components' relative sizes stay fixed.
    """

    draws_galaxies = False
    is_costly = False
    unused: frozenset[str] = frozenset()

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        """(points,). Any `galaxies` are (points, realisations, bins)."""
        raise NotImplementedError

    def gradient(self, points: Hyperparameters) -> Floats:
        """By each free parameter, (points, free)."""
        raise InputError(
            "the likelihoods 'direct' and 'surrogate' have no gradient, nor do the terms 'paper' and 'flow'"
        )

    def coarse(self) -> "Term":
        """A cheaper twin whose peak is near this one's, or itself."""
        return self

    def misfits(self, point: Hyperparameters) -> list[str]:
        """What contradicts the model, at a point that should fit."""
        return []

    def why_impossible(self, point: Hyperparameters) -> str:
        """The end of a sentence, if the data cannot happen at this point for a reason that it can name."""
        return ""


class Plain(Term):
    """A function of the points as a term."""

    def __init__(self, function: Callable[[Hyperparameters], Floats]) -> None:
        self._function = function

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        return self._function(points)


RESOLVED_TERMS = ("conditional", "flow", "paper", "none")
_LEAST_EXPANDED = 2000
_STEP = 1e-7
"""Of a difference, as a share of the prior's width. The term is smooth and in double precision."""


def choose_resolved_term(name: str | None, observation: Observation) -> str:
    population = observation.problem.population
    has_errors = observation.has_errors
    is_rich = observation.resolved.keys() > set(SIGNAL) if has_errors else not observation.signal_only
    name = name or ("conditional" if population.has_density and is_rich else "none")
    check_names([name], RESOLVED_TERMS, "resolved term")
    has_chirps = "frequency_derivative" in observation.resolved and population.has_density
    if has_errors and name == "paper":
        raise InputError("the paper term needs true values, but the catalogue has errors; use 'conditional'")
    if not is_rich and (name == "paper" or (name == "conditional" and not has_chirps)):
        raise InputError(
            f"the {name} term needs the binaries' masses and distances, and a population with a density, "
            "but here there is only frequency and amplitude; choose the resolved term 'none' or 'flow'"
        )
    if name in ("conditional", "paper"):
        population.require_density(f"the resolved term {name!r}")
    if observation.problem.is_interacting and not (has_errors and has_chirps and name == "conditional"):
        if name != "flow" and observation.problem.priors.keys() & set(INTERACTION):
            raise InputError(
                "the parameters of interacting binaries need the conditional term, and a catalogue with "
                "frequency_derivative_error"
            )
        if name == "conditional" and observation.signal_only:
            raise InputError("interacting binaries need a catalogue with frequency_derivative_error")
    return name


def is_costly(observation: Observation) -> bool:
    """A small catalogue's posterior is too wide for a polynomial."""
    return len(observation.frequency) >= _LEAST_EXPANDED and observation.problem.population.is_costly


def unused_parameters(problem: Problem) -> frozenset[str]:
    """The parameters on which a binary's distribution, given its signal, does not depend."""
    own = {p.name for p in problem.population.parameters} - {"snr_scatter", "n_binaries"}
    return frozenset(problem.parameters.keys() - own)


def used_parameters(term: Term, problem: Problem) -> list[str]:
    """The free parameters that change a term. In a mixture, `n_binaries` changes the relative sizes."""
    unused = term.unused - {"n_binaries"} if problem.population.is_mixture else term.unused
    return [name for name in problem.priors if name not in unused]


def differences(term: Term, problem: Problem, points: Hyperparameters, step: float) -> Floats:
    """A term's gradient, by steps of this share of each prior's width, towards its middle."""
    moving = used_parameters(term, problem)
    stepped = {name: np.repeat(values[:, None], len(moving) + 1, axis=1) for name, values in points.items()}
    steps = np.ones((len(points["n_binaries"]), len(moving)))
    for k, name in enumerate(moving):
        low, high = problem.limits(name)
        steps[:, k] = np.copysign(step * (high - low), (low + high) / 2 - points[name])
        stepped[name][:, k + 1] += steps[:, k]
    values = term({name: own.ravel() for name, own in stepped.items()}).reshape(len(steps), -1)
    gradient = np.zeros((len(steps), len(problem.priors)))
    gradient[:, [name in moving for name in problem.priors]] = (values[:, 1:] - values[:, :1]) / steps
    return gradient


class ConditionalTerm(Term):
    """Σ ln [π(θ | Λ) / p(f, h | Λ)]. Selection depends on (f, h) alone, so it cancels."""

    def __init__(self, observation: Observation) -> None:
        self._problem = problem = observation.problem
        self._sum = problem.population.log_likelihood(observation.resolved, given_signal=True)
        self.is_costly = is_costly(observation)
        self.unused = unused_parameters(problem)

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        return self._sum(points)

    def gradient(self, points: Hyperparameters) -> Floats:
        """A step evaluates only the factor that it changes."""
        return differences(self, self._problem, points, _STEP)


class PaperTerm(Term):
    """ln Σ π(θ | Λ) p(resolved | θ), with p the share of the drawn galaxies in which the binary passes."""

    draws_galaxies = True

    def __init__(self, observation: Observation) -> None:
        self._problem = problem = observation.problem
        self._bins = observation.bins
        self._psd = observation.strain**2 * problem.psd_per_strain_squared[self._bins]
        self._log_densities = problem.population.log_densities(observation.resolved)

    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        assert galaxies
        total_psd = galaxies.foreground + self._problem.noise_psd(points)[:, None]
        selection = self._problem.selection(select(points, np.s_[:, None, None]))
        needed = (selection.pass_ratio * total_psd)[..., self._bins]
        if selection.snr_scatter.any():
            passes = np.exp(selection.log_detection_probability(np.log(self._psd / needed)))
        else:
            passes = self._psd >= needed
        with np.errstate(divide="ignore"):
            return special.logsumexp(self._log_densities(points) + np.log(passes.mean(axis=1)), axis=1)
