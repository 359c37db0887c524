"""Calls at the corners that the trends point to, where another regime is likeliest to hide."""

import numpy as np

from ..._core.jit import Array
from ..._core.ledger import row_keys
from ..._core.norms import rms
from ..._core.probes import Probes, trend_corners
from ..._grid.tree import coordinates, pack
from ..builder import Builder
from ..table import FAILED, KEPT, knot_hashes
from .estimate import basis_norms
from .steering import IDLE
from .survey import Survey

_FIRST, _FIRST_AT, _MOST = 4, 32, 32  # so many corners at so many knots, and the most in all
_VERY_SMALL = 0.1  # an error estimate, in w_max, that is a claim of accuracy like convergence
_FORGOTTEN = 0.2  # an error estimate, over a corner's gain, that calls for a check
_CHECKS, _REACH = 4, 1 / 3  # probes beside that corner, and the share of each side that they span
_REMOTE = 4  # inputs; the usual probes come near enough to a corner of fewer
_TREND_KNOTS = 2000  # the coarsest so many are enough to show the trends


class Corners:
    """A corner becomes a knot only if its term would exceed the estimated error.

    Otherwise it would come long before its ancestors, and draw calls to them for little gain.
    """

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        n_inputs = builder.box.n_inputs
        # An input stays at its centre where it is fixed, or its bound lies in a far tail.
        ends = np.repeat([[-1.0], [1.0]], n_inputs, axis=1)
        self._ends = ends * (builder.weights.relevance_at(ends) == 1) * (builder.max_levels > 0)
        self._possible = 2 <= self._ends.any(axis=0).sum() <= builder.settings.q_max
        self._planned = self._asked = 0
        self._points, self._values = np.empty((0, n_inputs)), np.empty((0, 1))
        self._waiting = self._requested = self._points
        self._largest_term = np.zeros(1)  # by output, when last compared with the grid
        self._checked_gain = self._checked_share = 0.0  # the latter of the box
        self._checks = self._points

    @property
    def hashes(self) -> Array:
        """Those of all the corners that were asked for, as knots."""
        return knot_hashes(_factors_of(self._requested))

    @property
    def are_due(self) -> bool:
        return self._possible and self._asked < self._planned

    def plan(self, error: Array | None, importance: Array, converging: bool = False) -> None:
        """Plan a few corners once the trends show, and more before a claim of accuracy.

        An input that seems idle may act either way, so each doubles their number.
        """
        builder = self._builder
        if builder.n_knots < _FIRST_AT and not converging:
            return
        count = 2 * _FIRST if converging else _FIRST
        if converging or (
            error is not None and (error < _VERY_SMALL * builder.thresholds.unit).all()
        ):
            n_idle = int(np.count_nonzero((importance < IDLE) & (builder.max_levels > 0)))
            count = max(count, min(2 << n_idle, _MOST))
        self._planned = max(self._planned, count)

    def top_up(self, probes: Probes) -> Array:
        """Return those of the planned corners that have no value yet."""
        table, self._waiting = self._builder.table, self._points[:0]
        if not self.are_due:
            return self._waiting
        self._asked = self._planned
        knots = table.having(KEPT)[:_TREND_KNOTS]
        points = np.vstack(
            [coordinates(table.columns.factors[knots], table.n_inputs), probes.points]
        )
        values = table.columns.values[knots]
        values = np.vstack([values, probes.values.reshape(-1, values.shape[1])])
        signs = trend_corners(points * self._ends.any(axis=0), values, self._planned)
        corners = np.where(signs < 0, *self._ends)
        called = table.having(FAILED)
        called = called[table.columns.level_sums[called] == table.columns.sizes[called]]
        at_knots = coordinates(table.columns.factors[called], table.n_inputs)
        seen = set(row_keys(np.vstack([self._requested, at_knots])))
        new = {key: row for row, key in enumerate(row_keys(corners)) if key not in seen}
        self._waiting = corners[list(new.values())]
        self._requested = np.vstack([self._requested, self._waiting])
        return self._waiting

    def receive(self, values: Array) -> None:
        """Take the values of the leading corners last returned."""
        if len(values) and not (failed := np.isnan(values[:, 0])).all():
            self._points = np.vstack([self._points, self._waiting[: len(values)][~failed]])
            self._values = np.vstack([self._values.reshape(-1, values.shape[1]), values[~failed]])
            self._largest_term = np.full(1, np.inf)

    def check(self, probes: Probes, error: Array | None, survey: Survey) -> None:
        """Probe beside a corner that outdid its parents, once the estimate takes it for resolved.

        The surpluses along its edges can all vanish while a kink crosses the space between them.
        """
        builder, columns = self._builder, self._builder.table.columns
        if error is None or builder.n_knots > _TREND_KNOTS:
            return
        sizes, gains = columns.sizes[: len(survey.gains)], survey.gains
        is_corner = (sizes >= _REMOTE) & (sizes == columns.level_sums[: len(sizes)])
        gains = gains * (is_corner & (gains > survey.inherited_gains))
        least = max((error / builder.thresholds.unit).max() / _FORGOTTEN, 2 * self._checked_gain, 1)
        if gains[knot := gains.argmax()] > least:
            self._checked_gain = gains[knot]
            factors, n_inputs = columns.factors[[knot]], builder.box.n_inputs
            corner, depths = coordinates(factors, n_inputs), _REACH * (1 + probes.anywhere(_CHECKS))
            self._checks = probes.aim(corner * (1 - depths), corner == 0)
            # Under even weights a factor of level 1 has the squared norm 1/6.
            share = basis_norms(factors, builder.weights)[0] ** 2
            self._checked_share = share * (6 * _REACH) ** sizes[knot]

    def error(self, probes: Probes, residuals: Array) -> Array | float:
        """Return the part of the RMS error that lies beside the corner last checked."""
        if len(self._checks) == 0:
            return 0.0
        rows = (probes.points[:, None] == self._checks).all(axis=2).any(axis=1)
        return np.sqrt(self._checked_share) * rms(residuals[rows])

    def surprises(self, error: Array) -> Array:
        """Return, as knots, the corners that show more than the estimated error allows for."""
        if not (self._largest_term > error).any():
            return np.empty(0, np.int64)
        builder, factors = self._builder, _factors_of(self._points)
        misses = np.abs(self._values - builder.predict_unit(self._points))
        misses *= misses > np.maximum(builder.thresholds.w_max, builder.thresholds.noise)
        terms = misses * basis_norms(factors, builder.weights)[:, None]
        surprising = (terms > error).any(axis=1)
        self._points, self._values = self._points[~surprising], self._values[~surprising]
        self._largest_term = terms[~surprising].max(axis=0, initial=0)
        return builder.table.insert(factors[surprising, : builder.table.width])


def _factors_of(corners: Array) -> Array:
    factors = pack(np.arange(corners.shape[1]), 1, corners > 0) * (corners != 0)
    return np.take_along_axis(factors, np.argsort(factors == 0, axis=1, kind="stable"), axis=1)
