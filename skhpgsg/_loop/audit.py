"""Check the user's known rows against f, by calls a hair's breadth away from some of them.

A row that f contradicts is set aside, and the call takes its place. If ordinary rows are wrong, so
is the table as a whole: it comes from a coarser model, or has other units. A small difference is no
contradiction while a model of the table misses its rows by about as much, as where a file has
rounded them. A region of failed rows is checked by one call, and set aside if that works: f has
been mended since.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._core.history import ACQUIRED, AUDIT, BORDER, GRID, KNOWN, SET_ASIDE
from .._core.jit import Array
from .._core.norms import extremes, rms
from .state import Batch, Problem

_HAIR, _AIM = 1e-8, 0.37  # of the way to a point at that share of each side, which is no knot
# Differences over the range of f: one that doubles explain, one that calls for more checks, and one
# that makes a row wrong in any case. Short of that, it must be a multiple of the RMS residual.
_EXACT, _MAYBE_WRONG, _WRONG, _BEYOND_RESIDUALS = 1e-5, 1e-3, 3e-2, 3.0
_REPEATS, _BEYOND_NOISE = 3, 10.0  # calls that measure the noise, and the least multiple of it
_ORDINARY = 3  # rows, of which most must be wrong to condemn the table
_SUSPECT = 10.0  # a row's residual, over the median one
_WASTE = 0.01  # of the calls, which may go to rows that turn out to be right

_OfRows = Callable[[Array], Array]


class Audit:
    """What the calls so far say about the known rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem, history = problem, problem.history
        is_known = (history.origins == KNOWN) | (history.origins == SET_ASIDE)
        self._known = _callable(
            problem, np.flatnonzero(is_known & ~np.isnan(history.values).all(axis=1))
        )
        self._calls = np.flatnonzero(history.origins == AUDIT)

    def due(self, pending: Batch, residuals: _OfRows, disputed: _OfRows) -> Batch:
        """Return the calls to make.

        `residuals` gives those of a model that has not learnt the rows. `disputed` picks the rows
        on which the lead depends.
        """
        history, known = self._problem.history, self._known
        rows, repeats = known[history.origins[known] == KNOWN], 1
        if len(rows) == 0 or pending.n_for(AUDIT):
            return Batch.of(history.points[:0], AUDIT)
        checked, gaps, noise = self._findings
        gaps = gaps.max(axis=1, initial=0)
        rows, n_wrong = np.setdiff1d(rows, checked), int((gaps > _MAYBE_WRONG).sum())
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
        ordinary = np.setdiff1d(self._ordinary, checked)
        steps = np.append(np.arange(1, repeats + 1).repeat(len(rows)), np.ones(len(ordinary)))
        points = _beside(self._problem, np.append(np.tile(rows, repeats), ordinary), steps)
        return Batch.of(points[: len(points) - len(ordinary) * (n_wrong == 0)], AUDIT)

    def contradicted(self, residuals: _OfRows | None) -> Array:
        """Return the rows to set aside. `residuals` are those of a model of the table, if any."""
        history = self._problem.history
        if len(self._calls) == 0 or self._findings[2] is None:
            return self._calls[:0]
        checked, gaps, _ = self._findings
        allowed = np.full(len(self._range), _MAYBE_WRONG)
        if residuals is not None and (gaps > allowed).any():
            rows = self._known[history.origins[self._known] == KNOWN]
            typical = rms(np.nan_to_num(residuals(rows))) / self._range
            allowed = np.clip(_BEYOND_RESIDUALS * typical, _MAYBE_WRONG, _WRONG)
        wrong = checked[(gaps > allowed).any(axis=1)]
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
        """The rows checked, how far each output differs there, and its noise once measured."""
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
        return checked, gaps / self._range, noise


def failure_check(problem: Problem) -> Batch:
    """Return a call beside the known row that lies deepest in a failing region, at most once."""
    history = problem.history
    if BORDER in history.origins or len(rows := _in_failing_region(problem)) == 0:
        return Batch.of(history.points[:0], BORDER)
    rows, unit = _callable(problem, rows), problem.region.box.to_unit(history.points)
    depths = KDTree(unit[history.worked]).query(unit[rows])[0]
    return Batch.of(_beside(problem, rows[np.argsort(-depths)[:1]], np.ones(1)), BORDER)


def outdated_failures(problem: Problem) -> Array:
    """Return the known rows of a failing region, if f has worked beside one."""
    history, rows = problem.history, _in_failing_region(problem)
    calls = history.find(problem.region.box.snap(_beside(problem, rows, np.ones(1))))
    return rows if history.worked[calls[calls >= 0]].any() else rows[:0]


def _in_failing_region(problem: Problem) -> Array:
    """Return the known rows that failed where all outputs do. Elsewhere that was bad luck."""
    history = problem.history
    rows = np.flatnonzero((history.origins == KNOWN) & ~history.worked)
    return (
        np.asarray(rows[~problem.region.is_promising(history.points[rows])]) if len(rows) else rows
    )


def _callable(problem: Problem, rows: Array) -> Array:
    """Return those at which f may be called."""
    history = problem.history
    rows = rows[history.axes.holds(history.given[rows])]
    return np.asarray(rows[problem.region.allows(history.points[rows])])


def _beside(problem: Problem, rows: Array, steps: Array) -> Array:
    box, points = problem.region.box, problem.history.points[rows]
    aim = box.low + _AIM * (box.high - box.low)
    return np.asarray(points + _HAIR * steps[:, None] * (aim - points))
