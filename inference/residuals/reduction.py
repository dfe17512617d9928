"""Add the waveforms of some of a catalogue's binaries back to the residual that a fit left.

From a TDI time series to its power in each segment and bin.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from gbflow.simulator.catalogue_thresholding import WAVEFORM_QUANTITIES
from gbflow.simulator.detectors import tdi
from gbflow.simulator.detectors.constellation import YEAR, Orbit
from gbflow.simulator.io.columns import CatalogueOptions
from gbflow.simulator.io.formats import open_catalogues
from gbflow.simulator.physics.sky import SKY
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.runtime.errors import InputError, build, check_count, check_names
from gbflow.simulator.runtime.jobs import progress_bar
from gbflow.simulator.waveforms.subtraction import xyz_series
from gbflow.simulator.waveforms.tdi_waveforms import MAX_SAMPLES, WaveformSum, as_waveform_rows

from ..io.time_series import Segment, Series
from .residual import SKIES, Residual
from .tdi_conventions import (
    BANDS,
    effective_samples,
    floor_of,
    reference_noise,
    resting_forms,
    settle_generation,
    taper,
    unsmeared,
)

MOST_CELLS = 20_000_000
"""Segments times bins."""
LEAST_SAMPLES = 100
"""Fourier samples of each bin, in all segments together."""
_WEEK = 7 * 86_400
_USUAL_PER_BIN, _LEAST_PER_BIN = 8, 3
"""A segment's Fourier samples in one bin."""
_OTHER_DURATION = 0.1
_BELOW_FILTER = 0.8
"""Of the Nyquist frequency. Above this, a filter against aliasing may have taken power."""
_EDGE, _LINE = 2, 3.0
"""A line is a sample this far inside its bin, whose power over the bin's mean passes ln(samples) by this."""
Addition = Callable[[Segment], Floats]


class Pooled(NamedTuple):
    """One segment, or with one more axis, all. Powers are in the units of S.

    Attributes:
        powers: The periodograms' means by the generation assumed, (2, 3, bins).
        parts: Of the nominal noise, (2, bins).
        has_line: Per bin, or NaN where it has too few samples to tell.
        wide, wide_samples: Sums of the PSDs of A and E and of T over `BANDS`, in the file's units.
    """

    time: Any
    length: Any
    powers: Floats
    parts: Floats
    samples: Floats
    has_line: Floats
    wide: Floats
    wide_samples: Ints


class _Pooling:
    """It covers the grid's bins up to the Nyquist frequency of a sample every `step` seconds."""

    def __init__(self, problem: Problem, label: str, step: float) -> None:
        grid = problem.grid
        if 2 * step * grid.f_max > 1:
            if not len(edges := grid.edges[1:][grid.edges[1:] <= _BELOW_FILTER * 0.500001 / step]):
                raise InputError(
                    f"{label} has a sample every {step:.4g} s, so it ends at {0.5 / step:.3g} Hz, "
                    f"below the grid, which starts at {grid.f_min:g}; is t in seconds?"
                )
            grid = replace(grid, f_max=float(edges[-1]))
            problem = Problem(grid=grid, detector=problem.detector, convention=problem.convention)
        self._problem = problem
        if problem.detector.arm_phase(np.array(2 * grid.f_max)) >= np.pi:
            raise InputError(
                f"second-generation TDI vanishes at c / 4L, below the grid's end at {grid.f_max:g} Hz; "
                "a residual needs a grid that ends before it"
            )
        self._nodes = np.geomspace(grid.f_min, grid.f_max, 4000)
        self._log_response = np.log(tdi.sky_response(problem.detector, self._nodes)[:, 0])

    def __call__(self, segment: Segment) -> Pooled:
        grid = self._problem.grid
        detector = self._problem.detector
        size = segment.samples.shape[1]
        window = taper(size)
        channels = tdi.AET_FROM_XYZ @ segment.samples
        ramp = np.linspace(-1, 1, size)
        channels -= channels.mean(axis=1, keepdims=True) + np.outer(channels @ ramp / (ramp @ ramp), ramp)
        a, e, t = fft.rfft(channels * window) * segment.step * np.sqrt(2 / segment.length)
        frequency = fft.rfftfreq(size, segment.step)
        bands = np.searchsorted(frequency, BANDS)
        wide = np.pad([(np.abs(a) ** 2 + np.abs(e) ** 2) / 2, np.abs(t) ** 2], ((0, 0), (0, 1)))
        wide = np.add.reduceat(wide, bands, axis=1)[:, :-1] * (np.diff(bands) > 0)

        edges = np.searchsorted(frequency, grid.edges, "right")
        frequency, a, e = (own[edges[0] : edges[-1]] for own in (frequency, a, e))
        starts = edges[:-1] - edges[0]
        sizes = np.diff(edges)

        def means(values: Floats) -> Floats:
            return np.add.reduceat(values, starts, axis=-1) / sizes

        response = np.exp(np.interp(frequency, self._nodes, self._log_response))
        unit = response * np.repeat(self._problem._strain_psd, sizes)
        powers = np.array([np.abs(a) ** 2, np.abs(e) ** 2, (a * e.conj()).real]) / unit
        parts = tdi.noise_parts(detector, frequency)[..., 0] / unit
        evenness = means(parts.sum(axis=0)) ** 2 / means(parts.sum(axis=0) ** 2)
        place = np.arange(len(unit)) - np.repeat(starts, sizes)
        inner = (powers[0] + powers[1]) * (np.minimum(place, np.repeat(sizes, sizes) - 1 - place) >= _EDGE)
        has_line = np.maximum.reduceat(inner, starts) > (np.log(sizes) + _LINE) * means(powers[0] + powers[1])
        return Pooled(
            segment.start + segment.length / 2,
            segment.length,
            means(np.array([powers, powers / tdi.second_generation(detector, frequency)])),
            means(parts),
            sizes * evenness / np.mean(window**4),
            np.where(sizes > 6 * _EDGE, has_line, np.nan),
            wide,
            np.diff(bands),
        )


