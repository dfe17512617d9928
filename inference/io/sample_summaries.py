"""Reduce a fit's posterior samples to a catalogue with errors.

The samples are streamed, and each is weighted to divide out the fit's prior. The weighted moments of a source
then give it a value and an error for each quantity. See "From samples to a likelihood" in docs/measured.md.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gbflow.simulator import CatalogueOptions, InputError, Problem, waveform
from gbflow.simulator.detectors.errors import FDOT, OPTIONAL, POSITION, SAMPLES, SIGNAL, is_known
from gbflow.simulator.io.catalogue_reader import Reader
from gbflow.simulator.io.hdf5 import as_text
from gbflow.simulator.io.table_source import Chunk, TableSource
from gbflow.simulator.physics.quantities import INCLINATIONS
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints
from gbflow.simulator.runtime.jobs import progress_bar

from ..catalogue import ResolvedCatalogue
from .sample_moments import Moments
from .samples import FIT_PRIORS, PRIOR_CHOICES, Entry, Fit, FitOptions, correct_inclination

MAX_SOURCES = 2_000_000
LEAST_SAMPLES = 10
_WIDEST_SOURCE = 100
"""The greatest standard deviation of one source's frequency, in Fourier bins."""
_MOST_WARNINGS = 20
_STATED = "snr", "confidence"
"""What a catalogue may state about a source, apart from its samples."""
_WANTED = *((name,) for name in (FDOT[0], "log_prior", "weight", "log_weight", *_STATED)), POSITION
_SKY_COLUMNS = *POSITION[:2], "sin_ecliptic_latitude", "right_ascension", "declination"


def summarise(
    fit: Fit, problem: Problem, options: CatalogueOptions, psd: Floats, user: FitOptions
) -> ResolvedCatalogue:
    """Return a fit's sources as a catalogue with errors. `psd` is the total PSD in 1/Hz, (bins,)."""
    years = problem.detector.years
    if fit.duration and abs(np.log(ratio := fit.duration / problem.detector.duration)) > 0.05:
        fit.warn(f"it is a fit to {ratio * years:.3g} years, not {years:g}; set --problem.detector.years")
    if fit.prior and user.prior not in (None, fit.prior):
        fit.warn(f"it states the prior {fit.prior}, but {user.prior} is used")
    options = _ignored_columns(fit, options) if fit.has_fixed_columns else correct_inclination(fit, options)
    stream = _SampleStream(fit._replace(prior=user.prior or fit.prior), problem, options, psd)
    with progress_bar("reading samples", None, user.progress) as update:
        for n_sources in stream.read():
            update(n_sources, "sources")
    return stream.catalogue()


def _ignored_columns(fit: Fit, options: CatalogueOptions) -> CatalogueOptions:
    """Return the options for a format with fixed columns, where the user can only ignore some quantities."""
    if options.units or options.names or any(options.columns.values()):
        raise InputError(f"{fit.label} has fixed columns and units; only --columns.NAME=null applies to it")
    ignored = [*options.columns]
    for group in (_SKY_COLUMNS, INCLINATIONS):
        ignored += group if options.columns.keys() & set(group) else ()
    return CatalogueOptions(dict.fromkeys(ignored), skip_bad_rows=options.skip_bad_rows)


class _NoPriorError(InputError):
    """Raised if the fit's prior is unknown. No single source is at fault, so none can be skipped."""


