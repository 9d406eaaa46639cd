"""Check a matrix that a user gives. This imports neither scikit-learn nor pandas."""

from typing import Any

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import Anywhere, HostMatrix, fetch, is_on_device
from gpucluster_backends.cuda.context import beside, readable
from gpucluster_backends.errors import InputError
from gpucluster_backends.reductions import any_marked


def plain_matrix(data: Any) -> Any:
    """Unwrap what holds a matrix: an AnnData object gives its X, and masked cells become missing ones."""
    if hasattr(data, "obs_names") and hasattr(data, "X"):
        if data.X is None:
            raise InputError("This AnnData object has no X. Give one of its layers or obsm entries instead.")
        data = data.to_memory().X if data.isbacked else data.X
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    return readable(data)


def numeric_frame(frame: Any) -> Any:
    for name, column in frame.select_dtypes(exclude=["number", "bool"]).items():
        try:
            column.dropna().astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Column {name!r} is not numeric ({error}). Drop it, or make it the index if it holds ids."
            ) from error
    if frame.shape[1] and all(
        hasattr(dtype, "fill_value") and dtype.fill_value == 0 for dtype in frame.dtypes
    ):
        return frame.sparse.to_coo()
    return frame


def is_sound_on_device(data: Any, *, allow_nan: bool) -> bool:
    """Tell whether device input needs none of the messages that the host's checks give."""
    if not is_on_device(data) or len(data.shape) != 2 or data.shape[0] < 2 or not data.shape[1]:
        return False
    if data.dtype.kind != "f":
        return bool(data.dtype.kind == "b")  # of a sparse matrix
    entries = data if hasattr(data, "__cuda_array_interface__") else data.data
    with beside(entries) as xp:
        # A finite sum clears all entries in one pass. A matrix stored by columns would be copied for it.
        in_order = entries.T if entries.flags.f_contiguous else xp.ascontiguousarray(entries)
        if np.isfinite(float(in_order.sum())):
            return True
        return not any_marked(xp.isinf(entries) if allow_nan else ~xp.isfinite(entries))


def _refuse_non_finite(values: Any, data: Any, name: str, *, allow_nan: bool) -> None:
    entries = values.data if sparse.issparse(values) else values
    with np.errstate(all="ignore"):
        if np.isfinite(entries.sum()):
            return
    entries = entries.ravel()
    if not (bad := np.isinf(entries) if allow_nan else ~np.isfinite(entries)).any():
        return
    at = int(bad.argmax())
    if sparse.issparse(values):
        row, column = np.searchsorted(values.indptr, at, "right") - 1, values.indices[at]
    else:
        row, column = divmod(at, values.shape[1])
    has_names = hasattr(data, "columns") and hasattr(data, "index")
    names = f" (item {data.index[row]!r}, feature {data.columns[column]!r})" if has_names else ""
    raise InputError(
        f"{name} has {bad.sum()} NaN or infinite value(s); the first, {entries[at]}, is at row {row}, column "
        f"{column}{names}. Remove them, or impute missing values with gpucluster.Preparation."
    )


def finite_rows(values: HostMatrix, data: Any, name: str = "X", *, allow_nan: bool = False) -> HostMatrix:
    """Return dense or CSR `values` in standard form. `data` is what they came from, and names a fault."""
    if sparse.issparse(values):
        values = sparse.csr_array(values, copy=not values.has_canonical_format)
        values.sum_duplicates()
    _refuse_non_finite(values, data, name, allow_nan=allow_nan)
    return values


def checked_matrix(data: Any, name: str) -> Anywhere:
    """Return finite rows of floats, dense or CSR. Device input stays on its device."""
    data = plain_matrix(data)
    if is_sound_on_device(data, allow_nan=False):
        return data
    data = fetch(data)
    if hasattr(data, "select_dtypes"):
        data = numeric_frame(data)
    try:
        values: Any = data if sparse.issparse(data) else np.asarray(data)
        if values.dtype.kind == "c":
            raise TypeError("they are complex")
        values = values if values.dtype == np.float32 else values.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of real numbers ({error}).") from error
    if values.ndim != 2 or 0 in values.shape:
        raise InputError(f"{name} must be a matrix with rows and columns, not of shape {values.shape}.")
    return finite_rows(values.tocsr() if sparse.issparse(values) else values, data, name)
