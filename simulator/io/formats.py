"""Open catalogues: recognise each file's format, find its tables, and make a `Reader` for each.

A file's first bytes say which format it has, whatever its name. HDF5 and text have modules of their own, and
FITS, Parquet and NumPy are read here. A table of resolved binaries that gbflow itself wrote is recognised
too, so that it reads back with the strains that were thresholded.
"""

import json
import lzma
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..detectors.detector import Detector
from ..detectors.tianqin import TianQin
from ..physics.quantities import INCLINATIONS, QUANTITIES, SKY_QUANTITIES, recognise
from ..runtime.errors import InputError, check_names, first_line, refuse_if_unavailable
from . import table_source
from .catalogue_reader import Reader
from .columns import OWN_PREFIX, CatalogueOptions, Wanted, columns_called, in_degrees
from .hdf5 import LDC_KEY, hdf5_sources
from .outputs import PathLike, protect
from .table_source import Chunk, Lacking, Pieces, TableSource, array_source, memory_source, row_ranges
from .text import open_bytes
from .text_catalogues import text_source

MAX_NPZ_BYTES = 4_000_000_000
"""The size limit of an .npz file, which cannot be streamed."""

_FORMATS = {"HDF5": b"\x89HDF", "FITS": b"SIMPLE  =", "Parquet": b"PAR1", "NumPy": (b"\x93NUMPY", b"PK\3\4")}
_NOT_READ = {
    "a pickle, which could run code": (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
    "Feather, which gbflow does not read": (b"ARROW1", b"FEA1"),
    "a spreadsheet": b"\xd0\xcf\x11\xe0",
    "compressed with Zstandard": b"\x28\xb5\x2f\xfd",
}
_CONTENT_ERRORS = ValueError, LookupError, TypeError, AttributeError, RuntimeError, ArithmeticError
FILE_ERRORS = OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, *_CONTENT_ERRORS
"""What a library, or the use of what it returns, may raise on a file that is damaged or oddly laid out."""

_OWN_SIGNAL = {name: f"{OWN_PREFIX}{name}" for name in ("frequency", "strain")}
_POSITIONAL = "distance", "amplitude", "strain", *INCLINATIONS, *sorted(SKY_QUANTITIES)
_NEARBY = "(1 kpc)"
"""The name of the column that stands in for the distance of binaries with no positions."""


def open_catalogues(
    catalogues: Any,
    options: CatalogueOptions,
    wanted: Wanted = (),
    has_positions: bool = True,
    convention: str = "paper",
) -> list[Reader]:
    """Return a reader for every table in one catalogue, or in a list of them.

    The columns of all the tables are checked before any is read. Without `has_positions`, every binary is
    put at 1 kpc, and its strain comes from its masses. The other arguments are those of `Reader`.
    """
    catalogues = catalogues if isinstance(catalogues, list | tuple) else [catalogues]
    if not catalogues:
        raise InputError("there is no catalogue to read")
    if not has_positions:
        nearby = dict.fromkeys(_POSITIONAL) | {"distance": _NEARBY}
        options = replace(options, columns={**options.columns, **nearby})

    def lacking(columns: list[str]) -> list[str]:
        return [] if has_positions and _is_own(columns) else options.lacking([*columns, _NEARBY])

    sources = [s for each in catalogues for s in open_sources(each, lacking, options.key, options.names)]
    sources = [in_degrees(s, options) if has_positions else _at_one_kiloparsec(s) for s in sources]
    columns = [column for source in sources for column in source.units]
    unknown = [name for name in options.units if not columns_called(name, columns)]
    check_names(unknown, [*QUANTITIES, *columns], "quantity or column in units:")
    is_alone = len(sources) == 1
    readers = []
    for source in sources:
        reader_with = partial(Reader, source, wanted=wanted, is_alone=is_alone, convention=convention)
        reader = _own_reader(reader_with, source, options) if _is_own(source.units) else reader_with(options)
        reader.warn(*reader.columns.caveats)
        readers.append(reader)
    return readers


def open_table(table: Any, label: str, wanted: Wanted, convention: str) -> Reader:
    """Return a reader for one table in memory, which messages call `label`."""
    source = memory_source(table, label, "in memory", None)
    return open_catalogues(source, CatalogueOptions(), wanted, convention=convention)[0]


def require_each_once(catalogues: Iterable[Any]) -> None:
    """Refuse a file that is listed twice, which would double its binaries."""
    seen = set()
    for file in (each for each in catalogues if isinstance(each, str | os.PathLike)):
        if (path := Path(file).resolve()) in seen:
            raise InputError(f"{file} is given twice")
        seen.add(path)


def open_sources(catalogue: Any, lacking: Lacking, key: str | None, names: Any) -> list[TableSource]:
    """Return the tables to read from one file, or from one table in memory.

    `lacking` picks out the header of a text file, or the table in a file of several. `key` and `names` are
    as in `CatalogueOptions`.
    """
    if isinstance(catalogue, TableSource):
        return [catalogue]
    if not isinstance(catalogue, str | os.PathLike):
        return [memory_source(catalogue, f"the {type(catalogue).__name__}", "in memory", names)]
    protect(path := os.fspath(catalogue))
    format = _format_of(path)
    with as_input_error(path, format):
        if format == "HDF5":
            sources = _choose(path, hdf5_sources(path, names), lacking, key)
        elif format == "FITS":
            sources = _choose(path, _fits_sources(path), lacking, key)
        elif format == "Parquet":
            sources = [_parquet_source(path)]
        elif format == "NumPy":
            sources = [_numpy_source(path, names)]
        else:
            sources = [text_source(path, lacking, names)]

    def chunks(source: TableSource, columns: list[str]) -> Iterator[Chunk]:
        with as_input_error(path, format):
            yield from source.chunks(columns)

    return [replace(source, chunks=partial(chunks, source)) for source in sources]


@contextmanager
def as_input_error(path: PathLike, format: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except FILE_ERRORS as error:
        refuse_if_unavailable(error, path)
        raise InputError(f"{path} cannot be read as {format}: {first_line(error)}") from None


def _format_of(path: str) -> str:
    with as_input_error(path, "a compressed file"), open_bytes(path) as file, Path(path).open("rb") as raw:
        start = file.read(9)
        for kind, marks in _NOT_READ.items():
            if start.startswith(marks):
                raise InputError(f"{path} is {kind}; save the table as Parquet or CSV")
        format = next((name for name, marks in _FORMATS.items() if start.startswith(marks)), "text")
        if raw.read(len(start)) != start and format not in ("text", "FITS"):
            raise InputError(f"{path} is compressed {format}; unpack it first")
        return "HDF5" if h5py.is_hdf5(path) else format  # HDF5's signature may follow a user block


def _choose(path: str, found: dict[str, Any], lacking: Lacking, key: str | None) -> list[TableSource]:
    """Choose among a file's tables. `found` has, by key, each table or the error that prevents reading it."""
    if key is not None:
        check_names([key := key.strip("/")], found, f"key of {path}:")
        found = {key: found[key]}
    sources = {name: source for name, source in found.items() if isinstance(source, TableSource)}
    if challenge := [source for name, source in sources.items() if LDC_KEY.fullmatch(name)]:
        return challenge
    n_lacking = {name: len(lacking(list(source.units))) for name, source in sources.items()}
    if len(usable := [name for name in sources if not n_lacking[name]]) > 1:
        raise InputError(f"{path} has binaries under several keys: {', '.join(usable)}; choose with --key")
    errors = [error for error in found.values() if isinstance(error, InputError)]
    if errors and all(n >= len(lacking([])) for n in n_lacking.values()):
        raise errors[0]
    if not sources:
        raise InputError(f"{path} holds no table with named columns")
    return [sources[min(sources, key=n_lacking.__getitem__)]]


def _fits_sources(path: str) -> dict[str, TableSource]:
    from astropy.io import fits

    def read(index: int) -> Pieces:
        with fits.open(path) as file:
            table = file[index]
            for rows in row_ranges(table.header["NAXIS2"], table.header["NAXIS1"]):
                yield {name: np.asarray(table.data[rows][name]) for name in table.columns.names}

    sources: dict[str, TableSource] = {}
    with fits.open(path) as file:
        for index, table in enumerate(file):
            if isinstance(table, fits.BinTableHDU | fits.TableHDU):
                key = table.name if table.name and table.name not in sources else str(index)
                units = {column.name: column.unit for column in table.columns}
                sources[key] = array_source(f"{path}:{key}", "FITS", units, partial(read, index))
    return sources


def _parquet_source(path: str) -> TableSource:
    from pyarrow import parquet

    schema = parquet.read_schema(path)
    metadata = schema.metadata or {}
    described = metadata.get(b"table_meta_yaml")
    units = table_source.astropy_header(described.decode())[0] if described else {}
    # pandas stores an index that is a range as its start and step alone.
    ranges = {
        table_source.index_name(index["name"], schema.names): (index["start"], index["step"])
        for index in json.loads(metadata.get(b"pandas", "{}")).get("index_columns", ())
        if isinstance(index, dict) and (index["name"], index["start"], index["step"]) != (None, 0, 1)
    }

    def read() -> Pieces:
        done = 0
        with parquet.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(max(4 * table_source.MOST_CHUNK_ROWS // max(len(schema), 4), 1)):
                rows = np.arange(done, done := done + len(batch))
                index = {name: start + step * rows for name, (start, step) in ranges.items()}
                yield index | {name: batch[name].to_numpy(zero_copy_only=False) for name in schema.names}

    return array_source(path, "Parquet", {name: units.get(name) for name in (*ranges, *schema.names)}, read)


def _numpy_source(path: str, names: list[str] | None) -> TableSource:
    if zipfile.is_zipfile(path) and not path.endswith(".npy"):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(f"{path} is a spreadsheet or a zip archive; save the table as CSV, or unzip it")
        if sum(member.file_size for member in members) > MAX_NPZ_BYTES:
            raise InputError(f"{path} passes the limit of {MAX_NPZ_BYTES / 1e9:g} GB for .npz; use .npy")
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(content, np.lib.npyio.NpzFile):
            return memory_source(content, path, "NumPy", names)
        with content:
            arrays = dict(content)
    except ValueError as error:
        if "pickle" not in str(error) and "Python objects" not in str(error):
            raise
        raise InputError(f"{path} holds pickled objects, which could run code; save plain arrays") from None
    columns, remarks = table_source.columns_among(arrays)
    if len(columns) < 2 and arrays:  # so one array is the whole table
        return memory_source(max(arrays.values(), key=lambda array: array.nbytes), path, "NumPy", names)
    return replace(memory_source(columns, path, "NumPy", names), remarks=remarks)


def _at_one_kiloparsec(source: TableSource) -> TableSource:
    """Return the table with one more column, which puts every binary at 1 kpc."""

    def chunks(names: list[str]) -> Iterator[Chunk]:
        for chunk in source.chunks([name for name in names if name != _NEARBY]):
            yield replace(chunk, numbers=chunk.numbers | {_NEARBY: np.ones(len(chunk.places))})

    remarks = list(source.remarks)
    if unused := [repr(name) for name in source.units if set() < set(recognise(name)[0]) <= set(_POSITIONAL)]:
        remarks.append(f"{', '.join(unused)} is not used, because the population's space places every binary")
    return replace(source, units=source.units | {_NEARBY: "kpc"}, chunks=chunks, remarks=remarks)


def _is_own(columns: Any) -> bool:
    """Tell whether these are the columns of a table of resolved binaries that gbflow wrote."""
    return all(column in columns for column in _OWN_SIGNAL.values()) and _NEARBY not in columns


def _own_reader(reader_with: partial[Reader], source: TableSource, options: CatalogueOptions) -> Reader:
    """Return a reader for a table that gbflow wrote, given a function that makes one from options.

    The original catalogue's columns say more, such as the masses, so they are used if they reproduce the
    strains that were thresholded. Otherwise only those strains, the frequencies and any ḟ are used.
    """
    added = {name: OWN_PREFIX + name for name in QUANTITIES if OWN_PREFIX + name in source.units}
    del added["strain"]
    original = replace(options, columns={**added, **options.columns})
    reason = ""
    if not original.lacking(list(source.units)):
        if {*options.columns, *options.units} - {"frequency_derivative"}:  # the user has chosen
            return reader_with(original)
        try:
            if _gives_own_strain(reader := reader_with(original)):
                reader.columns.caveats.clear()  # the strains confirm every guess
                return reader
            reason = "its other columns give other strains"
        except InputError as error:
            reason = str(error).removeprefix(source.label).lstrip(":, ")
    ignored = dict.fromkeys(QUANTITIES.keys() - {"frequency_derivative"})
    reader = reader_with(replace(options, columns={**options.columns, **ignored, **_OWN_SIGNAL}))
    if reason:
        reader.columns.caveats.append(f"{' and '.join(_OWN_SIGNAL.values())} are used, because {reason}")
    return reader


def _gives_own_strain(reader: Reader) -> bool:
    column = _OWN_SIGNAL["strain"]
    with warnings.catch_warnings(action="ignore"):  # they are given when the rows are read for use
        tables = [table.columns for table, _ in reader.chunks()]
    stored = np.concatenate([[], *(chunk.numbers[column] for chunk in reader.source.chunks([column]))])
    for detector in (Detector(), TianQin()):  # the table does not say which sky response thresholded it
        strain = np.concatenate([[], *(reader.signal(table, detector._sky_response)[1] for table in tables)])
        if strain.shape == stored.shape and np.allclose(strain, stored, rtol=1e-4, atol=0):
            return True
    return False
