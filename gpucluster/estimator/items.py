"""Check the input of an estimator."""

from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from gpucluster.estimator.matrices import finite_rows, is_sound_on_device, numeric_frame, plain_matrix
from gpucluster_backends.arrays import Anywhere, fetch


def checked_items(estimator: Any, data: Any, *, reset: bool, allow_nan: bool = False) -> Anywhere:
    """Return finite rows, dense or CSR, or raise an error that names the place at fault.

    float32 stays float32, and device input stays on its device.
    """
    data = plain_matrix(data)
    if is_sound_on_device(data, allow_nan=allow_nan):
        # A stand-in of the same width lets scikit-learn record or check the number of features.
        validate_data(estimator, np.empty((0, data.shape[1])), reset=reset, skip_check_array=True)
        return data
    data = fetch(data)
    if hasattr(data, "select_dtypes"):
        data = numeric_frame(data)
    values = validate_data(
        estimator,
        data,
        reset=reset,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        ensure_min_samples=2 if reset else 1,
    )
    return finite_rows(values, data, allow_nan=allow_nan)
