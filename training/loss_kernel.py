"""`BinLaw.log_prob` and its gradient in one compiled pass. On a CPU, autograd spends most of a step there."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gbflow.emulator import law
from gbflow.emulator import law_kernels as pieces
from gbflow.emulator.law_gradient import (
    pull_back_component,
    pull_back_knots,
    pull_back_spline,
    weigh_components,
)
from gbflow.emulator.law_kernels import kernel, log_normal_density, quick_exp
from gbflow.simulator.runtime.arrays import Singles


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
            surprise = pieces.soft_clip((2 * math.sqrt(count + 0.5) - centre) * per_width, law.CLIP)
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
