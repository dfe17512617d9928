"""Units as people write them. astropy converts; this only mends the spelling."""

import warnings

from .delimited import plain
from .errors import InputError

_SPELLINGS = {
    "": "1 strain dimensionless none",
    "dex": "dex",
    "Msun": "msun msol msolar solmass m☉ m⊙ m? modot mo solarmass solarmasses",
    "Rsun": "rsun rsol rsolar solrad r☉ r⊙ rodot solarradius solarradii",
    "1/Hz": "1/hz /hz hz^1 hz1",
    "Hz": "hz hertz",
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
    "Mpc": "mpc",
    "kg": "kg",
    "rad": "rad radian radians",
    "deg": "deg degree degrees °",
}
KNOWN_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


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
