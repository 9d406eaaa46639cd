"""Hand batches to Dask when the user has chosen it as joblib's backend."""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import joblib

from gpucluster_backends.host import thread_count
from gpucluster_backends.protocol import Backend, R
from gpucluster_backends.selection import select_backend

_WORKER_WAIT = 60
_RESENDS = 3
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


def own_backend(setting: str) -> Backend:
    """Return this worker thread's backend, which keeps the shared data on its device between tasks."""
    from distributed import get_worker

    backends = _local.__dict__
    if setting not in backends:
        # A worker with several threads already runs one task on each.
        threads = 1 if get_worker().state.nthreads > 1 else min(thread_count(None), 2)
        backends[setting] = select_backend(setting.partition(":")[0], threads, math.inf)
    return backends[setting]


class _Sealed:
    """Keeps Dask from unpacking a tuple, so that its arrays stay the same objects on a worker."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _call(function: Callable[[Any, Any], R], shared: _Sealed, task: _Sealed) -> R:
    return function(shared.content, task.content)


def spread(
    client: Any, function: Callable[[Any, Any], R], shared: Any, tasks: dict[int, Any]
) -> Iterator[tuple[int, R]]:
    """Yield (number, `function(shared, task)`) as tasks finish. `shared` goes to each worker once.

    Dask reruns the tasks of a worker that dies. It cannot rebuild scattered data, so if every copy
    is lost the data is sent again.
    """
    from distributed import as_completed

    waiting = dict(tasks)
    for _ in range(1 + _RESENDS):
        count(client)
        (data,) = client.scatter([_Sealed(shared)], broadcast=True, hash=False)
        futures = {
            client.submit(_call, function, data, _Sealed(task), pure=False): at
            for at, task in waiting.items()
        }
        try:
            for future in as_completed(list(futures)):
                number = futures.pop(future)
                try:
                    result = future.result()
                except CancelledError:
                    continue
                del waiting[number]
                yield number, result
        finally:
            client.cancel([*futures, data])
        if not waiting:
            return
    raise ConnectionError("The Dask workers kept losing the data. Check their logs and memory limits.")
