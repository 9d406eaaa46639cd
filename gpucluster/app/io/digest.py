"""The SHA-256 of the input, found on another core: it can take longer than reading does."""

import hashlib
import threading
from concurrent.futures import Future
from pathlib import Path

_CHUNK = 1 << 25
"""Large, since the thread must wait for the interpreter after each."""


class Digest:
    """Starts at once to hash some files in a row."""

    def __init__(self, files: list[Path]) -> None:
        self.files = files
        self.found: Future[str] = Future()
        self._abandoned = False
        threading.Thread(target=self._hash, daemon=True).start()

    def _hash(self) -> None:
        total = hashlib.sha256()
        try:
            for path in self.files:
                with path.open("rb", buffering=0) as file:
                    chunk = memoryview(bytearray(min(_CHUNK, path.stat().st_size + 1024)))
                    while not self._abandoned and (length := file.readinto(chunk)):
                        total.update(chunk[:length])
        except (OSError, MemoryError) as error:
            self.found.set_exception(error)
        else:
            self.found.set_result(total.hexdigest())

    def abandon(self) -> None:
        self._abandoned = True
