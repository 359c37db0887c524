"""The knots that a grid lacks, one step beyond its own, and how large their surpluses may be.

If those surpluses were independent, the grid's squared error would be about the sum of each one's
expected square times a bump on its support. That sum is itself an `Interpolant`.
"""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from .interpolant import Interpolant
from .placement import deepest_levels
from .tree import HALF_WIDTH, axis_of, child_of, level_of, pack

# A knot steps along its own axes, and opens the most important others. More cost time and memory.
_OPENINGS, _MIN_OPENED_AXES = 200_000, 2
_STEP_KINDS = 3  # to level 1, to level 2 and beyond: each has its own rate of decay on each axis
_USUAL_DECAY = 0.25  # of a child's surplus to its parent's, worth one observed pair
_SLOWING = 0.15  # small supports were refined for a kink, where surpluses fall more slowly
_ROUNDING = 1e-14  # of the largest surplus; stands in for smaller ones under a logarithm


class _Steps(NamedTuple):
    """Pairs of a knot and a child of it, which may or may not be in the grid."""

    parents: Array
    old: Array  # the parent's factor on the step's axis, of level 0 if the step opens it
    new: Array
    children: Array  # a knot's number, or from n_knots upwards for one that is missing


def importance_of_inputs(grid: Interpolant) -> Array:
    """Return (n_inputs, n_outputs): the norm of each input's largest term, over that of all."""
    norms = _relative_sizes(grid)[0] * np.sqrt(_volumes(grid.factors))[:, None]
    knots, slots = np.nonzero(grid.factors)
    largest = np.full((grid.box.n_inputs, grid.n_outputs), _ROUNDING)
    np.maximum.at(largest, axis_of(grid.factors[knots, slots]), norms[knots])
    return largest / largest.max(axis=0)


def missing_knots(grid: Interpolant) -> tuple[Array, Array, Array]:
    """Return the missing knots' factors, their expected surpluses, and each output's unit of those.

    A knot expects the geometric mean of its parents' surpluses, each times the rate of decay that
    such steps show elsewhere in the grid.
    """
    importance, (sizes, units) = importance_of_inputs(grid), _relative_sizes(grid)
    steps, n_knots = _steps_from(grid, importance.max(axis=1)), len(sizes)
    axes, levels = axis_of(steps.old), level_of(steps.old)
    kinds = _STEP_KINDS * axes + np.minimum(levels, _STEP_KINDS - 1)
    n_kinds, taken = _STEP_KINDS * grid.box.n_inputs, steps.children < n_knots
    _, first, child, n_parents = np.unique(
        steps.children[~taken], return_index=True, return_inverse=True, return_counts=True
    )
    factors = _moved(grid.factors, _Steps(*(each[~taken][first] for each in steps)))

    expected = np.empty((len(first), grid.n_outputs))
    for output, size in enumerate(sizes.T):
        before, after = size[steps.parents], size[steps.children[taken]]
        # Shares of a pair's sum are averaged, since a ratio to a chance zero has no bound.
        sums = np.bincount(kinds[taken], after / (after + before[taken]), n_kinds)
        counts = np.bincount(kinds[taken], minlength=n_kinds)
        shares = (sums + _USUAL_DECAY / (1 + _USUAL_DECAY)) / (counts + 1)
        # The steps that were taken are the promising ones, so their rate is trusted by half.
        decay = np.sqrt(_USUAL_DECAY * shares / (1 - shares))[kinds]
        decay *= np.where(levels == 0, np.sqrt(importance[axes, output]), 1)
        expected[:, output] = np.exp(np.bincount(child, np.log(before * decay)[~taken]) / n_parents)
    return factors, expected * _volumes(factors)[:, None] ** -_SLOWING, units


def _relative_sizes(grid: Interpolant) -> tuple[Array, Array]:
    """Return the surpluses' sizes over each output's largest, and that. The root's is an offset."""
    is_root = ~grid.factors.any(axis=1)
    sizes = np.abs(grid.surpluses)
    units = sizes[~is_root].max(axis=0, initial=0)
    sizes[is_root] = units
    return np.maximum(sizes / np.where(units > 0, units, 1), _ROUNDING), units


def _volumes(factors: Array) -> Array:
    """Return the mean over the box of each knot's product of hats, about."""
    return np.prod(HALF_WIDTH[level_of(factors)] / 2, axis=1, where=factors != 0)


def _steps_from(grid: Interpolant, importance: Array) -> _Steps:
    factors, deepest = grid.factors, deepest_levels(grid.box)
    knots, slots = np.nonzero(factors)
    parents, old = [knots], [factors[knots, slots]]
    ranked = np.argsort(np.where(deepest > 0, -importance, 0), kind="stable")
    for axis in ranked[: max(_OPENINGS // len(factors), _MIN_OPENED_AXES)]:
        parents.append(np.flatnonzero(~((axis_of(factors) == axis) & (factors != 0)).any(axis=1)))
        old.append(np.full(len(parents[-1]), pack(axis, 0, 0)))
    parent, factor = np.repeat(np.concatenate(parents), 2), np.repeat(np.concatenate(old), 2)
    side, level = np.arange(len(parent)) % 2, level_of(factor)
    possible = (level < deepest[axis_of(factor)]) & ((level != 1) | (side == 0))
    parent, factor, new = parent[possible], factor[possible], child_of(factor, side)[possible]

    keys = _hash(factors).sum(axis=1)
    keys = np.append(keys, keys[parent] - _hash(factor) + _hash(new))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return _Steps(parent, factor, new, first[which[len(factors) :]])


def _hash(factors: Array) -> Array:
    """Scramble factors, so that their sum names a knot. Level 0 adds nothing."""
    bits = np.where(level_of(factors) > 0, factors, 0).astype(np.uint64)
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return bits


def _moved(factors: Array, steps: _Steps) -> Array:
    """Return the factors of the steps' children."""
    rows, last = np.column_stack([factors[steps.parents], steps.new]), np.iinfo(np.int64).max
    rows[(rows == steps.old[:, None]) | (rows == 0)] = last
    rows.sort(axis=1)
    rows[rows == last] = 0
    return rows
