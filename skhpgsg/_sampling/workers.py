"""The places where f can run, as joblib's configuration chooses them."""

import multiprocessing
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import islice
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, parallel
from joblib.parallel import get_active_backend

from .._core.jit import Array
from ..exceptions import EvaluationError
from .arguments import Function
from .calling import Convention, Outcome, run_task
from .messages import WorkerDied
from .parcel import OtherCode, Parcel, Unusable

Task = tuple[Array, Array, Convention, bool]  # the arguments of run_task after f

_TASKS_PER_WORKER = 2  # one waits, so that no worker idles and an adaptive cluster grows
_SECONDS_PER_LOOK = 1.0  # at the size of a cluster
_SECONDS_FOR_RESTARTS = 15.0  # a cluster that has lost its workers is given this long in silence
_JOBLIBS_TIMEOUT = 10  # its default for wait_for_workers_timeout, which no batch queue meets
_LARGE_BYTES = 100_000  # a larger f goes to each Dask worker once, not with each task


class Workers:
    """This process alone. The others start nothing until there is a task."""

    size = 1

    def __init__(self, f: Function) -> None:
        self._f = f

    def run(self, tasks: Iterator[Task]) -> Iterator[Outcome]:
        """Yield outcomes as they arrive. Raise WorkerDied if some will never come."""
        return (run_task(self._f, *task) for task in tasks)

    def close(self) -> None:
        pass


def choose_workers(f: Function, n_jobs: int | None) -> Workers:
    backend = get_active_backend()[0]
    kinds = {kind.__name__ for kind in type(backend).__mro__}
    if "DaskDistributedBackend" in kinds:
        return _Cluster(f, backend)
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


class _Futures(Workers):
    """Workers that are given tasks directly, since joblib would wait for ever for a dead one."""

    def __init__(self, f: Function) -> None:
        super().__init__(f)
        self._running: set[Any] = set()

    def run(self, tasks: Iterator[Task]) -> Iterator[Outcome]:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        crash: Exception | None = None
        while True:
            room = max(_TASKS_PER_WORKER * self.size - len(self._running), 0)
            for task in islice(tasks, room if crash is None else 0):
                try:
                    future = self._submit(task)
                except BrokenExecutor as error:
                    crash = error
                    break
                self._running.add(future)
                future.add_done_callback(finished.put)
            if not self._running:
                break
            try:
                future = finished.get(timeout=_SECONDS_PER_LOOK)
            except queue.Empty:
                continue
            self._running.remove(future)
            try:
                outcome = future.result()
            except Exception as error:  # the other calls may still finish
                crash = error if crash is None or isinstance(error, Unusable) else crash
            else:
                yield outcome
        if crash is not None:
            raise self._explain(crash) from crash

    def _submit(self, task: Task) -> Any:
        raise NotImplementedError

    def _explain(self, error: Exception) -> Exception:
        raise NotImplementedError


class _Processes(_Futures):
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
        return WorkerDied() if isinstance(error, BrokenExecutor) else _unusable(error)

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            for process in list(pool._processes.values()) if self._running else []:
                process.terminate()  # after Ctrl-C, nobody waits for an hour's call
            pool.shutdown(cancel_futures=True)


class _Cluster(_Futures):
    """Dask, however few threads it has at the moment."""

    def __init__(self, f: Function, backend: Any) -> None:
        super().__init__(f)
        self._backend, self._client = backend, backend.client
        self._n_threads, self._looked_at = 0, -_SECONDS_PER_LOOK
        self._last_alive: float | None = None
        self._first_look: float | None = None
        self._has_warned = False

    @property
    def size(self) -> int:  # type: ignore[override]
        if (now := time.monotonic()) - self._looked_at >= _SECONDS_PER_LOOK:
            try:
                self._n_threads, self._looked_at = sum(self._client.nthreads().values()), now
            except Exception as error:
                raise _lost(error) from error
            if self._n_threads:
                self._last_alive = now
            else:
                self._wait_for_workers(now)
        return max(self._n_threads, 1)

    def _wait_for_workers(self, now: float) -> None:
        self._first_look = self._first_look or now
        limit = self._backend.wait_for_workers_timeout
        waited = now - (self._last_alive or self._first_look)
        if limit and limit != _JOBLIBS_TIMEOUT and waited > limit:
            raise TimeoutError(
                f"The Dask cluster has had no worker for {limit} s. Start some, or raise "
                "wait_for_workers_timeout."
            )
        is_restarting = self._last_alive and waited < _SECONDS_FOR_RESTARTS
        if not (self._has_warned or is_restarting):
            self._has_warned = True
            warnings.warn(
                "The Dask cluster has no workers. Waiting for some to start; Ctrl-C stops.",
                stacklevel=2,
            )

    @cached_property
    def _parcel(self) -> Any:
        parcel = Parcel(self._f)
        # A task, unlike scattered data, is done again when its worker is lost.
        return self._send(partial(_itself, parcel)) if len(parcel.data) > _LARGE_BYTES else parcel

    def run(self, tasks: Iterator[Task]) -> Iterator[Outcome]:
        with self._backend.retrieval_context():  # a fit inside a worker gives up its thread
            try:
                yield from super().run(tasks)
                return
            except WorkerDied as error:
                crash = error
        raise crash

    def _submit(self, task: Task) -> Any:
        return self._send(partial(_run_parcel, task), self._parcel)

    def _send(self, function: Callable[..., Any], *arguments: Any) -> Any:
        options = self._backend.submit_kwargs | {"key": f"skhpgsg-{uuid.uuid4().hex}"}
        return self._client.submit(function, *arguments, **options)

    def _explain(self, error: Exception) -> Exception:
        if type(error).__name__ == "KilledWorker":
            return WorkerDied(is_to_blame=True)
        return _lost(error) if isinstance(error, CancelledError | OSError) else _unusable(error)

    def close(self) -> None:
        self._running.clear()  # Dask drops the tasks that no future refers to
        vars(self).pop("_parcel", None)


def _itself(parcel: Parcel) -> Parcel:
    return parcel


def _run_parcel(task: Task, parcel: Parcel) -> Outcome:
    return parcel.run(*task)


def _lost(error: Exception) -> EvaluationError:
    return EvaluationError(f"The Dask cluster is gone ({error!r:.200}). Connect to a running one.")


def _unusable(error: Exception) -> Exception:
    if isinstance(error, OtherCode):
        return Unusable(*error.args)  # these workers cannot be replaced from here
    return Unusable(
        f"A worker cannot take part: {error!r}. Give it the versions of Python, skhpgsg and the "
        "other packages that this process has."
    )
