"""The two layouts in which pandas writes a DataFrame to HDF5, as COSMIC does."""

from functools import partial
from typing import Any

import h5py
import numpy as np

from ...files.units import plain
from ...runtime.errors import InputError
from .hdf5_layout import Layout, Place, as_text, require_filters
from .pickled_names import pickled_names, pickled_value
from .source import index_name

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
    for field in table.dtype.names[1:]:
        shape = table.dtype[field].shape
        is_block = field.startswith("values_block_")
        names = pickled_names(bytes(table.attrs[f"{field}_kind"])) if is_block else [field]
        if len(names) != max(shape, default=1):
            raise ValueError("there is not one for each column")
        places |= {name: Place(table.name, field, i if shape else None) for i, name in enumerate(names)}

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
