"""Runs that were made before a fit, at points that it did not choose."""

from dataclasses import dataclass

import numpy as np

from .jit import Array

CARRIED = -1  # in place of a row number: the value of an earlier fit on other bounds


@dataclass(frozen=True, eq=False)
class KnownRows:
    """Distinct points and their values in the user's units, sorted. NaN marks a failure.

    They stay the same through a run, its dumps and its warm starts, since a run is replayed.
    """

    points: Array
    values: Array
    numbers: Array  # each row's place in the user's table, or CARRIED

    @classmethod
    def none(cls, n_inputs: int) -> "KnownRows":
        return cls(np.empty((0, n_inputs)), np.empty((0, 1)), np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def n_outputs(self) -> int:
        """0 if no row has a value."""
        return self.values.shape[1] if np.isfinite(self.values).any() else 0

    def select(self, rows: Array) -> "KnownRows":
        return KnownRows(self.points[rows], self.values[rows], self.numbers[rows])

    def joined(self, other: "KnownRows") -> "KnownRows":
        """Add the other's rows at the points that these lack."""
        width = self.n_outputs or other.n_outputs or 1
        values = [
            each.values if each.n_outputs else np.full((len(each), width), np.nan)
            for each in (self, other)
        ]
        points = np.vstack([self.points, other.points]) + 0.0
        both = KnownRows(points, np.vstack(values), np.append(self.numbers, other.numbers))
        return both.select(np.unique(points, axis=0, return_index=True)[1])
