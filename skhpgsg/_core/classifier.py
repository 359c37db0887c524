"""A Gaussian-process classifier, by expectation propagation.

A point is positive where a latent function h, plus some noise, is positive. Its covariance is

    k(x, x') = 1 + x . x' + variance (1 + r^2 / 16)^-8,    r = |inverse_lengths * (x - x')|,

so a border is a plane that may bend. Equation numbers are those of Rasmussen and Williams,
Gaussian Processes for Machine Learning, MIT Press 2006.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr

from .jit import Array, kernel
from .spread import spread_out

SHARP = 1e-10  # the least variance of the noise that doubles can resolve
MAX_ROWS = 400  # that are learnt, at a cubic cost; see `_subset_of_data`
_MAX_SWEEPS, _SETTLED = 12, 0.03  # a site that would move by fewer deviations is left as it is
_SURE = 3.5  # deviations: a row that the others predict so well needs no site
_LEAST_NARROWING = 0.1  # a row that may be chance would widen its cavity, which no site can
_HOPELESS = -20.0  # deviations, beyond which the moments would be lost to rounding
# The hyperprior: wider deviations follow the rows sooner, and overfit few of them.
_USUAL_VARIANCE, _USUAL_INVERSE_LENGTH = 4.0, 0.7
_OF_LOG_VARIANCE, _OF_EACH_LOG_LENGTH, _OF_ALL_LOG_LENGTHS = 4.0, 0.8, 0.8


class Classifier(NamedTuple):
    """The posterior of h, as if it had been observed with noise at some of the rows: the sites."""

    variance: float
    inverse_lengths: Array
    centres: Array  # (n_sites, n_inputs), in about [-1, 1]
    alpha: Array  # the mean of h is k(x, centres) alpha
    site_variances: Array
    noise: float
    nlml: float  # minus the log probability of the classes

    @property
    def cost(self) -> float:
        """The `nlml`, and the nats by which the hyperparameters are less likely than usual ones."""
        usual, root = _hyperprior(len(self.inverse_lengths))
        logs = np.log([self.variance, *self.inverse_lengths])
        return self.nlml + float((solve_triangular(root, logs - usual, lower=True) ** 2).sum()) / 2

    def levels(self, points: Array) -> Array:
        """Return the mean of h."""
        return np.asarray(self.covariance(points, self.centres) @ self.alpha)

    def gradients(self, points: Array) -> Array:
        pulls = self.variance * self.alpha * self._base(points, self.centres) ** 9
        curved = pulls @ self.centres - pulls.sum(axis=1, keepdims=True) * points
        return np.asarray(self.alpha @ self.centres + curved * self.inverse_lengths**2)

    def deviations(self, points: Array) -> Array:
        """Return those of h with its noise."""
        whitened, before = self._whitened(points), 1 + np.vecdot(points, points) + self.variance
        return np.sqrt(np.maximum(before - (whitened**2).sum(axis=0), 0) + self.noise)

    def probabilities(self, points: Array) -> Array:
        """Return the chance that each point is positive (eq. 3.63)."""
        return np.asarray(ndtr(self.levels(points) / self.deviations(points)))

    def correlations(self, points: Array) -> Array:
        whitened, deviations = self._whitened(points), self.deviations(points)
        covariances = self.covariance(points, points) - whitened.T @ whitened
        return np.asarray((covariances / np.outer(deviations, deviations)).clip(-1, 1))

    def _base(self, first: Array, second: Array) -> Array:
        scaled = first * self.inverse_lengths, second * self.inverse_lengths
        return np.asarray(16 / (16 + cdist(*scaled, "sqeuclidean")))

    def covariance(self, first: Array, second: Array) -> Array:
        curved = np.square(np.square(np.square(self._base(first, second))))
        return np.asarray(1 + first @ second.T + self.variance * curved)

    def _factor(self) -> Array:
        matrix = self.covariance(self.centres, self.centres) + np.diag(self.site_variances)
        return np.asarray(cholesky(matrix, lower=True))

    def _whitened(self, points: Array) -> Array:
        covariances = self.covariance(self.centres, points)
        return np.asarray(solve_triangular(self._factor(), covariances, lower=True))


def classify(
    points: Array,
    is_positive: Array,
    noise: float,
    n_steps: int,
    by_chance: float = 0.0,
    n_spread: int = 0,
) -> Classifier:
    """Learn two classes, both of which occur. The hyperparameters get about `n_steps` trials.

    Where h is negative, a row is still positive with the probability `by_chance`.
    """
    if len(points) > MAX_ROWS:
        rows = _subset_of_data(points, is_positive, n_spread)
        points, is_positive = points[rows], is_positive[rows]
    n_inputs, signs = points.shape[1], np.where(is_positive, 1.0, -1.0)
    (usual, root), trials = _hyperprior(n_inputs), []

    def objective(offsets: Array) -> tuple[float, Array]:
        theta = np.exp(usual + root @ offsets)
        fitted = _fitted(theta[0], theta[1:], points, signs, noise, by_chance)
        trials.append((fitted.nlml + offsets @ offsets / 2, fitted))
        return trials[-1][0], _nlml_gradient(fitted) @ root + offsets

    if n_steps == 0:
        return _fitted(_USUAL_VARIANCE, np.exp(usual[1:]), points, signs, noise, by_chance)
    bounds = [(-4, 2)] + [(-3, 3)] * n_inputs  # in deviations; keeps the noise above rounding
    options = {"maxfun": n_steps, "maxls": 3, "ftol": 3e-3}
    minimize(objective, 0 * usual, jac=True, bounds=bounds, options=options)
    return min(trials, key=lambda each: each[0])[1]


def _subset_of_data(points: Array, is_positive: Array, n_spread: int) -> Array:
    """Return MAX_ROWS rows: the nearest to the other class, and `n_spread` from everywhere.

    Without the latter, h can fall back to its prior far from the border, and be in doubt there.
    """
    ranks = np.empty(len(points))
    for own in (is_positive, ~is_positive):
        nearest = KDTree(points[~own]).query(points[own])[0]
        ranks[own] = nearest.argsort().argsort()  # within its class, so that both stay
    ranks[spread_out(points, n_spread)] = -1
    return np.sort(np.argsort(ranks, kind="stable")[:MAX_ROWS])


def _hyperprior(n_inputs: int) -> tuple[Array, Array]:
    """Return the mean of the log variance and inverse lengths, and their covariance's root."""
    inverse_length = _USUAL_INVERSE_LENGTH * min(1, 2 / n_inputs**0.5)
    covariance = np.diag([_OF_LOG_VARIANCE**2, *[_OF_EACH_LOG_LENGTH**2] * n_inputs])
    covariance[1:, 1:] += _OF_ALL_LOG_LENGTHS**2
    return np.log([_USUAL_VARIANCE, *[inverse_length] * n_inputs]), np.linalg.cholesky(covariance)


