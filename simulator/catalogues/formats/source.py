"""One table of binaries, whatever its format: named columns that can be read in chunks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import yaml

from ..arrays import Floats, Ints
from ..errors import InputError

CHUNK_BYTES, MOST_CHUNK_ROWS = 32_000_000, 500_000


@dataclass(frozen=True)
class Chunk:
    """The wanted columns of some rows, with their line or row numbers. `take` gives all columns of a few."""

    numbers: dict[str, Floats]
    places: Ints
    take: Callable[[Ints], dict[str, Any]]


@dataclass(frozen=True)
class Source:
    """A table.

    Attributes:
        units: Every column's name, with the unit that the file states, if any.
        chunks: Reads the table from its start, given the names of the columns wanted as numbers.
        conventions: By column name, the unit that this format has where none is stated.
    """

    label: str
    format: str
    units: dict[str, str | None]
    chunks: Callable[[list[str]], Iterator[Chunk]]
    place: str = "row"
    conventions: Mapping[str, str] = field(default_factory=dict)


def row_ranges(n_rows: int, row_bytes: int) -> Iterator[slice]:
    step = min(max(CHUNK_BYTES // max(row_bytes, 1), 1), MOST_CHUNK_ROWS)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def array_source(
    label: str,
    format: str,
    units: Mapping[str, Any],
    pieces: Callable[[], Iterator[Mapping[str, Any]]],
    conventions: Mapping[str, str] | None = None,
) -> Source:
    """A source from a function that yields the table in pieces, each an array per column."""

    def chunks(names: list[str]) -> Iterator[Chunk]:
        start = 1
        for piece in pieces():
            numbers = {name: _as_numbers(_masked(piece, name), label, name, start) for name in names}
            places = np.arange(start, start + len(next(iter(piece.values()))))
            yield Chunk(numbers, places, lambda rows, p=piece: {n: _flat(v)[rows] for n, v in p.items()})  # type: ignore[misc]
            start += len(places)

    stated = {name: str(unit).strip() or None if unit is not None else None for name, unit in units.items()}
    return Source(label, format, stated, chunks, conventions=conventions or {})


def memory_source(label: str, format: str, columns: Mapping[str, Any], units: Mapping[str, Any]) -> Source:
    """A source from arrays in memory, or mapped to it."""
    if (
        len(lengths := {len(values) if np.ndim(values) else None for values in columns.values()}) != 1
        or None in lengths
    ):
        raise InputError(f"{label}: its columns must be arrays of one length")

    def pieces() -> Iterator[Mapping[str, Any]]:
        for rows in row_ranges(next(iter(lengths)) or 0, 8):
            yield {name: values[rows] for name, values in columns.items()}

    return array_source(label, format, {name: units.get(name) for name in columns}, pieces)


def _masked(piece: Mapping[str, Any], name: str) -> Any:
    """In Parquet and HDF5, astropy stores a mask as a column of its own."""
    return np.ma.array(piece[name], mask=piece[f"{name}.mask"]) if f"{name}.mask" in piece else piece[name]


def of_commonest_length(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The columns among a group of arrays, without any metadata beside them."""
    lengths = [len(array) for array in arrays.values()]
    length = max(lengths, key=lambda n: (lengths.count(n), n), default=0)
    return {name: array for name, array in arrays.items() if len(array) == length}


def _flat(values: Any) -> Any:
    return values[:, 0] if values.shape[1:] == (1,) else values


def _as_numbers(values: Any, label: str, name: str, start: int) -> Floats:
    values = _flat(values)
    if values.ndim != 1 or values.dtype.kind not in "fiuOSU":
        raise InputError(f"{label}: column {name!r} must hold one real number per row")
    try:
        return np.ascontiguousarray(np.ma.filled(values.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError):
        for row, value in enumerate(values.tolist(), start):
            try:
                float(value)
            except (TypeError, ValueError):
                raise InputError(
                    f"{label}, row {row}: {name} is {value!r:.40}, but must be a number"
                ) from None
        raise


def astropy_header(text: str) -> dict[str, Any]:
    """The YAML that astropy stores with a table, as plain text values: none of its tags is acted on."""
    try:
        header = yaml.load(text, yaml.BaseLoader)
        return {
            "delimiter": header.get("delimiter", " "),
            "units": {c["name"]: c.get("unit") for c in header["datatype"]},
        }
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError("its header of column types cannot be read") from None
