"""Evaluate f without batches: points go out and values come in at any time."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.jit import Array
from .calling import Failure, Outcome
from .messages import WorkerDied
from .pickled import Unusable
from .sampler import Sampler
from .workers import SECONDS_PER_LOOK, Futures

# Points kept ready beyond one per worker, as a share of the values so far. More make a quick f
# cheaper to learn from, and are chosen on older knowledge.
_MOST_READY = 0.15


class StreamingSampler(Sampler):
    """Inside `streaming`, the caller gives `n_wanted` points to `exchange`, learns, and repeats."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._ready: deque[Array] = deque()  # groups of rows that no worker has yet
        self._unconfirmed: list[Outcome] = []  # good only if f turns out to take single points
        self._leader: int | None = None  # the row whose call is to show how f is called
        self._crash: Exception | None = None
        self._n_calls, self._seconds = 0, 0.0
        # The caller's longest pause, times the values by then: early ones, which compile, fade.
        self._weighted_pause, self._returned_at = 0.0, time.perf_counter()

    @contextmanager
    def streaming(self) -> Iterator[None]:
        """If the caller fails, the calls in flight are still recorded."""
        self._recorder.begin(np.empty((0, self._ledger.n_inputs)))
        self._must_verify = False  # a check has the workers to itself, so it is too late for one
        self._recorder.is_patient = True  # failures tend to arrive first
        with self._workers.attending():
            try:
                yield
            except BaseException as error:
                self._recorder.stop(error)
                with suppress(Exception):
                    self._salvage(waits=isinstance(error, Exception))
                raise

    def n_wanted(self, least: int) -> int:
        """Return how many points would bring the unfinished ones to `least`, or one per worker.

        On top come as many as the workers finish while the caller learns. That is none for a slow
        f, whose points are then chosen at the last moment.
        """
        size, n_values = self._workers.size, len(self._ledger)
        pause = self._weighted_pause / (1 + n_values)
        calls_per_second = size * self._n_calls / self._seconds if self._seconds else 0
        n_ready = int(min(pause * calls_per_second, size + _MOST_READY * n_values))
        return max(max(size, least) + n_ready + self._workers.n_to_grow - self._n_unfinished, 0)

    def exchange(self, points: Array) -> None:
        """Take new points. Return once some have a value, or a new worker has none."""
        pause = time.perf_counter() - self._returned_at
        self._weighted_pause = max(self._weighted_pause, pause * (1 + len(self._ledger)))
        rows = self._recorder.add(points)
        size, n_unfinished = self._workers.size, self._n_unfinished
        if self._store is not None and len(rows):
            self._take_from_store(self._store, rows)
        self._queue(rows[~self._recorder.is_done[rows]])
        while self._feed():
            has_news = self._n_unfinished < n_unfinished or self._workers.size > size
            may_return = has_news and not self._is_in_trouble
            if not self._take(0 if may_return else SECONDS_PER_LOOK) and may_return:
                break
        if self._is_in_trouble:
            self._recover()
        self._returned_at = time.perf_counter()

    @property
    def _n_unfinished(self) -> int:
        return len(self._recorder.unfinished)

    @property
    def _is_in_trouble(self) -> bool:
        recorder = self._recorder
        return bool(recorder.error or self._crash or self._misread or recorder.is_hopeless)

    def _queue(self, rows: Array) -> None:
        groups = self._split(rows) if self._convention.is_known else rows[:, None]
        self._ready.extend(groups)

    def _feed(self) -> bool:
        """Give the workers what they can hold, unless something is wrong. Say if they have work."""
        workers = self._workers
        most = 0 if self._is_in_trouble else workers.tasks_per_worker * workers.size
        while self._ready and workers.n_in_flight < most:
            rows, convention = self._ready.popleft(), self._convention
            if not convention.is_known:
                self._leader = rows[0] if self._leader is None else self._leader
                convention = replace(convention, may_repeat=self._leader == rows[0])
            workers.submit(self._start(rows, convention))
        return workers.n_in_flight > 0

    def _take(self, seconds: float) -> bool:
        """Handle one finished task, if there is any within this time."""
        if (finished := self._workers.collect(seconds)) is None:
            return False
        (_, rows, *_), result = finished
        is_to_blame = isinstance(result, WorkerDied) and result.is_to_blame
        if isinstance(result, Outcome):
            del self._in_flight[rows[0]]
            self._unconfirmed.append(result)
            self._n_calls, self._seconds = self._n_calls + len(rows), self._seconds + result.seconds
        elif is_to_blame and self._has_loaded and len(rows) == 1:
            self._handle_failure(Failure(self._in_flight.pop(rows[0]), result), True)
        elif self._crash is None or isinstance(result, Unusable):
            self._crash = result
        self._leader = None if self._leader == rows[0] else self._leader
        self._confirm()
        self._workers.release()
        return True

    def _confirm(self) -> None:
        """Receive the outcomes that are not in doubt, and then those that this has settled."""
        outcomes, self._unconfirmed = self._unconfirmed[::-1], []
        for outcome in outcomes:
            is_in_doubt = outcome.replies and outcome.convention.vectorized is None
            if not is_in_doubt or self._convention.vectorized is False:
                self._receive(outcome)
            elif self._convention.vectorized or self._leader is None:
                self._ready.appendleft(outcome.rows)
                self._leader = outcome.rows[0]
            else:
                self._unconfirmed.append(outcome)

    def _salvage(self, waits: bool) -> None:
        """Record the calls that have finished, or with `waits` all that have begun."""
        while isinstance(self._workers, Futures) and self._workers.n_in_flight:
            if not (self._take(SECONDS_PER_LOOK * waits) or waits):
                return

    def _recover(self) -> None:
        """No call is in flight any more. Raise, or else queue what is left undone."""
        crash, self._crash = self._crash, None
        if isinstance(crash, WorkerDied):
            self._find_crashing_points(crash)
        elif crash is not None:
            raise crash
        self._recorder.stop_if_hopeless()
        self._recorder.raise_if_stopped()
        self._reconsider()
        self._in_flight.clear()
        self._ready.clear()
        self._unconfirmed, self._leader = [], None
        self._queue(self._recorder.unfinished)
