"""What a job holds while it runs: a checkpoint, a Dask cluster, and the rule about GPUs."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from gpucluster.app.io.paths import paths_in
from gpucluster.app.io.results.folder import checkpoint_place, claimed
from gpucluster.app.job.annotations import ItemAnnotations
from gpucluster.app.job.input import Input
from gpucluster.app.job.job import Job, files_read, settings_of
from gpucluster.app.job.options import bytes_in
from gpucluster.execution.checkpoints import Store, discard, enclosing_folder, own_files, saved_version
from gpucluster.execution.costs import SECONDS_PER_ENTRY
from gpucluster.execution.progress import Progress, is_watched
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import Anywhere, is_on_device
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import is_attainable, limited_memory
from gpucluster_backends.selection import (
    parse_backend,
)

_SECONDS_UNSHOWN = 2.0
"""A job that ends sooner shows no progress."""
_CONNECT_SECONDS = 4
_NO_EFFECT_ON_CLUSTERS = (
    *("labels", "label_column", "survival", "covariates", "sample", "feature_annotations", "gene_sets"),
    *("k_range", "n_markers", "export", "report"),
)
_SINCE_RELEASE_3 = ("cofactor", "stability", "obsp")
"""Settings that count only if they are given, so that an earlier checkpoint is still the same job's."""


def cpu_seconds(source: Any) -> float:
    """Guess the time that preparing the input takes on a CPU, for `backend="auto"`."""
    if paths := paths_in(source):
        files = [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]
        return 2e-8 * sum(file.stat().st_size for file in files)
    matrix = getattr(source, "X", source)
    if is_on_device(matrix):
        return float("inf")
    size = getattr(matrix, "size", None)  # a tensor's is a method, and Dask may not know its own yet
    if not isinstance(size, Real):
        size = np.prod(getattr(matrix, "shape", 0), dtype=float)
    return 0.0 if np.isnan(float(size)) else SECONDS_PER_ENTRY * float(size)


@contextmanager
def destination(job: Job) -> Iterator[None]:
    """Hold a job's `out`, if it has one, and refuse to discard an earlier run's checkpoint unasked."""
    if not job.out:
        yield
        return
    with claimed(job.out, force=job.force, reads=files_read(job)):
        folder = checkpoint_place(job.out)
        own = own_files(folder)
        is_foreign = folder.exists() and (not folder.is_dir() or (any(folder.iterdir()) and not own))
        if is_foreign or ((folder / "job.json").exists() and folder / "job.json" not in own):
            raise InputError(
                f"{folder} is in the way of this run's checkpoint. Move it, or give another --out."
            )
        if _has_batches(folder) and not (job.resume or job.force):
            raise InputError(
                f"{folder} holds an interrupted run. Add --resume to go on with it, or --force to "
                f"start afresh."
            )
        yield


def _has_batches(folder: Path) -> bool:
    return any(path.suffix == ".npz" for path in own_files(folder))


def _decisive_settings(job: Job) -> dict[str, Any]:
    return {
        name: value
        for name, value in settings_of(job).items()
        if name not in _NO_EFFECT_ON_CLUSTERS and (value is not None or name not in _SINCE_RELEASE_3)
    }


@contextmanager
def saving(job: Job, source: Input, metadata: ItemAnnotations, run: Run) -> Iterator[None]:
    """Keep a checkpoint until a job with an `out` has ended well."""
    if not job.out:
        yield
        return
    folder = checkpoint_place(job.out)
    if not (job.resume and _has_batches(folder)):
        discard(folder)

    def open_store() -> Store:
        is_earlier = saved_version(folder / "job.json") < 3  # those knew all input by its SHA-256
        identity = source.sha256.result() if is_earlier or source.stamp is None else source.stamp
        parts = {"input": identity, "settings": _decisive_settings(job)}
        renamed = None if source.stamp is None else {"input": source.stamp}
        store = Store(folder, "job", parts, job.seed, renamed)
        # The settings only name the annotations, whose contents may have been edited since.
        store.depend_on((metadata.rows, metadata.batches, metadata.protected, metadata.given))
        if source.table.levelled or any(file.genes is not None for file in source.files):
            store.depend_on([(own.factor, own.offsets, own.probes) for own in source.platforms])
        return store

    try:
        run.store_opener = open_store  # a new run need not wait for the digest until it has something to save
        if job.resume:
            run.open_store()
        yield
    except BaseException:
        if not _has_batches(folder):
            discard(folder)
        raise
    discard(folder)


def use_callers_checkpoint(job: Job, prepared: Anywhere, run: Run) -> None:
    """Let a job without an `out` save its clustering in an enclosing `checkpoint` block."""
    if not job.out and (folder := enclosing_folder()):
        parts = {"input": prepared, "settings": _decisive_settings(job)}
        run.store = Store(folder, f"{job.method}_job", parts, job.seed)


def backend_setting(job: Job) -> str:
    """Return the backend that a job asks for, which is CUDA if it requires a GPU."""
    kind, device = parse_backend(job.backend)
    if job.require_gpu and kind == "cpu":
        raise InputError("--require-gpu and --backend cpu contradict each other.")
    return "cuda" if job.require_gpu and device is None else job.backend


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Make the Dask cluster at `address`, if any, joblib's backend."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError('--scheduler needs Dask: pip install ".[dask]" in the checkout.') from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Check the address, and that it is running."
        ) from error
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=0):
        yield


@contextmanager
def held(job: Job, *, shows_progress: bool) -> Iterator[Run]:
    """Take all that a job needs, and yield its run."""
    limit = bytes_in(job.memory_limit)
    with np.errstate(all="ignore"), limited_memory(limit), destination(job):
        setting = backend_setting(job)
        with on_cluster(job.scheduler):
            progress = Progress(_SECONDS_UNSHOWN) if shows_progress and is_watched() else None
            run = Run.start(
                setting, job.n_jobs, cpu_seconds(job.input), needs_gpu=job.require_gpu, progress=progress
            )
            run.seed = job.seed
            if limit and not is_attainable(limit):
                run.findings.add(
                    "Python and its libraries alone take about 0.5 GB, so this memory_limit cannot be kept. "
                    "The run is held to 0.7 GB instead."
                )
            try:
                yield run
            finally:
                run.backend.release()
