"""The joint law of one bin's count N and foreground S: a mixture of conditional spline flows.

    q(N, S) = Σ_k π_k · P_k(N) · [ z_k(N) δ(S) + (1 - z_k(N)) p_k(S | N) ]

Each P_k and p_k is a standard normal pushed through a spline, a scale and a location.

Monotone rational-quadratic splines on [-4, 4], from zuko or from nflows.

A spline of K segments has 3K - 1 coefficients: logits of the widths and of the heights, and the inner
knots' log-slopes. They mean the same under both back ends, so one set of compiled kernels serves both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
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


SCALARS = 9
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
MAX_LOG_CENTRE = 12.0
WIDTH_CLIP = 6.0
CLIP = 8.0
SCALE_GAIN = 0.1
NO_LOWER_EDGE = -1e4
"""In the base space, for a count of 0."""


def n_coefficients(spline_bins: int) -> int:
    """Numbers per component: the scalars, and two splines."""
    return SCALARS + 2 * (3 * spline_bins - 1)


def soft_clip(x: Tensor, limit: float) -> Tensor:
    return limit * torch.tanh(x / limit)


def log_normal_density(z: Tensor) -> Tensor:
    return -0.5 * z * z - HALF_LOG_TWO_PI


def log_normal_interval(low: Tensor, high: Tensor) -> Tensor:
    """ln [Φ(high) - Φ(low)], precise in both tails."""
    mirror = low + high > 0
    near = torch.special.log_ndtr(torch.where(mirror, -low, high))
    far = torch.special.log_ndtr(torch.where(mirror, -high, low))
    return near + torch.log(-torch.expm1((far - near).clamp(max=-1e-12)))


@dataclass(frozen=True)
class ForegroundLaw:
    """The law of y = ln(S / S_n) given the count, per component. Tensors are (..., components)."""

    zero_logit: Tensor
    location: Tensor
    log_scale: Tensor
    spline: Spline

    def to_base(self, y: Tensor) -> Tensor:
        return self.spline((y - self.location) * torch.exp(-self.log_scale))

    def from_base(self, z: Tensor) -> Tensor:
        return self.location + torch.exp(self.log_scale) * self.spline.inv(z)

    def log_prob(self, y: Tensor) -> Tensor:
        """The atom's log-probability where y = -∞, and the log-density in y elsewhere."""
        is_zero = torch.isneginf(y)
        standard = (y.masked_fill(is_zero, 0) - self.location) * torch.exp(-self.log_scale)
        z, log_slope = self.spline.call_and_ladj(standard)
        density = logsigmoid(-self.zero_logit) + log_normal_density(z) + log_slope - self.log_scale
        return torch.where(is_zero, logsigmoid(self.zero_logit), density)


