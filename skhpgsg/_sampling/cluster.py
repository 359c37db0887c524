"""Workers on a Dask cluster."""

import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from joblib import wrap_non_picklable_objects

from .._core.warn import warn
from ..exceptions import EvaluationError
from .arguments import Function
from .calling import Outcome
from .messages import WorkerDied
from .parcel import Parcel
from .workers import SECONDS_PER_LOOK, Futures, Task, unusable

_SECONDS_FOR_RESTARTS = 15.0  # a cluster that has lost its workers is given this long in silence
_JOBLIBS_TIMEOUT = 10  # its default for wait_for_workers_timeout, which no batch queue meets
_LARGE_BYTES = 100_000  # a larger f goes to each Dask worker once, not with each task
# Dask would run a deadly task four times, and clusters close workers that die again and again.
_MAX_STARTS, _DASKS_ALLOWED_FAILURES = 2, 3


class Cluster(Futures):
    """Dask, however few threads it has at the moment."""

    def __init__(self, f: Function, backend: Any) -> None:
        super().__init__(f)
        self._backend, self._client = backend, backend.client
        self._n_threads, self._looked_at = 0, -SECONDS_PER_LOOK
        self._last_alive: float | None = None
        self._first_look: float | None = None
        self._has_warned = False
        self._journal = f"skhpgsg-{uuid.uuid4().hex}"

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
            warn("The Dask cluster has no workers. Waiting for some to start; Ctrl-C stops.")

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
        import dask

        is_default = (
            dask.config.get("distributed.scheduler.allowed-failures") == _DASKS_ALLOWED_FAILURES
        )
        entry = [self._journal, uuid.uuid4().hex]
        return self._send(partial(_run_once, task, entry, is_default), self._parcel)

    def _send(self, function: Callable[..., Any], *arguments: Any) -> Any:
        options = self._backend.submit_kwargs | {"key": f"skhpgsg-{uuid.uuid4().hex}"}
        return self._client.submit(function, *arguments, **options)

    def _explain(self, error: Exception) -> Exception:
        if type(error).__name__ in ("KilledWorker", "WorkerDied"):
            return WorkerDied(is_to_blame=True)
        return _lost(error) if isinstance(error, CancelledError | OSError) else unusable(error)

    def close(self) -> None:
        self._running.clear()  # Dask drops the tasks that no future refers to
        if vars(self).pop("_parcel", None) is not None and self._client.status == "running":
            with suppress(OSError):
                self._client.set_metadata(self._journal, {})


def _itself(parcel: Parcel) -> Parcel:
    return parcel


def _run_once(task: Task, entry: list[str], limits_starts: bool, parcel: Parcel) -> Outcome:
    """Do a task, with a note on the scheduler, since Dask repeats all that a lost worker held."""
    from distributed import get_client

    client = get_client()
    note = client.get_metadata(entry, default=0)  # the number of starts, or the outcome
    if isinstance(note, bytes):
        return pickle.loads(note)
    if limits_starts and note >= _MAX_STARTS:
        raise WorkerDied
    client.set_metadata(entry, note + 1)
    outcome = parcel.run(*task)
    client.set_metadata(entry, pickle.dumps(wrap_non_picklable_objects(outcome, False)))
    return outcome


def _lost(error: Exception) -> EvaluationError:
    return EvaluationError(f"The Dask cluster is gone ({error!r:.200}). Connect to a running one.")
