"""Open a catalogue. Its first bytes say which format it has, whatever its name."""

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ..errors import InputError, check_names
from ..outputs import PathLike
from ..text import open_bytes
from .hdf5 import LDC_KEY, hdf5_sources
from .source import (
    MOST_CHUNK_ROWS,
    Chunk,
    Source,
    array_source,
    astropy_header,
    memory_source,
    of_commonest_length,
    row_ranges,
)
from .text_tables import text_source

MAX_NPZ_BYTES = 4_000_000_000
"""An .npz cannot be streamed."""


def open_sources(
    catalogue: Any, lacking: Callable[[list[str]], Sized], key: str | None, names: list[str] | None
) -> list[Source]:
    """The tables of one file, or of one table in memory. `lacking` says what a list of columns lacks."""
    if not isinstance(catalogue, str | os.PathLike):
        return [_in_memory(catalogue, f"the {type(catalogue).__name__}", "in memory", names)]
    path = os.fspath(catalogue)
    with _damage_as_input_error(path):
        with open_bytes(path) as file:
            start = file.read(9)
        if h5py.is_hdf5(path):
            sources = _choose(path, hdf5_sources(path), lacking, key)
        elif start.startswith(b"SIMPLE  ="):
            sources = _choose(path, _fits_sources(path), lacking, key)
        elif start.startswith(b"PAR1"):
            sources = [_parquet_source(path)]
        elif start.startswith((b"\x93NUMPY", b"PK\x03\x04")):
            sources = [_numpy_source(path, names)]
        elif start.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
            raise InputError(f"{path} is a pickle, which could run code; save the table as Parquet or CSV")
        else:
            sources = [text_source(path, lacking, names)]
    return [replace(source, chunks=_guarded(path, source)) for source in sources]


@contextmanager
def _damage_as_input_error(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"{path} is truncated, damaged or of an unknown layout: {reason}") from None


def _guarded(path: PathLike, source: Source) -> Callable[[list[str]], Iterator[Chunk]]:
    def chunks(names: list[str]) -> Iterator[Chunk]:
        with _damage_as_input_error(path):
            yield from source.chunks(names)

    return chunks


def _choose(
    path: str, sources: dict[str, Source], lacking: Callable[[list[str]], Sized], key: str | None
) -> list[Source]:
    if not sources:
        raise InputError(f"{path} holds no table with named columns")
    if key is not None:
        check_names([key.strip("/")], sources, f"key of {path}:")
        return [sources[key.strip("/")]]
    if challenge := [source for name, source in sources.items() if LDC_KEY.fullmatch(name)]:
        return challenge
    usable = [name for name, source in sources.items() if not lacking(list(source.units))]
    if len(usable) > 1:
        raise InputError(
            f"{path} has binaries under several keys: {', '.join(usable)}; choose one with --key"
        )
    return [min(sources.values(), key=lambda source: len(lacking(list(source.units))))]


def _fits_sources(path: str) -> dict[str, Source]:
    from astropy.io import fits

    def reader(index: int) -> Callable[[], Iterator[Mapping[str, Any]]]:
        def pieces() -> Iterator[Mapping[str, Any]]:
            with fits.open(path) as file:
                table = file[index]
                for rows in row_ranges(table.header["NAXIS2"], table.header["NAXIS1"]):
                    yield {name: np.asarray(table.data[rows][name]) for name in table.columns.names}

        return pieces

    sources: dict[str, Source] = {}
    with fits.open(path) as file:
        for index, table in enumerate(file):
            if isinstance(table, fits.BinTableHDU | fits.TableHDU):
                key = table.name if table.name and table.name not in sources else str(index)
                units = {column.name: column.unit for column in table.columns}
                sources[key] = array_source(f"{path}:{key}", "FITS", units, reader(index))
    return sources


def _parquet_source(path: str) -> Source:
    from pyarrow import parquet

    schema = parquet.read_schema(path)
    described = (schema.metadata or {}).get(b"table_meta_yaml")
    units = astropy_header(described.decode())["units"] if described else {}

    def pieces() -> Iterator[Mapping[str, Any]]:
        with parquet.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(max(4 * MOST_CHUNK_ROWS // max(len(schema), 4), 1)):
                yield {name: batch[name].to_numpy(zero_copy_only=False) for name in schema.names}

    return array_source(path, "Parquet", {name: units.get(name) for name in schema.names}, pieces)


def _numpy_source(path: str, names: list[str] | None) -> Source:
    if zipfile.is_zipfile(path) and not path.endswith(".npy"):
        with zipfile.ZipFile(path) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise InputError(
                    f"{path} is a spreadsheet or a zip archive; save the table as CSV, or unzip it"
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_NPZ_BYTES:
                raise InputError(f"{path} passes the limit of {MAX_NPZ_BYTES / 1e9:g} GB for .npz; use .npy")
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.lib.npyio.NpzFile):
            with content:
                arrays = of_commonest_length({name: array for name, array in content.items() if array.ndim})
            content = next(iter(arrays.values())) if len(arrays) == 1 else arrays
    except ValueError as error:
        if "pickle" not in str(error) and "Python objects" not in str(error):
            raise
        raise InputError(f"{path} holds pickled objects, which could run code; save plain arrays") from None
    return _in_memory(content, path, "NumPy", names)


def _in_memory(table: Any, label: str, format: str, names: list[str] | None) -> Source:
    """A NumPy array, a DataFrame, an astropy table or a mapping of columns."""
    if isinstance(table, np.ndarray) and table.dtype.names:
        columns = {name: table.reshape(-1)[name] for name in table.dtype.names}
    elif isinstance(table, np.ndarray):
        if table.ndim != 2 or len(names or ()) != table.shape[1]:
            raise InputError(
                f"{label} is an array of shape {table.shape}; name each of its columns with --names"
            )
        columns = dict(zip(names or (), table.T, strict=True))
    elif hasattr(table, "keys"):
        keys = list(table.keys())
        if len(set(keys)) < len(keys):
            raise InputError(f"{label} has two columns of one name")
        columns = {str(name): table[name] for name in keys}
    else:
        raise InputError(f"{label} is not a catalogue: give a file, a DataFrame, an astropy table or a dict")
    units = {name: getattr(values, "unit", None) for name, values in columns.items()}
    return memory_source(label, format, {name: _as_array(values) for name, values in columns.items()}, units)


def _as_array(values: Any) -> Any:
    if isinstance(mask := getattr(values, "mask", None), np.ndarray):
        return np.ma.array(np.asarray(getattr(values, "unmasked", values)), mask=mask)
    return np.asarray(values)
