"""Read the resolved binaries of an observation, and check them against the problem.

A table either has errors or is free of noise, and the two are checked differently. Noise-free binaries must
be ones that the population can produce and the detector can resolve. A catalogue with errors comes from a
fit, so its faint and doubtful sources are returned to the foreground. `sample_summaries.py` turns posterior
samples into such a catalogue.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gbflow.simulator import CatalogueOptions, InputError, Problem, waveform
from gbflow.simulator.detectors.errors import ABS_COS_INCLINATION, ELLIPSE, FDOT, POSITION, SAMPLES, is_known
from gbflow.simulator.io.catalogue_reader import Reader
from gbflow.simulator.io.formats import open_catalogues, require_each_once
from gbflow.simulator.io.hdf5 import as_text
from gbflow.simulator.io.tables import Table
from gbflow.simulator.physics.observables import observables, signals
from gbflow.simulator.physics.sky import SKY
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters

from ..catalogue import Kind, ResolvedCatalogue
from .sample_formats import find_fits
from .sample_summaries import summarise
from .samples import FitOptions, name_column, warn_unless_exact

MAX_RESOLVED = 10_000_000
DEFAULT_CONFIDENCE = 0.5
_ROUNDING = 1e-4
"""An SNR may lie below the threshold by this fraction, because tables round their values."""
_MOST_SCATTERS = 7
"""No binary is resolved whose SNR lies more than this many `snr_scatter` below the threshold."""
_MOST_UNDETECTABLE = 0.002
"""The fraction of a table that may be too faint to resolve before the whole table is refused."""
_STRAIN_ERROR_FACTOR, _DURATION_FACTOR, _OTHER_ERROR_FACTOR = 3, 1.7, 15
"""A catalogue draws a warning if it is this far from the detector's model. Degrees for radians give 57."""
_ERRORS = "strain_error", "amplitude_error", FDOT[1], POSITION[2]
_FIT_COLUMNS = "snr", "confidence"
_WITH_ERRORS = *((n,) for n in (*_ERRORS, FDOT[0], *SAMPLES, *_FIT_COLUMNS)), ELLIPSE, ABS_COS_INCLINATION
"""The groups of columns that are read from a table with errors."""


def read_resolved(
    catalogues: Any, problem: Problem, options: CatalogueOptions, psd: Floats, fit: FitOptions
) -> tuple[ResolvedCatalogue, Any]:
    """Read one catalogue or a list of them, which hold any kind of values, or posterior samples.

    `psd` is the measured total PSD in each bin. Returns the binaries inside the grid, and the PSD of any
    sources that go back to the foreground, (bins,), in 1/Hz.
    """
    given = list(catalogues) if isinstance(catalogues, list | tuple) else [catalogues]
    require_each_once(given)
    fits, tables = find_fits(given, options, fit.prior)
    parts: list[ResolvedCatalogue] = [summarise(each, problem, options, psd, fit) for each in fits]
    derived = "separation", "frequency", "cos_inclination", *SKY
    wanted = tuple(name for name in _population_columns(problem) if name not in derived), (FDOT[0],)
    has_tables = tables or not fits
    readers = open_catalogues(tables, options, wanted, convention=problem.convention) if has_tables else []
    noise_free = [reader for reader in readers if not gives_errors(reader)]
    if not noise_free:
        parts += [_read_with_errors(reader.also(_WITH_ERRORS), problem, psd) for reader in readers]
        cuts = [_apply_fit_cuts(part, problem, psd, fit.min_confidence) for part in parts]
        return ResolvedCatalogue.joined([kept for kept, _ in cuts]), sum(returned for _, returned in cuts)
    if len(noise_free) < len(readers) + len(fits):
        raise InputError(f"{noise_free[0].source.label} has no errors, but another of the catalogues has")
    parts = [_read_noise_free(reader, problem, fit.min_confidence) for reader in readers]
    if len({tuple(part) for part in parts}) > 1:  # only their signals are common to all
        common = zip(signals(list(parts), problem.sky_response), parts, strict=True)
        parts = [ResolvedCatalogue(own, part.names, part.label).observables(problem) for own, part in common]
    return ResolvedCatalogue(ResolvedCatalogue.joined(parts)), 0.0  # without the line numbers as names


