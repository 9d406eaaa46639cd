"""Reductions to a few numbers, in a form that fills a GPU.

CuPy gives a block of threads to each result, or to 32 neighbouring ones. `any`, a count, or the sums of a few
columns would therefore run on one of a card's hundred processors. On the host these are NumPy's own calls.
"""

from typing import Any

import numpy as np

_TWO_STAGES_FROM = 1 << 17
"""Entries. One block adds up fewer in about the time of the launches that it saves."""
_SIDE_BY_SIDE = 1 << 14
"""Sums that the first of two stages makes. They fill 512 blocks."""


def _is_quick_in_one_stage(values: Any) -> bool:
    return isinstance(values, np.ndarray) or values.size < _TWO_STAGES_FROM


def sum_down(values: Any, dtype: Any = None) -> Any:
    """Sum along the first axis."""
    if _is_quick_in_one_stage(values):
        return values.sum(axis=0, dtype=dtype)
    rows_abreast = _SIDE_BY_SIDE * len(values) // values.size
    if rows_abreast < 2:
        return values.sum(axis=0, dtype=dtype)
    n_left_over = len(values) % rows_abreast
    folded = values[n_left_over:].reshape(-1, rows_abreast, *values.shape[1:])
    parts = folded.sum(axis=0, dtype=dtype)
    if n_left_over:
        parts[:n_left_over] += values[:n_left_over]
    return parts.sum(axis=0)


def mean_down(values: Any) -> Any:
    """Average floats along the first axis."""
    return values.mean(axis=0) if _is_quick_in_one_stage(values) else sum_down(values) / len(values)


def count_marked(marks: Any) -> int:
    return int(sum_down(marks.ravel()))


def any_marked(marks: Any) -> bool:
    if isinstance(marks, np.ndarray) or not marks.size:
        return bool(marks.any())
    return bool(marks.ravel().view(np.uint8).max())  # the largest of numbers is found by all processors
