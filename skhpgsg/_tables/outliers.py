"""Find the rows that would spoil a fit of the rest: far out in X, or grossly wrong in y.

A wrong value is missed by a smoothing spline through the other rows, by far more than any of those
is. Rows are removed one by one, worst first, and judged only then, so that two wrong values do not
mask each other (as in Rosner's generalised ESD test, Technometrics 25, 1983).
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from .._core.box import Box
from .._core.frame import Frame
from .._core.jit import Array

_FENCE = 200  # in lengths of a column's central 90%
_MIN_ROWS, _BLOCK_ROWS = 12, 256  # judged together; the time per row is quadratic in them
_MAX_SHARE = 0.1  # of the rows: more are a regime, or noise
_MAX_OUTPUTS = 32  # the most suspicious ones are searched, which bounds the time
_SMOOTHING = 1e-2  # at a spacing of 1: admits replicates, and hardly blurs the rest
_GROSS = 0.5  # of the other values' range: a smaller miss may be a weak regime
# Times the worst remaining residual. A peak can hide among few rows, so the factor grows where
# fewer than so many differ from the median by this share of the range.
_STANDS_OUT, _AMPLE_ROWS, _DIFFERENT = 10.0, 60, 0.01
_NEIGHBOURS = 4  # suspects that lie so near each other are a regime
_OUTERMOST, _MODEST = 0.1, 2.0  # a share of the rows, and a miss there that a regime may well cause
_ABSURD = 100.0  # ranges of the other values, which no regime explains


def far_rows(X: Array) -> Array:
    """Say which rows lie so far out that the others would share one tiny cell of the grid."""
    low, high = _central(X)
    reach = np.where(high > low, _FENCE * (high - low), np.inf)
    far = ((X < low - reach) | (X > high + reach)).any(axis=1)
    return np.asarray(far & (far.mean() <= 0.05))


def wrong_values_in(box: Box, X: Array, Y: Array, weights: Array) -> Array:
    """As `wrong_values`, for a box that may have levels. A rare level may be unlike all others."""
    is_wrong = wrong_values(Frame.of(box).to_unit(X) if box.levels else X, Y, weights)
    for axis, levels in box.levels.items():
        numbers = levels.at(X[:, axis])
        is_wrong &= np.bincount(numbers)[numbers] >= _MIN_ROWS / 2
    return is_wrong


def wrong_values(X: Array, Y: Array, weights: Array) -> Array:
    """Say which rows hold a gross outlier in some output. A light row may be that much noisier."""
    is_wrong, varies = np.zeros(len(X), bool), np.ptp(X, axis=0) > 0
    if len(X) < _MIN_ROWS or not varies.any():
        return is_wrong
    X = (X - X.min(axis=0))[:, varies] / np.ptp(X, axis=0)[varies]
    Y = Y / np.maximum(np.abs(Y).max(axis=0), np.finfo(float).tiny)
    Y, weights = Y - np.median(Y, axis=0), np.clip(weights / np.median(weights), 1e-12, 1)
    least = _GROSS * np.ptp(_central(Y, _MAX_SHARE), axis=0)

    def wrong_among(rows: Array) -> Array:
        return rows[_judge(X[rows], Y[rows], weights[rows], least)]

    for rows in _blocks(X, np.arange(len(X))):
        is_wrong[wrong_among(rows)] = True
    if len(X) > _BLOCK_ROWS:  # a block's border may have parted a row from its regime
        for row in np.flatnonzero(is_wrong):
            around = np.argpartition(cdist(X[[row]], X)[0], _BLOCK_ROWS)[:_BLOCK_ROWS]
            is_wrong[row] = row in wrong_among(around)
    return is_wrong


def _judge(X: Array, Y: Array, weights: Array, least: Array) -> Array:
    """Say which rows of a block are wrong. A miss below `least` is not looked into."""
    is_wrong, distances = np.zeros(len(X), bool), cdist(X, X)
    precision = _precision(X, distances, weights)
    worst = np.abs(precision @ Y / precision.diagonal()[:, None]).max(axis=0)
    for output in np.argsort(least / (worst + 1e-300))[:_MAX_OUTPUTS]:
        for suspects, misses in _suspects(precision, Y[:, output], least[output]):
            misses = misses / max(np.ptp(np.delete(Y[:, output], suspects)), 1e-300)
            if np.abs(misses).min() > _ABSURD or not _is_a_regime(X, distances, suspects, misses):
                is_wrong[suspects] = True
    return is_wrong


def _central(table: Array, tail: float = 0.05) -> tuple[Array, Array]:
    return (
        np.quantile(table, tail, axis=0, method="higher"),
        np.quantile(table, 1 - tail, axis=0, method="lower"),
    )


def _blocks(X: Array, rows: Array) -> Iterator[Array]:
    """Halve the rows along their widest input, as a k-d tree does."""
    if len(rows) <= _BLOCK_ROWS:
        yield rows
        return
    order = np.argsort(X[rows, X[rows].std(axis=0).argmax()], kind="stable")
    for half in np.array_split(rows[order], 2):
        yield from _blocks(X, half)


def _precision(X: Array, distances: Array, weights: Array) -> Array:
    """Return P, the inverse covariance of the rows under a cubic spline with a linear trend.

    Left out, row i is missed by (P y)_i / P_ii, with a variance of 1 / P_ii (Dubrule, 1983).
    """
    nearest = distances.min(axis=1, where=distances > 0, initial=np.sqrt(X.shape[1]))
    cubes = (distances / np.median(nearest)) ** 3
    nugget = max(_SMOOTHING, 1e-11 * cubes.max()) / weights  # the second keeps it invertible
    trend = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    if trend.shape[1] > len(X) / 2:  # a trend would leave no residuals, so the kernel is |r|
        cubes, trend = -np.cbrt(cubes), trend[:, :1]
    corner = -1e-9 * np.eye(trend.shape[1]) / max(np.abs(cubes).max(), 1)
    system = np.block([[cubes + np.diag(nugget), trend], [trend.T, corner]])
    precision = np.linalg.inv(system)[: len(X), : len(X)]
    np.fill_diagonal(precision, np.maximum(precision.diagonal(), 1e-300))
    return precision


def _suspects(precision: Array, y: Array, least: float) -> Iterator[tuple[Array, Array]]:
    """Yield each set of worst rows that stands out from all the rest, and their misses."""
    is_kept, unusual, last = np.ones(len(y), bool), np.abs(y - np.median(y)), 0.0
    removed: list[int] = []
    misses: list[float] = []
    for _ in range(int(_MAX_SHARE * len(y)) + 1):
        pulls, diagonal = precision @ (y * is_kept), np.maximum(precision.diagonal(), 1e-300)
        scores = np.abs(pulls) / np.sqrt(diagonal) * is_kept
        # A sound row between two wrong ones is missed as badly, but its own value is ordinary.
        row, spread = int((scores * (least + unusual)).argmax()), np.ptp(y[is_kept])
        if spread == 0:  # all that differs from a plateau is its other regime
            return
        if removed and abs(misses[-1]) > _GROSS * spread:
            n_different = np.sum(unusual[is_kept] > _DIFFERENT * spread)
            if last > _STANDS_OUT * max(1, _AMPLE_ROWS / max(n_different, 1)) ** 1.5 * scores.max():
                yield np.array(removed), np.array(misses)
        if abs(miss := pulls[row] / diagonal[row]) <= least:
            return
        is_kept[row], last = False, scores[row]
        removed.append(row)
        misses.append(miss)
        precision = precision - np.outer(precision[row], precision[row] / diagonal[row])


def _is_a_regime(X: Array, distances: Array, suspects: Array, misses: Array) -> bool:
    """Say whether suspects lie together, side by side or at one end of an input, or in a corner.

    `misses` are in ranges of the other values.
    """
    radii = np.linalg.norm(X - X.mean(axis=0), axis=1)
    if (radii[suspects] > np.quantile(radii, 1 - _OUTERMOST)).all() and max(abs(misses)) < _MODEST:
        return True
    if len(suspects) == 1:
        return False
    signs = np.zeros(len(X))
    signs[suspects] = np.sign(misses)
    nearest = np.argsort(distances[suspects], axis=1)[:, 1 : 1 + _NEIGHBOURS]
    has_company = (signs[nearest] == signs[suspects, None]).any(axis=1)
    own, rest = X[suspects], X[signs == 0]
    is_at_an_end = (own.min(axis=0) > rest.max(axis=0)) | (own.max(axis=0) < rest.min(axis=0))
    return bool(has_company.mean() > 0.5 or is_at_an_end.any())
