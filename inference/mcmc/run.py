"""Run the sampler: search for the posterior, warm up, sample, and check the result.

The sampler advances in blocks of steps, and keeps a checkpoint from which an interrupted run can resume.
"""

import time
import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gbflow.emulator.model import one_thread
from gbflow.simulator import Draws, InputError
from gbflow.simulator.io import outputs
from gbflow.simulator.io.outputs import PathLike
from gbflow.simulator.io.tables import write_table
from gbflow.simulator.populations.models.smoothed_tables import CatalogueSources
from gbflow.simulator.problem import differences
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import check_count, check_number
from gbflow.simulator.runtime.jobs import progress_bar

from ..derived import louder_sources
from ..diagnostics import posterior_predictive
from ..diagnostics.approximation_checks import check_emulator, check_integration
from ..likelihood import Likelihood
from ..peak import USELESS
from .binary_posteriors import binary_posteriors
from .chain import (
    BINARIES_FILE,
    CHAIN_FILE,
    CHECKPOINT_FILE,
    MOST_EXPANSION_ERROR,
    POPULATION_FILE,
    Chain,
    statistics,
)
from .eryn_bridge import run_block, temperature_ladder
from .evidence import log_evidence
from .posterior import Target

_LIMITS = {
    "walkers": (4, 10_000),
    "temperatures": (1, 100),
    "search_generations": (1,),
    "warmup_steps": (0,),
    "target_ess": (1,),
    "max_steps": (4,),
}


@dataclass(frozen=True)
class SamplerSettings:
    """The number of walkers and temperatures, and when the sampler stops.

    Args:
        walkers: The number of walkers at each temperature.
        temperatures: The number of temperatures for parallel tempering.
        search_generations: The most generations of differential evolution in the search for the posterior.
        warmup_steps: The number of steps that tune the proposal and are then discarded.
        target_ess: The effective sample size that every hyperparameter must reach before the run stops.
        max_steps: The number of steps at which the run stops in any case.
        target_rhat: The value that every hyperparameter's R-hat must fall below before the run stops.
    """

    walkers: int = 16
    temperatures: int = 2
    search_generations: int = 300
    warmup_steps: int = 200
    target_ess: int = 1000
    max_steps: int = 10_000
    target_rhat: float = 1.02

    def __post_init__(self) -> None:
        for name, limits in _LIMITS.items():
            object.__setattr__(self, name, check_count(getattr(self, name), f"sampler.{name}", *limits))
        object.__setattr__(self, "target_rhat", check_number(self.target_rhat, "sampler.target_rhat", 1, 10))


BLOCK_STEPS = 25
_REFIT_STEP = 100
"""The step of the warm-up after which a poor guide is fitted again."""
KEPT_FRACTION = 0.85
"""The fraction of the samples in the proposal's fit that stay in it after each block of the warm-up."""
MOST_FITTED = 10_000
PREDICTED_GALAXIES = 1000
SECONDS_BETWEEN_CHECKPOINTS = 5
SECONDS_BEFORE_EARLY_CHECK = 120
"""A wrong model can keep a chain from converging for hours, so a run this long checks its fit at once."""
_SEARCH, _WARMUP, _SAMPLING, _PREDICTION, _CHECK, _BINARIES, _REPLICAS, _EVIDENCE, _EXPANSION = range(9)
"""The stages of a run, each of which has random numbers of its own."""
_CHECKED_DRAWS = 60


