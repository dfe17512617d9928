"""Tables in HDF5: the LISA Data Challenge's, pandas', and plain ones. h5py reads all, with no unpickling."""

import pickletools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..outputs import PathLike
from .source import Source, array_source, astropy_header, of_commonest_length, row_ranges

LDC_KEY = re.compile(r"sky/[div]gb/cat")
COSMIC_UNITS = {"porb": "d", "sep": "Rsun"}
_LAYOUT = dict[str, tuple[str, str | None, int | None]]
"""Per column: its dataset, its field in a compound one, and its index in a 2-D one."""


def hdf5_sources(path: PathLike) -> dict[str, Source]:
    """Every table in the file, by key."""
    sources: dict[str, Source] = {}

    def visit(key: str, item: Any) -> None:
        if any(
            key.startswith(f"{other}/") and source.format.startswith("pandas")
            for other, source in sources.items()
        ):
            return
        label, layout, units, format = f"{path}:{key}" if key else str(path), {}, {}, "HDF5"
        if (kind := _text(item.attrs.get("pandas_type", ""))) in ("frame", "frame_table"):
            format = f"pandas HDF5, {'fixed' if kind == 'frame' else 'table'}"
            layout = _pandas_fixed(item, label) if kind == "frame" else _pandas_table(item["table"])
        elif isinstance(item, h5py.Group):
            arrays = {n: d for n, d in item.items() if isinstance(d, h5py.Dataset) and _is_column(d)}
            arrays = of_commonest_length(arrays)
            layout = {name: (array.name, None, None) for name, array in arrays.items()}
            units = {n: _text(a.attrs.get("unit", a.attrs.get("units", ""))) for n, a in arrays.items()}
        elif isinstance(item, h5py.Dataset) and item.dtype.names and item.ndim:
            format = "LDC HDF5" if LDC_KEY.fullmatch(key) else format
            layout = {name: (item.name, name, None) for name in item.dtype.names}
            # LDC files keep each column's unit in an attribute of its name.
            units = {
                name: _text(item.attrs[name])
                for name in layout
                if isinstance(item.attrs.get(name), str | bytes)
            }
            if (meta := item.file.get(f"{item.name}.__table_column_meta__")) is not None:
                units = astropy_header("\n".join(map(_text, meta[()])))["units"]
        if layout:
            conventions = COSMIC_UNITS if format.startswith("pandas") else None
            sources[key] = array_source(
                label, format, {n: units.get(n) for n in layout}, _reader(path, layout), conventions
            )

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
    return sources


def _is_column(dataset: h5py.Dataset) -> bool:
    return not dataset.dtype.names and dataset.ndim > 0 and dataset.shape[1:] in ((), (1,))


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _pandas_fixed(group: h5py.Group, label: str) -> _LAYOUT:
    layout: _LAYOUT = {}
    if "axis0" in group:
        _require_filters(label, group["axis0"])
    for block in range(int(group.attrs["nblocks"])):
        if f"block{block}_items" not in group:  # columns on several levels
            return {}
        names, values = (
            [_text(name) for name in group[f"block{block}_items"][()]],
            group[f"block{block}_values"],
        )
        if values.dtype.kind == "O":
            warnings.warn(
                f"{label}: left out {', '.join(names)}, which pandas stored as a pickle", stacklevel=2
            )
        else:
            layout |= {
                name: (values.name, None, i if values.ndim > 1 else None) for i, name in enumerate(names)
            }
    order = [_text(name) for name in group["axis0"][()]]
    return {name: layout[name] for name in order if name in layout}


def _pandas_table(table: h5py.Dataset) -> _LAYOUT:
    layout: _LAYOUT = {}
    for field in table.dtype.names:
        if field.startswith("values_block_"):
            # The names are a pickled list. Listing its opcodes reads them and runs nothing.
            opcodes = pickletools.genops(bytes(table.attrs[f"{field}_kind"]))
            names = [str(value) for code, value, _ in opcodes if re.search("UNICODE|STRING|INT", code.name)]
            if len(names) != max(table.dtype[field].shape, default=1):
                raise ValueError(f"the column names of {table.name} cannot be read")
            layout |= {
                n: (table.name, field, i if table.dtype[field].shape else None) for i, n in enumerate(names)
            }
        elif field != "index":
            layout[field] = table.name, field, None
    return layout


def _reader(path: PathLike, layout: _LAYOUT) -> Callable[[], Iterator[Mapping[str, Any]]]:
    def pieces() -> Iterator[Mapping[str, Any]]:
        with h5py.File(path, "r") as file:
            datasets = {name: file[name] for name, _, _ in layout.values()}
            if any("shape" in dataset.attrs for dataset in datasets.values()):  # pandas' mark of no rows
                return
            for dataset in datasets.values():
                _require_filters(path, dataset)
            row_bytes = sum(d.dtype.itemsize * int(np.prod(d.shape[1:])) for d in datasets.values())
            for rows in row_ranges(len(next(iter(datasets.values()))), row_bytes):
                loaded, piece = {name: dataset[rows] for name, dataset in datasets.items()}, {}
                for column, (name, field, index) in layout.items():
                    values = loaded[name] if field is None else loaded[name].reshape(-1)[field]
                    piece[column] = values if index is None else values[:, index]
                yield piece

    return pieces


def _require_filters(path: PathLike, dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            try:
                import hdf5plugin  # noqa: F401  # it registers Blosc and the others that pandas offers
            except ImportError:
                raise InputError(
                    f"{path} is compressed with {_text(name)}; run pip install hdf5plugin"
                ) from None
