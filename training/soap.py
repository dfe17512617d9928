"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The emulator's mean count must be right to a fraction of a percent, which Adam approaches slowly.
PyTorch has no SOAP, and its Muon refuses the stacked matrices that hold one set of weights per band.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
SQUARE_MEMORY = 0.99
STEPS_PER_BASIS = 20


class Soap(torch.optim.Optimizer):
    """`matrices` are rotated over their last two axes; `vectors` get plain Adam."""

    def __init__(self, matrices: Iterable[Tensor], vectors: Iterable[Tensor], lr: float) -> None:
        groups = [{"params": list(matrices), "rotate": True}, {"params": list(vectors), "rotate": False}]
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                weight.sub_(_direction(weight.grad, self.state[weight], group["rotate"]), alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any], rotate: bool) -> Tensor:
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["step"] += 1
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM) / (1 - MOMENTUM ** state["step"])
    if rotate:
        left = _basis(gradient, state, "left")
        right = _basis(gradient.mT, state, "right")
        gradient = left.mT @ gradient @ right
        mean = left.mT @ mean @ right
    square = state["square"].lerp_(gradient.square(), 1 - SQUARE_MEMORY) / (
        1 - SQUARE_MEMORY ** state["step"]
    )
    # After a change of basis the remembered squares can lag, so bound the step as Adam's is bounded.
    direction = (mean / (square.sqrt() + 1e-12)).clamp(-2, 2)
    return left @ direction @ right.mT if rotate else direction


def _basis(gradient: Tensor, state: dict[str, Any], side: str) -> Tensor:
    """Eigenvectors of the running mean of G Gᵀ, in rising order of eigenvalue."""
    outer = gradient @ gradient.mT
    gram = state.setdefault(f"{side}_gram", outer).lerp_(outer, 1 - SQUARE_MEMORY)
    if state["step"] % STEPS_PER_BASIS == 1:
        state[side] = torch.linalg.eigh(gram.double()).eigenvectors.to(gram.dtype)
    return state[side]
