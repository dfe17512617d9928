"""Decode a text file, however it was saved, and divide it into lines and cells.

The file may be compressed, and in UTF-8, UTF-16, UTF-32 or a Windows code page. It is read in blocks, so that
its length does not matter. `delimited` builds tables from the lines.
"""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError
from .outputs import PathLike

MAX_BYTES = 200_000_000
"""The size limit of a file that is held in memory whole."""
MAX_LINE = 1_000_000
BLOCK = 4_000_000
"""How many characters are read at a time."""
MOST_QUOTED_LINES = 100
"""How many lines a quoted cell may span."""

SEPARATORS = (",", ";", "\t", "|", " ")
NOT_DATA = re.compile(r"[-=+|:,;\s\"]*$|\s*#(?![A-Z#]+[/!?,;\t ])")
"""Matches a blank row, a ruled line or a comment, but not a row that starts with a spreadsheet's #N/A."""

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_QUOTED_CELL = re.compile(r'(?<![^,;\t| ])"(?:[^"]|"")*"(?![^,;\t| ])')
_CLOSED_OR_STRAY = re.compile(r'((?<![^,;\t| ])"(?![,;\t|])(?:[^"]|"")*"(?![^,;\t| ]))|"')


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Decode bytes that are not UTF-8. Names and numbers are ASCII, so a wrong code page does no harm."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("gbflow.cp1252", _as_cp1252)


def open_bytes(path: PathLike) -> Any:
    """Return a binary file object, which decompresses the file if it is gzip, bzip2 or xz."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    for mark, library in _COMPRESSIONS.items():
        if re.match(mark, file.peek(10)):
            file.close()
            return library.open(path)
    return file


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # In mostly ASCII text, UTF-16 with no byte-order mark has a zero in every other byte.
    for encoding, low, high in ("utf-16-le", start[::2], start[1::2]), ("utf-16-be", start[1::2], start[::2]):
        if high.count(0) > 0.8 * len(high) and not low.count(0):
            return encoding
    return "utf-8"


def text_blocks(path: PathLike) -> Iterator[str]:
    """Yield a file's text in blocks of whole rows, with plain newlines and no byte-order mark."""
    encoding = "text"
    lines_before = 0
    try:
        with open_bytes(path) as raw:
            encoding = _encoding(raw.peek(400)[:400])
            file = io.TextIOWrapper(raw, encoding, "gbflow.cp1252" if encoding == "utf-8" else "strict")
            while text := file.read(BLOCK):
                text += _rest_of_row(file, text.count('"'))
                _refuse_nul(text, lines_before, path)
                lines_before += text.count("\n")
                text = text.replace("\ufeff", "").rstrip("\x1a")
                yield re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # pasted from Markdown
    except UnicodeError:
        raise InputError(f"{path} starts as {encoding}, but is not valid {encoding} throughout") from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read to its end: {error}") from None


def _rest_of_row(file: io.TextIOWrapper, n_quotes: int) -> str:
    """Read to the end of the line, and of any quoted cell that spans lines."""
    rest = ""
    for _ in range(MOST_QUOTED_LINES):
        rest += file.readline(MAX_LINE)
        if (n_quotes + rest.count('"')) % 2 == 0:
            break
    return rest


def _refuse_nul(text: str, lines_before: int, path: PathLike) -> None:
    """Refuse NUL characters, because a crash can leave them in place of rows."""
    if "\0" in text:
        if not lines_before and re.search("[\x01-\x08\x0e-\x19]", text[:1000]):
            raise InputError(f"{path} is not a text file")
        line = lines_before + text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: remove its NUL character, and check that no row is lost")


def require_small(path: PathLike, max_bytes: int = MAX_BYTES, size: int = 0) -> None:
    """Refuse a file if its size on disk, or the `size` decompressed so far, is above `max_bytes`."""
    if max(size, Path(path).stat().st_size if Path(path).is_file() else 0) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB")


def read_text(path: PathLike, max_bytes: int = MAX_BYTES) -> str:
    """Return the whole text of a file of at most `max_bytes`."""
    require_small(path, max_bytes)
    blocks: list[str] = []
    for block in text_blocks(path):
        blocks.append(block)
        require_small(path, max_bytes, sum(map(len, blocks)))
    return "".join(blocks)


def line_blocks(path: PathLike) -> Iterator[tuple[list[str], bool]]:
    """Yield a file's lines in blocks, each with whether its last line ends in a newline."""
    for text in text_blocks(path):
        lines = text.removesuffix("\n").split("\n")
        if len(text) >= MAX_LINE and max(map(len, lines)) >= MAX_LINE:
            raise InputError(f"{path} has a line past the limit of {MAX_LINE:,} characters")
        if '"' in text:
            _join_quoted(lines)
        yield lines, text.endswith("\n")


def _join_quoted(lines: list[str]) -> None:
    """Move each row that spans several lines to the first of them, and leave the others blank.

    A quotation mark that opens no cell, such as a ditto mark, must not swallow the rows beneath it. So a
    quoted cell may span lines only if it holds fewer numbers than an ordinary row.
    """
    per_row = max([2, *map(_count_numbers, islice((line for line in lines if '"' not in line), 20))])
    for first, line in enumerate(lines):
        if line.count('"') % 2 == 0 or is_comment(line):
            continue
        for last in range(first + 1, min(first + MOST_QUOTED_LINES, len(lines))):
            if lines[last].count('"') % 2 == 0:
                continue
            joined = "\n".join(lines[first : last + 1])
            spanning = [cell for cell in _QUOTED_CELL.findall(joined) if "\n" in cell]
            if "\n" not in _QUOTED_CELL.sub("", joined) and max(map(_count_numbers, spanning)) < per_row:
                lines[first : last + 1] = [joined.replace("\n", " ")] + [""] * (last - first)
                break
        else:
            lines[first] = _CLOSED_OR_STRAY.sub(lambda found: found[1] or "”", line)


def _count_numbers(text: str) -> int:
    return sum(map(is_number, re.split(r'[,;|\s"]+', text)))


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, without quotes or surrounding spaces. The separator " " means any whitespace."""
    line = line if line.isascii() else unicodedata.normalize("NFKC", line).replace("\u200b", "")
    if separator == " ":
        # A unit in brackets belongs to the name before it, and a trailing comment is no cell.
        line = re.sub(r"\s+(?=[\[(])|(?<=\S)\s+#\s.*", "", line) if line.lstrip()[:1] not in "[(" else line
        return [cell.strip("\"'") for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def split_comment(line: str, separator: str) -> list[str]:
    """Return the cells of a line that may start with a comment mark and a label, such as `# Columns:`."""
    return split(re.sub(r"^\s*[#%]+\s*(\w+:\s)?", "", line).lstrip(" "), separator)


def is_comment(line: str) -> bool:
    """Tell whether a line starts with `#`."""
    return line.lstrip().startswith("#")


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number in digits. It may have a decimal comma or Fortran's exponent D."""
    return bool(_NUMBER.fullmatch(normalised(cell)))


def normalised(number: str) -> str:
    """Return a number's text in the form that `float` reads."""
    return number.lower().replace(",", ".").replace("d", "e").replace("−", "-")
