"""Batches of galaxies, streamed from a training set, with whole parameter points held out for validation."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from gbflow.emulator.binary_flow import Coordinates
from gbflow.emulator.network import as_tensor, log_foreground
from gbflow.simulator.runtime.errors import InputError, check_count, check_number
from gbflow.simulator.sets.training_set import TrainingSet, open_shards

Batch = dict[str, Tensor]
"""`parameters` (galaxies, all); `count`, `y` = ln(S / S_n) and perhaps `bins`, each (galaxies, k).

A batch of whole points has `count` and `y` of (points, realisations, k), and one row of the rest for each.
A set with resolved binaries adds their `cut`, (galaxies, k), and `binaries`, (galaxies, k, n, 3).
"""

Block = tuple[range, ...]
"""Runs of galaxies that are held in memory, and shuffled, together."""

SHARDS_PER_BLOCK = 8


def binary_coordinates(part: TrainingSet) -> Batch:
    """The set's resolved binaries as rows of (u, t, c), and their cuts."""
    assert part.resolved is not None
    problem = part.problem
    coordinates = Coordinates(part.problem, part.metadata["errors"])
    bins = np.arange(problem.grid.n_bins) if part.bins is None else part.bins[:, None]
    ratio = problem.pass_ratio(problem.unstack(part.parameters))[:, None, None]
    arrays = {
        "cut": coordinates.cut(ratio * (part.noise_psd + part.foreground), bins),
        "binaries": coordinates.forward(part.resolved, bins[..., None]),
    }
    return {name: torch.from_numpy(values).float().flatten(0, 1) for name, values in arrays.items()}


class Galaxies(Dataset[Batch]):
    """A training set's galaxies, point by point, or else its points. It holds one block at a time."""

    def __init__(self, path: str, by_point: bool = False) -> None:
        self._path = path
        self._by_point = by_point
        self._block: Block = ()
        self._loaded: Batch = {}

    def __getitem__(self, key: tuple[Block, Tensor]) -> Batch:
        block, rows = key
        if block != self._block:
            self._block = ()
            self._loaded = {}
            runs = [self.read(run) for run in block]
            self._block = block
            self._loaded = {name: torch.cat([run[name] for run in runs]) for name in runs[0]}
        return {name: values[rows] for name, values in self._loaded.items()}

    def read(self, galaxies: range) -> Batch:
        with open_shards(self._path) as shards:
            n = 1 if self._by_point else shards.recipe.realisations
            part = shards.read_points(galaxies.start // n, -(-galaxies.stop // n))
        last = int(not self._by_point)
        batch = {
            "parameters": as_tensor(part.problem.unstack(part.parameters)).repeat_interleave(n, dim=0),
            "count": torch.from_numpy(part.n_resolved).float().flatten(0, last),
            "y": torch.from_numpy(log_foreground(part.foreground, part.noise_psd)).float().flatten(0, last),
        }
        if part.bins is not None:
            batch["bins"] = torch.from_numpy(part.bins).long().repeat_interleave(n, dim=0)
        if part.resolved is not None:
            batch |= binary_coordinates(part)
        return {name: values[galaxies.start % n :][: len(galaxies)] for name, values in batch.items()}


class BlockSampler(Sampler[tuple[Block, Tensor]]):
    """One process's batches: its share of the shards in a random order, shuffled within blocks of them.

    The order depends on the epoch alone, so a resumed run sees the batches it would have seen.
    Every process gets the same number of batches, or DDP would wait for ever.
    """

    def __init__(self, galaxies: range, shard_size: int, batch_size: int, rank: int, world: int) -> None:
        starts = range(galaxies.start // shard_size * shard_size, galaxies.stop, shard_size)
        self._runs = [range(max(s, galaxies.start), min(s + shard_size, galaxies.stop)) for s in starts]
        self._share = max(len(galaxies) // world, 1)
        self._skip = rank * self._share % len(galaxies)
        self._batch_size = batch_size
        self._epoch = 0
        self._block_size = batch_size * max(SHARDS_PER_BLOCK * shard_size // batch_size, 1)

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return -(-self._share // self._batch_size)

    def __iter__(self) -> Iterator[tuple[Block, Tensor]]:
        rng = np.random.default_rng(self._epoch)
        runs = [self._runs[i] for i in rng.permutation(len(self._runs))]
        ends = np.cumsum([len(run) for run in runs])
        for first in range(self._skip, self._skip + self._share, self._block_size):
            last = min(first + self._block_size, self._skip + self._share)
            touched = range(np.searchsorted(ends, first, "right"), np.searchsorted(ends, last) + 1)
            starts = {i: int(ends[i]) - len(runs[i]) for i in touched}
            block = tuple(runs[i][max(first - start, 0) : last - start] for i, start in starts.items())
            for rows in torch.from_numpy(rng.permutation(last - first)).split(self._batch_size):
                yield block, rows


class GalaxyData(LightningDataModule):
    """The training set.

    Args:
        path: A file written by `gbflow simulate`. It may be larger than memory.
        batch_size: Galaxies per step and process. Each brings all its bins.
        validation_fraction: The share of parameter points held out, with all their realisations.
        by_point: Count `batch_size` in parameter points, whose realisations then share a pass of the network.
    """

    def __init__(
        self, path: str, batch_size: int = 32, validation_fraction: float = 0.03, by_point: bool = False
    ) -> None:
        super().__init__()
        self.path = path
        self.batch_size = check_count(batch_size, "data.batch_size")
        fraction = check_number(validation_fraction, "data.validation_fraction", 1e-9, 0.9)
        with open_shards(path) as shards:
            points = shards.points
            realisations = 1 if by_point else shards.recipe.realisations
        self.by_point = by_point
        if by_point and shards.recipe.binaries_per_bin:
            raise InputError("data.by_point does not apply to a set with resolved binaries")
        if points < 2:
            raise InputError(f"{path} has one parameter point, but training needs one more to hold out")
        # The points are independent draws, so the first ones are a random sample.
        n_held_out = min(max(round(fraction * points), 1), points - 1)
        self.held_out = range(n_held_out * realisations)
        self.training = range(self.held_out.stop, points * realisations)
        self._shard_size = shards.shard_points * realisations
        self.problem = shards.recipe.problem
        self.has_binaries = bool(shards.recipe.binaries_per_bin)
        self.origin = shards.metadata | {"file": Path(path).name, "held_out_points": n_held_out}

    def first_galaxies(self) -> Batch:
        return Galaxies(self.path, self.by_point).read(self.training[: self._shard_size])

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.training, self.batch_size)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.held_out, 4 * self.batch_size)

    def _loader(self, galaxies: range, batch_size: int) -> DataLoader[Batch]:
        rank, world = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        sampler = BlockSampler(galaxies, self._shard_size, batch_size, rank, world)
        return DataLoader(Galaxies(self.path, self.by_point), batch_size=None, sampler=sampler)
