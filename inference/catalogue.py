"""Read and check a catalogue of values with errors.

What a fit reports of its sources, and the cuts that make a resolved catalogue of it.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gbflow.simulator.detectors.errors import (
    ABS_COS_INCLINATION,
    ELLIPSE,
    FDOT,
    OPTIONAL,
    POSITION,
    SAMPLES,
    SIGNAL,
    is_known,
)
from gbflow.simulator.io.catalogue_reader import Reader
from gbflow.simulator.io.tables import Table
from gbflow.simulator.physics import sky
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, finite_array, select
from gbflow.simulator.runtime.errors import InputError, check_names

DEFAULT_CONFIDENCE = 0.5
_ROUNDING = 1e-4
_OTHER_DURATION = 1.7
_LOUDNESS = 1 / 3, 3
"""Where the median SNR against the spectrum should lie, over that which the errors give."""


class Resolved(NamedTuple):
    """A catalogue, its binaries' names if it has any, and the PSD of the rows that were cut from it."""

    binaries: Binaries
    names: Any = None
    returned_psd: Any = 0.0


@dataclass(frozen=True)
class Reported:
    """Values with errors. `snr` and `confidence` are the catalogue's own, and NaN where it has none."""

    label: str
    binaries: Binaries
    names: Any
    snr: Floats
    confidence: Floats

    def cut(self, problem: Problem, psd: Floats, min_confidence: float) -> Resolved:
        """The fit subtracted what is cut here, as often as it was confident, so the spectrum gets it back."""
        bins = problem.grid.locate(self.binaries["frequency"])
        is_inside = bins >= 0
        if len(bins) and not is_inside.any():
            raise InputError(f"no binary of {self.label} lies in the grid, {problem.grid}")
        if not len(bins):
            self._warn("it lists no binaries, which is taken to mean that none was resolved")
        if not is_inside.all():
            first = self.names[is_inside.argmin()]
            self._warn(
                f"left out {(~is_inside).sum():,} binaries outside the grid, of which the first is {first}"
            )
        threshold = problem.limits("snr_threshold")[0]
        is_faint = is_inside & (self.snr < threshold * (1 - _ROUNDING))
        is_doubtful = is_inside & ~is_faint & (self.confidence < min_confidence)
        if (is_cut := is_faint | is_doubtful).any():
            self._warn(
                f"returned {is_cut.sum():,} of {is_inside.sum():,} sources to the foreground: "
                f"{is_faint.sum():,} with an SNR below {threshold:g}, "
                f"and {is_doubtful.sum():,} with a confidence below {min_confidence:g}"
            )
        power = self.binaries["strain"] ** 2 * np.nan_to_num(self.confidence, nan=1).clip(0, 1)
        returned = np.bincount(bins[is_cut], power[is_cut], len(psd)) * problem.psd_per_strain_squared
        is_kept = is_inside & ~is_cut
        kept = select(self.binaries, is_kept)
        expected_error = problem.strain_error(psd)[bins[is_kept]]
        self._doubt_loudness(kept["strain_error"] / expected_error)
        self._doubt_duration(self.snr[is_kept] * expected_error / kept["strain"], problem)
        if problem.convention == "paper" and kept.keys() & set(sky.SKY):
            self._warn("the paper convention does not use sky positions, so they are left out")
            kept = {name: values for name, values in kept.items() if name not in (*POSITION, *ELLIPSE)}
        return Resolved(kept, self.names[is_kept], returned)

    def _doubt_loudness(self, ratios: Floats) -> None:
        if len(ratios) and (ratio := np.median(ratios)) > 0 and not _LOUDNESS[0] < ratio < _LOUDNESS[1]:
            self._warn(
                f"the strains' errors are {ratio:.2g} times what the spectrum and the duration imply; "
                "check their units, --problem.detector.years, and that each row or chain is one binary"
            )

    def _doubt_duration(self, ratios: Floats, problem: Problem) -> None:
        """`ratios` are of the catalogue's own SNRs to those that the spectrum and the duration imply."""
        if len(ratios := ratios[ratios > 0]) and abs(np.log(factor := np.median(ratios) ** 2)) > np.log(
            _OTHER_DURATION
        ):
            self._warn(
                f"its SNRs are those of about {factor * problem.detector.years:.2g} years of data, but this "
                f"analysis assumes {problem.detector.years:g}; check --problem.detector.years"
            )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.label}: {message}", stacklevel=4)


def joined(parts: list[Resolved]) -> Resolved:
    """Catalogues with errors. A binary has NaN in the columns that only others have."""
    names = dict.fromkeys(name for part in parts for name in part.binaries)
    binaries = {
        name: np.concatenate([part.binaries.get(name, np.full(len(part.names), np.nan)) for part in parts])
        for name in names
    }
    labels = np.concatenate([part.names for part in parts])
    _, firsts = np.unique(
        np.column_stack([binaries["frequency"], binaries["strain"]]), axis=0, return_index=True
    )
    if len(repeats := np.delete(labels, firsts)):
        warnings.warn(
            f"{len(repeats):,} binaries repeat an earlier one, first {repeats[0]}; each is counted",
            stacklevel=3,
        )
    return Resolved(binaries, labels, sum(part.returned_psd for part in parts))


_ERRORS = "strain_error", "amplitude_error", FDOT[1], POSITION[2]
WANTED = (
    *((name,) for name in (*_ERRORS, FDOT[0], *SAMPLES, "snr", "confidence")),
    ELLIPSE,
    ABS_COS_INCLINATION,
)
_DOUBTFUL_RATIO = 15
"""Of an error column's median over the model's. Degrees for radians would be 57."""


def gives_errors(reader: Reader) -> bool:
    """Whether a table has an error, beside a measured signal."""
    return any(map(reader.has, _ERRORS)) and (reader.has("strain") or reader.has("amplitude"))


def from_table(reader: Reader, table: Table, names: Any, problem: Problem, psd: Floats) -> Reported:
    """An error that the table lacks comes from the model, with a warning."""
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
    binaries = dict(zip(SIGNAL, (frequency, strain, strain_error), strict=True))
    snr = strain / np.where(strain_error > 0, strain_error, modelled)
    usual = dict(zip((FDOT, POSITION), problem.detector.measurement_errors(snr, frequency), strict=True))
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
            reader.warn(f"{error} is {ratio:.3g} times what is expected; check --units.{error}")
    kept = SAMPLES + ABS_COS_INCLINATION + (ELLIPSE if sky.SKY[0] in binaries else ())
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