def _fitted(
    variance: float,
    inverse_lengths: Array,
    points: Array,
    signs: Array,
    noise: float,
    by_chance: float,
) -> Classifier:
    """Flip the sign of h at negative rows, so that each row says that a normal value is above 0."""
    noise = max(noise, SHARP * variance / _USUAL_VARIANCE)
    prior = Classifier(variance, inverse_lengths, points, signs, signs, noise, 0.0)
    covariances = prior.covariance(points, points) * np.outer(signs, signs)
    covariances.flat[:: len(points) + 1] += noise
    tau, nu, cavity_means, cavity_variances = np.zeros((4, len(points)))
    floors = by_chance * (signs > 0)
    _propagate(covariances, floors, tau, nu, cavity_means, cavity_variances)

    sites = tau > 0
    means, variances = nu[sites] / tau[sites], 1 / tau[sites]
    fitted = prior._replace(centres=points[sites], site_variances=variances + noise)
    factor = fitted._factor()
    alpha = cho_solve((factor, True), signs[sites] * means)
    # Eq. 3.65: the sites' marginal likelihood, and the normaliser of each.
    totals = cavity_variances[sites] + variances
    nlml = alpha @ (signs[sites] * means) / 2 + np.log(factor.diagonal()).sum()
    nlml -= ((cavity_means[sites] - means) ** 2 / totals + np.log(totals)).sum() / 2
    with np.errstate(divide="ignore"):
        beyond = np.log1p(-by_chance) + log_ndtr(cavity_means / np.sqrt(cavity_variances))
        of_cavities = -np.logaddexp(np.log(floors), beyond).sum()
    # Sites that never settled could make the rest negative, as if leaving a row out did harm.
    return fitted._replace(alpha=alpha, nlml=float(of_cavities + max(nlml, 0)))


def _nlml_gradient(fitted: Classifier) -> Array:
    """By the log variance and inverse lengths: trace((K^-1 - alpha alpha') dK) / 2 (eq. 5.27)."""
    centres, base = fitted.centres, fitted._base(fitted.centres, fitted.centres)
    excess = cho_solve((fitted._factor(), True), np.eye(len(centres)))
    excess = (excess - np.outer(fitted.alpha, fitted.alpha)) * fitted.variance * base**8
    scaled, pulls = centres * fitted.inverse_lengths, excess * base
    by_lengths = (pulls @ scaled * scaled).sum(axis=0) - pulls.sum(axis=1) @ scaled**2
    return np.append(excess.sum() / 2, by_lengths)


@kernel
def _propagate(
    covariances: Array,
    floors: Array,
    tau: Array,
    nu: Array,
    cavity_means: Array,
    cavity_variances: Array,
) -> None:
    """Update each site's precision tau and shift nu in turn, until all settle (algorithm 3.5).

    The lower half of `covariances` goes from the prior's to the posterior's. A row's likelihood is
    1 above 0, and its entry of `floors` below.
    """
    size = len(tau)
    means, column = np.zeros(size), np.empty(size)
    for _ in range(_MAX_SWEEPS):
        has_moved = False
        for row in range(size):
            old_mean, old_variance = means[row], covariances[row, row]
            if not 0 < old_variance < 1 / tau[row]:  # rounding has eaten its cavity
                continue
            variance = cavity_variances[row] = 1 / (1 / old_variance - tau[row])
            mean = cavity_means[row] = variance * (old_mean / old_variance - nu[row])
            # The moments of the cavity, cut off at 0.
            z = max(mean / math.sqrt(variance), _HOPELESS)
            mass = math.erfc(-z / math.sqrt(2)) + 2 * floors[row] / (1 - floors[row])
            hazard = math.exp(-z * z / 2) / mass * math.sqrt(2 / math.pi) * (z < _SURE)
            new_mean = mean + hazard * math.sqrt(variance)
            new_variance = variance * (
                1 - hazard * max(hazard + z, _LEAST_NARROWING * (floors[row] > 0))
            )
            step, shrink = new_mean - old_mean, 1 - new_variance / old_variance
            if max(abs(step) / math.sqrt(old_variance), abs(shrink)) < _SETTLED:
                continue
            has_moved = True
            tau[row] = 1 / new_variance - 1 / variance
            nu[row] = new_mean / new_variance - mean / variance
            for other in range(size):
                column[other] = covariances[max(row, other), min(row, other)]
            for other in range(size):
                means[other] += column[other] * step / old_variance
                share, line = column[other] * shrink / old_variance, covariances[other]
                for lane in range(other + 1):
                    line[lane] -= share * column[lane]
        if not has_moved:
            break
