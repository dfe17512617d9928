"""What the network sees of a parameter point."""

import numpy as np
import torch
from torch import Tensor, nn

from gbflow.simulator.populations.priors import Prior
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Points

NOISE_FACTORS = "oms_noise", "acceleration_noise"
_EDGE = 0.98


def as_tensor(points: Points) -> Tensor:
    """Every parameter, (..., parameters), in the order of `Problem.complete`."""
    return torch.from_numpy(np.array(list(points.values()), np.float32)).movedim(0, -1)


class Inputs(nn.Module):
    """Puts each parameter of `ranges` on [-1, 1], on its prior's natural scale.

    The noise factors act on a bin through its S_n alone. Where one is free, the network sees that instead.
    """

    columns: Tensor
    logarithmic: Tensor
    middle: Tensor
    half_range: Tensor
    noise_shares: Tensor

    def __init__(self, problem: Problem, ranges: dict[str, Prior]) -> None:
        super().__init__()
        self.ranges = ranges
        names = list(problem.parameters)
        self._noise_columns = (
            [names.index(n) for n in NOISE_FACTORS] if set(NOISE_FACTORS) & set(ranges) else []
        )
        seen = {name: prior for name, prior in ranges.items() if name not in NOISE_FACTORS}
        self.width = 2 * len(seen) + bool(self._noise_columns)

        limits = [np.log([p.low, p.high]) if p.is_logarithmic else [p.low, p.high] for p in seen.values()]
        low, high = np.array(limits, float).reshape(-1, 2).T
        parts = problem.noise_parts
        constants = {
            "columns": torch.tensor([names.index(name) for name in seen], dtype=torch.long),
            "logarithmic": torch.tensor([prior.is_logarithmic for prior in seen.values()], dtype=torch.bool),
            "middle": torch.tensor((low + high) / 2).float(),
            "half_range": torch.tensor((high - low) / 2).float(),
            "noise_shares": torch.tensor((parts / parts.sum(axis=0)).T).float(),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, parameters: Tensor, bins: Tensor, bin_features: Tensor) -> Tensor:
        """One row per point and bin, (..., k, inputs)."""
        values = parameters[..., self.columns]
        values = torch.where(self.logarithmic, torch.where(self.logarithmic, values, 1).log(), values)
        scaled = ((values - self.middle) / self.half_range).clamp(-1.01, 1.01)
        # The second copy magnifies the ends of each range, where a share such as 1 - q changes by decades.
        parts = [1.7 * scaled[..., None, :], 1.5 * torch.atanh(_EDGE * scaled)[..., None, :], bin_features]
        if self._noise_columns:
            squares = parameters[..., None, self._noise_columns].square()
            parts.append(1.3 * (squares * self.noise_shares[bins]).sum(-1, keepdim=True).log())
        shape = *parameters.shape[:-1], bins.shape[-1], -1
        return torch.cat([part.expand(shape) for part in parts], dim=-1)