def gives_errors(reader: Reader) -> bool:
    """Tell whether a table has a column of errors, and a strain or an amplitude."""
    return any(map(reader.has, _ERRORS)) and (reader.has("strain") or reader.has("amplitude"))


def most_sensitive_params(problem: Problem) -> Hyperparameters:
    """Return the hyperparameters with the lowest noise and threshold that the priors allow."""
    return problem.complete({name: prior.low for name, prior in problem.priors.items()})


def _read_rows(reader: Reader, name_column: str | None) -> tuple[Table, list[str]]:
    """Return all of a table's quantities, and the names in `name_column` if there is one."""
    path = reader.source.label
    parts = []
    names: list[str] = []
    for part, chunk in reader.chunks():
        parts.append(part)
        names += map(as_text, chunk.cells(name_column)) if name_column else ()
        if sum(len(each.lines) for each in parts) > MAX_RESOLVED:
            raise InputError(f"{path} has over {MAX_RESOLVED:,} resolved binaries; is it a whole galaxy?")
    lines = np.concatenate([np.empty(0, np.int64), *(part.lines for part in parts)])
    columns = parts[0].columns if parts else reader.meanings
    read = {name: np.concatenate([[], *(part.columns[name] for part in parts)]) for name in columns}
    return Table(path, read, lines, reader.source.place), names


def read_whole(reader: Reader) -> Table:
    """Return all the quantities of a noise-free table. Its ḟ is left out if some rows lack it."""
    table, _ = _read_rows(reader, None)
    if gaps := np.isnan(table.columns.get(FDOT[0], 0.0)).sum():
        del table.columns[FDOT[0]]
        reason = f"{gaps:,} of {len(table.lines):,} rows have no value in it"
        reader.warn(f"column {reader.meanings[FDOT[0]].column!r} is not used, because {reason}")
    return table


def _as_catalogue(columns: Binaries, table: Table, names: list[str] | None = None) -> ResolvedCatalogue:
    """Label columns as coming from a table. A binary that has no name is called by its line."""
    names = names or [f"{table.place} {line}" for line in table.lines.tolist()]
    return ResolvedCatalogue(columns, np.array(names, str), table.path)


def _read_with_errors(reader: Reader, problem: Problem, psd: Floats) -> ResolvedCatalogue:
    """Read a table with errors. An error that it lacks comes from the detector's model, with a warning."""
    table, names = _read_rows(reader, name_column(reader.source.units, reader.options))
    given = table.columns
    for name in given.keys() & {*_ERRORS, ELLIPSE[0], ABS_COS_INCLINATION[1]}:
        table.require(~(given[name] < 0), name, "an error must not be negative")
    frequency, strain = reader.signal(given, problem.sky_response)
    modelled = problem.strain_error(psd)[problem.grid.locate(frequency)]
    if "strain_error" in given:
        strain_error = given["strain_error"]
    elif "amplitude_error" in given and "amplitude" in given:
        strain_error = strain * given["amplitude_error"] / given["amplitude"]
    else:
        reader.warn("it has no strain_error, so that is taken from the spectrum")
        strain_error = modelled
    binaries = {"frequency": frequency, "strain": strain, "strain_error": strain_error}
    snr = strain / np.where(strain_error > 0, strain_error, modelled)
    expected_errors = problem.detector.measurement_errors(snr, frequency)
    for (*values, error), expected in zip((FDOT, POSITION), expected_errors, strict=True):
        if set(values) <= given.keys():
            binaries |= {name: given[name] for name in values} | {error: given.get(error, expected)}
            _check_errors(reader, binaries, values, error, expected)
            if error not in given:
                reader.warn(f"it has no {error}, so that is taken from each binary's SNR")
        elif len(frequency) and error in given and (problem.convention == "physical" or error != POSITION[2]):
            reader.warn(f"{error} is not used, because there is no {' and '.join(values)}")
    kept = SAMPLES + ABS_COS_INCLINATION + _FIT_COLUMNS + (ELLIPSE if SKY[0] in binaries else ())
    return _as_catalogue(binaries | {name: given[name] for name in kept if name in given}, table, names)


