"""Reduce a TDI time series to the power of A and E in each time segment and frequency bin.

Each segment is detrended, tapered and Fourier transformed, and its periodograms are averaged over each bin.
See "How the series is processed" in docs/residuals.md. `Subtraction` repeats the reduction with the waveforms
of some subtracted binaries added back, which `complete_above` needs.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from gbflow.simulator import CatalogueOptions, InputError, Orbit, Problem
from gbflow.simulator.catalogue_thresholding import WAVEFORM_QUANTITIES
from gbflow.simulator.detectors import tdi
from gbflow.simulator.detectors.constellation import YEAR
from gbflow.simulator.io.formats import open_catalogues
from gbflow.simulator.physics.sky import SKY
from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.runtime.errors import build, check_count, check_names
from gbflow.simulator.runtime.jobs import progress_bar
from gbflow.simulator.waveform import SPEED_OF_LIGHT
from gbflow.simulator.waveforms.tdi_waveforms import MAX_SAMPLES, WaveformSum, as_waveform_rows

from ..io.time_series import Segment, Series
from .residual import SKIES, Residual, taper
from .tdi_conventions import BANDS, MeanSpectrum, find_generation, reference_noise

MOST_POWERS = 20_000_000
"""The limit on the number of time segments times the number of bins."""
LEAST_SAMPLES = 100
"""The fewest Fourier samples that a bin may have, in all the segments together."""
_WEEK = 7 * 86_400
_USUAL_PER_BIN, _LEAST_PER_BIN = 8, 3
"""The number of Fourier samples that one segment has in one bin."""
_DURATION_TOLERANCE = 0.1
_PASSBAND = 0.8
"""Above this fraction of the Nyquist frequency, a filter against aliasing may have removed power."""
_LINE_MARGIN, _LINE_EXCESS = 2, 3.0
"""A spectral line is a Fourier sample that lies this many samples inside its bin, and whose power relative to
the bin's mean exceeds ln(samples) by this much."""
_OVERSAMPLING = 32
"""The taper's leakage is tabulated at this many frequencies for each Fourier sample."""
AddedSignal = Callable[[Segment], Floats]


class _Periodograms(NamedTuple):
    """The binned power of one time segment. For a whole series, each field has a first axis of segments.

    Attributes:
        time: The middle of the segment, in seconds.
        length: Its length, in seconds.
        powers: AA, EE and AE in the units of S, assuming first- and second-generation TDI, (2, 3, bins).
        noise_parts: The nominal metrology and acceleration noise in the same units, (2, bins).
        samples: The effective number of independent Fourier samples, (bins,).
        has_line: Whether there is a spectral line, or NaN if there are too few samples to tell, (bins,).
        band_sums: The periodogram of A and E, and that of T, summed over each of the `BANDS` in the file's
            units, (2, bands).
        band_samples: The number of Fourier samples in each of those sums, (bands,).
    """

    time: Any
    length: Any
    powers: Floats
    noise_parts: Floats
    samples: Floats
    has_line: Floats
    band_sums: Floats
    band_samples: Ints