class _SampleStream:
    """Reads a fit's samples chunk by chunk, and accumulates the weighted moments of each source."""

    def __init__(self, fit: Fit, problem: Problem, options: CatalogueOptions, psd: Floats) -> None:
        self._fit = fit
        self._problem = problem
        self._options = options
        self._psd = psd
        self._moments = Moments()
        self._numbers: dict[str, int] = {}  # each source's position in the moments
        self._skipped: dict[str, str] = {}  # why each unreadable source was left out
        self._warned: set[str] = set()

    def read(self) -> Iterator[int]:
        """Read all the samples. After each chunk or chain, yield the number of sources found so far."""
        for entry in self._fit.entries():
            if self._fit.source_column:
                for samples, chunk in self._chunks(table := entry.load()):
                    self._add(self._sources_of(chunk, table.place), samples)
                    yield len(self._numbers)
            else:
                self._read_chain(entry)
                yield len(self._numbers)

    def _read_chain(self, entry: Entry) -> None:
        """Add the samples of one source."""
        if entry.name in self._numbers:
            raise InputError(f"{self._fit.label} lists the source {entry.name} twice")
        number = self._number(entry.name)
        ignored = {name for name, column in self._options.columns.items() if column is None}
        stated: Any = {name: np.nan if name in ignored else getattr(entry, name) for name in _STATED}
        try:
            for samples, chunk in self._chunks(entry.load()):
                self._add(np.full(len(chunk.places), number), samples | stated)
        except _NoPriorError:
            raise
        except InputError as error:
            self._reject(entry.name, str(error))

    def _reject(self, name: str, cause: str) -> None:
        """Refuse a source whose chain cannot be used, or leave it out if the user allows that."""
        if not self._options.skip_bad_rows:
            hint = "; --skip_bad_rows (skip_bad_rows=True) leaves such sources out"
            raise InputError(f"source {name}: {cause}{'' if '--skip_bad_rows' in cause else hint}")
        self._skipped.setdefault(name, cause)

    def _chunks(self, source: TableSource) -> Iterator[tuple[Binaries, Chunk]]:
        """Yield a table's samples in gbflow's units. A warning that many chains share is given only once."""
        reader = Reader(source, self._options, _WANTED, True, "physical")
        if not (self._fit.prior or reader.has("log_prior")):
            cause = f"{self._fit.label} holds posterior samples, but does not say under which prior"
            raise _NoPriorError(f"{cause}; give --fit_prior (fit_prior=), and {PRIOR_CHOICES}")
        messages = list(reader.columns.caveats)
        if self._fit.prior and reader.has("log_prior"):
            messages.append("its column log_prior is used, and not fit_prior")
        for message in (message for message in messages if message not in self._warned):
            self._warned.add(message)
            reader.warn(message)
        for table, chunk in reader.chunks():
            yield table.columns, chunk

    def _number(self, name: str) -> int:
        """Return a source's number. A new source gets the next one."""
        if len(self._numbers) >= MAX_SOURCES:
            raise InputError(f"{self._fit.label} passes the limit of {MAX_SOURCES:,} sources")
        return self._numbers.setdefault(name, len(self._numbers))

    def _sources_of(self, chunk: Chunk, place: str) -> Ints:
        """Return the number of each row's source, (rows,). A run of rows of one source costs one look-up."""
        cells = np.asarray(chunk.cells(str(self._fit.source_column)))
        starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
        known, numbers = {}, []
        for start, cell in zip(starts.tolist(), cells[starts].tolist(), strict=True):
            if cell not in known:
                name = as_text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
                if name in ("", "nan", "None", "<NA>"):
                    raise InputError(f"{self._fit.label}, {place} {chunk.places[start]}: the source is blank")
                known[cell] = self._number(name)
            numbers.append(known[cell])
        return np.repeat(numbers, np.diff(starts, append=len(cells)))

    def _add(self, sources: Ints, samples: Binaries) -> None:
        """Add samples with the weight h / (prior per ln A), so that they follow the likelihood per unit h."""
        frequency = waveform.frequency(samples)
        is_physical = self._problem.convention == "physical"
        strain = self._problem.detector.strain(samples) if is_physical else waveform.strain(samples)
        if "inclination" in samples:
            samples = samples | {"cos_inclination": np.cos(samples["inclination"])}
        if (log_prior := samples.get("log_prior")) is None:
            amplitude = samples.get("amplitude", strain / waveform.STRAIN_PER_AMPLITUDE)
            log_prior = FIT_PRIORS[str(self._fit.prior)](amplitude, frequency, self._problem, self._psd)
        log_weights = np.log(strain) - log_prior + samples.get("log_weight", 0)
        if "log_weight" not in samples and "weight" in samples:
            log_weights += np.log(samples["weight"].clip(1e-300))
        self._moments.add(sources, samples | {"frequency": frequency, "strain": strain}, log_weights)

    def catalogue(self) -> ResolvedCatalogue:
        """Return the catalogue with errors of all the sources whose chains can be used."""
        names = np.array(list(self._numbers), str)
        counts, distinct = self._moments.counts(len(names))
        for number in np.flatnonzero(distinct < LEAST_SAMPLES):
            cause = f"has only {counts[number]:.0f} samples" if counts[number] else "is empty"
            if counts[number] >= LEAST_SAMPLES:
                cause = f"is stuck, with only {distinct[number]} distinct samples in {counts[number]:,.0f}"
            self._reject(names[number], f"its chain {cause}, and needs {LEAST_SAMPLES}")
        for name, cause in list(self._skipped.items())[:_MOST_WARNINGS]:
            warnings.warn(f"left out the source {name}: {cause}", stacklevel=2)
        if len(self._skipped) > _MOST_WARNINGS:
            self._fit.warn(f"left out {len(self._skipped):,} sources in all")
        if self._skipped and len(self._skipped) == len(names):
            raise InputError(f"{self._fit.label} has no source whose chain can be read")

        rows = np.setdiff1d(np.arange(len(names)), [self._numbers[name] for name in self._skipped])
        table, names = self._moments.summary(rows), names[rows]
        self._check(table, names)
        kept = [*SIGNAL, *(name for group in OPTIONAL if is_known(table, group).any() for name in group)]
        columns = {name: table[name] for name in kept}
        columns |= {name: table[name] for name in ("snr", "confidence")}
        return ResolvedCatalogue(columns, names, self._fit.label)

    def _check(self, table: Binaries, names: np.ndarray) -> None:
        """Refuse samples that are not of one binary, and warn of other faults. A fixed ḟ loses its error."""
        if (is_wide := table["frequency_spread"] * self._problem.detector.duration > _WIDEST_SOURCE).any():
            raise InputError(
                f"source {names[is_wide.argmax()]}: its frequencies spread too far for one binary's samples; "
                "a table of several needs a column source, or --columns.source=NAME"
            )
        is_fixed = table[FDOT[1]] == 0
        table[FDOT[1]][is_fixed] = np.nan
        is_few = table[SAMPLES[0]] < LEAST_SAMPLES / 2
        for is_affected, symptom, remark in (
            (is_fixed, "have one ḟ in all samples", "it is taken as not measured"),
            (table["has_gaps"], "lack ḟ or a position in some samples", "it is taken as not measured"),
            (is_few, f"have under {LEAST_SAMPLES // 2} effective samples", "is the fit's prior right?"),
            (table["is_bimodal"], "have two modes in latitude", "one patch is taken to cover both"),
        ):
            if is_affected.any():
                first = names[is_affected.argmax()]
                self._fit.warn(f"{is_affected.sum():,} sources {symptom}, first {first}; {remark}")
