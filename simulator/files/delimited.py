"""Stream a text table of any length, as people and spreadsheets save them."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from .arrays import Floats, Ints
from .errors import InputError
from .outputs import PathLike
from .text import text_blocks
from .units import KNOWN_UNITS, name_and_unit, plain

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_SEARCH_LINES = 1000
_ROWS_TO_JUDGE = 50
_SUMMARIES = "total", "totals", "grandtotal", "sum", "mean", "average"
_TOO_MANY = {",": "is a comma also the decimal mark?"}
_NEEDS_QUOTES = "does a column lack a name, or some text its quotes?"

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|###+)")
_NOT_DATA = re.compile(r"[-=+|:,;\s\"]*$|\s*#(?![A-Z#]+[/!?,;\t ])")


@dataclass(frozen=True)
class Header:
    """A table's column names, and the line that they are on: 0 if the file has none."""

    line: int
    separator: str
    cells: list[str]


@dataclass(frozen=True)
class Block:
    """Some rows: the wanted columns as numbers, and each row's line number and text."""

    columns: dict[str, Floats]
    lines: Ints
    texts: list[str]


def fail(path: PathLike, line: int, message: str) -> NoReturn:
    raise InputError(f"{path}, line {line}: {message}")


def split(line: str, separator: str) -> list[str]:
    line = line if line.isascii() else unicodedata.normalize("NFKC", line).replace("\u200b", "")
    if separator == " ":
        line = re.sub(r"\s+(?=[\[(])|(?<=\S)\s+#\s.*", "", line) if line.lstrip()[:1] not in "[(" else line
        return [cell.strip("\"'") for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_normalised(cell)))


def first_lines(path: PathLike) -> list[str]:
    with closing(text_blocks(path)) as blocks:  # type: ignore[type-var]
        lines = next(blocks, "").split("\n", HEADER_SEARCH_LINES)[:HEADER_SEARCH_LINES]
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty")
    return lines


def first_row(lines: list[str]) -> str:
    return next((line for line in lines if not _NOT_DATA.match(line)), "")


def find_header(lines: list[str], lacking: Callable[[list[str]], Sized]) -> Header:
    """The line that lacks the fewest columns. A title may name them too, so one that fits the rows wins."""
    best, least = Header(0, " ", []), (len(lacking([])), False)
    for number, line in enumerate(lines, 1):
        for separator in (separator for separator in SEPARATORS if separator in line or separator == " "):
            cells = _comment_cells(line, separator)
            if len(lacking(cells)) > least[0] or len(lacking(cells)) == len(lacking([])):
                continue
            while not cells[-1]:
                cells.pop()
            header = _with_unit_row(Header(number, separator, cells), lines)
            if line.lstrip().startswith("#"):  # which need not be laid out as the rows are
                header = match_rows(header, lines)
            row = split(first_row(lines[header.line :]), header.separator)
            fits = len(row) >= len(cells) and not any(row[len(cells) :]) and any(map(is_number, row))
            if (score := (len(lacking(cells)), not fits)) < least:
                best, least = header, score
            if least == (0, False):
                return best
    return best


def _comment_cells(line: str, separator: str) -> list[str]:
    return split(re.sub(r"^\s*[#%]+\s*(\w+:\s)?", "", line).lstrip(" "), separator)


def _with_unit_row(header: Header, lines: list[str]) -> Header:
    """If the next line holds a unit for each column, the header takes them."""
    following = lines[header.line] if header.line < len(lines) else ""
    units = [cell.strip("[]()") for cell in _comment_cells(following, header.separator)]
    is_unit = [bool(KNOWN_UNITS.get(plain(unit))) for unit in units]
    if len(units) != len(header.cells) or not any(is_unit) or any(is_number(u) and u != "1" for u in units):
        return header
    cells = [
        f"{cell} [{unit}]" if plain(unit) else cell for cell, unit in zip(header.cells, units, strict=True)
    ]
    return Header(header.line + 1, header.separator, cells)


def match_rows(header: Header, lines: list[str]) -> Header:
    """The header, with the separator that gives the first row as many cells."""
    row = first_row(lines[header.line :])
    fitting = (s for s in (header.separator, *SEPARATORS) if len(split(row, s)) == len(header.cells))
    return replace(header, separator=next(fitting, header.separator))


def read_blocks(path: PathLike, header: Header, positions: Mapping[str, int]) -> Iterator[Block]:
    """The rows under the header. Comments and blank rows are passed over; a bad row is reported."""
    reader, before, text = _Reader(path, header, positions), 0, ""
    last: list[str] = []
    for text in text_blocks(path):
        lines = text.removesuffix("\n").split("\n")
        numbers, skip = before + 1 + np.arange(len(lines)), max(header.line - before, 0)
        before += len(lines)
        block = reader.read(lines[skip:], numbers[skip:])
        last = (last + block.texts[-1000:])[-1000:] if len(block.lines) and block.lines[-1] == before else []
        if len(block.lines):
            if plain(label := split(block.texts[-1], header.separator)[0]) in _SUMMARIES:
                fail(path, block.lines[-1], f"{label!r} looks like a spreadsheet's summary row; remove it")
            yield block
    if len(last) > _ROWS_TO_JUDGE and not text.endswith("\n"):
        # A file cut inside its last number still parses. It shows in a short last cell with no newline.
        *earlier, cell = (split(line, header.separator)[-1] for line in last)
        if np.mean([len(other) <= len(cell) for other in earlier]) < 0.02:
            fail(path, before, f"the file seems truncated at {cell!r}; if that value is whole, end the line")


