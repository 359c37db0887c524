"""Say which points lie on which plateau, in compiled code. `predictor` has the rule."""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array, helper, kernel

N_NEIGHBOURS = 4  # more smooth a plateau's border, and blur a small plateau
TIE = 1e-9  # relative: squared distances so close differ by rounding only


class Lookup(NamedTuple):
    outputs: Array  # by plateau
    bands: Array  # by plateau: its level, its side, and the narrow and the wide band
    frame: Array  # by input: the box's low and high end, and the metric
    rows: Array  # as (x - low) * metric, in the order of `kd_tree`
    splits: Array
    members: Array  # (n_rows, n_plateaus)


def kd_tree(rows: Array) -> tuple[Array, Array]:
    """Return an order in which the middle row of each range splits it, and along which axis."""
    order, splits = np.arange(len(rows)), np.zeros(len(rows), np.int64)
    starts = order[:1]
    while len(starts) < len(rows):  # all ranges of one depth at once; a middle row is one too
        sizes, own = np.diff(starts, append=len(rows)), rows[order]
        axes = (np.maximum.reduceat(own, starts) - np.minimum.reduceat(own, starts)).argmax(axis=1)
        keys = own[np.arange(len(own)), axes.repeat(sizes)]
        order = order[np.lexsort([keys, starts.repeat(sizes)])]
        middles = (starts + sizes // 2)[sizes > 1]
        splits[middles] = axes[sizes > 1]
        starts = np.union1d(starts, [middles, np.minimum(middles + 1, len(rows) - 1)])
    return order, splits


@kernel
def snap(lookup: Lookup, X: Array, values: Array, is_on: Array) -> None:
    """Move the values on a plateau to its level. Mark them too, if `is_on` has rows."""
    outputs, bands, frame, rows, splits, members = lookup
    point, own, least = np.empty(len(frame)), np.empty(len(outputs)), np.empty(N_NEIGHBOURS)
    met, squares = np.empty(len(rows), np.int64), np.empty(len(rows))
    ranges, bounds = np.empty((64, 2), np.int64), np.empty(64)
    for row in range(len(X)):
        n_met = 0
        for plateau in range(len(outputs)):
            own[plateau] = values[row, outputs[plateau]]
        for plateau in range(len(outputs)):
            level, narrow, wide = bands[plateau, 0], bands[plateau, 2], bands[plateau, 3]
            offset = own[plateau] - level
            gap = 0.0 if bands[plateau, 1] * offset > 0 else abs(offset)
            share = 0.0
            if narrow < gap <= wide:
                if n_met == 0:
                    for axis in range(len(point)):
                        low, high = frame[axis, 0], frame[axis, 1]
                        point[axis] = (min(max(X[row, axis], low), high) - low) * frame[axis, 2]
                    n_met = _search(rows, splits, point, least, met, squares, ranges, bounds)
                total = 0.0
                for number in range(n_met):
                    if squares[number] <= (1 + TIE) * least[-1]:
                        weight = 1 / (squares[number] + 1e-100)
                        share += weight * members[met[number], plateau]
                        total += weight
                share /= total
            if gap <= narrow + (wide - narrow) * max(2 * share - 1, 0.0):
                values[row, outputs[plateau]] = level
                if len(is_on):
                    is_on[row, plateau] = True


@helper
def _search(
    rows: Array, splits: Array, point: Array,
    least: Array, met: Array, squares: Array, ranges: Array, bounds: Array,
) -> int:  # fmt: skip
    """Return how many rows it has `met`, with their `squares`. They include the nearest.

    `least` gets the least squared distances. `ranges` is a stack of those yet to be searched, and
    `bounds` has the least squared distance that each can hold.
    """
    for rank in range(len(least)):
        least[rank] = np.inf
    n_met, top = 0, 1
    ranges[0, 0], ranges[0, 1], bounds[0] = 0, len(rows), 0.0
    while top:
        top -= 1
        first, end, bound = ranges[top, 0], ranges[top, 1], bounds[top]
        while first < end and bound <= (1 + TIE) * least[-1]:
            middle, square = (first + end) // 2, 0.0
            for axis in range(len(point)):
                square += (rows[middle, axis] - point[axis]) ** 2
            if square <= (1 + TIE) * least[-1]:
                met[n_met], squares[n_met] = middle, square
                n_met += 1
                for rank in range(len(least)):
                    least[rank], square = min(least[rank], square), max(least[rank], square)
            offset = point[splits[middle]] - rows[middle, splits[middle]]
            if offset < 0:
                ranges[top, 0], ranges[top, 1], end = middle + 1, end, middle
            else:
                ranges[top, 0], ranges[top, 1], first = first, middle, middle + 1
            bounds[top] = max(bound, offset**2)
            top += 1
    return n_met
