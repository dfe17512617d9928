"""The conditional term of binaries that are measured with errors: equation (O) of docs/measured.md."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gbflow.simulator.physics.uncertainties import INTERACTION, SAMPLES, is_known
from gbflow.simulator.populations.parameters import probe_quantiles
from gbflow.simulator.populations.uncertain.density import UncertainDensity
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import Binaries, Floats, Points, select
from gbflow.simulator.runtime.threads import run_ranges
from gbflow.simulator.selection.draws import Draws, flatten

from ..data.observation import Observation
from .protocol import Term
from .resolved import differences, unused_parameters

MOST_FINENESS = 3
MOST_OUTLIERS = 0.02
_ROUGH_SIZE = 3000
_STEP = 1e-4
"""Of a difference, as a share of the prior's width. The sums are in single precision."""
_POINT_COST = 1_000_000
"""For `run_ranges`. It makes each point a range of its own."""


class UncertainTerm(Term):
    """Σ ln [(1 - ε) R + ε], where R is a binary's odds against being an outlier, and ε their likeliest share.

    Args:
        binaries: Their `strain_error` is that of their likelihood.
        weight: Of each binary.
    """

    is_costly = True

    def __init__(
        self, problem: Problem, binaries: Binaries, fineness: int, threads: int, weight: float = 1.0
    ) -> None:
        self.problem = problem
        self.binaries = binaries
        self.fineness = fineness
        self._threads = threads
        self._weight = weight
        population: Any = problem.population
        self._densities = [
            UncertainDensity(model, binaries, problem.is_interacting, fineness)
            for model in population.components.values() or [population]
        ]
        self.is_mixed = len(self._densities) > 1
        self.unused = unused_parameters(problem) - set(INTERACTION)

    @classmethod
    def of(cls, observation: Observation, fineness: int, threads: int) -> "UncertainTerm":
        """A table's strain is off by `snr_scatter` times its error. Samples show their own spread."""
        binaries = observation.resolved
        low, high = observation.problem.limits("snr_scatter")
        is_sampled = is_known(binaries, SAMPLES)
        if low < high and not is_sampled.all():
            message = (
                f"snr_scatter is free in the counts, but the strains' errors take it as {(low + high) / 2:g}"
            )
            warnings.warn(message, stacklevel=2)
        scatter = np.where(is_sampled, 1, (low + high) / 2)
        binaries = binaries | {"strain_error": binaries["strain_error"] * scatter}
        return cls(observation.problem, binaries, fineness, threads)

    def twin(self, binaries: Binaries, fineness: int) -> "UncertainTerm":
        return UncertainTerm(self.problem, binaries, fineness, self._threads)

    def rough(self) -> Term:
        stride = len(self.binaries["frequency"]) // _ROUGH_SIZE
        if stride < 3:
            return self
        few = select(self.binaries, np.argsort(self.binaries["frequency"])[stride // 2 :: stride])
        return UncertainTerm(self.problem, few, 1, self._threads, stride)

    def __call__(self, points: Points, galaxies: Draws | None = None) -> Floats:
        term = np.empty(len(points["n_binaries"]))

        def work(first: int, last: int) -> None:
            for row in range(first, last):
                odds = self.odds(select(points, [row]))
                share = outlier_share(odds)
                term[row] = np.log((1 - share) * odds + share).sum() + np.log(share * (1 - share))

        run_ranges(work, np.full(len(term), _POINT_COST), self._threads)
        return self._weight * term

    def gradient(self, points: Points) -> Floats:
        return differences(self, self.problem, points, _STEP)

    def parts(self, point: Points) -> Iterator[tuple[UncertainDensity, Points, Any]]:
        """Each population's density, with its own parameters and its relative size."""
        population: Any = self.problem.population
        each = population.each(point) if population.components else [(population, point, 1.0)]
        shared = {name: point[name] for name in INTERACTION if name in point}
        for density, (_, own, size) in zip(self._densities, each, strict=True):
            yield density, own | shared, size

    def odds(self, point: Points) -> Floats:
        """R of each binary, at one point."""
        above, below = np.sum([size * own(at, self.is_mixed) for own, at, size in self.parts(point)], axis=0)
        return above / np.where(below > 0, below, np.inf)

    def ruled_out(self) -> Any:
        """Which binaries are more likely outliers than real, even where across the priors they fit best."""
        quantiles = probe_quantiles(len(self.problem.priors))
        points = self.problem.from_quantiles(np.vstack([quantiles, np.full(quantiles.shape[1], 0.5)]))
        points = {name: np.broadcast_to(values, len(quantiles) + 1) for name, values in points.items()}
        odds = np.max([self.odds(select(points, [row])) for row in range(len(quantiles) + 1)], axis=0)
        share = outlier_share(odds)
        return (1 - share) * odds < share

    def misfits(self, point: Points) -> list[str]:
        odds = self.odds(flatten(point))
        share = outlier_share(odds)
        # The prior alone gives a share of about one binary.
        if share * len(odds) < MOST_OUTLIERS * len(odds) + 5:
            return []
        hint = (
            "" if self.problem.is_interacting else ", or give --problem.parameters.interacting_fraction=free"
        )
        return [
            f"{share:.1%} of the binaries are outliers, whose ḟ or sky the population cannot explain; "
            f"look at those that the report lists{hint}"
        ]


def outlier_share(odds: Floats) -> float:
    """The ε that maximises ε (1 - ε) Π [(1 - ε) R + ε]. That prior keeps it smooth in Λ, and off 0."""
    low, high = 0.0, 1.0
    share = (1 + int(np.count_nonzero(odds < 1e-3))) / (len(odds) + 2)
    gaps = 1 - odds
    for _ in range(60):
        slopes = gaps / (odds + share * gaps)
        rise = slopes.sum() + 1 / share - 1 / (1 - share)
        low, high = (share, high) if rise > 0 else (low, share)
        step = rise / (slopes @ slopes + share**-2 + (1 - share) ** -2)
        if abs(step) < 1e-4 * share * (1 - share):
            break
        share = share + step if low < share + step < high else (low + high) / 2
    return float(share + step)
