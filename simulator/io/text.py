"""The lines and cells of a text table.

Decode a text file, however it was saved.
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
from typing import Any, NoReturn

from ..runtime.errors import InputError
from .outputs import PathLike

MAX_BYTES = 200_000_000
MAX_LINE = 1_000_000
BLOCK = 4_000_000
MOST_QUOTED_LINES = 100

_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Names and numbers are ASCII, so which code page a file has can only matter to a title or a unit."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("gbflow.cp1252", _as_cp1252)


def open_bytes(path: PathLike) -> Any:
    """The file's bytes, unpacked if it is gzip, bzip2 or xz."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    for mark, library in _PACKINGS.items():
        if re.match(mark, file.peek(10)):
            file.close()
            return library.open(path)
    return file


def text_blocks(path: PathLike) -> Iterator[str]:
    """The file's text in blocks of whole lines, with plain newlines and no byte-order mark."""
    encoding = "text"
    lines_before = 0
    try:
        with open_bytes(path) as raw:
            encoding = _encoding(raw.peek(400)[:400])
            file = io.TextIOWrapper(raw, encoding, "gbflow.cp1252" if encoding == "utf-8" else "strict")
            while text := file.read(BLOCK):
                text += _rest_of_row(file, text.count('"'), path)
                _refuse_nul(text, lines_before, path)
                lines_before += text.count("\n")
                text = text.replace("\ufeff", "").rstrip("\x1a")
                yield re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # pasted from Markdown
    except UnicodeError:
        raise InputError(f"{path} starts as {encoding}, but is not valid {encoding} throughout") from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read to its end: {error}") from None


def _rest_of_row(file: io.TextIOWrapper, quotes: int, path: PathLike) -> str:
    """Up to the end of the line, and of any quoted cell that spans lines."""
    rest = ""
    for _ in range(MOST_QUOTED_LINES):
        rest += (line := file.readline(MAX_LINE))
        if len(line) == MAX_LINE and "\0" not in line:
            raise InputError(f"{path} has a line past the limit of {MAX_LINE:,} characters")
        if (quotes + rest.count('"')) % 2 == 0:
            break
    return rest


def _refuse_nul(text: str, lines_before: int, path: PathLike) -> None:
    """A crash can leave NULs in place of rows, so they are never passed over."""
    if (position := text.find("\0")) < 0:
        return
    if not lines_before and re.search("[\x01-\x08\x0e-\x19]", text[:1000]):
        raise InputError(f"{path} is not a text file")
    line = lines_before + text.count("\n", 0, position) + 1
    raise InputError(
        f"{path}, line {line}: it holds a NUL character; remove that, and check that no row is lost"
    )


def require_small(path: PathLike, max_bytes: int = MAX_BYTES, size: int = 0) -> None:
    if max(size, Path(path).stat().st_size if Path(path).is_file() else 0) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB")


def read_text(path: PathLike, max_bytes: int = MAX_BYTES) -> str:
    require_small(path, max_bytes)
    blocks: list[str] = []
    for block in text_blocks(path):
        blocks.append(block)
        require_small(path, max_bytes, sum(map(len, blocks)))
    return "".join(blocks)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 with no mark: in mostly ASCII text, every other byte is zero.
    even = start[::2]
    odd = start[1::2]
    if odd.count(0) > 0.8 * len(odd) and not even.count(0):
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8"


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
