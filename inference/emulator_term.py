"""The emulator's term for the counts and the spectrum of one observation, and its gradient."""

import math

import numpy as np
import torch

from gbflow.emulator.inputs import NOISE_FACTORS, as_tensor
from gbflow.emulator.model import Emulator
from gbflow.simulator.arrays import Floats, Points

from .flow_kernel import log_bin_likelihoods
from .flow_term import log_bin_likelihood
from .observation import Observation

BLOCK_CELLS = 1 << 11
"""Points times bins in one pass of the network, so that its layers stay in the processor's cache."""


class EmulatorTerm:
    """Σ over bins of ln ∫ q(N, S | Λ) L(d | S) dS, at points in the emulator's range."""

    def __init__(self, observation: Observation, emulator: Emulator) -> None:
        problem, self._network = observation.problem, emulator._network
        self._count, self._sigma_dex = observation.n_resolved.astype(float), observation.sigma_dex
        self._sigma, self._constant = math.log(10) * self._sigma_dex, -np.log(self._sigma_dex).sum()
        # S_n / d is linear in the squares of the noise factors.
        parts = [problem.detector.noise_psd(problem.grid.centres, *unit) for unit in np.eye(2)]
        self._noise_parts = parts / observation.psd
        self._noise_columns = [list(problem.parameters).index(name) for name in NOISE_FACTORS]
        self._bins = torch.arange(len(self._count))

    def _blocks(self, n_points: int) -> list[tuple[slice, slice]]:
        step = max(BLOCK_CELLS // len(self._bins), 1)
        return [
            (slice(point, point + step), slice(first, first + BLOCK_CELLS))
            for point in range(0, n_points, step)
            for first in range(0, len(self._bins), BLOCK_CELLS)
        ]

    @torch.inference_mode()
    def __call__(self, points: Points) -> Floats:
        parameters, squares = as_tensor(points), np.square([points[name] for name in NOISE_FACTORS]).T
        term = np.full(len(parameters), self._constant)
        for rows, bins in self._blocks(len(term)):
            coefficients = self._network(parameters[rows], self._bins[bins]).flatten(0, -2).numpy()
            excess = -np.log(squares[rows] @ self._noise_parts[:, bins])
            term[rows] += log_bin_likelihoods(coefficients, self._count[bins], excess, self._sigma[bins]).sum(
                1
            )
        return term

    @torch.enable_grad()
    def gradient(self, points: Points) -> Points:
        """By every parameter, through the kernel's PyTorch twin."""
        parameters = as_tensor(points).requires_grad_()
        gradient = np.zeros(parameters.shape)
        for rows, bins in self._blocks(len(parameters)):
            law = self._network.law(self._network(parameters[rows], self._bins[bins]).double())
            squares = parameters[rows, self._noise_columns].double().square()
            excess = -torch.log(squares @ torch.tensor(self._noise_parts[:, bins]))
            count, sigma_dex = torch.tensor(self._count[bins]), torch.tensor(self._sigma_dex[bins])
            term = log_bin_likelihood(law, count, excess, sigma_dex).sum()
            gradient += torch.autograd.grad(term, parameters)[0].numpy()
        return dict(zip(points, gradient.T, strict=True))
