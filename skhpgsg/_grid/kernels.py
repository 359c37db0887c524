"""Evaluate a trie and its gradient.

Rows go through in blocks of 64 neighbours. One bit per row says where a node is nonzero, so a
subtree that misses the whole block costs one test, and any other node is one vector multiply-add.
"""

import numpy as np

from .._core.jit import Array, helper, kernel
from .trie import (
    ABOVE,
    AXIS,
    BELOW,
    CENTRE,
    DEGREE,
    DEPTH,
    FUNCTION,
    HIGH,
    INVERSES,
    LOW,
    POSITION,
    SKIP,
    START,
    STOP,
    Trie,
)

BLOCK = 64

_AxisBox = tuple[float, float, float, float, float]


@helper
def _box_of(axes: Array, axis: int) -> _AxisBox:
    low, centre, high = axes[axis, LOW], axes[axis, CENTRE], axes[axis, HIGH]
    return low, centre, high, axes[axis, BELOW], axes[axis, ABOVE]


@helper
def _to_unit(x: float, box: _AxisBox) -> float:
    low, centre, high, below, above = box
    offset = min(max(x, low), high) - centre
    return offset / (below if offset < 0 else above) if offset != 0 else 0.0


@kernel
def all_inside(X: Array, low: Array, high: Array) -> bool:
    """Say whether every entry lies in [low, high], which NaN does not."""
    inside = True
    for row in range(X.shape[0]):
        for axis in range(X.shape[1]):
            inside &= (low[axis] <= X[row, axis]) & (X[row, axis] <= high[axis])
    return inside


@kernel
def find_cells(X: Array, axes: Array, sort_bits: Array, cells: Array) -> None:
    """Turn zeros into each row's cell, in a Gray code: neighbours differ in one split only."""
    column = np.empty((len(sort_bits), BLOCK), np.int64)
    for first in range(0, len(X), BLOCK):
        count = min(BLOCK, len(X) - first)
        for split in range(len(sort_bits)):
            axis, shift = sort_bits[split, 0], 15 - sort_bits[split, 1]
            source = 0
            while sort_bits[source, 0] != axis:
                source += 1
            if source == split:
                box = _box_of(axes, axis)
                for lane in range(count):
                    unit = _to_unit(X[first + lane, axis], box)
                    column[split, lane] = min((unit + 1) * 32768, 65535.0)
            for lane in range(count):
                row = np.uint64(first + lane)
                cells[row] = 2 * cells[row] + (((column[source, lane] >> shift) ^ cells[row]) & 1)


@kernel
def sort_by_cell(cells: Array, starts: Array, order: Array) -> None:
    """A counting sort, twice as fast as NumPy's radix sort. `starts` holds a zero for each cell."""
    for row in range(len(cells)):
        starts[cells[row]] += 1
    total = 0
    for cell in range(len(starts)):
        starts[cell], total = total, total + starts[cell]
    for row in range(len(cells)):
        order[starts[cells[row]]] = row
        starts[cells[row]] += 1


@kernel
def predict_rows(trie: Trie, max_depth: int, X: Array, out: Array) -> None:
    """Walk the trie once per row: the cheaper way for a handful of rows."""
    nodes, weights, kinds, shapes, axes, _ = trie
    unit = np.empty(len(axes))
    products = np.empty(max_depth + 1)
    products[0] = 1.0
    for row in range(len(X)):
        for axis in range(len(axes)):
            box = _box_of(axes, axis)
            unit[axis] = _to_unit(X[row, axis], box)
        node = 1
        while node < len(nodes):
            function, depth = nodes[node, FUNCTION], nodes[node, DEPTH]
            x = unit[kinds[function, AXIS]]
            if x < shapes[function, START] or x >= shapes[function, STOP]:
                node = nodes[node, SKIP]
                continue
            offset = x - shapes[function, POSITION]
            if kinds[function, DEGREE] == 1:
                offset = -abs(offset)
            value = 1.0
            for rank in range(kinds[function, DEGREE]):
                value *= 1.0 - offset * shapes[function, INVERSES + rank]
            products[depth] = products[depth - 1] * value
            for output in range(weights.shape[1]):
                out[row, output] += weights[node, output] * products[depth]
            node += 1
        for output in range(weights.shape[1]):
            out[row, output] += weights[0, output]


