"""Σ ln r(θ | Λ, N, S) over each bin's resolved binaries, as a table over the bin's foreground."""

import warnings

import numpy as np
import torch
from torch import Tensor

from gbflow.emulator.binary_law import BinaryLaw, Coordinates
from gbflow.emulator.network import BinaryNetwork
from gbflow.simulator.physics import waveform
from gbflow.simulator.physics.measured import group_by_bin
from gbflow.simulator.physics.uncertainties import CHIRP, derivative_error
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.runtime.errors import InputError

from ..data.observation import Observation
from .evidence import GAPS

_ROW = 16
"""Binaries are packed in rows of this many from one bin, which then share their coefficients."""
_STRAY = -40
"""A log-density that only a binary about 9 σ from every term of the flow has."""
_OTHER_ERRORS = 0.05
_PLACES = np.linspace(0, 1, GAPS)


class BinaryTerm:
    """For rows of (A, f, ḟ) in `bins`. It uses ḟ where both the catalogue and the flow have it.

    Attributes:
        filled: The bins that hold a binary.
    """

    def __init__(self, problem: Problem, network: BinaryNetwork, rows: Floats, bins: Ints) -> None:
        self._network = network
        self._coordinates = Coordinates(problem, network.errors)
        self._chirps = bool(network.chirps) and bool(np.isfinite(rows[:, 2]).any())
        counts = np.bincount(bins, minlength=problem.grid.n_bins)
        self.filled = np.flatnonzero(counts)
        self._counts = counts[self.filled]
        lengths = -(-counts[self.filled] // _ROW)
        self._first_rows = lengths.cumsum() - lengths
        self._owners = torch.from_numpy(np.repeat(np.arange(len(lengths)), lengths))

        order, place = group_by_bin(bins, len(counts))
        binaries = self._coordinates.forward(rows, bins)[order]
        self._faintest = np.minimum.reduceat(binaries[:, 1], self._counts.cumsum() - self._counts)
        slots = np.repeat(_ROW * self._first_rows, self._counts) + place
        packed = np.zeros((_ROW * lengths.sum(), 3), np.float32)
        above = np.full(_ROW * lengths.sum(), np.inf)
        packed[slots] = binaries
        above[slots] = binaries[:, 1] - np.repeat(self._faintest, self._counts)
        self._lacks_chirp = torch.from_numpy(np.isnan(packed[:, 2])).view(-1, _ROW)
        self._packed = torch.from_numpy(np.nan_to_num(packed)).view(-1, _ROW, 3)
        self._above_faintest = torch.from_numpy(above).float().view(-1, _ROW, 1)
        self._is_binary = self._above_faintest[..., 0].isfinite()

    def ceilings(self, least_psd: Floats) -> Floats:
        """The highest ln(1 + S / S_n) of each filled bin. `least_psd` passes against the noise alone."""
        return self._faintest - self._coordinates.cut(least_psd[self.filled], self.filled)

    def strays(self, parameters: Tensor) -> int:
        """The number of binaries that the flow all but rules out."""
        log_density = self._log_uncut(self._laws(parameters)[1])
        return int(((log_density < _STRAY) & self._is_binary).sum())

    def _log_uncut(self, by_row: BinaryLaw) -> Tensor:
        logs = by_row.log_uncut(self._packed, self._chirps)
        if self._chirps and self._lacks_chirp.any():
            return torch.where(self._lacks_chirp, by_row.log_uncut(self._packed, False), logs)
        return logs

    def _laws(self, parameters: Tensor) -> tuple[BinaryLaw, BinaryLaw]:
        """For each filled bin, and for each packed row."""
        count = torch.from_numpy(self._counts).float()
        coefficients = self._network.coefficients(parameters, torch.from_numpy(self.filled), count)
        return BinaryLaw(coefficients, count), BinaryLaw(coefficients[self._owners], count[self._owners])

    def tabulate(self, parameters: Tensor, ceilings: Floats) -> tuple[Floats, Floats]:
        """Gaps from each ceiling down to S = 0, and the term at each: both (filled, GAPS).

        The gaps crowd towards the ceiling, beneath which the term of N binaries falls within about 1 / N.
        """
        scale = 2 / (self._counts[:, None] + 1)
        gaps = scale * np.expm1(_PLACES * np.log1p(ceilings[:, None] / scale))
        law, by_row = self._laws(parameters)
        log_norm = law.log_norm(torch.from_numpy(self._faintest[:, None] - gaps).float()).double().numpy()

        uncut = (self._log_uncut(by_row) * self._is_binary).sum(-1, keepdim=True)
        above_cut = self._above_faintest + torch.from_numpy(gaps).float()[self._owners, None]
        thinning = by_row.thinning(above_cut.flatten(1)).view_as(above_cut).prod(1).log()
        sums = np.add.reduceat((uncut.double() + thinning).numpy(), self._first_rows)
        return gaps, sums - self._counts[:, None] * log_norm


def require_fitting_flow(network: BinaryNetwork, learned: Problem, data: Observation) -> None:
    """Refuse a flow that has learned another ḟ than the catalogue's, and warn of other errors."""
    binaries = data.resolved
    if data.problem.is_interacting and not learned.is_interacting:
        raise InputError("the emulator's flow has not learned interacting binaries; train it on this problem")
    has_chirps = network.chirps and waveform.frequency_derivative(binaries) is not None
    if has_chirps and data.has_errors and not network.errors:
        raise InputError(
            "the emulator's flow has learned an exact ḟ, but the catalogue's is noisy; "
            "train on a set made with --errors, or give --columns.frequency_derivative=null"
        )
    if network.errors and not data.has_errors:
        raise InputError("the emulator's flow has learned measured values, but the catalogue has no errors")
    if has_chirps and network.errors:
        snr = binaries["strain"] / binaries["strain_error"].clip(1e-300)
        ratios = binaries[CHIRP[1]] / derivative_error(snr, data.problem.detector.duration)
        if np.isfinite(ratios).any() and abs((ratio := np.nanmedian(ratios)) - 1) > _OTHER_ERRORS:
            warnings.warn(
                f"the errors of ḟ are {ratio:.2g} times those that the flow has learned, which will bias the "
                "masses; the conditional term takes any errors",
                stacklevel=3,
            )