@one_thread()
def infer(
    likelihood: Likelihood,
    out: PathLike,
    settings: SamplerSettings | None = None,
    *,
    seed: int = 0,
    truth: Mapping[str, float] | None = None,
    resume: bool = False,
    force: bool = False,
    progress: bool = False,
) -> Chain:
    """Sample the posterior of the hyperparameters, check the result, and write it to a folder.

    Any failed check, such as a chain that has not converged or a model that does not fit, issues a warning.

    Args:
        likelihood: The likelihood of an observation. Its problem gives the priors.
        out: The folder for `chain.h5` and `summary.json`. A catalogue with errors also gets `binaries.csv`,
            with each binary's chirp mass and distance, and the flexible population gets `population.h5`.
        settings: The number of walkers and temperatures, and when to stop.
        seed: The seed which, with the settings, fixes every sample.
        truth: True hyperparameters by name, to mark in the figures. The sampler never sees them.
        resume: Continue an interrupted run, or extend a finished one to a higher `target_ess` or `max_steps`.
        force: Overwrite an earlier run.
        progress: Show progress bars on stderr.

    Returns:
        The chain, whose samples have the shape (steps, walkers, free).
    """
    out = Path(out)
    settings = settings or SamplerSettings()
    likelihood.problem.require_free("inference")
    if truth is not None:
        completed = likelihood.problem.complete(truth)
        if completed["n_binaries"].ndim:
            raise InputError("the truth takes one value of each parameter, not arrays")
        truth = {name: float(completed[name]) for name in truth}
    checkpoint = out / CHECKPOINT_FILE
    run = _Run(Target(likelihood), settings, check_count(seed, "seed", 0), checkpoint)
    outputs.finish_renames(out)
    if outputs.is_own(checkpoint) and not (resume or force):
        raise InputError(f"{out} holds an unfinished run; pass --resume to continue, or --force to restart")
    if resume and not (checkpoint.exists() or (out / CHAIN_FILE).exists()):
        raise InputError(f"{out} holds no checkpoint to resume from; run the command without --resume")

    # An earlier run's results stay whole until the new ones replace them.
    names = [CHAIN_FILE, "summary.json", *([BINARIES_FILE] if likelihood._term_with_errors else [])]
    names += [POPULATION_FILE] * likelihood.problem._has_splines
    with outputs.output_folder(out, "infer", names, resume or force, stale=[BINARIES_FILE, POPULATION_FILE]):
        outputs.refuse_existing([checkpoint], resume or force)
        chain = run.reopen(checkpoint if checkpoint.exists() else out) if resume else run.start(progress)
        if truth is not None:
            chain.metadata["truth"] = truth
        chain = run.predict(run.sample(run.warm_up(chain, progress), progress))
        chain.metadata.update(run.check_model(chain, progress))
        chain.metadata["caveats"] = likelihood._caveats()
        chain.metadata.update(run.check_approximations(chain, progress))
        chain.metadata.update(_population_results(chain))
        chain = run.add_binary_posteriors(chain)
        chain._save(out / CHAIN_FILE)
        if chain.binaries:
            write_table(out / BINARIES_FILE, chain._binary_table())
        if POPULATION_FILE in names:
            chain._save_population(out / POPULATION_FILE)
        outputs.write_json(out / "summary.json", chain.summary())
        outputs.remove(checkpoint, along_with=out / CHAIN_FILE)
    for message in filter(None, [*chain.warnings, chain._crowding]):
        warnings.warn(message, stacklevel=2)
    return chain


@one_thread()
def sample_in_memory(likelihood: Likelihood, settings: SamplerSettings, seed: int) -> Chain:
    """Return the samples that `infer` would give, as a chain with no predictions, checks or files."""
    run = _Run(Target(likelihood), settings, seed, None)
    return run.sample(run.warm_up(run.start(False), False), False)


def _population_results(chain: Chain) -> dict[str, Any]:
    """Return a realistic population's `derived` quantities, and its noisiest table's `table_noise`."""
    population = chain.problem.population
    found: dict[str, Any] = {}
    if population.has_density and chain.problem.convention == "physical":
        found["derived"] = {name: statistics(own) for name, own in chain.merger_rates(200).items()}
    if population.first.has_black_holes and chain.problem._has_threshold:
        least = chain.problem._threshold_amplitude[:, None]
        number = louder_sources(chain.problem, chain._thinned(400), least)[:, chain.observation.band]
        found["derived"] = {"detection_probability": statistics(-np.expm1(-number.sum(axis=(1, 2))))}
    frequency = chain.observation.frequency
    rows = [
        component.of_sources.effective_rows(own, frequency)
        for component, own, _ in population.each(chain.problem.unstack(np.median(chain.flat, axis=0)))
        if isinstance(component.of_sources, CatalogueSources) and component.has_density and len(frequency)
    ]
    if rows:
        factor = (1 + len(frequency) / min(rows)) ** 0.5
        found["table_noise"] = {"effective_rows": min(rows), "error_factor": factor}
    return found


