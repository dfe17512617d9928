"""A user's own noise curve or threshold, read from a table and put on the grid.

The forms in which LISA's noise is published. A curve in another form is not S_n, though it may look it.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..detectors import tdi
from ..detectors.detector import Detector
from ..physics.grid import Grid
from ..physics.quantities import readings
from ..runtime.arrays import Floats, finite_array, select
from ..runtime.errors import InputError, check_mapping
from . import delimited
from .delimited import TableHeader
from .outputs import PathLike
from .tables import Table, find_column, read_table, table_header

NOISE = "S_n itself"
SENSITIVITY = "the sensitivity S_n / R"
_FITS_DEX, _MUCH_NEARER = 0.5, 0.6
"""A form fits a curve within this, and only if it is also this much nearer than the stated form."""
_UNMISTAKABLE_DEX, _FAR_DEX = 1.2, 1.0
"""From the stated form: a curve is refused if another fits, and draws a warning if none does."""


@dataclass(frozen=True)
class Form:
    """One way to write a PSD P that is in the units of S_n: (factor × P)^power."""

    name: str
    factor: Floats
    power: float = 1.0

    def dex_above(self, values: Floats, noise: Floats) -> Floats:
        """How far values in this form lie above `noise`, as a PSD."""
        return np.log10(values) / self.power - np.log10(np.maximum(self.factor, 1e-300) * noise)


def forms(detector: Detector, frequency: Floats) -> list[Form]:
    """S_n's own comes first."""
    one = np.ones_like(frequency)
    per_response = 1 / detector.response(frequency)
    of_a, _, of_t = tdi.noise_parts(detector, frequency).sum(axis=0).T / detector.noise_psd(frequency)
    per_frequency_shift = (detector.arm_phase(frequency)) ** -2
    psds = {
        NOISE: one,
        SENSITIVITY: per_response,
        "the single-channel sensitivity 2 S_n / R": 2 * per_response,
    }
    for generation, factor in (("first", one), ("second", tdi.second_generation(detector, frequency))):
        for channel, own in (("A or E", of_a), ("X, Y or Z", (2 * of_a + of_t) / 3), ("T", of_t)):
            name = f"{generation}-generation TDI {channel}"
            psds[f"{name} in fractional frequency"] = factor * own
            psds[f"{name} in strain"] = factor * own * per_frequency_shift
    psds["a displacement noise in m²/Hz"] = one * detector.arm_length**2
    return [
        *(Form(name, factor) for name, factor in psds.items()),
        *(Form(f"the square root of {name.removesuffix(' itself')}", psds[name], 0.5) for name in psds),
        Form("a characteristic strain, the square root of f S_n / R", frequency * per_response, 0.5),
    ]


def loudest_noise_beneath(psd: Floats, parts: Floats) -> Floats:
    """The factors on the two `parts` of the instrument noise, (2, frequencies), that fill `psd` the most."""
    shares = parts / psd
    unit = shares.max(axis=1)
    # Each mix of the two is scaled until it touches the curve.
    angles = np.linspace(0, np.pi / 2, 1001)
    mixes = np.column_stack([np.cos(angles), np.sin(angles)]) / unit
    mixes /= np.array([(mix @ shares).max() for mix in mixes])[:, None]
    return mixes[(mixes @ shares.sum(axis=1)).argmax()]


def nearest_form(frequency: Floats, values: Floats, detector: Detector) -> tuple[Form, dict[str, float]]:
    """The form in which a noise curve is most like LISA's, and its distance in dex from each.

    The distance is a median, so that a confusion fit on part of the curve does not decide.
    """
    noise = detector.noise_psd(frequency)
    candidates = forms(detector, frequency)
    distances = {form.name: float(np.median(np.abs(form.dex_above(values, noise)))) for form in candidates}
    return min(candidates, key=lambda form: distances[form.name]), distances


