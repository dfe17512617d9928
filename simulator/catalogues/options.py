"""What a user can say about how to read a catalogue."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..files.units import distinct_names, name_and_unit, plain
from ..physics.quantities import QUANTITIES, recognise, what_is_lacking
from ..runtime.errors import InputError, check_mapping, check_switch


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
