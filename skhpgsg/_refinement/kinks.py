"""Kink detection by polynomial annihilation (Archibald, Gelb and Yoon), with m = 2."""

import numpy as np

from .._core.jit import Array
from .._grid.tree import axis_of, level_of
from .lines import line_neighbours
from .table import DROPPED, FAILED, KnotTable


def derivative_jumps(x: Array, y: Array) -> Array:
    """Estimate the jump of f' at the middle of five points.

    `x` is (n, 5), increasing, with NaN for a missing point; `y` is (n, 5, n_outputs). With one
    outer point missing the paper's boundary formula applies. With fewer the result is NaN.
    """
    x, y = x - x[:, 2:3], y - y[:, 2:3]
    slopes = np.diff(y, axis=1) / np.diff(x, axis=1)[..., None]
    x = x[..., None]
    curvature_left = (slopes[:, 1] - slopes[:, 0]) / -x[:, 0]
    curvature_right = (slopes[:, 3] - slopes[:, 2]) / x[:, 4]
    bend = slopes[:, 2] - slopes[:, 1]
    near_left_end = bend - curvature_right * x[:, 3]
    near_right_end = bend + curvature_left * x[:, 1]

    interior = _interior_jumps(x[..., 0], y)
    return np.where(
        np.isnan(x[:, 0]), near_left_end, np.where(np.isnan(x[:, 4]), near_right_end, interior)
    )


def _interior_jumps(x: Array, y: Array) -> Array:
    jumps = np.full((len(x), y.shape[2]), np.nan)
    whole = ~np.isnan(x).any(axis=1)
    spacing = np.diff(x[whole], axis=1).max(axis=1, keepdims=True)
    t = x[whole] / spacing
    right = (t >= 0) * 1.0
    conditions = np.stack([t**0, t, t**2, right, right * t], axis=1)
    coefficients = np.linalg.solve(conditions, np.array([0.0, 0, 2, 0, 1]))
    jumps[whole] = np.einsum("ni,nio->no", coefficients, y[whole]) / spacing
    return jumps


def mark_kinks(table: KnotTable, knots: Array, w_kink: Array) -> None:
    """Mark the axes on which a knot sits at a kink, or has too few neighbours to tell."""
    columns = table.columns
    rows, slots = np.nonzero(level_of(columns.factors[knots]) > 2)
    if len(rows) == 0:
        return
    knots = knots[rows]
    has_value = (columns.status >= DROPPED) & (columns.status != FAILED)
    stencils, x = line_neighbours(
        table, knots, axis_of(columns.factors[knots, slots]), has_value, 2
    )
    jumps = derivative_jumps(np.where(stencils < 0, np.nan, x), columns.values[stencils])
    columns.kinked[knots, slots] = ~(np.abs(jumps) <= w_kink).all(axis=1)
