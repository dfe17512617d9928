"""Threshold a catalogue by subtracting actual waveforms, and write the TDI time series that remain.

The subtraction checks the simple rule that the rest of gbflow uses. See "Checking the threshold with
waveforms" in docs/residuals.md. Time series are written in the HDF5 layout of the LISA Data Challenge.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import fft

from ..detectors import tdi
from ..io.outputs import PathLike, atomic, refuse_existing
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Ints
from ..runtime.errors import InputError, check_count
from ..runtime.jobs import progress_bar
from .tdi_waveforms import WaveformSum, as_columns

DATA_KEY, FOREGROUND_KEY = "obs/tdi", "sky/dgb/tdi"
FORMAT_VERSION = 1
MOST_GAPS = 0.8
"""The largest fraction of a simulated series that may be lost in gaps."""
MAX_BINARIES = 15_000_000
"""The most binaries that the band may hold. Each takes 100 bytes."""
_MEAN_GAP = 2 * 86_400
_LOWEST_FREQUENCY = 2e-5
"""The simulated noise is white below this frequency, in Hz."""
_LEAST_FOURIER_BINS = 8


def write_series(
    path: Path,
    signal: WaveformSum,
    noise_psd: Any,
    rng: np.random.Generator,
    generation: int = 1,
    gaps: float = 0.0,
) -> None:
    """Write a sum of waveforms twice: with instrument noise and gaps, and without either.

    Args:
        path: The HDF5 file.
        signal: The waveforms.
        noise_psd: A function of frequencies in Hz that returns the first-generation PSDs of A, E and T,
            (frequencies, 3).
        rng: Draws the noise and the gaps.
        generation: The TDI generation to write.
        gaps: The fraction of the time that is lost, and written as NaN.
    """
    times = signal.step * np.arange(signal.observed.stop - signal.observed.start)
    data = rng.standard_normal((3, len(signal.frequency), 2)).view(complex)[..., 0]
    data *= np.sqrt(signal.span / 4 * noise_psd(signal.frequency.clip(_LOWEST_FREQUENCY)).T)
    data += signal.spectrum

    with atomic(path) as scratch, h5py.File(scratch, "w") as file:
        for key, spectrum, fraction in ((DATA_KEY, data, gaps), (FOREGROUND_KEY, signal.spectrum, 0.0)):
            records = np.empty(len(times), [(name, np.float64) for name in "tXYZ"])
            records["t"] = times
            is_gap = draw_gaps(times, fraction, rng)
            for name, series in zip("XYZ", signal.xyz_series(spectrum, generation), strict=True):
                records[name] = np.where(is_gap, np.nan, series[signal.observed])
            file.create_dataset(key, data=records).attrs.update(dt=signal.step, t0=0.0)
        file.attrs.update(gbflow_residual_version=FORMAT_VERSION, catalogue_years=signal.detector.years)
        file.attrs.update(generation=generation, units="fractional frequency")


def draw_gaps(times: Floats, fraction: float, rng: np.random.Generator) -> Any:
    """Return whether each time is in a gap. Gaps, and the stretches between, have exponential lengths."""
    if not fraction:
        return np.zeros(len(times), bool)
    lengths = rng.exponential(size=(max(round(fraction * times[-1] / _MEAN_GAP), 1) + 1, 2))
    lengths[-1, 1] = 0
    ends = (lengths / lengths.sum(axis=0) * [1 - fraction, fraction]).cumsum() * times[-1]
    return np.searchsorted(ends[:-2], times) % 2 == 1


class SubtractionResidual:
    """A sum of waveforms, together with the instrument noise against which their SNRs are measured.

    Args:
        problem: A problem in the physical convention.
        noise: The instrument noise S_n in 1/Hz, (bins,).
        threads: The number of threads that make waveforms, or None for all.

    Attributes:
        signal: The sum of the waveforms.
        frequency: Its Fourier frequencies that lie in the grid, in Hz.
        response: The sky-averaged response of A at each of those.
    """

    def __init__(self, problem: Problem, noise: Floats, threads: int | None) -> None:
        self.problem = problem
        self.signal = signal = WaveformSum(problem.detector, problem.grid, threads)
        self._noise_ratio = noise / problem.detector.noise_psd(problem.grid.centres)
        self._edges = np.searchsorted(signal.frequency, problem.grid.edges, "right")
        if np.diff(self._edges).min() < _LEAST_FOURIER_BINS:
            least = _LEAST_FOURIER_BINS / problem.detector.duration
            raise InputError(f"waveforms need bins wider than {_LEAST_FOURIER_BINS} / T = {least:.2g} Hz")
        self.frequency = signal.frequency[self._edges[0] : self._edges[-1]]
        self.response = tdi.sky_response(problem.detector, self.frequency)[:, 0]

    def noise_psd(self, frequency: Floats) -> Floats:
        """Return the instrument noise of first-generation A, E and T in 1/Hz, (frequencies, 3)."""
        ratio = np.interp(frequency, self.problem.grid.centres, self._noise_ratio)
        return tdi.noise_parts(self.problem.detector, frequency).sum(axis=0) * ratio[:, None]

    def strain_psd(self, j: int) -> float:
        """Return the mean periodogram of A and E in the bin `j` over the observation, per unit response."""
        start, end = self._edges[j : j + 2]
        response = self.response[start - self._edges[0] : end - self._edges[0]]
        envelope = fft.ifft(self.signal.spectrum[:2, start:end] / np.sqrt(response))
        power = (np.abs(envelope) ** 2).sum(axis=0) @ self.signal.observed_fractions(end - start)
        return float(power / self.problem.detector.duration)


@dataclass(frozen=True)
class WaveformSplit:
    """The result of thresholding a catalogue by subtracting waveforms.

    Attributes:
        n_resolved: The number of binaries that were subtracted, (bins,).
        foreground: The PSD S of what is left, in 1/Hz and in the physical convention, (bins,).
        resolved: The eight parameters of each subtracted binary, and its `snr` against the final residual.
        n_by_rule: The number of binaries that the rule resolves, in the physical convention and with the same
            drawn angles.
        n_common: The number that both methods resolve.
        drawn: For each parameter, the number of binaries that lacked it.
        rounds: The number of rounds of subtraction.
    """

    n_resolved: Ints
    foreground: Floats
    resolved: Binaries
    n_by_rule: int
    n_common: int
    drawn: Mapping[str, int]
    rounds: int
    _residual: SubtractionResidual = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """Summarise the result as plain values.

        Returns:
            The entry `waveforms` of `gbflow threshold --json`, whose keys docs/residuals.md lists.
        """
        return {
            "n_resolved": int(self.n_resolved.sum()),
            "n_by_rule": self.n_by_rule,
            "n_common": self.n_common,
            "drawn": dict(self.drawn),
            "rounds": self.rounds,
            "n_resolved_per_bin": self.n_resolved.tolist(),
            "foreground": self.foreground.tolist(),
        }

    def write_residual(self, path: PathLike, *, seed: int = 0, force: bool = False) -> None:
        """Write the time series of the unresolved binaries, with instrument noise and without it.

        Args:
            path: The HDF5 file, which has the layout of the LISA Data Challenge.
            seed: The seed of the instrument noise.
            force: Whether to replace an existing file.
        """
        refuse_existing([Path(path)], force)
        rng = np.random.default_rng([check_count(seed, "seed", 0), 2])
        write_series(Path(path), self._residual.signal, self._residual.noise_psd, rng)


def threshold_by_waveforms(
    residual: SubtractionResidual,
    rows: Floats,
    thresholds: Floats,
    by_rule: Ints,
    drawn: Mapping[str, int],
    progress: bool,
) -> WaveformSplit:
    """Add the waveforms of all the binaries, and subtract those that pass their threshold until none does.

    Args:
        residual: An empty sum of waveforms. It ends up holding the unresolved binaries.
        rows: The binaries' waveform parameters, (binaries, 8).
        thresholds: Each binary's SNR threshold, (binaries,).
        by_rule: The indices of the binaries that the rule resolves.
        drawn: For each parameter, the number of binaries that lacked it.
        progress: Whether to show progress bars.
    """
    problem, grid = residual.problem, residual.problem.grid
    bins = grid.locate(rows[:, 0])
    # Energies and noise are divided by the TDI response, which puts them in units of strain.
    response = np.interp(rows[:, 0], residual.frequency, residual.response)
    with progress_bar("adding waveforms", len(rows), progress) as update:
        energy = residual.signal.add(rows, report=update) / response
    own_psd = energy / (2 * problem.detector.duration * grid.bin_width)
    noise = np.concatenate([residual.noise_psd(f)[:, 0] for f in np.array_split(rows[:, 0], 16)]) / response
    psd = np.array([residual.strain_psd(j) for j in range(grid.n_bins)])

    is_resolved = np.zeros(len(rows), bool)
    candidates = np.flatnonzero(np.sqrt(2 * energy / noise) >= thresholds)
    rounds = 0
    with progress_bar("subtracting", None, progress) as update:
        while True:
            confusion = (psd[bins[candidates]] - own_psd[candidates]).clip(0)  # a binary is not its own noise
            snr = np.sqrt(2 * energy[candidates] / (noise[candidates] + confusion))
            passes = snr >= thresholds[candidates]
            if not passes.any():
                break
            passed, candidates = candidates[passes], candidates[~passes]
            is_resolved[passed] = True
            residual.signal.add(rows[passed], -1)
            # A waveform may reach into the bins on either side of its own.
            for j in np.unique((bins[passed, None] + np.arange(-1, 2)).clip(0, grid.n_bins - 1)):
                psd[j] = residual.strain_psd(j)
            rounds += 1
            update(int(is_resolved.sum()), f"round {rounds}")

    psd = np.array([residual.strain_psd(j) for j in range(grid.n_bins)])
    resolved = as_columns(rows[is_resolved]) | {"snr": np.sqrt(2 * energy / (noise + psd[bins]))[is_resolved]}
    counts = np.bincount(bins[is_resolved], minlength=grid.n_bins)
    foreground, n_common = psd / problem._strain_psd, int(is_resolved[by_rule].sum())
    return WaveformSplit(counts, foreground, resolved, len(by_rule), n_common, drawn, rounds, residual)
