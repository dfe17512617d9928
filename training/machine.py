"""Where Lightning would choose a device or a launcher that cannot run this training, choose for it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from gbflow.simulator.runtime.errors import InputError


def accelerator(asked: Any) -> Any:
    """Lightning prefers Apple's MPS, which lacks `log_ndtr`, `eigh` and double precision."""
    name = asked.lower() if isinstance(asked, str) else type(asked).__name__
    if name in ("mps", "MPSAccelerator") or (name == "gpu" and not torch.cuda.is_available()):
        raise InputError(
            f"trainer.accelerator is {name}, but training needs a CUDA device or the CPU, as Apple's MPS "
            "lacks some of its functions; choose cpu"
        )
    if name in ("auto", "gpu"):
        return "cuda" if torch.cuda.is_available() else "cpu"
    return asked


def launcher(plugins: Any) -> dict[str, Any]:
    """Trainer arguments. In a SLURM job of one task, Lightning would wait for SLURM to start the others."""
    given = plugins if isinstance(plugins, list) else [plugins] if plugins else []
    is_chosen = TorchElasticEnvironment.detect() or any(hasattr(each, "world_size") for each in given)
    if os.environ.get("SLURM_NTASKS") != "1" or is_chosen:
        return {}
    return {"plugins": [*given, LightningEnvironment()]}


def require_all_processes(trainer: Trainer) -> None:
    wanted = trainer.num_devices * trainer.num_nodes
    environment = getattr(trainer.strategy, "cluster_environment", None)
    is_alone = os.environ.get("SLURM_NTASKS") == "1" and trainer.num_nodes > 1
    if is_alone or (isinstance(environment, SLURMEnvironment) and environment.world_size() != wanted):
        raise InputError(
            f"trainer.devices × trainer.num_nodes is {wanted}, but SLURM_NTASKS is "
            f"{os.environ['SLURM_NTASKS']}; ask SLURM for one task per device"
        )


@contextmanager
def single_precision() -> Iterator[None]:
    """So that a caller's default does not change the weights that a seed gives."""
    before = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.float32)
        yield
    finally:
        torch.set_default_dtype(before)
