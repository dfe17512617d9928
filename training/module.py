"""The Lightning module: maximum likelihood for the emulator's network.

`BinFlow.log_prob` and its gradient in one compiled pass. On a CPU, autograd spends most of a step there.
"""

import math
import time
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from gbflow.emulator import bin_flow
from gbflow.emulator import bin_flow_kernels as pieces
from gbflow.emulator.bin_flow_gradient import (
    pull_back_component,
    pull_back_knots,
    pull_back_spline,
    weigh_components,
)
from gbflow.emulator.bin_flow_kernels import kernel, log_normal_density, quick_exp
from gbflow.emulator.model import Emulator, fingerprint
from gbflow.emulator.network import Architecture, BinaryNetwork, Network
from gbflow.simulator.problem import differences
from gbflow.simulator.runtime.arrays import Singles
from gbflow.simulator.runtime.errors import InputError, check_names, check_number

from .data import Batch, GalaxyData
from .soap import Soap


class CompiledLogProb(torch.autograd.Function):
    """`apply(coefficients, count, y)` is `BinLaw(coefficients).log_prob(count, y)`, for CPU tensors."""

    @staticmethod
    def forward(context: Any, coefficients: Tensor, count: Tensor, y: Tensor) -> Tensor:
        rows = coefficients.detach().float().flatten(0, -2).contiguous()
        gradient = torch.zeros_like(rows)
        values = rows.new_empty(count.numel())
        _log_prob(
            rows.numpy(), count.flatten().numpy(), y.flatten().numpy(), values.numpy(), gradient.numpy()
        )
        context.gradient = gradient.view(coefficients.shape)
        return values.view(count.shape)

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        return context.gradient * upstream[0][..., None, None], None, None


@kernel
def _log_prob(
    coefficients: Singles, counts: Singles, ys: Singles, values: Singles, gradient: Singles
) -> None:
    """Equation (Q) of docs/method.md, per cell. `gradient` must start as zeros."""
    components = len(coefficients) // len(counts)
    knots = pieces.new_knots(coefficients)
    by_knots = pieces.new_knots(coefficients)
    second = pieces.second_spline(coefficients)
    terms = np.empty(components)
    for cell in range(len(counts)):
        count = np.float64(counts[cell])
        y = np.float64(ys[cell])
        first = cell * components
        top = -math.inf
        for k in range(components):
            row = first + k
            centre, per_width = pieces.count_scale(coefficients, row)
            surprise = pieces.soft_clip((2 * math.sqrt(count + 0.5) - centre) * per_width, bin_flow.CLIP)
            zero, location, log_scale, _ = pieces.foreground_law(coefficients, row, surprise)
            sign = 1.0 if y == -math.inf else -1.0
            term = coefficients[row, pieces.LOGIT] + pieces.log_sigmoid(sign * zero)
            by_law = sign / (1 + quick_exp(sign * zero)), 0.0, 0.0
            if y > -math.inf:
                pieces.fill_knots(coefficients, row, second, knots)
                per_scale = quick_exp(-log_scale)
                standard = (y - location) * per_scale
                z, slope = pieces.spline(knots, standard)
                term += log_normal_density(z) + math.log(slope) - log_scale
                by_standard = pull_back_spline(knots, standard, -z, 1.0, by_knots)
                pull_back_knots(coefficients, row, second, knots, by_knots, gradient)
                by_law = by_law[0], -by_standard * per_scale, -(by_standard * standard + 1)
            terms[k] = term + pull_back_component(coefficients, row, count, by_law, knots, by_knots, gradient)
            top = max(top, terms[k])

        total = 0.0
        for k in range(components):
            terms[k] = quick_exp(terms[k] - top) if terms[k] - top > -30 else 0.0
            total += terms[k]
        norm = pieces.log_weight_norm(coefficients, first, components)
        values[cell] = top + math.log(total) - norm
        weigh_components(coefficients, first, terms, total, norm, gradient)


WARMUP_STEPS = 50
MOST_STARTING_BINARIES = 1_000_000


