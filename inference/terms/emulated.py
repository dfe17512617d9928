"""The emulator's likelihood of a catalogue and any data, with each bin's foreground integrated out."""

import math

import numpy as np
import torch

from gbflow.emulator.inputs import NOISE_FACTORS, as_tensor
from gbflow.emulator.model import Emulator
from gbflow.simulator.arrays import Floats, Ints, Points, select
from gbflow.simulator.problem import Problem

from .binary_term import BinaryTerm
from .latent_kernel import EVIDENCE, HIGHEST_LEVEL, integrate
from .whittle import PooledResidual

Spectrum = tuple[Floats, Floats]
"""A total PSD per bin, and the error of its log10."""
_NONE = np.empty((0, 3))
_FITTING_POWER = 0.5, 10.0
"""A residual's, over the expected. There is room above for binaries that a fit has yet to find."""


class LatentTerm:
    """Σ over bins of ln ∫ q(N, S | Λ) Π r(θ | Λ, N, S) L(d | S) dS, up to a constant.

    Args:
        rows: The catalogue's (A, f, ḟ), all inside the grid.
        flow: Whether to include r, or only count the binaries.
    """

    def __init__(
        self,
        problem: Problem,
        emulator: Emulator,
        rows: Floats,
        flow: bool,
        data: Spectrum | PooledResidual | None,
    ) -> None:
        self._problem, self._network, self._data = problem, emulator._network, data
        bins, network = problem.grid.locate(rows[:, 1]), emulator._require_binaries() if flow else None
        self._binaries = BinaryTerm(problem, network, rows, bins) if network and len(rows) else None
        self._last_modes: tuple[list[float], tuple[float, Ints, Floats]] | None = None
        self._blank = np.zeros(problem.grid.n_bins, EVIDENCE)
        self._blank["count"], self._blank["ceiling"] = (
            np.bincount(bins, minlength=len(self._blank)),
            HIGHEST_LEVEL,
        )

    def __call__(self, points: Points) -> Floats:
        return np.array([self.evaluate(select(points, i))[0] for i in range(len(points["n_binaries"]))])

    def why_impossible(self, point: Points) -> str:
        """Empty unless a binary is too faint to be resolved at this point, even with no foreground."""
        if self._binaries:
            ceilings = self._binaries.ceilings(
                self._problem.pass_ratio(point) * self._problem.noise_psd(point)
            )
            if ceilings.min() < 0:
                centre, threshold = self._problem.grid.centres[self._binaries.filled], point["snr_threshold"]
                return (
                    f": near {centre[ceilings.argmin()]:g} Hz, a binary's SNR in instrument noise is "
                    f"{threshold * math.exp(ceilings.min() / 2):.3g}, below snr_threshold = {threshold:g}"
                )
        return ""

    @torch.inference_mode()
    def misfits(self, point: Points) -> list[str]:
        """What contradicts the model, at a point that should fit."""
        found = []
        if self._binaries and (strays := self._binaries.strays(as_tensor(point))):
            found.append(
                f"the population all but rules out {strays:,} of the binaries, which will distort its "
                "parameters; if their frequency derivatives are noisy or negative, leave that column out"
            )
        if isinstance(self._data, PooledResidual):
            noise, middle = self._problem.noise_psd(point), np.full((len(self._blank), 3), 0.5)
            _, starts, modes = self._modes(self._data, point, noise)
            shares = np.repeat(self.evaluate(point, middle)[1] / noise, np.diff(starts))
            power = (modes[:, 1] / (1 + modes[:, 2] * shares)).sum() / modes[:, 0].sum()
            if not _FITTING_POWER[0] < power < _FITTING_POWER[1]:
                found.append(
                    f"the residual has {power:.2g} times the power that fits best; unless loud sources "
                    "remain in it, check that it is fractional frequency's FFT times the sampling interval"
                )
        return found

    @torch.inference_mode()
    def evaluate(self, point: Points, chances: Floats = _NONE) -> tuple[float, Floats]:
        """The term at one point and, given uniform `chances` of shape (bins, 3), a draw of the foreground."""
        parameters, noise, bins = as_tensor(point), self._problem.noise_psd(point), self._blank.copy()
        constant, modes = 0.0, _NONE
        if self._binaries:
            filled = self._binaries.filled
            ceilings = self._binaries.ceilings(self._problem.pass_ratio(point) * noise)
            if ceilings.min() < 0:
                return -math.inf, np.zeros_like(noise)
            bins["ceiling"][filled] = ceilings = ceilings.clip(1e-9)
            bins["gaps"][filled], bins["table"][filled] = self._binaries.tabulate(parameters, ceilings)
        if isinstance(self._data, PooledResidual):
            constant, starts, modes = self._modes(self._data, point, noise)
            bins["first_mode"], bins["last_mode"] = starts[:-1], starts[1:]
        elif self._data:
            psd, sigma_dex = self._data
            bins["excess"], bins["precision"] = np.log(psd / noise), (math.log(10) * sigma_dex) ** -2
            constant = -np.log(math.sqrt(2 * math.pi) * sigma_dex).sum()
        terms, shares = integrate(self._network(parameters).flatten(0, -2).numpy(), bins, modes, chances)
        return constant + terms.sum(), shares * noise

    def _modes(self, residual: PooledResidual, point: Points, noise: Floats) -> tuple[float, Ints, Floats]:
        """They change only with the noise, which is often held."""
        factors = [float(point[name]) for name in NOISE_FACTORS]
        if not self._last_modes or self._last_modes[0] != factors:
            self._last_modes = factors, residual.modes(np.square(factors), noise)
        return self._last_modes[1]
