"""Tell the files that gbflow wrote from a user's files of the same names."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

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
