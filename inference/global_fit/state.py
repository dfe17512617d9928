"""What the population block hands back to a global fit after each update."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbflow.emulator.model import one_thread
from gbflow.emulator.network import NOISE_FACTORS
from gbflow.simulator import ForegroundSky, InputError
from gbflow.simulator.populations.foreground_sky import sky_at
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints, finite_array
from gbflow.simulator.runtime.errors import check_count

from ..catalogue import ResolvedCatalogue
from .catalogue_prior import BinPriors, Births, BlockContext, FlowPriors, WindowPrior
from .density_prior import DensityPriors, SubThresholdPriors


class BlockState:
    """One draw of the hyperparameters and the foreground, with the covariance and prior that follow from it.

    `PopulationBlock.update` returns one. The first three arguments are also attributes.

    Args:
        parameters: Every hyperparameter and noise amplitude by name, including the fixed ones.
        foreground: The foreground S in 1/Hz, (bins,).
        catalogue: The binaries that were counted, (binaries, 2, 3 or 6). The columns are the amplitude, the
            frequency in Hz, ḟ in Hz/s, cos ι, and the ecliptic longitude and latitude in radians.
        context: The block's settings, which the block supplies.
    """

    def __init__(
        self, parameters: dict[str, float], foreground: Floats, catalogue: Floats, context: BlockContext
    ) -> None:
        self.parameters = parameters
        self.foreground = foreground
        self.catalogue = catalogue
        self._context = context
        self._problem = context.problem

    @property
    def noise(self) -> dict[str, float]:
        """The two factors on the amplitudes of the instrument noise, by name."""
        return {name: self.parameters[name] for name in NOISE_FACTORS}

    @property
    def n_resolved(self) -> Ints:
        """The number of the catalogue's binaries in each bin, (bins,)."""
        return ResolvedCatalogue.from_array(self.catalogue).counts(self._problem)

    @cached_property
    def sky(self) -> ForegroundSky | None:
        """The foreground's sky at these hyperparameters, or None if the Whittle likelihood has no `times`."""
        return sky_at(self._context.unresolved, self._params, None) if self._context.unresolved else None

    @cached_property
    def covariance(self) -> Any:
        """The covariance C_n + C_GW in 1/Hz, in the shape that `Whittle.covariance` gives.

        With `faintest_snr`, C_GW includes only the binaries that are fainter than that.
        """
        if self._context.whittle is None:
            raise InputError("the covariance needs the block to have a Whittle likelihood")
        foreground = self._priors.remaining_foreground() if self._context.faintest_snr else self.foreground
        return self._context.whittle.covariance(foreground, self.noise, self.sky)

    @cached_property
    def count_prior(self) -> Floats:
        """The probability of 0, 1, 2, … resolved binaries in each bin, given its foreground, (bins, counts).

        With `faintest_snr`, the count includes the sub-threshold sources.
        """
        likely = 2 * self._priors.mean_counts + 10 if self._context.faintest_snr else self.n_resolved
        return self._priors.count_table(np.arange(len(likely)), round(2 * likely.max()))

    def counted(self, binaries: ArrayLike, seed: Any = None) -> Any:
        """Apply the threshold to a fit's sources, against this foreground.

        With `faintest_snr`, give the next update only the sources that pass, and leave the others in the
        residual.

        Args:
            binaries: The sources, with the same columns as `catalogue`.
            seed: A seed or a generator for the SNR offsets of a soft threshold.

        Returns:
            Whether each source lies in the grid and passes the threshold, (binaries,).
        """
        sources = self._checked(binaries)
        bins = sources.bins(self._problem)
        selection = self._problem.selection(self._params)
        offsets = selection.draw_offsets(len(bins), np.random.default_rng(seed))
        needed = selection.pass_ratio * (self._problem.noise_psd(self._params) + self.foreground)[bins]
        return (bins >= 0) & (selection.detection_statistic(sources.psd(self._problem), offsets) >= needed)

    @one_thread()
    def log_binary_prior(self, binaries: ArrayLike) -> Floats:
        """Evaluate the prior density of each binary within its bin, for a sampler of your own.

        Together with `count_prior`, it is the whole prior. A flow is evaluated at the present counts.

        Args:
            binaries: The sources, with the same columns as `catalogue`.

        Returns:
            ln of the density per unit of each column, (binaries,). It is -∞ outside the grid.
        """
        self._require_prior()
        sources = self._checked(binaries)
        bins = sources.bins(self._problem)
        is_inside = (bins >= 0) & (sources["amplitude"] > 0)
        logs = np.full(len(bins), -math.inf)
        sources, bins = sources.rows(is_inside), bins[is_inside]
        logs[is_inside] = self._priors.log_density(sources, bins, self.n_resolved[bins].clip(1))
        return logs

    def for_eryn(
        self, branch: str, window: int | None = None, others: Any = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the binaries' prior, and a proposal for births, as Eryn takes them.

        The parameters of each of Eryn's leaves must start with the columns of `catalogue`.

        Args:
            branch: The name of the binaries' branch.
            window: The index of the window that the sampler covers. The default is the whole grid.
            others: An Eryn `ProbDistContainer` for each leaf's further parameters, numbered from 0.

        Returns:
            The `priors` of an `EnsembleSampler`, and the `generate_dist` of a `DistributionGenerateRJ`.
        """
        self._require_prior()
        edges = 0.0, math.inf
        if window is not None:
            if (windows := self._context.windows) is None:
                raise InputError("the block has no windows to choose from")
            edges = windows[check_count(window, "window", 0, len(windows) - 1)]
        prior = WindowPrior(self._priors, self.catalogue, edges, branch, others)
        return {"all_models_together": prior}, {branch: Births(prior)}

    def _checked(self, binaries: ArrayLike) -> ResolvedCatalogue:
        """Validate an array of sources, and wrap any longitudes into the range from 0 to 2π."""
        rows = finite_array(binaries, "binaries").copy()
        if rows.shape[1:] != (width := self.catalogue.shape[1],):
            raise InputError(f"binaries must be rows of the catalogue's {width} columns, not {rows.shape}")
        rows[:, 4:5] %= 2 * np.pi
        return ResolvedCatalogue.from_array(rows)

    def _require_prior(self) -> None:
        """Refuse if the block has no prior for a binary, and warn if that prior ends at the threshold."""
        if self._context.resolved_term == "none":
            raise InputError("the binaries' prior needs the resolved term 'flow' or 'conditional'")
        if not self._context.faintest_snr:
            warnings.warn(
                "this prior ends at the threshold, so a fit will raise fainter binaries above it, and count "
                "too many; give the block a faintest_snr about 3 below the threshold",
                stacklevel=1,  # from one place, so that it shows once
            )

    @property
    def _params(self) -> Hyperparameters:
        return {name: np.array(value) for name, value in self.parameters.items()}

    @cached_property
    def _priors(self) -> Any:
        """The `BinPriors` that the block's settings call for."""
        kinds = {"flow": FlowPriors, "conditional": DensityPriors, "none": BinPriors}
        kind = SubThresholdPriors if self._context.faintest_snr else kinds[self._context.resolved_term]
        return kind(self._context, self._params, self.foreground)
