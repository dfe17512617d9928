"""How far the integrals over the binaries' errors shift a posterior: "Checks" in docs/measured.md.

How far the emulator's error shifts a posterior: equation (B) of docs/method.md.

The score of a right likelihood averages to 0 over galaxies simulated at the same parameters. Whatever mean
it has instead, times the posterior's covariance, is the shift.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import (
    ABS_COS_INCLINATION,
    ELLIPSE,
    FDOT,
    POSITION,
    SAMPLES,
    is_known,
    scattered,
    with_interaction,
)
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.observables import as_rows, measure
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, flatten, select
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.runtime.jobs import progress_bar
from gbflow.simulator.samplers.draws import Draws
from gbflow.simulator.samplers.simulator import Simulator, methods_for
from gbflow.simulator.selection.imperfect import as_reported

from ..likelihood import Likelihood
from ..terms.direct import log_likelihood
from ..terms.emulated import EmulatedTerm
from ..terms.resolved import used_parameters
from ..terms.with_errors import TermWithErrors

LARGEST_SHIFT = 0.3
_LINEAR = 0.7
"""In σ. A smaller shift takes one round of galaxies."""
_SETTLED = 0.2
"""In σ. A larger one takes rounds until the pull that is left is below this."""
_MOST_ROUNDS = 6
_DRAWS = 10
"""From the posterior. They share the galaxies."""
_GALAXIES = {"emulator": 400, "flow": 150, "surrogate": 800}
_MOST_BINARIES, _MOST_CELLS, _LEAST_GALAXIES = 3e8, 2e6, 20
_FACTORWISE_GAIN = 4
"""So many more binaries are affordable where a density gives the quick sampler."""


def check_emulator(
    likelihood: Likelihood, samples: Floats, rng: np.random.Generator, progress: bool
) -> dict[str, Any]:
    """By parameter, the `shifts` and their sampling `errors` in posterior σ; or why it was `skipped`."""
    problem = likelihood.problem
    free = problem.continuous
    # The posterior's ridges are straighter in the logarithms of its scale parameters.
    is_log = np.array([prior.is_logarithmic for prior in problem.priors.values()])[free]

    def straightened(values: Floats) -> Floats:
        return np.where(is_log, np.log(np.where(is_log, values[:, free], 1)), values[:, free])

    def moved(values: Floats, shift: Floats) -> Floats:
        return np.where(is_log, values * np.exp(-shift * is_log), values - shift)

    def pulls(truths: Floats) -> tuple[Floats, Floats, int]:
        """How far galaxies of these parameters would pull the posterior from `centres`, in σ."""
        scores = _scores(likelihood, truths, centres, steps, rng, progress)
        each = np.concatenate([own * slope for own, slope in zip(scores, slopes, strict=True)]) @ covariance
        each /= spread
        return each.mean(axis=0), each.std(axis=0) / np.sqrt(len(each)), len(each)

    covariance = np.atleast_2d(np.cov(straightened(samples).T))
    spread = np.sqrt(np.diag(covariance))
    if not spread.all() or np.linalg.cond(correlation := covariance / np.outer(spread, spread)) > 1e12:
        return {"skipped": "the chain is too short"}
    precision = np.linalg.inv(correlation) / np.outer(spread, spread)
    centres = _centred_draws(samples, free, rng)
    middle = centres[:, free].mean(axis=0)
    steps = np.where(is_log, middle, 1) / np.sqrt(np.diag(precision))
    slopes = np.where(is_log, centres[:, None, free], 1)
    try:
        shifts, errors, galaxies = pulls(centres)
        is_settled = (np.abs(shifts) <= np.maximum(_LINEAR, 10 * errors)).all()
        rounds = [(np.zeros_like(shifts), shifts, errors)]
        # The emulator has another error where the truth lies, so seek the truth that leaves no pull.
        while not is_settled and len(rounds) < _MOST_ROUNDS:
            truths = centres.copy()
            truths[:, free] = moved(centres[:, free], shifts * spread)
            truths = truths.clip(*np.transpose([problem.limits(name) for name in problem.priors]))
            step = (straightened(centres) - straightened(truths)).mean(axis=0)
            left, left_errors, more = pulls(truths)
            galaxies += more
            rounds.append((step / spread, left, left_errors))
            shifts, errors = _shift_without_pull(np.array(rounds[-3:]))
            is_settled = (np.abs(left) <= np.maximum(_SETTLED, 3 * left_errors)).all()
    except InputError as error:
        return {"skipped": str(error)}
    names = np.array(list(problem.priors))[free].tolist()
    in_sigmas = (middle - moved(middle, shifts * spread)) / samples[:, free].std(axis=0)
    return {
        "shifts": dict(zip(names, in_sigmas.tolist(), strict=True)),
        "errors": dict(zip(names, errors.tolist(), strict=True)),
        "galaxies": galaxies,
    }


def _centred_draws(samples: Floats, free: list[int], rng: np.random.Generator) -> Floats:
    """Of many sets of draws, the one nearest the posterior's mean: an offset would enter the shift."""
    sets = rng.choice(samples, (2000, _DRAWS))
    offsets = (sets.mean(axis=1) - samples.mean(axis=0))[:, free]
    return sets[np.argmin(((offsets / samples[:, free].std(axis=0)) ** 2).sum(axis=1))]


