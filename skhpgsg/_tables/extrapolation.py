"""The error of a fit of data at points that are unlike all of its rows.

No residual can show it: rows along one path are fitted exactly by models that differ at will beside
the path. So f is taken to change by its deviation over the radius of the cloud of rows:

    error(x) = deviation of f * min(distance(x) / radius, 1).

The distance to the nearest row counts from where Mahalanobis's distance exceeds what is usual for a
new row, and in full from twice that. So a short step off a plane of rows counts, but adds little.
New rows combine levels and switches in ever new ways, so those inputs are left out of this.

Among many columns, a gap in one hardly shows in that distance. So the depth in a wide gap, as
between the two values of a switch, counts in any case.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._core.jit import Array
from .._core.norms import rms
from .._core.predictor import Predictor
from .._core.ties import SAME
from .coverage import FAR, MOST, Coverage, Whitened, nearest_distances, to_unit
from .validation import MIN_ROWS, plan_validation


class Extrapolation:
    """It works in model coordinates and values. Making one is free."""

    def __init__(self, model: Predictor, coverage: Coverage) -> None:
        self._model, self._coverage = model, coverage

    def errors(self, points: Array, outside: Array | None) -> Array:
        """Return (n, n_outputs) errors. `outside` marks the entries that lie beyond the box."""
        unit, box = to_unit(points, self._coverage.ranges), self._model.box
        distances = np.maximum(self._if_remote(unit[:, self._dense]), self._into_gaps(unit))
        if outside is not None:  # along a column of one value, any distance may be a long one
            distances[outside[:, box.low == box.high].any(axis=1)] = np.inf
        if not distances.any():
            return np.zeros((len(points), self._model.n_outputs))
        return np.outer(np.minimum(distances / self._radius, 1), self._spreads)

    def _if_remote(self, points: Array) -> Array:
        if self._reach == np.inf:
            return np.zeros(len(points))
        distances = np.clip(self._whitened.distances(points) / self._reach - 1, 0, 1)
        if len(remote := np.flatnonzero(distances)):
            distances[remote] *= nearest_distances(points[remote], self._dense_rows)
        return distances

    def _into_gaps(self, points: Array) -> Array:
        axes, starts, stops = self._wide_gaps
        depths = np.minimum(points[:, axes] - starts, stops - points[:, axes]).clip(0)
        return np.asarray(np.linalg.norm(depths, axis=1))

    @cached_property
    def _unit(self) -> Array:
        return to_unit(self._coverage.rows, self._coverage.ranges)

    @cached_property
    def _measured(self) -> Array:
        """The inputs without levels."""
        return np.setdiff1d(np.arange(self._model.box.n_inputs), list(self._model.box.levels))

    @cached_property
    def _dense(self) -> Array:
        return np.setdiff1d(self._measured, self._coverage.switches)

    @cached_property
    def _dense_rows(self) -> Array:
        return np.asarray(self._unit[:, self._dense])

    @cached_property
    def _radius(self) -> float:
        return float(np.linalg.norm(self._unit[:, self._measured].std(axis=0))) or 1.0

    @cached_property
    def _wide_gaps(self) -> tuple[Array, Array, Array]:
        """The columns in which one gap takes up most of the rows' range, and its two ends."""
        ordered = np.sort(self._unit[:, self._measured], axis=0)
        is_wide = np.diff(ordered, axis=0) > np.ptp(ordered, axis=0) / 2 + SAME
        rows, columns = np.nonzero(is_wide)
        return self._measured[columns], ordered[rows, columns], ordered[rows + 1, columns]

    @cached_property
    def _whitened(self) -> Whitened:
        return Whitened(self._dense_rows)

    @cached_property
    def _reach(self) -> float:
        """Half of the rows stand in for new ones. A design's validation has covered its box."""
        rows = self._dense_rows
        if len(rows) < MIN_ROWS or not np.ptp(rows, axis=0).any():
            return np.inf
        low, high = self._coverage.ranges.T
        box = replace(self._model.box, low=low, high=high)  # without its margins
        validation = plan_validation(box, self._coverage.rows, seed=0)
        if validation.reach is not None or validation.copies > 1:
            return np.inf
        old, new = np.array_split(np.random.default_rng(0).permutation(rows), 2)
        return max(FAR * float(np.quantile(Whitened(old).distances(new), MOST)), SAME)

    @cached_property
    def _spreads(self) -> Array:
        values = self._model.predict(self._coverage.rows)
        return rms(values - np.median(values, axis=0))


def extrapolation_of(model: Predictor, coverage: Coverage | None) -> Extrapolation | None:
    return Extrapolation(model, coverage) if coverage and coverage.extrapolates else None
