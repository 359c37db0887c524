"""A Gaussian process whose kernel several outputs share, so that they share its factorisation.

With u(x) = (log(1 + a x) / a) M, where a warps each input, and r = |u(x) - u(x')|:

    k(x, x') = (1 + r^2 / 32)^-16 + rough (1 + 3 s r) / (1 + s r)^3 + linear (1 + x . x')

The first term is a rational quadratic. The second is a scale mixture of Matern 3/2 kernels, as in
the branch model. A full M finds fronts that are oblique to the inputs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from .._core.jit import Array, frozen, helper, kernel

_MAX_WARP = 0.95  # at 1, the logarithm's pole would touch the box
# For log(rough), log(s), log(linear) and log(nugget): the hyperprior's mean and precision, and the
# bounds. The least nugget keeps a Cholesky factor within reach of doubles.
_MEANS, _PRECISIONS = np.array([-3.0, 0, -2, -14]), np.array([0.02, 1, 0.1, 0.005])
_BOUNDS = [(-28, 6), (-3, 3), (-12, 3), (-27, 2)]
_USUAL_INVERSE_LENGTH, _LENGTH_PRECISION, _WARP_PRECISION = 0.6, 0.5, 2.0
_MAX_INDEPENDENT = 4.0  # outputs' worth of evidence: more would let few rows overrule the prior
_MAX_TUNED = 320  # rows; the cost of a step is cubic in them
_UNLIKE, _NUGGETS_TRIED = 4.0, 8  # times the misfit of those rows, if that of all is so large
_FIRST_STEPS, _LATER_STEPS = 60, 20  # evaluations of the likelihood


class Kernel(NamedTuple):
    warps: Array  # a
    metric: Array  # M
    rough: float
    stretch: float  # s
    linear: float
    nugget: float

    @classmethod
    def usual(cls, n_inputs: int) -> "Kernel":
        return _unpacked(_hyperprior(n_inputs)[0], n_inputs)

    def warped(self, points: Array) -> Array:
        return np.asarray(np.log1p(self.warps * points) / self.warps)

    def between(self, points: Array, others: Array) -> Array:
        table = points @ (self.linear * others.T)
        ours, theirs = self.warped(points) @ self.metric, self.warped(others) @ self.metric
        _add_covariances(ours, frozen(theirs.T), self.rough, self.stretch, self.linear, table)
        return np.asarray(table)

    def slopes(self, points: Array, others: Array) -> Array:
        """Return the (n, n_inputs, n_others) derivatives of `between` by the points."""
        ours, theirs = self.warped(points) @ self.metric, self.warped(others) @ self.metric
        by_radius = _derivatives(ours, frozen(theirs.T), self.rough, self.stretch)[:2].sum(axis=0)
        along = (ours @ self.metric.T)[:, :, None] - self.metric @ theirs.T
        curved = along * by_radius[:, None] / (1 + self.warps * points)[:, :, None]
        return np.asarray(curved + self.linear * others.T)

    def variances(self, points: Array) -> Array:
        return np.asarray(1 + self.rough + self.linear * (1 + np.vecdot(points, points)))

    def factor(self, points: Array) -> Array:
        """Return the lower Cholesky factor at some rows, with more nugget if rounding asks."""
        table, nugget = self.between(points, points), self.nugget
        for _ in range(16):
            factor, failed = lapack.dpotrf(table + nugget * np.eye(len(table)), lower=True)
            if not failed:
                return np.asarray(factor)
            nugget *= 10
        raise np.linalg.LinAlgError("The covariance of the rows is not finite.")


def inverse(factor: Array) -> Array:
    """Return K^-1, given the Cholesky factor of K."""
    lower = lapack.dpotri(factor, lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


def tuned(earlier: Kernel | None, points: Array, scores: Array, is_oblique: bool) -> Kernel:
    """Maximise the marginal likelihood times the hyperprior. `scores` has orthogonal columns."""
    step, found = 1 + (len(points) - 1) // _MAX_TUNED, earlier or Kernel.usual(points.shape[1])
    if scores[::step].any():
        found = _likeliest(earlier, points[::step], scores[::step], is_oblique)
    if step == 1 or not scores.any():
        return found
    # A row that was left out may lie across a jump. A smooth kernel would swing widely to meet it.
    scores = scores / np.abs(scores).max()
    of_all, of_some = (_misfit(found, points[::k], scores[::k])[0] for k in (1, step))
    if of_all <= _UNLIKE * of_some:
        return found
    nuggets = np.geomspace(found.nugget, np.exp(_BOUNDS[-1][1]), _NUGGETS_TRIED).tolist()
    options = [found._replace(nugget=each) for each in nuggets]
    return min(options, key=lambda each: np.prod(_misfit(each, points, scores)))


def _misfit(found: Kernel, points: Array, scores: Array) -> tuple[float, float]:
    """Return tr(Y' K^-1 Y) / n and det(K)^(1/n). The likelihood falls with their product."""
    factor = found.factor(points)
    quadratic = np.vdot(lapack.dpotrs(factor, scores, lower=True)[0], scores)
    return float(quadratic / len(points)), float(np.exp(2 * np.log(factor.diagonal()).mean()))


def _likeliest(earlier: Kernel | None, points: Array, scores: Array, is_oblique: bool) -> Kernel:
    n_inputs, scores = points.shape[1], scores / np.abs(scores).max()
    sizes = np.linalg.norm(scores, axis=0)
    count = min(sizes.sum() ** 2 / (sizes @ sizes), _MAX_INDEPENDENT)
    free = (None, None) if is_oblique else (0, 0)
    bounds = [(-7, 4)] * n_inputs + [(-3, 3)] * n_inputs + [free] * n_inputs**2 + _BOUNDS
    found = minimize(
        _cost,
        _hyperprior(n_inputs)[0] if earlier is None else _packed(earlier),
        (points, scores, count),
        "L-BFGS-B",
        jac=True,
        bounds=bounds,
        options={"maxfun": _FIRST_STEPS if earlier is None else _LATER_STEPS, "ftol": 1e-5},
    )
    return _unpacked(found.x, n_inputs)


def _hyperprior(n_inputs: int) -> tuple[Array, Array]:
    """Return the means and precisions of: log diag(M), the warps, the rest of M, the scalars."""
    counts = [n_inputs, n_inputs, n_inputs**2]
    means = np.repeat([np.log(_USUAL_INVERSE_LENGTH), 1e-6, 0], counts)
    precisions = np.repeat([_LENGTH_PRECISION, _WARP_PRECISION, n_inputs], counts)
    return np.append(means, _MEANS), np.append(precisions, _PRECISIONS)


def _unpacked(theta: Array, n_inputs: int) -> Kernel:
    metric = theta[2 * n_inputs : -4].reshape(n_inputs, n_inputs).copy()
    np.fill_diagonal(metric, np.exp(theta[:n_inputs]))
    warps = _MAX_WARP * np.tanh(theta[n_inputs : 2 * n_inputs])
    return Kernel(np.where(np.abs(warps) > 1e-7, warps, 1e-7), metric, *np.exp(theta[-4:]).tolist())


def _packed(found: Kernel) -> Array:
    diagonal, warps = found.metric.diagonal(), np.arctanh(found.warps / _MAX_WARP)
    oblique = (found.metric - np.diag(diagonal)).ravel()
    return np.concatenate([np.log(diagonal), warps, oblique, np.log(found[2:])])


def _cost(theta: Array, points: Array, scores: Array, count: float) -> tuple[float, Array]:
    """Return the negative log posterior per row, and its gradient (GPML eqs. 5.8 and 5.9).

    With the outputs' common variance at its best, `count` independent outputs Y cost
    count (n log tr(Y' K^-1 Y) + log det K) / 2.
    """
    n_rows, n_inputs = points.shape
    now, (means, precisions) = _unpacked(theta, n_inputs), _hyperprior(n_inputs)
    factor = now.factor(points)
    alpha = lapack.dpotrs(factor, scores, lower=True)[0]
    quadratic = np.vdot(alpha, scores)
    by_entry = count / 2 * (inverse(factor) - n_rows / quadratic * alpha @ alpha.T)

    warped = now.warped(points)
    scaled = warped @ now.metric
    tables = _derivatives(scaled, frozen(scaled.T), now.rough, now.stretch)
    pulls = by_entry * (tables[0] + tables[1])
    by_scaled = 2 * (pulls.sum(axis=1)[:, None] * scaled - pulls @ scaled)
    by_metric = warped.T @ by_scaled
    by_warp = by_scaled @ now.metric.T * (points / (1 + now.warps * points) - warped) / now.warps
    gradient = np.concatenate(
        [
            by_metric.diagonal() * now.metric.diagonal(),
            by_warp.sum(axis=0) * (_MAX_WARP - now.warps**2 / _MAX_WARP),
            (by_metric - np.diag(by_metric.diagonal())).ravel(),
            tables[2:].reshape(2, -1) @ by_entry.ravel(),
            [now.linear * (by_entry.sum() + np.vdot(by_entry @ points, points))],
            [now.nugget * by_entry.trace()],
        ]
    )
    value = count * (n_rows / 2 * np.log(quadratic) + np.log(factor.diagonal()).sum())
    value += precisions @ (theta - means) ** 2 / 2
    return value / n_rows, (gradient + precisions * (theta - means)) / n_rows


@helper
def _fill_squares(point: Array, others: Array, squares: Array) -> None:
    squares[:] = 0.0
    for axis in range(len(point)):
        x, column = point[axis], others[axis]
        for lane in range(len(squares)):
            squares[lane] += (x - column[lane]) ** 2


@kernel
def _add_covariances(
    points: Array, others: Array, rough: float, stretch: float, constant: float, table: Array
) -> None:
    squares = np.empty(others.shape[1])
    for row in range(len(points)):
        _fill_squares(points[row], others, squares)
        for lane in range(len(squares)):
            radius = stretch * np.sqrt(squares[lane])
            wide, near = 1.0 + squares[lane] / 32.0, 1.0 + radius
            both = 1.0 / (wide * near)  # one division serves the two terms
            curved = (both * near) ** 16 + rough * (1.0 + 3.0 * radius) * (both * wide) ** 3
            table[row, lane] += curved + constant


@kernel
def _derivatives(points: Array, others: Array, rough: float, stretch: float) -> Array:
    """Return k'(r) / r of the two curved terms, and the derivatives by log(rough) and log(s)."""
    tables, squares = np.empty((4, len(points), others.shape[1])), np.empty(others.shape[1])
    for row in range(len(points)):
        _fill_squares(points[row], others, squares)
        for lane in range(len(squares)):
            radius = stretch * np.sqrt(squares[lane])
            base = 1.0 / (1.0 + radius)
            slope = -6.0 * rough * stretch**2 * base**4
            tables[0, row, lane] = -((32.0 / (32.0 + squares[lane])) ** 17)
            tables[1, row, lane] = slope
            tables[2, row, lane] = rough * (1.0 + 3.0 * radius) * base**3
            tables[3, row, lane] = slope * squares[lane]
    return tables
