"""Write files so that no input and no user's file is lost, and a set of outputs changes all at once.

A command runs inside `guarded`, which holds its inputs and its outputs, and refuses a file that is both.
Every file is written to a scratch name first. Inside `together`, the scratch files wait for each other.

Tell the files that gbflow wrote from a user's files of the same names.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
from filelock import FileLock, Timeout

from ..runtime.errors import InputError

PICTURE_MARK = "gbflow"
"""The `Software` field of each PNG that gbflow writes."""
_MOST_JSON_BYTES = 100_000_000
_FIRST_BYTES: dict[str, Any] = {
    ".csv": b"name,frequency,chirp_mass_q025,",
    ".md": (b"# Data card: ", b"# Model card: "),
}
_SUMMARY_KEYS = {"infer": "seconds_per_effective_sample", "threshold": "n_resolved_per_bin"}


def is_own(path: Path) -> bool:
    """Whether gbflow wrote this file. It knows only the kinds that it may remove or update unasked."""
    with suppress(OSError):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                return bool(file.attrs.keys() & {"gbflow_version", "gbflow_residual_version"})
        with path.open("rb") as file:
            start = file.read(200)
        if path.suffix == ".png":
            card = path.with_suffix(".md")
            return f"Software\0{PICTURE_MARK}".encode() in start or is_own(card)
        if path.name == "subtracted.csv":
            is_listed = "waveforms" in _json(path.with_name("summary.json"))
            return is_listed and start.startswith(b"frequency,frequency_derivative,amplitude,")
        if path.name == "convention.json":
            return _json(path) in [{"problem": {"convention": name}} for name in ("paper", "physical")]
        if path.name == "calibration.unfinished.json":
            return {"format_version", "settings", "galaxies"} <= _json(path).keys()
        if path.suffix == ".html":
            return b"<title>gbflow report</title>" in start
        return bool(command_of(path)) or start.startswith(_FIRST_BYTES.get(path.suffix, ()))
    return False


def command_of(path: Path) -> str | None:
    """The command that wrote a file whose name several commands use, if gbflow wrote it."""
    if path.name == "summary.json":
        summary = _json(path)
        return next((command for command, key in _SUMMARY_KEYS.items() if key in summary), None)
    if path.name == "resolved.csv" and path.exists():
        if command_of(path.with_name("summary.json")) == "threshold":
            return "threshold"
        if {"parameters", "problem", "sigma_dex", "seed"} <= _json(path.with_name("truth.json")).keys():
            return "observe"
    return None


def _json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        if path.stat().st_size < _MOST_JSON_BYTES and isinstance(
            found := json.loads(path.read_bytes()), dict
        ):
            return found
    return {}


PathLike = str | os.PathLike[str]
FOLDER_LOCK = ".gbflow.lock"
JOURNAL = ".gbflow-renames.json"
"""It lists a folder's last renames while they happen, so that they can be finished after a kill."""


Changes = dict[Path, Path | None]
"""Outputs that wait for each other: each one's scratch file, or None if it is to be removed."""


@dataclass
class _Files:
    """Those of the running command. `groups` gives each output of a `together` the changes that it joins."""

    inputs: list[Path] = field(default_factory=list)
    outputs: list[Path] = field(default_factory=list)
    locked: set[Path] = field(default_factory=set)
    groups: dict[Path, Changes] = field(default_factory=dict)


_RUNNING: ContextVar[_Files | None] = ContextVar("files", default=None)


@contextmanager
def guarded(inputs: Iterable[PathLike] = ()) -> Iterator[_Files]:
    """Inside this, nothing replaces or removes `inputs`, nor any file that a reader opens."""
    token = _RUNNING.set(files := _RUNNING.get() or _Files())
    try:
        for path in inputs:
            protect(path)
        yield files
    finally:
        _RUNNING.reset(token)


def protect(path: PathLike) -> None:
    """Declare an input, and finish any renames that a killed command left in its folder."""
    if not os.path.lexists(path):  # unlike `Path.exists`, this takes any text
        return
    finish_renames(Path(path) if Path(path).is_dir() else Path(path).parent)
    if files := _RUNNING.get():
        require_distinct([Path(path)], files.outputs)
        files.inputs.append(Path(path))


def require_distinct(inputs: list[Path], outputs: Iterable[Path]) -> None:
    """Refuse an output that is an input, by any path or link."""
    for output in filter(os.path.exists, outputs):
        for path in filter(os.path.exists, inputs):
            if path.samefile(output):
                raise InputError(
                    f"the output {output} would overwrite the input {path}; choose another output"
                )


