"""An example of a population of your own: double white dwarfs in a three-dimensional disk and bulge.

Their orbits shrink by gravitational radiation alone. Use it with `--config configs/galaxy.yaml`.
"""

from typing import ClassVar

import numpy as np

from gbflow.simulator import Sources, Space

CHIRP_SCATTER = 0.2
DISK_HEIGHT = 0.3
BULGE_RADIUS = 0.5


def drifting(params: dict, frequency: np.ndarray, chirp_mass: np.ndarray) -> np.ndarray:
    """The density of frequency (Hz) and chirp mass (M☉), up to a constant.

    Binaries drift at df/dt ∝ f^(11/3), so a steady stream of them has dN/df ∝ f^(-11/3). The chirp mass is
    log-normal.
    """
    z = np.log(chirp_mass / params["chirp_mass"]) / CHIRP_SCATTER
    return frequency ** (-11 / 3) * np.exp(-(z**2) / 2) / chirp_mass


def disk_and_bulge(params: dict, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The density of Galactocentric position, per kpc³: an exponential disk and a Gaussian bulge."""
    length = params["disk_length"]
    share = params["bulge_share"]
    radius = np.sqrt(x**2 + y**2)
    disk = np.exp(-radius / length - np.abs(z) / DISK_HEIGHT) / (4 * np.pi * length**2 * DISK_HEIGHT)
    bulge = np.exp(-(radius**2 + z**2) / (2 * BULGE_RADIUS**2)) / (2 * np.pi * BULGE_RADIUS**2) ** 1.5
    return (1 - share) * disk + share * bulge


class Galaxy:
    # A mapping declares a free hyperparameter with a uniform prior, and a number a fixed one.
    sources = Sources(
        drifting,
        {"chirp_mass": {"fiducial": 0.4, "low": 0.3, "high": 0.6, "unit": "Msun"}},
        frequency=(5e-4, 1e-2),
        chirp_mass=(0.08, 2.2),
    )
    space = Space(
        disk_and_bulge,
        {"disk_length": {"fiducial": 2.5, "low": 1.5, "high": 4.0, "unit": "kpc"}, "bulge_share": 0.25},
        distance=(1e-3, 100),
        sun=(8.2, 0.0, 0.02),
    )
    parameters: ClassVar = {"n_binaries": {"fiducial": 1e4, "law": "log_uniform", "low": 5e3, "high": 2e4}}
