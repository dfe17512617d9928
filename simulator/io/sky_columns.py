"""A catalogue's sky positions, from any of three frames to ecliptic angles.

Sky positions in hours or degrees, minutes and seconds.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..physics import sky
from ..physics.quantities import QUANTITIES, SKY_QUANTITIES, conversion, plain, recognise, sky_routes
from ..runtime.arrays import Binaries, Floats, Ints
from ..runtime.errors import InputError
from .columns import CatalogueOptions, Columns, Meaning, columns_called
from .hdf5 import as_text
from .table_source import Chunk, TableSource

_SECONDS = r"(\d{1,2}(?:[.,]\d*)?)"
_ANGLE = re.compile(
    rf"([-+−–]?)\s*(\d{{1,3}})\s*([hd°:\s])\s*{_SECONDS}(?:\s*[m'′:\s]\s*{_SECONDS})?[ms'′″\"”]*",
    re.IGNORECASE,
)
_ANGLES = {name for name in SKY_QUANTITIES if QUANTITIES[name].unit}


def in_degrees(source: TableSource, options: CatalogueOptions) -> TableSource:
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


_ENOUGH_ROWS = 20
"""So many binaries are never all within 6° by 3° of a frame's origin, so such values are radians."""
_FRAMELESS = "lat", "latitude"


class SkyColumns:
    """Raises `InputError` if the table seems to have positions that it cannot use.

    With `is_measured` they are a fit's, and may all be blank.

    Attributes:
        frame: "ecliptic", "icrs", "galactic", or None if the table has no positions.
        meanings: The longitude, which an ecliptic table may lack, and the latitude or its sine.
        doubts: What was guessed, for the user to know.
    """

    def __init__(
        self, source: TableSource, options: CatalogueOptions, columns: Columns, is_measured: bool
    ) -> None:
        self._source = source
        self._is_measured = is_measured
        found = SKY_QUANTITIES & columns.found.keys()
        routes = sky_routes(found)
        routes.sort(key=lambda route: not set(route) & options.columns.keys())
        self.frame = routes[0][0] if routes else None
        names = routes[0][1:] if routes else ()
        self.meanings = {name: columns.meaning(name) for name in names if name in found}
        self.doubts = [
            f"column {columns.found[name][0]!r} is not used, because it is only half of a sky position"
            for name in sorted(() if routes else found)
        ]
        if self.meanings and (first := next(source.chunks(self.columns), None)):
            blank = [column for column in self.columns if np.isnan(first.numbers[column]).all()]
            if blank and not is_measured:
                raise InputError(
                    f"{source.label}: column {blank[0]!r} holds no number; give angles in "
                    f"degrees or radians, or ignore the sky with {self._ignoring}"
                )
            if blank:
                return
            self._settle_units(first)
            for name in self.meanings.keys() - options.columns.keys():
                self._doubt_name(name, first)

    @property
    def columns(self) -> list[str]:
        return [meaning.column for meaning in self.meanings.values()]

    def _doubt_name(self, name: str, chunk: Chunk) -> None:
        """Some names have another common meaning."""
        column = self.meanings[name].column
        word = recognise(column)[1]
        values = chunk.numbers[column]
        ignore = f"if it is not, give --columns.{name}=null"
        if self._source.format.startswith("GLASS"):
            return
        if word in _FRAMELESS:
            self.doubts.append(
                f"column {column!r} is taken as the ecliptic latitude; for another frame, "
                "give --columns.galactic_latitude and --columns.galactic_longitude"
            )
        elif column == "L" or (word in ("beta", "β") and len(self.meanings) == 1):
            self.doubts.append(f"column {column!r} is taken as the {name.replace('_', ' ')}; {ignore}")
        elif word == "coslat" and len(values) >= _ENOUGH_ROWS and np.nanmin(values) >= 0:
            self.doubts.append(
                f"column {column!r} is taken as sin β, as in GLASS, but is never negative; {ignore}"
            )

    def _settle_units(self, chunk: Chunk) -> None:
        """Both degrees and radians are usual, so the bulk of the values decides, or else the other angle."""
        angles = {name: meaning for name, meaning in self.meanings.items() if QUANTITIES[name].unit}
        unstated = {name: meaning for name, meaning in angles.items() if meaning.origin == "assumed"}
        sizes = {name: np.nanquantile(np.abs(chunk.numbers[m.column]), 0.9) for name, m in unstated.items()}
        # A latitude up to π may be a colatitude, which is refused below.
        large = [name for name, size in sizes.items() if size > max(self._most(name), 3.1416)]
        unit = "deg" if large or any(meaning.factor != 1 for meaning in angles.values()) else "rad"
        is_few = len(chunk.places) < _ENOUGH_ROWS
        for name, meaning in unstated.items():
            column = meaning.column
            factor = conversion(unit, "rad", column)
            self.meanings[name] = replace(meaning, unit=unit, origin="its values", factor=factor)
            if unit == "rad" and is_few and not self._source.format.startswith("GLASS"):
                self.doubts.append(f"column {column!r} is taken as radians; if not, give --units.{name}=deg")
            elif unit == "deg" and name not in large:
                self.doubts.append(f"column {column!r} is taken as degrees; if not, give --units.{name}=rad")
            elif name == "right_ascension" and unit == "deg" and np.nanmax(chunk.numbers[column]) <= 24:
                self.doubts.append(
                    f"column {column!r} is taken as degrees; if it is in hours, give --units.{name}=hourangle"
                )

    def _most(self, name: str) -> float:
        """A fit's longitudes may stray past a whole turn."""
        most = QUANTITIES[name].allowed[1]
        return 1.25 * most if self._is_measured and most > np.pi else most

    @property
    def _ignoring(self) -> str:
        return " ".join(f"--columns.{name}=null" for name in self.meanings)

    def read(self, chunk: Chunk, polarization: Floats | None = None) -> Binaries:
        """The columns `sky.SKY`, or the latitude alone. A row with no position has NaN.

        Any `polarization` is in the positions' frame, and is returned in the ecliptic one too.
        """
        given = {name: self._checked(name, meaning, chunk) for name, meaning in self.meanings.items()}
        found = sky.to_ecliptic(given)
        if polarization is not None and self.frame not in (None, "ecliptic"):
            longitude, latitude = given.values()
            found["polarization"] = sky.ecliptic_polarization(
                str(self.frame), longitude, latitude, polarization
            )
        return found

    def _checked(self, name: str, meaning: Meaning, chunk: Chunk) -> np.ndarray:
        values = chunk.numbers[meaning.column] * meaning.factor
        most = self._most(name)
        if len(bad := np.flatnonzero(np.abs(values) > most)):
            is_colatitude = 1.5 < most < 2 and 0 <= np.nanmin(values) <= np.nanmax(values) < 3.1416
            hint = "is it a colatitude?" if is_colatitude else f"give its unit with --units.{name}=UNIT"
            raise InputError(
                f"{self._source.label}, {self._source.place} {chunk.places[bad[0]]}: {meaning.column} is "
                f"{values[bad[0]] / meaning.factor:.6g}, "
                f"but must lie within ±{most / meaning.factor:.4g}; {hint}"
            )
        return values
