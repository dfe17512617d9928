"""The data of one inference: a measured spectrum, and a catalogue of resolved binaries."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gbflow.simulator import CatalogueOptions, InputError, Problem
from gbflow.simulator.detectors.errors import SAMPLES, is_known
from gbflow.simulator.io.outputs import PathLike, output_folder, write_json
from gbflow.simulator.io.tables import read_table, write_table
from gbflow.simulator.physics.grid import LOWEST_IN_SPACE
from gbflow.simulator.runtime.arrays import Floats, Ints, select
from gbflow.simulator.runtime.errors import check_count

from .catalogue import Kind, ResolvedCatalogue
from .completeness import Cut, complete_strain, strain_noise
from .io.free_spectrum import CEFFYL_FILES, FreeSpectrum, problem_for, read_free_spectrum
from .io.origin import CONVENTION_FILE, check_origin, is_sharp_mock, origin_of
from .io.resolved_tables import DEFAULT_CONFIDENCE, read_resolved
from .io.samples import FitOptions
from .io.spectrum import SIGMA_DEX_RANGE, checked_spectrum, describe_band, narrowed_band, read_spectrum
from .residuals.reduction import Subtraction, read_residual
from .residuals.residual import Residual

EXAMPLE = Path(__file__).parent / "example"
"""The folder of one fiducial galaxy, made by a separate, brute-force implementation of the toy model."""


@dataclass(frozen=True)
class Observation:
    """The data of one inference. Get one from `Observation.read`, `Observation.from_residual` or `observe`.

    Attributes:
        problem: The population, priors, frequency grid and detector.
        psd: The total PSD of the foreground and the instrument noise, (bins,), in 1/Hz.
        sigma_dex: The standard deviation of log10(psd), (bins,). One number may be given for all bins.
        resolved: The resolved binaries inside the grid. It may be given as any table of columns, and becomes
            a dict of arrays of shape (binaries,). Its columns are the population's true values; or the
            observables `frequency`, `amplitude` and perhaps `frequency_derivative`; or the values with
            errors of docs/measured.md, where NaN marks a missing ḟ or position.
        names: What the catalogue calls each binary, (binaries,), or None.
        residual: If the spectrum came from a residual, that residual's power in each time segment.
        band: Whether each bin has data, (bins,). By default all do. In the other bins `psd` is NaN, and the
            binaries are left out.
        cut: The cut that `complete_above` made, or None.
        free_spectrum: For a pulsar timing array, each bin's likelihood of the background, which is all that
            its likelihoods use. By default it is the log-normal one of `psd` and `sigma_dex`.
    """

    problem: Problem
    psd: Floats
    sigma_dex: Floats
    resolved: Any
    names: Any = None
    residual: Residual | None = None
    band: Any = None
    cut: Cut | None = None
    _subtraction: Subtraction | None = field(default=None, repr=False)
    free_spectrum: FreeSpectrum | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.problem._require_one_duration("an observation")
        psd, sigma_dex, band = checked_spectrum(self.psd, self.sigma_dex, self.band, self.problem)
        resolved = ResolvedCatalogue.checked(self.resolved, self.names, self.problem)
        if not band.all():
            resolved = resolved.rows(band[resolved.bins(self.problem)])
        vars(self).update(psd=psd, sigma_dex=sigma_dex, band=band, resolved=resolved, names=resolved.names)
        if self.problem._is_pulsar_timing:
            _check_single_sources(resolved, self.problem)
            spectrum = self.free_spectrum or FreeSpectrum.log_normal(self.problem, psd, sigma_dex)
            vars(self)["free_spectrum"] = spectrum.checked_against(self.problem.grid)

    @property
    def has_errors(self) -> bool:
        """Whether the catalogue holds values with errors."""
        return self.resolved.kind is Kind.WITH_ERRORS

    @property
    def signal_only(self) -> bool:
        """Whether the catalogue has only what a global fit measures, and so no true masses or distances."""
        return self.resolved.kind is not Kind.TRUE_VALUES

    @property
    def frequency(self) -> Floats:
        """The frequency of each resolved binary in Hz, (binaries,)."""
        return self.resolved.frequency

    @property
    def strain(self) -> Floats:
        """The strain h of each resolved binary, which has no unit, (binaries,)."""
        return self.resolved.strain(self.problem)

    @property
    def bins(self) -> Ints:
        """The index of each resolved binary's frequency bin, (binaries,)."""
        return self.resolved.bins(self.problem)

    @property
    def n_resolved(self) -> Ints:
        """The number of resolved binaries in each bin, (bins,)."""
        return self.resolved.counts(self.problem)

    def _without(self, is_left_out: Any, **changes: Any) -> "Observation":
        """Return this observation without some of its binaries, and with any other fields changed."""
        kept = self.resolved.rows(~is_left_out)
        return replace(self, resolved=kept, names=kept.names, **changes)

    def within(self, f_min: float | None = None, f_max: float | None = None) -> "Observation":
        """Keep only the bins that lie wholly between two frequencies.

        Args:
            f_min: The lower frequency in Hz, or None for no limit.
            f_max: The upper frequency in Hz, or None for no limit.

        Returns:
            An observation on the same grid, with a narrower `band`.
        """
        band = narrowed_band(self.band, self.problem.grid, f_min, f_max)
        return replace(self, band=band, residual=self.residual and self.residual.within(band))

    def complete_above(self, snr: float) -> "Observation":
        """Keep only the binaries that any fit would find, and return the others to the foreground.

        If there is a residual, and the catalogue has all eight parameters of each waveform, the faint
        binaries' waveforms go back into the time series. Otherwise their power goes into the spectrum.

        Args:
            snr: The SNR above which the catalogue is taken as complete. The cut is higher in crowded bins.

        Returns:
            An observation whose `cut` is set. Only the likelihood "analytic" can use it.
        """
        self.problem._require_space_detector("complete_above")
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
            warnings.warn(f"the binaries' power is returned, not their waveforms: {error}", stacklevel=2)
            return data
        with warnings.catch_warnings(action="ignore"):  # they were given when the residual was first read
            before, _ = self.residual.spectrum(self.problem)
            after, sigma_dex = restored.spectrum(self.problem)
        cut = replace(data.cut, returned_bins=np.empty(0, int), returned_strain=np.empty(0))
        return replace(data, psd=self.psd - before + after, sigma_dex=sigma_dex, residual=restored, cut=cut)

    def _cut_at(self, strain: Floats, noise: Floats, snr: float) -> "Observation":
        """Move the power of the binaries below each bin's `strain` into the spectrum. See `Cut`."""
        is_below = self.strain < strain[self.bins]
        cut = Cut(snr, strain, noise, self.bins[is_below], self.strain[is_below], int(is_below.sum()))
        psd = self.psd + cut.returned_psd(self.problem)
        sigma_dex = np.fmax(self.sigma_dex * self.psd / psd, SIGMA_DEX_RANGE[0])
        residual = self.residual
        if residual and residual.sky == "population":  # that sky is modelled only below the fit's threshold
            residual = replace(residual, sky="free")
        return self._without(is_below, psd=psd, sigma_dex=sigma_dex, cut=cut, residual=residual)

    def describe(self) -> list[str]:
        """Say which part of the data is used.

        Returns:
            One short text each for any residual, any narrowed band and any cut.
        """
        found = [self.residual.describe()] if self.residual else []
        if self.free_spectrum:
            found.append(f"The free spectrum has {describe_band(self.band, self.problem.grid)}.")
            if self.problem._has_threshold:
                found.append(
                    f"The number of single sources above the threshold is taken to be {len(self.bins)}, "
                    "and the free spectrum to hold none of their power. "
                    "A published upper limit is not such a threshold."
                )
        elif not self.band.all():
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
        """Read a spectrum and a catalogue, and check them against the problem.

        Args:
            spectrum: A text table of `frequency`, `psd` and perhaps `sigma_dex`, with a row for each bin.
                If it covers only part of the grid, so does the observation.
            resolved: A catalogue or a list of them, as for `threshold_catalogue`. It may also hold values
                with errors, or posterior samples.
            problem: The problem to analyse. The default is the toy model.
            options: How to read the catalogue's columns and units.
            fit_prior: The prior under which any samples were drawn: "log_uniform", "glass_snr",
                "glass_snr_5" or "erebor_snr". A table with a `log_prior` column needs none.
            min_confidence: A source whose own confidence is lower goes back to the foreground.
            progress: Whether to show a bar on stderr while samples are read.

        Returns:
            The observation, with only the binaries that lie in the spectrum's bins.
        """
        problem = problem or Problem()
        problem._require_space_detector("a table of the spectrum, in place of --free_spectrum,")
        check_origin(spectrum, problem)
        fit = FitOptions(fit_prior, min_confidence, progress)
        check_origin(resolved, problem)
        return _with_catalogue(problem, read_spectrum(spectrum, problem), resolved, options, fit)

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
        """Measure the spectrum in a TDI time series from which a catalogue was subtracted, and read both.

        Args:
            residual: A file or a table of `t`, with `X`, `Y` and `Z` or with `A` and `E`, in seconds and
                fractional frequency. It may also be a file in Mojito's layout.
            resolved: The catalogue, as for `read`.
            problem: The problem to analyse. The default is the toy model.
            options: How to read the catalogue's columns and units.
            generation: The TDI generation, 1 or 2. The default is the one whose noise floor the residual has.
            sky: How to treat the foreground's annual modulation. "population" fits it with the population's
                own sky, and is the default if the population has one. "free" allows for any modulation,
                and "isotropic" for none.
            orbit: An `Orbit`, or its fields. The default is fitted to any spacecraft positions in the file.
            key: The table to read in an HDF5 file. The default is `obs/tdi`, or the only table.
            fit_prior: The prior under which any samples were drawn, as for `read`.
            min_confidence: A source whose own confidence is lower goes back to the foreground.
            progress: Whether to show bars on stderr while the files are read.

        Returns:
            The observation, with its `residual` set.
        """
        problem = problem or Problem()
        problem.detector._require_cartwheel("inference from a residual")
        fit = FitOptions(fit_prior, min_confidence, progress)
        check_origin(resolved, problem)
        if sky == "population" and not problem.population.has_sky:
            raise InputError(f"the population {problem.population_name} has no sky; choose the sky 'free'")
        sky = sky or ("population" if problem.population.has_sky else "free")
        reduced = read_residual(residual, problem, sky, generation, orbit, key, progress)
        options = options or CatalogueOptions()
        data = _with_catalogue(problem, reduced.spectrum(problem), resolved, options, fit)
        subtraction = Subtraction(residual, key, resolved, options, SAMPLES[0] in data.resolved, progress)
        return replace(data, residual=reduced, _subtraction=subtraction)

    @classmethod
    def from_free_spectrum(
        cls,
        path: PathLike,
        problem: Problem,
        *,
        frequencies: int | None = None,
        resolved: PathLike | None = None,
        key: str | None = None,
    ) -> "Observation":
        """Read a pulsar timing array's free spectrum.

        Args:
            path: A folder of ceffyl's densities or of PTMCMCSampler's chain, a core of la_forge, or a table
                of samples with columns such as `gw_log10_rho_0`.
            problem: A problem with a population of black holes. If its bins are not those of the file, they
                and the detector's `years` are replaced, but a grid of your own is refused.
            frequencies: The number of bins to use, from the lowest. The default is the problem's number.
            resolved: A table of the `frequency` and `amplitude` h₀ of every single source above the
                threshold. The default is any `resolved.csv` in the folder.
            key: The name of the process, such as "gw_hd", in a chain that has several.

        Returns:
            The observation, with its `free_spectrum` set.
        """
        if not problem._is_pulsar_timing:
            choices = "choose smbh_dispersion, smbh_galaxies or power_law with --problem.population"
            raise InputError(f"{problem.population_name} is no population for a free spectrum; {choices}")
        frequency, log10_rho, density = read_free_spectrum(path, key)
        if frequency is None:
            frequency = np.arange(1, len(density) + 1) / problem.detector.duration
            message = (
                f"{path} gives no frequencies, so they are taken as k / T, for {problem.detector.years:.4g}"
            )
            warnings.warn(f"{message} years; set that span with --problem.detector.years", stacklevel=2)
        size = min(len(frequency), problem.grid.n_bins) if frequencies is None else frequencies
        if (size := check_count(size, "frequencies")) > len(frequency):
            raise InputError(f"{path} has only {len(frequency)} frequencies, not {size}")
        problem = problem_for(frequency[:size], problem, path)
        check_origin(beside := Path(path, "resolved.csv"), problem)
        spectrum = FreeSpectrum.on(problem.grid, log10_rho, density[:size])
        sources = {"frequency": np.empty(0), "amplitude": np.empty(0)}
        if resolved or beside.is_file():
            table = read_table(resolved or beside, {"frequency": "Hz", "amplitude": ""})
            is_in_hertz = table.columns["frequency"] < LOWEST_IN_SPACE
            table.require(is_in_hertz, "frequency", "that is too high to be in Hz")
            is_inside = np.isin(problem.grid.locate(table.columns["frequency"]), np.arange(size))
            table.require(is_inside, "frequency", "that is outside the bins used, so it is left out", np.inf)
            sources = select(table.columns, is_inside)
        psd = spectrum.psd_at(spectrum.density.argmax(axis=1)) + problem.noise_psd(problem.complete())
        band = np.arange(problem.grid.n_bins) < size
        return cls(problem, psd, np.array(SIGMA_DEX_RANGE[1]), sources, band=band, free_spectrum=spectrum)

    def write(self, folder: PathLike, *, force: bool = False) -> None:
        """Write `spectrum.csv` and `resolved.csv`, and in the physical convention also `convention.json`.

        A free spectrum takes the place of the first, as ceffyl's three files.

        Args:
            folder: Where to write them.
            force: Whether to overwrite files that are already there.
        """
        if self.cut:
            raise InputError("the tables cannot hold a cut; write the observation before `complete_above`")
        frequency = np.round(self.problem.grid.centres, 16)
        spectrum = {"frequency": frequency, "psd": self.psd, "sigma_dex": self.sigma_dex}
        names = {} if self.names is None else {"name": self.names}
        folder = Path(folder)
        with output_folder(folder, "observe", observation_files(self.problem), force, [CONVENTION_FILE]):
            if origin := origin_of(self.problem):
                write_json(folder / CONVENTION_FILE, {"problem": origin})
            write_table(folder / "resolved.csv", names | self.resolved)
            if self.free_spectrum:
                self.free_spectrum.write(folder, self.problem.grid.centres, self.band)
            else:
                write_table(folder / "spectrum.csv", select(spectrum, self.band))


