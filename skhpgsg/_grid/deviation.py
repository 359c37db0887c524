"""The expected size of a grid's error at each point.

    variance(x) = shape(x) * level(x)

An interpolant's shape comes from the knots that it lacks, and grows where its value is unusual.
That of a fit of data is 1 for the noise plus the leverage. The level is the mean of error^2 / shape
over the known errors near x, drawn towards the value at which the mean variance is the square of
the error estimate. A fit of data adds a term for points that lie far from all rows.
"""

import itertools
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from .._core.jit import Array
from .._core.norms import rms
from .frontier import importance_of_inputs, missing_knots
from .interpolant import Interpolant
from .tree import level_of

_ENTRIES_PER_BLOCK = 1 << 20  # bounds the working memory
_REFERENCE_POINTS = 2048  # over which an interpolant's shape is averaged
_BLIND_SHARE = 0.05  # of the variance, spread over all gaps between knots whatever the surpluses
# Errors tend to be larger on peaks and in corners: a power of the value's squared distance from the
# median, in mean such squares, plus a floor.
_UNUSUAL_POWER, _USUAL = 0.25, 0.1
_OVERSTATEMENT = 3.0  # typical of the expected surpluses, where no error is known to correct them

# An interpolant has too few errors to choose its level's reach and prior by, and they tend to miss
# the largest ones. The margin trades the usual coverage (above 95%) against the worst.
_REACH, _PRIOR, _MARGIN = 1.5, 1.0, 1.38

# A fit of data chooses them by cross-validation.
_REACHES, _PRIORS = (0.5, 2.0, 8.0, 32.0, 128.0), (1.0, 6.0)
_EVIDENCE = 4.0  # twice the log likelihood ratio that a varying level needs over a constant one
_MAX_LEVERAGE = 0.8  # its estimate is rough, and a residual is divided by 1 less it
_GAPS, _MOST_POINTS = 512, 0.95  # points that measure how far even rows reach, and a share of them
_BY_CHANCE = 2.0  # times that squared distance: random rows leave a few such holes


class _Level(NamedTuple):
    """One output's level, in units of its squared error estimate."""

    ratios: Array  # error^2 / shape, at the known points
    overall: float = 1.0
    reach: float = 1.0  # the squared distance at which an error's say has fallen to 1/e
    prior: float = np.inf  # how many errors `overall` is worth

    def at(self, distances: Array, weights: Array) -> Array:
        if self.prior == np.inf:
            return np.full(len(distances), self.overall)
        say = np.exp(distances / -self.reach)
        excess = say @ (weights * (self.ratios - self.overall))
        return self.overall + excess / (say @ weights + self.prior)


