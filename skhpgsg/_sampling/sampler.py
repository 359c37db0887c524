"""Evaluate f at batches of points, and record each value as it arrives."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from typing import Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._cache.store import Store
from .._core.jit import Array
from .._core.ledger import Ledger, finite_rows
from ..exceptions import CacheError, EvaluationError
from .calling import BadReply, BadShape, Failure, Function, Outcome, run_task

_SECONDS_PER_TASK = 0.1  # quicker calls travel in groups
_SECONDS_FOR_RESTARTS = 20.0  # in all, per fit
_MAX_FAILURES_AT_FIRST = 32
_KEPT = "Finished values are kept: fit again with warm_start=True to go on."


def describe_point(point: Array) -> str:
    return np.array2string(point, separator=", ", threshold=60, formatter={"all": "{}".format})


def is_hopeless(ledger: Ledger) -> bool:
    return len(ledger) >= _MAX_FAILURES_AT_FIRST and not ledger.n_outputs


def nothing_worked(ledger: Ledger, last_exception: BaseException | None = None) -> EvaluationError:
    how = f"raising {last_exception!r}" if last_exception else "returning NaN or inf"
    return EvaluationError(
        f"f failed at all {len(ledger)} points tried, {how}. The first was "
        f"x = {describe_point(ledger.points[0])}. Check f and the bounds."
    )


class Sampler:
    """A context manager that holds one pool of workers for a whole fit."""

    def __init__(
        self,
        f: Function,
        ledger: Ledger,
        *,
        vectorized: bool | None = None,
        n_jobs: int | None = None,
        skip_failures: bool = False,
        store: Store | None = None,
        on_progress: Callable[[], object] = lambda: None,
    ) -> None:
        self._f, self._ledger, self._store = f, ledger, store
        self._vectorized, self._n_jobs, self._skip = vectorized, n_jobs, skip_failures
        # A function of one point looks like a batch function if its very first call crashes.
        self._may_misread, self._misread = vectorized is None, False
        self._on_progress = on_progress
        self._seconds_per_call = np.inf
        self._seconds_to_wait = _SECONDS_FOR_RESTARTS
        self._error: BaseException | None = None
        self.last_exception: BaseException | None = None
        self._in_flight: dict[int, Array] = {}

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._n_workers = effective_n_jobs(self._n_jobs)
        if self._n_workers > 1:
            options = {"n_jobs": self._n_jobs, "batch_size": 1, "max_nbytes": None}
            try:
                pool = Parallel(return_as="generator_unordered", **options)
            except ValueError:  # a backend that returns whole batches only
                pool = Parallel(**options)
            self._pool = self._stack.enter_context(pool)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def evaluate(self, points: Array) -> None:
        """Put a value, or a failure, into the ledger for each of these new points."""
        rows = np.arange(len(points))
        if self._store is not None:
            rows = self._take_from_store(self._store, points)
        complete = len(self._ledger) + len(rows)
        while len(rows):
            try:
                self._run(points, [rows[:1]] if self._vectorized is None else self._split(rows))
            except BrokenExecutor as crash:
                self._find_crashing_points(points, crash)
            if self._misread:
                self._vectorized, self._misread, self._may_misread = None, False, False
            if len(self._ledger) == complete:
                return
            rows = rows[self._ledger.find(points[rows]) < 0]

    def _take_from_store(self, store: Store, points: Array) -> Array:
        """Record the stored values, and return the rows that remain."""
        stored = store.look_up(points)
        # A stored NaN is tried again unless failures are skipped: f may have been mended.
        usable = {row: v for row, v in stored.items() if self._skip or np.isfinite(v).all()}
        for width in sorted({len(values) for values in usable.values()}):
            rows = [row for row, values in usable.items() if len(values) == width]
            self._record(points[rows], np.array([usable[row] for row in rows]))
        self._raise_if_stopped()
        return np.setdiff1d(np.arange(len(points)), list(usable))

    def _split(self, rows: Array) -> Iterator[Array]:
        if self._vectorized:
            # Until f has worked once, a small trial spares a long search for the rows at fault.
            trial = 0 if self._ledger.n_outputs else 4
            parts = [rows[:trial], rows[trial:]]
            if self._n_workers > 1:
                parts[1:] = np.array_split(parts[1], self._n_workers)
            yield from filter(len, parts)
            return
        first = 0  # groups shrink towards the end, so that the workers finish together
        while first < len(rows):
            quick = _SECONDS_PER_TASK / self._seconds_per_call
            size = int(min(quick, (len(rows) - first) / (3 * self._n_workers)))
            size = max(size, 1) if self._store is None and self._ledger.n_outputs else 1
            yield rows[first : first + size]
            first += size

    def _run(self, points: Array, tasks: Iterable[Array]) -> None:
        def arguments() -> Iterator[tuple]:
            for rows in tasks:
                if self._error or self._misread:  # start no more, but collect what is running
                    return
                self._in_flight[rows[0]] = rows
                yield self._f, points[rows], rows, self._vectorized, not self._skip

        self._in_flight.clear()
        if self._n_workers > 1:
            self._wait_for_a_second_worker()
            outcomes = self._pool(delayed(run_task)(*each) for each in arguments())
        else:
            outcomes = (run_task(*each) for each in arguments())
        for outcome in outcomes:
            del self._in_flight[outcome.rows[0]]
            self._receive(points, outcome)
        self._raise_if_stopped()

    def _wait_for_a_second_worker(self) -> None:
        """Give a cluster time to replace a lost worker: with one left, joblib would call f here."""
        deadline = time.monotonic() + self._seconds_to_wait
        while self._seconds_to_wait and effective_n_jobs(self._n_jobs) == 1:
            time.sleep(0.1)
            self._seconds_to_wait = max(deadline - time.monotonic(), 0)

    def _find_crashing_points(self, points: Array, crash: BrokenExecutor) -> None:
        """A worker died and took the pool with it. Try the points that were in flight alone."""
        self._raise_if_stopped()
        if not self._skip or not self._in_flight:
            raise EvaluationError(
                f'A worker died while it ran f. {_KEPT} With on_error="skip", points that '
                "kill their worker count as failed."
            ) from crash
        for rows in np.concatenate(list(self._in_flight.values()))[:, None]:
            try:
                self._run(points, [rows])
            except BrokenExecutor as error:
                self._handle_failure(points, Failure(rows, error), has_convention=True)

    def _receive(self, points: Array, outcome: Outcome) -> None:
        self._vectorized = outcome.vectorized
        self._seconds_per_call = max(outcome.seconds / len(outcome.rows), 1e-9)
        replies = outcome.replies
        if len(replies) > 1 and len({values.shape[1] for _, values in replies}) == 1:
            replies = [
                (np.concatenate([r for r, _ in replies]), np.vstack([v for _, v in replies]))
            ]
        for rows, values in replies:
            accepted = self._record(points[rows], values)
            if self._store is not None:
                try:
                    self._store.save(points[rows[accepted]], values[accepted])
                except CacheError as error:
                    error.add_note(_KEPT)
                    self._stop(error)
        for failure in outcome.failures:
            self._handle_failure(points, failure, has_convention=outcome.vectorized is not None)

    def _record(self, points: Array, values: Array) -> Array:
        """Put values into the ledger, and return which rows went in."""
        finite = finite_rows(values)
        expected = self._ledger.n_outputs
        if finite.any() and expected not in (0, values.shape[1]):
            problem = f"it returned {values.shape[1]} outputs, but {expected} before"
            self._stop(_failed_at(points[finite.argmax()], f"{problem}. Return a fixed number."))
            return np.zeros(len(points), bool)
        if not (self._skip or finite.all()):
            problem = f"it returned {values[finite.argmin()].tolist()}"
            remedy = 'Mend f, narrow the bounds, or set on_error="skip".'
            self._stop(_failed_at(points[finite.argmin()], f"{problem}. {remedy}"))
        accepted = finite | self._skip
        self._ledger.record(points[accepted], values[accepted])
        self._on_progress()
        if is_hopeless(self._ledger):
            self._stop(nothing_worked(self._ledger, self.last_exception), self.last_exception)
        return accepted

    def _handle_failure(self, points: Array, failure: Failure, has_convention: bool) -> None:
        error, point = failure.error, points[failure.rows[0]]
        if not isinstance(error, Exception):
            self._stop(error)
        elif isinstance(error, BadShape) and self._may_misread and len(failure.rows) > 1:
            self._misread = True
        elif isinstance(error, BadReply):
            self._stop(_failed_at(point, f"{error}."))
        elif self._skip:
            self.last_exception = error
            self._record(point[None], np.full((1, 1), np.nan))
        elif not has_convention:
            error.add_note(f"f failed at its first point, x = {describe_point(point)}.")
            self._stop(error)
        else:
            batch = f"in a batch of {len(failure.rows)} that starts there, " * (
                len(failure.rows) > 1
            )
            problem = f'{batch}it raised {error!r}. Mend f, or set on_error="skip".'
            self._stop(_failed_at(point, problem), error)

    def _stop(self, error: BaseException, cause: BaseException | None = None) -> None:
        if cause is not None:
            error.__cause__ = cause
        if self._error is None or not isinstance(error, Exception):
            self._error = error

    def _raise_if_stopped(self) -> None:
        if self._error is not None:
            raise self._error


def _failed_at(point: Array, problem: str) -> EvaluationError:
    return EvaluationError(f"f failed at x = {describe_point(point)}: {problem} {_KEPT}")


def evaluate_at(
    f: Function, points: Array, store: Store | None, skip_failures: bool = False
) -> Array:
    """Return (n, n_outputs) values at points of the caller's choice, which may repeat."""
    ledger = Ledger(points.shape[1])
    with Sampler(f, ledger, skip_failures=skip_failures, store=store) as sampler:
        sampler.evaluate(np.unique(points + 0.0, axis=0))
    return ledger.values[ledger.find(points)]
