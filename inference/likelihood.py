"""The likelihood of the population parameters: counts and spectrum, plus a term for the resolved binaries."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from gbflow.emulator.model import Emulator, as_emulator, fingerprint, one_thread
from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.io.outputs import PathLike
from gbflow.simulator.physics.observables import as_rows, measure, signal
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import (
    Floats,
    Hyperparameters,
    Keys,
    Params,
    flatten,
    select,
    short_digest,
)
from gbflow.simulator.runtime.errors import InputError, check_count, check_names
from gbflow.simulator.samplers.draws import Draws, GalaxySampler, Seed, galaxy_keys
from gbflow.simulator.samplers.simulator import Simulator

from .io.resolved_tables import most_sensitive_point
from .io.spectrum import describe_band, warn_of_convention
from .observation import Observation
from .peak import Expansion
from .terms.analytic import AnalyticTerm
from .terms.direct import DrawnTerm
from .terms.emulated import EmulatedTerm, require_fitting_flow
from .terms.exact import ExactTerm
from .terms.modulation import ModulationTerm, Scatter
from .terms.resolved import ConditionalTerm, PaperTerm, Term, choose_resolved_term
from .terms.with_errors import MOST_FINENESS, MOST_OUTLIERS, TermWithErrors

LIKELIHOODS = ("emulator", "exact", "direct", "surrogate", "analytic")
EMULATED = ("emulator", "surrogate")
DEFAULT_EMULATOR = "toy"
_BATCH_CELLS = 1 << 13


def default_emulator(population: Any) -> str:
    """The shipped one of a population's name, if there is one."""
    return population if population == "milky_way" else DEFAULT_EMULATOR


def emulator_for(
    likelihood: str, emulator: Emulator | PathLike | None, problem: Problem | None
) -> Emulator | None:
    """The one given, or the default if this likelihood needs one."""
    emulator = emulator or (
        default_emulator(problem and problem.population_name) if likelihood in EMULATED else None
    )
    return as_emulator(emulator) if emulator else None


def default_likelihood(
    problem: Problem | None, emulator: Emulator | PathLike | None, is_cut: bool = False
) -> tuple[str, str]:
    """The likelihood to use where none is named and, if that is not "emulator", the reason."""
    if is_cut:
        return "analytic", "no emulator knows the cut of complete_above"
    if emulator or not problem or not problem.population.has_density or problem.fixed_total:
        return "emulator", ""
    try:
        as_emulator(default_emulator(problem.population_name)).problem.require_covers(problem, "", "")
    except InputError:
        return "analytic", "no shipped emulator was trained on this problem"
    return "emulator", ""