def _check_errors(reader: Reader, binaries: Binaries, values: list[str], error: str, usual: Floats) -> None:
    """Warn if the column `error` has gaps or is far from the `usual` errors, and turn 0 ± 0 into NaN."""
    if (is_placeholder := (binaries[values[0]] == 0) & (binaries[error] == 0)).any():
        reader.warn(f"{is_placeholder.sum():,} rows have {values[0]} 0 ± 0, which is taken as not measured")
        binaries[values[0]] = np.where(is_placeholder, np.nan, binaries[values[0]])
    if n_lost := (is_known(binaries, tuple(values)) & np.isnan(binaries[error])).sum():
        reader.warn(f"{n_lost:,} rows have no {error}, so their {values[-1]} is not used")
    if ratio := _unusual_median(binaries[error] / usual, _OTHER_ERROR_FACTOR):
        reader.warn(f"{error} is {ratio:.3g} times what is expected; check --units.{error}")


def _unusual_median(ratios: Floats, factor: float) -> float:
    """Return the median of the positive `ratios` if it differs from 1 by more than `factor`, and else 0."""
    median = float(np.median(ratios[ratios > 0])) if (ratios > 0).any() else 1.0
    return 0.0 if 1 / factor <= median <= factor else median


def _apply_fit_cuts(
    catalogue: ResolvedCatalogue, problem: Problem, psd: Floats, min_confidence: float
) -> tuple[ResolvedCatalogue, Floats]:
    """Remove the sources whose own `snr` or `confidence` is too low. Returns the rest, and the removed PSD.

    The fit subtracted each source in the fraction of its samples that the confidence gives. So the spectrum
    gets that fraction of the source's power back.
    """
    catalogue = catalogue.rows(catalogue.check_grid(problem))
    bins = catalogue.bins(problem)
    snr, confidence = (catalogue.pop(name, np.full(len(bins), np.nan)) for name in _FIT_COLUMNS)
    threshold = problem.limits("snr_threshold")[0]
    is_faint = snr < threshold * (1 - _ROUNDING)
    is_cut = is_faint | (confidence < min_confidence)
    if is_cut.any():
        catalogue.warn(
            f"returned {is_cut.sum():,} of {len(bins):,} sources to the foreground: "
            f"{is_faint.sum():,} with an SNR below {threshold:g}, "
            f"and {(is_cut & ~is_faint).sum():,} with a confidence below {min_confidence:g}"
        )
    power = catalogue["strain"] ** 2 * np.nan_to_num(confidence, nan=1).clip(0, 1)
    returned = np.bincount(bins[is_cut], power[is_cut], len(psd)) * problem.psd_per_strain_squared

    kept = catalogue.rows(~is_cut)
    expected_error = problem.strain_error(psd)[bins[~is_cut]]
    if ratio := _unusual_median(kept["strain_error"] / expected_error, _STRAIN_ERROR_FACTOR):
        kept.warn(
            f"the strains' errors are {ratio:.2g} times what the spectrum and the duration imply; "
            "check their units, --problem.detector.years, and that each row or chain is one binary"
        )
    snr_ratios = snr[~is_cut].clip(0) * expected_error / kept["strain"]
    if ratio := _unusual_median(snr_ratios**2, _DURATION_FACTOR):  # an SNR² grows with the duration
        kept.warn(
            f"its SNRs are those of about {ratio * problem.detector.years:.2g} years of data, but this "
            f"analysis assumes {problem.detector.years:g}; check --problem.detector.years"
        )
    return kept, returned


def _population_columns(problem: Problem) -> list[str]:
    """Return the columns that the population's density takes. There are none if it has no density."""
    return [column.name for column in problem.population.columns]


def as_observed(binaries: Binaries, problem: Problem) -> Binaries:
    """Return the columns of the population's density if all are known, and otherwise the observables."""
    known = _with_derived_columns(binaries)
    names = _population_columns(problem)
    if names and not _why_unusable(known, names):
        return {name: known[name] for name in names}
    return observables(binaries, problem.sky_response)


def _with_derived_columns(binaries: Binaries) -> Binaries:
    """Add the frequency, separation, chirp mass and cos ι, where the given columns determine them."""
    known = binaries | {"frequency": waveform.frequency(binaries)}
    if "mass_1" in known and "mass_2" in known:
        masses = known["mass_1"], known["mass_2"]
        known.setdefault("separation", waveform.separation(np.add(*masses), known["frequency"]))
        known["chirp_mass"] = waveform.chirp_mass(*masses)
    if "inclination" in known:
        known["cos_inclination"] = np.cos(known["inclination"])
    return known


