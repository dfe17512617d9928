"""The likelihood of the population parameters: counts and spectrum, plus a term for the resolved binaries."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special

from gbflow.emulator.model import Emulator, bin_laws, weights_of
from gbflow.simulator import waveform
from gbflow.simulator.arrays import Floats, Keys, Params, Points, select
from gbflow.simulator.draws import Seed, Source, flatten, galaxy_keys
from gbflow.simulator.errors import InputError, check_count, check_names
from gbflow.simulator.population import HasDensity
from gbflow.simulator.sampling import Simulator

from . import marginal_terms
from .flow_term import log_bin_likelihood
from .observation import Observation

LIKELIHOODS = ("emulator", "direct", "surrogate")
RESOLVED_TERMS = ("conditional", "paper", "none")
_BATCH_CELLS = 1 << 12


class Likelihood:
    """ln L(Λ) for one observation, vectorised over parameter points.

    Args:
        observation: The data, which carry the problem.
        name: "emulator" integrates the flows' density. "direct" is the paper's likelihood, built on a few
            simulated galaxies. "surrogate" is the same with the galaxies drawn from the emulator.
        emulator: Needed for all but "direct".
        resolved_term: "conditional", "paper" or "none".
        realisations: Galaxies drawn per evaluation, where any are.
        method, device, threads: Of the simulator, for "direct".
    """

    def __init__(
        self,
        observation: Observation,
        name: str = "emulator",
        *,
        emulator: Emulator | None = None,
        resolved_term: str = "conditional",
        realisations: int = 5,
        method: str = "binaries",
        device: str = "cpu",
        threads: int | None = None,
    ) -> None:
        check_names([name], LIKELIHOODS, "likelihood")
        check_names([resolved_term], RESOLVED_TERMS, "resolved term")
        check_count(realisations, "realisations", 2, 1000)
        self.observation, self.problem = observation, observation.problem
        self.name, self.resolved_term = name, resolved_term
        if emulator is not None:
            emulator.problem.require_same(self.problem, "the emulator", "the observation's problem")
        elif name != "direct":
            raise InputError(f"the {name} likelihood needs an emulator; give one, or choose 'direct'")
        self._emulator = None if name == "direct" else emulator
        if self._emulator and (method, device) != ("binaries", "cpu"):
            raise InputError(f"method and device apply to the direct likelihood, not to {name!r}")
        self._simulation = None if self._emulator else {"method": method, "device": device}
        self.source: Source = self._emulator or Simulator(
            self.problem, method=method, device=device, threads=threads
        )

        self.n_galaxies = 0 if name == "emulator" and resolved_term != "paper" else realisations
        """Galaxies drawn per evaluation. With none, the likelihood has no noise."""
        self._n_resolved = observation.n_resolved
        self._resolved = _resolved_term(observation, resolved_term)

    def __call__(self, params: Params | None = None, *, seed: Seed = None) -> Floats:
        """ln L, of the parameters' shape. Where galaxies are drawn, `seed` fixes them, as in `sample`."""
        points = self._emulator._checked(params) if self._emulator else self.problem.complete(params)
        n_bins, shape = self.problem.grid.n_bins, points["n_binaries"].shape
        keys = (
            galaxy_keys(points, self.n_galaxies, seed, 1).reshape(-1, self.n_galaxies)
            if self.n_galaxies
            else None
        )
        points, step = flatten(points), max(_BATCH_CELLS // n_bins, 1)
        batches = (slice(start, start + step) for start in range(0, len(points["n_binaries"]), step))
        values = [
            self._evaluate(select(points, rows), None if keys is None else keys[rows]) for rows in batches
        ]
        return np.concatenate(values).reshape(shape)

    def _evaluate(self, points: Points, keys: Keys | None) -> Floats:
        data, noise = self.observation, self.problem.noise_psd(points)
        total_psd = None
        if keys is not None:
            draws = self.source.sample(points, self.n_galaxies, seed=keys)
            total_psd = draws.foreground + noise[:, None]
        if self._emulator and self.name == "emulator":
            arrays = self._n_resolved.astype(float), np.log(data.psd / noise), data.sigma_dex
            term = (
                log_bin_likelihood(bin_laws(self._emulator, points), *map(torch.tensor, arrays))
                .sum(-1)
                .numpy()
            )
        else:
            assert total_psd is not None
            term = marginal_terms.count_term(self._n_resolved.sum(), draws.n_resolved.sum(axis=-1))
            term += marginal_terms.spectrum_term(np.log10(data.psd), data.sigma_dex, np.log10(total_psd))
        return term + self._resolved(points, total_psd)

    def describe(self) -> dict[str, Any]:
        """All that decides this function's values, beside the problem."""
        data = self.observation
        return {
            "name": self.name,
            "resolved_term": self.resolved_term,
            "realisations": self.n_galaxies,
            "simulator": self._simulation,
            "emulator": self._emulator and _digest(*weights_of(self._emulator).values()),
            "observation": _digest(data.psd, data.sigma_dex, *data.resolved.values()),
        }


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def _resolved_term(observation: Observation, name: str) -> Callable[[Points, Any], Floats | float]:
    """A function of the points and of their galaxies' total PSDs, (points, galaxies, bins)."""
    problem, binaries, bins = observation.problem, observation.resolved, observation.bins
    population = problem.population
    if name == "none" or not len(bins):
        return lambda points, total_psd: 0.0
    if not isinstance(population, HasDensity):
        raise InputError(
            f"the {name} term needs a population with a density; choose the resolved term 'none'"
        )
    if name == "conditional":
        conditional = population.conditional_term(binaries)
        return lambda points, total_psd: conditional(points)

    psd = waveform.strain(binaries) ** 2 * problem.psd_per_strain_squared[bins]

    def paper(points: Points, total_psd: Floats) -> Floats:
        """ln Σ π(θ | Λ) p(resolved | θ), with p the share of the galaxies in which the binary passes."""
        passes = psd >= (problem.pass_ratio(points)[:, None, None] * total_psd)[..., bins]
        with np.errstate(divide="ignore"):
            return special.logsumexp(
                population.log_density(binaries, points) + np.log(passes.mean(axis=1)), axis=1
            )

    return paper