class _Binning:
    """Computes segments' `_Periodograms`, in the bins that a sample every `step` seconds can resolve."""

    def __init__(self, problem: Problem, label: str, step: float) -> None:
        self._detector = problem.detector
        self._edges = edges = problem.grid.edges
        if 2 * step * problem.grid.f_max > 1:
            self._edges = edges = edges[edges <= _PASSBAND * 0.500001 / step]
        if len(edges) < 2:
            cause = f"{label} has a sample every {step:.4g} s, so it ends at {0.5 / step:.3g} Hz"
            raise InputError(f"{cause}, below the grid's start at {problem.grid.f_min:g}; is t in seconds?")
        if (null := SPEED_OF_LIGHT / (4 * problem.detector.arm_length)) <= edges[-1]:
            raise InputError(f"a residual's grid must end below the null of TDI at c / 4L = {null:.3g} Hz")
        self._strain_psd = problem._strain_psd[: len(edges) - 1]
        self._nodes = np.geomspace(problem.grid.f_min, min(edges[-1], problem.grid.f_max), 4000)
        self._log_response = np.log(tdi.sky_response(problem.detector, self._nodes)[:, 0])

    def __call__(self, segment: Segment) -> _Periodograms:
        size = segment.samples.shape[1]
        window = taper(size)
        channels = tdi.AET_FROM_XYZ @ segment.samples
        ramp = np.linspace(-1, 1, size)
        channels -= channels.mean(axis=1, keepdims=True) + np.outer(channels @ ramp / (ramp @ ramp), ramp)
        a, e, t = fft.rfft(channels * window) * segment.step * np.sqrt(2 / segment.length)
        frequency = fft.rfftfreq(size, segment.step)

        bands = np.searchsorted(frequency, BANDS)
        padded = np.pad([(np.abs(a) ** 2 + np.abs(e) ** 2) / 2, np.abs(t) ** 2], ((0, 0), (0, 1)))
        band_sums = np.add.reduceat(padded, bands, axis=1)[:, :-1] * (np.diff(bands) > 0)

        edges = np.searchsorted(frequency, self._edges, "right")
        frequency, a, e = (values[edges[0] : edges[-1]] for values in (frequency, a, e))
        starts, sizes = edges[:-1] - edges[0], np.diff(edges)

        def means(values: Floats) -> Floats:
            return np.add.reduceat(values, starts, axis=-1) / sizes

        # The PSD in A that a foreground with S = 1 would give.
        unit = np.exp(np.interp(frequency, self._nodes, self._log_response)) * self._strain_psd.repeat(sizes)
        powers = np.array([np.abs(a) ** 2, np.abs(e) ** 2, (a * e.conj()).real]) / unit
        by_generation = means(np.array([powers, powers / tdi.second_generation(self._detector, frequency)]))
        parts = tdi.noise_parts(self._detector, frequency)[..., 0] / unit
        # Both the taper and a slope of the noise across a bin reduce its effective number of samples.
        flatness = means(parts.sum(axis=0)) ** 2 / means(parts.sum(axis=0) ** 2)
        samples = sizes * flatness / np.mean(window**4)

        total = powers[0] + powers[1]
        index = np.arange(len(unit)) - starts.repeat(sizes)
        is_inner = np.minimum(index, sizes.repeat(sizes) - 1 - index) >= _LINE_MARGIN
        peak = np.maximum.reduceat(total * is_inner, starts)
        has_line = peak > (np.log(sizes) + _LINE_EXCESS) * means(total)
        has_line = np.where(sizes > 6 * _LINE_MARGIN, has_line, np.nan)
        time = segment.start + segment.length / 2
        return _Periodograms(
            time, segment.length, by_generation, means(parts), samples, has_line, band_sums, np.diff(bands)
        )


def _read_segments(
    series: Series, problem: Problem, progress: bool, added: AddedSignal | None
) -> _Periodograms:
    """Return the periodograms of all the segments, or refuse a series that has too little usable data."""
    width = problem.grid.bin_width
    shortest, needed = _LEAST_PER_BIN / width, LEAST_SAMPLES / width
    binning, rows = None, []
    with progress_bar("reading segments", None, progress) as update:
        for segment in series.segments(max(_WEEK, _USUAL_PER_BIN / width), shortest):
            binning = binning or _Binning(problem, series.label, segment.step)
            if added:
                segment = segment._replace(samples=segment.samples + added(segment))
            rows.append(binning(segment))
            if len(rows) * problem.grid.n_bins > MOST_POWERS:
                raise InputError(f"{series.label} passes the limit of {MOST_POWERS:,} segments times bins")
            update(len(rows))
    kept, span = series.seconds["kept"], sum(series.seconds.values())
    if kept >= needed:
        return _Periodograms(*map(np.array, zip(*rows, strict=True)))
    causes = {
        "blank": "most of it is NaN, zero or constant; were its digits rounded?",
        "missing": "most of its times are missing",
        "short": "its gaps are too frequent, or its times are rounded",
    }
    worst = max(causes, key=series.seconds.__getitem__)
    cause = causes[worst] if span > needed else "it is too short, or t is not in seconds"
    raise InputError(
        f"{series.label} spans {span:.4g} s, of which {kept:.4g} s lie in stretches of {shortest:g} s or "
        f"more, but bins of {width:g} Hz need {needed:g} s; {cause}"
    )


