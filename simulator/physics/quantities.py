"""What a catalogue's columns can be: their usual names, units and sizes, and which sets are enough.

Column names and units as people write them. astropy converts; this only mends the spelling.
"""

import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Quantity:
    """A property of a binary.

    Attributes:
        names: Its usual names, without case or punctuation.
        allowed: Every value must lie within this, in `unit`. A lower bound of 0 is excluded.
        usual: Where the 90th percentile lies if the unit is right.
        needs_unit: The names under which no one unit is usual.
    """

    unit: str
    names: str
    allowed: tuple[float, float] = (0, math.inf)
    usual: tuple[float, float] = (-math.inf, math.inf)
    needs_unit: str = ""


_MASSES = (0.03, 300)
_STRAINS = (1e-30, 1e-17)
_PERIODS = "period porb orbitalperiod orbperiod p"
_ANY = -math.inf, math.inf
_TURNS = -6.2832, 6.2832
_LATITUDES = -1.5708, 1.5708
QUANTITIES = {
    "frequency": Quantity(
        "Hz",
        "frequency freq f f0 fgw gwfrequency gwfreq frequencygw freqgw gw22frequencyssbframe",
        usual=(1e-9, 0.1),
    ),
    "frequency_derivative": Quantity(
        "Hz/s",
        "frequencyderivative fdot f0dot freqdot frequencydot dfdt gw22frequencyderivativesourceframe",
        (-math.inf, math.inf),
        (-1e-9, 1e-9),
    ),
    "orbital_frequency": Quantity("Hz", "orbitalfrequency forb forbital orbfreq freqorb", usual=(1e-9, 0.05)),
    "period": Quantity("s", _PERIODS, usual=(20, 1e9), needs_unit=_PERIODS),
    "separation": Quantity(
        "AU", "separation sep sma semimajoraxis a", usual=(1e-5, 0.05), needs_unit="sep sma semimajoraxis a"
    ),
    "mass_1": Quantity("Msun", "mass1 m1 primarymass massprimary", usual=_MASSES),
    "mass_2": Quantity("Msun", "mass2 m2 secondarymass masssecondary", usual=_MASSES),
    "chirp_mass": Quantity("Msun", "chirpmass mc mchirp chirp chirpmassssbframe", usual=_MASSES),
    "distance": Quantity("kpc", "distance dist d distsun dl luminositydistance", usual=(0.03, 200)),
    "amplitude": Quantity("", "amplitude amp a h0", (0, 1e-10), _STRAINS),
    "strain": Quantity("", "strain h", (0, 1e-10), _STRAINS),
    "inclination": Quantity(
        "rad", "inclination inclinationangle inc incl iota ι thetajn i", (-6.2832, 6.2832), needs_unit="i"
    ),
    "cos_inclination": Quantity(
        "",
        "cosinclination cosinclinationangle cosinc cosincl cosiota cosi cosι costhetajn",
        (-1.000001, 1.000001),
    ),
    "polarization": Quantity(
        "rad", "polarization polarisation polarizationangle polarisationangle psi ψ", _ANY, _TURNS
    ),
    "initial_phase": Quantity("rad", "initialphase phase phase0 phi0 φ0 trueanomaly", _ANY, _TURNS),
    "reference_time": Quantity("s", "referencetime timereferencessbframe tref", _ANY),
    "eccentricity": Quantity("", "eccentricity ecc e", (-math.inf, math.inf)),
    "binary_number": Quantity("", "binnum", _ANY),
    "binary_state": Quantity("", "binstate", _ANY),
    "evolution_time": Quantity("", "tphys", _ANY),
    "weight": Quantity("", "weight weights", (-1e-300, math.inf)),
    "ecliptic_longitude": Quantity(
        "rad",
        "eclipticlongitude eclipticlon eclipticlong ecllon elon elong lambda lam λ longitude long lon",
        _TURNS,
    ),
    "ecliptic_latitude": Quantity(
        "rad", "eclipticlatitude eclipticlat ecllat elat beta β latitude lat", _LATITUDES
    ),
    "sin_ecliptic_latitude": Quantity(
        "", "sineclipticlatitude sinbeta sinβ sinlat sinlatitude coslat coscolatitude", (-1.000001, 1.000001)
    ),
    "galactic_longitude": Quantity("rad", "galacticlongitude galacticl gall lgal glon gallon l", _TURNS),
    "galactic_latitude": Quantity("rad", "galacticlatitude galacticb galb bgal glat gallat b", _LATITUDES),
    "right_ascension": Quantity("rad", "rightascension ra raj2000 raicrs", _TURNS),
    "declination": Quantity("rad", "declination dec decl dej2000 decj2000 deicrs", _LATITUDES),
}


