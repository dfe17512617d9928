"""Read and check a catalogue of values with errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gbflow.simulator.catalogues.reading import Reader
from gbflow.simulator.files.tables import Table
from gbflow.simulator.physics import sky, uncertainties
from gbflow.simulator.physics.uncertainties import (
    CHIRP,
    ELLIPSE,
    OPTIONAL,
    POSITION,
    SAMPLES,
    SIGNAL,
    TILT,
    is_known,
)
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, finite_array
from gbflow.simulator.runtime.errors import InputError, check_names

from .reported import Reported

_ERRORS = "strain_error", "amplitude_error", CHIRP[1], POSITION[2]
WANTED = *((name,) for name in (*_ERRORS, CHIRP[0], *SAMPLES, "snr", "confidence")), ELLIPSE, TILT
_DOUBTFUL_RATIO = 15
"""Of an error column's median over the model's. Degrees for radians would be 57."""


def gives_errors(reader: Reader) -> bool:
    """Whether a table has an error, beside a measured signal."""
    return any(map(reader.has, _ERRORS)) and (reader.has("strain") or reader.has("amplitude"))


def from_table(reader: Reader, table: Table, names: Any, problem: Problem, psd: Floats) -> Reported:
    """An error that the table lacks comes from the model, with a warning."""
    given = table.columns
    for name in given.keys() & {*_ERRORS, ELLIPSE[0], TILT[1]}:
        table.require(~(given[name] < 0), name, "an error must not be negative")
    frequency, strain = reader.signal(given)
    modelled = problem.strain_error(psd)[problem.grid.locate(frequency)]
    if "strain_error" in given:
        strain_error = given["strain_error"]
    elif "amplitude_error" in given and "amplitude" in given:
        strain_error = strain * given["amplitude_error"] / given["amplitude"]
    else:
        reader.warn("it has no strain_error, so that is taken from the spectrum")
        strain_error = modelled
    binaries = dict(zip(SIGNAL, (frequency, strain, strain_error), strict=True))
    snr = strain / np.where(strain_error > 0, strain_error, modelled)
    usual = {
        CHIRP: uncertainties.derivative_error(snr, problem.detector.duration),
        POSITION: uncertainties.sky_error(snr, frequency),
    }
    for (*values, error), expected in usual.items():
        if not set(values) <= given.keys():
            if (
                len(frequency)
                and error in given
                and (problem.convention == "physical" or error != POSITION[2])
            ):
                reader.warn(f"{error} is not used, because there is no {' and '.join(values)}")
            continue
        binaries |= {name: given[name] for name in values} | {error: given.get(error, expected)}
        if (is_placeholder := (binaries[values[0]] == 0) & (binaries[error] == 0)).any():
            reader.warn(
                f"{is_placeholder.sum():,} rows have {values[0]} 0 ± 0, which is taken as not measured"
            )
            binaries[values[0]] = np.where(is_placeholder, np.nan, binaries[values[0]])
        if n_lost := (is_known(binaries, tuple(values)) & np.isnan(binaries[error])).sum():
            reader.warn(f"{n_lost:,} rows have no {error}, so their {values[-1]} is not used")
        ratios = (binaries[error] / expected)[binaries[error] > 0]
        if error not in given:
            reader.warn(f"it has no {error}, so that is taken from each binary's SNR")
        elif len(ratios) and abs(np.log(ratio := np.median(ratios))) > np.log(_DOUBTFUL_RATIO):
            reader.warn(f"{error} is {ratio:.3g} times what LISA would measure; check --units.{error}")
    kept = SAMPLES + TILT + (ELLIPSE if sky.SKY[0] in binaries else ())
    binaries |= {name: given[name] for name in kept if name in given}
    missing = np.full(len(frequency), np.nan)
    return Reported(table.path, binaries, names, given.get("snr", missing), given.get("confidence", missing))


def checked_errors(columns: Any, units: Mapping[str, str]) -> Binaries:
    """From columns in Python. Outside `SIGNAL`, NaN stands for a value that is masked or not finite."""
    check_names(
        units, [name for group in (SIGNAL, *OPTIONAL) for name in group], "column beside strain_error:"
    )
    table = {}
    for group in (SIGNAL, *OPTIONAL):
        if (given := set(group) & set(units)) and (lacking := [name for name in group if name not in units]):
            raise InputError(f"{min(given)} needs the column {lacking[0]} beside it")
        for name in group if given else ():
            table[name] = finite_array(columns[name], name, units[name], has_gaps=group != SIGNAL)
            if table[name].shape != table["frequency"].shape or table[name].ndim != 1:
                raise InputError(f"{name} must have one value for each binary")
            if name.endswith(("_error", "_minor")) and (table[name] < 0).any():
                raise InputError(f"{name} must not be negative, but is {np.nanmin(table[name]):g}")
    if (table["strain"] <= 0).any():
        raise InputError(f"strain must be above 0, but is {table['strain'].min():g}")
    return table
