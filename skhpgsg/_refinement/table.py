"""The growing set of knots, with a hash index and links along each axis.

A knot's hash is the XOR of its factors' hashes, so a neighbour's hash costs two operations. With
64 bits, a table of a million knots mistakes one look-up in 10^13.

Each knot's parent along its last axis is in the table, if only as a placeholder without a value.
That makes the table a tree, which a search for ancestors can prune.
"""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array, helper, kernel
from .._grid.tree import axis_of, index_of, level_of, parent_of

# A knot's status. The last two carry a basis function.
EMPTY, DROPPED, FAILED, KEPT = range(4)
_FIRST_CAPACITY = 1024  # knots; a power of two, as the index needs


class Columns(NamedTuple):
    factors: Array  # (capacity, width)
    sizes: Array  # the number of factors
    level_sums: Array
    hashes: Array
    status: Array
    parents: Array  # (capacity, width): along each factor's axis, or -1
    children: Array  # (capacity, width, 2): along each factor's axis, or -1
    degrees: Array  # (capacity, width)
    kinked: Array  # (capacity, width): the kink rule wants degree 1
    values: Array  # (capacity, n_outputs)
    surpluses: Array  # (capacity, n_outputs)


class KnotTable:
    """Knots by number. The root is knot 0."""

    def __init__(self, n_inputs: int, q_max: int) -> None:
        self.n_inputs, self.width = n_inputs, max(1, min(n_inputs, q_max))
        self.size = 1
        self.columns = self._allocate(_FIRST_CAPACITY, n_outputs=1)
        self.index = self._empty_index()
        self.index[0] = 0, 0  # the root

    def insert(self, factors: Array) -> Array:
        """Return the number of each knot, adding those that are new."""
        knots = np.empty(len(factors), np.int64)
        done = 0
        while True:
            count, self.size = _insert(
                self.columns, self.index, self.size, factors[done:], knots[done:]
            )
            done += count
            if done == len(factors):
                return knots
            self._resize(2 * len(self.columns.sizes))

    def insert_moved(self, knots: Array, factors: Array) -> Array:
        """Insert each knot with one factor put in place of its own on that axis."""
        return self.insert(self.moved(knots, factors))

    def moved(self, knots: Array, factors: Array) -> Array:
        rows = np.zeros((len(knots), self.width), np.int64)
        _move(self.columns.factors, self.columns.sizes, knots, factors, rows)
        return rows

    def link(self, first: int = 0) -> None:
        """Connect the knots from `first` on to those of their parents that are in the table."""
        _link(self.columns, self.index, first, self.size)

    def find(self, hashes: Array) -> Array:
        knots = np.empty(len(hashes), np.int64)
        _find_all(self.index, hashes, knots)
        return knots

    def has_value(self, hashes: Array) -> Array:
        """Say which hashes are of knots that have been evaluated."""
        knots = self.find(hashes)
        return (knots >= 0) & (self.columns.status[knots] != EMPTY)

    def having(self, lowest_status: int) -> Array:
        return np.flatnonzero(self.columns.status[: self.size] >= lowest_status)

    def set_n_outputs(self, n_outputs: int) -> None:
        if n_outputs > _FIRST_CAPACITY:  # a spare row is then large
            self._resize(1 << self.size.bit_length())
        shape = (len(self.columns.sizes), n_outputs)
        self.columns = self.columns._replace(values=np.zeros(shape), surpluses=np.zeros(shape))

    def _allocate(self, capacity: int, n_outputs: int) -> Columns:
        per_factor = (capacity, self.width)
        return Columns(
            factors=np.zeros(per_factor, np.int64),
            sizes=np.zeros(capacity, np.int8),
            level_sums=np.zeros(capacity, np.int8),
            hashes=np.zeros(capacity, np.int64),
            status=np.zeros(capacity, np.int8),
            parents=np.zeros(per_factor, np.int32),
            children=np.zeros((*per_factor, 2), np.int32),
            degrees=np.zeros(per_factor, np.int8),
            kinked=np.zeros(per_factor, np.bool_),
            values=np.zeros((capacity, n_outputs)),
            surpluses=np.zeros((capacity, n_outputs)),
        )

    def _resize(self, capacity: int) -> None:
        old = self.columns
        self.columns = self._allocate(capacity, old.values.shape[1])
        for source, target in zip(old, self.columns, strict=True):
            target[: self.size] = source[: self.size]
        self.index = self._empty_index()
        _register_all(self.index, self.columns.hashes[: self.size])

    def _empty_index(self) -> Array:
        return np.full((2 * len(self.columns.sizes), 2), -1, np.int64)  # hash, knot


