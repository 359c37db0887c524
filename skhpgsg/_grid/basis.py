"""The local basis on [-1, 1].

On its support, the function of degree p >= 2 at the knot c is prod_k (x - a_k) / (c - a_k) over
the p ancestors a_k nearest to c. Degree 1 is the hat function, and the root has the constant 1.
"""

import numpy as np

from .._core.jit import Array, helper, kernel
from .tree import HALF_WIDTH, MAX_DEGREE, index_of, level_of, position_of, support_of


@helper
def ancestor_offset(factor: int, rank: int) -> float:
    """Return a_rank - c, for rank from 0 (the nearest ancestor) to the level less one."""
    half = HALF_WIDTH[level_of(factor)]
    if rank < 2:
        return half if rank else -half
    # Each step up the tree doubles the support, and its new end is the next ancestor.
    steps = rank - 1
    within = index_of(factor) & ((1 << steps) - 1)
    left = -(2 * within + 1)
    return half * (left if within >> (steps - 1) else left + (2 << steps))


@helper
def value_in_support(factor: int, degree: int | np.int64, x: float) -> float:
    offset = x - position_of(factor)
    scaled = offset / HALF_WIDTH[level_of(factor)]
    value = 1.0 - (abs(scaled) if degree == 1 else scaled * scaled)
    for rank in range(2, degree):
        value *= 1.0 - offset / ancestor_offset(factor, rank)
    return value


def distinct_functions(factors: Array, degrees: Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of factor and degree, in order of axis, and each entry's pair."""
    distinct, which = np.unique(factors, return_inverse=True)
    pairs, function_of = np.unique(which * (MAX_DEGREE + 1) + degrees, return_inverse=True)
    return distinct[pairs // (MAX_DEGREE + 1)], pairs % (MAX_DEGREE + 1), function_of


def inverse_offsets(factors: Array, degrees: Array) -> Array:
    """Return 1 / (a_k - c) for each factor, padded with zeros to (n, largest degree)."""
    width = min(MAX_DEGREE, int(degrees.max(initial=1)))
    inverses = np.zeros((len(factors), width))
    _fill_inverse_offsets(factors.astype(np.int64), degrees.astype(np.int64), inverses)
    return inverses


@kernel
def _fill_inverse_offsets(factors: Array, degrees: Array, inverses: Array) -> None:
    for row in range(len(factors)):
        for rank in range(degrees[row]):
            inverses[row, rank] = 1.0 / ancestor_offset(factors[row], rank)


def basis_values(factors: Array, degrees: Array, x: Array) -> Array:
    """Evaluate n one-dimensional functions at x, which broadcasts to (n, n_points)."""
    offset = x - position_of(factors)[:, None]
    inverses = inverse_offsets(factors, degrees)
    values = np.ones(offset.shape)
    for inverse in inverses.T:
        values *= 1.0 - offset * inverse[:, None]
    values = np.where(degrees[:, None] == 1, 1.0 + np.abs(offset) * inverses[:, :1], values)
    low, high = support_of(factors)
    return np.where((low[:, None] <= x) & (x <= high[:, None]), values, 0.0)


def basis_means(factors: Array, degrees: Array) -> Array:
    """Return the mean over [-1, 1] of each of n one-dimensional functions."""
    nodes, weights = np.polynomial.legendre.leggauss(int(degrees.max(initial=0)) // 2 + 1)
    centre = position_of(factors)
    means = np.zeros(len(factors))
    for end in support_of(factors):  # each side on its own, because a hat has a kink
        x = centre[:, None] + np.outer(end - centre, (nodes + 1) / 2)
        means += basis_values(factors, degrees, x) @ weights * np.abs(end - centre) / 4
    return means
