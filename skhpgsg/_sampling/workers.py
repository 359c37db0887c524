"""What all kinds of workers have in common."""

import queue
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import Any

from .._core.jit import Array
from .arguments import Function
from .calling import Convention, Outcome, run_task
from .messages import WorkerDied
from .pickled import Unusable

Task = tuple[Array, Array, Convention, bool]  # the arguments of run_task after f
Finished = tuple[Task, Outcome | Exception]  # WorkerDied, or else no task can succeed

SECONDS_PER_LOOK = 1.0  # at the size of a cluster
_SECONDS_TO_FETCH = 30.0


class Workers:
    """This process alone. The others start nothing until there is a task.

    Tasks are submitted and collected one at a time, from one thread. `run` does so for a batch.
    """

    size = 1
    tasks_per_worker = 1
    n_to_grow = 0  # tasks that must wait for a worker, so that more workers may come

    def __init__(self, f: Function) -> None:
        self._f = f
        self._waiting: deque[Task] = deque()

    @property
    def n_in_flight(self) -> int:
        return len(self._waiting)

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def collect(self, seconds: float = SECONDS_PER_LOOK) -> Finished | None:
        """Return a task that has finished, or None if there is none in about this time."""
        task = self._waiting.popleft()
        return task, run_task(self._f, *task)

    def release(self) -> None:
        """Drop the workers' copies of the outcomes collected so far, once they are stored."""

    def attending(self) -> AbstractContextManager[None]:
        """Surround any stretch of time in which this thread waits for tasks."""
        return nullcontext()

    def run(self, tasks: Iterator[Task]) -> Iterator[Outcome]:
        """Yield outcomes as they arrive. If some will never come, raise after the others."""
        crash: Exception | None = None
        while True:
            room = max(self.tasks_per_worker * self.size - self.n_in_flight, 0)
            for task in islice(tasks, room if crash is None else 0):
                self.submit(task)
            if not self.n_in_flight:
                break
            if (finished := self.collect()) is None:
                continue
            if isinstance(result := finished[1], Outcome):
                yield result
            elif crash is None or isinstance(result, Unusable):
                crash = result
            self.release()
        if crash is not None:
            raise crash

    def close(self) -> None:
        pass


class Futures(Workers):
    """Workers that give a future for each task."""

    tasks_per_worker = 2  # one waits, so that no worker idles and an adaptive cluster grows

    def __init__(self, f: Function) -> None:
        super().__init__(f)
        self._running: dict[Any, Task] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @property
    def n_in_flight(self) -> int:
        return len(self._running) + len(self._waiting)

    def submit(self, task: Task) -> None:
        try:
            future = self._submit(task)
        except BrokenExecutor:  # the tasks that it held have failed with it
            self._restart()
            future = self._submit(task)
        self._running[future] = task
        future.add_done_callback(self._finished.put)

    def collect(self, seconds: float = SECONDS_PER_LOOK) -> Finished | None:
        try:
            future = self._finished.get(timeout=seconds)
        except queue.Empty:
            return None
        try:
            result = future.result(timeout=_SECONDS_TO_FETCH)
        except Exception as error:
            if isinstance(error, TimeoutError) and getattr(future, "status", "error") != "error":
                self._finished.put(future)  # lost with its Dask worker, and due to come again
                return None
            if (result := self._explain(error)) is not error:
                result.__cause__ = error
        return self._running.pop(future), result

    def _submit(self, task: Task) -> Any:
        raise NotImplementedError

    def _restart(self) -> None:
        raise NotImplementedError

    def _explain(self, error: Exception) -> Exception:
        if isinstance(error, BrokenExecutor):
            return WorkerDied()
        if isinstance(error, Unusable):
            return error
        return Unusable(
            f"A worker cannot take part: {error!r}. Give it the versions of Python, skhpgsg and "
            "the other packages that this process has."
        )
