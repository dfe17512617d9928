"""What a fit reports of its sources, and the cuts that make a resolved catalogue of it."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gbflow.simulator.physics import sky
from gbflow.simulator.physics.uncertainties import ELLIPSE, POSITION
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, select
from gbflow.simulator.runtime.errors import InputError

DEFAULT_CONFIDENCE = 0.5
_ROUNDING = 1e-4
_OTHER_DURATION = 1.7
_LOUDNESS = 1 / 3, 3
"""Where the median SNR against the spectrum should lie, over that which the errors give."""


class Resolved(NamedTuple):
    """A catalogue, its binaries' names if it has any, and the PSD of the rows that were cut from it."""

    binaries: Binaries
    names: Any = None
    returned_psd: Any = 0.0


@dataclass(frozen=True)
class Reported:
    """Values with errors. `snr` and `confidence` are the catalogue's own, and NaN where it has none."""

    label: str
    binaries: Binaries
    names: Any
    snr: Floats
    confidence: Floats

    def cut(self, problem: Problem, psd: Floats, min_confidence: float) -> Resolved:
        """The fit subtracted what is cut here, as often as it was confident, so the spectrum gets it back."""
        bins = problem.grid.locate(self.binaries["frequency"])
        is_inside = bins >= 0
        if len(bins) and not is_inside.any():
            raise InputError(f"no binary of {self.label} lies in the grid, {problem.grid}")
        if not len(bins):
            self._warn("it lists no binaries, which is taken to mean that none was resolved")
        if not is_inside.all():
            first = self.names[is_inside.argmin()]
            self._warn(
                f"left out {(~is_inside).sum():,} binaries outside the grid, of which the first is {first}"
            )
        threshold = problem.limits("snr_threshold")[0]
        is_faint = is_inside & (self.snr < threshold * (1 - _ROUNDING))
        is_doubtful = is_inside & ~is_faint & (self.confidence < min_confidence)
        if (is_cut := is_faint | is_doubtful).any():
            self._warn(
                f"returned {is_cut.sum():,} of {is_inside.sum():,} sources to the foreground: "
                f"{is_faint.sum():,} with an SNR below {threshold:g}, "
                f"and {is_doubtful.sum():,} with a confidence below {min_confidence:g}"
            )
        power = self.binaries["strain"] ** 2 * np.nan_to_num(self.confidence, nan=1).clip(0, 1)
        returned = np.bincount(bins[is_cut], power[is_cut], len(psd)) * problem.psd_per_strain_squared
        is_kept = is_inside & ~is_cut
        kept = select(self.binaries, is_kept)
        expected_error = problem.strain_error(psd)[bins[is_kept]]
        self._doubt_loudness(kept["strain_error"] / expected_error)
        self._doubt_duration(self.snr[is_kept] * expected_error / kept["strain"], problem)
        if problem.convention == "paper" and kept.keys() & set(sky.SKY):
            self._warn("the paper convention does not use sky positions, so they are left out")
            kept = {name: values for name, values in kept.items() if name not in (*POSITION, *ELLIPSE)}
        return Resolved(kept, self.names[is_kept], returned)

    def _doubt_loudness(self, ratios: Floats) -> None:
        if len(ratios) and (ratio := np.median(ratios)) > 0 and not _LOUDNESS[0] < ratio < _LOUDNESS[1]:
            self._warn(
                f"the strains' errors are {ratio:.2g} times what the spectrum and the duration imply; "
                "check their units, --problem.detector.years, and that each row or chain is one binary"
            )

    def _doubt_duration(self, ratios: Floats, problem: Problem) -> None:
        """`ratios` are of the catalogue's own SNRs to those that the spectrum and the duration imply."""
        if len(ratios := ratios[ratios > 0]) and abs(np.log(factor := np.median(ratios) ** 2)) > np.log(
            _OTHER_DURATION
        ):
            self._warn(
                f"its SNRs are those of about {factor * problem.detector.years:.2g} years of data, but this "
                f"analysis assumes {problem.detector.years:g}; check --problem.detector.years"
            )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.label}: {message}", stacklevel=4)


def joined(parts: list[Resolved]) -> Resolved:
    """Catalogues with errors. A binary has NaN in the columns that only others have."""
    names = dict.fromkeys(name for part in parts for name in part.binaries)
    binaries = {
        name: np.concatenate([part.binaries.get(name, np.full(len(part.names), np.nan)) for part in parts])
        for name in names
    }
    labels = np.concatenate([part.names for part in parts])
    _, firsts = np.unique(
        np.column_stack([binaries["frequency"], binaries["strain"]]), axis=0, return_index=True
    )
    if len(repeats := np.delete(labels, firsts)):
        warnings.warn(
            f"{len(repeats):,} binaries repeat an earlier one, first {repeats[0]}; each is counted",
            stacklevel=3,
        )
    return Resolved(binaries, labels, sum(part.returned_psd for part in parts))
