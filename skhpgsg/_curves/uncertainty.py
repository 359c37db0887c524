"""The predictive variance of each output, and the points that lower it most.

    variance_j(x) = level_j v(x) sum_i w_i(x) e_ij^2

v is the variance of one process of all outputs (GPML eq. 2.26), which grows away from the rows.
e_ij is its leave-one-out residual at row i over the deviation expected there, and w favours the
nearest rows. That says where, in the box and along the curve, f is hard. `levels` calibrates the
product by the errors that the whole ensemble has made at rows that it had not seen.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from .._core.jit import Array
from .process import Kernel, inverse

_EVEN_SHARE = 0.2  # of w, spread over all rows: the neighbours may fit by luck
_UNRELIABLE = 1e-3  # a smaller share of a variance may be rounding


class Uncertainty(NamedTuple):
    kernel: Kernel
    centres: Array
    factor: Array  # the Cholesky factor at the centres
    squares: Array  # e^2 over its mean by output, in single precision
    levels: Array

    @classmethod
    def of_rows(cls, kernel: Kernel, points: Array, values: Array) -> "Uncertainty":
        """Return that of the process alone."""
        factor = kernel.factor(points)
        squares = standardised_residuals(factor, values) ** 2
        levels = squares.mean(axis=0) + 1e-300
        return cls(kernel, points, factor, (squares / levels).astype(np.float32), levels)

    @property
    def noise_share(self) -> float:
        """The nugget, over a typical row's leave-one-out variance."""
        return min(self.kernel.nugget * float(np.median(inverse(self.factor).diagonal())), 1.0)

    def variances(self, points: Array) -> Array:
        """Return (n, n_outputs) variances."""
        own, closeness = self._factors(points)
        return np.asarray(
            (closeness.astype(np.float32) @ self.squares) * own[:, None] * self.levels
        )

    def mean_variances(self, points: Array, weights: Array) -> Array:
        """Return weights @ variances, without that table."""
        own, closeness = self._factors(points)
        return np.asarray(weights * own @ closeness @ self.squares * self.levels)

    def losses(self, points: Array, importance: Array) -> Array:
        """Return variances @ importance, likewise."""
        own, closeness = self._factors(points)
        return np.asarray(own * (closeness @ (self.squares @ (self.levels * importance))))

    def best_points(self, pool: Array, losses: Array, coming: Array, count: int) -> Array:
        """Return the numbers of points of the pool that remove the most of its summed `losses`.

        A value at i removes the share c_ij^2 of the loss at j, where c is the correlation of the
        process's errors (Seo et al. 2000). c is conditioned on the `coming` points, and then on
        each pick in turn.
        """
        points = np.vstack([coming, pool])
        whitened, losses = self._whitened(points), np.append(np.zeros(len(coming)), losses)
        shared = self.kernel.between(points, points) - whitened @ whitened.T
        sizes = np.sqrt(np.maximum(shared.diagonal(), 0) + self.kernel.nugget)
        shared = (shared / sizes / sizes[:, None]).clip(-1, 1) * (1 - _UNRELIABLE)
        left, picks = np.ones(len(points)), list(range(len(coming)))
        for number in range(len(coming) + min(count, len(pool))):
            if number >= len(coming):
                gains = np.einsum("ij,ij,j->i", shared, shared, losses) / left
                gains[picks] = -np.inf
                picks.append(int(gains.argmax()))
            update = shared[picks[number]] / np.sqrt(left[picks[number]])
            update = update.clip(-np.sqrt(left), np.sqrt(left))
            shared -= np.outer(update, update)
            left = np.maximum(left - update**2, _UNRELIABLE)
        return np.array(picks[len(coming) :], np.int64) - len(coming)

    def _factors(self, points: Array) -> tuple[Array, Array]:
        """Return v and w."""
        kernel, whitened = self.kernel, self._whitened(points)
        own = np.maximum(kernel.variances(points) - np.vecdot(whitened, whitened), 0)
        ours, theirs = (kernel.warped(each) @ kernel.metric for each in (points, self.centres))
        squares = cdist(ours, theirs, "sqeuclidean")
        rank = min(points.shape[1] + 1, len(theirs) - 1)
        reach = np.partition(squares, rank, axis=1)[:, [rank]] + 1e-100
        closeness = (squares / reach + 0.5) ** -(2 + points.shape[1] / 2)
        closeness *= (1 - _EVEN_SHARE) / closeness.sum(axis=1, keepdims=True)
        return own + kernel.nugget, closeness + _EVEN_SHARE / len(theirs)

    def _whitened(self, points: Array) -> Array:
        table = self.kernel.between(points, self.centres)
        return np.asarray(solve_triangular(self.factor, table.T, lower=True, check_finite=False).T)


def standardised_residuals(factor: Array, values: Array) -> Array:
    """Return the leave-one-out residuals over their deviations (GPML eq. 5.12)."""
    precision = inverse(factor)
    residuals = precision @ (values - values.mean(axis=0))
    return np.asarray(residuals / np.sqrt(precision.diagonal())[:, None])


def imputed(kernel: Kernel, points: Array, values: Array) -> Array:
    """Replace each NaN by the process's mean, given that output's other rows."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return values
    means = np.nansum(values, axis=0) / np.maximum((~is_missing).sum(axis=0), 1)
    centred, precision = np.where(is_missing, 0, values - means), inverse(kernel.factor(points))
    patterns, numbers = np.unique(is_missing.T, axis=0, return_inverse=True)
    for number, rows in enumerate(patterns):
        outputs = numbers.ravel() == number
        pulls = precision[rows] @ centred[:, outputs]
        centred[np.ix_(rows, outputs)] = -np.linalg.solve(precision[np.ix_(rows, rows)], pulls)
    return np.where(is_missing, centred + means, values)
