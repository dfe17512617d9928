"""Stream a fit's samples, divide out its prior, and give each source a value and an error."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import FDOT, OPTIONAL, POSITION, SAMPLES, SIGNAL, is_known
from gbflow.simulator.io.catalogue_reader import Reader
from gbflow.simulator.io.columns import CatalogueOptions
from gbflow.simulator.io.hdf5 import as_text
from gbflow.simulator.io.table_source import Chunk, TableSource
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.quantities import INCLINATIONS
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.runtime.jobs import progress_bar

from ..catalogue import Reported
from .sample_moments import Moments
from .samples import CHOICES, FIT_PRIORS, Entry, Fit, FitOptions, mended

MAX_SOURCES = 2_000_000
LEAST_SAMPLES = 10
_WIDEST_SOURCE = 100
"""Of the spread of one source's frequency, in Fourier bins."""
_WANTED = (
    *((name,) for name in (FDOT[0], "log_prior", "weight", "log_weight", "snr", "confidence")),
    POSITION,
)
_OF_THE_SKY = *sky.SKY, "sin_ecliptic_latitude", "right_ascension", "declination"
_SKIP = "--skip_bad_rows (skip_bad_rows=True) leaves such sources out"


def summarise(
    fit: Fit, problem: Problem, options: CatalogueOptions, psd: Floats, choices: FitOptions
) -> Reported:
    """`psd` is the total in each bin."""
    if fit.duration and abs(np.log(fit.duration / problem.detector.duration)) > 0.05:
        years = fit.duration / problem.detector.duration * problem.detector.years
        message = f"{fit.label} is a fit to {years:.3g} years of data, but this analysis assumes"
        warnings.warn(f"{message} {problem.detector.years:g}; set --problem.detector.years", stacklevel=2)
    stream = _Stream(fit, problem, options, psd, choices.prior or fit.prior)
    if fit.prior and choices.prior not in (None, fit.prior):
        warnings.warn(f"{fit.label} states the prior {fit.prior}, but {choices.prior} is used", stacklevel=2)
    with progress_bar("reading samples", None, choices.progress) as update:
        for n_sources in stream.read():
            update(n_sources, "sources")
    return stream.reported()


def _ignoring(fit: Fit, options: CatalogueOptions) -> CatalogueOptions:
    """For a format whose columns and units are set, the user can only leave some out."""
    if options.units or options.names or any(options.columns.values()):
        raise InputError(f"{fit.label} has set columns and units; only --columns.NAME=null applies to it")
    ignored = [*options.columns]
    for group in (_OF_THE_SKY, INCLINATIONS):
        ignored += group if options.columns.keys() & set(group) else ()
    return CatalogueOptions(dict.fromkeys(ignored), skip_bad_rows=options.skip_bad_rows)


