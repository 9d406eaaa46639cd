"""Move a large matrix to the device in blocks, each straight to its place.

Threads read and narrow the blocks ahead, so that the host holds only a few and the device only the result.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from gpucluster_backends.arrays import Host, HostMatrix, is_sparse, narrowest, take_rows, with_entries
from gpucluster_backends.cpu.held_counts import HeldCounts
from gpucluster_backends.cuda.launch import Kernels
from gpucluster_backends.cuda.sparse import DeviceCsr
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.protocol import Backend

_HELD_AT_ONCE = 1 << 28
"""Bytes in all the blocks that the host holds."""
_MOST_READERS = 7
_BUFFER = 1 << 24
"""Bytes in each of the two pinned buffers. Less than that is copied from where it lies."""
_PIECE = 1 << 21
"""Bytes that one thread copies into a buffer."""
_SAMPLED_ROWS = 8


def host_bytes(matrix: HostMatrix) -> int:
    return int(matrix.size * (matrix.dtype.itemsize + 4 * is_sparse(matrix)))


def is_large(matrix: HostMatrix) -> bool:
    return isinstance(matrix, RowSource) or host_bytes(matrix) > 2 * _BUFFER


def narrowed_bytes(matrix: HostMatrix) -> int:
    """Estimate a matrix's size on the device. If its first rows are counts, allow two bytes for each."""
    if is_sparse(matrix) and narrowest(take_rows(matrix, slice(0, _SAMPLED_ROWS)).data).dtype.kind == "u":
        return int(matrix.size * (2 + 4))
    return host_bytes(matrix)


def _read(matrix: HostMatrix, rows: slice) -> HostMatrix:
    if isinstance(matrix, HeldCounts):
        return matrix.narrow_rows(rows)
    block = take_rows(matrix, rows)
    return with_entries(block, narrowest(block.data)) if is_sparse(block) else np.ascontiguousarray(block)


def _read_ahead(matrix: HostMatrix, threads: int) -> Iterator[tuple[slice, HostMatrix]]:
    """Yield the blocks in order, each with its rows."""
    n_rows = matrix.shape[0]
    n_readers = min(threads, _MOST_READERS)
    step = max(1, _HELD_AT_ONCE // (n_readers + 1) * n_rows // max(1, host_bytes(matrix)))
    waiting: deque[tuple[slice, Future[HostMatrix]]] = deque()
    with ThreadPoolExecutor(n_readers) as readers:
        for start in range(0, n_rows, step):
            rows = slice(start, min(start + step, n_rows))
            waiting.append((rows, readers.submit(_read, matrix, rows)))
            while len(waiting) > n_readers or (waiting and rows.stop == n_rows):
                oldest, block = waiting.popleft()
                yield oldest, block.result()


def _fill(cupy: Any, host: Backend, target: Any, values: Host) -> None:
    """Copy a host vector into a device vector, whose type it takes.

    The driver would stage it through a buffer of its own, on one thread. Here several threads fill one
    pinned buffer while the device reads the other.
    """
    import cupyx

    stream = cupy.cuda.get_current_stream()
    if target.nbytes < _BUFFER // 4:
        converted = values.astype(target.dtype, copy=False)
        target.set(converted)
        stream.synchronize()
        return
    length, piece = _BUFFER // target.dtype.itemsize, _PIECE // target.dtype.itemsize
    buffer, other = (cupyx.empty_pinned(length, target.dtype) for _ in range(2))
    for start in range(0, len(values), length):
        source = values[start : start + length]
        staged = buffer[: len(source)]
        pieces = [(staged[at : at + piece], source[at : at + piece]) for at in range(0, len(source), piece)]
        host.each(lambda pair: np.copyto(*pair, casting="unsafe"), pieces)
        stream.synchronize()  # the other buffer is now free for the next turn
        target[start : start + length].set(staged)
        buffer, other = other, buffer
    stream.synchronize()


def _regrown(cupy: Any, filled: Any, length: int, dtype: Any) -> Any:
    larger = cupy.empty(length, dtype)
    larger[: len(filled)] = filled
    return larger


def _upload_sparse(kernels: Kernels, host: Backend, matrix: HostMatrix) -> DeviceCsr:
    cupy, n_rows = kernels.cupy, matrix.shape[0]
    stored, indices = None, cupy.empty(matrix.size, np.int32)
    starts = np.zeros(n_rows + 1, np.int64)
    for rows, block in _read_ahead(matrix, host.threads):
        begin = int(starts[rows.start])
        end = begin + block.nnz
        starts[rows.start : rows.stop + 1] = block.indptr.astype(np.int64) + begin
        if end > len(indices):  # a source's size may be an estimate
            indices = _regrown(cupy, indices[:begin], end * n_rows // rows.stop, np.int32)
        if stored is None:
            stored = cupy.empty(len(indices), block.dtype)
        dtype = np.result_type(stored.dtype, block.dtype) if block.nnz else stored.dtype
        if dtype != stored.dtype or len(stored) < len(indices):
            stored = _regrown(cupy, stored[:begin], len(indices), dtype)
        _fill(cupy, host, stored[begin:end], block.data[: block.nnz])
        _fill(cupy, host, indices[begin:end], block.indices[: block.nnz])
    assert stored is not None
    return DeviceCsr(kernels, stored[:end], indices[:end], kernels.upload(starts), matrix.shape, starts)


def upload_in_blocks(kernels: Kernels, host: Backend, matrix: HostMatrix) -> Any:
    """Upload an array, a sparse matrix or a source, on the threads of the `host` backend."""
    if is_sparse(matrix):
        return _upload_sparse(kernels, host, matrix if isinstance(matrix, RowSource) else matrix.tocsr())
    whole = kernels.cupy.empty(matrix.shape, matrix.dtype)
    for rows, block in _read_ahead(matrix, host.threads):
        _fill(kernels.cupy, host, whole[rows].reshape(-1), block.reshape(-1))
    return whole
