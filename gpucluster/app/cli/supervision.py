"""Run a command so that mistakes give one clear line, and Ctrl-C is answered at once."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Callable

import click

from gpucluster_backends.errors import InputError

_USERS_ERRORS = (InputError, OSError, MemoryError, ImportError)


def _described(error: BaseException, resumable: bool) -> str | None:
    """Return the message for an error that the user can mend, or None for a fault of ours."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        advice = "add --resume" if resumable else "try again"
        return (
            f"The disk is full ({error.strerror}). Earlier results are untouched; free some "
            f"space and {advice}."
        )
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, _USERS_ERRORS) or type(error).__name__ == "GpuUnavailableError":
        return str(error) or "Out of memory. Keep fewer features with --n-features or --n-components."
    return None


def supervised(work: Callable[[], None], *, resumable: bool = False) -> None:
    """Do `work` in a thread, because Python hears no signal during a long factorisation or product.

    A signal ends the process outright. That is safe, since every file appears whole or not at all.
    """
    errors: list[BaseException] = []

    def attempt() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)

    def stop(number: int, frame: object) -> None:
        advice = b" Finished work is saved: repeat the command with --resume." if resumable else b""
        os.write(2, b"\nInterrupted.%s\n" % advice)
        os._exit(128 + number)

    heard = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, stop) for number in heard}
    worker = threading.Thread(target=attempt, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
    for number, handler in before.items():
        signal.signal(number, handler)
    if errors and isinstance(errors[0], BrokenPipeError):
        sys.exit(0)  # the reader has left, as `head` does, and the result is written
    message = _described(errors[0], resumable) if errors else None
    if message and not os.environ.get("GPUCLUSTER_TRACEBACK"):
        raise click.ClickException(message) from errors[0]
    if errors and not message:
        errors[0].add_note("This is a fault in gpucluster, and no mistake of yours. Please report it.")
    if errors:
        raise errors[0]
