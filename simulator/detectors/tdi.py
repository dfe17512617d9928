"""Time-delay interferometry with equal arms: each channel's noise and its sky-averaged response.

Both are one-sided PSDs of fractional frequency, for the first generation's uncorrelated A, E and T.
"""

import numpy as np
from scipy import special

from ..runtime.arrays import Floats
from .constellation import AET_FROM_XYZ
from .detector import Detector

HIGHEST_ARM_PHASE = 5.5
"""T's response vanishes at 2π, where its logarithm could not be interpolated."""
_SKY_NODES = 20
_NODE_SPACING = 0.02


def noise_parts(detector: Detector, frequency: Floats) -> Floats:
    """The nominal metrology noise and acceleration noise, (2, frequencies, 3)."""
    x = detector.arm_phase(frequency)
    if type(detector).noise_psd is Detector.noise_psd:
        metrology, acceleration = np.array(detector.link_noise(frequency)) * (x / detector.arm_length) ** 2
    else:  # the subclass's own S_n decides, so take it apart into the noises of a link
        metrology, acceleration = detector._noise_parts(frequency) * x**2
        acceleration /= 2 * (1 + np.cos(x) ** 2)
    of_a = 8 * (2 + np.cos(x)) * metrology, 16 * (3 + 2 * np.cos(x) + np.cos(2 * x)) * acceleration
    of_t = 32 * np.sin(x / 2) ** 2 * metrology, 128 * np.sin(x / 2) ** 4 * acceleration
    return np.stack([of_a, of_a, of_t], axis=-1) * np.sin(x)[:, None] ** 2


def second_generation(detector: Detector, frequency: Floats) -> Floats:
    """The factor from the first generation's PSDs to the second's."""
    return 4 * np.sin(2 * detector.arm_phase(frequency)) ** 2


def sky_response(detector: Detector, frequency: Floats) -> Floats:
    """An isotropic sky's PSD per unit strain PSD, summed over both polarisations: (frequencies, 3)."""
    from scipy import interpolate  # slow to import, and the commands that read a noise curve do not need it

    x = detector.arm_phase(frequency)
    log_x = np.log(x)
    nodes = np.arange(log_x.min() - _NODE_SPACING, log_x.max() + 3 * _NODE_SPACING, _NODE_SPACING)
    averaged = interpolate.CubicSpline(nodes, np.log([_sky_average(each) for each in np.exp(nodes)]))
    return np.exp(averaged(log_x)) * (2 * np.sin(x)[:, None]) ** 2


def _sky_average(x: float) -> Floats:
    """Of A, E and T before the delay that cancels the laser's noise, at the arm phase x = 2πfL/c."""
    cosine, weights = special.roots_legendre(_SKY_NODES)
    cosine, azimuth = np.broadcast_arrays(cosine[:, None], np.pi * np.arange(2 * _SKY_NODES) / _SKY_NODES)
    # The craft lie in the equator's plane, so complex numbers can hold their places and the arms.
    craft = np.exp(2j * np.pi * np.arange(3) / 3)[:, None, None] / np.sqrt(3) * np.exp(-1j * azimuth)
    sine = np.sqrt(1 - cosine**2)

    def link(sender: Floats, receiver: Floats) -> Floats:
        """The shift of a beam's frequency, for both polarisations."""
        arm = receiver - sender
        along = cosine * arm.real
        across = arm.imag
        stretch = np.array([along**2 - across**2, 2 * along * across])
        phase = np.exp(-0.5j * x * (1 + sine * (sender + receiver).real))
        return x / 2 * stretch * np.sinc(x * (1 - sine * arm.real) / (2 * np.pi)) * phase

    ahead, behind = (
        link(other, craft) + np.exp(-1j * x) * link(craft, other)
        for other in (np.roll(craft, -1, axis=0), np.roll(craft, 1, axis=0))
    )
    channels = np.einsum("ab,pb...->pa...", AET_FROM_XYZ, ahead - behind)
    return (np.abs(channels) ** 2).mean(axis=(0, 3)) @ weights / 2
