"""Read and write small text tables of numbers, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints
from .errors import InputError
from .outputs import PathLike, atomic
from .text import read_text

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_SEARCH_LINES = 200
_ROWS_TO_JUDGE_LENGTH = 50

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|###+)")
_UNIT = re.compile(r"[\[(](.*)[\])]$")
_UNIT_SPELLINGS = {
    "Msun": {"msun", "msol", "solmass", "m☉", "m⊙", "m?", "solarmass", "solarmasses"},
    "": {"", "1", "strain", "dimensionless"},
    "1/Hz": {"1/hz", "/hz", "hz^1", "hz1", "s"},
}


@dataclass(frozen=True)
class Table:
    """Columns of finite numbers, and the line of the file that each row came from."""

    path: str
    columns: dict[str, Floats]
    lines: Ints

    def require(self, good: NDArray[np.bool_], column: str, rule: str) -> None:
        """Report the first row that is not `good`, with its line and value."""
        if not good.all():
            row = np.argmin(good)
            others = f" ({(~good).sum():,} rows in all)" if (~good).sum() > 1 else ""
            value = self.columns[column][row]
            _fail(self.path, self.lines[row], f"{column} is {value:.9g}, but {rule}{others}")


def read_table(
    path: PathLike,
    units: Mapping[str, str],
    optional: tuple[str, ...] = (),
    fallback: Mapping[str, str] | None = None,
) -> Table:
    """Read the columns named in `units` or, if the file lacks one, those in `fallback`.

    Other columns, titles, comments and blank rows are passed over.
    """
    lines = read_text(path).split("\n")
    try:
        header_line, separator, header = _find_header(
            str(path), lines, [n for n in units if n not in optional]
        )
    except InputError as error:
        if not fallback or not any(line.strip() for line in lines):
            raise
        try:
            (header_line, separator, header), units = _find_header(str(path), lines, list(fallback)), fallback
        except InputError:
            raise InputError(f"{error}, or else {' and '.join(fallback)}") from None
    positions = _positions(str(path), header_line, header, units)

    rows, numbers = [], []
    for number, line in enumerate(lines[header_line:], header_line + 1):
        cells = _split(line, separator)
        if not any(cells) or _is_comment(cells) or cells == header or not line.strip("-=+|:,; \t"):
            continue
        if any(cells[len(header) :]) or len(cells) < len(header):
            hint = (
                "is the file truncated?" if len(cells) < len(header) else "is a comma also the decimal mark?"
            )
            _fail(str(path), number, f"{len(cells)} values under a header of {len(header)}; {hint}")
        rows.append([_number(cells[i], name, str(path), number) for name, i in positions.items()])
        numbers.append(number)
    if len(rows) > _ROWS_TO_JUDGE_LENGTH and numbers[-1] == len(lines):
        _refuse_cut_ending(
            str(path), [_split(lines[number - 1], separator) for number in numbers], len(lines)
        )
    values = np.array(rows, float).reshape(len(rows), len(positions))
    table = Table(str(path), dict(zip(positions, values.T.copy(), strict=True)), np.array(numbers, np.int64))
    for name, column in table.columns.items():
        table.require(np.isfinite(column), name, "must be finite")
    return table


def write_table(path: Path, columns: Mapping[str, Floats]) -> None:
    """Write CSV that reads back to the same numbers."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def _fail(path: str, line: int, message: str) -> NoReturn:
    raise InputError(f"{path}, line {line}: {message}")


def _refuse_cut_ending(path: str, rows: list[list[str]], line: int) -> None:
    """A file cut inside its last number still parses. It shows in a short last cell with no newline."""
    *earlier, last = (cells[-1] for cells in rows)
    if np.mean([len(cell) <= len(last) for cell in earlier]) < 0.02:
        _fail(path, line, f"the file seems truncated at {last!r}; if that value is whole, end the line")


def _is_comment(cells: list[str]) -> bool:
    """A row that starts with a spreadsheet's #N/A is bad data, and must not vanish as a comment."""
    is_error = _SPREADSHEET_ERROR.fullmatch(cells[0]) and len(cells) > 1
    return cells[0].startswith("#") and not is_error


def _split(line: str, separator: str) -> list[str]:
    line = line if line.isascii() else unicodedata.normalize("NFKC", line).replace("\u200b", "")
    if separator == " ":
        return [cell.strip('"') for cell in re.sub(r"\s+(?=[\[(])", "", line).split()]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def _plain(name: str) -> str:
    """A name without its case, spaces and punctuation: `Mass 1` is `mass_1`."""
    return re.sub(r"[\s_\-−.#*]", "", name.lower())


def _column_name(cell: str) -> str:
    return _plain(_UNIT.sub("", cell))


def _find_header(path: str, lines: list[str], needed: list[str]) -> tuple[int, str, list[str]]:
    """The first line that names every needed column: its number, its separator and its cells."""
    missing = needed
    for number, line in enumerate(lines[:HEADER_SEARCH_LINES], 1):
        for separator in SEPARATORS:
            cells = _split(line.lstrip("# "), separator)
            names = {_column_name(cell) for cell in cells}
            absent = [name for name in needed if _plain(name) not in names]
            if not absent:
                while not cells[-1]:
                    cells.pop()
                return number, separator, cells
            missing = min(missing, absent, key=len)
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty")
    raise InputError(f"{path} has no column {missing[0]!r}; its header must name {', '.join(needed)}")


def _positions(path: str, line: int, header: list[str], units: Mapping[str, str]) -> dict[str, int]:
    positions = {}
    for name, unit in units.items():
        found = [i for i, cell in enumerate(header) if _column_name(cell) == _plain(name)]
        if len(found) > 1:
            _fail(path, line, f"column {name!r} appears {len(found)} times")
        for i in found:
            stated = _UNIT.search(header[i])
            if stated and _plain(stated[1]) not in _UNIT_SPELLINGS.get(unit, {_plain(unit)}):
                _fail(path, line, f"column {name!r} is in {stated[1]!r}, but must be in {unit or 'no unit'}")
            positions[name] = i
    return positions


def _number(cell: str, column: str, path: str, line: int) -> float:
    # No column read here comes near a thousand, so a comma can only be a decimal mark.
    text = cell.lower().replace(",", ".").replace("d", "e").replace("−", "-")
    if not _NUMBER.fullmatch(text):
        _fail(path, line, f"{column} is {repr(cell[:40]) if cell else 'empty'}, but must be a finite number")
    return float(text)