def _shift_without_pull(rounds: Floats) -> Floats:
    """It and its error, by Anderson's mixing. Each round holds a shift tried, the pull left and its error."""
    tried, left, errors = np.moveaxis(rounds, 1, 0)
    # These weights leave the least pull, its sampling noise included.
    weights = np.linalg.solve(left @ left.T + np.diag((errors**2).sum(axis=1)), np.ones(len(rounds)))
    weights /= weights.sum()
    if np.abs(weights).sum() > 3:  # as at a prior's edge, where the rounds differ by noise alone
        weights = np.eye(len(rounds))[-1]
    return np.array([weights @ (tried + left), np.sqrt(weights**2 @ errors**2)])


def _scores(
    likelihood: Likelihood,
    truths: Floats,
    centres: Floats,
    steps: Floats,
    rng: np.random.Generator,
    progress: bool,
) -> list[Floats]:
    """At each of `centres`, of galaxies simulated at its own of `truths`: (galaxies, continuous)."""
    problem = likelihood.problem
    kind = "flow" if likelihood.resolved_term == "flow" else likelihood.name
    simulator, each = _simulator(likelihood, truths, kind)
    parts = []
    with progress_bar("checking the emulator", _DRAWS, progress) as update:
        for truth, centre in zip(map(problem.unstack, truths), centres, strict=True):
            point = problem.unstack(centre)
            galaxies = simulator.sample(truth, each, seed=int(rng.integers(2**63)), resolved=kind == "flow")
            # `_spectra` adds the noise of `point`.
            excess = problem.noise_psd(truth) - problem.noise_psd(point)
            galaxies = replace(galaxies, foreground=galaxies.foreground + excess)
            parts.append(_SCORES[kind](likelihood, point, galaxies, _Stencil(problem, centre, steps), rng))
            update(len(parts))
    parts = [part[np.isfinite(part).all(axis=1)] for part in parts]
    if sum(map(len, parts)) < 0.9 * each * _DRAWS:
        raise InputError("it rules out many of the simulator's galaxies")
    if likelihood.resolved_term == "conditional" and (truths != centres).any():
        # That term's mean score is 0 at the truth, and the observed catalogue shows its change from there.
        ends = problem.unstack(np.array([centres.mean(axis=0), truths.mean(axis=0)]))
        for term in likelihood._terms[1:]:
            at_centre, at_truth = term.gradient(ends)[:, problem.continuous]
            parts = [part + at_centre - at_truth for part in parts]
    return parts


def shifted_parameters(check: dict[str, Any]) -> list[str]:
    """Those past the limit, the worst first. A shift must also stand out from its own sampling error."""
    sizes = {name: abs(shift) for name, shift in check.get("shifts", {}).items()}
    names = [name for name, size in sizes.items() if size > max(LARGEST_SHIFT, 3 * check["errors"][name])]
    return sorted(names, key=lambda name: -sizes[name])


