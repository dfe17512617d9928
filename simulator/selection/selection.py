"""How densely resolved binaries may lie before a real fit misses some. The threshold's rule misses none.

The selection function: which binaries a fit resolves. See "Thresholding" in docs/method.md.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..detectors.detector import Detector
from ..physics.grid import Grid
from ..runtime.arrays import Floats, Ints
from .kernels import LEAST_THRESHOLD, kernel, settle

_NODES, _NODE_REACH = 20, 5.7
"""The number of nodes that average over the SNR scatter, and how many σ they cover on each side."""
_CERTAIN = 6.0
"""A binary this many σ above the threshold is detected for certain."""


class Cuts(NamedTuple):
    """Cuts on the measured strain, each written as a weighted mean of sharp cuts on the true strain.

    Attributes:
        bins: The frequency bin of each cut, (cuts,).
        log_psd: ln of the PSD that a binary at each sharp cut adds to its bin, (cuts, nodes).
        weights: Of the sharp cuts, (cuts, nodes). Each row sums to 1.
    """

    bins: Ints
    log_psd: Floats
    weights: Floats


@dataclass(frozen=True)
class Selection:
    """A binary is resolved if its SNR, plus a normal offset, reaches the threshold.

    The SNR is taken against the instrument noise and the unresolved binaries together. A binary is described
    by the PSD that it would add to its bin. Get a selection from `Problem.selection`.

    Attributes:
        snr_threshold, snr_scatter: The threshold ρ, and the offset's width. Either may be an array.
        coherence: T Δf / κ. A binary's SNR² is this times its PSD over the total PSD.
    """

    snr_threshold: Any
    snr_scatter: Any
    coherence: float

    @property
    def pass_ratio(self) -> Floats:
        """The share of the total PSD that a binary at the threshold adds."""
        return self.snr_threshold**2 / self.coherence

    @property
    def cut_ratio(self) -> Floats:
        """The same for an unresolved binary, whose own power is in the total but is not its noise."""
        return self.pass_ratio / (1 + self.pass_ratio)

    @property
    def relative_scatter(self) -> Floats:
        """The error of the measured strain at the threshold, as a share of that strain."""
        return self.snr_scatter / self.snr_threshold

    def snr(self, psd: Floats, total_psd: Floats) -> Floats:
        """The true SNR of binaries that would add `psd` to a bin of this total PSD."""
        return np.sqrt(self.coherence * psd / total_psd)

    def draw_offsets(self, size: int, rng: np.random.Generator) -> Floats:
        """Each binary's measured SNR less its true one. A sharp threshold uses no random numbers."""
        return rng.normal(0, self.snr_scatter, size) if self.snr_scatter else np.zeros(size)

    def detection_statistic(self, psd: Any, offsets: Any, bins: Ints | None = None) -> Floats:
        """The PSD that passes a sharp threshold exactly when this PSD and offset pass the soft one.

        Give each binary's `bins` if the threshold differs between bins.
        """
        is_common = bins is None or not np.ndim(self.snr_threshold)
        threshold = self.snr_threshold if is_common else self.snr_threshold[bins]
        return psd * np.maximum(1 - offsets / threshold, LEAST_THRESHOLD) ** -2.0

    def split(
        self, bins: Ints, psd: Floats, offsets: Any, noise: Floats, foreground: Floats
    ) -> NDArray[np.bool_]:
        """Apply equation (S). Returns whether each binary is resolved, and adds the rest to `foreground`."""
        statistic = self.detection_statistic(psd, offsets, bins)
        ratios = np.full(len(noise), self.pass_ratio)
        return statistic >= settle(bins, statistic, psd, noise, ratios, foreground)[bins]

    def log_detection_probability(self, log_excess: Floats) -> Floats:
        """ln p_det of binaries whose PSD is e^`log_excess` times that of one at the threshold."""
        strain, scatter = np.broadcast_arrays(np.exp(log_excess / 2), self.relative_scatter)
        return _log_probabilities(strain.flatten(), scatter.flatten()).reshape(strain.shape)

    def log_all_detected(self, psd: Floats, ranges: Ints, log_total_psd: Floats) -> Floats:
        """Σ ln p_det over the binaries of each bin, at several total PSDs: (bins, k) as `log_total_psd` is.

        `psd` rises within a bin, and `ranges` has each bin's first index and the one after its last.
        """
        cuts = np.sqrt(self.pass_ratio * np.exp(log_total_psd))
        return _sum_log_probabilities(np.sqrt(psd), ranges, cuts, np.asarray(self.relative_scatter).item())

    def cuts(self, bins: Ints, log_psd: Floats) -> Cuts:
        """The threshold, if it lies at each of `log_psd`, (bins, k). The cuts are in row-major order."""
        return measured_cuts(bins.repeat(log_psd.shape[1]), log_psd.ravel(), np.ravel(self.relative_scatter))


