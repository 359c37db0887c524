"""Check stored values against f, with one call."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from .._cache.store import Stored
from .._cache.values import StoredValues
from .._core.jit import Array
from .._core.warn import warn
from .calling import Reply
from .labels import BadReply, positions
from .messages import describe_failure, describe_point

# What rounding may change, as between a batch and one point, of a value and of the values' spread.
_OF_VALUE, _OF_SPREAD = 1e-12, 1e-9

_verdicts: dict[tuple[object, ...], str | None] = {}  # in this process. None: they agree


def verify(
    store: StoredValues,
    candidates: Callable[[], Array],
    call: Callable[[Array], Reply | BaseException],
    names: Sequence[str] | None,
) -> None:
    """Warn if f differs from its stored values. With `checks_once`, a verdict stands."""
    subject = store.path, store.identity.key, store.checks_as
    if not (store.checks_once and subject in _verdicts):
        points = candidates()
        stored = {r: s for r, s in store.look_up(points).items() if np.isfinite(s[0]).all()}
        if not stored:
            return
        row = _most_telling(points, stored)
        place = f"x = {describe_point(points[row], names)}"
        _verdicts[subject] = _judge(call(points[row]), stored, row, place, str(store.path))
    if (verdict := _verdicts[subject]) is not None:
        warn(verdict)


def _most_telling(points: Array, stored: dict[int, Stored]) -> int:
    """Prefer a point off the grid's lines, on which terms of f vanish, and then a large value."""
    rows = list(stored)
    rarity = np.zeros(len(rows))
    for column in points[rows].T:
        _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        rarity += (column != 0) / counts[which]
    sizes = np.array([np.abs(stored[row][0]).max() for row in rows])
    return rows[np.lexsort((sizes, rarity, sizes > 0))[-1]]


def _judge(
    reply: Reply | BaseException, stored: dict[int, Stored], row: int, place: str, path: str
) -> str | None:
    if not isinstance(reply, Reply):
        how = f"it returned {reply}" if isinstance(reply, BadReply) else describe_failure(reply)
        return (
            f"f fails at {place}, where it worked before: {how}. So the values in the cache file "
            f"{path} are used unchecked. If f has changed, change version=; verify=False skips "
            "this check."
        )
    (old, labels), new = stored[row], reply.values[0]
    if labels and reply.labels:
        with suppress(BadReply):
            new = new[positions(reply.labels.names, labels.names)]
    alike = [v for v, names in stored.values() if v.shape == old.shape and names == labels]
    tolerance = _OF_VALUE * np.abs(old) + _OF_SPREAD * np.ptp(alike, axis=0)
    if new.shape == old.shape and (np.abs(new - old) <= tolerance).all():
        return None
    return (
        f"f differs from the values in the cache file {path}, which are used all the same: at "
        f"{place} it gives {describe_point(new)}, not {describe_point(old)}. If f or something "
        "that it reads has changed, change version=. If f is noisy, set verify=False."
    )