class _Run:
    """The stages of a run.

    Each block of steps has its own stream of random numbers, so resuming a run changes no sample.
    """

    def __init__(self, target: Target, settings: SamplerSettings, seed: int, checkpoint: Path | None) -> None:
        self.target = target
        self.settings = settings
        self.seed = seed
        self.checkpoint = checkpoint
        self.likelihood = target.likelihood
        self.identity = {"likelihood": self.likelihood.describe(), "sampler": asdict(settings), "seed": seed}
        self._last_saved = -np.inf
        self._expansion_offset = 0.0

    def _rng(self, stage: int, step: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, stage, step])

    def start(self, progress: bool) -> Chain:
        """Search for the posterior, and return a chain with no samples whose walkers start there."""
        started = time.perf_counter()
        rng = self._rng(_SEARCH)
        with progress_bar("searching", None, progress) as update:
            members = self.target.start(self.settings.search_generations, rng, update)
        return self._empty_chain(members, rng, time.perf_counter() - started)

    def _empty_chain(self, members: Floats, rng: np.random.Generator, seconds: float) -> Chain:
        """Return a chain with no samples, whose walkers start at `members` after a search of `seconds`."""
        target = self.target
        # With a guide there is one temperature, because each evaluation is costly.
        shape = 1 if target.guide else self.settings.temperatures, self.settings.walkers
        betas = temperature_ladder(target.n_free, shape[0])
        position = members[np.arange(np.prod(shape)) % len(members)].reshape(*shape, -1)
        position[..., target.n_free : target.n_free + target.n_seeds] = rng.random((*shape, target.n_seeds))
        free = members[:, : target.n_free]
        state = {
            "position": position,
            "log_likelihood": target.log_likelihood(position.reshape(np.prod(shape), -1)).reshape(shape),
            # The proposal is fitted to these samples, which are spread more widely at higher temperatures.
            "fitted": free.mean(axis=0) + (free - free.mean(axis=0)) / np.sqrt(betas)[:, None, None],
        }
        state |= {"expanded_at": target.expanded_at} if len(target.expanded_at) else {}
        metadata = self.identity | {
            "warmed_up_steps": 0,
            "evaluations": target.evaluations,
            "acceptance": 0.0,
            "seconds": {"search": seconds, "warmup": 0.0, "sampling": 0.0},
        }
        empty = np.empty((0, shape[1], len(self.likelihood.problem.priors)))
        return Chain(self.likelihood.observation, empty, empty[..., 0], metadata, _sampler_state=state)

    def reopen(self, path: Path) -> Chain:
        """Load a saved chain, after checking that only its stopping criteria differ from this run's."""
        chain = Chain.load(path)
        chain.problem.require_same(self.likelihood.problem, "the saved run", "this one")
        identity = {key: chain.metadata[key] for key in self.identity}
        given = self.likelihood._emulator
        if given and (earlier := given._as_saved(identity["likelihood"]["emulator"])) is not given:
            options: dict[str, Any] = self.likelihood._options | {"emulator": earlier}
            self.likelihood = Likelihood(self.likelihood.observation, self.likelihood.name, **options)
            self.target = Target(self.likelihood)
            self.identity["likelihood"] = self.likelihood.describe()
        for field, saved, now in differences(identity, self.identity):
            if field not in ("sampler.target_ess", "sampler.max_steps", "sampler.target_rhat"):
                raise InputError(f"the saved run and this one disagree on {field}: {saved} against {now}")
        self.target.least_error = chain.metadata.get("least_expansion_error", 0.0)
        self.target.expand(chain._sampler_state.get("expanded_at", np.empty(0)))
        # An older run may have been saved without a guide, and so with more temperatures.
        state = dict(chain._sampler_state)
        if self.target.guide:
            state |= {name: state[name][:1] for name in ("position", "log_likelihood", "fitted")}
        metadata = chain.metadata | self.identity
        return replace(chain, metadata=metadata, predicted=None, binaries={}, _sampler_state=state)

    def warm_up(self, chain: Chain, progress: bool) -> Chain:
        """Run what remains of the warm-up, and return the chain with its proposal fitted."""
        total = self.settings.warmup_steps
        with progress_bar("warming up", total, progress) as update:
            while (done := chain.metadata["warmed_up_steps"]) < total:
                if self.target.guide and done == _REFIT_STEP:
                    state = chain._sampler_state
                    self.target.refit_guide(state["fitted"][0], self._rng(_SEARCH, done))
                    values = self.target.log_likelihood(state["position"][0])  # in case no guide remains
                    state.update(expanded_at=self.target.expanded_at, log_likelihood=values[None])
                chain = self._advance(chain, _WARMUP, done, min(BLOCK_STEPS, total - done))
                update(chain.metadata["warmed_up_steps"])
        return chain

    def sample(self, chain: Chain, progress: bool) -> Chain:
        """Extend the chain until it meets the targets for ESS and R-hat, or reaches `max_steps`."""
        settings = self.settings
        is_unchecked = self.checkpoint is not None
        with progress_bar("sampling", None, progress) as update:
            while (done := len(chain.samples)) < settings.max_steps:
                # The diagnostics cost more as the chain grows, so they run less often.
                if done and (done // BLOCK_STEPS) % (1 + done // (20 * BLOCK_STEPS)) == 0:
                    update(done, f"ESS {chain.ess.min():.0f}, R-hat {chain.rhat.max():.3f}")
                    if chain.ess.min() >= settings.target_ess and chain.rhat.max() < settings.target_rhat:
                        break
                    if is_unchecked and sum(chain.metadata["seconds"].values()) > SECONDS_BEFORE_EARLY_CHECK:
                        is_unchecked = False
                        for misfit in self.predict(chain).misfits:
                            message = f"the chain may be slow because its model does not fit: {misfit}"
                            warnings.warn(message, stacklevel=2)
                chain = self._advance(chain, _SAMPLING, done, min(BLOCK_STEPS, settings.max_steps - done))
            update(len(chain.samples), f"ESS {chain.ess.min():.0f}, R-hat {chain.rhat.max():.3f}")
        return self._check_expansion(chain, progress)

    def _check_expansion(self, chain: Chain, progress: bool) -> Chain:
        """Compare any polynomials with ln L at the samples. If they differ, sample again with them as guides.

        In the tail of a skewed posterior, a polynomial can rise to a false peak that captures the walkers.
        """
        target = self.target
        if not len(target.expanded_at) or chain.problem._has_splines:
            return chain
        rng = self._rng(_EXPANSION)
        errors = target.expansion_errors(chain.problem.unstack(rng.choice(chain.flat, _CHECKED_DRAWS)))
        chain.metadata["expansion_error"], self._expansion_offset = float(errors.std()), float(errors.mean())
        if errors.std() < MOST_EXPANSION_ERROR or target.least_error or target.optional or target.n_seeds:
            return chain
        chain.metadata["least_expansion_error"] = target.least_error = USELESS
        target.expand(positions := target.expanded_at)
        target.evaluations = chain.metadata["evaluations"]
        members = (positions + positions.mean(axis=0)) / 2  # the fit covers about twice the posterior's width
        again = self._empty_chain(members, rng, sum(chain.metadata["seconds"].values()))
        again = replace(again, metadata=chain.metadata | again.metadata)
        return self.sample(self.warm_up(again, progress), progress)

    def predict(self, chain: Chain) -> Chain:
        """Return the chain with its posterior predictive galaxies."""
        rng = self._rng(_PREDICTION)
        problem = chain.problem
        size = min(PREDICTED_GALAXIES, max(10_000_000 // problem.grid.n_bins, 10))
        # A costly population's tables take longer to build than its galaxies to draw, so they are reused.
        per_sample = 10 if problem.population.is_costly else 1
        free = rng.choice(chain.flat, size // per_sample)
        draws = self.likelihood._predict(problem.unstack(free), per_sample, rng)
        predicted = Draws(np.concatenate(draws.n_resolved), np.concatenate(draws.foreground))
        return replace(chain, predicted=predicted, predicted_at=free.repeat(per_sample, axis=0))

    def check_model(self, chain: Chain, progress: bool) -> dict[str, Any]:
        """Return the misfits that the likelihood's terms find, and the catalogue's predictive checks."""
        problem = chain.problem
        found: dict[str, Any] = {"misfits": self.likelihood._misfits(problem.unstack(chain.flat[-1]))}
        data = chain.observation._without(self.likelihood._is_uncounted)
        if len(data.bins) < posterior_predictive.LEAST_BINARIES or data.free_spectrum:
            return found | {"checks": {}}
        rng = self._rng(_REPLICAS)
        noise = posterior_predictive.fit_noise(data, chain._galaxies, chain._predicted_noise)
        params = problem.unstack(rng.choice(chain.flat, posterior_predictive.N_REPLICAS))
        try:
            with progress_bar("checking the catalogue", None, progress):
                replicas = posterior_predictive.draw_replicas(
                    data, params, noise, self.likelihood._threads, rng
                )
        except InputError as error:  # an emulator can outlive its population's code or catalogues
            return found | {"checks": {}, "unchecked": str(error)}
        return found | {"checks": posterior_predictive.check_catalogue(data, replicas, noise)}

    def check_approximations(self, chain: Chain, progress: bool) -> dict[str, Any]:
        """Return the evidence, and how far the emulator, polynomials and integrals may move the posterior."""
        rng = self._rng(_CHECK)
        found: dict[str, Any] = {}
        if self.likelihood._emulator:
            found["emulator_check"] = check_emulator(self.likelihood, chain.flat, rng, progress)
        found |= log_evidence(self.target, chain.samples, chain.log_likelihood, self._rng(_EVIDENCE))
        found["evidence_of"] = self.likelihood._data_described()
        found["log_evidence"] = found["log_evidence"] and found["log_evidence"] + self._expansion_offset
        if term := self.likelihood._term_with_errors:
            found["integration_check"] = check_integration(term, chain.flat, rng)
        return found

    def add_binary_posteriors(self, chain: Chain) -> Chain:
        """Return the chain with each binary's own posterior, if the catalogue has errors."""
        if not (term := self.likelihood._term_with_errors):
            return chain
        binaries = binary_posteriors(term, chain.flat, self._rng(_BINARIES))
        chain.metadata["outlier_share"] = float(binaries["outlier_probability"].mean())
        chain.metadata["n_uncounted"] = self.likelihood._n_uncounted
        return replace(chain, binaries=binaries)

    def _advance(self, chain: Chain, stage: int, done: int, steps: int) -> Chain:
        """Run one block of the warm-up or of the sampling, after `done` steps of that stage."""
        started = time.perf_counter()
        target = self.target
        state = chain._sampler_state
        fitted = state["fitted"]
        metadata = deepcopy(chain.metadata)
        target.evaluations = 0
        log_like = target.guide if target.guide and stage == _WARMUP else target.log_likelihood
        positions, values, acceptance, jumps = run_block(
            log_like,
            target.log_prior,
            target.proposal(fitted, stage == _SAMPLING),
            position=state["position"],
            current=log_like(state["position"][0])[None] if target.guide else state["log_likelihood"],
            betas=temperature_ladder(target.n_free, len(fitted)),
            steps=steps,
            rng=self._rng(stage, done),
            optional=target.optional,
        )
        samples = chain.samples
        log_likelihood = chain.log_likelihood
        if stage == _WARMUP:
            by_temperature = np.concatenate(positions[..., : target.n_free], axis=1)
            # The oldest samples are dropped, so that the proposal forgets the start.
            kept = min(int(KEPT_FRACTION * fitted.shape[1]), MOST_FITTED)
            fitted = np.concatenate([fitted[:, fitted.shape[1] - kept :], by_temperature], axis=1)
            metadata["warmed_up_steps"] += steps
        else:
            cold = chain.problem.stack(target.hyperparameters(positions[:, 0]))
            samples = np.concatenate([samples, cold])
            log_likelihood = np.concatenate([log_likelihood, values[:, 0]])
            if jumps:
                metadata["jumps"] = np.add(metadata.get("jumps", 0), jumps).tolist()
            metadata["acceptance"] += (acceptance - metadata["acceptance"]) * steps / len(samples)
        metadata["evaluations"] += target.evaluations
        metadata["seconds"]["warmup" if stage == _WARMUP else "sampling"] += time.perf_counter() - started

        state = state | {"position": positions[-1], "log_likelihood": values[-1], "fitted": fitted}
        chain = Chain(chain.observation, samples, log_likelihood, metadata, _sampler_state=state)
        if self.checkpoint and time.monotonic() - self._last_saved >= SECONDS_BETWEEN_CHECKPOINTS:
            chain._save(self.checkpoint)
            self._last_saved = time.monotonic()
        return chain
