"""Decode a text file, however it was saved."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .errors import InputError
from .outputs import PathLike

MAX_BYTES, MAX_LINE, BLOCK = 200_000_000, 1_000_000, 4_000_000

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
    """The file's bytes, unzipped if it is gzip."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if file.peek(2)[:2] == b"\x1f\x8b":
        file.close()
        return gzip.open(path)
    return file


def text_blocks(path: PathLike) -> Iterator[str]:
    """The file's text in blocks of whole lines, with plain newlines and no byte-order mark."""
    encoding = "text"
    try:
        with open_bytes(path) as raw:
            encoding = _encoding(raw.peek(400)[:400])
            file = io.TextIOWrapper(raw, encoding, "gbflow.cp1252" if encoding == "utf-8" else "strict")
            while text := file.read(BLOCK):
                ending = file.readline(MAX_LINE)
                if "\0" in text or "\0" in ending:
                    raise InputError(f"{path} is not a text file")
                if len(ending) == MAX_LINE:
                    raise InputError(f"{path} has a line past the limit of {MAX_LINE:,} characters")
                text = (text + ending).replace("\ufeff", "").rstrip("\x1a")
                yield re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # pasted from Markdown
    except UnicodeError:
        raise InputError(f"{path} is truncated or damaged: it is not valid {encoding}") from None
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None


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
    even, odd = start[::2], start[1::2]
    if odd.count(0) > 0.8 * len(odd) and not even.count(0):
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8"
