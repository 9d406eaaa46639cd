"""Open a text file however it was saved: compressed, in UTF-16 or a code page, with any line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from gpucluster_backends.errors import InputError
from gpucluster_backends.host import memory_limit

_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d(?:1AY|\x17rE)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 1 << 24


class ReadError(InputError):
    """A file cannot be read as a table; the message says where and what to do. It is an `InputError`."""


class Guess(str):
    """A note about a choice that changed the table and could be wrong. From Python it is also a warning."""


def optional(module: str) -> Any:
    """Import a library of the `formats` extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ReadError(f'This format needs {module}: pip install ".[formats]" in the checkout.') from error


def require_room(n_bytes: int) -> None:
    """Refuse a binary matrix, which is used as it is read, above two thirds of the memory."""
    if n_bytes > 2 * size_limit():
        raise ReadError(
            f"The unpacked matrix is larger than the limit of {2 * size_limit() / 1e9:.3g} GB, "
            "two thirds of the "
            "memory here. Use a machine with more memory."
        )


def size_limit() -> int:
    """Return the most bytes that a file may hold, packed or unpacked: a third of the memory."""
    return memory_limit() // 3


def require_size(n_bytes: int, what: str) -> None:
    if n_bytes > size_limit():
        raise ReadError(
            f"{what} is larger than the limit of {size_limit() / 1e9:.3g} GB, a third of the memory here. "
            "Use a machine with more memory, or a sparse format (10x or h5ad)."
        )


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, unpacking it if its first bytes say that it is compressed."""
    with path.open("rb") as file:
        start = file.read(10)
    opener = next((opener for mark, opener in _OPENERS.items() if re.match(mark, start)), open)
    try:
        with opener(path, "rb") as file:
            yield file
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if opener is open or getattr(error, "errno", None):
            raise
        raise ReadError(f"The compressed file is truncated or damaged ({error}). Fetch it again.") from error


def first_bytes(path: Path, count: int) -> bytes:
    with opened(path) as file:
        return file.read(count)


def unpacked(path: Path) -> bytes:
    """Return a file's content, refusing it as soon as it passes the size limit."""
    require_size(path.stat().st_size, "The file")
    chunks, total = [], 0
    with opened(path) as file:
        while chunk := file.read(max(_CHUNK, path.stat().st_size)):
            total += len(chunk)
            require_size(total, "The unpacked file")
            chunks.append(chunk)
    return b"".join(chunks)


def _guessed_encoding(content: bytes, notes: list[str]) -> str:
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return marked
    head = content[:4096]
    for name, zeros, letters in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    if b"\0" in head:
        raise ReadError(
            "This is not a text table, nor in any of the binary formats that are read. "
            "Save it as TSV, CSV or xlsx."
        )
    try:
        content.isascii() or content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        notes.append(
            Guess(
                f"Line {line} is not UTF-8, so the file was read as Windows-1252. If names look wrong, give "
                "its code page with --encoding."
            )
        )
        return "cp1252"
    return "utf-8"


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return text as UTF-8 with Unix line ends and no byte-order mark."""
    encoding = encoding or _guessed_encoding(content, notes)
    try:
        if codecs.lookup(encoding).name != "utf-8":
            content = content.decode(encoding).encode()
        elif not content.isascii():
            content.decode()
    except LookupError as error:
        raise ReadError(
            f"--encoding {encoding} is not a known encoding. Try utf-8, cp1252 or cp1250."
        ) from error
    except UnicodeError as error:
        raise ReadError(
            f"The file is not valid {encoding} ({error}). Give its encoding with --encoding."
        ) from error
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise ReadError(f"Line {line} holds a zero byte, so the file is damaged or is not text.")
    while content.startswith(codecs.BOM_UTF8):
        content = content[3:]
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a")
