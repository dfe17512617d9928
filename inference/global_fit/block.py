"""The population's block of a blocked-Gibbs global fit."""

import math
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gbflow.emulator.model import Emulator, as_emulator, fingerprint, one_thread
from gbflow.simulator.io import storage
from gbflow.simulator.io.outputs import PathLike, refuse_existing
from gbflow.simulator.populations.foreground_sky import UnresolvedPower
from gbflow.simulator.problem import Problem, differences
from gbflow.simulator.runtime.arrays import Floats, Hyperparameters, Params, flatten, select
from gbflow.simulator.runtime.errors import (
    InputError,
    check_count,
    check_mapping,
    check_names,
    check_number,
    check_type,
)
from gbflow.simulator.selection.selection import crowding

from ..io.resolved_tables import most_sensitive_point
from ..io.spectrum import warn_of_convention
from ..mcmc.eryn_bridge import IMPOSSIBLE
from ..mcmc.proposal import Tuning
from ..peak import find_peak, polish
from ..residuals.whittle import Noise, Whittle, check_noise
from ..terms.modulation import Scatter
from ..terms.resolved import Term
from .density_term import PopulationDensity
from .gibbs_step import GibbsStep, check_windows
from .state import BlockState, PriorInputs

_STARTS = 3


def _search(
    term: Term, points: Callable[[Floats], Hyperparameters], size: int, rng: np.random.Generator
) -> Tuning:
    """Start at the posterior's peak, with its curvature."""
    if not size:
        return Tuning(np.empty(0), np.empty(0), np.empty((0, 0)))

    def cost(term: Term, positions: Floats) -> Floats:
        return (positions**2).sum(axis=1) / 2 - np.fmax(term(points(positions)), IMPOSSIBLE)

    coarse = term.coarse()
    best = find_peak(partial(cost, coarse), size, 1 if term.is_costly else _STARTS, rng)
    best = best if coarse is term else polish(partial(cost, term), best)
    return Tuning(best.position, best.position, best.axes @ best.axes.T)


