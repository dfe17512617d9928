"""Make a training set: start it, resume it, repair it or extend it. All four fill in the missing shards.

Make shards on a Dask cluster. Workers are sent the population and send back arrays, so share no disk.
"""

import pickle
import queue
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from shutil import disk_usage
from typing import Any

from ..io.outputs import PathLike, publish, refuse_existing, single_writer
from ..problem import Problem, differences
from ..runtime.errors import InputError, UnavailableError, check_count
from ..runtime.jobs import progress_bar
from ..samplers.simulator import check_method, methods_for
from ..selection.cuda import require_cupy
from . import training_set
from .recipe import Recipe, Shard
from .training_set import open_shards

CONNECT_SECONDS = 20
_POLL_SECONDS = 2
_SHARDS_IN_FLIGHT_PER_THREAD = 3


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask; install gbflow with its extra `dask`") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def pack(recipe: Recipe) -> bytes:
    """With any catalogues' histograms and any class of the user's."""
    import cloudpickle

    return zlib.compress(cloudpickle.dumps(recipe), 1)


def unpack(packed: bytes, ours: str) -> Recipe:
    """What a worker runs first. The bytes come from this command, and never from a file."""
    if (theirs := version("gbflow")) != ours:
        raise InputError(f"a worker has gbflow {theirs}, but this is gbflow {ours}")
    return pickle.loads(zlib.decompress(packed))


