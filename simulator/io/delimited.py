"""Read a text table of any length, as people and spreadsheets save them.

There are two steps. `find_header` looks through the first lines for the one that names the columns, and for
any line of units. `read_blocks` then streams the rows beneath it. Catalogues, spectra and noise curves all
go through both.
"""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np

from ..physics.quantities import KNOWN_UNITS, is_known_unit, name_and_unit, plain
from ..runtime.arrays import Floats, Ints
from ..runtime.errors import InputError
from .outputs import PathLike
from .table_source import Lacking
from .text import NOT_DATA, SEPARATORS, is_comment, is_number, line_blocks, normalised, split, split_comment

SEARCH_LINES = 1000
"""How many lines are searched for a header."""
_SAMPLE_ROWS = 50
"""How many rows are enough to show what is usual in a table."""
_COMPAS_TYPES = {"INT", "FLOAT", "BOOL", "STRING"}
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum(me|ma)?|gesamt|mean|average|median")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|###+)")


@dataclass(frozen=True)
class TableHeader:
    """The names of a text table's columns, and where its rows start.

    Attributes:
        line: The number of the last line before the rows, which is 0 if they start the file.
        separator: What separates the cells of a row.
        cells: The columns' names.
        units: By position, the units that stand in a row of their own.
        n_unnamed: How many leading columns the header leaves out, as pandas and R may do for an index.
    """

    line: int
    separator: str
    cells: list[str]
    units: dict[int, str] = field(default_factory=dict)
    n_unnamed: int = 0

    def rows(self, lines: list[str], most: int) -> list[list[str]]:
        """Return the cells of at most `most` rows beneath the header, given the file's first lines."""
        rows = (line for line in lines[self.line :] if not NOT_DATA.match(line))
        return [split(line, self.separator) for line in islice(rows, most)]

    def spans(self, row: list[str]) -> bool:
        """Tell whether a row has a cell for each name, and only blank cells beyond those."""
        return len(row) >= len(self.cells) and not any(row[len(self.cells) :])

    def fits(self, lines: list[str]) -> bool:
        """Tell whether the first rows hold numbers and one has the header's width, or there is no row."""
        rows = self.rows(lines, 3)
        return not rows or (any(map(_is_value, rows[0])) and any(map(self.spans, rows)))

    def with_separator_of(self, lines: list[str]) -> "TableHeader":
        """Return the header with the separator that gives the first row one cell for each name."""
        for separator in (self.separator, *SEPARATORS):
            header = replace(self, separator=separator)
            if [len(row) for row in header.rows(lines, 1)] == [len(self.cells)]:
                return header
        return self


def first_lines(path: PathLike) -> list[str]:
    """Return the lines of a file that are searched for a header. An empty file is refused."""
    with closing(line_blocks(path)) as blocks:  # type: ignore[type-var]
        lines = next(blocks, ([], True))[0][:SEARCH_LINES]
    if not any(line.strip() for line in lines):
        fault = "is empty" if len(lines) < SEARCH_LINES else "starts with blank lines alone"
        raise InputError(f"{path} {fault}")
    return lines


def header_or_fallback(header: TableHeader, lines: list[str]) -> TableHeader:
    """Return the `header` that `find_header` gave, if it fits the rows.

    Otherwise return any line of words above the numbers, so that an error can list the names that the table
    does have. The result has no cells if no line can be a header.
    """
    if header.cells and header.fits(lines):
        return header
    other = _header_of_any_words(lines)
    # A line that has all the names, and is no comment or title, is kept so that its bad row is reported.
    is_title = other.cells and len(other.cells) != len(header.cells)
    return other if is_title or not header.cells or is_comment(lines[header.line - 1]) else header


def find_header(lines: list[str], lacking: Lacking) -> TableHeader:
    """Return the line that lacks the fewest necessary names, or a header with no cells if none has any.

    A title may mention the names too, so among equals a line that fits the rows beneath it wins.
    """
    best = TableHeader(0, " ", [])
    n_needed = len(lacking([]))
    least = n_needed, False
    for number, line in enumerate(lines, 1):
        for separator in (separator for separator in SEPARATORS if separator in line or separator == " "):
            n_lacking = len(lacking(split_comment(line, separator)))
            if n_lacking > least[0] or n_lacking == n_needed:
                continue
            header = _header_at(number, separator, lines)
            is_title = not header.fits(lines)
            if (n_lacking, is_title) < least and not (n_lacking and is_title):
                best = header
                least = (n_lacking, is_title)
            if least == (0, False):
                return best
    return best


