"""Choose the hyperparameters t that minimise nlml(t) + (t - m)' P (t - m) / 2.

The hyperprior is normal, with mean m and precision P. A log inverse length is the sum of three
independent terms: its own, its input's and its component's. So an input that matters little to
one component is expected to matter little to the others. The warps share a term too, since a power
law bends most at the low end of every input. A log variance is penalised only above m.

With D_i = dK / dt_i, the gradient of nlml is (trace(K^-1 D_i) - alpha' D_i alpha) / 2 (GPML eq.
5.9). Newton's steps take the average information (D_i alpha)' K^-1 (D_j alpha) / 2 for its Hessian
H (Gilmour, Thompson and Cullis 1995). That costs no more than the gradient, and follows the narrow
valley between variances and length scales in a few steps.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from ..._core.jit import Array
from . import kernels
from .kernels import ADDITIVE, JITTER, N_SHARED, RIDGE, SMOOTH
from .posterior import Posterior
from .prior import (
    CURVED,
    LENGTHS,
    LINEAR,
    OFF,
    USUAL_LOG_INVERSE_LENGTHS,
    Prior,
    directions,
    log_inverse_lengths,
)

# Deviations of the hyperprior. Wider ones follow the rows sooner, and overfit few of them.
_OWN, _BY_INPUT, _BY_COMPONENT = 1.0, 1.2, 0.7
_OF_LOG_VARIANCE, _OF_WARP, _OF_DIRECTION = 4.0, 0.4, 2.0
_OF_ALL_WARPS = 0.25  # of the term that they share
# Trust regions: a longer step is more often rejected, and a shorter one needs more steps.
_MAX_VARIANCE_STEP, _MAX_LENGTH_STEP, _MAX_WARP_STEP = 3.0, 0.9, 0.5
_BESIDE_A_DIRECTION = 1.0  # by which the usual log inverse lengths fall, as it takes up the most
_SLIGHT_NOISE = -8.0  # a log variance. More is penalised, or a few rows would all pass for noise
_MAX_WARP = 4.0  # keeps the logarithm's pole off the box
_IDLE = 0.4  # a part that takes fewer degrees of freedom is switched off
_CONTRADICTED = 5.0  # times the quadratic term that is expected
_SETTLED = 0.3  # nats: a step that gains less is the last


class Derivatives(NamedTuple):
    """By entry of the flat parameters."""

    traces: Array  # trace(K^-1 D); for a variance, the degrees of freedom that its part takes
    fits: Array  # alpha' D alpha
    information: Array  # among the free ones


class _Layout(NamedTuple):
    """What follows from which parts are switched on. From `limits` on, by free parameter."""

    free: Array  # the numbers of the flat parameters in use
    is_variance: Array
    limits: Array  # of a step
    usual: Array
    floors: Array  # on the offset from the usual value
    hyperprior_precision: Array
    log_determinant: float  # of that precision


class Tuned(NamedTuple):
    posterior: Posterior
    laplace_term: float  # log(det(H + P) / det P) / 2, by Laplace's approximation


def tune(posterior: Posterior, n_steps: int) -> Tuned:
    posterior, damping, laplace_term = with_inflated_nugget(posterior), 0.0, 0.0
    cost = map_objective(posterior)
    for _ in range(n_steps):
        prior, slopes = posterior.prior, _derivatives(posterior)
        flat, layout = _flatten(prior), _layout(prior)
        gradient = (slopes.traces - slopes.fits)[layout.free] / 2
        gradient += layout.hyperprior_precision @ _offsets(prior)
        curvature = slopes.information + layout.hyperprior_precision
        laplace_term = (np.linalg.slogdet(curvature)[1] - layout.log_determinant) / 2
        idle = layout.is_variance & (np.maximum(slopes.traces, slopes.fits) < _IDLE)

        for _ in range(3):
            moved = np.where(idle, OFF, flat)
            moved[layout.free] += _bounded_step(gradient, curvature, layout.limits, damping)
            trial = _with_flat(posterior, moved)
            if (gain := cost - map_objective(trial)) > 0:
                break
            damping = 1 + 2 * damping
        else:
            break
        posterior, cost, damping = trial, cost - gain, max(damping / 2 - 0.25, 0)
        if gain < _SETTLED:
            break
    return Tuned(posterior, float(laplace_term))


def degrees_of_freedom(posterior: Posterior) -> float:
    """Return trace((H + P)^-1 H): how many hyperparameters the rows have determined."""
    information = _derivatives(posterior).information
    curvature = information + _layout(posterior.prior).hyperprior_precision
    return float(np.linalg.lstsq(curvature, information)[0].trace())


def with_inflated_nugget(posterior: Posterior) -> Posterior:
    """Add noise to a model that the rows flatly contradict. Newton's steps would take long."""
    for share in (0.03, 0.3):
        if posterior.quadratic_term > _CONTRADICTED * len(posterior.rows):
            noise = np.log(share * np.mean(posterior.loo_residuals**2 * posterior.rows.weights))
            posterior = posterior.with_prior(
                log_noise=np.logaddexp(min(noise, 0), posterior.prior.log_noise)
            )
    return posterior


