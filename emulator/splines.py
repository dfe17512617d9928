"""Monotone rational-quadratic splines on [-4, 4], from zuko or from nflows.

A spline of K segments has 3K - 1 coefficients: logits of the widths and of the heights, and the inner
knots' log-slopes. They mean the same under both back ends, so one set of compiled kernels serves both.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from zuko.transforms import MonotonicRQSTransform

BOUND = 4.0
_LEAST_SLOPE = 1e-3
SLOPE_CLIP = -math.log(_LEAST_SLOPE)
SHARE_CLIP = SLOPE_CLIP / 2
"""A coefficient x enters as x / (1 + |x| / clip), which is how zuko keeps the slope above its least."""


class Spline(Protocol):
    def __call__(self, x: Tensor) -> Tensor: ...

    def inv(self, y: Tensor) -> Tensor: ...

    def call_and_ladj(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the log of the slope."""


def _split(coefficients: Tensor) -> tuple[Tensor, ...]:
    segments = (coefficients.shape[-1] + 1) // 3
    return coefficients.split([segments, segments, segments - 1], dim=-1)


def _zuko_spline(coefficients: Tensor) -> Spline:
    return MonotonicRQSTransform(*_split(coefficients), bound=BOUND, slope=_LEAST_SLOPE)


class _NflowsSpline:
    def __init__(self, coefficients: Tensor) -> None:
        clips = SHARE_CLIP, SHARE_CLIP, SLOPE_CLIP
        *shares, log_slopes = (
            x / (1 + x.abs() / c) for x, c in zip(_split(coefficients), clips, strict=True)
        )
        slopes = log_slopes.exp()
        self._parts = *shares, slopes + torch.log(-torch.expm1(-slopes))  # nflows applies a softplus

    def _apply(self, x: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        from nflows.transforms.splines import unconstrained_rational_quadratic_spline

        shape = torch.broadcast_shapes(x.shape, self._parts[0].shape[:-1])
        return unconstrained_rational_quadratic_spline(
            x.to(self._parts[0].dtype).expand(shape),
            *(part.expand(*shape, -1) for part in self._parts),
            inverse=inverse,
            tail_bound=BOUND,
            min_bin_width=0,
            min_bin_height=0,
            min_derivative=0,
        )

    def __call__(self, x: Tensor) -> Tensor:
        return self._apply(x, inverse=False)[0]

    def inv(self, y: Tensor) -> Tensor:
        return self._apply(y, inverse=True)[0]

    def call_and_ladj(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply(x, inverse=False)


SPLINES: dict[str, Callable[[Tensor], Spline]] = {"zuko": _zuko_spline, "nflows": _NflowsSpline}
