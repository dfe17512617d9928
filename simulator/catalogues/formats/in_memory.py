"""Tables that are already in memory, or mapped to it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...files.units import distinct_names
from ...runtime.errors import InputError
from ...runtime.values import array_and_unit
from .source import Source, array_source, index_name, row_ranges


def memory_source(
    table: Any, label: str, format: str, names: list[str] | None, remarks: Sequence[str] = ()
) -> Source:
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
