"""The stages of one fit: their timing, their progress, and what happens when memory runs out.

A stage is a function of a backend and arrays that it does not change, so it can be repeated with
smaller tiles, moved to the CPU, saved, or sent to a worker. Its results may stay on the device.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from operator import itemgetter
from typing import Any

from gpucluster.execution import workers
from gpucluster.execution.checkpoints import Arrays, Store
from gpucluster.execution.progress import Progress
from gpucluster.execution.spans import row_spans
from gpucluster_backends.arrays import fetch_all, is_on_device
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.errors import JobTooLargeError
from gpucluster_backends.findings import Findings
from gpucluster_backends.protocol import Backend, R
from gpucluster_backends.selection import BackendFallbackWarning, gpu_required, select_backend

_SUMMED_SPANS = 4


class Run:
    """What all steps of one fit or job share: backend, seed, checkpoint, workers, timings and findings.

    It runs stages on `backend`, or on the CPU once the device has proved too small.
    """

    def __init__(
        self,
        backend: Backend,
        *,
        setting: str = "cpu",
        needs_gpu: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self.backend, self.findings = backend, backend.findings
        self._setting, self._needs_gpu = setting, needs_gpu or gpu_required()
        self._progress = progress
        self.seed = 0
        self._n_jobs: int | None = None
        self.store: Store | None = None
        self.store_opener: Callable[[], Store] | None = None
        self._client = workers.active_client()
        self._seconds: dict[tuple[str, str], float] = {}
        self._fell_back = self._is_inner = False

    @classmethod
    def start(
        cls,
        setting: str,
        n_jobs: int | None,
        cpu_seconds: float,
        *,
        needs_gpu: bool = False,
        progress: Progress | None = None,
        findings: Findings | None = None,
    ) -> "Run":
        """Choose the backend for work that would take about `cpu_seconds` on a CPU."""
        backend = select_backend(setting, n_jobs, cpu_seconds, needs_gpu=needs_gpu, findings=findings)
        run = cls(backend, setting=setting, needs_gpu=needs_gpu, progress=progress)
        run._n_jobs = n_jobs
        return run

    def successor(self) -> Callable[[], "Run"]:
        """Return what starts a run for work after this one has ended. It can be pickled."""
        return partial(Run.after, self._setting, self.backend.name, self._n_jobs)

    @classmethod
    def after(cls, setting: str, ended_on: str, n_jobs: int | None) -> "Run":
        """Start a run where an earlier one ended. If that fell back to the CPU, this does not warn again."""
        return cls.start("cpu" if ended_on == "cpu" else setting.replace("auto", "cuda"), n_jobs, 0.0)

    @classmethod
    @contextmanager
    def within(cls, backend: Backend) -> Iterator["Run"]:
        """Yield a run for the steps of one stage. Their time on the host counts as that stage's."""
        inner = cls(backend)
        inner._client, inner._is_inner = None, True
        yield inner
        backend.host_steps.clear()
        for (name, place), seconds in inner._seconds.items():
            if place != backend.name:
                backend.host_steps[name] = seconds

    @property
    def stages(self) -> list[dict[str, Any]]:
        """List each stage with where it ran and for how long."""
        return [
            {"stage": name, "backend": place, "seconds": round(seconds, 4)}
            for (name, place), seconds in self._seconds.items()
        ]

    @contextmanager
    def timed_apart(self) -> Iterator[list[dict[str, Any]]]:
        """Yield a list that gets the stages of this block when it ends. They stay out of `stages`."""
        others, self._seconds, own = self._seconds, {}, list[dict[str, Any]]()
        try:
            yield own
            own += self.stages
        finally:
            self._seconds = others

    def reconsider_backend(self, cpu_seconds: float) -> None:
        """Let `auto` take a GPU after all, now that the work is known to be larger."""
        if self._setting == "auto" and self.backend.name == "cpu" and not self._fell_back:
            self.backend = select_backend("auto", self.backend.threads, cpu_seconds, findings=self.findings)

    @property
    def has_workers(self) -> bool:
        return self._client is not None

    def without_workers(self) -> None:
        """Do this run's stages here, as when its data would take longer to send than to work on."""
        self._client = None

    @property
    def n_workers(self) -> int:
        """Count the processes that batches are spread over."""
        return 1 if self._client is None else workers.count(self._client)

    @property
    def in_steps(self) -> bool:
        """Tell whether batches are saved or shown as progress, so that several beat one large one."""
        return bool(self.store or self.store_opener or self._progress)

    def open_store(self) -> None:
        """Open the checkpoint now, if that was left until it is needed."""
        if self.store_opener is not None:
            with self.on_host("checkpoint"):
                self.store, self.store_opener = self.store_opener(), None

    def _record(self, name: str, place: str, started: float) -> None:
        self._seconds[name, place] = self._seconds.get((name, place), 0.0) + time.perf_counter() - started

    def _shown(self, name: str, n_batches: int = 1) -> AbstractContextManager[Callable[[], None]]:
        """Show a stage as progress, if that is wanted. The block gets a function that counts a batch."""
        return nullcontext(lambda: None) if self._progress is None else self._progress.stage(name, n_batches)

    @contextmanager
    def on_host(self, name: str) -> Iterator[None]:
        """Time work that runs on the host whatever the backend, less the stages within it."""
        started, recorded = time.perf_counter(), sum(self._seconds.values())
        with self._shown(name):
            yield
        self._record(name, "cpu", started + sum(self._seconds.values()) - recorded)

    def host_stage(self, name: str, function: Callable[..., R], *arguments: Any) -> R:
        """Run a stage that is too small to be worth a device."""
        if self.backend.name == "cpu":
            return self._attempt(name, function, arguments)
        with self.on_host(name), self.backend.host.active():
            return function(self.backend.host, *arguments)

    def stage(self, name: str, function: Callable[..., R], *arguments: Any) -> R:
        """Return `function(backend, *arguments)`."""
        with self._shown(name):
            return self._attempt(name, function, arguments)

    def _attempt(self, name: str, function: Callable[..., R], arguments: tuple[Any, ...]) -> R:
        started = time.perf_counter()
        while True:
            self.backend.host_steps.clear()
            if self._fell_back:
                arguments = fetch_all(arguments)
            try:
                with self.backend.active():
                    result = function(self.backend, *arguments)
                    self.backend.synchronize()  # so that no later stage is billed for this one's work
            except JobTooLargeError:
                raise
            except (MemoryError, RuntimeError) as error:
                if self._is_inner or not self.backend.is_out_of_memory(error):
                    raise
                if self.backend.shrink():
                    continue
                if isinstance(self.backend, CpuBackend) or (self._setting != "auto" and self._needs_gpu):
                    raise MemoryError(str(error)) from error
                message = f"The GPU ran out of memory in the stage '{name}' ({error}); finishing on the CPU."
                self.findings.add(message, BackendFallbackWarning)
                self.backend, self._fell_back = self.backend.host, True
            else:
                break
        for step, seconds in self.backend.host_steps.items():
            self._record(f"{name}: {step}", "cpu", time.perf_counter() - seconds)
            started += seconds
        self._record(name, self.backend.name, started)
        return result

    def saved_stage(self, name: str, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
        """Run a stage that returns a tuple of arrays, or take its result from the checkpoint."""
        return self.saved(name, lambda: self.stage(name, function, *arguments), function.__name__)

    def saved(self, name: str, work: Callable[[], Arrays], way: str = "") -> Arrays:
        """Do some stages that give a tuple of arrays, or take their result from the checkpoint."""
        started, keys = time.perf_counter(), self.store.keys(name, way, [()]) if self.store else []
        if self.store and (found := self.store.load(keys[0], self.findings)) is not None:
            self._record(name, "checkpoint", started)
            return found
        result = work()
        self.open_store()
        if self.store:
            self.store.save((keys or self.store.keys(name, way, [()]))[0], fetch_all(result))
        return result

    def over_rows(
        self, name: str, function: Callable[..., R], shared: tuple[Any, ...], n_rows: int
    ) -> list[R]:
        """Return `function(backend, *shared, span)` for spans that cover the rows: one, or some for
        each worker.
        """
        if self._client is None:
            return [self.stage(name, function, *shared, slice(0, n_rows))]
        spans = row_spans(n_rows, max(2, self.n_workers))
        found = dict(self._compute(name, function, shared, {at: (span,) for at, span in enumerate(spans)}))
        return [found.pop(at) for at in range(len(spans))]

    def sum_over_rows(
        self, name: str, function: Callable[..., Any], shared: tuple[Any, ...], n_rows: int
    ) -> Any:
        """Add up `function(backend, *shared, span)`, in the same order with workers and without."""
        tasks = {at: (span,) for at, span in enumerate(row_spans(n_rows, _SUMMED_SPANS))}
        terms = self._compute(name, function, shared, tasks)
        total = None
        for _, term in terms if self._client is None else sorted(terms, key=itemgetter(0)):
            total = term if total is None else self.added(name, total, term)
        return total

    def added(self, name: str, total: Any, term: Any) -> Any:
        """Add two results of stages where they lie."""
        return self.stage(name, _added, total, term)

    def in_order(
        self,
        name: str,
        function: Callable[..., Arrays],
        shared: tuple[Any, ...],
        tasks: Sequence[tuple[Any, ...]],
    ) -> Iterator[Arrays]:
        """Yield the results of tasks in their order, from workers or threads. They are too large to save."""
        if self._client is not None:
            found = dict(self._compute(name, function, shared, dict(enumerate(tasks))))
            yield from (found.pop(at) for at in range(len(tasks)))
            return

        def some(backend: Backend, given: tuple[Any, ...], part: Sequence[tuple[Any, ...]]) -> list[Arrays]:
            return backend.each(lambda task: function(backend, *given, *task), part)

        for at in range(0, len(tasks), step := self.backend.side_by_side):
            yield from self.stage(name, some, shared, tasks[at : at + step])

    def batches(
        self,
        name: str,
        function: Callable[..., Arrays],
        shared: tuple[Any, ...],
        tasks: Sequence[tuple[Any, ...]],
    ) -> Iterator[tuple[int, Arrays]]:
        """Yield (task number, `function(backend, *shared, *task)`) in any order.

        A task is small and has a stable `repr`, which names its result in the checkpoint.
        """
        keys = self.store.keys(name, function.__name__, tasks) if self.store else []
        waiting = []
        with self._shown(name, len(tasks)) as advance:
            for number in range(len(tasks)):
                started = time.perf_counter()
                found = self.store.load(keys[number], self.findings) if self.store else None
                if found is None:
                    waiting.append(number)
                    continue
                self._record(name, "checkpoint", started)
                advance()
                yield number, found
            for number, result in self._compute(name, function, shared, {at: tasks[at] for at in waiting}):
                self.open_store()
                if self.store:
                    keys = keys or self.store.keys(name, function.__name__, tasks)
                    self.store.save(keys[number], fetch_all(result))
                advance()
                yield number, result

    def _compute(
        self,
        name: str,
        function: Callable[..., R],
        shared: tuple[Any, ...],
        tasks: dict[int, tuple[Any, ...]],
    ) -> Iterator[tuple[int, R]]:
        if self._client is None or len(tasks) < 2:
            for number, task in tasks.items():
                yield number, self._attempt(name, function, (*shared, *task))
            return
        started = time.perf_counter()
        job = (self._setting, self._needs_gpu, name, function, fetch_all(shared))
        work = workers.Work(_on_worker, job, self._setting, self._needs_gpu)
        for number, (place, caveats, result) in workers.spread(self._client, work, tasks):
            for message, category in caveats.items():
                self.findings.add(message, category)
            self._record(name, f"dask {place}", started)
            started = time.perf_counter()
            yield number, result


def _added(backend: Backend, total: Any, term: Any) -> Any:
    if is_on_device(total) or is_on_device(term):
        return backend.resident(total) + backend.resident(term)
    return total + term


def _on_worker(
    backend: Backend, job: tuple[Any, ...], task: tuple[Any, ...]
) -> tuple[str, dict[str, type[Warning]], Any]:
    """Do one task, and return where it ran, its findings and its result."""
    setting, needs_gpu, name, function, shared = job
    run = Run(backend, setting=setting, needs_gpu=needs_gpu)
    result = run._attempt(name, function, (*shared, *task))
    # The worker's backend serves other tasks later, which must not inherit these.
    caveats, run.findings.categories = run.findings.categories, {}
    return run.backend.name, caveats, fetch_all(result)
