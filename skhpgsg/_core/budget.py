"""How a model obtains values: from the ledger where it can, and within the cap on calls."""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from .axes import Axes
from .box import Box
from .jit import Array
from .known import CARRIED, KnownRows
from .ledger import Ledger, row_keys
from .outputs import OutputScale, find_logs, to_model_values

T = TypeVar("T")

# A piece of refinement. It yields points in the user's units, and goes on once the ledger holds
# their values.
Steps = Generator[Array, None, T]

_FINEST_KNOT = 2.0**-36  # on [-1, 1]; coarser than the rounding of a curve and its inverse


class Budget:
    """One refinement's access to values: known ones are free, and new ones are capped.

    The ledger and the known rows are in the user's units. The methods take and return model
    coordinates and model values.
    """

    def __init__(
        self,
        ledger: Ledger,
        max_evals: int,
        axes: Axes | None = None,
        output_scale: OutputScale = "linear",
        known: KnownRows | None = None,
    ) -> None:
        self.ledger, self.max_evals = ledger, max_evals
        self.exhausted = False
        everywhere = np.full(ledger.n_inputs, np.inf)
        self._axes = axes or Axes.linear(Box.without_breakpoints(-everywhere, everywhere))
        self._output_scale = output_scale
        self._known = known or KnownRows.none(ledger.n_inputs)
        self._free = Ledger(ledger.n_inputs)
        self._used = np.zeros(0, bool)
        if len(self._known):
            self._free.record(self._known.points, self._known.values)
            self._mark_used(ledger.find(self._known.points[self._known.numbers == CARRIED]))

    @property
    def n_used(self) -> int:
        """The number of paid points that were requested, or carried over from other bounds."""
        return int(np.count_nonzero(self._used))

    def is_free(self, points: Array) -> bool:
        """Say whether a request for these points would take no call."""
        return not self._unknown(row_keys(self._axes.to_user(points))).any()

    def unused_rows(self, besides: Array) -> tuple[Array, Array]:
        """Return, sorted, the points and values that `unused_points` lists, less some points."""
        rows = self._unused()
        rows = rows[~np.isin(rows, self.ledger.find(self._axes.to_user(besides)))]
        points = self.ledger.points[rows]
        order = np.lexsort(points.T)
        return self._axes.to_model(points[order]), self._to_model(self.ledger.values[rows[order]])

    def unused_points(self) -> Array:
        """Return the points in the box that an earlier fit paid for, and this one has not used."""
        if len(rows := self._unused()) == 0:
            return np.empty((0, self.ledger.n_inputs))
        axes, points = self._axes, self.ledger.points[rows]
        if not axes.curved:
            return points
        # A knot is recognised by its last bit, which the way there and back may have changed.
        mapped = axes.to_model(points)
        knots = axes.box.to_user(np.round(axes.box.to_unit(mapped) / _FINEST_KNOT) * _FINEST_KNOT)
        return np.where(axes.to_user(knots) == points, knots, mapped)

    def known_rows(self, margin: float = 0.0) -> tuple[Array, Array]:
        """Return the points and values of earlier runs that succeeded, the same at every call.

        They lie in the box, or outside it by at most `margin` of its width.
        """
        known = self._known
        rows = known.select(self._axes.holds(known.points, margin) & ~np.isnan(known.values[:, 0]))
        return self._axes.to_model(rows.points), self._to_model(rows.values)

    def request(self, points: Array) -> Steps[Array]:
        """Obtain values at the longest run of leading points that the cap allows."""
        ledger, points = self.ledger, self._axes.to_user(points)
        keys = row_keys(points)
        unknown = self._unknown(keys)
        # In a box of few doubles, distinct probes can round to one point.
        new = sorted({keys[row]: row for row in np.flatnonzero(unknown)[::-1].tolist()}.values())
        room = max(self.max_evals - len(ledger), 0)
        if len(new) > room:
            keys, new, self.exhausted = keys[: new[room]], new[:room], True
        if new:
            yield points[new]
        rows = ledger.find_keys(keys)
        self._mark_used(rows)
        if not len(self._free):
            return self._to_model(ledger.values[rows])
        values = np.empty((len(rows), ledger.n_outputs or self._free.n_outputs or 1))
        values[rows >= 0] = ledger.values[rows[rows >= 0]]
        values[rows < 0] = self._free.values[self._free.find_keys(keys)[rows < 0]]
        return self._to_model(values)

    def _unknown(self, keys: list[bytes]) -> Array:
        unknown = self.ledger.find_keys(keys) < 0
        return unknown & (self._free.find_keys(keys) < 0) if len(self._free) else unknown

    def _unused(self) -> Array:
        unused = np.ones(len(self.ledger), bool)
        unused[: len(self._used)] = ~self._used
        rows = np.flatnonzero(unused)
        return rows[self._axes.holds(self.ledger.points[rows])] if len(rows) else rows

    def _mark_used(self, rows: Array) -> None:
        self._used = np.append(self._used, np.zeros(len(self.ledger) - len(self._used), bool))
        self._used[rows[rows >= 0]] = True

    def _to_model(self, values: Array) -> Array:
        if self._output_scale == "linear" or np.isnan(values).all():
            return values
        logs = find_logs(self._output_scale, values.shape[1], self.ledger.output_names)
        return to_model_values(values, logs)
