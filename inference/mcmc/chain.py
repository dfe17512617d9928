"""Set the posteriors of several runs side by side.

A chain: posterior samples, how converged they are, and the file that holds them.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from gbflow.simulator.io import storage
from gbflow.simulator.io.outputs import PathLike, finish_renames
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.samplers.draws import Draws
from gbflow.simulator.selection.selection import crowding

from ..completeness import Cut
from ..diagnostics.approximation_checks import integration_warnings, shifted_parameters
from ..diagnostics.posterior_predictive import failures, misfits
from ..io.spectrum import convention_doubt
from ..observation import Observation
from ..residuals.residual import Residual
from .eryn_bridge import IMPOSSIBLE

CHAIN_FILE = "chain.h5"
BINARIES_FILE = "binaries.csv"
CHECKPOINT_FILE = "checkpoint.h5"
MAX_RHAT = 1.05
MIN_ESS = 400
LEAST_JUMPS = 100
EDGE_SIGMAS = 3
PILED_SIGMAS = 1.7
"""A posterior whose peak is within 1 σ of an edge has its mean within this many σ of it."""
_NARROW = 0.1
"""As a share of the prior. A wider posterior reaches the edges because the data say little."""
MOST_EXPANSION_ERROR = 0.15
_LEAST_STEPS = 4


@dataclass(frozen=True)
class Chain:
    """The coldest walkers after the warm-up.

    Attributes:
        samples: (steps, walkers, free), in the order of `problem.priors`.
        log_likelihood: (steps, walkers).
        metadata: The likelihood, the sampler's settings, timings and, if given, the truth.
        predicted: One new galaxy at each of some posterior samples. None until the run ends.
        predicted_at: Those samples, (galaxies, free).
        observation: The data, which carry the problem.
        binaries: For a catalogue with errors, quantiles of each binary's chirp mass and distance under this
            posterior, as in `chirp_mass_q16` and `distance_median`, and its `outlier_probability`.
    """

    observation: Observation
    samples: Floats
    log_likelihood: Floats
    metadata: dict[str, Any]
    predicted: Draws | None = None
    predicted_at: Floats = field(default_factory=lambda: np.empty((0, 0)))
    _sampler_state: dict[str, Floats] = field(default_factory=dict, repr=False)
    binaries: Binaries = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        steps, walkers, _ = self.samples.shape
        return f"Chain({self.label!r}, {steps:,} steps of {walkers} walkers, {self.problem})"

    @property
    def problem(self) -> Problem:
        return self.observation.problem

    @property
    def label(self) -> str:
        name, term = (self.metadata["likelihood"][key] for key in ("name", "resolved_term"))
        return name if term == "conditional" else f"{name} + {term}"

    @property
    def flat(self) -> Floats:
        """All samples, (steps × walkers, free)."""
        return self.samples.reshape(-1, self.samples.shape[-1])

    @cached_property
    def ess(self) -> Floats:
        """Bulk effective sample size per parameter."""
        return self._diagnose(array_stats.ess, len(self.flat))

    @cached_property
    def rhat(self) -> Floats:
        """Rank-normalised split R-hat per parameter, with each walker as a chain."""
        return self._diagnose(array_stats.rhat, 1.0)

    def _diagnose(self, statistic: Any, ideal: float) -> Floats:
        if len(self.samples) < _LEAST_STEPS:
            return np.full(self.samples.shape[-1], np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.atleast_1d(statistic(self.samples.T))
        # A population that is nearly always present, or absent, leaves its switch too little to diagnose.
        is_switch = np.isin(list(self.problem.priors), list(self.problem.switches))
        return np.where(is_switch & (np.abs(self.flat.mean(axis=0) - 0.5) > 0.49), ideal, values)

    @property
    def presence(self) -> dict[str, float]:
        """By optional population, the posterior probability that it is there. The prior's is one half."""
        means = dict(zip(self.problem.priors, self.flat.mean(axis=0).tolist(), strict=True))
        return {name.removesuffix("_present"): means[name] for name in self.problem.switches}

    def marginals(self) -> dict[str, Floats]:
        """Each parameter's samples. An optional population's are given that it is present, if it ever is."""
        columns = dict(zip(self.problem.priors, self.flat.T, strict=True))
        for switch, own in self.problem.switches.items():
            columns |= {name: columns[name][columns[switch] > 0] for name in own if columns[switch].sum() > 1}
        return columns

    @property
    def converged(self) -> bool:
        """Whether every parameter's R-hat is below 1.05, and its ESS above 400."""
        return self._has_mixed and not self._stuck

    @property
    def _has_mixed(self) -> bool:
        return bool(self.rhat.max() < MAX_RHAT and self.ess.min() > MIN_ESS)

    @property
    def _stuck(self) -> list[str]:
        """What R-hat cannot see, because swaps between temperatures shuffle the walkers."""
        found = (
            ["some walkers never found a possible point"] if (self.log_likelihood <= IMPOSSIBLE).any() else []
        )
        for (name, share), jumps in zip(self.presence.items(), self.metadata.get("jumps", []), strict=False):
            if 0.01 < share < 0.99 and jumps < LEAST_JUMPS:
                found.append(f"{name} came or went only {jumps} times, so its probability reflects the start")
        return found

    @property
    def warnings(self) -> list[str]:
        """All that should be known before the posterior is quoted."""
        found = [f"the {self.label} run has not converged: {cause}" for cause in self._stuck]
        if not self._has_mixed:
            found.append(
                f"the {self.label} run has not converged: "
                f"R-hat {self.rhat.max():.3f} (needs below {MAX_RHAT}), "
                f"ESS {self.ess.min():.0f} (needs above {MIN_ESS}); resume it with more steps"
            )
        for name in self._cut_by_refinement():
            found.append(
                f"the {self.label} run's {name} reaches the edge of the refined emulator's range, "
                "which cuts the posterior; refine again with more sigmas"
            )
        for name in self.at_prior_edge:
            found.append(
                f"the {self.label} run's {name} lies against an edge of its prior, "
                f"{self.problem.priors[name]}, which cuts its error bar; widen the prior, or doubt the model"
            )
        found += [f"the {self.label} run does not fit the data: {cause}" for cause in self.misfits]
        if cause := self.metadata.get("unchecked"):
            found.append(f"the {self.label} run's catalogue could not be checked: {cause}")
        data = self.observation
        found += filter(None, [convention_doubt(self.problem, data.psd, data.sigma_dex)])
        return found + self._short_cuts() + self.metadata.get("caveats", [])

    @cached_property
    def misfits(self) -> list[str]:
        """A sentence for each check of the model that fails. If there is any, do not quote the posterior."""
        data = self.observation
        found = list(self.metadata.get("misfits", ()))
        if self.binaries:
            data = data._without(self.binaries["outlier_probability"] > 0.5)
        if self.predicted is not None:
            noise = self.problem.noise_psd(self.problem.unstack(self.predicted_at))
            found += misfits(data, self.predicted, noise)
        found += failures(self.metadata.get("checks", {}), data.cut.snr if data.cut else None)
        # An incomplete catalogue fails several checks, so the one that names the cure comes first.
        return sorted(found, key=lambda misfit: "--complete_above" not in misfit)

    @property
    def at_prior_edge(self) -> list[str]:
        """The parameters whose posterior is narrow, and piles up against an end of the prior.

        An end beyond which the model has no meaning, such as a fraction of 0, does not count.
        """
        found = []
        for name, values in self.marginals().items():
            prior = self.problem.priors[name]
            if name in self.problem.switches or name in self._cut_by_refinement() or not len(values):
                continue
            share = prior.probability(values)
            gap, edge = min((share.mean(), prior.low), (1 - share.mean(), prior.high))
            is_natural = edge in (0, 1) and edge in self.problem.parameters[name].domain
            if gap < PILED_SIGMAS * share.std() and share.std() < _NARROW and not is_natural:
                found.append(name)
        return found

    @property
    def _crowding(self) -> str:
        """It limits what the model says of real data, and is no fault of the run."""
        where = self.problem.grid, self.problem.detector
        predicted = self.predicted and crowding(
            self.predicted.n_resolved.mean(axis=0) * self.observation.band, *where, "the prediction"
        )
        return crowding(self.observation.n_resolved, *where, "the catalogue") or predicted or ""

    def _short_cuts(self) -> list[str]:
        found = []
        check = self.metadata.get("emulator_check", {})
        if "skipped" in check:
            found.append(f"the {self.label} run's emulator could not be checked: {check['skipped']}")
        if names := shifted_parameters(check):
            shifts = ", ".join(f"{name} by {check['shifts'][name]:+.2f} σ" for name in names)
            found.append(
                f"the emulator's error shifts the {self.label} run's {shifts}; "
                "run gbflow infer with --refine, or gbflow refine"
            )
        if not (error := self.metadata.get("expansion_error", 0)) < MOST_EXPANSION_ERROR:
            found.append(
                f"the {self.label} run sampled a polynomial that misses its ln L by {error:.2g}, "
                "and may be off by as many σ; run it again with another seed"
            )
        return found + integration_warnings(self.metadata.get("integration_check", {}), self.label)

    def _cut_by_refinement(self) -> list[str]:
        cut = []
        wider = self.metadata["likelihood"].get("refined_from", {})
        for (name, prior), values in zip(self.problem.priors.items(), self.flat.T, strict=True):
            edges = (
                {prior.low, prior.high} - {wider[name]["low"], wider[name]["high"]} if name in wider else ()
            )
            if any(abs(values.mean() - edge) < EDGE_SIGMAS * values.std() for edge in edges):
                cut.append(name)
        return cut

    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        rows = {}
        for (name, values), ess, rhat in zip(self.marginals().items(), self.ess, self.rhat, strict=True):
            row = values.mean(), values.std(), *np.quantile(values, [0.025, 0.975]), ess, rhat
            rows[name] = dict(
                zip(("mean", "std", "q025", "q975", "ess", "rhat"), map(float, row), strict=True)
            )
        seconds = sum(self.metadata["seconds"].values())
        return {
            "parameters": rows,
            "presence": self.presence,
            "converged": self.converged,
            "warnings": self.warnings,
            "crowding": self._crowding or None,
            "steps": len(self.samples),
            "seconds_per_effective_sample": seconds / float(self.ess.min()),
            **self.metadata,
            "misfits": self.misfits,
            "at_prior_edge": self.at_prior_edge,
        }

    def _binary_table(self) -> dict[str, Any]:
        data = self.observation
        names = np.arange(1, len(data.frequency) + 1) if data.names is None else data.names
        return {"name": names, "frequency": data.frequency} | self.binaries

    def _save(self, path: Path) -> None:
        data = self.observation
        with storage.create(path, "chain", self.problem, self.metadata) as file:
            storage.write_arrays(
                file, "chain", {"samples": self.samples, "log_likelihood": self.log_likelihood}
            )
            storage.write_arrays(file, "spectrum", {"psd": data.psd, "sigma_dex": data.sigma_dex})
            if data.cut:
                storage.write_arrays(file, "cut", vars(data.cut))
            storage.write_arrays(file, "resolved", data.resolved)
            storage.write_arrays(file, "sampler", self._sampler_state)
            if data.names is not None:
                storage.write_arrays(file, "names", {"utf8": np.strings.encode(data.names, "utf-8")})
            if data.residual:
                storage.write_arrays(file, "residual", data.residual.arrays())
            if self.binaries:
                storage.write_arrays(file, "binaries", self.binaries)
            if (draws := self.predicted) is not None:
                arrays = {"n_resolved": draws.n_resolved, "foreground": draws.foreground}
                storage.write_arrays(file, "predicted", arrays | {"parameters": self.predicted_at})

    @classmethod
    def load(cls, path: PathLike) -> "Chain":
        """Read a chain file, or the finished chain in a run's folder."""
        if Path(path).is_dir():
            finish_renames(Path(path))
            if Path(path, CHECKPOINT_FILE).exists():
                message = f"the run in {path} is unfinished; continue it with `gbflow infer --resume`"
                if not Path(path, CHAIN_FILE).exists():
                    raise InputError(message)
                warnings.warn(f"{message}. The chain that is read is an earlier run's", stacklevel=2)
            path = Path(path, CHAIN_FILE)
        with storage.read(path, "chain") as (file, header):
            groups = {name: storage.read_arrays(file, name) for name in file}
            predicted = groups.get("predicted", {})
            names = np.strings.decode(groups["names"]["utf8"], "utf-8") if "names" in groups else None
            residual = Residual.of_arrays(groups["residual"]) if "residual" in groups else None
            return cls(
                Observation(
                    header.problem,
                    **groups["spectrum"],
                    resolved=groups["resolved"],
                    names=names,
                    residual=residual,
                    band=np.isfinite(groups["spectrum"]["psd"]),
                    cut=Cut.of_arrays(groups["cut"]) if "cut" in groups else None,
                ),
                **groups["chain"],
                metadata=header.metadata,
                predicted=Draws(predicted["n_resolved"], predicted["foreground"]) if predicted else None,
                predicted_at=predicted.get("parameters", np.empty((0, 0))),
                _sampler_state=groups["sampler"],
                binaries=groups.get("binaries", {}),
            )


