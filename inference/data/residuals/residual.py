"""A residual, reduced to the power of A and E in each time segment and frequency bin."""

import json
import warnings
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.simulator.physics import tdi
from gbflow.simulator.physics.constellation import LONG_WAVES, YEAR, Orbit
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError, build, check_count, check_names
from gbflow.simulator.runtime.progress import progress_bar

from ..spectrum import SIGMA_DEX_RANGE
from .forms import settle_generation
from .seasons import Powers, Seasons
from .segments import Segment, Series
from .tapering import effective_samples, taper, unsmeared

SKIES = "population", "free", "isotropic"
MOST_CELLS = 20_000_000
"""Segments times bins."""
LEAST_SAMPLES = 100
"""Fourier samples of each bin, in all segments together."""
_WEEK = 7 * 86_400
_USUAL_PER_BIN, _LEAST_PER_BIN = 8, 3
"""A segment's Fourier samples in one bin."""
_OTHER_DURATION = 0.1
_LEAST_COVERAGE = 0.6
_ARRAYS = "times", "lengths", "excess", "noise", "samples"


@dataclass(frozen=True)
class Residual:
    """All powers are in the units of S.

    Attributes:
        times, lengths: Each segment's middle and length, in seconds.
        excess: The mean periodograms of A and of E less the noise, and their cross-spectrum: (segments, bins,
            3).
        noise: The instrument noise that was taken off, (segments, bins).
        samples: The effective number of independent Fourier samples in each mean, (segments, bins).
        sky: "population", "free" or "isotropic": what the inference assumes of the foreground's sky.
        seconds: The time that is `kept`, and that lost to `missing` rows, `blank` ones and `short` stretches.
    """

    times: Floats
    lengths: Floats
    excess: Floats
    noise: Floats
    samples: Floats
    sky: str
    generation: int
    orbit: Orbit
    seconds: dict[str, float]

    @cached_property
    def design(self) -> Floats:
        """From a sky's moments to each segment's pattern, (segments, 3, 15)."""
        return self.orbit._design(self.times, self.lengths, taper(40) ** 2)

    @property
    def coverage(self) -> float:
        """The share of the year's 24 parts in which a segment lies."""
        ends = self.times + np.multiply.outer([-0.5, 0, 0.5], self.lengths)
        return len(np.unique((ends / YEAR % 1 * 24).astype(int))) / 24

    @cached_property
    def seasons(self) -> Seasons:
        return Seasons(Powers(self.design, self.excess, self.noise, self.samples), self.sky == "isotropic")

    def spectrum(self, problem: Problem) -> tuple[Floats, Floats]:
        """The total PSD in the units of S_n, and the error of its log10. It warns of what would bias them."""
        seasons = self.seasons
        noise = problem.noise_psd(problem.complete())
        if len(times := self.times[seasons.are_outlying()] / 86_400):
            days = ", ".join(f"{day:.0f}" for day in times[:5]) + ", …" * (len(times) > 5)
            warnings.warn(
                f"{len(times):,} of the residual's segments stray far from the others in power, near day "
                f"{days}; if they hold glitches or transients, set those samples to NaN",
                stacklevel=3,
            )
        is_loud = seasons.foreground > np.maximum(5 * seasons.error, 0.1 * noise)
        if is_loud.any() and self.coverage < _LEAST_COVERAGE:
            warnings.warn(
                f"the residual covers only {self.coverage:.0%} of the year's seasons, so the foreground's "
                "yearly mean is an extrapolation, and its errors are too small",
                stacklevel=3,
            )
        if (is_short := is_loud & (problem.detector.arm_phase(problem.grid.centres) > LONG_WAVES)).any():
            warnings.warn(
                f"the residual has excess power in {is_short.sum():,} bins from "
                f"{problem.grid.centres[is_short][0]:.3g} Hz up, where its swing through the year is not "
                "modelled; it counts as foreground, so check the noise's amplitudes, and that the catalogue "
                "was subtracted",
                stacklevel=3,
            )
        psd = np.maximum(noise + seasons.foreground, seasons.error)
        return psd, (seasons.error / (psd * np.log(10))).clip(*SIGMA_DEX_RANGE)

    def describe(self) -> str:
        """What was read, and what was left out."""
        total = sum(self.seconds.values())
        causes = {"blank": "NaN or zero", "missing": "missing rows", "short": "stretches too short to use"}
        lost = [
            f"{100 * self.seconds[k] / total:.3g}% as {why}" for k, why in causes.items() if self.seconds[k]
        ]
        return (
            f"The residual is {total / YEAR:.3g} years of "
            f"{('first', 'second')[self.generation - 1]}-generation TDI. Its A and E are used, in "
            f"{len(self.times):,} tapered segments. Left out: {', '.join(lost) or 'nothing'}."
        )

    def arrays(self) -> dict[str, Any]:
        settings = {name: value for name, value in asdict(self).items() if name not in _ARRAYS}
        return {name: getattr(self, name) for name in _ARRAYS} | {"settings": np.bytes_(json.dumps(settings))}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Residual":
        settings = json.loads(arrays["settings"])
        return cls(*(arrays[name] for name in _ARRAYS), **settings | {"orbit": Orbit(**settings["orbit"])})


