"""What the resolved binaries' own parameters add to the likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import special

from gbflow.simulator.arrays import Floats, Points
from gbflow.simulator.errors import InputError, check_names
from gbflow.simulator.population import HasChirpDensity, HasDensity
from gbflow.simulator.problem import Problem

from .observation import Observation

RESOLVED_TERMS = ("conditional", "flow", "paper", "none")
_IMAGINARY_STEP = 1e-12


def choose_resolved_term(name: str | None, observation: Observation) -> str:
    name = name or ("none" if observation.signal_only else "conditional")
    check_names([name], RESOLVED_TERMS, "resolved term")
    has_chirps = "frequency_derivative" in observation.resolved and isinstance(
        observation.problem.population, HasChirpDensity
    )
    if observation.signal_only and (name == "paper" or (name == "conditional" and not has_chirps)):
        raise InputError(
            f"the {name} term needs the binaries' masses and distances, and a population with a density, "
            "but here there is only frequency and amplitude; choose the resolved term 'none' or 'flow'"
        )
    return name


def density_term(observation: Observation) -> Callable[[Points], Floats]:
    """Λ ↦ Σ ln π(θ | Λ), with θ all that the catalogue holds."""
    if observation.signal_only:
        derivative = observation.resolved["frequency_derivative"]
        return observation.problem.population.chirp_term(
            observation.frequency, observation.strain, derivative
        )
    return _with_density(observation).density_term(observation.resolved)


def _with_density(observation: Observation) -> HasDensity:
    if not isinstance(population := observation.problem.population, HasDensity):
        raise InputError("this resolved term needs a population with a density; choose 'none'")
    return population


def conditional_term(observation: Observation) -> Callable[[Points], Floats]:
    """Λ ↦ Σ ln [π(θ | Λ) / p(f, h | Λ)]. Selection depends on (f, h) alone, so it cancels."""
    density = density_term(observation)
    signal = _with_density(observation).signal_term(observation.frequency, observation.strain)
    return lambda points: density(points) - signal(points)


def paper_term(observation: Observation) -> Callable[[Points, Floats], Floats]:
    """ln Σ π(θ | Λ) p(resolved | θ), with p the share of the galaxies in which the binary passes.

    It takes the points, and their galaxies' total PSDs, (points, galaxies, bins).
    """
    problem, population, bins = observation.problem, _with_density(observation), observation.bins
    psd = observation.strain**2 * problem.psd_per_strain_squared[bins]

    def term(points: Points, total_psd: Floats) -> Floats:
        passes = psd >= (problem.pass_ratio(points)[:, None, None] * total_psd)[..., bins]
        with np.errstate(divide="ignore"):
            log_share = np.log(passes.mean(axis=1))
        return special.logsumexp(population.log_density(observation.resolved, points) + log_share, axis=1)

    return term


def complex_step_gradient(term: Callable[[Points], Floats], points: Points, problem: Problem) -> Floats:
    """(points, free). Im f(x + iε) / ε is f′(x) to rounding error, because nothing is subtracted."""
    columns = []
    for free in problem.priors:
        stepped = {name: values + 1j * _IMAGINARY_STEP * (name == free) for name, values in points.items()}
        columns.append(term(stepped).imag / _IMAGINARY_STEP)  # type: ignore[arg-type]
    return np.stack(columns, axis=-1)