def _range(problem: Problem, name: str) -> dict[str, float]:
    return dict(zip(("low", "high"), problem.limits(name), strict=True)) if name in problem.priors else {}


def _moments(chain: Chain) -> Any:
    return np.transpose([(values.mean(), values.std()) for values in chain.marginals().values()])


def compare(runs: Mapping[str, Chain]) -> dict[str, Any]:
    """Set chains beside the first of `runs`, which maps names to them.

    Returns the `baseline`'s name, any `warnings`, and under `runs` each one's summary. There each
    parameter has a `width_ratio`, and a `shift`: the difference of the means, in the first run's σ.
    """
    if not runs:
        raise InputError("there are no runs to compare")
    first_name, first = next(iter(runs.items()))
    mean, std = _moments(first)
    summaries = {}
    for name, chain in runs.items():
        first.problem._require_same_models(chain.problem, first_name, name)
        # A refined emulator's run has the same problem, on a narrower range.
        same_ranges = {n: p.to_dict() | _range(first.problem, n) for n, p in chain.problem.priors.items()}
        first.problem.require_same(chain.problem.with_parameters(same_ranges), first_name, name)
        summaries[name] = summary = chain.summary()
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts, ratios = (_moments(chain) - [mean, 0 * mean]) / std
        for row, shift, ratio in zip(summary["parameters"].values(), shifts, ratios, strict=True):
            row.update(shift=float(shift), width_ratio=float(ratio))
    warnings = [warning for chain in runs.values() for warning in chain.warnings]
    if len({chain.metadata["likelihood"]["observation"] for chain in runs.values()}) > 1:
        warnings.append(f"the runs are on different observations; the figures show that of {first_name}")
    if any(chain.problem != first.problem for chain in runs.values()):
        warnings.append("the runs' priors have different limits, which matters where a posterior reaches one")
    return {"baseline": first_name, "warnings": warnings, "runs": summaries}
