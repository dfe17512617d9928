"""Read posterior samples from the two HDF5 layouts that Erebor has written.

A *submission* has an index of the sources, and files of samples that each hold a batch of 500 sources.
Erebor's earlier catalogues have the layout of lisacattools: a pandas table `detections`, with a table
`NAME_chain` for each source in the same file or in files beside it.
"""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from gbflow.simulator import InputError
from gbflow.simulator.io.formats import FILE_ERRORS, as_input_error
from gbflow.simulator.io.hdf5 import as_text, pandas_layout
from gbflow.simulator.io.outputs import protect
from gbflow.simulator.io.table_source import TableSource, memory_source
from gbflow.simulator.io.text import read_text
from gbflow.simulator.physics.quantities import recognise

from .samples import Entry, Fit

_ANGLES = {"ecliptic_latitude": "sin_ecliptic_latitude", "inclination": "cos_inclination"}
"""For each angle that older files have wrong, the function of it that the fit sampled."""
GLASS_COLUMNS = "frequency", "frequency_derivative", "amplitude", "ecliptic_longitude", *_ANGLES.values()
"""The first columns of a GLASS chain, in order. The layout of lisacattools has the same quantities."""

_BATCH_SOURCES = 500
_BATCH_NAME = re.compile(r"(.*)_posteriors_(\d+)_(\d+)_(.*)")
"""Its groups are the run, the number of sources, the number of the first one, and the time of writing."""
_SOURCE_KEY = re.compile(r"posterior_\d+|(posterior_)?\d+_\d+")
_ASTROPHYSICAL = re.compile(r"galax|milky|gmm|mixture|astro|synth|dist(ance|_lim|\b)|chirp", re.IGNORECASE)
"""Words in the description of a prior which show that it contains a model of the Galaxy."""


class _Chain(NamedTuple):
    """Where one source's samples lie: their HDF5 key, and the files that have it, which must be just one."""

    name: str
    key: str
    files: list[Path]
    snr: float = np.nan
    confidence: float = np.nan


def find_index(folder: Path) -> Path | None:
    """Return the index of the Galactic binaries in a submission's folder, a file of samples, or None."""
    indices = [path for path in sorted(folder.glob("*_GB_*.h5")) if not _BATCH_NAME.fullmatch(path.stem)]
    if len(indices) > 1:
        raise InputError(f"{folder} has both {indices[0].name} and {indices[1].name}; give one of them")
    return next(iter(indices or sorted(folder.glob("*_posteriors_*.h5"))), None)


def erebor_fit(path: Path, prior: str | None, is_alone: bool) -> Fit | None:
    """Return the whole submission to which an index or a file of samples belongs, or None for another file.

    `prior` is the user's `fit_prior`, and `is_alone` says that the user gave no other catalogue.
    """
    with h5py.File(path, "r") as file:
        if "sources/posterior_files" in file:
            return _from_index(file, path, prior)
    if not (keys := _source_keys(path)):
        return None
    batches = [path]
    if parts := _BATCH_NAME.fullmatch(path.stem):
        index = path.resolve().parent.with_name(f"{parts[1]}_{parts[4]}{path.suffix}")
        if index.exists() and (fit := erebor_fit(index, prior, is_alone)):
            return fit
        batches = _all_batches(path, parts)
    elif is_alone and len(keys) == _BATCH_SOURCES:
        message = f"{path} has {_BATCH_SOURCES} sources, like one batch of Erebor's; give all of its files"
        warnings.warn(message, stacklevel=2)
    chains = [
        _Chain(key.rpartition("/")[2], key, [batch]) for batch in batches for key in _source_keys(batch)
    ]
    if not all(chain.name.removeprefix("posterior_").isdigit() for chain in chains):
        _stated_prior(path, {}, prior)  # such names come from a run that had an index, which is lost
    if len({chain.name for chain in chains}) < len(chains):
        chains = [chain._replace(name=f"{chain.files[0].stem}/{chain.name}") for chain in chains]
    return Fit(str(batches[0]), partial(_entries, chains), has_fixed_columns=True)


def _source_keys(path: Path) -> list[str]:
    """Return the keys of the sources' samples, at the top of the file or in one group, in numerical order."""
    with h5py.File(path, "r") as file:
        for group in (file, *(file.get(key) for key in list(file)[:20])):
            names = [n for n in group if _SOURCE_KEY.fullmatch(n)] if isinstance(group, h5py.Group) else []
            first = group[names[0]] if names else None
            has_records = isinstance(first, h5py.Dataset) and first.dtype.names
            if names and (has_records or names[0].startswith("posterior")):
                return [f"{group.name.rstrip('/')}/{n}" for n in sorted(names, key=lambda n: (len(n), n))]
    return []


