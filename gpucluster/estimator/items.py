"""Check the input of an estimator, and recognise items that are the same."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import validate_data

from gpucluster_backends.protocol import Array

_CHUNK = 1 << 16


def on_host(values: Any) -> Any:
    """Bring a CuPy array or sparse matrix to the host; leave anything else as it is."""
    on_device = hasattr(values, "__cuda_array_interface__") or type(values).__module__.startswith("cupyx")
    return values.get() if on_device else values


def checked_items(estimator: Any, data: Any, *, reset: bool, allow_nan: bool = False) -> Array:
    """Return finite float64 rows, dense or CSR, or raise an error that names the place at fault."""
    data = on_host(data)
    if hasattr(data, "select_dtypes"):
        for name, column in data.select_dtypes(exclude=["number", "bool"]).items():
            try:
                column.dropna().astype(float)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"Column {name!r} is not numeric ({error}). Drop it, or make it the index if it holds "
                    "ids."
                ) from error
        if data.shape[1] and all(
            hasattr(dtype, "fill_value") and dtype.fill_value == 0 for dtype in data.dtypes
        ):
            data = data.sparse.to_coo()
    values = validate_data(
        estimator,
        data,
        reset=reset,
        accept_sparse="csr",
        dtype=np.float64,
        order="C",
        ensure_all_finite=False,
        ensure_min_samples=2 if reset else 1,
    )
    if sparse.issparse(values):
        values = sparse.csr_array(values, copy=True)
        values.sum_duplicates()
    entries = values.data if sparse.issparse(values) else values.ravel()
    if (bad := np.isinf(entries) if allow_nan else ~np.isfinite(entries)).any():
        at = int(bad.argmax())
        if sparse.issparse(values):
            row, column = np.searchsorted(values.indptr, at, "right") - 1, values.indices[at]
        else:
            row, column = divmod(at, values.shape[1])
        names = (
            f" (item {data.index[row]!r}, feature {data.columns[column]!r})"
            if hasattr(data, "columns")
            else ""
        )
        raise ValueError(
            f"X has {bad.sum()} NaN or infinite value(s); the first, {entries[at]}, is at row {row}, column "
            f"{column}{names}. Remove them, or impute missing values with gpucluster.Preparation."
        )
    return values


def check_pairwise(matrix: Array, *, square: bool = True) -> None:
    """Refuse a precomputed matrix that is not square, negative, or not symmetric."""
    if square and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"A precomputed matrix must be square, but this one is not square: {matrix.shape[0]} × "
            f"{matrix.shape[1]}. For items × features, do not use 'precomputed'."
        )
    if (lowest := matrix.min()) < 0:
        row, column = divmod(int(matrix.argmin()), matrix.shape[1])
        raise ValueError(
            f"Negative values in data: the precomputed matrix has the negative entry {lowest:g} at row "
            f"{row}, column {column}. Clip or shift it."
        )
    step, allowed = len(matrix.indptr) if sparse.issparse(matrix) else 512, 1e-6 * matrix.max()
    for start in range(0, matrix.shape[0] if square else 0, step):
        difference = abs(matrix[start : start + step] - matrix[:, start : start + step].T)
        if difference.max() > allowed:
            row, column = divmod(int(difference.argmax()), matrix.shape[1])
            raise ValueError(
                f"The precomputed matrix is not symmetric: entries ({start + row}, {column}) and "
                f"({column}, {start + row}) differ. Average it with its transpose."
            )


def _mixed(values: Array) -> Array:
    bits = np.add(values, 0.0, dtype=float).view(
        np.uint64
    )  # adding zero turns −0 into 0, which stays 0 throughout
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def fingerprints(values: Array) -> Array:
    """Hash each row to 64 bits, alike for dense and sparse rows."""
    keys = np.random.PCG64(0).random_raw(values.shape[1]) | np.uint64(1)
    if sparse.issparse(values):
        running = np.concatenate(
            [np.zeros(1, np.uint64), np.cumsum(_mixed(values.data) * keys[values.indices])]
        )
        return np.diff(running[values.indptr])
    step = max(1, _CHUNK // values.shape[1])
    return np.concatenate(
        [_mixed(values[start : start + step]) @ keys for start in range(0, len(values), step)]
    )


def first_copies(prints: Array) -> Array:
    """Return for each item the first item that has its fingerprint."""
    _, first, inverse = np.unique(prints, return_index=True, return_inverse=True)
    return first[inverse]