class PopulationBlock:
    """Draws the population's parameters and the foreground, given the rest of a global fit.

    The parameters move with the foreground integrated out, and the foreground is then drawn afresh.

    Args:
        emulator: One, or its name or file. Its range must cover the problem.
        whittle: The likelihood of the residuals, if any will be given.
        problem: The free parameters and their priors. The default is the emulator's.
        windows: The lower and upper frequency of each window, if the catalogue comes in windows.
        resolved_term: "flow" is the emulator's law of each binary's signal. "conditional" is the population's
            own, which also takes a soft threshold, the inclination and the sky. "none" only counts the
            binaries, and gives no prior for them. The default is "flow" if the emulator has one, and else
            "conditional".
        seed: Of the block's own random numbers.
        faintest_snr: The SNR down to which the fit carries binaries, about 3 below the threshold. The block's
            prior then reaches down to it, and `state.counted` picks the binaries to give the next update.
            It needs a population with a density.

    Attributes:
        state: The result of the last update, or None before the first.
    """

    def __init__(
        self,
        emulator: Emulator | PathLike,
        whittle: Whittle | None = None,
        *,
        problem: Problem | None = None,
        windows: ArrayLike | None = None,
        resolved_term: str | None = None,
        seed: int = 0,
        faintest_snr: float | None = None,
    ) -> None:
        emulator = as_emulator(emulator)
        whittle = whittle and check_type(whittle, Whittle, "whittle")
        self.problem = problem = check_type(problem or emulator.problem, Problem, "problem")
        emulator.problem.require_covers(problem, "the emulator", "the block's problem")
        for part, theirs, ours in (
            differences(whittle.problem.to_dict(), problem.to_dict()) if whittle else ()
        ):
            if part.startswith(("convention", "grid", "detector")):
                raise InputError(
                    f"the Whittle likelihood and the block disagree on {part}: {theirs} against {ours}"
                )
        is_plain = emulator._binaries is None and problem.population.has_density
        resolved_term = resolved_term or ("conditional" if is_plain else "flow")
        check_names([resolved_term], ("flow", "conditional", "none"), "resolved term")
        if resolved_term == "flow" and emulator._require_binaries().errors:
            raise InputError(
                "the block is a prior on true values, but the emulator's flow has learned measured ones"
            )
        for caveat in emulator._caveats(resolved_term == "flow"):
            warnings.warn(caveat, stacklevel=2)
        if faintest_snr is not None:
            faintest_snr = check_number(faintest_snr, "faintest_snr", 1, problem.limits("snr_threshold")[0])
        self._context = PriorInputs(
            problem,
            emulator,
            whittle,
            None if windows is None else check_windows(windows, problem.grid),
            resolved_term,
            PopulationDensity(problem) if resolved_term == "conditional" or faintest_snr else None,
            UnresolvedPower(problem) if whittle and whittle.times is not None else None,
            faintest_snr,
        )
        self._scatter: Scatter | None = None
        self._is_crowded = False
        self._rng = np.random.default_rng(check_count(seed, "seed", 0))
        self._walker: Tuning | None = None
        self._moving: list[str] = []
        self.state: BlockState | None = None

    @one_thread()
    def update(
        self,
        catalogue: Any,
        residual: ArrayLike | None = None,
        noise: Noise = None,
        *,
        spectrum: tuple[ArrayLike, ArrayLike] | None = None,
        steps: int = 1,
        adapt: bool = True,
        search: bool = False,
    ) -> BlockState:
        """Take `steps` Metropolis steps, draw the foreground, and return the new state.

        Args:
            catalogue: Amplitude, frequency and perhaps its derivative, which cos ι and the ecliptic longitude
                and latitude may follow: an array, or columns as in a file. With windows, it may be a list of
                one per window. Rows outside the grid are left out.
            residual: The data less the catalogue, as `Whittle` describes it.
            noise: Noise factors that another block samples. Free ones left out are sampled here.
            spectrum: In place of a residual, a total PSD per bin and the error of its log10.
            adapt: Go on tuning the proposal.
            search: Jump to the posterior's peak and tune afresh, as the first update does. This is for the
                burn-in alone, and takes as long as a thousand steps. An update that cannot go on from the
                last state does the same, with a warning.
        """
        steps = check_count(steps, "steps", 0)
        held, rng = self._in_range(check_noise(noise)), deepcopy(self._rng)  # a failed update changes nothing
        turn = GibbsStep(self._context, catalogue, residual, spectrum, self._last_point(held))
        scatter = turn.add_modulation(None if search else self._scatter)
        term = turn.term
        moving = [name for name in self.problem.priors if name not in held]

        def points(position: Floats) -> Hyperparameters:
            quantiles = np.moveaxis(special.ndtr(position), -1, 0)
            free = {n: self.problem.priors[n].quantile(q) for n, q in zip(moving, quantiles, strict=True)}
            return self.problem.complete({**free, **held})

        def evaluate(position: Floats) -> tuple[float, Floats]:
            return term.evaluate(points(position), rng.random((self.problem.grid.n_bins, 3)))

        walker = self._walker if moving == self._moving and not search else None
        current = -math.inf
        if walker:
            current, foreground = evaluate(walker.position)
        if not walker or current == -math.inf:
            if reason := term.why_impossible(
                self.problem.complete({**most_sensitive_point(self.problem), **held})
            ):
                raise InputError(f"the catalogue is impossible{reason}")
            walker = _search(term, points, len(moving), rng)
            current, foreground = evaluate(walker.position)
            for misfit in term.misfits(points(walker.position)):
                warnings.warn(misfit, stacklevel=2)
            if turn.spectrum:
                warn_of_convention(self.problem, *turn.spectrum)
            if self._walker and not search:
                cause = "the catalogue is impossible at its last parameters"
                cause = cause if moving == self._moving else "other noise factors are held than before"
                warnings.warn(
                    f"the block jumped to the posterior's peak, because {cause}. That is no Metropolis step, "
                    "so treat the chain up to here as burn-in",
                    stacklevel=2,
                )
        if not math.isfinite(current):
            raise InputError("the catalogue and the data are impossible wherever the search went")

        for _ in range(steps if moving else 0):
            ((proposed,),), log_ratio = walker.proposal()(walker.position[None, None], rng)
            value, drawn = evaluate(proposed)
            of_prior = (walker.position @ walker.position - proposed @ proposed) / 2
            acceptance = math.exp(min(value - current + of_prior + log_ratio.item(), 0.0))
            if rng.random() < acceptance:
                walker = replace(walker, position=proposed)
                current = value
                foreground = drawn
            if adapt:
                walker = walker.after(None if log_ratio.item() else acceptance)
        self._walker = walker
        self._moving = moving
        self._rng = rng
        self._scatter = scatter
        rows = turn.rows
        if self.state and not len(rows) and not hasattr(catalogue, "shape"):  # it shows no columns of its own
            rows = self.state.catalogue[:0]
        state = self._set_state(points(walker.position), foreground, rows)
        message = crowding(state.n_resolved, self.problem.grid, self.problem.detector, "the catalogue")
        if message and not self._is_crowded:
            self._is_crowded = True
            warnings.warn(message, stacklevel=2)
        return state

    @one_thread()
    def log_likelihood(
        self,
        catalogue: Any,
        residual: ArrayLike | None = None,
        params: Params | None = None,
        *,
        spectrum: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Floats:
        """ln p(catalogue, data | parameters) with the foreground integrated out, up to a constant.

        A noise block samples from this, because the population's law depends on the noise too. Parameters
        left out are the present state's, and those outside the problem's range give -∞.
        """
        given = check_mapping({} if params is None else params, self.problem.parameters, "parameter")
        points = self.problem.complete({**(self.state.parameters if self.state else {}), **given})
        if not self.state:  # those left out are then fiducial, which may lie outside the prior
            for name, prior in self.problem.priors.items():
                if name not in given and not prior.low <= points[name].min() <= prior.high:
                    raise InputError(f"before the first update, params must give {name}")
        flat = flatten(points)
        values = np.full(points["n_binaries"].size, -math.inf)
        limits = ((flat[name], *self.problem.limits(name)) for name in flat)
        inside = np.all([(low <= own) & (own <= high) for own, low, high in limits], axis=0)
        turn = GibbsStep(self._context, catalogue, residual, spectrum, self._last_point({}))
        turn.add_modulation(self._scatter)
        values[inside] = turn.term(select(flat, inside))
        return values.reshape(points["n_binaries"].shape)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write all that `load` needs to go on as this block would, but the emulator and `whittle`."""
        refuse_existing([Path(path)], force)
        context = self._context
        metadata = {
            "emulator": fingerprint(context.emulator, True),
            "resolved_term": context.resolved_term,
            "faintest_snr": context.faintest_snr,
            "moving": self._moving,
            "whittle": context.whittle and context.whittle._identity(),
            "generator": self._rng.bit_generator.state,
        }
        with storage.create(Path(path), "block", self.problem, metadata) as file:
            storage.write_arrays(
                file, "windows", {} if context.windows is None else {"edges": context.windows}
            )
            if self._scatter:
                storage.write_arrays(file, "scatter", self._scatter._asdict())
            if self._walker and (state := self.state):
                storage.write_arrays(file, "walker", asdict(self._walker))
                storage.write_arrays(file, "parameters", state.parameters)
                storage.write_arrays(
                    file,
                    "state",
                    {"foreground": state.foreground, "catalogue": state.catalogue},
                )

    @classmethod
    def load(
        cls, path: PathLike, emulator: Emulator | PathLike, whittle: Whittle | None = None
    ) -> "PopulationBlock":
        """Restore a saved block. The emulator and any Whittle likelihood must be the ones it had."""
        emulator = as_emulator(emulator)
        with storage.read(path, "block") as (file, header):
            saved = header.metadata
            if (now := fingerprint(emulator, True)) != saved["emulator"]:
                raise InputError(f"it was saved with the emulator {saved['emulator']}, but this one is {now}")
            windows = storage.read_arrays(file, "windows").get("edges")
            options: Any = {name: saved.get(name) for name in ("resolved_term", "faintest_snr")}
            block = cls(emulator, whittle, problem=header.problem, windows=windows, **options)
            if whittle and saved.get("whittle"):
                whittle._require_identity(saved["whittle"])
            elif whittle and "whittle" not in saved:
                message = f"{path} does not record its Whittle likelihood, so check that this is the same one"
                warnings.warn(message, stacklevel=2)
            block._rng.bit_generator.state = saved["generator"]
            block._moving = saved["moving"]
            block._scatter = Scatter(**storage.read_arrays(file, "scatter")) if "scatter" in file else None
            if "walker" in file:
                block._walker = Tuning(**storage.read_arrays(file, "walker"))
                state = storage.read_arrays(file, "state")
                point = header.problem.complete(storage.read_arrays(file, "parameters"))
                block._set_state(point, state["foreground"], state["catalogue"])
        return block

    def _set_state(self, point: Hyperparameters, foreground: Floats, rows: Floats) -> BlockState:
        parameters = {name: float(value) for name, value in point.items()}
        self.state = BlockState(parameters, foreground, rows, self._context)
        return self.state

    def _last_point(self, noise: Mapping[str, float]) -> Hyperparameters:
        last = self.state.parameters if self.state else most_sensitive_point(self.problem)
        return self.problem.complete({**last, **noise})

    def _in_range(self, noise: Mapping[str, float]) -> Mapping[str, float]:
        for name, value in noise.items():
            low, high = self.problem.limits(name)
            if not low <= value <= high:
                allowed = f"allows {low:g} to {high:g}" if low < high else f"fixes it at {low:g}"
                raise InputError(f"{name} is {value:g}, but the block's problem {allowed}")
        return noise
