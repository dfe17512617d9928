"""The population's block of a blocked-Gibbs global fit."""

import math
import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gbflow.emulator.model import Emulator, fingerprint
from gbflow.simulator import storage
from gbflow.simulator.arrays import Floats, Params, Points, finite_array, select
from gbflow.simulator.draws import flatten
from gbflow.simulator.errors import InputError, check_count, check_names, check_type
from gbflow.simulator.measured import padded
from gbflow.simulator.outputs import PathLike, refuse_existing
from gbflow.simulator.problem import Problem

from .block_state import BlockState
from .latent_term import LatentTerm, Spectrum
from .observation import SIGMA_DEX_RANGE
from .resolved_catalogue import kindest_point
from .walker import Walker
from .whittle import Noise, Whittle, check_noise
from .windows import check_windows, gather


class PopulationBlock:
    """Draws the population's parameters and the foreground, given the rest of a global fit.

    The parameters move with the foreground integrated out, and the foreground is then drawn afresh.

    Args:
        emulator: One, or its name or file. Its range must cover the problem.
        whittle: The likelihood of the residuals, if any will be given.
        problem: The free parameters and their priors. The default is the emulator's.
        windows: The lower and upper frequency of each window, if the catalogue comes in windows.
        resolved_term: "flow" uses each binary's parameters, and "none" only counts them. A loop that takes
            its binaries' prior from the block needs "flow".
        seed: Of the block's own random numbers.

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
        resolved_term: str = "flow",
        seed: int = 0,
    ) -> None:
        emulator, whittle = _opened(emulator), whittle and check_type(whittle, Whittle, "whittle")
        self.problem = problem = check_type(problem or emulator.problem, Problem, "problem")
        emulator.problem.require_covers(problem, "the emulator", "the block's problem")
        for part in ("grid", "detector"):
            if whittle and (theirs := getattr(whittle.problem, part)) != (ours := getattr(problem, part)):
                raise InputError(
                    f"the Whittle likelihood and the block disagree on {part}: {theirs} against {ours}"
                )
        check_names([resolved_term], ("flow", "none"), "resolved term")
        if resolved_term == "flow":
            emulator._require_binaries()
        self._emulator, self._whittle, self._resolved_term = emulator, whittle, resolved_term
        self._windows = None if windows is None else check_windows(windows, problem.grid)
        self._rng = np.random.default_rng(check_count(seed, "seed", 0))
        self._walker: Walker | None = None
        self._moving: list[str] = []
        self.state: BlockState | None = None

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
            catalogue: Amplitude, frequency and perhaps its derivative: an array, or columns named as in a
                file. With windows, it may be a list of one per window. Rows outside the grid are left out.
            residual: The data less the catalogue, as `Whittle` describes it.
            noise: Noise factors that another block samples. Free ones left out are sampled here.
            spectrum: In place of a residual, a total PSD per bin and the error of its log10.
            adapt: Go on tuning the proposal.
            search: Jump to the posterior's peak and tune afresh, as the first update does. This is for the
                burn-in alone, and takes as long as a thousand steps.
        """
        check_count(steps, "steps", 0)
        rows, term = self._term(catalogue, residual, spectrum)
        held, rng = self._in_range(check_noise(noise)), deepcopy(self._rng)  # a failed update changes nothing
        moving = [name for name in self.problem.priors if name not in held]

        def points(position: Floats) -> Points:
            quantiles = np.moveaxis(special.ndtr(position), -1, 0)
            free = {n: self.problem.priors[n].quantile(q) for n, q in zip(moving, quantiles, strict=True)}
            return self.problem.complete({**free, **held})

        def evaluate(position: Floats) -> tuple[float, Floats]:
            return term.evaluate(points(position), rng.random((self.problem.grid.n_bins, 3)))

        walker, current = self._walker if moving == self._moving and not search else None, -math.inf
        if walker:
            current, foreground = evaluate(walker.position)
        if not walker or current == -math.inf:
            if reason := term.why_impossible(self.problem.complete({**kindest_point(self.problem), **held})):
                raise InputError(f"the catalogue is impossible{reason}")
            walker = Walker.search(lambda positions: term(points(positions)), len(moving), rng)
            current, foreground = evaluate(walker.position)
            for misfit in term.misfits(points(walker.position)):
                warnings.warn(misfit, stacklevel=2)
        if not math.isfinite(current):
            raise InputError("the catalogue and the data are impossible wherever the search went")

        for _ in range(steps if moving else 0):
            value, drawn = evaluate(proposed := walker.propose(rng))
            if rng.random() < (chance := walker.chance(proposed, value - current)):
                walker, current, foreground = replace(walker, position=proposed), value, drawn
            walker = walker.tuned(chance) if adapt else walker
        self._walker, self._moving, self._rng = walker, moving, rng
        return self._set_state(points(walker.position), foreground, rows)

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
        points = self.problem.complete({**(self.state.parameters if self.state else {}), **(params or {})})
        if not self.state:  # those left out are then fiducial, which may lie outside the prior
            for name, prior in self.problem.priors.items():
                if name not in (params or {}) and not prior.low <= points[name].min() <= prior.high:
                    raise InputError(f"before the first update, params must give {name}")
        flat, values = flatten(points), np.full(points["n_binaries"].size, -math.inf)
        limits = ((flat[name], *self.problem.limits(name)) for name in flat)
        inside = np.all([(low <= own) & (own <= high) for own, low, high in limits], axis=0)
        values[inside] = self._term(catalogue, residual, spectrum)[1](select(flat, inside))
        return values.reshape(points["n_binaries"].shape)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write all that `load` needs to go on as this block would, but the emulator and `whittle`."""
        refuse_existing([Path(path)], force)
        metadata = {
            "emulator": fingerprint(self._emulator, True),
            "resolved_term": self._resolved_term,
            "moving": self._moving,
            "generator": self._rng.bit_generator.state,
        }
        with storage.create(Path(path), "block", self.problem, metadata) as file:
            storage.write_arrays(file, "windows", {} if self._windows is None else {"edges": self._windows})
            if self._walker and (state := self.state):
                storage.write_arrays(file, "walker", asdict(self._walker))
                storage.write_arrays(file, "parameters", state.parameters)
                storage.write_arrays(
                    file, "state", {"foreground": state.foreground, "catalogue": state.catalogue}
                )

    @classmethod
    def load(
        cls, path: PathLike, emulator: Emulator | PathLike, whittle: Whittle | None = None
    ) -> "PopulationBlock":
        """Restore a saved block. The emulator must be the one that it was saved with."""
        emulator = _opened(emulator)
        with storage.read(path, "block") as (file, header):
            saved = header.metadata
            if (now := fingerprint(emulator, True)) != saved["emulator"]:
                raise InputError(f"it was saved with the emulator {saved['emulator']}, but this one is {now}")
            windows, term = storage.read_arrays(file, "windows").get("edges"), saved["resolved_term"]
            block = cls(emulator, whittle, problem=header.problem, windows=windows, resolved_term=term)
            block._rng.bit_generator.state, block._moving = saved["generator"], saved["moving"]
            if "walker" in file:
                block._walker, state = (
                    Walker(**storage.read_arrays(file, "walker")),
                    storage.read_arrays(file, "state"),
                )
                point = header.problem.complete(storage.read_arrays(file, "parameters"))
                block._set_state(point, state["foreground"], state["catalogue"])
        return block

    def _set_state(self, point: Points, foreground: Floats, rows: Floats) -> BlockState:
        parameters = {name: float(value) for name, value in point.items()}
        context = self._emulator, self._whittle, self._windows, self._resolved_term
        self.state = BlockState(parameters, foreground, rows, context)
        return self.state

    def _in_range(self, noise: Mapping[str, float]) -> Mapping[str, float]:
        for name, value in noise.items():
            low, high = self.problem.limits(name)
            if not low <= value <= high:
                allowed = f"allows {low:g} to {high:g}" if low < high else f"fixes it at {low:g}"
                raise InputError(f"{name} is {value:g}, but the block's problem {allowed}")
        return noise

    def _term(self, catalogue: Any, residual: ArrayLike | None, spectrum: Any) -> tuple[Floats, LatentTerm]:
        rows = gather(catalogue, self._windows, self.problem.grid)
        if residual is not None and (spectrum is not None or self._whittle is None):
            raise InputError("a residual needs a block with a Whittle likelihood, and no spectrum beside it")
        data = (
            self._whittle._pool(residual)
            if self._whittle and residual is not None
            else self._spectrum(spectrum)
        )
        return rows, LatentTerm(
            self.problem, self._emulator, padded(rows), self._resolved_term == "flow", data
        )

    def _spectrum(self, spectrum: Any) -> Spectrum | None:
        if spectrum is None:
            return None
        n_bins, (low, high) = self.problem.grid.n_bins, SIGMA_DEX_RANGE
        if not isinstance(spectrum, tuple | list) or len(spectrum) != 2:
            raise InputError("spectrum must be a pair: the total PSD per bin, and the error of its log10")
        psd, sigma = finite_array(spectrum[0], "the PSD", "1/Hz"), finite_array(spectrum[1], "sigma_dex")
        if psd.shape != (n_bins,) or sigma.shape not in ((), psd.shape) or psd.min() <= 0:
            raise InputError(f"the spectrum must have a positive PSD for each of the {n_bins} bins")
        if sigma.min() < low or sigma.max() > high:
            raise InputError(f"sigma_dex must be between {low:g} and {high:g}")
        return psd, np.broadcast_to(sigma, psd.shape)


def _opened(emulator: Emulator | PathLike) -> Emulator:
    if isinstance(emulator, str | Path):
        return Emulator.load(emulator)
    return check_type(emulator, Emulator, "emulator")
