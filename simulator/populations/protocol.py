"""What gbflow asks of a population: named parameters and `draw`. The rest is optional."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from ..physics.grid import Grid
from ..runtime.arrays import Binaries, Floats, Hyperparameters
from ..runtime.errors import InputError
from .parameters import Parameter
from .power_table import PowerTable

OfHyperparameters = Callable[[Hyperparameters], Floats]


@dataclass(frozen=True)
class Column:
    """One property of a binary, with the range that the population can produce."""

    name: str
    unit: str
    low: float
    high: float


class Population:
    """The base of every population.

    Attributes:
        components: The populations that this one sums, by name.
        switches: By switch, the parameters that matter only when it is on.
        defaults: Its own grid and convention, if it has any.
    """

    parameters: tuple[Parameter, ...] = ()
    components: Mapping[str, "Population"] = MappingProxyType({})
    switches: Mapping[str, list[str]] = MappingProxyType({})
    may_fix_total = True
    defaults: tuple[Grid, str] | None = None
    convention = "paper"

    def under(self, convention: str) -> "Population":
        """Itself in this convention. In the physical one, a binary's place on the sky counts."""
        if convention == self.convention:
            return self
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), convention=convention)
        return twin

    @property
    def notes(self) -> str:
        """What its cards should say of it."""
        return ""

    @property
    def columns(self) -> tuple[Column, ...]:
        """Those in which its density is known."""
        return ()

    @property
    def has_table(self) -> bool:
        """Whether it has `power_table`, which the aggregate sampler needs."""
        return False

    @property
    def has_density(self) -> bool:
        """Whether it has the densities below, which the resolved terms and the exact likelihood need."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether its tables take many milliseconds."""
        return False

    def require_code(self) -> None:
        """Refuse if it came from a stored file, and its class has not been named since."""

    def require_density(self, purpose: str) -> None:
        self.require_code()
        if not self.has_density:
            raise InputError(f"{purpose} needs a population with a density")

    def check_at(self, points: Hyperparameters) -> int:
        """Get ready for these points, or refuse them. Its tables are stale once the result changes."""
        return 0

    def mean_size(self, params: Mapping[str, float]) -> float:
        """The mean `n` of a galaxy's `draw`."""
        return params["n_binaries"]

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """`n` independent binaries, or fewer if each is dropped independently."""
        raise NotImplementedError

    def power_table(self, grid: Grid) -> PowerTable:
        raise NotImplementedError

    def is_tabulable(self, points: Hyperparameters) -> NDArray[np.bool_]:
        """Where the table resolves its law. Elsewhere the aggregate sampler draws every binary."""
        return np.ones(len(points["n_binaries"]), bool)

    def can_make(self, binaries: Binaries) -> NDArray[np.bool_]:
        """Whether each binary lies within its bounds."""
        raise NotImplementedError

    def log_densities(self, binaries: Binaries) -> OfHyperparameters:
        """Λ ↦ ln π(θ | Λ), (points, binaries).

        θ is what the table holds: the population's own columns; (f, h, ḟ), per d ln f d ln h² d ln ḟ²;
        or (f, h), per d ln f d ln h².
        """
        raise NotImplementedError

    def log_likelihood(self, binaries: Binaries, given_signal: bool = False) -> OfHyperparameters:
        """Λ ↦ Σ ln π(θ | Λ) or, `given_signal`, Σ ln [π(θ | Λ) / p(f, h | Λ)], up to a constant."""
        raise NotImplementedError

    def log_marginal(self, column: str, values: Floats, points: Hyperparameters) -> Floats:
        """ln p(value | Λ) of one column, (points, values)."""
        raise NotImplementedError