def _all_batches(path: Path, parts: re.Match[str]) -> list[Path]:
    """Return all the files of samples of this file's run, in order. Their names show if one is missing."""
    found = sorted(
        (int(other[3]), int(other[2]), each)
        for each in path.parent.glob(f"*{path.suffix}")
        if (other := _BATCH_NAME.fullmatch(each.stem)) and other.group(1, 4) == parts.group(1, 4)
    )
    expected = 0
    for first, size, _ in found:
        if first != expected:
            raise InputError(f"{path.parent} lacks the file of samples that starts at source {expected}")
        expected += size
    if found[-1][1] == _BATCH_SOURCES:
        message = f"{found[-1][2]} is a full batch and there is no index, so check that it is the last"
        warnings.warn(message, stacklevel=2)
    return [each for _, _, each in found]


def _from_index(file: h5py.File, path: Path, prior: str | None) -> Fit:
    """Read a submission from its index, which also gives the confidences and the prior."""
    stated = _stated_prior(path, file.attrs, prior)
    files = {name: path.parent / as_text(item[()]) for name, item in file["sources/posterior_files"].items()}
    confidences = {}
    if (detection := file.get("sources/detection")) is not None:  # a group of columns, or an array of records
        columns = (detection[name][()] for name in ("source_id", "detection_statistic"))
        confidences = {as_text(name): float(value) for name, value in zip(*columns, strict=True)}
    if lost := confidences.keys() - files.keys():
        raise InputError(f"{path} lists the source {min(lost)}, but no file of its samples")
    chains = [_Chain(name, name, [files[name]], np.nan, confidences.get(name, np.nan)) for name in files]
    duration = None
    with suppress(InputError, ValueError, KeyError, TypeError):
        run = json.loads(read_text(path.with_name("global_metadata.json")))
        duration = float(run["time_step"]) * int(run["number_of_time_samples"])
    return Fit(str(path), partial(_entries, chains), duration=duration, has_fixed_columns=True, prior=stated)


