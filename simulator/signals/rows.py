"""A table of binaries as rows of a waveform's eight parameters."""

from collections import Counter

import numpy as np

from ..physics import sky, waveform
from ..runtime.arrays import Binaries, Floats

COLUMNS = (
    "frequency",
    "frequency_derivative",
    "amplitude",
    "ecliptic_latitude",
    "ecliptic_longitude",
    "polarization",
    "inclination",
    "initial_phase",
)
"""In the order of `fastgb`, and with its conventions, which are the LISA Data Challenge's."""
_ORIENTATION = "inclination", "ecliptic_latitude"


def as_waveform_rows(
    binaries: Binaries, rng: np.random.Generator, keeps_strain: bool = False, epoch: float = 0.0
) -> tuple[Floats, Counter[str]]:
    """Rows of `COLUMNS`, and how many lacked each. A missing angle is drawn, and a missing ḟ is 0.

    With `keeps_strain`, or a column `strain`, the amplitude makes up for the angles that are drawn.
    The rows hold the frequency and the phase at the time `epoch`, from any `reference_time` or else from 0.
    """
    frequency = waveform.frequency(binaries)
    known = {name: binaries[name] for name in COLUMNS[3:] if name in binaries}
    if "cos_inclination" in binaries and "inclination" not in known:
        known["inclination"] = np.arccos(binaries["cos_inclination"].clip(-1, 1))
    if (derivative := waveform.frequency_derivative(binaries)) is not None:
        known["frequency_derivative"] = derivative

    uniform = rng.random((len(frequency), 5)).T
    defaults = {
        "frequency_derivative": np.zeros(len(frequency)),
        "ecliptic_latitude": np.arcsin(2 * uniform[0] - 1),
        "ecliptic_longitude": 2 * np.pi * uniform[1],
        "polarization": np.pi * uniform[2],
        "inclination": np.arccos(2 * uniform[3] - 1),
        "initial_phase": 2 * np.pi * uniform[4],
    }
    lacking: Counter[str] = Counter()
    columns = {"frequency": frequency}
    for name, default in defaults.items():
        is_missing = np.isnan(known.get(name, np.nan * default))
        lacking[name] = int(is_missing.sum())
        columns[name] = np.where(is_missing, default, known.get(name, default))

    unit = {"amplitude": np.ones(len(frequency))}
    oriented = columns if keeps_strain or "strain" in binaries else known
    unit |= {name: oriented[name] for name in _ORIENTATION if name in oriented}
    columns["amplitude"] = sky.strain(binaries) / sky.strain(unit)
    elapsed = epoch - np.nan_to_num(binaries.get("reference_time", 0.0))
    if np.any(elapsed):
        columns["frequency"] = frequency + columns["frequency_derivative"] * elapsed
        cycles = (frequency + columns["frequency"]) / 2 * elapsed
        columns["initial_phase"] = (columns["initial_phase"] - 2 * np.pi * cycles) % (2 * np.pi)
    return np.column_stack([columns[name] for name in COLUMNS]), +lacking


def as_columns(rows: Floats) -> Binaries:
    return dict(zip(COLUMNS, rows.T, strict=True))
