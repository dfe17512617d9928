"""What the population block hands back to a global fit."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gbflow.emulator.inputs import NOISE_FACTORS
from gbflow.emulator.model import Emulator
from gbflow.simulator.runtime.arrays import Floats, Ints
from gbflow.simulator.runtime.errors import InputError, check_count

from ..data.whittle import Whittle
from .catalogue_prior import BinPriors, WindowPrior
from .eryn_priors import leaf_laws


class BlockState:
    """One draw of the parameters and the foreground, and all that follows from it.

    `PopulationBlock.update` makes it, and supplies the `context`.

    Attributes:
        parameters: Every parameter by name, the fixed ones too.
        foreground: S in 1/Hz, (bins,).
        catalogue: The binaries that were counted: rows of amplitude, frequency in Hz and perhaps ḟ in Hz/s.
    """

    def __init__(
        self,
        parameters: dict[str, float],
        foreground: Floats,
        catalogue: Floats,
        context: tuple[Emulator, Whittle | None, Floats | None, str],
    ) -> None:
        self.parameters = parameters
        self.foreground = foreground
        self.catalogue = catalogue
        self._emulator, self._whittle, self._windows, self._resolved_term = context

    @property
    def noise(self) -> dict[str, float]:
        """The two noise factors, by name."""
        return {name: self.parameters[name] for name in NOISE_FACTORS}

    @property
    def n_resolved(self) -> Ints:
        """The catalogue's count in each bin."""
        grid = self._emulator.problem.grid
        return np.bincount(grid.locate(self.catalogue[:, 1]), minlength=grid.n_bins)

    @cached_property
    def covariance(self) -> Any:
        """C_n + C_GW, as `Whittle.covariance` gives it."""
        if self._whittle is None:
            raise InputError("the covariance needs the block to have a Whittle likelihood")
        return self._whittle.covariance(self.foreground, self.noise)

    @cached_property
    def count_prior(self) -> Floats:
        """The probability of 0, 1, 2… resolved binaries in each bin, given its foreground: (bins, counts)."""
        present = self.n_resolved
        return self._laws.count_table(np.arange(len(present)), 2 * present.max())

    def for_eryn(
        self, branch: str, window: int | None = None, others: Any = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The `priors` of an `EnsembleSampler`, and the `generate_dist` of a `DistributionGenerateRJ`.

        A leaf starts with the catalogue's columns.

        Args:
            branch: The binaries' branch.
            window: The index of the window that the sampler covers. The default is the whole grid.
            others: An Eryn `ProbDistContainer` for the leaf's further parameters, numbered from 0.
        """
        if self._resolved_term != "flow":
            raise InputError("the binaries' prior needs a block with the resolved term 'flow'")
        if window is not None and self._windows is None:
            raise InputError("the block has no windows to choose from")
        low, high = 0.0, math.inf
        if window is not None and self._windows is not None:
            low, high = self._windows[check_count(window, "window", 0, len(self._windows) - 1)]
        return leaf_laws(WindowPrior(self._laws, self.catalogue, low, high), branch, others)

    @cached_property
    def _laws(self) -> BinPriors:
        point = {name: np.array(value) for name, value in self.parameters.items()}
        return BinPriors(self._emulator, point, self.foreground)
