"""Decide which column of a catalogue holds which quantity, and in which unit.

What a user can say about how to read a catalogue.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..physics.quantities import (
    AT_FORMATION,
    FREQUENCY_ROUTES,
    INCLINATIONS,
    QUANTITIES,
    STRAIN_ROUTES,
    conversion,
    distinct_names,
    name_and_unit,
    plain,
    recognise,
    what_is_lacking,
)
from ..runtime.errors import InputError, check_mapping, check_names, check_switch
from .table_source import TableSource


@dataclass(frozen=True)
class CatalogueOptions:
    """How to read a catalogue, where its own header does not settle it.

    Args:
        columns: By quantity, its column's name, such as {"distance": "dist_sun"}. None ignores the quantity.
        units: By quantity or column, its unit, such as {"period": "min"}. A unit given here is trusted.
        key: The table to read in an HDF5 or FITS file that has several.
        names: The columns, in order, of a file that has no header.
        skip_bad_rows: Leave out each row in which a needed value is missing or not positive.
    """

    columns: Mapping[str, str | None] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    key: str | None = None
    names: list[str] | None = None
    skip_bad_rows: bool = False

    def __post_init__(self) -> None:
        chosen = check_mapping(self.columns, QUANTITIES, "columns")
        if not isinstance(self.units, Mapping) or isinstance(self.names, str):
            raise InputError("units must map names to units, and names must be a list")
        checked = {
            "columns": {quantity: None if name is None else str(name) for quantity, name in chosen.items()},
            "units": {str(name): str(unit) for name, unit in self.units.items() if unit is not None},
            "names": None if self.names is None else distinct_names(map(str, self.names)),
            "skip_bad_rows": check_switch(self.skip_bad_rows, "skip_bad_rows"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def lacking(self, columns: list[str]) -> list[str]:
        chosen = {
            quantity for quantity, name in self.columns.items() if name and columns_called(name, columns)
        }
        found = {meaning for column in columns for meaning in recognise(column)[0]}
        return what_is_lacking(chosen | (found - set(self.columns)))


def columns_called(name: str, columns: Collection[str]) -> list[str]:
    """Those that a user's name may mean: spelled just so, or with other brackets or case, or no unit."""
    bare, unit = name_and_unit(name)
    parts = {column: name_and_unit(column) for column in columns}
    same_name = [column for column in columns if plain(parts[column][0]) == plain(bare)]
    return (
        [column for column in columns if column == name]
        or [column for column in columns if parts[column][0] == name]
        or [column for column in same_name if unit is None or plain(parts[column][1] or unit) == plain(unit)]
    )


OWN_PREFIX = "gbflow_"
"""Of the columns that `gbflow threshold` adds. They are in gbflow's units."""
LEGWORK_AMPLITUDE = "0.790569"
"""A over LEGWORK's strain h_0, which is √(5/8)."""

_LARGEST_AMPLITUDE = QUANTITIES["amplitude"].allowed[1]
_LOOKALIKES = {
    "inclination": r"incl(?!u)|iota|ι|theta_?jn|tilt|viewing|orientation|(?<![a-z])(cos_?)?(inc?|i)(?![a-z])"
    r"|^(orb(it(al)?)?|cos)inc?$|^(ci|mu)$",
    "eccentricity": r"eccen|(?<![a-z])ecc(?![a-z])",
}


@dataclass(frozen=True)
class Meaning:
    """A column, its unit and where that came from, and the factor to gbflow's unit."""

    column: str
    unit: str
    origin: str
    factor: float