def _mean_spectrum(segments: _Periodograms) -> MeanSpectrum:
    """Average the segments, except unusually loud ones, so that a glitch cannot pass for another unit."""
    loudness = np.log(segments.powers[:, 0, :2].sum(axis=1) + 1e-300).mean(axis=1)
    is_usual = loudness < np.median(loudness) + 1
    total = segments.samples[is_usual].sum(axis=0)
    weights = segments.samples * is_usual[:, None] / total
    power = dict(enumerate(np.einsum("sgcb,sb->gb", segments.powers[:, :, :2], weights) / 2, 1))
    parts = np.einsum("spb,sb->pb", segments.noise_parts, weights)
    band_samples = segments.band_samples[is_usual].sum(axis=0)
    band_psds = segments.band_sums[is_usual].sum(axis=0) / band_samples.clip(1)
    return MeanSpectrum(power, parts, (2 * total) ** -0.5, band_psds, band_samples)


@cache
def _leakage() -> tuple[Floats, Floats]:
    """Tabulate the power that the taper leaks across a step of unit height in the PSD.

    Returns:
        Distances from the step in Fourier samples, and the leakage summed over all the samples from there on.
    """
    window = np.abs(fft.rfft(taper(512), 512 * _OVERSAMPLING)) ** 2
    beyond = (window[::-1].cumsum()[::-1] - window / 2) / (2 * window.sum() - window[0])
    summed = beyond[-2::-1].reshape(-1, _OVERSAMPLING).cumsum(axis=0).ravel()[::-1]
    return np.arange(len(summed)) / _OVERSAMPLING, summed


def _without_leakage(excess: Floats, edges: Floats) -> Floats:
    """Correct one segment's power for what the taper leaks across the two nearest bin edges on either side.

    That matters where the foreground ends abruptly. `excess` is (3, bins), and the `edges` of the bins are
    in units of the segment's Fourier samples.
    """
    firsts = np.floor(edges) + 1
    sizes = np.diff(firsts)
    rises = np.pad(np.diff(excess), [(0, 0), (2, 2)])
    padded = np.pad(edges, 1, "edge")
    corrected = excess.copy()
    for k, sign in enumerate((1, 1, -1, -1)):
        edge = padded[k : k + len(sizes)]
        nearest = firsts[:-1] - edge if sign > 0 else edge - (firsts[1:] - 1)
        leaked = np.interp(nearest, *_leakage()) - np.interp(nearest + sizes, *_leakage())
        corrected += sign * leaked / sizes * rises[:, k : k + len(sizes)]
    return corrected


def _effective_samples(samples: Floats, power: Floats) -> Floats:
    """Reduce the number of `samples`, (segments, bins), next to a bin whose mean `power` is higher.

    Most of the leakage from that bin falls on one Fourier sample. The correction removes its mean, but
    not its variance.
    """
    padded = np.pad(power, 1, "edge")
    rises = (np.array([padded[:-2], padded[2:]]) / power - 1).clip(0)
    leaked = _leakage()[1][:_OVERSAMPLING, None, None] * rises
    return samples**2 / (samples + (2 * leaked + leaked**2).mean(axis=0).sum(axis=0))


