"""Read the catalogue of an observation's resolved binaries, and check it against the problem."""

import warnings
from typing import Any

import numpy as np

from gbflow.simulator import waveform
from gbflow.simulator.arrays import Binaries, Ints, Points, select
from gbflow.simulator.catalogues.reading import CatalogueOptions, Reader, open_catalogues
from gbflow.simulator.errors import InputError
from gbflow.simulator.measured import MEASURED, measure, signals
from gbflow.simulator.problem import Problem
from gbflow.simulator.tables import Table

MAX_RESOLVED = 10_000_000


def _own_columns(problem: Problem) -> tuple[str, ...]:
    """Only a population with a density has columns, and a use for more than the signal."""
    return tuple(column.name for column in problem.population.columns)


def as_observed(binaries: Binaries, problem: Problem) -> Binaries:
    """The population's own columns if all are known, or else those that a global fit measures."""
    names, frequency = _own_columns(problem), waveform.frequency(binaries)
    known = dict(binaries)
    if "mass_1" in known and "mass_2" in known and "separation" not in known:
        known["separation"] = waveform.separation(known["mass_1"] + known["mass_2"], frequency)
    if names and set(names) <= set(known) and not any("inclination" in name for name in known):
        return {name: known[name] for name in names}
    return measure(binaries)


def is_measured(binaries: Binaries) -> bool:
    return set(binaries) <= set(MEASURED)


def kindest_point(problem: Problem) -> Points:
    """The point with the lowest noise and threshold that the priors allow."""
    return problem.complete({name: prior.low for name, prior in problem.priors.items()})


def read_resolved(catalogues: Any, problem: Problem, options: CatalogueOptions) -> Binaries:
    wanted = *(name for name in _own_columns(problem) if name != "separation"), "frequency_derivative"
    tables = [_read_one(reader, problem) for reader in open_catalogues(catalogues, options, wanted)]
    if len({tuple(table) for table in tables}) > 1:
        tables = [measure(table) for table in signals(tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _read_one(reader: Reader, problem: Problem) -> Binaries:
    path, place, parts = reader.source.label, reader.source.place, []
    for part, _ in reader.chunks():
        parts.append(part)
        if sum(len(each.lines) for each in parts) > MAX_RESOLVED:
            raise InputError(
                f"{path} passes the limit of {MAX_RESOLVED:,} resolved binaries; is it a whole galaxy?"
            )
    lines = np.concatenate([np.empty(0, np.int64), *(part.lines for part in parts)])
    read = {name: np.concatenate([[], *(part.columns[name] for part in parts)]) for name in reader.meanings}
    table = Table(path, as_observed(read, problem), lines, place)
    if reader.has("distance") and _own_columns(problem) and is_measured(table.columns):
        message = f"{path}: only the measured signals are used; the population's density needs"
        warnings.warn(f"{message} {', '.join(_own_columns(problem))}, and no inclination", stacklevel=4)

    bins = problem.grid.locate(waveform.frequency(table.columns))
    for column in problem.population.columns:
        if column.name in table.columns:
            values, limits = table.columns[column.name], f"{column.low:g} to {column.high:g} {column.unit}"
            table.require(
                (values >= column.low) & (values <= column.high),
                column.name,
                f"the population has only {limits}",
            )
    if len(bins) and (bins < 0).all():
        raise InputError(f"no binary of {path} lies in the grid, {problem.grid}")
    _require_detectable(table, bins, problem)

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
    return select(table.columns, bins >= 0)


def _require_detectable(table: Table, bins: Ints, problem: Problem) -> None:
    """Refuse a binary that even the lowest threshold and noise, with no foreground, would not resolve."""
    kindest = kindest_point(problem)
    psd = waveform.strain(table.columns) ** 2 * problem.psd_per_strain_squared[bins]
    threshold = float(kindest["snr_threshold"])
    snr = threshold * np.sqrt(psd / (problem.pass_ratio(kindest) * problem.noise_psd(kindest)[bins]))
    name = "the binary's SNR in instrument noise"
    rule = f"none below snr_threshold = {threshold:g} can be resolved"
    Table(table.path, {name: snr}, table.lines, table.place).require(
        (snr >= threshold * (1 - 1e-4)) | (bins < 0), name, rule
    )