class BinFlow:
    """The law that `coefficients`, of shape (..., components, n_coefficients), describe.

    The count is a flow in t = 2√x, rounded down: N = ⌊x⌋. A Poisson count has unit variance in t at
    any mean, and the probability of N is exactly a difference of two values of the flow's CDF.
    """

    def __init__(self, coefficients: Tensor, backend: str = "zuko") -> None:
        logits, log_centre, log_width, *self._foreground = coefficients[..., :SCALARS].unbind(-1)
        self.log_weights = logits.log_softmax(-1)
        self._centre = torch.exp(log_centre.clamp(max=MAX_LOG_CENTRE))
        self._width = torch.exp(soft_clip(log_width, WIDTH_CLIP))
        splines = coefficients[..., SCALARS:].chunk(2, -1)
        self._count_spline, self._foreground_spline = map(SPLINES[backend], splines)

    def _standardise(self, x: Tensor) -> Tensor:
        return (2 * x.sqrt() - self._centre) / self._width

    def log_count(self, count: Tensor) -> Tensor:
        """ln [π_k P_k(N)], (..., components), for counts of shape (..., 1)."""
        low, high = self._count_spline(torch.stack([self._standardise(count), self._standardise(count + 1)]))
        return self.log_weights + log_normal_interval(torch.where(count > 0, low, NO_LOWER_EDGE), high)

    def foreground(self, count: Tensor) -> ForegroundLaw:
        """The count enters each component linearly, as its surprise, so it needs no second network pass."""
        surprise = soft_clip(self._standardise(count + 0.5), CLIP)
        zero, zero_slope, location, location_slope, log_scale, scale_slope = self._foreground
        return ForegroundLaw(
            zero_logit=zero + zero_slope * surprise,
            location=location + location_slope * torch.exp(soft_clip(log_scale, CLIP)) * surprise,
            log_scale=soft_clip(log_scale + SCALE_GAIN * scale_slope * surprise, CLIP),
            spline=self._foreground_spline,
        )

    def log_prob(self, count: Tensor, y: Tensor) -> Tensor:
        """ln q(N, y), with y = ln(S / S_n), which is -∞ where S = 0."""
        count = count[..., None]
        y = y[..., None]
        return torch.logsumexp(self.log_count(count) + self.foreground(count).log_prob(y), dim=-1)

    def probability_integral(self, count: Tensor, y: Tensor, uniforms: Tensor) -> Tensor:
        """The CDF of N, and of y given N: (2, ...). `uniforms` spread the atoms, so draws give uniforms."""
        count = count[..., None]
        y = y[..., None]
        below = torch.special.ndtr(self._count_spline(self._standardise(count))) * (count > 0)
        log_mass = self.log_count(count)
        foreground = self.foreground(count)
        of_count = self.log_weights.exp() * below + uniforms[0, ..., None] * log_mass.exp()
        zero = torch.sigmoid(foreground.zero_logit)
        is_zero = torch.isneginf(y)
        beneath = zero + (1 - zero) * torch.special.ndtr(foreground.to_base(y.masked_fill(is_zero, 0)))
        of_y = log_mass.softmax(-1) * torch.where(is_zero, zero * uniforms[1, ..., None], beneath)
        return torch.stack([of_count.sum(-1), of_y.sum(-1)])

    def quantile(self, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """Turn four uniform numbers, (4, ...), into a draw of N and y. The twin of `draw_kernel`."""
        pick, for_count, for_zero, for_size = uniforms[..., None]
        chosen = (self.log_weights.exp().cumsum(-1)[..., :-1] < pick).sum(-1, keepdim=True)

        # Every component makes its draw, which costs less than gathering the chosen one's splines.
        shape = torch.broadcast_shapes(pick.shape, self._centre.shape)
        t = self._centre + self._width * self._count_spline.inv(torch.special.ndtri(for_count).expand(shape))
        count = (t.clamp(min=0) / 2).square().floor().gather(-1, chosen)
        law = self.foreground(count)
        y = law.from_base(torch.special.ndtri(for_size).expand(shape))
        y = y.masked_fill(for_zero < torch.sigmoid(law.zero_logit), -math.inf)
        return count[..., 0], y.gather(-1, chosen)[..., 0]


def initial_coefficients(
    components: int, spline_bins: int, count: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    """An offset and a gain for the network's outputs, which start it near the data's broad shape.

    The components start apart, from sure of a foreground to sure of none, so that they divide the regimes.
    """
    log_t = torch.log(2 * (count + 0.5).sqrt())
    y = y[torch.isfinite(y)]
    y_mean, y_std = (float(y.mean()), max(float(y.std()), 0.1)) if len(y) > 1 else (0.0, 1.0)
    spread = torch.linspace(-1, 1, components) if components > 1 else torch.zeros(1)
    offset = torch.zeros(components, n_coefficients(spline_bins))
    offset[:, 1] = log_t.mean() + 0.5 * log_t.std(correction=0) * spread
    offset[:, 2] = 1.5
    offset[:, 3] = 4 * spread
    offset[:, 5] = y_mean - y_std * spread
    offset[:, 7] = math.log(y_std)
    gain = torch.ones_like(offset)
    gain[:, [0, 3]] = 4.0
    gain[:, 1] = 0.3
    gain[:, 5] = y_std / 2
    return offset, gain
