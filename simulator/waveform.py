"""Frequency and strain of a circular binary. Masses in M☉, separation in AU, distance in kpc."""

import numpy as np

from .arrays import Binaries, Floats

SPEED_OF_LIGHT = 299_792_458.0
GM_SUN = 1.3271244e20
AU = 1.495978707e11
KPC = 3.085677581491367e19

FREQUENCY_UNIT = float(np.sqrt(GM_SUN / AU**3) / np.pi)
STRAIN_UNIT = float(8 / np.sqrt(5) * GM_SUN**2 / (SPEED_OF_LIGHT**4 * KPC * AU))


def frequency(binaries: Binaries) -> Floats:
    """Gravitational-wave frequency f = sqrt(G (m1 + m2) / a³) / π, in Hz."""
    return FREQUENCY_UNIT * np.sqrt((binaries["mass_1"] + binaries["mass_2"]) / binaries["separation"] ** 3)


def strain(binaries: Binaries) -> Floats:
    """Strain averaged over inclination, h = (8/√5) G² m1 m2 / (c⁴ d a)."""
    masses = binaries["mass_1"] * binaries["mass_2"]
    return STRAIN_UNIT * masses / (binaries["distance"] * binaries["separation"])


def averaged_strain(amplitude: Floats) -> Floats:
    """h from A = 2 (G M_c)^(5/3) (πf)^(2/3) / (c⁴ d), the amplitude of LDC and GLASS catalogues."""
    return 4 / np.sqrt(5) * amplitude


def separation(total_mass: Floats | float, frequency: Floats) -> Floats:
    """Kepler's law: the separation at which a binary of this mass radiates at this frequency."""
    return np.cbrt(total_mass * (FREQUENCY_UNIT / frequency) ** 2)
