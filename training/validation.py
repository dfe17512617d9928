"""Compare an emulator with fresh simulations at points that it has not seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gbflow.emulator.model import Emulator
from gbflow.simulator.arrays import Floats, select
from gbflow.simulator.draws import Draws
from gbflow.simulator.errors import check_count
from gbflow.simulator.problem import Problem
from gbflow.simulator.progress import progress_bar
from gbflow.simulator.sampling import Simulator

EMULATED_PER_SIMULATED = 4
"""Emulator draws are cheap, so take more, and leave the simulator's as the main source of noise."""
FOREGROUND_MATTERS = 0.01
"""The least scatter of ln(S + S_n) at which a bin's foreground is compared."""


@dataclass(frozen=True)
class Validation:
    """Emulator against simulator. An offset is a difference of means, in simulator standard deviations.

    Attributes:
        parameters: The free parameters of each point, (points, free).
        total: By statistic, an array (points,) about the total resolved count.
        per_bin: By statistic, an array (points, bins). NaN where the simulator shows no scatter.
        example: The simulator's and the emulator's draws at one point.
        example_index: That point, the one nearest to the middle of the priors.
    """

    problem: Problem
    realisations: int
    seed: int
    parameters: Floats
    total: dict[str, Floats]
    per_bin: dict[str, Floats]
    example: tuple[Draws, Draws]
    example_index: int

    @property
    def noise_floor(self) -> float:
        """The median absolute offset that a perfect emulator would show."""
        return float(0.6745 * np.sqrt((1 + 1 / EMULATED_PER_SIMULATED) / self.realisations))

    def summary(self) -> dict[str, dict[str, float]]:
        """The median and 95th percentile of each statistic's distance from perfect."""
        errors = {f"total_{name}": values for name, values in self.total.items()}
        errors |= {f"bin_{name}": values for name, values in self.per_bin.items()}
        return {name: _spread(np.abs(values - name.endswith("ratio"))) for name, values in errors.items()}

    def to_dict(self) -> dict[str, Any]:
        return {
            "points": len(self.parameters),
            "realisations": self.realisations,
            "seed": self.seed,
            "noise_floor": self.noise_floor,
            "summary": self.summary(),
            "parameters": dict(zip(self.problem.priors, self.parameters.T.tolist(), strict=True)),
            "frequency": self.problem.grid.centres.tolist(),
            "total": {name: values.tolist() for name, values in self.total.items()},
            "per_bin": {name: values.tolist() for name, values in self.per_bin.items()},
        }


def validate(
    emulator: Emulator,
    *,
    points: int = 20,
    realisations: int = 1000,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Validation:
    """Draw `points` from the hyperprior, and compare `realisations` simulated galaxies at each."""
    problem, rng = emulator.problem, np.random.default_rng(check_count(seed, "seed", 0))
    check_count(points, "points", 1, 100_000)
    check_count(realisations, "realisations", 10)
    simulator = Simulator(problem, threads=threads)
    quantiles = rng.random((points, len(problem.priors)))
    held_out, central = (
        problem.from_quantiles(quantiles),
        int(np.square(quantiles - 0.5).sum(axis=1).argmin()),
    )

    totals, per_bins = [], []
    with progress_bar("validating", points, progress) as update:
        for i, point_seed in enumerate(rng.integers(2**63, size=points).tolist()):
            point = select(held_out, i)
            simulated = simulator.sample(point, realisations, seed=point_seed)
            emulated = emulator.sample(point, EMULATED_PER_SIMULATED * realisations, seed=point_seed)
            if i == central:
                example = simulated, emulated
            totals.append(_compare_counts(simulated.n_resolved.sum(axis=1), emulated.n_resolved.sum(axis=1)))
            per_bins.append(_compare_bins(simulated, emulated, problem.noise_psd(point)))
            update(i + 1)
    total, per_bin = (
        {name: np.array([row[name] for row in rows]) for name in rows[0]} for rows in (totals, per_bins)
    )
    return Validation(problem, realisations, seed, problem.stack(held_out), total, per_bin, example, central)


def _offset_and_width(simulated: Any, emulated: Any, least_scatter: float = 0) -> tuple[Floats, Floats]:
    scatter = simulated.std(axis=0, ddof=1)
    scatter = np.where(scatter > least_scatter, scatter, np.nan)
    return (emulated.mean(axis=0) - simulated.mean(axis=0)) / scatter, emulated.std(axis=0, ddof=1) / scatter


def _compare_counts(simulated: Any, emulated: Any) -> dict[str, Floats]:
    return dict(
        zip(("count_offset", "count_width_ratio"), _offset_and_width(simulated, emulated), strict=True)
    )


def _compare_bins(simulated: Draws, emulated: Draws, noise: Floats) -> dict[str, Floats]:
    spectra = [np.log1p(draws.foreground / noise) for draws in (simulated, emulated)]
    offset, width = _offset_and_width(spectra[0], spectra[1], FOREGROUND_MATTERS)
    return _compare_counts(simulated.n_resolved, emulated.n_resolved) | {
        "spectrum_offset": offset,
        "spectrum_width_ratio": width,
        "zero_fraction_difference": (emulated.foreground == 0).mean(axis=0)
        - (simulated.foreground == 0).mean(axis=0),
    }


def _spread(errors: Floats) -> dict[str, float]:
    errors = errors[np.isfinite(errors)]
    median, q95 = np.quantile(errors, [0.5, 0.95]) if len(errors) else (np.nan, np.nan)
    return {"median": float(median), "q95": float(q95)}
