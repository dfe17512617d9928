"""Stream the rows of a text table of any length, as people and spreadsheets save them.

Find the line that names a text table's columns, and any line that gives their units.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..physics.quantities import KNOWN_UNITS, is_known_unit, name_and_unit, plain
from ..runtime.arrays import Floats, Ints
from ..runtime.errors import InputError
from .outputs import PathLike
from .text import (
    NOT_DATA,
    SEPARATORS,
    fail,
    first_rows,
    is_comment,
    is_number,
    line_blocks,
    normalised,
    split,
    split_comment,
)

SEARCH_LINES = 1000
_ROWS_TO_FIT = 3
_ROWS_TO_JUDGE_INDEX = 50
_COMPAS_TYPES = {"INT", "FLOAT", "BOOL", "STRING"}


@dataclass(frozen=True)
class TableHeader:
    """A table's column names.

    Attributes:
        line: The last line before the rows, which is 0 if they start the file.
        units: By position, the units that stand in a row of their own.
        n_unnamed: How many leading columns the file leaves out of its header, as pandas and R may an index.
    """

    line: int
    separator: str
    cells: list[str]
    units: dict[int, str] = field(default_factory=dict)
    n_unnamed: int = 0


def first_lines(path: PathLike) -> list[str]:
    with closing(line_blocks(path)) as blocks:  # type: ignore[type-var]
        lines = next(blocks, ([], True))[0][:SEARCH_LINES]
    if not any(line.strip() for line in lines):
        raise InputError(
            f"{path} is empty" if len(lines) < SEARCH_LINES else f"{path} starts with blank lines alone"
        )
    return lines


def find_header(lines: list[str], lacking: Callable[[list[str]], Sized]) -> TableHeader:
    """The line that lacks the fewest columns. A title may name them too, so one that fits the rows wins.

    It has no cells if no line is likely.
    """
    best = TableHeader(0, " ", [])
    least = len(lacking([])), False
    for number, line in enumerate(lines, 1):
        for separator in (separator for separator in SEPARATORS if separator in line or separator == " "):
            cells = split_comment(line, separator)
            n_lacking = len(lacking(cells))
            if n_lacking > least[0] or n_lacking == len(lacking([])):
                continue
            header = _header_at(number, separator, lines)
            is_title = not fits(header, lines)
            if (n_lacking, is_title) < least and not (n_lacking and is_title):
                best = header
                least = (n_lacking, is_title)
            if least == (0, False):
                return best
    return best


def any_header(lines: list[str]) -> TableHeader | None:
    """The line above the numbers that has a word for each column, whatever the words."""
    start = line_before_numbers(lines, 2)
    above = [number for number in range(start, 0, -1) if lines[number - 1].strip("#-=+|, \t")]
    found = None
    for number in above[:2]:  # the nearer may hold the units
        for separator in (separator for separator in SEPARATORS if separator in lines[number - 1]):
            header = _header_at(number, separator, lines)
            if fits(header, lines) and (not found or header.line == found.line):
                found = header
                break
    return found


def without_header(lines: list[str], names: list[str]) -> TableHeader:
    """These names, for the rows beneath any title."""
    return match_rows(TableHeader(line_before_numbers(lines, len(names)), " ", names), lines)


def fits(header: TableHeader, lines: list[str]) -> bool:
    """Whether one of the first rows has a cell for each name, or there is no row."""
    width = len(header.cells)
    rows = first_rows(lines[header.line :], header.separator, _ROWS_TO_FIT)
    starts_with_numbers = not rows or any(map(_is_value, rows[0]))
    return starts_with_numbers and (
        not rows or any(len(row) >= width and not any(row[width:]) for row in rows)
    )


def match_rows(header: TableHeader, lines: list[str]) -> TableHeader:
    """The header, with the separator that gives the first row as many cells."""
    for separator in (header.separator, *SEPARATORS):
        if [len(row) for row in first_rows(lines[header.line :], separator, 1)] == [len(header.cells)]:
            return replace(header, separator=separator)
    return header


def line_before_numbers(lines: list[str], count: int) -> int:
    """The last line of any title. A row has numbers, good or bad, in at least half of `count` cells."""
    for number, line in enumerate(lines):
        for cells in (split(line, separator) for separator in SEPARATORS if not NOT_DATA.match(line)):
            if sum(map(_is_value, cells)) >= max(count, len(cells)) / 2:
                return number
    return 0


def _is_value(cell: str) -> bool:
    return is_number(cell) or plain(cell) in ("nan", "inf")


def _header_at(number: int, separator: str, lines: list[str]) -> TableHeader:
    cells = split_comment(lines[number - 1], separator)
    while cells and not cells[-1]:
        cells.pop()
    header = _with_units(TableHeader(number, separator, cells), lines)
    # A comment need not be laid out as the rows are.
    return match_rows(header, lines) if is_comment(lines[number - 1]) else _with_index(header, lines)


def _with_units(header: TableHeader, lines: list[str]) -> TableHeader:
    """Take the units from the line beneath the names, or from the one above, as COMPAS writes them."""

    def cells_of(line: str) -> list[str]:
        cells = [cell.strip("[]()") for cell in split_comment(line, header.separator)]
        width = len(header.cells)
        return cells[:width] if len(cells) >= width and not any(cells[width:]) else []

    def is_blank(line: str) -> bool:
        return not line.replace(header.separator, "").strip()

    def by_position(units: list[str]) -> dict[int, str]:
        return {i: unit for i, unit in enumerate(units) if plain(unit)}

    after = next((i for i in range(header.line, len(lines)) if not is_blank(lines[i])), header.line - 1)
    beneath = cells_of(lines[after]) if after >= header.line else []
    if any(map(is_known_unit, beneath)) and not any(is_number(unit) and unit != "1" for unit in beneath):
        return replace(header, line=after + 1, units=by_position(beneath))
    earlier = (line for line in reversed(lines[: header.line - 1]) if not is_blank(line))
    above, types = (cells_of(next(earlier, "")) for _ in range(2))
    has_types = 2 * sum(cell.upper() in _COMPAS_TYPES for cell in types) > len(header.cells)
    if any(map(is_known_unit, above)) and (has_types or all(plain(unit) in KNOWN_UNITS for unit in above)):
        return replace(header, units=by_position(above))
    return header


def _with_index(header: TableHeader, lines: list[str]) -> TableHeader:
    """Name the leading cells that every row has beyond the header's, if they tell the rows apart."""
    rows = first_rows(lines[header.line :], header.separator, _ROWS_TO_JUDGE_INDEX)
    extra = len(rows[0]) - len(header.cells) if rows else 0
    if (
        not 0 < extra <= 2
        or any(len(row) != len(rows[0]) for row in rows)
        or not any(row[-1] for row in rows)
    ):
        return header
    labels = [tuple(row[:extra]) for row in rows]
    are_labels = all(cell.isdigit() or not _is_value(cell) for label in labels for cell in label)
    # Beside commas, 3,25 may as well be one number.
    has_decimal_comma = header.separator == "," and not any("." in cell for row in rows for cell in row)
    if not are_labels or len(set(labels)) < len(labels) or has_decimal_comma:
        return header
    units = {i + extra: unit for i, unit in header.units.items()}
    return replace(header, cells=["index"] * extra + header.cells, units=units, n_unnamed=extra)