def _normalised(text: str) -> str:
    return text.lower().replace(",", ".").replace("d", "e").replace("−", "-")


class _Reader:
    """NumPy parses a clean block. Any other goes cell by cell, which is slower and can say what is wrong."""

    def __init__(self, path: PathLike, header: Header, positions: Mapping[str, int]) -> None:
        self._path, self._header, self._positions = path, header, positions
        kinds = ["f8" if i in positions.values() else "U1" for i in range(len(header.cells))]
        self._row_type = np.dtype([(str(i), kind) for i, kind in enumerate(kinds)])
        self._decimal_mark: str | None = None
        self._has_warned = False

    def read(self, lines: list[str], numbers: Ints) -> Block:
        kept = [i for i, line in enumerate(lines) if line[:1].isdigit() or not _NOT_DATA.match(line)]
        if len(kept) < len(lines):
            for i in np.setdiff1d(np.arange(len(lines)), kept):
                self._check_comment(lines[i], numbers[i])
        lines, numbers = [lines[i] for i in kept], numbers[kept]
        self._decimal_mark = self._decimal_mark or self._find_decimal_mark(lines[:HEADER_SEARCH_LINES])
        text, separator = "\n".join(lines), self._header.separator
        if self._decimal_mark == "," and separator != "," and "." not in text:
            text = text.replace(",", ".")
        elif self._decimal_mark == "," or "\n#" in f"\n{text}" or not lines:
            return self._cell_by_cell(lines, numbers)
        with suppress(ValueError):
            clean = text.replace("D", "e").replace("d", "e").split("\n")
            rows = np.loadtxt(
                clean, self._row_type, None, separator.strip(" ") or None, quotechar='"', ndmin=1
            )
            columns = {name: rows[str(i)].copy() for name, i in self._positions.items()}
            if len(rows) == len(lines) and all(np.isfinite(column).all() for column in columns.values()):
                return Block(columns, numbers, lines)
        return self._cell_by_cell(lines, numbers)

    def _check_comment(self, line: str, number: int) -> None:
        """A comment must not hide a row that was meant, or a new header of joined files."""
        header, cells = self._header.cells, _comment_cells(line, self._header.separator)
        if len(cells) != len(header) or not line.lstrip().startswith("#"):
            return
        names = [sorted(plain(name_and_unit(cell)[0]) for cell in row) for row in (cells, header)]
        if names[0] == names[1] and list(map(plain, cells)) != list(map(plain, header)):
            fail(
                self._path,
                number,
                "this repeats the header with other units or another order; split the file",
            )
        if not self._has_warned and all(is_number(cells[i]) for i in self._positions.values()):
            self._has_warned = True
            warnings.warn(f"{self._path}, line {number}: rows that start with # are left out", stacklevel=2)

    def _find_decimal_mark(self, lines: list[str]) -> str | None:
        """From the first number whose mark cannot be one of thousands."""
        for line in lines:
            for cell in split(line, self._header.separator):
                if is_number(cell) and not _THOUSANDS.fullmatch(cell) and (mark := re.search("[.,]", cell)):
                    return mark[0]
        return None

    def _cell_by_cell(self, lines: list[str], numbers: Ints) -> Block:
        header, rows, kept = self._header.cells, [], []
        for i, line in enumerate(lines):
            cells = split(line, self._header.separator)
            # A row that starts with a spreadsheet's #N/A is bad data, and must not vanish as a comment.
            is_comment = cells[0].startswith("#") and not (
                _SPREADSHEET_ERROR.fullmatch(cells[0]) and cells[1:]
            )
            if is_comment:
                self._check_comment(line, numbers[i])
            if is_comment or cells == header or not any(cells):
                continue
            if any(cells[len(header) :]) or len(cells) < len(header):
                hint = (
                    "is the file truncated?"
                    if len(cells) < len(header)
                    else _TOO_MANY.get(self._header.separator, _NEEDS_QUOTES)
                )
                fail(self._path, numbers[i], f"{len(cells)} values under a header of {len(header)}; {hint}")
            rows.append([self._number(cells[at], name, numbers[i]) for name, at in self._positions.items()])
            kept.append(i)
        values = np.array(rows, float).reshape(len(rows), len(self._positions))
        return Block(
            dict(zip(self._positions, values.T.copy(), strict=True)), numbers[kept], [lines[i] for i in kept]
        )

    def _number(self, cell: str, column: str, line: int) -> float:
        if not is_number(cell):
            fail(
                self._path,
                line,
                f"{column} is {repr(cell[:40]) if cell else 'empty'}, but must be a finite number",
            )
        if (found := _THOUSANDS.fullmatch(cell)) and found[1] != (self._decimal_mark or "."):
            doubt = "which may be a decimal or thousands; save it with decimal points and no other marks"
            fail(self._path, line, f"{column} is {cell!r}, {doubt}")
        if not np.isfinite(value := float(_normalised(cell))):
            fail(self._path, line, f"{column} is {value}, but must be finite")
        return value
