"""Choose workers by joblib's configuration, and those on this machine."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

from joblib import Parallel, effective_n_jobs, parallel
from joblib.externals.loky.process_executor import ShutdownExecutorError
from joblib.parallel import BatchedCalls, get_active_backend

from .._core.warn import warn
from .arguments import Function
from .calling import Outcome, run_task
from .cluster import Cluster
from .pickled import PickledFunction, StaleWorker
from .supervision import Packager, Portable, SupervisedFunction, end_processes
from .workers import SECONDS_PER_LOOK, Finished, Futures, Task, Workers


def choose_workers(
    f: Function, n_jobs: int | None, timeout: float | None = None, has_key: bool = False
) -> Workers:
    backend = get_active_backend()[0]
    kind = type(backend).__name__

    def package(f: Function, environment: dict[str, str] | None = None) -> Portable:
        pickled = PickledFunction(f, has_key, kind == "MultiprocessingBackend" and not timeout)
        return SupervisedFunction(pickled, timeout, environment) if timeout else pickled

    if any(each.__name__ == "DaskDistributedBackend" for each in type(backend).__mro__):
        return Cluster(f, backend, package)
    if (size := effective_n_jobs(n_jobs)) == 1:
        return _Supervisors(f, 1, package) if timeout else Workers(f)
    if getattr(backend, "uses_threads", False):
        if timeout:
            warn(
                f"timeout={timeout:g} has no effect, since a call in a thread cannot be ended. "
                "Use joblib's default backend, or Dask."
            )
        return _Joblib(f, size, None)
    if timeout and kind in ("LokyBackend", "MultiprocessingBackend"):
        thread_limits = backend._prepare_worker_env(size)
        return _Supervisors(f, size, partial(package, environment=thread_limits))
    pools = {"LokyBackend": _Loky, "MultiprocessingBackend": _Processes}
    return pools.get(kind, _Joblib)(f, size, package)


class _Pool(Futures):
    """Workers of a fixed number. Without `package` they share this process's f."""

    def __init__(self, f: Function, size: int, package: Packager | None) -> None:
        super().__init__(f)
        self.size = size
        self._package = package

    @cached_property
    def _call(self) -> Callable[..., Outcome]:
        return self._package(self._f).run if self._package else partial(run_task, self._f)


class _Joblib(_Pool):
    """A backend that is given its tasks directly, since Parallel wants them all in one loop."""

    def __init__(self, f: Function, size: int, package: Packager | None) -> None:
        super().__init__(f, size, package)
        self._stack = ExitStack()

    @cached_property
    def _backend(self) -> Any:
        backend = self._stack.enter_context(Parallel(self.size, max_nbytes=None))._backend
        backend.start_call()
        self._stack.callback(backend.stop_call)
        return backend

    def _submit(self, task: Task, **options: Any) -> Any:
        call, backend = self._call, self._backend
        calls = BatchedCalls([(call, task, options)], backend.get_nested_backend())
        submit = getattr(backend, "submit", None) or backend.apply_async  # before joblib 1.5
        future: Future[Outcome] = Future()

        def settle(retrieve: Callable[[Any], list[Outcome]], job: Any) -> None:
            try:
                future.set_result(retrieve(job)[0])
            except BaseException as error:
                future.set_exception(error)

        if backend.supports_retrieve_callback:
            submit(calls, callback=partial(settle, backend.retrieve_result_callback))
        else:
            retrieve = getattr(backend, "retrieve_result", lambda job: job.get())
            job = submit(calls, callback=lambda _: None)
            threading.Thread(target=settle, args=(retrieve, job), daemon=True).start()
        return future

    def _restart(self) -> None:
        self._backend.abort_everything(ensure_ready=True)

    def close(self) -> None:
        with self._stack:
            if self._running:  # after Ctrl-C, nobody waits for an hour's call
                self._backend.abort_everything(ensure_ready=False)


class _Loky(_Joblib):
    """Its workers outlive a fit. If they hold a stale module, they are replaced once."""

    _is_picky = True

    def submit(self, task: Task) -> None:
        if self._waiting:
            self._waiting.append(task)
        else:
            super().submit(task)

    def collect(self, seconds: float = SECONDS_PER_LOOK) -> Finished | None:
        if self._waiting and not self._running:  # so that no call is lost
            self._is_picky = False
            self._restart()
            while self._waiting:
                super().submit(self._waiting.popleft())
        finished = super().collect(seconds)
        if finished and isinstance(finished[1], StaleWorker) and self._is_picky:
            self._waiting.append(finished[0])
            return None
        return finished

    def _submit(self, task: Task, **options: Any) -> Any:
        try:
            return super()._submit(task, picky=self._is_picky)
        except ShutdownExecutorError:  # another user of joblib has asked for other workers
            self._restart()
            return super()._submit(task, picky=self._is_picky)


class _Processes(_Pool):
    """In place of multiprocessing's pool, which would wait for ever for a dead worker."""

    _pool: ProcessPoolExecutor | None = None

    def _submit(self, task: Task) -> Any:
        if self._pool is None:
            context = parallel.DEFAULT_MP_CONTEXT or multiprocessing.get_context()
            self._pool = ProcessPoolExecutor(self.size, context)
        return self._pool.submit(self._call, *task)

    def _restart(self) -> None:
        self.close()

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            for process in list(pool._processes.values()) if self._running else []:
                process.terminate()  # after Ctrl-C, nobody waits for an hour's call
            pool.shutdown(cancel_futures=True)


class _Supervisors(Futures):
    """For a timeout: threads that each wait for a process, which can be ended alone."""

    tasks_per_worker = 1

    def __init__(self, f: Function, size: int, package: Packager) -> None:
        super().__init__(f)
        self.size = size
        self._package, self._threads = package, ThreadPoolExecutor(size, "skhpgsg")
        self._portable: Portable | None = None

    def _submit(self, task: Task) -> Any:
        self._portable = self._portable or self._package(self._f)
        return self._threads.submit(self._portable.run, *task)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._portable is not None:
            end_processes(self._portable.token)