@dataclass(frozen=True, eq=False)
class Deviation:
    """What is known of a grid's errors. Making one is free: the first `predict` does the work.

    `Deviation(grid, **deviation.stored())` restores one.

    Attributes
    ----------
    grid : Interpolant
    error_estimate : array of shape (n_outputs,)
        The RMS error. Where it is NaN the errors stand in, or else the surpluses.
    points, errors : arrays of shape (n, n_inputs) and (n, n_outputs)
        Points in the box's coordinates, and the true values there less the grid's. n may be 0.
    weights : array of shape (n,), or None for equal ones
    draws : array of shape (n_knots, n_draws), or None
        None for an interpolant, whose deviation is that of f less the grid. For a fit of data,
        draws of the surpluses' errors under noise of deviation 1. Then `errors` are residuals,
        and the deviation is that of a new row: it includes the noise.
    crowding : float
        For a fit of data, the squared distance between its rows over that between even ones. Its
        residuals say nothing of points that lie much farther from the rows than that.
    groups : array of shape (n_outputs,), or None for one group
        Outputs that were fitted together. Each group has an equal block of the draws.
    """

    grid: Interpolant
    error_estimate: Array
    points: Array
    errors: Array
    weights: Array | None = None
    draws: Array | None = None
    crowding: float = 1.0
    groups: Array | None = None

    @classmethod
    def from_estimate(cls, grid: Interpolant, error_estimate: Array, of_data: bool) -> "Deviation":
        """For a model that kept no errors. A fit of data then has one deviation everywhere."""
        points, errors = np.empty((0, grid.box.n_inputs)), np.empty((0, grid.n_outputs))
        draws = np.zeros((len(grid.factors), 1)) if of_data else None
        return cls(grid, np.atleast_1d(error_estimate), points, errors, draws=draws)

    def stored(self) -> dict[str, Array | float | None]:
        """Return all but the grid, as plain arrays, numbers or None."""
        return {each.name: getattr(self, each.name) for each in fields(self)[1:]}

    def of_outputs(self, outputs: Array) -> "Deviation":
        estimate, errors = self.error_estimate[outputs], self.errors[:, outputs]
        own = replace(
            self, grid=self.grid.of_outputs(outputs), error_estimate=estimate, errors=errors
        )
        if self.groups is None or self.draws is None:
            return own
        kept, groups = np.unique(self.groups[outputs], return_inverse=True)
        blocks = np.hsplit(self.draws, self.groups.max() + 1)
        return replace(own, draws=np.hstack([blocks[each] for each in kept]), groups=groups)

    def predict(self, X: Array, n_threads: int = 1) -> Array:
        """Return (n, n_outputs) deviations, at such points as `Interpolant.predict` takes."""
        levels = self._levels
        out = np.empty((len(X), len(levels)))
        for rows in _blocks(
            len(X), len(levels) + (0 if self.draws is None else self.draws.shape[1])
        ):
            out[rows] = self._shape(X[rows], n_threads)
        if len(self.points) == 0:
            return np.asarray(self._scale * np.sqrt(np.maximum(out, 0)))
        for rows in _blocks(len(X), len(self.points)):
            distances = self._distances(X[rows])
            out[rows] *= np.transpose([each.at(distances, self._weights) for each in levels])
            out[rows] = self._scale * np.sqrt(np.maximum(out[rows], 0))
            if self.draws is not None:
                out[rows] = np.hypot(out[rows], self._far_from_rows(distances))
        return out

    def _far_from_rows(self, distances: Array) -> Array:
        """Return the error of the terms that no row could show, as in a gap between the rows.

        It grows with the squared distance, as that of linear interpolation does. It begins beyond
        the distances that the rows leave between them, and ends at the spread of the values.
        """
        squares = distances.min(axis=1, keepdims=True) / (self.crowding * self._even_gap)
        spreads = self._usual_values[1]
        return np.minimum(
            self._rms * np.maximum(squares - _BY_CHANCE, 0), np.where(spreads < np.inf, spreads, 0)
        )

    @cached_property
    def _even_gap(self) -> float:
        """The squared distance within which as many random rows would leave most points."""
        box, stretch = self.grid.box, self._metric[0]
        shares = np.random.default_rng(0).random((len(self.points) + _GAPS, box.n_inputs))
        unit = box.to_unit(box.low + box.quantiles(shares) * (box.high - box.low)) * stretch
        squares = cdist(unit[:_GAPS], unit[_GAPS:], "sqeuclidean").min(axis=1)
        return float(np.quantile(squares, _MOST_POINTS)) or np.inf

    def _shape(self, X: Array, n_threads: int = 1) -> Array:
        if self.draws is None:
            return self._gaps[0].predict(X, n_threads) * self._emphasis(X, n_threads)
        groups = np.zeros(self.grid.n_outputs, np.int64) if self.groups is None else self.groups
        squares = self._drawn.predict(X, n_threads).reshape(len(X), groups.max() + 1, -1) ** 2
        return np.asarray(1 + squares.mean(axis=2)[:, groups])

    def _emphasis(self, X: Array, n_threads: int = 1) -> Array:
        median, spread = self._usual_values
        squares = ((self.grid.predict(X, n_threads) - median) / spread) ** 2
        return (squares + _USUAL) ** _UNUSUAL_POWER

    @cached_property
    def _usual_values(self) -> tuple[Array, Array]:
        values = self.grid.predict(self._reference)
        median = np.median(values, axis=0)
        spread = rms(values - median)
        return median, np.where(spread > 0, spread, np.inf)

    @cached_property
    def _reference(self) -> Array:
        box = self.grid.box
        shares = box.quantiles(qmc.Sobol(box.n_inputs, rng=0).random(_REFERENCE_POINTS))
        return box.low * (1 - shares) + box.high * shares

    @cached_property
    def _gaps(self) -> tuple[Interpolant, Array]:
        """An interpolant's shape before emphasis, and the RMS error that its surpluses suggest."""
        factors, expected, units = missing_knots(self.grid)
        degrees = np.minimum(level_of(factors), 2).astype(np.int8)  # higher ones change sign
        squares = np.column_stack([expected**2, np.ones(len(expected))])
        bumps = Interpolant(self.grid.box, factors, degrees, squares)
        sums = bumps.predict(self._reference)
        means = sums.mean(axis=0)
        parts = np.vstack([squares, sums]) * _over(1, means)
        mixed = (1 - _BLIND_SHARE) * parts[:, :-1] + _BLIND_SHARE * parts[:, -1:]
        shape, at_reference = np.split(mixed, [len(squares)])
        shape *= _over(1, (at_reference * self._emphasis(self._reference)).mean(axis=0))
        return replace(bumps, surpluses=shape), units * np.sqrt(means[:-1]) / _OVERSTATEMENT

    @cached_property
    def _drawn(self) -> Interpolant:
        return replace(self.grid, surpluses=np.asarray(self.draws))

    @cached_property
    def _weights(self) -> Array:
        return np.ones(len(self.points)) if self.weights is None else self.weights

    @cached_property
    def _metric(self) -> tuple[Array, Array]:
        """Each input's stretch, by how much it matters, and the known points so stretched."""
        stretch = np.sqrt(importance_of_inputs(self.grid).max(axis=1))
        return stretch, self.grid.box.to_unit(self.points) * stretch

    def _distances(self, X: Array) -> Array:
        stretch, points = self._metric
        return cdist(self.grid.box.to_unit(X) * stretch, points, "sqeuclidean")

    @cached_property
    def _rms(self) -> Array:
        given = np.asarray(self.error_estimate, float)
        if len(self.errors):
            known = rms(self.errors)
            return np.where(np.isfinite(given) & (given > 0), given, known)
        is_known = np.isfinite(given)
        return given if is_known.all() else np.where(is_known, given, self._gaps[1])

    @property
    def _scale(self) -> Array:
        return self._rms * (_MARGIN if self.draws is None else 1)

    @cached_property
    def _levels(self) -> list[_Level]:
        squares = (self.errors / np.where(self._rms > 0, self._rms, 1)) ** 2
        if len(squares) == 0:
            return [_Level(each) for each in squares.T]
        shapes = self._shape(self.points)
        if self.draws is not None:
            return self._cross_validate(squares, shapes)
        # A point beside a knot has a shape near 0, and must not decide the level alone.
        ratios = squares / np.maximum(shapes, _BLIND_SHARE / 5)
        reach = _REACH * _spacing(self._distances(self._reference))
        return [_Level(each, reach=reach, prior=_PRIOR) for each in ratios.T]

    def _cross_validate(self, squares: Array, shapes: Array) -> list[_Level]:
        """Return, for each output, the level that best predicts a residual from the others."""
        weights, distances = self._weights, self._distances(self.points)
        np.fill_diagonal(distances, np.inf)
        spacing, total, levels = _spacing(distances), weights.sum(), []
        # What each row's squared error would be, had it been new.
        squares = squares * shapes / (1 - np.minimum(shapes - 1, _MAX_LEVERAGE))
        for square, shape in zip(squares.T, shapes.T, strict=True):
            square = square * _over(total, weights @ square)
            best = constant = _Level(square / shape, total / (weights @ shape))
            least = _deviance(square, shape, weights) - _EVIDENCE
            for reach, prior in itertools.product(_REACHES, _PRIORS):
                level = constant._replace(reach=reach * spacing, prior=prior)
                deviance = _deviance(square, shape * level.at(distances, weights), weights)
                if deviance < least:
                    best, least = level, deviance
            levels.append(best)
        return levels


def _deviance(squares: Array, variances: Array, weights: Array) -> float:
    """Return -2 log likelihood of normal errors, at the best multiple of the variances."""
    multiple = max(weights @ (squares / variances) / weights.sum(), np.finfo(float).tiny)
    return float(weights @ np.log(variances) + weights.sum() * np.log(multiple))


def _spacing(distances: Array) -> float:
    """Return the median of the rows' least distances that are not 0, or 1 if there is none."""
    nearest = distances.min(axis=1, where=distances > 0, initial=np.inf)
    return float(np.median(nearest)) if np.isfinite(nearest).all() else 1.0


def _over(numerator: float, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _blocks(n_rows: int, width: int) -> list[slice]:
    step = max(_ENTRIES_PER_BLOCK // width, 1)
    return [slice(first, first + step) for first in range(0, n_rows, step)]