class FlowModule(LightningModule):
    """The emulator's network and its optimiser.

    Args:
        components: Flows in each bin's mixture.
        spline_bins: Segments of each spline.
        hidden: Widths of the network's hidden layers.
        bins_per_band: Neighbouring bins that share one set of weights, with frequency as an input.
            1 gives every bin its own weights; null shares one set among all.
        learning_rate: The peak rate. It falls to zero at the last step.
        backend: The library of the network and the splines, "zuko" or "nflows".
        start_from: An emulator whose range covers the training set. Training starts from its weights and
            keeps its architecture.
        only: "bins" or "binaries" trains just that flow, and keeps the other from `start_from`. By default
            the resolved binaries' flow is trained too, if the set holds any.
    """

    def __init__(
        self,
        components: int = Architecture.components,
        spline_bins: int = Architecture.spline_bins,
        hidden: tuple[int, ...] = Architecture.hidden,
        bins_per_band: int | None = Architecture.bins_per_band,
        learning_rate: float = 5e-3,
        backend: str = Architecture.backend,
        start_from: str | None = None,
        only: str | None = None,
    ) -> None:
        super().__init__()
        check_names([only] if only else [], ("bins", "binaries"), "model.only")
        if only == "binaries" and start_from is None:
            raise InputError("model.only=binaries needs model.start_from, for the flows that it leaves alone")
        self.only = only
        self.architecture = Architecture(components, spline_bins, hidden, bins_per_band, backend)
        self._parent = None if start_from is None else Emulator.load(start_from)
        self._ancestry = {}
        if self._parent:
            inherited = self._parent._network.architecture
            if self.architecture not in (Architecture(), inherited):
                field, ours, theirs = next(differences(asdict(self.architecture), asdict(inherited)))
                raise InputError(f"model.{field} is {ours}, but {start_from} has {theirs}; leave it out")
            self.architecture = inherited
            self._ancestry = {"parent": {"name": start_from, "weights": fingerprint(self._parent, True)}}
        self.learning_rate = check_number(learning_rate, "model.learning_rate", 1e-8, 1.0)
        self.history: list[dict[str, float]] = []
        self._batches = 0

    @property
    def data(self) -> GalaxyData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        parent = self._parent
        problem = self.data.problem
        first = self.data.first_galaxies()
        if self.only == "binaries" and not self.data.has_binaries:
            raise InputError(f"{self.data.path} holds no resolved binaries; simulate with --binaries_per_bin")
        self._trains_bins = self.only != "binaries"
        self._trains_binaries = self.only != "bins" and self.data.has_binaries
        if parent:
            parent.problem.require_covers(problem, "the emulator", "the training set")
        shape = problem, self.architecture, parent._network.inputs.ranges if parent else None
        self.network = Network(*shape).requires_grad_(self._trains_bins)
        if parent:
            self.network.load_state_dict(parent._network.state_dict())
        else:
            self.network.start_near(first["count"], first["y"])

        self.binaries: BinaryNetwork | None = None
        errors = bool(self.data.origin["errors"])
        if parent and parent._binaries and (parent._binaries.errors == errors or not self._trains_binaries):
            self.binaries = BinaryNetwork(*shape, parent._binaries.errors).requires_grad_(
                self._trains_binaries
            )
            self.binaries.load_state_dict(parent._binaries.state_dict())
        elif self._trains_binaries:
            rows = first["binaries"][first["binaries"][..., 0].isfinite()][:MOST_STARTING_BINARIES]
            if not len(rows):
                raise InputError(f"the first galaxies of {self.data.path} resolve no binary to learn from")
            self.binaries = BinaryNetwork(*shape, errors)
            self.binaries.start_near(rows)

    def configure_optimizers(self) -> Any:
        named = {name: weights for name, weights in self.named_parameters() if weights.requires_grad}
        matrices, vectors = ([p for n, p in named.items() if n.endswith(end)] for end in ("weight", "bias"))
        optimizer = Soap(matrices, vectors, self.learning_rate)
        total = self.trainer.estimated_stepping_batches
        if not 0 < total < math.inf:
            raise InputError(
                "set trainer.max_epochs or trainer.max_steps above 0: the learning rate falls to 0 there"
            )
        schedule = LambdaLR(
            optimizer, lambda step: min((step + 1) / WARMUP_STEPS, 1) * max(1 - step / total, 0) ** 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def loss(self, batch: Batch) -> Tensor:
        """Negative log-probability in nats: per bin, plus per place for a resolved binary."""
        parts = [self._bin_loss(batch)] if self._trains_bins else []
        if self._trains_binaries and self.binaries:
            law = self.binaries.law(batch["parameters"], batch.get("bins"), batch["count"])
            rows = batch["binaries"]
            cut = batch["cut"][..., None]
            log_prob = law.training_score(rows.nan_to_num(0.5), cut, bool(self.binaries.chirps))
            parts.append(-(log_prob * rows[..., 0].isfinite()).mean())
        return torch.stack(parts).sum()

    def _bin_loss(self, batch: Batch) -> Tensor:
        coefficients = self.network(batch["parameters"], batch.get("bins"))
        if batch["y"].ndim == 3:
            coefficients = coefficients[:, None].expand(*batch["y"].shape, -1, -1)
        if coefficients.is_cpu:
            return -CompiledLogProb.apply(coefficients, batch["count"], batch["y"]).mean()
        return -self.network.law(coefficients).log_prob(batch["count"], batch["y"]).mean()

    def on_train_start(self) -> None:
        """Set the schedule by the step alone: a resumed run may be longer, or its checkpoint hold none."""
        schedule: Any = self.trainer.lr_scheduler_configs[0].scheduler
        schedule.last_epoch = self.global_step - 1
        with warnings.catch_warnings(action="ignore"):  # of a step before the optimiser's
            schedule.step()

    def on_train_epoch_start(self) -> None:
        self._epoch_started = time.perf_counter()
        self._batches = 0
        self._loss_sum = torch.zeros((), device=self.device)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        loss = self.loss(batch)
        if not torch.isfinite(loss):
            raise InputError(
                f"the loss is {loss.item()} at step {self.global_step}; lower model.learning_rate"
            )
        self._loss_sum = self._loss_sum + loss.detach()
        self._batches = self._batches + 1
        return loss

    def validation_step(self, batch: Batch, _: int) -> None:
        self.log("validation_loss", self.loss(batch), batch_size=len(batch["y"]), sync_dist=True)

    def on_train_epoch_end(self) -> None:
        if not self._batches:
            return
        train_loss = self.trainer.strategy.reduce(self._loss_sum / self._batches)
        self.log("train_loss", train_loss, sync_dist=True)
        self.history.append(
            {
                "epoch": self.current_epoch + 1,
                "train_loss": float(train_loss),
                "validation_loss": float(self.trainer.callback_metrics.get("validation_loss", math.nan)),
                "seconds": time.perf_counter() - self._epoch_started,
            }
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["gbflow"] = {"identity": self._identity(), "history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "gbflow" not in checkpoint:
            raise InputError("the checkpoint was not written by `gbflow train`")
        for field, saved, now in differences(checkpoint["gbflow"]["identity"], self._identity()):
            raise InputError(f"the checkpoint and this run disagree on {field}: {saved} against {now}")
        self.history = checkpoint["gbflow"]["history"]

    def _identity(self) -> dict[str, Any]:
        """All that must stay the same for the model card to describe a resumed run truly."""
        data = {key: value for key, value in self.data.origin.items() if key != "file"}
        return {
            "problem": self.data.problem.to_dict(),
            "data": data | {"batch_size": self.data.batch_size, "by_point": self.data.by_point or None},
            "model": asdict(self.architecture)
            | {"learning_rate": self.learning_rate, "only": self.only}
            | self._ancestry,
        }

    def emulator(self, seed: int | bool) -> Emulator:
        training = {
            "steps": self.global_step,
            "batch_size": self.data.batch_size,
            "learning_rate": self.learning_rate,
            "seed": seed,
            "processes": self.trainer.world_size,
            "weights": sum(weight.numel() for weight in self.parameters() if weight.requires_grad),
        } | ({"only": self.only} if self.only else {})
        training |= {"by_point": True} if self.data.by_point else {}
        run = {"training_set": self.data.origin, "training": training, "history": self.history}
        # The top level describes how the bins' flows were trained, and "binaries" any later run for theirs.
        if self._parent and not self._trains_bins:
            metadata = self._parent.metadata | {"binaries": run | self._ancestry}
        else:
            metadata = run | self._ancestry
        return Emulator(self.data.problem, self.cpu().network, metadata, self.binaries)
