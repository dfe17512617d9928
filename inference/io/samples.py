"""Columns whose values contradict their names, and tables that are not what they seem.

A global fit's posterior samples, whatever their format.

The priors of global fits, per unit of ln A. Each is flat in f, ḟ, cos ι and the solid angle.
"""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gbflow.simulator import waveform
from gbflow.simulator.io.catalogue_reader import Reader, is_cosine
from gbflow.simulator.io.columns import OWN_PREFIX, CatalogueOptions, Columns, columns_called
from gbflow.simulator.io.table_source import TableSource
from gbflow.simulator.physics.quantities import plain
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats
from gbflow.simulator.runtime.errors import InputError, check_number
from gbflow.simulator.waveform import SPEED_OF_LIGHT

LogPrior = Callable[[Floats, Floats, Problem, Floats], Floats]
"""Of amplitudes and frequencies, given the problem and the total PSD in each of its bins."""


def _log_snr_law(snr: Floats, peak: float) -> Floats:
    return np.log(snr) - 5 * np.log1p(snr / (4 * peak))


def _log_uniform(amplitude: Floats, *_: object) -> Floats:
    return np.zeros(len(amplitude))


def _glass(peak: float, amplitude: Floats, frequency: Floats, problem: Problem, psd: Floats) -> Floats:
    """Its ρ is A √T x sin x / (2 √S_X), and S_X is 16 x² sin²x times the PSD."""
    own = np.interp(frequency, problem.grid.centres, psd)
    return _log_snr_law(amplitude * np.sqrt(problem.detector.duration / own) / 8, peak)


def _erebor(amplitude: Floats, frequency: Floats, problem: Problem, _: Floats) -> Floats:
    """Its ρ is A √T |sin x| / 2 over the root of one channel's sensitivity, which is 2 S_n / R."""
    detector = problem.detector
    sine = np.abs(np.sin(2 * np.pi * frequency * detector.arm_length / SPEED_OF_LIGHT))
    sensitivity = 2 * detector.noise_psd(frequency) / detector.response(frequency)
    snr = amplitude * np.sqrt(detector.duration / sensitivity) * sine / 2
    return np.log(snr) + _log_snr_law(snr, 10.0)


FIT_PRIORS: dict[str, LogPrior] = {
    "log_uniform": _log_uniform,
    "glass_snr": partial(_glass, 10.0),
    "glass_snr_5": partial(_glass, 5.0),
    "erebor_snr": _erebor,
}
CHOICES = (
    "choose from log_uniform (uniform in ln A: GLASS before 2021-08-05 and since 2024-05-03, and Erebor "
    "from 2025-04-16 to August 2026), glass_snr (GLASS's SNR prior between those dates), glass_snr_5 (the "
    "same with its peak at 5, from 2023-12-11 to 2024-04-18), erebor_snr (Erebor's SNR prior before "
    "2025-04-16)"
)


_NAMES = "source", "sourceid", "sourcename", "name", "id"


@dataclass(frozen=True)
class FitOptions:
    """The prior's name, if the user gave one, and the least confidence of a source that is kept."""

    prior: str | None
    min_confidence: float
    progress: bool = False

    def __post_init__(self) -> None:
        if self.prior is not None:
            object.__setattr__(self, "prior", str(self.prior).lower().replace("-", "_"))
            if self.prior not in FIT_PRIORS:
                raise InputError(f"unknown fit_prior {self.prior!r}; {CHOICES}")
        object.__setattr__(self, "min_confidence", check_number(self.min_confidence, "min_confidence", 0, 1))


class Entry(NamedTuple):
    """One source. `load` gives its samples, or raises an `InputError` that need not name it."""

    name: str
    load: Callable[[], TableSource]
    snr: float = np.nan
    confidence: float = np.nan


class Fit(NamedTuple):
    """Either a chain for each source, or one long `table` whose `column` says whose each sample is.

    Attributes:
        entries: Each is loaded, if at all, before the next is taken.
        duration: Of the data, in seconds, if the catalogue states it.
        has_plain_columns: Whether gbflow named the columns, so that the user's options do not apply.
        prior: The `fit_prior`, if the catalogue states it.
    """

    label: str
    entries: Callable[[], Iterator[Entry]] = lambda: iter(())
    table: TableSource | None = None
    column: str = ""
    duration: float | None = None
    has_plain_columns: bool = False
    prior: str | None = None


