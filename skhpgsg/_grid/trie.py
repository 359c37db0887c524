"""Lay a grid out for evaluation: a trie of one-dimensional functions, flattened in preorder.

A path from the root spells a product of functions on distinct axes. Siblings on one axis follow
the order of the knot tree, so one jump passes all nodes whose supports lie inside a given one.
"""

from typing import NamedTuple

import numpy as np

from .._core.box import Box
from .._core.jit import Array, frozen, kernel
from .basis import distinct_functions, inverse_offsets
from .tree import MAX_LEVEL, axis_of, level_of, position_of, support_of

# Columns of Trie.nodes, Trie.kinds, Trie.shapes and Trie.axes.
FUNCTION, DEPTH, SKIP = range(3)
AXIS, DEGREE = range(2)
START, STOP, POSITION, INVERSES = range(4)
LOW, CENTRE, HIGH, BELOW, ABOVE = range(5)

MAX_SORT_BITS = 16


class Trie(NamedTuple):
    nodes: Array  # (n_nodes, 3); node 0 is the root
    weights: Array  # (n_nodes, n_outputs)
    kinds: Array  # (n_functions, 2)
    shapes: Array  # (n_functions, 3 + largest degree); the support is [START, STOP)
    axes: Array  # (n_inputs, 5): the box
    sort_bits: Array  # (MAX_SORT_BITS, 2): the axis and bit of each split, most useful first


def build_trie(box: Box, factors: Array, degrees: Array, surpluses: Array) -> Trie:
    used = factors != 0
    factor, degree, function_of = distinct_functions(factors[used], degrees[used])
    axis, level = axis_of(factor), level_of(factor)
    start, stop = support_of(factor)

    uses = np.bincount(function_of, minlength=len(factor))
    refinement = np.bincount(axis, uses * level, box.n_inputs)
    order = np.lexsort((degree, level, start, axis, -refinement[axis]))
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))

    paths = np.full((len(factors), factors.shape[1] + 1), len(order), np.int32)
    paths[:, :-1][used] = rank[function_of]
    paths.sort(axis=1)
    paths[paths == len(order)] = -1
    knot_order = np.lexsort(paths.T[::-1])

    stop[stop == 1] = np.inf  # the upper bound belongs to the last support
    kinds = np.column_stack([axis, degree])[order]
    shapes = np.column_stack([start, stop, position_of(factor), inverse_offsets(factor, degree)])
    shapes = frozen(shapes[order])

    nodes = np.zeros((1 + len(function_of), 3), np.int32)
    node_of_knot = np.zeros(len(factors), np.int64)
    nodes = nodes[: _lay_out(paths, knot_order, nodes, node_of_knot)].copy()
    _set_skips(nodes, kinds, shapes, np.zeros(len(nodes), np.int32))
    weights = np.zeros((len(nodes), surpluses.shape[1]))
    np.add.at(weights, node_of_knot, surpluses)

    return Trie(
        frozen(nodes, np.int32),
        frozen(weights),
        frozen(kinds, np.int32),
        shapes,
        frozen(np.column_stack([box.low, box.centre, box.high, *box.half_widths])),
        frozen(_rank_splits(axis, level, uses, box.n_inputs), np.int32),
    )


def _rank_splits(axis: Array, level: Array, uses: Array, n_inputs: int) -> Array:
    """Order the halvings of the axes by the number of supports that each one separates."""
    counts = np.zeros((n_inputs, MAX_LEVEL))
    np.add.at(counts, (axis, np.maximum(level - 2, 0)), uses)
    separated = counts[:, ::-1].cumsum(axis=1)[:, ::-1][:, :MAX_SORT_BITS]
    # A support survives b earlier halvings of its axis with probability 2^-b.
    gain = separated * 0.5 ** np.arange(MAX_SORT_BITS)
    best = np.argsort(-gain, axis=None, kind="stable")[:MAX_SORT_BITS]
    return np.column_stack(np.unravel_index(best, gain.shape))


@kernel
def _lay_out(paths: Array, knot_order: Array, nodes: Array, node_of_knot: Array) -> int:
    n_nodes, previous = 1, -1
    for knot in knot_order:
        shared = previous >= 0
        for depth in range(paths.shape[1]):
            function = paths[knot, depth]
            if function < 0:
                break
            shared = shared and function == paths[previous, depth]
            if not shared:
                nodes[n_nodes, FUNCTION] = function
                nodes[n_nodes, DEPTH] = depth + 1
                n_nodes += 1
        node_of_knot[knot] = n_nodes - 1
        previous = knot
    return n_nodes


@kernel
def _set_skips(nodes: Array, kinds: Array, shapes: Array, stack: Array) -> None:
    """Point each node to the first later node that can be nonzero outside its support."""
    top = 0
    for node in range(1, len(nodes)):
        nodes[node, SKIP] = len(nodes)
        function, depth = nodes[node, FUNCTION], nodes[node, DEPTH]
        while top > 0:
            outer = stack[top - 1]
            outer_function = nodes[outer, FUNCTION]
            if nodes[outer, DEPTH] < depth or (
                nodes[outer, DEPTH] == depth
                and kinds[outer_function, AXIS] == kinds[function, AXIS]
                and shapes[function, STOP] <= shapes[outer_function, STOP]
            ):
                break
            nodes[outer, SKIP] = node
            top -= 1
        stack[top] = node
        top += 1
