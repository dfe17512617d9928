"""Make an emulator more accurate where a posterior lies, at the price of its range."""

from pathlib import Path

import numpy as np

from gbflow.emulator.model import Emulator
from gbflow.simulator.arrays import Floats
from gbflow.simulator.errors import InputError, check_count, check_number
from gbflow.simulator.generation import write_training_set
from gbflow.simulator.outputs import PathLike, card_paths, refuse_existing
from gbflow.simulator.problem import Problem

from .fitting import checkpoint_path, train

BINS_PER_POINT = 96
LEARNING_RATE = 1e-3


def narrow(problem: Problem, samples: Floats, sigmas: float) -> Problem:
    """Cut each prior to `sigmas` standard deviations around the samples' mean, but keep every sample."""
    samples = np.asarray(samples, float)
    if samples.ndim != 2 or samples.shape[1] != len(problem.priors) or not np.isfinite(samples).all():
        raise InputError(
            f"the samples must be finite and of shape (n, {len(problem.priors)}), not {samples.shape}"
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


def refine(
    emulator: PathLike,
    samples: Floats,
    out: PathLike,
    *,
    problem: Problem | None = None,
    sigmas: float = 6.0,
    points: int = 100_000,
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
    """
    out, parent = Path(out), Emulator.load(emulator)
    problem = problem or parent.problem
    parent.problem.require_covers(problem, "the emulator", "the posterior")
    narrowed = narrow(problem, samples, check_number(sigmas, "sigmas", 1, 1e3))
    check_count(points, "points", 2)
    check_count(epochs, "epochs")
    check_count(seed, "seed", 0, 2**32 - 1)
    if out.resolve() == Path(emulator).resolve():
        raise InputError(f"{out} is the emulator to refine; choose another output")
    refuse_existing([out, *card_paths(out)], force)

    bins = BINS_PER_POINT if problem.grid.n_bins > BINS_PER_POINT else None
    write_training_set(
        set_path(out),
        narrowed,
        points=points,
        bins_per_point=bins,
        seed=seed,
        threads=threads,
        resume=True,
        force=force,
        progress=progress,
    )
    config = {
        "seed_everything": seed,
        "model": {"start_from": str(emulator), "learning_rate": LEARNING_RATE},
        "trainer": {"max_epochs": epochs, "enable_progress_bar": progress},
    }
    return train(set_path(out), out, config, force=force, resume=not force and checkpoint_path(out).exists())
