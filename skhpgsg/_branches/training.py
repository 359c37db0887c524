"""Fit a small network by Levenberg-Marquardt steps, with the weight decay that the rows support.

The weights w minimise |e|^2 + decay |w|^2, where e are the weighted residuals. With J the Jacobian
of the outputs by w, a step solves (J'J + (decay + damping) I) s = J'e - decay w.

The linearised network has the hat matrix H = J (J'J + decay I)^-1 J', and g = trace(H) degrees of
freedom. The evidence is greatest at decay = g |e|^2 / ((n - g) |w|^2) (MacKay, "Bayesian
interpolation", 1992), and a row's leave-one-out residual is about e_i / (1 - H_ii).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._core.jit import Array
from .._core.perceptron import Layers, backward, flattened, forward, shaped_like

_STEPS_PER_DECAY = 10  # the weights must follow one decay before the next is read from them
_MAX_CHANGE, _DECAYS = 3.0, (1e-4, 1e2)  # of the decay at once, and its bounds


class Trained(NamedTuple):
    layers: Layers
    decay: float


def train(
    start: Trained, points: Array, targets: Array, roots: Array, n_rounds: int
) -> tuple[Trained, Array]:
    """`roots` are those of the rows' weights. Also returns the leave-one-out residuals."""
    (layers, decay), damping = start, 1.0
    for _ in range(n_rounds):
        for _ in range(_STEPS_PER_DECAY):
            layers, damping = _step(layers, points, targets, roots, decay, damping)
        residuals, jacobian = _linearised(layers, points, targets, roots)
        upper = lapack.dpotrf(_ridged(jacobian.T @ jacobian, decay))[0]
        leverages = (solve_triangular(upper, jacobian.T, trans="T") ** 2).sum(axis=0)
        freedom, weights = leverages.sum(), flattened(layers)
        best = freedom * (residuals @ residuals) / (len(points) - freedom) / (weights @ weights)
        decay = float(np.clip(best, decay / _MAX_CHANGE, decay * _MAX_CHANGE).clip(*_DECAYS))
    return Trained(layers, decay), residuals / roots / np.maximum(1 - leverages, 1e-9)


def _step(
    layers: Layers, points: Array, targets: Array, roots: Array, decay: float, damping: float
) -> tuple[Layers, float]:
    residuals, jacobian = _linearised(layers, points, targets, roots)
    weights, curvature = flattened(layers), jacobian.T @ jacobian
    cost = residuals @ residuals + decay * weights @ weights
    descent = residuals @ jacobian - decay * weights
    for _ in range(6):
        moved = weights + lapack.dposv(_ridged(curvature, decay + damping), descent)[1]
        trial = shaped_like(layers, moved)
        misses = roots * (targets - forward(trial, points)[0][-1][:, 0])
        if misses @ misses + decay * moved @ moved < cost:
            return trial, damping / 2
        damping *= 4
    return layers, 1.0


def _linearised(layers: Layers, points: Array, targets: Array, roots: Array) -> tuple[Array, Array]:
    """Return e and J."""
    values, slopes = forward(layers, points, True)
    columns = []
    for inputs, pulls in zip(values, backward(layers, slopes, roots[:, None]), strict=False):
        columns += [pulls, (inputs[:, :, None] * pulls[:, None]).reshape(len(points), -1)]
    return roots * (targets - values[-1][:, 0]), np.hstack(columns)


def _ridged(matrix: Array, ridge: float) -> Array:
    matrix = matrix.copy(order="F")
    matrix.flat[:: len(matrix) + 1] += ridge
    return matrix
