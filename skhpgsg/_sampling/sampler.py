"""Evaluate f at batches of points, and record each value as it arrives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from .._cache.modules import Differences
from .._cache.values import StoredValues
from .._core.jit import Array
from .._core.ledger import Labels, Ledger, rows_not_among
from .._core.levels import Levels
from .._core.warn import warn
from ..exceptions import CacheError, EvaluationError
from .arguments import Function, Keywords, find_keywords
from .calling import Convention, Failure, Outcome, Reply, is_failure
from .labels import BadReply, BadShape
from .messages import (
    CallTimedOut,
    WorkerDied,
    describe_differences,
    describe_failure,
)
from .pickled import Unusable
from .pools import choose_workers
from .recorder import Recorder
from .verification import verify
from .workers import Task

_SECONDS_PER_TASK = 0.1  # quicker calls travel in groups
_CANDIDATES = 2000  # stored points among which one is chosen for a check


def select_values(store: StoredValues, keywords: Keywords | None) -> Keywords | None:
    """Select those of f when it is called so. Return None if they show that it takes an array."""
    store.select(*(keywords.for_key() if keywords else ((), False)))
    if keywords is not None and keywords.may_want_array and store.is_new:
        store.select(keywords.names, False)
        if not store.is_new:
            return None
        store.select(keywords.names, True)
    return keywords


class Sampler:
    """A context manager that holds one pool of workers for a whole fit.

    `keywords` overrides the signature of f. `allows` says at which points a check may call f;
    without it, only at those that are asked for. `remedy` ends the messages about failed points.
    A call that lasts over `timeout` seconds has failed. `check` runs once the first value is in,
    and may end the fit with a ValueError.
    """

    def __init__(
        self,
        f: Function,
        ledger: Ledger,
        *,
        vectorized: bool | None = None,
        n_jobs: int | None = None,
        timeout: float | None = None,
        skip_failures: bool = False,
        store: StoredValues | None = None,
        input_names: Sequence[str] | None = None,
        keywords: Keywords | None = None,
        allows: Callable[[Array], Array] | None = None,
        remedy: str = "",
        levels: dict[int, Levels] | None = None,
        may_give_up: bool = True,
        on_progress: Callable[[], object] = lambda: None,
        check: Callable[[], object] = lambda: None,
        on_timing: Callable[[float, int], object] = lambda seconds_per_call, n_workers: None,
    ) -> None:
        self._ledger, self._store, self._allows, self._on_timing = ledger, store, allows, on_timing
        self._recorder = Recorder(
            ledger, skip_failures, may_give_up, input_names, levels, remedy, on_progress, check
        )
        self._convention = Convention(vectorized, keywords or find_keywords(f, input_names), levels)
        if store is not None:
            keywords = select_values(store, self._convention.keywords)
            self._convention = replace(self._convention, keywords=keywords)
            store.look_for_namesakes()
            ledger.vectorized = ledger.vectorized if store.is_new else store.takes_batches
        has_key = store is not None and store.identity.automatic
        self._workers = choose_workers(f, n_jobs, timeout, has_key)
        # A function of one point looks like a batch function if its very first call crashes.
        self._may_misread, self._misread = vectorized is None, False
        self._must_verify = store is not None and store.checks_as is not None
        self._has_loaded = False
        self._seconds_per_call = np.inf
        self._in_flight: dict[int, Array] = {}
        self._warned: set[tuple[str, ...]] = set()

    @property
    def last_exception(self) -> BaseException | None:
        return self._recorder.last_exception

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._workers.close()

    def evaluate(self, points: Array, is_patient: bool = False) -> None:
        """Put a value, or a failure, into the ledger for each of these distinct points.

        Unless it `is_patient`, it gives up once many have failed and none has worked.
        """
        self._recorder.begin(points)
        self._recorder.is_patient = is_patient
        if self._store is not None and len(points):
            self._take_from_store(self._store, np.arange(len(points)))
        while len(rows := self._recorder.unfinished):
            try:
                self._run(self._split(rows) if self._convention.is_known else [rows[:1]])
            except WorkerDied as crash:
                self._find_crashing_points(crash)
            self._reconsider()

    def retry(self, points: Array) -> None:
        """Give points that failed another try. Failing again stops nothing that it did not then."""
        recorder = self._recorder
        skip, recorder.skips_failures = recorder.skips_failures, True
        self.evaluate(points, is_patient=True)
        recorder.skips_failures, recorder.is_patient = skip, False
        recorder.stop_if_hopeless()
        recorder.raise_if_stopped()

    def take_stored(self, besides: Array | None = None) -> None:
        """Put the cache's values at all points that are allowed, but some, into the ledger."""
        recorder = self._recorder
        if self._store is None:
            return
        recorder.begin(self._allowed_and_new(self._store.points(self._ledger.n_inputs), besides))
        recorder.is_patient = True
        self._take_from_store(self._store, np.arange(len(recorder.points)))
        recorder.is_patient = False

    def retry_stored_exceptions(self, most: int, besides: Array | None = None) -> None:
        """The stored values alone would make f seem to work everywhere.

        Beyond the `most` that are tried again, such points count as failures without a call.
        """
        if self._store is None or not self._recorder.skips_failures:
            return
        points = self._allowed_and_new(self._store.raised_points(self._ledger.n_inputs), besides)
        tried, rest = np.split(points, [max(most, 0)])
        self._ledger.record(rest, np.full((len(rest), 1), np.nan), raised=True)
        self.retry(tried)

    def _allowed_and_new(self, points: Array, besides: Array | None) -> Array:
        points = points if self._allows is None else points[self._allows(points)]
        points = points if besides is None else rows_not_among(points, besides)
        return np.asarray(points[self._ledger.find(points) < 0])

    def _reconsider(self) -> None:
        if self._misread:
            self._convention = replace(self._convention, vectorized=None)
            self._misread = self._may_misread = False

    def _take_from_store(self, store: StoredValues, rows: Array) -> None:
        recorder = self._recorder
        # A stored NaN is tried again unless failures are skipped: f may have been mended.
        replies = [
            Reply(rows[[row]], values[None], labels)
            for row, (values, labels) in store.look_up(recorder.points[rows]).items()
            if recorder.skips_failures or np.isfinite(values).all()
        ]
        if replies and self._must_verify:
            self._must_verify = False
            points = partial(self._points_to_check, store)
            verify(store, points, self._call_aside, recorder.input_names)
        for reply in _join(replies):
            recorder.record(reply)
        recorder.raise_if_stopped()

    def _points_to_check(self, store: StoredValues) -> Array:
        if self._allows is None:
            return self._recorder.points
        points = store.points(self._ledger.n_inputs, _CANDIDATES)
        return np.unique(np.vstack([points[self._allows(points)], self._recorder.points]), axis=0)

    def _call_aside(self, point: Array) -> Reply | BaseException:
        """Call f without a trace in the fit, and in the way that worked last time."""
        assert self._store is not None
        known, before = self._convention.vectorized, self._store.takes_batches
        errors: list[BaseException] = []
        for vectorized in [before, not before] if known is None else [known]:
            convention = replace(self._convention, vectorized=vectorized)
            task = point[None], np.zeros(1, int), convention, True
            try:
                (outcome,) = self._workers.run(iter([task]))
            except WorkerDied as crash:
                return crash
            self._point_out(outcome.differences)
            if outcome.replies:
                self._ledger.vectorized = vectorized
                return outcome.replies[0]
            errors.append(error := outcome.failures[0].error)
            if isinstance(error, Unusable) or not is_failure(error):
                raise error
            if isinstance(error, CallTimedOut):
                break
        return errors[0]

    def _split(self, rows: Array) -> Iterator[Array]:
        n_workers = self._workers.size
        if self._convention.vectorized:
            # Until f has worked once, a small trial spares a long search for the rows at fault.
            trial = 0 if self._ledger.n_outputs else 4
            yield from filter(len, [rows[:trial], *np.array_split(rows[trial:], n_workers)])
            return
        first = 0  # groups shrink towards the end, so that the workers finish together
        while first < len(rows):
            quick = _SECONDS_PER_TASK / self._seconds_per_call
            size = int(min(quick, (len(rows) - first) / (3 * n_workers)))
            size = max(size, 1) if self._store is None and self._ledger.n_outputs else 1
            yield rows[first : first + size]
            first += size

    def _run(self, groups: Iterable[Array]) -> None:
        recorder = self._recorder

        def tasks() -> Iterator[Task]:
            for rows in groups:
                if recorder.error or self._misread:  # start no more, but collect what is running
                    return
                yield self._start(rows, self._convention_at(rows))

        self._in_flight.clear()
        for outcome in self._workers.run(tasks()):
            del self._in_flight[outcome.rows[0]]
            self._receive(outcome)
        recorder.raise_if_stopped()

    def _start(self, rows: Array, convention: Convention) -> Task:
        """Count some rows as in flight, and return their task."""
        self._in_flight[rows[0]] = rows
        return self._recorder.points[rows], rows, convention, not self._recorder.skips_failures

    def _convention_at(self, rows: Array) -> Convention:
        """Where f has raised before, another exception is no reason to try the other form too."""
        ledger, convention = self._ledger, self._convention
        if convention.vectorized is not None or ledger.vectorized is None:
            return convention
        fresh = rows_not_among(self._recorder.points[rows], ledger.raised_points())
        if self._store is not None:
            fresh = rows_not_among(fresh, self._store.raised_points(ledger.n_inputs))
        return convention if len(fresh) else replace(convention, vectorized=ledger.vectorized)

    def _find_crashing_points(self, crash: WorkerDied) -> None:
        """A worker died, and may have taken others' calls with it. Try those points alone."""
        recorder = self._recorder
        recorder.raise_if_stopped()
        suspects = np.sort(np.concatenate([np.empty(0, int), *self._in_flight.values()]))
        if not self._has_loaded:
            self._check_that_f_loads()
        if len(suspects) == 1 and (crash.is_to_blame or not recorder.skips_failures):
            self._handle_failure(Failure(suspects, crash), has_convention=True)
        elif not (recorder.skips_failures and len(suspects)):
            places = [recorder.describe(row) for row in suspects[:3]]
            raise EvaluationError(
                "A worker died while it ran f, as after a segfault or for lack of memory. "
                + f"In flight were {len(suspects)} points, such as x = {', '.join(places)}. "
                * bool(places)
                + 'With on_error="skip", points that kill their worker count as failed.'
            ) from crash.__cause__
        else:
            for rows in suspects[:, None]:
                try:
                    self._run([rows])
                except WorkerDied as error:
                    self._handle_failure(Failure(rows, error), has_convention=True)
        recorder.raise_if_stopped()

    def _check_that_f_loads(self) -> None:
        task = self._recorder.points[:0], np.empty(0, int), self._convention, True
        try:
            list(self._workers.run(iter([task])))
        except WorkerDied as crash:
            raise EvaluationError(
                "f cannot be loaded in a worker, which dies before any call. Look for the cause "
                "in the workers' output, or fit without workers."
            ) from crash.__cause__
        self._has_loaded = True

    def _receive(self, outcome: Outcome) -> None:
        recorder = self._recorder
        was_unsure = self._convention.keywords
        if not self._convention.is_known:  # a task that began before it was known may end after
            vectorized = (outcome.convention if outcome.replies else self._convention).vectorized
            self._convention = replace(outcome.convention, vectorized=vectorized, may_repeat=True)
        if outcome.replies:
            self._ledger.vectorized = self._convention.vectorized
        self._seconds_per_call = max(outcome.seconds / len(outcome.rows), 1e-9)
        self._has_loaded = True
        took_an_array = outcome.convention.keywords is None
        if was_unsure and took_an_array and was_unsure.certain and self._store is not None:
            self._store.select(was_unsure.names, False)
        variant = self._variant(outcome.differences)
        for reply in _join(outcome.replies):
            kept = recorder.record(reply)
            if self._store is None:
                continue
            try:
                points, vectorized = recorder.points[reply.rows[kept]], self._convention.vectorized
                self._store.save(points, reply.values[kept], reply.labels, vectorized, variant)
            except CacheError as error:
                recorder.stop(error)
        for failure in outcome.failures:
            self._handle_failure(failure, has_convention=self._convention.is_known)
        if was_unsure and took_an_array:
            self._doubt_the_array(was_unsure)
        self._point_out(outcome.differences)
        if not outcome.failures:
            self._on_timing(self._seconds_per_call, self._workers.size)

    def _variant(self, differences: Differences) -> bytes:
        """A worker whose key for f is another stores under that. A name= speaks for all."""
        return differences.key if self._store and self._store.identity.automatic else b""

    def _point_out(self, differences: Differences) -> None:
        if not differences.names or differences.names in self._warned:
            return
        self._warned.add(differences.names)
        message = describe_differences(differences.names, "in the workers")
        if self._store is not None and (variant := self._variant(differences)):
            message += (
                " The cache keeps the workers' values apart, and will not serve them for f. If the "
                f"difference is harmless, pass name={self._store.name_of(variant)!r} to use them."
            )
        elif self._store is not None:
            message += " Then also change the cache's version=."
        warn(message)

    def _doubt_the_array(self, keywords: Keywords) -> None:
        if 1 < len(keywords.names) == self._ledger.n_outputs:
            warn(
                f"f got all of {list(keywords.names)} as one array in its first argument, since "
                "the others have defaults, and returned as many numbers. To get the inputs by "
                "name, put * before its parameters."
            )

    def _handle_failure(self, failure: Failure, has_convention: bool) -> None:
        recorder = self._recorder
        error, rows = failure.error, failure.rows
        if isinstance(error, Unusable) or not is_failure(error):
            recorder.stop(error)
        elif isinstance(error, BadShape) and self._may_misread and len(rows) > 1:
            self._misread = True
        elif isinstance(error, BadReply):
            recorder.fail(rows[0], f"it returned {error}.")
        elif recorder.skips_failures:
            recorder.record_exception(rows[0], error)
            if self._store is not None:
                with suppress(CacheError):  # no value is lost, and the next save will say so
                    self._store.note_exception(recorder.points[rows[0]])
        elif not (has_convention or isinstance(error, CallTimedOut | WorkerDied | SystemExit)):
            place = recorder.describe(rows[0])
            error.add_note(f"f failed at its first point, x = {place}.")
            recorder.stop(error)
        else:
            batch = f"in a batch of {len(rows)} that starts there, " * (len(rows) > 1)
            cause = error.__cause__ if isinstance(error, WorkerDied) else error
            recorder.fail(rows[0], f"{batch}{describe_failure(error)}.{recorder.remedy}", cause)


def _join(replies: Iterable[Reply]) -> Iterator[Reply]:
    """Merge the replies that have the same outputs."""
    groups: dict[tuple[int, Labels | None], list[Reply]] = {}
    for reply in replies:
        groups.setdefault((reply.values.shape[1], reply.labels), []).append(reply)
    for (_, labels), group in groups.items():
        rows, values, _ = zip(*group, strict=True)
        yield Reply(np.concatenate(rows), np.concatenate(values), labels)
