"""The HDF5 file of a training set: `TrainingSet`, and the reading and writing of checksummed shards.

A crash while writing costs at most the shard that is being written. HDF5 does not survive being killed while
it updates its own metadata, so the whole file is laid out before any work starts, with one chunk for each
shard and dataset. Shards are then written directly into their chunks' bytes, each followed by its checksum,
and HDF5's metadata never changes again.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from math import ceil, prod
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

MAX_LOADED_VALUES = 500_000_000
"""The most galaxies times bins that `TrainingSet.load` reads into memory."""
DIGEST_BYTES = 32
_REPAIR = "run the `gbflow simulate` command that made it again"


def digest(index: int, shard: Shard) -> bytes:
    """Return the SHA-256 checksum of a shard's index and arrays."""
    checksum = hashlib.sha256(index.to_bytes(8, "little"))
    for values in shard.values():
        checksum.update(values.data)
    return checksum.digest()


@dataclass(frozen=True)
class TrainingSet:
    """A training set, or its first part, in memory.

    It has `realisations` galaxies at each of `points` sets of hyperparameters, and k bins of each galaxy.

    Attributes:
        problem: The problem that was simulated.
        parameters: The free hyperparameters, (points, free), in the order of `problem.priors`.
        n_resolved: The number of resolved binaries, (points, realisations, k).
        foreground: The foreground PSD in 1/Hz, (points, realisations, k).
        bins: The indices of the k bins, (points, k), or None if every galaxy has the whole grid.
        metadata: The sizes, the seed and the method with which the set was made.
        resolved: A random sample of each bin's resolved binaries, (points, realisations, k,
            binaries_per_bin, 3), or None if none were kept. The columns are the amplitude, the frequency in
            Hz and its derivative in Hz/s, and unused rows are NaN. In a set made with `errors`, the values
            include measurement errors.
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
        """Read a training set, and verify its checksums.

        Args:
            path: A file written by `write_training_set`.
            max_points: Read at most this many sets of hyperparameters, from the start. The default is all.

        Returns:
            The training set.
        """
        with open_shards(path) as shards:
            points = shards.points
            if max_points is not None:
                points = min(points, check_count(max_points, "max_points"))
            if points * shards.recipe.realisations * shards.recipe.galaxy_size > MAX_LOADED_VALUES:
                limit = f"the limit of {MAX_LOADED_VALUES:,}"
                raise InputError(f"galaxies times bins pass {limit}; give max_points")
            return shards.read_points(0, points)

    @property
    def noise_psd(self) -> Floats:
        """The instrument's noise PSD S_n in 1/Hz, for each set of hyperparameters and bin, (points, 1, k)."""
        bins = slice(None) if self.bins is None else self.bins
        return self.problem.noise_psd(self.problem.unstack(self.parameters), bins)[:, None]


