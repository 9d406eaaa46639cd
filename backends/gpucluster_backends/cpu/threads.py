"""A pool of threads for kernels that release the GIL."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from gpucluster_backends.protocol import R, T
from gpucluster_backends.shared_setting import SharedSetting


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


serial_blas = SharedSetting(lambda: _blas().limit(limits=1).restore_original_limits)
"""Holds BLAS at one thread while any fit runs, since its idle threads spin on our cores."""


def cut(start: int, stop: int, step: int) -> list[slice]:
    return [slice(at, min(at + step, stop)) for at in range(start, stop, step)]


class Workers:
    """Threads that exist while `running`, and take parts as they become free."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None
        self._busy = False

    @contextmanager
    def running(self) -> Iterator[None]:
        if self._pool is not None:
            yield
            return
        # Gaps and overflows are looked for in the results. NumPy's remarks on them would only alarm.
        with serial_blas, np.errstate(all="ignore"), ThreadPoolExecutor(self.count) as self._pool:
            try:
                yield
            finally:
                self._pool = None

    def map(self, function: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        work = list(parts)
        if self._pool is None or self._busy or min(self.count, len(work)) < 2:
            return [function(part) for part in work]
        results: list[Any] = [None] * len(work)
        waiting = list(reversed(range(len(work))))

        def drain() -> None:
            try:
                while True:
                    try:
                        index = waiting.pop()
                    except IndexError:
                        return
                    results[index] = function(work[index])
            finally:
                waiting.clear()  # after an error or Ctrl-C the other threads stop too

        self._busy = True
        # NumPy's error state lives in the context, which a thread does not inherit.
        helpers = [
            self._pool.submit(copy_context().run, drain) for _ in range(min(self.count, len(work)) - 1)
        ]
        try:
            drain()
        finally:
            errors = [helper.exception() for helper in helpers]
            self._busy = False
        for error in errors:
            if error is not None:
                raise error
        return results
