"""The two back ends' networks. With several bands, each has its own weights, along the second-last axis."""

from collections.abc import Callable
from typing import Any

import torch
import zuko
from torch import Tensor, nn

from gbflow.simulator.runtime.errors import InputError

Built = tuple[nn.Module, list[Any]]
"""A network, and its last layers."""


def _zuko_network(widths: list[int], n_bands: int) -> Built:
    stack = n_bands if n_bands > 1 else None
    network = zuko.nn.MLP(widths[0], widths[-1], widths[1:-1], activation=nn.SiLU, stack=stack)
    return network, [network[-1]]


class _SideBySide(nn.ModuleList):
    def forward(self, rows: Tensor) -> Tensor:
        return torch.stack([network(own) for network, own in zip(self, rows.unbind(-2), strict=True)], dim=-2)


def _nflows_network(widths: list[int], n_bands: int) -> Built:
    """A first layer, then residual blocks of two."""
    try:
        from nflows.nn.nets import ResidualNet
    except ImportError:
        raise InputError("the nflows back end is not installed; run pip install 'gbflow[nflows]'") from None
    first, *hidden, last = widths
    if len(set(hidden)) > 1 or len(hidden) % 2 == 0 or len(hidden) < 3:
        raise InputError(f"the nflows back end needs 3, 5, 7… hidden layers of one width, not {hidden}")
    networks = [
        ResidualNet(first, last, hidden[0], num_blocks=len(hidden) // 2, activation=nn.functional.silu)
        for _ in range(n_bands)
    ]
    return _SideBySide(networks) if n_bands > 1 else networks[0], [n.final_layer for n in networks]


PERCEPTRONS: dict[str, Callable[[list[int], int], Built]] = {"zuko": _zuko_network, "nflows": _nflows_network}
