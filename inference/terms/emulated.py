"""The emulator's likelihood of a catalogue and of a spectrum or a residual.

See "The counts and the spectrum" in docs/method.md. The emulator gives the joint distribution q(N, S | Λ) of
each bin's resolved count and foreground, and `emulated_kernel.py` integrates the foreground out. If the flow
of resolved binaries is used, its log-density depends on the foreground too, so it is handed to that integral
as a table for each bin. A bin's *level* is ln(1 + S / S_n).
"""

import math
import warnings
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gbflow.emulator import Emulator
from gbflow.emulator.binary_flow import BinaryFlow, Coordinates
from gbflow.emulator.network import NOISE_FACTORS, BinaryNetwork, as_tensor
from gbflow.simulator import Draws, InputError, Problem, waveform
from gbflow.simulator.physics.observables import group_by_bin
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, select

from ..observation import Observation
from ..residuals.modes import PooledResidual
from . import Plain, Term, differences
from .emulated_kernel import EXTRA, GAPS, HIGHEST_LEVEL, integrate

Spectrum = tuple[Floats, Floats]
"""Each bin's total PSD in 1/Hz, and the error of its log10. A bin whose PSD is NaN is left out."""
Data = Spectrum | PooledResidual | None
COARSE_DEX = 0.1
"""The least error of the spectrum, in dex, at the start of a search for the peak. With a more precise one,
the posterior's curved ridge is too narrow to follow from afar."""
BATCH_SIZE = 1 << 11
"""The most sets of hyperparameters times bins in one pass of the network, whose layers then stay in cache."""
_ROW = 16
"""Binaries are packed in rows of this many from one bin, so that a row shares the flow's coefficients."""
_RULED_OUT = -40
"""The log-density of a binary that lies about 9 σ from every component of the flow."""
_ERROR_TOLERANCE = 0.05
"""The fraction by which a catalogue's errors of ḟ may differ from those that the flow has learned."""
_POWER_RANGE = 0.5, 10.0
"""The plausible power of a residual, over the expected. It may hold binaries that are yet to be found."""
_GAP_SPACING = np.linspace(0, 1, GAPS)
_NO_ROWS = np.empty((0, 3))
_NO_EXTRAS = None, _NO_ROWS, _NO_ROWS
_NO_GRADIENT = np.empty((0, 0), np.float32)


