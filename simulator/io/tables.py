"""Read and write small tables with set columns, such as a spectrum."""

import csv
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics.quantities import conversion, plain, readings
from ..runtime.arrays import Floats, Ints
from ..runtime.errors import InputError
from . import delimited
from . import delimited as headers
from .delimited import TableHeader
from .outputs import PathLike, atomic, protect
from .text import fail, is_comment, is_number, require_small

_OTHER_NAMES = {"frequency": ["f", "freq"], "psd": ["sn", "noisepsd"], "snr_threshold": ["snr", "threshold"]}


@dataclass(frozen=True)
class Table:
    """Columns of numbers, and the line (or row) of the file that each came from."""

    path: str
    columns: dict[str, Floats]
    lines: Ints
    place: str = "line"

    def require(self, good: NDArray[np.bool_], column: str, rule: str, tolerated: float = 0) -> None:
        """Report the first row that is not `good`, with its line and value.

        It is an error, or a warning if at most `tolerated` rows fail.
        """
        if n_bad := np.count_nonzero(~good):
            row = np.argmin(good)
            others = f" (and {n_bad - 1:,} more near it)" if n_bad > 1 else ""
            where = f"{self.path}, {self.place} {self.lines[row]}"
            message = f"{where}: {column} is {self.columns[column][row]:.9g}, but {rule}{others}"
            if n_bad > tolerated:
                raise InputError(message)
            warnings.warn(message, stacklevel=2)


def read_table(
    path: PathLike,
    units: Mapping[str, str],
    optional: tuple[str, ...] = (),
    header: TableHeader | None = None,
) -> Table:
    """Read the columns named in `units`, in those units. Others are passed over.

    A file of bare numbers is taken to have those columns in order, with a warning.
    """
    protect(path)
    require_small(path)
    needed = [name for name in units if name not in optional]
    header = header or table_header(path, list(units), needed)
    if missing := [name for name in needed if not find_column(name, header.cells)]:
        found = f"among {', '.join(header.cells)}" if header.cells else "in its first lines"
        raise InputError(
            f"{path} has no column {missing[0]!r} {found}; its header must name {', '.join(needed)}"
        )
    positions = {}
    factors = {}
    for name, unit in units.items():
        if len(found_at := find_column(name, header.cells)) > 1:
            fail(path, header.line, f"column {name!r} appears {len(found_at)} times")
        for i, stated in found_at.items():
            positions[name] = i
            factors[name] = conversion(
                header.units.get(i) or stated or unit, unit, f"{path}: column {name!r}"
            )

    blocks = list(delimited.read_blocks(path, header, positions))
    columns = {
        name: factors[name] * np.concatenate([[], *(b.columns[name] for b in blocks)]) for name in positions
    }
    return Table(str(path), columns, np.concatenate([np.empty(0, np.int64), *(b.lines for b in blocks)]))


def table_header(path: PathLike, names: list[str], needed: list[str]) -> TableHeader:
    """The file's own header or, if it has only numbers, as many of `names` as it has columns."""
    require_small(path)
    lines = headers.first_lines(path)
    header = headers.find_header(lines, lambda cells: [n for n in needed if not find_column(n, cells)])
    if header.cells and (headers.fits(header, lines) or not is_comment(lines[header.line - 1])):
        return header
    if unknown := headers.any_header(lines):
        return unknown
    for size in range(max(len(needed), 2), len(names) + 1):
        if headers.fits(bare := headers.without_header(lines, names[:size]), lines):
            message = (
                f"{path} names no columns, so they are taken as {' and '.join(map(_meaning, bare.cells))}"
            )
            warnings.warn(message, stacklevel=3)
            return bare
    return header


def _meaning(name: str) -> str:
    return {"frequency": "frequency in Hz", "noise": "S_n in 1/Hz", "psd": "psd in 1/Hz"}.get(name, name)


def find_column(name: str, cells: list[str]) -> dict[int, str | None]:
    """The cells that name this column, with their units. Its own name goes before any other."""
    for names in ([plain(name)], _OTHER_NAMES.get(name, [])):
        if found := {
            i: unit for i, cell in enumerate(cells) for bare, unit in readings(cell) if bare in names
        }:
            return found
    return {}


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Write CSV whose numbers read back the same, and whose text no spreadsheet takes for a formula."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        cells = (
            c.tolist() if c.dtype.kind in "fiub" else map(_as_text, c.tolist()) for c in columns.values()
        )
        writer.writerows(zip(*cells, strict=True))


def _as_text(value: Any) -> Any:
    value = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    if not isinstance(value, str):
        return value
    value = " ".join(value.replace("\0", "").splitlines())
    is_formula = value.lstrip().startswith(("=", "+", "-", "@", "#")) and not is_number(value)
    return f"'{value}" if is_formula else value