def check_noise_curve(
    frequency: Floats, values: Floats, detector: Detector, subject: str, stated: str = NOISE
) -> None:
    """Refuse a curve that is plainly in another form than the `stated` one, and warn of one that may be."""
    nearest, distances = nearest_form(frequency, values, detector)
    ours = distances[stated]
    theirs = distances[nearest.name]
    if theirs < min(_FITS_DEX, _MUCH_NEARER * ours) and not _is_rescaled(frequency, values, detector, stated):
        advice = {
            NOISE: "call its column psd",
            SENSITIVITY: "multiply it by R, or call its column sensitivity",
        }
        message = f"{subject} looks like {nearest.name}, not {stated.removesuffix(' itself')}; "
        remedy = advice.get(nearest.name, "convert it to S_n in 1/Hz")
        if ours > _UNMISTAKABLE_DEX:
            raise InputError(message + remedy)
        warnings.warn(f"{message}if it is, {remedy}", stacklevel=3)
    elif ours > _FAR_DEX:
        message = (
            f"{subject} is typically a factor of {10**ours:.2g} from LISA's {stated.removesuffix(' itself')}"
        )
        warnings.warn(f"{message}, and fits no other convention; check its units", stacklevel=3)


def _is_rescaled(frequency: Floats, values: Floats, detector: Detector, stated: str) -> bool:
    """Whether the curve is just the model in the stated form, with other amplitudes for its two parts."""
    factor = next(form.factor for form in forms(detector, frequency) if form.name == stated)
    parts = (factor * detector._noise_parts(frequency) / values).T
    return len(values) > 2 and bool(
        np.abs(parts @ np.linalg.lstsq(parts, np.ones(len(values)))[0] - 1).max() < 1e-3
    )


_PLAUSIBLE_NOISE = 1e-5, 1e5
"""As a share of LISA's."""
_FORMS = {"noise": NOISE, "psd": NOISE, "sensitivity": SENSITIVITY}
_TDI_CHANNEL = re.compile(r"(psd|sn?|tdi)?([aetxyz])\2?[12]?(psd)?")
_BUMP, _CONFUSED_BAND = 1.6, (4e-4, 4e-3)
_JUDGED_BAND = 1e-4, 2e-2
"""In Hz. Beyond it, models of LISA differ more than conventions do."""


def read_noise_curve(path: PathLike, grid: Grid, detector: Detector) -> tuple[Floats, Floats]:
    """Rising frequencies in Hz and S_n in 1/Hz, from a column `psd`, `noise` or `sensitivity` (S_n / R)."""
    header = table_header(path, ["frequency", "noise"], ["frequency"])
    names = [name for name in _FORMS if find_column(name, header.cells)]
    if {"noise", "psd"} <= set(names):  # as in gbflow's foreground.csv, where psd is the total
        names.remove("psd")
    if len(names) != 1 and header.cells:
        raise InputError(
            f"{path} must have either a column psd, for S_n, or a column sensitivity, for S_n / R. "
            f"It has {', '.join(header.cells)}{_what_they_hold(path, header, detector) if not names else ''}"
        )
    name = names[0] if names else "psd"
    return _noise_of(read_table(path, {"frequency": "Hz", name: "1/Hz"}, header=header), name, grid, detector)


def checked_noise_curve(columns: Any, grid: Grid, detector: Detector, label: str) -> tuple[Floats, Floats]:
    """As `read_noise_curve`, from the columns `frequency` and either `psd` or `sensitivity` in memory."""
    given = check_mapping(columns, ("frequency", "psd", "sensitivity"), label)
    arrays = {n: finite_array(own, n, "Hz" if n == "frequency" else "1/Hz") for n, own in given.items()}
    frequency = arrays.get("frequency", np.ones(()))
    if (
        len(arrays) != 2
        or frequency.ndim != 1
        or any(own.shape != frequency.shape for own in arrays.values())
    ):
        raise InputError(f"{label} needs a column frequency, and one of the same length, psd or sensitivity")
    table = Table(label, arrays, np.arange(1, len(frequency) + 1), "row")
    return _noise_of(table, "psd" if "psd" in arrays else "sensitivity", grid, detector)


def _noise_of(table: Table, name: str, grid: Grid, detector: Detector) -> tuple[Floats, Floats]:
    frequency, values = _curve(table, name, grid)
    judged = _judged(frequency, grid.centres)
    subject = f"{table.path}: {name}"
    check_noise_curve(judged, on_logarithms(judged, frequency, values), detector, subject, _FORMS[name])
    noise = values * detector.response(frequency) if name == "sensitivity" else values
    _doubt_foreground(judged, on_logarithms(judged, frequency, noise), detector, table.path)
    ratio = np.median(on_logarithms(grid.centres, frequency, noise) / detector.noise_psd(grid.centres))
    if not _PLAUSIBLE_NOISE[0] < ratio < _PLAUSIBLE_NOISE[1]:
        raise InputError(
            f"{subject} is {ratio:.1g} times LISA's; it must be in 1/Hz, against frequency in Hz"
        )
    return frequency, noise


