"""Save the finished batches of a fit, so that the same fit can take them up again.

A checkpoint is a folder. A job, or each estimator class, has one manifest, NAME.json, with the format
version, digests of the input and the settings, and the seed. Each batch is one NAME-KEY.npz, without
pickles.
"""

import hashlib
import json
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from gpucluster.version import __version__
from gpucluster_backends.arrays import fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings

FORMAT_VERSION = 3

_FORMAT_1_DEFAULTS = {"max_clusters": (None, 40), "neighbor_search": ("auto", "exact")}
"""Today's defaults, and the ones that format 1 recorded in their place."""
_SINCE_FORMAT_1 = {
    "resolution": None,
    **dict.fromkeys(("annotations", "batch", "columns", "label_column", "layer", "obsm")),
}
"""Settings that format 1 did not have, with the values at which a job is still the same job."""
_SINCE_FORMAT_2 = {"second_look": True, "subset": None, "protect": None, "given": None}
_OWN_NAME = re.compile(r"(?:job|\w+Clustering|KernelKMeans)(?P<key>-[0-9a-f]{24})?\.(?:json|npz|partial)")
_MANIFEST = re.compile(rb'\{"format_version": \d+, "input": "')
Arrays = tuple[Any, ...]

_folder: ContextVar[Path | None] = ContextVar("checkpoint", default=None)


class CheckpointError(InputError):
    """The checkpoint belongs to another job, or cannot be read. It is an `InputError`."""


@contextmanager
def checkpoint(folder: str | os.PathLike[str] | None) -> Iterator[None]:
    """Within this block, fits save their finished batches in `folder` and reuse those they find.

    One folder serves one fit of each estimator class. Other input or settings raise a `CheckpointError`.

    Parameters
    ----------
    folder : path or None
        It is made if need be, and stays until you delete it. None turns saving off.

    Examples
    --------
    >>> import tempfile
    >>> from gpucluster import PottsClustering
    >>> with tempfile.TemporaryDirectory() as folder, checkpoint(folder):
    ...     model = PottsClustering(n_sweeps=20).fit([[0], [1], [2], [50], [51], [52]])
    """
    token = _folder.set(None if folder is None else Path(folder))
    try:
        yield
    finally:
        _folder.reset(token)


def enclosing_folder() -> Path | None:
    """Return the folder of the `checkpoint` block that the caller is in."""
    return _folder.get()


def _as_in_format_2(value: Any) -> Any:
    """Return input or settings as format 2 would have hashed them."""
    if not isinstance(value, dict):
        return value
    return {
        name: own
        for name, own in value.items()
        if name not in _SINCE_FORMAT_2 or own != _SINCE_FORMAT_2[name]
    }


def _as_in_format_1(value: Any) -> Any:
    """Return input or settings as format 1 would have hashed them."""
    if isinstance(value, dict):
        kept = {
            name: own
            for name, own in value.items()
            if name not in _SINCE_FORMAT_1 or own != _SINCE_FORMAT_1[name]
        }
        for name, (today, then) in _FORMAT_1_DEFAULTS.items():
            if name in kept and kept[name] == today:
                kept[name] = then
        return {name: _as_in_format_1(own) for name, own in kept.items()}
    if isinstance(value, list | tuple):
        return [_as_in_format_1(part) for part in value]
    if type(value).__module__.startswith("gpucluster.") and hasattr(value, "get_params"):
        return type(value).__name__, _as_in_format_1(value.get_params(deep=False))
    return (
        fetch(value).astype(float)
        if getattr(value, "dtype", None) == np.float32 and value.ndim == 2
        else value
    )


def digest(value: Any) -> str:
    """Hash nested settings, estimators and arrays by their content."""
    value = fetch(value)
    if sparse.issparse(value):
        value = sparse.csr_array(value)
        value = (value.shape, value.indptr, value.indices, value.data)
    if hasattr(value, "get_params"):
        value = (type(value).__name__, value.get_params(deep=False))
    if isinstance(value, dict):
        value = sorted(value.items())
    if hasattr(value, "__array__") and np.ndim(value):
        array = np.ascontiguousarray(value)
        if array.dtype != object:
            return digest(
                (array.shape, array.dtype.str, hashlib.sha256(array.view(np.uint8).data).hexdigest())
            )
        value = repr(array.tolist())
    text = " ".join(map(digest, value)) if isinstance(value, list | tuple | range) else repr(value)
    return hashlib.sha256(text.encode()).hexdigest()


