"""Cut a TDI time series of any length into segments with no gaps, as it streams from its file.

Time series whose times are attributes, as Mojito's are, and the orbit that such a file holds.
"""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from gbflow.simulator.detectors.constellation import YEAR, Orbit
from gbflow.simulator.detectors.tdi import AET_FROM_XYZ
from gbflow.simulator.io.formats import as_input_error, open_sources
from gbflow.simulator.io.table_source import Chunk, TableSource
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.quantities import conversion, plain, readings
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError, check_number
from gbflow.simulator.waveforms.subtraction import DATA_KEY, FORMAT_VERSION

_MOST_POSITIONS = 2000
_MOST_MISFIT = 0.1
"""Of the arms' directions, in radians. Real orbits differ from equal arms by about 0.01."""


def sampling_of(item: Any) -> dict[str, float]:
    """The attributes `t0`, `dt` and `size`: of an item's group `sampling`, its own, or else the root's."""
    own = item.get("sampling") if isinstance(item, h5py.Group) else None
    for holder in (each for each in (own, item, item.file) if each is not None and "dt" in each.attrs):
        subject = f"{item.file.filename}: the attribute"
        least = {"dt": 1e-9, "t0": -1e12, "size": 0}
        return {
            n: check_number(holder.attrs[n], f"{subject} {n}", least[n]) for n in least if n in holder.attrs
        }
    return {}


def with_times(source: TableSource, sampling: dict[str, float]) -> TableSource:
    """The table with a column `t`."""

    def chunks(names: list[str]) -> Iterator[Chunk]:
        n_rows = 0
        for chunk in source.chunks([name for name in names if name != "t"]):
            times = sampling.get("t0", 0.0) + sampling["dt"] * (chunk.places - 1)
            n_rows = chunk.places[-1]
            yield replace(chunk, numbers=chunk.numbers | {"t": times})
        if n_rows != sampling.get("size", n_rows):
            raise InputError(
                f"{source.label} has {n_rows:,} samples, but its size is {sampling['size']:,.0f}"
            )

    return replace(source, units={"t": "s", **source.units}, chunks=chunks)


def fitted_orbit(file: h5py.File) -> Orbit | None:
    """The equal-arm orbit that is nearest to the file's spacecraft positions, if it has any."""
    keys = [f"orbits/sc_position_{craft}" for craft in "123"]
    if not all(key in file for key in keys) or not (sampling := sampling_of(file["orbits"])):
        return None
    stride = len(file[keys[0]]) // _MOST_POSITIONS + 1
    positions = np.array([file[key][::stride] for key in keys], float)
    if positions.shape[2:] != (3,) or not positions.size or not np.isfinite(positions).all():
        raise InputError(f"{file.filename}: each craft's positions must be rows of three finite numbers")
    times = sampling.get("t0", 0.0) + sampling["dt"] * stride * np.arange(positions.shape[1])
    # They are in ICRS since lisaorbits 3, and were ecliptic before. The centre keeps to the ecliptic.
    frames = (sky.turned(sky.TO_ECLIPTIC[name], positions.T) for name in ("icrs", "ecliptic"))
    craft = min(frames, key=lambda own: np.abs(own[2].mean(axis=-1)).mean())
    centre = craft.mean(axis=-1)
    place = centre[0] + 1j * centre[1]
    longitude = np.angle((place * np.exp(-2j * np.pi * times / YEAR)).sum())
    # Each craft dips below the ecliptic as the centre passes its perihelion.
    dips = -craft[2] @ np.exp(2j * np.pi * np.arange(3) / 3)
    orbit = Orbit(longitude, np.angle((place * dips.conj()).sum()))
    arms = np.roll(craft, -1, axis=-1) - craft
    arms /= np.linalg.norm(arms, axis=0)
    misfit = np.sqrt(((arms - orbit._arms(times).swapaxes(1, 2)) ** 2).sum(axis=0).mean())
    if not misfit < _MOST_MISFIT:
        warnings.warn(
            f"{file.filename}: its arms are {np.degrees(misfit):.0f}° from those of any orbit that gbflow "
            "models, so the annual modulation will not fit; give --sky isotropic",
            stacklevel=2,
        )
    return orbit


MOST_SEGMENT_SAMPLES = 20_000_000
_NAMES = {"t": ("t", "time", "times", "tcb")} | {
    name: tuple(form.format(name.lower()) for form in ("{}", "{}1", "{}15", "{}2", "tdi{}", "{}tdi"))
    for name in "XYZAE"
}
_FLAGS = "tdiflags", "flags", "flag", "gap"
_MOJITO_KEY = "tdis"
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
    found = {own: unit for own in columns for bare, unit in readings(own) if bare in _NAMES[name]}
    is_channel = name == "t" and len(found) > 1 and _channels(columns) == "AE"  # T stands beside A and E
    return {own: unit for own, unit in found.items() if not (is_channel and own == "T")}


def _channels(columns: Any) -> str:
    """X, Y and Z if the table has them, and otherwise A and E if it has those."""
    return next((own for own in ("XYZ", "AE") if all(_called(name, columns) for name in own)), "XYZ")


