"""Writes a training set, in this process or on a Dask cluster.

Starting, resuming, repairing and extending a set are all the same operation: keep the intact shards of any
existing file, and simulate the missing ones. A cluster's workers are sent the population and send back
arrays, so they need no shared disk.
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
from .recipe import Recipe, Shard
from .training_set import lay_out, open_shards, open_writer, size_in_bytes

MAX_SHARDS = 10_000_000
CONNECT_SECONDS = 20
_POLL_SECONDS = 2
_SHARDS_IN_FLIGHT_PER_THREAD = 3


def unfinished_path(path: Path) -> Path:
    """Return the path that the set `path` has until its last shard is written."""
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
    """Simulate galaxies at hyperparameters drawn from the priors, and write them as a training set.

    Repeating the call finishes an interrupted set, or repairs a damaged one.

    Args:
        path: The HDF5 file to write.
        problem: The problem to simulate. The default is the toy.
        points: The number of sets of hyperparameters to draw.
        realisations: The number of galaxies at each.
        bins_per_point: Simulate only this many of the grid's bins at each. The default is all of them.
        binaries_per_bin: Also keep up to this many of each bin's resolved binaries, chosen at random.
        seed: Together with the other settings, it fixes every galaxy.
        method: As for `Simulator`. The default is "aggregate" wherever that applies, and otherwise
            "binaries". On the device "cuda", "binaries" is preferred.
        device: "cpu" or "cuda", as for `Simulator`.
        threads: The number of threads per shard. The default is every core, or 1 on a cluster.
        scheduler: The address of a Dask scheduler. The default is to work in this process.
        resume: Keep what a finished set holds, and extend it to `points`.
        force: Start afresh, and replace any existing file.
        progress: Show a progress bar on stderr.
        design: "even" follows the priors and the grid. "focused" puts more hyperparameters near the priors'
            edges, where an emulator is weakest, and spreads `bins_per_point` evenly in ln f.
        errors: Add measurement errors to the kept binaries, as `observe(errors=True)` does.
    """
    path = Path(path)
    problem = problem or Problem()
    possible = methods_for(problem, device)
    prefers_aggregate = not binaries_per_bin and (device == "cpu" or "binaries" not in possible)
    method = method or ("aggregate" if prefers_aggregate and "aggregate" in possible else "binaries")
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
    refuse_existing([path, work], force=True)  # checks only that both can be written

    with single_writer(path), ExitStack() as stack:
        sources = [] if force else _reusable_files(path, recipe, points, resume)
        _check_room(work, size_in_bytes(recipe, points), work in sources)
        client = stack.enter_context(connect(scheduler)) if scheduler else None
        missing = _prepare(work, recipe, points, sources)
        done = points - sum(missing.values())

        @stack.push
        def discard_if_refused(kind: type[BaseException] | None, *_: object) -> None:
            """Leave no empty file behind if bad input stops the run before its first shard."""
            if kind and issubclass(kind, InputError) and not done:
                work.unlink()

        with open_writer(work, recipe) as writer, progress_bar("simulating", points, progress) as update:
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


def _reusable_files(path: Path, recipe: Recipe, points: int, resume: bool) -> list[Path]:
    """Return the existing files whose shards this run keeps, and refuse to replace any other."""
    wanted = {"problem": recipe.problem.to_dict()} | recipe.settings()
    usable: list[Path] = []
    for file in filter(Path.exists, (unfinished_path(path), path)):
        try:
            with open_shards(file, finished=False) as shards:
                stored = {"problem": shards.recipe.problem.to_dict()} | shards.recipe.settings()
                for field, had, now in differences(stored, wanted):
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


def _prepare(work: Path, recipe: Recipe, points: int, sources: list[Path]) -> dict[int, int]:
    """Gather every intact shard of the files `sources` into the file `work`.

    Returns:
        For each shard that is still missing, its index and its number of sets of hyperparameters.
    """
    step = recipe.shard_points
    missing = {index: min(step, points - start) for index, start in enumerate(range(0, points, step))}
    fits = False
    if work in sources:
        with open_shards(work, finished=False) as shards:
            if fits := (shards.points, shards.shard_points) == (points, step):
                missing = {index: size for index, size in missing.items() if not shards.intact(index)}
                sources = [source for source in sources if source != work]
    # An unfinished set of another length needs a new layout, and stays until the new file has its shards.
    target = work.with_name(f".{work.name}.resized") if work in sources else work
    if not fits:
        lay_out(target, recipe, points)
    for source in sources:
        with open_writer(target, recipe) as writer:
            for index, shard in _intact_shards(source, recipe, dict(missing)):
                writer.write(index, shard)
                del missing[index]
    if target != work:
        target.replace(work)
    return missing


def _intact_shards(source: Path, recipe: Recipe, wanted: dict[int, int]) -> Iterator[tuple[int, Shard]]:
    """Yield the index and arrays of each `wanted` shard that `source` holds intact and at the wanted size."""
    with open_shards(source, finished=False) as shards:
        for index, size in wanted.items():
            rows = range(index * recipe.shard_points, index * recipe.shard_points + size)
            if shards.rows(index) == rows and (shard := shards.intact(index)):
                yield index, shard


def _check_room(work: Path, size: int, resumed: bool) -> None:
    """Raise an `InputError` unless the disk has room for what `work` does not yet hold of `size` bytes."""
    taken = 512 * getattr(work.stat(), "st_blocks", work.stat().st_size // 512) if resumed else 0
    free = disk_usage(work.parent).free
    if size - taken > free:
        needed = f"{(size - taken) / 1e9:,.3f} GB more"
        raise InputError(f"the set needs {needed}, but its disk has {free / 1e9:,.3f} GB free")


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address`."""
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
    """Return the recipe as bytes for the workers, with any catalogue's histograms and any user's class."""
    import cloudpickle

    return zlib.compress(cloudpickle.dumps(recipe), 1)