@contextmanager
def _whole(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all."""
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _is_manifest(path: Path) -> bool:
    """Tell whether a file is a manifest, be it cut short."""
    content = path.read_bytes()
    return _MANIFEST.match(content) is not None or b'{"format_version": 0, "input": "'.startswith(
        re.sub(rb"\d", b"0", content)
    )


def own_files(folder: Path) -> list[Path]:
    """List the files of a checkpoint folder that runs have written."""
    found = []
    for path in folder.iterdir() if folder.is_dir() else ():
        if (
            (name := _OWN_NAME.fullmatch(path.name))
            and path.is_file()
            and (name["key"] or _is_manifest(path))
        ):
            found.append(path)
    return found


def saved_version(manifest: Path) -> int:
    """Return a manifest's format; today's if there is none, or it is damaged."""
    try:
        return int(json.loads(manifest.read_bytes())["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        return FORMAT_VERSION


def discard(folder: Path) -> None:
    """Delete a checkpoint. Whatever else its folder holds stays."""
    for path in sorted(own_files(folder), key=lambda path: path.name == "job.json"):
        path.unlink()
    with suppress(OSError):
        folder.rmdir()


class Store:
    """The saved batches of one fit."""

    def __init__(
        self, folder: Path, name: str, parts: dict[str, Any], seed: int, renamed: dict[str, Any] | None = None
    ) -> None:
        """`renamed` gives the parts that are known otherwise from now on than an earlier format knew them."""
        self._folder, self._name, self._uses = folder, name, Counter[str]()
        manifest, identity = folder / f"{name}.json", {part: digest(value) for part, value in parts.items()}
        version, self.seed = FORMAT_VERSION, seed
        if manifest.exists():
            version, self.seed = self._check(manifest, identity, parts)
        identity |= {part: digest(value) for part, value in (renamed or {}).items()}
        self._identity: tuple[Any, ...] = (identity, self.seed, __version__)
        if not manifest.exists() or version < FORMAT_VERSION:
            folder.mkdir(parents=True, exist_ok=True)
            with _whole(manifest) as file:
                file.write(
                    json.dumps({"format_version": FORMAT_VERSION, **identity, "seed": self.seed}).encode()
                )

    def _check(self, manifest: Path, identity: dict[str, str], parts: dict[str, Any]) -> tuple[int, int]:
        """Return the format version and the seed of a manifest that belongs to this fit."""
        cure = f"Delete {self._folder} to start afresh."
        try:
            saved = json.loads(manifest.read_bytes())
            version, seed = int(saved["format_version"]), int(saved["seed"])
        except (ValueError, KeyError, TypeError) as error:
            raise CheckpointError(
                f"The checkpoint file {manifest} is truncated or damaged. {cure}"
            ) from error
        if version > FORMAT_VERSION:
            raise CheckpointError(f"The checkpoint is in format {version}, from a later gpucluster. {cure}")
        for part, value in parts.items():
            expected = identity[part]
            if version < 3:
                value = _as_in_format_2(value)
                expected = digest(_as_in_format_1(value) if version == 1 else value)
            if saved.get(part) != expected:
                raise CheckpointError(f"The checkpoint was made with other {part}. {cure}")
        return version, seed

    def depend_on(self, values: Any) -> None:
        """Reuse only the batches that were saved with these same values."""
        self._identity = (*self._identity, digest(values))

    def keys(self, stage: str, function: str, tasks: Sequence[Any]) -> list[str]:
        """Name the results of a stage's next tasks. Another backend may do it by another `function`."""
        self._uses[stage] += 1
        return [
            digest((self._identity, stage, self._uses[stage], function, repr(task)))[:24] for task in tasks
        ]

    def _path(self, key: str) -> Path:
        return self._folder / f"{self._name}-{key}.npz"

    def load(self, key: str, findings: Findings) -> Arrays | None:
        """Return a saved batch; None if there is none or it fails its checksum."""
        if not (path := self._path(key)).exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                return tuple(saved[f"arr_{number}"] for number in range(len(saved.files)))
        except (zipfile.BadZipFile, ValueError, EOFError, KeyError, OSError, NotImplementedError):
            findings.add(f"The checkpoint file {path} is truncated or damaged; redoing that batch.")
            return None

    def save(self, key: str, arrays: Arrays) -> None:
        with _whole(self._path(key)) as file:
            np.savez(file, *arrays)
