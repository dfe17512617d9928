"""Read the catalogue of an observation's resolved binaries, and check it against the problem."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gbflow.simulator import waveform
from gbflow.simulator.io.catalogue_reader import Reader
from gbflow.simulator.io.columns import CatalogueOptions
from gbflow.simulator.io.formats import open_catalogues, require_each_once
from gbflow.simulator.io.hdf5 import as_text
from gbflow.simulator.io.tables import Table
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.observables import MEASURED, measure, signals
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Hyperparameters, Ints, select
from gbflow.simulator.runtime.errors import InputError

from .. import catalogue
from ..catalogue import Reported, Resolved, joined
from .sample_formats import find_fits
from .sample_summaries import summarise
from .samples import FitOptions, doubt_exact_table, name_column

MAX_RESOLVED = 10_000_000
_MOST_SCATTERS = 7
_MOST_UNDETECTABLE = 0.002


def _own_columns(problem: Problem) -> tuple[str, ...]:
    """Only a population with a density has columns, and a use for more than the signal."""
    return tuple(column.name for column in problem.population.columns)


def as_observed(binaries: Binaries, problem: Problem) -> Binaries:
    """The population's own columns if all are known, or else those that a global fit measures."""
    known = _derived(binaries)
    names = _own_columns(problem)
    return (
        {name: known[name] for name in names}
        if names and not _obstacle(known, names)
        else measure(binaries, problem.sky_response)
    )


def _derived(binaries: Binaries) -> Binaries:
    frequency = waveform.frequency(binaries)
    known = dict(binaries)
    if "mass_1" in known and "mass_2" in known and "separation" not in known:
        known["separation"] = waveform.separation(known["mass_1"] + known["mass_2"], frequency)
    if "inclination" in known:
        known["cos_inclination"] = np.cos(known["inclination"])
    if "mass_1" in known and "mass_2" in known:
        known["chirp_mass"] = waveform.chirp_mass(known["mass_1"], known["mass_2"])
    known["frequency"] = frequency
    return known


def _obstacle(known: Binaries, names: tuple[str, ...]) -> str:
    """Why these columns do not give a population's own, if they do not."""
    if lacking := [name for name in names if name not in known]:
        return f"there is no {', '.join(lacking)}"
    if gaps := [name for name in names if np.isnan(known[name]).any()]:
        return f"{np.isnan(known[gaps[0]]).sum():,} rows have no {gaps[0]}"
    extra = [name for name in ("cos_inclination", sky.SKY[1]) if name in known and name not in names]
    return f"it cannot use the {extra[0]}" if extra else ""


def is_measured(binaries: Binaries) -> bool:
    return set(binaries) <= set(MEASURED)


def most_sensitive_point(problem: Problem) -> Hyperparameters:
    """The point with the lowest noise and threshold that the priors allow."""
    return problem.complete({name: prior.low for name, prior in problem.priors.items()})


