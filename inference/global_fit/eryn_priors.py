"""A window's prior and births, in the form that Eryn's reversible jump takes."""

from typing import Any

import numpy as np

from gbflow.simulator.runtime.arrays import Floats
from gbflow.simulator.runtime.errors import InputError

from ..mcmc.eryn_bridge import ProbDistContainer
from .catalogue_prior import WindowPrior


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
