"""The network that turns population parameters into every bin's law."""

from dataclasses import dataclass

import numpy as np
import torch
import zuko
from torch import Tensor, nn

from gbflow.simulator.arrays import Floats, Points
from gbflow.simulator.errors import InputError, check_count
from gbflow.simulator.problem import Problem

from .law import initial_coefficients, n_coefficients

MAX_WEIGHTS = 200_000_000
_EDGE = 0.98


@dataclass(frozen=True)
class Architecture:
    """The size and shape of an emulator.

    Args:
        components: Flows in each bin's mixture.
        spline_bins: Segments of each spline.
        hidden: Widths of the network's hidden layers.
        bins_per_band: Neighbouring bins that share one set of weights, with frequency as an input.
            1 gives every bin its own weights; null shares one set among all.
    """

    components: int = 3
    spline_bins: int = 3
    hidden: tuple[int, ...] = (64, 64, 64, 64, 64)
    bins_per_band: int | None = None

    def __post_init__(self) -> None:
        check_count(self.components, "components", 1, 64)
        check_count(self.spline_bins, "spline_bins", 2, 64)
        check_count(len(self.hidden), "the number of hidden layers", 1, 32)
        object.__setattr__(
            self, "hidden", tuple(check_count(w, "a hidden width", 1, 8192) for w in self.hidden)
        )
        if self.bins_per_band is not None:
            check_count(self.bins_per_band, "bins_per_band")


def encode(problem: Problem, points: Points) -> Tensor:
    """The free parameters on [-1, 1], (..., free), each on its prior's natural scale."""
    columns = []
    for name, prior in problem.priors.items():
        value, low, high = points[name], prior.low, prior.high
        if prior.is_logarithmic:
            value, low, high = np.log(value), np.log(low), np.log(high)
        columns.append(2 * (value - low) / (high - low) - 1)
    return torch.from_numpy(np.stack(columns, axis=-1)).float()


def log_foreground(foreground: Floats, noise: Floats) -> Floats:
    """y = ln(S / S_n). It is -∞ where S = 0."""
    with np.errstate(divide="ignore"):
        return np.log(foreground / noise)


class Network(nn.Module):
    """Maps encoded parameters, (..., free), to coefficients, (..., bins, components, n_coefficients)."""

    bin_features: Tensor
    offset: Tensor
    gain: Tensor

    def __init__(self, problem: Problem, architecture: Architecture) -> None:
        super().__init__()
        self.architecture, self.n_bins = architecture, problem.grid.n_bins
        band = min(architecture.bins_per_band or self.n_bins, self.n_bins)
        self.register_buffer("bin_features", _bin_features(problem, band))
        shape = architecture.components, n_coefficients(architecture.spline_bins)
        self.register_buffer("offset", torch.zeros(shape))
        self.register_buffer("gain", torch.ones(shape))

        _, n_bands, n_features = self.bin_features.shape
        widths = [2 * len(problem.priors) + n_features, *architecture.hidden, shape[0] * shape[1]]
        n_weights = n_bands * int(np.dot(widths[:-1], widths[1:]))
        if n_weights > MAX_WEIGHTS:
            raise InputError(
                f"the network would have {n_weights:,} weights, past the limit of {MAX_WEIGHTS:,}; "
                "raise bins_per_band or narrow the hidden layers"
            )
        stack = n_bands if n_bands > 1 else None
        self.mlp = zuko.nn.MLP(widths[0], widths[-1], architecture.hidden, activation=nn.SiLU, stack=stack)

    def start_near(self, count: Tensor, y: Tensor) -> None:
        """Before training, centre the outputs on a sample of the data."""
        offset, gain = initial_coefficients(len(self.offset), self.architecture.spline_bins, count, y)
        with torch.no_grad():
            self.offset.copy_(offset)
            self.gain.copy_(gain)
            self.mlp[-1].weight.mul_(0.1)
            self.mlp[-1].bias.zero_()

    def forward(self, encoded: Tensor, bins: Tensor | None = None) -> Tensor:
        """For every bin, or for each point's own `bins`, (..., k)."""
        # The second copy magnifies the ends of each range, where a share such as 1 - q changes by decades.
        context = torch.cat([1.7 * encoded, 1.5 * torch.atanh(_EDGE * encoded)], dim=-1)
        outputs = self._all_bins(context) if bins is None else self._some_bins(context, bins)
        return torch.addcmul(self.offset, self.gain, outputs.unflatten(-1, self.offset.shape))

    def _by_band(self, inputs: Tensor) -> Tensor:
        """Run inputs of shape (..., bands, features) through their bands' weights."""
        # Extra axes would send PyTorch down a slower, strided path.
        return self.mlp(inputs.flatten(0, -3).squeeze(1)).reshape(*inputs.shape[:-1], -1)

    def _all_bins(self, context: Tensor) -> Tensor:
        shape = *context.shape[:-1], *self.bin_features.shape[:-1], -1
        inputs = torch.cat(
            [context[..., None, None, :].expand(shape), self.bin_features.expand(shape)], dim=-1
        )
        return self._by_band(inputs).transpose(-2, -3).flatten(-3, -2)[..., : self.n_bins, :]

    def _some_bins(self, context: Tensor, bins: Tensor) -> Tensor:
        width, n_bands, _ = self.bin_features.shape
        features = self.bin_features[bins % width, bins // width]
        rows = torch.cat([context[..., None, :].expand(*bins.shape, -1), features], dim=-1).flatten(0, -2)
        # Queue the rows under their bands, and pad the shorter queues.
        band = bins.flatten() // width
        order, lengths = band.argsort(), band.bincount(minlength=n_bands)
        place = order.argsort() - (lengths.cumsum(0) - lengths)[band]
        queued = rows.new_zeros(int(lengths.max()), n_bands, rows.shape[-1]).index_put((place, band), rows)
        return self._by_band(queued)[place, band].unflatten(0, bins.shape)


def _bin_features(problem: Problem, band: int) -> Tensor:
    """ln f and the nominal ln S_n, standardised within each band: (bins per band, bands, 2)."""
    frequency = problem.grid.centres
    features = np.log([frequency, problem.detector.noise_psd(frequency)]).T
    bands = np.pad(features, ((0, -len(frequency) % band), (0, 0)), mode="edge").reshape(-1, band, 2)
    standard = (bands - bands.mean(axis=1, keepdims=True)) / (bands.std(axis=1, keepdims=True) + 1e-6)
    return torch.from_numpy(standard.transpose(1, 0, 2).copy()).float()