_ROWS_TO_JUDGE = 50
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum(me|ma)?|gesamt|mean|average|median")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|###+)")


@dataclass(frozen=True)
class Block:
    """Some rows: the wanted columns as numbers, and each row's line number and text."""

    columns: dict[str, Floats]
    lines: Ints
    texts: list[str]


def read_blocks(
    path: PathLike, header: TableHeader, positions: Mapping[str, int], allow_gaps: bool = False
) -> Iterator[Block]:
    """The rows under the header. Comments and blank rows are passed over; a bad row is reported.

    With `allow_gaps`, a cell that holds no number is NaN.
    """
    reader = _Reader(path, header, positions, allow_gaps)
    before = 0
    is_ended = True
    last: list[str] = []
    for lines, is_ended in line_blocks(path):  # noqa: B007
        numbers = before + 1 + np.arange(len(lines))
        skip = max(header.line - before, 0)
        before += len(lines)
        block = reader.read(lines[skip:], numbers[skip:])
        last = (last + block.texts[-1000:])[-1000:] if len(block.lines) and block.lines[-1] == before else []
        if len(block.lines):
            yield block
    if len(last) > _ROWS_TO_JUDGE and not is_ended:
        # A file cut inside its last number still parses. It shows in a short last cell with no newline.
        *earlier, cell = (split(line, header.separator)[-1] for line in last)
        if np.mean([len(other) <= len(cell) for other in earlier]) < 0.02:
            doubt = f"the last value, {cell!r}, is shorter than those above and has no line end after it"
            if len(header.cells) - 1 in positions.values():
                fail(path, before, f"{doubt}; if the file is whole, end the line")
            warnings.warn(f"{path}, line {before}: {doubt}; check that the file is whole", stacklevel=2)


