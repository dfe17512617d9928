"""The SOAP optimiser (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The emulator's mean count must be right to a fraction of a percent, which Adam approaches only slowly.
PyTorch has no SOAP, and its Muon does not accept the stacked matrices that hold one set of weights per band.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
SQUARE_MOMENTUM = 0.99
"""The decay per step of the running means of the gradient (Adam's β₁) and of its square (β₂)."""
STEPS_PER_BASIS = 20


class Soap(torch.optim.Optimizer):
    """The SOAP optimiser.

    Args:
        matrices: Weights whose gradients are rotated along their last two axes.
        vectors: Biases, which get plain Adam.
        lr: The learning rate.
    """

    def __init__(self, matrices: Iterable[Tensor], vectors: Iterable[Tensor], lr: float) -> None:
        groups = [{"params": list(matrices), "rotate": True}, {"params": list(vectors), "rotate": False}]
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every weight once. Return the loss that `closure` computes, or None without one."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                weight.sub_(_direction(weight.grad, self.state[weight], group["rotate"]), alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any], rotate: bool) -> Tensor:
    """Update one weight's running means in `state`, and return its step per unit of learning rate."""
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["step"] += 1
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM) / (1 - MOMENTUM ** state["step"])
    if rotate:
        left = _basis(gradient, state, "left")
        right = _basis(gradient.mT, state, "right")
        gradient = left.mT @ gradient @ right
        mean = left.mT @ mean @ right
    state["square"].lerp_(gradient.square(), 1 - SQUARE_MOMENTUM)
    square = state["square"] / (1 - SQUARE_MOMENTUM ** state["step"])
    # After a change of basis the running squares lag behind, so limit the step to about Adam's size.
    direction = (mean / (square.sqrt() + 1e-12)).clamp(-2, 2)
    return left @ direction @ right.mT if rotate else direction


def _basis(gradient: Tensor, state: dict[str, Any], side: str) -> Tensor:
    """Return the eigenvectors of the running mean of G Gᵀ, recomputed every `STEPS_PER_BASIS` steps."""
    outer = gradient @ gradient.mT
    gram = state.setdefault(f"{side}_gram", outer).lerp_(outer, 1 - SQUARE_MOMENTUM)
    if state["step"] % STEPS_PER_BASIS == 1:
        state[side] = torch.linalg.eigh(gram.double()).eigenvectors.to(gram.dtype)
    return state[side]
