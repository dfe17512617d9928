"""The emulator's likelihood of a catalogue and any data, with each bin's foreground integrated out."""

import math
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gbflow.emulator.inputs import NOISE_FACTORS, as_tensor
from gbflow.emulator.model import Emulator
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Ints, Points, select
from gbflow.simulator.selection.draws import Draws, flatten

from ..data.residuals.pooled_modes import PooledResidual
from .binary_flow import BinaryTerm
from .emulated_kernel import integrate
from .evidence import EXTRA, HIGHEST_LEVEL
from .protocol import Term

Spectrum = tuple[Floats, Floats]
"""A total PSD per bin, and the error of its log10. A bin whose PSD is NaN is left out."""
BLOCK_CELLS = 1 << 11
"""Points times bins in one pass of the network, so that its layers stay in the processor's cache."""
ROUGH_DEX = 0.1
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

    def rough(self) -> Term:
        """A precise spectrum makes the posterior's bent valley too narrow to follow from afar."""
        if self._precision.max() <= (most := (math.log(10) * ROUGH_DEX) ** -2):
            return self
        twin = copy(self)
        twin._precision = self._precision.clip(max=most)
        return twin

    @torch.inference_mode()
    def __call__(self, points: Points, galaxies: Draws | None = None) -> Floats:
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
    def gradient(self, points: Points) -> Floats:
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
        self, coefficients: Tensor, points: Points, bins: Ints | slice, gradient: Any, *more: Any
    ) -> Floats:
        excess = np.log(self._psd[bins] / self._problem.noise_psd(points, bins))
        data = self._counts[bins], excess, self._precision[bins]
        return integrate(
            coefficients.flatten(0, -2).numpy(), *data, gradient, *(more or (_NO_EXTRA, _NONE, _NONE))
        )

    def why_impossible(self, point: Points) -> str:
        """Empty unless a binary is too faint to be resolved at this point, even with no foreground."""
        bins, room = self._room(point)
        if room.min(initial=0) >= 0:
            return ""
        threshold = point["snr_threshold"]
        return (
            f": near {self._problem.grid.centres[bins[room.argmin()]]:g} Hz, a binary's SNR in instrument "
            f"noise is {threshold * math.exp(room.min() / 2):.3g}, below snr_threshold = {threshold:g}"
        )

    def _room(self, point: Points) -> tuple[Ints, Floats]:
        """The bins whose binaries limit the foreground, and their highest ln(1 + S / S_n)."""
        if not self._binaries:
            return np.empty(0, int), np.empty(0)
        least_psd = self._problem.pass_ratio(point) * self._problem.noise_psd(point)
        return self._binaries.filled, self._binaries.ceilings(least_psd)

    def _add_binaries(self, point: Points, noise: Floats, extra: Any) -> float:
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
    def misfits(self, point: Points) -> list[str]:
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
    def evaluate(self, point: Points, uniforms: Floats = _NONE) -> tuple[float, Floats]:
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
