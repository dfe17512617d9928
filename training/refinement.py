"""Make an emulator more accurate where a posterior lies, at the price of its range."""

from pathlib import Path

import numpy as np

from gbflow.emulator.model import Emulator, locate
from gbflow.simulator.io.outputs import PathLike, card_paths, guarded, refuse_existing
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, finite_array
from gbflow.simulator.runtime.errors import InputError, check_count, check_number
from gbflow.simulator.sets.generation import write_training_set

from .fitting import checkpoint_path, train

BINS_PER_POINT = 96
SHARED_REALISATIONS = 8
LEARNING_RATE = 1e-3
BINARY_POINTS = 60_000
BINS_WITH_BINARIES = 12
BINARIES_PER_BIN = 64


def narrow(problem: Problem, samples: Floats, sigmas: float) -> Problem:
    """Cut each prior to `sigmas` standard deviations around the samples' mean, but keep every sample."""
    samples = finite_array(samples, "the samples")
    if samples.ndim != 2 or samples.shape[1] != len(problem.priors):
        raise InputError(
            f"the samples need a column for each of {', '.join(problem.priors)}, not shape {samples.shape}"
        )
    priors = {}
    for (name, prior), values in zip(problem.priors.items(), samples.T, strict=True):
        if name in problem.switches:
            continue
        if values.min() < prior.low or values.max() > prior.high or values.min() == values.max():
            raise InputError(f"the samples of {name} must vary, and lie in its prior, {prior}")
        reach = sigmas * values.std()
        digits = 1 - int(np.floor(np.log10(values.std())))  # limits that a person can read and type
        low = min(round(float(values.mean() - reach), digits), values.min())
        high = max(round(float(values.mean() + reach), digits), values.max())
        priors[name] = prior.to_dict() | {"low": max(low, prior.low), "high": min(high, prior.high)}
    return problem.with_parameters(priors)


def set_path(out: Path) -> Path:
    """Where a refined emulator's training set goes."""
    return out.with_name(f"{out.stem}_set.h5")


def bins_path(out: Path) -> Path:
    """Where it goes halfway, if its resolved binaries' flow is refined too."""
    return out.with_name(f"{out.stem}_bins.h5")


def check_outputs(out: Path, force: bool, has_binaries: bool) -> None:
    """All that a refinement writes. An interrupted one may have left its own sets, cards and checkpoints."""
    refuse_existing([out, *card_paths(out)], force)
    ends = [out, bins_path(out)] if has_binaries else [out]
    beside = [*map(set_path, ends), *card_paths(set_path(out)), *ends[1:]]
    refuse_existing(beside, force, may_update=True)


def refine(
    emulator: PathLike,
    samples: Floats,
    out: PathLike,
    *,
    problem: Problem | None = None,
    sigmas: float = 6.0,
    points: int = 100_000,
    binary_points: int = 0,
    epochs: int = 2,
    seed: int = 0,
    threads: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Emulator:
    """Simulate around a posterior, train on from an emulator's weights, and write the result to `out`.

    The same call again finishes an interrupted one.

    Args:
        emulator: A shipped name or a file.
        samples: Of the posterior, (n, free), as `Chain.flat`.
        problem: That of the samples. The default is the emulator's.
        sigmas: The new range's half-width, in the posterior's standard deviations.
        binary_points: Points for a second set, with resolved binaries, on which their flow is then refined.
        points, epochs: The size of the new training set, and the passes over it.
        seed: Of the set and the training.
        threads: Of the simulator.
        force: Overwrite what is there.
        progress: Show a bar on stderr.
    """
    out = Path(out)
    parent = Emulator.load(emulator)
    problem = problem or parent.problem
    parent.problem.require_covers(problem, "the emulator", "the posterior")
    narrowed = narrow(problem, samples, check_number(sigmas, "sigmas", 1, 1e3))
    narrowed = narrowed if parent.problem.is_interacting else narrowed.without_interaction()
    points = check_count(points, "points", 2)
    if binary_points := check_count(binary_points, "binary_points", 0):
        check_count(binary_points, "binary_points", 2)
        parent._require_binaries()
    epochs = check_count(epochs, "epochs")
    seed = check_count(seed, "seed", 0, 2**32 - 1)
    halfway = bins_path(out) if binary_points else out
    with guarded([locate(emulator)]):
        check_outputs(out, force, bool(binary_points))

    def stage(start: PathLike, end: Path, only: str | None, size: int, bins: int, binaries: int) -> Emulator:
        # Where a point's tables cost more than its galaxy, several galaxies share them.
        shares = narrowed.population.is_costly and not binaries and size >= 2 * SHARED_REALISATIONS
        write_training_set(
            set_path(end),
            narrowed,
            points=size // SHARED_REALISATIONS if shares else size,
            realisations=SHARED_REALISATIONS if shares else 1,
            design="focused" if narrowed.population.is_costly and (shares or binaries) else "even",
            bins_per_point=bins if narrowed.grid.n_bins > bins else None,
            binaries_per_bin=binaries,
            errors=bool(binaries) and parent._require_binaries().errors,
            seed=seed + bool(binaries),
            threads=threads,
            resume=True,
            force=force,
            progress=progress,
        )
        config = {
            "seed_everything": seed,
            "model": {"start_from": str(start), "learning_rate": LEARNING_RATE, "only": only},
            "trainer": {"max_epochs": epochs, "enable_progress_bar": progress},
        }
        resume = not force and checkpoint_path(end).exists()
        return train(set_path(end), end, config, force=force, resume=resume)

    refined = stage(emulator, halfway, None, points, BINS_PER_POINT, 0)
    if binary_points:
        refined = stage(halfway, out, "binaries", binary_points, BINS_WITH_BINARIES, BINARIES_PER_BIN)
    return refined