def observation_files(problem: Problem) -> list[str]:
    """Return the names of the files that `Observation.write` writes for this problem."""
    spectrum = CEFFYL_FILES if problem._is_pulsar_timing else ["spectrum.csv"]
    return [*spectrum, "resolved.csv", *[CONVENTION_FILE] * bool(origin_of(problem))]


def _check_single_sources(sources: ResolvedCatalogue, problem: Problem) -> None:
    """Refuse an array's single sources unless each has a frequency, and an amplitude that it can detect."""
    if sources.keys() != {"frequency", "amplitude"} or (sources.bins(problem) < 0).any():
        raise InputError("each single source needs just an amplitude, and a frequency within the grid")
    least = problem._threshold_amplitude[sources.bins(problem)]
    for frequency, amplitude, threshold in zip(sources.frequency, sources["amplitude"], least, strict=True):
        if not threshold * (1 - 1e-9) <= amplitude < 1e-9:
            rule = "have --problem.detector.threshold, and a population of black holes"
            if problem._has_threshold:
                rule = f"lie between the threshold, {threshold:.3g}, and 1e-9"
            raise InputError(f"the source of amplitude {amplitude:.3g} at {frequency:.4g} Hz must {rule}")


def _with_catalogue(
    problem: Problem, spectrum: tuple[Floats, Floats], table: Any, options: Any, fit: FitOptions
) -> Observation:
    """Read a catalogue, and combine it with a spectrum: a PSD, NaN in bins with no data, and its error."""
    psd, sigma_dex = spectrum
    band = np.isfinite(psd)
    psd = np.where(band, psd, problem.noise_psd(problem.complete()))
    catalogue, returned = read_resolved(table, problem, options or CatalogueOptions(), psd, fit)
    data = Observation(problem, psd + returned, sigma_dex, catalogue, catalogue.names, band=band)
    # The noise in the strain is what softens the threshold, so only a mock can have a sharp one.
    if data.has_errors and not problem.limits("snr_scatter")[1] and not is_sharp_mock(table):
        too = "" if is_known(catalogue, SAMPLES).all() else " and the strains as exact"
        message = f"snr_scatter is 0, so the threshold is taken as sharp{too}"
        warnings.warn(f"{message}; a real fit needs a problem with snr_scatter 1", stacklevel=3)
    if not band.all():
        covered = describe_band(band, problem.grid)
        warnings.warn(f"the spectrum covers only {covered}, so only those are used", stacklevel=3)
    if n_outside := len(catalogue.frequency) - len(data.frequency):
        warnings.warn(f"left out {n_outside:,} binaries in bins that have no spectrum", stacklevel=3)
    return data
