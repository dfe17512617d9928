"""Tables that are already in memory, or mapped to it.

One table of binaries, whatever its format: named columns that can be read in chunks.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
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
"""Of a column that holds a vector in each row."""


@dataclass(frozen=True)
class Chunk:
    """The wanted columns of some rows, with their line or row numbers. `take` gives all columns of a few.

    A cell that holds no number is NaN. `cells` gives one column of all rows, as the file has it.
    """

    numbers: dict[str, Floats]
    places: Ints
    take: Callable[[Ints], dict[str, Any]]
    cells: Callable[[str], Any]

    def only(self, rows: Ints) -> "Chunk":
        numbers = select(self.numbers, rows)
        return Chunk(
            numbers, self.places[rows], lambda few: self.take(rows[few]), lambda n: self.cells(n)[rows]
        )


@dataclass(frozen=True)
class TableSource:
    """A table.

    Attributes:
        units: Every column's name as the file spells it, with any unit that the file states apart from it.
        chunks: Reads the table from its start, given the names of the columns wanted as numbers.
        conventions: By column name, the unit that this format has where none is stated.
        remarks: What to warn of, if this table is the one that is read.
    """

    label: str
    format: str
    units: dict[str, str | None]
    chunks: Callable[[list[str]], Iterator[Chunk]]
    place: str = "row"
    conventions: Mapping[str, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()


def row_ranges(n_rows: int, row_bytes: int) -> Iterator[slice]:
    step = min(max(CHUNK_BYTES // max(row_bytes, 1), 1), MOST_CHUNK_ROWS)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def array_source(
    label: str,
    format: str,
    units: Mapping[str, Any],
    pieces: Callable[[], Iterator[Mapping[str, Any]]],
    conventions: Mapping[str, str] | None = None,
    remarks: Sequence[str] = (),
) -> TableSource:
    """A source from a function that yields the table in pieces, each an array per column."""

    def chunks(names: list[str]) -> Iterator[Chunk]:
        start = 1
        for piece in pieces():
            numbers = {name: _as_numbers(_masked(piece, name), label, name) for name in names}
            places = np.arange(start, start + len(next(iter(piece.values()))))
            yield Chunk(numbers, places, partial(_rows_of, piece), partial(_column_of, piece, label))
            start += len(places)

    stated = {
        name: str(unit).strip() if unit is not None and plain(str(unit)) else None
        for name, unit in units.items()
    }
    return TableSource(label, format, stated, chunks, "row", conventions or {}, remarks)


def _rows_of(piece: Mapping[str, Any], rows: Ints) -> dict[str, Any]:
    return {name: _flat(values)[rows] for name, values in piece.items()}


def _column_of(piece: Mapping[str, Any], label: str, name: str) -> Any:
    if (values := _flat(piece[name])).ndim != 1:
        raise InputError(f"{label}: column {name!r} must hold one value per row")
    return values


def index_name(name: Any, columns: Collection[str]) -> str:
    """What to call a DataFrame's index as a column."""
    wanted = "index" if name is None or str(name) in columns else str(name)
    return distinct_names([*columns, wanted])[-1]


def _masked(piece: Mapping[str, Any], name: str) -> Any:
    """In Parquet and HDF5, astropy stores a mask as a column of its own."""
    return np.ma.array(piece[name], mask=piece[f"{name}.mask"]) if f"{name}.mask" in piece else piece[name]


def columns_among(arrays: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The columns among a group of arrays, and remarks on any other array that may have been meant as one."""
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


def _flat(values: Any) -> Any:
    return values[:, 0] if values.shape[1:] == (1,) else values


def _as_numbers(values: Any, label: str, name: str) -> Floats:
    values = _flat(values)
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


def memory_source(
    table: Any, label: str, format: str, names: list[str] | None, remarks: Sequence[str] = ()
) -> TableSource:
    """From a NumPy array, a DataFrame, an astropy table or a mapping. A single value stands for every row."""
    columns = {}
    units = {}
    for name, values in _columns(table, label, names).items():
        columns[name], units[name] = array_and_unit(values, f"{label}: column {name!r}")
    lengths = {name: len(values) for name, values in columns.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"{label}: its columns must be of one length, but {listed}")
    n_rows = max(lengths.values(), default=1)

    def pieces() -> Iterator[Mapping[str, Any]]:
        for rows in row_ranges(n_rows, 8):
            size = rows.stop - rows.start
            yield {name: v[rows] if v.ndim else v.reshape(1).repeat(size) for name, v in columns.items()}

    return array_source(label, format, units, pieces, remarks=remarks)


def _columns(table: Any, label: str, names: list[str] | None) -> dict[str, Any]:
    if isinstance(table, np.ndarray) and table.dtype.names:
        return {name: table.reshape(-1)[name] for name in table.dtype.names}
    if isinstance(table, np.ndarray):
        if table.ndim != 2 or len(names or ()) not in table.shape or not names:
            raise InputError(
                f"{label} is an array of shape {table.shape}; name each of its columns with --names"
            )
        return dict(zip(names, table.T if len(names) == table.shape[1] else table, strict=True))
    if not hasattr(table, "keys"):
        raise InputError(f"{label} is not a catalogue: give a file, a DataFrame, an astropy table or a dict")
    keys = list(table.keys())
    if len(set(keys)) < len(keys):
        raise InputError(f"{label} has two columns of one name")
    columns = dict(zip(distinct_names(map(str, keys)), (table[key] for key in keys), strict=True))
    return _index_columns(table, columns) | columns if hasattr(table, "set_index") else columns


def _index_columns(frame: Any, columns: Mapping[str, Any]) -> dict[str, Any]:
    """A DataFrame's index, unless it only counts the rows."""
    found: dict[str, Any] = {}
    for level, name in enumerate(getattr(frame.index, "names", ())):
        values = frame.index.get_level_values(level)
        if name is not None or not np.array_equal(values, np.arange(len(values))):
            found[index_name(name, [*columns, *found])] = values
    return found
