"""Training sets: galaxies at points drawn from the hyperprior, streamed to chunked HDF5."""

import time
from dataclasses import dataclass
from pathlib import Path
from shutil import disk_usage
from typing import Any

import numpy as np

from . import storage
from .arrays import Floats, Ints, Keys, select
from .draws import MAX_CELLS
from .errors import InputError, check_count
from .outputs import PathLike, refuse_existing
from .problem import Problem
from .progress import progress_bar
from .sampling import Simulator

SHARD = 256
"""Points that share one seeded stream. A longer set with the same seed starts with the shorter one."""
MAX_LOADED_CELLS = 500_000_000
_BATCH_CELLS, _CHUNK_CELLS, _BYTES_PER_CELL = 1 << 22, 1 << 16, 12


@dataclass(frozen=True)
class TrainingSet:
    """A training set in memory.

    Attributes:
        parameters: The free parameters, (points, free), in the order of `problem.priors`.
        n_resolved: (points, realisations, bins).
        foreground: (points, realisations, bins), in 1/Hz.
        metadata: The sizes, seed and method that made it.
    """

    problem: Problem
    parameters: Floats
    n_resolved: Ints
    foreground: Floats
    metadata: dict[str, Any]

    @classmethod
    def load(cls, path: PathLike, max_points: int | None = None) -> "TrainingSet":
        """Read the whole set, or its first `max_points` points."""
        with storage.read(path, "training set") as (file, header):
            points, realisations, bins = file["n_resolved"].shape
            rows = slice(min(points, max_points or points))
            if rows.stop * realisations * bins > MAX_LOADED_CELLS:
                raise InputError(f"galaxies times bins pass the limit of {MAX_LOADED_CELLS:,} held in memory")
            parameters = np.stack([file["parameters"][name][rows] for name in header.problem.priors], axis=-1)
            n_resolved, foreground = file["n_resolved"][rows], file["foreground"][rows]
            for name, values in (("n_resolved", n_resolved), ("foreground", foreground)):
                if not (np.isfinite(values) & (values >= 0)).all():
                    raise InputError(f"{name} holds values that are negative or not finite")
            header.problem.unstack(parameters)
        return cls(header.problem, parameters, n_resolved, foreground, header.metadata)


def write_training_set(
    path: PathLike,
    simulator: Simulator,
    *,
    points: int,
    realisations: int = 1,
    seed: int = 0,
    force: bool = False,
    progress: bool = False,
) -> None:
    """Simulate `realisations` galaxies at each of `points` draws from the hyperprior, and write them."""
    path, problem, started = Path(path), simulator.problem, time.perf_counter()
    problem.require_free("a training set")
    n_bins = problem.grid.n_bins
    points, seed = check_count(points, "points"), check_count(seed, "seed", 0)
    realisations = check_count(realisations, "realisations", 1, min(MAX_CELLS // n_bins, 100_000))
    refuse_existing([path], force)
    _check_room(path, points * realisations * n_bins * _BYTES_PER_CELL)

    metadata: dict[str, Any] = {
        "points": points,
        "realisations": realisations,
        "seed": seed,
        "method": simulator.method,
    }
    shape, cells = (points, realisations, n_bins), realisations * n_bins
    chunks = (min(max(_CHUNK_CELLS // cells, 1), points), realisations, n_bins)
    step = max(_BATCH_CELLS // cells, 1)
    with (
        storage.create(path, "training set", problem, metadata) as file,
        progress_bar("simulating", points, progress) as update,
    ):
        n_resolved = file.create_dataset("n_resolved", shape, np.int32, chunks=chunks, fletcher32=True)
        foreground = file.create_dataset("foreground", shape, np.float64, chunks=chunks, fletcher32=True)
        for name in problem.priors:
            file.create_dataset(f"parameters/{name}", (points,), np.float64, fletcher32=True)
        for first in range(0, points, SHARD):
            quantiles, keys = _shard(problem, seed, first // SHARD, realisations)
            shard, size = problem.from_quantiles(quantiles), min(SHARD, points - first)
            for name in problem.priors:
                file["parameters"][name][first : first + size] = shard[name][:size]
            for start in range(0, size, step):
                part = slice(start, min(start + step, size))
                draws = simulator.sample(select(shard, part), realisations, seed=keys[part])
                rows = slice(first + part.start, first + part.stop)
                n_resolved[rows], foreground[rows] = draws.n_resolved, draws.foreground
                update(rows.stop)
        metadata["seconds"] = round(time.perf_counter() - started, 2)


def _shard(problem: Problem, seed: int, index: int, realisations: int) -> tuple[Floats, Keys]:
    # The spawn key keeps these points apart from any that `default_rng(seed)` gives for validation.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
    return rng.random((SHARD, len(problem.priors))), rng.integers(
        2**64, size=(SHARD, realisations), dtype=np.uint64
    )


def _check_room(path: Path, size: int) -> None:
    free = disk_usage(next(parent for parent in path.absolute().parents if parent.exists())).free
    if size > free:
        raise InputError(
            f"{path} would take {size / 1e9:,.1f} GB, but its disk has {free / 1e9:,.1f} GB free"
        )
