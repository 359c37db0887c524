"""A grid that stands in for the user's nonlinear constraints, which no dump or export can hold.

Only the border g(x) = b matters, and c(g(x)) - c(b) has the same one for any increasing curve c.
Where g spans many decades, the errors of a grid of g itself would dwarf b. So each entry gets the
curve under which the fewest points are misjudged.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._core.axes import Curve
from .._core.box import Box
from .._core.jit import Array
from .._core.settings import Settings
from .._core.warn import warn
from .._domain.constraints import FORGIVEN, ROUNDING, Constraints
from .._domain.region import Region
from .._grid.interpolant import Interpolant
from .._loop.loop import refine_on

_CALLS, _CHECKS = 4000, 4096  # of the functions, which are taken to be cheap
_W_MAX = 1e-7  # of an entry's range
_INFINITE, _FARTHEST = 2.0, 1e3  # in ranges: a larger jump to infinity would only blur the border
_MISJUDGED = 0.02  # of the region, that a stand-in may get wrong without a warning
_CROWDED = 0.01  # of the values, whose spread is the scale of a curve at that end

Sides = Callable[[Array], tuple[Array, Array]]  # from the user's points to g(x) and b


class _Trial(NamedTuple):
    grid: Interpolant
    true: Array  # (n_checks, n_entries), as the grid should have them
    found: Array

    @property
    def errors(self) -> Array:
        """Those at the checks that are nearest to each entry's border."""
        nearest = np.argsort(np.minimum(np.abs(self.true), np.abs(self.found)), axis=0)
        return np.take_along_axis(np.abs(self.true - self.found), nearest[: _CHECKS // 8], axis=0)

    @property
    def usual_errors(self) -> Array:
        """Those of most checks beside the border, and enough to let every allowed one in."""
        excess = np.where(self.true <= 0, self.found, 0).max(axis=0)
        return np.asarray(np.maximum(np.quantile(self.errors, 0.9, axis=0), excess))

    @property
    def is_misjudged(self) -> Array:
        """By check and entry: whether the statistics, or `predict`, take it for the other side."""
        is_let_in = self.found <= self.usual_errors + FORGIVEN
        return np.where(self.true <= 0, self.found > ROUNDING, is_let_in)


def with_stand_in(
    constraints: Constraints, sides: Sides, box: Box, settings: Settings
) -> Constraints:
    """Fit a grid to the functions, and measure its errors beside the border."""
    axes, checks = constraints.axes, Region(box).pool([1], _CHECKS)[0]
    values, limits = sides(axes.to_user(checks))
    if len(limits) == 0:
        return constraints
    limits = np.array([_between_states(*each) for each in zip(values.T, limits, strict=True)])
    plain = replace(settings, strategy="greedy", refinement="best_first", w_max=np.full(1, _W_MAX))
    plain = replace(plain, p_max=6, q_min=1, q_max=25, seed=0)

    @cache
    def trial(*curves: Curve) -> _Trial:
        true = _excess(curves, values, limits)
        ranges = np.where(np.isfinite(true), np.abs(true), 0).max(axis=0)

        def scaled(points: Array) -> Array:
            return _in_ranges(_excess(curves, sides(axes.to_user(points))[0], limits), ranges)

        grid = refine_on(scaled, axes, box, plain, _CALLS).freeze()[0]
        return _Trial(grid, _in_ranges(true, ranges), grid.predict(checks))

    curves = [Curve()] * len(limits)
    for curve_for in (_logarithm, _from_crowded_end):
        if (n_misjudged := trial(*curves).is_misjudged.sum(axis=0)).any():
            others = [curve_for(each[np.isfinite(each)]) for each in values.T]
            for entry in np.flatnonzero(trial(*others).is_misjudged.sum(axis=0) < n_misjudged):
                curves[entry] = others[entry]
    best = trial(*curves)
    _check_border(best)
    mean_errors = np.abs(best.true - best.found).mean(axis=0)
    return replace(
        constraints,
        grid=best.grid,
        usual_errors=best.usual_errors,
        largest_errors=2 * np.maximum(best.errors.max(axis=0), mean_errors),
        function=lambda points: np.subtract(*sides(points)),
    )


def _between_states(values: Array, limit: float) -> float:
    """A limit on a state of a flag, as in ok(x) >= 1, would leave the grid no room to err."""
    states = np.unique(values)
    is_flag = len(states) == 2 and states[0] <= limit < states[1] < np.inf
    return float(states.mean() if is_flag else limit)


def _logarithm(values: Array) -> Curve:
    """It turns a product or a ratio into a sum."""
    signs = set(np.sign(values).tolist()) - {0}
    return Curve("log", 0.0, signs.pop()) if len(signs) == 1 else Curve()


def _from_crowded_end(values: Array) -> Curve:
    """It does nearly the same where a constant has been added, as in a * b - 1e-5."""
    if len(values) == 0:
        return Curve()
    pairs = np.quantile(values, [[0, _CROWDED], [1, 1 - _CROWDED]]).tolist()
    end, near = min(pairs, key=np.ptp)
    return Curve("asinh", end, abs(near - end)) if near != end else Curve()


def _excess(curves: tuple[Curve, ...], values: Array, limits: Array) -> Array:
    """Return c(g) - c(b). Beyond the origin of a logarithm, only its sign is known."""
    with np.errstate(all="ignore"):
        entries = zip(curves, values.T, limits, strict=True)
        excess = np.transpose([c.to_model(g) - c.to_model(b) for c, g, b in entries])
    return np.where(np.isnan(excess), np.where(values <= limits, -np.inf, np.inf), excess)


def _in_ranges(excess: Array, ranges: Array) -> Array:
    scaled = np.nan_to_num(
        excess / np.where(ranges, ranges, 1), posinf=_INFINITE, neginf=-_INFINITE
    )
    return scaled.clip(-_FARTHEST, _FARTHEST)


def _check_border(trial: _Trial) -> None:
    holds = trial.true <= 0
    is_allowed, seems_allowed = (each.all(axis=1) for each in (holds, holds ^ trial.is_misjudged))
    if (is_allowed != seems_allowed).sum() > max(_MISJUDGED * is_allowed.sum(), 2):
        warn(
            "A NonlinearConstraint is hard to approximate, so predict and the statistics know its "
            "border only roughly. f is still called only where it holds. Give one smooth function "
            "per condition, and no flag or maximum of several. Compare quantities that span "
            "decades by their ratio, not by their difference."
        )
