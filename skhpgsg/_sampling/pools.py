"""Choose workers by joblib's configuration."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, parallel
from joblib.parallel import get_active_backend

from .arguments import Function
from .calling import Outcome, run_task
from .cluster import Cluster
from .messages import WorkerDied
from .parcel import Parcel
from .workers import Futures, Task, Workers, unusable


def choose_workers(f: Function, n_jobs: int | None) -> Workers:
    backend = get_active_backend()[0]
    kinds = {kind.__name__ for kind in type(backend).__mro__}
    if "DaskDistributedBackend" in kinds:
        return Cluster(f, backend)
    if (size := effective_n_jobs(n_jobs)) == 1:
        return Workers(f)
    if type(backend).__name__ == "MultiprocessingBackend":
        return _Processes(f, size)
    return _Joblib(f, size, getattr(backend, "uses_threads", False))


class _Joblib(Workers):
    def __init__(self, f: Function, size: int, uses_threads: bool) -> None:
        super().__init__(f)
        self.size, self._uses_threads, self._stack = size, uses_threads, ExitStack()

    @cached_property
    def _call(self) -> Callable[..., Outcome]:
        return partial(run_task, self._f) if self._uses_threads else Parcel(self._f).run

    @cached_property
    def _pool(self) -> Parallel:
        options = {"n_jobs": self.size, "batch_size": 1, "max_nbytes": None}
        try:
            pool = Parallel(return_as="generator_unordered", **options)
        except ValueError:  # a backend that returns whole batches only
            pool = Parallel(**options)
        return self._stack.enter_context(pool)

    def run(self, tasks: Iterator[Task]) -> Iterator[Outcome]:
        call = delayed(self._call)
        try:
            yield from self._pool(call(*task) for task in tasks)
        except BrokenExecutor as crash:
            raise WorkerDied from crash

    def close(self) -> None:
        self._stack.close()


class _Processes(Futures):
    """In place of multiprocessing's pool, and started in the same way."""

    def __init__(self, f: Function, size: int) -> None:
        super().__init__(f)
        self.size = size
        self._pool: ProcessPoolExecutor | None = None

    @cached_property
    def _parcel(self) -> Parcel:
        return Parcel(self._f, by_reference=True)

    def _submit(self, task: Task) -> Any:
        if self._pool is None:
            context = parallel.DEFAULT_MP_CONTEXT or multiprocessing.get_context()
            self._pool = ProcessPoolExecutor(self.size, context)
        return self._pool.submit(self._parcel.run, *task)

    def _explain(self, error: Exception) -> Exception:
        self.close()
        return WorkerDied() if isinstance(error, BrokenExecutor) else unusable(error)

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            for process in list(pool._processes.values()) if self._running else []:
                process.terminate()  # after Ctrl-C, nobody waits for an hour's call
            pool.shutdown(cancel_futures=True)
