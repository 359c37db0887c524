"""What a worker does: call f on some points, and bring back whatever happened."""

import copy
import pickle
import signal
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._cache.modules import Differences
from .._core.jit import Array
from .._core.ledger import Labels
from .._core.levels import Levels, with_labels
from .arguments import Function, Keywords
from .labels import BadField, BadReply, BadShape, as_reals, split_batch, split_point
from .messages import CallTimedOut

# What a function raises when it is handed one point in place of a batch, or the reverse.
_SHAPE_ERRORS = (AssertionError, IndexError, TypeError, ValueError)
# Wrapped command-line tools report a failure with sys.exit.
FAILURES = (Exception, SystemExit)
_RAVEL = "A point's outputs must form a vector, whose predictions you can reshape: ravel them"


@dataclass(frozen=True)
class Convention:
    """How f is called, as far as that is known."""

    vectorized: bool | None
    keywords: Keywords | None = None
    levels: dict[int, Levels] | None = None
    may_repeat: bool = True  # False: another task is finding out, so pay no second call for that

    @property
    def is_known(self) -> bool:
        return self.vectorized is not None and (self.keywords is None or self.keywords.is_settled)


class Reply(NamedTuple):
    rows: Array
    values: Array  # (n, m)
    labels: Labels | None


@dataclass
class Failure:
    """An exception from f, with the rows that it was called on."""

    rows: Array
    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        # An exception that cannot be rebuilt would break the pool and lose the other results.
        try:
            pickle.dumps((self.error.args, vars(self.error)))
            error = copy.copy(self.error)
        except Exception:
            error = RuntimeError(f"{type(self.error).__name__}: {self.error}")
        if frames := "".join(traceback.format_tb(self.error.__traceback__)):
            notes = getattr(error, "__notes__", [])  # the copy shares this list
            error.__notes__ = [*notes, f"Traceback in the worker:\n{frames}"]
        return Failure, (self.rows, error)


@dataclass
class Outcome:
    rows: Array  # all that the task was given, finished or not
    convention: Convention
    replies: list[Reply] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    seconds: float = 0.0
    differences: Differences = field(default_factory=Differences)  # of the worker's f from ours


def is_failure(error: BaseException) -> bool:
    """Tell a failure of f from an order to stop: Ctrl-C, or sys.exit in a signal's handler."""
    if not isinstance(error, SystemExit):
        return isinstance(error, Exception)
    handlers = {getattr(signal.getsignal(n), "__code__", None) for n in signal.valid_signals()}
    return not any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def run_task(
    f: Function, points: Array, rows: Array, convention: Convention, stop_at_failure: bool
) -> Outcome:
    """Evaluate f at `points`, which the caller knows as `rows`. Never raises."""
    keywords = convention.keywords
    if keywords is not None and not keywords.certain:
        return _try_an_array_first(f, points, rows, convention, keywords)
    if keywords is not None and keywords.may_want_array:
        return _try_names_first(f, points, rows, convention, keywords)
    f = f if keywords is None else partial(keywords.call, f)
    f = partial(_with_labels, f, convention) if convention.levels else f
    outcome, started = Outcome(rows, convention), time.perf_counter()
    try:
        if convention.vectorized is None:
            _find_convention(f, points[0], outcome)
        elif convention.vectorized:
            _call_in_halves(f, points, rows, outcome, stop_at_failure)
        else:
            _call_one_by_one(f, points, outcome, stop_at_failure)
    except BaseException as interrupt:  # Ctrl-C must not take the finished values with it
        outcome.failures.append(Failure(rows, interrupt))
    outcome.seconds = time.perf_counter() - started
    return outcome


def _with_labels(f: Function, convention: Convention, x: Array) -> Any:
    """A batch of numbers in one array stays one of floats, which NumPy's functions need."""
    levels = convention.levels or {}
    is_numeric = all(each.is_numeric for each in levels.values())
    return f(
        x if x.ndim == 2 and is_numeric and not convention.keywords else with_labels(x, levels)
    )


def _try_an_array_first(
    f: Function, points: Array, rows: Array, convention: Convention, keywords: Keywords
) -> Outcome:
    """Call f by name only if it stumbles over an array where it expects a number."""
    outcome = run_task(f, points, rows, replace(convention, keywords=None), True)
    if outcome.replies:
        return outcome
    error = outcome.failures[0].error
    if isinstance(error, TypeError) or "truth value of an array" in str(error):
        by_name = replace(convention, keywords=replace(keywords, certain=True))
        second = run_task(f, points, rows, by_name, True)
        if second.replies or not is_failure(second.failures[0].error):
            return second
        error.add_note(f"Called by name instead, f gave {second.failures[0].error!r}")
    return replace(outcome, convention=convention)


def _try_names_first(
    f: Function, points: Array, rows: Array, convention: Convention, keywords: Keywords
) -> Outcome:
    """Give f one array only if it treats a number as one, or misses a positional argument."""
    errors: list[Exception] = []

    def watched(*args: Any, **kwargs: Any) -> Any:
        try:
            reply = f(*args, **kwargs)
        except Exception as error:
            errors.append(error)
            raise
        # An f that indexes x also runs on a column of one number, but returns no column.
        if errors and isinstance(reply, float) and _wants_an_array(errors[0]):
            raise errors[0]
        return reply

    by_name = replace(convention, keywords=replace(keywords, may_want_array=False))
    outcome = run_task(watched, points, rows, by_name, True)
    if outcome.replies or not errors or not all(map(_wants_an_array, errors)):
        return outcome
    second = run_task(f, points, rows, replace(convention, keywords=None), True)
    if second.replies or not is_failure(second.failures[0].error):
        return second
    outcome.failures[0].error.add_note(
        f"Called with one array instead, f gave {second.failures[0].error!r}"
    )
    return replace(outcome, convention=convention)


