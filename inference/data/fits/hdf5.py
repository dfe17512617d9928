"""Catalogues in HDF5 in the layout of lisacattools, with their chain files. Erebor once wrote it too."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbflow.simulator.catalogues.formats.detection import FILE_ERRORS
from gbflow.simulator.catalogues.formats.hdf5_layout import as_text
from gbflow.simulator.catalogues.formats.in_memory import memory_source
from gbflow.simulator.catalogues.formats.pandas_hdf5 import pandas_layout
from gbflow.simulator.catalogues.formats.source import Source
from gbflow.simulator.files.outputs import protect
from gbflow.simulator.physics.quantities import recognise
from gbflow.simulator.runtime.errors import InputError, first_line

from .fit import Entry, Fit

_DERIVED = {
    "inclination": ("cos_inclination", np.cos),
    "ecliptic_latitude": ("sin_ecliptic_latitude", np.sin),
}
"""By each angle that older files have wrong, the column that was sampled, and how they should agree."""
_USED = (
    "frequency",
    "frequency_derivative",
    "amplitude",
    "ecliptic_longitude",
    "cos_inclination",
    "sin_ecliptic_latitude",
    "right_ascension",
    "declination",
)


def hdf5_fit(path: Path, has_prior: bool) -> Fit | None:
    """None unless the file is such a catalogue. Without chains and a prior, its detections are a table."""
    with h5py.File(path, "r") as file:
        detections = _frame(file, "detections", path) if "detections" in file else None
        if not detections:
            return None
        metadata = _frame(file, "metadata", path) if "metadata" in file else None
    labels = next((values for values in detections.values() if values.dtype.kind == "S"), None)
    names = [as_text(name) for name in (detections.get("index", []) if labels is None else labels)]
    names = names or [str(row) for row in range(len(next(iter(detections.values()))))]
    homes, unreadable = _chain_files(path, {f"{name}_chain" for name in names})
    if not homes and not has_prior:
        warnings.warn(
            f"{path}: no chain file lies beside it, so its detections are taken as exact", stacklevel=2
        )
        return None
    stated = _by_quantity(detections)
    missing = np.full(len(names), np.nan)
    rows = list(zip(names, stated.get("snr", missing), stated.get("confidence", missing), strict=True))
    durations = (metadata or {}).get("Observation Time", [0])
    duration = float(durations[0]) if np.asarray(durations).dtype.kind in "fiu" and len(durations) else None
    entries = partial(_entries, path, rows, homes, unreadable)
    return Fit(str(path), entries, duration=duration, has_plain_columns=True)


def _frame(file: h5py.File, key: str, path: Path) -> dict[str, Any] | None:
    """A DataFrame's columns that are not pickled."""
    layout = pandas_layout(file[key], f"{path}:{key}") if isinstance(file[key], h5py.Group) else None
    if not layout or not layout.places:
        return None
    pieces = list(layout.pieces(file))
    return {name: np.concatenate([piece[name] for piece in pieces] or [[]]) for name in layout.places}


def _by_quantity(columns: Mapping[str, Any]) -> dict[str, Any]:
    return {found[0]: values for name, values in columns.items() if (found := recognise(name)[0])}


def _chain_files(path: Path, keys: set[str]) -> tuple[dict[str, list[Path]], list[str]]:
    """Where each key lies, and the files that cannot be opened. The column `chain file` is a pickle.

    Other catalogues in the folder may have sources of the same names, so its own files go first.
    """
    own = re.compile(re.escape(path.stem) + r"(_chains_\d+s|_\d+)?")
    neighbours = sorted(each for each in path.parent.iterdir() if each.suffix.lower() in (".h5", ".hdf5"))
    named = list(dict.fromkeys([path, *(each for each in neighbours if own.fullmatch(each.stem))]))
    homes: dict[str, list[Path]] = {}
    unreadable = []
    for files in (named, [each for each in neighbours if each not in named]):
        for each in () if homes else files:
            try:
                with h5py.File(each, "r") as file:
                    for key in keys.intersection(file):
                        homes.setdefault(key, []).append(each)
            except FILE_ERRORS:
                unreadable.append(each.name)
    if strangers := sorted({each.name for own in homes.values() for each in own if each not in named}):
        warnings.warn(
            f"{path}: no chain file is named after it, so its chains come from {', '.join(strangers[:3])}",
            stacklevel=2,
        )
    return homes, unreadable


def _entries(
    path: Path, rows: list[tuple[str, float, float]], homes: dict[str, list[Path]], unreadable: list[str]
) -> Iterator[Entry]:
    opened: dict[Path, h5py.File] = {}
    said: set[str] = set()

    def load(key: str) -> Source:
        if key not in homes:
            damaged = f", and {', '.join(unreadable[:3])} is truncated or damaged" if unreadable else ""
            raise InputError(f"its chain is missing: no file beside {path} has the key {key}{damaged}")
        home, *others = homes[key]
        if others:
            raise InputError(f"both {home.name} and {others[0].name} have a chain of it; move one away")
        try:
            if home not in opened:
                protect(home)
                stack.close()
                opened.clear()
                opened[home] = stack.enter_context(h5py.File(home, "r"))
            columns = _frame(opened[home], key, home)
        except InputError:
            raise
        except FILE_ERRORS as error:
            raise InputError(f"its chain in {home} is truncated or damaged: {first_line(error)}") from None
        return named_samples(columns or {}, f"{home}:{key}", path, said)

    with ExitStack() as stack:
        for name, snr, confidence in rows:
            yield Entry(name, partial(load, f"{name}_chain"), snr, confidence)


def named_samples(columns: Mapping[str, Any], label: str, path: Path, said: set[str]) -> Source:
    """Under gbflow's names. Any `log_prior` is the whole fit's, and is passed over with the rest."""
    found = _by_quantity(columns)
    if not len(next(iter(found.values()), ())):
        raise InputError(f"its chain {label} is empty")
    doubts = []
    samples = {name: found[name] for name in _USED if name in found}
    for angle, (sampled, function) in _DERIVED.items():
        if angle in found and sampled not in found:
            samples[angle] = found[angle]
        elif angle in found and not np.allclose(
            function(found[angle]), found[sampled], atol=1e-3, equal_nan=True
        ):
            doubts.append(f"its {angle} disagrees with its {sampled}, as in older files; the latter is used")
    if "amplitude" in samples and (samples["amplitude"] < -10).all():
        samples["amplitude"] = np.exp(samples["amplitude"])
        doubts.append("its amplitudes are negative, so they are taken as ln A")
    for doubt in sorted(set(doubts) - said):
        said.add(doubt)
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return memory_source(samples, label, "GLASS chain", None)
