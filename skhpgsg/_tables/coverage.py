"""Which part of the inputs' space some rows cover, and what the rest may cost."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc
from sklearn.neighbors import NearestNeighbors

from .._core.box import Box
from .._core.jit import Array
from .._core.norms import rms
from .._core.predictor import Predictor, typical_slopes
from .._core.ties import SAME, count_values, number_settings

_KEPT_ROWS, _POINTS = 500, 1024  # more would see smaller holes, and take longer
FAR, MOST = 1.5, 0.95  # a point is far from the rows at that multiple of this quantile of distances
_CROWD, _MOST_ROWS = 2000, 0.9  # rows whose distances are measured, and a share of them
_FEW = 12  # values of a count: among more, spreading it evenly changes a statistic little
MUCH_UNSEEN = 0.2  # of a box; evenly spread rows leave a few percent


class Whitened:
    """Rows under Mahalanobis's distance, by which leaving a thin cloud of them counts for much."""

    def __init__(self, rows: Array) -> None:
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
        self._whitener = axes / np.sqrt(np.maximum(variances, SAME))
        self._rows = rows @ self._whitener

    def distances(self, points: Array) -> Array:
        return nearest_distances(points @ self._whitener, self._rows)


class Coverage(NamedTuple):
    """What a fit of data keeps of its rows, in model coordinates."""

    rows: Array  # some of them
    ranges: Array  # (n_inputs, 2): the box less its margin
    extrapolates: bool = False  # whether `Extrapolation` adds to the deviation; not in older dumps

    @classmethod
    def of(cls, points: Array, ranges: Array) -> "Coverage":
        rows = points[np.random.default_rng(0).permutation(len(points))[:_KEPT_ROWS]]
        return cls(np.unique(rows, axis=0), ranges, extrapolates=True)

    @property
    def switches(self) -> Array:
        """The columns that take two values only."""
        return np.flatnonzero(count_values(np.sort(self.rows, axis=0)) == 2)

    @property
    def counts(self) -> Array:
        """The columns that take a few consecutive whole numbers, and more than two."""
        ordered = np.sort(self.rows, axis=0)
        is_count = (ordered % 1 == 0).all(axis=0) & (np.diff(ordered, axis=0) <= 1).all(axis=0)
        n_values = 1 + np.ptp(ordered, axis=0)
        return np.flatnonzero(is_count & (n_values > 2) & (n_values <= _FEW))

    def unseen_share(self, points: Array) -> float:
        """Return the share of some points that lie farther from the rows than from even ones."""
        low, widths = self.ranges[:, 0], np.ptp(self.ranges, axis=1)
        rows, points = ((x - low)[:, widths > 0] / widths[widths > 0] for x in (self.rows, points))
        if rows.size == 0 or len(rows) == 1:
            return float(rows.size > 0)
        rng = np.random.default_rng(0)
        even_points, even_rows = rng.random(points.shape), rng.random(rows.shape)
        reach = FAR * np.quantile(Whitened(even_rows).distances(even_points), MOST)
        return float(np.mean(Whitened(rows).distances(points) > reach))


def ranges_of(X: Array) -> Array:
    return np.column_stack([X.min(axis=0), X.max(axis=0)])


def spread_over(ranges: Array) -> Array:
    shares = qmc.Sobol(len(ranges), rng=0).random(_POINTS)
    return np.asarray(ranges[:, 0] * (1 - shares) + ranges[:, 1] * shares)


def points_like(X: Array, with_levels: list[int]) -> Array:
    """Return new points: all over the rows' ranges if they fill those, and else between rows.

    Over the ranges, a rare level or state of a switch stays as rare as it is among the rows.
    """
    coverage = Coverage.of(X, ranges_of(X))
    even, switches = spread_over(coverage.ranges), coverage.switches
    low, high = coverage.ranges[switches].T
    even[:, switches] = np.where(even[:, switches] < low / 2 + high / 2, low, high)
    if len(coverage.rows) < 3 or coverage.unseen_share(even) <= MUCH_UNSEEN:
        axes, rng = np.union1d(switches, with_levels).astype(np.int64), np.random.default_rng(0)
        even[:, axes] = X[np.ix_(np.resize(rng.permutation(len(X)), len(even)), axes)]
        return even
    search = NearestNeighbors(n_neighbors=2).fit(to_unit(coverage.rows, coverage.ranges))
    return np.vstack([coverage.rows / 2 + coverage.rows[n] / 2 for n in search.kneighbors()[1].T])


def crowding(X: Array, held_out: Array) -> float:
    """Return the squared distance of most held-out rows from the rest, over that of even rows."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(X))[:_CROWD]
    unit, is_held = to_unit(X[rows], ranges_of(X)), np.isin(rows, held_out)
    if is_held.all() or not is_held.any():
        return 1.0
    own, even = (
        np.quantile(nearest_distances(each[is_held], each[~is_held]), _MOST_ROWS)
        for each in (unit, rng.random(unit.shape) * (np.ptp(X, axis=0) > 0))
    )
    return float(np.clip(own / even, SAME, 1) ** 2)


def never_together(box: Box, X: Array) -> tuple[int, int] | None:
    """Return two inputs of which no row moves both from their base, as in one at a time.

    Switches are exempt, since those of one category exclude each other by nature.
    """
    moved = {}
    for axis, column in enumerate(X.T):
        levels = number_settings(column)
        if axis in box.levels:
            continue
        if levels.max() > 1 and (counts := np.bincount(levels)).max() > len(X) / 4:
            moved[axis] = levels != counts.argmax()
    table = np.array(list(moved.values()), float).reshape(-1, len(X))
    apart = table @ table.T == 0
    # Sparse columns may miss each other by chance, but a design spends most rows on such inputs.
    if table[apart.any(axis=0)].any(axis=0).mean() < 0.5:
        return None
    one, other = np.array(list(moved))[np.argwhere(apart)[0]].tolist()
    return one, other


def unseen_error(model: Predictor, X: Array) -> Array:
    """Guess each output's error where no row can check it: its slope times the distance."""
    ranges = ranges_of(X)
    distances = nearest_distances(to_unit(spread_over(ranges), ranges), to_unit(X, ranges))
    return np.asarray(rms((typical_slopes(model, X) * np.ptp(X, axis=0)).T) * rms(distances))


def nearest_distances(points: Array, rows: Array, rank: int = 1) -> Array:
    search = NearestNeighbors(n_neighbors=rank, algorithm="brute").fit(rows)
    return np.asarray(search.kneighbors(points)[0][:, -1])


def to_unit(X: Array, ranges: Array) -> Array:
    widths = np.ptp(ranges, axis=1)
    return np.asarray((X - ranges[:, 0]) / np.where(widths > 0, widths, np.inf))
