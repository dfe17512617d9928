"""Several populations in one galaxy.

The first keeps its parameters' names. Each other's are prefixed with its own name, unless they are shared.
Densities and tables are per binary of the first population, so they add with the weights λ_k / λ_1.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..physics.grid import Grid
from ..physics.observables import signal, signals
from ..runtime.arrays import Binaries, Floats, Hyperparameters, select
from ..runtime.errors import InputError, check_names
from ..selection.kernels import OFFSET
from .catalogue_density import impossible
from .parameters import COMMON_PARAMETERS, SWITCH, Parameter, check_parameter_name
from .power_table import PowerTable
from .protocol import Column, OfHyperparameters, Population

_SIZE, *_DETECTION = COMMON_PARAMETERS
LABEL = "population"
"""The column that holds each binary's component, counted from 0."""


class Mixture(Population):
    """It can do what all its components can. `optional` ones get a switch NAME_present."""

    may_fix_total = False

    def __init__(self, components: dict[str, Any], shared: list[str], optional: list[str]) -> None:
        self.components = components
        first = next(iter(components))
        check_names(optional, list(components)[1:], "optional population (the first cannot be)")
        declared = {
            check_parameter_name(name): {p.name: p for p in (_SIZE, *model.parameters)}
            for name, model in components.items()
        }
        names = [name for own in declared.values() for name in own if name != _SIZE.name]
        check_names(shared, [n for n in dict.fromkeys(names) if names.count(n) > 1], "parameter to share")
        everywhere = {*shared, *(p.name for p in _DETECTION)}

        parameters: dict[str, Parameter] = {}
        self._renamed: dict[str, dict[str, str]] = {}
        self.switches: dict[str, list[str]] = {}
        for component, own in declared.items():
            self._renamed[component] = {
                n: n if component == first or n in everywhere else f"{component}_{n}" for n in own
            }
            for name, parameter in sorted(own.items(), key=lambda item: item[0] == _SIZE.name):
                new = self._renamed[component][name]
                if new in parameters and name not in everywhere:
                    raise InputError(
                        f"two parameters would be called {new}; rename the population {component}"
                    )
                parameters[new] = (
                    _overlap(parameters[new], parameter)
                    if new in parameters
                    else replace(parameter, name=new, meaning=_meaning(parameter, component * (new != name)))
                )
            if component in optional:
                switch = f"{component}_present"
                parameters[switch] = Parameter(
                    switch, 1.0, SWITCH, (0.0, 1.0), meaning=f"whether {component} is there"
                )
                self.switches[switch] = [
                    new for name, new in self._renamed[component].items() if name not in everywhere
                ]
        parameters[_SIZE.name] = replace(parameters[_SIZE.name], domain=(1e-6, _SIZE.domain[1]))
        self.parameters = tuple(parameters.values())

    def under(self, convention: str) -> Population:
        twin = super().under(convention)
        twin.components = {name: model.under(convention) for name, model in self.components.items()}
        return twin

    def own_points(self, component: str, points: Mapping[str, Any]) -> dict[str, Any]:
        """A component's parameters, under its own names. Its n_binaries is 0 where it is absent."""
        own = {p.name: points[p.name] for p in _DETECTION} | {
            n: points[new] for n, new in self._renamed[component].items()
        }
        return own | {_SIZE.name: own[_SIZE.name] * points.get(f"{component}_present", 1)}

    def each(self, points: Mapping[str, Any]) -> Iterator[tuple[Any, dict[str, Any], Any]]:
        """Each component with its own points, and its size as a multiple of the first's."""
        for name, model in self.components.items():
            own = self.own_points(name, points)
            yield model, own, own[_SIZE.name] / points[_SIZE.name]

    def draw(self, params: Mapping[str, float], n: int, rng: np.random.Generator) -> Binaries:
        """`n` binaries of all components together."""
        parts = list(self.each(params))
        sizes = np.array([size for _, _, size in parts])
        counts = rng.multinomial(n, sizes / sizes.sum())
        return join(
            [model.draw(own, count, rng) for (model, own, _), count in zip(parts, counts, strict=True)]
        )

    def mean_size(self, params: Mapping[str, float]) -> float:
        return sum(own[_SIZE.name] for _, own, _ in self.each(params))

    def is_tabulable(self, points: Hyperparameters) -> Any:
        return np.all([model.is_tabulable(own) for model, own, _ in self.each(points)], axis=0)

    def require_code(self) -> None:
        for model in self.components.values():
            model.require_code()

    def check_at(self, points: Hyperparameters) -> int:
        return sum(model.check_at(self.own_points(name, points)) for name, model in self.components.items())

    @property
    def has_table(self) -> bool:
        return all(model.has_table for model in self.components.values())

    @property
    def has_density(self) -> bool:
        return all(model.has_density for model in self.components.values())

    @property
    def is_costly(self) -> bool:
        return any(model.is_costly for model in self.components.values())

    @property
    def columns(self) -> tuple[Column, ...]:
        own = [model.columns for model in self.components.values()]
        if len({tuple(column.name for column in columns) for columns in own}) > 1:
            return ()
        return tuple(
            replace(same[0], low=min(c.low for c in same), high=max(c.high for c in same))
            for same in zip(*own, strict=True)
        )

    def power_table(self, grid: Grid) -> PowerTable:
        tables = [model.power_table(grid) for model in self.components.values()]
        counts = [table.which.max() + 1 for table in tables]
        order = np.argsort(np.concatenate([table.bins for table in tables]), kind="stable")

        def joined(arrays: list[Any]) -> Any:
            return np.concatenate(arrays, axis=-1)[..., order]

        def evaluate(points: Hyperparameters) -> tuple[Floats, Floats]:
            shares = []
            weights = []
            for table, count, (_, own, size) in zip(tables, counts, self.each(points), strict=True):
                histograms, own_weights = table.evaluate(own)
                shares.append(histograms[:, :count])
                weights.append(own_weights * size[:, None])
            cells = max(each.shape[-1] for each in shares)
            padded = [np.pad(each, ((0, 0), (0, 0), (0, cells - each.shape[-1]))) for each in shares]
            return np.concatenate(padded, axis=1), np.ascontiguousarray(joined(weights))

        return PowerTable(
            joined([table.bins for table in tables]),
            joined([table.which + sum(counts[:k]) for k, table in enumerate(tables)]),
            joined([table.first_edge for table in tables]),
            evaluate,
            joined([np.full(len(table.bins), k) for k, table in enumerate(tables)]),
        )

    def log_marginal(self, column: str, values: Floats, points: Hyperparameters) -> Floats:
        """Unlike the other densities here, this one integrates to 1."""
        marginals = [partial(model.log_marginal, column, values) for model in self.components.values()]
        return self._add(marginals, points) - np.log(sum(size for _, _, size in self.each(points)))[:, None]

    def can_make(self, binaries: Binaries) -> Any:
        return np.any([model.can_make(binaries) for model in self.components.values()], axis=0)

    def log_densities(self, binaries: Binaries) -> OfHyperparameters:
        return partial(self._add, [model.log_densities(binaries) for model in self.components.values()])

    def log_likelihood(self, binaries: Binaries, given_signal: bool = False) -> OfHyperparameters:
        """A binary that only one component can make goes to that one's quick sum."""
        possible = np.array([model.can_make(binaries) for model in self.components.values()])
        if not possible.any(axis=0).all():
            raise impossible(binaries, possible.any(axis=0))
        is_alone = possible.sum(axis=0) == 1
        alone = [
            (mask.sum(), model.log_likelihood(select(binaries, mask)))
            for model, mask in zip(self.components.values(), possible & is_alone, strict=True)
        ]
        disputed = self.log_densities(select(binaries, ~is_alone))
        of_signals = self.log_densities(signal(binaries)) if given_signal else None

        def total(points: Hyperparameters) -> Floats:
            logs = disputed(points).sum(axis=1) if not is_alone.all() else np.zeros(len(points[_SIZE.name]))
            with np.errstate(divide="ignore", invalid="ignore"):
                for (count, own_sum), (_, own, size) in zip(alone, self.each(points), strict=True):
                    logs += own_sum(own) + count * np.log(size) if count else 0
            return logs - of_signals(points).sum(axis=1) if of_signals else logs

        return total

    def _add(self, log_densities: list[Any], points: Hyperparameters) -> Floats:
        """ln Σ_k (λ_k / λ_1) p_k. SciPy's logsumexp would cost more than the densities."""
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = zip(log_densities, self.each(points), strict=True)
            terms = [density(own) + np.log(size)[:, None] for density, (_, own, size) in parts]
            top = np.maximum(reduce(np.maximum, terms), -1e300)
            return top + np.log(sum(np.exp(term - top) for term in terms))


