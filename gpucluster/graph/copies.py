"""Recognise items that are the same."""

import numpy as np

from gpucluster_backends.arrays import Anywhere, Device, Host, fetch, is_on_device, is_sparse, namespace
from gpucluster_backends.protocol import Backend

_CHUNK = 1 << 16
_DEVICE_CHUNK = 1 << 22


def _mixed(values: Anywhere) -> Anywhere:
    # Adding zero turns −0 into 0, which stays 0 throughout.
    bits = (values.astype(np.float64, order="C", copy=False) + 0.0).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def fingerprints(values: Anywhere, *, rounded: bool = False) -> Host:
    """Hash each row to 64 bits, alike for dense and sparse rows. Dense ones may be `rounded` to float32."""
    xp = namespace(values)
    keys = xp.asarray(np.random.PCG64(0).random_raw(values.shape[1]) | np.uint64(1))
    if is_sparse(values):
        running = xp.concatenate(
            [xp.zeros(1, np.uint64), xp.cumsum(_mixed(values.data) * keys[values.indices])]
        )
        return np.diff(fetch(running[values.indptr]))
    step = max(1, (_DEVICE_CHUNK if is_on_device(values) else _CHUNK) // values.shape[1])
    blocks = (values[start : start + step] for start in range(0, len(values), step))
    if rounded:
        blocks = (block.astype(np.float32) for block in blocks)
    return fetch(xp.concatenate([(_mixed(block) * keys).sum(axis=1) for block in blocks]))


def first_copies(prints: Host) -> Host:
    """Return for each item the first item that has its fingerprint."""
    ordered = np.sort(prints)
    if (ordered[1:] != ordered[:-1]).all():
        return np.arange(len(prints))
    _, first, inverse = np.unique(prints, return_index=True, return_inverse=True)
    return first[inverse]


def equalize_copies(backend: Backend, rows: Device, firsts: Host) -> None:
    """Give each item the very values of its first copy.

    A matrix product rounds a row by its place in the block, so copies come out of one a last bit apart. They
    would then count as distinct items, and make a cluster of each heap.
    """
    if len(later := np.flatnonzero(firsts != np.arange(len(firsts)))):
        rows[backend.to_device(later)] = rows[backend.to_device(firsts[later])]
