"""Erebor's submissions: an index of the sources, and their samples in files of 500 sources each."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gbflow.simulator.catalogues.formats.detection import FILE_ERRORS
from gbflow.simulator.catalogues.formats.hdf5_layout import as_text
from gbflow.simulator.catalogues.formats.source import Source
from gbflow.simulator.files.outputs import protect
from gbflow.simulator.files.text import read_text
from gbflow.simulator.runtime.errors import InputError, first_line

from .fit import Entry, Fit
from .hdf5 import named_samples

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

    def load(key: str, home: Path) -> Source:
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
