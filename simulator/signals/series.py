"""TDI time series with instrument noise and gaps, in the layout of the LISA Data Challenge."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import fft

from ..files.outputs import atomic
from ..physics import tdi
from ..runtime.arrays import Floats
from .waveforms import WaveformSum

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