def _error_of(quantity: Quantity, usual: float) -> Quantity:
    forms = "{}error", "{}err", "{}std", "{}sigma", "{}unc", "{}uncertainty", "sigma{}", "σ{}", "err{}"
    names = " ".join(form.format(name) for name in quantity.names.split() for form in forms)
    return Quantity(quantity.unit, names, (-1e-300, math.inf), (0, usual))


QUANTITIES |= {
    "strain_error": _error_of(QUANTITIES["strain"], 1e-17),
    "amplitude_error": _error_of(Quantity("", "amplitude amp"), 1e-17),
    "frequency_derivative_error": _error_of(QUANTITIES["frequency_derivative"], 1e-9),
    "sky_error": _error_of(Quantity("rad", "sky position"), math.pi),
    "sky_error_minor": Quantity("rad", "skyerrorminor", (-1e-300, math.inf)),
    "sky_error_angle": Quantity("rad", "skyerrorangle", _TURNS),
    "abs_cos_inclination": Quantity("", "abscosinclination", _ANY),
    "abs_cos_inclination_error": Quantity("", "abscosinclinationerror", (-1e-300, math.inf)),
    "effective_samples": Quantity("", "effectivesamples"),
    "snr": Quantity("", "snr signaltonoise signaltonoiseratio", (-1e-300, math.inf)),
    "confidence": Quantity("", "confidence evidence", _ANY),
    "log_prior": Quantity("", "logprior lnprior", _ANY),
    "log_weight": Quantity("", "logweight lnweight logweights logwt", _ANY),
    "source": Quantity("", ""),
}
SKY_ROUTES = (
    ("ecliptic", "ecliptic_longitude", "sin_ecliptic_latitude"),
    ("ecliptic", "ecliptic_longitude", "ecliptic_latitude"),
    ("icrs", "right_ascension", "declination"),
    ("galactic", "galactic_longitude", "galactic_latitude"),
)
"""A frame and its two columns. The sine comes first, because older GLASS files have a wrong angle."""
SKY_QUANTITIES = {name for _, *pair in SKY_ROUTES for name in pair}

FREQUENCY_ROUTES = (
    ("frequency",),
    ("orbital_frequency",),
    ("period",),
    ("separation", "mass_1", "mass_2"),
)
STRAIN_ROUTES = (("strain",), ("amplitude",), ("mass_1", "mass_2", "distance"), ("chirp_mass", "distance"))
"""Each is enough. The first that a catalogue has is taken."""
INCLINATIONS = "inclination", "cos_inclination"
AT_FORMATION = "@dco"
"""COMPAS's mark of a value at the moment when the double compact object forms."""


def recognise(column: str) -> tuple[list[str], str, str | None]:
    """The quantities that a column's name may mean, that name, and any unit in it, as in `dist_pc`."""
    for name, unit in readings(column):
        name = name.replace(AT_FORMATION, "")
        if meanings := [key for key, quantity in QUANTITIES.items() if name in quantity.names.split()]:
            return meanings, name, unit
    return [], "", unit


def sky_routes(present: set[str]) -> list[tuple[str, str, str]]:
    """Those that these quantities allow, the best first. An ecliptic one needs no longitude."""
    whole = [route for route in SKY_ROUTES if set(route[1:]) <= present]
    return whole + [route for route in SKY_ROUTES if route[0] == "ecliptic" and route[2] in present]


def what_is_lacking(present: set[str]) -> list[str]:
    """The fewest quantities that would make these enough."""
    groups = (
        FREQUENCY_ROUTES[: None if "separation" in present else -1],
        STRAIN_ROUTES[1:] if "strain" not in present else STRAIN_ROUTES,
    )
    # The route that is most nearly there says best what was meant.
    nearest = (min(routes, key=lambda route: len(set(route) - present) / len(route)) for routes in groups)
    return list(dict.fromkeys(name for route in nearest for name in route if name not in present))
