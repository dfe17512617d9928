"""Stream a TDI time series from its file, and cut it into time segments that have no gaps.

The file may be any table of times and channels, or an HDF5 file of the LISA Data Challenge or of Mojito.
Mojito's files give the times as attributes, and may hold the spacecraft's positions, to which an orbit is
fitted. See "What the file must hold" in docs/residuals.md.
"""

import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import h5py
import numpy as np

from gbflow.simulator import InputError, Orbit
from gbflow.simulator.detectors.constellation import AET_FROM_XYZ, YEAR
from gbflow.simulator.io.formats import as_input_error, open_sources
from gbflow.simulator.io.table_source import Chunk, TableSource
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.quantities import conversion, plain, readings
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import check_number
from gbflow.simulator.waveforms.subtraction import DATA_KEY, FORMAT_VERSION

MOST_SEGMENT_SAMPLES = 20_000_000
_CHANNEL_NAMES = "{}", "{}1", "{}15", "{}2", "tdi{}", "{}tdi"
_NAMES = {"t": ["t", "time", "times", "tcb"]} | {
    c: [n.format(c.lower()) for n in _CHANNEL_NAMES] for c in "XYZAE"
}
"""The names that a file may give to the time and to each channel."""
_FLAGS = "tdiflags", "flags", "flag", "gap"
_MOJITO_KEY = "tdis"
_JITTER = 0.1
"""A time step may differ from the sampling interval by this fraction. A longer step is a gap."""
_MOST_POSITIONS = 2000
"""The orbit is fitted to at most this many positions of each spacecraft."""
_MOST_ARM_ERROR = 0.1
"""How far the arms may point from the fitted orbit's, in radians. Realistic orbits are off by about 0.01."""


class Segment(NamedTuple):
    """A time segment with no gaps.

    Attributes:
        start: The time of the first sample, in seconds.
        step: The sampling interval, in seconds.
        samples: X, Y and Z in fractional frequency, (3, samples).
    """

    start: float
    step: float
    samples: Floats

    @property
    def length(self) -> float:
        """The segment's duration, in seconds."""
        return self.step * self.samples.shape[1]