class _Stream:
    def __init__(
        self, fit: Fit, problem: Problem, options: CatalogueOptions, psd: Floats, prior: str | None
    ) -> None:
        self._fit = fit
        self._problem = problem
        self._psd = psd
        self._prior = prior
        self._may_skip = options.skip_bad_rows
        self._options = _ignoring(fit, options) if fit.has_plain_columns else mended(fit, options)
        self._moments = Moments()
        self._numbers: dict[str, int] = {}
        self._stated: dict[int, list[float]] = {}
        self._faults: dict[int, str] = {}
        self._doubts: set[str] = set()

    def read(self) -> Iterator[int]:
        """Yields the number of sources met so far."""
        if table := self._fit.table:
            for samples, chunk in self._chunks(table):
                self._add(self._sources_of(chunk, table.place), samples)
                yield len(self._numbers)
        for entry in self._fit.entries():
            self._read_entry(entry)
            yield len(self._numbers)

    def _read_entry(self, entry: Entry) -> None:
        if entry.name in self._numbers:
            raise InputError(f"{self._fit.label} lists the source {entry.name} twice")
        number = self._number(entry.name)
        ignored = {name for name, column in self._options.columns.items() if column is None}
        self._stated[number] = [np.nan if n in ignored else getattr(entry, n) for n in ("snr", "confidence")]
        try:
            for samples, chunk in self._chunks(entry.load()):
                self._add(np.full(len(chunk.places), number), samples)
        except _NoPriorError:
            raise
        except InputError as error:
            self._fault(number, entry.name, str(error))

    def _fault(self, number: int, name: str, cause: str) -> None:
        if not self._may_skip:
            hint = "" if "--skip_bad_rows" in cause else f"; {_SKIP}"
            raise InputError(f"source {name}: {cause}{hint}")
        self._faults.setdefault(number, f"left out the source {name}: {cause}")

    def _chunks(self, source: TableSource) -> Iterator[tuple[Binaries, Chunk]]:
        reader = Reader(source, self._options, _WANTED, True, "physical")
        if not (self._prior or reader.has("log_prior")):
            raise _NoPriorError(
                f"{self._fit.label} holds posterior samples, but does not say under which prior; "
                f"give --fit_prior (fit_prior=), and {CHOICES}"
            )
        doubts = list(reader.columns.doubts)
        doubts += ["its column log_prior is used, and not fit_prior"] * (
            reader.has("log_prior") and bool(self._prior)
        )
        for doubt in (doubt for doubt in doubts if doubt not in self._doubts):
            self._doubts.add(doubt)
            reader.warn(doubt)
        for table, chunk in reader.chunks():
            yield table.columns, chunk

    def _number(self, name: str) -> int:
        if len(self._numbers) >= MAX_SOURCES:
            raise InputError(f"{self._fit.label} passes the limit of {MAX_SOURCES:,} sources")
        return self._numbers.setdefault(name, len(self._numbers))

    def _sources_of(self, chunk: Chunk, place: str) -> Ints:
        """A run of rows from one source costs one look-up."""
        cells = np.asarray(chunk.cells(self._fit.column))
        starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
        known: dict[Any, int] = {}
        numbers = []
        for start, cell in zip(starts.tolist(), cells[starts].tolist(), strict=True):
            if cell not in known:
                name = as_text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
                if name in ("", "nan", "None", "<NA>"):
                    raise InputError(f"{self._fit.label}, {place} {chunk.places[start]}: the source is blank")
                known[cell] = self._number(name)
            numbers.append(known[cell])
        return np.repeat(numbers, np.diff(starts, append=len(cells)))

    def _add(self, sources: Ints, samples: Binaries) -> None:
        """Dividing by the prior per ln A and multiplying by h leaves the likelihood, per unit of h."""
        frequency = waveform.frequency(samples)
        is_physical = self._problem.convention == "physical"
        strain = self._problem.detector.strain(samples) if is_physical else waveform.strain(samples)
        if "inclination" in samples:
            samples = samples | {"cos_inclination": np.cos(samples["inclination"])}
        if "log_prior" in samples:
            log_prior = samples["log_prior"]
        else:
            amplitude = samples.get("amplitude", strain / waveform.STRAIN_PER_AMPLITUDE)
            log_prior = FIT_PRIORS[str(self._prior)](amplitude, frequency, self._problem, self._psd)
        log_weights = np.log(strain) - log_prior + samples.get("log_weight", 0)
        if "log_weight" not in samples and "weight" in samples:
            log_weights += np.log(samples["weight"].clip(1e-300))
        self._moments.add(sources, samples | {"frequency": frequency, "strain": strain}, log_weights)

    def reported(self) -> Reported:
        names = np.array(list(self._numbers), str)
        counts = self._moments.counts(len(names))
        for number in np.flatnonzero(counts < LEAST_SAMPLES).tolist():
            cause = (
                f"its chain has only {counts[number]:.0f} samples" if counts[number] else "its chain is empty"
            )
            self._fault(number, names[number], f"{cause}, and needs {LEAST_SAMPLES}")
        distinct = self._moments.counts(len(names), "n_distinct")
        for number in np.flatnonzero(distinct < LEAST_SAMPLES).tolist():
            cause = (
                f"its chain is stuck, with only {distinct[number]:.0f} distinct samples in "
                f"{counts[number]:,.0f}"
            )
            self._fault(number, names[number], f"{cause}, and needs {LEAST_SAMPLES}")
        for fault in list(self._faults.values())[:20]:
            warnings.warn(fault, stacklevel=2)
        if len(self._faults) > 20:
            self._warn(f"left out {len(self._faults):,} sources in all")
        if self._faults and len(self._faults) == len(names):
            raise InputError(f"{self._fit.label} has no source whose chain can be read")
        rows = np.setdiff1d(np.arange(len(names)), list(self._faults))
        table = self._moments.summary(rows)
        names = names[rows]
        self._judge(table, names)
        kept = [*SIGNAL, *(name for group in OPTIONAL if is_known(table, group).any() for name in group)]
        stated = np.array([self._stated.get(row, (np.nan, np.nan)) for row in rows.tolist()]).reshape(-1, 2)
        snr, confidence = stated.T if self._stated else (table["snr"], table["confidence"])
        return Reported(self._fit.label, {name: table[name] for name in kept}, names, snr, confidence)

    def _judge(self, table: Binaries, names: Any) -> None:
        if (is_wide := table["frequency_spread"] * self._problem.detector.duration > _WIDEST_SOURCE).any():
            raise InputError(
                f"source {names[is_wide.argmax()]}: its frequencies spread too far for one binary's samples; "
                "a table of several needs a column source, or --columns.source=NAME"
            )
        if (is_fixed := table[FDOT[1]] == 0).any():
            table[FDOT[1]][is_fixed] = np.nan
            self._warn(
                f"{is_fixed.sum():,} sources have one ḟ in all samples, first {names[is_fixed.argmax()]}; "
                "it is taken as not measured"
            )
        if (has_gaps := table["has_gaps"] > 0).any():
            self._warn(
                f"{has_gaps.sum():,} sources lack ḟ or a position in some samples, first "
                f"{names[has_gaps.argmax()]}; it is taken as not measured"
            )
        if (is_few := table[SAMPLES[0]] < LEAST_SAMPLES / 2).any():
            self._warn(
                f"dividing out the prior leaves {is_few.sum():,} sources fewer than {LEAST_SAMPLES // 2} "
                f"effective samples, first {names[is_few.argmax()]}; is it the right prior?"
            )
        if (is_split := table["is_split"] > 0).any():
            self._warn(
                f"{is_split.sum():,} sources have two modes in latitude, first {names[is_split.argmax()]}; "
                "each is taken as one patch that covers both"
            )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._fit.label}: {message}", stacklevel=3)


class _NoPriorError(InputError):
    """It is no fault of one source."""
