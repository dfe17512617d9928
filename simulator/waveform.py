"""The frequency, strain and ḟ of a circular binary: "Signal and noise" in docs/method.md.

A table of binaries may describe them in several ways, and each function uses whichever columns it finds.
Masses are in M☉, separations in AU, distances in kpc, periods in seconds and inclinations in radians.
"""

import numpy as np

from .runtime.arrays import Binaries, Floats

SPEED_OF_LIGHT = 299_792_458.0
GM_SUN = 1.3271244e20
AU = 1.495978707e11
KPC = 3.085677581491367e19
"""These four constants are in SI units."""

FREQUENCY_UNIT = float(np.sqrt(GM_SUN / AU**3) / np.pi)
"""f in Hz for a total mass of 1 M☉ and a separation of 1 AU."""
STRAIN_UNIT = float(8 / np.sqrt(5) * GM_SUN**2 / (SPEED_OF_LIGHT**4 * KPC * AU))
"""h, averaged over inclination, for two stars of 1 M☉ that are 1 AU apart, at 1 kpc."""
STRAIN_PER_AMPLITUDE = float(4 / np.sqrt(5))
"""h / A, averaged over inclination."""
DERIVATIVE_UNIT = float(96 / 5 * np.pi ** (8 / 3) * (GM_SUN / SPEED_OF_LIGHT**3) ** (5 / 3))
"""ḟ in Hz/s for a chirp mass of 1 M☉ at 1 Hz."""


def frequency(binaries: Binaries) -> Floats:
    """Return each binary's gravitational-wave frequency in Hz, which is twice its orbital frequency.

    If the table has no frequency or period, it is f = √(G (m₁ + m₂) / a³) / π.
    """
    if "frequency" in binaries:
        return binaries["frequency"]
    if "orbital_frequency" in binaries:
        return 2 * binaries["orbital_frequency"]
    if "period" in binaries:
        return 2 / binaries["period"]
    return FREQUENCY_UNIT * np.sqrt((binaries["mass_1"] + binaries["mass_2"]) / binaries["separation"] ** 3)


def strain(binaries: Binaries) -> Floats:
    """Return each binary's strain h, without the sky response.

    With the amplitude A of LDC and GLASS catalogues, h² = A² [(1 + cos²ι)² + 4 cos²ι]. If the inclination is
    not given, this is averaged to h² = 16 A² / 5, so that h = (8/√5) G² m₁ m₂ / (c⁴ d a).
    """
    if "strain" in binaries:
        return binaries["strain"]
    if "amplitude" in binaries:
        averaged = STRAIN_PER_AMPLITUDE * binaries["amplitude"]
    elif "mass_1" in binaries and "mass_2" in binaries:
        m1, m2 = binaries["mass_1"], binaries["mass_2"]
        has_frequency = binaries.keys() & {"frequency", "orbital_frequency", "period"}
        orbit = separation(m1 + m2, frequency(binaries)) if has_frequency else binaries["separation"]
        averaged = STRAIN_UNIT * (m1 * m2) / (binaries["distance"] * orbit)
    else:
        mass = binaries["chirp_mass"]
        averaged = STRAIN_UNIT * mass**2 / (binaries["distance"] * separation(mass, frequency(binaries)))
    if "inclination" not in binaries and "cos_inclination" not in binaries:
        return averaged
    cosine = np.cos(binaries["inclination"]) if "inclination" in binaries else binaries["cos_inclination"]
    return averaged / STRAIN_PER_AMPLITUDE * np.sqrt((1 + cosine**2) ** 2 + 4 * cosine**2)


def log_inclination_factor(cosine: Floats) -> Floats:
    """Return ln(h² / ⟨h²⟩) at each cos ι, where the mean is over inclinations."""
    return 2 * np.log(strain({"amplitude": np.ones(1), "cos_inclination": cosine}) / STRAIN_PER_AMPLITUDE)


def frequency_derivative(binaries: Binaries) -> Floats | None:
    """Return each binary's ḟ in Hz/s, or None if the table gives neither ḟ nor masses.

    From the masses, it is that of gravitational radiation alone, (96/5) π^(8/3) (G M_c / c³)^(5/3) f^(11/3).
    """
    if "frequency_derivative" in binaries:
        return binaries["frequency_derivative"]
    if "mass_1" in binaries and "mass_2" in binaries:
        m1, m2 = binaries["mass_1"], binaries["mass_2"]
        return DERIVATIVE_UNIT * m1 * m2 / np.cbrt(m1 + m2) * frequency(binaries) ** (11 / 3)
    if "chirp_mass" in binaries:
        return DERIVATIVE_UNIT * binaries["chirp_mass"] ** (5 / 3) * frequency(binaries) ** (11 / 3)
    return None


def chirp_mass(mass_1: Floats, mass_2: Floats) -> Floats:
    """Return the chirp mass (m₁ m₂)^(3/5) / (m₁ + m₂)^(1/5), in the unit of the two masses."""
    return (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2


def unit_derivative(frequency: Floats) -> Floats:
    """Return the ḟ in Hz/s that gravitational radiation gives a chirp mass of 1 M☉ at each frequency."""
    return DERIVATIVE_UNIT * frequency ** (11 / 3)


def separation(total_mass: Floats | float, frequency: Floats) -> Floats:
    """Return the separation in AU of a binary with this total mass and frequency, by Kepler's law."""
    return np.cbrt(total_mass * (FREQUENCY_UNIT / frequency) ** 2)
