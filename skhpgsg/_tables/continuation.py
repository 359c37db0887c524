"""A model that goes on in a straight line beyond the box in which it was fitted.

With c the nearest point of that box to x, and h = (x - c) / STEPS,

    f(x) = f(c) + STEPS * minmod(f(c) - f(c - h), f(c - h) - f(c - 2 h)).

minmod is the smaller of the two in size, or 0 if their signs differ. It is the slope limiter of
finite-volume schemes: a jump of f can spoil only one of the differences, and so is not magnified.
Differences, unlike a derivative, also keep f continuous where a kink meets the face.
"""

from typing import Any

import numpy as np

from .._core.box import Box
from .._core.jit import Array
from .._core.predictor import Predictor

STEPS = 16  # fewer would reach across kinks, and more would magnify the model's rounding
_UNFORESEEN = 0.5  # of the line's change: less suits smooth functions, and misleads on kinked ones


class Continued:
    """It answers as the `model` does in that model's box, and clips points to the wider `box`."""

    def __init__(self, model: Predictor, box: Box) -> None:
        self.model, self.box = model, box
        self.n_outputs, self.kinds, self.regimes = model.n_outputs, model.kinds, model.regimes

    def predict(self, X: Array, n_threads: int = 1) -> Array:
        values = self.model.predict(X, n_threads)
        rows, faces, offsets = self._beyond(X)
        if len(rows):
            differences = _differences(self.model, faces, offsets, n_threads)
            values[rows] += STEPS * _as_minmod(differences, differences)
        return values

    def gradient(self, X: Array, n_threads: int = 1) -> Array:
        slopes = self.model.gradient(X, n_threads)
        rows, faces, offsets = self._beyond(X)
        if len(rows):
            # Along an input that lies beyond, c stays, and c - k h moves by -k / STEPS.
            at_nodes = np.array([
                self.model.gradient(faces - k * offsets / STEPS, n_threads)
                * np.where(offsets, -k / STEPS, 1)[:, None]
                for k in range(3)
            ])  # fmt: skip
            differences = _differences(self.model, faces, offsets, n_threads)[..., None]
            slopes[rows] = at_nodes[0] + STEPS * _as_minmod(differences, -np.diff(at_nodes, axis=0))
        return slopes

    def deviation(self, X: Array) -> Array:
        deviations = self.model.deviation(X)
        rows, faces, offsets = self._beyond(X)
        if len(rows):
            errors = line_errors(*changes_and_misses(self.model, faces, offsets))
            deviations[rows] = np.hypot(deviations[rows], errors)
        return deviations

    def stored(self) -> dict[str, Any]:
        return self.model.stored() | {"continued_to": self.box.stored()}

    def _beyond(self, X: Array) -> tuple[Array, Array, Array]:
        """Return the numbers of the points outside the model's box, and their c and x - c."""
        inner = self.model.box
        rows = np.flatnonzero(((inner.low > X) | (inner.high < X)).any(axis=1))
        faces = X[rows].clip(inner.low, inner.high)
        return rows, faces, X[rows].clip(self.box.low, self.box.high) - faces


def changes_and_misses(model: Predictor, faces: Array, offsets: Array) -> tuple[Array, Array]:
    """Return what the line adds to f(c) at each c + offset, and how far it may miss f there.

    To second order, a tangent misses as much ahead as it does behind, where the model is known.
    """
    differences = _differences(model, faces, offsets)
    changes = STEPS * _as_minmod(differences, differences)
    return changes, model.predict(faces) - changes - model.predict(faces - offsets)


def line_errors(changes: Array, misses: Array) -> Array:
    """Allow for a kink of f out there, which no row can show."""
    return np.asarray(np.hypot(misses, _UNFORESEEN * changes))


def _differences(model: Predictor, faces: Array, offsets: Array, n_threads: int = 1) -> Array:
    """Return the (2, n, n_outputs) arguments of minmod."""
    nodes = np.vstack([faces - k * offsets / STEPS for k in range(3)])
    return -np.diff(np.split(model.predict(nodes, n_threads), 3), axis=0)


def _as_minmod(differences: Array, entries: Array) -> Array:
    """Return the entry that belongs to the difference which minmod takes, or 0."""
    first, second = differences
    chosen = np.where(np.abs(first) <= np.abs(second), *entries)
    return np.where(np.sign(first) * np.sign(second) < 0, 0, chosen)
