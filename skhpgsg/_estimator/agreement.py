"""Whether two sets of rows come from one function, judged without the fitted model.

A model that has learnt many wrong rows takes them for its own error, and so cannot find them.
But true rows help a spline to predict each of the others, and wrong ones hinder it.
"""

import numpy as np
from scipy.spatial.distance import cdist

from .._core.jit import Array

_MIN_ROWS, _MAX_ROWS = 15, 400  # of each set; the time is cubic in them
_HINDERS = 3.5  # times the median miss: true rows of an unresolved function come near this
_NEGLIGIBLE = 0.01  # of an output's range
_RIDGE = 1e-9  # allows points that coincide, or lie in a plane


def find_disagreement(
    points: Array, values: Array, calls: Array, called: Array
) -> tuple[int, Array] | None:
    """Return an output in which the sets disagree, and the rows furthest from the calls first.

    Points are in a cube of unit size, and values in units of each output's range.
    """
    n_inputs = int(np.count_nonzero(np.ptp(calls, axis=0)))
    if min(len(points), len(calls)) < max(_MIN_ROWS, 2 * n_inputs + 2):
        return None
    rows, chosen = (np.arange(0, n, 1 + (n - 1) // _MAX_ROWS) for n in (len(points), len(calls)))
    points, values, calls, called = points[rows], values[rows], calls[chosen], called[chosen]
    joint = _left_out_misses(np.vstack([points, calls]), np.vstack([values, called]))
    together = np.array([np.median(each, axis=0) for each in np.split(joint, [len(points)])])
    apart = np.array(
        [np.median(_left_out_misses(*own), axis=0) for own in ((points, values), (calls, called))]
    )
    disagrees = (together > np.maximum(_HINDERS * apart, _NEGLIGIBLE)).any(axis=0)
    if not disagrees.any():
        return None
    output = int(disagrees.argmax())
    expected = _basis(points, calls) @ _inverse(calls)[:, : len(calls)] @ called[:, output]
    return output, rows[np.argsort(-np.abs(values[:, output] - expected))]


def _left_out_misses(points: Array, values: Array) -> Array:
    """Return by how much the spline through all other rows misses each, by Rippa's formula."""
    inverse = _inverse(points)[: len(points), : len(points)]
    return np.abs(inverse @ (values - values.mean(axis=0)) / np.diag(inverse)[:, None])


def _basis(points: Array, centres: Array) -> Array:
    """A cubic polyharmonic spline, which has no length scale to tune."""
    return np.column_stack([cdist(points, centres) ** 3, np.ones(len(points)), points])


def _inverse(points: Array) -> Array:
    basis, count = _basis(points, points), len(points)
    system = np.diag(np.where(np.arange(basis.shape[1]) < count, _RIDGE, -_RIDGE))
    system[:count] += basis
    system[count:, :count] = basis[:, count:].T
    return np.linalg.inv(system)
