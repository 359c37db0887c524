"""Move points that lie outside the region onto it, and guess how much that changes f."""

from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.predictor import Predictor, typical_slopes
from .._domain.constraints import Constraints
from .domain import Domain

_POINTS_FOR_SLOPES = 128  # give a typical slope to about 10%


def projected(points: Array, constraints: Constraints | None) -> tuple[Array, Any, Any]:
    """Project the points that violate a constraint. See `Constraints.projected`."""
    if constraints is None:
        return points, None, None
    rows, moved = ~constraints.may_hold(points), np.array([points, 0 * points, 0 * points])
    moved[:, rows] = constraints.projected(points[rows])
    return moved[0], moved[1], moved[2]


def change_by_clipping(
    predictor: Predictor, domain: Domain, points: Array, moved: Array, outside: Array
) -> Array:
    """Guess how far model values move outside the box: slope times distance, input by input.

    `moved` are the projected points. The slope at the face may not last, so the typical one over
    the box counts as well.
    """
    axes, box, rows = domain.axes, domain.box, outside.any(axis=1)
    points, changes = points[rows], np.zeros((len(points), predictor.n_outputs))
    offsets = points - moved[rows].clip(axes.low, axes.high)
    distances = outside[rows] * offsets / axes.stretch(points)
    typical = typical_slopes(predictor, box.drawn(np.random.default_rng(0), _POINTS_FOR_SLOPES))
    slopes = np.hypot(predictor.gradient(axes.clipped_to_model(points)), typical)
    with np.errstate(over="ignore"):
        changes[rows] = np.hypot.reduce(slopes * distances[:, None], axis=2, initial=0.0)
    return changes
