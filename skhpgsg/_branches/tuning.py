"""Choose a prior's variances, rates and bends by their posterior density.

The steps are Newton's, with the average information (D w)' K^-1 (D' w) / 2 for the curvature,
where D and D' are derivatives of the covariance matrix K, and w = K^-1 targets. It costs no more
than the gradient, and follows the narrow valley between variances and rates in a few steps.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from .._core.jit import Array
from . import kernels
from .kernels import ADDITIVE, JITTER, N_SHARED, RIDGE, SMOOTH
from .posterior import Posterior
from .prior import CURVED, LINEAR, OFF, RATES, USUAL_LOG_RATES, Prior, directions, log_rates

# Deviations of a log rate: its own, its input's in all pieces, and its piece's on all inputs.
_OWN, _BY_INPUT, _BY_PIECE = 1.0, 1.2, 0.7
_OF_LOG_VARIANCE, _OF_BEND, _OF_DIRECTION = 4.0, 0.4, 2.0  # a variance may be as small as it likes
_MAX_VARIANCE_STEP, _MAX_RATE_STEP, _MAX_BEND_STEP = 3.0, 0.9, 0.5
_BESIDE_A_DIRECTION = 1.0  # by which the usual log rates are lower, as it takes up the most
_MAX_BEND = 4.0
_IDLE = 0.4  # a part that takes fewer degrees of freedom is switched off
_CONTRADICTED = 5.0  # times the misfit that is expected
_SETTLED = 0.3  # nats


class Slopes(NamedTuple):
    """By entry of the flat parameters."""

    traces: Array  # trace(K^-1 D); for a variance, the degrees of freedom that its part takes
    fits: Array  # w' D w
    information: Array  # among the free ones


class _Layout(NamedTuple):
    """What follows from which parts are switched on. From `limits` on, by free parameter."""

    free: Array  # the numbers of the flat parameters in use
    is_variance: Array
    limits: Array  # of a step
    usual: Array
    floors: Array  # on the offset from the usual value
    stiffness: Array  # the precision matrix of the offsets
    log_stiffness: float  # of its determinant


class Tuned(NamedTuple):
    posterior: Posterior
    occam: float  # the log of how much the rows have narrowed the parameters down

    @property
    def cost(self) -> float:
        return _cost(self.posterior) + self.occam


def tune(posterior: Posterior, n_steps: int) -> Tuned:
    posterior, damping, occam = humbled(posterior), 0.0, 0.0
    cost = _cost(posterior)
    for _ in range(n_steps):
        prior, slopes = posterior.prior, _slopes(posterior)
        flat, layout = _flatten(prior), _layout(prior)
        gradient = (slopes.traces - slopes.fits)[layout.free] / 2
        gradient += layout.stiffness @ _offsets(prior)
        curvature = slopes.information + layout.stiffness
        occam = (np.linalg.slogdet(curvature)[1] - layout.log_stiffness) / 2
        idle = layout.is_variance & (np.maximum(slopes.traces, slopes.fits) < _IDLE)

        for _ in range(3):
            moved = np.where(idle, OFF, flat)
            moved[layout.free] += _bounded_step(gradient, curvature, layout.limits, damping)
            trial = _with_flat(posterior, moved)
            if (gain := cost - _cost(trial)) > 0:
                break
            damping = 1 + 2 * damping
        else:
            break
        posterior, cost, damping = trial, cost - gain, max(damping / 2 - 0.25, 0)
        if gain < _SETTLED:
            break
    return Tuned(posterior, float(occam))


def humbled(posterior: Posterior) -> Posterior:
    """Add noise to a model that the rows flatly contradict. Newton's steps would take long."""
    for share in (0.03, 0.3):
        if posterior.misfit > _CONTRADICTED * len(posterior.rows):
            noise = np.log(share * np.mean(posterior.misses**2 * posterior.rows.weights))
            posterior = posterior.with_prior(
                log_noise=np.logaddexp(min(noise, 0), posterior.prior.log_noise)
            )
    return posterior


