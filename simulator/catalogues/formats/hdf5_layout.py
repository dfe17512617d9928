"""Where each column of a table lies in an HDF5 file, and how to stream them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import h5py

from ...files.outputs import PathLike
from ...runtime.errors import InputError
from .source import row_ranges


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

    `texts` read columns that can only be read whole. The rest is as in `Source`.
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
