"""Other libraries' arrays as NumPy's, SciPy's or CuPy's, over the same memory where that is possible."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import as_cupy, cupy_module, fetch
from gpucluster_backends.errors import InputError

_ON_THE_HOST = (1, 3)
"""DLPack's numbers for plain and for pinned memory."""
_ON_CUDA = (2, 13)
"""And for a card's own and for managed memory."""
_SHORT_FLOATS = ("bfloat", "float8_", "float6_", "float4_")
"""Types that NumPy lacks. float32 holds all their values."""


def _is_short_float(array: Any) -> bool:
    return any(name in str(getattr(array, "dtype", "")) for name in _SHORT_FLOATS)


def cupy_csr(parts: tuple[Any, ...], shape: tuple[int, ...]) -> Any:
    """Return CuPy's matrix of some entries, their columns and the rows' starts, on the card that has them."""
    from cupyx.scipy.sparse import csr_matrix

    with cupy_module().cuda.Device(parts[0].device.id):
        return csr_matrix(parts, shape=shape)


def _of_sparse_tensor(torch: Any, tensor: Any) -> Any:
    if tensor.ndim != 2 or tensor.dense_dim():
        raise InputError("A sparse tensor must have two sparse dimensions and no others.")
    if tensor.layout != torch.sparse_csr:
        tensor = tensor.to_sparse_coo().coalesce().to_sparse_csr()
    entries = tensor.values()
    if not entries.is_floating_point() and not entries.is_complex():  # CuPy's matrices hold no integers
        entries = entries.double()
    elif entries.dtype == torch.float16:  # and SciPy's no half floats
        entries = entries.float()
    parts = tuple(map(native, (entries, tensor.col_indices(), tensor.crow_indices())))
    if not tensor.is_cuda:
        return sparse.csr_array(parts, shape=tuple(tensor.shape))
    return cupy_csr(parts, tuple(tensor.shape))


def _of_tensor(torch: Any, tensor: Any) -> Any:
    """No gradient flows through us, so only the values are taken."""
    if tensor.is_meta or tensor.is_nested:
        raise InputError("This tensor is nested or on the device 'meta', so it holds no matrix of values.")
    tensor = tensor.detach()
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if tensor.is_mkldnn:
        tensor = tensor.to_dense()
    if not tensor.is_cuda or torch.version.hip:
        tensor = tensor.cpu()
    if tensor.layout != torch.strided:
        return _of_sparse_tensor(torch, tensor)
    tensor = tensor.resolve_conj().resolve_neg()
    if _is_short_float(tensor):
        tensor = tensor.float()
    if not tensor.is_cuda:
        return tensor.numpy()
    return cupy_module().from_dlpack(tensor)


def _by_dlpack(array: Any) -> Any:
    """DLPack also makes the reader wait for the work that is queued on the array."""
    if _is_short_float(array):
        array = array.astype("float32")
    place = int(array.__dlpack_device__()[0])
    if place in _ON_CUDA:
        return cupy_module().from_dlpack(array)
    if place in _ON_THE_HOST:
        return np.from_dlpack(array)
    raise BufferError(f"its device, of DLPack's kind {place}, is neither the host nor a CUDA card")


def _of_exporter(array: Any) -> Any:
    """Where DLPack fails an array may have another way out, as JAX's has when it lies on several devices."""
    try:
        return _by_dlpack(array)
    except InputError:
        raise
    except (BufferError, TypeError, ValueError, RuntimeError) as error:
        if hasattr(array, "__cuda_array_interface__"):
            return as_cupy(array)
        if hasattr(array, "__array__"):
            return np.asarray(array)
        raise InputError(f"This array cannot be read ({error}). Give a NumPy or CuPy array.") from error


def _is_of(array: Any, module: str, kind: str) -> bool:
    """A library that nobody has imported made no array, so none is imported here."""
    return isinstance(array, getattr(sys.modules.get(module), kind, ()))


def native(array: Any) -> Any:
    """Return another library's array as one of ours. Anything else stays as it is."""
    if isinstance(array, np.ndarray) or _is_of(array, "cupy", "ndarray"):
        is_added_type = array.dtype.isbuiltin == 2
        return array.astype(np.float32) if is_added_type and _is_short_float(array) else array
    if _is_of(array, "torch", "Tensor"):
        try:
            return _of_tensor(sys.modules["torch"], array)
        except (TypeError, RuntimeError) as error:
            raise InputError(f"This tensor cannot be read ({error}). Convert it to float32.") from error
    if hasattr(array, "__dlpack__"):
        return _of_exporter(array)
    return as_cupy(array)


def on_host(values: Any) -> Any:
    """Return a user's array of any library as NumPy's or SciPy's."""
    return fetch(native(values))
