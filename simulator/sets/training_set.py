"""Read training sets: galaxies drawn over the hyperprior, in checksummed shards of one HDF5 file."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import h5py
import numpy as np

from ..files import storage
from ..files.outputs import PathLike
from ..problem import Problem
from ..runtime.arrays import Floats, Ints
from ..runtime.errors import InputError, check_count
from .recipe import Recipe, Shard

MAX_LOADED_CELLS = 500_000_000
DIGEST_BYTES = 32


def digest(index: int, shard: Shard) -> bytes:
    """SHA-256 of a shard's index and arrays."""
    checksum = hashlib.sha256(index.to_bytes(8, "little"))
    for values in shard.values():
        checksum.update(values.data)
    return checksum.digest()


@dataclass(frozen=True)
class TrainingSet:
    """A training set, or some of its points, in memory.

    Attributes:
        parameters: The free parameters, (points, free), in the order of `problem.priors`.
        n_resolved: (points, realisations, k), for k bins per point.
        foreground: (points, realisations, k), in 1/Hz.
        bins: Which bins those are, (points, k). None where every point has the whole grid.
        metadata: The sizes, seed and method that made it.
        resolved: If the set has them, a random few of each bin's resolved binaries: amplitude, frequency
            and frequency derivative, (points, realisations, k, binaries_per_bin, 3). Gaps are NaN.
            In a set with `errors` they are as a fit would measure them.
        problem: What was simulated.
    """

    problem: Problem
    parameters: Floats
    n_resolved: Ints
    foreground: Floats
    bins: Ints | None
    metadata: dict[str, Any]
    resolved: Floats | None = None

    @classmethod
    def load(cls, path: PathLike, max_points: int | None = None) -> "TrainingSet":
        """Read the whole set, or its first `max_points` points, and test the checksums."""
        with open_shards(path) as shards:
            points = (
                shards.points
                if max_points is None
                else min(shards.points, check_count(max_points, "max_points"))
            )
            if points * shards.recipe.realisations * shards.recipe.galaxy_cells > MAX_LOADED_CELLS:
                raise InputError(
                    f"galaxies times bins pass the limit of {MAX_LOADED_CELLS:,}; give max_points"
                )
            return shards.read_points(0, points)

    @property
    def noise_psd(self) -> Floats:
        """S_n of each point and bin, (points, 1, k)."""
        bins = slice(None) if self.bins is None else self.bins
        return self.problem.noise_psd(self.problem.unstack(self.parameters), bins)[:, None]


class ShardReader:
    """An open training-set file, finished or not."""

    def __init__(self, file: h5py.File, header: storage.Header) -> None:
        self._file = file
        self.metadata: dict[str, Any] = {
            "binaries_per_bin": 0,
            "design": "even",
            "errors": False,
            **header.metadata,
        }
        self.recipe = Recipe(header.problem, *(self.metadata[field.name] for field in fields(Recipe)[1:]))
        self.points: int = self.metadata["points"]
        self.shard_points: int = self.metadata["shard_points"]
        self._checksums = file["checksums"][()]
        self.n_shards = len(self._checksums)

    def rows(self, index: int) -> range:
        return range(index * self.shard_points, min((index + 1) * self.shard_points, self.points))

    def intact(self, index: int) -> Shard | None:
        """The shard, or None if it is unwritten or fails its checksum."""
        if index >= self.n_shards or not self._checksums[index].any():
            return None
        rows = self.rows(index)
        shard = {name: self._file[name][rows.start : rows.stop] for name in self.recipe.layout()}
        return shard if digest(index, shard) == self._checksums[index].tobytes() else None

    def require_finished(self) -> None:
        if missing := np.count_nonzero(~self._checksums.any(axis=1)):
            raise InputError(f"the set is unfinished: {missing:,} of its shards are missing; {_REPAIR}")

    def read(self, index: int) -> Shard:
        if (shard := self.intact(index)) is None:
            raise InputError(f"shard {index} is damaged: it fails its checksum; {_REPAIR}")
        return shard

    def read_points(self, start: int, stop: int) -> TrainingSet:
        first = start // self.shard_points
        shards = [self.read(index) for index in range(first, (stop - 1) // self.shard_points + 1)]
        rows = slice(start - first * self.shard_points, stop - first * self.shard_points)
        joined = {name: np.concatenate([shard[name] for shard in shards])[rows] for name in shards[0]}
        problem = self.recipe.problem
        parameters = np.stack([joined[f"parameters/{name}"] for name in problem.priors], axis=-1)
        galaxies = joined["n_resolved"], joined["foreground"], joined.get("bins")
        return TrainingSet(problem, parameters, *galaxies, self.metadata, joined.get("resolved"))


_REPAIR = "run the `gbflow simulate` command that made it again"


@contextmanager
def open_shards(path: PathLike, finished: bool = True) -> Iterator[ShardReader]:
    with storage.read(path, "training set") as (file, header):
        reader = ShardReader(file, header)
        if finished:
            reader.require_finished()
        yield reader
