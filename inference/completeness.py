"""Keep the binaries where any fit is complete, and return the rest to the foreground: docs/analytic.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from gbflow.simulator import waveform
from gbflow.simulator.physics.observables import group_by_bin
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints
from gbflow.simulator.runtime.errors import InputError, check_number

MOST_PER_FOURIER_BIN = 0.05
"""Where binaries are denser than this, a fit may blend them however loud they are."""
_NEIGHBOURS = 2
_OWN_SHARE = 0.9
"""A bin's own noise sets its cut only if this share of it is still above all its neighbours'."""
_FAINTEST = 20
_LEAST_ABSENT = 10
"""A catalogue has a higher threshold than the cut if this many binaries are absent between the two."""


@dataclass(frozen=True)
class Cut:
    """A cut on the measured strain, and the binaries that fell below it.

    Attributes:
        snr: The SNR that was asked for.
        strain: The least strain that is kept in each bin, (bins,).
        strain_noise: The strain of SNR 1 in each bin of the fit, (bins,).
        returned_bins, returned_strain: Of the binaries whose reported power was added to the spectrum.
        n_returned: Their number, with any whose waveforms were added to the time series instead.
    """

    snr: float
    strain: Floats
    strain_noise: Floats
    returned_bins: Ints
    returned_strain: Floats
    n_returned: int

    def returned_psd(self, problem: Problem) -> Floats:
        """The power that was added to the spectrum, as the catalogue reports it: (bins,), in 1/Hz."""
        power = np.bincount(self.returned_bins, self.returned_strain**2, len(self.strain))
        return power * problem.psd_per_strain_squared

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Cut":
        numbers: dict[str, Any] = {name: arrays[name].item() for name in ("snr", "n_returned")}
        return cls(**arrays | numbers)


def strain_noise(problem: Problem, binaries: Binaries, psd: Floats) -> Floats:
    """The strain of SNR 1 in each bin: the median of its binaries' errors, or else what `psd` implies."""
    noise = problem.strain_error(psd)
    errors = binaries.get("strain_error", np.zeros(0))
    if (has_error := errors > 0).any():
        bins = problem.grid.locate(binaries["frequency"][has_error])
        filled = np.unique(bins)
        noise[filled] = ndimage.median(errors[has_error], bins, filled)
    return noise


def complete_strain(problem: Problem, binaries: Binaries, noise: Floats, snr: float) -> Floats:
    """The strain above which a fit is taken to be complete, in each bin. It is NaN where `noise` is."""
    bins = problem.grid.locate(waveform.frequency(binaries))
    strain = problem.detector.strain(binaries)
    own_noise = binaries.get("strain_error", noise[bins])
    _require_above_threshold(snr, problem, strain / np.where(own_noise > 0, own_noise, noise[bins]))

    # A cut that followed a bin's own noise would be correlated with that bin's data.
    nearby = sliding_window_view(np.pad(np.nan_to_num(noise), _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    largest = np.delete(nearby, _NEIGHBOURS, axis=1).max(axis=1)
    cut = snr * np.maximum(np.where(largest > 0, largest, noise), _OWN_SHARE * noise)

    most = max(int(MOST_PER_FOURIER_BIN * problem.detector.duration * problem.grid.bin_width), 1)
    by_strain = np.argsort(-strain)
    order, n_louder = group_by_bin(bins[by_strain], len(cut))
    last_kept = by_strain[order[n_louder == most - 1]]
    cut[bins[last_kept]] = np.maximum(cut[bins[last_kept]], strain[last_kept])
    if not (strain >= cut[bins]).any():
        loudest = f", of which the loudest has {(strain / noise[bins]).max():.3g}" if len(bins) else ""
        raise InputError(f"complete_above = {snr:g} is above all of the {len(bins):,} binaries{loudest}")
    return cut


def _require_above_threshold(snr: float, problem: Problem, reported: Floats) -> None:
    check_number(snr, "complete_above", 0, 1e6)
    threshold = problem.limits("snr_threshold")[1]
    if few := min(_FAINTEST, len(reported) // 30 * 5):
        # A threshold leaves a sharp edge. Where all binaries are loud, their SNRs tail off instead.
        first, second, third = np.log(np.sort(reported)[[0, few, 6 * few - 1]])
        is_sharp = second - first < 2 * (third - second) / 5
        if is_sharp and few * (first - np.log(max(snr, threshold))) > _LEAST_ABSENT * (second - first):
            threshold = reported.min()
    if snr < threshold:
        raise InputError(
            f"complete_above = {snr:g} is below the catalogue's own threshold, which is SNR {threshold:.3g}"
        )