class _Pooling:
    """From a segment to its means in each bin."""

    def __init__(self, problem: Problem, label: str) -> None:
        self._problem = problem
        self._label = label
        grid = problem.grid
        if problem.detector.arm_phase(np.array(2 * grid.f_max)) >= np.pi:
            raise InputError(
                f"second-generation TDI vanishes at c / 4L, below the grid's end at {grid.f_max:g} Hz; "
                "a residual needs a grid that ends before it"
            )
        self.squares = np.square([problem.complete()[name] for name in NOISE_FACTORS])
        self._nodes = np.geomspace(grid.f_min, grid.f_max, 4000)
        self._log_response = np.log(tdi.sky_response(problem.detector, self._nodes)[:, 0])

    def __call__(self, segment: Segment) -> tuple[Floats, Floats, Floats]:
        """Periodograms for either generation, (2, bins, 3); the noise's two parts; and the samples."""
        grid = self._problem.grid
        detector = self._problem.detector
        if 2 * segment.step * grid.f_max > 1:
            raise InputError(
                f"{self._label} has a sample every {segment.step:.4g} s, so it ends at "
                f"{0.5 / segment.step:.3g} Hz, below the grid's {grid.f_max:g}; is t in seconds?"
            )
        size = segment.samples.shape[1]
        window = taper(size)
        channels = tdi.AET_FROM_XYZ[:2] @ segment.samples
        ramp = np.linspace(-1, 1, size)
        channels -= channels.mean(axis=1, keepdims=True) + np.outer(channels @ ramp / (ramp @ ramp), ramp)
        frequency = fft.rfftfreq(size, segment.step)
        edges = np.searchsorted(frequency, grid.edges, "right")
        frequency = frequency[edges[0] : edges[-1]]
        a, e = fft.rfft(channels * window)[:, edges[0] : edges[-1]] * segment.step

        def means(values: Floats) -> Floats:
            return np.add.reduceat(values, edges[:-1] - edges[0], axis=-1) / np.diff(edges)

        response = np.exp(np.interp(frequency, self._nodes, self._log_response))
        unit = response * np.repeat(self._problem._strain_psd, np.diff(edges))
        powers = np.array([np.abs(a) ** 2, np.abs(e) ** 2, (a * e.conj()).real]) * 2 / (segment.length * unit)
        powers = means(np.array([powers, powers / tdi.second_generation(detector, frequency)]))
        parts = tdi.noise_parts(detector, frequency)[..., 0] / unit
        evenness = means(parts.sum(axis=0)) ** 2 / means(parts.sum(axis=0) ** 2)
        noise = self.squares @ means(parts) * np.c_[[1, 1, 0]]
        powers = noise + unsmeared(powers - noise, grid.edges * segment.length)
        return powers.swapaxes(1, 2), means(parts), np.diff(edges) * evenness / np.mean(window**4)


def read_residual(
    residual: Any,
    problem: Problem,
    sky: str,
    generation: int | None = None,
    orbit: Any = None,
    key: str | None = None,
    progress: bool = False,
) -> Residual:
    """The arguments are those of `Observation.from_residual`."""
    check_names([sky], SKIES, "sky")
    orbit = build(Orbit, orbit, "orbit")
    series = Series(residual, key)
    stated = series.attributes.get("generation") if generation is None else generation
    stated = None if stated is None else check_count(stated, "generation", 1, 2)
    pooling = _Pooling(problem, series.label)
    resolution = 1 / problem.grid.bin_width
    shortest = _LEAST_PER_BIN * resolution
    rows = []
    with progress_bar("reading segments", None, progress) as update:
        for segment in series.segments(max(_WEEK, _USUAL_PER_BIN * resolution), shortest):
            rows.append((segment.start + segment.length / 2, segment.length, *pooling(segment)))
            if len(rows) * problem.grid.n_bins > MOST_CELLS:
                raise InputError(f"{series.label} passes the limit of {MOST_CELLS:,} segments times bins")
            update(len(rows))
    if series.seconds["kept"] < LEAST_SAMPLES * resolution:
        total = sum(series.seconds.values())
        cause = (
            "its gaps are too frequent"
            if total > LEAST_SAMPLES * resolution
            else "is t in seconds, as it must be?"
        )
        raise InputError(
            f"{series.label} spans {total:.4g} s, of which {series.seconds['kept']:.4g} s lie in stretches "
            f"of {shortest:g} s or more, but bins of {1 / resolution:g} Hz need "
            f"{LEAST_SAMPLES * resolution:g} s; {cause}"
        )

    times, lengths, powers, parts, samples = map(np.array, zip(*rows, strict=True))
    loudness = np.log(np.abs(powers[:, 0, :, :2].sum(axis=-1)) + 1e-300).mean(axis=1)
    usual = samples * (loudness < np.median(loudness) + 1)[:, None]  # a glitch must not pass for another unit
    weights = usual / usual.sum(axis=0)
    mean = np.einsum("sgbc,sb->gb", powers[..., :2], weights) / 2
    generation = settle_generation(
        dict(enumerate(mean, 1)),
        np.einsum("spb,sb->pb", parts, weights),
        (2 * usual.sum(axis=0)) ** -0.5,
        problem,
        stated,
        series.label,
    )
    noise = pooling.squares @ parts
    excess = powers[:, generation - 1] - noise[..., None] * [1, 1, 0]
    samples = effective_samples(samples, np.maximum(mean[generation - 1], noise.mean(axis=0)))
    years = (series.seconds["kept"] + series.seconds["short"]) / YEAR
    years = float(series.attributes.get("catalogue_years", years))
    if abs(years / problem.detector.years - 1) > _OTHER_DURATION:
        warnings.warn(
            f"{series.label} holds {years:.3g} years of data, but the problem's threshold is for "
            f"{problem.detector.years:g}; if the catalogue was found in these data, set "
            "--problem.detector.years",
            stacklevel=3,
        )
    return Residual(times, lengths, excess, noise, samples, sky, generation, orbit, series.seconds)
