"""Compare an emulator with fresh simulations at points that it has not seen, and pass or fail it.

Can a classifier tell simulated resolved binaries from the flow's, at the same count and foreground?
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from gbflow.emulator.binary_flow import BinaryFlow, Coordinates
from gbflow.emulator.model import Emulator, as_emulator, one_thread
from gbflow.emulator.network import as_tensor
from gbflow.simulator.io.outputs import PathLike
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, select
from gbflow.simulator.runtime.errors import InputError, check_count, check_number
from gbflow.simulator.runtime.jobs import progress_bar
from gbflow.simulator.samplers.draws import MAX_CELLS, Draws
from gbflow.simulator.samplers.simulator import Simulator, methods_for
from gbflow.simulator.sets.recipe import draw_with_binaries

from .discrepancy import Discrepancy, Tally, held_out_accuracy

BINARIES = 200_000
PER_BIN = 4
MOST_BINS = 128


def binary_accuracy(
    emulator: Emulator,
    points: Hyperparameters,
    realisations: int,
    threads: int | None,
    rng: np.random.Generator,
) -> float | None:
    """On up to `BINARIES` from at most `realisations` galaxies per point. None if none is resolved."""
    problem = emulator.problem
    network = emulator._require_binaries()
    n_points = len(points["n_binaries"])
    n_bins = min(problem.grid.n_bins, MOST_BINS)
    coordinates = Coordinates(problem, network.errors)
    n = min(max(BINARIES // (n_points * n_bins * PER_BIN), 1), realisations)
    chosen = np.sort([rng.choice(problem.grid.n_bins, n_bins, replace=False) for _ in range(n_points)])
    keys = rng.integers(2**64, size=(n_points, n), dtype=np.uint64)
    galaxies = draw_with_binaries(
        Simulator(problem, threads=threads), points, keys, chosen, PER_BIN, network.errors
    )

    found = np.argwhere(np.isfinite(galaxies["resolved"][..., 0]))
    point, galaxy, column, place = rng.permutation(found)[:BINARIES].T
    if len(point) < 2:
        return None
    bins = chosen[point, column]
    count = galaxies["n_resolved"][point, galaxy, column]
    total = problem.noise_psd(points, chosen)[point, column] + galaxies["foreground"][point, galaxy, column]
    cut = coordinates.cut(problem.pass_ratio(points)[point] * total, bins)
    simulated = coordinates.forward(galaxies["resolved"][point, galaxy, column, place].astype(float), bins)
    with torch.no_grad():
        arguments = (
            as_tensor(points)[point],
            torch.from_numpy(bins)[:, None],
            torch.from_numpy(count).float()[:, None],
        )
        coefficients = network.coefficients(*arguments)[:, 0]
    emulated = BinaryFlow(coefficients, arguments[2][:, 0]).draw(cut, rng)

    shared = [cut, np.log(count), np.log(problem.grid.centres[bins]), *problem.stack(points)[point].T]
    features = []
    for place_in_bin, power, chirp in (simulated.T, emulated.T):
        own = [place_in_bin, power, np.log(power - cut + 1e-3)] + (
            [chirp, power - chirp] if network.chirps else []
        )
        features.append(np.column_stack([*own, *shared]))
    return held_out_accuracy(features[0], features[1], int(rng.integers(2**63)))


EMULATED_PER_SIMULATED = 4
"""Emulator draws are cheap, so take more, and leave the simulator's as the main source of noise."""
TESTED_CELLS = 200_000
MOST_BINARIES_SINGLY = 2e6

LIMITS = {
    "total_count_offset": {"median": 0.15, "q95": 0.25},
    "total_count_width_ratio": {"median": 0.05},
    "bin_count_offset": {"median": 0.05, "q95": 0.15, "worst_bin": 0.25},
    "bin_count_width_ratio": {"median": 0.05},
    "bin_spectrum_offset": {"median": 0.05, "q95": 0.15, "worst_bin": 0.25},
    "bin_spectrum_width_ratio": {"median": 0.05},
    "bin_zero_fraction_difference": {"q99": 0.05},
    "pit_count": {"value": 0.01},
    "pit_foreground": {"value": 0.01},
    "pit_total": {"value": 0.05},
    "classifier": {"value": 0.02},
}
BINARY_CLASSIFIER_LIMIT = 0.05


@dataclass(frozen=True)
class Check:
    """A statistic's distance from perfect. `floor` is what sampling noise alone gave."""

    statistic: str
    quantile: str
    value: float
    floor: float
    limit: float

    @property
    def passed(self) -> bool:
        """Error and noise add in quadrature, but too much noise excuses nothing. NaN fails."""
        return self.value <= math.hypot(self.limit, min(np.nan_to_num(self.floor), self.limit))


