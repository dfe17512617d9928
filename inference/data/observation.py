"""An observation: a measured spectrum and a catalogue of resolved binaries."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gbflow.simulator.catalogues.options import CatalogueOptions
from gbflow.simulator.files.outputs import PathLike, refuse_existing
from gbflow.simulator.files.tables import write_table
from gbflow.simulator.physics import sky, waveform
from gbflow.simulator.physics.quantities import QUANTITIES
from gbflow.simulator.physics.uncertainties import (
    ELLIPSE,
    POSITION,
    SAMPLES,
    has_errors,
    is_known,
)
from gbflow.simulator.populations.unresolved import has_sky
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints, finite_array, select
from gbflow.simulator.runtime.errors import InputError

from .errors import checked_errors
from .fits.fit import FitOptions
from .provenance import doubt_sharpness, record_convention, require_convention
from .reported import DEFAULT_CONFIDENCE
from .residuals.reading import read_residual
from .residuals.residual import Residual
from .resolved_catalogue import is_measured, read_resolved
from .spectrum import checked_spectrum, read_spectrum

EXAMPLE = Path(__file__).parents[1] / "example"
"""One fiducial galaxy from a separate, brute-force implementation of the model."""


@dataclass(frozen=True)
class Observation:
    """The data of one inference. Get one from `Observation.read` or `observe`.

    Attributes:
        psd: The total PSD per bin, noise included, in 1/Hz.
        sigma_dex: The standard deviation of log10(psd).
        resolved: The resolved binaries inside the grid, by column: the population's own; or only
            `frequency`, `amplitude` and perhaps `frequency_derivative`; or values with errors, as in
            docs/measured.md, where NaN marks a missing ḟ or position.
        names: What the catalogue calls each binary, or None.
        problem: The population, grid and detector.
        residual: If the spectrum came from a residual, its power in each time segment.
    """

    problem: Problem
    psd: Floats
    sigma_dex: Floats
    resolved: Binaries
    names: Any = None
    residual: Residual | None = None

    def __post_init__(self) -> None:
        psd, sigma_dex = checked_spectrum(self.psd, self.sigma_dex, self.problem)
        units = {name: QUANTITIES[name].unit if name in QUANTITIES else "" for name in self.resolved.keys()}  # noqa: SIM118
        if has_errors(units):
            resolved = checked_errors(self.resolved, units)
        else:
            resolved = {name: finite_array(self.resolved[name], name, unit) for name, unit in units.items()}
        if self.problem.convention == "paper" and resolved.keys() & set(sky.SKY):
            warnings.warn(
                "the paper convention does not use sky positions, so they are left out", stacklevel=3
            )
            resolved = {
                name: values for name, values in resolved.items() if name not in (*POSITION, *ELLIPSE)
            }
        if (np.abs(resolved.get(sky.SKY[1], 0.0)) > 1.5708).any():
            raise InputError(f"{sky.SKY[1]} must lie within ±π/2; give radians, or a quantity with a unit")
        for name, value in (("psd", psd), ("sigma_dex", sigma_dex), ("resolved", resolved)):
            object.__setattr__(self, name, value)
        if self.names is not None:
            object.__setattr__(self, "names", np.array([str(name) for name in self.names], str))
            if len(self.names) != len(self.frequency):
                raise InputError(f"there are {len(self.names):,} names for {len(self.frequency):,} binaries")

    @property
    def has_errors(self) -> bool:
        """Whether the catalogue holds values with errors."""
        return has_errors(self.resolved)

    @property
    def signal_only(self) -> bool:
        """Whether the catalogue has only what a global fit measures."""
        return self.has_errors or is_measured(self.resolved)

    @property
    def frequency(self) -> Floats:
        """Of each resolved binary, in Hz."""
        return waveform.frequency(self.resolved)

    @property
    def strain(self) -> Floats:
        """h of each resolved binary."""
        return sky.strain(self.resolved)

    @property
    def bins(self) -> Ints:
        """The bin of each resolved binary."""
        return self.problem.grid.locate(self.frequency)

    @property
    def n_resolved(self) -> Ints:
        """The count in each bin."""
        return np.bincount(self.bins, minlength=self.problem.grid.n_bins)

    def _without(self, is_left_out: Any) -> "Observation":
        return replace(self, resolved=select(self.resolved, ~is_left_out), names=None)

    @classmethod
    def read(
        cls,
        spectrum: PathLike,
        resolved: Any,
        problem: Problem | None = None,
        options: CatalogueOptions | None = None,
        *,
        fit_prior: str | None = None,
        min_confidence: float = DEFAULT_CONFIDENCE,
        progress: bool = False,
    ) -> "Observation":
        """Read both tables, and check them against the problem.

        Args:
            spectrum: A text table of `frequency`, `psd` and perhaps `sigma_dex`, with a row for each bin.
            resolved, options: A catalogue and how to read it, as for `threshold_catalogue`. It may also
                hold values with errors, or posterior samples.
            problem: The default is the toy's.
            fit_prior: The prior under which samples were drawn: "log_uniform", "glass_snr", "glass_snr_5"
                or "erebor_snr". A table with a `log_prior` column needs none.
            min_confidence: A source whose own confidence is lower goes back to the foreground.
            progress: Show a bar on stderr while samples are read.
        """
        problem = problem or Problem()
        require_convention(spectrum, problem)
        fit = FitOptions(fit_prior, min_confidence, progress)
        _require_conventions(resolved, problem)
        return cls._with_catalogue(problem, *read_spectrum(spectrum, problem), resolved, options, fit)

    @classmethod
    def from_residual(
        cls,
        residual: Any,
        resolved: Any,
        problem: Problem | None = None,
        options: CatalogueOptions | None = None,
        *,
        generation: int | None = None,
        sky: str | None = None,
        orbit: Any = None,
        key: str | None = None,
        fit_prior: str | None = None,
        min_confidence: float = DEFAULT_CONFIDENCE,
        progress: bool = False,
    ) -> "Observation":
        """As `read`, but measure the spectrum in a TDI time series, from which the catalogue was subtracted.

        Args:
            residual: A file or a table of `t`, `X`, `Y` and `Z`, in seconds and fractional frequency.
            generation: Of the TDI, 1 or 2. The default is the one whose noise the residual rests on.
            sky: "population" also fits the foreground's swing through the year, and is the default where the
                population has a sky. "free" allows for any swing, and "isotropic" for none.
            orbit: An `Orbit`, or its fields.
            key: The table to read in an HDF5 file. The default is `obs/tdi`, or the only one.
        """
        problem = problem or Problem()
        fit = FitOptions(fit_prior, min_confidence, progress)
        _require_conventions(resolved, problem)
        if sky == "population" and not has_sky(problem.population):
            raise InputError(f"the population {problem.population_name} has no sky; choose the sky 'free'")
        sky = sky or ("population" if has_sky(problem.population) else "free")
        reduced = read_residual(residual, problem, sky, generation, orbit, key, progress)
        spectrum = reduced.spectrum(problem)
        return replace(cls._with_catalogue(problem, *spectrum, resolved, options, fit), residual=reduced)

    @classmethod
    def _with_catalogue(
        cls,
        problem: Problem,
        psd: Floats,
        sigma_dex: Floats,
        resolved: Any,
        options: CatalogueOptions | None,
        fit: FitOptions,
    ) -> "Observation":
        binaries, names, returned = read_resolved(resolved, problem, options or CatalogueOptions(), psd, fit)
        if has_errors(binaries):
            doubt_sharpness(resolved, problem, is_known(binaries, SAMPLES).all())
        return cls(problem, psd + returned, sigma_dex, binaries, names)

    def write(self, folder: PathLike, *, force: bool = False) -> None:
        """Write `spectrum.csv` and `resolved.csv` in `folder`. Only `force` overwrites them.

        In the physical convention, `convention.json` beside them says so.
        """
        spectrum = Path(folder, "spectrum.csv")
        resolved = Path(folder, "resolved.csv")
        refuse_existing([spectrum, resolved], force)
        # An interruption must not leave an old spectrum beside a new catalogue.
        spectrum.unlink(missing_ok=True)
        record_convention(Path(folder), self.problem)
        write_table(resolved, ({} if self.names is None else {"name": self.names}) | self.resolved)
        frequency = np.round(self.problem.grid.centres, 16)
        write_table(spectrum, {"frequency": frequency, "psd": self.psd, "sigma_dex": self.sigma_dex})


def _require_conventions(catalogues: Any, problem: Problem) -> None:
    for table in catalogues if isinstance(catalogues, list | tuple) else [catalogues]:
        require_convention(table, problem)