class ShardReader:
    """An open training-set file, which may be unfinished.

    Attributes:
        metadata: The sizes and settings in the file's header.
        recipe: The problem and the settings from which the shards are made.
        points: The number of sets of hyperparameters in the finished set.
        shard_points: The number of those in a full shard.
        n_shards: The number of shards in the finished set.
    """

    def __init__(self, file: h5py.File, header: storage.FileHeader) -> None:
        self._file = file
        absent_in_old_files: dict[str, Any] = {"binaries_per_bin": 0, "design": "even", "errors": False}
        self.metadata = absent_in_old_files | header.metadata
        self.recipe = Recipe(header.problem, *(self.metadata[field.name] for field in fields(Recipe)[1:]))
        self.points: int = self.metadata["points"]
        self.shard_points: int = self.metadata["shard_points"]
        self._checksums = file["checksums"][()]
        self.n_shards = len(self._checksums)

    def rows(self, index: int) -> range:
        """Return the indices of the sets of hyperparameters that a shard holds."""
        return range(index * self.shard_points, min((index + 1) * self.shard_points, self.points))

    def intact(self, index: int) -> Shard | None:
        """Return a shard, or None if it is unwritten or fails its checksum."""
        if index >= self.n_shards or not self._checksums[index].any():
            return None
        rows = self.rows(index)
        shard = {name: self._file[name][rows.start : rows.stop] for name in self.recipe.layout()}
        return shard if digest(index, shard) == self._checksums[index].tobytes() else None

    def require_finished(self) -> None:
        """Raise an `InputError` if any shard has not been written."""
        if missing := np.count_nonzero(~self._checksums.any(axis=1)):
            raise InputError(f"the set is unfinished: {missing:,} of its shards are missing; {_REPAIR}")

    def read(self, index: int) -> Shard:
        """Return a shard, or raise an `InputError` if it is damaged."""
        if (shard := self.intact(index)) is None:
            raise InputError(f"shard {index} is damaged: it fails its checksum; {_REPAIR}")
        return shard

    def read_points(self, start: int, stop: int) -> TrainingSet:
        """Return the sets of hyperparameters from `start` up to `stop`, with their galaxies."""
        first = start // self.shard_points
        shards = [self.read(index) for index in range(first, (stop - 1) // self.shard_points + 1)]
        rows = slice(start - first * self.shard_points, stop - first * self.shard_points)
        joined = {name: np.concatenate([shard[name] for shard in shards])[rows] for name in shards[0]}
        problem = self.recipe.problem
        parameters = np.stack([joined[f"parameters/{name}"] for name in problem.priors], axis=-1)
        galaxies = joined["n_resolved"], joined["foreground"], joined.get("bins")
        return TrainingSet(problem, parameters, *galaxies, self.metadata, joined.get("resolved"))


@contextmanager
def open_shards(path: PathLike, finished: bool = True) -> Iterator[ShardReader]:
    """Yield a reader of the training set at `path`. With `finished`, refuse a set that lacks any shard."""
    with storage.read(path, "training set") as (file, header):
        reader = ShardReader(file, header)
        if finished:
            reader.require_finished()
        yield reader


def size_in_bytes(recipe: Recipe, points: int) -> int:
    """Return the total size of the arrays of a set with `points` sets of hyperparameters."""
    return points * sum(prod(shape) * np.dtype(dtype).itemsize for shape, dtype in recipe.layout().values())


def lay_out(path: Path, recipe: Recipe, points: int) -> None:
    """Create the file with no shard in it. On a file system with sparse files, it takes no room yet."""
    metadata = {"points": points, "shard_points": recipe.shard_points} | recipe.settings()
    with storage.create(path, "training set", recipe.problem, metadata) as file:
        checksums = np.zeros((ceil(points / recipe.shard_points), DIGEST_BYTES), np.uint8)
        file.create_dataset("checksums", data=checksums)
        for name, (shape, dtype) in recipe.layout().items():
            # Allocating every chunk at once fixes the offsets to which the shards are written.
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            chunks = min(recipe.shard_points, points), *shape
            file.create_dataset(name, (points, *shape), dtype, chunks=chunks, dcpl=early, fill_time="never")


@dataclass
class ShardWriter:
    """Writes shards directly into the bytes of a file that `lay_out` has created.

    Attributes:
        file: The file, open for binary updates.
        offsets: For each dataset, the checksums included, the byte at which each shard's part starts.
    """

    file: BinaryIO
    offsets: dict[str, Ints]

    def write(self, index: int, shard: Shard) -> None:
        """Write a shard's arrays, and then the checksum that marks it as complete."""
        for name, values in shard.items():
            self._put(int(self.offsets[name][index]), values.data)
        self._put(int(self.offsets["checksums"][index]), digest(index, shard))

    def _put(self, offset: int, data: memoryview | bytes) -> None:
        self.file.seek(offset)
        self.file.write(data)
        self.file.flush()


@contextmanager
def open_writer(path: Path, recipe: Recipe) -> Iterator[ShardWriter]:
    """Yield a writer for the file at `path`, and flush the file to the disk at the end."""
    with storage.read(path, "training set") as (file, _):
        offsets = {name: _chunk_offsets(file[name]) for name in recipe.layout()}
        checksums = file["checksums"]
        offsets["checksums"] = checksums.id.get_offset() + DIGEST_BYTES * np.arange(len(checksums))
    with path.open("r+b") as raw:
        yield ShardWriter(raw, offsets)
        os.fsync(raw.fileno())


def _chunk_offsets(dataset: h5py.Dataset) -> Ints:
    """Return the position in the file, in bytes, of each of the dataset's chunks."""
    rows = dataset.chunks[0]
    offsets = np.empty(ceil(len(dataset) / rows), np.int64)
    dataset.id.chunk_iter(lambda chunk: offsets.__setitem__(chunk.chunk_offset[0] // rows, chunk.byte_offset))
    return offsets