def _read_segments(series: Series, problem: Problem, progress: bool, added: Addition | None) -> Pooled:
    pooling = None
    resolution = 1 / problem.grid.bin_width
    shortest = _LEAST_PER_BIN * resolution
    rows = []
    with progress_bar("reading segments", None, progress) as update:
        for segment in series.segments(max(_WEEK, _USUAL_PER_BIN * resolution), shortest):
            pooling = pooling or _Pooling(problem, series.label, segment.step)
            rows.append(
                pooling(replace(segment, samples=segment.samples + added(segment)) if added else segment)
            )
            if len(rows) * problem.grid.n_bins > MOST_CELLS:
                raise InputError(f"{series.label} passes the limit of {MOST_CELLS:,} segments times bins")
            update(len(rows))
    seconds = series.seconds
    if seconds["kept"] >= (needed := LEAST_SAMPLES * resolution):
        return Pooled(*map(np.array, zip(*rows, strict=True)))
    causes = {
        "blank": "most of it is NaN, zero or constant; were its digits rounded?",
        "missing": "most of its times are missing",
        "short": "its gaps are too frequent, or its times are rounded",
    }
    is_long = sum(seconds.values()) > needed
    cause = (
        causes[max(causes, key=seconds.__getitem__)] if is_long else "it is too short, or t is not in seconds"
    )
    raise InputError(
        f"{series.label} spans {sum(seconds.values()):.4g} s, of which {seconds['kept']:.4g} s lie in "
        f"stretches of {shortest:g} s or more, but bins of {1 / resolution:g} Hz need {needed:g} s; {cause}"
    )


def read_residual(
    residual: Any,
    problem: Problem,
    sky: str,
    generation: int | None = None,
    orbit: Any = None,
    key: str | None = None,
    progress: bool = False,
    added: Addition | None = None,
) -> Residual:
    """The arguments are those of `Observation.from_residual`. `added` gives a signal for each segment."""
    check_names([sky], SKIES, "sky")
    series = Series(residual, key)
    if orbit is None and series.lacks_orbit and sky != "isotropic":
        warnings.warn(
            f"{series.label} holds no spacecraft positions, and the default orbit is not Mojito's; give "
            "--orbit",
            stacklevel=3,
        )
    orbit = series.attributes.get("orbit", problem.detector.orbit) if orbit is None else orbit
    orbit = build(Orbit, orbit, "orbit")
    stated = series.attributes.get("generation") if generation is None else generation
    stated = None if stated is None else check_count(stated, "generation", 1, 2)
    found = _read_segments(series, problem, progress, added)

    loudness = np.log(found.powers[:, 0, :2].sum(axis=1) + 1e-300).mean(axis=1)
    is_usual = loudness < np.median(loudness) + 1  # a glitch must not pass for another unit
    total = found.samples[is_usual].sum(axis=0)
    weights = found.samples * is_usual[:, None] / total
    power = dict(enumerate(np.einsum("sgcb,sb->gb", found.powers[:, :, :2], weights) / 2, 1))
    parts = np.einsum("spb,sb->pb", found.parts, weights)
    error = (2 * total) ** -0.5
    likely = min(power, key=lambda g: abs(np.log(floor_of(power[g] / parts.sum(axis=0), error))))
    amplitudes = reference_noise(problem, power[stated or likely], parts, error)
    squares = amplitudes**2
    in_bands = found.wide_samples[is_usual].sum(axis=0)
    resting = resting_forms(
        found.wide[is_usual].sum(axis=0) / in_bands.clip(1), in_bands, problem.detector, squares
    )
    generation = settle_generation(resting, power, parts, squares, error, stated, series.label)
    _warn_of_surprises(series, problem, found.has_line)

    noise = squares @ found.parts
    excess = found.powers[:, generation - 1] - noise[:, None] * np.c_[[1, 1, 0]]
    excess = np.array(
        [
            unsmeared(own, problem.grid.edges[: len(total) + 1] * n).T
            for own, n in zip(excess, found.length, strict=True)
        ]
    )
    samples = effective_samples(found.samples, power[generation])
    settings = sky, generation, orbit, series.seconds, amplitudes.tolist()
    return Residual(found.time, found.length, excess, noise, samples, *settings)


