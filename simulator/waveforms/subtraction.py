"""The split by subtracting waveforms, which checks the threshold's rule.

TDI time series with instrument noise and gaps, in the layout of the LISA Data Challenge.
"""

from collections.abc import Iterator, Mapping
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
_MEAN_GAP = 2 * 86_400
_LOWEST_FREQUENCY = 2e-5
"""Below this, the noise is white."""
_RECORD = np.dtype([(name, np.float64) for name in "tXYZ"])


def write_series(
    path: Path,
    signal: WaveformSum,
    noise_psd: Any,
    rng: np.random.Generator,
    generation: int = 1,
    gaps: float = 0.0,
) -> None:
    """Write the signal with noise and gaps, and also alone.

    `noise_psd` gives the first generation's PSDs of A, E and T, (frequencies, 3), at frequencies in Hz.
    """
    times = signal.step * np.arange(signal.observed.stop - signal.observed.start)
    noise = rng.standard_normal((3, len(signal.frequency), 2)).view(complex)[..., 0]
    noise *= np.sqrt(signal.span / 4 * noise_psd(signal.frequency.clip(_LOWEST_FREQUENCY)).T)
    noise += signal.spectrum

    with atomic(path) as scratch, h5py.File(scratch, "w") as file:
        for key, spectrum, share in ((DATA_KEY, noise, gaps), (FOREGROUND_KEY, signal.spectrum, 0.0)):
            records = np.empty(len(times), _RECORD)
            records["t"] = times
            is_gap = _gaps(times, share, rng)
            for name, series in zip("XYZ", xyz_series(signal, spectrum, generation), strict=True):
                records[name] = np.where(is_gap, np.nan, series[signal.observed])
            file.create_dataset(key, data=records).attrs.update(dt=signal.step, t0=0.0)
        file.attrs.update(
            gbflow_residual_version=FORMAT_VERSION,
            generation=generation,
            units="fractional frequency",
            catalogue_years=signal.detector.years,
        )


def xyz_series(signal: WaveformSum, spectrum: Any, generation: int, size: int = 0) -> Iterator[Floats]:
    """X, Y and Z over the signal's whole span, from a spectrum of A, E and T. `size` resamples them."""
    step = signal.span / size if size else signal.step
    delay = np.exp(-4j * signal.detector.arm_phase(signal.frequency))
    factor = (1 - delay if generation == 2 else 1) / step
    for weights in tdi.AET_FROM_XYZ.T:
        yield fft.irfft(np.einsum("c,cf->f", weights, spectrum) * factor, size or None)


def _gaps(times: Floats, share: float, rng: np.random.Generator) -> Any:
    """Whether each time is lost. Gaps and the stretches between them have exponential lengths."""
    if not share:
        return np.zeros(len(times), bool)
    lengths = rng.exponential(size=(max(round(share * times[-1] / _MEAN_GAP), 1) + 1, 2))
    lengths[-1, 1] = 0
    ends = (lengths / lengths.sum(axis=0) * [1 - share, share]).cumsum() * times[-1]
    return np.searchsorted(ends[:-2], times) % 2 == 1


MAX_BINARIES = 15_000_000
"""In the band. They take 100 bytes each."""
_LEAST_FOURIER_BINS = 8


