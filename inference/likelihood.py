"""The likelihood of the hyperparameters, given an observation.

ln L is the sum of a term for the counts and the spectrum, a term for the resolved binaries' own parameters
and, with a residual, a term for the annual modulation. This module chooses those terms and puts them
together. Their formulas are in `terms/`, and under "Likelihoods" in docs/method.md.
"""

import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from gbflow.emulator import Emulator
from gbflow.emulator.model import as_emulator, fingerprint, one_thread
from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator import Draws, InputError, Problem, Simulator
from gbflow.simulator.io.outputs import PathLike
from gbflow.simulator.physics.observables import as_rows, signal
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Params, flatten, select, short_digest
from gbflow.simulator.runtime.errors import check_count, check_names
from gbflow.simulator.samplers.draws import GalaxySampler, Seed, galaxy_keys

from .catalogue import ResolvedCatalogue
from .io.resolved_tables import most_sensitive_params
from .io.spectrum import describe_band, warn_of_convention
from .observation import Observation
from .peak import TOLERANCE, USELESS, Expansion
from .residuals.residual import AnnualModulation
from .terms import Plain, Term, Terms
from .terms.analytic import AnalyticTerm
from .terms.direct import DrawnTerm, PaperTerm
from .terms.emulated import EmulatedTerm, require_fitting_flow
from .terms.exact import ExactTerm
from .terms.free_spectrum import EmulatedFreeSpectrumTerm, FreeSpectrumTerm
from .terms.modulation import ModulationTerm, SkyScatter
from .terms.resolved import ConditionalTerm, choose_resolved_term
from .terms.with_errors import MOST_FINENESS, MOST_OUTLIERS, TermWithErrors

EMULATED = ("emulator", "surrogate")
"""The likelihoods that need an emulator."""
_DATA_KEYS = "band", "complete_above", "observation", "name", "resolved_term", "sky", "orbit"
_BATCH_BINS = 1 << 13
"""The number of sets of hyperparameters, times the number of bins, that the terms evaluate at once."""


def default_emulator(population: Any) -> str:
    """Return the name of the shipped emulator to try for the population of this name."""
    return "milky_way" if population == "milky_way" else "toy"


def emulator_for(
    likelihood: str, emulator: Emulator | PathLike | None, problem: Problem | None
) -> Emulator | None:
    """Return the given emulator or, if the likelihood needs one, the default for `problem`, or else None."""
    if not emulator and likelihood in EMULATED:
        emulator = default_emulator(problem and problem.population_name)
    return as_emulator(emulator) if emulator else None


def default_likelihood(
    problem: Problem | None, emulator: Emulator | PathLike | None, is_cut: bool = False
) -> tuple[str, str]:
    """Return the likelihood to use where none is named and, if that is not "emulator", the reason."""
    if is_cut:
        return "analytic", "no emulator knows the cut of complete_above"
    if not emulator and problem and problem._is_pulsar_timing:
        return "analytic", "no emulator of black holes is shipped"
    if not emulator and problem and problem.population.has_density and not problem.fixed_total:
        try:
            as_emulator(default_emulator(problem.population_name)).coverage.require_covers(problem, "", "")
        except InputError:
            return "analytic", "no shipped emulator was trained on this problem"
    return "emulator", ""


def build_terms(
    problem: Problem,
    catalogue: ResolvedCatalogue,
    of_bins: Term,
    modulation: AnnualModulation | None,
    of_binaries: Term | None = None,
    scatter: SkyScatter | None = None,
    noise_error: Floats | None = None,
) -> tuple[Terms, SkyScatter | None]:
    """Put together the log-likelihood, for `Likelihood` and `PopulationBlock` alike.

    Args:
        problem: The problem that is analysed.
        catalogue: The resolved binaries.
        of_bins: The term for each bin's count and spectrum.
        modulation: The annual modulation that was measured in a residual, if it is to be fitted. It gets a
            term if the foreground is significant in any bin.
        of_binaries: Any separate term for the binaries' own parameters.
        scatter: How the modulation varies between galaxies, if an earlier call has already found that.
        noise_error: The uncertainty of the instrument noise that was subtracted, (bins,), in 1/Hz.

    Returns:
        The terms, and the `scatter` that they use.
    """
    of_modulation = None
    if modulation is not None:
        scatter = scatter or SkyScatter.find(problem, modulation, catalogue.counts(problem))
        if len(scatter.bins):
            of_modulation = ModulationTerm(problem, modulation, scatter, noise_error)
    return Terms(of_bins, of_modulation, of_binaries), scatter


