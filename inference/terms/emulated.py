"""The emulator's likelihood of a catalogue and any data, with each bin's foreground integrated out.

Σ ln r(θ | Λ, N, S) over each bin's resolved binaries, as a table over the bin's foreground.
"""

import math
import warnings
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gbflow.emulator.binary_flow import BinaryFlow, Coordinates
from gbflow.emulator.model import Emulator
from gbflow.emulator.network import NOISE_FACTORS, BinaryNetwork, as_tensor
from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import FDOT
from gbflow.simulator.physics.observables import group_by_bin
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, flatten, select
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.samplers.draws import Draws

from ..observation import Observation
from ..residuals.modes import PooledResidual
from .emulated_kernel import EXTRA, GAPS, HIGHEST_LEVEL, integrate
from .resolved import Term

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

    def _log_uncut(self, by_row: BinaryFlow) -> Tensor:
        logs = by_row.log_uncut(self._packed, self._chirps)
        if self._chirps and self._lacks_chirp.any():
            return torch.where(self._lacks_chirp, by_row.log_uncut(self._packed, False), logs)
        return logs

    def _laws(self, parameters: Tensor) -> tuple[BinaryFlow, BinaryFlow]:
        """For each filled bin, and for each packed row."""
        count = torch.from_numpy(self._counts).float()
        coefficients = self._network.coefficients(parameters, torch.from_numpy(self.filled), count)
        return BinaryFlow(coefficients, count), BinaryFlow(coefficients[self._owners], count[self._owners])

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
        ratios = binaries[FDOT[1]] / data.problem.detector.measurement_errors(snr, binaries["frequency"])[0]
        if np.isfinite(ratios).any() and abs((ratio := np.nanmedian(ratios)) - 1) > _OTHER_ERRORS:
            warnings.warn(
                f"the errors of ḟ are {ratio:.2g} times those that the flow has learned, which will bias the "
                "masses; the conditional term takes any errors",
                stacklevel=3,
            )


Spectrum = tuple[Floats, Floats]
"""A total PSD per bin, and the error of its log10. A bin whose PSD is NaN is left out."""
BLOCK_CELLS = 1 << 11
"""Points times bins in one pass of the network, so that its layers stay in the processor's cache."""
COARSE_DEX = 0.1
_NONE = np.empty((0, 3))
_NO_EXTRA = np.empty(0, EXTRA)
_NO_GRADIENT = np.empty((0, 0), np.float32)
_FITTING_POWER = 0.5, 10.0
"""A residual's, over the expected. There is room above for binaries that a fit has yet to find."""