def _why_unusable(known: Binaries, names: list[str]) -> str:
    """Explain why a density of the columns `names` cannot use the `known` ones, or return '' if it can."""
    if lacking := [name for name in names if name not in known]:
        return f"there is no {', '.join(lacking)}"
    if gaps := [name for name in names if np.isnan(known[name]).any()]:
        return f"{np.isnan(known[gaps[0]]).sum():,} rows have no {gaps[0]}"
    extra = [name for name in ("cos_inclination", SKY[1]) if name in known and name not in names]
    return f"it cannot use the {extra[0]}" if extra else ""


def _read_noise_free(reader: Reader, problem: Problem, min_confidence: float) -> ResolvedCatalogue:
    """Read a table of true values or observables, and keep the binaries that could have been resolved."""
    table = read_whole(reader)
    warn_unless_exact(reader, table.columns, problem, min_confidence)
    catalogue = _as_catalogue(as_observed(table.columns, problem), table)
    if catalogue.kind is Kind.TRUE_VALUES:
        _check_population(catalogue, table, problem)
    elif reader.has("distance") and len(table.lines) and (names := _population_columns(problem)):
        unread = {name: np.empty(0) for name in names if reader.has(name)}
        reason = _why_unusable(unread | _with_derived_columns(table.columns), names)
        reader.warn(f"only the observables are used; the density needs {', '.join(names)}, and {reason}")
    return catalogue.rows(catalogue.check_grid(problem) & _check_detectable(catalogue, table, problem))


def _check_population(catalogue: ResolvedCatalogue, table: Table, problem: Problem) -> None:
    """Warn of binaries that the population cannot produce, or refuse the table if they are most of it.

    If the population lists the heavier star first, the catalogue's masses are put in that order.
    """
    population = problem.population
    sources = None if population.is_mixture else population.first.sources
    if sources and sources._sides == (1, 0) and (swaps := (catalogue["mass_2"] > catalogue["mass_1"]).sum()):
        catalogue["mass_2"], catalogue["mass_1"] = np.sort([catalogue["mass_1"], catalogue["mass_2"]], axis=0)
        catalogue.warn(f"swapped the masses of {swaps:,} rows, to put the heavier first")
    table = replace(table, columns=catalogue)
    is_outside = catalogue.bins(problem) < 0
    half = len(table.lines) / 2
    for column in population.columns:
        is_within = (catalogue[column.name] >= column.low) & (catalogue[column.name] <= column.high)
        rule = f"the population has only {column.low:g} to {column.high:g} {column.unit}"
        # A wrong mass or separation may be what puts a row outside the grid, so only a frequency is excused.
        table.require(is_within | (is_outside & (column.name == "frequency")), column.name, rule, half)
    if sources:
        rule = "the population's binaries with so light a star reach contact before that"
        table.require(sources._survives(catalogue) | is_outside, "frequency", rule, half)


def _check_detectable(catalogue: ResolvedCatalogue, table: Table, problem: Problem) -> Any:
    """Return whether each binary could be resolved at the lowest threshold and noise, with no foreground.

    A few that could not draw a warning. More of them suggest a wrong unit or threshold, and are refused.
    """
    params = most_sensitive_params(problem)
    bins = catalogue.bins(problem)
    snr = problem.selection(params).snr(catalogue.psd(problem), problem.noise_psd(params)[bins])
    threshold = float(params["snr_threshold"])
    least = threshold - _MOST_SCATTERS * problem.limits("snr_scatter")[1]
    rule = f"none below snr_threshold = {threshold:g} can be resolved"
    if least < threshold:
        rule = f"none below snr_threshold less {_MOST_SCATTERS} snr_scatter, or {least:g}, is ever resolved"
    is_detectable = (snr >= least * (1 - _ROUNDING)) | (bins < 0)
    name = "the binary's SNR in instrument noise"
    tolerated = min(max(_MOST_UNDETECTABLE * len(snr), 1), len(snr) / 2)
    replace(table, columns={name: snr}).require(is_detectable, name, rule, tolerated)
    if n_faint := np.count_nonzero(~is_detectable):
        catalogue.warn(f"left out {n_faint:,} binaries that are too faint to resolve")
    return is_detectable
