"""Check the input of an estimator, and recognise items that are the same."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import validate_data

from gpucluster_backends.arrays import Anywhere, fetch, is_on_device
from gpucluster_backends.cuda.context import beside
from gpucluster_backends.errors import InputError


def plain_matrix(data: Any) -> Any:
    """Unwrap what holds a matrix: an AnnData object gives its X, and masked cells become missing ones."""
    if hasattr(data, "obs_names") and hasattr(data, "X"):
        if data.X is None:
            raise InputError("This AnnData object has no X. Give one of its layers or obsm entries instead.")
        data = data.to_memory().X if data.isbacked else data.X
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    return data


def _numeric(frame: Any) -> Any:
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


def _is_sound_on_device(data: Any, *, allow_nan: bool) -> bool:
    """Tell whether device input needs none of the messages that the host's checks give."""
    if not is_on_device(data) or len(data.shape) != 2 or data.shape[0] < 2 or not data.shape[1]:
        return False
    if data.dtype.kind != "f":
        return data.dtype.kind in "biu"
    entries = data if hasattr(data, "__cuda_array_interface__") else data.data
    with beside(entries) as xp:
        return not bool((xp.isinf(entries) if allow_nan else ~xp.isfinite(entries)).any())


def _refuse_non_finite(values: Any, data: Any, *, allow_nan: bool) -> None:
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
    names = (
        f" (item {data.index[row]!r}, feature {data.columns[column]!r})" if hasattr(data, "columns") else ""
    )
    raise InputError(
        f"X has {bad.sum()} NaN or infinite value(s); the first, {entries[at]}, is at row {row}, column "
        f"{column}{names}. Remove them, or impute missing values with gpucluster.Preparation."
    )


def checked_items(estimator: Any, data: Any, *, reset: bool, allow_nan: bool = False) -> Anywhere:
    """Return finite rows, dense or CSR, or raise an error that names the place at fault.

    float32 stays float32, and device input stays on its device.
    """
    data = plain_matrix(data)
    if _is_sound_on_device(data, allow_nan=allow_nan):
        # A stand-in of the same width lets scikit-learn record or check the number of features.
        validate_data(estimator, np.empty((0, data.shape[1])), reset=reset, skip_check_array=True)
        return data
    data = fetch(data)
    if hasattr(data, "select_dtypes"):
        data = _numeric(data)
    values = validate_data(
        estimator,
        data,
        reset=reset,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        ensure_min_samples=2 if reset else 1,
    )
    if sparse.issparse(values):
        values = sparse.csr_array(values, copy=not values.has_canonical_format)
        values.sum_duplicates()
    _refuse_non_finite(values, data, allow_nan=allow_nan)
    return values