def _doubt_foreground(frequency: Floats, noise: Floats, detector: Detector, path: PathLike) -> None:
    """Warn of a bump near 1 mHz, above the loudest instrument noise that fits beneath the curve."""
    parts = detector._noise_parts(frequency)
    excess = noise / (loudest_noise_beneath(noise, parts) @ parts)
    peak = excess.argmax()
    if excess[peak] > _BUMP and _CONFUSED_BAND[0] < frequency[peak] < _CONFUSED_BAND[1]:
        warnings.warn(
            f"{path} rises to {excess[peak]:.1f} times an instrument's noise near "
            f"{1e3 * frequency[peak]:.2g} mHz, as if it includes confusion noise, which LEGWORK's curves do "
            "by default; that foreground is then counted twice, so give the instrument's noise alone",
            stacklevel=3,
        )


def read_thresholds(path: PathLike, grid: Grid) -> Floats:
    """The SNR threshold of each bin, (bins,), from a table of `frequency` and `snr_threshold`."""
    table = read_table(path, {"frequency": "Hz", "snr_threshold": ""})
    return on_logarithms(grid.centres, *_curve(table, "snr_threshold", grid))


def _what_they_hold(path: PathLike, header: TableHeader, detector: Detector) -> str:
    """A remark on the convention of columns with other names, if their values or names show it."""
    positions = {"frequency": next(iter(find_column("frequency", header.cells)), 0)}
    others = {cell: i for i, cell in enumerate(header.cells) if i != positions["frequency"]}
    with suppress(InputError, StopIteration):
        columns = next(delimited.read_blocks(path, header, positions | others, allow_gaps=True)).columns
        for name in others:
            rows = (columns["frequency"] > 0) & (columns[name] > 0)
            if rows.any():
                form, distances = nearest_form(columns["frequency"][rows], columns[name][rows], detector)
                if distances[form.name] < 0.5:
                    return f", and {name} looks like {form.name}"
    is_tdi = any(_TDI_CHANNEL.fullmatch(readings(cell)[0][0]) for cell in others)
    return ", which name TDI channels; convert one to S_n" if is_tdi else ""


def _judged(frequency: Floats, centres: Floats) -> Floats:
    """Even in ln f, over the grid and as much of LISA's band as the curve covers."""
    low = min(max(frequency.min(), _JUDGED_BAND[0]), centres[0])
    high = max(min(frequency.max(), _JUDGED_BAND[1]), centres[-1])
    inside = np.unique(frequency[(frequency >= low) & (frequency <= high)])
    # The curve's own points, so that interpolation adds no error.
    nearest = np.searchsorted(inside, np.geomspace(low, high, 200)).clip(max=len(inside) - 1)
    return inside[nearest] if len(inside) else centres


def _curve(table: Table, name: str, grid: Grid) -> tuple[Floats, Floats]:
    """A table's rising frequencies and its column `name`, which must be positive and cover the grid."""
    rows = table.columns["frequency"] != 0  # as an FFT's first
    table = replace(table, columns=select(table.columns, rows), lines=table.lines[rows])
    for column in ("frequency", name):
        table.require(table.columns[column] > 0, column, "must be above 0")
    frequency, firsts = np.unique(table.columns["frequency"], return_index=True)
    table.require(np.isin(np.arange(len(table.lines)), firsts), "frequency", "an earlier row has that too")
    centres = grid.centres
    slack = 1e-3 * grid.bin_width
    if not len(frequency) or frequency[0] > centres[0] + slack or frequency[-1] < centres[-1] - slack:
        raise InputError(
            f"{table.path} must cover the bins' centres, from {centres[0]:g} to {centres[-1]:g} Hz"
        )
    return frequency, table.columns[name][firsts]


def on_logarithms(frequency: Floats, nodes: Floats, values: Floats) -> Floats:
    """Interpolate a curve, given at rising `nodes`, linearly in the logarithms of both axes."""
    return np.exp(np.interp(np.log(frequency), np.log(nodes), np.log(values)))
