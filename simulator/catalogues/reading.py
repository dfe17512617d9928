"""Understand a catalogue's columns, and read its binaries in gbflow's units."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import waveform
from ..arrays import Binaries
from ..errors import InputError, check_mapping, check_names
from ..tables import Table
from ..units import conversion, plain
from .formats import open_sources
from .quantities import FREQUENCY_ROUTES, QUANTITIES, STRAIN_ROUTES, recognise, what_is_lacking
from .source import Chunk, Source

ECCENTRIC, DISAGREEMENT = 0.01, 0.02
_LARGEST_AMPLITUDE = QUANTITIES["amplitude"].allowed[1]


@dataclass(frozen=True)
class CatalogueOptions:
    """How to read a catalogue, where its own header does not settle it.

    Args:
        columns: By quantity, its column's name, such as {"distance": "dist_sun"}. None ignores the quantity.
        units: By quantity or column, its unit, such as {"period": "min"}. A unit given here is trusted.
        key: The table to read in an HDF5 or FITS file that has several.
        names: The columns, in order, of a file that has no header.
    """

    columns: Mapping[str, str | None] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    key: str | None = None
    names: list[str] | None = None

    def __post_init__(self) -> None:
        check_mapping(self.columns, QUANTITIES, "columns")
        if not isinstance(self.units, Mapping) or isinstance(self.names, str):
            raise InputError("units must map names to units, and names must be a list")

    def lacking(self, columns: list[str]) -> list[str]:
        names = [name.strip() for column in columns for name in (column, column.partition("[")[0])]
        chosen = {quantity for quantity, column in self.columns.items() if column in names}
        found = {meaning for column in columns for meaning in recognise(column)[0]}
        return what_is_lacking(chosen | (found - set(self.columns)))


@dataclass(frozen=True)
class Meaning:
    """A column, its unit and where that came from, and the factor to gbflow's unit."""

    column: str
    unit: str
    origin: str
    factor: float


def open_catalogues(
    catalogues: Any, options: CatalogueOptions, wanted: tuple[str, ...] = ()
) -> list["Reader"]:
    """A reader for every table of one catalogue or a list of them. All are understood before any is read."""
    catalogues = catalogues if isinstance(catalogues, list | tuple) else [catalogues]
    if not catalogues:
        raise InputError("there is no catalogue to read")
    sources = [
        s for each in catalogues for s in open_sources(each, options.lacking, options.key, options.names)
    ]
    known = {*QUANTITIES, *(column for source in sources for column in source.units)}
    check_names(options.units, known, "quantity or column in units:")
    return [Reader(source, options, wanted, len(sources) == 1) for source in sources]


