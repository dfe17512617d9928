"""Frequency and strain of a circular binary, from any set of columns that is enough.

Masses are in M☉, separation in AU, distance in kpc, period in seconds and inclination in radians.
"""

import numpy as np

from .runtime.arrays import Binaries, Floats

SPEED_OF_LIGHT = 299_792_458.0
GM_SUN = 1.3271244e20
AU = 1.495978707e11
KPC = 3.085677581491367e19

FREQUENCY_UNIT = float(np.sqrt(GM_SUN / AU**3) / np.pi)
STRAIN_UNIT = float(8 / np.sqrt(5) * GM_SUN**2 / (SPEED_OF_LIGHT**4 * KPC * AU))
STRAIN_PER_AMPLITUDE = float(4 / np.sqrt(5))
DERIVATIVE_UNIT = float(96 / 5 * np.pi ** (8 / 3) * (GM_SUN / SPEED_OF_LIGHT**3) ** (5 / 3))


def frequency(binaries: Binaries) -> Floats:
    """Gravitational-wave frequency f = sqrt(G (m1 + m2) / a³) / π, in Hz."""
    if "frequency" in binaries:
        return binaries["frequency"]
    if "orbital_frequency" in binaries or "period" in binaries:
        return (
            2 * binaries["orbital_frequency"] if "orbital_frequency" in binaries else 2 / binaries["period"]
        )
    return FREQUENCY_UNIT * np.sqrt((binaries["mass_1"] + binaries["mass_2"]) / binaries["separation"] ** 3)


def strain(binaries: Binaries) -> Floats:
    """h = (8/√5) G² m1 m2 / (c⁴ d a), which is averaged over inclination unless that is given.

    With the amplitude A of LDC and GLASS catalogues, h² = A² [(1 + cos²ι)² + 4 cos²ι], or 16 A² / 5.
    """
    if "strain" in binaries:
        return binaries["strain"]
    if "amplitude" in binaries:
        averaged = STRAIN_PER_AMPLITUDE * binaries["amplitude"]
    elif "mass_1" in binaries and "mass_2" in binaries:
        first = binaries["mass_1"]
        second = binaries["mass_2"]
        by_signal = binaries.keys() & {"frequency", "orbital_frequency", "period"}
        orbit = separation(first + second, frequency(binaries)) if by_signal else binaries["separation"]
        averaged = STRAIN_UNIT * (first * second) / (binaries["distance"] * orbit)
    else:
        chirp = binaries["chirp_mass"]
        averaged = STRAIN_UNIT * chirp**2 / (binaries["distance"] * separation(chirp, frequency(binaries)))
    if "inclination" not in binaries and "cos_inclination" not in binaries:
        return averaged
    square = (
        np.cos(binaries["inclination"]) if "inclination" in binaries else binaries["cos_inclination"]
    ) ** 2
    return averaged / STRAIN_PER_AMPLITUDE * np.sqrt((1 + square) ** 2 + 4 * square)


def log_inclination_factor(cosine: Floats) -> Floats:
    """ln(h² / ⟨h²⟩) at each cos ι, where the mean is over inclinations."""
    return 2 * np.log(strain({"amplitude": np.ones(1), "cos_inclination": cosine}) / STRAIN_PER_AMPLITUDE)


def frequency_derivative(binaries: Binaries) -> Floats | None:
    """ḟ in Hz/s: as given, or else (96/5) π^(8/3) (G M_c / c³)^(5/3) f^(11/3) if the masses are known."""
    if "frequency_derivative" in binaries:
        return binaries["frequency_derivative"]
    if "mass_1" in binaries and "mass_2" in binaries:
        first = binaries["mass_1"]
        second = binaries["mass_2"]
        return DERIVATIVE_UNIT * first * second / np.cbrt(first + second) * frequency(binaries) ** (11 / 3)
    if "chirp_mass" in binaries:
        return DERIVATIVE_UNIT * binaries["chirp_mass"] ** (5 / 3) * frequency(binaries) ** (11 / 3)
    return None


def chirp_mass(mass_1: Floats, mass_2: Floats) -> Floats:
    return (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2


def unit_derivative(frequency: Floats) -> Floats:
    """The ḟ that radiation gives a chirp mass of 1 M☉."""
    return DERIVATIVE_UNIT * frequency ** (11 / 3)


def separation(total_mass: Floats | float, frequency: Floats) -> Floats:
    """Kepler's law: the separation at which a binary of this mass radiates at this frequency."""
    return np.cbrt(total_mass * (FREQUENCY_UNIT / frequency) ** 2)
