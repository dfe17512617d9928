"""The Lightning module: maximum likelihood for the emulator's network."""

import math
import time
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from gbflow.emulator.model import Emulator, fingerprint
from gbflow.emulator.network import Architecture, Network
from gbflow.simulator.errors import InputError, check_number
from gbflow.simulator.problem import differences

from .data import Batch, GalaxyData
from .loss_kernel import CompiledLogProb
from .soap import Soap

WARMUP_STEPS = 50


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
    ) -> None:
        super().__init__()
        self.architecture = Architecture(components, spline_bins, hidden, bins_per_band, backend)
        self._parent = None if start_from is None else Emulator.load(start_from)
        self._ancestry = {}
        if self._parent:
            inherited = self._parent._network.architecture
            if self.architecture not in (Architecture(), inherited):
                field, ours, theirs = next(differences(asdict(self.architecture), asdict(inherited)))
                raise InputError(f"model.{field} is {ours}, but {start_from} has {theirs}; leave it out")
            self.architecture = inherited
            self._ancestry = {"parent": {"name": start_from, "weights": fingerprint(self._parent)}}
        self.learning_rate = check_number(learning_rate, "model.learning_rate", 1e-8, 1.0)
        self.history: list[dict[str, float]] = []
        self._batches = 0

    @property
    def data(self) -> GalaxyData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        if self._parent:
            self._parent.problem.require_covers(self.data.problem, "the emulator", "the training set")
            self.network = Network(self.data.problem, self.architecture, self._parent._network.inputs.ranges)
            self.network.load_state_dict(self._parent._network.state_dict())
            return
        self.network = Network(self.data.problem, self.architecture)
        first = self.data.first_galaxies()
        self.network.start_near(first["count"], first["y"])

    def configure_optimizers(self) -> Soap:
        named = dict(self.network.named_parameters())
        matrices, vectors = ([p for n, p in named.items() if n.endswith(end)] for end in ("weight", "bias"))
        return Soap(matrices, vectors, self.learning_rate)

    def loss(self, batch: Batch) -> Tensor:
        """Negative log-probability per bin, in nats."""
        coefficients = self.network(batch["parameters"], batch.get("bins"))
        if coefficients.is_cpu:
            return -CompiledLogProb.apply(coefficients, batch["count"], batch["y"]).mean()
        return -self.network.law(coefficients).log_prob(batch["count"], batch["y"]).mean()

    def on_fit_start(self) -> None:
        self._total_steps = self.trainer.estimated_stepping_batches
        if not 0 < self._total_steps < math.inf:
            raise InputError(
                "set trainer.max_epochs or trainer.max_steps above 0: the learning rate falls to 0 there"
            )

    def on_train_epoch_start(self) -> None:
        self._epoch_started, self._batches = time.perf_counter(), 0
        self._loss_sum = torch.zeros((), device=self.device)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        # A function of the step alone, so that it needs no state and a finished run can be extended.
        step = self.global_step
        share = min((step + 1) / WARMUP_STEPS, 1) * max(1 - step / self._total_steps, 0) ** 2
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate * share
        loss = self.loss(batch)
        if not torch.isfinite(loss):
            raise InputError(f"the loss is {loss.item()} at step {step}; lower model.learning_rate")
        self._loss_sum, self._batches = self._loss_sum + loss.detach(), self._batches + 1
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
            "data": data | {"batch_size": self.data.batch_size},
            "model": asdict(self.architecture) | {"learning_rate": self.learning_rate} | self._ancestry,
        }

    def emulator(self, seed: int | bool) -> Emulator:
        training = {
            "steps": self.global_step,
            "batch_size": self.data.batch_size,
            "learning_rate": self.learning_rate,
            "seed": seed,
            "processes": self.trainer.world_size,
            "weights": sum(weight.numel() for weight in self.network.parameters()),
        }
        metadata = {"training_set": self.data.origin, "training": training, "history": self.history}
        return Emulator(self.data.problem, self.network.cpu(), metadata | self._ancestry)
