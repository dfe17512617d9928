"""Sums of `fastgb`'s waveforms: first-generation TDI in fractional frequency, in A, E and T.

`fastgb` transforms a few samples of each signal as if it were periodic, which makes the time series ring
near its ends. So each signal runs on for a while before and after the observation, and fades out there.

A table of binaries as rows of a waveform's eight parameters.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from .. import waveform
from ..detectors import tdi
from ..detectors.constellation import CARTWHEEL, YEAR, Orbit
from ..detectors.detector import Detector
from ..physics import sky
from ..physics.grid import Grid
from ..runtime.arrays import Binaries, Floats, Ints
from ..runtime.compiled import CACHE
from ..runtime.errors import InputError, check_count
from ..waveform import AU, SPEED_OF_LIGHT

COLUMNS = (
    "frequency",
    "frequency_derivative",
    "amplitude",
    "ecliptic_latitude",
    "ecliptic_longitude",
    "polarization",
    "inclination",
    "initial_phase",
)
"""In the order of `fastgb`, and with its conventions, which are the LISA Data Challenge's."""
_ORIENTATION = "inclination", "ecliptic_latitude"


def as_waveform_rows(
    binaries: Binaries, rng: np.random.Generator, keeps_strain: bool = False, epoch: float = 0.0
) -> tuple[Floats, Counter[str]]:
    """Rows of `COLUMNS`, and how many lacked each. A missing angle is drawn, and a missing ḟ is 0.

    With `keeps_strain`, or a column `strain`, the amplitude makes up for the angles that are drawn.
    The rows hold the frequency and the phase at the time `epoch`, from any `reference_time` or else from 0.
    """
    frequency = waveform.frequency(binaries)
    known = {name: binaries[name] for name in COLUMNS[3:] if name in binaries}
    if "cos_inclination" in binaries and "inclination" not in known:
        known["inclination"] = np.arccos(binaries["cos_inclination"].clip(-1, 1))
    if (derivative := waveform.frequency_derivative(binaries)) is not None:
        known["frequency_derivative"] = derivative

    uniform = rng.random((len(frequency), 5)).T
    defaults = {
        "frequency_derivative": np.zeros(len(frequency)),
        "ecliptic_latitude": np.arcsin(2 * uniform[0] - 1),
        "ecliptic_longitude": 2 * np.pi * uniform[1],
        "polarization": np.pi * uniform[2],
        "inclination": np.arccos(2 * uniform[3] - 1),
        "initial_phase": 2 * np.pi * uniform[4],
    }
    lacking: Counter[str] = Counter()
    columns = {"frequency": frequency}
    for name, default in defaults.items():
        is_missing = np.isnan(known.get(name, np.nan * default))
        lacking[name] = int(is_missing.sum())
        columns[name] = np.where(is_missing, default, known.get(name, default))

    unit = {"amplitude": np.ones(len(frequency))}
    oriented = columns if keeps_strain or "strain" in binaries else known
    unit |= {name: oriented[name] for name in _ORIENTATION if name in oriented}
    columns["amplitude"] = CARTWHEEL.strain(binaries) / CARTWHEEL.strain(unit)
    elapsed = epoch - np.nan_to_num(binaries.get("reference_time", 0.0))
    if np.any(elapsed):
        columns["frequency"] = frequency + columns["frequency_derivative"] * elapsed
        cycles = (frequency + columns["frequency"]) / 2 * elapsed
        columns["initial_phase"] = (columns["initial_phase"] - 2 * np.pi * cycles) % (2 * np.pi)
    return np.column_stack([columns[name] for name in COLUMNS]), +lacking


def as_columns(rows: Floats) -> Binaries:
    return dict(zip(COLUMNS, rows.T, strict=True))


MAX_SAMPLES = 60_000_000
MOST_DRIFT = 30_000
"""In Fourier bins. A faster chirp is slowed to this."""
_OVERRUN = 0.1
"""Of the observing time, at each end."""
_SPARE_HARMONICS, _SPARE_BINS = 1, 10
_SIZES = np.array([*range(24, 128, 8), *(size << power for power in range(4, 14) for size in (8, 10, 12))])
_BATCH_SAMPLES = 6000
"""`fastgb` is fastest while its arrays stay in the processor's cache."""
_BATCHES_AT_ONCE = 128


