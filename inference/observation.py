"""An observation: a measured spectrum and a catalogue of resolved binaries.

The problem in which gbflow made a table, which the table itself does not show.
"""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gbflow.simulator import waveform
from gbflow.simulator.detectors.errors import ELLIPSE, POSITION, SAMPLES, has_errors, is_known
from gbflow.simulator.io.columns import CatalogueOptions
from gbflow.simulator.io.outputs import PathLike, finish_renames, output_folder, write_json
from gbflow.simulator.io.tables import write_table
from gbflow.simulator.io.text import read_text
from gbflow.simulator.physics import sky
from gbflow.simulator.physics.quantities import QUANTITIES
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints, finite_array, select
from gbflow.simulator.runtime.errors import InputError

from .catalogue import DEFAULT_CONFIDENCE, checked_errors
from .completeness import Cut, complete_strain, strain_noise
from .io.resolved_tables import is_measured, read_resolved
from .io.samples import FitOptions
from .io.spectrum import SIGMA_DEX_RANGE, checked_spectrum, describe_band, narrowed_band, read_spectrum
from .residuals.reduction import Subtraction, read_residual
from .residuals.residual import Residual

CONVENTION_FILE = "convention.json"
_COMPANIONS = {
    "spectrum.csv": (CONVENTION_FILE, "truth.json"),
    "foreground.csv": ("summary.json",),
    "resolved.csv": (CONVENTION_FILE, "truth.json", "summary.json"),
}
"""By each table of `gbflow observe` and `gbflow threshold`, the file beside it that holds the problem."""
_MOST_BYTES = 100_000_000


def observation_files(problem: Problem) -> list[str]:
    """Those that `Observation.write` writes. Only the physical convention is recorded."""
    return ["spectrum.csv", "resolved.csv", *[CONVENTION_FILE] * (problem.convention != "paper")]


def record_convention(folder: Path, problem: Problem) -> None:
    if CONVENTION_FILE in observation_files(problem):
        write_json(folder / CONVENTION_FILE, {"problem": {"convention": problem.convention}})


def _problems_beside(table: Any) -> Iterator[tuple[Path, str, dict[str, Any]]]:
    """The table's path, with each companion's name and problem."""
    path = Path(table) if isinstance(table, str | os.PathLike) else Path()
    finish_renames(path.parent)
    for companion in _COMPANIONS.get(path.name, ()):
        problem = None
        with suppress(ValueError, KeyError, TypeError, RecursionError, OSError):
            problem = json.loads(read_text(path.with_name(companion), _MOST_BYTES))["problem"]
        if isinstance(problem, dict):
            yield path, companion, problem


def doubt_sharpness(table: Any, problem: Problem, are_samples: bool) -> None:
    """The noise that softens the threshold is that of the strain. Only a mock can be free of it."""
    settings = [made.get("parameters") for _, _, made in _problems_beside(table)]
    is_sharp_mock = any(isinstance(own, dict) and own.get("snr_scatter") == 0 for own in settings)
    if not problem.limits("snr_scatter")[1] and not is_sharp_mock:
        too = "" if are_samples else " and the strains as exact"
        warnings.warn(
            f"snr_scatter is 0, so the threshold is taken as sharp{too}; "
            "a real fit needs a problem with snr_scatter 1",
            stacklevel=3,
        )


def require_convention(table: Any, problem: Problem) -> None:
    for path, companion, described in _problems_beside(table):
        made = described.get("convention", "paper")
        if made != problem.convention:
            raise InputError(
                f"{path} was made in the {made} convention, as {companion} beside it says, "
                f"but this analysis is in the {problem.convention} one; "
                "choose its --emulator or --problem.convention"
            )


