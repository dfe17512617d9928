"""All that touches Eryn, with the work-arounds that version 1.2 needs.

- Importing it changes matplotlib's settings, so the import is fenced.
- Its moves and tempering use NumPy's global generator, so each block seeds that and then restores it.
- Its HDF back end is slow and cannot reopen its own file, so nothing is stored through it.
- It refuses to start from an infinite log-likelihood, so -∞ becomes a very low number.
- It prints its arrays and a traceback on any exception, even Ctrl-C, so that wrapper is replaced.
- It calls `np.in1d`, so the package requires NumPy below 2.4.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np

from gbflow.simulator.arrays import Floats

with matplotlib.rc_context():
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import MHMove
    from eryn.moves.tempering import make_ladder
    from eryn.state import State

IMPOSSIBLE = -1e100
_BRANCH = "model_0"

LogDensity = Callable[[Floats], Floats]
Propose = Callable[[Floats, np.random.Generator], tuple[Floats, Floats]]


def temperature_ladder(n_free: int, temperatures: int) -> Floats:
    """Inverse temperatures, spaced for a Gaussian posterior of this dimension."""
    return make_ladder(n_free, ntemps=temperatures) if temperatures > 1 else np.ones(1)


class _Prior:
    key_order: tuple[str, ...] = ()

    def __init__(self, log_prior: LogDensity) -> None:
        self.logpdf = log_prior


class _Move(MHMove):
    def __init__(self, propose: Propose, rng: np.random.Generator) -> None:
        super().__init__()
        self._propose, self._rng = propose, rng

    def get_proposal(self, branches_coords: dict[str, Floats], *_: Any, **__: Any) -> tuple[Any, Floats]:
        proposed, log_ratio = self._propose(branches_coords[_BRANCH][:, :, 0], self._rng)
        return {_BRANCH: proposed[:, :, None]}, log_ratio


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
) -> tuple[Floats, Floats, float]:
    """Advance walkers at `position`, (temperatures, walkers, coordinates), whose ln L is `current`.

    Returns the positions and ln L after each step, and the coldest walkers' acceptance rate.
    """
    _, walkers, n_coordinates = position.shape
    move = _Move(propose, rng)
    with _global_seed(rng), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`in1d` is deprecated")
        sampler = EnsembleSampler(
            walkers,
            n_coordinates,
            log_likelihood,
            {_BRANCH: _Prior(log_prior)},
            moves=move,
            vectorize=True,
            tempering_kwargs={"betas": betas.copy(), "adaptive": False},
        )
        sampler.log_like_fn = lambda call: np.maximum(log_likelihood(*call[0]), IMPOSSIBLE)
        # The sampler's own generator starts as a copy of the global one, and would repeat its numbers.
        sampler.random_state = np.random.RandomState(rng.integers(2**32, size=4)).get_state()
        start = State({_BRANCH: position[:, :, None]}, log_like=np.maximum(current, IMPOSSIBLE))
        states = sampler.sample(start, iterations=steps, store=False)
        trace = [(state.branches_coords[_BRANCH][:, :, 0].copy(), state.log_like.copy()) for state in states]
    positions, values = (np.array(column) for column in zip(*trace, strict=True))
    return positions, values, float(move.accepted[0].mean() / steps)
