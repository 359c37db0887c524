"""Check the user's known rows against f, by calls a hair's breadth away from some of them.

A row that f contradicts is set aside, and the call takes its place. If ordinary rows are wrong, so
is the table as a whole: it comes from a coarser model, or has other units.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._core.history import ACQUIRED, AUDIT, GRID, KNOWN, SET_ASIDE
from .._core.jit import Array
from .._core.norms import extremes
from .state import Batch, Problem

_HAIR, _AIM = 1e-8, 0.37  # of the way to a point at that share of each side, which is no knot
# Differences over the range of f: one that rounding explains, and one that makes a row wrong.
_EXACT, _WRONG = 1e-5, 1e-3
_REPEATS, _BEYOND_NOISE = 3, 10.0  # calls that measure the noise, and the least multiple of it
_ORDINARY = 3  # rows, of which most must be wrong to condemn the table
_SUSPECT = 10.0  # a row's residual, over the median one
_WASTE = 0.01  # of the calls, which may go to rows that turn out to be right


class Audit:
    """What the calls so far say about the known rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem, history = problem, problem.history
        is_known = (history.origins == KNOWN) | (history.origins == SET_ASIDE)
        rows = np.flatnonzero(is_known & ~np.isnan(history.values).all(axis=1))
        self._known = rows[history.axes.holds(history.given[rows])]
        self._known = self._known[problem.region.allows(history.points[self._known])]
        self._calls = np.flatnonzero(history.origins == AUDIT)

    def due(
        self,
        pending: Batch,
        residuals: Callable[[Array], Array],
        disputed: Callable[[Array], Array],
    ) -> Batch:
        """Return the calls to make.

        `residuals` gives the leaders' at some rows, on any scale. `disputed` picks those of them on
        which the lead depends.
        """
        history, known = self._problem.history, self._known
        rows, repeats = known[history.origins[known] == KNOWN], 1
        if len(rows) == 0 or pending.n_for(AUDIT):
            return Batch.of(history.points[:0], AUDIT)
        checked, gaps, noise = self._findings
        rows, n_wrong = np.setdiff1d(rows, checked), int((gaps > _WRONG).sum())
        n_right = len(checked) - n_wrong
        n_calls = np.count_nonzero((history.origins == GRID) | (history.origins >= ACQUIRED))
        if len(checked) == 0:  # the most unusual value shows both an outlier and another scale
            values = history.values[rows] / self._range
            values = values[:, ~np.isnan(values).all(axis=0)]
            rows = rows[[np.nan_to_num(np.abs(values - np.nanmedian(values, 0))).max(1).argmax()]]
        elif n_wrong and noise is None:
            rows, repeats = checked[[gaps.argmax()]], _REPEATS
        elif not self.has_found_fault and len(decisive := disputed(rows)):
            rows = decisive
        elif n_right > 1 + n_wrong + _WASTE * n_calls or len(rows) == 0:
            rows = rows[:0]
        else:
            sizes = np.nan_to_num(np.abs(residuals(rows)))
            sizes = (sizes / np.maximum(np.median(sizes, axis=0), _EXACT * self._range)).max(axis=1)
            rows = rows[np.argsort(-sizes)[: min((sizes > _SUSPECT).sum(), 1 + n_wrong)]]
        box, ordinary = self._problem.region.box, np.setdiff1d(self._ordinary, checked)
        steps = np.append(np.arange(1, repeats + 1).repeat(len(rows)), np.ones(len(ordinary)))
        points = history.points[np.append(np.tile(rows, repeats), ordinary)]
        points = points + _HAIR * steps[:, None] * (box.low + _AIM * (box.high - box.low) - points)
        return Batch.of(points[: len(points) - len(ordinary) * (n_wrong == 0)], AUDIT)

    def contradicted(self) -> Array:
        """Return the rows of the history that are to be set aside."""
        history = self._problem.history
        if len(self._calls) == 0 or self._findings[2] is None:
            return self._calls[:0]
        checked, gaps, _ = self._findings
        wrong = checked[gaps > _WRONG]
        if 2 * np.isin(self._ordinary, wrong).sum() > len(self._ordinary):
            wrong = np.flatnonzero(history.origins == KNOWN)
        return np.asarray(wrong[history.origins[wrong] == KNOWN])

    @property
    def has_found_fault(self) -> bool:
        """Whether f differs from any row by more than rounding."""
        return len(self._calls) > 0 and bool((self._findings[1] > _EXACT).any())

    @property
    def _ordinary(self) -> Array:
        places = (np.arange(_ORDINARY) + 0.5) / _ORDINARY * len(self._known)
        return np.unique(self._known[places.astype(np.int64)])

    @cached_property
    def _range(self) -> Array:
        """That of f's own values, which no wrong row inflates."""
        history = self._problem.history
        is_own = history.worked & (history.origins != KNOWN)
        ends = extremes(history.values[is_own if is_own.sum() > 1 else self._known])
        return np.asarray(np.maximum(ends[1] - ends[0], 1e-9 * np.abs(ends).max(0) + 1e-300))

    @cached_property
    def _findings(self) -> tuple[Array, Array, Array | None]:
        """The rows checked, how far f differs from each, and its noise once that is measured."""
        history, box, calls = self._problem.history, self._problem.region.box, self._calls
        known = KDTree(box.to_unit(history.points[self._known]))
        subjects = self._known[known.query(box.to_unit(history.points[calls]))[1]]
        checked, first, counts = np.unique(subjects, return_index=True, return_counts=True)
        gaps = np.nan_to_num(np.abs(history.values[calls[first]] - history.values[checked]))
        noise = None
        if counts.max(initial=0) >= _REPEATS:
            repeated = history.values[calls[subjects == checked[counts.argmax()]]]
            noise = np.nan_to_num(repeated.std(axis=0, ddof=1))
            gaps *= gaps > _BEYOND_NOISE * noise
        return checked, (gaps / self._range).max(axis=1, initial=0), noise
