"""Kink detection by polynomial annihilation (Archibald, Gelb and Yoon), with m = 2."""

import numpy as np

from .._core.jit import Array, helper, kernel
from .._grid.tree import axis_of, level_of, pack, position_of
from .table import DROPPED, KEPT, Columns, KnotTable, cell_of, hash_of


def mark_kinks(table: KnotTable, knots: Array, w_kink: Array) -> None:
    """Mark the axes on which a knot sits at a kink, or has too few neighbours to tell."""
    columns = table.columns
    rows, slots = np.nonzero(level_of(columns.factors[knots]) > 2)
    if len(rows) == 0:
        return
    lines = np.empty(len(rows), np.int64)
    names = np.full((4 << len(rows).bit_length(), 2), -1, np.int64)
    members = np.empty((len(rows) + int(columns.sizes[: table.size].sum()), 2), np.int64)
    positions = np.empty(len(members))
    count = _find_lines(
        columns, table.index, table.size, knots[rows], slots, names, lines, members, positions
    )
    order = np.lexsort([positions[:count], members[:count, 0]])
    starts = np.searchsorted(members[order, 0], np.arange(lines.max() + 2))
    _mark(columns, knots[rows], slots, lines, starts, members[order, 1], positions[order], w_kink)


@helper
def derivative_jump(x: Array, y: Array) -> float:
    """Estimate the jump of f' at the middle of five increasing points, with NaN in x for a gap.

    With one outer point missing the paper's boundary formula applies. With fewer it is NaN.
    """
    x0, x1, x3, x4 = x[0] - x[2], x[1] - x[2], x[3] - x[2], x[4] - x[2]
    far_left, left = (y[1] - y[0]) / (x1 - x0), (y[2] - y[1]) / -x1
    right, far_right = (y[3] - y[2]) / x3, (y[4] - y[3]) / (x4 - x3)
    if np.isnan(x0):
        return right - left - (far_right - right) / x4 * x3
    if np.isnan(x4):
        return right - left - (left - far_left) / x0 * x1
    # The paper's five conditions on the coefficients, solved.
    spacing = max(x1 - x0, -x1, x3, x4 - x3)
    return right - far_left + (2 * spacing + x0 + x1 - x3) * (far_right - right) / x4


@helper
def _name_of_line(knot_hash: int, factor: int) -> int:
    """Name a line by the hash of its knot of level 0, and its axis."""
    return knot_hash ^ hash_of(factor) ^ hash_of(pack(axis_of(factor), 63, 0))


@kernel
def _find_lines(
    columns: Columns, index: Array, n_knots: int, knots: Array, slots: Array,
    names: Array, lines: Array, members: Array, positions: Array,
) -> int:  # fmt: skip
    """Number the line through each knot along its slot's axis, and list the values on those lines.

    A member is a line and a knot, beside its position. Returns their count.
    """
    factors, sizes, _, hashes, status = columns[:5]
    n_lines = count = 0
    for row in range(len(knots)):
        own, factor = hashes[knots[row]], factors[knots[row], slots[row]]
        cell = cell_of(names, _name_of_line(own, factor))
        if names[cell, 1] < 0:
            names[cell, 0], names[cell, 1] = _name_of_line(own, factor), n_lines
            middle = index[cell_of(index, own ^ hash_of(factor)), 1]
            if middle >= 0 and status[middle] in (DROPPED, KEPT):
                members[count, 0], members[count, 1], positions[count] = n_lines, middle, 0.0
                count += 1
            n_lines += 1
        lines[row] = names[cell, 1]
    for knot in range(n_knots):
        for slot in range(sizes[knot] if status[knot] in (DROPPED, KEPT) else 0):
            line = names[cell_of(names, _name_of_line(hashes[knot], factors[knot, slot])), 1]
            if line >= 0:
                members[count, 0], members[count, 1] = line, knot
                positions[count] = position_of(factors[knot, slot])
                count += 1
    return count


@kernel
def _mark(
    columns: Columns, knots: Array, slots: Array, lines: Array, starts: Array,
    members: Array, positions: Array, w_kink: Array,
) -> None:  # fmt: skip
    """Line k's members run from starts[k], left to right. A failed knot is not among them."""
    x, y = np.empty(5), np.empty(5)
    for row in range(len(knots)):
        knot, first, end = knots[row], starts[lines[row]], starts[lines[row] + 1]
        own = position_of(columns.factors[knot, slots[row]])
        at = first + np.searchsorted(positions[first:end], own)
        kinked = at == end or members[at] != knot
        for output in range(0 if kinked else len(w_kink)):
            for place in range(5):
                member = at + place - 2
                x[place] = positions[member] if first <= member < end else np.nan
                y[place] = columns.values[members[min(max(member, first), end - 1)], output]
            kinked |= not abs(derivative_jump(x, y)) <= w_kink[output]
        columns.kinked[knot, slots[row]] = kinked
