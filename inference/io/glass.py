"""GLASS's catalogue directories: `entries.dat`, and a `NAME_chain.dat` for each of its lines."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from gbflow.simulator.io.table_source import TableSource, memory_source
from gbflow.simulator.io.text import NOT_DATA, is_number, normalised, read_text
from gbflow.simulator.io.text_catalogues import text_source
from gbflow.simulator.runtime.errors import InputError

from .samples import Entry, Fit

ENTRIES = "entries.dat"
_COLUMNS = (
    "frequency",
    "frequency_derivative",
    "amplitude",
    "ecliptic_longitude",
    "sin_ecliptic_latitude",
    "cos_inclination",
)
_WIDTHS = 8, 9, 11, 12
"""Without and with f̈, and without and with the three columns that follow a chain's parameters."""
_DEEPEST = 3
_NAME = re.compile(r"LDC(\d{10})\b")
_SAME_SOURCE = 20
"""A quarter of a Fourier bin of four years."""
_SCRIPTS = "example_*_catalog.sh", "catalog_*.sh", "run.sh", "*_mcmc.log", "glass.log"
_MOST_SCRIPT_BYTES = 10_000_000
_DURATION = re.compile(r"--duration[ =]+(\d+\.?\d*(?:e\+?\d+)?)")
_MODEL = re.compile(r"catalog_\d+")


def glass_fit(path: Path) -> Fit:
    """From one `catalog_N`, its `entries.dat`, or a folder with one for each segment beneath it."""
    lists = [path] if path.is_file() else _entry_lists(path)
    folders = list(dict.fromkeys(folder for each in lists for folder in each.resolve().parents[:2]))
    scripts = "\n".join(_scripts(folders))
    _doubt_sky_prior(path, folders, scripts)
    _doubt_overlaps(lists)
    durations = sorted({float(own) for own in _DURATION.findall(scripts)})
    if durations and durations[-1] > 1.05 * durations[0]:
        warnings.warn(
            f"{path}: its scripts state durations from {durations[0]:g} to {durations[-1]:g} s", stacklevel=2
        )
    return Fit(
        str(path),
        lambda: (entry for each in lists for entry in _entries(each)),
        duration=durations[-1] if durations else None,
        has_plain_columns=True,
    )


def _scripts(folders: list[Path]) -> Iterator[str]:
    """The text of each script and log that GLASS leaves in a run's folder."""
    for path in (path for folder in folders for name in _SCRIPTS for path in folder.glob(name)):
        with suppress(InputError):
            yield read_text(path, _MOST_SCRIPT_BYTES)


def _doubt_sky_prior(path: Path, folders: list[Path], scripts: str) -> None:
    """GLASS writes skyprior.dat only when verbose, so only the sampler's command rules that prior out."""
    advice = "no fit_prior divides out that Galaxy, so give a long table with a log_prior column"
    if folder := next((folder for folder in folders if (folder / "skyprior.dat").exists()), None):
        message = f"{folder} has a skyprior.dat, from --galaxy-prior; {advice}"
    elif re.search(r"--galaxy-prior|Galaxy prior is \.+ ENABLED", scripts):
        message = f"{path} was sampled with --galaxy-prior; {advice}"
    elif re.search(r"\b(ucb|gb)_(wavelet_)?mcmc\b|\bglobal_fit\b|Galaxy prior is \.+ DISABLED", scripts):
        return
    else:
        message = (
            f"{path} does not record whether GLASS ran with --galaxy-prior. If it did, {advice}. "
            "If not, save its command as run.sh in the run's folder"
        )
    warnings.warn(message, stacklevel=3)


