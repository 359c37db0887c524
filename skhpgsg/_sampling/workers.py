"""What all kinds of workers have in common."""

import queue
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from itertools import islice
from typing import Any

from .._core.jit import Array
from .arguments import Function
from .calling import Convention, Outcome, run_task
from .parcel import OtherCode, Unusable

Task = tuple[Array, Array, Convention, bool]  # the arguments of run_task after f

_TASKS_PER_WORKER = 2  # one waits, so that no worker idles and an adaptive cluster grows
SECONDS_PER_LOOK = 1.0  # at the size of a cluster
_SECONDS_TO_FETCH = 30.0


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


class Futures(Workers):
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
                future = finished.get(timeout=SECONDS_PER_LOOK)
            except queue.Empty:
                continue
            self._running.remove(future)
            try:
                outcome = future.result(timeout=_SECONDS_TO_FETCH)
            except Exception as error:  # the other calls may still finish
                if isinstance(error, TimeoutError) and future.status != "error":
                    self._running.add(future)  # lost with its worker, and due to come again
                    finished.put(future)
                elif crash is None or isinstance(error, Unusable):
                    crash = error
            else:
                yield outcome
        if crash is not None:
            raise self._explain(crash) from crash

    def _submit(self, task: Task) -> Any:
        raise NotImplementedError

    def _explain(self, error: Exception) -> Exception:
        raise NotImplementedError


def unusable(error: Exception) -> Exception:
    if isinstance(error, OtherCode):
        return Unusable(*error.args)  # these workers cannot be replaced from here
    return Unusable(
        f"A worker cannot take part: {error!r}. Give it the versions of Python, skhpgsg and the "
        "other packages that this process has."
    )
