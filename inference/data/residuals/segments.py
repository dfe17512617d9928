"""Cut a TDI time series of any length into segments with no gaps, as it streams from its file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from gbflow.simulator.catalogues.formats.detection import open_sources
from gbflow.simulator.catalogues.formats.source import Source
from gbflow.simulator.files.units import conversion, readings
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.signals.series import DATA_KEY, FORMAT_VERSION

MOST_SEGMENT_SAMPLES = 20_000_000
_NAMES = {"t": ("t", "time", "times", "tcb")} | {
    name: tuple(form.format(name.lower()) for form in ("{}", "{}1", "{}15", "{}2", "tdi{}", "{}tdi"))
    for name in "XYZ"
}
_JITTER = 0.1
"""Of the sampling interval. A longer step is a gap."""


@dataclass(frozen=True)
class Segment:
    """`samples` are of X, Y and Z, (3, n), from the time `start` in steps of `step` seconds."""

    start: float
    step: float
    samples: Floats

    @property
    def length(self) -> float:
        return self.step * self.samples.shape[1]


def _called(name: str, columns: Any) -> dict[str, str | None]:
    """The columns that may hold `name`, each with any unit in its own name."""
    return {own: unit for own in columns for bare, unit in readings(own) if bare in _NAMES[name]}


def _lacking(columns: list[str]) -> list[str]:
    return [name for name in _NAMES if not _called(name, columns)]


def _table(residual: Any, key: str | None) -> Source:
    try:
        return open_sources(residual, _lacking, key, None)[0]
    except InputError as error:
        if "--names" not in str(error):
            raise
    try:
        source = open_sources(residual, _lacking, key, list(_NAMES))[0]
        next(source.chunks(list(_NAMES)), None)
    except InputError:
        label = residual if isinstance(residual, str | os.PathLike) else "the table"
        raise InputError(f"{label} names no columns, and does not have just the four t, X, Y and Z") from None
    warnings.warn(f"{source.label} names no columns, so they are taken as t in s, X, Y and Z", stacklevel=6)
    return source


def _open(residual: Any, key: str | None) -> tuple[Source, dict[str, Any]]:
    """The table, and the attributes of a file that gbflow wrote."""
    attributes: dict[str, Any] = {}
    if isinstance(residual, str | os.PathLike):
        with suppress(OSError), h5py.File(residual) as file:  # `open_sources` explains any fault
            key = key or (DATA_KEY if DATA_KEY in file else None)
            attributes = dict(file.attrs) if "gbflow_residual_version" in file.attrs else {}
    if attributes and attributes["gbflow_residual_version"] > FORMAT_VERSION:
        raise InputError(f"{residual} has a newer format version than this gbflow reads; upgrade gbflow")
    try:
        source = _table(residual, key)
    except InputError as error:
        message = (
            str(error).replace("has binaries under", "has series under").replace("--key", "--residual_key")
        )
        raise InputError(message) from None
    if lacking := _lacking(list(source.units)):
        is_rotated = {"a", "e"} <= {bare for column in source.units for bare, _ in readings(column)}
        hint = ", because codes differ in how they form A and E" if is_rotated else ""
        raise InputError(
            f"{source.label} has no column {lacking[0]!r} among {', '.join(source.units)}; "
            f"a residual needs t, X, Y and Z{hint}"
        )
    return source, attributes


class Series:
    """A table of t, X, Y and Z. Rows that are missing, not finite, all zero or unchanged are gaps.

    Attributes:
        attributes: Those of a file that gbflow wrote.
        seconds: Once `segments` has run, the time that is `kept`, and that lost to `missing` rows, to `blank`
            ones, and to `short` stretches.
    """

    def __init__(self, residual: Any, key: str | None) -> None:
        self._source, self.attributes = _open(residual, key)
        self.label = self._source.label
        self._columns = []
        for name in _NAMES:
            (column, unit), *others = _called(name, self._source.units).items()
            if others:
                raise InputError(
                    f"{self.label}: the columns {column!r} and {others[0][0]!r} could each be {name}"
                )
            self._columns.append(column)
            if name == "t":
                stated = self._source.units[column] or unit or "s"
                self._to_seconds = conversion(stated, "s", f"{self.label}: column {column!r}")
        self.seconds = dict.fromkeys(("kept", "missing", "blank", "short"), 0.0)
        self.step = 0.0

    def segments(self, length: float, shortest: float) -> Iterator[Segment]:
        """Of about `length` seconds. A stretch between gaps that is below `shortest` is left out."""
        pieces: list[Floats] = []
        start = 0.0
        for time, samples, is_new in self._stretches():
            if length / self.step > MOST_SEGMENT_SAMPLES:
                raise InputError(
                    f"{self.label} has a sample every {self.step:.3g} s, but the limit is one every "
                    f"{length / MOST_SEGMENT_SAMPLES:.2g} s; if t is not in seconds, give its unit, as in t "
                    "[day]"
                )
            if is_new:
                yield from self._cut(start, pieces, length, shortest)
                start = time
                pieces = []
            pieces.append(samples)
            size = round(length / self.step)
            while sum(piece.shape[1] for piece in pieces) >= 2 * size:
                whole = np.hstack(pieces) if len(pieces) > 1 else pieces[0]
                yield from self._cut(start, [whole[:, :size]], length, shortest)
                start += size * self.step
                pieces = [whole[:, size:]]
        yield from self._cut(start, pieces, length, shortest)

    def _cut(self, start: float, pieces: list[Floats], length: float, shortest: float) -> Iterator[Segment]:
        duration = self.step * sum(piece.shape[1] for piece in pieces)
        self.seconds["kept" if duration >= shortest else "short"] += duration
        if duration >= shortest:
            for samples in np.array_split(np.hstack(pieces), max(round(duration / length), 1), axis=1):
                yield Segment(start, self.step, samples)
                start += self.step * samples.shape[1]

    def _stretches(self) -> Iterator[tuple[float, Floats, bool]]:
        """Runs of good rows: the first's time, the samples, and whether a gap lies before it."""
        last_time = last_good = -np.inf
        for chunk in self._source.chunks(self._columns):
            times, *channels = (chunk.numbers[column] for column in self._columns)
            has_time = np.isfinite(times)
            times = times[has_time] * self._to_seconds
            samples = np.array(channels)[:, has_time]
            if len(times) < 2 - bool(self.step):
                continue
            steps = np.diff(times, prepend=last_time)
            self.step = self.step or _usual(steps[1:])
            if len(bad := np.flatnonzero(steps <= max(self.step * (1 - _JITTER), 0))):
                raise InputError(
                    f"{self.label}, {self._source.place} {chunk.places[has_time][bad[0]]}: t moves by "
                    f"{steps[bad[0]]:g} s, but must rise in even steps; were its digits rounded?"
                )
            is_good: Any = np.isfinite(samples).all(axis=0) & samples.any(axis=0)
            is_good[1:] &= (samples[:, 1:] != samples[:, :-1]).any(axis=0)  # a gap that was filled
            jumps = steps[(steps > self.step * (1 + _JITTER)) & np.isfinite(steps)]
            self.seconds["missing"] += float((jumps - self.step).sum())
            self.seconds["blank"] += self.step * int(np.count_nonzero(~is_good))
            last_time = times[-1]
            if is_good.any():
                times, samples = times[is_good], samples[:, is_good]
                follows_gap = np.diff(times, prepend=last_good) > self.step * (1 + _JITTER)
                starts = np.union1d([0], np.flatnonzero(follows_gap))
                for first, end in zip(starts, [*starts[1:], len(times)], strict=True):
                    yield float(times[first]), samples[:, first:end], bool(follows_gap[first])
                last_good = times[-1]


def _usual(steps: Floats) -> float:
    """The sampling interval. A mean, since rounding may have moved each time a little."""
    middle = np.median(steps)
    near = steps[np.abs(steps - middle) <= _JITTER * abs(middle)]
    return float(near.mean() if len(near) else middle)
