"""Open catalogues, among them the tables of resolved binaries that gbflow itself writes."""

import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..physics.quantities import QUANTITIES, SKY_QUANTITIES, TILTS, recognise
from ..runtime.errors import InputError, check_names
from .columns import OWN_PREFIX
from .formats.detection import open_sources
from .formats.in_memory import memory_source
from .formats.source import Chunk, Source
from .options import CatalogueOptions, columns_called
from .reading import Reader, Wanted
from .sexagesimal import in_degrees

_OWN_SIGNAL = {name: f"{OWN_PREFIX}{name}" for name in ("frequency", "strain")}
_POSITIONAL = "distance", "amplitude", "strain", *TILTS, *sorted(SKY_QUANTITIES)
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
    source: Source, options: CatalogueOptions, wanted: Wanted, is_alone: bool, convention: str
) -> Reader:
    reader = (_own_reader if _is_own(source.units) else Reader)(source, options, wanted, is_alone, convention)
    for doubt in dict.fromkeys(reader.columns.doubts):
        reader.warn(doubt)
    return reader


def _at_one_kiloparsec(source: Source) -> Source:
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
    source: Source, options: CatalogueOptions, wanted: Wanted, is_alone: bool, convention: str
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
        strains = [reader.signal(table.columns)[1] for table, _ in reader.chunks()]
    own = [chunk.numbers[column] for chunk in reader.source.chunks([column])]
    ours, theirs = (np.concatenate([[], *parts]) for parts in (strains, own))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-4, atol=0)