def first_occurrences(knots: Array) -> Array:
    return np.sort(np.unique(knots, return_index=True)[1])


def in_order_without_repeats(knots: Array) -> Array:
    return knots[first_occurrences(knots)]


def hashes_of(factors: Array) -> Array:
    hashes = np.empty(factors.size, np.int64)
    _hash_all(factors.ravel(), hashes)
    return hashes.reshape(factors.shape)


@helper
def hash_of(factor: int) -> int:
    """Mix a factor's bits with SplitMix64's finaliser. Level 0 hashes to 0 on every axis."""
    if level_of(factor) == 0:
        return 0
    bits = np.uint64(factor)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@helper
def cell_of(index: Array, key: int) -> int:
    """Return the cell that holds a hash, or the free one (knot -1) where it belongs."""
    cell = key & (len(index) - 1)
    while index[cell, 1] >= 0 and index[cell, 0] != key:
        cell = (cell + 1) & (len(index) - 1)
    return cell


@kernel
def _hash_all(factors: Array, hashes: Array) -> None:
    for row in range(len(factors)):
        hashes[row] = hash_of(factors[row])


@kernel
def _find_all(index: Array, hashes: Array, knots: Array) -> None:
    for row in range(len(hashes)):
        knots[row] = index[cell_of(index, hashes[row]), 1]


@kernel
def _register_all(index: Array, hashes: Array) -> None:
    for knot in range(len(hashes)):
        cell = cell_of(index, hashes[knot])
        index[cell, 0], index[cell, 1] = hashes[knot], knot


@kernel
def _move(factors: Array, sizes: Array, knots: Array, new_factors: Array, rows: Array) -> None:
    for row in range(len(knots)):
        knot, new, size = knots[row], new_factors[row], 0
        for slot in range(sizes[knot]):
            if axis_of(factors[knot, slot]) < axis_of(new):
                rows[row, size] = factors[knot, slot]
                size += 1
        if level_of(new) > 0:
            rows[row, size] = new
            size += 1
        for slot in range(sizes[knot]):
            if axis_of(factors[knot, slot]) > axis_of(new):
                rows[row, size] = factors[knot, slot]
                size += 1


@kernel
def _insert(
    columns: Columns, index: Array, n_knots: int, rows: Array, knots: Array
) -> tuple[int, int]:
    """Insert rows until the table is full. Return how many, and the new number of knots."""
    factors, sizes, level_sums, hashes, _, parents, children = columns[:7]
    for row in range(len(rows)):
        size = level_sum = key = 0
        while size < rows.shape[1] and rows[row, size] != 0:
            level_sum += level_of(rows[row, size])
            key ^= hash_of(rows[row, size])
            size += 1
        if n_knots + level_sum > len(sizes):
            return row, n_knots
        cell = cell_of(index, key)
        knots[row] = n_knots if index[cell, 1] < 0 else index[cell, 1]
        last = rows[row, max(size - 1, 0)]
        while index[cell, 1] < 0:  # the knot itself, then its placeholders
            index[cell, 0], index[cell, 1] = key, n_knots
            sizes[n_knots], level_sums[n_knots], hashes[n_knots] = size, level_sum, key
            for slot in range(size):
                factors[n_knots, slot] = last if slot == size - 1 else rows[row, slot]
                parents[n_knots, slot] = -1
                children[n_knots, slot, 0] = children[n_knots, slot, 1] = -1
            n_knots += 1
            key ^= hash_of(last) ^ hash_of(parent_of(last))
            last, level_sum = parent_of(last), level_sum - 1
            if level_of(last) == 0:
                size -= 1
                last = rows[row, max(size - 1, 0)]
            cell = cell_of(index, key)
    return len(rows), n_knots


@kernel
def _link(columns: Columns, index: Array, first: int, n_knots: int) -> None:
    factors, sizes, _, hashes, _, parents, children = columns[:7]
    for knot in range(first, n_knots):
        for slot in range(sizes[knot]):
            if parents[knot, slot] >= 0:
                continue
            factor = factors[knot, slot]
            key = hashes[knot] ^ hash_of(factor) ^ hash_of(parent_of(factor))
            parent = parents[knot, slot] = index[cell_of(index, key), 1]
            if parent >= 0 and level_of(factor) > 1:
                children[parent, slot, index_of(factor) & 1] = knot
