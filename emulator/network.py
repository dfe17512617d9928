"""The network that turns population parameters into every bin's law.

The two back ends' networks. With several bands, each has its own weights, along the second-last axis.

What the network sees of a parameter point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import zuko
from torch import Tensor, nn

from gbflow.simulator.populations.parameters import Prior
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters
from gbflow.simulator.runtime.errors import InputError, check_count, check_names

from . import binary_flow
from .bin_flow import BinFlow, initial_coefficients, n_coefficients

NOISE_FACTORS = "oms_noise", "acceleration_noise"
_EDGE = 0.98


def as_tensor(points: Hyperparameters) -> Tensor:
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


MAX_WEIGHTS = 200_000_000


@dataclass(frozen=True)
class Architecture:
    """The size and shape of an emulator.

    Args:
        components: Flows in each bin's mixture.
        spline_bins: Segments of each spline.
        hidden: Widths of the network's hidden layers.
        bins_per_band: Neighbouring bins that share one set of weights, with frequency as an input.
            1 gives every bin its own weights; null shares one set among all.
        backend: The library of the network and the splines, "zuko" or "nflows".
    """

    components: int = 3
    spline_bins: int = 3
    hidden: tuple[int, ...] = (64, 64, 64, 64, 64)
    bins_per_band: int | None = None
    backend: str = "zuko"

    def __post_init__(self) -> None:
        check_names([self.backend], PERCEPTRONS, "backend")
        limits = {"components": (1, 64), "spline_bins": (2, 64), "bins_per_band": ()}
        for name, own in limits.items():
            if name != "bins_per_band" or self.bins_per_band is not None:
                object.__setattr__(self, name, check_count(getattr(self, name), name, *own))
        check_count(len(self.hidden), "the number of hidden layers", 1, 32)
        object.__setattr__(
            self, "hidden", tuple(check_count(w, "a hidden width", 1, 8192) for w in self.hidden)
        )


def log_foreground(foreground: Floats, noise: Floats) -> Floats:
    """y = ln(S / S_n). It is -∞ where S = 0."""
    with np.errstate(divide="ignore"):
        return np.log(foreground / noise)


class _PerBin(nn.Module):
    """Maps every parameter, (..., parameters), and `n_extra` numbers per bin to (..., bins, *shape).

    `ranges` scale the inputs. They are the problem's priors, or those of the emulator that this one refines.
    """

    bin_features: Tensor
    offset: Tensor
    gain: Tensor

    def __init__(
        self,
        problem: Problem,
        architecture: Architecture,
        ranges: dict[str, Prior] | None,
        shape: tuple[int, ...],
        n_extra: int = 0,
    ) -> None:
        super().__init__()
        self.architecture = architecture
        self.n_bins = problem.grid.n_bins
        self.inputs = Inputs(problem, ranges or problem.priors)
        band = min(architecture.bins_per_band or self.n_bins, self.n_bins)
        self.register_buffer("bin_features", _bin_features(problem, band))
        self.register_buffer("offset", torch.zeros(shape))
        self.register_buffer("gain", torch.ones(shape))

        _, n_bands, n_features = self.bin_features.shape
        widths = [self.inputs.width + n_features + n_extra, *architecture.hidden, self.offset.numel()]
        n_weights = n_bands * int(np.dot(widths[:-1], widths[1:]))
        if n_weights > MAX_WEIGHTS:
            raise InputError(
                f"the network would have {n_weights:,} weights, past the limit of {MAX_WEIGHTS:,}; "
                "raise bins_per_band or narrow the hidden layers"
            )
        self.mlp, self._last_layers = PERCEPTRONS[architecture.backend](widths, n_bands)
        self.float()  # whatever the caller's default

    def _start(self, offset: Tensor, gain: Tensor) -> None:
        with torch.no_grad():
            self.offset.copy_(offset)
            self.gain.copy_(gain)
            for layer in self._last_layers:
                layer.weight.mul_(0.1)
                layer.bias.zero_()

    def forward(self, parameters: Tensor, bins: Tensor | None = None, extra: Tensor | None = None) -> Tensor:
        """For every bin, or for each point's own `bins`, (..., k)."""
        width, n_bands, _ = self.bin_features.shape
        chosen = torch.arange(self.n_bins, device=parameters.device) if bins is None else bins
        features = self.bin_features[chosen % width, chosen // width]
        if extra is not None:
            features = torch.cat([features.expand(*extra.shape[:-1], -1), extra], dim=-1)
        rows = self.inputs(parameters, chosen, features)
        shape, rows = rows.shape[:-1], rows.flatten(0, -2)  # extra axes would put PyTorch on a slower path
        outputs = self.mlp(rows) if n_bands == 1 else self._by_band(rows, (chosen // width).expand(shape))
        return torch.addcmul(self.offset, self.gain, outputs.view(*shape, *self.offset.shape))

    def _by_band(self, rows: Tensor, band: Tensor) -> Tensor:
        """Queue the rows under their bands' weights, and pad the shorter queues."""
        band = band.flatten()
        n_bands = self.bin_features.shape[1]
        order = band.argsort()
        lengths = band.bincount(minlength=n_bands)
        place = order.argsort() - (lengths.cumsum(0) - lengths)[band]
        queued = rows.new_zeros(int(lengths.max()), n_bands, rows.shape[-1]).index_put((place, band), rows)
        return self.mlp(queued)[place, band]


class Network(_PerBin):
    """Gives the law of each bin's count and foreground, as (..., bins, components, n_coefficients)."""

    def __init__(
        self, problem: Problem, architecture: Architecture, ranges: dict[str, Prior] | None = None
    ) -> None:
        shape = architecture.components, n_coefficients(architecture.spline_bins)
        super().__init__(problem, architecture, ranges, shape)

    def start_near(self, count: Tensor, y: Tensor) -> None:
        """Before training, centre the outputs on a sample of the data."""
        self._start(*initial_coefficients(len(self.offset), self.architecture.spline_bins, count, y))

    def law(self, coefficients: Tensor) -> BinFlow:
        return BinFlow(coefficients, self.architecture.backend)


class BinaryNetwork(_PerBin):
    """Gives the law of each bin's resolved binaries. `chirps` says whether it has learned their ḟ.

    With `errors`, it is the law of their measured values.
    """

    chirps: Tensor

    def __init__(
        self,
        problem: Problem,
        architecture: Architecture,
        ranges: dict[str, Prior] | None = None,
        errors: bool = False,
    ) -> None:
        super().__init__(problem, architecture, ranges, (binary_flow.N_COEFFICIENTS,), n_extra=1)
        self.errors = errors
        self.register_buffer("chirps", torch.tensor(True))

    def start_near(self, binaries: Tensor) -> None:
        """Before training, centre the outputs on rows of (u, t, c)."""
        _, power, chirp = binaries.unbind(-1)
        self.chirps.fill_(bool(chirp.isfinite().all()))
        self._start(*binary_flow.initial_coefficients(power, chirp.nan_to_num()))

    def coefficients(self, parameters: Tensor, bins: Tensor | None, count: Tensor) -> Tensor:
        return self(parameters, bins, (count.log1p() / 1.5 - 2.5)[..., None])

    def law(self, parameters: Tensor, bins: Tensor | None, count: Tensor) -> binary_flow.BinaryFlow:
        """For the counts of `bins`, (..., k)."""
        return binary_flow.BinaryFlow(self.coefficients(parameters, bins, count), count)


def _bin_features(problem: Problem, band: int) -> Tensor:
    """ln f and the nominal ln S_n, standardised within each band: (bins per band, bands, 2)."""
    frequency = problem.grid.centres
    features = np.log([frequency, problem.detector.noise_psd(frequency)]).T
    bands = np.pad(features, ((0, -len(frequency) % band), (0, 0)), mode="edge").reshape(-1, band, 2)
    standard = (bands - bands.mean(axis=1, keepdims=True)) / (bands.std(axis=1, keepdims=True) + 1e-6)
    return torch.from_numpy(standard.transpose(1, 0, 2).copy()).float()
