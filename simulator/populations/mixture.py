"""Several populations in one galaxy.

The first keeps its parameters' names. Each other's are prefixed with its own name, unless they are shared.
Densities and tables are per binary of the first population, so they add with the weights λ_k / λ_1.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Binaries, Floats, Points, select
from ..errors import InputError, check_names
from ..grid import Grid
from ..measured import signals
from ..population import (
    COMMON_PARAMETERS,
    Column,
    HasDensity,
    HasTable,
    Parameter,
    PowerTable,
    check_parameter_name,
)
from ..priors import SWITCH

_SIZE, *_DETECTION = COMMON_PARAMETERS
LABEL = "population"
"""The column that holds each binary's component, counted from 0."""


def combine(components: dict[str, Any], shared: list[str], optional: list[str]) -> "Mixture":
    """The mixture, with whatever all its components can do."""
    models = list(components.values())
    if all(isinstance(model, HasDensity) for model in models):
        return MixtureWithDensity(components, shared, optional)
    kind = MixtureWithTable if all(isinstance(model, HasTable) for model in models) else Mixture
    return kind(components, shared, optional)


class Mixture:
    """`optional` components get a parameter NAME_present, which is 0 or 1 with equal prior chance."""

    columns: tuple[Column, ...] = ()

    def __init__(self, components: dict[str, Any], shared: list[str], optional: list[str]) -> None:
        self.components, first = components, next(iter(components))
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
        """By switch, the parameters that matter only when it is on."""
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
                    else replace(parameter, name=new)
                )
            if component in optional:
                switch = f"{component}_present"
                parameters[switch] = Parameter(switch, 1.0, SWITCH, (0.0, 1.0))
                self.switches[switch] = [
                    new for name, new in self._renamed[component].items() if name not in everywhere
                ]
        parameters[_SIZE.name] = replace(parameters[_SIZE.name], domain=(1e-6, _SIZE.domain[1]))
        self.parameters = tuple(parameters.values())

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


def join(tables: list[Binaries]) -> Binaries:
    """One labelled table from the components'. If their columns differ, it has the signal alone."""
    if any(table.keys() != tables[0].keys() for table in tables):
        tables = signals(tables)
    labels = np.repeat(np.arange(float(len(tables))), [len(next(iter(table.values()))) for table in tables])
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]} | {LABEL: labels}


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


class MixtureWithTable(Mixture):
    def power_table(self, grid: Grid) -> PowerTable:
        tables = [model.power_table(grid) for model in self.components.values()]
        counts = [table.which.max() + 1 for table in tables]
        order = np.argsort(np.concatenate([table.bins for table in tables]), kind="stable")

        def joined(arrays: list[Any]) -> Any:
            return np.concatenate(arrays, axis=-1)[..., order]

        def evaluate(points: Points) -> tuple[Floats, Floats]:
            shares, weights = [], []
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


class MixtureWithDensity(MixtureWithTable):
    def __init__(self, components: dict[str, Any], shared: list[str], optional: list[str]) -> None:
        super().__init__(components, shared, optional)
        self.columns = tuple(
            replace(same[0], low=min(c.low for c in same), high=max(c.high for c in same))
            for same in zip(*(model.columns for model in components.values()), strict=True)
        )

    def log_marginal(self, column: str, values: Floats, points: Points) -> Floats:
        """Unlike the other densities here, this one integrates to 1."""
        total = sum(size for _, _, size in self.each(points))
        return (
            self._add(
                [lambda own, m=m: m.log_marginal(column, values, own) for m in self.components.values()],
                points,
            )
            - np.log(total)[:, None]
        )

    def log_density(self, binaries: Binaries, points: Points) -> Floats:
        return self._add(
            [lambda own, m=m: m.log_density(binaries, own) for m in self.components.values()], points
        )

    def log_signal_density(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        densities = [model.log_signal_density(frequency, strain) for model in self.components.values()]
        return lambda points: self._add(densities, points)

    def signal_term(self, frequency: Floats, strain: Floats) -> Callable[[Points], Floats]:
        density = self.log_signal_density(frequency, strain)
        return lambda points: density(points).sum(axis=1)

    def density_term(self, binaries: Binaries) -> Callable[[Points], Floats]:
        """A binary that only one component can make goes to that one's quick term."""
        models = list(self.components.values())
        possible = np.array(
            [
                np.all(
                    [(binaries[c.name] >= c.low) & (binaries[c.name] <= c.high) for c in m.columns], axis=0
                )
                for m in models
            ]
        )
        if not possible.any(axis=0).all():
            odd = ", ".join(
                f"{name} {values[possible.any(axis=0).argmin()]:g}" for name, values in binaries.items()
            )
            raise InputError(f"none of the populations can make the resolved binary with {odd}")
        is_alone = possible.sum(axis=0) == 1
        alone = [
            (mask.sum(), m.density_term(select(binaries, mask)))
            for m, mask in zip(models, possible & is_alone, strict=True)
        ]
        disputed = select(binaries, ~is_alone)

        def term(points: Points) -> Floats:
            total = self.log_density(disputed, points).sum(axis=1)
            for (count, own_term), (_, own, size) in zip(alone, self.each(points), strict=True):
                with np.errstate(divide="ignore", invalid="ignore"):
                    total = total + (own_term(own) + count * np.log(size) if count else 0)
            return total

        return term

    def _add(self, log_densities: list[Any], points: Points) -> Floats:
        """ln Σ_k (λ_k / λ_1) p_k. SciPy's logsumexp would cost more than the densities."""
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = [
                f(own) + np.log(size)[:, None]
                for f, (_, own, size) in zip(log_densities, self.each(points), strict=True)
            ]
            top = np.maximum(np.max([term.real for term in terms], axis=0), -1e300)
            return top + np.log(sum(np.exp(term - top) for term in terms))
