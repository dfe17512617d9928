"""The lines and cells of a text table."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import NoReturn

from ..runtime.errors import InputError
from .outputs import PathLike
from .text import MAX_LINE, MOST_QUOTED_LINES, text_blocks

SEPARATORS = (",", ";", "\t", "|", " ")
NOT_DATA = re.compile(r"[-=+|:,;\s\"]*$|\s*#(?![A-Z#]+[/!?,;\t ])")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_QUOTED_CELL = re.compile(r'(?<![^,;\t| ])"(?:[^"]|"")*"(?![^,;\t| ])')
_CLOSED_OR_STRAY = re.compile(r'((?<![^,;\t| ])"(?![,;\t|])(?:[^"]|"")*"(?![^,;\t| ]))|"')
_ROWS_TO_JUDGE = 20


def fail(path: PathLike, line: int, message: str) -> NoReturn:
    raise InputError(f"{path}, line {line}: {message}")


def line_blocks(path: PathLike) -> Iterator[tuple[list[str], bool]]:
    """The file's lines in blocks, and whether each block ends in a newline."""
    for text in text_blocks(path):
        lines = text.removesuffix("\n").split("\n")
        if len(text) > MAX_LINE and max(map(len, lines)) > MAX_LINE:
            raise InputError(f"{path} has a line past the limit of {MAX_LINE:,} characters")
        if '"' in text:
            _join_quoted(lines)
        yield lines, text.endswith("\n")


def _join_quoted(lines: list[str]) -> None:
    """Put a row whose quoted cell spans lines on its first. The others stay, as blank lines.

    A quote that opens no such cell is text, such as a ditto mark, and must not swallow the rows beneath it.
    """
    in_a_row = max([2, *map(_count_numbers, islice((x for x in lines if '"' not in x), _ROWS_TO_JUDGE))])
    for first, line in enumerate(lines):
        if line.count('"') % 2 == 0 or line.lstrip().startswith("#"):
            continue
        for last in range(first + 1, min(first + MOST_QUOTED_LINES, len(lines))):
            if lines[last].count('"') % 2 == 0:
                continue
            joined = "\n".join(lines[first : last + 1])
            spanning = [cell for cell in _QUOTED_CELL.findall(joined) if "\n" in cell]
            if "\n" not in _QUOTED_CELL.sub("", joined) and max(map(_count_numbers, spanning)) < in_a_row:
                lines[first : last + 1] = [joined.replace("\n", " ")] + [""] * (last - first)
                break
        else:
            lines[first] = _CLOSED_OR_STRAY.sub(lambda found: found[1] or "”", line)


def _count_numbers(text: str) -> int:
    return sum(map(is_number, re.split(r'[,;|\s"]+', text)))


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


def split_comment(line: str, separator: str) -> list[str]:
    """As `split`, after any comment mark and label, such as `# Columns:`."""
    return split(re.sub(r"^\s*[#%]+\s*(\w+:\s)?", "", line).lstrip(" "), separator)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def first_rows(lines: list[str], separator: str, most: int) -> list[list[str]]:
    return [split(line, separator) for line in islice((x for x in lines if not NOT_DATA.match(x)), most)]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(normalised(cell)))


def normalised(number: str) -> str:
    """As Python writes it."""
    return number.lower().replace(",", ".").replace("d", "e").replace("−", "-")
