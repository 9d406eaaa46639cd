"""Hand batches to Dask when the user has chosen it as joblib's backend."""

import math
import operator
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import joblib

from gpucluster_backends.host import thread_count
from gpucluster_backends.protocol import Backend, R
from gpucluster_backends.selection import select_backend

_WORKER_WAIT = 60
_local = threading.local()


def active_client() -> Any:
    """Return the client of an enclosing `joblib.parallel_config(backend="dask")`, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return getattr(joblib.parallel.get_active_backend()[0], "client", None)
    return None  # a fit that is itself a Dask task must not wait for other tasks


def count(client: Any) -> int:
    """Count the workers, waiting for the first."""
    try:
        client.wait_for_workers(1, timeout=_WORKER_WAIT)
    except TimeoutError as error:
        raise ConnectionError(
            f"The Dask scheduler has had no workers for {_WORKER_WAIT} s. Start some."
        ) from error
    return max(1, len(client.nthreads()))


def own_backend(setting: str, needs_gpu: bool) -> Backend:
    """Return this worker thread's backend, which keeps the shared data on its device between tasks."""
    from distributed import get_worker

    backends, key = _local.__dict__, f"{setting} {needs_gpu}"
    if key not in backends:
        # A worker with several threads already runs one task on each.
        threads = 1 if get_worker().state.nthreads > 1 else min(thread_count(None), 2)
        backends[key] = select_backend(setting.partition(":")[0], threads, math.inf, needs_gpu=needs_gpu)
    return backends[key]


class _Work:
    """A function with what its tasks share. Tasks and results cross as bytes."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any) -> None:
        self.function, self.shared = function, shared

    def __call__(self, task: bytes) -> bytes:
        return pickle.dumps(self.function(self.shared, pickle.loads(task)), pickle.HIGHEST_PROTOCOL)


def spread(
    client: Any, function: Callable[[Any, Any], R], shared: Any, tasks: dict[int, Any]
) -> Iterator[tuple[int, R]]:
    """Yield (number, `function(shared, task)`) as tasks finish. `shared` goes to each worker once.

    The scheduler sees only bytes and the standard library, so it needs no gpucluster. It keeps those bytes,
    so it can run any task again, even when every worker has been lost.
    """
    from distributed import KilledWorker, as_completed

    count(client)
    places = [address for address, n_threads in client.nthreads().items() for _ in range(n_threads)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        work = client.submit(
            pickle.loads, pickle.dumps(_Work(function, shared), pickle.HIGHEST_PROTOCOL), pure=False
        )
    futures = {
        client.submit(
            operator.call, work, pickle.dumps(task), pure=False, workers=place, allow_other_workers=True
        ): at
        for (at, task), place in zip(tasks.items(), cycle(places or [None]))
    }
    try:
        for future in as_completed(list(futures)):
            yield futures.pop(future), pickle.loads(future.result())
    except KilledWorker as error:
        raise ConnectionError("The Dask workers kept dying. Check their logs and memory limits.") from error
    finally:
        client.cancel([*futures, work])