def _simulator(likelihood: Likelihood, centres: Floats, kind: str) -> tuple[Simulator, int]:
    """The fastest that serves, and the galaxies that it can afford at each draw."""
    problem = likelihood.problem
    problem.population.require_code()
    method = "aggregate" if kind != "flow" and "aggregate" in methods_for(problem, "cpu") else "binaries"
    size = max(problem.population.mean_size(problem.unstack(centre)) for centre in centres)
    most = _MOST_BINARIES * (_FACTORWISE_GAIN if problem.population.has_density else 1)
    affordable = most / max(size, 1) if method == "binaries" else np.inf
    if affordable < _LEAST_GALAXIES:
        raise InputError(f"galaxies of {size:.2g} binaries take too long to draw one by one")
    galaxies = min(_GALAXIES[kind], affordable, max(_MOST_CELLS / problem.grid.n_bins, _LEAST_GALAXIES))
    return Simulator(problem, method=method, threads=likelihood._threads), int(galaxies) // _DRAWS


class _Stencil:
    """Central differences in each continuous parameter, with steps that stay inside the priors."""

    def __init__(self, problem: Problem, centre: Floats, steps: Floats) -> None:
        limits = np.array([problem.limits(name) for name in problem.priors])
        room = np.minimum(centre - limits[:, 0], limits[:, 1] - centre)[problem.continuous]
        self._steps = np.minimum(steps, 0.999 * room)
        moves = self._steps[:, None] * np.eye(len(centre))[problem.continuous]
        self.points = problem.unstack(centre + np.vstack([moves, -moves]))

    def slopes(self, values: Floats) -> Floats:
        ahead, behind = np.split(values, 2, axis=-1)
        with np.errstate(invalid="ignore", divide="ignore"):
            return (ahead - behind) / (2 * self._steps)


def _spectra(
    likelihood: Likelihood, point: Hyperparameters, galaxies: Draws, rng: np.random.Generator
) -> Floats:
    """With errors like the observation's, and NaN outside its band."""
    errors = rng.normal(0, likelihood.observation.sigma_dex, galaxies.foreground.shape)
    total_psd = (galaxies.foreground + likelihood.problem.noise_psd(point)) * 10**errors
    return np.where(likelihood.observation.band, total_psd, np.nan)


def _of_emulator(
    likelihood: Likelihood,
    point: Hyperparameters,
    galaxies: Draws,
    stencil: _Stencil,
    rng: np.random.Generator,
) -> Floats:
    problem = likelihood.problem
    assert likelihood._emulator
    scores = []
    for i, psd in enumerate(_spectra(likelihood, point, galaxies, rng)):
        data = psd, likelihood.observation.sigma_dex
        if galaxies.resolved:
            table = galaxies.resolved[i]
            if likelihood.observation.has_errors:
                table = as_reported(
                    table, problem, point, galaxies.foreground[i] + problem.noise_psd(point), rng
                )
            else:
                table = with_interaction(table, point, rng)
            rows = as_rows(measure(table, problem.sky_response))
            rows = rows[likelihood.observation.band[problem.grid.locate(rows[:, 1])]]
            if waveform.frequency_derivative(likelihood.observation.resolved) is None:
                rows[:, 2] = np.nan
            term = EmulatedTerm(problem, likelihood._emulator, rows, True, data)
            scores.append(stencil.slopes(term(stencil.points)))
        else:
            term = EmulatedTerm.of_counts(problem, likelihood._emulator, galaxies.n_resolved[i], data)
            scores.append(term.gradient(flatten(point))[0, problem.continuous])
    return np.array(scores)


