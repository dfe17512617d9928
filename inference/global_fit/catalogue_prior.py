"""A window's prior and births, in the form that Eryn's reversible jump takes.

The prior of the resolved binaries given the parameters and the foreground, and a proposal for new ones.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special

from gbflow.emulator.binary_flow import BinaryFlow, Coordinates
from gbflow.emulator.model import Emulator, one_thread
from gbflow.emulator.network import as_tensor, log_foreground
from gbflow.simulator.physics.observables import padded
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Ints
from gbflow.simulator.runtime.errors import InputError

from ..mcmc.eryn_bridge import ProbDistContainer

MAX_COUNT = 1 << 17
_CELLS = 1 << 16
_NEIGHBOURS = np.arange(-4, 5)


class BinPriors:
    """Every bin's laws at one point and one foreground. A subclass adds that of a binary."""

    has_chirps = True

    def __init__(self, emulator: Emulator, point: Hyperparameters, foreground: Floats) -> None:
        self.emulator = emulator
        self.grid = emulator.problem.grid
        self._parameters = as_tensor(point)
        self._y = torch.from_numpy(log_foreground(foreground, emulator.problem.noise_psd(point)))
        with torch.no_grad():
            self._coefficients = emulator._network(self._parameters).double()

    def log_joint(self, bins: Ints, counts: Ints) -> Floats:
        """ln q(N, S) at each bin's S, which is ln q(N | S) up to a constant."""
        law = self.emulator._network.flow(self._coefficients[bins])
        return law.log_prob(torch.from_numpy(counts).double(), self._y[bins]).numpy()

    @one_thread()
    def count_table(self, bins: Ints, reach: int = 0) -> Floats:
        """q(N | S), (bins, counts), past `reach` and up to where every bin's is negligible."""
        parts = []
        first = 0
        while True:
            counts = np.arange(first, first + min(max(first, 64), max(_CELLS // len(bins), 1)))
            parts.append(self.log_joint(bins[:, None], counts[None]))
            table = np.hstack(parts)
            first = counts[-1] + 1
            is_past = first > reach and (table[:, -1] < table.max(axis=1) - 25).all()
            if is_past or first >= MAX_COUNT:
                return special.softmax(table, axis=1)

    def log_counts(self, bins: Ints, counts: Ints) -> Floats:
        """`log_joint`, for `counts` of (owners, bins)."""
        return self.log_joint(bins[None], counts)

    def log_density(self, binaries: Floats, bins: Ints, counts: Ints) -> Floats:
        """ln r of each row, per unit of each column, in a bin that holds this many."""
        raise NotImplementedError

    def draw(self, bins: Ints, counts: Ints, rng: np.random.Generator, width: int) -> Floats:
        """One row in each of `bins`, with at least `width` columns."""
        raise NotImplementedError

    def log_proposal(self, binaries: Floats, bins: Ints, counts: Ints) -> Floats:
        """ln of the density of `draw`."""
        return self.log_density(binaries, bins, counts)


class FlowPriors(BinPriors):
    """With the emulator's flow of resolved binaries."""

    def __init__(self, emulator: Emulator, point: Hyperparameters, foreground: Floats) -> None:
        super().__init__(emulator, point, foreground)
        problem = emulator.problem
        self.has_chirps = bool(emulator._require_binaries().chirps)
        self._coordinates = Coordinates(problem)
        least_psd = problem.pass_ratio(point) * (problem.noise_psd(point) + foreground)
        self._cuts = self._coordinates.cut(least_psd, np.arange(len(foreground)))
        self._known: dict[int, Floats] = {}

    def log_counts(self, bins: Ints, counts: Ints) -> Floats:
        return self.cells(bins, counts)[..., 0]

    def cells(self, bins: Ints, counts: Ints) -> Floats:
        """Per bin and count: `log_joint`, the flow's normalisation, and then its coefficients.

        A jump asks for nearly the same ones at every step, so they are kept, with their neighbours.
        """
        keys, which = np.unique(counts * self.grid.n_bins + bins, return_inverse=True)
        if missing := [key for key in keys.tolist() if key not in self._known]:
            wanted = np.unique(np.add.outer(missing, self.grid.n_bins * _NEIGHBOURS))
            count, bin_ = np.divmod(wanted := wanted[wanted >= 0], self.grid.n_bins)
            n = torch.from_numpy(count).float()
            cuts = torch.from_numpy(self._cuts[bin_, None]).float()
            with torch.no_grad():
                network = self.emulator._require_binaries()
                coefficients = network.coefficients(self._parameters, torch.from_numpy(bin_), n)
            columns = self.log_joint(bin_, count), BinaryFlow(coefficients, n).log_norm(cuts), coefficients
            self._known.update(zip(wanted.tolist(), np.column_stack(columns), strict=True))
        return np.array([self._known[key] for key in keys.tolist()])[which.reshape(np.shape(counts))]

    def log_density(self, binaries: Floats, bins: Ints, counts: Ints) -> Floats:
        if not len(binaries):
            return np.empty(0)
        rows = padded(binaries)
        cells = self.cells(bins, counts)
        placed = self._coordinates.forward(rows, bins)
        law = _law(cells, counts)
        above_cut = placed[:, 1] - self._cuts[bins]
        log_prob = law.log_uncut(torch.from_numpy(placed[:, None]), binaries.shape[1] == 3)
        log_prob += law.thinning(torch.from_numpy(above_cut[:, None])).log()
        log_prob = log_prob[:, 0].numpy() - cells[:, 1] + self._coordinates.log_jacobian(rows)
        return np.where(above_cut > -1e-12, log_prob, -np.inf)

    def draw(self, bins: Ints, counts: Ints, rng: np.random.Generator, width: int) -> Floats:
        return self._coordinates.inverse(
            _law(self.cells(bins, counts), counts).draw(self._cuts[bins], rng), bins
        )


def _law(cells: Floats, counts: Ints) -> BinaryFlow:
    return BinaryFlow(torch.from_numpy(cells[:, 2:]), torch.from_numpy(counts))


class WindowPrior:
    """The law of the binaries in one window, given the rest of `catalogue`, (n, 2, 3 or 6).

    The flow depends on a bin's count. So where the window holds part of a bin, the binaries of the other part
    are counted, and their densities change with every birth.
    """

    def __init__(self, laws: BinPriors, catalogue: Floats, low: float, high: float) -> None:
        grid = laws.grid
        self.width = catalogue.shape[1]
        if not laws.has_chirps and self.width == 3:
            raise InputError("the emulator's population has no frequency derivatives; leave that column out")
        self._laws = laws
        self._low = max(low, grid.edges[0])
        self._high = min(high, grid.edges[-1])
        self._bins = np.flatnonzero(
            (grid.edges[1:] > low * (1 + 1e-12)) & (grid.edges[:-1] < high * (1 - 1e-12))
        )
        if not len(self._bins):
            raise InputError(f"the window from {low:g} to {high:g} Hz lies outside the grid, {grid}")
        found = grid.locate(catalogue[:, 1])
        self._outside = catalogue[np.isin(found, self._bins) & ~self._holds(catalogue)]

    def _holds(self, binaries: Floats) -> np.ndarray:
        inside = (binaries[:, 0] > 0) & (binaries[:, 1] > self._low) & (binaries[:, 1] <= self._high)
        bins = self._laws.grid.locate(binaries[:, 1])
        return inside & (bins >= self._bins[0]) & (bins <= self._bins[-1])

    @one_thread()
    def log_prior(self, binaries: Floats, owners: Ints, n_owners: int) -> Floats:
        """ln p of each owner's binaries, as an ordered list of any length, less that of the empty list.

        A set has the density Π_j q(N_j | S_j) N_j! Π_i r(θ_i), which its n! orders share.
        """
        return self._unscaled(binaries, owners, n_owners) - self._of_empty

    @cached_property
    def _of_empty(self) -> Floats:
        return self._unscaled(np.empty((0, self.width)), np.empty(0, int), 1)

    def _unscaled(self, binaries: Floats, owners: Ints, n_owners: int) -> Floats:
        held = self._holds(binaries)
        n_bins = len(self._bins)
        lengths, strays = (np.bincount(own, minlength=n_owners) for own in (owners, owners[~held]))
        binaries = np.vstack([binaries[held], np.tile(self._outside, (n_owners, 1))])
        owners = np.append(owners[held], np.arange(n_owners).repeat(len(self._outside)))
        bins = self._laws.grid.locate(binaries[:, 1])
        cells = owners * n_bins + bins - self._bins[0]
        counts = np.bincount(cells, minlength=n_owners * n_bins)
        each = self._laws.log_density(binaries, bins, counts[cells])
        counts = counts.reshape(n_owners, n_bins)
        of_counts = (self._laws.log_counts(self._bins, counts) + special.gammaln(counts + 1)).sum(axis=1)
        total = of_counts + np.bincount(owners, each, n_owners) - special.gammaln(lengths + 1)
        return np.where(strays > 0, -math.inf, total)

    @cached_property
    def _usual(self) -> Ints:
        """One more than each bin's mean count.

        Births that followed the present count would depend on where the chain stood, and bias a Gibbs loop.
        """
        table = self._laws.count_table(self._bins)
        counts = np.zeros(self._laws.grid.n_bins, int)
        counts[self._bins] = np.rint(table @ np.arange(table.shape[1])) + 1
        return counts

    @cached_property
    def _birth(self) -> tuple[Floats, Floats, Floats]:
        """Per bin of the window: its probability, and the start and width of the part inside."""
        edges = self._laws.grid.edges
        low, high = edges[self._bins].clip(self._low), edges[self._bins + 1].clip(max=self._high)
        weights = self._usual[self._bins] * (high - low)
        return weights / weights.sum(), low, high - low

    @one_thread()
    def draw_births(self, size: int, rng: np.random.Generator) -> Floats:
        """From each bin's law at the usual count. Frequencies are even within a bin's part."""
        probabilities, low, width = self._birth
        chosen = rng.choice(len(probabilities), size, p=probabilities)
        frequency = low[chosen] + width[chosen] * rng.uniform(1e-9, 1 - 1e-9, size)
        rows = self._laws.draw(self._bins[chosen], self._usual[self._bins[chosen]], rng, self.width)
        rows[:, 2:3] *= (frequency / rows[:, 1])[:, None] ** (11 / 3)
        rows[:, 1] = frequency
        return rows[:, : self.width]

    @one_thread()
    def log_birth(self, binaries: Floats) -> Floats:
        (probabilities, _, width) = self._birth
        held = self._holds(binaries)
        grid = self._laws.grid
        bins = grid.locate(binaries[held, 1])
        result = np.full(len(binaries), -math.inf)
        # At a bin's centre the flow's frequency has the density 1 / Δf, whatever its slope.
        centred = binaries[held]
        stretch = (grid.centres[bins] / binaries[held, 1]) ** (11 / 3)
        centred[:, 1] = grid.centres[bins]
        centred[:, 2:3] *= stretch[:, None]
        result[held] = (
            self._laws.log_proposal(centred, bins, self._usual[bins])
            + np.log(probabilities * grid.bin_width / width)[bins - self._bins[0]]
            + (self.width > 2) * np.log(stretch)
        )
        return result


class _Births(ProbDistContainer):
    """New leaves for a user's reversible jump: the measured columns, and then any `others`."""

    def __init__(self, law: WindowPrior, others: Any) -> None:
        self.law = law
        self.others = others
        self.ndim = law.width + (others.ndim if others else 0)
        self.key_order = list(range(self.ndim))

    def rvs(self, size: int | tuple[int, ...] = 1) -> Floats:
        shape = (size,) if isinstance(size, int | np.integer) else tuple(size)
        leaves = np.empty((int(np.prod(shape)), self.ndim))
        if len(leaves):  # from the global generator, as Eryn's own laws draw
            rng = np.random.default_rng(np.random.randint(2**32, size=4))
            leaves[:, : self.law.width] = self.law.draw_births(len(leaves), rng)
            if self.others:
                leaves[:, self.law.width :] = self.others.rvs(size=len(leaves))
        return leaves.reshape(*shape, self.ndim)

    def logpdf(self, x: Floats) -> Floats:
        leaves = np.reshape(x, (-1, self.ndim))
        values = self.law.log_birth(leaves[:, : self.law.width]) + self.log_others(leaves)
        return values.reshape(np.shape(x)[:-1])

    def log_others(self, leaves: Floats) -> Floats:
        has_any = self.others and len(leaves)
        return self.others.logpdf(leaves[:, self.law.width :]) if has_any else np.zeros(len(leaves))


class _CataloguePrior:
    """The prior of all of a walker's leaves at once, which lets it depend on their number."""

    def __init__(self, births: _Births, branch: str) -> None:
        self._births = births
        self._branch = branch
        self.key_order = births.key_order

    def logpdf(self, coords: dict[str, Floats], inds: dict[str, Any], **_: Any) -> Floats:
        if self._branch not in coords or coords[self._branch].shape[-1] != self._births.ndim:
            raise InputError(f"the prior needs a branch {self._branch!r} with {self._births.ndim} parameters")
        law = self._births.law
        used = inds[self._branch]
        leaves = coords[self._branch][used]
        n_walkers = used[..., 0].size
        owners = np.nonzero(used.reshape(n_walkers, -1))[0]
        of_others = np.bincount(owners, self._births.log_others(leaves), n_walkers)
        return (law.log_prior(leaves[:, : law.width], owners, n_walkers) + of_others).reshape(used.shape[:2])


def leaf_laws(law: WindowPrior, branch: str, others: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A sampler's `priors`, and its reversible jump's `generate_dist`."""
    if others is not None and not isinstance(others, ProbDistContainer):
        raise InputError(f"others must be an Eryn ProbDistContainer, not {type(others).__name__}")
    births = _Births(law, others)
    return {"all_models_together": _CataloguePrior(births, branch)}, {branch: births}
