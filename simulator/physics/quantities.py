"""What a catalogue's columns can be: their usual names, units and sizes, and which sets are enough."""

import math
from dataclasses import dataclass

from ..units import readings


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


_MASSES, _STRAINS, _PERIODS = (0.03, 300), (1e-30, 1e-17), "period porb orbitalperiod orbperiod p"
QUANTITIES = {
    "frequency": Quantity(
        "Hz", "frequency freq f f0 fgw gwfrequency gwfreq frequencygw freqgw", usual=(1e-9, 0.1)
    ),
    "frequency_derivative": Quantity(
        "Hz/s", "frequencyderivative fdot f0dot freqdot dfdt", (-math.inf, math.inf), (-1e-9, 1e-9)
    ),
    "orbital_frequency": Quantity("Hz", "orbitalfrequency forb forbital orbfreq freqorb", usual=(1e-9, 0.05)),
    "period": Quantity("s", _PERIODS, usual=(20, 1e9), needs_unit=_PERIODS),
    "separation": Quantity(
        "AU", "separation sep sma semimajoraxis a", usual=(1e-5, 0.05), needs_unit="sep sma semimajoraxis a"
    ),
    "mass_1": Quantity("Msun", "mass1 m1 primarymass massprimary", usual=_MASSES),
    "mass_2": Quantity("Msun", "mass2 m2 secondarymass masssecondary", usual=_MASSES),
    "chirp_mass": Quantity("Msun", "chirpmass mc mchirp chirp", usual=_MASSES),
    "distance": Quantity("kpc", "distance dist d distsun dl luminositydistance", usual=(0.03, 200)),
    "amplitude": Quantity("", "amplitude amp a", (0, 1e-10), _STRAINS),
    "strain": Quantity("", "strain h", (0, 1e-10), _STRAINS),
    "inclination": Quantity("rad", "inclination inc incl iota ι i", (-6.2832, 6.2832), needs_unit="i"),
    "cos_inclination": Quantity("", "cosinclination cosinc cosincl cosiota cosi cosι", (-1.000001, 1.000001)),
    "eccentricity": Quantity("", "eccentricity ecc e", (-math.inf, math.inf)),
    "weight": Quantity("", "weight weights", (-1e-300, math.inf)),
}

FREQUENCY_ROUTES = (
    ("frequency",),
    ("orbital_frequency",),
    ("period",),
    ("separation", "mass_1", "mass_2"),
)
STRAIN_ROUTES = (("strain",), ("amplitude",), ("mass_1", "mass_2", "distance"), ("chirp_mass", "distance"))
"""Each is enough. The first that a catalogue has is taken."""


def recognise(column: str) -> tuple[list[str], str, str | None]:
    """The quantities that a column's name may mean, that name, and any unit in it, as in `dist_pc`."""
    for name, unit in readings(column):
        if meanings := [key for key, quantity in QUANTITIES.items() if name in quantity.names.split()]:
            return meanings, name, unit
    return [], "", unit


def what_is_lacking(present: set[str]) -> list[str]:
    """The fewest quantities that would make these enough."""
    groups = (
        FREQUENCY_ROUTES[: None if "separation" in present else -1],
        STRAIN_ROUTES[1:] if "strain" not in present else STRAIN_ROUTES,
    )
    # The route that is most nearly there says best what was meant.
    nearest = (min(routes, key=lambda route: len(set(route) - present) / len(route)) for routes in groups)
    return list(dict.fromkeys(name for route in nearest for name in route if name not in present))
