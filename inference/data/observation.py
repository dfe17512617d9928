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
from gbflow.simulator.physics.measured import measure
from gbflow.simulator.physics.quantities import QUANTITIES
from gbflow.simulator.physics.uncertainties import (
    ELLIPSE,
    INTERACTION,
    POSITION,
    SAMPLES,
    has_errors,
    is_known,
    with_interaction,
)
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints, Params, finite_array, select
from gbflow.simulator.runtime.errors import InputError, check_count, check_mapping, check_number
from gbflow.simulator.samplers.reported import as_reported
from gbflow.simulator.samplers.simulator import Simulator

from .errors import checked_errors
from .fits.fit import FitOptions
from .provenance import doubt_sharpness, record_convention, require_convention
from .reported import DEFAULT_CONFIDENCE
from .resolved_catalogue import as_observed, is_measured, read_resolved
from .spectrum import DEFAULT_SIGMA_DEX, SIGMA_DEX_RANGE, checked_spectrum, read_spectrum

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
    """

    problem: Problem
    psd: Floats
    sigma_dex: Floats
    resolved: Binaries
    names: Any = None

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
        for table in (spectrum, *(resolved if isinstance(resolved, list | tuple) else [resolved])):
            require_convention(table, problem)
        fit = FitOptions(fit_prior, min_confidence, progress)
        psd, sigma_dex = read_spectrum(spectrum, problem)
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


def observe(
    params: Params | None = None,
    *,
    problem: Problem | None = None,
    sigma_dex: float = DEFAULT_SIGMA_DEX,
    seed: int = 0,
    measured: bool = False,
    errors: bool = False,
) -> Observation:
    """Simulate one galaxy, and measure its spectrum with log-normal errors.

    Args:
        params: One value for each name; those left out are fixed or fiducial.
        problem: The default is the toy's.
        sigma_dex: The error of each bin's log10 PSD.
        seed: Of the galaxy and the errors.
        measured: Give amplitudes, frequencies and their derivatives, and no masses.
        errors: Give what a fit reports: the strain, ḟ and the sky position, each with noise and an error.

    Example:
        >>> list(observe(measured=True).resolved)
        ['frequency', 'amplitude', 'frequency_derivative']
    """
    problem = with_interaction_of(problem or Problem(), params)
    seed = check_count(seed, "seed", 0)
    if measured and errors:
        raise InputError("choose either measured, for exact signals, or errors, for noisy ones")
    point = problem.complete(params)
    if point["n_binaries"].ndim:
        raise InputError("an observation takes one value of each parameter, not arrays")
    sigma = np.full(problem.grid.n_bins, check_number(sigma_dex, "sigma_dex", *SIGMA_DEX_RANGE, "dex"))
    galaxy = Simulator(problem).sample(point, seed=seed, resolved=True)
    assert galaxy.resolved is not None
    total = galaxy.foreground[0] + problem.noise_psd(point)
    rng = np.random.default_rng(seed)
    psd = total * 10 ** rng.normal(0, sigma)
    table = galaxy.resolved[0]
    if errors:
        return Observation(problem, psd, sigma, as_reported(table, problem, point, total, rng))
    if measured:
        return Observation(problem, psd, sigma, measure(with_interaction(table, point, rng)))
    return Observation(problem, psd, sigma, as_observed(with_interaction(table, point, rng), problem))


def with_interaction_of(problem: Problem, params: Params | None) -> Problem:
    """The problem, with the parameters of interacting binaries if `params` names one that it lacks."""
    given = check_mapping({} if params is None else params, [*problem.parameters, *INTERACTION], "parameter")
    new = {name: value for name, value in given.items() if name not in problem.parameters}
    return problem.with_parameters(new) if new else problem
