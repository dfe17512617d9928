"""The classifier two-sample test: can a network tell two sets of rows apart?"""

import math

import numpy as np
import torch
import zuko
from torch.nn.functional import binary_cross_entropy_with_logits

from gbflow.simulator.runtime.arrays import Floats

from .machine import single_precision

STEPS = 600
BATCH = 512
LEARNING_RATE = 1e-2


@torch.enable_grad()
@single_precision()
def held_out_accuracy(first: Floats, second: Floats, seed: int) -> float:
    """Train on half of the rows of each set, (n, features), and score the rest. Chance is 0.5.

    Row i of both sets falls on the same side, so what a pair shares cannot leak into the score.
    It is NaN if any row is not finite, because the network would then score exactly as chance does.
    """
    rows = torch.from_numpy(np.stack([first, second], axis=1)).float()
    rows = (rows - rows.mean(dim=(0, 1))) / (rows.std(dim=(0, 1)) + 1e-6)
    labels = torch.tensor([[0.0], [1.0]])
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        training, held_out = rows[torch.randperm(len(rows))].chunk(2)
        network = zuko.nn.MLP(rows.shape[-1], 1, (64, 64), activation=torch.nn.SiLU)
        optimiser = torch.optim.Adam(network.parameters())
        steps = min(STEPS, 20 + 20 * len(training) // BATCH)
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
            optimiser.zero_grad()
            logits = network(training[torch.randint(len(training), (BATCH,))])
            binary_cross_entropy_with_logits(logits, labels.expand_as(logits)).backward()
            optimiser.step()
    with torch.no_grad():
        logits = network(held_out)
    return float(((logits > 0) == labels).float().mean()) if logits.isfinite().all() else math.nan
