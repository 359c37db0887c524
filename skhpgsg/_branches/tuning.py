"""Choose a prior's variances, rates and bends by their posterior density.

The steps are Newton's, with the average information (D w)' K^-1 (D' w) / 2 for the curvature,
where D and D' are derivatives of the covariance matrix K, and w = K^-1 targets. It costs no more
than the gradient, and follows the narrow valley between variances and rates in a few steps.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._core.jit import Array
from . import kernels
from .posterior import Posterior
from .prior import (
    CURVED,
    JITTER,
    LINEAR,
    N_SHARED,
    OFF,
    RATES,
    RIDGE,
    USUAL_LOG_RATES,
    Prior,
    bend,
    bend_drift,
)

# Deviations of a log rate: its own, its input's in all pieces, and its piece's on all inputs.
_OWN, _BY_INPUT, _BY_PIECE = 1.0, 1.2, 0.7
_OF_LOG_VARIANCE, _OF_BEND, _OF_DIRECTION = 4.0, 0.4, 2.0  # a variance may be as small as it likes
_MAX_VARIANCE_STEP, _MAX_RATE_STEP, _MAX_BEND_STEP = 3.0, 0.9, 0.5
_MAX_BEND = 4.0
_IDLE = 0.4  # a part that takes fewer degrees of freedom is switched off
_CONTRADICTED = 5.0  # times the misfit that is expected
_SETTLED = 0.3  # nats


class Slopes(NamedTuple):
    """By entry of the flat parameters."""

    traces: Array  # trace(K^-1 D); for a variance, the degrees of freedom that its part takes
    fits: Array  # w' D w
    information: Array


class Tuned(NamedTuple):
    posterior: Posterior
    occam: float  # the log of how much the rows have narrowed the parameters down

    @property
    def cost(self) -> float:
        return _cost(self.posterior) + self.occam


def tune(posterior: Posterior, n_steps: int) -> Tuned:
    posterior, damping, occam = humbled(posterior), 0.0, 0.0
    for _ in range(n_steps):
        prior, slopes = posterior.prior, _slopes(posterior)
        flat, (free, is_variance, limits) = _flatten(prior), _layout(prior)
        offsets, stiffness = _hyperprior(prior)
        gradient = ((slopes.traces - slopes.fits) / 2 + stiffness @ offsets)[free]
        stiffness = stiffness[np.ix_(free, free)]
        curvature = slopes.information[np.ix_(free, free)] + stiffness
        occam = (np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(stiffness)[1]) / 2
        idle = is_variance & (np.maximum(slopes.traces, slopes.fits) < _IDLE)

        for _ in range(3):
            moved = np.where(idle, OFF, flat)
            moved[free] += _bounded_step(gradient, curvature, limits[free], damping)
            trial = _with_flat(posterior, moved)
            if (gain := _cost(posterior) - _cost(trial)) > 0:
                break
            damping = 1 + 2 * damping
        else:
            break
        posterior, damping = trial, max(damping / 2 - 0.25, 0)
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
    flat, (_, is_variance, _) = _flatten(prior), _layout(prior)
    off = is_variance & (flat == OFF)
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
    limits, extra = limits / (1 + damping), np.zeros(len(gradient))
    for _ in range(6):
        stiffened = curvature + np.diag(extra + 1e-9 * curvature.diagonal())
        step = -np.linalg.solve(stiffened, gradient)
        excess = np.abs(step) / limits
        if excess.max() <= 1.2:
            break
        extra += np.maximum(excess - 1, 0) / np.linalg.inv(stiffened).diagonal()
    return np.clip(step, -1.2 * limits, 1.2 * limits) / (1 + damping / 2)


def _cost(posterior: Posterior) -> float:
    offsets, stiffness = _hyperprior(posterior.prior)
    return posterior.surprise + float(offsets @ stiffness @ offsets) / 2


def _flatten(prior: Prior) -> Array:
    return np.concatenate([prior.logs.ravel(), prior.bends, [prior.log_noise]])


def _unflatten(prior: Prior, flat: Array) -> Prior:
    logs = flat[: prior.logs.size].reshape(prior.logs.shape)
    bends = flat[prior.logs.size : -1].clip(-_MAX_BEND, _MAX_BEND)
    return Prior(prior.trees, logs, bends, float(flat[-1]))


def _with_flat(posterior: Posterior, flat: Array) -> Posterior:
    return Posterior(posterior.rows, _unflatten(posterior.prior, flat), posterior.labels)


def _layout(prior: Prior) -> tuple[Array, Array, Array]:
    """Say of each flat parameter whether it is in use, whether a variance, and its largest step."""
    free, is_variance = np.ones((2, *prior.logs.shape), bool)
    free[:, :RATES] = prior.logs[:, :RATES] > OFF
    free[:, RATES:] = free[:, [CURVED]]
    is_variance[:, RATES:] = False
    is_variance[1:N_SHARED, LINEAR] = False
    limits = np.where(is_variance, _MAX_VARIANCE_STEP, _MAX_RATE_STEP)
    bends = np.ones(len(prior.bends), bool)
    return (
        np.concatenate([free.ravel(), bends, [prior.log_noise > OFF]]),
        np.concatenate([is_variance.ravel(), ~bends, [True]]),
        np.concatenate([limits.ravel(), _MAX_BEND_STEP * bends, [_MAX_VARIANCE_STEP]]),
    )


def _hyperprior(prior: Prior) -> tuple[Array, Array]:
    """Return the flat parameters less their usual values, and the precision matrix of those."""
    offsets = prior.logs - USUAL_LOG_RATES[prior.kinds, None]
    offsets[:, :RATES] = np.maximum(prior.logs[:, :RATES], 0)
    offsets[RIDGE, RATES:] = prior.logs[RIDGE, RATES:]
    curved = tuple((prior.logs[:, CURVED] > OFF).tolist())
    flat = np.concatenate([offsets.ravel(), prior.bends, [max(prior.log_noise, 0)]])
    return flat, _stiffness(curved, len(prior.bends))


@functools.lru_cache(maxsize=64)
def _stiffness(curved: tuple[bool, ...], n_inputs: int) -> Array:
    places = np.arange(len(curved) * (RATES + n_inputs)).reshape(len(curved), -1)
    diagonal = np.zeros(places.size + n_inputs + 1)
    diagonal[places[:, :RATES]] = diagonal[-1] = _OF_LOG_VARIANCE**-2
    diagonal[places.size : -1] = _OF_BEND**-2
    diagonal[places[RIDGE, RATES:]] = _OF_DIRECTION**-2
    has_rates = np.array(curved) & (np.arange(len(curved)) != RIDGE)
    stiffness, rates = np.diag(diagonal), places[has_rates, RATES:].ravel()
    piece, axis = np.divmod(rates, places.shape[1])
    covariance = _OWN**2 * np.eye(len(rates)) + _BY_INPUT**2 * (axis[:, None] == axis)
    stiffness[np.ix_(rates, rates)] = np.linalg.inv(
        covariance + _BY_PIECE**2 * (piece[:, None] == piece)
    )
    return stiffness


def _slopes(posterior: Posterior, prior: Prior | None = None) -> Slopes:
    """Differentiate the covariances of `prior`, by default the posterior's own."""
    prior = prior or posterior.prior
    (points, loads), weights, whitener = posterior.sites, posterior.weights, posterior.whitener
    n_rows, n_inputs = points.shape
    posterior.rows.effort.charge(n_rows, 0.7, 1.3 + 0.4 * len(prior.trees))
    precision = lapack.dlauum(whitener.T)[0].T
    bent, drift = bend(points, prior.bends), bend_drift(points, prior.bends)
    all_traces = np.zeros(prior.logs.size + n_inputs + 1)
    all_products = np.zeros((len(all_traces), n_rows))
    traces = all_traces[: prior.logs.size].reshape(prior.logs.shape)
    products = all_products[: prior.logs.size].reshape(*prior.logs.shape, n_rows)
    by_bends = slice(prior.logs.size, -1)

    for piece, (curved, linear, _) in enumerate(prior.variances):
        rows = loads[piece].nonzero()[0]
        own, diagonal = weights[rows], precision[rows, rows]
        if curved > 0:
            sums, vectors = np.zeros(1 + 2 * n_inputs), np.zeros((1 + 2 * n_inputs, len(rows)))
            scaled, moves = ((each[rows] * prior.rates[piece]).T.copy() for each in (bent, drift))
            if piece == RIDGE:  # a change of direction moves the points, as a bend does
                along = prior.scaled(piece, points, bent) / n_inputs**0.5
                scaled, moves = along.repeat(n_inputs, axis=0), points.T.copy() * n_inputs**0.5
            kind = prior.kinds[piece]
            kernels.differentiate(kind, scaled, moves, rows, precision, own, sums, vectors)
            at_zero = (1 + JITTER) * (n_inputs if kind == kernels.ADDITIVE else 1)
            sums[0] += at_zero * diagonal.sum()
            vectors[0] += at_zero * own
            sums, vectors = curved * sums, curved * vectors
            for each in (sums, vectors) if piece == RIDGE else ():
                each[1 : 1 + n_inputs] = each[1 + n_inputs :]
                each[1 + n_inputs :] = 0
            traces[piece, CURVED], traces[piece, RATES:] = sums[0], sums[1 : 1 + n_inputs]
            products[piece, CURVED, rows] = vectors[0]
            products[piece, RATES:][:, rows] = vectors[1 : 1 + n_inputs]
            all_traces[by_bends] += sums[1 + n_inputs :]
            all_products[by_bends, rows] += vectors[1 + n_inputs :]
        if linear > 0:
            plain = points * loads[piece, :, None]
            jitter = JITTER * (plain**2).sum(axis=1)
            traces[piece, LINEAR] = linear * (
                ((whitener @ plain) ** 2).sum() + jitter[rows] @ diagonal
            )
            products[piece, LINEAR] = linear * (plain @ (weights @ plain) + jitter * weights)
    noise = np.exp(prior.log_noise) / posterior.rows.weights
    all_traces[-1], all_products[-1] = noise @ precision.diagonal(), noise * weights
    whitened = all_products @ whitener.T
    return Slopes(all_traces, all_products @ weights, whitened @ whitened.T / 2)
