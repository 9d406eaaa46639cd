"""One line on standard error that names the stage under way."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_SECONDS_BETWEEN_LINES = 0.25


def is_watched() -> bool:
    """Tell whether standard error goes to a terminal or a notebook, and not to a log."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


@dataclass
class _Stage:
    name: str
    n_batches: int
    n_done: int = 0

    def advance(self) -> None:
        self.n_done += 1

    def __str__(self) -> str:
        return self.name if self.n_batches < 2 else f"{self.name}, batch {self.n_done} of {self.n_batches}"


class Progress:
    """Shows the innermost stage and the time so far, once `delay` seconds have passed.

    The line is cleared between stages, where notes and warnings are printed. It is a single one, since
    a notebook cannot move its cursor up.
    """

    def __init__(self, delay: float = 0.0) -> None:
        self._started, self._delay = time.monotonic(), delay
        self._stages: list[_Stage] = []

    @contextmanager
    def stage(self, name: str, n_batches: int) -> Iterator[Callable[[], None]]:
        """Yield a function that counts one finished batch."""
        own = _Stage(name, n_batches)
        self._stages.append(own)
        try:
            if len(self._stages) > 1:
                yield own.advance
            else:
                with self._drawing():
                    yield own.advance
        finally:
            self._stages.remove(own)

    @contextmanager
    def _drawing(self) -> Iterator[None]:
        """A thread draws, so that the clock also moves during one long call."""
        has_ended = threading.Event()
        thread = threading.Thread(target=self._draw_until, args=(has_ended,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()

    def _line(self) -> str:
        return f"gpucluster: {self._stages[-1]} ({time.monotonic() - self._started:.0f} s)"

    def _draw_until(self, has_ended: threading.Event) -> None:
        time_left = self._started + self._delay - time.monotonic()
        if time_left > 0 and has_ended.wait(time_left):
            return
        from tqdm import tqdm

        with tqdm(desc=self._line(), bar_format="{desc}", leave=False) as line:
            while not has_ended.wait(_SECONDS_BETWEEN_LINES):
                line.set_description_str(self._line())