def _header_of_any_words(lines: list[str]) -> TableHeader:
    """Return the line above the numbers that has a word for each column, or a header with no cells."""
    start = _end_of_title(lines, 2)
    above = [number for number in range(start, 0, -1) if lines[number - 1].strip("#-=+|, \t")]
    found = TableHeader(0, " ", [])
    for number in above[:2]:  # the nearer line may hold the units of the further one
        for separator in (separator for separator in SEPARATORS if separator in lines[number - 1]):
            header = _header_at(number, separator, lines)
            if header.fits(lines) and found.line in (0, header.line):
                found = header
                break
    return found


def without_header(lines: list[str], names: list[str]) -> TableHeader:
    """Return a header that gives these names to the rows beneath any title."""
    return TableHeader(_end_of_title(lines, len(names)), " ", names).with_separator_of(lines)


def _end_of_title(lines: list[str], width: int) -> int:
    """Count the lines before the first row, which has numbers in at least half of `width` cells."""
    for number, line in enumerate(lines):
        for cells in (split(line, separator) for separator in SEPARATORS if not NOT_DATA.match(line)):
            if sum(map(_is_value, cells)) >= max(width, len(cells)) / 2:
                return number
    return 0


def _is_value(cell: str) -> bool:
    return is_number(cell) or plain(cell) in ("nan", "inf")


def _header_at(number: int, separator: str, lines: list[str]) -> TableHeader:
    """Take the line with this number as the header."""
    cells = split_comment(lines[number - 1], separator)
    while cells and not cells[-1]:
        cells.pop()
    header = _with_units(TableHeader(number, separator, cells), lines)
    # A comment need not have the rows' separator.
    return header.with_separator_of(lines) if is_comment(lines[number - 1]) else _with_index(header, lines)


def _with_units(header: TableHeader, lines: list[str]) -> TableHeader:
    """Add the units from the line beneath the names, or from the line above, where COMPAS writes them."""

    def nearest(indices: range) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the cells of each line that is not blank. One of another width has none."""
        for i in (i for i in indices if lines[i].replace(header.separator, "").strip()):
            cells = [cell.strip("[]()") for cell in split_comment(lines[i], header.separator)]
            yield i + 1, cells[: len(header.cells)] if header.spans(cells) else []

    line, units = next(nearest(range(header.line, len(lines))), (0, []))
    if not any(map(is_known_unit, units)) or any(is_number(unit) and unit != "1" for unit in units):
        line = header.line
        earlier = (cells for _, cells in nearest(range(line - 2, -1, -1)))
        units, types = next(earlier, []), next(earlier, [])
        has_types = 2 * sum(cell.upper() in _COMPAS_TYPES for cell in types) > len(header.cells)
        are_units = has_types or all(plain(unit) in KNOWN_UNITS for unit in units)
        if not (are_units and any(map(is_known_unit, units))):
            return header
    return replace(header, line=line, units={i: unit for i, unit in enumerate(units) if plain(unit)})


def _with_index(header: TableHeader, lines: list[str]) -> TableHeader:
    """Add names for one or two leading cells that the header leaves out, if they label the rows uniquely."""
    rows = header.rows(lines, _SAMPLE_ROWS)
    extra = len(rows[0]) - len(header.cells) if rows else 0
    if not 0 < extra <= 2 or len(set(map(len, rows))) > 1 or not any(row[-1] for row in rows):
        return header
    labels = [tuple(row[:extra]) for row in rows]
    are_labels = all(cell.isdigit() or not _is_value(cell) for label in labels for cell in label)
    # Among commas, 3,25 may equally be one number.
    has_decimal_comma = header.separator == "," and not any("." in cell for row in rows for cell in row)
    if not are_labels or len(set(labels)) < len(labels) or has_decimal_comma:
        return header
    units = {i + extra: unit for i, unit in header.units.items()}
    return replace(header, cells=["index"] * extra + header.cells, units=units, n_unnamed=extra)


class Block(NamedTuple):
    """Some rows of a text table: the columns that were asked for, and each row's line number and text."""

    columns: dict[str, Floats]
    lines: Ints
    texts: list[str]