def measured_cuts(bins: Ints, log_psd: Floats, relative_error: Floats) -> Cuts:
    """Cuts on a strain that is measured with a normal error, which is this share of the strain at the cut.

    A binary whose offset is n passes a sharp cut at 1 - n × `relative_error` times that strain. The nodes in
    n are even, but become even in the logarithm where that factor nears 0 and lets in many faint binaries.
    """
    if not relative_error.any():
        return Cuts(bins, log_psd[:, None], np.ones((len(bins), 1)))
    snr = 1 / np.maximum(relative_error, 1e-9)[:, None]
    lowest = np.where(snr > _NODE_REACH, snr - _NODE_REACH, np.maximum(2 * (snr - _NODE_REACH), -6))
    step = (snr + _NODE_REACH - lowest) / (_NODES - 1)
    place = lowest + step * np.arange(_NODES)
    own_threshold = np.logaddexp(0, place)
    weights = step * special.expit(place) * np.exp(-0.5 * (own_threshold - snr) ** 2) / math.sqrt(2 * math.pi)
    weights[:, 0] += 1 - weights.sum(axis=1)  # for the offsets that pass by themselves
    log_cuts = log_psd[:, None] + 2 * np.log(own_threshold / snr)
    return Cuts(bins, log_cuts, np.broadcast_to(weights, log_cuts.shape).copy())


@kernel
def _log_probability(strain: float, relative_scatter: float) -> float:
    """ln Φ((h - c) / σ), for a strain h in units of the cut c."""
    if not relative_scatter:
        return 0.0 if strain > 1 - 1e-12 else -math.inf
    z = (strain - 1) / relative_scatter
    if z < -30:  # erfc would underflow
        return -z * z / 2 - math.log(-math.sqrt(2 * math.pi) * z)
    return math.log(math.erfc(-z / math.sqrt(2)) / 2)


@kernel
def _log_probabilities(strain: Floats, relative_scatter: Floats) -> Floats:
    logs = np.empty(len(strain))
    for i in range(len(strain)):
        logs[i] = _log_probability(strain[i], relative_scatter[i])
    return logs


@kernel
def _sum_log_probabilities(strain: Floats, ranges: Ints, cuts: Floats, relative_scatter: float) -> Floats:
    sums = np.zeros(cuts.shape)
    for j in range(len(cuts)):
        for k in range(cuts.shape[1]):
            for i in range(ranges[j, 0], ranges[j, 1]):
                if strain[i] > cuts[j, k] * (1 + _CERTAIN * relative_scatter):
                    break
                sums[j, k] += _log_probability(strain[i] / cuts[j, k], relative_scatter)
    return sums


MOST_PER_FOURIER_BIN = 0.1
"""Measured with the miniature global fit: see docs/global_fit.md."""
_SIGMAS = 3


def crowding(counts: Ints | Floats, grid: Grid, detector: Detector, subject: str) -> str:
    """A warning if any bin's count is past the limit by more than chance, or nothing."""
    fourier_bins = grid.bin_width * detector.duration
    most = MOST_PER_FOURIER_BIN * fourier_bins
    if not len(bins := np.flatnonzero(counts > most + _SIGMAS * np.sqrt(most + 1))):
        return ""
    return (
        f"{subject} has up to {counts.max() / fourier_bins:.2f} resolved binaries per Fourier bin, from "
        f"{1e3 * grid.edges[bins[0]]:.3g} to {1e3 * grid.edges[bins[-1] + 1]:.3g} mHz; above "
        f"{MOST_PER_FOURIER_BIN:g}, a real fit misses some that pass the threshold, and leaves more "
        "foreground"
    )
