"""Writing files so that none is overwritten by accident, and none looks complete before it is."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..runtime.errors import InputError

PathLike = str | os.PathLike[str]


def refuse_existing(paths: Iterable[Path], force: bool) -> None:
    """Check outputs before the work starts, so that hours of it are not lost at the end."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, but a file must be written there")
        if path.exists() and not force:
            raise InputError(
                f"{path} exists; choose another output, or overwrite it with --force (force=True)"
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"cannot write {path}: {folder} is not a writable folder")


def card_paths(path: Path) -> tuple[Path, Path]:
    """Where the card of a training set or an emulator goes, and its picture."""
    if not path.name or path.suffix.lower() in (".md", ".png"):
        raise InputError(f"{str(path)!r} cannot name the output; choose a file name such as 'toy.h5'")
    return path.with_suffix(".md"), path.with_suffix(".png")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def single_writer(path: Path) -> Iterator[None]:
    """Refuse a second process that wants to write `path`. The lock dies with its holder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.with_name(f".{path.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing {path}") from None
    try:
        yield
    finally:
        lock.release()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON: a NaN or an infinity becomes null."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_text(path, json.dumps(strict, indent=2) + "\n")
