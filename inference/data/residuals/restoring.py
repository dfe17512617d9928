"""Add the waveforms of some of a catalogue's binaries back to the residual that a fit left."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gbflow.simulator.catalogues.cross_checks import WAVEFORM_QUANTITIES
from gbflow.simulator.catalogues.opening import open_catalogues
from gbflow.simulator.catalogues.options import CatalogueOptions
from gbflow.simulator.physics.constellation import YEAR
from gbflow.simulator.physics.sky import SKY
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.runtime.progress import progress_bar
from gbflow.simulator.signals.rows import as_waveform_rows
from gbflow.simulator.signals.series import xyz_series
from gbflow.simulator.signals.waveforms import MAX_SAMPLES, WaveformSum

from .reading import read_residual
from .residual import Residual
from .segments import Segment


@dataclass(frozen=True)
class Subtraction:
    """A fit's residual and the catalogue that it subtracted, as the user gave them."""

    series: Any
    key: str | None
    catalogue: Any
    options: CatalogueOptions
    has_samples: bool
    progress: bool

    def restore(self, frequency: Floats, residual: Residual, problem: Problem) -> Residual:
        """`residual`, read again with the binaries of these frequencies in it.

        An `InputError` says why the catalogue or the series does not allow that.
        """
        start = residual.times[0] - residual.lengths[0] / 2
        if residual.times[-1] + residual.lengths[-1] / 2 - start > 1.01 * problem.detector.duration:
            raise InputError("the residual spans more than the mission's duration")
        longitude = (residual.orbit.longitude + 2 * np.pi * start / YEAR) % (2 * np.pi)
        signal = WaveformSum(
            problem.detector, problem.grid, orbit=replace(residual.orbit, longitude=longitude)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first reading of each file gave them
            rows = self._rows(frequency, start)
            with progress_bar("adding waveforms", len(rows), self.progress) as update:
                signal.add(rows, report=update)
            channels: list[Floats] = []

            def added(segment: Segment) -> Floats:
                if not channels:
                    if (size := round(signal.span / segment.step)) > MAX_SAMPLES:
                        raise InputError(f"the waveforms would need {size:,} samples")
                    channels.extend(xyz_series(signal, signal.spectrum, residual.generation, size))
                first = round((segment.start - start + signal.observed.start * signal.step) / segment.step)
                return np.array([own[first : first + segment.samples.shape[1]] for own in channels])

            return read_residual(
                self.series,
                problem,
                residual.sky,
                residual.generation,
                residual.orbit,
                self.key,
                self.progress,
                added,
            )

    def _rows(self, frequency: Floats, epoch: float) -> Floats:
        if self.has_samples:
            raise InputError("posterior samples do not say which waveform was subtracted")
        found = []
        for reader in open_catalogues(
            self.catalogue, self.options, (SKY, *WAVEFORM_QUANTITIES), convention="physical"
        ):
            for table, _ in reader.chunks():
                rows, lacking = as_waveform_rows(table.columns, np.random.default_rng(0), epoch=epoch)
                if lacking:
                    raise InputError(f"{reader.source.label} lacks {', '.join(lacking)}")
                found.append(rows[np.isin(reader.signal(table.columns)[0], frequency)])
        if sum(map(len, found)) != len(frequency):
            raise InputError("the catalogue's frequencies do not tell its binaries apart")
        return np.concatenate(found)