EXAMPLE = Path(__file__).parent / "example"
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
        band: Whether each bin has data, (bins,). The default is all. Elsewhere `psd` is NaN, and binaries
            are left out.
        cut: Set by `complete_above`.
    """

    problem: Problem
    psd: Floats
    sigma_dex: Floats
    resolved: Binaries
    names: Any = None
    residual: Residual | None = None
    band: Any = None
    cut: Cut | None = None
    _subtraction: Subtraction | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        psd, sigma_dex, band = checked_spectrum(self.psd, self.sigma_dex, self.band, self.problem)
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
        vars(self).update(psd=psd, sigma_dex=sigma_dex, band=band, resolved=resolved)
        if self.names is not None:
            vars(self).update(names=np.array([str(name) for name in self.names], str))
            if len(self.names) != len(self.frequency):
                raise InputError(f"there are {len(self.names):,} names for {len(self.frequency):,} binaries")
        if not band.all():
            vars(self).update(self._rows(band[self.bins]))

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
        return self.problem.detector.strain(self.resolved)

    @property
    def bins(self) -> Ints:
        """The bin of each resolved binary."""
        return self.problem.grid.locate(self.frequency)

    @property
    def n_resolved(self) -> Ints:
        """The count in each bin."""
        return np.bincount(self.bins, minlength=self.problem.grid.n_bins)

    def _rows(self, is_kept: Any) -> dict[str, Any]:
        names = None if self.names is None else self.names[is_kept]
        return {"resolved": select(self.resolved, is_kept), "names": names}

    def _without(self, is_left_out: Any) -> "Observation":
        return replace(self, **self._rows(~is_left_out))

    def within(self, f_min: float | None = None, f_max: float | None = None) -> "Observation":
        """This observation in the bins that lie wholly between `f_min` and `f_max`, which are in Hz."""
        band = narrowed_band(self.band, self.problem.grid, f_min, f_max)
        return replace(self, band=band, residual=self.residual and self.residual.within(band))

    def complete_above(self, snr: float) -> "Observation":
        """This observation with only the binaries above `snr`, and the others returned to the foreground.

        The cut is higher where binaries are crowded. With a residual, and a catalogue that has all eight
        parameters of each waveform, those waveforms go back into the time series. Otherwise their power goes
        into the spectrum. Only the likelihood "analytic" can use the result.
        """
        if self.cut:
            raise InputError(f"the observation is already cut at SNR {self.cut.snr:g}")
        noise = strain_noise(self.problem, self.resolved, self.psd)
        strain = complete_strain(self.problem, self.resolved, noise, snr)
        data = self._cut_at(strain, noise, float(snr))
        if not (self.residual and self._subtraction and data.cut and data.residual and data.cut.n_returned):
            return data
        returned = self.frequency[self.strain < strain[self.bins]]
        try:
            restored = self._subtraction.restore(returned, data.residual, self.problem).within(self.band)
        except InputError as error:
            warnings.warn(
                f"the faint binaries' power is returned, not their waveforms: {error}", stacklevel=2
            )
            return data
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first reading gave them
            (before, _), (after, sigma_dex) = (
                own.spectrum(self.problem) for own in (self.residual, restored)
            )
        cut = replace(data.cut, returned_bins=np.empty(0, int), returned_strain=np.empty(0))
        return replace(data, psd=self.psd - before + after, sigma_dex=sigma_dex, residual=restored, cut=cut)

    def _cut_at(self, strain: Floats, noise: Floats, snr: float) -> "Observation":
        is_below = self.strain < strain[self.bins]
        cut = Cut(snr, strain, noise, self.bins[is_below], self.strain[is_below], int(is_below.sum()))
        psd = self.psd + cut.returned_psd(self.problem)
        sigma_dex = np.fmax(self.sigma_dex * self.psd / psd, SIGMA_DEX_RANGE[0])
        residual = self.residual
        if residual and residual.sky == "population":  # that sky is modelled only below the fit's threshold
            residual = replace(residual, sky="free")
        return replace(
            self, psd=psd, sigma_dex=sigma_dex, cut=cut, residual=residual, **self._rows(~is_below)
        )

    def describe(self) -> list[str]:
        """Sentences that say what part of the data is used."""
        found = [self.residual.describe()] if self.residual else []
        if not self.band.all():
            found.append(f"Only part of the band is used: {describe_band(self.band, self.problem.grid)}.")
        if cut := self.cut:
            how = "waveforms" if cut.n_returned > len(cut.returned_bins) else "power"
            found.append(
                f"The catalogue is taken as complete above SNR {cut.snr:g}, or higher where it is crowded. "
                f"That keeps {len(self.bins):,} binaries, and returns the {how} of {cut.n_returned:,} to the "
                "foreground."
            )
        return found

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
                If it covers only part of the grid, so does the observation.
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
            residual: A file or a table of `t`, with `X`, `Y` and `Z` or with `A` and `E`, in seconds and
                fractional frequency; or a file in Mojito's layout.
            generation: Of the TDI, 1 or 2. The default is the one whose noise the residual rests on.
            sky: "population" also fits the foreground's swing through the year, and is the default where the
                population has a sky. "free" allows for any swing, and "isotropic" for none.
            orbit: An `Orbit`, or its fields. The default is fitted to any positions in the file.
            key: The table to read in an HDF5 file. The default is `obs/tdi`, or the only one.
        """
        problem = problem or Problem()
        problem.detector._require_cartwheel("inference from a residual")
        fit = FitOptions(fit_prior, min_confidence, progress)
        _require_conventions(resolved, problem)
        if sky == "population" and not problem.population.has_sky:
            raise InputError(f"the population {problem.population_name} has no sky; choose the sky 'free'")
        sky = sky or ("population" if problem.population.has_sky else "free")
        reduced = read_residual(residual, problem, sky, generation, orbit, key, progress)
        spectrum = reduced.spectrum(problem)
        observation = cls._with_catalogue(problem, *spectrum, resolved, options, fit)
        has_samples = SAMPLES[0] in observation.resolved
        subtraction = Subtraction(
            residual, key, resolved, options or CatalogueOptions(), has_samples, progress
        )
        return replace(observation, residual=reduced, _subtraction=subtraction)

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
        band = np.isfinite(psd)
        psd = np.where(band, psd, problem.noise_psd(problem.complete()))
        binaries, names, returned = read_resolved(resolved, problem, options or CatalogueOptions(), psd, fit)
        if has_errors(binaries):
            doubt_sharpness(resolved, problem, is_known(binaries, SAMPLES).all())
        observation = cls(problem, psd + returned, sigma_dex, binaries, names, band=band)
        if not band.all():
            covered = describe_band(band, problem.grid)
            warnings.warn(f"the spectrum covers only {covered}, so only those are used", stacklevel=3)
        if n_outside := len(waveform.frequency(binaries)) - len(observation.bins):
            warnings.warn(f"left out {n_outside:,} binaries in bins that have no spectrum", stacklevel=3)
        return observation

    def write(self, folder: PathLike, *, force: bool = False) -> None:
        """Write `spectrum.csv` and `resolved.csv` in `folder`. Only `force` overwrites them.

        In the physical convention, `convention.json` beside them says so.
        """
        if self.cut:
            raise InputError("the tables cannot hold a cut; write the observation before `complete_above`")
        frequency = np.round(self.problem.grid.centres, 16)
        spectrum = {"frequency": frequency, "psd": self.psd, "sigma_dex": self.sigma_dex}
        names = {} if self.names is None else {"name": self.names}
        folder = Path(folder)
        with output_folder(folder, "observe", observation_files(self.problem), force, [CONVENTION_FILE]):
            record_convention(folder, self.problem)
            write_table(folder / "resolved.csv", names | self.resolved)
            write_table(folder / "spectrum.csv", select(spectrum, self.band))


def _require_conventions(catalogues: Any, problem: Problem) -> None:
    for table in catalogues if isinstance(catalogues, list | tuple) else [catalogues]:
        require_convention(table, problem)