@helper
def _gather(X: Array, order: Array, first: int, axes: Array, unit: Array) -> None:
    """Map a block to the unit box. A short block repeats its last row."""
    for lane in range(BLOCK):
        row = order[min(first + lane, len(order) - 1)]
        for axis in range(len(axes)):
            unit[axis, lane] = X[row, axis]
    for axis in range(len(axes)):
        box = _box_of(axes, axis)
        for lane in range(BLOCK):
            unit[axis, lane] = _to_unit(unit[axis, lane], box)


@helper
def _tabulate(
    kinds: Array, shapes: Array, function: int, unit: Array, values: Array, slot: int
) -> np.int64:
    """Fill values[slot] with a function on the block, and return the bits of its support."""
    axis, degree = kinds[function, AXIS], kinds[function, DEGREE]
    start, stop = shapes[function, START], shapes[function, STOP]
    mask = np.int64(0)
    for lane in range(BLOCK):
        mask |= np.int64((start <= unit[axis, lane]) & (unit[axis, lane] < stop)) << lane
    if mask == 0:
        return mask
    position, inverse = shapes[function, POSITION], shapes[function, INVERSES]
    for lane in range(BLOCK):
        scaled = (unit[axis, lane] - position) * inverse
        values[slot, lane] = max(1.0 - (abs(scaled) if degree == 1 else scaled * scaled), 0.0)
    for rank in range(2, degree):
        inverse = shapes[function, INVERSES + rank]
        for lane in range(BLOCK):
            values[slot, lane] *= 1.0 - (unit[axis, lane] - position) * inverse
    return mask


@kernel
def predict_blocks(trie: Trie, max_depth: int, X: Array, order: Array, out: Array) -> None:
    """Write the value at X[row] to out[row], for the rows that `order` lists."""
    nodes, weights, kinds, shapes, axes, _ = trie
    n_outputs = weights.shape[1]
    unit = np.empty((len(axes), BLOCK))
    values = np.empty((len(kinds) + 1, BLOCK))
    tabulated = np.zeros((len(kinds), 3), np.int64)  # block, slot in values, support
    products = np.empty((max_depth + 1, BLOCK))
    masks = np.zeros(max_depth + 1, np.int64)
    sums = np.empty((n_outputs, BLOCK))
    masks[0] = -1
    for lane in range(BLOCK):
        products[0, lane] = 1.0

    for first in range(0, len(order), BLOCK):
        _gather(X, order, first, axes, unit)
        for output in range(n_outputs):
            for lane in range(BLOCK):
                sums[output, lane] = 0.0
        node, n_slots = 1, 0
        while node < len(nodes):
            function, depth = nodes[node, FUNCTION], nodes[node, DEPTH]
            if tabulated[function, 0] != first + 1:
                tabulated[function, 0] = first + 1
                tabulated[function, 1] = n_slots
                tabulated[function, 2] = _tabulate(kinds, shapes, function, unit, values, n_slots)
                n_slots += tabulated[function, 2] != 0
            masks[depth] = masks[depth - 1] & tabulated[function, 2]
            if masks[depth] == 0:
                node = nodes[node, SKIP]
                continue
            slot, weight = tabulated[function, 1], weights[node, 0]
            if n_outputs == 1 and (node + 1 == len(nodes) or nodes[node + 1, DEPTH] <= depth):
                for lane in range(BLOCK):
                    sums[0, lane] += weight * (products[depth - 1, lane] * values[slot, lane])
            else:
                for lane in range(BLOCK):
                    products[depth, lane] = products[depth - 1, lane] * values[slot, lane]
                for output in range(n_outputs):
                    weight = weights[node, output]
                    for lane in range(BLOCK):
                        sums[output, lane] += weight * products[depth, lane]
            node += 1
        # The constant comes last, so that a large offset costs one rounding only.
        for lane in range(min(BLOCK, len(order) - first)):
            for output in range(n_outputs):
                out[order[first + lane], output] = sums[output, lane] + weights[0, output]


