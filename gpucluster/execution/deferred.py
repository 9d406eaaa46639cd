"""Work that a fit leaves until its result is asked for."""

from collections.abc import Callable
from typing import Any, Generic

from gpucluster.execution.run import Run
from gpucluster_backends.arrays import fetch_all
from gpucluster_backends.protocol import R


class Deferred(Generic[R]):
    """`function(run, *arguments)`, computed at most once. It can be pickled before and after."""

    _value: R

    def __init__(self, function: Callable[..., R] | None, *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    @classmethod
    def known(cls, value: R) -> "Deferred[R]":
        done = cls(None)
        done._value = value
        return done

    @property
    def is_known(self) -> bool:
        return self._function is None

    def get(self, new_run: Callable[[], Run]) -> R:
        if self._function is not None:
            run = new_run()
            with run.backend.active():
                arguments = fetch_all(self._arguments) if run.backend.name == "cpu" else self._arguments
                self._value = self._function(run, *arguments)
            self._function, self._arguments = None, ()
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arguments": fetch_all(self._arguments)}
