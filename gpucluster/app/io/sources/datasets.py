"""Arrays in a file, from which runs along the first axis are read. They hold a path and no open file."""

import mmap
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.app.io.sources.stamps import Stamp, changed_file
from gpucluster.app.io.text.encodings import optional
from gpucluster_backends.arrays import Host
from gpucluster_backends.host import thread_count

_WINDOW = 1 << 25
"""Bytes that are mapped or unpacked at once, to take short runs from."""
_FEW_RUNS = 32
_PIECE = 1 << 22
"""Bytes that one thread reads at once, of an array that is read whole."""
_READERS = 4


def _windows(places: Host) -> Iterator[slice]:
    """Group some runs, by where they start in bytes."""
    cuts = np.flatnonzero(np.diff(places // _WINDOW)) + 1
    return (slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(places)]))


@dataclass(frozen=True, eq=False)
class Plain:
    """An array that lies uncompressed in some stretches of a file."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    starts: Host
    """The byte of the array at which each stretch begins."""
    places: Host
    """And that of the file."""
    stamp: Stamp

    def _in_file(self, starts: Host, stops: Host) -> tuple[Host, Host]:
        """Turn runs of the array's bytes into places and lengths in the file."""
        first = np.searchsorted(self.starts, starts, "right") - 1
        last = np.searchsorted(self.starts, stops) - 1
        counts = last - first + 1
        own = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        lows = np.maximum(np.repeat(starts, counts), self.starts[own])
        highs = np.minimum(np.repeat(stops, counts), np.append(self.starts[1:], stops[-1])[own])
        return self.places[own] + lows - self.starts[own], highs - lows

    def _fill(self, file: Any, places: Host, lengths: Host, out: Host) -> None:
        ends = np.cumsum(lengths)
        if len(places) <= _FEW_RUNS or lengths.mean() > _WINDOW / 1024:
            for place, length, end in zip(places.tolist(), lengths.tolist(), ends.tolist(), strict=True):
                file.seek(place)
                if file.readinto(out[end - length : end]) < length:
                    raise OSError("it is truncated")
            return
        from gpucluster_backends.cpu.copying import copy_runs

        for part in _windows(places):
            start = int(places[part].min()) // mmap.ALLOCATIONGRANULARITY * mmap.ALLOCATIONGRANULARITY
            mapped = mmap.mmap(
                file.fileno(),
                int((places + lengths)[part].max()) - start,
                offset=start,
                access=mmap.ACCESS_READ,
            )
            copy_runs(
                np.frombuffer(mapped, np.uint8),
                places[part] - start,
                lengths[part],
                out[ends[part.start] - lengths[part.start] :],
            )

    def runs(self, starts: Host, stops: Host, out: Host | None = None) -> Host:
        """Return some ascending runs, none of them empty, end to end."""
        if out is None:
            out = np.empty((int((stops - starts).sum()), *self.shape[1:]), self.dtype)
        self.stamp.check()
        try:
            with self.path.open("rb") as file:
                self._fill(
                    file,
                    *self._in_file(starts * out[:1].nbytes, stops * out[:1].nbytes),
                    out.reshape(-1).view(np.uint8),
                )
        except (OSError, ValueError) as error:
            raise changed_file(self.path, error) from error
        return out

    def whole(self, dtype: DTypeLike) -> Host:
        """Read all of it in a few threads. Most of the time goes on first touching the new memory."""
        out = np.empty(self.shape, dtype)
        step = max(1, _PIECE // max(1, out[:1].nbytes))

        def fill(start: int) -> None:
            own = out[start : start + step]
            run = np.array([start]), np.array([start + len(own)])
            if own.dtype == self.dtype:
                self.runs(*run, out=own)
            else:
                own[:] = self.runs(*run)

        with ThreadPoolExecutor(min(_READERS, thread_count(None))) as pool:
            list(pool.map(fill, range(0, len(out), step)))
        return out


@dataclass(frozen=True, eq=False)
class Packed:
    """An array that HDF5 or Zarr must unpack."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    stamp: Stamp | None
    """None for a Zarr store, whose many files a job checks between its steps."""

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        if self.stamp is None:
            yield optional("zarr").open_array(str(self.path / self.name), mode="r")
            return
        with optional("h5py").File(self.path, "r") as file:
            yield file[self.name]

    def runs(self, starts: Host, stops: Host) -> Host:
        found = []
        if self.stamp is not None:
            self.stamp.check()
        try:
            with self._opened() as stored:
                for part in _windows(starts * self.dtype.itemsize * int(np.prod(self.shape[1:]))):
                    first = int(starts[part.start])
                    window = stored[first : int(stops[part][-1])]
                    found.append(
                        np.concatenate(
                            [
                                window[a - first : b - first]
                                for a, b in zip(starts[part], stops[part], strict=True)
                            ]
                        )
                    )
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise changed_file(self.path, error) from error
        return np.concatenate(found)


Dataset = Plain | Packed


def _stretches(stored: Any) -> tuple[Host, Host] | None:
    """Find where an HDF5 dataset lies, if every byte of it is there as it is."""
    if (
        stored.id.get_create_plist().get_nfilters()
        or stored.is_virtual
        or stored.external
        or stored.file.userblock_size
    ):
        return None
    if stored.chunks is None:
        place = stored.id.get_offset()
        return None if place is None else (np.zeros(1, int), np.array([place]))
    if stored.chunks[1:] != stored.shape[1:] or not hasattr(stored.id, "chunk_iter"):
        return None
    chunks: list[tuple[int, int]] = []
    stored.id.chunk_iter(lambda chunk: chunks.append((chunk.chunk_offset[0], chunk.byte_offset)))
    if not chunks or len(chunks) != -(-stored.shape[0] // stored.chunks[0]):
        return None
    starts, places = np.array(sorted(chunks)).T
    starts = starts * (stored.nbytes // stored.shape[0])
    is_new = np.append(True, np.diff(places) != np.diff(starts))
    return starts[is_new], places[is_new]


def dataset_of(stored: Any, path: Path) -> Dataset:
    """Describe an open HDF5 dataset or Zarr array of the file or folder `path`."""
    if path.is_dir():
        return Packed(path, stored.name.lstrip("/"), stored.shape, stored.dtype, None)
    if (stretches := _stretches(stored)) is None:
        return Packed(path, stored.name, stored.shape, stored.dtype, Stamp.of(path))
    return Plain(path, stored.shape, stored.dtype, *stretches, Stamp.of(path))


def read_whole(stored: Any, path: Path | None, dtype: DTypeLike) -> Host:
    """Read an open HDF5 dataset or Zarr array as `dtype`. `path` is None if it is in no file of its own."""
    if path is not None and stored.nbytes > _PIECE and isinstance(found := dataset_of(stored, path), Plain):
        return found.whole(dtype)
    if hasattr(stored, "read_direct"):  # HDF5 can convert while it reads
        return stored.astype(dtype)[:]
    return stored[:].astype(dtype, copy=False)