def name_column(columns: Collection[str], options: CatalogueOptions) -> Any:
    """The one that names each row's source, or None."""
    if "source" in options.columns:
        chosen = options.columns["source"]
        return next(iter(columns_called(chosen, columns)), None) if chosen else None
    return next((column for name in _NAMES for column in columns if plain(column) == name), None)


_JUDGED_CHAINS = 30
_CROWDED = 0.05
"""In Fourier bins. No fit separates binaries whose median gap is smaller."""
_ANGLES = "inclination", "ecliptic_latitude"


def mended(fit: Fit, options: CatalogueOptions) -> CatalogueOptions:
    """The options, with an inclination that is a cosine read as one. All chains share the verdict."""
    names, values = _first_angles(fit, options)
    if "inclination" not in names:
        return options
    tilts = values["inclination"]
    if not (is_cosine(tilts) or (len(tilts) >= 20 and -1 <= tilts.min() < 0 and tilts.max() <= 1)):
        return options
    doubts = [
        f"column {names['inclination']!r} ends at ±1, so it is taken as cos ι; "
        "if it is the angle, give --units.inclination=rad"
    ]
    if "ecliptic_latitude" in names and np.abs(values["ecliptic_latitude"]).max() <= 1:
        column = names["ecliptic_latitude"]
        doubts.append(
            f"column {column!r} is taken as an angle, but beside a cos ι it may well hold sin β; "
            f"if so, give --columns.sin_ecliptic_latitude={column}"
        )
    for doubt in doubts:
        warnings.warn(f"{fit.label}: {doubt}", stacklevel=2)
    return replace(options, columns={**options.columns, "cos_inclination": names["inclination"]})


def _first_angles(fit: Fit, options: CatalogueOptions) -> tuple[dict[str, str], Binaries]:
    """By quantity, the columns that are angles by their name alone, and their first values."""
    names: dict[str, str] = {}
    parts = []
    table = fit.table
    for entry in [Entry("", lambda: table)] if table else islice(fit.entries(), _JUDGED_CHAINS):
        with suppress(InputError):  # it comes again, with the source's name, when the chain is read
            source = entry.load()
            columns = Columns(source, options, (), True)
            meanings = {name: columns.meaning(name) for name in _ANGLES if name in columns.found}
            own = {
                n: m.column for n, m in meanings.items() if m.origin == "assumed" and n not in options.columns
            }
            if "cos_inclination" not in columns.found and (
                chunk := next(source.chunks([*own.values()]), None)
            ):
                names = own | names
                parts.append({name: chunk.numbers[column] for name, column in own.items()})
    values = {name: np.concatenate([part.get(name, []) for part in parts]) for name in names}
    values = {name: own[np.isfinite(own)] for name, own in values.items()}
    return {name: column for name, column in names.items() if len(values[name])}, values


def doubt_exact_table(reader: Reader, binaries: Binaries, problem: Problem, min_confidence: float) -> None:
    """Warn where rows that are taken as exact binaries look like a fit's."""
    gaps = np.diff(np.sort(waveform.frequency(binaries)))
    is_crowded = len(gaps) >= 50 and np.median(gaps) * problem.detector.duration < _CROWDED
    if is_crowded or reader.has("log_prior"):
        sign = "its frequencies crowd like" if is_crowded else "it has a log_prior, like"
        reader.warn(
            f"{sign} posterior samples, but each row is taken as a binary; "
            "for samples, give --fit_prior, and --columns.source=NAME"
        )
    for name, least in (("snr", problem.limits("snr_threshold")[0] * 0.9999), ("confidence", min_confidence)):
        for column in reader.columns.found.get(name, ())[:1]:
            if column.startswith(OWN_PREFIX) and problem.limits("snr_scatter")[1]:
                continue  # the true SNR, which a soft threshold lets fall below it
            with suppress(InputError):  # a column that is not needed may be unreadable
                if below := sum(
                    (each.numbers[column] < least).sum() for each in reader.source.chunks([column])
                ):
                    reader.warn(
                        f"{below:,} rows have {column!r} below {least:.3g}, "
                        "but only a catalogue with errors or samples is cut on it"
                    )
