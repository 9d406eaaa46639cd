"""Multiply a CSR matrix by one vector or by a block of them.

A row's sums for a strip of the block stay in vector registers. Numba would keep them in memory, so that
loop is written in LLVM's own terms. Each sum takes its terms in the order of the row, without fused
multiply-add, as the CUDA kernels do.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import void
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import borrowing_kernel, kernel

_INDEX, _WORD = ir.IntType(64), ir.IntType(32)
_STRIP_BYTES = (32, 64, 128)
"""The widths of strips. At the last, one with a row for each of 2,000 genes stays in a core's own cache."""
CACHE_LINE = 64
_IN_CACHE = 1 << 22
"""Bytes."""
_AHEAD = 2
"""Rows."""


def aligned(shape: tuple[int, int], dtype: DTypeLike) -> Host:
    """Return an empty array that begins a cache line. A load across two lines takes half as long again."""
    n_bytes = shape[0] * shape[1] * np.dtype(dtype).itemsize
    room = np.empty(n_bytes + CACHE_LINE, np.uint8)
    start = -room.ctypes.data % CACHE_LINE
    return room[start : start + n_bytes].view(dtype).reshape(shape)


def strips_of(vectors: Host, dtype: DTypeLike, most_bytes: int = _STRIP_BYTES[-1]) -> list[tuple[int, Host]]:
    """Copy a block in strips of columns, and return each with its first column. Zeros fill up the last."""
    item_size = np.dtype(dtype).itemsize
    step = most_bytes // item_size
    strips = []
    for left in range(0, vectors.shape[1], step):
        own = vectors[:, left : left + step]
        row_bytes = next(size for size in _STRIP_BYTES if size >= own.shape[1] * item_size)
        strip = aligned((len(own), row_bytes // item_size), dtype)
        strip[:, : own.shape[1]] = own
        strip[:, own.shape[1] :] = 0
        strips.append((left, strip))
    return strips


@intrinsic
def _add_up_row(typing: Any, row: Any, strip: Any, sums: Any) -> Any:
    """Put a row's product with a strip in `sums`.

    `row` is (columns, values, first entry, end), with None for values that are all 1.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def opened(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array)

        columns, values, begin, end = cgutils.unpack_tuple(builder, arguments[0])
        columns = opened(row[0], columns).data
        values = opened(row[1], values).data if hasattr(row[1], "dtype") else None
        vectors = opened(strip, arguments[1])
        target = opened(sums, arguments[2]).data

        def add_up(lanes: Any) -> None:
            total = cgutils.alloca_once(builder, lanes)
            builder.store(lanes(None), total)
            with cgutils.for_range_slice(builder, begin, end, _INDEX(1)) as (entry, _):
                column = builder.zext(builder.load(builder.gep(columns, [entry])), _INDEX)
                term = builder.load(
                    builder.gep(builder.bitcast(vectors.data, lanes.as_pointer()), [column]), align=4
                )
                if values is not None:
                    value = builder.load(builder.gep(values, [entry]))
                    value = context.cast(builder, value, row[1].dtype, strip.dtype)
                    single = builder.insert_element(lanes(None), value, _WORD(0))
                    everywhere = ir.VectorType(_WORD, lanes.count)(None)
                    term = builder.fmul(builder.shuffle_vector(single, single, everywhere), term)
                builder.store(builder.fadd(builder.load(total), term), total)
            builder.store(builder.load(total), builder.bitcast(target, lanes.as_pointer()), align=4)

        width = builder.extract_value(vectors.shape, 1)
        for n_bytes in _STRIP_BYTES:
            n_lanes = 8 * n_bytes // strip.dtype.bitwidth
            with builder.if_then(builder.icmp_signed("==", width, _INDEX(n_lanes))):
                add_up(ir.VectorType(context.get_value_type(strip.dtype), n_lanes))

    return void(row, strip, sums), generate


@intrinsic
def _prefetch(typing: Any, strip: Any, row: Any) -> Any:
    """Ask for a row of a strip to be brought into cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vectors = context.make_array(strip)(context, builder, arguments[0])
        row_bytes = builder.extract_value(vectors.strides, 0)
        first = builder.mul(builder.zext(arguments[1], _INDEX), row_bytes)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in (first, builder.add(first, builder.lshr(row_bytes, _INDEX(1)))):
            address = builder.gep(builder.bitcast(vectors.data, cgutils.voidptr_t), [offset])
            builder.call(prefetch, [address, _WORD(0), _WORD(3), _WORD(1)])  # to read, to keep, and of data

    return void(strip, row), generate


@borrowing_kernel
def _fetch_ahead(starts: Host, columns: Host, row: int, strip: Host) -> None:
    """A graph's rows lead all over a long strip, so ask early for what a later row will need."""
    if strip.nbytes > _IN_CACHE and row + _AHEAD + 1 < len(starts):
        for entry in range(np.uint64(starts[row + _AHEAD]), np.uint64(starts[row + _AHEAD + 1])):
            _prefetch(strip, np.uint32(columns[entry]))


@borrowing_kernel
def strip_product(
    starts: Host, columns: Host, values: Any, left: int, strip: Host, sums: Host, out: Host
) -> None:
    """Multiply the CSR rows that `starts` covers by one of `strips_of`, into the columns from `left` on.

    `sums` is room for one row of the strip.
    """
    width = min(len(sums), out.shape[1] - left)
    for row in range(len(out)):
        _fetch_ahead(starts, columns, row, strip)
        _add_up_row((columns, values, np.int64(starts[row]), np.int64(starts[row + 1])), strip, sums)
        own = out[row, left:]
        for at in range(width):
            own[at] = sums[at]


@kernel
def vector_product(starts: Host, columns: Host, values: Any, vector: Host, out: Host) -> None:
    """Multiply the CSR rows that `starts` covers by one vector; `values` is None for a matrix of ones."""
    one, two = np.uint64(1), np.uint64(2)
    for row in range(len(out)):
        begin, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        even = odd = 0.0  # two sums, so that an addition need not wait for the last
        while begin + one < end:
            a, b = vector[np.uint32(columns[begin])], vector[np.uint32(columns[begin + one])]
            even += a if values is None else a * values[begin]
            odd += b if values is None else b * values[begin + one]
            begin += two
        if begin < end:
            a = vector[np.uint32(columns[begin])]
            even += a if values is None else a * values[begin]
        out[row] = even + odd


@borrowing_kernel
def chebyshev_step(
    rows: tuple[Host, Host, Host],
    first: int,
    step: tuple[Any, Any, Host],
    strips: tuple[Host, Host, Host],
    sums: Host,
) -> None:
    """Put the next term of `filtered_residuals` over the earlier one, for the CSR rows from `first` on."""
    starts, columns, values = rows
    centre, factor, weights = step
    residuals, current, earlier = strips
    for row in range(len(starts) - 1):
        _fetch_ahead(starts, columns, row, current)
        _add_up_row((columns, values, np.int64(starts[row]), np.int64(starts[row + 1])), current, sums)
        forcing, own, out = residuals[first + row], current[first + row], earlier[first + row]
        for at in range(len(sums)):
            out[at] = (sums[at] - centre * own[at] + weights[at] * forcing[at]) * factor - out[at]
