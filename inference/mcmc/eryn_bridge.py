"""The only module that imports Eryn, the parallel-tempered sampler, with the work-arounds for version 1.2.

- Importing Eryn changes Matplotlib's settings, so they are restored after the import.
- Its moves and its tempering use NumPy's global generator, so `run_block` seeds that and then restores it.
- Its HDF back end is slow and cannot reopen its own file, so nothing is stored through it.
- It refuses to start from an infinite log-likelihood, so -∞ becomes the very low number `IMPOSSIBLE`.
- It prints its arrays and a traceback on any exception, even Ctrl-C, so its calls of the likelihood and
  the prior are overridden. That also lets us pass each walker as one row.
- It forbids a jump that is confined to one branch from emptying that branch, so this rule is switched off.
- It gives a walker with no leaves a log-prior of 0, so the catalogue's prior is scaled to agree.
- A birth proposal must be a `ProbDistContainer`, and every prior needs a `key_order`.
- It calls `np.in1d`, so the package requires NumPy below 2.4.

Eryn calls each kind of model component a branch, and each instance of it a leaf.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np

from gbflow.simulator.runtime.arrays import Floats

with matplotlib.rc_context():
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import DistributionGenerateRJ, MHMove
    from eryn.moves.tempering import make_ladder
    from eryn.prior import ProbDistContainer
    from eryn.state import State

IMPOSSIBLE = -1e100
_BRANCH = "model_0"

LogDensity = Callable[[Floats], Floats]
Propose = Callable[[Floats, np.random.Generator], tuple[Floats, Floats]]


def temperature_ladder(n_free: int, temperatures: int) -> Floats:
    """Return the inverse temperatures, (temperatures,), spaced for a Gaussian posterior of this dimension."""
    return make_ladder(n_free, ntemps=temperatures) if temperatures > 1 else np.ones(1)


class _Branches:
    """Convert between walkers as rows of coordinates, and as Eryn's branches.

    One branch has the coordinates that are always present. Each optional component is a further branch, with
    one leaf if it is present and none if it is absent. Every branch has a spare last coordinate, because
    Eryn allows no branch without coordinates.

    Args:
        n_coordinates: The length of a row, which ends in one switch (0 or 1) for each optional component.
        optional: For each optional component, the indices of its own coordinates.
    """

    def __init__(self, n_coordinates: int, optional: Sequence[list[int]]) -> None:
        self.optional = {f"leaf_{k}": own for k, own in enumerate(optional)}
        self.n_continuous = n_coordinates - len(optional)
        always = [i for i in range(self.n_continuous) if not any(i in own for own in optional)]
        self.columns = {_BRANCH: always} | self.optional

    def to_eryn(self, rows: Floats) -> tuple[dict[str, Floats], dict[str, Any]]:
        """Return Eryn's `coords` and `inds` for rows of shape (temperatures, walkers, coordinates)."""
        spare = np.zeros((*rows.shape[:2], 1))
        coords = {name: np.dstack([rows[..., own], spare])[:, :, None] for name, own in self.columns.items()}
        switches = {name: rows[..., self.n_continuous + k, None] > 0 for k, name in enumerate(self.optional)}
        return coords, {_BRANCH: spare == 0} | switches

    def to_rows(self, coords: dict[str, Floats], inds: Any, rng: np.random.Generator | None = None) -> Floats:
        """Undo `to_eryn`. An absent component's coordinates are 0 or, given `rng`, drawn from their prior."""
        rows = np.empty((*coords[_BRANCH].shape[:2], self.n_continuous + len(self.optional)))
        rows[..., self.columns[_BRANCH]] = coords[_BRANCH][:, :, 0, :-1]
        for k, (name, own) in enumerate(self.optional.items()):
            values = coords[name][:, :, 0, :-1]
            rows[..., own] = np.where(inds[name], values, rng.standard_normal(values.shape) if rng else 0)
            rows[..., self.n_continuous + k] = inds[name][..., 0]
        return rows