def revive(posterior: Posterior) -> Posterior:
    """Switch on each part that is off and would help, at a variance that the rows can feel."""
    prior, n_rows = posterior.prior, len(posterior.rows)
    flat = _flatten(prior)
    off = _layout(prior).is_variance & (flat == OFF)
    off[RIDGE * prior.logs.shape[1] + CURVED] = False  # it needs a direction too
    if not off.any():
        return posterior
    slopes = _slopes(posterior, _unflatten(prior, np.where(off, 0.0, flat)))
    wanted = off & (slopes.traces > 0) & (slopes.fits > 1.2 * slopes.traces)
    if not wanted.any():
        return posterior
    sizes = 0.05 * n_rows * slopes.fits[wanted] / slopes.traces[wanted] ** 2
    flat[wanted] = np.minimum(np.log(sizes), 0)
    return _with_flat(posterior, flat)


def _bounded_step(gradient: Array, curvature: Array, limits: Array, damping: float) -> Array:
    """Stiffen each parameter until Newton's step along it keeps to its limit."""
    limits, stiffened = limits / (1 + damping), curvature.copy()
    diagonal = stiffened.reshape(-1)[:: len(gradient) + 1]
    diagonal *= 1 + 1e-9
    for _ in range(6):
        factor, step, failed = lapack.dposv(stiffened, -gradient)
        if failed:
            return np.zeros(len(gradient))
        excess = np.abs(step) / limits
        if excess.max() <= 1.2:
            break
        root = lapack.dtrtri(np.triu(factor))[0]
        diagonal += np.maximum(excess - 1, 0) / np.vecdot(root, root)
    return np.asarray(np.minimum(np.maximum(step, -1.2 * limits), 1.2 * limits) / (1 + damping / 2))


def _cost(posterior: Posterior) -> float:
    offsets = _offsets(posterior.prior)
    return posterior.surprise + float(offsets @ _layout(posterior.prior).stiffness @ offsets) / 2


def _flatten(prior: Prior) -> Array:
    return np.concatenate([prior.logs.ravel(), prior.bends, [prior.log_noise]])


def _unflatten(prior: Prior, flat: Array) -> Prior:
    logs = flat[: prior.logs.size].reshape(prior.logs.shape)
    bends = flat[prior.logs.size : -1].clip(-_MAX_BEND, _MAX_BEND)
    return Prior(prior.trees, logs, bends, float(flat[-1]))


def _with_flat(posterior: Posterior, flat: Array) -> Posterior:
    return Posterior(posterior.rows, _unflatten(posterior.prior, flat), posterior.labels)


def _offsets(prior: Prior) -> Array:
    """Return the free parameters less their usual values."""
    layout = _layout(prior)
    return np.maximum(_flatten(prior)[layout.free] - layout.usual, layout.floors)


def _layout(prior: Prior) -> _Layout:
    return _layout_of(prior.switches, prior.log_noise > OFF, len(prior.bends))


