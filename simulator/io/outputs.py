"""Write files so that no input and no user's file is lost, and so that a set of outputs changes all at once.

- A command runs inside `guarded`, which records its inputs and outputs and refuses a file that is both.
- Every file is written under a scratch name by `atomic`, and renamed only when it is complete.
- Inside `together`, the renames wait until all the files are complete. They are then listed in a journal, so
  that the next reader of the folder can finish them if the process is killed.
- Without `--force`, only a file that `is_own` recognises as gbflow's is ever updated or removed.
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

PathLike = str | os.PathLike[str]
Changes = dict[Path, Path | None]
"""Outputs that wait for each other: each one's scratch file, or None if it is to be removed."""

FOLDER_LOCK = ".gbflow.lock"
JOURNAL = ".gbflow-renames.json"
"""The file that lists a folder's renames while they happen."""
PICTURE_MARK = "gbflow"
"""The `Software` field of each PNG that gbflow writes."""
_MOST_JSON_BYTES = 100_000_000
_FIRST_BYTES = {".csv": (b"name,frequency,chirp_mass_q025,",), ".md": (b"# Data card: ", b"# Model card: ")}
_SUMMARY_KEYS = {"infer": "seconds_per_effective_sample", "threshold": "n_resolved_per_bin"}
"""By command, a key that only its `summary.json` has."""

_ORIGIN_KEYS = {"convention", "detector"}


def is_own(path: Path) -> bool:
    """Tell whether gbflow wrote a file. It knows only the kinds that may be updated or removed unasked."""
    with suppress(OSError):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                return bool(file.attrs.keys() & {"gbflow_version", "gbflow_residual_version"})
        with path.open("rb") as file:
            start = file.read(200)
        if path.suffix == ".png":  # a card's picture is gbflow's if the card is
            return f"Software\0{PICTURE_MARK}".encode() in start or is_own(path.with_suffix(".md"))
        if path.name == "subtracted.csv":
            is_listed = "waveforms" in _json(path.with_name("summary.json"))
            return is_listed and start.startswith(b"frequency,frequency_derivative,amplitude,")
        if path.name == "convention.json":
            stored = _json(path)
            return list(stored) == ["problem"] and {"convention"} <= set(stored["problem"]) <= _ORIGIN_KEYS
        if path.name == "calibration.unfinished.json":
            return {"format_version", "settings", "galaxies"} <= _json(path).keys()
        if path.suffix == ".html":
            return b"<title>gbflow report</title>" in start
        return bool(command_of(path)) or start.startswith(_FIRST_BYTES.get(path.suffix, ()))
    return False


def command_of(path: Path) -> str | None:
    """Return the command that wrote a file whose name several commands use, or None if none of them did."""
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
    """Return the JSON object in a file, or an empty one if the file holds anything else."""
    with suppress(OSError, ValueError, RecursionError):
        content = json.loads(path.read_bytes()) if path.stat().st_size < _MOST_JSON_BYTES else {}
        return content if isinstance(content, dict) else {}
    return {}


@dataclass
class _Files:
    """The files of the running command. `groups` gives each output of a `together` its group's changes."""

    inputs: list[Path] = field(default_factory=list)
    outputs: list[Path] = field(default_factory=list)
    locked: set[Path] = field(default_factory=set)
    groups: dict[Path, Changes] = field(default_factory=dict)


_RUNNING: ContextVar[_Files | None] = ContextVar("files", default=None)


def _files() -> _Files:
    """Return the running command's record of files. Outside `guarded`, it is empty and is not kept."""
    return _RUNNING.get() or _Files()


@contextmanager
def guarded(inputs: Iterable[PathLike] = ()) -> Iterator[_Files]:
    """Run a block in which nothing replaces or removes `inputs`, nor any file that a reader opens."""
    token = _RUNNING.set(files := _files())
    try:
        for path in inputs:
            protect(path)
        yield files
    finally:
        _RUNNING.reset(token)


def protect(path: PathLike) -> None:
    """Declare an input, and finish any renames that a killed command left in its folder."""
    if os.path.lexists(path):  # unlike `Path.exists`, this accepts any text
        finish_renames(Path(path) if Path(path).is_dir() else Path(path).parent)
        require_distinct([Path(path)], _files().outputs)
        _files().inputs.append(Path(path))


def require_distinct(inputs: list[Path], outputs: Iterable[Path]) -> None:
    """Refuse an output that is the same file as an input, by any path or link."""
    for output in filter(os.path.exists, outputs):
        for path in filter(os.path.exists, inputs):
            if path.samefile(output):
                raise InputError(f"the output {output} would overwrite the input {path}; choose another")