def join(tables: list[Binaries]) -> Binaries:
    """One labelled table from the components'. If their columns differ, it has the signal alone."""
    if any(table.keys() != tables[0].keys() for table in tables):
        offsets = [{OFFSET: table[OFFSET]} if OFFSET in table else {} for table in tables]
        tables = [table | own for table, own in zip(signals(tables), offsets, strict=True)]
    labels = np.repeat(np.arange(float(len(tables))), [len(next(iter(table.values()))) for table in tables])
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]} | {LABEL: labels}


def _meaning(parameter: Parameter, owner: str) -> str:
    return f"in {owner}, {parameter.meaning}" if owner and parameter.meaning else parameter.meaning


def _overlap(first: Parameter, other: Parameter) -> Parameter:
    """A shared parameter is as its first owner declares it, where the other's model is defined too."""
    domain = max(first.domain[0], other.domain[0]), min(first.domain[1], other.domain[1])
    needed = (first.prior.low, first.prior.high, first.fiducial) if first.prior else (first.fiducial,)
    if min(needed) < domain[0] or max(needed) > domain[1]:
        raise InputError(
            f"{first.name} cannot be shared: one population needs it "
            f"between {other.domain[0]:g} and {other.domain[1]:g}"
        )
    return replace(first, domain=domain)