def refuse_existing(paths: Iterable[Path], force: bool, may_update: bool = False) -> None:
    """Declare outputs, and check them before the work starts, so that hours of it are not lost at the end.

    With `may_update`, a file that gbflow wrote may be replaced without `force`.
    """
    paths = list(paths)
    if files := _RUNNING.get():
        require_distinct(files.inputs, paths)
        files.outputs += paths
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, but a file must be written there")
        if os.path.lexists(path) and not (force or (may_update and is_own(path))):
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
def output_folder(
    folder: Path, command: str, names: Iterable[str], force: bool, stale: Iterable[str] = ()
) -> Iterator[None]:
    """Hold a folder against other runs, check its outputs, and change them together when the block ends.

    `stale` names what an earlier run may have left there and this one does not write. Those are removed if
    gbflow wrote them, so that they do not pass for this run's.
    """
    paths = [folder / name for name in names]
    with guarded(), ExitStack() as stack:
        refuse_existing(paths, force=True)
        stack.enter_context(single_writer(folder, lock_file := folder / FOLDER_LOCK))
        finish_renames(folder)
        leftovers = [path for name in stale if (path := folder / name) not in paths and is_own(path)]
        for path in paths:
            if (other := command_of(path)) not in (None, command):
                raise InputError(f"{path} is a result of gbflow {other}; choose another folder for {command}")
        refuse_existing(paths + leftovers, force)
        with together([lock_file, *paths]):  # the lock's name joins nested blocks for this folder
            for path in leftovers:
                remove(path, along_with=lock_file)
            yield


@contextmanager
def single_writer(path: Path, lock_file: Path | None = None) -> Iterator[None]:
    """Refuse a second process that wants to write `path`. The lock dies with its holder."""
    lock_file = lock_file or path.with_name(f".{path.name}.lock")
    running = _RUNNING.get()
    held = running.locked if running else set()
    if (key := lock_file.resolve()) in held:
        yield
        return
    new_folders = [folder for folder in lock_file.parents if not folder.exists()]
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(lock_file, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing {path}") from None
    held.add(key)
    try:
        yield
    finally:
        held.remove(key)
        with suppress(OSError):  # a run that wrote nothing leaves nothing
            if new_folders and list(lock_file.parent.iterdir()) == [lock_file]:
                lock_file.unlink()
                for folder in new_folders:
                    folder.rmdir()
        lock.release()


@contextmanager
def together(paths: list[Path]) -> Iterator[None]:
    """These files of one folder change when the block ends, or not at all if it fails.

    A block that shares a file with one around it ends with that one.
    """
    with guarded() as files:
        own = [path.absolute() for path in paths]
        outer = next((files.groups[path] for path in own if path in files.groups), None)
        changes: Changes = {} if outer is None else outer
        files.groups |= dict.fromkeys(own, changes)
        if outer is not None:
            yield
            return
        journal = paths[0].with_name(JOURNAL)
        try:
            try:
                yield
            finally:
                files.groups = {path: group for path, group in files.groups.items() if group is not changes}
            if changes:
                write_json(journal, {path.name: new and new.name for path, new in changes.items()})
        finally:
            finish_renames(journal.parent)
            for new in changes.values():
                if new and new.suffix == ".partial":
                    new.unlink(missing_ok=True)


def finish_renames(folder: Path) -> None:
    """Do what the folder's journal lists. A journal can name only scratch files and gbflow's own."""
    journal = folder / JOURNAL
    try:
        changes = json.loads(journal.read_bytes())
        # Removals come first, since a file's neighbours can be what shows that it is gbflow's.
        for name, new in sorted(changes.items(), key=lambda change: change[1] is not None):
            path = folder / Path(name).name
            if new is None and is_own(path):
                path.unlink(missing_ok=True)
            elif new and re.fullmatch(
                rf"\.{re.escape(path.name)}\.\d+\.partial|{re.escape(path.name)}\.unfinished", new
            ):
                with suppress(FileNotFoundError):
                    (folder / new).replace(path)
        journal.unlink(missing_ok=True)
    except (FileNotFoundError, NotADirectoryError):
        return
    except (OSError, ValueError, TypeError, AttributeError) as error:
        if os.path.lexists(journal):
            raise InputError(f"a run was stopped while it replaced the files of {folder}: {error}") from None


def _group_of(path: PathLike) -> Changes | None:
    files = _RUNNING.get()
    return files.groups.get(Path(path).absolute()) if files else None


def publish(new: Path, path: Path) -> None:
    """Give a finished file its name, now or when its `together` ends."""
    require_distinct((_RUNNING.get() or _Files()).inputs, [path])
    if (changes := _group_of(path)) is None:
        new.replace(path)
    else:
        changes[path.absolute()] = new


def remove(path: Path, along_with: Path | None = None) -> None:
    """Remove a file if gbflow wrote it: now, or when the output `along_with` takes its name."""
    if not is_own(path):
        return
    require_distinct((_RUNNING.get() or _Files()).inputs, [path])
    if along_with is None or (changes := _group_of(along_with)) is None:
        path.unlink(missing_ok=True)
    else:
        changes[path.absolute()] = None


def latest(path: PathLike) -> PathLike:
    """Where the newest contents of a file are, which differs while it waits in a `together`."""
    return (_group_of(path) or {}).get(Path(path).absolute()) or path


def withdraw(path: Path) -> Path:
    """Take a waiting output out of its `together`, and return its scratch file."""
    return (_group_of(path) or {}).pop(path.absolute()) or path


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        publish(scratch, path)
    except BaseException:
        scratch.unlink(missing_ok=True)
        raise


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON: a NaN or an infinity becomes null."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_text(path, json.dumps(strict, indent=2) + "\n")
