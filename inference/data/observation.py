"""An observation: a measured spectrum and a catalogue of resolved binaries."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gbflow.simulator.catalogues.options import CatalogueOptions
from gbflow.simulator.files.outputs import PathLike, refuse_existing
from gbflow.simulator.files.tables import write_table
from gbflow.simulator.physics import sky, waveform
from gbflow.simulator.physics.measured import measure
from gbflow.simulator.physics.quantities import QUANTITIES
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Ints, Params, finite_array
from gbflow.simulator.runtime.errors import InputError, check_count, check_number
from gbflow.simulator.samplers.simulator import Simulator

from .provenance import record_convention, require_convention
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
        resolved: The resolved binaries inside the grid, by column: the population's own, or only
            `frequency`, `amplitude` and perhaps `frequency_derivative`.
        problem: The population, grid and detector.
    """

    problem: Problem
    psd: Floats
    sigma_dex: Floats
    resolved: Binaries

    def __post_init__(self) -> None:
        psd, sigma_dex = checked_spectrum(self.psd, self.sigma_dex, self.problem)
        units = {name: QUANTITIES[name].unit if name in QUANTITIES else "" for name in self.resolved.keys()}  # noqa: SIM118
        resolved = {name: finite_array(self.resolved[name], name, unit) for name, unit in units.items()}
        if self.problem.convention == "paper" and resolved.keys() & set(sky.SKY):
            warnings.warn(
                "the paper convention does not use sky positions, so they are left out", stacklevel=3
            )
            resolved = {name: values for name, values in resolved.items() if name not in sky.SKY}
        if np.abs(resolved.get(sky.SKY[1], 0.0)).max(initial=0) > 1.5708:
            raise InputError(f"{sky.SKY[1]} must lie within ±π/2; give radians, or a quantity with a unit")
        for name, value in (("psd", psd), ("sigma_dex", sigma_dex), ("resolved", resolved)):
            object.__setattr__(self, name, value)

    @property
    def signal_only(self) -> bool:
        """Whether the catalogue has only what a global fit measures."""
        return is_measured(self.resolved)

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

    @classmethod
    def read(
        cls,
        spectrum: PathLike,
        resolved: Any,
        problem: Problem | None = None,
        options: CatalogueOptions | None = None,
    ) -> "Observation":
        """Read both tables, and check them against the problem.

        Args:
            spectrum: A text table of `frequency`, `psd` and perhaps `sigma_dex`, with a row for each bin.
            resolved, options: A catalogue and how to read it, as for `threshold_catalogue`.
            problem: The default is the toy's.
        """
        problem = problem or Problem()
        for table in (spectrum, *(resolved if isinstance(resolved, list | tuple) else [resolved])):
            require_convention(table, problem)
        return cls(
            problem,
            *read_spectrum(spectrum, problem),
            read_resolved(resolved, problem, options or CatalogueOptions()),
        )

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
        write_table(resolved, self.resolved)
        frequency = np.round(self.problem.grid.centres, 16)
        write_table(spectrum, {"frequency": frequency, "psd": self.psd, "sigma_dex": self.sigma_dex})


def observe(
    params: Params | None = None,
    *,
    problem: Problem | None = None,
    sigma_dex: float = DEFAULT_SIGMA_DEX,
    seed: int = 0,
    measured: bool = False,
) -> Observation:
    """Simulate one galaxy, and measure its spectrum with log-normal errors.

    Args:
        params: One value for each name; those left out are fixed or fiducial.
        problem: The default is the toy's.
        sigma_dex: The error of each bin's log10 PSD.
        seed: Of the galaxy and the errors.
        measured: Give amplitudes, frequencies and their derivatives, and no masses.

    Example:
        >>> list(observe(measured=True).resolved)
        ['frequency', 'amplitude', 'frequency_derivative']
    """
    problem = problem or Problem()
    seed = check_count(seed, "seed", 0)
    point = problem.complete(params)
    if point["n_binaries"].ndim:
        raise InputError("an observation takes one value of each parameter, not arrays")
    sigma = np.full(problem.grid.n_bins, check_number(sigma_dex, "sigma_dex", *SIGMA_DEX_RANGE, "dex"))
    galaxy = Simulator(problem).sample(point, seed=seed, resolved=True)
    assert galaxy.resolved is not None
    psd = (galaxy.foreground[0] + problem.noise_psd(point)) * 10 ** np.random.default_rng(seed).normal(
        0, sigma
    )
    table = galaxy.resolved[0]
    return Observation(problem, psd, sigma, measure(table) if measured else as_observed(table, problem))
