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
from ..component import Shipped
from ..parameters import COMMON_PARAMETERS, Parameter, Prior, described, size_parameter
from ..sources import Sources, SourcesLevel
from ..space import Satellite, Space, SpaceLevel

LIGHTEST, HEAVIEST = 0.15, 1.4
PRIMARIES = (0.81, 0.0, 0.044), (0.14, -0.08, 0.097), (0.05, 0.16, 0.187)
"""Each normal's weight, its mean less `primary_mass`, and its width."""
SUN = 8.1
_SOLAR_RADIUS = 6.957e8 / waveform.AU
_SHRINKAGE = 256 / 5 * waveform.GM_SUN**3 / waveform.SPEED_OF_LIGHT**5 * 1e10 * JULIAN_YEAR / waveform.AU**4
"""Of a⁴ over the Galaxy's 10 Gyr, in AU⁴ per unit of m1 m2 (m1 + m2)."""


def _power_integral(log_ratio: Floats, slope: Floats) -> Floats:
    """∫ x^slope dx from 1 to e^log_ratio."""
    power = np.where(slope == -1, 1e-12, slope + 1)
    return np.expm1(power * log_ratio) / power


def sources(params: Hyperparameters, frequency: Floats, mass_1: Floats, mass_2: Floats) -> Floats:
    """Born at a steady rate with separations ∝ a^α, and shrunk by radiation."""
    offset = mass_1 - params["primary_mass"]
    primary = sum(
        weight / width * np.exp(-0.5 / width**2 * (offset - mean) ** 2) for weight, mean, width in PRIMARIES
    )
    slope = params["secondary_slope"]
    alpha = params["separation_slope"]
    log_total = np.log(mass_1 + mass_2)
    product = mass_1 * mass_2
    unit_orbit = waveform.separation(1.0, frequency)
    log_growth = np.log(1 + _SHRINKAGE * product * np.exp(-log_total / 3) * unit_orbit**-4.0) / 4

    # The separation's power and the drift each split into one of the masses and one of the frequency.
    powers = np.exp(slope * np.log(mass_2 / LIGHTEST) + (alpha + 2) / 3 * log_total)
    secondary_norm = _power_integral(np.log(mass_1 / LIGHTEST) + 1e-12, slope)
    of_masses = primary * powers / (secondary_norm * product) * (mass_2 <= mass_1)
    of_frequency = unit_orbit ** (alpha + 1) * frequency ** (-11 / 3)
    return of_masses * of_frequency * _power_integral(log_growth, alpha)


def contact(mass: Floats) -> Floats:
    """Where the lighter star fills its Roche lobe."""
    radius = 0.0114 * _SOLAR_RADIUS * np.sqrt((mass / 1.44) ** (-2 / 3) - (mass / 1.44) ** (2 / 3))
    return waveform.FREQUENCY_UNIT * np.sqrt(mass * (0.46 / radius) ** 3)


def space(params: Hyperparameters, x: Floats, y: Floats, z: Floats) -> Floats:
    """An exponential disk with a sech² profile, and a Gaussian bulge."""
    length, height, radius = (params[name] for name in ("disk_length", "disk_height", "bulge_radius"))
    share = params["bulge_fraction"]
    squared = x * x + y * y
    fall = np.exp(np.maximum(np.abs(z) * (-2 / height), -300))  # NumPy is slow to underflow
    disk = np.exp(np.sqrt(squared) * (-1 / length)) * fall / (1 + fall) ** 2
    bulge = np.exp(np.maximum((squared + z * z) * (-1 / radius**2), -300))
    return (1 - share) / (np.pi * length**2 * height) * disk + share / (np.pi**1.5 * radius**3) * bulge


def _uniform(
    name: str, fiducial: float, low: float, high: float, domain: tuple[float, float], unit: str = ""
) -> Parameter:
    return Parameter(name, fiducial, Prior("uniform", low, high), domain, unit)


def _white_dwarfs(free: bool) -> Sources:
    parameters = described(
        [
            _uniform("primary_mass", 0.65, 0.5, 0.8, (0.4, 1.0), "Msun"),
            _uniform("secondary_slope", 0.0, -1.0, 1.0, (-3.0, 3.0)),
            _uniform("separation_slope", -1.3, -2.0, 0.0, (-3.0, 2.0)),
        ],
        primary_mass="the peak of the heavier white dwarf's mass distribution",
        secondary_slope="the power-law index of the lighter white dwarf's mass",
        separation_slope="the power-law index of the separation when the binary forms",
    )
    return Sources(
        sources,
        tuple(replace(parameter, free=free) for parameter in parameters),
        contact=contact,
        frequency=(1e-4, 0.1),
        mass_1=(LIGHTEST, HEAVIEST),
        mass_2=(LIGHTEST, HEAVIEST),
    )


def _galaxy(name: str, stars: Sources, where: Space, size: Parameter, level: SpaceLevel) -> Shipped:
    size = replace(size, meaning="the mean number of double white dwarfs above 0.1 mHz")
    snr_scatter = replace(COMMON_PARAMETERS[-1], fiducial=1.0)
    levels = SourcesLevel(stride=6, ratios=20, orbits=10, spacing=0.3, contact_spacing=0.06, order=4), level
    defaults = Grid(3e-4, 2e-2, 5e-5), "physical"
    return Shipped(name, stars, where, size, snr_scatter, levels=levels, defaults=defaults)


_DISK_AND_BULGE = Space(
    space,
    described(
        [
            _uniform("disk_length", 2.5, 1.5, 4.0, (1.0, 5.0), "kpc"),
            _uniform("disk_height", 0.3, 0.15, 0.8, (0.1, 2.0), "kpc"),
            _uniform("bulge_radius", 0.8, 0.3, 1.5, (0.2, 3.0), "kpc"),
            _uniform("bulge_fraction", 0.15, 0.02, 0.5, (0.0, 1.0)),
        ],
        disk_length="the disk's exponential scale length",
        disk_height="the scale height of the disk's sech² profile",
        bulge_radius="the radius at which the Gaussian bulge's density falls by e",
        bulge_fraction="the share of the binaries in the bulge",
    ),
    distance=(1e-3, 100.0),
    sun=(-SUN, 0.0, 0.0),
)
_DISK_AND_BULGE.satellite = None
MILKY_WAY = _galaxy(
    "milky_way",
    _white_dwarfs(free=True),
    _DISK_AND_BULGE,
    size_parameter(2.6e7, 5e6, 6e7),
    SpaceLevel(step=0.14, heights=12, longitudes=12),
)

LARGE_CLOUD = Satellite(np.radians(280.47), np.radians(-32.89), distance=49.6, radius=1.5)


def large_cloud(params: Hyperparameters, x: Floats, y: Floats, z: Floats) -> Floats:
    """The logarithm of a Gaussian ball at the position of the Large Magellanic Cloud."""
    centre = LARGE_CLOUD.distance * unit_vectors(*np.array(LARGE_CLOUD[:2])) - [SUN, 0, 0]
    return -0.5 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2) / LARGE_CLOUD.radius**2


_BALL = Space(large_cloud, distance=(40.0, 60.0), sun=(-SUN, 0.0, 0.0), log=True)
_BALL.satellite = LARGE_CLOUD
LARGE_MAGELLANIC_CLOUD = _galaxy(
    "large_magellanic_cloud",
    _white_dwarfs(free=False),
    _BALL,
    size_parameter(1.4e6, 1e4, 1e7),  # the fiducial value is about a twentieth of the Milky Way's
    Space.LEVELS[1],
)
