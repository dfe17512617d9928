"""A global fit's posterior samples, described in a way that does not depend on their file format.

Each format's reader returns a `Fit`, which lists the sources and can load each one's samples. This module
also holds the priors under which fits draw their samples, and the checks for tables that are not what they
seem. See "Posterior samples" in docs/measured.md.
"""

import warnings
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gbflow.simulator import CatalogueOptions, InputError, Problem, waveform
from gbflow.simulator.io.catalogue_reader import Reader, is_cosine
from gbflow.simulator.io.columns import OWN_PREFIX, Columns, columns_called
from gbflow.simulator.io.table_source import TableSource
from gbflow.simulator.physics.quantities import plain
from gbflow.simulator.runtime.arrays import Binaries, Floats
from gbflow.simulator.runtime.errors import check_number

_NAME_COLUMNS = "source", "sourceid", "sourcename", "name", "id"
_CHAINS_INSPECTED = 30
"""This many chains are read to decide whether a column of angles holds cosines."""
_LEAST_SEPARATION = 0.05
"""No fit separates binaries whose median spacing is less than this many Fourier bins."""


def _log_snr_prior(snr: Floats, peak: float) -> Floats:
    """Return ln g(ρ), with g(ρ) = ρ / [1 + ρ / (4 peak)]⁵."""
    return np.log(snr) - 5 * np.log1p(snr / (4 * peak))


def _glass_prior(peak: float, amplitude: Floats, frequency: Floats, problem: Problem, psd: Floats) -> Floats:
    """Return ln g(ρ) for GLASS's ρ = A √T x sin x / (2 √S_X), where S_X is 16 x² sin²x times the PSD."""
    total_psd = np.interp(frequency, problem.grid.centres, psd)
    return _log_snr_prior(amplitude * np.sqrt(problem.detector.duration / total_psd) / 8, peak)


def _erebor_prior(amplitude: Floats, frequency: Floats, problem: Problem, _: Floats) -> Floats:
    """Return ln ρ g(ρ) for Erebor's ρ = A √T |sin x| / (2 √S), where S = 2 S_n / R is for one channel."""
    detector = problem.detector
    sensitivity = 2 * detector.noise_psd(frequency) / detector.response(frequency)
    sine = np.abs(np.sin(detector.arm_phase(frequency)))
    snr = amplitude * np.sqrt(detector.duration / sensitivity) * sine / 2
    return np.log(snr) + _log_snr_prior(snr, 10.0)


FIT_PRIORS: dict[str, Callable[[Floats, Floats, Problem, Floats], Floats]] = {
    "log_uniform": lambda amplitude, *_: np.zeros(len(amplitude)),
    "glass_snr": partial(_glass_prior, 10.0),
    "glass_snr_5": partial(_glass_prior, 5.0),
    "erebor_snr": _erebor_prior,
}
"""The logarithm of each prior's density per unit of ln A. All are flat in f, ḟ, cos ι and the solid angle.

The arguments are the samples' amplitudes and frequencies, the problem, and the total PSD in each of its bins.
"""
PRIOR_CHOICES = (
    "choose from log_uniform (uniform in ln A: GLASS before 2021-08-05 and since 2024-05-03, and Erebor from "
    "2025-04-16 to August 2026), glass_snr (GLASS's SNR prior between those dates), glass_snr_5 (the same "
    "with its peak at 5, from 2023-12-11 to 2024-04-18), erebor_snr (Erebor's SNR prior before 2025-04-16)"
)


@dataclass(frozen=True)
class FitOptions:
    """The user's choices for reading a fit's catalogue.

    Args:
        prior: The name of the fit's prior in `FIT_PRIORS`, or None if the user gave none.
        min_confidence: A source of lower confidence is returned to the foreground.
        progress: Whether to show a progress bar.
    """

    prior: str | None
    min_confidence: float
    progress: bool = False

    def __post_init__(self) -> None:
        if self.prior is not None:
            object.__setattr__(self, "prior", str(self.prior).lower().replace("-", "_"))
            if self.prior not in FIT_PRIORS:
                raise InputError(f"unknown fit_prior {self.prior!r}; {PRIOR_CHOICES}")
        object.__setattr__(self, "min_confidence", check_number(self.min_confidence, "min_confidence", 0, 1))


class Entry(NamedTuple):
    """One source of a fit.

    Attributes:
        name: The source's name.
        load: Returns the table of its samples. An `InputError` that it raises need not name the source.
        snr: Its SNR, or NaN if the catalogue states none.
        confidence: The fraction of the fit's samples that hold the source, or NaN.
    """

    name: str
    load: Callable[[], TableSource]
    snr: float = np.nan
    confidence: float = np.nan