def revive(posterior: Posterior) -> Posterior:
    """Switch on each part that is off and would help, at a variance that the rows can feel."""
    prior, n_rows = posterior.prior, len(posterior.rows)
    flat = _flatten(prior)
    off = _layout(prior).is_variance & (flat == OFF)
    off[RIDGE * prior.theta.shape[1] + CURVED] = False  # it needs a direction too
    if not off.any():
        return posterior
    slopes = _derivatives(posterior, _unflatten(prior, np.where(off, 0.0, flat)))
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


def map_objective(posterior: Posterior) -> float:
    """Return the negative log posterior density of the hyperparameters."""
    offsets = _offsets(posterior.prior)
    return (
        posterior.nlml
        + float(offsets @ _layout(posterior.prior).hyperprior_precision @ offsets) / 2
    )


def _flatten(prior: Prior) -> Array:
    return np.concatenate([prior.theta.ravel(), prior.warps, [prior.log_noise]])


def _unflatten(prior: Prior, flat: Array) -> Prior:
    theta = flat[: prior.theta.size].reshape(prior.theta.shape)
    warps = flat[prior.theta.size : -1].clip(-_MAX_WARP, _MAX_WARP)
    return Prior(prior.trees, theta, warps, float(flat[-1]))


def _with_flat(posterior: Posterior, flat: Array) -> Posterior:
    return Posterior(posterior.rows, _unflatten(posterior.prior, flat), posterior.labels)


def _offsets(prior: Prior) -> Array:
    """Return the free parameters less their usual values."""
    layout = _layout(prior)
    return np.maximum(_flatten(prior)[layout.free] - layout.usual, layout.floors)


def _layout(prior: Prior) -> _Layout:
    return _layout_of(prior.switches, prior.log_noise > OFF, len(prior.warps))


