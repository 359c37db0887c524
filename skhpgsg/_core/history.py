"""The rows that one fit has seen, each with its origin."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from .axes import Axes
from .jit import Array
from .ledger import first_rows, row_keys
from .norms import extremes

(
    GRID,  # a knot, or a trial point of one of the grid's searches
    EXCLUDED,  # a knot at which f was not called: a constraint forbids it, or f would fail
    SET_ASIDE,  # a known row that f contradicts
    KNOWN,  # the user's own
    EARLIER,  # paid for by an earlier fit
    ACQUIRED,  # chosen by a learner of scattered rows
    AUDIT,  # beside a known row, to check it
    CORNER,
    FOLLOW_UP,  # beside a surprising corner, and held out from the grid
    BORDER,  # beside a failure, or on the border of a region that fails
    EXPLORATION,  # space-filling, and shown to every learner
    VALIDATION,  # space-filling, and held out from the grid
) = range(12)

_MAX_SCATTERED = 4096  # rows at which the learners are evaluated after every batch
_CELLS = 2.0**36  # along an input. A point that was written with 14 digits stays in its cell


@dataclass(frozen=True, eq=False)
class History:
    """Distinct points with their values, in model coordinates and values. NaN marks a failure.

    Rows are only ever appended, in an order that does not depend on the workers.
    """

    axes: Axes
    given: Array  # the points in the user's units, by which they are recognised
    points: Array
    values: Array
    origins: Array  # ~origin, which is negative, where the user has abandoned the call
    n_released: int = 0  # validation rows before this one are no longer held out
    _index: dict[bytes, int] = field(default_factory=dict)  # shared with longer histories

    @classmethod
    def empty(cls, axes: Axes) -> "History":
        points = np.empty((0, len(axes.low)))
        return cls(axes, points, points, np.empty((0, 1)), np.empty(0, np.int8))

    def __len__(self) -> int:
        return len(self.origins)

    def find(self, points: Array) -> Array:
        """Return each point's row, or -1. A known row may have lost its last digits in a file."""
        return self._or_of_cells(self.find_given(self.axes.to_user(points)), points)

    def find_given(self, given: Array) -> Array:
        """Return the row of exactly each of the user's points, or -1."""
        return self._rows_of(row_keys(given))

    def are_new(self, points: Array) -> Array:
        """Mark the first of each set of equal points that have no row."""
        keys = row_keys(given := self.axes.to_user(points))
        if self.has_known or len(set(keys)) < len(keys) or not self._index.keys().isdisjoint(keys):
            is_missing = self._or_of_cells(self._rows_of(keys), points) < 0
            return np.asarray(first_rows(given) & is_missing)
        return np.ones(len(keys), bool)  # as is usual

    def extended(self, given: Array, points: Array, values: Array, origins: Array) -> "History":
        """Append rows at new points."""
        self._index.update(zip(row_keys(given), range(len(self), 1 << 62), strict=False))
        if len(known := np.flatnonzero(origins == KNOWN)):
            # The first row of a cell keeps it, or `as_of` would lose that row.
            for key, row in zip(self._cell_keys(points[known]), known.tolist(), strict=True):
                self._index.setdefault(key, len(self) + row)
        both = [self.values, values]
        if self.values.shape[1] != values.shape[1]:  # failures alone have one column
            both = [each + np.zeros(max(self.values.shape[1], values.shape[1])) for each in both]
        all_points = np.concatenate([self.points, points])
        return History(
            self.axes,
            np.concatenate([self.given, given]) if self.axes.curved else all_points,
            all_points,
            np.concatenate(both),
            np.concatenate([self.origins, origins], dtype=np.int8, casting="unsafe"),
            self.n_released,
            self._index,
        )

    def as_of(self, n_rows: int, n_released: int) -> "History":
        columns = (each[:n_rows] for each in (self.given, self.points, self.values, self.origins))
        return History(self.axes, *columns, n_released, self._index)  # type: ignore[call-arg,arg-type]

    def without(self, rows: Array) -> "History":
        """Set some rows aside. Their points count as new again."""
        origins = self.origins.copy()
        origins[rows] = SET_ASIDE
        return History.from_stored(self.axes, self.stored() | {"origins": origins})

    def stored(self) -> dict[str, Any]:
        columns = {"given": self.given, "points": self.points, "values": self.values}
        return columns | {"origins": self.origins, "n_released": self.n_released}

    @classmethod
    def from_stored(cls, axes: Axes, stored: dict[str, Any]) -> "History":
        columns = (np.array(stored[key]) for key in ("given", "points", "values", "origins"))
        history = replace(cls.empty(axes).extended(*columns), n_released=stored["n_released"])
        for row in np.flatnonzero(history.origins == SET_ASIDE):
            if history._index[key := row_keys(history.given[[row]])[0]] == row:
                del history._index[key]
        return history

    def _rows_of(self, keys: list[bytes]) -> Array:
        rows = np.fromiter(map(self._index.get, keys, repeat(-1)), np.int64, len(keys))
        rows[rows >= len(self)] = -1
        return rows

    def _or_of_cells(self, rows: Array, points: Array) -> Array:
        """Where a point has no row of its own, give it a known row in its cell."""
        if not self.has_known:
            return rows
        return np.where(rows < 0, self._rows_of(self._cell_keys(points)), rows)

    def _cell_keys(self, points: Array) -> list[bytes]:
        """These are a byte longer than the keys of exact points, with which they share an index."""
        box = self.axes.box
        widths = np.where(box.low < box.high, box.high - box.low, 1)
        return [key + b"~" for key in row_keys(np.round((points - box.low) / widths * _CELLS))]

    @cached_property
    def has_known(self) -> bool:
        return KNOWN in self.origins

    @cached_property
    def worked(self) -> Array:
        """Whether a row has a value to learn from, for at least one output."""
        return np.asarray(~np.isnan(self.values).all(axis=1) & (self.origins != SET_ASIDE))

    @cached_property
    def was_tried(self) -> Array:
        """Whether a row says how f behaves there, by a value or by a failure."""
        return np.asarray((self.origins == GRID) | (self.origins >= KNOWN))

    @cached_property
    def purposes(self) -> Array:
        """The origins, also of the rows that were abandoned."""
        return np.asarray(np.maximum(self.origins, ~self.origins))

    @cached_property
    def spreads(self) -> Array:
        """By output: the range of its values; 0 for one that has none."""
        return np.asarray(np.ptp(extremes(self.values[self.worked]), axis=0))

    @cached_property
    def never_worked(self) -> Array:
        """By output: whether no row has a value for it."""
        return np.asarray(np.isnan(self.values).all(axis=0))

    @cached_property
    def scattered(self) -> Array:
        """The rows inside the box that have a value and are not the grid's own."""
        rows = np.flatnonzero(self.worked & (self.origins >= KNOWN))
        if (self.origins[rows] <= EARLIER).any():
            rows = rows[self.axes.holds(self.given[rows])]
        if len(rows) > _MAX_SCATTERED:
            is_many = np.isin(self.origins[rows], [KNOWN, EARLIER, EXPLORATION])
            step = 1 << (int(is_many.sum()) // _MAX_SCATTERED).bit_length()
            rows = rows[~is_many | (rows % step == 0)]
        return rows

    @cached_property
    def space_filling(self) -> Array:
        """The rows that `is_space_filling` marks."""
        return np.asarray(self.scattered[self.is_space_filling])

    @cached_property
    def is_space_filling(self) -> Array:
        """By scattered row: whether it follows the inputs' distributions, whatever f does."""
        return np.asarray(self.origins[self.scattered] >= EXPLORATION)

    @cached_property
    def is_held_out(self) -> Array:
        """By scattered row."""
        rows = self.scattered
        is_test = (self.origins[rows] == VALIDATION) | (self.origins[rows] == FOLLOW_UP)
        return np.asarray(is_test & (rows >= self.n_released))