@helper
def _tabulate_slope(
    kinds: Array, shapes: Array, function: int, unit: Array, slopes: Array, slot: int, work: Array
) -> None:
    """Fill slopes[slot] with a function's derivative from the right (from the left at 1)."""
    axis, degree = kinds[function, AXIS], kinds[function, DEGREE]
    position = shapes[function, POSITION]
    if degree == 1:
        falling = shapes[function, INVERSES]
        for lane in range(BLOCK):
            rising = (unit[axis, lane] < position) | (position == 1)
            slopes[slot, lane] = -falling if rising else falling
    else:
        for lane in range(BLOCK):
            work[lane], slopes[slot, lane] = 1.0, 0.0
        for rank in range(degree):
            inverse = shapes[function, INVERSES + rank]
            for lane in range(BLOCK):
                term = 1.0 - (unit[axis, lane] - position) * inverse
                slopes[slot, lane] = slopes[slot, lane] * term - work[lane] * inverse
                work[lane] *= term
    start, stop = shapes[function, START], shapes[function, STOP]
    for lane in range(BLOCK):
        inside = (start <= unit[axis, lane]) & (unit[axis, lane] < stop)
        slopes[slot, lane] = slopes[slot, lane] if inside else 0.0


@kernel
def gradient_blocks(trie: Trie, max_depth: int, X: Array, order: Array, out: Array) -> None:
    """Like `predict_blocks`, for the gradient, by reverse accumulation.

    A node adds (product above it) * (its slope) * (sum of its subtree) to its own axis.
    """
    nodes, weights, kinds, shapes, axes, _ = trie
    n_outputs = weights.shape[1]
    unit, work = np.empty((len(axes), BLOCK)), np.empty(BLOCK)
    values, slopes = np.empty((len(kinds) + 1, BLOCK)), np.empty((len(kinds) + 1, BLOCK))
    tabulated = np.zeros((len(kinds), 3), np.int64)  # block, slot in values, support
    products = np.empty((max_depth + 1, BLOCK))
    masks, path = np.zeros(max_depth + 1, np.int64), np.zeros(max_depth + 1, np.int64)
    subtrees = np.zeros((max_depth + 1, n_outputs, BLOCK))
    sums = np.zeros((len(axes), n_outputs, BLOCK))
    masks[0] = -1
    for lane in range(BLOCK):
        products[0, lane] = 1.0

    for first in range(0, len(order), BLOCK):
        _gather(X, order, first, axes, unit)
        node, n_slots, top = 1, 0, 0
        while node < len(nodes) or top > 0:
            depth = nodes[node, DEPTH] if node < len(nodes) else 0
            if top >= depth:  # the subtree on top of the path is complete
                axis, slot = kinds[path[top], AXIS], tabulated[path[top], 1]
                for output in range(n_outputs):
                    for lane in range(BLOCK):
                        slope = products[top - 1, lane] * slopes[slot, lane]
                        sums[axis, output, lane] += slope * subtrees[top, output, lane]
                    for lane in range(BLOCK):
                        share = values[slot, lane] * subtrees[top, output, lane]
                        subtrees[top - 1, output, lane] += share
                top -= 1
                continue
            function = nodes[node, FUNCTION]
            if tabulated[function, 0] != first + 1:
                tabulated[function, 0] = first + 1
                tabulated[function, 1] = n_slots
                tabulated[function, 2] = _tabulate(kinds, shapes, function, unit, values, n_slots)
                if tabulated[function, 2] != 0:
                    _tabulate_slope(kinds, shapes, function, unit, slopes, n_slots, work)
                    n_slots += 1
            masks[depth] = masks[depth - 1] & tabulated[function, 2]
            if masks[depth] == 0:
                node = nodes[node, SKIP]
                continue
            top, slot = depth, tabulated[function, 1]
            path[top] = function
            if node + 1 < len(nodes) and nodes[node + 1, DEPTH] > depth:
                for lane in range(BLOCK):
                    products[top, lane] = products[top - 1, lane] * values[slot, lane]
            for output in range(n_outputs):
                weight = weights[node, output]
                for lane in range(BLOCK):
                    subtrees[top, output, lane] = weight
            node += 1

        for axis in range(len(axes)):
            for lane in range(BLOCK):
                half = axes[axis, BELOW] if unit[axis, lane] < 0 else axes[axis, ABOVE]
                for output in range(n_outputs):
                    if first + lane < len(order) and half > 0:
                        out[order[first + lane], output, axis] = sums[axis, output, lane] / half
                    sums[axis, output, lane] = 0.0
