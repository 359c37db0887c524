"""Words for points and failures."""

from collections.abc import Sequence

import numpy as np

from .._core.jit import Array
from .._core.ledger import Ledger
from .._core.levels import Levels, label_of, with_labels
from ..exceptions import EvaluationError

_MAX_ENTRIES = 60


def describe_point(
    point: Array, names: Sequence[str] | None = None, levels: dict[int, Levels] | None = None
) -> str:
    """Return what follows "x = " in a message. With `levels`, whole numbers are shown as such."""
    if levels:
        point = with_labels(point, levels)
    else:
        point = np.array([label_of(each) for each in point.tolist()], dtype=object)
    if names is not None and len(point) <= _MAX_ENTRIES:
        return str(dict(zip(map(str, names), point.tolist(), strict=True)))
    return np.array2string(point, separator=", ", threshold=_MAX_ENTRIES, formatter={"all": repr})


def nothing_worked(
    ledger: Ledger,
    last_exception: BaseException | None = None,
    input_names: Sequence[str] | None = None,
) -> EvaluationError:
    how = describe_failure(last_exception) if last_exception else "it returned NaN or inf"
    return EvaluationError(
        f"f failed at all {len(ledger)} points tried: {how}. The first was "
        f"x = {describe_point(ledger.points[0], input_names)}. Check f and the bounds."
    )


class WorkerDied(Exception):
    """Some of the calls in flight will never return."""

    def __init__(self, is_to_blame: bool = False) -> None:
        super().__init__(is_to_blame)
        self.is_to_blame = is_to_blame  # a task has done it again and again


class CallTimedOut(TimeoutError):
    """A call of f took too long, and was ended."""


def describe_differences(names: Sequence[str], where: str) -> str:
    return (
        f"f uses {', '.join(names[:5])}, which has another value {where}: each process imports "
        "its module for itself. If that affects f, the results are wrong: pass the value as an "
        "argument with functools.partial, or reload an edited module and restart the workers."
    )


def describe_failure(error: BaseException) -> str:
    if isinstance(error, CallTimedOut):
        return str(error)
    if isinstance(error, WorkerDied):
        return "its worker died, as after a segfault or for lack of memory"
    if isinstance(error, SystemExit):
        return f"it called sys.exit({', '.join(map(repr, error.args))})"  # tblib drops its code
    return f"it raised {error!r}"
