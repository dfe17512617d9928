"""Sky positions in hours or degrees, minutes and seconds."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..files.units import plain
from ..physics.quantities import QUANTITIES, SKY_QUANTITIES, recognise
from ..runtime.arrays import Floats, Ints
from .formats.hdf5_layout import as_text
from .formats.source import Chunk, Source
from .options import CatalogueOptions, columns_called

_SECONDS = r"(\d{1,2}(?:[.,]\d*)?)"
_ANGLE = re.compile(
    rf"([-+−–]?)\s*(\d{{1,3}})\s*([hd°:\s])\s*{_SECONDS}(?:\s*[m'′:\s]\s*{_SECONDS})?[ms'′″\"”]*",
    re.IGNORECASE,
)
_ANGLES = {name for name in SKY_QUANTITIES if QUANTITIES[name].unit}


def in_degrees(source: Source, options: CatalogueOptions) -> Source:
    """The table, with any such columns as decimal degrees."""
    quantities = {column: set(recognise(column)[0]) & _ANGLES for column in source.units}
    for name in _ANGLES & options.columns.keys():
        quantities |= {column: {name} for column in columns_called(options.columns[name] or "", source.units)}
    candidates = [column for column, own in quantities.items() if own]
    if not candidates or not (first := next(source.chunks([]), None)):
        return source
    rows = first.take(np.arange(min(len(first.places), 20)))
    per_unit = {}
    for column in candidates:
        if rows[column].dtype.kind in "OSU" and any(
            _ANGLE.fullmatch(as_text(c).strip()) for c in rows[column]
        ):
            unit = plain(options.units.get(column) or source.units[column] or recognise(column)[2] or "")
            is_hours = quantities[column] == {"right_ascension"} and not unit.startswith(("d", "°"))
            per_unit[column] = 15.0 if is_hours else 1.0
    if not per_unit:
        return source

    def chunks(names: list[str]) -> Iterator[Chunk]:
        for chunk in source.chunks(names):
            degrees = {column: _parsed(chunk.cells(column), own) for column, own in per_unit.items()}

            def take(rows: Ints, chunk: Chunk = chunk, degrees: Any = degrees) -> dict[str, Any]:
                return chunk.take(rows) | {column: own[rows] for column, own in degrees.items()}

            yield replace(chunk, numbers=chunk.numbers | degrees, take=take)

    return replace(source, units=source.units | dict.fromkeys(per_unit, "deg"), chunks=chunks)


def _parsed(cells: Any, degrees_per_unit: float) -> Floats:
    """NaN where a cell is no such angle. Its own mark of hours or degrees overrules the column's."""
    degrees = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if found := _ANGLE.fullmatch(as_text(cell).strip()):
            sign, whole, mark, *parts = found.groups()
            minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
            scale = {"h": 15.0, "d": 1.0, "°": 1.0}.get(mark.lower(), degrees_per_unit)
            if max(minutes, seconds) <= 60:
                degrees[row] = (
                    (1 if sign in "+" else -1) * scale * (int(whole) + minutes / 60 + seconds / 3600)
                )
    return degrees