class EmulatedTerm(Term):
    """Σ over bins of ln ∫ q(N, S | Λ) Π r(θ | Λ, N, S) L(d | S) dS, up to a constant.

    Args:
        rows: The catalogue's (A, f, ḟ), all inside the grid.
        flow: Whether to include r, or only count the binaries.

    Attributes:
        swing: With a residual, any term for its swing through the year.
    """

    def __init__(
        self,
        problem: Problem,
        emulator: Emulator,
        rows: Floats,
        flow: bool,
        data: Spectrum | PooledResidual | None,
    ) -> None:
        self.swing: Term | None = None
        self._problem = problem
        self._network = emulator._network
        bins = problem.grid.locate(rows[:, 1])
        self._counts = np.bincount(bins, minlength=problem.grid.n_bins).astype(float)
        self._bins = np.arange(len(self._counts))
        network = emulator._require_binaries() if flow else None
        self._binaries = BinaryTerm(problem, network, rows, bins) if network and len(rows) else None
        self._residual = None if isinstance(data, tuple) else data
        self._is_pointwise = bool(self._binaries or self._residual)

        self._psd = np.ones_like(self._counts)
        self._precision = np.zeros_like(self._counts)
        self._constant = 0.0
        if isinstance(data, tuple):
            psd, sigma_dex = data
            self._bins = np.flatnonzero(np.isfinite(psd))
            self._psd[self._bins] = psd[self._bins]
            self._precision = (math.log(10) * sigma_dex) ** -2
            self._constant = -np.log(math.sqrt(2 * math.pi) * sigma_dex[self._bins]).sum()

    @classmethod
    def of_counts(cls, problem: Problem, emulator: Emulator, counts: Ints, data: Spectrum) -> "EmulatedTerm":
        term = cls(problem, emulator, _NONE, False, data)
        term._counts = counts.astype(float)
        return term

    def coarse(self) -> Term:
        """A precise spectrum makes the posterior's bent valley too narrow to follow from afar."""
        if self._precision.max() <= (most := (math.log(10) * COARSE_DEX) ** -2):
            return self
        twin = copy(self)
        twin._precision = self._precision.clip(max=most)
        return twin

    @torch.inference_mode()
    def __call__(self, points: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        if self._is_pointwise:
            return np.array([self.evaluate(select(points, i))[0] for i in range(len(points["n_binaries"]))])
        parameters = as_tensor(points)
        term = np.full(len(parameters), self._constant)
        for rows, bins in self._blocks(len(term)):
            coefficients = self._network(parameters[rows], torch.from_numpy(bins))
            term[rows] += self._integrate(coefficients, select(points, rows), bins, _NO_GRADIENT)[0].sum(
                axis=1
            )
        return term

    @torch.enable_grad()
    def gradient(self, points: Hyperparameters) -> Floats:
        """The kernel gives it by the network's outputs and by the noise. Autograd does the rest."""
        if self._is_pointwise:
            return super().gradient(points)
        parameters = as_tensor(points).requires_grad_()
        gradient = np.zeros(parameters.shape)
        noise_columns = [list(points).index(name) for name in NOISE_FACTORS]
        for rows, bins in self._blocks(len(parameters)):
            own = select(points, rows)
            coefficients = self._network(parameters[rows], torch.from_numpy(bins))
            by_coefficients = torch.zeros_like(coefficients)
            by_excess = self._integrate(
                coefficients.detach(), own, bins, by_coefficients.flatten(0, -2).numpy()
            )[1]
            gradient += torch.autograd.grad(coefficients, parameters, by_coefficients)[0].numpy()
            by_squares = (
                -(by_excess / self._problem.noise_psd(own, bins)) @ self._problem.noise_parts[:, bins].T
            )
            gradient[rows, noise_columns] += (
                2 * np.column_stack([own[name] for name in NOISE_FACTORS]) * by_squares
            )
        return self._problem.stack(dict(zip(points, gradient.T, strict=True)))

    def _blocks(self, n_points: int) -> list[tuple[slice, Ints]]:
        step = -(-n_points // -(-n_points * len(self._bins) // BLOCK_CELLS))
        return [
            (slice(point, point + step), self._bins[first : first + BLOCK_CELLS])
            for point in range(0, n_points, step)
            for first in range(0, len(self._bins), BLOCK_CELLS)
        ]

    def _integrate(
        self, coefficients: Tensor, points: Hyperparameters, bins: Ints | slice, gradient: Any, *more: Any
    ) -> Floats:
        excess = np.log(self._psd[bins] / self._problem.noise_psd(points, bins))
        data = self._counts[bins], excess, self._precision[bins]
        return integrate(
            coefficients.flatten(0, -2).numpy(), *data, gradient, *(more or (_NO_EXTRA, _NONE, _NONE))
        )

    def why_impossible(self, point: Hyperparameters) -> str:
        """Empty unless a binary is too faint to be resolved at this point, even with no foreground."""
        bins, room = self._room(point)
        if room.min(initial=0) >= 0:
            return ""
        threshold = point["snr_threshold"]
        return (
            f": near {self._problem.grid.centres[bins[room.argmin()]]:g} Hz, a binary's SNR in instrument "
            f"noise is {threshold * math.exp(room.min() / 2):.3g}, below snr_threshold = {threshold:g}"
        )

    def _room(self, point: Hyperparameters) -> tuple[Ints, Floats]:
        """The bins whose binaries limit the foreground, and their highest ln(1 + S / S_n)."""
        if not self._binaries:
            return np.empty(0, int), np.empty(0)
        least_psd = self._problem.pass_ratio(point) * self._problem.noise_psd(point)
        return self._binaries.filled, self._binaries.ceilings(least_psd)

    def _add_binaries(self, point: Hyperparameters, noise: Floats, extra: Any) -> float:
        """Fill in each bin's ceiling and table. Returns the part that does not depend on the foreground."""
        filled, ceilings = self._room(point)
        if ceilings.min(initial=0) < 0:
            return -math.inf
        if self._binaries:
            extra["ceiling"][filled] = ceilings = ceilings.clip(1e-9)
            extra["gaps"][filled], extra["table"][filled] = self._binaries.tabulate(
                as_tensor(point), ceilings
            )
        return 0.0

    @torch.inference_mode()
    def misfits(self, point: Hyperparameters) -> list[str]:
        found = self.swing.misfits(point) if self.swing else []
        if self._binaries and (strays := self._binaries.strays(as_tensor(point))):
            found.append(
                f"the population all but rules out {strays:,} of the binaries, which will distort its "
                "parameters; if their frequency derivatives are noisy, give their errors or leave them out"
            )
        if self._residual:
            noise = self._problem.noise_psd(point)
            middle = np.full((len(noise), 3), 0.5)
            _, starts, modes = self._residual.modes(point, noise)
            shares = np.repeat(self.evaluate(point, middle)[1] / noise, np.diff(starts))
            power = (modes[:, 1] / (1 + modes[:, 2] * shares)).sum() / modes[:, 0].sum()
            if not _FITTING_POWER[0] < power < _FITTING_POWER[1]:
                found.append(
                    f"the residual has {power:.2g} times the power that fits best; unless loud sources "
                    "remain in it, check that it is fractional frequency's FFT times the sampling interval"
                )
        return found

    @torch.inference_mode()
    def evaluate(self, point: Hyperparameters, uniforms: Floats = _NONE) -> tuple[float, Floats]:
        """The term at one point and, given `uniforms` of shape (bins, 3), a draw of the foreground."""
        parameters = as_tensor(point)
        noise = self._problem.noise_psd(point)
        extra = np.zeros(len(noise), EXTRA)
        extra["ceiling"] = HIGHEST_LEVEL
        constant = self._constant + self._add_binaries(point, noise, extra)
        if constant == -math.inf:
            return constant, np.zeros_like(noise)
        modes = _NONE
        if self._residual:
            of_noise, starts, modes = self._residual.modes(point, noise)
            constant += of_noise + (self.swing(flatten(point)).item() if self.swing else 0.0)
            extra["first_mode"] = starts[:-1]
            extra["last_mode"] = starts[1:]
        coefficients = self._network(parameters)
        terms, _, shares = self._integrate(
            coefficients, flatten(point), slice(None), _NO_GRADIENT, extra, modes, uniforms
        )
        return constant + terms[:, self._bins].sum(), shares[0] * noise
