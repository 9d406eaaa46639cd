"""Find the chunks that a copy of a Zarr store has lost.

Zarr reads an absent chunk as zeros, and by default does not write one that holds nothing else.
"""

import re
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from gpucluster.app.io.text.encodings import Guess, ReadError

_FEW_ZEROS = 0.01


def _chunk_shape(array: Any) -> tuple[int, ...]:
    """The part of an array that one file holds."""
    return tuple(getattr(array, "shards", None) or array.chunks)


def _chunks(array: Any, store: Path) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """List the places in the grid of the chunks that are stored, and of those that are not."""
    folder = store / array.path
    keys = (file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    present = {tuple(map(int, re.findall(r"\d+", key))) for key in keys if re.fullmatch(r"c?[\d./]+", key)}
    grid = product(
        *(range(-(-length // step)) for length, step in zip(array.shape, _chunk_shape(array), strict=True))
    )
    return sorted(present), [place for place in grid if place not in present]


def _incomplete(array: Any, n_absent: int) -> str:
    return f"The Zarr store is incomplete: {array.path} lacks {n_absent:,} chunk(s). Copy it again."


def require_chunks(array: Any, store: Path) -> None:
    """Refuse a vector with an absent chunk, if its entries cannot all be 0 or empty."""
    (step,), (length,) = _chunk_shape(array), array.shape
    if absent := [at for (at,) in _chunks(array, store)[1] if min(step, length - at * step) > 1]:
        raise ReadError(_incomplete(array, len(absent)))


def _share_of_zeros(array: Any, place: tuple[int, ...]) -> float:
    starts = np.multiply(place, _chunk_shape(array)).tolist()
    return float(np.mean(array[tuple(map(slice, starts, np.add(starts, array.chunks).tolist()))] == 0))


def check_matrix(stored: Any, store: Path, notes: list[str]) -> None:
    """Refuse a matrix that has lost a chunk, and warn where a dense one may have."""
    if not hasattr(stored, "shape"):
        for name in {"data", "indices", "indptr"}.intersection(stored):
            require_chunks(stored[name], store)
        return
    present, absent = _chunks(stored, store)
    if not absent:
        return
    if not present or _share_of_zeros(stored, present[0]) < _FEW_ZEROS:
        raise ReadError(
            f"{_incomplete(stored, len(absent))} If those hold nothing but zeros, save it as h5ad instead."
        )
    notes.append(
        Guess(
            f"{stored.path} lacks {len(absent):,} of its {len(present) + len(absent):,} chunks, which were "
            "read as zeros. Zarr leaves out such chunks, but if the matrix has no empty blocks, this copy "
            "is incomplete."
        )
    )