@functools.lru_cache(maxsize=256)
def _layout_of(is_on: bytes, has_noise: bool, n_inputs: int) -> _Layout:
    on, turns = np.hsplit(np.frombuffer(is_on, bool).reshape(-1, LENGTHS + 1), [LENGTHS])
    shape = len(on), LENGTHS + 2 * n_inputs

    def flat(
        variances: ArrayLike,
        inverse_lengths: ArrayLike,
        along: ArrayLike,
        warps: float,
        noise: float,
    ) -> Array:
        theta = np.empty(shape)
        theta[:, :LENGTHS] = variances
        log_inverse_lengths(theta)[:] = inverse_lengths
        directions(theta)[:] = along
        return np.concatenate([theta.ravel(), np.full(n_inputs, warps), [noise]])

    components, curved = np.arange(len(on))[:, None], on[:, [CURVED]]
    free = np.flatnonzero(flat(on, curved & (components != RIDGE), curved & turns, True, has_noise))
    may_be_on = np.ones(on.shape)
    may_be_on[1:N_SHARED, LINEAR] = 0
    is_variance = flat(may_be_on, False, False, False, True) > 0
    deviations = flat(_OF_LOG_VARIANCE, _OWN, _OF_DIRECTION, _OF_WARP, _OF_LOG_VARIANCE)[free]
    (component, axis), is_length = np.divmod(free, shape[1]), flat(0, 1, 0, 0, 0)[free]
    shared = _BY_INPUT**2 * (axis[:, None] == axis) + _BY_COMPONENT**2 * (
        component[:, None] == component
    )
    of_warps = flat(0, 0, 0, _OF_ALL_WARPS, 0)[free]
    shared = np.outer(is_length, is_length) * shared + np.outer(of_warps, of_warps)
    hyperprior_precision = np.linalg.inv(np.diag(deviations**2) + shared)
    steps = (
        _MAX_VARIANCE_STEP,
        _MAX_LENGTH_STEP,
        _MAX_LENGTH_STEP,
        _MAX_WARP_STEP,
        _MAX_VARIANCE_STEP,
    )
    usual = USUAL_LOG_INVERSE_LENGTHS[np.where(components <= ADDITIVE, components, SMOOTH)]
    return _Layout(
        free,
        is_variance,
        flat(*steps)[free],
        flat(0, usual - _BESIDE_A_DIRECTION * turns, 0, 0, _SLIGHT_NOISE)[free],
        np.where(is_variance[free], 0, -np.inf),
        hyperprior_precision,
        float(np.linalg.slogdet(hyperprior_precision)[1]),
    )


def _derivatives(posterior: Posterior, prior: Prior | None = None) -> Derivatives:
    """Differentiate the covariances of `prior`, by default the posterior's own."""
    prior = prior or posterior.prior
    (points, loadings), alpha, whitener = posterior.functionals, posterior.alpha, posterior.whitener
    n_rows, n_inputs = points.shape
    posterior.rows.effort.charge(n_rows, 0.7, 1.3 + 0.4 * len(prior.trees))
    precision = lapack.dlauum(whitener.T)[0].T
    sums = np.zeros((prior.n_components, 1 + 3 * n_inputs))
    vectors, points = np.zeros((*sums.shape, n_rows)), np.ascontiguousarray(points)
    kernels.differentiate(
        prior.variances, prior.inverse_lengths, prior.directions,
        points, prior.warped(points), prior.warp_slopes(points), loadings,
        precision, alpha, sums, vectors,
    )  # fmt: skip
    traces, products = _as_flat(sums), _as_flat(vectors)

    components = prior.variances[:, LINEAR].nonzero()[0]
    entries = components * prior.theta.shape[1] + LINEAR
    linear = prior.variances[components, LINEAR]
    plain = loadings[components, None] * points.T  # by component, input and row
    jitter = JITTER * loadings[components] * np.vecdot(points, points)
    explained = (plain.reshape(-1, n_rows) @ whitener.T).reshape(len(components), n_inputs * n_rows)
    traces[entries] = linear * (np.vecdot(explained, explained) + jitter @ precision.diagonal())
    along = (plain @ alpha) @ points.T * loadings[components]
    products[entries] = linear[:, None] * (along + jitter * alpha)

    noise = np.exp(prior.log_noise) / posterior.rows.weights
    traces[-1], products[-1] = noise @ precision.diagonal(), noise * alpha
    whitened = products[_layout(prior).free] @ whitener.T
    return Derivatives(traces, products @ alpha, whitened @ whitened.T / 2)


def _as_flat(by_component: Array) -> Array:
    """Order the compiled derivatives as the flat parameters, with 0 for the others."""
    n_components = len(by_component)
    n_inputs = by_component.shape[1] // 3
    rest = by_component.shape[2:]
    flat = np.zeros((n_components * (LENGTHS + 2 * n_inputs) + n_inputs + 1, *rest))
    theta = flat[: -n_inputs - 1].reshape(n_components, -1, *rest)
    theta[:, CURVED] = by_component[:, 0]
    theta[:, LENGTHS:-n_inputs] = by_component[:, 1 : 1 + n_inputs]
    theta[:, -n_inputs:] = by_component[:, -n_inputs:]
    flat[-n_inputs - 1 : -1] = by_component[:, 1 + n_inputs : -n_inputs].sum(axis=0)
    return flat
