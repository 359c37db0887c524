"""Inequalities between the inputs, in a form that needs none of the user's code."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linprog

from .._core.axes import Axes
from .._core.jit import Array
from .._grid.interpolant import Interpolant

ROUNDING = 1e-12  # of a constraint's range over the box
FORGIVEN = 1e-7  # of that range, in `predict`: a point on the border may have been a float32
MAX_PROJECTIONS, MAX_HALVINGS = 200, 60
OVERSHOOT = 1e-9  # of that range: a step that ends further inside the region is too long
_MARGIN = 1e-3  # of an input's range: covers the solver's tolerance, and what is forgiven


@dataclass(frozen=True, eq=False)
class Constraints:
    """A point x, in the user's units, is allowed if g(x) <= 0 in each entry.

        g(x) = [matrix x - limits, grid(x)]

    The grid stands in for the user's nonlinear functions. Each entry is in multiples of its range
    over the box. On a logarithmic axis a linear entry takes the width that the axis has at x, or
    all small values would lie within rounding of the border.
    """

    axes: Axes
    matrix: Array
    limits: Array
    grid: Interpolant | None = None
    usual_errors: Array = field(default_factory=lambda: np.empty(0))  # of the grid, by the border
    largest_errors: Array = field(default_factory=lambda: np.empty(0))
    function: Callable[[Array], Array] | None = None  # what the grid stands for; no dump has it

    def hold(self, points: Array) -> Array:
        """Say which points are allowed, as near as is known without the user's functions."""
        return np.asarray((self.values(points) <= ROUNDING).all(axis=1))

    def may_hold(self, points: Array) -> Array:
        """Give each point the benefit of the doubt."""
        return np.asarray((self.values(points) <= self.slack).all(axis=1))

    def surely_hold(self, points: Array) -> Array:
        """Say at which points f may be called. On the border, rounding must not have a say."""
        values, n_linear = self.values(points), len(self.limits)
        holds = ((values <= -ROUNDING) | (values == 0))[:, :n_linear].all(axis=1)
        if self.grid is None:
            return np.asarray(holds)
        values, errors = values[:, n_linear:], self.largest_errors + ROUNDING
        if self.function is None:
            return np.asarray(holds & (values <= -errors).all(axis=1))
        holds &= (values <= errors).all(axis=1)
        holds[holds] = (self.function(points[holds]) <= 0).all(axis=1)
        return np.asarray(holds)

    @property
    def slack(self) -> Array:
        return np.append(np.zeros(len(self.limits)), self.usual_errors) + FORGIVEN

    @cached_property
    def extent(self) -> Array:
        """The (2, n_inputs) least and greatest values that the linear entries leave each input."""
        low, high = self.axes.low, self.axes.high
        ends, widths = np.array([low, high]), high - low
        scales = self._scales(widths)
        matrix = self.matrix * widths / scales[:, None]  # for inputs on [0, 1]
        limits = (self.limits - self.matrix @ low) / scales
        for axis in set(np.flatnonzero(matrix.any(axis=0))) - set(self.axes.levels):
            for side, sign in enumerate((1, -1)):
                best = linprog(sign * (np.arange(len(low)) == axis), matrix, limits, bounds=(0, 1))
                if best.success and 0 < (share := best.x[axis] - sign * _MARGIN) < 1:
                    ends[side, axis] = low[axis] + share * widths[axis]
        return ends

    def values(self, points: Array) -> Array:
        # Dividing the matrix beforehand would move integers off the border.
        linear = (points @ self.matrix.T - self.limits) / self._scales(self._widths(points))
        if self.grid is None or len(points) == 0:
            return np.hstack([linear, np.zeros((len(points), len(self.usual_errors)))])
        return np.hstack([linear, self.grid.predict(self.axes.clipped_to_model(points))])

    def projected(self, points: Array) -> tuple[Array, Array, Array]:
        """Move points onto the region, by steps to the tangent plane of the most violated entry.

        That is the relaxation method of Agmon (1954), with each input in multiples of its range.
        Levels stay. Returns the points, and the normal n and the direction d of each last step,
        with n . d = 1: so that step has the Jacobian I - d n'.
        """
        axes, points = self.axes, points.clip(self.axes.low, self.axes.high)
        squares = (axes.high - axes.low) ** 2
        squares[list(axes.levels)] = 0
        rows, (normals, directions) = np.arange(len(points)), np.zeros((2, *points.shape))
        values = self.values(points)
        for _ in range(MAX_PROJECTIONS):
            is_out = (values > ROUNDING).any(axis=1)
            if len(rows := rows[is_out]) == 0:
                break
            x, worst = points[rows], values[is_out].argmax(axis=1)
            normal = self._gradients(x)[np.arange(len(rows)), worst]
            is_blocked = np.where(normal > 0, x <= axes.low, x >= axes.high)
            step = normal * squares * ~is_blocked
            step /= np.maximum(np.vecdot(step, normal), np.finfo(float).tiny)[:, None]
            excess = values[is_out].max(axis=1, keepdims=True)
            points[rows], values = self._stepped(x, excess * step, worst)
            normals[rows], directions[rows] = normal, step
        return points, normals, directions

    def stored(self) -> dict[str, Any]:
        linear = {"matrix": self.matrix, "limits": self.limits}
        errors = {"usual_errors": self.usual_errors, "largest_errors": self.largest_errors}
        return linear | errors | {"grid": self.grid and self.grid.stored()}

    @classmethod
    def from_stored(cls, axes: Axes, stored: dict[str, Any]) -> "Constraints":
        grid = stored["grid"] and Interpolant.from_stored(stored["grid"])
        errors = stored["usual_errors"], stored["largest_errors"]
        return cls(axes, stored["matrix"], stored["limits"], grid, *errors)

    def _widths(self, points: Array) -> Array:
        return self.axes.widths(points if self.axes.curved else self.axes.low[None])

    def _scales(self, widths: Array) -> Array:
        scales = widths @ np.abs(self.matrix.T)
        return np.where(scales > 0, scales, 1)

    def _stepped(self, points: Array, steps: Array, entries: Array) -> tuple[Array, Array]:
        """Halve each step that would pass the border of its entry, as where that is concave.

        Returns the points reached, and their `values`.
        """
        moved, rows = points.copy(), np.arange(len(points))
        values = np.empty((len(points), len(self.slack)))
        for halvings in range(MAX_HALVINGS):
            moved[rows] = (points[rows] - steps[rows] / 2**halvings).clip(
                self.axes.low, self.axes.high
            )
            values[rows] = self.values(moved[rows])
            if len(rows := rows[values[rows, entries[rows]] < -OVERSHOOT]) == 0:
                break
        return moved, values

    def _gradients(self, points: Array) -> Array:
        linear = self.matrix / self._scales(self.axes.widths(points))[:, :, None]
        if self.grid is None:
            return linear
        slopes = self.grid.gradient(self.axes.clipped_to_model(points))
        return np.hstack([linear, slopes / self.axes.stretch(points)[:, None]])
