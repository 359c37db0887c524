"""What a worker does: call f on some points, and bring back whatever happened."""

import copy
import pickle
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.jit import Array

Function = Callable[[Any], Any]

# What a function raises when it is handed one point in place of a batch, or the reverse.
_SHAPE_ERRORS = (AssertionError, IndexError, TypeError, ValueError)


class BadReply(Exception):
    """f returned something that is not real numbers of the right shape."""


class BadShape(BadReply):
    """The shape is wrong, which may only mean that f was called the wrong way."""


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
        frames = "".join(traceback.format_tb(self.error.__traceback__))
        error.add_note(f"Traceback in the worker:\n{frames}")
        return Failure, (self.rows, error)


@dataclass
class Outcome:
    rows: Array  # all that the task was given, finished or not
    vectorized: bool | None  # None: still unknown
    replies: list[tuple[Array, Array]] = field(default_factory=list)  # rows, (n, m) values
    failures: list[Failure] = field(default_factory=list)
    seconds: float = 0.0


def run_task(
    f: Function, points: Array, rows: Array, vectorized: bool | None, stop_at_failure: bool
) -> Outcome:
    """Evaluate f at `points`, which the caller knows as `rows`. Never raises."""
    outcome, started = Outcome(rows, vectorized), time.perf_counter()
    try:
        if vectorized is None:
            _find_convention(f, points[0], outcome)
        elif vectorized:
            _call_in_halves(f, points, rows, outcome, stop_at_failure)
        else:
            _call_one_by_one(f, points, outcome, stop_at_failure)
    except BaseException as interrupt:  # Ctrl-C must not take the finished values with it
        outcome.failures.append(Failure(rows, interrupt))
    outcome.seconds = time.perf_counter() - started
    return outcome


def _call_one_by_one(f: Function, points: Array, outcome: Outcome, stop_at_failure: bool) -> None:
    for number, point in enumerate(points):
        rows = outcome.rows[number : number + 1]
        try:
            values = _call_point(f, point)
        except Exception as error:
            outcome.failures.append(Failure(rows, error))
            if stop_at_failure or isinstance(error, BadReply):
                return
        else:
            outcome.replies.append((rows, values))
            if stop_at_failure and not np.isfinite(values).all():
                return


def _call_in_halves(
    f: Function, points: Array, rows: Array, outcome: Outcome, stop_at_failure: bool
) -> None:
    """Call f on a batch. If it raises, halve the batch to find the rows at fault."""
    try:
        outcome.replies.append((rows, _call_batch(f, points)))
    except Exception as error:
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
    as_point = _attempt(_call_point, f, point)
    # A batch function may take the d coordinates for d points, and return d numbers.
    in_doubt = isinstance(as_point, Exception) or 1 < len(point) == as_point.size
    as_batch = _attempt(_call_batch, f, point[None]) if in_doubt else BadReply()

    if not isinstance(as_point, Exception):
        if isinstance(as_batch, Exception) or _agree(as_point, as_batch):
            outcome.vectorized = False
            outcome.replies.append((outcome.rows, as_point))
            return
        error: Exception = BadReply(
            f"it returned {as_point[0].tolist()} for that point alone, but {as_batch[0].tolist()} "
            "for a batch that holds it. Set vectorized=False if f takes one point, or "
            "vectorized=True if it takes an (n, d) array"
        )
    elif not isinstance(as_batch, Exception):
        outcome.vectorized = True
        outcome.replies.append((outcome.rows, as_batch))
        return
    else:
        error, other = sorted([as_point, as_batch], key=_doubt)
        role = "a batch of one" if other is as_batch else "one point"
        error.add_note(f"Called with {role} instead, f gave {type(other).__name__}: {other}")
    outcome.failures.append(Failure(outcome.rows, error))


def _doubt(error: Exception) -> int:
    """Rank an error by how likely it is to stem from calling f the wrong way."""
    if isinstance(error, BadShape):
        return 2
    return 3 if isinstance(error, IndexError) else int(isinstance(error, _SHAPE_ERRORS))


def _agree(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)


def _attempt(call: Callable[[Function, Array], Array], f: Function, x: Array) -> Array | Exception:
    try:
        return call(f, x)
    except Exception as error:
        return error


def _call_point(f: Function, point: Array) -> Array:
    values = _as_reals(f(point.copy()))
    if values.size == 0 or values.size != max(values.shape, default=1):
        raise BadShape(
            f"it returned shape {values.shape} for one point. Return a number or a vector, or set "
            "vectorized=True if f takes an (n, d) array"
        )
    return values.reshape(1, -1)


def _call_batch(f: Function, points: Array) -> Array:
    values, n = _as_reals(f(points.copy())), len(points)
    if n == 1 and values.ndim == 0:
        values = values[None]
    if values.ndim not in (1, 2) or len(values) != n or values.size == 0:
        raise BadShape(
            f"it returned shape {values.shape} for a batch of {n}. Return shape ({n},) or "
            f"({n}, n_outputs), or set vectorized=False if f takes one point"
        )
    return values.reshape(n, -1)


def _as_reals(reply: Any) -> Array:
    """Copy a reply to floats: f may go on to reuse its array."""
    try:
        values = np.asarray(reply)
        if values.dtype.kind == "O":
            values = np.array([float(entry) for entry in values.flat]).reshape(values.shape)
    except (TypeError, ValueError):
        values = np.array("")
    if values.dtype.kind == "c":
        raise BadReply("it returned complex numbers. Return real and imaginary parts as outputs")
    if values.dtype.kind not in "biuf":
        raise BadReply(f"it returned {reply!r:.80}. Return real numbers")
    values = values.astype(np.float64)
    if np.ma.is_masked(reply):
        values[np.ma.getmaskarray(reply)] = np.nan
    return values
