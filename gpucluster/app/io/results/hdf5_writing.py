"""Write large things into an HDF5 file in blocks, and survive a full disk."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from gpucluster.app.io.text.encodings import optional
from gpucluster_backends.arrays import Anywhere, fetch, is_sparse, take_rows

_BLOCK = 1 << 20
"""Values."""
_GROUPS = (None, "anndata", "dict", "raw", "csr_matrix", "csc_matrix")
"""AnnData's kinds of element that are nothing but a group of other elements."""


class _PatientFile(io.FileIO):
    """Keeps a failure to write until the end, and what could not be written in memory.

    HDF5 crashes the process if it meets a failure while closing, or cannot read back what it wrote.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        length = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
            self.seek(len(rest), io.SEEK_CUR)
        return length

    def readinto(self, buffer: Any) -> int:
        start, target = self.tell(), memoryview(buffer).cast("B")
        length = super().readinto(target) or 0
        target[length:] = bytes(len(target) - length)
        for place, content in self._unwritten:
            first, last = max(place, start), min(place + len(content), start + len(target))
            if first < last:
                target[first - start : last - start] = content[first - place : last - place]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def opened(path: Path, mode: str) -> Iterator[Any]:
    with _PatientFile(path, "w+" if mode == "w" else mode) as raw:
        try:
            with optional("h5py").File(raw, mode) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def _is_numeric(stored: Any) -> bool:
    return bool(getattr(stored, "shape", ())) and stored.dtype.kind in "biuf"


def stored_bytes(stored: Any) -> int:
    """Return the unpacked size of an HDF5 or Zarr array or group, with text at 100 bytes an entry."""
    if hasattr(stored, "shape"):
        return int(np.prod(stored.shape or (), dtype=int)) * (
            stored.dtype.itemsize if _is_numeric(stored) else 100
        )
    return sum(stored_bytes(stored[name]) for name in stored)


def copy_element(stored: Any, file: Any, name: str) -> None:
    """Copy part of an AnnData store, in HDF5 or Zarr, to `file[name]`."""
    if _is_numeric(stored):
        copy = file.create_dataset(name, stored.shape, stored.dtype)
        width = max(1, int(np.prod(stored.shape[1:])))
        is_chunked = stored.chunks is not None and np.prod(stored.chunks) > _BLOCK / 64
        steps = stored.chunks if is_chunked else (max(1, _BLOCK // width), *stored.shape[1:])
        cuts = (
            [slice(at, at + step) for at in range(0, length, max(1, step))]
            for length, step in zip(stored.shape, steps, strict=True)
        )
        for block in product(*cuts):
            copy[block] = stored[block]
    elif not hasattr(stored, "shape") and stored.attrs.get("encoding-type") in _GROUPS:
        copy = file.require_group(name)
        for inner in stored:
            copy_element(stored[inner], copy, inner)
    else:
        elements = optional("anndata").io
        elements.write_elem(file, name, elements.read_elem(stored))
        return
    copy.attrs.update(stored.attrs)


def write_matrix(values: Anywhere, file: Any, name: str) -> None:
    """Write a dense or CSR matrix, wherever it lives, as AnnData stores one."""
    n_rows, step = values.shape[0], max(1, _BLOCK * values.shape[0] // max(1, values.size))
    blocks = (
        (at, fetch(take_rows(values, slice(at, min(at + step, n_rows))))) for at in range(0, n_rows, step)
    )
    if not is_sparse(values):
        dataset = file.create_dataset(name, values.shape, values.dtype)
        dataset.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        for at, block in blocks:
            dataset[at : at + step] = block
        return
    group, lengths = file.create_group(name), [np.zeros(1, np.int64)]
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": values.shape})
    for part, dtype in (("data", values.dtype), ("indices", np.int32)):
        group.create_dataset(
            part, (0,), dtype, maxshape=(None,), chunks=(min(_BLOCK // 16, max(1, values.size)),)
        )
    for _, block in blocks:
        lengths.append(np.diff(block.indptr))
        for part, dataset in group.items():
            dataset.resize((len(dataset) + block.nnz,))
            dataset[len(dataset) - block.nnz :] = getattr(block, part)
    starts = np.cumsum(np.concatenate(lengths))
    group["indptr"] = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