class _Reader:
    """NumPy parses a clean block. Any other goes cell by cell, which is slower and can say what is wrong."""

    def __init__(
        self, path: PathLike, header: TableHeader, positions: Mapping[str, int], allow_gaps: bool
    ) -> None:
        self._path = path
        self._header = header
        self._positions = positions
        self._allow_gaps = allow_gaps
        kinds = ["f8" if i in positions.values() else "U1" for i in range(len(header.cells))]
        self._row_type = np.dtype([(str(i), kind) for i, kind in enumerate(kinds)])
        self._decimal_mark: str | None = None
        self._said: set[str] = set()

    def read(self, lines: list[str], numbers: Ints) -> Block:
        kept = [i for i, line in enumerate(lines) if line[:1].isdigit() or not NOT_DATA.match(line)]
        if len(kept) < len(lines):
            for i in np.setdiff1d(np.arange(len(lines)), kept):
                self._check_comment(lines[i], numbers[i])
        lines = [lines[i] for i in kept]
        numbers = numbers[kept]
        self._refuse_summary(lines[-_ROWS_TO_JUDGE:], numbers[-_ROWS_TO_JUDGE:])
        self._decimal_mark = self._decimal_mark or self._find_decimal_mark(lines[:SEARCH_LINES])
        text = "\n".join(lines)
        separator = self._header.separator
        if self._decimal_mark == "," and separator != "," and "." not in text:
            text = text.replace(",", ".")
        elif self._decimal_mark == "," or "\n#" in f"\n{text}" or not lines:
            return self._cell_by_cell(lines, numbers)
        text = text.replace("D", "e").replace("d", "e")
        columns = self._parse(text)
        if columns is None and self._allow_gaps and separator != " ":
            columns = self._parse(re.sub(rf"(?m)(?<![^{separator}\n])(?![^{separator}\n])", "nan", text))
        if columns is None or any(len(column) != len(lines) for column in columns.values()):
            return self._cell_by_cell(lines, numbers)
        return Block(columns, numbers, lines)

    def _parse(self, text: str) -> dict[str, Floats] | None:
        with suppress(ValueError):
            separator = self._header.separator.strip(" ") or None
            rows = np.loadtxt(text.split("\n"), self._row_type, None, separator, quotechar='"', ndmin=1)
            columns = {name: rows[str(i)].copy() for name, i in self._positions.items()}
            if self._allow_gaps or all(np.isfinite(column).all() for column in columns.values()):
                return columns
        return None

    def _refuse_summary(self, lines: list[str], numbers: Ints) -> None:
        """A label such as `Total` near the end. One that several rows share is a column's own value."""
        labels = [next(filter(None, split(line, self._header.separator)), "") for line in lines]
        for label, number in zip(labels[1:], numbers[1:], strict=True):
            if _SUMMARY.fullmatch(plain(label).rstrip(":")) and labels.count(label) == 1:
                fail(self._path, number, f"{label!r} looks like a spreadsheet's summary row; remove it")

    def _check_comment(self, line: str, number: int) -> None:
        """A comment must not hide a row that was meant, or a new header of joined files."""
        header = self._header.cells
        cells = split_comment(line, self._header.separator)
        if len(cells) != len(header) or not is_comment(line):
            return
        names = [sorted(plain(name_and_unit(cell)[0]) for cell in row) for row in (cells, header)]
        if names[0] == names[1] and list(map(plain, cells)) != list(map(plain, header)):
            message = "this repeats the header with other units or another order; split the file"
            fail(self._path, number, message)
        if all(is_number(cells[i]) for i in self._positions.values()) and self._positions:
            self._warn_once(number, "rows that start with # are left out")

    def _find_decimal_mark(self, lines: list[str]) -> str | None:
        """From the first number whose mark cannot be one of thousands."""
        for line in lines:
            for cell in split(line, self._header.separator):
                if is_number(cell) and not _THOUSANDS.fullmatch(cell) and (mark := re.search("[.,]", cell)):
                    return mark[0]
        return None

    def _cell_by_cell(self, lines: list[str], numbers: Ints) -> Block:
        header = self._header.cells
        rows: list[list[float]] = []
        kept = []
        for i, line in enumerate(lines):
            cells = split(line, self._header.separator)
            # A row that starts with a spreadsheet's #N/A is bad data, and must not vanish as a comment.
            is_remark = cells[0].startswith("#") and not (
                _SPREADSHEET_ERROR.fullmatch(cells[0]) and cells[1:]
            )
            if is_remark:
                self._check_comment(line, numbers[i])
            if is_remark or cells == header[self._header.n_unnamed :] or not any(cells):
                continue
            if any(cells[len(header) :]) and self._is_unnamed_column(len(cells), lines):
                self._warn_once(numbers[i], "a last column with no name holds a value, and is not used")
            elif any(cells[len(header) :]) or len(cells) < len(header):
                hint = self._why_misshapen(cells, is_last=i == len(lines) - 1, is_first=not rows)
                fail(self._path, numbers[i], f"{len(cells)} values under a header of {len(header)}; {hint}")
            rows.append([self._number(cells[at], name, numbers[i]) for name, at in self._positions.items()])
            kept.append(i)
        values = np.array(rows, float).reshape(len(rows), len(self._positions))
        columns = dict(zip(self._positions, values.T.copy(), strict=True))
        return Block(columns, numbers[kept], [lines[i] for i in kept])

    def _is_unnamed_column(self, n_cells: int, lines: list[str]) -> bool:
        """Whether most rows have so many cells, and leave the extra ones blank. Then none has shifted."""
        rows = first_rows(lines, self._header.separator, _ROWS_TO_JUDGE)
        width = len(self._header.cells)
        return 2 * sum(len(row) == n_cells and not any(row[width:]) for row in rows) >= len(rows) > 1

    def _warn_once(self, line: int, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(f"{self._path}, line {line}: {message}", stacklevel=2)

    def _why_misshapen(self, cells: list[str], is_last: bool, is_first: bool) -> str:
        if not any(map(is_number, cells)):
            return "if it is a remark, start it with #"
        if len(cells) < len(self._header.cells):
            hint = "is the last row incomplete?" if is_last else "is a value missing?"
        elif self._header.separator == "," and not any("." in cell for cell in cells):
            hint = "is a comma also the decimal mark?"
        else:
            hint = "does a column lack a name, or some text its quotes?"
        return f"{hint} The names taken are {', '.join(self._header.cells)}" if is_first else hint

    def _number(self, cell: str, column: str, line: int) -> float:
        if (found := _THOUSANDS.fullmatch(cell)) and found[1] != (self._decimal_mark or "."):
            doubt = "which may be a decimal or thousands; save it with decimal points and no other marks"
            fail(self._path, line, f"{column} is {cell!r}, {doubt}")
        value = float(normalised(cell)) if is_number(cell) else math.nan
        if not (self._allow_gaps or math.isfinite(value)):
            fail(self._path, line, f"{column} is {shown(cell)}, but must be a finite number")
        return value


def shown(cell: str) -> str:
    return repr(cell[:40]) if cell else "empty"
