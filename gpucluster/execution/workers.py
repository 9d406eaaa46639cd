"""Hand batches to Dask when the user has chosen it as joblib's backend."""

import math
import operator
import pickle
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import joblib

from gpucluster_backends.host import thread_count
from gpucluster_backends.protocol import Backend
from gpucluster_backends.selection import select_backend

_WORKER_WAIT = 60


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


def _own_threads() -> int:
    from distributed import get_worker

    # A worker with several threads already runs one task on each.
    return 1 if get_worker().state.nthreads > 1 else min(thread_count(None), 2)


def _release(backends: dict[int, Backend]) -> None:
    for backend in backends.values():
        backend.release()


class Work:
    """`function(backend, shared, task)` for the tasks of one stage. Tasks and results cross as bytes.

    Each of a worker's threads gets a backend, which keeps the shared data on its device between tasks. When
    the stage is over Dask drops this object, and the backends give their memory back.
    """

    def __init__(self, function: Callable[..., Any], shared: Any, setting: str, needs_gpu: bool) -> None:
        self._function = function
        self.shared = shared
        self._kind = setting.partition(":")[0]  # each worker has its own device
        self._needs_gpu = needs_gpu
        self._backends: dict[int, Backend] = {}
        weakref.finalize(self, _release, self._backends).atexit = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Work, (self._function, self.shared, self._kind, self._needs_gpu)

    def __call__(self, task: bytes) -> bytes:
        thread = threading.get_ident()
        if thread not in self._backends:
            self._backends[thread] = select_backend(
                self._kind, _own_threads(), math.inf, needs_gpu=self._needs_gpu
            )
        result = self._function(self._backends[thread], self.shared, pickle.loads(task))
        return pickle.dumps(result, pickle.HIGHEST_PROTOCOL)


def spread(client: Any, work: Work, tasks: dict[int, Any]) -> Iterator[tuple[int, Any]]:
    """Yield (number, result) as tasks finish. What they share goes to each worker once.

    The scheduler sees only bytes and the standard library, so it needs no gpucluster. It keeps those bytes,
    so it can run any task again, even when every worker has been lost.
    """
    from distributed import KilledWorker, as_completed

    count(client)
    places = [address for address, n_threads in client.nthreads().items() for _ in range(n_threads)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        sent = client.submit(pickle.loads, pickle.dumps(work, pickle.HIGHEST_PROTOCOL), pure=False)
    futures = {
        client.submit(
            operator.call, sent, pickle.dumps(task), pure=False, workers=place, allow_other_workers=True
        ): at
        for (at, task), place in zip(tasks.items(), cycle(places or [None]))
    }
    try:
        for future in as_completed(list(futures)):
            yield futures.pop(future), pickle.loads(future.result())
    except KilledWorker as error:
        raise ConnectionError("The Dask workers kept dying. Check their logs and memory limits.") from error
    finally:
        client.cancel([*futures, sent])
