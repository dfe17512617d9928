"""All that touches Eryn, with the work-arounds that version 1.2 needs.

- Importing it changes matplotlib's settings, so the import is fenced.
- Its moves and tempering use NumPy's global generator, so each block seeds that and then restores it.
- Its HDF back end is slow and cannot reopen its own file, so nothing is stored through it.
- It refuses to start from an infinite log-likelihood, so -∞ becomes a very low number.
- It prints its arrays and a traceback on any exception, even Ctrl-C, so its calls of the likelihood and
  the prior are overridden. That also gives them each walker as one row.
- A jump that is confined to one branch may not empty it, so that rule is switched off.
- It gives a walker with no leaves a log-prior of 0, so the catalogue's prior is scaled to agree.
- A birth proposal must be a `ProbDistContainer`, and every prior needs a `key_order`.
- It calls `np.in1d`, so the package requires NumPy below 2.4.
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
    """Inverse temperatures, spaced for a Gaussian posterior of this dimension."""
    return make_ladder(n_free, ntemps=temperatures) if temperatures > 1 else np.ones(1)


class _Branches:
    """Walkers as rows, and as Eryn's branches.

    The rows end in one switch for each of `leaves`, which lists the coordinates that it governs. Each is
    a branch of no leaf or one. Every branch has a spare last coordinate, as Eryn allows none to be empty.
    """

    def __init__(self, n_coordinates: int, leaves: Sequence[list[int]]) -> None:
        self.optional = {f"leaf_{k}": own for k, own in enumerate(leaves)}
        self.n_plain = n_coordinates - len(leaves)
        always = [i for i in range(self.n_plain) if not any(i in own for own in leaves)]
        self.columns = {_BRANCH: always} | self.optional

    def split(self, rows: Floats) -> tuple[dict[str, Floats], dict[str, Any]]:
        spare = np.zeros((*rows.shape[:2], 1))
        coords = {
            name: np.concatenate([rows[..., own], spare], -1)[:, :, None]
            for name, own in self.columns.items()
        }
        switches = {name: rows[..., self.n_plain + k, None] > 0 for k, name in enumerate(self.optional)}
        return coords, {_BRANCH: spare == 0} | switches

    def join(
        self, coords: dict[str, Floats], inds: dict[str, Any], rng: np.random.Generator | None = None
    ) -> Floats:
        """An absent leaf's coordinates are 0 or, given `rng`, a fresh draw from their prior."""
        rows = np.empty((*coords[_BRANCH].shape[:2], self.n_plain + len(self.optional)))
        rows[..., self.columns[_BRANCH]] = coords[_BRANCH][:, :, 0, :-1]
        for k, (name, own) in enumerate(self.optional.items()):
            values = coords[name][:, :, 0, :-1]
            rows[..., own] = np.where(inds[name], values, rng.standard_normal(values.shape) if rng else 0)
            rows[..., self.n_plain + k] = inds[name][..., 0]
        return rows


class _Normal(ProbDistContainer):
    """A leaf's prior, from which it is born."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._size = size
        self._rng = rng
        self.key_order = ()

    def rvs(self, size: int) -> Floats:
        return np.pad(self._rng.standard_normal((size, self._size)), ((0, 0), (0, 1)))

    def logpdf(self, x: Floats) -> Floats:
        return -0.5 * (x * x).sum(axis=-1)  # the missing constant cancels between prior and birth


class _Move(MHMove):
    def __init__(self, propose: Propose, branches: _Branches, rng: np.random.Generator) -> None:
        super().__init__()
        self._propose = propose
        self._branches = branches
        self._rng = rng

    def get_proposal(
        self, coords: dict[str, Floats], *_: Any, branches_inds: Any, **__: Any
    ) -> tuple[Any, Floats]:
        """All coordinates move together. Those of absent leaves go along, under their prior."""
        old = self._branches.join(coords, branches_inds, self._rng)
        new = old.copy()
        plain = slice(self._branches.n_plain)
        new[..., plain], log_ratio = self._propose(old[..., plain], self._rng)
        for name, own in self._branches.optional.items():
            log_ratio = (
                log_ratio
                + 0.5 * (old[..., own] ** 2 - new[..., own] ** 2).sum(-1) * ~branches_inds[name][..., 0]
            )
        return self._branches.split(new)[0], log_ratio


class _Jump(DistributionGenerateRJ):
    def fix_logp_gibbs(self, *_: Any) -> None:
        pass


class _Sampler(EnsembleSampler):
    def __init__(
        self,
        densities: tuple[LogDensity, LogDensity],
        branches: _Branches,
        move: _Move,
        shape: tuple[int, Floats],
        rng: np.random.Generator,
    ) -> None:
        (self._log_likelihood, self._log_prior) = densities
        self._branches = branches
        (walkers, betas) = shape
        priors = {name: _Normal(len(own), rng) for name, own in branches.columns.items()}
        leaves = {
            "nleaves_max": dict.fromkeys(priors, 1),
            "nleaves_min": dict.fromkeys(priors, 0) | {_BRANCH: 1},
        }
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
        self.random_state = np.random.RandomState(rng.integers(2**32, size=4)).get_state()

    def compute_log_prior(self, coords: dict[str, Floats], inds: Any = None, **_: Any) -> Floats:
        return self._at(self._log_prior, coords, inds)

    def compute_log_like(self, coords: dict[str, Floats], inds: Any = None, **_: Any) -> tuple[Floats, None]:
        return np.fmax(self._at(self._log_likelihood, coords, inds), IMPOSSIBLE), None

    def _at(self, density: LogDensity, coords: dict[str, Floats], inds: Any) -> Floats:
        rows = self._branches.join(coords, inds)
        return density(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape[:2])


@contextmanager
def _global_seed(rng: np.random.Generator) -> Iterator[None]:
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
    leaves: Sequence[list[int]] = (),
) -> tuple[Floats, Floats, float, list[int]]:
    """Advance walkers at `position`, (temperatures, walkers, coordinates), whose ln L is `current`.

    The last coordinates are switches, one for each of `leaves`, which Eryn's reversible jump turns.
    Returns the positions and ln L after each step, the coldest walkers' acceptance rate, and the
    number of times that each switch was turned.
    """
    branches = _Branches(position.shape[-1], leaves)
    move = _Move(propose, branches, rng)
    (coords, inds) = branches.split(position)
    with _global_seed(rng), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`in1d` is deprecated")
        sampler = _Sampler((log_likelihood, log_prior), branches, move, (position.shape[1], betas), rng)
        start = State(coords, inds=inds, log_like=np.fmax(current, IMPOSSIBLE))
        states = sampler.sample(start, iterations=steps, store=False)
        trace = [(branches.join(s.branches_coords, s.branches_inds, rng), s.log_like.copy()) for s in states]
    jumps = [int(jump.accepted.sum()) for jump in sampler.rj_moves] if leaves else []
    positions, values = (np.array(column) for column in zip(*trace, strict=True))
    return positions, values, float(move.accepted[0].mean() / steps), jumps
