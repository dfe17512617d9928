"""Find the line that names a text table's columns, and any line that gives their units."""

from collections.abc import Callable, Sized
from contextlib import closing
from dataclasses import dataclass, field, replace

from ..runtime.errors import InputError
from .cells import NOT_DATA, SEPARATORS, first_rows, is_comment, is_number, line_blocks, split, split_comment
from .outputs import PathLike
from .units import KNOWN_UNITS, is_known_unit, plain

SEARCH_LINES = 1000
_ROWS_TO_FIT = 3
_ROWS_TO_JUDGE_INDEX = 50
_COMPAS_TYPES = {"INT", "FLOAT", "BOOL", "STRING"}


@dataclass(frozen=True)
class Header:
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


def find_header(lines: list[str], lacking: Callable[[list[str]], Sized]) -> Header:
    """The line that lacks the fewest columns. A title may name them too, so one that fits the rows wins.

    It has no cells if no line is likely.
    """
    best = Header(0, " ", [])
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


def any_header(lines: list[str]) -> Header | None:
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


def without_header(lines: list[str], names: list[str]) -> Header:
    """These names, for the rows beneath any title."""
    return match_rows(Header(line_before_numbers(lines, len(names)), " ", names), lines)


def fits(header: Header, lines: list[str]) -> bool:
    """Whether one of the first rows has a cell for each name, or there is no row."""
    width = len(header.cells)
    rows = first_rows(lines[header.line :], header.separator, _ROWS_TO_FIT)
    starts_with_numbers = not rows or any(map(_is_value, rows[0]))
    return starts_with_numbers and (
        not rows or any(len(row) >= width and not any(row[width:]) for row in rows)
    )


def match_rows(header: Header, lines: list[str]) -> Header:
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


def _header_at(number: int, separator: str, lines: list[str]) -> Header:
    cells = split_comment(lines[number - 1], separator)
    while cells and not cells[-1]:
        cells.pop()
    header = _with_units(Header(number, separator, cells), lines)
    # A comment need not be laid out as the rows are.
    return match_rows(header, lines) if is_comment(lines[number - 1]) else _with_index(header, lines)


def _with_units(header: Header, lines: list[str]) -> Header:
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


def _with_index(header: Header, lines: list[str]) -> Header:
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