class _Normal(ProbDistContainer):
    """The standard normal prior of a branch, from which a new leaf is also drawn."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._size = size
        self._rng = rng
        self.key_order = ()

    def rvs(self, size: int) -> Floats:
        """Draw `size` leaves, each with its spare coordinate at 0."""
        return np.pad(self._rng.standard_normal((size, self._size)), ((0, 0), (0, 1)))

    def logpdf(self, x: Floats) -> Floats:
        """Return the log-density without its constant, which cancels between the prior and a birth."""
        return -0.5 * (x * x).sum(axis=-1)


class _Move(MHMove):
    """A Metropolis–Hastings move that uses our own proposal."""

    def __init__(self, propose: Propose, branches: _Branches, rng: np.random.Generator) -> None:
        super().__init__()
        self._propose = propose
        self.branches = branches
        self.rng = rng

    def get_proposal(self, coords: Any, *_: Any, branches_inds: Any, **__: Any) -> tuple[Any, Floats]:
        """Move all the continuous coordinates together, and return them with the log proposal ratio."""
        old = self.branches.to_rows(coords, branches_inds, self.rng)
        new = old.copy()
        continuous = slice(self.branches.n_continuous)
        new[..., continuous], log_ratio = self._propose(old[..., continuous], self.rng)
        # Eryn leaves out the prior of an absent component, whose coordinates have moved too.
        for name, own in self.branches.optional.items():
            is_absent = ~branches_inds[name][..., 0]
            log_ratio = log_ratio + 0.5 * (old[..., own] ** 2 - new[..., own] ** 2).sum(-1) * is_absent
        return self.branches.to_eryn(new)[0], log_ratio


class _Jump(DistributionGenerateRJ):
    """The reversible jump that adds or removes one optional component."""

    def fix_logp_gibbs(self, *_: Any) -> None:
        """Do nothing, where Eryn would forbid the jump that empties the branch."""


class _Sampler(EnsembleSampler):
    """Eryn's sampler, set up for one `move` and with the densities evaluated on rows."""

    def __init__(
        self, log_like: LogDensity, log_prior: LogDensity, move: _Move, walkers: int, betas: Floats
    ) -> None:
        self._log_likelihood = log_like
        self._log_prior = log_prior
        self._branches = branches = move.branches
        priors = {name: _Normal(len(own), move.rng) for name, own in branches.columns.items()}
        fewest = dict.fromkeys(priors, 0) | {_BRANCH: 1}
        leaves = {"nleaves_max": dict.fromkeys(priors, 1), "nleaves_min": fewest}
        jumps = [_Jump(priors, gibbs_sampling_setup=[name], **leaves) for name in branches.optional]
        super().__init__(
            walkers,
            {name: len(own) + 1 for name, own in branches.columns.items()},
            self._log_likelihood,
            priors,
            nbranches=len(priors),
            branch_names=list(priors),
            moves=move,
            rj_moves=jumps or None,
            tempering_kwargs={"betas": betas.copy(), "adaptive": False},
            **leaves,
        )
        # The sampler's own generator starts as a copy of the global one, and would repeat its numbers.
        self.random_state = np.random.RandomState(move.rng.integers(2**32, size=4)).get_state()

    def compute_log_prior(self, coords: dict[str, Floats], inds: Any = None, **_: Any) -> Floats:
        """Return the log-prior of each walker, (temperatures, walkers)."""
        return self._at(self._log_prior, coords, inds)

    def compute_log_like(self, coords: dict[str, Floats], inds: Any = None, **_: Any) -> tuple[Floats, None]:
        """Return ln L of each walker, (temperatures, walkers), and no blobs."""
        return np.fmax(self._at(self._log_likelihood, coords, inds), IMPOSSIBLE), None

    def _at(self, density: LogDensity, coords: dict[str, Floats], inds: Any) -> Floats:
        rows = self._branches.to_rows(coords, inds)
        return density(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape[:2])


@contextmanager
def _global_seed(rng: np.random.Generator) -> Iterator[None]:
    """Seed NumPy's global generator from `rng`, and restore it afterwards."""
    saved = np.random.get_state()
    try:
        np.random.seed(rng.integers(2**32, size=4))
        yield
    finally:
        np.random.set_state(saved)


def run_block(
    log_likelihood: LogDensity,
    log_prior: LogDensity,
    propose: Propose,
    *,
    position: Floats,
    current: Floats,
    betas: Floats,
    steps: int,
    rng: np.random.Generator,
    optional: Sequence[list[int]] = (),
) -> tuple[Floats, Floats, float, list[int]]:
    """Advance the walkers by a block of steps.

    Args:
        log_likelihood: ln L, as a function of rows of coordinates.
        log_prior: The log-prior, likewise.
        propose: A function that returns new positions and ln q(old | new) - ln q(new | old).
        position: The walkers, (temperatures, walkers, coordinates).
        current: Their ln L, (temperatures, walkers).
        betas: The inverse temperatures, starting with 1.
        steps: The number of steps.
        rng: The source of all the random numbers.
        optional: For each optional component, the indices of its own coordinates. The last coordinates of
            `position` are these components' switches, which Eryn's reversible jump turns on and off.

    Returns:
        The positions and their ln L after each step, each with a leading axis of steps; the acceptance rate
        at temperature 1; and the number of times that each switch changed.
    """
    branches = _Branches(position.shape[-1], optional)
    move = _Move(propose, branches, rng)
    coords, inds = branches.to_eryn(position)
    positions, values = [], []
    with _global_seed(rng), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`in1d` is deprecated")
        sampler = _Sampler(log_likelihood, log_prior, move, position.shape[1], betas)
        start = State(coords, inds=inds, log_like=np.fmax(current, IMPOSSIBLE))
        for state in sampler.sample(start, iterations=steps, store=False):
            positions.append(branches.to_rows(state.branches_coords, state.branches_inds, rng))
            values.append(state.log_like.copy())
    jumps = [int(jump.accepted.sum()) for jump in sampler.rj_moves] if optional else []
    return np.array(positions), np.array(values), float(move.accepted[0].mean() / steps), jumps
