"""Products with the design matrix, which is never stored.

A column is a term at the rows, times the roots of their weights. The rows are grouped into blocks
of neighbours, each of which few terms reach. Those are tabulated anew for each product, which is
cheaper than reading them from memory, and leaves dense work for BLAS and the vector units.
"""

from collections.abc import Iterator

import numpy as np

from .._core.jit import Array, helper, kernel, summing_kernel
from .atoms import AXIS, DEGREE, INVERSES, POSITION, POWER, START, STOP, Atoms, Term
from .blocks import split_rows
from .sample import Sample

_BLOCK = 544  # rows at most: fewer meet fewer terms, and more make BLAS efficient
_LANES = 32  # a block is padded to a multiple of this, so that vector loops leave no remainder


class Design:
    def __init__(self, sample: Sample, atoms: Atoms) -> None:
        self.sample, self._atoms = sample, atoms
        self.n_entries = 0  # that the latest `times` tabulated: the work of one pass
        self._arrange([])

    def adapt_to(self, terms: list[Term]) -> None:
        """Regroup the rows for these terms, if they are many more than last time."""
        if len(terms) > 2 * self._n_arranged_for:
            self._arrange(terms)

    def is_main_effect(self, term: Term) -> bool:
        """Say whether a term is a line along one input, or the offset of one label."""
        return len(term) == 1 and (self._atoms[term[0]].is_label or self._atoms[term[0]].is_line)

    def times(self, terms: list[Term], coefficients: Array) -> Array:
        """Return the (n_outputs, n_rows) sums of the columns times their coefficients."""
        out = np.empty((coefficients.shape[1], len(self.sample.root_weights)))
        self.n_entries = 0
        for rows, active, values in self._tabulate(terms):
            self.n_entries += values.size
            out[:, rows] = coefficients[active].T @ values
        return out

    def products(
        self, terms: list[Term], others: list[Term], vectors: Array
    ) -> tuple[Array, Array, Array]:
        """Return the terms' products with each other, with other terms, and with some vectors."""
        out = np.zeros((len(terms), len(terms) + len(others)))
        with_vectors = np.zeros((len(terms), len(vectors)))
        for rows, active, values in self._tabulate(terms + others):
            cut = np.searchsorted(active, len(terms))
            own, block = active[:cut], values[:cut]
            _add_at(out, own, own, block @ block.T)
            _add_at(out, own, active[cut:], block @ values[cut:].T)
            with_vectors[own] += block @ vectors[:, rows].T
        return out[:, : len(terms)], out[:, len(terms) :], with_vectors

    def rate_moves(
        self, terms: list[Term], moves: Array, ends: Array, residuals: Array
    ) -> tuple[Array, Array]:
        """Return the terms' squares, and the products of the columns that moves make of them.

        Term i has the moves from ends[i] to ends[i + 1], each an old atom (or -1) and a new one. A
        move's row holds the new column's product with itself, the old one, and each residual.
        """
        table = self._table_of(terms)
        squares, sums = np.zeros(len(terms)), np.zeros((len(moves), 2 + len(residuals)))
        work = _aligned(2 + len(residuals))
        for rows, width, slots, atoms in self._tabulate_atoms(np.append(table, moves[:, 1])):
            work[2:, : len(rows)] = residuals[:, rows]
            _rate_moves(table, moves, ends, slots, atoms, width, work, squares, sums)
        return squares, sums

    def _arrange(self, terms: list[Term]) -> None:
        self._n_arranged_for = len(terms)
        table = self._table_of(terms)
        self._blocks = split_rows(self.sample.unit, self._atoms.shapes, table, _BLOCK)

    @staticmethod
    def _table_of(terms: list[Term]) -> Array:
        """Return the terms as rows of atoms, each ending in at least one -1."""
        width = 1 + max(map(len, terms), default=0)
        rows = [term + (-1,) * (width - len(term)) for term in terms]
        return np.array(rows, np.int64).reshape(-1, width)

    def _tabulate(self, terms: list[Term]) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each block's rows, the terms that reach it, and their columns there."""
        table = self._table_of(terms)
        active, values = np.empty(len(terms), np.int64), _aligned(len(terms))
        for rows, width, slots, atoms in self._tabulate_atoms(table):
            count = _fill_terms(table, slots, atoms, width, active, values)
            yield rows, active[:count], values[:count, : len(rows)]

    def _tabulate_atoms(self, wanted: Array) -> Iterator[tuple[Array, int, Array, Array]]:
        """Yield each block's rows, its padded width, and a table with each atom's row in it.

        Row 0 of the table holds the roots of the weights. An atom that misses the block has row -1.
        """
        shapes, unit, root_weights = self._atoms.shapes, self.sample.unit, self.sample.root_weights
        wanted = np.flatnonzero(np.bincount(wanted[wanted >= 0]))
        wanted = wanted[np.argsort(shapes[wanted, AXIS], kind="stable")]
        slots, table = np.empty(len(shapes), np.int64), _aligned(len(wanted) + 1)
        x = np.zeros(_BLOCK)
        for rows in self._blocks:
            width = -(-len(rows) // _LANES) * _LANES
            _fill_atoms(shapes, wanted, unit, root_weights, rows, width, x, slots, table)
            yield rows, width, slots, table


def _aligned(count: int) -> Array:
    """Return zeros of shape (count, _BLOCK) whose rows start on cache lines."""
    memory = np.zeros(count * _BLOCK + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: count * _BLOCK].reshape(count, _BLOCK)


@kernel
def _fill_atoms(
    shapes: Array, wanted: Array, unit: Array, root_weights: Array, rows: Array, width: int,
    x: Array, slots: Array, table: Array,
) -> None:  # fmt: skip
    for lane in range(width):
        table[0, lane] = root_weights[rows[lane]] if lane < len(rows) else 0.0
    axis, slot, low, high = -1, 0, 0.0, 0.0
    for atom in wanted:
        if shapes[atom, AXIS] != axis:
            axis, low, high = int(shapes[atom, AXIS]), 1.0, -1.0
            for lane in range(len(rows)):
                x[lane] = unit[axis, rows[lane]]
                low, high = min(low, x[lane]), max(high, x[lane])
        if high <= shapes[atom, START] or low >= shapes[atom, STOP]:
            slots[atom] = -1
            continue
        slot += 1
        slots[atom] = slot
        degree, position = int(shapes[atom, DEGREE]), shapes[atom, POSITION]
        inverse = shapes[atom, INVERSES]
        if shapes[atom, POWER]:
            for lane in range(width):
                square = x[lane] * (x[lane] if degree > 1 else 1.0)
                table[slot, lane] = square * (x[lane] if degree > 2 else 1.0)
            continue
        for lane in range(width):
            scaled = (x[lane] - position) * inverse
            table[slot, lane] = max(1.0 - (abs(scaled) if degree == 1 else scaled * scaled), 0.0)
        for rank in range(2, degree):
            inverse = shapes[atom, INVERSES + rank]
            for lane in range(width):
                table[slot, lane] *= 1.0 - (x[lane] - position) * inverse


@helper
def _reaches(terms: Array, term: int, slots: Array) -> bool:
    place = 0
    while terms[term, place] >= 0 and slots[terms[term, place]] >= 0:
        place += 1
    return terms[term, place] < 0


@helper
def _multiply(
    terms: Array, term: int, left_out: int, slots: Array, atoms: Array, width: int,
    out: Array, row: int,
) -> None:  # fmt: skip
    """Write a term's column to out[row], without one of its atoms (or -1)."""
    for lane in range(width):
        out[row, lane] = atoms[0, lane]
    for place in range(terms.shape[1]):
        atom = terms[term, place]
        if atom >= 0 and atom != left_out:
            slot = slots[atom]
            for lane in range(width):
                out[row, lane] *= atoms[slot, lane]


@kernel
def _fill_terms(
    terms: Array, slots: Array, atoms: Array, width: int, active: Array, values: Array
) -> int:
    count = 0
    for term in range(len(terms)):
        if _reaches(terms, term, slots):
            _multiply(terms, term, -1, slots, atoms, width, values, count)
            active[count] = term
            count += 1
    return count


@summing_kernel
def _rate_moves(
    terms: Array, moves: Array, ends: Array, slots: Array, atoms: Array, width: int,
    work: Array, squares: Array, sums: Array,
) -> None:  # fmt: skip
    """The rows of `work` are the old column, its part that a move keeps, and the residuals."""
    for term in range(len(terms)):
        if not _reaches(terms, term, slots):
            continue
        _multiply(terms, term, -1, slots, atoms, width, work, 0)
        square = 0.0
        for lane in range(width):
            square += work[0, lane] * work[0, lane]
        squares[term] += square
        left_out = -1
        for move in range(ends[term], ends[term + 1]):
            old, slot = moves[move, 0], slots[moves[move, 1]]
            if slot < 0:
                continue
            if old >= 0 and old != left_out:
                _multiply(terms, term, old, slots, atoms, width, work, 1)
                left_out = old
            kept = 1 if old >= 0 else 0
            square, overlap, pull = 0.0, 0.0, 0.0
            for lane in range(width):
                new = work[kept, lane] * atoms[slot, lane]
                square += new * new
                overlap += new * work[0, lane]
                pull += new * work[2, lane]
            sums[move, 0] += square
            sums[move, 1] += overlap
            sums[move, 2] += pull
            for row in range(3, len(work)):
                pull = 0.0
                for lane in range(width):
                    pull += work[kept, lane] * atoms[slot, lane] * work[row, lane]
                sums[move, row] += pull


@kernel
def _add_at(out: Array, rows: Array, columns: Array, values: Array) -> None:
    for row in range(len(rows)):
        target = out[rows[row]]
        for column in range(len(columns)):
            target[np.uint64(columns[column])] += values[row, column]
