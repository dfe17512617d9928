"""The emulator: a trained stand-in for the simulator, with a density, in one file.

The emulators that come with gbflow.

Keep PyTorch and BLAS on one thread.

Their threads spin while they wait for each other. On networks this small a second thread gains little, and
with one core busy it makes the work three times slower.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import special
from threadpoolctl import ThreadpoolController
from torch import Tensor, nn

from gbflow.simulator.detectors.errors import INTERACTION
from gbflow.simulator.io import storage
from gbflow.simulator.io.outputs import PathLike, protect, refuse_existing
from gbflow.simulator.populations.parameters import Prior
from gbflow.simulator.problem import Problem
from gbflow.simulator.runtime.arrays import (
    Floats,
    Hyperparameters,
    Params,
    finite_array,
    flatten,
    select,
    short_digest,
)
from gbflow.simulator.runtime.compiled import Stream, uniforms
from gbflow.simulator.runtime.errors import InputError, check_type
from gbflow.simulator.samplers.draws import Draws, Seed, galaxy_keys

from .bin_flow_kernels import draw
from .network import Architecture, BinaryNetwork, Network, as_tensor, log_foreground

_inside = threading.local()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """A context or a decorator. It does nothing if the user has set OMP_NUM_THREADS."""
    if getattr(_inside, "is_limited", False) or os.environ.get("OMP_NUM_THREADS"):
        yield
        return
    before = torch.get_num_threads()
    try:
        _inside.is_limited = True
        torch.set_num_threads(1)
        with _blas().limit(limits=1):
            yield
    finally:
        _inside.is_limited = False
        torch.set_num_threads(before)


FOLDER = Path(__file__).parent / "models"
SHIPPED = "toy", "milky_way", "lisa"


def locate(name: PathLike) -> PathLike:
    """The file behind a shipped name. Anything else is a path, as is `./toy`."""
    if name in SHIPPED:
        protect(path := FOLDER / f"{name}.h5")
        return path
    if isinstance(name, str) and name.isidentifier() and not Path(name).exists():
        raise InputError(f"{name} does not exist, and is not a shipped emulator: {', '.join(SHIPPED)}")
    return name


def caveats(name: object, uses_binaries: bool) -> list[str]:
    """What a shipped emulator is known to get wrong, in this use."""
    if name == "lisa":
        return [
            "the emulator lisa fails validation over its whole prior, with the total count up to about "
            "0.8 σ off; run gbflow refine before you quote this posterior"
        ]
    if name == "toy" and uses_binaries:
        return [
            "toy's flow of resolved binaries can move a posterior by about 1 σ; "
            "run gbflow refine before you quote this one"
        ]
    return []


_BATCH_CELLS = 1 << 15
_BINARIES = "binary_weights"


class Emulator:
    """Per frequency bin, the joint law of the resolved count and the foreground, given the parameters.

    Get one from `Emulator.load`, which supplies its `network`. It may also hold a flow of the resolved
    `binaries` themselves, which the resolved term "flow" and `PopulationBlock` use.

    Attributes:
        problem: The problem it was trained on. The priors' limits are its range.
        metadata: How it was trained, with the loss curves.

    Example:
        >>> toy = Emulator.load("toy")
        >>> draws = toy.sample({"mass_mean": 0.7}, n=10, seed=1)
        >>> toy.log_prob({"mass_mean": 0.7}, draws.n_resolved, draws.foreground).shape
        (10,)
    """

    def __init__(
        self,
        problem: Problem,
        network: Network,
        metadata: dict[str, Any] | None = None,
        binaries: BinaryNetwork | None = None,
    ) -> None:
        self.problem = problem
        self.metadata = metadata or {}
        self._network = network
        self._binaries = binaries
        self._shipped_name: object = None

    @classmethod
    def load(cls, path: PathLike) -> "Emulator":
        """Read an emulator file, or take a shipped one by its name: "toy", "milky_way" or "lisa"."""
        with storage.read(locate(path), "emulator") as (file, header):
            with torch.random.fork_rng(devices=[]):  # loading must not move the caller's random stream
                ranges = {n: Prior.from_dict(r, n) for n, r in header.metadata.get("inputs", {}).items()}
                shape = header.problem, Architecture(**header.metadata["architecture"]), ranges
                network = Network(*shape)
                binaries = (
                    BinaryNetwork(*shape, bool(header.metadata.get("errors"))) if _BINARIES in file else None
                )
            for group, own in _groups(network, binaries).items():
                weights = storage.read_arrays(file, group)
                own.load_state_dict({n: torch.from_numpy(finite_array(w, n)) for n, w in weights.items()})
        emulator = cls(header.problem, network, header.metadata, binaries)
        emulator._shipped_name = path if path in SHIPPED else None
        return emulator

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write it to `path`, which only `force` overwrites."""
        refuse_existing([Path(path)], force)
        metadata = self.metadata | {"architecture": asdict(self._network.architecture)}
        metadata.pop("errors", None)
        if self._binaries and self._binaries.errors:
            metadata["errors"] = True
        if (ranges := self._network.inputs.ranges) != self.problem.priors:
            metadata["inputs"] = {name: prior.to_dict() for name, prior in ranges.items()}
        with storage.create(Path(path), "emulator", self.problem, metadata) as file:
            for group, network in _groups(self._network, self._binaries).items():
                storage.write_arrays(file, group, weights_of(network))

    @one_thread()
    def sample(self, params: Params | None = None, n: int = 1, *, seed: Seed = None) -> Draws:
        """Draw `n` galaxies at each parameter point, as `Simulator.sample` does."""
        points = self._checked(params)
        n_bins = self.problem.grid.n_bins
        keys = galaxy_keys(points, n, seed, n_bins)
        n = keys.shape[-1]
        shape = (*keys.shape, n_bins)
        points = flatten(points)
        keys = keys.reshape(-1, n)
        n_resolved = np.empty((*keys.shape, n_bins), np.int64)
        foreground = np.empty((*keys.shape, n_bins))
        for coefficients, noise, block in self._blocks(points, n):
            every_bin = np.tile(np.arange(n_bins), (keys[block].size, 1))
            variates = uniforms(keys[block].ravel(), every_bin, int(Stream.EMULATOR)).reshape(
                4, *keys[block].shape, -1
            )
            special.ndtri(variates[1::2], out=variates[1::2])
            count, y = np.empty((2, *variates.shape[1:]))
            draw(coefficients.flatten(0, -2).numpy(), variates, count, y)
            n_resolved[block] = count
            foreground[block] = noise * np.exp(y)
        return Draws(n_resolved.reshape(shape), foreground.reshape(shape))

    @one_thread()
    def log_prob(self, params: Params | None, n_resolved: ArrayLike, foreground: ArrayLike) -> Floats:
        """The log-probability of whole galaxies: (..., n) for arrays of shape (..., n, bins).

        Each bin contributes a probability in N, times either the probability that S = 0
        or, where S > 0, a density in S per 1/Hz.
        """
        points = self._checked(params)
        n_bins = self.problem.grid.n_bins
        count, psd = np.atleast_2d(
            finite_array(n_resolved, "n_resolved"), finite_array(foreground, "foreground", "1/Hz")
        )
        batch = points["n_binaries"].shape
        if count.shape != psd.shape or count.shape[-1] != n_bins or count.shape[:-2] not in ((), batch):
            wanted = ", ".join(map(str, (*batch, "n", n_bins)))
            raise InputError(
                f"n_resolved and foreground must be ({wanted}), not {count.shape} and {psd.shape}"
            )
        if (count < 0).any() or (count % 1).any():
            raise InputError("n_resolved must hold whole numbers that are not negative")
        if (psd < 0).any():
            raise InputError("foreground must not be negative")

        n = count.shape[-2]
        points = flatten(points)
        count, psd = (
            np.broadcast_to(a, (*batch, n, n_bins)).reshape(len(points["n_binaries"]), n, n_bins)
            for a in (count, psd)
        )
        result = np.empty(count.shape[:2])
        for coefficients, noise, block in self._blocks(points, n):
            y = log_foreground(psd[block], noise)
            law = self._network.law(coefficients.double())
            in_y = law.log_prob(torch.tensor(count[block]), torch.from_numpy(y)).numpy()
            result[block] = (in_y - np.log(np.where(psd[block] > 0, psd[block], 1))).sum(axis=-1)
        return result.reshape(*batch, n)

    def _caveats(self, uses_binaries: bool) -> list[str]:
        return caveats(self._shipped_name, uses_binaries)

    def _require_binaries(self) -> BinaryNetwork:
        if self._binaries is None:
            raise InputError(
                "the emulator has no flow of resolved binaries; train on a set made with --binaries_per_bin"
            )
        return self._binaries

    def _checked(self, params: Params | None) -> Hyperparameters:
        if isinstance(params, dict):  # how a binary's ḟ comes about changes neither count nor foreground
            params = {n: v for n, v in params.items() if n in self.problem.parameters or n not in INTERACTION}
        points = self.problem.complete(params)
        self._require_in_range(points)
        return points

    def _require_in_range(self, points: Hyperparameters) -> None:
        names = list(self.problem.parameters)
        rows = np.reshape([points[name] for name in names], (len(names), -1))
        for name, values, least, most in zip(names, rows, rows.min(1), rows.max(1), strict=True):
            low, high = self.problem.limits(name)
            if least < low or most > high:
                outside = values[(values < low) | (values > high)]
                trained = f"on [{low:g}, {high:g}]" if low < high else f"with it fixed at {low:g}"
                shown = (
                    f"{outside[0]:g}" if f"{outside[0]:g}" not in (f"{low:g}", f"{high:g}") else outside[0]
                )
                raise InputError(f"{name} is {shown}, but the emulator was trained {trained}")

    def _blocks(
        self, points: Hyperparameters, n: int
    ) -> Iterator[tuple[Tensor, Floats, tuple[slice, slice]]]:
        """Cover (points, n) in blocks of bounded memory, with one network pass per point."""
        galaxies = max(_BATCH_CELLS // self.problem.grid.n_bins, 1)
        step = max(galaxies // max(n, 1), 1)
        for first in range(0, len(points["n_binaries"]), step):
            rows = slice(first, first + step)
            batch = select(points, (rows, None))
            with torch.no_grad():
                coefficients = self._network(as_tensor(batch))
                noise = self.problem.noise_psd(batch)
            for start in range(0, n, galaxies):
                yield coefficients, noise, (rows, slice(start, start + galaxies))


def as_emulator(emulator: Emulator | PathLike) -> Emulator:
    """From one, or from its name or file."""
    if isinstance(emulator, str | os.PathLike):
        return Emulator.load(emulator)
    return check_type(emulator, Emulator, "emulator")


def _groups(network: Network, binaries: BinaryNetwork | None) -> dict[str, nn.Module]:
    """By its group in the file, each network."""
    return {"weights": network} | ({} if binaries is None else {_BINARIES: binaries})


def weights_of(network: nn.Module) -> dict[str, Any]:
    return {name: value.cpu().numpy() for name, value in network.state_dict().items()}


def fingerprint(emulator: Emulator, binaries: bool = False) -> str:
    """Of the counts' and foreground's flows and, if asked, the resolved binaries' too."""
    networks = _groups(emulator._network, emulator._binaries if binaries else None).values()
    return short_digest(*(weights for network in networks for weights in weights_of(network).values()))