class BinaryTerm:
    """Σ ln q_res(A, f, ḟ | Λ, N, S) over each bin's resolved binaries, as a function of the foreground.

    It uses ḟ only where both the catalogue and the flow have it.

    Args:
        problem: Gives the grid and the detector.
        network: The emulator's network of resolved binaries.
        rows: The observables (A, f, ḟ), (binaries, 3). A missing ḟ is NaN.
        bins: The bin of each binary.

    Attributes:
        filled: The bins that hold a binary.
    """

    def __init__(self, problem: Problem, network: BinaryNetwork, rows: Floats, bins: Ints) -> None:
        self._network = network
        self._coordinates = Coordinates(problem, network.errors)
        self._uses_fdot = bool(network.chirps) and bool(np.isfinite(rows[:, 2]).any())
        counts = np.bincount(bins)
        self.filled = np.flatnonzero(counts)
        self._counts = counts[self.filled]
        n_rows = -(-self._counts // _ROW)
        self._first_rows = n_rows.cumsum() - n_rows
        self._bin_of_row = torch.from_numpy(np.repeat(np.arange(len(n_rows)), n_rows))

        order, place = group_by_bin(bins, problem.grid.n_bins)
        binaries = self._coordinates.forward(rows, bins)[order]
        self._faintest = np.minimum.reduceat(binaries[:, 1], self._counts.cumsum() - self._counts)
        slots = np.repeat(_ROW * self._first_rows, self._counts) + place
        packed = np.zeros((_ROW * n_rows.sum(), 3), np.float32)
        above = np.full(len(packed), np.inf)
        packed[slots] = binaries
        above[slots] = binaries[:, 1] - np.repeat(self._faintest, self._counts)
        self._lacks_fdot = torch.from_numpy(np.isnan(packed[:, 2])).view(-1, _ROW)
        self._packed = torch.from_numpy(np.nan_to_num(packed)).view(-1, _ROW, 3)
        self._above_faintest = torch.from_numpy(above).float().view(-1, _ROW)
        self._is_binary = self._above_faintest.isfinite()

    def ceilings(self, least_psd: Floats) -> Floats:
        """Return the highest level at which all of a bin's binaries pass the threshold, (filled,).

        `least_psd` is the PSD of a binary that just passes against the instrument noise alone, (bins,).
        """
        return self._faintest - self._coordinates.cut(least_psd[self.filled], self.filled)

    def count_ruled_out(self, params: Hyperparameters) -> int:
        """Return the number of binaries to which the flow gives next to no density."""
        return int((self._evaluate(params)[2] < _RULED_OUT).sum())

    def _evaluate(self, params: Hyperparameters) -> tuple[BinaryFlow, BinaryFlow, Tensor]:
        """Return the flows of the filled bins and of the packed rows, and the log-densities before the cut.

        The last are (rows, `_ROW`), with 0 in each slot that holds no binary.
        """
        count = torch.from_numpy(self._counts).float()
        coefficients = self._network.coefficients(as_tensor(params), torch.from_numpy(self.filled), count)
        by_row = BinaryFlow(coefficients[self._bin_of_row], count[self._bin_of_row])
        log_uncut = by_row.log_uncut(self._packed, self._uses_fdot)
        if self._uses_fdot and self._lacks_fdot.any():
            log_uncut = torch.where(self._lacks_fdot, by_row.log_uncut(self._packed, False), log_uncut)
        return BinaryFlow(coefficients, count), by_row, log_uncut * self._is_binary

    def tabulate(self, params: Hyperparameters, ceilings: Floats) -> tuple[Floats, Floats]:
        """Return gaps in level from each ceiling down to S = 0, and the term at each, both (filled, GAPS).

        The gaps are densest near the ceiling, because the term of N binaries changes within 1 / N of it.
        """
        scale = 2 / (self._counts[:, None] + 1)
        gaps = scale * np.expm1(_GAP_SPACING * np.log1p(ceilings[:, None] / scale))
        by_bin, by_row, log_uncut = self._evaluate(params)
        log_norm = by_bin.log_norm(torch.from_numpy(self._faintest[:, None] - gaps).float()).double().numpy()
        drops = torch.from_numpy(gaps).float()[self._bin_of_row]
        thinning = by_row.joint_thinning(self._above_faintest, drops).log()
        of_rows = log_uncut.sum(-1, keepdim=True).double() + thinning
        return gaps, np.add.reduceat(of_rows.numpy(), self._first_rows) - self._counts[:, None] * log_norm


def require_fitting_flow(network: BinaryNetwork, learned: Problem, data: Observation) -> None:
    """Refuse a flow of resolved binaries that was trained on another kind of ḟ than the catalogue holds.

    `learned` is the problem on which it was trained. If only the size of the errors differs, this warns.
    """
    binaries = data.resolved
    if data.problem.is_interacting and not learned.is_interacting:
        raise InputError("the emulator's flow has not learned interacting binaries; train it on this problem")
    uses_fdot = network.chirps and waveform.frequency_derivative(binaries) is not None
    if uses_fdot and data.has_errors and not network.errors:
        raise InputError(
            "the emulator's flow has learned an exact ḟ, but the catalogue's is noisy; "
            "train on a set made with --errors, or give --columns.frequency_derivative=null"
        )
    if network.errors and not data.has_errors:
        raise InputError("the emulator's flow has learned measured values, but the catalogue has no errors")
    if uses_fdot and network.errors:
        snr = binaries["strain"] / binaries["strain_error"].clip(1e-300)
        learned_errors = data.problem.detector.measurement_errors(snr, binaries["frequency"])[0]
        ratios = binaries["frequency_derivative_error"] / learned_errors
        if np.isfinite(ratios).any() and abs((ratio := np.nanmedian(ratios)) - 1) > _ERROR_TOLERANCE:
            warnings.warn(
                f"the errors of ḟ are {ratio:.2g} times those that the flow has learned, which will bias the "
                "masses; the conditional term takes any errors",
                stacklevel=3,
            )


class EmulatedTerm(Term):
    """The sum over bins of ln ∫ q(N, S | Λ) Π q_res(A, f, ḟ | Λ, N, S) p(D | S) dS, up to a constant.

    Args:
        problem: Gives the grid, the noise and the threshold.
        emulator: Gives q and q_res.
        rows: The catalogue's observables (A, f, ḟ), (binaries, 3). All must lie inside the grid.
        flow: Whether to include the flow of resolved binaries, q_res. Without it they are only counted.
        data: The data D, which are a spectrum, a residual or nothing.
        threads: The number of threads for any analytic inputs of the network.
    """

    def __init__(
        self, problem: Problem, emulator: Emulator, rows: Floats, flow: bool, data: Data, threads: int = 1
    ) -> None:
        self._problem = problem
        self._threads = threads
        self._emulator = emulator
        self._network = emulator._network
        self.is_costly = self._network.architecture.analytic and problem.population.is_costly
        bins = problem.grid.locate(rows[:, 1])
        self._counts = np.bincount(bins, minlength=problem.grid.n_bins).astype(float)
        self._bins = np.arange(len(self._counts))
        network = emulator._require_binaries() if flow else None
        self._binaries = BinaryTerm(problem, network, rows, bins) if network and len(rows) else None
        self._residual = None if isinstance(data, tuple) else data
        # With more than a spectrum, the kernel takes one set of hyperparameters at a time.
        self._is_one_at_a_time = bool(self._binaries or self._residual)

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
        """Return the term of a spectrum and of each bin's resolved count, (bins,), with no catalogue."""
        term = cls(problem, emulator, _NO_ROWS, False, data)
        term._counts = counts.astype(float)
        return term

    def coarse(self) -> Term:
        """Return this term with the spectrum's errors raised to at least `COARSE_DEX`."""
        coarse = copy(self)
        coarse._precision = self._precision.clip(max=(math.log(10) * COARSE_DEX) ** -2)
        return coarse if (coarse._precision < self._precision).any() else self

    @torch.inference_mode()
    def __call__(self, params: Hyperparameters, galaxies: Draws | None = None) -> Floats:
        if self._is_one_at_a_time:
            return np.array([self.evaluate(select(params, i))[0] for i in range(len(params["n_binaries"]))])
        inputs = as_tensor(params)
        values = np.full(len(inputs), self._constant)
        expected = self._emulator._expected(params, None, self._threads)
        for rows, bins in self._batches(len(values)):
            own = None if expected is None else expected[rows, bins]
            coefficients = self._network(inputs[rows], torch.from_numpy(bins), own)
            data = self._kernel_data(self._problem.noise_psd(select(params, rows), bins), bins)
            values[rows] += integrate(_as_rows(coefficients), data, _NO_GRADIENT, *_NO_EXTRAS)[0].sum(axis=1)
        return values

    @torch.enable_grad()
    def gradient(self, params: Hyperparameters) -> Floats:
        """Return the derivatives with respect to the free hyperparameters, (sets, free).

        The kernel differentiates with respect to the network's outputs and the measured levels. PyTorch
        carries the former back through the network, and the latter depend on the two noise factors. Any
        analytic inputs of the network are differentiated by finite differences.
        """
        if self._is_one_at_a_time:
            return super().gradient(params)
        inputs = as_tensor(params).requires_grad_()
        gradient = np.zeros(inputs.shape)
        of_expected = np.zeros((len(inputs), len(self._problem.priors)))
        noise_columns = [list(params).index(name) for name in NOISE_FACTORS]
        factors = np.column_stack([params[name] for name in NOISE_FACTORS])
        for rows, bins in self._batches(len(inputs)):
            own = select(params, rows)
            if (expected := self._emulator._expected(own, bins)) is not None:
                expected.requires_grad_()
            coefficients = self._network(inputs[rows], torch.from_numpy(bins), expected)
            d_coefficients = torch.zeros_like(coefficients)
            noise = self._problem.noise_psd(own, bins)
            data = self._kernel_data(noise, bins)
            d_level = integrate(_as_rows(coefficients), data, _as_rows(d_coefficients), *_NO_EXTRAS)[1]
            wanted = [inputs] if expected is None else [inputs, expected]
            d_inputs, *d_expected = torch.autograd.grad(coefficients, wanted, d_coefficients)
            gradient += d_inputs.numpy()
            if d_expected:
                of_expected[rows] += self._through_expectations(own, bins, d_expected[0].numpy())
            d_squared_factors = -(d_level / noise) @ self._problem.noise_parts[:, bins].T
            gradient[rows, noise_columns] += 2 * factors[rows] * d_squared_factors
        return self._problem.stack(dict(zip(params, gradient.T, strict=True))) + of_expected

    def _through_expectations(self, params: Hyperparameters, bins: Ints, slopes: Floats) -> Floats:
        """Turn derivatives with respect to the analytic inputs, (sets, bins, columns), into (sets, free)."""

        def linearised(stepped: Hyperparameters) -> Floats:
            expected = self._emulator._expectations(stepped, bins).reshape(len(slopes), -1, *slopes.shape[1:])
            return np.einsum("psbc,pbc->ps", expected, slopes).ravel()

        return differences(Plain(linearised), self._problem, params, 1e-5)

    def _batches(self, n_sets: int) -> list[tuple[slice, Ints]]:
        """Divide the sets of hyperparameters and the bins into batches of about `BATCH_SIZE` pairs."""
        step = math.ceil(n_sets / math.ceil(n_sets * len(self._bins) / BATCH_SIZE))
        groups = [self._bins[first : first + BATCH_SIZE] for first in range(0, len(self._bins), BATCH_SIZE)]
        return [(slice(first, first + step), bins) for first in range(0, n_sets, step) for bins in groups]

    def _kernel_data(self, noise: Floats, bins: Ints | slice) -> tuple[Floats, Floats, Floats]:
        """Return the argument `data` of `integrate` for these bins, given S_n of shape (sets, bins)."""
        return self._counts[bins], np.log(self._psd[bins] / noise), self._precision[bins]

    def why_impossible(self, params: Hyperparameters) -> str:
        """Name a binary that is too faint to be resolved even with no foreground, or return ''."""
        bins, ceilings = self._highest_levels(params)
        if ceilings.min(initial=0) >= 0:
            return ""
        threshold = params["snr_threshold"]
        snr = threshold * math.exp(ceilings.min() / 2)
        return (
            f": near {self._problem.grid.centres[bins[ceilings.argmin()]]:g} Hz, a binary's SNR in "
            f"instrument noise is {snr:.3g}, below snr_threshold = {threshold:g}"
        )

    def _highest_levels(self, params: Hyperparameters) -> tuple[Ints, Floats]:
        """Return the bins whose binaries limit the foreground, and the highest level that each allows."""
        if not self._binaries:
            return np.empty(0, int), np.empty(0)
        least_psd = self._problem.pass_ratio(params) * self._problem.noise_psd(params)
        return self._binaries.filled, self._binaries.ceilings(least_psd)

    def _add_binaries(self, params: Hyperparameters, noise: Floats, extra: Any) -> float:
        """Write each bin's ceiling and table into `extra`, and return the part that is independent of S."""
        filled, ceilings = self._highest_levels(params)
        if ceilings.min(initial=0) < 0:
            return -math.inf
        if self._binaries:
            extra["ceiling"][filled] = ceilings = ceilings.clip(1e-9)
            extra["gaps"][filled], extra["table"][filled] = self._binaries.tabulate(params, ceilings)
        return 0.0

    @torch.inference_mode()
    def misfits(self, params: Hyperparameters) -> list[str]:
        """Return a sentence for each way in which the data contradict these best-fitting hyperparameters."""
        found = []
        if self._binaries and (ruled_out := self._binaries.count_ruled_out(params)):
            found.append(
                f"the population all but rules out {ruled_out:,} of the binaries, which will distort its "
                "parameters; if their frequency derivatives are noisy, give their errors or leave them out"
            )
        if self._residual:
            noise = self._problem.noise_psd(params)
            foreground = self.evaluate(params, np.full((len(noise), 3), 0.5))[1]
            _, starts, modes = self._residual.modes(params, noise)
            variances = 1 + modes[:, 2] * np.repeat(foreground / noise, np.diff(starts))
            power = (modes[:, 1] / variances).sum() / modes[:, 0].sum()
            if not _POWER_RANGE[0] < power < _POWER_RANGE[1]:
                found.append(
                    f"the residual has {power:.2g} times the power that fits best; unless loud sources "
                    "remain in it, check that it is fractional frequency's FFT times the sampling interval"
                )
        return found

    @torch.inference_mode()
    def evaluate(self, params: Hyperparameters, uniforms: Floats = _NO_ROWS) -> tuple[float, Floats]:
        """Return the term at one set of hyperparameters, and a foreground drawn given the data.

        The foreground is in 1/Hz, (bins,). It is 0 unless `uniforms` holds random numbers, (bins, 3).
        """
        noise = self._problem.noise_psd(params)
        extra = np.zeros(len(noise), EXTRA)
        extra["ceiling"] = HIGHEST_LEVEL
        constant = self._constant + self._add_binaries(params, noise, extra)
        if constant == -math.inf:
            return constant, np.zeros_like(noise)
        modes = _NO_ROWS
        if self._residual:
            of_noise, starts, modes = self._residual.modes(params, noise)
            constant += of_noise
            extra["first_mode"] = starts[:-1]
            extra["last_mode"] = starts[1:]
        coefficients = _as_rows(self._emulator._coefficients(params))
        data = self._kernel_data(noise[None], slice(None))
        values, _, over_noise = integrate(coefficients, data, _NO_GRADIENT, extra, modes, uniforms)[:, 0]
        return constant + values[self._bins].sum(), over_noise * noise


def _as_rows(coefficients: Tensor) -> Any:
    """Return a NumPy view with one row for each set of hyperparameters, bin and component."""
    return coefficients.detach().flatten(0, -2).numpy()