def make_shards(
    client: Any, recipe: Recipe, sizes: Mapping[int, int], threads: int, waiting: Callable[[str], None]
) -> Iterator[tuple[int, Shard]]:
    """Yield the shards, given as {index: points}, as they finish. Dask redoes a dead worker's."""
    # A task, and not scattered data, so that Dask can make it again if its worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        remote = client.submit(unpack, pack(recipe), version("gbflow"), pure=False)
    pending = iter(sizes.items())
    running: dict[str, tuple[int, Any]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while True:
            # A bounded window keeps memory flat, and grows as queued workers arrive.
            workers = client.nthreads()
            room = _SHARDS_IN_FLIGHT_PER_THREAD * max(sum(workers.values()), 1) - len(running)
            for index, points in islice(pending, max(room, 0)):
                future = client.submit(Recipe.simulate, remote, index, points, threads, pure=False)
                running[future.key] = index, future
                future.add_done_callback(finished.put)
            if not running:
                return
            waiting(f"{len(workers)} workers" if workers else "waiting for workers")
            for done in _drain(finished):
                index, future = running.pop(done.key)
                yield index, future.result()
                future.release()
    except InputError:
        raise
    except Exception as error:  # anything can fail on a cluster, and a rerun is the cure for all of it
        message = f"the cluster failed ({type(error).__name__}: {error})"
        raise InputError(f"{message}; the finished shards are kept, so run the command again") from error


def _drain(finished: "queue.SimpleQueue[Any]") -> list[Any]:
    try:
        first = finished.get(timeout=_POLL_SECONDS)
    except queue.Empty:
        return []
    return [first, *(finished.get() for _ in range(finished.qsize()))]


MAX_SHARDS = 10_000_000


def unfinished_path(path: Path) -> Path:
    """Where a set lives until its last shard is written."""
    return path.with_name(f"{path.name}.unfinished")


def write_training_set(
    path: PathLike,
    problem: Problem | None = None,
    *,
    points: int,
    realisations: int = 1,
    bins_per_point: int | None = None,
    binaries_per_bin: int = 0,
    seed: int = 0,
    method: str | None = None,
    device: str = "cpu",
    threads: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    force: bool = False,
    progress: bool = False,
    design: str = "even",
    errors: bool = False,
) -> None:
    """Simulate `realisations` galaxies at each of `points` draws from the hyperprior, and write them.

    The same call again finishes an interrupted set, or repairs a damaged one.

    Args:
        bins_per_point: Simulate only this many of the grid's bins at each point.
        binaries_per_bin: Also keep up to this many of each bin's resolved binaries, chosen at random.
        method: As for `Simulator`. The default is "aggregate" wherever it applies, else "binaries".
            On "cuda", "binaries" comes first.
        threads: Per shard. The default is every core, or 1 on a cluster.
        scheduler: The address of a Dask scheduler. The default is to work in this process.
        resume: Keep a finished set's points, and extend it to `points`.
        force: Start afresh, and replace whatever is there.
        path: The HDF5 file to write.
        problem: What to simulate. The default is the toy.
        seed: With the other settings, it fixes every galaxy.
        device: As for `Simulator`.
        progress: Show a bar on stderr.
        design: "even" follows the priors and the grid. "focused" puts more points near the priors' edges,
            where an emulator is weakest, and spreads `bins_per_point` evenly in ln f.
        errors: Keep the binaries' measured values, with the noise of `observe(errors=True)`.
    """
    path = Path(path)
    problem = problem or Problem()
    possible = methods_for(problem, device)
    aggregates = (
        "aggregate" in possible and not binaries_per_bin and (device == "cpu" or "binaries" not in possible)
    )
    method = method or ("aggregate" if aggregates else "binaries")
    check_method(problem, method, device)
    recipe = Recipe(
        problem, method, device, seed, realisations, bins_per_point, binaries_per_bin, design, errors
    )
    points = check_count(points, "points", 1, MAX_SHARDS * recipe.shard_points)
    if threads is not None:
        threads = check_count(threads, "threads", 1, 1024)
    if device == "cuda" and not scheduler:
        require_cupy()
    work = unfinished_path(path)
    refuse_existing([path, work], force=True)  # only that both can be written

    with single_writer(path), ExitStack() as stack:
        donors = [] if force else _usable_files(path, recipe, points, resume)
        _check_room(work, training_set.size_in_bytes(recipe, points), work in donors)
        client = stack.enter_context(connect(scheduler)) if scheduler else None
        missing = _prepare(work, recipe, points, donors)
        done = points - sum(missing.values())

        @stack.push
        def discard_if_refused(kind: type[BaseException] | None, *_: object) -> None:
            if kind and issubclass(kind, InputError) and not done:
                work.unlink()

        with (
            training_set.open_writer(work, recipe) as writer,
            progress_bar("simulating", points, progress) as update,
        ):
            shards: Iterator[tuple[int, Shard]]
            if client:
                shards = make_shards(client, recipe, missing, threads or 1, lambda note: update(done, note))
            else:
                shards = ((index, recipe.simulate(index, size, threads)) for index, size in missing.items())
            for index, shard in shards:
                writer.write(index, shard)
                done += missing[index]
                update(done)
        publish(work, path)


def _usable_files(path: Path, recipe: Recipe, points: int, resume: bool) -> list[Path]:
    """The files whose shards this run keeps. It refuses to replace one that holds anything else."""
    work = unfinished_path(path)
    usable: list[Path] = []
    for file in filter(Path.exists, (work, path)):
        try:
            with open_shards(file, finished=False) as shards:
                stored = {"problem": shards.recipe.problem.to_dict()} | shards.recipe.settings()
                for field, had, now in differences(
                    stored, {"problem": recipe.problem.to_dict()} | recipe.settings()
                ):
                    raise InputError(f"it exists and has {field} {had}, not {now}")
                if file == path and shards.points > points:
                    raise InputError(f"it exists and has {shards.points:,} points, more than {points:,}")
                if file == path and not (resume or usable):
                    if shards.points < points:
                        raise InputError(f"it exists with {shards.points:,} points; --resume extends it")
                    if all(shards.intact(index) for index in range(shards.n_shards)):
                        raise InputError("it exists and is complete")
                    warnings.warn(f"{path} has damaged shards, which are being made again", stacklevel=3)
        except UnavailableError:
            raise
        except InputError as error:
            raise InputError(f"{error}; choose another output, or pass --force to overwrite it") from None
        usable.append(file)
    return usable


def _prepare(work: Path, recipe: Recipe, points: int, donors: list[Path]) -> dict[int, int]:
    """Bring every intact shard of the donors into `work`. Returns the missing ones, {index: points}."""
    step = recipe.shard_points
    missing = {index: min(step, points - start) for index, start in enumerate(range(0, points, step))}
    if work in donors:
        with open_shards(work, finished=False) as shards:
            fits = (shards.points, shards.shard_points) == (points, step)
            if fits:
                missing = {index: size for index, size in missing.items() if not shards.intact(index)}
        if fits:
            return _copy_shards(donors[1:], work, recipe, missing)
        # Another length needs another layout. The old file stays until the new one has its shards.
        resized = work.with_name(f".{work.name}.resized")
        training_set.lay_out(resized, recipe, points)
        missing = _copy_shards(donors, resized, recipe, missing)
        resized.replace(work)
        return missing
    training_set.lay_out(work, recipe, points)
    return _copy_shards(donors, work, recipe, missing)


def _copy_shards(donors: list[Path], target: Path, recipe: Recipe, missing: dict[int, int]) -> dict[int, int]:
    missing = dict(missing)
    for donor in donors:
        with training_set.open_writer(target, recipe) as writer:
            for index, shard in _intact_shards(donor, recipe, dict(missing)):
                writer.write(index, shard)
                del missing[index]
    return missing


def _intact_shards(donor: Path, recipe: Recipe, wanted: dict[int, int]) -> Iterator[tuple[int, Shard]]:
    with open_shards(donor, finished=False) as shards:
        for index, size in wanted.items():
            rows = range(index * recipe.shard_points, index * recipe.shard_points + size)
            if shards.rows(index) == rows and (shard := shards.intact(index)):
                yield index, shard


def _check_room(work: Path, size: int, resumed: bool) -> None:
    taken = 512 * getattr(work.stat(), "st_blocks", work.stat().st_size // 512) if resumed else 0
    free = disk_usage(work.parent).free
    if size - taken > free:
        raise InputError(
            f"the set needs {(size - taken) / 1e9:,.3f} GB more, but its disk has {free / 1e9:,.3f} GB free"
        )
