"""Compares the emulator's mixture with stock flows, given the same data, optimiser and time on one thread.

usage: python -m benchmarks.emulator.flows TRAINING_SET [SECONDS]

The stock flows learn the dequantised (ln N, ln(S + S_n)), from the same inputs as the emulator's network.
"""

import sys
import time
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
import zuko
from nflows import distributions, flows, transforms
from torch import Tensor, nn

from gbflow.emulator import Emulator
from gbflow.emulator.bin_flow_gradient import CompiledLogProb
from gbflow.emulator.network import Architecture, Network, as_tensor
from gbflow.simulator import Draws, Simulator
from gbflow.simulator.runtime.arrays import Hyperparameters, select
from gbflow.training.data import Batch, GalaxyData
from gbflow.training.discrepancy import compare_bins, compare_counts, error_quantiles
from gbflow.training.soap import Soap

POINTS, GALAXIES, LEARNING_RATE = 20, 1000, 5e-3
JITTER = 0.005
"""Added to ln(1 + S / S_n), because a continuous flow cannot give S = 0 a finite probability."""


class Mixture(nn.Module):
    def __init__(self, data: GalaxyData, backend: str) -> None:
        super().__init__()
        self.problem, self.network = data.problem, Network(data.problem, Architecture(backend=backend))
        first = data.first_galaxies()
        self.network.start_near(first["count"], first["y"])

    def loss(self, batch: Batch) -> Tensor:
        return -CompiledLogProb.apply(self.network(batch["parameters"]), batch["count"], batch["y"]).mean()

    def sample(self, params: Hyperparameters) -> Draws:
        return Emulator(self.problem, self.network).sample(params, GALAXIES, seed=0)


class Stock(nn.Module):
    """Three autoregressive spline transforms, each with two hidden layers of 64."""

    def __init__(self, data: GalaxyData, library: str) -> None:
        super().__init__()
        ours = Network(data.problem, Architecture())
        self.problem, self.inputs, self.features = data.problem, ours.inputs, ours.bin_features[:, 0]
        self.library, width = library, ours.inputs.width + 2
        first = self._dequantised(data.first_galaxies())
        self.mean, self.std = first.mean(0), first.std(0)
        if library == "zuko":
            self.flow: Any = zuko.flows.NSF(2, width, transforms=3, hidden_features=(64, 64))
        else:
            spline = transforms.MaskedPiecewiseRationalQuadraticAutoregressiveTransform
            options = {"num_bins": 8, "tails": "linear", "tail_bound": 5.0, "num_blocks": 1}
            layers = [(spline(2, 64, width, **options), transforms.ReversePermutation(2)) for _ in range(3)]
            self.flow = flows.Flow(
                transforms.CompositeTransform(chain(*layers)), distributions.StandardNormal([2])
            )

    def _dequantised(self, batch: Batch) -> Tensor:
        count, total = batch["count"], nn.functional.softplus(batch["y"])
        pair = (count + torch.rand_like(count)).log1p(), total + JITTER * torch.randn_like(total)
        return torch.stack(pair, dim=-1).flatten(0, -2)

    def _context(self, parameters: Tensor) -> Tensor:
        return self.inputs(parameters, torch.arange(len(self.features)), self.features).flatten(0, -2)

    def loss(self, batch: Batch) -> Tensor:
        x, context = (self._dequantised(batch) - self.mean) / self.std, self._context(batch["parameters"])
        return -(
            self.flow(context).log_prob(x) if self.library == "zuko" else self.flow.log_prob(x, context)
        ).mean()

    @torch.no_grad()
    def sample(self, params: Hyperparameters) -> Draws:
        context = self._context(as_tensor(params))
        x = (
            self.flow(context).sample((GALAXIES,))
            if self.library == "zuko"
            else self.flow.sample(GALAXIES, context).swapaxes(0, 1)
        )
        count, total = (x * self.std + self.mean).double().clamp(0, 20).expm1().unbind(-1)
        return Draws(count.long().numpy(), total.numpy() * self.problem.noise_psd(params))


def fit(model: Any, data: GalaxyData, seconds: float) -> int:
    """Train the model for this much processor time, and return the number of steps."""
    weights = list(model.parameters())
    optimiser = Soap([w for w in weights if w.ndim > 1], [w for w in weights if w.ndim == 1], LEARNING_RATE)
    model.loss(data.first_galaxies())  # compile before the clock starts
    started = time.process_time()
    for step, batch in enumerate(chain.from_iterable(repeat(data.train_dataloader()))):
        if (left := 1 - (time.process_time() - started) / seconds) <= 0:
            break
        for group in optimiser.param_groups:
            group["lr"] = LEARNING_RATE * min((step + 1) / 50, 1) * left**2
        optimiser.zero_grad()
        model.loss(batch).backward()
        nn.utils.clip_grad_norm_(weights, 100.0)
        optimiser.step()
    return step


def main(path: str, seconds: str = "120") -> None:
    torch.set_num_threads(1)
    data = GalaxyData(path)
    problem = data.problem
    held_out = problem.from_quantiles(np.random.default_rng(0).random((POINTS, len(problem.priors))))
    points = [select(held_out, i) for i in range(POINTS)]
    simulated = [
        Simulator(problem, method="aggregate").sample(p, GALAXIES, seed=i) for i, p in enumerate(points)
    ]
    print("offsets in simulator σ, as median / 95th percentile")
    for kind, library in ((Mixture, "zuko"), (Mixture, "nflows"), (Stock, "zuko"), (Stock, "nflows")):
        torch.manual_seed(0)
        model = kind(data, library)
        steps, rows = fit(model, data, float(seconds)), []
        for params, theirs in zip(points, simulated, strict=True):
            ours = model.sample(params)
            total = compare_counts(theirs.n_resolved.sum(axis=1), ours.n_resolved.sum(axis=1))["count_offset"]
            rows.append(compare_bins(theirs, ours, problem.noise_psd(params)) | {"total": total})
        names = "total", "count_offset", "spectrum_offset"
        offsets = {name: error_quantiles(np.abs([row[name] for row in rows])) for name in names}
        figures = "; ".join(f"{name} {q['median']:.3f} / {q['q95']:.3f}" for name, q in offsets.items())
        print(f"{kind.__name__} on {library}, {steps:,} steps: {figures}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
