"""Neighbours along the axis-parallel lines of a grid."""

import numpy as np

from .._core.jit import Array
from .._grid.tree import axis_of, pack, position_of
from .table import KnotTable, hashes_of


def factors_on(table: KnotTable, knots: Array, axes: Array) -> Array:
    """Return each knot's factor on its given axis, which may be of level 0."""
    factors = table.columns.factors[knots]
    return pack(axes, 0, 0) | (factors * (axis_of(factors) == axes[:, None])).sum(axis=1)


def line_neighbours(
    table: KnotTable, knots: Array, axes: Array, usable: Array, count: int
) -> tuple[Array, Array]:
    """Find the nearest usable knots on the line through each knot along its given axis.

    Returns their numbers (-1 where the line ends) and their offsets from the knot, both of shape
    (n, 2 * count + 1) and ordered from left to right, with the knot itself in the middle.
    """
    columns = table.columns
    own = factors_on(table, knots, axes)
    middles = columns.hashes[knots] ^ hashes_of(own)  # a line is named by its knot of level 0
    tags = hashes_of(pack(axes, 63, 0))
    lines, first, line_of_query = np.unique(middles ^ tags, return_index=True, return_inverse=True)

    members, slots = np.nonzero(columns.factors[: table.size])
    factors = columns.factors[members, slots]
    names = columns.hashes[members] ^ hashes_of(factors) ^ hashes_of(pack(axis_of(factors), 63, 0))
    line = np.minimum(np.searchsorted(lines, names), len(lines) - 1)
    wanted = lines[line] == names
    members = np.concatenate([members[wanted], table.find(middles[first])])
    line = np.concatenate([line[wanted], np.arange(len(lines))])
    positions = np.concatenate([position_of(factors[wanted]), np.zeros(len(lines))])

    # Complex numbers sort by their real part, then by the imaginary: here by line, then position.
    keep = (members >= 0) & usable[members]
    places = np.append(line[keep] + 1j * positions[keep], [-1, len(lines)])
    order = np.argsort(places)
    places, members = places[order], np.append(members[keep], [-1, -1])[order]
    queries = line_of_query + 1j * position_of(own)
    before = np.searchsorted(places, queries, "left")[:, None] + np.arange(-count, 0)
    after = np.searchsorted(places, queries, "right")[:, None] + np.arange(count)
    nearest = np.clip(np.hstack([before, after]), 0, len(places) - 1)
    offsets = places[nearest] - queries[:, None]
    neighbours = np.where(offsets.real == 0, members[nearest], -1)
    return np.insert(neighbours, count, knots, axis=1), np.insert(offsets.imag, count, 0, axis=1)