def read_resolved(
    catalogues: Any, problem: Problem, options: CatalogueOptions, psd: Floats, fit: FitOptions
) -> Resolved:
    """True values, exact signals, values with errors or posterior samples, whichever the catalogues hold."""
    own = tuple(
        name
        for name in _own_columns(problem)
        if name not in ("separation", "frequency", "cos_inclination", *sky.SKY)
    )
    given = list(catalogues) if isinstance(catalogues, list | tuple) else [catalogues]
    require_each_once(given)
    fits, tables = find_fits(given, options, fit.prior)
    reported = [summarise(each, problem, options, psd, fit) for each in fits]
    wanted = own, ("frequency_derivative",)
    readers = (
        open_catalogues(tables, options, wanted, convention=problem.convention) if tables or not fits else []
    )
    exact = [reader for reader in readers if not catalogue.gives_errors(reader)]
    if exact and len(exact) < len(readers) + len(fits):
        raise InputError(f"{exact[0].source.label} has no errors, but another of the catalogues has")
    if not exact:
        reported += [_read_errors(reader, problem, psd) for reader in readers]
        return joined([each.cut(problem, psd, fit.min_confidence) for each in reported])
    parts = [_read_one(reader, problem, fit.min_confidence) for reader in readers]
    if len({tuple(part) for part in parts}) > 1:
        parts = [measure(part, problem.sky_response) for part in signals(parts, problem.sky_response)]
    rows = [np.unique(np.column_stack(list(part.values())), axis=0) for part in parts if len(parts) > 1]
    if rows and (n_shared := sum(map(len, rows)) - len(np.unique(np.concatenate(rows), axis=0))):
        warnings.warn(f"{n_shared:,} binaries repeat one of another catalogue; each is counted", stacklevel=4)
    return Resolved({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _read_errors(reader: Reader, problem: Problem, psd: Floats) -> Reported:
    reader = reader.also(catalogue.WANTED)
    table, names = _read_rows(reader, name_column(reader.source.units, reader.options))
    names = names if len(names) else np.array([f"{table.place} {line}" for line in table.lines], str)
    return catalogue.from_table(reader, table, names, problem, psd)


def _read_rows(reader: Reader, name_column: str | None) -> tuple[Table, Any]:
    """All of a table's quantities, and the rows' names if it has a column of them."""
    path = reader.source.label
    parts = []
    names: list[str] = []
    for part, chunk in reader.chunks():
        parts.append(part)
        names += map(as_text, chunk.cells(name_column)) if name_column else ()
        if sum(len(each.lines) for each in parts) > MAX_RESOLVED:
            raise InputError(
                f"{path} passes the limit of {MAX_RESOLVED:,} resolved binaries; is it a whole galaxy?"
            )
    lines = np.concatenate([np.empty(0, np.int64), *(part.lines for part in parts)])
    columns = parts[0].columns if parts else reader.meanings
    read = {name: np.concatenate([[], *(part.columns[name] for part in parts)]) for name in columns}
    return Table(path, read, lines, reader.source.place), np.array(names, str)


def read_whole(reader: Reader) -> Table:
    """All of a table's quantities. A frequency derivative that some rows lack is left out."""
    table, _ = _read_rows(reader, None)
    if gaps := np.isnan(table.columns.get("frequency_derivative", 0.0)).sum():
        del table.columns["frequency_derivative"]
        column = reader.meanings["frequency_derivative"].column
        reader.warn(
            f"column {column!r} is not used, because {gaps:,} of {len(table.lines):,} rows "
            "have no value in it"
        )
    return table


def _read_one(reader: Reader, problem: Problem, min_confidence: float) -> Binaries:
    whole = read_whole(reader)
    doubt_exact_table(reader, whole.columns, problem, min_confidence)
    table = replace(whole, columns=as_observed(whole.columns, problem))
    path = table.path
    place = table.place
    lines = table.lines
    if reader.has("distance") and len(lines) and _own_columns(problem) and is_measured(table.columns):
        names = _own_columns(problem)
        unread = {name: np.empty(0) for name in names if reader.has(name)}
        warnings.warn(
            f"{path}: only the measured signals are used; the population's density needs {', '.join(names)}, "
            f"and {_obstacle(unread | _derived(whole.columns), names)}",
            stacklevel=4,
        )

    bins = problem.grid.locate(waveform.frequency(table.columns))
    if not is_measured(table.columns):
        table = _within_population(table, bins < 0, problem)
    if len(bins) and (bins < 0).all():
        raise InputError(f"no binary of {path} lies in the grid, {problem.grid}")
    is_detectable = _detectable(table, bins, problem)

    _, firsts = np.unique(np.column_stack(list(table.columns.values())), axis=0, return_index=True)
    if len(repeats := np.delete(lines, firsts)):
        message = f"{path}: {len(repeats):,} rows repeat an earlier one, the first on {place} {repeats[0]}"
        warnings.warn(f"{message}; each is counted as a binary", stacklevel=4)
    if not len(bins):
        warnings.warn(
            f"{path} lists no binaries, which is taken to mean that none was resolved", stacklevel=4
        )
    if (bins < 0).any():
        message = f"{path}: left out {(bins < 0).sum():,} binaries outside the grid, the first on {place}"
        warnings.warn(f"{message} {lines[np.argmin(bins)]}", stacklevel=4)
    return select(table.columns, (bins >= 0) & is_detectable)


def _within_population(table: Table, is_left_out: Any, problem: Problem) -> Table:
    """Warn of binaries that the population cannot make, or refuse the table if they are most of it.

    If the population orders the two stars, so does the result.
    """
    half = len(table.lines) / 2
    sources = (
        problem.population.first.sources
        if problem.population.columns and not problem.population.is_mixture
        else None
    )
    columns = table.columns
    if sources and sources.sides == (1, 0) and (n_swapped := (columns["mass_2"] > columns["mass_1"]).sum()):
        lighter, heavier = np.sort([columns["mass_1"], columns["mass_2"]], axis=0)
        table = replace(table, columns=columns | {"mass_1": heavier, "mass_2": lighter})
        warnings.warn(
            f"{table.path}: swapped the masses of {n_swapped:,} rows, to put the heavier first", stacklevel=5
        )
    for column in problem.population.columns:
        values = table.columns[column.name]
        rule = f"the population has only {column.low:g} to {column.high:g} {column.unit}"
        # A wrong mass or separation may be what puts a row outside the grid, so only a frequency is excused.
        is_excused = is_left_out & (column.name == "frequency")
        table.require((values >= column.low) & (values <= column.high) | is_excused, column.name, rule, half)
    if sources:
        rule = "the population's binaries with so light a star reach contact before that"
        table.require(sources.survives(table.columns) | is_left_out, "frequency", rule, half)
    return table


def _detectable(table: Table, bins: Ints, problem: Problem) -> Any:
    """Which binaries the lowest threshold and noise, with no foreground, could resolve.

    A few that could not are left out. More of them point to a wrong unit or threshold, and are refused.
    """
    sensitive = most_sensitive_point(problem)
    psd = problem.detector.strain(table.columns) ** 2 * problem.psd_per_strain_squared[bins]
    threshold = float(sensitive["snr_threshold"])
    snr = threshold * np.sqrt(psd / (problem.pass_ratio(sensitive) * problem.noise_psd(sensitive)[bins]))
    name = "the binary's SNR in instrument noise"
    least = threshold - _MOST_SCATTERS * problem.limits("snr_scatter")[1]
    rule = f"none below snr_threshold = {threshold:g} can be resolved"
    if least < threshold:
        rule = f"none below snr_threshold less {_MOST_SCATTERS} snr_scatter, or {least:g}, is ever resolved"
    is_detectable = (snr >= least * (1 - 1e-4)) | (bins < 0)
    few = min(max(_MOST_UNDETECTABLE * len(snr), 1), len(snr) / 2)
    Table(table.path, {name: snr}, table.lines, table.place).require(is_detectable, name, rule, few)
    if n_faint := np.count_nonzero(~is_detectable):
        warnings.warn(
            f"{table.path}: left out {n_faint:,} binaries that are too faint to resolve", stacklevel=5
        )
    return is_detectable