@dataclass(frozen=True)
class Validation:
    """Emulator against simulator.

    Attributes:
        parameters: The free parameters of each point, (points, free).
        measured: The simulator's galaxies against the emulator.
        floor: As many of the emulator's own galaxies against it, which is what a perfect emulator would show.
        example: The simulator's and the emulator's draws at one point.
        example_index: That point, the one nearest to the middle of the priors.
        binary_classifier: If the emulator has a flow of resolved binaries, the accuracy with which a network
            tells its draws from the simulator's.
        problem: The emulator's.
        realisations, seed, method, tolerance: As given to `validate`.
    """

    problem: Problem
    realisations: int
    seed: int
    method: str
    tolerance: float
    parameters: Floats
    measured: Discrepancy
    floor: Discrepancy
    example: tuple[Draws, Draws]
    example_index: int
    binary_classifier: float | None = None

    def summary(self) -> dict[str, dict[str, float]]:
        """Each statistic's distance from perfect."""
        return self.measured.summary()

    @property
    def checks(self) -> list[Check]:
        """Every statistic for which there was something to compare."""
        measured = self.measured.summary()
        floor = self.floor.summary()
        checks = [
            Check(name, quantile, measured[name][quantile], floor[name][quantile], self.tolerance * limit)
            for name, limits in LIMITS.items()
            for quantile, limit in limits.items()
            if name not in self.measured.uncompared
        ]
        if self.binary_classifier is not None:
            limit = self.tolerance * BINARY_CLASSIFIER_LIMIT
            checks.append(
                Check("binary_classifier", "value", abs(self.binary_classifier - 0.5), math.nan, limit)
            )
        return checks

    @property
    def passed(self) -> bool:
        """Whether every check does."""
        return all(check.passed for check in self.checks)

    @property
    def warnings(self) -> list[str]:
        noisy = dict.fromkeys(check.statistic for check in self.checks if check.floor > check.limit)
        message = f"noise exceeds the limit of {', '.join(noisy)}; raise realisations"
        return [message] if noisy else []

    def to_dict(self) -> dict[str, Any]:
        """What `validation.json` holds."""
        arrays = {
            group: {name: values.tolist() for name, values in getattr(self.measured, group).items()}
            for group in ("pit", "total", "per_bin")
        }
        return {
            "passed": self.passed,
            "warnings": self.warnings,
            "points": len(self.parameters),
            "realisations": self.realisations,
            "seed": self.seed,
            "method": self.method,
            "checks": [asdict(check) | {"passed": check.passed} for check in self.checks],
            "uncompared": sorted(self.measured.uncompared),
            "summary": self.summary(),
            "noise_floor": self.floor.summary(),
            "classifier_accuracy": self.measured.classifier,
            "binary_classifier_accuracy": self.binary_classifier,
            "parameters": dict(zip(self.problem.priors, self.parameters.T.tolist(), strict=True)),
            "frequency": self.problem.grid.centres.tolist(),
        } | arrays


@one_thread()
def validate(
    emulator: Emulator | PathLike,
    *,
    points: int = 20,
    realisations: int = 1000,
    seed: int = 0,
    method: str | None = None,
    tolerance: float = 1.0,
    threads: int | None = None,
    progress: bool = False,
) -> Validation:
    """Draw `points` from the hyperprior, and compare `realisations` simulated galaxies at each.

    Args:
        method: Of the simulator. The default is "binaries", or "aggregate" if n_binaries can pass 2e6.
        tolerance: A factor on every limit of the verdict.
        emulator: One, or its name or file.
        seed: Of the points and the galaxies.
        threads: Of the simulator.
        progress: Show a bar on stderr.
    """
    emulator = as_emulator(emulator)
    problem = emulator.problem
    seed = check_count(seed, "seed", 0)
    rng = np.random.default_rng(seed)
    points = check_count(points, "points", 1, 100_000)
    realisations = check_count(
        realisations, "realisations", 10, MAX_CELLS // (EMULATED_PER_SIMULATED * problem.grid.n_bins)
    )
    tolerance = check_number(tolerance, "tolerance", 1e-3, 1e3)
    is_large = problem.limits("n_binaries")[1] > MOST_BINARIES_SINGLY and "aggregate" in methods_for(
        problem, "cpu"
    )
    method = method or ("aggregate" if is_large else "binaries")
    simulator = Simulator(problem, method=method, threads=threads)
    quantiles = rng.random((points, len(problem.priors)))
    held_out = problem.from_quantiles(quantiles)
    central = int(np.square(quantiles - 0.5).sum(axis=1).argmin())

    measured, floor = (Tally(emulator, max(TESTED_CELLS // points, 1), rng) for _ in range(2))
    with progress_bar("validating", points, progress) as update:
        for i, (point_seed, twin_seed) in enumerate(rng.integers(2**63, size=(points, 2)).tolist()):
            point = select(held_out, i)
            simulated = simulator.sample(point, realisations, seed=point_seed)
            emulated = emulator.sample(point, EMULATED_PER_SIMULATED * realisations, seed=point_seed)
            if not np.isfinite(emulated.foreground).all() or emulated.n_resolved.min() < 0:
                raise InputError(f"the emulator draws values that are not finite, at held-out point {i + 1}")
            if i == central:
                example = simulated, emulated
            measured.add(point, simulated, emulated)
            floor.add(point, emulator.sample(point, realisations, seed=twin_seed), emulated)
            update(i + 1)
    settings = problem, realisations, seed, method, tolerance, problem.stack(held_out)
    results = measured.finish(), floor.finish(), example, central
    binaries = binary_accuracy(emulator, held_out, realisations, threads, rng) if emulator._binaries else None
    return Validation(*settings, *results, binaries)
