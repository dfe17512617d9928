"""Find the loud binaries, from which both fits start."""

from collections.abc import Callable

import numpy as np
from band import YEAR, Band, with_phases
from binaries import Prior, fourier_bins, move_binaries, weighted_residual
from kernels import correlate, weigh

LEAST_SNR = 7.0
ROUNDS, SWEEPS = 60, 60
DIRECTIONS = 1000
"""The number of sky positions in the template bank at 1.8 mHz. It grows as the frequency squared."""


def search(
    band: Band, data: np.ndarray, prior: Prior, weights_of: Callable, rng: np.random.Generator
) -> np.ndarray:
    """Add a source at each of the matched filter's highest peaks, fit all sources, and repeat.

    Any polarisation is a sum of the two circular ones, so the template bank needs only those. `weights_of`
    returns the inverse covariance that suits a residual. The result is the sources, (sources, 8).
    """
    bank = with_phases(prior.births.rvs(round(DIRECTIONS * (band.problem.grid.f_max / 1.8e-3) ** 2)), rng)
    bank[:, 1] += (band.size // 2 - fourier_bins(band, bank)) / YEAR
    circular = np.vstack([bank, bank])
    circular[:, 3] = np.repeat([1, -1], len(bank))
    waves, starts = band.waveforms(circular)
    sources = np.empty((0, 8))
    for _ in range(ROUNDS):
        weights = weights_of(residual := data - band.signal(sources))
        norms = (waves.conj() * weigh(waves, weights)).real.sum(axis=(1, 2)).reshape(2, -1, 1)
        overlaps = correlate(waves, starts - band.size // 2, weighted_residual(residual, weights))
        overlaps = overlaps.reshape(2, len(bank), -1)
        snr = np.sqrt((2 * overlaps**2 / norms).sum(axis=0))
        heights = snr.max(axis=0)
        if heights.max() < LEAST_SNR:
            break
        reach = band.samples // 2
        nearby = np.max([np.roll(heights, k) for k in range(-reach, reach + 1)], axis=0)
        peaks = np.flatnonzero((heights == nearby) & (heights >= max(LEAST_SNR, heights.max() / 2)))
        best = snr.argmax(axis=0)[peaks]
        # The two circular amplitudes are A (1 ± cos ι)² / 4.
        right, left = np.sqrt(overlaps[:, best, peaks] / norms[:, best, 0])
        new = bank[best]
        new[:, 0] *= (right + left) ** 2
        new[:, 1] += (peaks - band.size // 2) / YEAR
        new[:, 3] = (right - left) / (right + left)
        tries = new.repeat(8, axis=0)
        tries[:, 6] = np.tile(np.arange(8) * np.pi / 16, len(new))
        own, first = band.waveforms(tries)
        fits = correlate(own, first, weighted_residual(residual, weights))[:, 0].reshape(-1, 8)
        new[:, 6] = fits.argmax(axis=1) * np.pi / 16
        sources = move_binaries(band, np.vstack([sources, new]), data, weights, prior, SWEEPS, rng)
    return sources
