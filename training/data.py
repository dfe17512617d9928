"""Batches of galaxies from a training set, with whole parameter points held out for validation."""

from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from gbflow.emulator.network import encode, log_foreground
from gbflow.simulator.arrays import Ints
from gbflow.simulator.errors import InputError, check_count, check_number
from gbflow.simulator.training_set import TrainingSet

Batch = tuple[Tensor, Tensor, Tensor]
"""Encoded parameters (galaxies, free), then counts and y = ln(S / S_n), each (galaxies, bins)."""


class Galaxies(Dataset[Batch]):
    """Every realisation of some of a training set's points."""

    def __init__(self, training_set: TrainingSet, rows: Ints) -> None:
        problem = training_set.problem
        points = problem.unstack(training_set.parameters[rows])
        y = log_foreground(problem, points, training_set.foreground[rows])
        self.encoded = encode(problem, points).repeat_interleave(y.shape[1], dim=0)
        self.count = torch.from_numpy(training_set.n_resolved[rows]).float().flatten(0, 1)
        self.y = torch.from_numpy(y).float().flatten(0, 1)

    def __len__(self) -> int:
        return len(self.encoded)

    def __getitems__(self, rows: list[int]) -> Batch:
        return self.encoded[rows], self.count[rows], self.y[rows]


class GalaxyData(LightningDataModule):
    """The training set.

    Args:
        path: A file written by `gbflow simulate`.
        batch_size: Galaxies per step. Each brings all its bins.
        validation_fraction: The share of parameter points held out, with all their realisations.
    """

    def __init__(self, path: str, batch_size: int = 32, validation_fraction: float = 0.03) -> None:
        super().__init__()
        self.batch_size = check_count(batch_size, "data.batch_size")
        fraction = check_number(validation_fraction, "data.validation_fraction", 1e-6, 0.9)
        training_set = TrainingSet.load(path)
        rows = np.arange(len(training_set.parameters))
        if len(rows) < 2:
            raise InputError(f"{path} has one parameter point, but training needs one more to hold out")
        # The points are independent draws, so the first ones are a random sample.
        n_held_out = min(max(round(fraction * len(rows)), 1), len(rows) - 1)
        self.held_out = Galaxies(training_set, rows[:n_held_out])
        self.training = Galaxies(training_set, rows[n_held_out:])
        self.problem = training_set.problem
        self.origin = training_set.metadata | {"file": Path(path).name, "held_out_points": n_held_out}

    def train_dataloader(self) -> DataLoader[Batch]:
        # This sampler shuffles by epoch number, so a resumed run sees the batches it would have seen.
        world, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        order = DistributedSampler[Batch](self.training, num_replicas=world, rank=rank)
        return DataLoader(self.training, self.batch_size, sampler=order, collate_fn=tuple)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.held_out, 4 * self.batch_size, collate_fn=tuple)