def _stated_prior(path: Path, attributes: Mapping[str, Any], prior: str | None) -> str | None:
    """Return the `fit_prior` that an index states, if any.

    A prior that contains a model of the Galaxy is refused, because it would pass for a measurement.
    """
    model, settings = (as_text(attributes.get(k, "")).strip() for k in ("prior_model", "prior_model_config"))
    with suppress(ValueError, AttributeError):  # an option that is switched off is no sign of such a model
        settings = json.dumps({key: value for key, value in json.loads(settings).items() if value})
    if _ASTROPHYSICAL.search(f"{model} {settings}"):
        raise InputError(
            f"{path} was sampled under a model of the Galaxy (its prior_model is {model!r}), which no "
            "fit_prior divides out; use a flat prior, or give a long table with a log_prior column"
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


def lisacattools_fit(path: Path, has_prior: bool) -> Fit | None:
    """Return the fit of a catalogue in the layout of lisacattools, or None for another file.

    It is also None if no chain is found and the user gave no prior. The detections are then a plain table.
    """
    with h5py.File(path, "r") as file:
        if not (detections := _data_frame(file, "detections")):
            return None
        durations = np.asarray(_data_frame(file, "metadata").get("Observation Time", []))
    size = len(next(iter(detections.values())))
    labels = [values for values in detections.values() if values.dtype.kind == "S"]
    names = [as_text(name) for name in (labels[0] if labels else detections.get("index", range(size)))]
    files, unreadable = _chain_files(path, {f"{name}_chain" for name in names})
    if not files and not has_prior:
        message = f"{path}: no chain file lies beside it, so its detections are taken as exact"
        warnings.warn(message, stacklevel=2)
        return None
    stated = (_by_quantity(detections).get(name, np.full(size, np.nan)) for name in ("snr", "confidence"))
    chains = [
        _Chain(name, f"{name}_chain", files.get(f"{name}_chain", []), snr, confidence)
        for name, snr, confidence in zip(names, *stated, strict=True)
    ]
    duration = float(durations[0]) if durations.dtype.kind in "fiu" and len(durations) else None
    return Fit(str(path), partial(_entries, chains, unreadable), duration=duration, has_fixed_columns=True)


def _chain_files(path: Path, keys: set[str]) -> tuple[dict[str, list[Path]], str]:
    """Return the files beside a catalogue that hold each key, and the names of some that cannot be opened.

    The catalogue's column `chain file` would say which they are, but it is a pickle. Other catalogues in the
    folder may have sources of the same names, so the files that are named after this one are tried first.
    """
    pattern = re.compile(re.escape(path.stem) + r"(_chains_\d+s|_\d+)?")
    neighbours = {path, *(each for each in path.parent.iterdir() if each.suffix.lower() in (".h5", ".hdf5"))}
    named = {each for each in neighbours if pattern.fullmatch(each.stem)}
    files: dict[str, list[Path]] = {}
    unreadable = []
    for candidates in (named, neighbours - named):
        for each in () if files else sorted(candidates):
            try:
                with h5py.File(each, "r") as file:
                    for key in keys.intersection(file):
                        files.setdefault(key, []).append(each)
            except FILE_ERRORS:
                unreadable.append(each.name)
    if others := sorted({each.name for found in files.values() for each in found if each not in named}):
        message = f"{path}: no chain file is named after it, so its chains come from {', '.join(others[:3])}"
        warnings.warn(message, stacklevel=2)
    return files, ", ".join(unreadable[:3])


def _entries(chains: list[_Chain], unreadable: str = "") -> Iterator[Entry]:
    """Yield an entry for each chain. The last file stays open, since the next chain is likely to be in it."""
    opened: dict[Path, h5py.File] = {}

    def load(key: str, files: list[Path]) -> TableSource:
        if not files:
            damaged = f", and {unreadable} is truncated or damaged" if unreadable else ""
            raise InputError(f"its chain is missing: no file beside the catalogue has the key {key}{damaged}")
        path, *others = files
        if others:
            raise InputError(f"both {path.name} and {others[0].name} have a chain of it; move one away")
        with as_input_error(f"{path}:{key}", "named samples"):
            if path not in opened:
                if not path.is_file():
                    raise InputError(f"its file of samples {path} is missing")
                protect(path)
                stack.close()
                opened.clear()
                opened[path] = stack.enter_context(h5py.File(path, "r"))
            return _samples(_chain_columns(opened[path], key), f"{path}:{key}")

    with ExitStack() as stack:
        for name, key, files, snr, confidence in chains:
            yield Entry(name, partial(load, key, files), snr, confidence)


def _chain_columns(file: h5py.File, key: str) -> dict[str, Any]:
    """Return the columns of one chain, which is a DataFrame or an array of records."""
    item = file[key if key in file else f"posterior_{key}"]
    if isinstance(item, h5py.Group):
        return _data_frame(file, key)
    rows = item[()]
    # A submission has a row for every sample of the whole fit, with NaN where that sample lacks the source.
    is_present = ~np.isnan(rows["frequency"]) if "frequency" in rows.dtype.names else slice(None)
    return {name: rows[name][is_present] for name in rows.dtype.names}


def _data_frame(file: h5py.File, key: str) -> dict[str, Any]:
    """Return the columns of a pandas DataFrame that are not pickled. There are none if `key` is no frame."""
    item = file.get(key)
    layout = pandas_layout(item, f"{file.filename}:{key}") if isinstance(item, h5py.Group) else None
    if not layout or not layout.places:
        return {}
    pieces = list(layout.pieces(file))
    return {name: np.concatenate([piece[name] for piece in pieces] or [[]]) for name in layout.places}


def _by_quantity(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the columns that gbflow recognises, under its own names for them."""
    return {found[0]: values for name, values in columns.items() if (found := recognise(name)[0])}


def _samples(columns: Mapping[str, Any], label: str) -> TableSource:
    """Return a chain as a table with gbflow's names, and with the known faults of older files corrected.

    Any `log_prior` is left out, because it belongs to the whole fit and not to this source.
    """
    found = _by_quantity(columns)
    if not len(next(iter(found.values()), ())):
        raise InputError(f"its chain {label} is empty")
    is_close = partial(np.allclose, atol=1e-3, equal_nan=True)
    remarks = []
    samples = {
        name: found[name] for name in (*GLASS_COLUMNS, "right_ascension", "declination") if name in found
    }
    for (angle, sampled), function in zip(_ANGLES.items(), (np.sin, np.cos), strict=True):
        if angle in found and sampled not in found:
            samples[angle] = found[angle]
        elif angle in found and not is_close(function(found[angle]), found[sampled]):
            remarks.append(f"its {angle} disagrees with its {sampled}, as in older files; the latter is used")
    if "amplitude" in samples and (samples["amplitude"] < -10).all():
        samples["amplitude"] = np.exp(samples["amplitude"])
        remarks.append("its amplitudes are negative, so they are taken as ln A")
    return replace(memory_source(samples, label, "GLASS chain", None), remarks=remarks)