def _wants_an_array(error: Exception) -> bool:
    kinds = AssertionError, AttributeError, IndexError, TypeError
    return isinstance(error, kinds) or "to unpack" in str(error)


def _call_one_by_one(f: Function, points: Array, outcome: Outcome, stop_at_failure: bool) -> None:
    for number, point in enumerate(points):
        rows = outcome.rows[number : number + 1]
        try:
            reply = _call_point(f, point, rows)
        except FAILURES as error:
            if not is_failure(error):
                raise
            outcome.failures.append(Failure(rows, error))
            if stop_at_failure or isinstance(error, BadReply):
                return
        else:
            outcome.replies.append(reply)
            if stop_at_failure and not np.isfinite(reply.values).all():
                return


def _call_in_halves(
    f: Function, points: Array, rows: Array, outcome: Outcome, stop_at_failure: bool
) -> None:
    """Call f on a batch. If it raises, halve the batch to find the rows at fault."""
    try:
        outcome.replies.append(_call_batch(f, points, rows))
    except FAILURES as error:
        if not is_failure(error):
            raise
        if len(rows) == 1 or isinstance(error, BadReply):
            outcome.failures.append(Failure(rows, error))
            return
        for half in np.array_split(np.arange(len(rows)), 2):
            if not (stop_at_failure and outcome.failures):
                _call_in_halves(f, points[half], rows[half], outcome, stop_at_failure)
        if stop_at_failure and not outcome.failures:  # it did not happen again
            outcome.failures.append(Failure(rows, error))


def _find_convention(f: Function, point: Array, outcome: Outcome) -> None:
    """Learn from one point whether f takes points or batches."""
    as_point = _attempt(_call_point, f, point, outcome.rows)
    if isinstance(as_point, CallTimedOut):  # a misread argument fails at once
        outcome.failures.append(Failure(outcome.rows, as_point))
        return
    # A batch function may take the d coordinates for d points, and return d numbers.
    in_doubt = not isinstance(as_point, Reply) or (
        1 < len(point) == as_point.values.size
        and as_point.labels is None
        and outcome.convention.keywords is None
    )
    if in_doubt and isinstance(as_point, Reply) and not outcome.convention.may_repeat:
        outcome.replies.append(as_point)  # with the convention left open
        return
    as_batch = _attempt(_call_batch, f, point[None], outcome.rows) if in_doubt else BadReply()

    if isinstance(as_point, Reply):
        if not isinstance(as_batch, Reply) or _agree(as_point.values, as_batch.values):
            outcome.convention = replace(outcome.convention, vectorized=False)
            outcome.replies.append(as_point)
            return
        error: BaseException = BadReply(
            f"{as_point.values[0].tolist()} for that point alone, but "
            f"{as_batch.values[0].tolist()} for a batch that holds it. Set vectorized=False if f "
            "takes one point, or vectorized=True if it takes an (n, d) array"
        )
    elif isinstance(as_batch, Reply):
        outcome.convention = replace(outcome.convention, vectorized=True)
        outcome.replies.append(as_batch)
        return
    else:
        error, other = sorted([as_point, as_batch], key=_doubt)
        if not isinstance(error, BadReply):
            role = "a batch of one" if other is as_batch else "one point"
            gave = other if isinstance(other, BadReply) else f"{type(other).__name__}: {other}"
            error.add_note(f"Called with {role} instead, f gave {gave}")
    outcome.failures.append(Failure(outcome.rows, error))


def _doubt(error: BaseException) -> int:
    """Rank an error by how likely it is to stem from calling f the wrong way."""
    if isinstance(error, BadReply):
        return 3 if isinstance(error, BadShape) else int(isinstance(error, BadField))
    return 4 if isinstance(error, IndexError) else 2 * isinstance(error, _SHAPE_ERRORS)


def _agree(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)


def _attempt(call: Callable[..., Reply], *arguments: Any) -> Reply | BaseException:
    try:
        return call(*arguments)
    except FAILURES as error:
        if not is_failure(error):
            raise
        return error


def _call_point(f: Function, point: Array, rows: Array) -> Reply:
    reply = f(point.copy())
    reply, labels = (reply, None) if isinstance(reply, float) else split_point(reply)
    values = as_reals(reply)
    if values.size == 0:
        raise BadShape("no values for one point. Return a number or a vector")
    if values.size != max(values.shape, default=1):
        raise BadField(f"shape {values.shape} for one point. {_RAVEL} with .ravel()")
    return Reply(rows, values.reshape(1, -1), labels)


def _call_batch(f: Function, points: Array, rows: Array) -> Reply:
    reply, labels = split_batch(f(points.copy()))
    values, n = as_reals(reply), len(points)
    if n == 1 and values.ndim == 0:
        values = values[None]
    if values.ndim > 2 and len(values) == n:
        raise BadField(
            f"shape {values.shape} for a batch of {n}. {_RAVEL} with .reshape(len(X), -1)"
        )
    if values.ndim not in (1, 2) or len(values) != n or values.size == 0:
        raise BadShape(
            f"shape {values.shape} for a batch of {n}. Return shape ({n},) or "
            f"({n}, n_outputs), or set vectorized=False if f takes one point"
        )
    return Reply(rows, values.reshape(n, -1), labels)
