"""The double white dwarfs of the Milky Way and of the Large Magellanic Cloud.

See the section "The Milky Way" of docs/method.md. The masses and separations follow the
observationally driven model of Korol et al. (2022).
"""

from dataclasses import replace

import numpy as np

from ... import waveform
from ...detectors.detector import JULIAN_YEAR
from ...physics.grid import Grid
from ...physics.sky import unit_vectors
from ...runtime.arrays import Floats, Hyperparameters
from ..chirp_masses import SourcesLevel
from ..component import Shipped
from ..parameters import COMMON_PARAMETERS, Parameter, fixed, size_parameter, uniform
from ..sources import Sources
from ..space import Satellite, Space, SpaceLevel

LIGHTEST, HEAVIEST = 0.15, 1.4
"""The range of a white dwarf's mass, in M☉."""
PRIMARIES = (0.81, 0.0, 0.044), (0.14, -0.08, 0.097), (0.05, 0.16, 0.187)
"""The heavier star's mass is a sum of normals. Each has a weight, a mean less m₀, and a width."""
SUN = -8.1, 0.0, 0.0
"""The Sun's position from the Galactic centre, in kpc."""
_SOLAR_RADIUS = 6.957e8 / waveform.AU
_SHRINKAGE = 256 / 5 * waveform.GM_SUN**3 / waveform.SPEED_OF_LIGHT**5 * 1e10 * JULIAN_YEAR / waveform.AU**4
"""How much radiation lowers a⁴ in the Galaxy's 10 Gyr, in AU⁴ per unit of m1 m2 (m1 + m2)."""


def _power_integral(log_ratio: Floats, slope: Floats) -> Floats:
    """Return ∫ x^slope dx from 1 to e^log_ratio."""
    power = np.where(slope == -1, 1e-12, slope + 1)
    return np.expm1(power * log_ratio) / power


def sources(params: Hyperparameters, frequency: Floats, mass_1: Floats, mass_2: Floats) -> Floats:
    """Return the unnormalised p(f, m1, m2), per Hz and per M☉ of each mass.

    The binaries are born at a steady rate with separations distributed as a^α, and shrink by radiation.
    """
    offset = mass_1 - params["primary_mass"]
    primary = sum(w / std * np.exp(-0.5 / std**2 * (offset - mean) ** 2) for w, mean, std in PRIMARIES)
    slope = params["secondary_slope"]
    alpha = params["separation_slope"]
    log_total = np.log(mass_1 + mass_2)
    product = mass_1 * mass_2
    unit_orbit = waveform.separation(1.0, frequency)
    log_growth = np.log(1 + _SHRINKAGE * product * np.exp(-log_total / 3) * unit_orbit**-4.0) / 4

    # Both a^(α + 1) and 1 / ḟ are a function of the masses times one of the frequency, which is cheaper.
    powers = np.exp(slope * np.log(mass_2 / LIGHTEST) + (alpha + 2) / 3 * log_total)
    secondary_norm = _power_integral(np.log(mass_1 / LIGHTEST) + 1e-12, slope)
    of_masses = primary * powers / (secondary_norm * product) * (mass_2 <= mass_1)
    of_frequency = unit_orbit ** (alpha + 1) * frequency ** (-11 / 3)
    return of_masses * of_frequency * _power_integral(log_growth, alpha)


def contact(mass: Floats) -> Floats:
    """Return the frequency, in Hz, at which a white dwarf of this mass, in M☉, fills its Roche lobe."""
    radius = 0.0114 * _SOLAR_RADIUS * np.sqrt((mass / 1.44) ** (-2 / 3) - (mass / 1.44) ** (2 / 3))
    return waveform.FREQUENCY_UNIT * np.sqrt(mass * (0.46 / radius) ** 3)