class Series:
    """A table of times and TDI channels, which is read as a stream.

    A row counts as a gap if it is missing, flagged, not finite, all zero, or unchanged from the row before.

    Args:
        residual: A file, or a table in memory.
        key: The table to read in an HDF5 file, or None for the usual one.

    Attributes:
        label: What messages call the series.
        attributes: What the file says of its `generation`, `orbit`, `catalogue_years` and `laser_frequency`.
        seconds: Once `segments` has run, the time that is `kept`, and the time that is lost to `missing`
            rows, to `blank` ones, and to `short` stretches.
    """

    def __init__(self, residual: Any, key: str | None) -> None:
        source, self.attributes = _open(residual, key)
        self._source, self.label = source, source.label
        channels = _channels(source.units)
        self._columns: list[str] = []
        for name in f"t{channels}":
            found = _columns_for(name, source.units)
            if not found:
                cause = f"{self.label} has no column {name!r} among {', '.join(source.units)}"
                raise InputError(f"{cause}; a residual needs t, with X, Y and Z or with A and E")
            if len(found) > 1:
                raise InputError(
                    f"{self.label}: the columns {' and '.join(map(repr, found))} could each be {name}"
                )
            self._columns += found
        time = self._columns[0]
        unit = source.units[time] or _columns_for("t", source.units)[time] or "s"
        self._to_seconds = conversion(unit, "s", f"{self.label}: column {time!r}")
        self._flags = [column for column in source.units if plain(column) in _FLAGS]
        # A file that states the laser's frequency is in Hz.
        to_xyz = np.eye(3) if channels == "XYZ" else AET_FROM_XYZ[:2].T
        self._to_xyz = to_xyz / self.attributes.get("laser_frequency", 1)
        if channels == "AE":
            message = "codes differ in A and E, which are taken as (Z − X) / √2 and (X − 2Y + Z) / √6"
            warnings.warn(f"{self.label}: {message}", stacklevel=5)
        self.seconds = dict.fromkeys(("kept", "missing", "blank", "short"), 0.0)
        self._step = 0.0

    def segments(self, length: float, shortest: float) -> Iterator[Segment]:
        """Yield segments of about `length` seconds. A stretch of under `shortest` seconds is left out."""
        start = 0.0
        pieces: list[Floats] = []
        for time, samples, follows_gap in self._good_runs():
            if not (least := length / MOST_SEGMENT_SAMPLES) <= self._step <= shortest:
                raise InputError(
                    f"{self.label} has a sample every {self._step:.3g} s, but needs one every {least:.2g} to "
                    f"{shortest:g} s; is t in seconds? If not, give its unit, as in t [day]"
                )
            if follows_gap:
                yield from self._cut(start, pieces, length, shortest)
                start, pieces = time, []
            pieces.append(samples)
            # One segment's worth is held back, so that the end of a stretch can be divided evenly.
            size = round(length / self._step)
            while sum(piece.shape[1] for piece in pieces) >= 2 * size:
                whole = np.hstack(pieces) if len(pieces) > 1 else pieces[0]
                yield from self._cut(start, [whole[:, :size]], length, shortest)
                start, pieces = start + size * self._step, [whole[:, size:]]
        yield from self._cut(start, pieces, length, shortest)

    def _cut(self, start: float, pieces: list[Floats], length: float, shortest: float) -> Iterator[Segment]:
        """Divide consecutive `pieces` into equal segments, and count their time as kept or lost."""
        duration = self._step * sum(piece.shape[1] for piece in pieces)
        self.seconds["kept" if duration >= shortest else "short"] += duration
        if duration >= shortest:
            for samples in np.array_split(np.hstack(pieces), max(round(duration / length), 1), axis=1):
                yield Segment(start, self._step, samples)
                start += self._step * samples.shape[1]

    def _good_runs(self) -> Iterator[tuple[float, Floats, bool]]:
        """Yield each run of good rows in each chunk: its first time, X, Y and Z, and if a gap precedes it."""
        last_time = last_good = -np.inf
        for chunk in self._source.chunks(self._columns + self._flags):
            times, *channels = (chunk.numbers[column] for column in self._columns)
            has_time = np.isfinite(times)
            times = times[has_time] * self._to_seconds
            samples = np.array(channels)
            for column in self._flags:
                samples[:, chunk.numbers[column] != 0] = np.nan
            samples = np.einsum("ck,kn->cn", self._to_xyz, samples[:, has_time])
            if len(times) < (1 if self._step else 2):
                continue
            steps = np.diff(times, prepend=last_time)
            step = self._step = self._step or _sampling_interval(steps[1:])
            if len(bad := np.flatnonzero(steps <= max(step * (1 - _JITTER), 0))):
                where = f"{self.label}, {self._source.place} {chunk.places[has_time][bad[0]]}"
                cause = f"t moves by {steps[bad[0]]:g} s, but must rise in even steps"
                raise InputError(f"{where}: {cause}; were its digits rounded?")
            is_good: Any = np.isfinite(samples).all(axis=0) & samples.any(axis=0)
            is_good[1:] &= (samples[:, 1:] != samples[:, :-1]).any(axis=0)  # a constant is a filled gap
            jumps = steps[(steps > step * (1 + _JITTER)) & np.isfinite(steps)]
            self.seconds["missing"] += float((jumps - step).sum())
            self.seconds["blank"] += step * int(np.count_nonzero(~is_good))
            last_time = times[-1]
            if is_good.any():
                times, samples = times[is_good], samples[:, is_good]
                follows_gap = np.diff(times, prepend=last_good) > step * (1 + _JITTER)
                starts = np.union1d([0], np.flatnonzero(follows_gap))
                for first, run in zip(starts, np.hsplit(samples, starts[1:]), strict=True):
                    yield float(times[first]), run, bool(follows_gap[first])
                last_good = times[-1]


def _sampling_interval(steps: Floats) -> float:
    """Return the mean of the steps that lie near their median, since rounding may have moved each time."""
    median = np.median(steps)
    near = steps[np.abs(steps - median) <= _JITTER * abs(median)]
    return float(near.mean() if len(near) else median)


def _columns_for(name: str, columns: Any) -> dict[str, str | None]:
    """Return the columns that may hold the time or the channel `name`, each with any unit in its own name."""
    found = {column: unit for column in columns for bare, unit in readings(column) if bare in _NAMES[name]}
    if name == "t" and len(found) > 1 and _channels(columns) == "AE":
        found.pop("T", None)  # beside A and E, this is the third channel
    return found


def _channels(columns: Any) -> str:
    """Return "AE" if the table has those channels but lacks one of X, Y and Z, and otherwise "XYZ"."""
    return next((names for names in ("XYZ", "AE") if all(_columns_for(n, columns) for n in names)), "XYZ")


def _open_table(residual: Any, key: str | None) -> TableSource:
    """Open the series as a table. Four columns with no names are taken as t, X, Y and Z."""

    def lacking(columns: list[str]) -> list[str]:
        return [name for name in _channels(columns) if not _columns_for(name, columns)]

    try:
        return open_sources(residual, lacking, key, None)[0]
    except InputError as error:
        if "--names" not in str(error):  # the general reader words its errors for catalogues
            message = str(error).replace("has binaries under", "has series under")
            raise InputError(message.replace("--key", "--residual_key")) from None
    try:
        source = open_sources(residual, lacking, key, list("tXYZ"))[0]
        next(source.chunks(list("tXYZ")), None)
    except InputError:
        label = residual if isinstance(residual, str | os.PathLike) else "the table"
        raise InputError(f"{label} names no columns, and does not have just the four t, X, Y and Z") from None
    warnings.warn(f"{source.label} names no columns, so they are taken as t in s, X, Y and Z", stacklevel=6)
    return source