def read_residual(
    residual: Any,
    problem: Problem,
    sky: str,
    generation: int | None = None,
    orbit: Any = None,
    key: str | None = None,
    progress: bool = False,
    added: AddedSignal | None = None,
) -> Residual:
    """Read a TDI time series, and return its power in each time segment and bin.

    The arguments are those of `Observation.from_residual`, except `added`. Given a segment, that returns the
    X, Y and Z of a signal to add to it, (3, samples).
    """
    check_names([sky], SKIES, "sky")
    series = Series(residual, key)
    label, attributes = series.label, series.attributes
    if orbit is None and sky != "isotropic" and "laser_frequency" in attributes and not attributes["orbit"]:
        message = f"{label} holds no spacecraft positions, and the default orbit is not Mojito's"
        warnings.warn(f"{message}; give --orbit", stacklevel=3)
    default_orbit = attributes.get("orbit") or problem.detector.orbit
    orbit = default_orbit if orbit is None else build(Orbit, orbit, "orbit")
    stated = attributes.get("generation") if generation is None else generation
    stated = None if stated is None else check_count(stated, "generation", 1, 2)

    segments = _read_segments(series, problem, progress, added)
    spectrum = _mean_spectrum(segments)
    amplitudes = reference_noise(spectrum, problem, stated)
    generation = find_generation(spectrum, problem.detector, amplitudes**2, stated, label)

    years = attributes.get("catalogue_years", (series.seconds["kept"] + series.seconds["short"]) / YEAR)
    if abs(years / problem.detector.years - 1) > _DURATION_TOLERANCE:
        message = f"{label} holds {years:.3g} years of data, but the problem has {problem.detector.years:g}"
        warnings.warn(f"{message}; if the fit used these data, set --problem.detector.years", stacklevel=3)
    has_line = np.nansum(segments.has_line, axis=0) > 2 + np.isfinite(segments.has_line).sum(axis=0) / 5
    if len(lines := problem.grid.centres[np.flatnonzero(has_line)]):
        message = f"{label} has a loud line in {len(lines):,} bins, the first near {lines[0]:.4g} Hz"
        warnings.warn(f"{message}; it counts as foreground, so was every source subtracted?", stacklevel=3)

    noise = amplitudes**2 @ segments.noise_parts
    excess = segments.powers[:, generation - 1] - noise[:, None] * np.c_[[1, 1, 0]]
    edges = np.outer(segments.length, problem.grid.edges[: len(has_line) + 1])
    excess = np.array([_without_leakage(*each).T for each in zip(excess, edges, strict=True)])
    samples = _effective_samples(segments.samples, spectrum.power[generation])
    settings = sky, generation, orbit, series.seconds, amplitudes.tolist()
    return Residual(segments.time, segments.length, excess, noise, samples, *settings)


class Subtraction(NamedTuple):
    """A fit's residual and the catalogue that the fit subtracted, as the user gave them.

    `has_samples` says whether the catalogue holds posterior samples. The other fields are arguments of
    `Observation.from_residual`.
    """

    series: Any
    key: str | None
    catalogue: Any
    options: CatalogueOptions
    has_samples: bool
    progress: bool

    def restore(self, frequency: Floats, residual: Residual, problem: Problem) -> Residual:
        """Return `residual`, read again with the waveforms of the binaries at these frequencies added back.

        An `InputError` says why, if the catalogue or the series does not allow that.
        """
        start = residual.times[0] - residual.lengths[0] / 2
        if residual.times[-1] + residual.lengths[-1] / 2 - start > 1.01 * problem.detector.duration:
            raise InputError("the residual spans more than the mission's duration")
        # The waveforms begin at t = 0, so the orbit is advanced to the start of the series.
        longitude = (residual.orbit.longitude + 2 * np.pi * start / YEAR) % (2 * np.pi)
        signal = WaveformSum(problem.detector, problem.grid, orbit=Orbit(longitude, residual.orbit.rotation))

        @cache
        def channels(size: int) -> list[Floats]:
            if size > MAX_SAMPLES:
                raise InputError(f"the waveforms would need {size:,} samples")
            return list(signal.xyz_series(signal.spectrum, residual.generation, size))

        def added(segment: Segment) -> Floats:
            first = round((segment.start - start + signal.observed.start * signal.step) / segment.step)
            samples = slice(first, first + segment.samples.shape[1])
            return np.array([channel[samples] for channel in channels(round(signal.span / segment.step))])

        with warnings.catch_warnings(action="ignore"):  # they were given when the files were first read
            rows = self._waveform_rows(frequency, start)
            with progress_bar("adding waveforms", len(rows), self.progress) as update:
                signal.add(rows, report=update)
            settings = residual.sky, residual.generation, residual.orbit
            return read_residual(self.series, problem, *settings, self.key, self.progress, added)

    def _waveform_rows(self, frequency: Floats, epoch: float) -> Floats:
        """Return the waveform parameters at the time `epoch` of the binaries at these frequencies."""
        if self.has_samples:
            raise InputError("posterior samples do not say which waveform was subtracted")
        found = []
        wanted = SKY, *WAVEFORM_QUANTITIES
        for reader in open_catalogues(self.catalogue, self.options, wanted, convention="physical"):
            for table, _ in reader.chunks():
                rows, lacking = as_waveform_rows(table.columns, np.random.default_rng(0), epoch=epoch)
                if lacking:
                    raise InputError(f"{reader.source.label} lacks {', '.join(lacking)}")
                found.append(rows[np.isin(reader.signal(table.columns)[0], frequency)])
        if sum(map(len, found)) != len(frequency):
            raise InputError("the catalogue's frequencies do not tell its binaries apart")
        return np.concatenate(found)