class Columns:
    """What one table's columns mean.

    Args:
        wanted: Groups of quantities to read beside the signal's, each only if the table has all of it.
        is_alone: Whether the options serve this table alone.

    Attributes:
        signal: The quantities that give the frequency and the strain.
        spare_routes: Other sets that would give one of them, each with "frequency" or "strain".
        meanings: By quantity, each column to read.
        doubts: What was guessed or passed over, for the user to know.
    """

    def __init__(
        self,
        source: TableSource,
        options: CatalogueOptions,
        wanted: tuple[tuple[str, ...], ...],
        is_alone: bool,
    ) -> None:
        self._source = source
        self._options = options
        self._is_alone = is_alone
        self.doubts = list(source.remarks)
        self.found = found = self._candidates()
        if lacking := what_is_lacking(set(found)):
            raise InputError(
                f"{source.label} has no column for {' or '.join(map(repr, lacking))} "
                f"among {', '.join(source.units)}. "
                "It needs a frequency, period or separation, and an amplitude or masses and a distance; "
                f"name a column with --columns.{lacking[0]}=NAME"
                + (", or all in order with --names" if source.place == "line" else "")
            )
        routes = {
            kind: [route for route in group if set(route) <= set(found)]
            for kind, group in (("frequency", FREQUENCY_ROUTES), ("strain", STRAIN_ROUTES))
        }
        tilts = [name for name in INCLINATIONS if name in found and "strain" not in found]
        self.signal = [*routes["frequency"][0], *routes["strain"][0], *tilts[:1]]
        self.spare_routes = [(route, kind) for kind, group in routes.items() for route in group[1:]]
        extras = [name for group in wanted if set(group) <= set(found) for name in group]
        extras += ["eccentricity"] if len(found.get("eccentricity", ())) == 1 else []
        self.meanings = {name: self.meaning(name) for name in (*self.signal, *extras)}
        self._doubt_conventions()
        self._doubt_unused()

    @property
    def unused(self) -> list[str]:
        used = {meaning.column for meaning in self.meanings.values()}
        return [column for column in self._source.units if column not in used]

    def meaning(self, name: str) -> Meaning:
        column, *others = self.found[name]
        quantity = QUANTITIES[name]
        subject = f"{self._source.label}: column {column!r}"
        if others:
            listed = " and ".join(map(repr, self.found[name]))
            raise InputError(
                f"{self._source.label}: the columns {listed} could each be the {name}; "
                f"choose with --columns.{name}=NAME"
            )
        _, bare, in_name = recognise(column)
        is_usual = bare not in quantity.needs_unit.split() and (bare or not quantity.needs_unit)
        given = self._given_unit(name, column)
        stated = self._source.units[column] or in_name
        if given and stated and plain(given) != plain(stated):
            # Among several tables, a given unit is surely meant for those that state none.
            given = given if self._is_alone else None
            self.doubts.append(
                f"column {column!r} states {stated}, but another was given; it is read in {given or stated}"
            )
        for origin, unit in (
            ("given", given),
            ("header", stated),
            ("its value's", self._unit_of_value(name)),
            ("the format", self._source.conventions.get(column)),
            ("assumed", quantity.unit if is_usual else None),
        ):
            if unit is not None:
                return Meaning(column, unit, origin, conversion(unit, quantity.unit, subject))
        raise InputError(f"{subject} states no unit, and none is usual; give --units.{name}=UNIT")

    def _unit_of_value(self, name: str) -> str | None:
        """An error that states no unit has that of its value."""
        value = name.removesuffix("_error")
        meaning = self.meaning(value) if value != name and value in self.found else None
        return meaning.unit if meaning and meaning.origin != "assumed" else None

    def _given_unit(self, name: str, column: str) -> str | None:
        units = self._options.units
        own = [unit for key, unit in units.items() if column in columns_called(key, self._source.units)]
        return None if column.startswith(OWN_PREFIX) else next(iter(own), units.get(name))

    def _candidates(self) -> dict[str, list[str]]:
        """By quantity, the columns that may hold it."""
        columns = self._source.units
        found: dict[str, list[str]] = {}
        for quantity, name in self._options.columns.items():
            if name is not None:
                found[quantity] = columns_called(name, columns)
                check_names([] if found[quantity] else [name], columns, f"column of {self._source.label}:")
        chosen = {column for own in found.values() for column in own}
        last_resort = []
        for column in (column for column in columns if column not in chosen):
            for quantity in set(self._quantities_of(column)) - set(self._options.columns):
                if recognise(column)[1] == "h0":
                    last_resort.append(column)
                else:
                    found.setdefault(quantity, []).append(column)
        if list(map(plain, sorted(found.get("sin_ecliptic_latitude", ())))) == ["coslat", "sinlat"]:
            found["sin_ecliptic_latitude"].sort()
            del found["sin_ecliptic_latitude"][0]  # Erebor writes both, and they are equal
        if last_resort and not any(set(route) <= set(found) for route in STRAIN_ROUTES):
            found["amplitude"] = last_resort
        return found

    def _quantities_of(self, column: str) -> list[str]:
        meanings, name, unit = recognise(column)
        if name == "i" and not (self._source.units[column] or unit):
            return []
        if name not in ("a", "h", "h0"):
            return meanings
        # A separation, a magnitude or a height is never as small as a strain.
        size = self._typical_size(column)
        if not 0 < size < _LARGEST_AMPLITUDE:
            return ["separation"] if size > 0 and "separation" in meanings else []
        is_blip = {"f", "h", "lat", "long"} <= {recognise(c)[1] or plain(c) for c in self._source.units}
        return ["strain" if name == "h" and not is_blip else "amplitude"]

    def _typical_size(self, column: str) -> float:
        """0 if the column does not hold numbers, and that of a strain if it has no rows."""
        try:
            chunk = next(self._source.chunks([column]), None)
        except InputError as error:
            if "one real number per row" not in str(error):
                raise
            return 0.0
        if chunk is None:
            return 1e-22
        sizes = np.abs(chunk.numbers[column])
        return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0

    def _doubt_conventions(self) -> None:
        for name in self.signal:
            meaning = self.meanings[name]
            column = meaning.column
            is_guessed = name not in self._options.columns and meaning.origin == "assumed"
            if is_guessed and name in ("amplitude", "strain") and recognise(column)[1] in ("h", "h0"):
                taken = "the amplitude A" if name == "amplitude" else "the strain h, with h² = 16 A² / 5"
                self.doubts.append(
                    f"column {column!r} is taken as {taken}, but tools differ. For A give "
                    f"--columns.amplitude={column}, adding --units.amplitude=0.5 for 2A or "
                    f"--units.amplitude={LEGWORK_AMPLITUDE} for LEGWORK's strain, as in older BLIP files; "
                    f"for h give --columns.strain={column}"
                )
            if name in ("separation", "period") and AT_FORMATION in plain(column):
                self.doubts.append(
                    f"column {column!r} is the orbit at formation, and gbflow does not evolve it"
                )

    def _doubt_unused(self) -> None:
        """An inclination or an eccentricity changes the answer, so neither may be passed over in silence."""
        settled = {*self.meanings, *self._options.columns}
        for quantity, pattern in _LOOKALIKES.items():
            if settled & set(INCLINATIONS if quantity == "inclination" else [quantity]):
                continue
            for column in self.unused:
                words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column).lower()
                if not (re.search(pattern, words) or quantity in recognise(column)[0]):
                    continue
                if quantity == "inclination" and "strain" in self.meanings:
                    self.doubts.append(
                        f"{self.meanings['strain'].column!r} is taken as the strain h, so the inclination "
                        "is not used; if it is the amplitude A, give --columns.amplitude"
                    )
                    continue
                flag = "cos_inclination" if "cos" in words and quantity == "inclination" else quantity
                self.doubts.append(
                    f"column {column!r} is not used; if it is the {quantity}, give --columns.{flag}={column}"
                    f"{' and its unit' if flag == 'inclination' else ''}, and if not, --columns.{flag}=null"
                )