def _doubt_overlaps(lists: list[Path]) -> None:
    """Neighbouring segments overlap, and a name is its source's frequency in units of 1e-10 Hz."""
    found = sorted(
        (int(name[1]), name[0], each.parent)
        for each in (lists if len(lists) > 1 else ())
        for name in _NAME.finditer(read_text(each))
    )
    pairs = [(a, b) for a, b in pairwise(found) if b[0] - a[0] <= _SAME_SOURCE and a[2] != b[2]]
    for a, b in pairs:
        if a[1] == b[1]:
            raise InputError(f"both {a[2]} and {b[2]} list the source {a[1]}; remove it from one {ENTRIES}")
    for a, b in pairs[:1]:
        warnings.warn(
            f"{len(pairs):,} pairs of sources in two segments have one frequency, first {a[1]} in {a[2]} and "
            f"{b[1]} in {b[2]}; each pair counts as two binaries",
            stacklevel=2,
        )


def _entry_lists(folder: Path) -> list[Path]:
    if (folder / ENTRIES).exists():
        return [folder / ENTRIES]
    lists = sorted(each for depth in range(1, _DEEPEST + 1) for each in folder.glob("*/" * depth + ENTRIES))
    if not lists:
        raise InputError(f"{folder} is a folder, but no GLASS catalogue: it has no {ENTRIES}")
    for depth in range(_DEEPEST):
        for each in folder.glob("*/" * depth + "catalog_*"):
            if each.is_dir() and not (each / ENTRIES).exists():
                warnings.warn(f"{each} has no {ENTRIES}, so its sources are missing", stacklevel=2)
    for first, second in pairwise(each.parent for each in lists):
        if first.parent == second.parent and all(_MODEL.fullmatch(each.name) for each in (first, second)):
            raise InputError(
                f"{first.parent} has both {first.name} and {second.name}, two models of one segment; "
                "keep one of them"
            )
    return lists


def _entries(path: Path) -> Iterator[Entry]:
    lengths: dict[str, int] = {}
    entries = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if NOT_DATA.match(line):
            continue
        name, *values = line.split()
        if len(values) != 2 or not all(map(is_number, values)) or os.sep in name:
            raise InputError(f"{path}, line {number}: it must hold a source's name, its SNR and its evidence")
        snr, evidence = (float(normalised(value)) for value in values)
        load = partial(_chain, path.with_name(f"{name}_chain.dat"), lengths, name)
        entries.append(Entry(name, load, snr, evidence))
    yield from entries

    # The evidence is a chain's length over the steps of the run, so it shows a cut between two lines.
    steps = {
        e.name: (lengths[e.name] - 1) / e.confidence
        for e in entries
        if e.name in lengths and e.confidence > 0
    }
    shares = np.array(list(steps.values())) / np.median([*steps.values()] or [1])
    if len(steps) >= 3 and np.mean(np.abs(shares - 1) < 0.02) > 0.6:
        for name in np.array(list(steps))[shares < 0.9]:
            warnings.warn(
                f"source {name}: its chain is shorter than its evidence implies; is it truncated?",
                stacklevel=2,
            )


def _chain(path: Path, lengths: dict[str, int], name: str) -> TableSource:
    if not path.exists():
        raise InputError(f"its chain {path} is missing")
    text = read_text(path)
    lines = [line for line in text.splitlines() if not NOT_DATA.match(line)]
    if not lines:
        raise InputError(f"its chain {path} is empty")
    width = max(len(line.split()) for line in lines[:5] + lines[-2:])
    if len(lines[-1].split()) < width:
        raise InputError(f"its chain {path} is truncated: the last line is incomplete")
    lengths[name] = len(lines)
    try:
        rows = np.loadtxt(lines, ndmin=2)
    except ValueError:  # the general reader takes more, and can say what is wrong
        others = [f"column {k}" for k in range(len(_COLUMNS) + 1, len(lines[-1].split()) + 1)]
        return text_source(path, lambda _: ["names"], [*_COLUMNS, *others])
    if rows.shape[1] not in _WIDTHS:
        raise InputError(f"its chain {path} has {rows.shape[1]} columns, but GLASS writes 11 or 12")
    return memory_source(dict(zip(_COLUMNS, rows.T, strict=False)), str(path), "GLASS chain", None)
