"""What the nonlinear models of a curve have in common.

A trend gives a few values z(x), such as the curve at some of its positions. A decoder spreads them
over the outputs, so the trend's cost does not grow with their number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.jit import Array, frozen, kernel
from .._core.outputs import numbers_in
from .missing import imputed
from .process import Kernel

_SUMMARIES = 8  # outputs that vary, at most, before or after a curve
_BREAK = 5.0  # a step between two outputs, over the largest among the next few


class Table(NamedTuple):
    """The rows that a model learns from."""

    points: Array  # (n, n_inputs) in [-1, 1]
    values: Array  # (n, n_outputs), without NaN
    positions: Array  # of the outputs, distinct and spanning [-1, 1]
    kinks: bool  # whether branch models may look for any
    is_missing: Array | None = None  # marks the values that are guesses, and no data

    def head(self, n_rows: int) -> "Table":
        is_missing = None if self.is_missing is None else self.is_missing[:n_rows]
        return Table(self.points[:n_rows], self.values[:n_rows], *self[2:4], is_missing)

    def is_given(self, outputs: Array) -> Array:
        """Mark the values of some outputs that are data."""
        if self.is_missing is None:
            return np.ones((len(self.points), len(outputs)), bool)
        return np.asarray(~self.is_missing[:, outputs])

    def knots(self, most: int, earlier: Array | None) -> Array:
        """Return up to so many outputs of the curve, in order and with both ends.

        They stay at the `earlier` positions, if there are any.
        """
        order = np.argsort(self.positions)
        if earlier is not None:
            return order[np.searchsorted(self.positions[order], earlier)]
        order = order[_n_apart(self.values[:, order]) :]
        order = order[: len(order) - _n_apart(self.values[:, order[::-1]])]
        return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]


class Decoder(NamedTuple):
    """Output j is the sum over q of shares[q, j] z[columns[q, j]]."""

    columns: Array
    shares: Array

    @classmethod
    def interpolating(cls, knots: Array, positions: Array) -> "Decoder":
        """Outputs beyond the knots get nothing."""
        left, share = locate(knots, positions)
        is_inside = (knots[0] <= positions) & (positions <= knots[-1])
        return cls(np.array([left, left + 1]), np.array([1 - share, share]) * is_inside)

    @property
    def is_dense(self) -> bool:
        """Whether it is just the leading entries of z, times `shares`."""
        return np.array_equal(self.columns, np.indices(self.columns.shape)[0])

    def of_outputs(self, outputs: Array | slice, weights: Array | float = 1.0) -> "Decoder":
        return Decoder(self.columns[:, outputs], (weights * self.shares)[:, outputs])

    def add(self, z: Array, out: Array) -> Array:
        """Add to the contiguous `out`, and return it. The last axes are those of z and outputs."""
        rows, columns = frozen(z.reshape(-1, z.shape[-1])), frozen(self.columns, np.uint32)
        _add_decoded(rows, columns, frozen(self.shares), out.reshape(len(rows), -1))
        return out


class Trend(Protocol):
    @classmethod
    def learnt(cls, earlier: Any, table: Table, rng: np.random.Generator) -> "Trend":
        """The table begins with the rows of the `earlier` trend, if there is one."""

    @property
    def decoder(self) -> Decoder: ...

    def predict(self, points: Array) -> Array:
        """Return z, of shape (n, k)."""

    def gradient(self, points: Array) -> Array:
        """Return its (n, n_inputs, k) slopes."""


def remainder(trend: Trend | None, table: Table, guide: Kernel) -> Array:
    """Return what a trend leaves of a table's values. The guide infers it at the missing ones."""
    left = table.values
    if trend is not None:
        left = trend.decoder.add(-trend.predict(table.points), np.array(left, order="C"))
    if table.is_missing is None:
        return left
    return imputed(guide, table.points, np.where(table.is_missing, np.nan, left))


def locate(knots: Array, places: Array) -> tuple[Array, Array]:
    """Return the interval of increasing knots that holds each place, and the share of it passed."""
    left = np.searchsorted(knots, places, "right").clip(1, len(knots) - 1) - 1
    return left, (places - knots[left]) / (knots[left + 1] - knots[left])


def with_positions(points: Array, positions: Array) -> Array:
    """Return each point once per position, which becomes its last input."""
    both = np.empty((points.shape[1] + 1, len(points), len(positions)))
    both[:-1], both[-1] = points.T[:, :, None], positions
    return both.reshape(len(both), -1).T


def read_positions(names: Sequence[str] | None, n_outputs: int) -> Array:
    """Return the numbers that the names spell, or else even steps, mapped onto [-1, 1].

    Numbers that are more even on a logarithmic scale, as frequencies often are, are put on it.
    """
    even = np.linspace(-1, 1, n_outputs)
    if (numbers := numbers_in(names)) is None:
        return even
    scales = [numbers, np.log(numbers)] if (numbers > 0).all() else [numbers]
    scales = [2 * (each - each.min()) / (np.ptp(each) or 1) - 1 for each in scales]
    best = min(scales, key=lambda each: np.abs(np.sort(each) - even).sum())
    return best if len(np.unique(best)) == n_outputs else even


def _n_apart(values: Array) -> int:
    """Count the leading outputs that a break parts from the curve, such as a total cost."""
    steps = np.median(np.abs(np.diff(values)), axis=0)  # a jump that moves is no break
    n_varying, usual = np.cumsum(np.ptp(values, axis=0) > 0), np.median(steps)
    for last in np.flatnonzero(n_varying[: len(steps) // 2] <= _SUMMARIES)[::-1].tolist():
        if steps[last] > _BREAK * max(steps[last + 1 :][:_SUMMARIES].max(), usual):
            return int(last + 1)
    return 0


@kernel
def _add_decoded(z: Array, columns: Array, shares: Array, out: Array) -> None:
    for row in range(len(z)):
        values, sums = z[row], out[row]
        for term in range(len(columns)):
            for output in range(len(sums)):
                sums[output] += shares[term, output] * values[columns[term, output]]