def space(params: Hyperparameters, x: Floats, y: Floats, z: Floats) -> Floats:
    """Return the density per kpc³ of an exponential disk with a sech² profile, and a Gaussian bulge."""
    length, height, radius = (params[name] for name in ("disk_length", "disk_height", "bulge_radius"))
    share = params["bulge_fraction"]
    squared = x * x + y * y
    fall = np.exp(np.maximum(np.abs(z) * (-2 / height), -300))  # NumPy is slow to underflow
    disk = np.exp(np.sqrt(squared) * (-1 / length)) * fall / (1 + fall) ** 2
    bulge = np.exp(np.maximum((squared + z * z) * (-1 / radius**2), -300))
    return (1 - share) / (np.pi * length**2 * height) * disk + share / (np.pi**1.5 * radius**3) * bulge


def large_cloud(params: Hyperparameters, x: Floats, y: Floats, z: Floats) -> Floats:
    """Return ln of the unnormalised density of a Gaussian ball at the Large Magellanic Cloud's position."""
    centre = LARGE_CLOUD.distance * unit_vectors(*np.array(LARGE_CLOUD[:2])) + SUN
    return -0.5 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2) / LARGE_CLOUD.radius**2


class _Galaxy(Shipped):
    """The double white dwarfs of a galaxy, seen in the physical convention with a soft threshold.

    Args:
        stars: The parameters of the sources.
        size: The fiducial number of binaries, and the limits of its prior.
    """

    defaults = Grid(3e-4, 2e-2, 5e-5), "physical"

    def __init__(self, name: str, stars: tuple[Parameter, ...], where: Space, *size: float) -> None:
        masses = LIGHTEST, HEAVIEST
        pairs = Sources(sources, stars, contact=contact, frequency=(1e-4, 0.1), mass_1=masses, mass_2=masses)
        number = size_parameter(*size, of="double white dwarfs above 0.1 mHz")
        super().__init__(name, pairs, where, number, replace(COMMON_PARAMETERS[-1], fiducial=1.0))
        pairs._level = SourcesLevel(6, ratios=20, orbits=10, spacing=0.3, contact_spacing=0.06, order=4)


_STARS = (
    uniform("primary_mass", 0.65, (0.5, 0.8), (0.4, 1.0), "the heavier star's most probable mass", "Msun"),
    uniform("secondary_slope", 0.0, (-1.0, 1.0), (-3.0, 3.0), "the power-law index of the lighter mass"),
    uniform("separation_slope", -1.3, (-2.0, 0.0), (-3.0, 2.0), "the power-law index of birth separations"),
)
_STRUCTURE = (
    uniform("disk_length", 2.5, (1.5, 4.0), (1.0, 5.0), "the disk's exponential scale length", "kpc"),
    uniform("disk_height", 0.3, (0.15, 0.8), (0.1, 2.0), "the scale height of the sech² disk", "kpc"),
    uniform("bulge_radius", 0.8, (0.3, 1.5), (0.2, 3.0), "the Gaussian bulge's 1/e radius", "kpc"),
    uniform("bulge_fraction", 0.15, (0.02, 0.5), (0.0, 1.0), "the share of the binaries in the bulge"),
)
_DISK_AND_BULGE = Space(space, _STRUCTURE, distance=(1e-3, 100.0), sun=SUN)
MILKY_WAY = _Galaxy("milky_way", _STARS, _DISK_AND_BULGE, 2.6e7, 5e6, 6e7)
_DISK_AND_BULGE._satellite = None  # this spares the search for one
_DISK_AND_BULGE._level = SpaceLevel(step=0.14, heights=12, longitudes=12)

# The Cloud's fiducial number of binaries is about a twentieth of the Milky Way's.
LARGE_CLOUD = Satellite(np.radians(280.47), np.radians(-32.89), distance=49.6, radius=1.5)
_BALL = Space(large_cloud, distance=(40.0, 60.0), sun=SUN, log=True)
LARGE_MAGELLANIC_CLOUD = _Galaxy("large_magellanic_cloud", fixed(*_STARS), _BALL, 1.4e6, 1e4, 1e7)
_BALL._satellite = LARGE_CLOUD
_BALL._level = Space._LEVELS[1]
