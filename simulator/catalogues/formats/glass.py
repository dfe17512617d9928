"""GLASS's text files. They name no columns, so each layout is known by the sizes of its numbers."""

import math
import re

import numpy as np

from ...files import headers
from ...files.cells import first_rows, is_comment, is_number, normalised, split
from ...files.headers import Header
from ...files.outputs import PathLike
from ...files.units import name_and_unit, plain
from ...runtime.errors import InputError

WIDTH = 8
CONVENTIONS = {"distance": "kpc"}

_CHIRP = "frequency", "frequency_derivative"
_PHASES = "polarisation", "phase"
_SOURCE = *_CHIRP, "amplitude", "longitude", "cos_colatitude", "cos_inclination", *_PHASES
_CHAIN = "snr", "match", "waveform_distance"
_LAYOUTS = (
    ("GLASS injections", (*_CHIRP, "latitude", "longitude", "amplitude", "inclination", *_PHASES)),
    ("GLASS source parameters", _SOURCE),
    ("GLASS source parameters", (*_SOURCE, "frequency_second_derivative")),
    ("GLASS chain", (*_SOURCE, *_CHAIN)),
    ("GLASS chain", (*_SOURCE, "frequency_second_derivative", *_CHAIN)),
)
_VERIFICATION = *_CHIRP, "cos_colatitude", "longitude", "mass_1", "mass_2", "cos_inclination", "distance"
_LARGEST = {
    "frequency": 1,
    "frequency_derivative": 1e-3,
    "frequency_second_derivative": 1e-10,
    "amplitude": 1e-10,
    "latitude": math.pi,  # some files hold a colatitude
    "cos_colatitude": 1,
    "cos_inclination": 1,
} | dict.fromkeys(_CHAIN, math.inf)
"""The other columns are angles."""


def bare_header(path: PathLike, lines: list[str]) -> tuple[str, Header] | None:
    """The layout in which each number of the first row has the size of its column."""
    for format, names in _LAYOUTS:
        header = headers.without_header(lines, list(names))
        (cells,) = first_rows(lines[header.line :], header.separator, 1) or [[]]
        if len(cells) != len(names) or not all(map(is_number, cells)):
            continue
        values = np.array([normalised(cell) for cell in cells], float)
        largest = np.array([_LARGEST.get(name, 2 * math.pi) for name in names]) * (1 + 1e-4)
        if (np.abs(values) <= largest).all() and values[names.index("amplitude")] > 0:
            if format == "GLASS chain":
                raise InputError(
                    f"{path} is laid out as a GLASS chain, whose rows are samples of one binary; "
                    "give its _params.dat, or list the columns with --names"
                )
            return format, header
    return None


def verification_header(lines: list[str]) -> Header | None:
    """A comment of eight names between bars. Their spelling varies, and their order does not."""
    for number, line in enumerate(lines, 1):
        if not is_comment(line) or line.count("|") < WIDTH - 1:
            continue
        cells = [name_and_unit(cell) for cell in split(line.strip("#| \t"), "|")]
        names = [plain(name) for name, _ in cells]
        if re.fullmatch(
            r"f(?![^|]*orb)([^|]*\|){4}m(ass)?1[^|]*\|m(ass)?2[^|]*\|cos[^|]*\|[^|]*", "|".join(names)
        ):
            units = {i: unit for i, (_, unit) in enumerate(cells) if unit}
            if suffix := re.search(r"k?pc$", names[-1]):
                units.setdefault(WIDTH - 1, suffix[0])
            return headers.match_rows(Header(number, "|", list(_VERIFICATION), units), lines)
    return None
