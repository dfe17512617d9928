"""The segments' taper, and what it spills from one bin into the next."""

from functools import cache

import numpy as np
from scipy import fft

from gbflow.simulator.runtime.arrays import Floats

_TAPERED = 0.2
_FINE = 32


def taper(size: int) -> Floats:
    """Tukey's, with a mean square of 1."""
    from_end = 0.5 - np.abs((np.arange(size) + 0.5) / size - 0.5)
    window = np.sin(np.pi * np.minimum(from_end / _TAPERED, 0.5)) ** 2
    return window / np.sqrt(np.mean(window**2))


@cache
def _spill() -> tuple[Floats, Floats]:
    """Distances from a step of the PSD, in Fourier samples, and what the taper spills that far or more."""
    kernel = np.abs(fft.rfft(taper(512), 512 * _FINE)) ** 2
    beyond = (kernel[::-1].cumsum()[::-1] - kernel / 2) / (2 * kernel.sum() - kernel[0])
    return np.arange(len(beyond) - 1) / _FINE, beyond[-2::-1].reshape(-1, _FINE).cumsum(axis=0).ravel()[::-1]


def unsmeared(excess: Floats, edges: Floats) -> Floats:
    """Take back what the taper spilled between nearby bins, which shows where the foreground ends.

    `excess` is (..., bins), and `edges` are in Fourier samples.
    """
    firsts = np.floor(edges) + 1
    sizes = np.diff(firsts)
    rises = np.pad(np.diff(excess), [(0, 0)] * (excess.ndim - 1) + [(2, 2)])
    padded = np.pad(edges, 1, "edge")
    result = excess.copy()
    for k, sign in enumerate((1, 1, -1, -1)):
        edge = padded[k : k + len(sizes)]
        nearest = firsts[:-1] - edge if sign > 0 else edge - (firsts[1:] - 1)
        spill = np.interp(nearest, *_spill()) - np.interp(nearest + sizes, *_spill())
        result += sign * spill / sizes * rises[..., k : k + len(sizes)]
    return result


def effective_samples(samples: Floats, power: Floats) -> Floats:
    """Fewer than `samples`, (segments, bins), where a louder bin spills in. `power` is each bin's mean.

    Most of a spill falls on one Fourier sample, and its scatter stays once its mean is taken back.
    """
    padded = np.pad(power, 1, "edge")
    rises = (np.array([padded[:-2], padded[2:]]) / power - 1).clip(0)
    spill = _spill()[1][:_FINE, None, None] * rises
    return samples**2 / (samples + (2 * spill + spill**2).mean(axis=0).sum(axis=0))