class Likelihood:
    """The log-likelihood ln L(Λ) of one observation. Call it with one set of hyperparameters, or with many.

    Args:
        observation: The data, which carry the problem.
        name: The likelihood of the counts and the spectrum. "emulator" integrates an emulator's density.
            "analytic" needs a population with a density but no training, and allows for any threshold,
            errors and cut. "exact" is the Poisson process's own likelihood, in a saddle-point approximation.
            "direct" is the paper's likelihood, built on a few simulated galaxies, and "surrogate" is the
            same with an emulator's galaxies. The default is "emulator" if one is given or a shipped one
            covers the problem, and otherwise "analytic".
        emulator: For "emulator" and "surrogate": an emulator, or its name or file. Its range must cover the
            problem. The default is "milky_way" for that population, and otherwise "toy".
        resolved_term: The term for the resolved binaries: "conditional", "flow", "paper" or "none". The
            default is "conditional" if the population has a density and the catalogue has true values, or ḟ
            or sky positions with errors. With "none", "exact" and "analytic" still use each frequency and
            strain. "flow" is the emulator's flow of resolved binaries, and needs the likelihood "emulator".
        realisations: The number of galaxies that each evaluation draws, if it draws any.
        method: The simulator's method, for "direct".
        device: The simulator's device, for "direct".
        threads: The number of threads for "direct", "exact" and "analytic", and for a catalogue with errors.
        fineness: For a catalogue with errors, a number from 1 to 3 that divides the spacing of the nodes on
            which the errors are integrated.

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
        self.observation = observation
        self.problem = problem = observation.problem
        self.name = name = name or default_likelihood(problem, emulator, bool(observation.cut))[0]
        self.resolved_term = _check_choices(observation, name, resolved_term)
        realisations = check_count(realisations, "realisations", 2, 1000)
        self._fineness = check_count(fineness, "fineness", 1, MOST_FINENESS)
        if name != "direct" and (method, device) != ("binaries", "cpu"):
            raise InputError(f"method and device apply to the direct likelihood, not to {name!r}")
        if model := emulator_for(name, emulator, problem):
            default = f"the default emulator, {default_emulator(problem.population_name)!r},"
            label = "the emulator" if emulator else default
            model = model._posing(problem, label, "the observation's problem")
            if self.resolved_term == "flow":
                require_fitting_flow(model._require_binaries(), model.coverage, observation)
        self._emulator = model if name in EMULATED else None
        # With these arguments, another process or a refinement builds the same likelihood again.
        self._options: dict[str, Any] = {"emulator": self._emulator, "resolved_term": self.resolved_term}
        self._options.update(realisations=realisations, method=method, device=device)
        self._options.update(threads=threads, fineness=fineness)
        warn_of_convention(problem, observation.psd, observation.sigma_dex)
        simulator = Simulator(problem, method=method, device=device, threads=threads)
        self.source: GalaxySampler = self._emulator or simulator
        self._threads = simulator.threads

        # Without errors, a cut or a soft threshold, the analytic likelihood is the exact one.
        is_sharp = not (problem.limits("snr_scatter")[1] or observation.has_errors or observation.cut)
        self._is_exact = name == "exact" or (
            name == "analytic" and is_sharp and not observation.free_spectrum
        )
        self._revision = problem._prepare()
        self._set_terms()
        is_noisy = self.resolved_term == "paper" or self._terms.bins.draws_galaxies
        self.n_galaxies = realisations if is_noisy else 0
        """The number of galaxies that each evaluation draws. If it is 0, the likelihood has no noise."""

    def _set_terms(self) -> None:
        """Build the terms. A binary that the population cannot produce is left out of its bin's count too."""
        problem = self.problem
        self._is_uncounted = self._outside_population()
        data = self.observation._without(self._is_uncounted)
        self._term_with_errors: TermWithErrors | None = None
        of_binaries: Term | None = None
        if self.resolved_term in ("conditional", "paper") and len(data.bins):
            if data.has_errors:
                of_binaries = self._term_with_errors = TermWithErrors.of(data, self._fineness, self._threads)
                self._is_uncounted = self._term_with_errors.ruled_out()
                data = data._without(self._is_uncounted)
            elif not self._is_exact:  # the exact likelihood already includes the binaries
                of_binaries = (PaperTerm if self.resolved_term == "paper" else ConditionalTerm)(data)
        self._n_uncounted = int(self._is_uncounted.sum())

        of_bins: Term
        if data.free_spectrum:
            model = self._emulator
            of_bins = (
                EmulatedFreeSpectrumTerm(data, model) if model else FreeSpectrumTerm(data, self._threads)
            )
        elif self._is_exact:
            of_bins = ExactTerm(data, self.resolved_term == "none" or data.has_errors, self._threads)
        elif self.name == "analytic":
            of_bins = AnalyticTerm(data, self._threads)
        elif self.name == "emulator" and self._emulator:
            rows = as_rows(data.resolved.observables(problem))
            is_flow = self.resolved_term == "flow"
            of_bins = EmulatedTerm(
                problem, self._emulator, rows, is_flow, (data.psd, data.sigma_dex), self._threads
            )
        else:
            of_bins = DrawnTerm(data)

        modulation = (
            data.residual.annual_modulation if data.residual and data.residual.sky == "population" else None
        )
        noise_ranges = np.ptp(np.square([problem.limits(name) for name in NOISE_FACTORS]), axis=1)
        noise_error = noise_ranges @ problem.noise_parts
        self._terms, _ = build_terms(
            problem, self.observation.resolved, of_bins, modulation, of_binaries, None, noise_error
        )

    def _outside_population(self) -> Any:
        """Return whether each noise-free binary has a density of zero, if any term needs that density."""
        data = self.observation
        uses_all = self.resolved_term in ("conditional", "paper")
        if data.has_errors or not len(data.bins) or not (uses_all or self._is_exact):
            return np.zeros(len(data.bins), bool)
        columns = data.resolved if uses_all else signal(data.resolved, self.problem.sky_response)
        is_outside = ~self.problem.population.can_make(columns)
        if is_outside.mean() > 0.5:  # the term then refuses the catalogue, and names a binary
            return np.zeros(len(data.bins), bool)
        if len(outside := data.frequency[is_outside]):
            message = f"left out {len(outside):,} of {len(is_outside):,} binaries, which the population"
            warnings.warn(f"{message} cannot make; the first is at {outside[0]:.9g} Hz", stacklevel=2)
        return is_outside

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arguments, because the terms hold closures."""
        return partial(type(self), **self._options), (self.observation, self.name)

    @one_thread()
    def __call__(self, params: Params | None = None, *, seed: Seed = None) -> Floats:
        """Evaluate the log-likelihood.

        Args:
            params: The hyperparameters by name, as numbers or as arrays that broadcast together. Those left
                out are fixed or fiducial.
            seed: The seed of any galaxies that are drawn, as for `Simulator.sample`.

        Returns:
            ln L up to a constant, in the shape of the hyperparameters.
        """
        complete = self._checked(params)
        n = self.n_galaxies
        keys = galaxy_keys(complete, n, seed, 1).reshape(-1, n) if n else None
        values = []
        for rows, batch in self._batches(complete):
            galaxies = None if keys is None else self.source.sample(batch, n, seed=keys[rows])
            values.append(self._terms(batch, galaxies))
        return np.concatenate(values).reshape(complete["n_binaries"].shape)

    @one_thread()
    def gradient(self, params: Params | None = None) -> dict[str, Floats]:
        """Differentiate the log-likelihood. That is not possible if it draws galaxies, or uses the flow.

        Args:
            params: The hyperparameters by name, as for a call.

        Returns:
            For each free parameter, the derivative of ln L per unit of that parameter, in the shape of the
            hyperparameters.
        """
        complete = self._checked(params)
        gradient = np.concatenate([self._terms.gradient(batch) for _, batch in self._batches(complete)])
        by_name = gradient.T.reshape(-1, *complete["n_binaries"].shape)
        return dict(zip(self.problem.priors, by_name, strict=True))

    def _checked(self, params: Params | None) -> Hyperparameters:
        """Validate and complete the hyperparameters. Rebuild the terms if the population's tables changed."""
        complete = self.problem.complete(params)
        if self._emulator:
            self._emulator._require_in_range(complete)
        if (revision := self.problem.population.check_at(complete)) != self._revision:
            self._revision = revision
            self._set_terms()
        return complete

    def _batches(self, params: Hyperparameters) -> Iterator[tuple[slice, Hyperparameters]]:
        """Yield flat batches of the hyperparameters, each with the rows that it covers."""
        params = flatten(params)
        step = max(_BATCH_BINS // self.problem.grid.n_bins, 1)
        for start in range(0, len(params["n_binaries"]), step):
            yield (rows := slice(start, start + step)), select(params, rows)

    @property
    def _is_costly(self) -> bool:
        return any(term.is_costly for term in self._terms.present)

    def _expanded(self, params: Hyperparameters, least_error: float) -> tuple["Likelihood", "Likelihood"]:
        """Fit polynomials at `params`. Returns a copy that uses the accurate ones, and one that uses all."""
        fit = partial(Expansion.fit, problem=self.problem, params=params, least_error=least_error)
        fitted = self._terms.map(lambda term: term if term.draws_galaxies else fit(term))
        accurate = fitted.map(lambda e: e.term if isinstance(e, Expansion) and e.error >= TOLERANCE else e)
        # A useless guide would lead the walkers astray, and the term of the bins can do without one.
        if isinstance(fitted.bins, Expansion) and fitted.bins.error > USELESS:
            fitted = replace(fitted, bins=fitted.bins.term)
        return self._with(accurate), self._with(fitted)

    def _log_constant(self, params: Hyperparameters) -> float:
        """Return what must be added to ln L, to compare it with another population's."""
        return sum(term.log_constant(params) for term in self._terms.present)

    def _data_described(self) -> dict[str, Any]:
        """Say what ln L is the probability of. Two evidences can be compared only if they agree on this."""
        data, problem = self.observation, self.problem
        described = {key: self.describe().get(key) for key in _DATA_KEYS}
        described |= {key: problem.to_dict()[key] for key in ("grid", "detector", "convention")}
        described |= {"threshold": problem.limits("snr_threshold")[0], "is_exact": self._is_exact}
        if data.free_spectrum:  # its likelihood depends on no other setting of the array
            described["grid"] = [f"{own:.3g}" for own in problem.grid.centres[data.band]]
            described["detector"], described["band"] = vars(problem.detector)["threshold"], None
        described["modulated_bins"] = np.ravel(getattr(self._terms.modulation, "bins", [])).tolist()
        if not data.has_errors:  # an outlier with errors is left out too, but it has a likelihood
            described["binaries_left_out"] = np.flatnonzero(self._is_uncounted).tolist()
            described["columns"] = [] if data.signal_only else [c.name for c in problem.population.columns]
        return described

    def _coarse(self) -> "Likelihood | None":
        """Return a cheaper copy for the start of a search, or None if no term has a cheaper form."""
        coarse = self._terms.coarse()
        return None if coarse == self._terms else self._with(coarse)

    def _without_noise(self) -> "Likelihood":
        """Return a copy without the terms that draw galaxies."""
        nothing = Plain(lambda params: np.zeros(len(params["n_binaries"])))
        other = self._with(self._terms.map(lambda term: nothing if term.draws_galaxies else term))
        other.n_galaxies = 0
        return other

    def _with(self, terms: Terms) -> "Likelihood":
        """Return a copy with other terms. It has a `_term_with_errors` only if that is kept."""
        other = object.__new__(Likelihood)
        with_errors = self._term_with_errors if terms.binaries is self._term_with_errors else None
        vars(other).update(vars(self))
        other._terms, other._term_with_errors = terms, with_errors
        return other

    def _caveats(self) -> list[str]:
        """Return the warnings that come with the emulator, if there is one."""
        return self._emulator._caveats(self.resolved_term == "flow") if self._emulator else []

    def _predict(self, params: Hyperparameters, n: int, rng: np.random.Generator) -> Draws:
        """Draw `n` galaxies for each set of hyperparameters, with the observation's cut: (sets, n, bins)."""
        if self.observation.cut:  # only the analytic term takes a cut
            return self._terms.bins.predict(params, n, rng)
        source = self.source
        if self.name == "analytic" or (self.name == "exact" and self.problem.population.is_costly):
            source = Simulator(self.problem, method="aggregate", threads=self._threads)
        return source.sample(params, n, seed=int(rng.integers(2**63)))

    def _misfits(self, params: Hyperparameters) -> list[str]:
        """Describe what in the data contradicts the model, at one set of hyperparameters that should fit."""
        found = self._terms.misfits(params)
        if self._n_uncounted > MOST_OUTLIERS * len(self._is_uncounted) + 1 and not self._term_with_errors:
            found.append(f"the population cannot make {self._is_uncounted.mean():.1%} of the binaries")
        return found

    def _why_impossible(self) -> str:
        """Explain why the likelihood is zero throughout the prior, or return '' if the reason is unknown."""
        return self._terms.bins.why_impossible(most_sensitive_params(self.problem))

    def describe(self) -> dict[str, Any]:
        """Describe everything, besides the problem, that decides this function's values.

        Returns:
            Plain values for JSON: the choices of likelihood, and digests of the data and of any emulator.
        """
        data = self.observation
        simulator = {name: self._options[name] for name in ("method", "device")}
        spectrum = (
            [data.free_spectrum.density[data.band]] if data.free_spectrum else [data.psd, data.sigma_dex]
        )
        optional = {
            "band": not data.band.all() and describe_band(data.band, self.problem.grid),
            "complete_above": data.cut and data.cut.snr,
            "fineness": self._term_with_errors and self._fineness,
            "sky": data.residual and data.residual.sky,
            "orbit": data.residual and asdict(data.residual.orbit),
            "refined_from": self._emulator and self._emulator.metadata.get("inputs"),
        }
        return {
            "name": self.name,
            "resolved_term": self.resolved_term,
            "realisations": self.n_galaxies,
            "simulator": simulator if self.name == "direct" else None,
            "emulator": self._emulator and fingerprint(self._emulator, self.resolved_term == "flow"),
            "observation": short_digest(*spectrum, *data.resolved.values()),
        } | {key: value for key, value in optional.items() if value}


def _check_choices(observation: Observation, name: str, resolved_term: str | None) -> str:
    """Check that the likelihood and resolved term suit each other and the data. Returns the term's name."""
    check_names([name], ("emulator", "exact", "direct", "surrogate", "analytic"), "likelihood")
    if observation.cut and name != "analytic":
        raise InputError(f"complete_above needs the likelihood 'analytic', not {name!r}")
    if observation.free_spectrum:
        check_names([name], ("analytic", "emulator"), "likelihood for a free spectrum,")
        check_names([resolved_term or "none"], ["none"], "resolved term for a free spectrum,")
        if name == "analytic":
            observation.problem.population.require_code()
    elif name in ("analytic", "exact"):
        observation.problem.population.require_density(f"the {name} likelihood")
        observation.problem._require_perfect_fit(
            f"the {name} likelihood", ", or give --emulator imperfect_fit"
        )
        if observation.problem.fixed_total:
            raise InputError(f"the {name} likelihood needs a Poisson number of binaries, not fixed_total")
        if resolved_term == "paper":
            raise InputError(f"the {name} likelihood's resolved term is 'conditional' or 'none', not 'paper'")
    if name != "emulator" and resolved_term == "flow":
        raise InputError(f"the resolved term 'flow' is for the emulator likelihood, not for {name!r}")
    return choose_resolved_term(resolved_term, observation)
