"""Time-delay interferometry (TDI) with equal arms: each channel's noise, and its sky-averaged response.

Both are one-sided PSDs of fractional frequency, for the uncorrelated channels A, E and T of first-generation
TDI. Throughout, x = 2πfL/c is the phase that a wave gains along one arm.
"""

import numpy as np
from scipy import special

from ..runtime.arrays import Floats
from ..runtime.errors import InputError
from .constellation import AET_FROM_XYZ
from .detector import Detector

_HIGHEST_ARM_PHASE = 5.5
"""T's response vanishes at x = 2π, where its logarithm could not be interpolated."""
_SKY_NODES = 20
_NODE_SPACING = 0.02
"""The response is interpolated between nodes that are this far apart in ln x."""


def require_modelled(detector: Detector, frequency: float) -> None:
    """Refuse a frequency in Hz that is too high for `sky_response`."""
    if detector.arm_phase(np.array(frequency)) > _HIGHEST_ARM_PHASE:
        raise InputError(f"the TDI model ends where 2πfL/c is {_HIGHEST_ARM_PHASE}, below {frequency:g} Hz")


def noise_parts(detector: Detector, frequency: Floats) -> Floats:
    """Return the nominal metrology and acceleration noise of A, E and T in 1/Hz, (2, frequencies, 3)."""
    x = detector.arm_phase(frequency)
    if type(detector).noise_psd is Detector.noise_psd:
        metrology, acceleration = np.array(detector.link_noise(frequency)) * (x / detector.arm_length) ** 2
    else:  # a subclass has its own S_n, so work backwards from that to the noises of one link
        metrology, acceleration = detector._noise_parts(frequency) * x**2
        acceleration /= 2 * (1 + np.cos(x) ** 2)
    of_a = 8 * (2 + np.cos(x)) * metrology, 16 * (3 + 2 * np.cos(x) + np.cos(2 * x)) * acceleration
    of_t = 32 * np.sin(x / 2) ** 2 * metrology, 128 * np.sin(x / 2) ** 4 * acceleration
    return np.stack([of_a, of_a, of_t], axis=-1) * np.sin(x)[:, None] ** 2


def second_generation(detector: Detector, frequency: Floats) -> Floats:
    """Return 4 sin²2x, the ratio of a second-generation PSD to a first-generation one, (frequencies,)."""
    return 4 * np.sin(2 * detector.arm_phase(frequency)) ** 2


def sky_response(detector: Detector, frequency: Floats) -> Floats:
    """Return the PSDs of A, E and T for an isotropic sky of unit strain PSD, (frequencies, 3).

    They are summed over both polarisations.
    """
    from scipy import interpolate  # slow to import, and the commands that read a noise curve do not need it

    x = detector.arm_phase(frequency)
    log_x = np.log(x)
    nodes = np.arange(log_x.min() - _NODE_SPACING, log_x.max() + 3 * _NODE_SPACING, _NODE_SPACING)
    averaged = interpolate.CubicSpline(nodes, np.log([_sky_average(each) for each in np.exp(nodes)]))
    return np.exp(averaged(log_x)) * (2 * np.sin(x)[:, None]) ** 2


def _sky_average(x: float) -> Floats:
    """Return `sky_response` without its factor 4 sin²x, which comes from cancelling laser noise, (3,)."""
    cosine, weights = special.roots_legendre(_SKY_NODES)
    cosine, azimuth = np.broadcast_arrays(cosine[:, None], np.pi * np.arange(2 * _SKY_NODES) / _SKY_NODES)
    # The spacecraft lie in the equatorial plane, so complex numbers can hold their positions and the arms.
    spacecraft = np.exp(2j * np.pi * np.arange(3) / 3)[:, None, None] / np.sqrt(3) * np.exp(-1j * azimuth)
    sine = np.sqrt(1 - cosine**2)

    def link(sender: Floats, receiver: Floats) -> Floats:
        """Return the fractional shift of a beam's frequency, for each polarisation."""
        arm = receiver - sender
        along, across = cosine * arm.real, arm.imag
        projection = np.array([along**2 - across**2, 2 * along * across])
        phase = np.exp(-0.5j * x * (1 + sine * (sender + receiver).real))
        return x / 2 * projection * np.sinc(x * (1 - sine * arm.real) / (2 * np.pi)) * phase

    neighbours = np.roll(spacecraft, -1, axis=0), np.roll(spacecraft, 1, axis=0)
    ahead, behind = (link(each, spacecraft) + np.exp(-1j * x) * link(spacecraft, each) for each in neighbours)
    channels = np.einsum("ab,pb...->pa...", AET_FROM_XYZ, ahead - behind)
    return (np.abs(channels) ** 2).mean(axis=(0, 3)) @ weights / 2
