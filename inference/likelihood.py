"""The likelihood of the population parameters: counts and spectrum, plus a term for the resolved binaries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gbflow.emulator.model import Emulator, fingerprint
from gbflow.simulator.arrays import Floats, Keys, Params, Points, select, short_digest
from gbflow.simulator.draws import Seed, Source, flatten, galaxy_keys
from gbflow.simulator.errors import InputError, check_count, check_names
from gbflow.simulator.measured import as_rows, measure
from gbflow.simulator.sampling import Simulator

from . import marginal_terms
from .emulator_term import EmulatorTerm
from .exact_term import ExactTerm
from .latent_term import LatentTerm
from .observation import Observation
from .resolved_catalogue import kindest_point
from .resolved_terms import choose_resolved_term, complex_step_gradient, conditional_term, paper_term

LIKELIHOODS = ("emulator", "exact", "direct", "surrogate")
EMULATED = ("emulator", "surrogate")
DEFAULT_EMULATOR = "toy"
_BATCH_CELLS = 1 << 12


class Likelihood:
    """ln L(Λ) for one observation, vectorised over parameter points.

    Args:
        observation: The data, which carry the problem.
        name: "emulator" integrates the flows' density. "exact" is the closed form for a population with a
            density. "direct" is the paper's likelihood, built on a few simulated galaxies. "surrogate" is
            the same with the galaxies drawn from the emulator.
        emulator: For "emulator" and "surrogate". Its range must cover the problem. The default is "toy".
        resolved_term: "conditional", "flow", "paper" or "none". The default is "conditional", or "none" for
            a catalogue without masses and distances. With "none", "exact" still uses frequency and amplitude.
            "flow" is the emulator's flow of resolved binaries, for the likelihood "emulator".
        realisations: Galaxies drawn per evaluation, where any are.
        method, device: Of the simulator, for "direct".
        threads: For "direct" and "exact".
    """

    def __init__(
        self,
        observation: Observation,
        name: str = "emulator",
        *,
        emulator: Emulator | None = None,
        resolved_term: str | None = None,
        realisations: int = 5,
        method: str = "binaries",
        device: str = "cpu",
        threads: int | None = None,
    ) -> None:
        check_names([name], LIKELIHOODS, "likelihood")
        check_count(realisations, "realisations", 2, 1000)
        self.observation, self.problem = observation, observation.problem
        self.name, self.resolved_term = name, choose_resolved_term(resolved_term, observation)
        if name != "direct" and (method, device) != ("binaries", "cpu"):
            raise InputError(f"method and device apply to the direct likelihood, not to {name!r}")
        if name == "exact" and self.resolved_term == "paper":
            raise InputError(
                "the exact likelihood takes the resolved term 'conditional' or 'none', not 'paper'"
            )
        if name != "emulator" and self.resolved_term == "flow":
            raise InputError(f"the resolved term 'flow' is for the emulator likelihood, not for {name!r}")
        label = "the emulator" if emulator else f"the default emulator, {DEFAULT_EMULATOR!r},"
        if emulator := emulator or (Emulator.load(DEFAULT_EMULATOR) if name in EMULATED else None):
            emulator.problem.require_covers(self.problem, label, "the observation's problem")
        self._emulator = emulator if name in EMULATED else None
        self._simulation = {"method": method, "device": device} if name == "direct" else None
        simulator = Simulator(self.problem, method=method, device=device, threads=threads)
        self.source: Source = self._emulator or simulator

        is_noisy = name in ("direct", "surrogate") or self.resolved_term == "paper"
        self.n_galaxies = realisations if is_noisy else 0
        """Galaxies drawn per evaluation. With none, the likelihood has no noise."""
        self._total = observation.n_resolved.sum()
        self._paper = paper_term(observation) if self.resolved_term == "paper" and self._total else None
        is_conditional = self.resolved_term == "conditional" and self._total and name != "exact"
        self._conditional = conditional_term(observation) if is_conditional else None
        self._bins: EmulatorTerm | ExactTerm | LatentTerm | None = None
        if name == "exact":
            self._bins = ExactTerm(observation, self.resolved_term == "none", simulator.threads)
        elif self.resolved_term == "flow" and emulator:
            rows, spectrum = as_rows(measure(observation.resolved)), (observation.psd, observation.sigma_dex)
            self._bins = LatentTerm(self.problem, emulator, rows, True, spectrum)
        elif name == "emulator" and emulator:
            self._bins = EmulatorTerm(observation, emulator)

    def __call__(self, params: Params | None = None, *, seed: Seed = None) -> Floats:
        """ln L, of the parameters' shape. Where galaxies are drawn, `seed` fixes them, as in `sample`."""
        points, n = self._checked(params), self.n_galaxies
        keys = galaxy_keys(points, n, seed, 1).reshape(-1, n) if n else None
        values = [
            self._evaluate(own, None if keys is None else keys[rows]) for rows, own in self._batches(points)
        ]
        return np.concatenate(values).reshape(points["n_binaries"].shape)

    def gradient(self, params: Params | None = None) -> dict[str, Floats]:
        """∂ ln L / ∂ each free parameter, of the parameters' shape. Only "emulator" has one."""
        if not isinstance(self._bins, EmulatorTerm) or self.n_galaxies:
            raise InputError(
                "only the emulator likelihood has a gradient, and not with the 'paper' or 'flow' term"
            )
        points, parts = self._checked(params), []
        for _, own in self._batches(points):
            part = self.problem.stack(self._bins.gradient(own))
            if self._conditional:
                part += complex_step_gradient(self._conditional, own, self.problem)
            parts.append(part)
        by_name = np.concatenate(parts).T.reshape(-1, *points["n_binaries"].shape)
        return dict(zip(self.problem.priors, by_name, strict=True))

    def _checked(self, params: Params | None) -> Points:
        points = self.problem.complete(params)
        if self._emulator:
            self._emulator._require_in_range(points)
        return points

    def _batches(self, points: Points) -> Iterator[tuple[slice, Points]]:
        points, step = flatten(points), max(_BATCH_CELLS // self.problem.grid.n_bins, 1)
        for start in range(0, len(points["n_binaries"]), step):
            yield (rows := slice(start, start + step)), select(points, rows)

    def _evaluate(self, points: Points, keys: Keys | None) -> Floats:
        term = self._bins(points) if self._bins else np.zeros(len(points["n_binaries"]))
        if self._conditional:
            term += self._conditional(points)
        if keys is not None:
            data, draws = self.observation, self.source.sample(points, self.n_galaxies, seed=keys)
            total_psd = draws.foreground + self.problem.noise_psd(points)[:, None]
            if not self._bins:
                term += marginal_terms.count_term(self._total, draws.n_resolved.sum(axis=-1))
                term += marginal_terms.spectrum_term(np.log10(data.psd), data.sigma_dex, np.log10(total_psd))
            if self._paper:
                term += self._paper(points, total_psd)
        return term

    def _misfits(self, point: Points) -> list[str]:
        return self._bins.misfits(point) if isinstance(self._bins, LatentTerm) else []

    def _why_impossible(self) -> str:
        if isinstance(self._bins, LatentTerm):
            return self._bins.why_impossible(kindest_point(self.problem))
        if isinstance(self._bins, ExactTerm):
            ceilings = self._bins.ceilings(flatten(kindest_point(self.problem)))[0]
            if ceilings.min() < 0:
                return (
                    f": in the bin at {self.problem.grid.centres[ceilings.argmin()]:g} Hz, "
                    "a resolved binary fails the threshold against the noise and the fainter resolved ones"
                )
        return ""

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
        } | (
            {"refined_from": wider}
            if (wider := self._emulator and self._emulator.metadata.get("inputs"))
            else {}
        )
