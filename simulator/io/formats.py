"""Open catalogues, among them the tables of resolved binaries that gbflow itself writes.

Open a catalogue. Its first bytes say which format it has, whatever its name.
"""

import json
import lzma
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..detectors.detector import Detector
from ..detectors.tianqin import TianQin
from ..physics.quantities import INCLINATIONS, QUANTITIES, SKY_QUANTITIES, recognise
from ..runtime.errors import InputError, check_names, first_line, refuse_if_unavailable
from .catalogue_reader import Reader, Wanted
from .columns import OWN_PREFIX, CatalogueOptions, columns_called
from .hdf5 import LDC_KEY, hdf5_sources
from .outputs import PathLike, protect
from .sky_columns import in_degrees
from .table_source import (
    MOST_CHUNK_ROWS,
    Chunk,
    TableSource,
    array_source,
    astropy_header,
    columns_among,
    index_name,
    memory_source,
    row_ranges,
)
from .text import open_bytes
from .text_catalogues import text_source

MAX_NPZ_BYTES = 4_000_000_000
"""An .npz cannot be streamed."""

_FORMATS = {
    (b"\x89HDF",): "HDF5",
    (b"SIMPLE  =",): "FITS",
    (b"PAR1",): "Parquet",
    (b"\x93NUMPY", b"PK\x03\x04"): "NumPy",
}
_NOT_READ = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"ARROW1", b"FEA1"): "Feather, which gbflow does not read",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet",
    (b"\x28\xb5\x2f\xfd",): "compressed with Zstandard",
}
FILE_ERRORS = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    EOFError,
    RuntimeError,
    ArithmeticError,
)
"""What a library, or indexing what it returns, may raise on a file of the wrong shape."""
_UNPACKING_ERRORS = zipfile.BadZipFile, zlib.error, lzma.LZMAError


def open_sources(
    catalogue: Any, lacking: Callable[[list[str]], Sized], key: str | None, names: list[str] | None
) -> list[TableSource]:
    """The tables of one file, or of one table in memory. `lacking` says what a list of columns lacks."""
    if isinstance(catalogue, TableSource):
        return [catalogue]
    if not isinstance(catalogue, str | os.PathLike):
        return [memory_source(catalogue, f"the {type(catalogue).__name__}", "in memory", names)]
    protect(path := os.fspath(catalogue))
    with as_input_error(path, "a compressed file"):
        format = _format_of(path)
    with as_input_error(path, format):
        if format == "HDF5":
            sources = _choose(path, *hdf5_sources(path, names), lacking, key)
        elif format == "FITS":
            sources = _choose(path, _fits_sources(path), {}, lacking, key)
        elif format == "Parquet":
            sources = [_parquet_source(path)]
        elif format == "NumPy":
            sources = [_numpy_source(path, names)]
        else:
            sources = [text_source(path, lacking, names)]
    return [replace(source, chunks=_guarded(path, format, source)) for source in sources]


def _format_of(path: str) -> str:
    with open_bytes(path) as file:
        start = file.read(9)
    for marks, kind in _NOT_READ.items():
        if start.startswith(marks):
            raise InputError(f"{path} is {kind}; save the table as Parquet or CSV")
    format = next((name for marks, name in _FORMATS.items() if start.startswith(marks)), "text")
    with Path(path).open("rb") as raw:
        if raw.read(len(start)) != start and format not in ("text", "FITS"):
            raise InputError(f"{path} is compressed {format}; unpack it first")
    return "HDF5" if h5py.is_hdf5(path) else format  # its mark may follow a user's block


@contextmanager
def as_input_error(path: PathLike, format: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*FILE_ERRORS, *_UNPACKING_ERRORS) as error:
        refuse_if_unavailable(error, path)
        raise InputError(f"{path} cannot be read as {format}: {first_line(error)}") from None


def _guarded(path: PathLike, format: str, source: TableSource) -> Callable[[list[str]], Iterator[Chunk]]:
    def chunks(names: list[str]) -> Iterator[Chunk]:
        with as_input_error(path, format):
            yield from source.chunks(names)

    return chunks


def _choose(
    path: str,
    sources: dict[str, TableSource],
    faults: dict[str, InputError],
    lacking: Callable[[list[str]], Sized],
    key: str | None,
) -> list[TableSource]:
    if key is not None:
        check_names([key := key.strip("/")], [*sources, *faults], f"key of {path}:")
        if key in faults:
            raise faults[key]
        return [sources[key]]
    if challenge := [source for name, source in sources.items() if LDC_KEY.fullmatch(name)]:
        return challenge
    usable = [name for name, source in sources.items() if not lacking(list(source.units))]
    if len(usable) > 1:
        raise InputError(
            f"{path} has binaries under several keys: {', '.join(usable)}; choose one with --key"
        )
    nearest = min(sources.values(), key=lambda source: len(lacking(list(source.units))), default=None)
    if faults and not (nearest and len(lacking(list(nearest.units))) < len(lacking([]))):
        raise next(iter(faults.values()))
    if not nearest:
        raise InputError(f"{path} holds no table with named columns")
    return [nearest]


