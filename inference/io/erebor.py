"""Erebor's submissions: an index of the sources, and their samples in files of 500 sources each.

Catalogues in HDF5 in the layout of lisacattools, with their chain files. Erebor once wrote it too.
"""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbflow.simulator.io.formats import FILE_ERRORS
from gbflow.simulator.io.hdf5 import as_text, pandas_layout
from gbflow.simulator.io.outputs import protect
from gbflow.simulator.io.table_source import TableSource, memory_source
from gbflow.simulator.io.text import read_text
from gbflow.simulator.physics.quantities import recognise
from gbflow.simulator.runtime.errors import InputError, first_line

from .samples import Entry, Fit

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
    entries = partial(_chain_entries, path, rows, homes, unreadable)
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


def _chain_entries(
    path: Path, rows: list[tuple[str, float, float]], homes: dict[str, list[Path]], unreadable: list[str]
) -> Iterator[Entry]:
    opened: dict[Path, h5py.File] = {}
    said: set[str] = set()

    def load(key: str) -> TableSource:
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


def named_samples(columns: Mapping[str, Any], label: str, path: Path, said: set[str]) -> TableSource:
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


BATCH_SOURCES = 500
_BATCH_NAME = re.compile(r"(.*)_posteriors_(\d+)_(\d+)_(.*)")
"""Its groups are the run, the number of sources, the number of the first one, and the time of writing."""
_LABEL = re.compile(r"posterior_\d+|(posterior_)?\d+_\d+")
_ASTROPHYSICAL = re.compile(r"galax|milky|gmm|mixture|astro|synth|dist(ance|_lim|\b)|chirp", re.IGNORECASE)
_Place = tuple[str, Path, float]
"""A source's label, the file of its samples, and its confidence."""


def index_in(folder: Path) -> Path | None:
    """The index of the Galactic binaries in a submission's folder, or else a file of their samples."""
    indices = [path for path in sorted(folder.glob("*_GB_*.h5")) if not _BATCH_NAME.fullmatch(path.stem)]
    if len(indices) > 1:
        raise InputError(f"{folder} has both {indices[0].name} and {indices[1].name}; give one of them")
    return next(iter(indices or sorted(folder.glob("*_posteriors_*.h5"))), None)


def erebor_fit(path: Path, prior: str | None, is_alone: bool) -> Fit | None:
    """The whole submission that an index or a file of samples belongs to. None for any other HDF5 file."""
    with h5py.File(path, "r") as file:
        if "sources/posterior_files" in file:
            return _from_index(file, path, prior)
        keys = _keys(file)
    if not keys:
        return None
    batches = [path]
    if parts := _BATCH_NAME.fullmatch(path.stem):
        index = path.resolve().parent.with_name(f"{parts[1]}_{parts[4]}{path.suffix}")
        if index.exists() and (fit := erebor_fit(index, prior, is_alone)):
            return fit
        batches = _all_batches(path, parts)
    elif is_alone and len(keys) == BATCH_SOURCES:
        warnings.warn(
            f"{path} has {BATCH_SOURCES} sources, which is one batch of Erebor's; give all of its files",
            stacklevel=2,
        )
    places: list[_Place] = []
    for batch in batches:
        with h5py.File(batch, "r") as file:
            places += [(key, batch, np.nan) for key in _keys(file)]
    if not all(key.rpartition("/")[2].removeprefix("posterior_").isdigit() for key, _, _ in places):
        _require_flat_prior(path, {}, prior)  # only the layout with an index has such labels
    return Fit(str(batches[0]), partial(_entries, places), has_plain_columns=True)


def _keys(file: h5py.File) -> list[str]:
    """Those of sources' samples, at the top or in one group, in the order of their numbers."""
    for group in (file, *(file.get(key) for key in list(file)[:20])):
        names = [n for n in group if _LABEL.fullmatch(n)] if isinstance(group, h5py.Group) else []
        if names and (
            names[0].startswith("posterior") or getattr(group[names[0]], "dtype", np.dtype(float)).names
        ):
            return [f"{group.name.rstrip('/')}/{name}" for name in sorted(names, key=lambda n: (len(n), n))]
    return []