def read_blocks(
    path: PathLike, header: TableHeader, positions: Mapping[str, int], allow_gaps: bool = False
) -> Iterator[Block]:
    """Yield the rows beneath the header, with the column at each of the named `positions` as numbers.

    Comments and blank rows are skipped, and a bad row is refused with its line number. With `allow_gaps`, a
    cell that holds no number becomes NaN.
    """
    parser = _RowParser(path, header, positions, allow_gaps)
    n_lines = 0
    last: list[str] = []
    for lines, is_ended in line_blocks(path):
        skip = max(header.line - n_lines, 0)
        block = parser.parse(lines[skip:], n_lines + 1 + np.arange(skip, len(lines)))
        n_lines += len(lines)
        last = (last + block.texts[-1000:])[-1000:]
        if block.texts:
            yield block
            if not is_ended and block.lines[-1] == n_lines and len(last) > _SAMPLE_ROWS:
                parser.check_not_truncated(last, n_lines)


@dataclass
class _RowParser:
    """Turns lines into numbers, with the arguments of `read_blocks`.

    NumPy parses a clean block at once. Any other block goes cell by cell, which is slower but can say what
    is wrong.
    """

    path: PathLike
    header: TableHeader
    positions: Mapping[str, int]
    allow_gaps: bool
    decimal_mark: str | None = None
    warned: set[str] = field(default_factory=set)

    def parse(self, lines: list[str], numbers: Ints) -> Block:
        """Return the rows among some lines, whose line `numbers` are given."""
        kept = [i for i, line in enumerate(lines) if line[:1].isdigit() or not NOT_DATA.match(line)]
        if len(kept) < len(lines):
            for i in np.setdiff1d(np.arange(len(lines)), kept):
                self._check_comment(lines[i], numbers[i])
        lines = [lines[i] for i in kept]
        numbers = numbers[kept]
        self._refuse_summary(lines[-_SAMPLE_ROWS:], numbers[-_SAMPLE_ROWS:])
        self.decimal_mark = self.decimal_mark or self._find_decimal_mark(lines[:SEARCH_LINES])
        text = "\n".join(lines)
        separator = self.header.separator
        if self.decimal_mark == "," and separator != "," and "." not in text:
            text = text.replace(",", ".")
        elif self.decimal_mark == "," or "\n#" in f"\n{text}" or not lines:
            return self._cell_by_cell(lines, numbers)
        text = text.replace("D", "e").replace("d", "e")
        columns = self._by_numpy(text, len(lines))
        if columns is None and self.allow_gaps and separator != " ":
            filled = re.sub(rf"(?m)(?<![^{separator}\n])(?![^{separator}\n])", "nan", text)
            columns = self._by_numpy(filled, len(lines))
        return self._cell_by_cell(lines, numbers) if columns is None else Block(columns, numbers, lines)

    def check_not_truncated(self, lines: list[str], number: int) -> None:
        """Check the last rows of a file that has no final newline.

        A file that is cut inside its last number still parses, but that cell is shorter than those above.
        """
        *earlier, cell = (split(line, self.header.separator)[-1] for line in lines)
        if np.mean([len(other) <= len(cell) for other in earlier]) < 0.02:
            sign = f"the last value, {cell!r}, is shorter than those above and has no line end after it"
            if len(self.header.cells) - 1 in self.positions.values():
                self._fail(number, f"{sign}; if the file is whole, end the line")
            self._warn_once(number, f"{sign}; check that the file is whole")

    def _by_numpy(self, text: str, n_rows: int) -> dict[str, Floats] | None:
        """Return the columns, or None if any row is bad."""
        wanted = self.positions.values()
        kinds = [(str(i), "f8" if i in wanted else "U1") for i in range(len(self.header.cells))]
        with suppress(ValueError):
            separator = self.header.separator.strip(" ") or None
            rows = np.loadtxt(text.split("\n"), kinds, None, separator, quotechar='"', ndmin=1)
            columns = {name: rows[str(i)].copy() for name, i in self.positions.items()}
            is_valid = self.allow_gaps or all(np.isfinite(column).all() for column in columns.values())
            if is_valid and len(rows) == n_rows:
                return columns
        return None

    def _refuse_summary(self, lines: list[str], numbers: Ints) -> None:
        """Refuse a row with a label such as `Total`. A label that several rows share is ordinary data."""
        labels = [next(filter(None, split(line, self.header.separator)), "") for line in lines]
        for label, number in zip(labels[1:], numbers[1:], strict=True):
            if _SUMMARY.fullmatch(plain(label).rstrip(":")) and labels.count(label) == 1:
                self._fail(number, f"{label!r} looks like a spreadsheet's summary row; remove it")

    def _check_comment(self, line: str, number: int) -> None:
        """Check that a comment hides neither a row nor the different header of a second, appended file."""
        header = self.header.cells
        cells = split_comment(line, self.header.separator)
        if len(cells) != len(header) or not is_comment(line):
            return
        names = [sorted(plain(name_and_unit(cell)[0]) for cell in row) for row in (cells, header)]
        if names[0] == names[1] and list(map(plain, cells)) != list(map(plain, header)):
            self._fail(number, "this repeats the header with other units or another order; split the file")
        if self.positions and all(is_number(cells[i]) for i in self.positions.values()):
            self._warn_once(number, "rows that start with # are left out")

    def _find_decimal_mark(self, lines: list[str]) -> str | None:
        """Return the point or comma of the first number in which it cannot be a separator of thousands."""
        for cell in (cell for line in lines for cell in split(line, self.header.separator)):
            if is_number(cell) and not _THOUSANDS.fullmatch(cell) and (mark := re.search("[.,]", cell)):
                return mark[0]
        return None

    def _cell_by_cell(self, lines: list[str], numbers: Ints) -> Block:
        header = self.header
        rows: dict[int, list[float]] = {}
        for i, line in enumerate(lines):
            cells = split(line, header.separator)
            # A row that starts with a spreadsheet's #N/A is bad data, and must not vanish as a comment.
            if cells[0].startswith("#") and not (_SPREADSHEET_ERROR.fullmatch(cells[0]) and cells[1:]):
                self._check_comment(line, numbers[i])
            elif any(cells) and cells != header.cells[header.n_unnamed :]:
                if not header.spans(cells):
                    self._check_width(cells, numbers[i], lines, is_first=not rows)
                rows[i] = [self._number(cells[at], name, numbers[i]) for name, at in self.positions.items()]
        values = np.array(list(rows.values()), float).reshape(len(rows), len(self.positions))
        columns = dict(zip(self.positions, values.T.copy(), strict=True))
        return Block(columns, numbers[list(rows)], [lines[i] for i in rows])

    def _check_width(self, cells: list[str], number: int, lines: list[str], is_first: bool) -> None:
        """Refuse a row that does not have the header's width, and suggest why.

        If most rows have as many cells and leave the extra ones blank, no value has shifted, and a warning
        is enough.
        """
        header = self.header
        rows = [split(line, header.separator) for line in lines[:_SAMPLE_ROWS]]
        if 2 * sum(len(row) == len(cells) and header.spans(row) for row in rows) >= len(rows) > 1:
            return self._warn_once(number, "a last column with no name holds a value, and is not used")
        if not any(map(is_number, cells)):
            hint = "if it is a remark, start it with #"
        elif len(cells) < len(header.cells):
            is_last = cells == split(lines[-1], header.separator)
            hint = "is the last row incomplete?" if is_last else "is a value missing?"
        elif header.separator == "," and not any("." in cell for cell in cells):
            hint = "is a comma also the decimal mark?"
        else:
            hint = "does a column lack a name, or some text its quotes?"
        names = f" (the names taken are {', '.join(header.cells)})" if is_first else ""
        self._fail(number, f"{len(cells)} values under a header of {len(header.cells)}; {hint}{names}")

    def _number(self, cell: str, column: str, line: int) -> float:
        if (found := _THOUSANDS.fullmatch(cell)) and found[1] != (self.decimal_mark or "."):
            advice = "save it with decimal points and no other marks"
            self._fail(line, f"{column} is {cell!r}, which may be a decimal or thousands; {advice}")
        value = float(normalised(cell)) if is_number(cell) else math.nan
        if not (self.allow_gaps or math.isfinite(value)):
            self._fail(line, f"{column} is {shown(cell)}, but must be a finite number")
        return value

    def _fail(self, line: int, message: str) -> NoReturn:
        raise InputError(f"{self.path}, line {line}: {message}")

    def _warn_once(self, line: int, message: str) -> None:
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(f"{self.path}, line {line}: {message}", stacklevel=2)


def shown(cell: str) -> str:
    """Return a cell's text as an error message quotes it."""
    return repr(cell[:40]) if cell else "empty"
