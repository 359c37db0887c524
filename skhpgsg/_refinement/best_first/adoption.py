"""Rows that the grid did not ask for, but that lie on its knots."""

from collections.abc import Callable

import numpy as np

from ..._core.history import CORNER, EARLIER, KNOWN
from ..._core.jit import Array
from ..._grid.placement import knots_among
from ..._grid.tree import coordinates, pack
from ..builder import Builder
from ..table import EMPTY
from .estimate import basis_norms


class Adoption:
    """A knot without its ancestors is a spike, and draws calls to them. So not all join at once."""

    def __init__(self, builder: Builder) -> None:
        self._builder, self._n_seen = builder, 0

    def among(self, rows: Array) -> Array:
        """Return the knots among some rows of the history, coarsest first."""
        builder, history = self._builder, (searches := self._builder.searches).history
        if not (history.has_known or EARLIER in history.origins or searches.has_foreign_knots):
            return np.empty(0, np.int64)
        factors = knots_among(builder.box, history.points[rows], builder.settings.q_max)
        knots = builder.by_level(np.unique(builder.table.insert(factors)))
        builder.table.link()
        points = builder.box.to_user(self._coordinates(knots))
        return np.asarray(knots[history.find(points) >= 0])

    def tied_to_root(self) -> Array:
        """Return the new rows of other fits that a line of parents ties to the grid."""
        builder, history = self._builder, self._builder.searches.history
        if not builder.has_begun:  # the centre alone makes it an interpolant
            return np.flatnonzero(history.find(builder.box.centre[None]) >= 0)
        is_given = (history.origins == KNOWN) | (history.origins == EARLIER)
        if not is_given[self._n_seen :].any():
            return np.empty(0, np.int64)
        knots, self._n_seen = self.among(is_given), len(history)
        columns, size = builder.table.columns, builder.table.size
        tied = (columns.status[:size] != EMPTY) | (columns.level_sums[:size] <= 1)
        tied = np.append(tied, False)  # for the parent -1
        for level in np.split(knots, np.flatnonzero(np.diff(columns.level_sums[knots])) + 1):
            tied[level] |= (tied[columns.parents[level]] & (columns.factors[level] != 0)).any(1)
        return np.asarray(knots[tied[knots]])

    def surprising(self, error: Callable[[], Array]) -> Array:
        """Return the corners whose terms would exceed the grid's RMS `error`."""
        builder, history = self._builder, self._builder.searches.history
        thresholds, is_corner = builder.thresholds, history.origins[history.scattered] == CORNER
        misses = np.abs(builder.residuals()[is_corner])
        is_off = (misses > np.maximum(thresholds.w_max, thresholds.noise)).any(axis=1)
        if not is_off.any():
            return np.empty(0, np.int64)
        corners = builder.box.to_unit(history.points[history.scattered[is_corner][is_off]])
        factors = pack(np.arange(corners.shape[1]), 1, corners > 0) * (corners != 0)
        terms = misses[is_off] * basis_norms(factors, builder.weights)[:, None]
        is_knot = (corners % 1 == 0).all(axis=1) & ((corners != 0).sum(1) <= builder.settings.q_max)
        if len(factors := factors[(terms > error()).any(axis=1) & is_knot]) == 0:
            return np.empty(0, np.int64)
        factors = np.take_along_axis(factors, np.argsort(factors == 0, axis=1, kind="stable"), 1)
        return builder.table.insert(factors[:, : builder.table.width])

    def _coordinates(self, knots: Array) -> Array:
        return coordinates(self._builder.table.columns.factors[knots], self._builder.box.n_inputs)