def _all_batches(path: Path, parts: re.Match[str]) -> list[Path]:
    """The files of this one's run, in order. Their names show whether one is missing."""
    found = sorted(
        (int(own[3]), int(own[2]), each)
        for each in path.parent.glob(f"*{path.suffix}")
        if (own := _BATCH_NAME.fullmatch(each.stem)) and own.group(1, 4) == parts.group(1, 4)
    )
    expected = 0
    for first, size, _ in found:
        if first != expected:
            raise InputError(f"{path.parent} lacks the file of samples that starts at source {expected}")
        expected += size
    if found[-1][1] == BATCH_SOURCES:
        warnings.warn(
            f"{found[-1][2]} is a full batch and there is no index, so check that it is the last",
            stacklevel=2,
        )
    return [each for _, _, each in found]


def _from_index(file: h5py.File, path: Path, prior: str | None) -> Fit:
    stated = _require_flat_prior(path, dict(file.attrs), prior)
    homes = {label: as_text(item[()]) for label, item in file["sources/posterior_files"].items()}
    confidences = {}
    if (detection := file.get("sources/detection")) is not None:  # a group of columns, or one of records
        columns = (detection[name][()] for name in ("source_id", "detection_statistic"))
        confidences = {as_text(label): float(value) for label, value in zip(*columns, strict=True)}
    if lost := confidences.keys() - homes.keys():
        raise InputError(f"{path} lists the source {min(lost)}, but no file of its samples")
    places = [(label, path.parent / home, confidences.get(label, np.nan)) for label, home in homes.items()]
    duration = None
    with suppress(InputError, ValueError, KeyError, TypeError):
        run = json.loads(read_text(path.with_name("global_metadata.json")))
        duration = float(run["time_step"]) * int(run["number_of_time_samples"])
    return Fit(str(path), partial(_entries, places), duration=duration, has_plain_columns=True, prior=stated)


def _require_flat_prior(path: Path, attributes: dict[str, Any], prior: str | None) -> str | None:
    """Refuse a Galaxy in the fit's prior, which would count as data. Returns any stated `fit_prior`."""
    model, settings = (
        as_text(attributes.get(key, "")).strip() for key in ("prior_model", "prior_model_config")
    )
    with suppress(ValueError, AttributeError):  # an option that is switched off is no sign
        settings = json.dumps({key: value for key, value in json.loads(settings).items() if value})
    if _ASTROPHYSICAL.search(f"{model} {settings}"):
        raise InputError(
            f"{path} was sampled under a model of the Galaxy (its prior_model is {model!r}), which no "
            "fit_prior divides out; run the fit with a flat prior, or give a long table with each sample's "
            "own log_prior"
        )
    name = re.sub(r"[\s-]", "_", model.lower())
    if name not in ("uniform", "log_uniform", "flat") and (prior or not model):
        said = f"has the prior_model {model!r}" if model else "does not name its prior_model"
        warnings.warn(
            f"{path} {said}. Since August 2026 Erebor's default is a model of the Galaxy, which no fit_prior "
            "divides out, and which would then pass for a measurement",
            stacklevel=2,
        )
    return "log_uniform" if name == "log_uniform" else None


def _entries(places: list[_Place]) -> Iterator[Entry]:
    opened: dict[Path, h5py.File] = {}
    said: set[str] = set()

    def load(key: str, home: Path) -> TableSource:
        if not home.is_file():
            raise InputError(f"its file of samples {home} is missing")
        try:
            if home not in opened:
                protect(home)
                while opened:
                    opened.popitem()[1].close()
                opened[home] = h5py.File(home, "r")
            rows = opened[home][key if key in opened[home] else f"posterior_{key}"][()]
            columns = {name: rows[name] for name in rows.dtype.names}
            # Each source has a row for every draw of the fit, with NaN where the draw lacks it.
            is_drawn = ~np.isnan(columns.get("frequency", np.zeros(len(rows))))
            return named_samples(
                {n: own[is_drawn] for n, own in columns.items()}, f"{home}:{key}", home.parent, said
            )
        except InputError:
            raise
        except FILE_ERRORS as error:
            raise InputError(f"{home}:{key} cannot be read as named samples: {first_line(error)}") from None

    names = [key.rpartition("/")[2] for key, _, _ in places]
    are_distinct = len(set(names)) == len(names)
    try:
        for name, (key, home, confidence) in zip(names, places, strict=True):
            yield Entry(
                name if are_distinct else f"{home.stem}/{name}", partial(load, key, home), np.nan, confidence
            )
    finally:
        for file in opened.values():
            file.close()
