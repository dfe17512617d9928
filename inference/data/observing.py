"""Mock observations."""

from pathlib import Path

import numpy as np

from gbflow.simulator.files.outputs import PathLike, refuse_existing
from gbflow.simulator.physics.measured import measure
from gbflow.simulator.physics.uncertainties import INTERACTION, with_interaction
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Params
from gbflow.simulator.runtime.errors import InputError, check_count, check_mapping, check_number
from gbflow.simulator.samplers.reported import as_reported
from gbflow.simulator.samplers.simulator import Simulator

from .observation import Observation
from .residuals.mock import galaxy_with_residual
from .resolved_catalogue import as_observed
from .spectrum import DEFAULT_SIGMA_DEX, SIGMA_DEX_RANGE


def observe(
    params: Params | None = None,
    *,
    problem: Problem | None = None,
    sigma_dex: float = DEFAULT_SIGMA_DEX,
    seed: int = 0,
    measured: bool = False,
    errors: bool = False,
    residual: PathLike | None = None,
    gaps: float = 0.0,
    generation: int = 1,
    force: bool = False,
    progress: bool = False,
) -> Observation:
    """Simulate one galaxy, and measure its spectrum with log-normal errors.

    Args:
        params: One value for each name; those left out are fixed or fiducial.
        problem: The default is the toy's.
        sigma_dex: The error of each bin's log10 PSD.
        seed: Of the galaxy and the errors.
        measured: Give amplitudes, frequencies and their derivatives, and no masses.
        errors: Give what a fit reports: the strain, ḟ and the sky position, each with noise and an error.
        residual: A file for the unresolved binaries' TDI waveforms, with noise. Every binary is then drawn,
            so the seed gives another galaxy. It needs the extra `waveforms`.
        gaps, generation: The share of that series that is lost, and its TDI generation, 1 or 2.
        force: Overwrite that file.
        progress: Show a bar on stderr while it is made.

    Example:
        >>> list(observe(measured=True).resolved)
        ['frequency', 'amplitude', 'frequency_derivative']
    """
    problem = with_interaction_of(problem or Problem(), params)
    seed = check_count(seed, "seed", 0)
    if measured and errors:
        raise InputError("choose either measured, for exact signals, or errors, for noisy ones")
    point = problem.complete(params)
    if point["n_binaries"].ndim:
        raise InputError("an observation takes one value of each parameter, not arrays")
    sigma = np.full(problem.grid.n_bins, check_number(sigma_dex, "sigma_dex", *SIGMA_DEX_RANGE, "dex"))
    if residual is not None:
        refuse_existing([path := Path(residual)], force)
        table, foreground = galaxy_with_residual(path, problem, point, seed, gaps, generation, progress)
    elif gaps or generation != 1:
        raise InputError("gaps and generation describe a residual, but none was asked for")
    else:
        galaxy = Simulator(problem).sample(point, seed=seed, resolved=True)
        assert galaxy.resolved is not None
        table = galaxy.resolved[0]
        foreground = galaxy.foreground[0]
    total = foreground + problem.noise_psd(point)
    rng = np.random.default_rng(seed)
    psd = total * 10 ** rng.normal(0, sigma)
    if errors:
        return Observation(problem, psd, sigma, as_reported(table, problem, point, total, rng))
    if measured:
        return Observation(problem, psd, sigma, measure(with_interaction(table, point, rng)))
    return Observation(problem, psd, sigma, as_observed(with_interaction(table, point, rng), problem))


def with_interaction_of(problem: Problem, params: Params | None) -> Problem:
    """The problem, with the parameters of interacting binaries if `params` names one that it lacks."""
    given = check_mapping({} if params is None else params, [*problem.parameters, *INTERACTION], "parameter")
    new = {name: value for name, value in given.items() if name not in problem.parameters}
    return problem.with_parameters(new) if new else problem
