"""Put the replies of f into the ledger, and keep the first reason to stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._core.jit import Array
from .._core.ledger import Ledger, finite_rows, worked_rows
from .._core.levels import Levels
from ..exceptions import EvaluationError
from .calling import Reply
from .labels import BadReply
from .messages import describe_point, nothing_worked
from .ordering import OutputOrder

_MAX_FAILURES_AT_FIRST = 32
_OTHER_OUTPUTS = (
    "If f is meant to have other outputs now, pass the earlier rows as known, with NaN for a new "
    "output, to a fit without warm_start and with a new version of any cache. If not, mend f."
)


def is_hopeless(ledger: Ledger) -> bool:
    return len(ledger) >= _MAX_FAILURES_AT_FIRST and not ledger.n_outputs


@dataclass
class Recorder:
    """Rows are numbers among the `points`. An error is raised later, so that no value is lost."""

    ledger: Ledger
    skips_failures: bool
    may_give_up: bool  # if the first calls all fail
    input_names: Sequence[str] | None
    levels: dict[int, Levels] | None
    remedy: str  # ends the messages about failed points
    on_progress: Callable[[], object]
    check: Callable[[], object]  # of the first value
    is_patient: bool = False  # whether to go on for now, although all points so far have failed
    error: BaseException | None = None
    last_exception: BaseException | None = None  # that was skipped
    points: Array = field(init=False)
    is_done: Array = field(init=False)

    def begin(self, points: Array) -> None:
        self.points, self.is_done = points, np.zeros(len(points), bool)
        self._order = OutputOrder(self.ledger)

    def add(self, points: Array) -> Array:
        """Await more points, and return their rows."""
        rows = len(self.points) + np.arange(len(points))
        self.points = np.concatenate([self.points, points])
        self.is_done = np.append(self.is_done, np.zeros(len(points), bool))
        return rows

    @property
    def unfinished(self) -> Array:
        return np.flatnonzero(~self.is_done)

    def record(self, reply: Reply, raised: bool = False) -> Array:
        """Put values into the ledger, and return which rows went in."""
        rows, values, labels = reply
        finite, expected, skips = finite_rows(values), self.ledger.n_outputs, self.skips_failures
        # Outputs fail one by one, but a reply of another size is no more than a sign of failure.
        worked = worked_rows(values) if skips and expected in (0, values.shape[1]) else finite
        values = np.where(worked[:, None], values, np.nan)
        try:
            if labels is not None and worked.any():
                values = self._order.align(values, labels, rows[worked].min())
            if finite.any() and expected not in (0, values.shape[1]):
                raise BadReply(
                    f"{values.shape[1]} outputs, but {expected} before. Return a fixed number"
                )
        except BadReply as problem:
            shown = describe_point(reply.values[worked.argmax()], labels.names if labels else None)
            problem_and_values = f"it returned {problem}. Its values were {shown:.500}."
            self.fail(rows[worked.argmax()], f"{problem_and_values} {_OTHER_OUTPUTS}")
            return np.zeros(len(rows), bool)
        if not (skips or finite.all()):
            shown = describe_point(reply.values[finite.argmin()], labels.names if labels else None)
            self.fail(rows[finite.argmin()], f"it returned {shown}.{self.remedy}")
        kept = finite | skips
        self.ledger.record(self.points[rows[kept]], values[kept], raised)
        self.is_done[rows[kept]] = True
        self.on_progress()
        if self.ledger.n_outputs and not expected:
            try:
                self.check()
            except ValueError as error:
                self.stop(error)
        if not self.is_patient:
            self.stop_if_hopeless()
        return kept

    def record_exception(self, row: int, error: BaseException) -> None:
        self.last_exception = error
        self.record(Reply(np.array([row]), np.full((1, 1), np.nan), None), raised=True)

    @property
    def is_hopeless(self) -> bool:
        return self.may_give_up and is_hopeless(self.ledger)

    def stop_if_hopeless(self) -> None:
        if self.is_hopeless:
            error = self.last_exception
            self.stop(nothing_worked(self.ledger, error, self.input_names), error)

    def fail(self, row: int, problem: str, cause: BaseException | None = None) -> None:
        self.stop(EvaluationError(f"f failed at x = {self.describe(row)}: {problem}"), cause)

    def describe(self, row: int) -> str:
        return describe_point(self.points[row], self.input_names, self.levels)

    def stop(self, error: BaseException, cause: BaseException | None = None) -> None:
        """The first error counts, unless an interrupt follows it."""
        if cause is not None:
            error.__cause__ = cause
        if self.error is None or not isinstance(error, Exception):
            self.error = error

    def raise_if_stopped(self) -> None:
        if self.error is not None:
            raise self.error