@functools.lru_cache(maxsize=256)
def _layout_of(is_on: bytes, has_noise: bool, n_inputs: int) -> _Layout:
    on, turns = np.hsplit(np.frombuffer(is_on, bool).reshape(-1, RATES + 1), [RATES])
    shape = len(on), RATES + 2 * n_inputs

    def flat(
        variances: ArrayLike, rates: ArrayLike, along: ArrayLike, bends: float, noise: float
    ) -> Array:
        logs = np.empty(shape)
        logs[:, :RATES], log_rates(logs)[:], directions(logs)[:] = variances, rates, along
        return np.concatenate([logs.ravel(), np.full(n_inputs, bends), [noise]])

    pieces, curved = np.arange(len(on))[:, None], on[:, [CURVED]]
    free = np.flatnonzero(flat(on, curved & (pieces != RIDGE), curved & turns, True, has_noise))
    may_be_on = np.ones(on.shape)
    may_be_on[1:N_SHARED, LINEAR] = 0
    is_variance = flat(may_be_on, False, False, False, True) > 0
    deviations = flat(_OF_LOG_VARIANCE, _OWN, _OF_DIRECTION, _OF_BEND, _OF_LOG_VARIANCE)[free]
    (piece, axis), is_rate = np.divmod(free, shape[1]), flat(0, 1, 0, 0, 0)[free]
    shared = _BY_INPUT**2 * (axis[:, None] == axis) + _BY_PIECE**2 * (piece[:, None] == piece)
    stiffness = np.linalg.inv(np.diag(deviations**2) + np.outer(is_rate, is_rate) * shared)
    steps = _MAX_VARIANCE_STEP, _MAX_RATE_STEP, _MAX_RATE_STEP, _MAX_BEND_STEP, _MAX_VARIANCE_STEP
    usual = USUAL_LOG_RATES[np.where(pieces <= ADDITIVE, pieces, SMOOTH)]
    return _Layout(
        free,
        is_variance,
        flat(*steps)[free],
        flat(0, usual - _BESIDE_A_DIRECTION * turns, 0, 0, 0)[free],
        np.where(is_variance[free], 0, -np.inf),
        stiffness,
        float(np.linalg.slogdet(stiffness)[1]),
    )


def _slopes(posterior: Posterior, prior: Prior | None = None) -> Slopes:
    """Differentiate the covariances of `prior`, by default the posterior's own."""
    prior = prior or posterior.prior
    (points, loads), weights, whitener = posterior.sites, posterior.weights, posterior.whitener
    n_rows, n_inputs = points.shape
    posterior.rows.effort.charge(n_rows, 0.7, 1.3 + 0.4 * len(prior.trees))
    precision = lapack.dlauum(whitener.T)[0].T
    sums = np.zeros((prior.n_pieces, 1 + 3 * n_inputs))
    vectors, points = np.zeros((*sums.shape, n_rows)), np.ascontiguousarray(points)
    kernels.differentiate(
        prior.variances, prior.rates, prior.directions,
        points, prior.bent(points), prior.drift(points), loads,
        precision, weights, sums, vectors,
    )  # fmt: skip
    traces, products = _as_flat(sums), _as_flat(vectors)

    pieces = prior.variances[:, LINEAR].nonzero()[0]
    entries, linear = pieces * prior.logs.shape[1] + LINEAR, prior.variances[pieces, LINEAR]
    plain = loads[pieces, None] * points.T  # by piece, input and row
    jitter = JITTER * loads[pieces] * np.vecdot(points, points)
    explained = (plain.reshape(-1, n_rows) @ whitener.T).reshape(len(pieces), n_inputs * n_rows)
    traces[entries] = linear * (np.vecdot(explained, explained) + jitter @ precision.diagonal())
    along = (plain @ weights) @ points.T * loads[pieces]
    products[entries] = linear[:, None] * (along + jitter * weights)

    noise = np.exp(prior.log_noise) / posterior.rows.weights
    traces[-1], products[-1] = noise @ precision.diagonal(), noise * weights
    whitened = products[_layout(prior).free] @ whitener.T
    return Slopes(traces, products @ weights, whitened @ whitened.T / 2)


def _as_flat(by_piece: Array) -> Array:
    """Order the compiled derivatives as the flat parameters, with 0 for the others."""
    n_pieces, n_inputs, rest = len(by_piece), by_piece.shape[1] // 3, by_piece.shape[2:]
    flat = np.zeros((n_pieces * (RATES + 2 * n_inputs) + n_inputs + 1, *rest))
    logs = flat[: -n_inputs - 1].reshape(n_pieces, -1, *rest)
    logs[:, CURVED], logs[:, RATES:-n_inputs] = by_piece[:, 0], by_piece[:, 1 : 1 + n_inputs]
    logs[:, -n_inputs:] = by_piece[:, -n_inputs:]
    flat[-n_inputs - 1 : -1] = by_piece[:, 1 + n_inputs : -n_inputs].sum(axis=0)
    return flat
