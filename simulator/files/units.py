"""Column names and units as people write them. astropy converts; this only mends the spelling."""

import re
import warnings
from collections.abc import Iterable
from itertools import chain, count

from ..runtime.errors import InputError

_SPELLINGS = {
    "": "1 strain dimensionless none",
    "dex": "dex",
    "Msun": "msun msol msolar solmass m☉ m⊙ m? modot mo solarmass solarmasses",
    "Rsun": "rsun rsol rsolar solrad r☉ r⊙ rodot solarradius solarradii",
    "1/Hz": "1/hz /hz hz^1 hz1 strain^2/hz strain2/hz",
    "Hz": "hz hertz",
    "Hz/s": "hz/s hz/sec hzs^1 hzs1",
    "mHz": "mhz millihertz",  # megahertz would be absurd here
    "uHz": "uhz μhz µhz",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
    "yr": "yr year years",
    "AU": "au",
    "km": "km",
    "pc": "pc parsec parsecs",
    "kpc": "kpc",
    "lyr": "ly lyr lightyears",
    "Mpc": "mpc",
    "kg": "kg",
    "rad": "rad radian radians",
    "deg": "deg degree degrees °",
}
KNOWN_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
KNOWN_UNITS[""] = ""
_BRACKETED = re.compile(r"\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))$")
_SUFFIXED = re.compile(r"(.+?)[_ /]+(?:in[_ ])?((?:[mMrR]_)?[^_ /]+)")
_REPEAT = re.compile(r" #\d+$")


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation: `Mass 1` is `mass_1`."""
    return re.sub(r"[\s_\-−.#*{}$\\]", "", name.lower())


def is_known_unit(text: str) -> bool:
    return bool(KNOWN_UNITS.get(plain(text)))


def distinct_names(names: Iterable[str]) -> list[str]:
    """A name's second use becomes `name #2`, so that no column hides another."""
    distinct: dict[str, None] = {}
    for name in names:
        repeats = (f"{name} #{number}" for number in count(2))
        distinct[next(each for each in chain([name], repeats) if each not in distinct)] = None
    return list(distinct)


def name_and_unit(cell: str) -> tuple[str, str | None]:
    """Split `distance [kpc]`. In `cos(i)`, `f(GW)` and `Mass(1)`, the bracket is part of the name."""
    found = _BRACKETED.search(cell)
    if not found:
        return cell, None
    name = cell[: found.start()]
    inside = found[found.lastindex or 0].strip()
    is_numbered = inside.isdigit() and (found[0].startswith("(") or plain(name) in ("m", "mass"))
    if is_numbered or plain(inside) in ("gw", "orb") or plain(name) in ("cos", "sin", "log", "log10", "ln"):
        return cell, None
    return name, inside


def readings(cell: str) -> list[tuple[str, str | None]]:
    """The plain name and the unit that a header cell may mean. `dist_pc` has a second reading."""
    name, unit = name_and_unit(_REPEAT.sub("", cell))
    found = [(name, unit)]
    if (parts := _SUFFIXED.fullmatch(name.strip())) and is_known_unit(parts[2]):
        found.append((parts[1], unit or parts[2]))
    return [(re.sub(r"[()\[\]]", "", plain(name)), unit) for name, unit in found]


def conversion(stated: str, wanted: str, subject: str) -> float:
    """The factor from the stated unit to the wanted one."""
    unit = KNOWN_UNITS.get(plain(stated), stated)
    if unit == wanted:
        return 1.0
    from astropy import units

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(units.Unit(unit).to(units.Unit(wanted)))
    except (ValueError, TypeError):
        raise InputError(
            f"{subject} is in {stated!r}, which does not convert to {wanted or 'a plain number'}"
        ) from None
