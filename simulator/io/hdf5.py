"""Find the tables in an HDF5 file: the LISA Data Challenge's, pandas', and plain ones.

The two layouts in which pandas writes a DataFrame to HDF5, as COSMIC does.

Read the names that pandas pickles. The opcodes are only listed, so nothing is imported or called.

Where each column of a table lies in an HDF5 file, and how to stream them.
"""

import pickletools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..physics.quantities import plain
from ..runtime.errors import InputError
from .outputs import PathLike
from .table_source import TableSource, array_source, astropy_header, columns_among, index_name, row_ranges


class Place(NamedTuple):
    """A column's dataset, its field in a compound one, and its index in a 2-D one.

    With `labels`, the stored values are positions in that array.
    """

    dataset: str
    field: str | None = None
    position: int | None = None
    labels: Any = None


@dataclass
class Layout:
    """`is_transposed` means that a 2-D dataset has a column in each row.

    `texts` read columns that can only be read whole. The rest is as in `TableSource`.
    """

    format: str
    places: dict[str, Place] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    conventions: Mapping[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    is_transposed: bool = False
    texts: dict[str, Callable[[h5py.File], Any]] = field(default_factory=dict)

    def reader(self, path: PathLike) -> Callable[[], Iterator[Mapping[str, Any]]]:
        def pieces() -> Iterator[Mapping[str, Any]]:
            with h5py.File(path, "r") as file:
                yield from self.pieces(file)

        return pieces

    def pieces(self, file: h5py.File) -> Iterator[Mapping[str, Any]]:
        datasets = {name: file[name] for name in {place.dataset: None for place in self.places.values()}}
        if any("shape" in dataset.attrs for dataset in datasets.values()):  # pandas' mark of no rows
            return
        for dataset in datasets.values():
            require_filters(dataset)
        n_rows = next(iter(datasets.values())).shape[self.is_transposed]
        n_bytes = sum(dataset.dtype.itemsize * dataset.size for dataset in datasets.values())
        texts = {name: read(file) for name, read in self.texts.items()}
        for rows in row_ranges(n_rows, n_bytes // max(n_rows, 1)):
            loaded = {n: d[:, rows].T if self.is_transposed else d[rows] for n, d in datasets.items()}
            columns = {name: _column(loaded[place.dataset], place) for name, place in self.places.items()}
            yield columns | {name: values[rows] for name, values in texts.items()}


def _column(rows: Any, place: Place) -> Any:
    values = rows if place.field is None else rows.reshape(-1)[place.field]
    values = values if place.position is None else values[:, place.position]
    return values if place.labels is None else place.labels[values]


def as_text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def require_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            try:
                import hdf5plugin  # noqa: F401  # it registers Blosc and the others that pandas offers
            except ImportError:
                raise InputError(
                    f"{dataset.file.filename} is compressed with {as_text(name)}; run pip install hdf5plugin"
                ) from None


_SEQUENCES = "LIST", "TUPLE", "TUPLE1", "TUPLE2", "TUPLE3", "DICT", "EMPTY_LIST", "EMPTY_TUPLE", "EMPTY_DICT"
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}


def pickled_value(data: bytes) -> Any:
    """The text, numbers and lists in a pickle. A dict comes as a list of its keys and values in turn.

    Anything else raises a `ValueError`.
    """
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    try:
        for code, argument, _ in pickletools.genops(data):
            if code.name == "MARK":
                marks.append(len(stack))
            elif code.name.endswith(("PUT", "MEMOIZE")):
                memo[len(memo) if argument is None else argument] = stack[-1]
            elif code.name.endswith("GET"):
                stack.append(memo[argument])
            elif code.name not in ("PROTO", "FRAME", "STOP"):
                needs = [each.name for each in code.stack_before]
                start = marks.pop() - needs.index("mark") if "mark" in needs else len(stack) - len(needs)
                stack[start:] = [_result(code.name, argument, stack[start:])]
        return stack[-1]
    except (IndexError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"the pickle is malformed: {error}") from None


def pickled_names(data: bytes) -> list[str]:
    names = pickled_value(data)
    if not isinstance(names, list) or any(isinstance(name, list) for name in names):
        raise ValueError("the pickle is not a flat list")
    return [str(name) for name in names]


def _result(code: str, argument: Any, operands: list[Any]) -> Any:
    if code in _SEQUENCES:
        return operands
    if code.startswith(("APPEND", "SETITEM")):
        operands[0].extend(operands[1:])
        return operands[0]
    if code == "STACK_GLOBAL":
        return " ".join(operands)
    if code == "REDUCE":
        return _numpy_value(operands[0].split()[-1], operands[1])
    if code == "BUILD":  # an array's state ends in its items, and a dtype's adds nothing
        return operands[1][-1] if operands[0] == [] else operands[0]
    if operands or (argument is None and code not in _CONSTANTS):
        raise ValueError(f"the pickle holds an object ({code})")
    return _CONSTANTS.get(code, argument)


def _numpy_value(function: str, arguments: list[Any]) -> Any:
    """What the few functions by which NumPy pickles an array or a scalar would give."""
    if function == "encode":
        return arguments[0].encode("latin-1")
    if function == "dtype" and isinstance(arguments[0], str):
        return arguments[0]
    if function == "scalar":
        return np.frombuffer(arguments[1], f"<{arguments[0]}").item()
    if function == "_reconstruct":
        return []
    raise ValueError(f"the pickle calls {function}")


COSMIC_UNITS = {"porb": "d", "sep": "Rsun"}
_MOST_PICKLED_BYTES = 400_000_000
_WAY_OUT = "in pandas, give each column one name of plain text and save the table as Parquet or CSV"


def pandas_layout(group: h5py.Group, label: str) -> Layout | None:
    """None unless the group holds a DataFrame."""
    kind = as_text(group.attrs.get("pandas_type", ""))
    if kind not in ("frame", "frame_table"):
        return None
    if kind == "frame" and "axis0" not in group:
        raise InputError(f"{label} has column names on several levels; {_WAY_OUT}")
    try:
        return _fixed(group) if kind == "frame" else _table(group)
    except InputError:
        raise
    except ValueError as error:
        message = f"{label} has pickled column names that gbflow cannot read without running code ({error})"
        raise InputError(f"{message}; {_WAY_OUT}") from None


def _names(dataset: h5py.Dataset) -> list[str]:
    require_filters(dataset)
    if dataset.dtype.kind == "O":
        return pickled_names(dataset[0].tobytes())
    return [as_text(name) for name in dataset[()]]


def _fixed(group: h5py.Group) -> Layout:
    layout = Layout("pandas HDF5, fixed", conventions=COSMIC_UNITS)
    places = {}
    pickled = []
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        names = _names(group[f"block{block}_items"])
        for i, name in enumerate(names):
            if values.dtype.kind == "O" and plain(name) == "source":
                layout.texts[name] = partial(_texts, values.name, slice(i, None, len(names)))
            elif values.dtype.kind == "O":
                pickled.append(name)
            else:
                places[name] = Place(values.name, None, i if values.ndim > 1 else None)

    # An index of several levels keeps each one's labels, and every row's position among them.
    levels = [(f"axis1_level{k}", f"axis1_label{k}") for k in range(int(group.attrs.get("axis1_nlevels", 0)))]
    for labels, rows in levels or [("axis1", "axis1")]:
        index = group[labels]
        title = _index_title(index.attrs.get("name"))
        require_filters(index)
        if index.dtype.kind == "O":
            pickled.append(title or "the index")
        elif levels or title or not _counts_rows(index):
            place = Place(group[rows].name, labels=index[()] if levels else None)
            layout.places[index_name(title, [*places, *layout.places])] = place
    layout.places |= {name: places[name] for name in _names(group["axis0"]) if name in places}
    if pickled:
        layout.remarks.append(f"left out {', '.join(pickled)}, which pandas stored as a pickle")
    return layout


def _texts(dataset: str, column: slice, file: h5py.File) -> Any:
    """One column of a pickled block of text, which is parsed as the columns' names are."""
    require_filters(file[dataset])
    pickle = file[dataset][0]
    if len(pickle) > _MOST_PICKLED_BYTES:
        raise InputError(
            f"{file.filename} has too long a column source for pandas' fixed format; use Parquet"
        )
    return np.array(pickled_names(pickle.tobytes())[column], object)


def _table(group: h5py.Group) -> Layout:
    table = group["table"]
    places: dict[str, Place] = {}
    for column in table.dtype.names[1:]:
        shape = table.dtype[column].shape
        is_block = column.startswith("values_block_")
        names = pickled_names(bytes(table.attrs[f"{column}_kind"])) if is_block else [column]
        if len(names) != max(shape, default=1):
            raise ValueError("there is not one for each column")
        places |= {name: Place(table.name, column, i if shape else None) for i, name in enumerate(names)}

    require_filters(table)
    index = table.dtype.names[0]
    name = _stored_index_name(group, index)
    if name or not _counts_rows(table.fields(index)):
        places = {index_name(name, places): Place(table.name, index)} | places
    return Layout("pandas HDF5, table", places, conventions=COSMIC_UNITS)


def _index_title(attribute: Any) -> str | None:
    """PyTables stores text as it is, and pickles anything else."""
    return None if attribute is None or as_text(attribute).endswith(".") else as_text(attribute)


def _stored_index_name(group: h5py.Group, index: str) -> str | None:
    try:
        about_axes = pickled_value(bytes(group.attrs["info"]))
        about_index = about_axes[about_axes.index(index) + 1]
        name = about_index[about_index.index("index_name") + 1]
    except (ValueError, KeyError, IndexError):
        return None
    return name if isinstance(name, str) else None


def _counts_rows(index: Any) -> bool:
    """Whether it is pandas' default, which says nothing."""
    return not len(index) or (index[0], index[len(index) - 1]) == (0, len(index) - 1)


LDC_KEY = re.compile(r"sky/[div]gb/cat")
MOJITO_UNITS = {"LuminosityDistance": "Mpc"}


def hdf5_sources(
    path: PathLike, names: list[str] | None
) -> tuple[dict[str, TableSource], dict[str, InputError]]:
    """By key, every table in the file, and why each other likely one cannot be read.

    `names` are for the columns of a 2-D dataset.
    """
    sources: dict[str, TableSource] = {}
    faults: dict[str, InputError] = {}
    plain_groups: set[str] = set()  # those of pandas hold only the parts of one table

    def visit(key: str, item: Any) -> None:
        label = f"{path}:{key}" if key else str(path)
        try:
            layout = _layout(item, label, names)
        except InputError as error:
            faults[key] = error
            return
        if layout and layout.places:
            units = {name: layout.units.get(name) for name in (*layout.places, *layout.texts)}
            pieces = layout.reader(path)
            sources[key] = array_source(
                label, layout.format, units, pieces, layout.conventions, layout.remarks
            )
        if isinstance(item, h5py.Group) and "pandas_type" not in item.attrs:
            plain_groups.add(item.name)

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(lambda key, item: visit(key, item) if item.parent.name in plain_groups else None)
    return sources, faults


def _layout(item: Any, label: str, names: list[str] | None) -> Layout | None:
    if isinstance(item, h5py.Group):
        return pandas_layout(item, label) or _of_columns(item)
    if not isinstance(item, h5py.Dataset) or not item.ndim:
        return None
    if item.dtype.names:
        return _of_records(item)
    return _of_matrix(item, label, names) if item.ndim == 2 and item.shape[1] > 1 else None


def _of_columns(group: h5py.Group) -> Layout:
    """A dataset for each column, as COMPAS and Mojito have."""
    datasets = {name: d for name, d in group.items() if isinstance(d, h5py.Dataset) and not d.dtype.names}
    arrays, remarks = columns_among(datasets)
    is_mojito = "GW22FrequencySSBFrame" in arrays
    return Layout(
        "Mojito HDF5" if is_mojito else "HDF5",
        {name: Place(array.name) for name, array in arrays.items()},
        {name: as_text(a.attrs.get("unit", a.attrs.get("units", ""))) for name, a in arrays.items()},
        MOJITO_UNITS if is_mojito else {},
        remarks,
    )


def _of_records(dataset: h5py.Dataset) -> Layout:
    places = {name: Place(dataset.name, name) for name in dataset.dtype.names}
    # LDC files keep each column's unit in an attribute of its name.
    units = {n: as_text(dataset.attrs[n]) for n in places if isinstance(dataset.attrs.get(n), str | bytes)}
    if (meta := dataset.file.get(f"{dataset.name}.__table_column_meta__")) is not None:
        units = astropy_header("\n".join(map(as_text, meta[()])))["units"]
    return Layout("LDC HDF5" if LDC_KEY.fullmatch(dataset.name.strip("/")) else "HDF5", places, units)


def _of_matrix(dataset: h5py.Dataset, label: str, names: list[str] | None) -> Layout:
    if not names or len(names) not in dataset.shape:
        raise InputError(
            f"{label} is an array of shape {dataset.shape}; name each of its columns with --names"
        )
    places = {name: Place(dataset.name, None, i) for i, name in enumerate(names)}
    return Layout("HDF5 array", places, is_transposed=dataset.shape[1] != len(names))
