"""Write a training-set file so that a crash cannot cost more than the shard being written.

HDF5 does not survive a kill while it updates its own bookkeeping. So the file is laid out whole before
any work starts, with one chunk per shard and dataset. Shards are then written straight into their chunks'
bytes, each followed by its checksum, and the bookkeeping never changes again.

Read training sets: galaxies drawn over the hyperprior, in checksummed shards of one HDF5 file.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..io import storage
from ..io.outputs import PathLike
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

    def __init__(self, file: h5py.File, header: storage.FileHeader) -> None:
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


def size_in_bytes(recipe: Recipe, points: int) -> int:
    return points * sum(prod(shape) * np.dtype(kind).itemsize for shape, kind in recipe.layout().values())


def lay_out(path: Path, recipe: Recipe, points: int) -> None:
    """Create the file with no shard in it. Where the file system allows, it takes no room yet."""

    def reserved() -> h5py.h5p.PropDCID:
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        return properties

    metadata = {"points": points, "shard_points": recipe.shard_points} | recipe.settings()
    with storage.create(path, "training set", recipe.problem, metadata) as file:
        checksums = np.zeros((-(-points // recipe.shard_points), DIGEST_BYTES), np.uint8)
        file.create_dataset("checksums", data=checksums)
        for name, (shape, kind) in recipe.layout().items():
            chunks = min(recipe.shard_points, points), *shape
            file.create_dataset(
                name, (points, *shape), kind, chunks=chunks, dcpl=reserved(), fill_time="never"
            )


class ShardWriter:
    def __init__(self, file: BinaryIO, offsets: dict[str, np.ndarray], checksums_at: int) -> None:
        self._file = file
        self._offsets = offsets
        self._checksums_at = checksums_at

    def write(self, index: int, shard: Shard) -> None:
        for name, values in shard.items():
            self._put(int(self._offsets[name][index]), values.data)
        self._put(self._checksums_at + DIGEST_BYTES * index, digest(index, shard))

    def _put(self, offset: int, data: memoryview | bytes) -> None:
        self._file.seek(offset)
        self._file.write(data)
        self._file.flush()


@contextmanager
def open_writer(path: Path, recipe: Recipe) -> Iterator[ShardWriter]:
    with storage.read(path, "training set") as (file, _):
        offsets = {name: _chunk_offsets(file[name]) for name in recipe.layout()}
        checksums_at = file["checksums"].id.get_offset()
    with path.open("r+b") as raw:
        yield ShardWriter(raw, offsets, checksums_at)
        os.fsync(raw.fileno())


def _chunk_offsets(dataset: h5py.Dataset) -> np.ndarray:
    rows = dataset.chunks[0]
    offsets = np.empty(-(-len(dataset) // rows), np.int64)
    dataset.id.chunk_iter(lambda chunk: offsets.__setitem__(chunk.chunk_offset[0] // rows, chunk.byte_offset))
    return offsets