class Reader:
    """One table's binaries. Beside what frequency and strain need, it reads any of `wanted` that is there."""

    def __init__(
        self, source: Source, options: CatalogueOptions, wanted: tuple[str, ...], is_alone: bool
    ) -> None:
        self.source, self._options, self._is_alone = source, options, is_alone
        self._found = found = self._candidates()
        if lacking := what_is_lacking(set(found)):
            raise InputError(
                f"{source.label} has no column for {' or '.join(map(repr, lacking))} "
                f"among {', '.join(source.units)}. "
                "It needs a frequency, period or separation, and an amplitude or masses and a distance; "
                f"name a column with --columns.{lacking[0]}=NAME"
            )
        routes = [[r for r in group if set(r) <= set(found)] for group in (FREQUENCY_ROUTES, STRAIN_ROUTES)]
        tilt = [
            name for name in ("inclination", "cos_inclination") if name in found and "strain" not in found
        ]
        if "strain" in found and found.keys() & {"inclination", "cos_inclination"}:
            message = f"{source.label}: {found['strain'][0]!r} is taken as the strain h"
            message += ", so the inclination is not used"
            warnings.warn(f"{message}; if it is the amplitude A, give --columns.amplitude", stacklevel=2)
        extras = [name for name in (*wanted, "eccentricity") if name in found]
        self._signal = [*routes[0][0], *routes[1][0], *tilt[:1]]
        self.meanings = {name: self._meaning(name) for name in (*self._signal, *extras)}
        self._spare = [
            (route, kind)
            for kind, group in zip(("frequency", "strain"), routes, strict=True)
            for route in group[1:]
        ]

    def has(self, quantity: str) -> bool:
        return quantity in self._found

    def describe(self) -> dict[str, Any]:
        """What was understood."""
        columns = {
            name: {"column": m.column, "unit": m.unit, "unit_from": m.origin}
            for name, m in self.meanings.items()
        }
        unused = [
            column for column in self.source.units if column not in {m.column for m in self.meanings.values()}
        ]
        return {
            "source": self.source.label,
            "format": self.source.format,
            "columns": columns,
            "unused": unused,
        }

    def signal(self, binaries: Binaries) -> tuple[Any, Any]:
        """The frequency and strain of binaries that `chunks` gave."""
        own = {name: binaries[name] for name in self._signal}
        return waveform.frequency(own), waveform.strain(own)

    def chunks(self) -> Iterator[tuple[Table, Chunk]]:
        """Each chunk, with a table of its checked quantities."""
        label, eccentric, rows = self.source.label, 0, 0
        for chunk in self.source.chunks([meaning.column for meaning in self.meanings.values()]):
            as_given = Table(label, chunk.numbers, chunk.places, self.source.place)
            binaries = {name: self._checked(name, as_given, not rows) for name in self.meanings}
            if not rows:
                self._compare_spare_columns(binaries)
            eccentric, rows = (
                eccentric + np.sum(binaries.get("eccentricity", 0) > ECCENTRIC),
                rows + len(chunk.places),
            )
            yield Table(label, binaries, chunk.places, self.source.place), chunk
        if eccentric:
            message = f"{label}: {eccentric:,} of {rows:,} binaries have an eccentricity above {ECCENTRIC}"
            warnings.warn(f"{message}, and are treated as circular", stacklevel=2)

    def _candidates(self) -> dict[str, list[str]]:
        """By quantity, the columns that may hold it."""
        chosen, found = self._options.columns, {}
        for quantity, column in chosen.items():
            if column is not None:
                check_names([column], self.source.units, f"column of {self.source.label}:")
                found[quantity] = [column]
        for column in (column for column in self.source.units if column not in chosen.values()):
            meanings, name, _ = recognise(column)
            if name in ("a", "h"):  # a separation, a magnitude or a height is never as small as a strain
                size = self._typical_size(column)
                is_strain = 0 < size < _LARGEST_AMPLITUDE
                meanings = [m for m in meanings if size > 0 and is_strain == (m != "separation")]
            elif name == "i" and not (self.source.units[column] or recognise(column)[2]):
                message = (
                    f"{self.source.label}: column {column!r} is not used; if it is the inclination, give"
                )
                warnings.warn(f"{message} --columns.inclination={column} and its unit", stacklevel=2)
                meanings = []
            for quantity in set(meanings) - set(chosen):
                found.setdefault(quantity, []).append(column)
        return found

    def _typical_size(self, column: str) -> float:
        """0 if the column does not hold numbers, and that of a strain if it has no rows."""
        try:
            chunk = next(self.source.chunks([column]), None)
        except InputError:
            if len(self.source.units) < 4:  # so the column is needed, and its fault is the one to report
                raise
            return 0.0
        return 1e-22 if chunk is None else float(np.median(np.nan_to_num(np.abs(chunk.numbers[column]))))

    def _meaning(self, name: str) -> Meaning:
        (column, *others), quantity, label = self._found[name], QUANTITIES[name], self.source.label
        if others:
            listed = " and ".join(repr(each.strip()) for each in (column, *others))
            raise InputError(
                f"{label}: the columns {listed} could each be the {name}; choose with --columns.{name}=NAME"
            )
        _, bare, in_name = recognise(column)
        is_usual = bare not in quantity.needs_unit.split() and (bare or not quantity.needs_unit)
        given, stated = (
            self._options.units.get(column, self._options.units.get(name)),
            self.source.units[column] or in_name,
        )
        if given and stated and plain(str(given)) != plain(stated):
            # Among several tables, a given unit is surely meant for those that state none.
            given, used = (given, given) if self._is_alone else (None, stated)
            warnings.warn(
                f"{label}: column {column!r} states {stated}, but another was given; it is read in {used}",
                stacklevel=2,
            )
        for origin, unit in (
            ("given", given),
            ("header", stated),
            ("the format", self.source.conventions.get(column)),
            ("assumed", quantity.unit if is_usual else None),
        ):
            if unit is not None:
                return Meaning(
                    column,
                    str(unit),
                    origin,
                    conversion(str(unit), quantity.unit, f"{label}: column {column!r}"),
                )
        raise InputError(
            f"{label}: column {column!r} states no unit, and none is usual; give --units.{name}=UNIT"
        )

    def _checked(self, name: str, as_given: Table, is_first: bool) -> Any:
        meaning, quantity = self.meanings[name], QUANTITIES[name]
        values = as_given.columns[meaning.column]
        values = values * meaning.factor if meaning.factor != 1 else values
        (low, high), hint = (
            quantity.allowed,
            f"give its unit with --units.{name}=UNIT" if quantity.unit else "is it scaled?",
        )
        if not low < values.min() <= values.max() < high:
            as_given.require(np.isfinite(values), meaning.column, "must be finite")
            as_given.require(
                values > low, meaning.column, f"must be above {round(low / meaning.factor, 3) + 0:g}"
            )
            as_given.require(
                values < high, meaning.column, f"must be below {high / meaning.factor:.4g}; {hint}"
            )
        if is_first and meaning.origin != "given":
            typical = np.quantile(values, 0.9)
            if name == "inclination" and len(values) >= 20 and -1 <= values.min() < 0 < values.max() <= 1:
                raise InputError(
                    f"{self.source.label}: column {meaning.column!r} lies between -1 and 1, like a cosine; "
                    f"give --columns.cos_inclination={meaning.column}, or --units.inclination=rad"
                )
            if not quantity.usual[0] <= typical <= quantity.usual[1]:
                raise InputError(
                    f"{self.source.label}: column {meaning.column!r} reaches {typical / meaning.factor:.3g}, "
                    f"which is implausible for a Galactic binary's {name}"
                    f"{meaning.unit and ' in '}{meaning.unit}; {hint}"
                )
        return values

    def _compare_spare_columns(self, binaries: Binaries) -> None:
        """Where other columns also give the frequency or the strain, warn if they give another."""
        used = dict(zip(("frequency", "strain"), self.signal(binaries), strict=True))
        for route, kind in self._spare:
            try:
                meanings = {name: self._meaning(name) for name in route}
                numbers = next(self.source.chunks([meaning.column for meaning in meanings.values()])).numbers
            except InputError:
                continue  # a column that is not needed may be unreadable
            other = {name: numbers[meaning.column] * meaning.factor for name, meaning in meanings.items()}
            if kind == "strain":
                other |= {n: binaries[n] for n in self._signal if "inclination" in n} | {
                    "frequency": used["frequency"]
                }
            size = min(len(used[kind]), *map(len, other.values()))
            with np.errstate(all="ignore"):
                ratio = np.median(
                    getattr(waveform, kind)({n: v[:size] for n, v in other.items()}) / used[kind][:size]
                )
            if abs(ratio - 1) > DISAGREEMENT:
                spare = ", ".join(meaning.column for meaning in meanings.values())
                warnings.warn(
                    f"{self.source.label}: {spare} would give {ratio:.3g} times the {kind} that is used",
                    stacklevel=2,
                )
