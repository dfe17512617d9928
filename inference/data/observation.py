"""An observation: a measured spectrum and a catalogue of resolved binaries."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gbflow.simulator import waveform
from gbflow.simulator.arrays import Binaries, Floats, Ints, Params
from gbflow.simulator.catalogues.reading import CatalogueOptions
from gbflow.simulator.errors import InputError, check_count, check_number
from gbflow.simulator.measured import measure
from gbflow.simulator.outputs import PathLike, refuse_existing
from gbflow.simulator.problem import Problem
from gbflow.simulator.sampling import Simulator
from gbflow.simulator.tables import read_table, write_table

from .resolved_catalogue import as_observed, is_measured, kindest_point, read_resolved

EXAMPLE = Path(__file__).parent / "example"
"""One fiducial galaxy from a separate, brute-force implementation of the model."""
DEFAULT_SIGMA_DEX = 0.2
SIGMA_DEX_RANGE = 1e-3, 10.0
_GRID_TOLERANCE = 1e-3  # of a bin's width
_SIGMAS_BELOW_NOISE, _DEX_ABOVE_NOISE = 7, 13


@dataclass(frozen=True)
class Observation:
    """The data of one inference. Get one from `Observation.read` or `observe`.

    Attributes:
        psd: The total PSD per bin, noise included, in 1/Hz.
        sigma_dex: The standard deviation of log10(psd).
        resolved: The resolved binaries inside the grid, by column: the population's own, or only
            `frequency`, `amplitude` and perhaps `frequency_derivative`.
    """

    problem: Problem
    psd: Floats
    sigma_dex: Floats
    resolved: Binaries

    @property
    def signal_only(self) -> bool:
        return is_measured(self.resolved)

    @property
    def frequency(self) -> Floats:
        return waveform.frequency(self.resolved)

    @property
    def strain(self) -> Floats:
        return waveform.strain(self.resolved)

    @property
    def bins(self) -> Ints:
        """The bin of each resolved binary."""
        return self.problem.grid.locate(self.frequency)

    @property
    def n_resolved(self) -> Ints:
        return np.bincount(self.bins, minlength=self.problem.grid.n_bins)

    @classmethod
    def read(
        cls,
        spectrum: PathLike,
        resolved: Any,
        problem: Problem | None = None,
        options: CatalogueOptions | None = None,
    ) -> "Observation":
        """Read a spectrum, and a catalogue as `threshold_catalogue` does. Check both against the problem."""
        problem = problem or Problem()
        return cls(
            problem,
            *_read_spectrum(spectrum, problem),
            read_resolved(resolved, problem, options or CatalogueOptions()),
        )

    def write(self, folder: PathLike, *, force: bool = False) -> None:
        """Write `spectrum.csv` and `resolved.csv`."""
        spectrum, resolved = Path(folder, "spectrum.csv"), Path(folder, "resolved.csv")
        refuse_existing([spectrum, resolved], force)
        # An interruption must not leave an old spectrum beside a new catalogue.
        spectrum.unlink(missing_ok=True)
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

    With `measured`, the catalogue has amplitudes, frequencies and their derivatives, and no masses.
    """
    problem, seed = problem or Problem(), check_count(seed, "seed", 0)
    point = problem.complete(params)
    if point["n_binaries"].ndim:
        raise InputError("an observation takes one value of each parameter, not arrays")
    sigma = np.full(problem.grid.n_bins, check_number(sigma_dex, "sigma_dex", *SIGMA_DEX_RANGE))
    galaxy = Simulator(problem).sample(point, seed=seed, resolved=True)
    assert galaxy.resolved is not None
    psd = (galaxy.foreground[0] + problem.noise_psd(point)) * 10 ** np.random.default_rng(seed).normal(
        0, sigma
    )
    table = galaxy.resolved[0]
    return Observation(problem, psd, sigma, measure(table) if measured else as_observed(table, problem))


def _read_spectrum(path: PathLike, problem: Problem) -> tuple[Floats, Floats]:
    table = read_table(path, {"frequency": "Hz", "psd": "1/Hz", "sigma_dex": "dex"}, optional=("sigma_dex",))
    frequency, psd, grid = table.columns["frequency"], table.columns["psd"], problem.grid
    sigma = table.columns.get("sigma_dex", np.full(len(psd), DEFAULT_SIGMA_DEX))
    table.require(psd > 0, "psd", "must be above 0")
    low, high = SIGMA_DEX_RANGE
    table.require((sigma >= low) & (sigma <= high), "sigma_dex", f"must be between {low:g} and {high:g}")

    if len(frequency) != grid.n_bins:
        raise InputError(
            f"{path} has {len(frequency)} rows, but the grid has {grid}; it is truncated or on another grid"
        )
    order = np.argsort(frequency, kind="stable")
    on_grid = np.abs(frequency - grid.centres[np.argsort(order)]) <= _GRID_TOLERANCE * grid.bin_width
    table.require(on_grid, "frequency", f"the rows must be the bin centres of the grid, {grid}")
    if "sigma_dex" not in table.columns:
        warnings.warn(
            f"{path} has no column sigma_dex, so every error is {DEFAULT_SIGMA_DEX} dex", stacklevel=3
        )

    noise = problem.noise_psd(kindest_point(problem))[np.argsort(order)]
    rule = (
        f"that is more than {_SIGMAS_BELOW_NOISE} σ below the instrument noise; is it the total PSD in 1/Hz?"
    )
    table.require(np.log10(psd / noise) > -_SIGMAS_BELOW_NOISE * sigma, "psd", rule)
    rule = "no galaxy comes near that; is it an amplitude and not a PSD in 1/Hz?"
    table.require(np.log10(psd / noise) < _DEX_ABOVE_NOISE + _SIGMAS_BELOW_NOISE * sigma, "psd", rule)
    return psd[order], sigma[order]
