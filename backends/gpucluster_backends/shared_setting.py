"""Change a setting of the whole process while any of our calls runs, however they overlap."""

import threading
from collections.abc import Callable


class SharedSetting:
    """A context. The first to enter makes the change, and the last to leave undoes it."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        """`change` returns the function that undoes it."""
        self._change = change
        self._lock = threading.Lock()
        self._holders = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._undo = self._change()
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._undo()