def _warn_of_surprises(series: Series, problem: Problem, has_line: Floats) -> None:
    years = (series.seconds["kept"] + series.seconds["short"]) / YEAR
    years = series.attributes.get("catalogue_years", years)
    if abs(years / problem.detector.years - 1) > _OTHER_DURATION:
        warnings.warn(
            f"{series.label} holds {years:.3g} years of data, but the problem's threshold is for "
            f"{problem.detector.years:g}; if the catalogue was found in these data, set "
            "--problem.detector.years",
            stacklevel=4,
        )
    is_lined = np.nansum(has_line, axis=0) > 2 + np.isfinite(has_line).sum(axis=0) / 5
    if is_lined.any():
        warnings.warn(
            f"{series.label} has a loud line in {is_lined.sum():,} bins, the first near "
            f"{problem.grid.centres[is_lined.argmax()]:.4g} Hz, which will count as foreground; was the "
            "whole catalogue subtracted?",
            stacklevel=4,
        )


@dataclass(frozen=True)
class Subtraction:
    """A fit's residual and the catalogue that it subtracted, as the user gave them."""

    series: Any
    key: str | None
    catalogue: Any
    options: CatalogueOptions
    has_samples: bool
    progress: bool

    def restore(self, frequency: Floats, residual: Residual, problem: Problem) -> Residual:
        """`residual`, read again with the binaries of these frequencies in it.

        An `InputError` says why the catalogue or the series does not allow that.
        """
        start = residual.times[0] - residual.lengths[0] / 2
        if residual.times[-1] + residual.lengths[-1] / 2 - start > 1.01 * problem.detector.duration:
            raise InputError("the residual spans more than the mission's duration")
        longitude = (residual.orbit.longitude + 2 * np.pi * start / YEAR) % (2 * np.pi)
        signal = WaveformSum(
            problem.detector, problem.grid, orbit=replace(residual.orbit, longitude=longitude)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first reading of each file gave them
            rows = self._rows(frequency, start)
            with progress_bar("adding waveforms", len(rows), self.progress) as update:
                signal.add(rows, report=update)
            channels: list[Floats] = []

            def added(segment: Segment) -> Floats:
                if not channels:
                    if (size := round(signal.span / segment.step)) > MAX_SAMPLES:
                        raise InputError(f"the waveforms would need {size:,} samples")
                    channels.extend(xyz_series(signal, signal.spectrum, residual.generation, size))
                first = round((segment.start - start + signal.observed.start * signal.step) / segment.step)
                return np.array([own[first : first + segment.samples.shape[1]] for own in channels])

            return read_residual(
                self.series,
                problem,
                residual.sky,
                residual.generation,
                residual.orbit,
                self.key,
                self.progress,
                added,
            )

    def _rows(self, frequency: Floats, epoch: float) -> Floats:
        if self.has_samples:
            raise InputError("posterior samples do not say which waveform was subtracted")
        found = []
        for reader in open_catalogues(
            self.catalogue, self.options, (SKY, *WAVEFORM_QUANTITIES), convention="physical"
        ):
            for table, _ in reader.chunks():
                rows, lacking = as_waveform_rows(table.columns, np.random.default_rng(0), epoch=epoch)
                if lacking:
                    raise InputError(f"{reader.source.label} lacks {', '.join(lacking)}")
                found.append(rows[np.isin(reader.signal(table.columns)[0], frequency)])
        if sum(map(len, found)) != len(frequency):
            raise InputError("the catalogue's frequencies do not tell its binaries apart")
        return np.concatenate(found)
