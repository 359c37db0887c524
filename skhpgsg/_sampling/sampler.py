"""Evaluate f at batches of points, and record each value as it arrives."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from dataclasses import replace
from typing import Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._cache.store import Store
from .._core.jit import Array
from .._core.ledger import Labels, Ledger, finite_rows
from ..exceptions import CacheError, EvaluationError
from .arguments import Function, find_keywords
from .calling import FAILURES, Convention, Failure, Outcome, Reply, run_task
from .labels import BadReply, BadShape, positions

_SECONDS_PER_TASK = 0.1  # quicker calls travel in groups
_SECONDS_FOR_RESTARTS = 20.0  # in all, per fit
_MAX_FAILURES_AT_FIRST = 32
_KEPT = "Finished values are kept: fit again with warm_start=True to go on."


def describe_point(point: Array, names: Sequence[str] | None = None) -> str:
    """Return what follows "x = " in a message."""
    if names is not None and len(point) <= 60:
        return str(dict(zip(map(str, names), point.tolist(), strict=True)))
    return np.array2string(point, separator=", ", threshold=60, formatter={"all": "{}".format})


def is_hopeless(ledger: Ledger) -> bool:
    return len(ledger) >= _MAX_FAILURES_AT_FIRST and not ledger.n_outputs


def nothing_worked(
    ledger: Ledger,
    last_exception: BaseException | None = None,
    input_names: Sequence[str] | None = None,
) -> EvaluationError:
    how = f"raising {last_exception!r}" if last_exception else "returning NaN or inf"
    return EvaluationError(
        f"f failed at all {len(ledger)} points tried, {how}. The first was "
        f"x = {describe_point(ledger.points[0], input_names)}. Check f and the bounds."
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
        input_names: Sequence[str] | None = None,
        on_progress: Callable[[], object] = lambda: None,
    ) -> None:
        self._f, self._ledger, self._store = f, ledger, store
        self._names, self._n_jobs, self._skip = input_names, n_jobs, skip_failures
        self._convention = Convention(vectorized, find_keywords(f, input_names))
        if store is not None and (keywords := self._convention.keywords) is not None:
            store.name_inputs(keywords.names, any_order=keywords.certain)
        self._row_that_orders = -1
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
        self._row_that_orders = -1 if self._ledger.output_names else len(points)
        if self._store is not None:
            rows = self._take_from_store(self._store, points)
        complete = len(self._ledger) + len(rows)
        while len(rows):
            try:
                self._run(points, self._split(rows) if self._convention.is_known else [rows[:1]])
            except BrokenExecutor as crash:
                self._find_crashing_points(points, crash)
            if self._misread:
                self._convention = replace(self._convention, vectorized=None)
                self._misread = self._may_misread = False
            if len(self._ledger) == complete:
                return
            rows = rows[self._ledger.find(points[rows]) < 0]

    def _take_from_store(self, store: Store, points: Array) -> Array:
        """Record the stored values, and return the rows that remain."""
        stored = store.look_up(points)
        # A stored NaN is tried again unless failures are skipped: f may have been mended.
        usable = {row: v for row, v in stored.items() if self._skip or np.isfinite(v[0]).all()}
        for reply in _join(
            Reply(np.array([row]), v[None], labels) for row, (v, labels) in usable.items()
        ):
            self._record(points, reply)
        self._raise_if_stopped()
        return np.setdiff1d(np.arange(len(points)), list(usable))

    def _split(self, rows: Array) -> Iterator[Array]:
        if self._convention.vectorized:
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
                yield self._f, points[rows], rows, self._convention, not self._skip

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
        self._convention = outcome.convention
        self._seconds_per_call = max(outcome.seconds / len(outcome.rows), 1e-9)
        for reply in _join(outcome.replies):
            rows, values, labels = reply
            accepted = self._record(points, reply)
            if self._store is not None:
                try:
                    self._store.save(points[rows[accepted]], values[accepted], labels)
                except CacheError as error:
                    error.add_note(_KEPT)
                    self._stop(error)
        for failure in outcome.failures:
            self._handle_failure(points, failure, has_convention=outcome.convention.is_known)

    def _align(self, values: Array, labels: Labels, row: int) -> Array:
        """Put columns in the order of the batch's first success, whichever arrives first."""
        ledger, known = self._ledger, self._ledger.output_names
        if known is None or not (ledger.n_outputs or self._row_that_orders < 0):
            if ledger.n_outputs in (0, len(labels.names)):
                ledger.output_names, self._row_that_orders = list(labels.names), row
            return values
        if len(known) == len(labels.names) and not (
            labels.from_dict or set(known) == set(labels.names)
        ):
            warnings.warn(
                f"The labels of f's outputs, {known} at first, change from point to point, so "
                "the outputs go by position. If that is meant, return .to_numpy().",
                stacklevel=2,
            )
            return values
        columns = positions(labels.names, known)
        if row < self._row_that_orders:
            ledger.reorder_outputs(labels.names, positions(known, labels.names))
            self._row_that_orders = row
            return values
        return values[:, columns]

    def _record(self, batch: Array, reply: Reply, raised: bool = False) -> Array:
        """Put values into the ledger, and return which rows went in."""
        points, values = batch[reply.rows], reply.values
        finite = finite_rows(values)
        if reply.labels is not None and finite.any():
            try:
                values = self._align(values, reply.labels, reply.rows[finite].min())
            except BadReply as bad:
                self._stop(self._failed_at(points[finite.argmax()], f"it returned {bad}."))
                return np.zeros(len(points), bool)
        expected = self._ledger.n_outputs
        if finite.any() and expected not in (0, values.shape[1]):
            problem = f"it returned {values.shape[1]} outputs, but {expected} before"
            self._stop(
                self._failed_at(points[finite.argmax()], f"{problem}. Return a fixed number.")
            )
            return np.zeros(len(points), bool)
        if not (self._skip or finite.all()):
            problem = f"it returned {values[finite.argmin()].tolist()}"
            remedy = 'Mend f, narrow the bounds, or set on_error="skip".'
            self._stop(self._failed_at(points[finite.argmin()], f"{problem}. {remedy}"))
        accepted = finite | self._skip
        self._ledger.record(points[accepted], values[accepted], raised)
        self._on_progress()
        if is_hopeless(self._ledger):
            self._stop(
                nothing_worked(self._ledger, self.last_exception, self._names), self.last_exception
            )
        return accepted

    def _handle_failure(self, points: Array, failure: Failure, has_convention: bool) -> None:
        error, point = failure.error, points[failure.rows[0]]
        if not isinstance(error, FAILURES):
            self._stop(error)
        elif isinstance(error, BadShape) and self._may_misread and len(failure.rows) > 1:
            self._misread = True
        elif isinstance(error, BadReply):
            self._stop(self._failed_at(point, f"it returned {error}."))
        elif self._skip:
            self.last_exception = error
            self._record(points, Reply(failure.rows[:1], np.full((1, 1), np.nan), None), True)
        elif not has_convention and isinstance(error, Exception):
            error.add_note(
                f"f failed at its first point, x = {describe_point(point, self._names)}."
            )
            self._stop(error)
        else:
            batch = f"in a batch of {len(failure.rows)} that starts there, " * (
                len(failure.rows) > 1
            )
            problem = f'{batch}it raised {error!r}. Mend f, or set on_error="skip".'
            self._stop(self._failed_at(point, problem), error)

    def _stop(self, error: BaseException, cause: BaseException | None = None) -> None:
        if cause is not None:
            error.__cause__ = cause
        if self._error is None or not isinstance(error, FAILURES):
            self._error = error

    def _raise_if_stopped(self) -> None:
        if self._error is not None:
            raise self._error

    def _failed_at(self, point: Array, problem: str) -> EvaluationError:
        return EvaluationError(
            f"f failed at x = {describe_point(point, self._names)}: {problem} {_KEPT}"
        )


def _join(replies: Iterable[Reply]) -> Iterator[Reply]:
    """Merge the replies that have the same outputs."""
    groups: dict[tuple[int, Labels | None], list[Reply]] = {}
    for reply in replies:
        groups.setdefault((reply.values.shape[1], reply.labels), []).append(reply)
    for (_, labels), group in groups.items():
        rows, values, _ = zip(*group, strict=True)
        yield Reply(np.concatenate(rows), np.concatenate(values), labels)


def evaluate_at(
    f: Function,
    points: Array,
    store: Store | None,
    skip_failures: bool = False,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
) -> Array:
    """Return (n, n_outputs) values at points of the caller's choice, which may repeat.

    Labelled outputs come in the order of `output_names`.
    """
    ledger = Ledger(points.shape[1])
    ledger.output_names = None if output_names is None else list(output_names)
    with Sampler(
        f, ledger, skip_failures=skip_failures, store=store, input_names=input_names
    ) as sampler:
        sampler.evaluate(np.unique(points + 0.0, axis=0))
    return ledger.values[ledger.find(points)]
