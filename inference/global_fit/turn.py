"""What one turn of a global fit gives the population block, and the likelihood that follows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbflow.simulator.physics.measured import as_rows, measure, named
from gbflow.simulator.runtime.arrays import Points
from gbflow.simulator.runtime.errors import InputError

from ..data.residuals.seasonal_modes import SeasonalResidual
from ..data.spectrum import checked_spectrum
from ..data.windows import gather
from ..terms.emulated import EmulatedTerm
from ..terms.modulation import ModulationTerm, Scatter
from .density_term import DensityTerm
from .state import Context


class Turn:
    """`point` gives the noise under which a residual's sky is fitted.

    Attributes:
        rows: The catalogue's binaries in the grid.
        spectrum: Any that was given, once checked.
    """

    def __init__(
        self,
        context: Context,
        catalogue: Any,
        residual: ArrayLike | None,
        spectrum: Any,
        point: Points,
    ) -> None:
        self._problem = problem = context.problem
        product = context.population and context.population.product
        rows = gather(
            catalogue, context.windows, problem, bool(product and product.has_sky and product.inclined)
        )
        if residual is not None and (spectrum is not None or context.whittle is None):
            raise InputError("a residual needs a block with a Whittle likelihood, and no spectrum beside it")
        if spectrum is not None and (not isinstance(spectrum, tuple | list) or len(spectrum) != 2):
            raise InputError("spectrum must be a pair: the total PSD per bin, and the error of its log10")
        self.rows = rows
        self.spectrum = (
            None if spectrum is None else checked_spectrum(spectrum[0], spectrum[1], None, problem)[:2]
        )
        self._residual = (
            context.whittle._pool(residual, point) if context.whittle and residual is not None else None
        )
        data = self._residual or self.spectrum
        if context.population and context.resolved_term == "conditional":
            self.term: EmulatedTerm = DensityTerm(problem, context.emulator, rows, data, context.population)
        else:
            signals = as_rows(measure(named(rows)))
            self.term = EmulatedTerm(
                problem, context.emulator, signals, context.resolved_term == "flow", data
            )

    def add_swing(self, scatter: Scatter | None) -> Scatter | None:
        """Add the term of a residual with times. Returns the `scatter`, found afresh if none is given."""
        if not isinstance(self._residual, SeasonalResidual):
            return scatter
        problem = self._problem
        seasons = self._residual.seasons
        if scatter is None:
            counts = np.bincount(problem.grid.locate(self.rows[:, 1]), minlength=problem.grid.n_bins)
            scatter = Scatter.find(problem, seasons, counts)
        if len(scatter.bins):
            self.term.swing = ModulationTerm(problem, seasons, scatter)
        return scatter
