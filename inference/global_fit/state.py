"""What the population block hands back to a global fit."""

import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gbflow.emulator.model import Emulator, one_thread
from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator.physics.observables import named
from gbflow.simulator.populations.foreground_sky import ForegroundSky, UnresolvedPower, sky_at
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, finite_array
from gbflow.simulator.runtime.errors import InputError, check_count

from ..residuals.whittle import Whittle
from .catalogue_prior import BinPriors, FlowPriors, WindowPrior, leaf_laws
from .density_prior import DensityPriors, SubThresholdPriors
from .density_term import PopulationDensity


class PriorInputs(NamedTuple):
    """What a block's states share. `population` is for a population with a density, and `law` for a sky."""

    problem: Problem
    emulator: Emulator
    whittle: Whittle | None
    windows: Floats | None
    resolved_term: str
    population: PopulationDensity | None
    law: UnresolvedPower | None
    faintest_snr: float | None


class BlockState:
    """One draw of the parameters and the foreground, and all that follows from it.

    `PopulationBlock.update` makes it, and supplies the `context`.

    Attributes:
        parameters: Every parameter by name, the fixed ones too.
        foreground: S in 1/Hz, (bins,).
        catalogue: The binaries that were counted: rows of amplitude, frequency in Hz and perhaps ḟ in Hz/s,
            which cos ι and the ecliptic longitude and latitude may follow.
    """

    def __init__(
        self,
        parameters: dict[str, float],
        foreground: Floats,
        catalogue: Floats,
        context: PriorInputs,
    ) -> None:
        self.parameters = parameters
        self.foreground = foreground
        self.catalogue = catalogue
        self._context = context
        self._grid = context.problem.grid

    @property
    def noise(self) -> dict[str, float]:
        """The two noise factors, by name."""
        return {name: self.parameters[name] for name in NOISE_FACTORS}

    @property
    def n_resolved(self) -> Ints:
        """The catalogue's count in each bin."""
        return np.bincount(self._grid.locate(self.catalogue[:, 1]), minlength=self._grid.n_bins)

    @cached_property
    def sky(self) -> ForegroundSky | None:
        """The foreground's at these parameters, if the Whittle likelihood has `times`."""
        return sky_at(self._context.law, self._point, None) if self._context.law else None

    @cached_property
    def covariance(self) -> Any:
        """C_n + C_GW, as `Whittle.covariance` gives it. With `faintest_snr`, C_GW is of what is fainter."""
        if self._context.whittle is None:
            raise InputError("the covariance needs the block to have a Whittle likelihood")
        laws = self._laws if self._context.faintest_snr else None
        remainder = laws.remainder() if isinstance(laws, SubThresholdPriors) else self.foreground
        return self._context.whittle.covariance(remainder, self.noise, self.sky)

    @cached_property
    def count_prior(self) -> Floats:
        """The probability of 0, 1, 2… resolved binaries in each bin, given its foreground: (bins, counts).

        With `faintest_snr`, it is that of all the binaries that a fit carries.
        """
        laws = self._laws
        likely = 2 * laws.mean_counts + 10 if isinstance(laws, SubThresholdPriors) else self.n_resolved
        return laws.count_table(np.arange(len(likely)), round(2 * likely.max()))

    def counted(self, binaries: ArrayLike, seed: Any = None) -> Any:
        """Whether each row passes the threshold against this foreground. `seed` draws a soft one's n.

        With `faintest_snr`, give the next update these rows alone, and leave the others in the residual.
        """
        rows = self._checked(binaries)
        problem = self._context.problem
        bins = self._grid.locate(rows[:, 1])
        selection = problem.selection(self._point)
        psd = problem.detector.strain(named(rows)) ** 2 * problem.psd_per_strain_squared[bins]
        offsets = selection.draw_offsets(len(rows), np.random.default_rng(seed))
        needed = selection.pass_ratio * (problem.noise_psd(self._point) + self.foreground)[bins]
        return (bins >= 0) & (selection.detection_statistic(psd, offsets) >= needed)

    @one_thread()
    def log_binary_prior(self, binaries: ArrayLike) -> Floats:
        """ln of each binary's density within its bin, per unit of each of the catalogue's columns.

        With `count_prior`, it is the whole prior, for a sampler of your own. A flow's is at the present
        counts.
        """
        self._require_prior()
        rows = self._checked(binaries)
        bins = self._grid.locate(rows[:, 1])
        is_inside = (bins >= 0) & (rows[:, 0] > 0)
        logs = np.full(len(rows), -math.inf)
        bins = bins[is_inside]
        logs[is_inside] = self._laws.log_density(rows[is_inside], bins, self.n_resolved[bins].clip(1))
        return logs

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
        self._require_prior()
        windows = self._context.windows
        if window is not None and windows is None:
            raise InputError("the block has no windows to choose from")
        low, high = 0.0, math.inf
        if window is not None and windows is not None:
            low, high = windows[check_count(window, "window", 0, len(windows) - 1)]
        return leaf_laws(WindowPrior(self._laws, self.catalogue, low, high), branch, others)

    def _checked(self, binaries: ArrayLike) -> Floats:
        rows = finite_array(binaries, "binaries").copy()
        if rows.shape[1:] != self.catalogue.shape[1:]:
            raise InputError(
                f"binaries must be rows of the catalogue's {self.catalogue.shape[1]} columns, not "
                f"{rows.shape}"
            )
        rows[:, 4:5] %= 2 * np.pi
        return rows

    def _require_prior(self) -> None:
        if self._context.resolved_term == "none":
            raise InputError(
                "the binaries' prior needs a block with the resolved term 'flow' or 'conditional'"
            )
        if not self._context.faintest_snr:
            warnings.warn(
                "this prior ends at the threshold, so a fit will raise fainter binaries above it, and count "
                "too many; give the block a faintest_snr about 3 below the threshold",
                stacklevel=1,  # from one place, so that it shows once
            )

    @property
    def _point(self) -> Hyperparameters:
        return {name: np.array(value) for name, value in self.parameters.items()}

    @cached_property
    def _laws(self) -> BinPriors:
        problem, emulator, _, _, resolved_term, population, _, faintest_snr = self._context
        if population and faintest_snr:
            return SubThresholdPriors(
                emulator, self._point, self.foreground, problem, population, faintest_snr
            )
        if population:
            return DensityPriors(emulator, self._point, self.foreground, problem, population)
        return (FlowPriors if resolved_term == "flow" else BinPriors)(emulator, self._point, self.foreground)