@dataclass(frozen=True)
class WaveformSplit:
    """What iterative subtraction of waveforms found.

    Attributes:
        n_resolved, foreground: The count, and the residual's S in the physical convention, (bins,).
        resolved: The subtracted binaries' eight parameters, and their `snr` against the residual.
        n_by_rule, n_common: The binaries that the physical rule resolves, with the same drawn angles, and
            those that both resolve.
        drawn: By parameter, how many binaries lacked it.
        rounds: Of subtraction.
    """

    n_resolved: Ints
    foreground: Floats
    resolved: Binaries
    n_by_rule: int
    n_common: int
    drawn: Mapping[str, int]
    rounds: int
    _residual: "SubtractionResidual" = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The entry `waveforms` of `gbflow threshold --json`."""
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
        """Write the unresolved binaries, with instrument noise from `seed`, as LISA Data Challenge HDF5."""
        refuse_existing([Path(path)], force)
        rng = np.random.default_rng([check_count(seed, "seed", 0), 2])
        write_series(Path(path), self._residual.signal, self._residual.noise_psd, rng)


class SubtractionResidual:
    """A sum of waveforms beside the instrument noise, whose S_n is `noise` in each bin."""

    def __init__(self, problem: Problem, noise: Floats, threads: int | None) -> None:
        self.problem = problem
        self.signal = signal = WaveformSum(problem.detector, problem.grid, threads)
        self._noise_ratio = noise / problem.detector.noise_psd(problem.grid.centres)
        self._edges = np.searchsorted(signal.frequency, problem.grid.edges, "right")
        if np.diff(self._edges).min() < _LEAST_FOURIER_BINS:
            raise InputError(
                f"waveforms need bins wider than {_LEAST_FOURIER_BINS} / T, "
                f"which is {_LEAST_FOURIER_BINS / problem.detector.duration:.2g} Hz"
            )
        self._frequency = signal.frequency[self._edges[0] : self._edges[-1]]
        self._response = tdi.sky_response(problem.detector, self._frequency)[:, 0]

    def response(self, frequency: Floats) -> Floats:
        return np.interp(frequency, self._frequency, self._response)

    def noise_psd(self, frequency: Floats) -> Floats:
        """Of A, E and T, (frequencies, 3)."""
        ratio = np.interp(frequency, self.problem.grid.centres, self._noise_ratio)
        return tdi.noise_parts(self.problem.detector, frequency).sum(axis=0) * ratio[:, None]

    def strain_psd(self, bin_: int) -> float:
        """The mean periodogram of A and E in one bin, over the observation and per unit response."""
        start, end = self._edges[bin_ : bin_ + 2]
        response = self._response[start - self._edges[0] : end - self._edges[0]]
        slow = fft.ifft(self.signal.spectrum[:2, start:end] / np.sqrt(response))
        power = (np.abs(slow) ** 2).sum(axis=0) @ self.signal.observed_shares(end - start)
        return float(power / self.problem.detector.duration)


def subtract(
    residual: SubtractionResidual, rows: Floats, thresholds: Floats, progress: bool
) -> tuple[Any, Floats, Floats, int]:
    """Add all `rows`, and then take away whatever passes its own threshold, until nothing does.

    Returns which were taken, every SNR against the end's residual, that residual's strain PSD, and the
    rounds.
    """
    grid = residual.problem.grid
    bins = grid.locate(rows[:, 0])
    response = residual.response(rows[:, 0])
    with progress_bar("adding waveforms", len(rows), progress) as update:
        energy = residual.signal.add(rows, report=update) / response
    own_psd = energy / (2 * residual.problem.detector.duration * grid.bin_width)
    noise = np.concatenate([residual.noise_psd(f)[:, 0] for f in np.array_split(rows[:, 0], 16)]) / response
    psd = np.array([residual.strain_psd(j) for j in range(grid.n_bins)])

    is_taken = np.zeros(len(rows), bool)
    left = np.flatnonzero(np.sqrt(2 * energy / noise) >= thresholds)
    rounds = 0
    with progress_bar("subtracting", None, progress) as update:
        while True:
            others = (psd[bins[left]] - own_psd[left]).clip(0)  # a binary is not its own noise
            passes = np.sqrt(2 * energy[left] / (noise[left] + others)) >= thresholds[left]
            if not passes.any():
                break
            taken = left[passes]
            left = left[~passes]
            is_taken[taken] = True
            residual.signal.add(rows[taken], -1)
            for j in np.unique((bins[taken, None] + np.arange(-1, 2)).clip(0, grid.n_bins - 1)):
                psd[j] = residual.strain_psd(j)
            rounds += 1
            update(int(is_taken.sum()), f"round {rounds}")
    psd = np.array([residual.strain_psd(j) for j in range(grid.n_bins)])
    return is_taken, np.sqrt(2 * energy / (noise + psd[bins])), psd, rounds


def split_by_waveforms(
    residual: SubtractionResidual,
    rows: Floats,
    thresholds: Floats,
    by_rule: Ints,
    drawn: Mapping[str, int],
    progress: bool,
) -> WaveformSplit:
    """`by_rule` are the rows that the physical rule resolves. The residual's problem is a physical one."""
    problem = residual.problem
    is_taken, snr, psd, rounds = subtract(residual, rows, thresholds, progress)
    return WaveformSplit(
        np.bincount(problem.grid.locate(rows[is_taken, 0]), minlength=problem.grid.n_bins),
        psd / problem._strain_psd,
        as_columns(rows[is_taken]) | {"snr": snr[is_taken]},
        len(by_rule),
        int(is_taken[by_rule].sum()),
        drawn,
        rounds,
        residual,
    )
