"""Find the strain above which any fit is complete, so that fainter binaries can return to the foreground.

See "A real fit's catalogue" in docs/analytic.md. `Observation.complete_above` applies the cut.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from gbflow.simulator import InputError, Problem
from gbflow.simulator.physics.observables import group_by_bin
from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.runtime.errors import check_number

from .catalogue import ResolvedCatalogue

MOST_PER_FOURIER_BIN = 0.05
"""Where binaries are denser than this, a fit may blend them however loud they are."""
_NEIGHBOURS = [1, 1, 0, 1, 1]
"""The bins whose noise sets a bin's cut: two on each side, but not the bin itself."""
_OWN_SHARE = 0.9
"""A bin's own noise sets its cut only if this fraction of it is still above that of all its neighbours."""
_FAINTEST = 20
"""The number of faintest binaries from which a catalogue's own threshold is judged."""
_LEAST_ABSENT = 10
"""A catalogue's threshold lies above the cut if this many binaries seem to be absent between the two."""


@dataclass(frozen=True)
class Cut:
    """A cut on the measured strain, and the binaries that fell below it.

    Attributes:
        snr: The SNR that was asked for.
        strain: The least strain that is kept in each bin, (bins,).
        strain_noise: The strain that has an SNR of 1 in each bin of the fit, (bins,).
        returned_bins: The bin of each binary whose power was added to the spectrum.
        returned_strain: The strain that the catalogue gives for each of those binaries.
        n_returned: Their number, plus that of any whose waveforms were added to the time series instead.
    """

    snr: float
    strain: Floats
    strain_noise: Floats
    returned_bins: Ints
    returned_strain: Floats
    n_returned: int

    def returned_psd(self, problem: Problem) -> Floats:
        """Return the PSD that the returned binaries added to the spectrum, (bins,), in 1/Hz."""
        power = np.bincount(self.returned_bins, self.returned_strain**2, len(self.strain))
        return power * problem.psd_per_strain_squared

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Cut":
        """Rebuild a cut from the arrays in which a chain's file stores its fields."""
        return cls(**{name: array if array.ndim else array.item() for name, array in arrays.items()})


def strain_noise(problem: Problem, catalogue: ResolvedCatalogue, psd: Floats) -> Floats:
    """Return the strain that has an SNR of 1 in each bin, (bins,).

    It is the median error of the bin's binaries or, if they have none, what the total `psd` implies.
    """
    noise = problem.strain_error(psd)
    errors = catalogue.get("strain_error", np.zeros(0))
    if (has_error := errors > 0).any():
        bins = problem.grid.locate(catalogue["frequency"][has_error])
        filled = np.unique(bins)
        noise[filled] = ndimage.median(errors[has_error], bins, filled)
    return noise


def complete_strain(problem: Problem, catalogue: ResolvedCatalogue, noise: Floats, snr: float) -> Floats:
    """Return the strain above which a fit is taken to be complete, (bins,). It is NaN where `noise` is."""
    bins = catalogue.bins(problem)
    strain = catalogue.strain(problem)
    errors = catalogue.get("strain_error", noise[bins])
    _require_above_threshold(snr, problem, strain / np.where(errors > 0, errors, noise[bins]))

    # A cut that followed a bin's own noise would be correlated with that bin's data.
    largest = ndimage.maximum_filter(np.nan_to_num(noise), footprint=_NEIGHBOURS, mode="constant")
    cut = snr * np.maximum(np.where(largest > 0, largest, noise), _OWN_SHARE * noise)

    # In a crowded bin, raise the cut until only the loudest binaries remain.
    most = max(int(MOST_PER_FOURIER_BIN * problem.detector.duration * problem.grid.bin_width), 1)
    by_strain = np.argsort(-strain)
    order, n_louder = group_by_bin(bins[by_strain], len(cut))
    last_kept = by_strain[order[n_louder == most - 1]]
    cut[bins[last_kept]] = np.maximum(cut[bins[last_kept]], strain[last_kept])
    if not (strain >= cut[bins]).any():
        loudest = f", of which the loudest has {(strain / noise[bins]).max():.3g}" if len(bins) else ""
        raise InputError(f"complete_above = {snr:g} is above all of the {len(bins):,} binaries{loudest}")
    return cut


def _require_above_threshold(snr: float, problem: Problem, binary_snrs: Floats) -> None:
    """Refuse a cut below the problem's threshold, or below a higher one that the catalogue's SNRs reveal."""
    check_number(snr, "complete_above", 0, 1e6)
    threshold = problem.limits("snr_threshold")[1]
    if few := min(_FAINTEST, len(binary_snrs) // 30 * 5):
        # A threshold leaves a sharp edge: the faintest few SNRs lie about as densely as the next five times
        # as many. Where all binaries simply happen to be loud, their SNRs tail off instead.
        first, second, third = np.log(np.sort(binary_snrs)[[0, few, 6 * few - 1]])
        is_sharp = second - first < 2 * (third - second) / 5
        if is_sharp and few * (first - np.log(max(snr, threshold))) > _LEAST_ABSENT * (second - first):
            threshold = binary_snrs.min()
    if snr < threshold:
        message = f"complete_above = {snr:g} is below the catalogue's own threshold"
        raise InputError(f"{message}, which is SNR {threshold:.3g}")
