"""A model that returns the exact level of each plateau.

With p the wrapped model's value and c a plateau's level, the answer at x is c if

    side * (p - c) >= 0 for a floor (side -1) or a ceiling (side 1), or
    |p - c| <= narrow + (wide - narrow) * max(2 s(x) - 1, 0),

and p otherwise. s is the share of the nearest rows that lie on the plateau, weighted by inverse
squared distance (Shepard, 1968). It is 1 at a row on the plateau and 0 at any other row. Rows that
tie for the last place all count, as they often do among a grid's knots.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._core.jit import Array, frozen
from .._core.outputs import to_user_values
from .._core.predictor import Predictor
from .lookup import N_NEIGHBOURS, Lookup, kd_tree, snap

_STEP = 1e-8  # of the box: a slope shows above rounding, and the edge stays thin


class Plateaus(NamedTuple):
    """Each array has an entry per plateau along its last axis. An output may have several."""

    outputs: Array
    levels: Array  # in model values
    user_levels: Array  # exp(log(c)) is not always c
    sides: Array  # -1 for a floor, 1 for a ceiling, 0 where the model may cross
    narrow: Array
    wide: Array
    members: Array  # (n_rows, n_plateaus): whether a row lies on it


class Neighbours:
    """Rows, as (x - box.low) * metric, among which the nearest are looked up."""

    def __init__(self, rows: Array, metric: Array) -> None:
        self.rows, self.metric = rows, metric

    def nearest(self, scaled: Array, skip: int = 0) -> tuple[Array, Array]:
        """Return the numbers of the nearest rows after `skip`, and weights that sum to 1."""
        ranks = list(range(1 + skip, 1 + min(skip + N_NEIGHBOURS, len(self.rows))))
        distances, numbers = self._tree.query(scaled, ranks)
        weights = 1 / (distances**2 + 1e-100)
        return numbers, weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows)


def gaps_from(offsets: Array, sides: Array) -> Array:
    """Return the distances from levels, which are 0 beyond a floor or a ceiling."""
    return np.where(sides * offsets > 0, 0, np.abs(offsets))


def tolerances(narrow: Array, wide: Array, shares: Array) -> Array:
    return narrow + (wide - narrow) * np.maximum(2 * shares - 1, 0)


class PlateauPredictor:
    def __init__(self, model: Predictor, plateaus: Plateaus, neighbours: Neighbours) -> None:
        self.model, self.plateaus, self._neighbours = model, plateaus, neighbours
        self.box, self.n_outputs, self.kinds = model.box, model.n_outputs, model.kinds
        self.deviation, self.regimes = model.deviation, model.regimes

    def predict(self, X: Array, n_threads: int = 1) -> Array:
        values = self.model.predict(X, n_threads)
        snap(self._lookup, frozen(X), values, np.empty((0, 0), bool))
        return values

    def gradient(self, X: Array, n_threads: int = 1) -> Array:
        slopes, values = self.model.gradient(X, n_threads), self.model.predict(X, n_threads)
        is_on = np.zeros((len(X), len(self.plateaus.outputs)), bool)
        snap(self._lookup, frozen(X), values.copy(), is_on)
        step = _STEP * (self.box.high - self.box.low)
        for found in np.flatnonzero(is_on.any(axis=0)):
            output, level, _, side, _, wide = (each[found] for each in self.plateaus[:-1])
            # On a plateau's very edge, a step along an input leaves it, and that slope stands.
            rows = np.flatnonzero(is_on[:, found])
            steps = np.where(X[rows] < self.box.high, step, -step)
            steps += self.box.steps_past_breakpoints(X[rows])
            own = slopes[rows, output]
            offsets = values[rows, output, None] + steps * own - level
            slopes[rows, output] = np.where(gaps_from(offsets, side) > wide, own, 0)
        return slopes

    def stored(self) -> dict[str, Any]:
        neighbours = {"rows": self._neighbours.rows, "metric": self._neighbours.metric}
        return self.model.stored() | {"plateaus": self.plateaus._asdict(), "neighbours": neighbours}

    @classmethod
    def from_stored(cls, model: Predictor, stored: dict[str, Any]) -> "PlateauPredictor":
        return cls(model, Plateaus(**stored["plateaus"]), Neighbours(**stored["neighbours"]))

    @cached_property
    def _lookup(self) -> Lookup:
        outputs, levels, _, sides, narrow, wide, members = self.plateaus
        rows, metric = self._neighbours.rows, self._neighbours.metric
        order, splits = kd_tree(rows)
        return Lookup(
            frozen(outputs, np.int64),
            frozen(np.column_stack([levels, sides, narrow, wide])),
            frozen(np.column_stack([self.box.low, self.box.high, metric])),
            frozen(rows[order]),
            frozen(splits, np.int64),
            frozen(members[order], bool),
        )


def with_model(predictor: Predictor, model: Predictor) -> Predictor:
    """Return a model, whose box may be wider, with any plateaus that the predictor has."""
    if not isinstance(predictor, PlateauPredictor):
        return model
    old = predictor._neighbours
    rows = old.rows + (predictor.box.low - model.box.low) * old.metric
    return PlateauPredictor(model, predictor.plateaus, Neighbours(rows, old.metric))


def levels_of(predictor: Predictor, output: int) -> Array:
    """Return the levels of an output's plateaus, in model values."""
    if not isinstance(predictor, PlateauPredictor):
        return np.empty(0)
    return predictor.plateaus.levels[predictor.plateaus.outputs == output]


def in_user_units(
    predictor: Predictor, values: Array, logs: Array, output: int | None = None
) -> Array:
    """Convert a predictor's values, of all outputs or of one, keeping each level to the bit."""
    converted = to_user_values(values, logs if output is None else logs[output])
    if isinstance(predictor, PlateauPredictor) and logs.any():
        for each, level, user_level in zip(*predictor.plateaus[:3], strict=True):
            if logs[each] and output in (None, each):
                own = (..., each) if output is None else ...
                converted[own] = np.where(values[own] == level, user_level, converted[own])
    return converted