def _lacking(columns: list[str]) -> list[str]:
    return [name for name in _channels(columns) if not _called(name, columns)]


def _table(residual: Any, key: str | None) -> TableSource:
    try:
        return open_sources(residual, _lacking, key, None)[0]
    except InputError as error:
        if "--names" not in str(error):
            raise
    try:
        source = open_sources(residual, _lacking, key, list("tXYZ"))[0]
        next(source.chunks(list("tXYZ")), None)
    except InputError:
        label = residual if isinstance(residual, str | os.PathLike) else "the table"
        raise InputError(f"{label} names no columns, and does not have just the four t, X, Y and Z") from None
    warnings.warn(f"{source.label} names no columns, so they are taken as t in s, X, Y and Z", stacklevel=6)
    return source


def _open(residual: Any, key: str | None) -> tuple[TableSource, dict[str, Any]]:
    """The table, and what its file says of the `generation`, the `orbit`, the laser and the duration."""
    is_hdf5 = isinstance(residual, str | os.PathLike) and h5py.is_hdf5(residual)
    if is_hdf5 and key is None:
        with as_input_error(residual, "HDF5"), h5py.File(residual) as file:
            key = next((own for own in (DATA_KEY, _MOJITO_KEY) if own in file), None)
    try:
        source = _table(residual, key)
    except InputError as error:
        message = (
            str(error).replace("has binaries under", "has series under").replace("--key", "--residual_key")
        )
        raise InputError(message) from None
    attributes: dict[str, Any] = {}
    if is_hdf5:
        with as_input_error(residual, "HDF5"), h5py.File(residual) as file:
            attributes = _attributes(file)
            table = file[source.label.removeprefix(os.fspath(residual)).removeprefix(":") or "/"]
            if not _called("t", source.units) and (sampling := sampling_of(table)):
                source = with_times(source, sampling)
    if lacking := ["t"] * (not _called("t", source.units)) + _lacking(list(source.units)):
        raise InputError(
            f"{source.label} has no column {lacking[0]!r} among {', '.join(source.units)}; "
            "a residual needs t, with X, Y and Z or with A and E"
        )
    return source, attributes


def _attributes(file: h5py.File) -> dict[str, Any]:
    is_own = "gbflow_residual_version" in file.attrs
    names = ["laser_frequency", *["gbflow_residual_version", "generation", "catalogue_years"] * is_own]
    found: dict[str, Any] = {
        name: check_number(file.attrs[name], f"{file.filename}: the attribute {name}", 1e-9)
        for name in names
        if name in file.attrs
    }
    if found.get("gbflow_residual_version", 0) > FORMAT_VERSION:
        raise InputError(f"{file.filename} has a newer format version than this gbflow reads; upgrade gbflow")
    return found | {"orbit": fitted_orbit(file)}


class Series:
    """A table of t and TDI. Rows that are missing, flagged, not finite, all zero or unchanged are gaps.

    Attributes:
        attributes: What the file says of its `generation`, `orbit`, `catalogue_years` and `laser_frequency`.
        lacks_orbit: Whether it is in Mojito's layout, and holds no orbit.
        seconds: Once `segments` has run, the time that is `kept`, and that lost to `missing` rows, to `blank`
            ones, and to `short` stretches.
    """

    def __init__(self, residual: Any, key: str | None) -> None:
        self._source, self.attributes = _open(residual, key)
        self.label = self._source.label
        self._columns = []
        channels = _channels(self._source.units)
        for name in f"t{channels}":
            (column, unit), *others = _called(name, self._source.units).items()
            if others:
                raise InputError(
                    f"{self.label}: the columns {column!r} and {others[0][0]!r} could each be {name}"
                )
            self._columns.append(column)
            if name == "t":
                stated = self._source.units[column] or unit or "s"
                self._to_seconds = conversion(stated, "s", f"{self.label}: column {column!r}")
        self._flags = [column for column in self._source.units if plain(column) in _FLAGS]
        self._to_xyz = np.eye(3) if channels == "XYZ" else AET_FROM_XYZ[:2].T
        self.lacks_orbit = "laser_frequency" in self.attributes and not self.attributes["orbit"]
        self._to_xyz = self._to_xyz / self.attributes.get("laser_frequency", 1)  # such a file is in Hz
        if channels == "AE":
            warnings.warn(
                f"{self.label}: codes differ in A and E, which are taken as (Z − X) / √2 and (X − 2Y + Z) / "
                "√6",
                stacklevel=5,
            )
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
            if self.step > shortest:
                raise InputError(f"{self.label} has a sample only every {self.step:.3g} s; is t in seconds?")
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
        for chunk in self._source.chunks(self._columns + self._flags):
            times, *channels = (chunk.numbers[column] for column in self._columns)
            has_time = np.isfinite(times)
            times = times[has_time] * self._to_seconds
            samples = np.array(channels)
            for column in self._flags:
                samples[:, chunk.numbers[column] != 0] = np.nan
            samples = np.einsum("ck,kn->cn", self._to_xyz, samples[:, has_time])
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