def unpack(packed: bytes, ours: str) -> Recipe:
    """Return the recipe on a worker, after checking that it has the same version of gbflow as `ours`.

    The bytes are a pickle. They come from the running command, and never from a file.
    """
    if (theirs := version("gbflow")) != ours:
        raise InputError(f"a worker has gbflow {theirs}, but this is gbflow {ours}")
    return pickle.loads(zlib.decompress(packed))


def make_shards(
    client: Any, recipe: Recipe, sizes: Mapping[int, int], threads: int, show_status: Callable[[str], None]
) -> Iterator[tuple[int, Shard]]:
    """Simulate shards on a Dask cluster, and yield each one's index and arrays as it finishes.

    `sizes` maps each shard's index to its number of sets of hyperparameters. If a worker dies, Dask gives its
    shards to another.
    """
    # The recipe is sent as a task, because Dask could not recreate scattered data if their worker died.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        remote = client.submit(unpack, pack(recipe), version("gbflow"), pure=False)
    pending = iter(sizes.items())
    running: dict[str, tuple[int, Any]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while True:
            # Limiting the shards in flight bounds the memory. The limit grows as more workers join.
            workers = client.nthreads()
            room = _SHARDS_IN_FLIGHT_PER_THREAD * max(sum(workers.values()), 1) - len(running)
            for index, points in islice(pending, max(room, 0)):
                future = client.submit(Recipe.simulate, remote, index, points, threads, pure=False)
                running[future.key] = index, future
                future.add_done_callback(finished.put)
            if not running:
                return
            show_status(f"{len(workers)} workers" if workers else "waiting for workers")
            for done in _wait_for_finished(finished):
                index, future = running.pop(done.key)
                yield index, future.result()
                future.release()
    except InputError:
        raise
    except Exception as error:  # a cluster can fail in any way, and the remedy is always to run again
        message = f"the cluster failed ({type(error).__name__}: {error})"
        raise InputError(f"{message}; the finished shards are kept, so run the command again") from error


def _wait_for_finished(finished: queue.SimpleQueue[Any]) -> list[Any]:
    """Wait up to `_POLL_SECONDS` for a task to finish, and return all that have."""
    try:
        first = finished.get(timeout=_POLL_SECONDS)
    except queue.Empty:
        return []
    return [first, *(finished.get() for _ in range(finished.qsize()))]
