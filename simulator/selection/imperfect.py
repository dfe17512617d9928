"""The selection of a fit that misses faint and crowded binaries, and reports false ones.

A simulated galaxy's resolved binaries, as a fit would report them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .. import waveform
from ..detectors.detector import Detector
from ..detectors.errors import FDOT, SIGNAL, scattered, with_interaction
from ..physics import sky
from ..physics.observables import group_by_bin
from ..problem import Problem
from ..runtime.arrays import Binaries, Floats, Hyperparameters, select
from ..runtime.errors import check_number
from .kernels import OFFSET


def with_errors(
    binaries: Binaries, strain_error: Floats, offsets: Any, detector: Detector, rng: np.random.Generator
) -> Binaries:
    """What a fit reports of these binaries. `offsets` are the draws n that decided their detection."""
    frequency = waveform.frequency(binaries)
    strain = detector.strain(binaries) + strain_error * offsets
    derivative_error, sky_error = detector.measurement_errors(strain / strain_error, frequency)
    table = dict(zip(SIGNAL, (frequency, strain, strain_error), strict=True))
    if (derivative := waveform.frequency_derivative(binaries)) is not None:
        table |= dict(zip(FDOT, (rng.normal(derivative, derivative_error), derivative_error), strict=True))
    if set(sky.SKY) <= binaries.keys():
        table |= scattered(binaries, sky_error, rng) | {"sky_error": sky_error}
    return table


def as_reported(
    table: Binaries, problem: Problem, point: Hyperparameters, psd: Floats, rng: np.random.Generator
) -> Binaries:
    """With the errors that the galaxy's total `psd` in each bin sets."""
    strain_error = problem.strain_error(psd)[problem.grid.locate(waveform.frequency(table))]
    binaries = with_interaction(table, point, rng)
    return with_errors(binaries, strain_error, table.get(OFFSET, 0.0), problem.detector, rng)


_LIMITS = {
    "half_snr": (0, 1e3),
    "snr_width": (0.01, 100),
    "half_crowding": (1e-3, 1e3),
    "false_share": (0, 0.5),
}
_FALSE_SNR_SLOPE = 6
"""The number of false sources above an SNR falls as this power of it."""


@dataclass(frozen=True)
class ImperfectFit:
    """A fit that finds only some of the binaries above the threshold.

    Args:
        half_snr: The measured SNR at which it finds half of the binaries.
        snr_width: The width in SNR of that logistic rise.
        half_crowding: The number of louder binaries per Fourier bin at which it finds half. The default
            follows the miniature global fit of docs/global_fit.md.
        false_share: The false sources that it reports, as a share of the real ones.

    Example:
        >>> ImperfectFit().completeness(np.array([9.0, 15.0, 50.0]), np.array([0, 0, 0.15])).round(2).tolist()
        [0.5, 1.0, 0.5]
    """

    half_snr: float = 9.0
    snr_width: float = 1.0
    half_crowding: float = 0.15
    false_share: float = 0.03

    def __post_init__(self) -> None:
        for name, limits in _LIMITS.items():
            object.__setattr__(self, name, check_number(getattr(self, name), f"fit.{name}", *limits))

    def completeness(self, snr: Floats, crowding: Floats) -> Floats:
        """The chance of finding a binary of this measured SNR, among so many louder ones per Fourier bin."""
        return special.expit((snr - self.half_snr) / self.snr_width) / (
            1 + (crowding / self.half_crowding) ** 4
        )

    def _report(
        self,
        binaries: Binaries,
        problem: Problem,
        point: Hyperparameters,
        total_psd: Floats,
        rng: np.random.Generator,
    ) -> tuple[Binaries, Floats]:
        """This fit's catalogue, with errors, and the total PSD that it leaves.

        `binaries` and `total_psd` are what a perfect fit resolves and leaves.
        """
        is_found, total_psd = self._find(binaries, problem, point, total_psd, rng)
        found = select(binaries, is_found)
        false = self._false_sources(found, problem, point, total_psd, rng)
        tables = [as_reported(table, problem, point, total_psd, rng) for table in (found, false)]
        by_frequency = np.argsort(np.concatenate([table["frequency"] for table in tables]))
        catalogue = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        # A false source is fitted to the data, so subtracting it takes its own power out of them.
        absorbed = np.bincount(problem.grid.locate(false["frequency"]), false["strain"] ** 2, len(total_psd))
        left = np.maximum(total_psd - absorbed * problem.psd_per_strain_squared, total_psd / 2)
        return select(catalogue, by_frequency), left

    def _find(
        self,
        binaries: Binaries,
        problem: Problem,
        point: Hyperparameters,
        total_psd: Floats,
        rng: np.random.Generator,
    ) -> tuple[NDArray[np.bool_], Floats]:
        """Which of the binaries that a perfect fit resolves are found, and the total PSD that is left.

        What is missed stays in the foreground and hides more, so this subtracts from the whole power down.
        """
        selection = problem.selection(point)
        bins = problem.grid.locate(waveform.frequency(binaries))
        psd = problem.detector.strain(binaries) ** 2 * problem.psd_per_strain_squared[bins]
        by_power = np.argsort(-psd)
        order, n_louder = group_by_bin(bins[by_power], len(total_psd))
        crowding = np.empty(len(psd))
        crowding[by_power[order]] = n_louder / (problem.detector.duration * problem.grid.bin_width)
        luck = rng.random(len(psd))
        is_found = np.zeros(len(psd), bool)
        while True:
            left = total_psd + np.bincount(bins, psd * ~is_found, len(total_psd))
            others = np.maximum(left[bins] - psd, total_psd[bins])
            snr = selection.snr(psd, others) + binaries.get(OFFSET, 0.0)
            is_new = ~is_found & (snr >= selection.snr_threshold) & (luck < self.completeness(snr, crowding))
            if not is_new.any():
                return is_found, left
            is_found |= is_new

    def _false_sources(
        self,
        found: Binaries,
        problem: Problem,
        point: Hyperparameters,
        total_psd: Floats,
        rng: np.random.Generator,
    ) -> Binaries:
        """Faint sources anywhere on the sky, in the bins of real ones and with any ḟ that those have."""
        frequency = waveform.frequency(found)
        beside = rng.integers(max(len(frequency), 1), size=rng.poisson(self.false_share * len(frequency)))
        bins = problem.grid.locate(frequency[beside])
        snr = point["snr_threshold"] * (1 + rng.pareto(_FALSE_SNR_SLOPE, len(bins)))
        false = {
            "frequency": problem.grid.centres[bins]
            + problem.grid.bin_width * rng.uniform(-0.499, 0.499, len(bins)),
            "strain": snr * problem.strain_error(total_psd)[bins],
        }
        if (derivative := waveform.frequency_derivative(found)) is not None:
            false["frequency_derivative"] = derivative[beside] * rng.uniform(-1, 2, len(bins))
        if set(sky.SKY) <= found.keys():
            longitude = rng.uniform(0, 2 * np.pi, len(bins))
            false |= zip(sky.SKY, (longitude, np.arcsin(rng.uniform(-1, 1, len(bins)))), strict=True)
        return false