class Fit(NamedTuple):
    """The posterior samples of a global fit, as one chain for each source or as one long table.

    Attributes:
        label: What messages call the fit.
        entries: Returns the sources. Each must be loaded, if at all, before the next one is taken.
        source_column: For a long table, the column that says which source each sample belongs to. The whole
            table is then the only entry.
        duration: The observing time in seconds, if the catalogue states it.
        has_fixed_columns: Whether the format fixes the names and units of the columns.
        prior: The name of the fit's prior, if the catalogue states it.
    """

    label: str
    entries: Callable[[], Iterable[Entry]]
    source_column: str | None = None
    duration: float | None = None
    has_fixed_columns: bool = False
    prior: str | None = None

    def warn(self, message: str) -> None:
        """Issue a warning that begins with the fit's label."""
        warnings.warn(f"{self.label}: {message}", stacklevel=3)


def name_column(columns: Collection[str], options: CatalogueOptions) -> Any:
    """Return the column that holds the name of each row's source, or None if there is none."""
    if "source" in options.columns:
        chosen = options.columns["source"]
        return next(iter(columns_called(chosen, columns)), None) if chosen else None
    return next((column for name in _NAME_COLUMNS for column in columns if plain(column) == name), None)


def correct_inclination(fit: Fit, options: CatalogueOptions) -> CatalogueOptions:
    """Return the options, changed to read the column of inclinations as cos ι if its values end at ±1.

    One chain may be too narrow to show that, so the decision is made once, for all the chains.
    """
    column, values = _assumed_angle(fit, options, "inclination")
    if not (is_cosine(values) or (len(values) >= 20 and -1 <= values.min() < 0 and values.max() <= 1)):
        return options
    advice = "if it is the angle, give --units.inclination=rad"
    fit.warn(f"column {column!r} ends at ±1, so it is taken as cos ι; {advice}")
    latitude, values = _assumed_angle(fit, options, "ecliptic_latitude")
    if len(values) and np.abs(values).max() <= 1:
        advice = f"if so, give --columns.sin_ecliptic_latitude={latitude}"
        fit.warn(f"column {latitude!r} is taken as an angle, but may well hold sin β; {advice}")
    return replace(options, columns={**options.columns, "cos_inclination": column})


def _assumed_angle(fit: Fit, options: CatalogueOptions, name: str) -> tuple[str, Floats]:
    """Return the column that is taken as the angle `name` by its name alone, and its first finite values.

    Both are empty if the user or the file states the column's unit, or if there is a column of cos ι.
    """
    column, values = "", np.empty(0)
    for entry in islice(fit.entries(), _CHAINS_INSPECTED):
        with suppress(InputError):  # it is raised again, with the source's name, when the chain is read
            source = entry.load()
            columns = Columns(source, options, (), True)
            if name not in columns.found or name in options.columns or "cos_inclination" in columns.found:
                continue
            if (meaning := columns.meaning(name)).origin == "assumed":
                for chunk in islice(source.chunks([meaning.column]), 1):
                    column = column or meaning.column
                    values = np.append(values, chunk.numbers[meaning.column])
    return column, values[np.isfinite(values)]


def warn_unless_exact(reader: Reader, binaries: Binaries, problem: Problem, min_confidence: float) -> None:
    """Warn if a table whose rows are taken as exact binaries looks like a fit's samples, or is uncut."""
    spacing = np.diff(np.sort(waveform.frequency(binaries)))
    is_crowded = len(spacing) >= 50 and np.median(spacing) * problem.detector.duration < _LEAST_SEPARATION
    if is_crowded or reader.has("log_prior"):
        sign = "its frequencies crowd like" if is_crowded else "it has a log_prior, like"
        advice = "for samples, give --fit_prior, and --columns.source=NAME"
        reader.warn(f"{sign} posterior samples, but each row is taken as a binary; {advice}")
    for name, least in (("snr", problem.limits("snr_threshold")[0] * 0.9999), ("confidence", min_confidence)):
        for column in reader.columns.found.get(name, ())[:1]:
            if column.startswith(OWN_PREFIX) and problem.limits("snr_scatter")[1]:
                continue  # this is the true SNR, which may lie below a soft threshold
            with suppress(InputError):  # a column that is not needed may be unreadable
                if n_below := sum((c.numbers[column] < least).sum() for c in reader.source.chunks([column])):
                    remark = "only a catalogue with errors or samples is cut on it"
                    reader.warn(f"{n_below:,} rows have {column!r} below {least:.3g}, but {remark}")
