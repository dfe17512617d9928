"""One interface to a table in any format: named columns that can be read in chunks of rows.

Each file format has a function that returns a `TableSource`. This module also makes one from a table that is
already in memory, such as a DataFrame or a dict of arrays.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import yaml

from ..physics.quantities import distinct_names, plain, recognise
from ..runtime.arrays import Floats, Ints, array_and_unit, select
from ..runtime.errors import InputError

CHUNK_BYTES = 32_000_000
MOST_CHUNK_ROWS = 500_000
MOST_COMPONENTS = 16
"""The longest vector that a column may hold in each row."""

Pieces = Iterator[Mapping[str, Any]]
"""Successive groups of a table's rows, each with one array per column, in the type that the file has."""
Lacking = Callable[[list[str]], Sized]
"""A function that is given a table's column names, and lists the necessary columns that are missing."""


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows of a table.

    Attributes:
        numbers: The columns that were asked for, (rows,) each. A cell that holds no number is NaN.
        places: The number of each row, or of its line in a text file, counted from 1, (rows,).
        take: Given the indices of a few rows, returns all their columns as the file has them.
        cells: Given a column's name, returns that column of all the rows as the file has it.
    """

    numbers: dict[str, Floats]
    places: Ints
    take: Callable[[Ints], dict[str, Any]]
    cells: Callable[[str], Any]

    def only(self, rows: Ints) -> "Chunk":
        """Return a chunk of the rows with these indices."""
        numbers = select(self.numbers, rows)
        places = self.places[rows]
        return Chunk(numbers, places, lambda few: self.take(rows[few]), lambda name: self.cells(name)[rows])


@dataclass(frozen=True)
class TableSource:
    """A table that can be read from its start any number of times.

    Attributes:
        label: What messages call the table: its file, and any key within that.
        format: The name of its format.
        units: Every column's name as the file spells it, with any unit that the file states separately.
        chunks: Given the names of the columns to read as numbers, yields the table's chunks.
        place: What `Chunk.places` counts, which is "row" or "line".
        conventions: By column name, the unit that this format uses if the file states none.
        remarks: Warnings to give if this table is the one that is read.
        head: The first cells of each column of a text table, which are known without parsing a chunk.
    """

    label: str
    format: str
    units: dict[str, str | None]
    chunks: Callable[[list[str]], Iterator[Chunk]]
    place: str = "row"
    conventions: Mapping[str, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    head: Mapping[str, Any] = field(default_factory=dict)


def row_ranges(n_rows: int, row_bytes: int) -> Iterator[slice]:
    """Divide a table's rows into slices of at most `CHUNK_BYTES` and `MOST_CHUNK_ROWS`."""
    step = min(max(CHUNK_BYTES // max(row_bytes, 1), 1), MOST_CHUNK_ROWS)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def array_source(label: str, format: str, units: Any, read: Callable[[], Pieces], **more: Any) -> TableSource:
    """Return the table whose pieces `read` yields.

    `units` maps every column's name to its unit or None. `more` are further fields of `TableSource`.
    """

    def cells(piece: Mapping[str, Any], name: str) -> Any:
        if piece[name].ndim != 1:
            raise InputError(f"{label}: column {name!r} must hold one value per row")
        return piece[name]

    def chunks(names: list[str]) -> Iterator[Chunk]:
        start = 1
        for piece in read():
            piece = {name: _flat(values) for name, values in piece.items()}
            numbers = {name: _as_numbers(piece, name, label) for name in names}
            places = np.arange(start, start + len(next(iter(piece.values()))))
            yield Chunk(numbers, places, partial(select, piece), partial(cells, piece))
            start += len(places)

    texts = {name: "" if unit is None else str(unit).strip() for name, unit in units.items()}
    stated = {name: text if plain(text) else None for name, text in texts.items()}
    return TableSource(label, format, stated, chunks, **more)


def _flat(values: Any) -> Any:
    return values[:, 0] if values.shape[1:] == (1,) else values


def _as_numbers(piece: Mapping[str, Any], name: str, label: str) -> Floats:
    """Return a column as float64, with NaN for each value that is masked or is no number."""
    values = piece[name]
    if f"{name}.mask" in piece:  # as astropy stores a mask in Parquet and HDF5
        values = np.ma.array(values, mask=piece[f"{name}.mask"])
    if values.ndim != 1 or values.dtype.kind not in "fiuOSU":
        raise InputError(f"{label}: column {name!r} must hold one real number per row")
    try:
        return np.ascontiguousarray(np.ma.filled(values.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError):
        return np.array([_as_number(value) for value in values.tolist()])


def _as_number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def as_text(value: Any) -> str:
    """Return a value as text. Bytes are decoded as UTF-8."""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def index_name(name: Any, columns: Collection[str]) -> str:
    """Return a column name for a DataFrame's index that differs from those of its `columns`."""
    wanted = "index" if name is None or str(name) in columns else str(name)
    return distinct_names([*columns, wanted])[-1]


def columns_among(arrays: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the arrays that have the commonest length, and warnings about any others that may be columns."""
    lengths = [len(array) for array in arrays.values() if array.shape and array.shape[1:] in ((), (1,))]
    length = max(lengths, key=lambda n: (lengths.count(n), n), default=None)
    columns = {}
    remarks = []
    for name, array in arrays.items():
        shape = array.shape or ()
        if shape[:1] == (length,) and math.prod(shape[1:]) <= MOST_COMPONENTS:
            columns[name] = array
        elif shape[:1] == (length,) or recognise(name)[0]:
            remarks.append(f"left out {name}, which has the shape {shape} beside columns of {length} rows")
    return columns, remarks


def is_transposed(shape: tuple[int, ...], names: Sequence[str], label: str) -> bool:
    """Tell whether a 2-D array has one row, and not one column, for each name. Refuse it if neither holds."""
    if len(shape) != 2 or not names or len(names) not in shape:
        raise InputError(f"{label} is an array of shape {shape}; name each of its columns with --names")
    return shape[1] != len(names)


def astropy_header(text: str) -> tuple[dict[str, str | None], str]:
    """Return each column's unit, and the delimiter, from the YAML that astropy stores with a table.

    All values are read as plain text, so no tag of the YAML can run code.
    """
    try:
        header = yaml.load(text, yaml.BaseLoader)
        units = {column["name"]: column.get("unit") for column in header["datatype"]}
        return units, header.get("delimiter", " ")
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError("its header of column types cannot be read") from None


def memory_source(table: Any, label: str, format: str, names: list[str] | None) -> TableSource:
    """Return a NumPy array, a DataFrame, an astropy table or a mapping as a `TableSource`.

    `names` are for the columns of a plain 2-D array. A single value in a mapping stands for every row.
    """
    columns = {}
    units = {}
    for name, values in _columns(table, label, names or []).items():
        columns[name], units[name] = array_and_unit(values, f"{label}: column {name!r}")
    lengths = {name: len(values) for name, values in columns.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"{label}: its columns must be of one length, but {listed}")

    def read() -> Pieces:
        for rows in row_ranges(max(lengths.values(), default=1), 8):
            size = rows.stop - rows.start
            yield {name: v[rows] if v.ndim else v.reshape(1).repeat(size) for name, v in columns.items()}

    return array_source(label, format, units, read)


def _columns(table: Any, label: str, names: list[str]) -> dict[str, Any]:
    """Return a table's columns by name. A DataFrame's index comes first, unless it only counts the rows."""
    if isinstance(table, np.ndarray) and table.dtype.names:
        return {name: table.reshape(-1)[name] for name in table.dtype.names}
    if isinstance(table, np.ndarray):
        return dict(zip(names, table if is_transposed(table.shape, names, label) else table.T, strict=True))
    if not hasattr(table, "keys"):
        raise InputError(f"{label} is not a catalogue: give a file, a DataFrame, an astropy table or a dict")
    keys = list(table.keys())
    if len(set(keys)) < len(keys):
        raise InputError(f"{label} has two columns of one name")
    columns = dict(zip(distinct_names(map(str, keys)), (table[key] for key in keys), strict=True))
    index: dict[str, Any] = {}
    for level, name in enumerate(getattr(table.index, "names", ()) if hasattr(table, "set_index") else ()):
        values = table.index.get_level_values(level)
        if name is not None or not np.array_equal(values, np.arange(len(values))):
            index[index_name(name, [*columns, *index])] = values
    return index | columns
