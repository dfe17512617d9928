"""Decode a text file, however it was saved."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