def _of_surrogate(
    likelihood: Likelihood,
    point: Hyperparameters,
    galaxies: Draws,
    stencil: _Stencil,
    rng: np.random.Generator,
) -> Floats:
    """Its score has a mean even with a right emulator, so that of emulated galaxies is taken off."""
    n_points = len(stencil.points["n_binaries"])
    seeds = np.tile(rng.integers(2**63, size=likelihood.n_galaxies, dtype=np.uint64), (n_points, 1))
    model = likelihood.source.sample(stencil.points, likelihood.n_galaxies, seed=seeds)
    total_psd = model.foreground + likelihood.problem.noise_psd(stencil.points)[:, None]
    observation = likelihood.observation
    emulated = likelihood.source.sample(point, len(galaxies.n_resolved), seed=int(rng.integers(2**63)))
    noise_seed = rng.integers(2**63)
    scores = []
    for data in (galaxies, emulated):
        spectra = _spectra(likelihood, point, data, np.random.default_rng(noise_seed))
        values = [
            log_likelihood(total, psd, observation.sigma_dex, model.n_resolved, total_psd)
            for total, psd in zip(data.n_resolved @ observation.band, spectra, strict=True)
        ]
        scores.append(stencil.slopes(np.array(values)))
    return scores[0] - scores[1]


_SCORES: dict[str, Callable[..., Floats]] = {
    "emulator": _of_emulator,
    "flow": _of_emulator,
    "surrogate": _of_surrogate,
}


_SPARE_DRAWS = 8


def check_integration(term: TermWithErrors, samples: Floats, rng: np.random.Generator) -> dict[str, Any]:
    """By parameter, the `shifts` in posterior σ against nodes twice as dense; and the `largest` of them.

    Binaries that came as samples also get the noise of another set of as many samples.
    """
    problem = term.problem
    names = [name for name in problem.priors if name not in problem.switches]
    is_used = np.array([name in used_parameters(term, problem) for name in names])
    draws = rng.choice(samples, is_used.sum() + _SPARE_DRAWS)
    points = problem.unstack(draws)
    errors = term(points) - term.twin(_resampled(term.binaries, rng), 2 * term.fineness)(points)

    free = samples[:, problem.continuous]
    scale = free.std(axis=0) + 1e-300
    scaled = (draws[:, problem.continuous] - free.mean(axis=0)) / scale
    design = np.column_stack([scaled[:, is_used], np.ones(len(draws))])
    slopes = np.linalg.lstsq(design, errors)[0][:-1]
    shifts = np.atleast_2d(np.cov((free / scale).T))[:, is_used] @ slopes
    return {
        "shifts": dict(zip(names, shifts.tolist(), strict=True)),
        "largest": float(np.abs(shifts).max()),
        "from_samples": bool(is_known(term.binaries, SAMPLES).any()),
    }


def integration_warnings(check: dict[str, Any], label: str) -> list[str]:
    shifts = {
        name: shift for name, shift in check.get("shifts", {}).items() if not abs(shift) <= LARGEST_SHIFT
    }
    if not shifts:
        return []
    listed = ", ".join(f"{name} by {shift:+.2f} σ" for name, shift in shifts.items())
    remedy = "give more samples of each binary, or raise" if check["from_samples"] else "raise"
    return [f"the integration's error shifts the {label} run's {listed}; {remedy} --fineness"]


def _resampled(binaries: Binaries, rng: np.random.Generator) -> Binaries:
    """A mean of K samples is off by σ / √K, and a spread by 1 / √(2K) of itself."""
    rows = np.flatnonzero(is_known(binaries, SAMPLES))
    if not len(rows):
        return binaries
    own = select(binaries, rows)
    noise = own[SAMPLES[0]] ** -0.5
    for value, error in (("strain", "strain_error"), FDOT, ABS_COS_INCLINATION):
        if value in own:
            own[value] = own[value] + own[error] * noise * rng.standard_normal(len(rows))
    own["strain"] = np.abs(own["strain"])
    if set(sky.SKY) <= own.keys():
        own |= scattered(own, own["sky_error"].clip(1e-9) * noise, rng)
    for error in sorted(
        own.keys() & {"strain_error", FDOT[1], ABS_COS_INCLINATION[1], POSITION[2], ELLIPSE[0]}
    ):
        own[error] = own[error] * np.exp(noise / np.sqrt(2) * rng.standard_normal(len(rows)))
    changed = {name: values.copy() for name, values in binaries.items()}
    for name, values in own.items():
        changed[name][rows] = values
    return changed
