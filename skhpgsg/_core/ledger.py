"""Every value that has been paid for."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from .jit import Array


def first_rows(points: Array) -> Array:
    """Mark the first of each set of equal rows."""
    keys, marks = row_keys(points), np.zeros(len(points), bool)
    marks[list(dict(zip(keys[::-1], range(len(keys) - 1, -1, -1), strict=True)).values())] = True
    return marks


def distinct_rows(points: Array) -> Array:
    """Return the first of each set of equal rows, in their order."""
    return np.asarray(points[first_rows(points)])


def rows_not_among(points: Array, others: Array) -> Array:
    if len(others) == 0:
        return points
    keys = set(row_keys(others))
    return np.asarray(points[np.array([key not in keys for key in row_keys(points)], bool)])


def row_keys(points: Array) -> list[bytes]:
    """Return a hashable key for each row. 0.0 and -0.0 share one."""
    rows = np.add(points, 0.0, order="C", dtype="<f8")
    return list(rows.view(f"V{8 * rows.shape[1]}").ravel().tolist())


def finite_rows(values: Array) -> Array:
    return np.asarray(np.isfinite(values).all(axis=1))


def worked_rows(values: Array) -> Array:
    """Mark the rows in which at least one output has a value."""
    return np.asarray(np.isfinite(values).any(axis=1))


class Labels(NamedTuple):
    """The names that came with some values, in their order."""

    names: tuple[str, ...]
    from_dict: bool  # or else from a Series or a DataFrame


class Ledger:
    """Points in the user's units, each with its values, or with NaN where f failed."""

    def __init__(self, n_inputs: int) -> None:
        self.n_inputs = n_inputs
        self.output_names: list[str] | None = None  # if the values came with labels
        self.vectorized: bool | None = None  # whether f took batches, once a call has shown it
        self._rows: dict[bytes, int] = {}
        self._values = np.full((64, 1), np.nan)
        self._a_success = 0  # the row of one, if there is any
        self._raised: set[int] = set()
        self._abandoned: set[int] = set()  # those of them whose value merely never came

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def n_outputs(self) -> int:
        """0 until the first success."""
        row = self._a_success
        known = row < len(self._rows) and not np.isnan(self._values[row]).all()
        return self._values.shape[1] if known else 0

    @property
    def points(self) -> Array:
        return np.frombuffer(b"".join(self._rows), "<f8").reshape(-1, self.n_inputs)

    @property
    def values(self) -> Array:
        return self._values[: len(self)]

    def failed_points(self, wholly: bool = False) -> Array:
        """Return those at which some outputs failed, or with `wholly` all of them.

        They are sorted, since the order of arrival depends on the workers.
        """
        failed = ~(worked_rows if wholly else finite_rows)(self.values)
        return (
            np.unique(self.points[failed], axis=0) if failed.any() else np.empty((0, self.n_inputs))
        )

    def find(self, points: Array) -> Array:
        """Return each point's row, or -1."""
        return self.find_keys(row_keys(points))

    def find_keys(self, keys: list[bytes]) -> Array:
        return np.fromiter(map(self._rows.get, keys, repeat(-1)), np.int64, len(keys))

    def raised_points(self) -> Array:
        """Return, sorted, the failed points at which f raised or crashed: it may work next time."""
        rows = [
            row for row in self._raised if row < len(self) and np.isnan(self._values[row]).all()
        ]
        return np.unique(self.points[rows], axis=0) if rows else np.empty((0, self.n_inputs))

    def are_abandoned(self, rows: Array) -> Array:
        return (
            np.isin(rows, list(self._abandoned)) if self._abandoned else np.zeros_like(rows, bool)
        )

    def abandon(self, points: Array) -> None:
        """Add distinct points that are spent, but have no value so far."""
        self.record(points, np.full((len(points), 1), np.nan), raised=True)
        self._abandoned.update(self.find(points).tolist())

    def record(self, points: Array, values: Array, raised: bool = False) -> None:
        """Add distinct points. An entry that is not finite is a failure of that output.

        A point that failed before gets its new value. An interrupt at any line leaves a sound
        ledger, since a new row counts only once the last line has named it.
        """
        succeeded = worked_rows(values)
        keys = row_keys(points)
        rows = self.find_keys(keys)
        new = rows < 0
        first, end = len(self), len(self) + np.count_nonzero(new)
        rows[new] = np.arange(first, end)
        if not self.n_outputs:
            width = values.shape[1] if succeeded.any() else 1
            self._values = np.full((len(self._values), width), np.nan)
            self._a_success = int(rows[succeeded.argmax()]) if succeeded.any() else 0
        if end > len(self._values):
            grown = np.full((end + end // 4, self._values.shape[1]), np.nan)
            grown[:first] = self.values
            self._values = grown
        self._values[rows] = (
            np.where(np.isfinite(values), values, np.nan) if succeeded.any() else np.nan
        )
        (self._raised.update if raised else self._raised.difference_update)(rows.tolist())
        self._abandoned.difference_update(rows.tolist())
        self._rows.update(zip(keys, rows.tolist(), strict=True))

    def reorder_outputs(self, names: Sequence[str], columns: Sequence[int]) -> None:
        vars(self).update(output_names=list(names), _values=self._values[:, columns])  # one step

    def pack(self) -> dict[str, Array]:
        """Return plain arrays. Most coordinates repeat the first point's, and are left out."""
        points = self.points
        differs = points != points[:1]
        return {
            "first": points[:1].copy(),
            "differs": np.packbits(differs, axis=1),
            "entries": points[differs],
            "values": self.values.copy(),
            "raised": np.sort(self.find(self.raised_points())),
            "abandoned": np.array(sorted(self._abandoned), np.int64),
            "output_names": np.array(self.output_names or [], dtype=str),
            "vectorized": np.array([self.vectorized] * (self.vectorized is not None), bool),
        }

    @classmethod
    def unpack(cls, packed: Mapping[str, Array]) -> "Ledger":
        ledger = cls(packed["first"].shape[1])
        points = np.repeat(packed["first"], len(packed["values"]), axis=0)
        differs = np.unpackbits(packed["differs"], axis=1, count=ledger.n_inputs)
        points[differs.astype(bool)] = packed["entries"]
        ledger.record(points, packed["values"])
        ledger._raised = set(np.asarray(packed.get("raised", ())).tolist())
        ledger._abandoned = set(np.asarray(packed.get("abandoned", ())).tolist())
        ledger.output_names = np.asarray(packed.get("output_names", ())).tolist() or None
        ledger.vectorized = next(map(bool, packed.get("vectorized", ())), None)
        return ledger