def _fits_sources(path: str) -> dict[str, TableSource]:
    from astropy.io import fits

    def reader(index: int) -> Callable[[], Iterator[Mapping[str, Any]]]:
        def pieces() -> Iterator[Mapping[str, Any]]:
            with fits.open(path) as file:
                table = file[index]
                for rows in row_ranges(table.header["NAXIS2"], table.header["NAXIS1"]):
                    yield {name: np.asarray(table.data[rows][name]) for name in table.columns.names}

        return pieces

    sources: dict[str, TableSource] = {}
    with fits.open(path) as file:
        for index, table in enumerate(file):
            if isinstance(table, fits.BinTableHDU | fits.TableHDU):
                key = table.name if table.name and table.name not in sources else str(index)
                units = {column.name: column.unit for column in table.columns}
                sources[key] = array_source(f"{path}:{key}", "FITS", units, reader(index))
    return sources


def _parquet_source(path: str) -> TableSource:
    from pyarrow import parquet

    schema = parquet.read_schema(path)
    metadata = schema.metadata or {}
    described = metadata.get(b"table_meta_yaml")
    units = astropy_header(described.decode())["units"] if described else {}
    # pandas stores an index that is a range as its start and step alone.
    ranges = {
        index_name(index["name"], schema.names): (index["start"], index["step"])
        for index in json.loads(metadata.get(b"pandas", "{}")).get("index_columns", ())
        if isinstance(index, dict) and (index["name"], index["start"], index["step"]) != (None, 0, 1)
    }

    def pieces() -> Iterator[Mapping[str, Any]]:
        done = 0
        with parquet.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(max(4 * MOST_CHUNK_ROWS // max(len(schema), 4), 1)):
                rows = range(done, done := done + len(batch))
                index = {name: start + step * np.array(rows) for name, (start, step) in ranges.items()}
                yield index | {name: batch[name].to_numpy(zero_copy_only=False) for name in schema.names}

    return array_source(path, "Parquet", {name: units.get(name) for name in (*ranges, *schema.names)}, pieces)


def _numpy_source(path: str, names: list[str] | None) -> TableSource:
    if zipfile.is_zipfile(path) and not path.endswith(".npy"):
        with zipfile.ZipFile(path) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise InputError(
                    f"{path} is a spreadsheet or a zip archive; save the table as CSV, or unzip it"
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_NPZ_BYTES:
                raise InputError(f"{path} passes the limit of {MAX_NPZ_BYTES / 1e9:g} GB for .npz; use .npy")
    remarks: list[str] = []
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.lib.npyio.NpzFile):
            with content:
                arrays = dict(content)
            content, remarks = columns_among(arrays)
            if len(content) < 2 and arrays:  # so one array is the whole table
                content = max(arrays.values(), key=lambda array: array.nbytes)
                remarks = []
    except ValueError as error:
        if "pickle" not in str(error) and "Python objects" not in str(error):
            raise
        raise InputError(f"{path} holds pickled objects, which could run code; save plain arrays") from None
    return memory_source(content, path, "NumPy", names, remarks)


_OWN_SIGNAL = {name: f"{OWN_PREFIX}{name}" for name in ("frequency", "strain")}
_POSITIONAL = "distance", "amplitude", "strain", *INCLINATIONS, *sorted(SKY_QUANTITIES)
_NEARBY = "(1 kpc)"
"""The column that stands in for the distance of a binary with no position."""


def open_catalogues(
    catalogues: Any,
    options: CatalogueOptions,
    wanted: Wanted = (),
    has_positions: bool = True,
    convention: str = "paper",
) -> list[Reader]:
    """A reader for every table of one catalogue or a list of them. All are understood before any is read.

    `wanted` are groups of quantities to read beside the signal's. Without `has_positions`, every binary is
    put at 1 kpc, and its strain comes from its masses.
    """
    catalogues = catalogues if isinstance(catalogues, list | tuple) else [catalogues]
    if not catalogues:
        raise InputError("there is no catalogue to read")

    if not has_positions:
        options = replace(
            options, columns={**options.columns, **dict.fromkeys(_POSITIONAL), "distance": _NEARBY}
        )

    def lacking(columns: list[str]) -> list[str]:
        return [] if has_positions and _is_own(columns) else options.lacking([*columns, _NEARBY])

    sources = [s for each in catalogues for s in open_sources(each, lacking, options.key, options.names)]
    sources = [in_degrees(s, options) if has_positions else _at_one_kiloparsec(s) for s in sources]
    columns = [column for source in sources for column in source.units]
    unknown = [name for name in options.units if not columns_called(name, columns)]
    check_names(unknown, [*QUANTITIES, *columns], "quantity or column in units:")
    return [_reader(source, options, wanted, len(sources) == 1, convention) for source in sources]


def require_each_once(catalogues: Iterable[Any]) -> None:
    """Refuse a file that is listed twice, which would double its binaries."""
    seen = set()
    for each in catalogues:
        if isinstance(each, str | os.PathLike):
            if (path := Path(each).resolve()) in seen:
                raise InputError(f"{each} is given twice")
            seen.add(path)


def open_table(table: Any, label: str, wanted: Wanted, convention: str) -> Reader:
    """A reader for one table in memory, under a label of the caller's."""
    return _reader(
        memory_source(table, label, "in memory", None), CatalogueOptions(), wanted, True, convention
    )


def _reader(
    source: TableSource, options: CatalogueOptions, wanted: Wanted, is_alone: bool, convention: str
) -> Reader:
    reader = (_own_reader if _is_own(source.units) else Reader)(source, options, wanted, is_alone, convention)
    for doubt in dict.fromkeys(reader.columns.doubts):
        reader.warn(doubt)
    return reader


def _at_one_kiloparsec(source: TableSource) -> TableSource:
    def chunks(names: list[str]) -> Iterator[Chunk]:
        for chunk in source.chunks([name for name in names if name != _NEARBY]):
            yield replace(chunk, numbers=chunk.numbers | {_NEARBY: np.ones(len(chunk.places))})

    unused = [
        repr(column) for column in source.units if set() < set(recognise(column)[0]) <= set(_POSITIONAL)
    ]
    remarks = [f"{', '.join(unused)} is not used, because the population's space places every binary"]
    return replace(
        source,
        units=source.units | {_NEARBY: "kpc"},
        chunks=chunks,
        remarks=[*source.remarks, *(remarks if unused else [])],
    )


def _is_own(columns: Any) -> bool:
    return all(column in columns for column in _OWN_SIGNAL.values()) and _NEARBY not in columns


def _own_reader(
    source: TableSource, options: CatalogueOptions, wanted: Wanted, is_alone: bool, convention: str
) -> Reader:
    """The catalogue's own columns say more, as of masses, so they serve if they give the same strain.

    Otherwise the frequency and the strain that were thresholded serve, with any frequency derivative.
    """
    added = {name: f"{OWN_PREFIX}{name}" for name in QUANTITIES if f"{OWN_PREFIX}{name}" in source.units}
    del added["strain"]
    is_overruled = bool({*options.columns, *options.units} - {"frequency_derivative"})
    whole = replace(options, columns={**added, **options.columns})
    doubts = []
    if is_overruled and not whole.lacking(list(source.units)):
        return Reader(source, whole, wanted, is_alone, convention)
    if not whole.lacking(list(source.units)):
        try:
            if _gives_own_strain(reader := Reader(source, whole, wanted, is_alone, convention)):
                reader.columns.doubts.clear()  # the strains settle them
                return reader
            doubts.append("its other columns give other strains")
        except InputError as error:
            doubts.append(str(error).removeprefix(source.label).lstrip(":, "))
    ignored = dict.fromkeys(QUANTITIES.keys() - {"frequency_derivative"})
    signal = replace(options, columns={**options.columns, **ignored, **_OWN_SIGNAL})
    reader = Reader(source, signal, wanted, is_alone, convention)
    reader.columns.doubts += [
        f"{' and '.join(_OWN_SIGNAL.values())} are used, because {why}" for why in doubts
    ]
    return reader


def _gives_own_strain(reader: Reader) -> bool:
    column = _OWN_SIGNAL["strain"]
    with warnings.catch_warnings(action="ignore"):  # they come when the rows are read for use
        tables = [table.columns for table, _ in reader.chunks()]
    theirs = np.concatenate([[], *(chunk.numbers[column] for chunk in reader.source.chunks([column]))])
    for detector in (Detector(), TianQin()):  # the table does not say which sky response thresholded it
        ours = np.concatenate([[], *(reader.signal(table, detector._sky_response)[1] for table in tables)])
        if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-4, atol=0):
            return True
    return False
