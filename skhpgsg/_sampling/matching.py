"""Recognise points that come back from outside, perhaps rounded by a text file."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.axes import Axes
from .._core.jit import Array
from .._core.ledger import Ledger, row_keys, worked_rows
from .messages import describe_point

_MAX_ROUNDING = 1e-3  # of the box's width: beyond this a point is another point
_ALL_DIGITS = 1e-13  # relative: what a curve and its inverse leave
_FLOAT32 = np.finfo(np.float32).eps
# Points that a text of so many digits cannot tell apart may stand in for each other, if they also
# agree to that many digits or to this share of the box's width.
_ENOUGH_DIGITS, _MAX_TWIN_GAP = 6, 1e-4
_TO_CORRECT = (
    "Keep the first. To correct it, start anew with X_train_ and the corrected y_train_ as known"
)


class _Rounding(NamedTuple):
    """Bounds on the rounding of each entry of some points."""

    own: Array  # by its own digits
    shared: Array  # by the most digits that any entry has
    local: Array  # by the box's width, as a curved axis stretches it there
    harmless: Array  # what enough digits leave, within which points are twins


def match_told(
    points: Array,
    values: Array,
    waiting: Array,
    ledger: Ledger,
    axes: Axes,
    names: Sequence[str] | None = None,
) -> tuple[Array, Array]:
    """Return the points that get a value, exact and without repeats, and their values.

    They are waiting points, and those that have failed so far. Raises ValueError at a point
    that is unknown or ambiguous, or that has another value already.
    """
    told = _Told(points, values, np.vstack([waiting, ledger.raised_points()]), ledger, axes, names)
    shares = told.share_out([told.recognise(number) for number in range(len(points))], len(waiting))
    has_worked = worked_rows(values)
    news = {row: each for row, each in shares.items() if row < len(waiting) or has_worked[each]}
    return told.points_of(list(news)), values[list(news.values())]


class _Told:
    """Rows from outside, by their `number`. A `row` counts the open points, then the ledger's."""

    def __init__(
        self,
        points: Array,
        values: Array,
        open_points: Array,
        ledger: Ledger,
        axes: Axes,
        names: Sequence[str] | None,
    ) -> None:
        self._points, self._values, self._open_points = points, values, open_points
        self._ledger, self._axes, self._names = ledger, axes, names
        self._n_open = len(open_points)
        row_of = {key: row for row, key in enumerate(row_keys(open_points))}
        recorded = np.where((rows := ledger.find(points)) < 0, -1, self._n_open + rows).tolist()
        self._exact = [row_of.get(*each) for each in zip(row_keys(points), recorded, strict=True)]

    def recognise(self, number: int) -> int:
        """Return the row of the point that is meant, or of one of its twins."""
        point, exact = self._points[number], self._exact[number]
        if 0 <= exact < self._n_open or self._repeats(number, exact):
            return exact
        own, shared, local, harmless = (each[number] for each in self._rounding)
        distances = np.abs(self._known - point)
        near = np.flatnonzero((distances <= own).all(axis=1))
        # On a curved axis, a point of few digits may be nearly exact: 1e-06 is no rounding.
        for limit in (shared, local, _ALL_DIGITS * np.abs(point)):
            closer = near[(distances[near] <= limit).all(axis=1)]
            near = closer if len(closer) else near
        twins = self._twins(number, self._known).tolist()
        if twins and (distances[near] <= harmless + _FLOAT32 * np.abs(point)).all():
            return next((row for row in twins if self._repeats(number, row)), twins[0])
        rows = near.tolist()
        if (near < self._n_open).any():  # a point that has another value is not being retold
            rows = [row for row in rows if row < self._n_open or self._repeats(number, row)]
        if len(rows) == 1:
            return int(rows[0])
        raise self._refusal(
            number,
            f"could be any of {len(rows)} points that were asked for. Keep more digits"
            if rows
            else "was not asked for. Tell points from ask with all their digits, and others with "
            "asked=False",
        )

    def share_out(self, rows: list[int], n_waiting: int) -> dict[int, int]:
        """Return the number told for each open row. A point that is taken may mean a free twin."""
        shares: dict[int, int] = {}
        agreeing, differing = [], []
        for number, row in enumerate(rows):
            if row < self._n_open and shares.setdefault(row, number) == number:
                continue
            first = self._values[shares[row]] if row in shares else self._recorded(row)
            if _same(first, self._values[number]):
                agreeing.append(number)
            else:
                differing.append((number, first))

        def take_twin(number: int) -> bool:
            free = [row for row in self._twins(number, waiting).tolist() if row not in shares]
            shares.update(dict.fromkeys(free[:1], number))
            return bool(free)

        waiting = self._open_points[:n_waiting]
        for number, first in differing:
            if take_twin(number):
                continue
            row = rows[number]
            if np.isfinite(first).any() or row in shares:
                both = f"{first.tolist()} and {self._values[number].tolist()}"
                raise self._refusal(number, f"has two values, {both}. {_TO_CORRECT}")
            shares[row] = number  # a failed job has been run again
        crowded = [each for each in agreeing if len(self._twins(each, waiting))]
        tells_all_again = len(crowded) < len(agreeing)
        for number in crowded:
            n_filled = len(self._twins(number, self._ledger.points))
            n_filled += len(self._twins(number, self.points_of(list(shares))))
            if not tells_all_again or len(self._twins(number, self._points)) > n_filled:
                take_twin(number)
        return shares

    def points_of(self, rows: list[int]) -> Array:
        is_open = max(rows, default=-1) < self._n_open
        return np.asarray((self._open_points if is_open else self._known)[rows])

    @cached_property
    def _rounding(self) -> _Rounding:
        return _rounding_of(self._points, self._axes)

    @cached_property
    def _known(self) -> Array:
        """The point of each row. One that is open again stands in its first row only."""
        known = np.vstack([self._open_points, self._ledger.points])
        recorded = self._ledger.find(self._open_points)
        known[self._n_open + recorded[recorded >= 0]] = np.inf
        return known

    def _twins(self, number: int, points: Array) -> Array:
        distances = np.abs(points - self._points[number])
        return np.flatnonzero((distances <= self._rounding.harmless[number]).all(axis=1))

    def _recorded(self, row: int) -> Array:
        return np.asarray(self._ledger.values[row - self._n_open])

    def _repeats(self, number: int, row: int) -> bool:
        return row >= self._n_open and _same(self._recorded(row), self._values[number])

    def _refusal(self, number: int, problem: str) -> ValueError:
        place = describe_point(self._points[number], self._names)
        return ValueError(f"The point {place} {problem}. Nothing was recorded.")


