"""The mean of a Gaussian process whose hyperparameters are integrated out (Neal 1997).

Few rows leave the length scales and the places of kinks in doubt, and the likeliest values overfit.
So E[f(x) | y] is averaged over samples of them. The process is a simple one, to be quick:

    k(x, x') = constant + a smooth(r) + b rough(r) + phi(x) . phi(x'),    r = |u(x) - u(x')|

u holds each input, warped and times its relevance, and the inputs along one direction. phi holds
the warped inputs and a few hinges max(w . x - t, 0). A factor on all of k has Jeffreys' prior, and
integrating over it leaves, for n centred targets y,

    log p(y | z) = -log det(K) / 2 - (n - 1) log(y' K^-1 y) / 2 + a constant.

The hyperparameters are functions of standard normal scores z. A step proposes sqrt(1 - s^2) z + s e
for some scores, with normal e. That keeps their prior, so it is accepted by the ratio of the
likelihoods alone (Cotter, Roberts, Stuart and White 2013).
"""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array, frozen, helper, summing_kernel
from .process.kernels import rough, smooth
from .process.posterior import Rows

# Rows of z. The first three have a score per input; a hinge has two more, for its place and size.
_RELEVANCE, _WARP, _DIRECTION, _SCALARS, _HINGES = range(5)
_N_HINGES = 2
# The hyperprior: the mean and the deviation of each scalar's logarithm, in the order of its row.
_INVERSE_LENGTH, _ALONG, _SLOPE, _SMOOTH, _ROUGH, _NOISE = range(6)
_MEANS, _DEVIATIONS = (-1.0, 0.0, 0.0, 0.0, -1.5, -11.0), (0.8, 1.0, 1.0, 2.0, 2.5, 3.0)
_OF_LOG_RELEVANCE, _OF_WARP, _OF_HINGE_PLACE, _OF_LOG_HINGE_SIZE = 1.3, 0.3, 0.55, 1.3
_CONSTANT, _JITTER = 4.0, 1e-9
# A chain seldom leaves the mode that it has found. Twice as many steps gain about 1%.
_N_CHAINS, _N_STEPS = 8, 5000
_N_STAGES, _N_ANNEALED = 12, 4  # of a chain. Each but the annealed ones ends in a sample
_HINGE_STEPS = 0.35  # the share of the steps that move one hinge; the others move other scores
_LEAST_LOG_SIZE = -3.0  # of s


class Average(NamedTuple):
    means: Array  # at the given places
    residuals: Array  # of the rows, each left out under every sample


class _Data(NamedTuple):
    points: Array  # (n_inputs, n_rows), as all points below
    targets: Array
    weights: Array


def posterior_average(rows: Rows, places: Array, pace: float, rng: np.random.Generator) -> Average:
    """Work on the rows' targets. `pace` scales the work."""
    data = _Data(frozen(rows.points.T), frozen(rows.targets), frozen(rows.weights))
    places, means, residuals = frozen(places.T), [], []
    for _ in range(_N_CHAINS):
        for scores in _chain(data, int(pace * _N_STEPS), rng):
            lower = np.tril(_among_rows(scores, data))
            precision = np.linalg.inv(lower + np.tril(lower, -1).T)
            alpha = precision @ data.targets
            means.append(_covariances(scores, places, data.points, False) @ alpha)
            residuals.append(alpha / precision.diagonal())  # GPML eq. 5.12
    return Average(np.mean(means, axis=0), np.mean(residuals, axis=0))


def _chain(data: _Data, n_steps: int, rng: np.random.Generator) -> list[Array]:
    """Start from the prior, raise the likelihood's power to 1, and then take samples."""
    n_inputs, n_steps = len(data.points), n_steps // _N_STAGES
    widths = np.array([n_inputs] * _SCALARS + [len(_MEANS)] + [n_inputs + 2] * _N_HINGES)
    used = np.flatnonzero(np.arange(widths.max()) < widths[:, None])
    others, hinges = np.split(used, [widths[:_HINGES].sum()])
    hinges = hinges.reshape(_N_HINGES, -1)
    scores, samples = rng.normal(size=(len(widths), widths.max())), []
    for stage in range(1, _N_STAGES + 1):
        is_of_hinge = rng.random((n_steps, 1)) < _HINGE_STEPS
        moved = np.where(
            is_of_hinge, rng.choice(hinges, n_steps), rng.choice(others, (n_steps, n_inputs + 2))
        )
        sizes = np.exp(_LEAST_LOG_SIZE * rng.random(n_steps))
        # A step is accepted if the log likelihood falls by less than its threshold.
        thresholds = rng.exponential(size=n_steps) / min(stage / _N_ANNEALED, 1) ** 2
        _metropolis(scores, data, moved, sizes, rng.normal(size=moved.shape), thresholds)
        samples.append(scores.copy())
    return samples[_N_ANNEALED:]


