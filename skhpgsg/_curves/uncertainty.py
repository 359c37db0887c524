"""The predictive variance of each output, and the points that lower it most.

    variance_j(x) = level_j sum_i w_i(x) (v(x) e_ij^2 + g_ij)

v is the variance of one process of all outputs (GPML eq. 2.26), which grows away from the rows.
e_ij is its leave-one-out residual at row i over the deviation expected there, and w favours the
nearest rows. That says where, in the box and along the curve, f is hard. `levels` calibrates the
product by the errors that the whole ensemble has made at rows that it had not seen. g_ij is
0, unless row i lacks output j. Then it is the variance there, given the rows that have that output.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from .._core.jit import Array
from .missing import left_out_of_own_rows, standardised_residuals
from .process import Kernel, inverse

_EVEN_SHARE = 0.2  # of w, spread over all rows: the neighbours may fit by luck
_UNRELIABLE = 1e-3  # a smaller share of a variance may be rounding


class Uncertainty(NamedTuple):
    kernel: Kernel
    centres: Array
    factor: Array  # the Cholesky factor at the centres
    squares: Array  # e^2 over its mean by output, in single precision
    levels: Array
    gaps: Array | None = None  # g, in single precision

    @classmethod
    def of_rows(
        cls, kernel: Kernel, points: Array, values: Array, is_missing: Array | None = None
    ) -> "Uncertainty":
        """Return that of the process alone."""
        factor = kernel.factor(points)
        if is_missing is None:
            squares, gaps = standardised_residuals(inverse(factor), values) ** 2, None
        else:
            residuals, variances = left_out_of_own_rows(inverse(factor), values, is_missing)
            usual = (residuals**2).sum(axis=0) / np.maximum((~is_missing).sum(axis=0), 1)
            squares, gaps = np.where(is_missing, usual, residuals**2), variances.astype(np.float32)
        levels = squares.mean(axis=0) + 1e-300
        return cls(kernel, points, factor, (squares / levels).astype(np.float32), levels, gaps)

    def of_outputs(self, outputs: Array) -> "Uncertainty":
        gaps = None if self.gaps is None else self.gaps[:, outputs]
        return Uncertainty(*self[:3], self.squares[:, outputs], self.levels[outputs], gaps)

    @property
    def noise_share(self) -> float:
        """The nugget, over a typical row's leave-one-out variance."""
        return min(self.kernel.nugget * float(np.median(inverse(self.factor).diagonal())), 1.0)

    def variances(self, points: Array) -> Array:
        """Return (n, n_outputs) variances."""
        own, closeness = self._factors(points)
        closeness = closeness.astype(np.float32)
        variances = (closeness @ self.squares) * own[:, None]
        if self.gaps is not None:
            variances += closeness @ self.gaps
        return np.asarray(variances * self.levels)

    def mean_variances(self, points: Array, weights: Array) -> Array:
        """Return weights @ variances, without that table."""
        own, closeness = self._factors(points)
        means = weights * own @ closeness @ self.squares
        if self.gaps is not None:
            means += weights @ closeness @ self.gaps
        return np.asarray(means * self.levels)

    def losses(self, points: Array, importance: Array) -> Array:
        """Return variances @ importance, likewise."""
        own, closeness = self._factors(points)
        losses = own * (closeness @ (self.squares @ (self.levels * importance)))
        if self.gaps is not None:
            losses += closeness @ (self.gaps @ (self.levels * importance))
        return np.asarray(losses)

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
