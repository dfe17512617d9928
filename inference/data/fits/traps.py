"""Columns whose values contradict their names, and tables that are not what they seem."""

import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from gbflow.simulator.catalogues.columns import OWN_PREFIX, Columns
from gbflow.simulator.catalogues.options import CatalogueOptions
from gbflow.simulator.catalogues.reading import Reader, is_cosine
from gbflow.simulator.physics import waveform
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries
from gbflow.simulator.runtime.errors import InputError

from .fit import Entry, Fit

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
