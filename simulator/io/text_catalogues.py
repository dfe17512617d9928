"""Open a catalogue in text: CSV and similar tables, astropy's ECSV, and the files of the global fit GLASS.

Most of GLASS's files name no columns, so their layouts are recognised by the sizes of the numbers.
"""

import math
import re
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from ..physics.quantities import distinct_names, name_and_unit, plain
from ..runtime.arrays import Ints
from ..runtime.errors import InputError
from .delimited import TableHeader, find_header, first_lines, header_or_fallback, read_blocks, without_header
from .outputs import PathLike
from .table_source import Chunk, Lacking, TableSource, astropy_header
from .text import is_comment, is_number, normalised, split

_OTHER_TEXTS = {
    "XML or HTML": ("<?xml", "<VOTABLE", "<html", "<!DOCTYPE"),
    "JSON": ('{"', "{\n", "[{", "[\n"),
}

_FREQUENCY = "frequency", "frequency_derivative"
_PHASES = "polarisation", "phase"
_SOURCE = *_FREQUENCY, "amplitude", "longitude", "cos_colatitude", "cos_inclination", *_PHASES
_CHAIN = "snr", "match", "waveform_distance"
_GLASS_LAYOUTS = (
    ("GLASS injections", (*_FREQUENCY, "latitude", "longitude", "amplitude", "inclination", *_PHASES)),
    ("GLASS source parameters", _SOURCE),
    ("GLASS source parameters", (*_SOURCE, "frequency_second_derivative")),
    ("GLASS chain", (*_SOURCE, *_CHAIN)),
    ("GLASS chain", (*_SOURCE, "frequency_second_derivative", *_CHAIN)),
)
_LARGEST = {
    "frequency": 1,
    "frequency_derivative": 1e-3,
    "frequency_second_derivative": 1e-10,
    "amplitude": 1e-10,
    "latitude": math.pi,  # some files hold a colatitude
    "cos_colatitude": 1,
    "cos_inclination": 1,
} | dict.fromkeys(_CHAIN, math.inf)
"""The largest absolute value in each of GLASS's columns. The others are angles, of at most 2π."""
_VERIFICATION = *_FREQUENCY, "cos_colatitude", "longitude", "mass_1", "mass_2", "cos_inclination", "distance"
_VERIFICATION_NAMES = re.compile(r"f(?![^|]*orb)([^|]*\|){4}m(ass)?1[^|]*\|m(ass)?2[^|]*\|cos[^|]*\|[^|]*")


def text_source(path: PathLike, lacking: Lacking, names: list[str] | None) -> TableSource:
    """Return a text file's table. `names` are for its columns if no header has all that `lacking` needs."""
    lines = first_lines(path)
    format, header = _format_and_header(path, lines, lacking, names)
    labels = distinct_names(cell or f"column {number}" for number, cell in enumerate(header.cells, 1))

    def take(texts: list[str], rows: Ints) -> dict[str, Any]:
        cells = [split(texts[row], header.separator) for row in rows]
        return {key: np.array([_with_point(row[i]) for row in cells], object) for i, key in enumerate(labels)}

    def cells(texts: list[str], name: str) -> Any:
        position = labels.index(name)
        delimiter = header.separator.strip(" ") or None
        try:
            return np.loadtxt(texts, object, None, delimiter, usecols=position, quotechar='"', ndmin=1)
        except ValueError:
            return np.array([split(text, header.separator)[position] for text in texts], object)

    def chunks(wanted: list[str]) -> Iterator[Chunk]:
        positions = {name: labels.index(name) for name in wanted}
        for columns, numbers, texts in read_blocks(path, header, positions, allow_gaps=True):
            yield Chunk(columns, numbers, partial(take, texts), partial(cells, texts))

    units = {label: header.units.get(i) for i, label in enumerate(labels)}
    conventions = {"distance": "kpc"} if format.startswith("GLASS") else {}
    remark = "its rows are longer than its header, so they are taken to start with an index"
    head = dict(zip(labels, zip_longest(*header.rows(lines, 20), fillvalue=""), strict=False))
    remarks = [remark] if header.n_unnamed else []
    return TableSource(str(path), format, units, chunks, "line", conventions, remarks, head)


def _with_point(cell: str) -> str:
    """Give a number a decimal point in place of a comma, and keep its digits."""
    return cell.replace(",", ".") if is_number(cell) else cell


def _format_and_header(
    path: PathLike, lines: list[str], lacking: Lacking, names: list[str] | None
) -> tuple[str, TableHeader]:
    for kind, starts in _OTHER_TEXTS.items():
        if "\n".join(lines[:2]).lstrip().startswith(starts):
            raise InputError(f"{path} is {kind}, which gbflow does not read; save the table as CSV or FITS")
    header = find_header(lines, lacking)
    is_enough = not lacking(header.cells)
    if names and not (is_enough and header.fits(lines)):
        return "text", without_header(lines, names)
    if names:
        warnings.warn(f"{path} has a header of its own, so the names given are not used", stacklevel=2)
    if lines[0].startswith("# %ECSV"):
        return "ECSV", _ecsv_header(lines)
    if verification := _verification_header(lines):
        return "GLASS verification binaries", verification
    # Eight names, some of which are known, may be in another order than GLASS's.
    if not is_enough and len(header.cells) != len(_SOURCE) and (found := _glass_header(path, lines)):
        return found
    if (header := header_or_fallback(header, lines)).cells:
        return "text", header
    raise InputError(
        f"{path}: no line has one name for each column of the rows beneath it, and they are not in a layout "
        "of GLASS; add such a line, or list the columns in order with --names"
    )


def _ecsv_header(lines: list[str]) -> TableHeader:
    start = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("#")), len(lines))
    units, delimiter = astropy_header("\n".join(line[2:] for line in lines[1:start]))
    by_position = {i: unit for i, unit in enumerate(units.values()) if unit}
    return TableHeader(start + 1, delimiter, list(units), by_position)


def _glass_header(path: PathLike, lines: list[str]) -> tuple[str, TableHeader] | None:
    """Return the layout of GLASS in which each number of the first row has the size of its column."""
    for format, names in _GLASS_LAYOUTS:
        header = without_header(lines, list(names))
        (cells,) = header.rows(lines, 1) or [[]]
        if len(cells) != len(names) or not all(map(is_number, cells)):
            continue
        values = np.array([normalised(cell) for cell in cells], float)
        largest = np.array([_LARGEST.get(name, 2 * math.pi) for name in names]) * (1 + 1e-4)
        if (np.abs(values) <= largest).all() and values[names.index("amplitude")] > 0:
            if format == "GLASS chain":
                advice = "give its _params.dat, or list the columns with --names"
                raise InputError(f"{path} looks like a GLASS chain, with samples of one binary; {advice}")
            return format, header
    return None


def _verification_header(lines: list[str]) -> TableHeader | None:
    """Find a comment of eight names between bars. In GLASS, their spelling varies but not their order."""
    last = len(_VERIFICATION) - 1
    for number, line in enumerate(lines, 1):
        if is_comment(line) and line.count("|") >= last:
            cells = [name_and_unit(cell) for cell in split(line.strip("#| \t"), "|")]
            names = "|".join(plain(name) for name, _ in cells)
            if _VERIFICATION_NAMES.fullmatch(names):
                units = {i: unit for i, (_, unit) in enumerate(cells) if unit}
                if suffix := re.search(r"k?pc$", names):
                    units.setdefault(last, suffix[0])
                return TableHeader(number, "|", list(_VERIFICATION), units).with_separator_of(lines)
    return None
