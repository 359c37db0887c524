"""Stand a few centres in for all rows of a component, so that predictions are quick.

This is a subset of regressors (GPML section 8.3.1), fitted to the full posterior mean by least
squares with forward selection. A ridge, or a faint correction, needs very few.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular
from scipy.stats import qmc

from .._core.classifier import Classifier
from .._core.jit import Array
from .._core.norms import rms
from .process.prior import CURVED, Functionals, Prior

_FITTED, _CHECKS = 768, 256  # points beside the rows
_MOST_CENTRES = 600  # more would take long to try
_GROWTH = 1.15  # of the number of centres, from one try to the next
_DEPENDENT = 1e-9  # a column with a smaller new part needs a coefficient that magnifies rounding
_OF_BORDER = 0.15  # the tolerance on a level, in its own deviations


def subset_of_regressors(
    prior: Prior, functionals: Functionals, alpha: Array, tolerance: float
) -> Array:
    """Return alpha for each component's curved part, mostly 0, within an RMS tolerance."""
    by_component = functionals.loadings * alpha
    spread = _spread(len(prior.warps))
    for component in np.flatnonzero(prior.variances[:, CURVED]).tolist():
        rows = np.flatnonzero(by_component[component])
        points = functionals.points[rows]
        table = prior.curved_covariance(component, np.vstack([points, spread]), points)
        by_component[component, rows] = _sparse(table, by_component[component, rows], tolerance)
    return by_component


def with_fewer_centres(border: Classifier) -> Classifier:
    """Set most of alpha to 0. Far from the border, a level may move by a share of its size."""
    points = np.vstack([border.centres, _spread(border.centres.shape[1])])
    table = border.covariance(points, border.centres)
    scales = np.maximum(border.deviations(points), np.abs(table @ border.alpha) / 2)
    return border._replace(alpha=_sparse(table, border.alpha, _OF_BORDER * scales))


def _spread(n_inputs: int) -> Array:
    """Return points that fill the cube, with some on its faces."""
    return np.asarray(2.1 * qmc.Sobol(n_inputs, rng=0).random(_FITTED + _CHECKS) - 1.05).clip(-1, 1)


def _sparse(table: Array, alpha: Array, tolerance: Array | float) -> Array:
    """Return coefficients, mostly 0, that give about the same product; or else `alpha`.

    The leading rows of the table are the covariances among its columns, and the last are checks.
    """
    size = len(alpha)
    pivots, rank = lapack.dpstrf(table[:size], lower=True, tol=0)[1:3]
    pivots = pivots[: min(rank, _MOST_CENTRES)] - 1
    table = table / np.reshape(np.maximum(tolerance, 1e-100), (-1, 1))
    values = table @ alpha
    upper = qr(np.column_stack([table[:, pivots], values])[:-_CHECKS], mode="r")[0][: size + 1]
    order, count = _forward_selection(upper[:, :-1], upper[:, -1]), min(4, len(pivots))
    chosen: list[int] = []
    while 0 < count <= min(len(pivots), size / _GROWTH):
        chosen += islice(order, count - len(chosen))
        triangle = qr(upper[:, [*chosen, -1]], mode="r")[0][:count]
        sparse = np.zeros(size)
        sparse[pivots[chosen]] = solve_triangular(triangle[:, :-1], triangle[:, -1])
        misses = table @ sparse - values
        if max(rms(misses), rms(misses[-_CHECKS:])) <= 1:
            return sparse
        count = int(_GROWTH * count) + 1
    return alpha


def _forward_selection(columns: Array, target: Array) -> Iterator[int]:
    """Yield the column that lowers the squared residual most, project it out, and repeat."""
    left, is_open = columns.T.copy(), np.ones(columns.shape[1], bool)
    floors = _DEPENDENT**2 * np.vecdot(left, left)
    while is_open.any():
        squares = np.vecdot(left, left) + 1e-300
        best = int(np.where(is_open, (left @ target) ** 2 / (squares + floors), -1).argmax())
        yield best
        unit, is_open[best] = left[best] / np.sqrt(squares[best]), False
        target = target - unit * (unit @ target)
        left -= np.outer(left @ unit, unit)