@summing_kernel
def _metropolis(
    scores: Array, data: _Data, moved: Array, sizes: Array, shocks: Array, thresholds: Array
) -> None:
    """Take a step for each row of `moved`, which numbers the scores that it changes."""
    flat, before, now = scores.reshape(-1), np.empty(moved.shape[1]), -np.inf
    for step in range(len(sizes)):
        for k in range(len(before)):
            before[k] = flat[moved[step, k]]
        for k in range(len(before)):
            kept = np.sqrt(1 - sizes[step] ** 2) * flat[moved[step, k]]
            flat[moved[step, k]] = kept + sizes[step] * shocks[step, k]
        proposed = _log_likelihood(_among_rows(scores, data), data.targets)
        if proposed > now - thresholds[step]:
            now = proposed
            continue
        for k in range(len(before)):
            flat[moved[step, k]] = before[k]


@summing_kernel
def _log_likelihood(lower: Array, targets: Array) -> float:
    """Overwrite K with its Cholesky factor. On so few rows, a call of LAPACK costs more."""
    whitened, total, quadratic = np.empty(len(targets)), 0.0, 0.0
    for column in range(len(targets)):
        own = lower[column]
        variance, rest = own[column], targets[column]
        for k in range(column):
            variance -= own[k] * own[k]
            rest -= own[k] * whitened[k]
        inverse = 1 / np.sqrt(variance)
        whitened[column] = rest * inverse
        total, quadratic = total + np.log(inverse), quadratic + whitened[column] ** 2
        for row in range(column + 1, len(targets)):
            other = lower[row]
            entry = other[column]
            for k in range(column):
                entry -= other[k] * own[k]
            other[column] = entry * inverse
    return float(total - (len(targets) - 1) / 2 * np.log(quadratic))


@helper
def _among_rows(scores: Array, data: _Data) -> Array:
    """Return the lower half of K."""
    lower, noise = _covariances(scores, data.points, data.points, True), _scalar(scores, _NOISE)
    for row in range(len(lower)):
        lower[row, row] += _JITTER * lower[row, row] + noise / data.weights[row]
    return lower


@summing_kernel
def _covariances(scores: Array, first: Array, second: Array, is_square: bool) -> Array:
    """Return k between two sets of points. If they are the same, only its lower half is set."""
    u, phi = _features(scores, first)
    other_u, other_phi = (u, phi) if is_square else _features(scores, second)
    a, b = _scalar(scores, _SMOOTH), _scalar(scores, _ROUGH)
    out = np.zeros((first.shape[1], second.shape[1]))
    for row in range(len(out)):
        own, count = out[row], row + 1 if is_square else second.shape[1]
        for axis in range(len(u)):
            x, others = u[axis, row], other_u[axis]
            for lane in range(count):
                own[lane] += (x - others[lane]) ** 2
        for lane in range(count):
            own[lane] = _CONSTANT + a * smooth(own[lane])[0] + b * rough(np.sqrt(own[lane]))[0]
        for axis in range(len(phi)):
            x, others = phi[axis, row], other_phi[axis]
            for lane in range(count):
                own[lane] += x * others[lane]
    return out


@helper
def _scalar(scores: Array, which: int) -> float:
    return float(np.exp(_MEANS[which] + _DEVIATIONS[which] * scores[_SCALARS, which]))


@helper
def _features(scores: Array, points: Array) -> tuple[Array, Array]:
    """Return u and phi. The warp is (x + c) / (1 + c x), which maps [-1, 1] onto itself."""
    (n_inputs, n_points), norm = points.shape, 0.0
    u, phi = np.zeros((n_inputs + 1, n_points)), np.zeros((n_inputs + _N_HINGES, n_points))
    relevance = np.empty(n_inputs)
    for axis in range(n_inputs):
        relevance[axis] = np.exp(_OF_LOG_RELEVANCE * scores[_RELEVANCE, axis])
        norm += relevance[axis] ** 2
    inverse_length = _scalar(scores, _INVERSE_LENGTH)
    along, slope = _scalar(scores, _ALONG) / np.sqrt(norm), _scalar(scores, _SLOPE) / np.sqrt(norm)
    for axis in range(n_inputs):
        x, weight, c = points[axis], relevance[axis], _OF_WARP * scores[_WARP, axis]
        c, direction = c / np.sqrt(1 + c * c), along * weight * scores[_DIRECTION, axis]
        for lane in range(n_points):
            warped = weight * (x[lane] + c) / (1 + c * x[lane])
            u[axis, lane], phi[axis, lane] = inverse_length * warped, slope * warped
            u[n_inputs, lane] += direction * x[lane]
    for hinge in range(_N_HINGES):
        own, values, norm = scores[_HINGES + hinge], phi[n_inputs + hinge], 0.0
        for axis in range(n_inputs):
            weight = own[axis] * relevance[axis]
            norm += weight**2
            for lane in range(n_points):
                values[lane] += weight * points[axis, lane]
        place = _OF_HINGE_PLACE * abs(own[n_inputs])
        size, shrink = np.exp(_OF_LOG_HINGE_SIZE * own[n_inputs + 1]), 1 / np.sqrt(norm)
        for lane in range(n_points):
            values[lane] = size * max(shrink * values[lane] - place, 0.0)
    return u, phi
