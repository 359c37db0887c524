"""The knot tree on [-1, 1].

Level 0 holds 0, level 1 holds -1 and 1, and level l >= 2 holds the odd multiples of 2^(1-l).

A *factor* is one such knot on one axis, packed into an int64 as axis | level | index, where the
index counts a level's knots from the left. A knot in several dimensions is a row of its factors
above level 0, in order of axis and padded with zeros.

The functions on factors are free of branches, so they serve arrays and compiled kernels alike.
"""

from typing import Any

import numpy as np

from .._core.jit import Array, helper

MAX_INPUTS = 1000
MAX_LEVEL = 48
MAX_DEGREE = 12

_LEVEL_SHIFT = 47
_AXIS_SHIFT = 53
HALF_WIDTH = np.minimum(1.0, 2.0 ** (1 - np.arange(64)))  # of a support, by level


@helper
def pack(axis: Any, level: Any, index: Any) -> Any:
    return (axis << _AXIS_SHIFT) | (level << _LEVEL_SHIFT) | index


@helper
def axis_of(factor: Any) -> Any:
    return factor >> _AXIS_SHIFT


@helper
def level_of(factor: Any) -> Any:
    return (factor >> _LEVEL_SHIFT) & 63


@helper
def index_of(factor: Any) -> Any:
    return factor & ((1 << _LEVEL_SHIFT) - 1)


@helper
def position_of(factor: Any) -> Any:
    level = level_of(factor)
    return (2 * index_of(factor) + (level > 1)) * HALF_WIDTH[level] - (level > 0)


@helper
def parent_of(factor: Any) -> Any:
    level = level_of(factor)
    return pack(axis_of(factor), level - 1, index_of(factor) >> (level != 2))


@helper
def child_of(factor: Any, side: Any) -> Any:
    """Return the left (0) or right (1) child. An end point's only child is on both sides."""
    level = level_of(factor)
    forks = level != 1
    return pack(axis_of(factor), level + 1, (index_of(factor) << forks) + side * forks)


def support_of(factors: Array) -> tuple[Array, Array]:
    centre, half = position_of(factors), HALF_WIDTH[level_of(factors)]
    return np.maximum(centre - half, -1.0), np.minimum(centre + half, 1.0)


def factor_holding(axis: Array, level: Array, x: Array) -> Array:
    """Return the factor of a level (at least 1) whose support holds x."""
    count = 1 << np.maximum(level - 1, 1)
    return pack(axis, level, np.minimum(((x + 1) / 2 * count).astype(np.int64), count - 1))


def spread_over_axes(factors: Array, entries: Array, n_inputs: int) -> Array:
    """Turn one entry per factor into an (n_knots, n_inputs) array, with 0 at level 0."""
    dense = np.zeros((len(factors), n_inputs), entries.dtype)
    rows, slots = np.nonzero(factors)
    dense[rows, axis_of(factors[rows, slots])] = entries[rows, slots]
    return dense


def coordinates(factors: Array, n_inputs: int) -> Array:
    """Return the knots as points of [-1, 1]^n_inputs."""
    return spread_over_axes(factors, position_of(factors), n_inputs)
