"""Workers on a Dask cluster."""

import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any

from .._core.warn import warn
from ..exceptions import EvaluationError
from .arguments import Function
from .calling import Outcome
from .messages import WorkerDied
from .pickled import dumps, loads
from .supervision import Packager, Portable, SupervisedFunction, end_processes
from .workers import SECONDS_PER_LOOK, Finished, Futures, Task

_SECONDS_FOR_RESTARTS = 15.0  # a cluster that has lost its workers is given this long in silence
_JOBLIBS_TIMEOUT = 10  # its default for wait_for_workers_timeout, which no batch queue meets
_LARGE_BYTES = 100_000  # a larger f goes to each Dask worker once, not with each task
# Dask would run a deadly task four times, and clusters close workers that die again and again.
_MAX_STARTS, _DASKS_ALLOWED_FAILURES = 2, 3
_AFTER_DEATHS = (
    " Some died while they ran f, and a cluster may not replace those that die again and again. "
    "Scale it up. With timeout=, f runs in processes of its own, and cannot kill a worker."
)


class Cluster(Futures):
    """Dask, however few threads it has at the moment."""

    n_to_grow = 1  # an adaptive cluster asks for a worker only while a task has none

    def __init__(self, f: Function, backend: Any, package: Packager) -> None:
        super().__init__(f)
        self._package = package
        self._backend, self._client = backend, backend.client
        self._n_threads, self._looked_at = 0, -SECONDS_PER_LOOK
        self._last_alive: float | None = None
        self._first_look: float | None = None
        self._has_warned = self._is_attending = self._has_lost_a_worker = False
        self._journal = f"skhpgsg-{uuid.uuid4().hex}"
        self._notes: dict[int, list[str]] = {}  # each task's entry in the journal, by its id
        self._collected: list[list[str]] = []

    @property
    def size(self) -> int:  # type: ignore[override]
        if (now := time.monotonic()) - self._looked_at >= SECONDS_PER_LOOK:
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
            waiting = "The Dask cluster has no workers. Waiting for some to start; Ctrl-C stops."
            warn(waiting + _AFTER_DEATHS * self._has_lost_a_worker)

    @cached_property
    def _portable(self) -> Portable:
        return self._package(self._f)

    @cached_property
    def _argument(self) -> Any:
        # A task, unlike scattered data, is done again when its worker is lost.
        is_large = len(self._portable.data) > _LARGE_BYTES
        return self._send(partial(_itself, self._portable)) if is_large else self._portable

    @contextmanager
    def attending(self) -> Iterator[None]:
        """A fit inside a worker gives up its thread."""
        was_attending, self._is_attending = self._is_attending, True
        with nullcontext() if was_attending else self._backend.retrieval_context():
            try:
                yield
                return
            except WorkerDied as error:  # the fit may go on, and joblib would not take it back
                crash = error
            finally:
                self._is_attending = was_attending
        raise crash

    def run(self, tasks: Iterator[Task]) -> Iterator[Outcome]:
        with self.attending():
            yield from super().run(tasks)

    def collect(self, seconds: float = SECONDS_PER_LOOK) -> Finished | None:
        if (finished := super().collect(seconds)) is not None:
            self._collected.append(self._notes.pop(id(finished[0])))
        return finished

    def release(self) -> None:
        """Dask drops a result with its future. The journal's copy must be written over."""
        while self._collected and self._client.status == "running":
            with suppress(OSError):
                self._client.set_metadata(self._collected.pop(), _MAX_STARTS)

    def _submit(self, task: Task) -> Any:
        import dask

        is_default = (
            dask.config.get("distributed.scheduler.allowed-failures") == _DASKS_ALLOWED_FAILURES
        )
        entry = self._notes[id(task)] = [self._journal, uuid.uuid4().hex]
        return self._send(partial(_run_once, task, entry, is_default), self._argument)

    def _send(self, function: Callable[..., Any], *arguments: Any) -> Any:
        options = self._backend.submit_kwargs | {"key": f"skhpgsg-{uuid.uuid4().hex}"}
        return self._client.submit(function, *arguments, **options)

    def _explain(self, error: Exception) -> Exception:
        if type(error).__name__ in ("KilledWorker", "WorkerDied"):
            self._has_lost_a_worker = True
            return WorkerDied(is_to_blame=True)
        is_lost = isinstance(error, CancelledError | OSError)
        return _lost(error) if is_lost else super()._explain(error)

    def close(self) -> None:
        self._running.clear()  # Dask drops the tasks that no future refers to
        if vars(self).pop("_argument", None) is not None and self._client.status == "running":
            with suppress(OSError):
                self._client.set_metadata(self._journal, {})
                if isinstance(self._portable, SupervisedFunction):
                    self._client.run(end_processes, self._portable.token, on_error="ignore")


def _itself(f: Portable) -> Portable:
    return f


def _run_once(task: Task, entry: list[str], limits_starts: bool, f: Portable) -> Outcome:
    """Do a task, with a note on the scheduler, since Dask repeats all that a lost worker held."""
    from distributed import get_client

    client = get_client()
    note = client.get_metadata(entry, default=0)  # the number of starts, or the outcome
    if isinstance(note, bytes):
        return loads(note)
    if limits_starts and note >= _MAX_STARTS:
        raise WorkerDied
    client.set_metadata(entry, note + 1)
    outcome = f.run(*task)
    client.set_metadata(entry, dumps(outcome))
    return outcome


def _lost(error: Exception) -> EvaluationError:
    return EvaluationError(f"The Dask cluster is gone ({error!r:.200}). Connect to a running one.")