def _rounding_of(points: Array, axes: Axes) -> _Rounding:
    texts = [np.format_float_scientific(abs(x), trim="-").split("e") for x in points.flat]
    digits = np.reshape([len(mantissa.replace(".", "")) for mantissa, _ in texts], points.shape)
    leading = np.reshape([int(exponent) for _, exponent in texts], points.shape)
    digits[:, list(axes.levels)] = 1  # a level is never rounded, and says nothing of the format
    last, sizes = leading - digits + 1, np.abs(points)

    def if_alike(least_digits: int) -> Array:
        """Return the place of the last digit under %f or under %g, whichever is coarser."""
        fixed = min(last.min(), -least_digits) if least_digits else last.min()
        general = np.maximum(fixed, leading - max(digits.max(), least_digits) + 1)
        return np.where((sizes == 0) & (least_digits > 0), fixed, general)

    ceiling = _MAX_ROUNDING * (axes.high - axes.low)
    ceiling = np.where(ceiling > 0, ceiling, _MAX_ROUNDING * np.abs(axes.low))
    own, shared = (0.5 * 10.0**place + _FLOAT32 * sizes for place in (last, if_alike(0)))
    widths = axes.widths(points)
    most = np.maximum(_MAX_TWIN_GAP * widths, 5 * 10.0**-_ENOUGH_DIGITS * sizes).clip(max=ceiling)
    harmless = np.minimum(0.5 * 10.0 ** if_alike(_ENOUGH_DIGITS), most) + _ALL_DIGITS * sizes
    own[:, list(axes.levels)] = harmless[:, list(axes.levels)] = 0
    return _Rounding(np.minimum(own, ceiling), shared, _MAX_ROUNDING * widths, harmless)


def _same(first: Array, second: Array) -> bool:
    if not np.isfinite(first).any():
        return not np.isfinite(second).all()
    first, second = (np.where(np.isfinite(each), each, np.nan) for each in (first, second))
    return bool(np.allclose(first, second, rtol=1e-14, atol=0, equal_nan=True))
