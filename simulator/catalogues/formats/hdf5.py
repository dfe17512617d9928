"""Find the tables in an HDF5 file: the LISA Data Challenge's, pandas', and plain ones."""

import re
from typing import Any

import h5py

from ...files.outputs import PathLike
from ...runtime.errors import InputError
from .hdf5_layout import Layout, Place, as_text
from .pandas_hdf5 import pandas_layout
from .source import Source, array_source, astropy_header, columns_among

LDC_KEY = re.compile(r"sky/[div]gb/cat")
MOJITO_UNITS = {"LuminosityDistance": "Mpc"}


def hdf5_sources(path: PathLike, names: list[str] | None) -> tuple[dict[str, Source], dict[str, InputError]]:
    """By key, every table in the file, and why each other likely one cannot be read.

    `names` are for the columns of a 2-D dataset.
    """
    sources: dict[str, Source] = {}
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
