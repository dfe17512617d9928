"""Set the posteriors of several runs side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.errors import InputError

from ..mcmc.chain import Chain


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
