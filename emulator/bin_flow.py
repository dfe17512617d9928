"""The joint distribution of one frequency bin's resolved count N and foreground PSD S, in PyTorch.

It is a mixture of conditional spline flows, equation (Q) of docs/method.md::

    q(N, S) = Σ_k π_k · P_k(N) · [ z_k(N) δ(S) + (1 - z_k(N)) p_k(S | N) ]

Component k has the weight π_k, and z_k is its probability that no foreground is left. P_k and p_k are each a
standard normal variable (the flow's base variable) pushed through a spline, a scale and a location. The
foreground is modelled in y = ln(S / S_n), where S_n is the instrument's noise.

The splines are monotone and rational-quadratic on [-4, 4], and the identity outside. One of K segments has
3K - 1 coefficients: the logits of the segments' widths and heights, and the log-slopes at the inner knots.
These mean the same under zuko and nflows, so one set of compiled kernels serves both libraries.

This module is the reference implementation of `bin_flow_kernels.py` and `bin_flow_gradient.py`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from zuko.transforms import MonotonicRQSTransform

# Stored emulators depend on every one of these constants.
BOUND = 4.0
"""The splines bend on [-BOUND, BOUND]."""
_LEAST_SLOPE = 1e-3
SLOPE_CLIP = -math.log(_LEAST_SLOPE)
SIZE_CLIP = SLOPE_CLIP / 2
"""A spline's coefficient x enters as x / (1 + abs(x) / clip), which is how zuko keeps the slope above its
minimum. The clip is `SLOPE_CLIP` for a log-slope, and `SIZE_CLIP` for a width or a height."""

N_SCALARS = 9
LOGIT, LOG_CENTRE, LOG_WIDTH, ZERO, ZERO_SLOPE, LOCATION, LOCATION_SLOPE, LOG_SCALE, SCALE_SLOPE = range(9)
"""The columns of a component's first nine coefficients. They are the logit of π_k; the centre and width of
the count's flow; and the logit of z_k and the location and log-scale of y, each with its slope against the
count. The count's spline and then the foreground's spline follow."""
MAX_LOG_CENTRE = 12.0
WIDTH_CLIP = 6.0
"""The soft limit on the log-width of the count's flow."""
CLIP = 8.0
"""The soft limit on the standardised count and on the foreground's log-scale."""
SCALE_GAIN = 0.1
"""A factor on the slope of the foreground's log-scale."""
NO_LOWER_EDGE = -1e4
"""Stands for -∞ in the base variable, as the lower edge of the interval that gives N = 0."""
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class _NflowsSpline:
    """The spline of nflows, with the methods and the parametrisation of zuko's."""

    def __init__(self, widths: Tensor, heights: Tensor, log_slopes: Tensor) -> None:
        slopes = (log_slopes / (1 + log_slopes.abs() / SLOPE_CLIP)).exp()
        self._coefficients = (
            widths / (1 + widths.abs() / SIZE_CLIP),
            heights / (1 + heights.abs() / SIZE_CLIP),
            slopes + torch.log(-torch.expm1(-slopes)),  # undoes the softplus that nflows applies
        )

    def call_and_ladj(self, x: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
        """Return the value of the spline, or of its inverse, and the logarithm of the slope there."""
        from nflows.transforms.splines import unconstrained_rational_quadratic_spline

        shape = torch.broadcast_shapes(x.shape, self._coefficients[0].shape[:-1])
        return unconstrained_rational_quadratic_spline(
            x.to(self._coefficients[0].dtype).expand(shape),
            *(each.expand(*shape, -1) for each in self._coefficients),
            inverse=inverse,
            tail_bound=BOUND,
            min_bin_width=0,
            min_bin_height=0,
            min_derivative=0,
        )

    def __call__(self, x: Tensor) -> Tensor:
        return self.call_and_ladj(x)[0]

    def inv(self, z: Tensor) -> Tensor:
        """Return the input at which the spline has the value `z`."""
        return self.call_and_ladj(z, inverse=True)[0]


def _spline(coefficients: Tensor, backend: str) -> MonotonicRQSTransform | _NflowsSpline:
    """Build a batch of splines from their coefficients, (..., 3K - 1)."""
    segments = (coefficients.shape[-1] + 1) // 3
    widths, heights, log_slopes = coefficients.split([segments, segments, segments - 1], dim=-1)
    if backend == "nflows":
        return _NflowsSpline(widths, heights, log_slopes)
    return MonotonicRQSTransform(widths, heights, log_slopes, bound=BOUND, slope=_LEAST_SLOPE)


def n_coefficients(spline_bins: int) -> int:
    """Return the number of coefficients of one component: its scalars and its two splines."""
    return N_SCALARS + 2 * (3 * spline_bins - 1)


def soft_clip(x: Tensor, limit: float) -> Tensor:
    """Return `x` compressed smoothly into (-limit, limit). Small values are nearly unchanged."""
    return limit * torch.tanh(x / limit)


def log_normal_interval(low: Tensor, high: Tensor) -> Tensor:
    """Return ln [Φ(high) - Φ(low)] for the standard normal CDF Φ, accurately in both tails."""
    mirror = low + high > 0
    near = torch.special.log_ndtr(torch.where(mirror, -low, high))
    far = torch.special.log_ndtr(torch.where(mirror, -high, low))
    return near + torch.log(-torch.expm1((far - near).clamp(max=-1e-12)))


@dataclass(frozen=True)
class ForegroundFlow:
    """Each component's distribution of y = ln(S / S_n) at a given count. Tensors are (..., components).

    Attributes:
        zero_logit: The logit of the probability that S = 0.
        location: The location of y where S > 0.
        log_scale: The logarithm of its scale.
        spline: The map from the standardised y to the base variable.
    """

    zero_logit: Tensor
    location: Tensor
    log_scale: Tensor
    spline: MonotonicRQSTransform | _NflowsSpline

    def to_base(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the base variable of `y`, and the spline's log-slope there. A y of -∞ is taken as 0."""
        y = y.masked_fill(torch.isneginf(y), 0)
        return self.spline.call_and_ladj((y - self.location) * torch.exp(-self.log_scale))

    def from_base(self, z: Tensor) -> Tensor:
        """Return the y that corresponds to the base variable `z`."""
        return self.location + torch.exp(self.log_scale) * self.spline.inv(z)

    def log_prob(self, y: Tensor) -> Tensor:
        """Return the log-probability of S = 0 where y = -∞, and the log-density in y elsewhere."""
        z, log_slope = self.to_base(y)
        log_base = -0.5 * z * z - HALF_LOG_TWO_PI
        density = logsigmoid(-self.zero_logit) + log_base + log_slope - self.log_scale
        return torch.where(torch.isneginf(y), logsigmoid(self.zero_logit), density)


class BinFlow:
    """A batch of the distributions q(N, S).

    The count is a continuous variable x rounded down, N = ⌊x⌋, and its flow acts on t = 2√x. A Poisson count
    has unit variance in t at any mean, and the probability of N is exactly a difference of two values of
    the flow's CDF.

    Args:
        coefficients: The network's output, (..., components, n_coefficients).
        backend: The library of the splines, "zuko" or "nflows".
    """

    def __init__(self, coefficients: Tensor, backend: str = "zuko") -> None:
        logits, log_centre, log_width, *self._foreground = coefficients[..., :N_SCALARS].unbind(-1)
        self.log_weights = logits.log_softmax(-1)
        self._centre = torch.exp(log_centre.clamp(max=MAX_LOG_CENTRE))
        self._width = torch.exp(soft_clip(log_width, WIDTH_CLIP))
        splines = coefficients[..., N_SCALARS:].chunk(2, -1)
        self._count_spline, self._foreground_spline = (_spline(each, backend) for each in splines)

    def _standardise(self, x: Tensor) -> Tensor:
        return (2 * x.sqrt() - self._centre) / self._width

    def log_count(self, count: Tensor) -> Tensor:
        """Return ln [π_k P_k(N)], (..., components), for counts of shape (..., 1)."""
        low, high = self._count_spline(torch.stack([self._standardise(count), self._standardise(count + 1)]))
        return self.log_weights + log_normal_interval(torch.where(count > 0, low, NO_LOWER_EDGE), high)

    def foreground(self, count: Tensor) -> ForegroundFlow:
        """Return each component's distribution of y, given counts of shape (..., 1).

        The standardised count enters linearly, so conditioning on it needs no second pass of the network.
        """
        deviation = soft_clip(self._standardise(count + 0.5), CLIP)
        zero, zero_slope, location, location_slope, log_scale, scale_slope = self._foreground
        return ForegroundFlow(
            zero_logit=zero + zero_slope * deviation,
            location=location + location_slope * torch.exp(soft_clip(log_scale, CLIP)) * deviation,
            log_scale=soft_clip(log_scale + SCALE_GAIN * scale_slope * deviation, CLIP),
            spline=self._foreground_spline,
        )

    def log_prob(self, count: Tensor, y: Tensor) -> Tensor:
        """Return ln q(N, y), of shape (...). `y` is ln(S / S_n), which is -∞ where S = 0."""
        count, y = count[..., None], y[..., None]
        return torch.logsumexp(self.log_count(count) + self.foreground(count).log_prob(y), dim=-1)

    def probability_integral(self, count: Tensor, y: Tensor, uniforms: Tensor) -> Tensor:
        """Return the CDF of N and the CDF of y given N, (2, ...).

        `uniforms`, (2, ...), place each discrete value at random within its step of the CDF. Both results
        are then uniform on (0, 1) if N and y follow this distribution.
        """
        count, y = count[..., None], y[..., None]
        below = torch.special.ndtr(self._count_spline(self._standardise(count))) * (count > 0)
        log_mass = self.log_count(count)
        count_cdf = self.log_weights.exp() * below + uniforms[0, ..., None] * log_mass.exp()

        foreground = self.foreground(count)
        zero = torch.sigmoid(foreground.zero_logit)
        continuous = zero + (1 - zero) * torch.special.ndtr(foreground.to_base(y)[0])
        y_cdf = log_mass.softmax(-1) * torch.where(y.isneginf(), zero * uniforms[1, ..., None], continuous)
        return torch.stack([count_cdf.sum(-1), y_cdf.sum(-1)])

    def quantile(self, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """Turn four uniform numbers, (4, ...), into a draw of N and y, each of shape (...).

        This is the reference implementation of `bin_flow_kernels.draw`.
        """
        for_component, for_count, for_zero, for_y = uniforms[..., None]
        chosen = (self.log_weights.exp().cumsum(-1)[..., :-1] < for_component).sum(-1, keepdim=True)

        # Drawing from every component costs less than gathering the chosen one's splines.
        shape = torch.broadcast_shapes(for_component.shape, self._centre.shape)
        t = self._centre + self._width * self._count_spline.inv(torch.special.ndtri(for_count).expand(shape))
        count = (t.clamp(min=0) / 2).square().floor().gather(-1, chosen)
        foreground = self.foreground(count)
        y = foreground.from_base(torch.special.ndtri(for_y).expand(shape))
        y = y.masked_fill(for_zero < torch.sigmoid(foreground.zero_logit), -math.inf)
        return count[..., 0], y.gather(-1, chosen)[..., 0]


def initial_coefficients(components: int, segments: int, count: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return an offset and a factor for the network's outputs, each (components, n_coefficients).

    They start the flows near the mean and spread of a sample of counts and of y. The components start
    apart, from almost always having a foreground to almost never, so that each learns a different regime.
    """
    log_t = torch.log(2 * (count + 0.5).sqrt())
    y = y[torch.isfinite(y)]
    y_mean, y_std = (float(y.mean()), max(float(y.std()), 0.1)) if len(y) > 1 else (0.0, 1.0)
    spread = torch.linspace(-1, 1, components) if components > 1 else torch.zeros(1)
    offset = torch.zeros(components, n_coefficients(segments))
    offset[:, LOG_CENTRE] = log_t.mean() + 0.5 * log_t.std(correction=0) * spread
    offset[:, LOG_WIDTH] = 1.5
    offset[:, ZERO] = 4 * spread
    offset[:, LOCATION] = y_mean - y_std * spread
    offset[:, LOG_SCALE] = math.log(y_std)
    factor = torch.ones_like(offset)
    factor[:, [LOGIT, ZERO]] = 4.0
    factor[:, LOG_CENTRE] = 0.3
    factor[:, LOCATION] = y_std / 2
    return offset, factor
