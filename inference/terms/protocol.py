"""What a likelihood asks of each of its terms."""

from collections.abc import Callable

from gbflow.simulator.runtime.arrays import Floats, Points
from gbflow.simulator.runtime.errors import InputError
from gbflow.simulator.selection.draws import Draws


class Term:
    """One summand of ln L, up to a constant. Points are a flat batch, with every parameter.

    Attributes:
        draws_galaxies: Whether it needs galaxies drawn at each point, which makes it noisy.
        is_costly: Whether a chain should replace it by an `Expansion`.
        unused: Parameters on which it is known not to depend.
    """

    draws_galaxies = False
    is_costly = False
    unused: frozenset[str] = frozenset()

    def __call__(self, points: Points, galaxies: Draws | None = None) -> Floats:
        """(points,). Any `galaxies` are (points, realisations, bins)."""
        raise NotImplementedError

    def gradient(self, points: Points) -> Floats:
        """By each free parameter, (points, free)."""
        raise InputError(
            "the likelihoods 'direct' and 'surrogate' have no gradient, nor do the terms 'paper' and 'flow'"
        )

    def rough(self) -> "Term":
        """A cheaper twin whose peak is near this one's, or itself."""
        return self

    def misfits(self, point: Points) -> list[str]:
        """What contradicts the model, at a point that should fit."""
        return []

    def why_impossible(self, point: Points) -> str:
        """The end of a sentence, if the data cannot happen at this point for a reason that it can name."""
        return ""


class Plain(Term):
    """A function of the points as a term."""

    def __init__(self, function: Callable[[Points], Floats]) -> None:
        self._function = function

    def __call__(self, points: Points, galaxies: Draws | None = None) -> Floats:
        return self._function(points)
