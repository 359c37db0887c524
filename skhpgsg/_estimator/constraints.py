"""Read scipy's constraints, and refuse those that leave no region to fit."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from .._core.axes import Axes
from .._core.box import Box
from .._core.jit import Array
from .._core.levels import with_labels
from .._core.settings import Settings
from .._core.warn import warn
from .._domain.constraints import Constraints
from .._domain.region import MAX_DRAWS, Region
from .._sampling.arguments import needs_names
from .stand_in import with_stand_in

_LEAST_SHARE = 1e-4  # of the box: a smaller region takes too many draws to sample
_SHARE_FOR_GRID = 0.4  # below it, too many knots are missing. Half, as for x0 < x1, must pass
_FIRST_DRAWS = 4096


def read_constraints(given: Any, axes: Axes, box: Box, settings: Settings) -> Constraints | None:
    """Return them with a stand-in for the nonlinear ones. f is not called."""
    items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    for item in items:
        _check_kind(item)
    matrix, limits = _linear_part([c for c in items if isinstance(c, LinearConstraint)], axes)
    constraints = Constraints(axes, matrix, limits)
    if nonlinear := [each for each in items if isinstance(each, NonlinearConstraint)]:
        function = partial(_nonlinear_part, nonlinear, axes)
        constraints = with_stand_in(constraints, function, box, settings)
    if len(constraints.slack) == 0:
        return None
    _check_region(constraints, box, settings)
    return constraints


def _check_kind(item: Any) -> None:
    if not isinstance(item, LinearConstraint | NonlinearConstraint):
        raise ValueError(
            "constraints must be a scipy.optimize.LinearConstraint, a NonlinearConstraint or a "
            f"list of them, got {item!r:.80}. For g(x) >= 0, give NonlinearConstraint(g, 0, inf)."
        )
    if isinstance(item, NonlinearConstraint) and needs_names(item.fun):
        raise ValueError(
            "The function of a NonlinearConstraint takes one array of the inputs, in the order of "
            "bounds, even if f takes them by name. For g(a, b), give lambda x: g(*x)."
        )
    if np.isnan(item.lb).any() or np.isnan(item.ub).any():
        raise ValueError("A limit of a constraint is NaN. For no limit, give -inf or inf.")
    if np.any(np.equal(item.lb, item.ub)):
        raise ValueError(
            "A constraint is an equality (lb == ub), which leaves no volume to fit. Drop one input "
            "and compute it inside f: for shares that sum to 1, constrain the others' sum to <= 1."
        )


def _linear_part(items: list[LinearConstraint], axes: Axes) -> tuple[Array, Array]:
    """Return A and b of A x <= b, without the rows that hold all over the box."""
    matrices, limits = [np.empty((0, len(axes.low)))], [np.empty(0)]
    labelled = [axis for axis, levels in axes.levels.items() if not levels.is_numeric]
    for item in items:
        matrix = np.asarray(item.A.toarray() if issparse(item.A) else item.A, dtype=np.float64)
        if matrix.shape[1] != len(axes.low) or not np.isfinite(matrix).all():
            raise ValueError(
                f"A LinearConstraint needs a finite column for each of the {len(axes.low)} "
                f"inputs, in the order of bounds, got shape {matrix.shape}."
            )
        if matrix[:, labelled].any():
            raise ValueError(
                "A LinearConstraint weighs an input whose labels are not numbers. Give it a zero "
                "column, or use a NonlinearConstraint, whose function gets the labels."
            )
        for sign, limit in ((1, item.ub), (-1, item.lb)):
            most = np.maximum(sign * matrix * axes.low, sign * matrix * axes.high).sum(axis=1)
            is_limited = sign * limit < most
            matrices.append(sign * matrix[is_limited])
            limits.append(sign * limit[is_limited])
    return np.vstack(matrices), np.concatenate(limits)


def _nonlinear_part(
    items: list[NonlinearConstraint], axes: Axes, points: Array
) -> tuple[Array, Array]:
    """Return the (n, n_limits) g(x) and the b of g(x) <= b. Where g is NaN, it counts as far."""
    columns, limits = [], []
    for item in items:
        rows = with_labels(points if len(points) else axes.low[None], axes.levels)
        try:
            with np.errstate(all="ignore"):
                values = np.array([np.ravel(item.fun(x.copy())) for x in rows], dtype=np.float64)
        except Exception as error:
            error.add_note(
                "This came from a NonlinearConstraint. Its function gets one point as an array, in "
                "the order of bounds, and must return numbers everywhere in the box."
            )
            raise
        for sign, limit in ((1, item.ub), (-1, item.lb)):
            limit = sign * np.broadcast_to(limit, values.shape[1:])
            columns.append(sign * values[: len(points), limit < np.inf])
            limits.append(limit[limit < np.inf])
    values = np.hstack(columns)
    return np.where(np.isnan(values), np.inf, values), np.concatenate(limits, dtype=np.float64)


def _check_region(constraints: Constraints, box: Box, settings: Settings) -> None:
    region, rng, n_drawn, n_allowed = Region(box), np.random.default_rng(0), 0, 0
    while n_allowed < 100 and n_drawn < MAX_DRAWS / 8:
        points = region.at(box.quantiles(rng.random((max(n_drawn, _FIRST_DRAWS), box.n_inputs))))
        n_allowed += int(constraints.hold(constraints.axes.to_user(points)).sum())
        n_drawn += len(points)
    share = n_allowed / n_drawn
    if share < _LEAST_SHARE:
        raise ValueError(
            f"The constraints allow {'no point' if share == 0 else f'only {share:.0e}'} of the "
            f"box, and a fit needs {_LEAST_SHARE:.0e} of it: the region is empty, or too thin. "
            "Check their signs and units, narrow the bounds, or compute one input inside f."
        )
    if settings.branches is None and share < 1:
        advice = 'Set branches="auto", whose points can lie anywhere.'
        if share < _SHARE_FOR_GRID:
            raise ValueError(
                f"The constraints allow {share:.1%} of the box, which holds too few of a plain "
                f"grid's knots. {advice}"
            )
        warn(f"A plain grid is poor beside the border of the constraints. {advice}")
