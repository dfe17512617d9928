"""Stream the rows of a text table of any length, as people and spreadsheets save them."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Floats, Ints
from .cells import (
    NOT_DATA,
    fail,
    first_rows,
    is_comment,
    is_number,
    line_blocks,
    normalised,
    split,
    split_comment,
)
from .headers import SEARCH_LINES, Header
from .outputs import PathLike
from .units import name_and_unit, plain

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
    path: PathLike, header: Header, positions: Mapping[str, int], allow_gaps: bool = False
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
        self, path: PathLike, header: Header, positions: Mapping[str, int], allow_gaps: bool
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
