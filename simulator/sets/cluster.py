"""Make shards on a Dask cluster. Workers are sent the population and send back arrays, so share no disk."""

import pickle
import queue
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from itertools import islice
from typing import Any

from ..runtime.errors import InputError
from .recipe import Recipe, Shard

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
