"""Write a training-set file so that a crash cannot cost more than the shard being written.

HDF5 does not survive a kill while it updates its own bookkeeping. So the file is laid out whole before
any work starts, with one chunk per shard and dataset. Shards are then written straight into their chunks'
bytes, each followed by its checksum, and the bookkeeping never changes again.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from ..files import storage
from .recipe import Recipe, Shard
from .training_set import DIGEST_BYTES, digest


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