def refuse_existing(paths: Iterable[Path], force: bool, may_update: bool = False) -> None:
    """Declare outputs, and check that they can be written before hours of work are spent on them.

    An existing file is refused without `force`, unless `may_update` is set and gbflow wrote it.
    """
    paths = list(paths)
    require_distinct(_files().inputs, paths)
    _files().outputs.extend(paths)
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, but a file must be written there")
        if os.path.lexists(path) and not (force or (may_update and is_own(path))):
            raise InputError(f"{path} exists; choose another name, or overwrite it with --force (force=True)")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"cannot write {path}: {folder} is not a writable folder")


def card_paths(path: Path) -> tuple[Path, Path]:
    """Return the paths of the card of a training set or an emulator, and of the card's picture."""
    if not path.name or path.suffix.lower() in (".md", ".png"):
        raise InputError(f"{str(path)!r} cannot name the output; choose a file name such as 'toy.h5'")
    return path.with_suffix(".md"), path.with_suffix(".png")


@contextmanager
def output_folder(
    folder: Path, command: str, names: Iterable[str], force: bool, stale: Iterable[str] = ()
) -> Iterator[None]:
    """Lock a folder against other runs, check the outputs `names`, and change them together at the end.

    `stale` names files that an earlier run may have left and this one does not write. Those that gbflow
    wrote are removed, so that they do not pass for this run's.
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
        with together([lock_file, *paths]):  # nested blocks for one folder share the lock's name, and so join
            for path in leftovers:
                remove(path, along_with=lock_file)
            yield


@contextmanager
def single_writer(path: Path, lock_file: Path | None = None) -> Iterator[None]:
    """Run a block during which any other process that wants to write `path` is refused.

    The lock ends with the process that holds it, even if that is killed.
    """
    lock_file = lock_file or path.with_name(f".{path.name}.lock")
    held = _files().locked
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
    """Change these files of one folder when the block ends, or not at all if it fails.

    If the block shares a file with one around it, its files change when that outer block ends.
    """
    with guarded() as files:
        outer = next((group for group in map(_group_of, paths) if group is not None), None)
        changes: Changes = {} if outer is None else outer
        files.groups |= {path.absolute(): changes for path in paths}
        if outer is not None:
            yield
            return
        journal = paths[0].with_name(JOURNAL)
        try:
            yield
            if changes:
                write_json(journal, {path.name: new and new.name for path, new in changes.items()})
        finally:
            files.groups = {path: group for path, group in files.groups.items() if group is not changes}
            finish_renames(journal.parent)
            for new in changes.values():
                if new and new.suffix == ".partial":
                    new.unlink(missing_ok=True)


def finish_renames(folder: Path) -> None:
    """Carry out a folder's journal, if it has one.

    Whatever the journal says, only scratch files are renamed, and only gbflow's own files are removed.
    """
    journal = folder / JOURNAL
    try:
        changes = json.loads(journal.read_bytes())
        # Removals come first, since a file's neighbours may be what shows that it is gbflow's.
        for name, new in sorted(changes.items(), key=lambda change: change[1] is not None):
            path = folder / Path(name).name
            scratch_names = rf"\.{re.escape(path.name)}\.\d+\.partial|{re.escape(path.name)}\.unfinished"
            if new is None and is_own(path):
                path.unlink(missing_ok=True)
            elif new and re.fullmatch(scratch_names, new):
                with suppress(FileNotFoundError):
                    (folder / new).replace(path)
        journal.unlink(missing_ok=True)
    except (OSError, ValueError, TypeError, AttributeError) as error:
        if os.path.lexists(journal) and not isinstance(error, FileNotFoundError):
            raise InputError(f"a run was stopped while it replaced the files of {folder}: {error}") from None


def _group_of(path: PathLike) -> Changes | None:
    return _files().groups.get(Path(path).absolute())


def publish(new: Path, path: Path) -> None:
    """Rename the finished file `new` to `path`, either now or when the `together` of `path` ends."""
    require_distinct(_files().inputs, [path])
    if (changes := _group_of(path)) is None:
        new.replace(path)
    else:
        changes[path.absolute()] = new


def remove(path: Path, along_with: Path | None = None) -> None:
    """Remove a file if gbflow wrote it, either now or when the `together` of `along_with` ends."""
    if is_own(path):
        require_distinct(_files().inputs, [path])
        if along_with is None or (changes := _group_of(along_with)) is None:
            path.unlink(missing_ok=True)
        else:
            changes[path.absolute()] = None


def latest(path: PathLike) -> PathLike:
    """Return where a file's newest contents are. That is its scratch file while it waits in a `together`."""
    return (_group_of(path) or {}).get(Path(path).absolute()) or path


def withdraw(path: Path) -> Path:
    """Take a waiting output out of its `together`, and return its scratch file."""
    return (_group_of(path) or {}).pop(path.absolute()) or path


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, whose file takes that name only if the block succeeds."""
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
    """Write text as UTF-8, either whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, in which a NaN or an infinity becomes null."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_text(path, json.dumps(strict, indent=2) + "\n")