class Likelihood:
    """ln L(Λ) for one observation, vectorised over parameter points.

    Args:
        observation: The data, which carry the problem.
        name: "emulator" integrates the flows' density. "exact" is the Poisson process's own likelihood, in a
            saddle-point approximation, for a population with a density. "direct" is the paper's likelihood,
            built on a few simulated galaxies. "surrogate" is the same with the emulator's galaxies.
            "analytic" needs a density and no training, and allows for any threshold, errors and cut.
            The default is "emulator" if one is given or the shipped one fits, and otherwise "analytic".
        emulator: For "emulator" and "surrogate": one, or its name or file. Its range must cover the problem.
            The default is "milky_way" for that population, and otherwise "toy".
        resolved_term: "conditional", "flow", "paper" or "none". The default is "conditional", or "none" for
            a catalogue without masses and distances. With "none", "exact" still uses frequency and amplitude.
            "flow" is the emulator's flow of resolved binaries, for the likelihood "emulator".
        realisations: Galaxies drawn per evaluation, where any are.
        method, device: Of the simulator, for "direct".
        threads: For "direct", "exact" and "analytic", and for a catalogue with errors.
        fineness: For a catalogue with errors, 1 to 3. It divides the spacing of the integration's nodes.

    Example:
        >>> from gbflow.inference import observe
        >>> likelihood = Likelihood(observe({"mass_mean": 0.7}, seed=3))
        >>> int(likelihood({"mass_mean": [0.6, 0.7, 0.8]}).argmax())
        1
    """

    def __init__(
        self,
        observation: Observation,
        name: str | None = None,
        *,
        emulator: Emulator | PathLike | None = None,
        resolved_term: str | None = None,
        realisations: int = 5,
        method: str = "binaries",
        device: str = "cpu",
        threads: int | None = None,
        fineness: int = 1,
    ) -> None:
        name = name or default_likelihood(observation.problem, emulator, bool(observation.cut))[0]
        check_names([name], LIKELIHOODS, "likelihood")
        if observation.cut and name != "analytic":
            raise InputError(f"complete_above needs the likelihood 'analytic', not {name!r}")
        if name in ("analytic", "exact"):
            observation.problem.population.require_density(f"the {name} likelihood")
            if observation.problem.fixed_total:
                raise InputError(f"the {name} likelihood needs a Poisson number of binaries, not fixed_total")
        realisations = check_count(realisations, "realisations", 2, 1000)
        self._fineness = check_count(fineness, "fineness", 1, MOST_FINENESS)
        self.observation = observation
        self.problem = observation.problem
        self.name = name
        self.resolved_term = choose_resolved_term(resolved_term, observation)
        if name != "direct" and (method, device) != ("binaries", "cpu"):
            raise InputError(f"method and device apply to the direct likelihood, not to {name!r}")
        if name in ("analytic", "exact") and self.resolved_term == "paper":
            raise InputError(
                f"the {name} likelihood takes the resolved term 'conditional' or 'none', not 'paper'"
            )
        if name != "emulator" and self.resolved_term == "flow":
            raise InputError(f"the resolved term 'flow' is for the emulator likelihood, not for {name!r}")
        label = (
            "the emulator"
            if emulator
            else f"the default emulator, {default_emulator(self.problem.population_name)!r},"
        )
        if flows := emulator_for(name, emulator, self.problem):
            flows.problem.require_covers(self.problem, label, "the observation's problem")
        if flows and self.resolved_term == "flow":
            require_fitting_flow(flows._require_binaries(), flows.problem, observation)
        self._emulator = flows if name in EMULATED else None
        self._options: dict[str, Any] = {"emulator": self._emulator, "resolved_term": self.resolved_term}
        self._options |= {
            "realisations": realisations,
            "method": method,
            "device": device,
            "threads": threads,
            "fineness": fineness,
        }
        warn_of_convention(self.problem, observation.psd, observation.sigma_dex)
        self._simulation = {"method": method, "device": device} if name == "direct" else None
        simulator = Simulator(self.problem, method=method, device=device, threads=threads)
        self.source: GalaxySampler = self._emulator or simulator

        self._threads = simulator.threads
        # For true values and a sharp threshold, the analytic likelihood is the exact one.
        is_sharp = not (self.problem.limits("snr_scatter")[1] or observation.has_errors or observation.cut)
        self._is_exact = name == "exact" or (name == "analytic" and is_sharp)
        self._revision = self.problem._prepare()
        self._terms = self._new_terms()
        is_noisy = self.resolved_term == "paper" or any(term.draws_galaxies for term in self._terms)
        self.n_galaxies = realisations if is_noisy else 0
        """Galaxies drawn per evaluation. With none, the likelihood has no noise."""

    def _new_terms(self) -> list[Term]:
        """A binary that the population cannot make must not count as one of its bin either."""
        is_uncounted = self._outside_population()
        terms = self._of_binaries(self.observation._without(is_uncounted))
        if terms and isinstance(terms[0], TermWithErrors):
            is_uncounted = terms[0].ruled_out()
        self._is_uncounted = is_uncounted
        self._bins_term = self._of_bins(self.observation._without(is_uncounted))
        return [self._bins_term, *self._of_seasons(), *terms]

    def _outside_population(self) -> Any:
        """Which true-valued binaries have no density, where one is needed."""
        data = self.observation
        uses_all = self.resolved_term in ("conditional", "paper")
        if data.has_errors or not len(data.bins) or not (uses_all or self._is_exact):
            return np.zeros(len(data.bins), bool)
        is_outside = ~self.problem.population.can_make(
            data.resolved if uses_all else signal(data.resolved, self.problem.sky_response)
        )
        if is_outside.mean() > 0.5:  # the term then refuses the catalogue, and names a binary
            return np.zeros(len(data.bins), bool)
        if is_outside.any():
            warnings.warn(
                f"left out {is_outside.sum():,} of {len(is_outside):,} binaries, which the population cannot "
                f"make; the first is at {data.frequency[is_outside][0]:.9g} Hz",
                stacklevel=2,
            )
        return is_outside

    @property
    def _n_uncounted(self) -> int:
        return int(self._is_uncounted.sum())

    def _of_bins(self, data: Observation) -> Term:
        if self._is_exact:
            return ExactTerm(data, self.resolved_term == "none" or data.has_errors, self._threads)
        if self.name == "analytic":
            return AnalyticTerm(data, self._threads)
        if self.name == "emulator" and self._emulator:
            rows = as_rows(measure(data.resolved, self.problem.sky_response))
            spectrum = data.psd, data.sigma_dex
            return EmulatedTerm(self.problem, self._emulator, rows, self.resolved_term == "flow", spectrum)
        return DrawnTerm(data)

    def _of_seasons(self) -> list[Term]:
        residual = self.observation.residual
        if residual is None or residual.sky != "population":
            return []
        seasons = residual.seasons
        scatter = Scatter.find(self.problem, seasons, self.observation.n_resolved)
        steady_error = (
            np.ptp(np.square([self.problem.limits(n) for n in NOISE_FACTORS]), axis=1)
            @ self.problem.noise_parts
        )
        return [ModulationTerm(self.problem, seasons, scatter, steady_error)] if len(scatter.bins) else []

    def _of_binaries(self, data: Observation) -> list[Term]:
        """The exact likelihood and the flow hold their own."""
        if data.has_errors and self.resolved_term == "conditional" and len(data.bins):
            return [TermWithErrors.of(data, self._fineness, self._threads)]
        kind = {"conditional": ConditionalTerm, "paper": PaperTerm}.get(self.resolved_term)
        return [kind(data)] if kind and not self._is_exact and len(data.bins) else []

    def __reduce__(self) -> tuple[Any, ...]:
        """Its terms hold closures, so another process builds them anew."""
        return partial(type(self), **self._options), (self.observation, self.name)

    @one_thread()
    def __call__(self, params: Params | None = None, *, seed: Seed = None) -> Floats:
        """ln L up to a constant, of the parameters' shape.

        Args:
            params: Values by name; those left out are fixed or fiducial. Arrays make a batch of points.
            seed: Where galaxies are drawn, it fixes them, as in `Simulator.sample`.
        """
        points = self._checked(params)
        n = self.n_galaxies
        keys = galaxy_keys(points, n, seed, 1).reshape(-1, n) if n else None
        values = [
            self._evaluate(own, None if keys is None else keys[rows]) for rows, own in self._batches(points)
        ]
        return np.concatenate(values).reshape(points["n_binaries"].shape)

    @one_thread()
    def gradient(self, params: Params | None = None) -> dict[str, Floats]:
        """∂ ln L / ∂ each free parameter, of the parameters' shape. A noisy likelihood has none."""
        points = self._checked(params)
        parts = [
            np.sum([term.gradient(own) for term in self._terms], axis=0) for _, own in self._batches(points)
        ]
        by_name = np.concatenate(parts).T.reshape(-1, *points["n_binaries"].shape)
        return dict(zip(self.problem.priors, by_name, strict=True))

    def _checked(self, params: Params | None) -> Hyperparameters:
        points = self.problem.complete(params)
        if self._emulator:
            self._emulator._require_in_range(points)
        if (revision := self.problem.population.check_at(points)) != self._revision:
            self._revision = revision
            self._terms = self._new_terms()
        return points

    def _batches(self, points: Hyperparameters) -> Iterator[tuple[slice, Hyperparameters]]:
        points = flatten(points)
        step = max(_BATCH_CELLS // self.problem.grid.n_bins, 1)
        for start in range(0, len(points["n_binaries"]), step):
            yield (rows := slice(start, start + step)), select(points, rows)

    def _evaluate(self, points: Hyperparameters, keys: Keys | None) -> Floats:
        galaxies = None if keys is None else self.source.sample(points, self.n_galaxies, seed=keys)
        return np.sum([term(points, galaxies) for term in self._terms], axis=0)

    @property
    def _is_costly(self) -> bool:
        return any(term.is_costly for term in self._terms)

    def _expanded(self, points: Hyperparameters) -> "Likelihood":
        """A twin with polynomials, fitted at `points`, in place of the terms that they match."""
        return self._with(
            [
                term if term.draws_galaxies else Expansion.fit(term, self.problem, points)
                for term in self._terms
            ]
        )

    def _coarse(self) -> "Likelihood | None":
        """A cheaper twin for the start of a search, if there is one."""
        terms = [term.coarse() for term in self._terms]
        return None if terms == self._terms else self._with(terms)

    def _with(self, terms: list[Term]) -> "Likelihood":
        twin = object.__new__(Likelihood)
        vars(twin).update(vars(self), _terms=terms)
        return twin

    @property
    def _uncertain(self) -> TermWithErrors | None:
        return self._terms[-1] if isinstance(self._terms[-1], TermWithErrors) else None

    def _caveats(self) -> list[str]:
        return self._emulator._caveats(self.resolved_term == "flow") if self._emulator else []

    def _predict(self, points: Hyperparameters, n: int, rng: np.random.Generator) -> Draws:
        """`n` new galaxies at each point, with any cut of the observation: (points, n, bins)."""
        if self.observation.cut:
            assert isinstance(self._bins_term, AnalyticTerm)
            return self._bins_term.predict(points, n, rng)
        source = self.source
        if self.name == "analytic" or (self.name == "exact" and self.problem.population.is_costly):
            source = Simulator(self.problem, method="aggregate", threads=self._threads)
        return source.sample(points, n, seed=int(rng.integers(2**63)))

    def _misfits(self, point: Hyperparameters) -> list[str]:
        found = [misfit for term in self._terms for misfit in term.misfits(point)]
        if self._n_uncounted > MOST_OUTLIERS * len(self._is_uncounted) + 1 and not self._uncertain:
            found.append(f"the population cannot make {self._is_uncounted.mean():.1%} of the binaries")
        return found

    def _why_impossible(self) -> str:
        return "".join(term.why_impossible(most_sensitive_point(self.problem)) for term in self._terms)

    def describe(self) -> dict[str, Any]:
        """All that decides this function's values, beside the problem."""
        data = self.observation
        return {
            "name": self.name,
            "resolved_term": self.resolved_term,
            "realisations": self.n_galaxies,
            "simulator": self._simulation,
            "emulator": self._emulator and fingerprint(self._emulator, self.resolved_term == "flow"),
            "observation": short_digest(data.psd, data.sigma_dex, *data.resolved.values()),
            **({} if data.band.all() else {"band": describe_band(data.band, self.problem.grid)}),
            **({"complete_above": data.cut.snr} if data.cut else {}),
            **({"fineness": self._fineness} if self._uncertain else {}),
            **({"sky": data.residual.sky, "orbit": asdict(data.residual.orbit)} if data.residual else {}),
        } | (
            {"refined_from": wider}
            if (wider := self._emulator and self._emulator.metadata.get("inputs"))
            else {}
        )