def _open(residual: Any, key: str | None) -> tuple[TableSource, dict[str, Any]]:
    """Return the series as a table, and the `attributes` of `Series`, which only an HDF5 file has."""
    if not (isinstance(residual, str | os.PathLike) and h5py.is_hdf5(residual)):
        return _open_table(residual, key), {}
    with as_input_error(residual, "HDF5"), h5py.File(residual) as file:
        usual_key = next((each for each in (DATA_KEY, _MOJITO_KEY) if each in file), None)
        source = _open_table(residual, usual_key if key is None else key)
        table = file[source.label.removeprefix(os.fspath(residual)).removeprefix(":") or "/"]
        if not _columns_for("t", source.units) and (sampling := _sampling(table)):
            source = _with_times(source, sampling)
        attributes = _numbers(file, laser_frequency=1e-9, gbflow_residual_version=1e-9)
        if attributes.get("gbflow_residual_version", 0) > FORMAT_VERSION:
            raise InputError(f"{residual} has a newer format version than this gbflow reads; upgrade gbflow")
        if "gbflow_residual_version" in attributes:
            attributes |= _numbers(file, generation=1e-9, catalogue_years=1e-9)
        return source, attributes | {"orbit": _fitted_orbit(file)}


def _numbers(item: Any, **least: float) -> dict[str, Any]:
    """Return those of the named attributes that an HDF5 item has, each checked against its least value."""
    subject = f"{item.file.filename}: the attribute"
    return {n: check_number(item.attrs[n], f"{subject} {n}", least[n]) for n in least if n in item.attrs}


def _sampling(item: Any) -> dict[str, float]:
    """Return the attributes `t0`, `dt` and `size` of an item's group `sampling`, the item, or the root."""
    group = item.get("sampling") if isinstance(item, h5py.Group) else None
    holders = [each for each in (group, item, item.file) if each is not None and "dt" in each.attrs]
    return {"t0": 0.0} | _numbers(holders[0], dt=1e-9, t0=-1e12, size=0) if holders else {}


def _with_times(source: TableSource, sampling: dict[str, float]) -> TableSource:
    """Return the table with a column `t`, which is computed from the attributes `sampling`."""

    def chunks(names: list[str]) -> Iterator[Chunk]:
        n_rows = 0
        for chunk in source.chunks([name for name in names if name != "t"]):
            times = sampling["t0"] + sampling["dt"] * (chunk.places - 1)
            n_rows = chunk.places[-1]
            yield replace(chunk, numbers=chunk.numbers | {"t": times})
        if n_rows != (size := sampling.get("size", n_rows)):
            raise InputError(f"{source.label} has {n_rows:,} samples, but its size is {size:,.0f}")

    return replace(source, units={"t": "s", **source.units}, chunks=chunks)


def _fitted_orbit(file: h5py.File) -> Orbit | None:
    """Return the equal-arm orbit that is nearest to the file's spacecraft positions, if it has any."""
    keys = [f"orbits/sc_position_{number}" for number in "123"]
    if not all(key in file for key in keys) or not (sampling := _sampling(file["orbits"])):
        return None
    stride = len(file[keys[0]]) // _MOST_POSITIONS + 1
    positions = np.array([file[key][::stride] for key in keys], float)
    if positions.shape[2:] != (3,) or not positions.size or not np.isfinite(positions).all():
        raise InputError(f"{file.filename}: each spacecraft's positions must be rows of three finite numbers")
    times = sampling["t0"] + sampling["dt"] * stride * np.arange(positions.shape[1])
    # lisaorbits 3 writes ICRS, and version 2 ecliptic axes. In the right frame, the centre stays at z = 0.
    frames = (sky.rotate(sky.TO_ECLIPTIC[name], positions.T) for name in ("icrs", "ecliptic"))
    spacecraft = min(frames, key=lambda xyz: np.abs(xyz[2].mean(axis=-1)).mean())
    centre = (spacecraft[0] + 1j * spacecraft[1]).mean(axis=-1)
    longitude = np.angle((centre * np.exp(-2j * np.pi * times / YEAR)).sum())
    # Each spacecraft is furthest below the ecliptic as the centre passes that spacecraft's perihelion.
    depths = -spacecraft[2] @ np.exp(2j * np.pi * np.arange(3) / 3)
    orbit = Orbit(longitude, np.angle((centre * depths.conj()).sum()))
    arms = np.roll(spacecraft, -1, axis=-1) - spacecraft
    arms /= np.linalg.norm(arms, axis=0)
    error = np.sqrt(((arms - orbit._arms(times).swapaxes(1, 2)) ** 2).sum(axis=0).mean())
    if not error < _MOST_ARM_ERROR:
        cause = f"{file.filename}: its arms are {np.degrees(error):.0f}° from those of any modelled orbit"
        warnings.warn(f"{cause}, so the annual modulation will not fit; give --sky isotropic", stacklevel=2)
    return orbit