def require_fastgb() -> tuple[Any, Any]:
    """The classes of its generator and of its orbits."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The following constants differ")  # none that is used here
            from fastgb.fastgb import FastGB
            from lisaorbits import EqualArmlengthOrbits
    except ImportError as error:
        raise InputError(
            f"waveforms need fastgb ({error}); install gbflow with its extra `waveforms`"
        ) from None
    return FastGB, EqualArmlengthOrbits


class _EclipticOrbits:
    """`fastgb` expects ecliptic positions, but `lisaorbits` 3 gives them in ICRS."""

    def __init__(self, orbits: Any) -> None:
        self._orbits = orbits
        self.L = orbits.L
        centres = orbits.compute_position(YEAR * np.arange(4) / 4).mean(axis=1)
        self._matrix = sky.TO_ECLIPTIC["icrs" if np.abs(centres[:, 2]).max() > AU / 10 else "ecliptic"]

    def compute_position(self, times: Floats, craft: list[int]) -> Floats:
        return self._orbits.compute_position(times, craft) @ self._matrix.T


class WaveformSum:
    """The sum of the waveforms added so far, from t = 0.

    Attributes:
        step: The sampling interval of its time series, in seconds.
        observed: The samples of that series that lie in the observation.
        span: Its whole length, in seconds.
        spectrum: Its Fourier transform at `frequency`, (3, frequencies).
    """

    def __init__(
        self, detector: Detector, grid: Grid, threads: int | None = None, orbit: Orbit | None = None
    ) -> None:
        detector._require_cartwheel("a sum of TDI waveforms")
        self._generator, orbits = require_fastgb()
        if detector.arm_phase(np.array(grid.f_max)) > tdi.HIGHEST_ARM_PHASE:
            raise InputError(
                f"the TDI model ends where 2πfL/c is {tdi.HIGHEST_ARM_PHASE}, below {grid.f_max:g} Hz"
            )
        self.detector = detector
        orbit = orbit or detector.orbit
        anomaly = orbit.longitude - orbit.rotation
        self._orbits = _EclipticOrbits(orbits(L=detector.arm_length, lambda1=orbit.rotation, m_init1=anomaly))
        self._threads = check_count(threads or numba.config.NUMBA_NUM_THREADS, "threads", 1, 1024)
        self._generators: dict[int, Any] = {}
        self.step = 5.0 * 2.0 ** math.floor(math.log2(1 / (12 * grid.f_max)))
        size = round(detector.duration / self.step)
        if size > MAX_SAMPLES:
            raise InputError(
                f"{detector.years:g} years up to {grid.f_max:g} Hz need {size:,} samples; "
                f"the limit is {MAX_SAMPLES:,}"
            )
        whole = 2 * fft.next_fast_len(math.ceil(size * (0.5 + _OVERRUN)), real=True)
        self.observed = slice((whole - size) // 2, (whole - size) // 2 + size)
        self.span = whole * self.step
        self.frequency = fft.rfftfreq(whole, self.step)
        self.spectrum = np.zeros((3, len(self.frequency)), complex)

    def observed_shares(self, size: int) -> Floats:
        """Of each of `size` even samples of the span: how much of its interval lies in the observation."""
        start, end = np.array([self.observed.start, self.observed.stop]) * self.step / self.span * size
        samples = np.arange(size)
        return (np.minimum(samples + 0.5, end) - np.maximum(samples - 0.5, start)).clip(0)

    def add(self, rows: Floats, sign: int = 1, report: Callable[[int], None] | None = None) -> Floats:
        """Add binaries, or with `sign` -1 take them away. Returns each one's ∫ (A² + E²) dt."""
        rows = rows.copy()
        most = MOST_DRIFT / self.span**2
        if n_fast := np.count_nonzero(np.abs(rows[:, 1]) > most):
            warnings.warn(
                f"{n_fast:,} binaries chirp faster than {most:.2g} Hz/s, and are slowed to that", stacklevel=2
            )
            rows[:, 1] = rows[:, 1].clip(-most, most)
        energy = np.empty(len(rows))
        batches = list(self._batches(rows))
        done = 0
        with threadpool_limits(1), ThreadPoolExecutor(self._threads) as pool:
            for start in range(0, len(batches), _BATCHES_AT_ONCE):
                some = batches[start : start + _BATCHES_AT_ONCE]
                results = pool.map(lambda batch: self._waveforms(batch[0], rows[batch[1]]), some)
                for (_, members), (coefficients, first, own) in zip(some, results, strict=True):
                    _scatter(self.spectrum, coefficients, first, sign)
                    energy[members] = own
                    done += len(members)
                if report:
                    report(done)
        return energy

    def _batches(self, rows: Floats) -> Iterator[tuple[int, Ints]]:
        """Binaries that need the same number of samples, for the orbit's sidebands and the chirp."""
        harmonics = 4 + _SPARE_HARMONICS + 1.1 * 2 * np.pi * rows[:, 0] * AU / SPEED_OF_LIGHT
        reach = harmonics * self.span / YEAR + np.abs(rows[:, 1]) * self.span**2 + _SPARE_BINS
        sizes = _SIZES.take(np.searchsorted(_SIZES, 2 * reach), mode="clip")
        for size in np.unique(sizes).tolist():
            if size not in self._generators:
                start = -self.observed.start * self.step
                self._generators[size] = self._generator(self._orbits, self.span, self.step, start, 0, size)
            members = np.flatnonzero(sizes == size)
            step = max(_BATCH_SAMPLES // size, 1)
            yield from ((size, members[first : first + step]) for first in range(0, len(members), step))

    def _waveforms(self, size: int, rows: Floats) -> tuple[Any, Ints, Floats]:
        """Fourier coefficients, (binaries, 3, size), the index of each binary's first, and its energy."""
        *channels, first = self._generators[size].get_fd_tdixyz(rows)
        slow = fft.ifft(tdi.AET_FROM_XYZ @ np.stack(channels, axis=1))
        energy = (np.abs(slow[:, :2]) ** 2).sum(axis=1) @ self.observed_shares(size) * (2 * size / self.span)
        from_end = np.minimum(np.arange(size), size - np.arange(size)) / size * self.span
        fade = np.sin(np.pi / 2 * np.minimum(from_end / (self.observed.start * self.step), 1)) ** 2
        return fft.fft(slow * fade), first, energy


@numba.njit(cache=CACHE, nogil=True)
def _scatter(spectrum: Any, coefficients: Any, first: Ints, sign: int) -> None:
    for binary in range(len(first)):
        start = first[binary]
        for channel in range(3):
            for k in range(max(1 - start, 0), min(coefficients.shape[2], spectrum.shape[1] - start)):
                spectrum[channel, start + k] += sign * coefficients[binary, channel, k]
