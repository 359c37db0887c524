"""Sparse columns of the design matrix, and the inner products that rate new ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._core.jit import Array, helper, kernel, summing_kernel
from .atoms import AXIS, DEGREE, INVERSES, POSITION, POWER

_BLOCK, _SLICE = 256, 1024


class Column(NamedTuple):
    """A term at the rows where it is not zero, times the roots of their weights."""

    rows: Array
    values: Array


def stack(columns: list[Column], n_rows: int) -> sparse.csr_array:
    """Return the transposed design matrix."""
    ends = np.cumsum([0] + [len(column.rows) for column in columns])
    rows = np.concatenate([np.empty(0, np.int32)] + [column.rows for column in columns])
    values = np.concatenate([np.empty(0)] + [column.values for column in columns])
    index_type = np.int32 if ends[-1] < 2**31 else np.int64
    return sparse.csr_array((values, rows, ends.astype(index_type)), (len(columns), n_rows))


def make_column(
    shapes: Array, atoms: Array, unit: Array, root_weights: Array, rows: Array
) -> Column:
    """Evaluate a product of atoms that is zero outside the given rows."""
    rows, values = rows.copy(), np.empty(len(rows))
    count = _fill_column(shapes, atoms, unit, root_weights, rows, values)
    return Column(rows[:count].copy(), values[:count].copy())


@helper
def _evaluate(shapes: Array, atom: int, x: Array, count: int, out: Array) -> None:
    degree, position = int(shapes[atom, DEGREE]), shapes[atom, POSITION]
    inverse = shapes[atom, INVERSES]
    if shapes[atom, POWER]:
        for lane in range(count):
            out[lane] = (
                x[lane] * (x[lane] if degree > 1 else 1.0) * (x[lane] if degree > 2 else 1.0)
            )
        return
    for lane in range(count):
        scaled = (x[lane] - position) * inverse
        out[lane] = max(1.0 - (abs(scaled) if degree == 1 else scaled * scaled), 0.0)
    for rank in range(2, degree):
        inverse = shapes[atom, INVERSES + rank]
        for lane in range(count):
            out[lane] *= 1.0 - (x[lane] - position) * inverse


@kernel
def _fill_column(
    shapes: Array, atoms: Array, unit: Array, root_weights: Array, rows: Array, values: Array
) -> int:
    x, factor, product = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    kept = 0
    for first in range(0, len(rows), _BLOCK):
        count = min(_BLOCK, len(rows) - first)
        for lane in range(count):
            product[lane] = root_weights[rows[first + lane]]
        for atom in atoms:
            axis = int(shapes[atom, AXIS])
            for lane in range(count):
                x[lane] = unit[axis, rows[first + lane]]
            _evaluate(shapes, atom, x, count, factor)
            for lane in range(count):
                product[lane] *= factor[lane]
        for lane in range(count):
            rows[kept], values[kept] = rows[first + lane], product[lane]
            kept += product[lane] != 0
    return kept


@summing_kernel
def rate_successors(
    shapes: Array, unit: Array, residuals: Array,
    rows: Array, values: Array, moves: Array, sums: Array,
) -> None:  # fmt: skip
    """For each move (old atom or -1, new atom) from a column, sum the new column's products.

    Row k of `sums` gets its product with itself, with the old column, and with each residual.
    """
    n_outputs = len(residuals)
    x, base, new = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    others = np.empty((1 + n_outputs, _BLOCK))
    for first in range(0, len(rows), _BLOCK):
        count = min(_BLOCK, len(rows) - first)
        block, own = rows[first:], values[first:]
        for lane in range(count):
            others[0, lane] = own[lane]
        for output in range(n_outputs):
            for lane in range(count):
                others[1 + output, lane] = residuals[output, np.uint32(block[lane])]
        axis = -1
        for move in range(len(moves)):
            old, atom = moves[move, 0], moves[move, 1]
            if shapes[atom, AXIS] != axis:
                axis = int(shapes[atom, AXIS])
                for lane in range(count):
                    x[lane], base[lane] = unit[axis, np.uint32(block[lane])], own[lane]
                if old >= 0:
                    _evaluate(shapes, old, x, count, new)
                    for lane in range(count):
                        base[lane] = base[lane] / new[lane] if new[lane] else 0.0
            _evaluate(shapes, atom, x, count, new)
            total = 0.0
            for lane in range(count):
                new[lane] *= base[lane]
                total += new[lane] * new[lane]
            sums[move, 0] += total
            for other in range(1 + n_outputs):
                total = 0.0
                for lane in range(count):
                    total += new[lane] * others[other, lane]
                sums[move, 1 + other] += total


def inner_products(first: sparse.csr_array, second: sparse.csr_array) -> Array:
    """Return the dense first @ second.T, for two transposed design matrices.

    The observations are sorted, so a slice of them meets few terms. Dense products of such slices
    are several times faster than a sparse product.
    """
    out = np.zeros((first.shape[0], second.shape[0]))
    for (terms, left), (others, right) in zip(_slices(first), _slices(second), strict=True):
        out[np.ix_(terms, others)] += left @ (left if first is second else right).T
    return out


def _slices(design: sparse.csr_array) -> Iterator[tuple[Array, Array]]:
    """Yield, for each slice of observations, the terms that are not zero and their values."""
    cursors = design.indptr[:-1].astype(np.int64)
    terms, values = np.empty(len(cursors), np.int64), np.empty((len(cursors), _SLICE))
    for start in range(0, design.shape[1], _SLICE):
        count = _fill_slice(
            design.indptr, design.indices, design.data, cursors, start, terms, values
        )
        yield terms[:count], values[:count]


@kernel
def _fill_slice(
    ends: Array, rows: Array, entries: Array, cursors: Array, start: int, terms: Array, out: Array
) -> int:
    count = 0
    for term in range(len(cursors)):
        entry = cursors[term]
        if entry == ends[term + 1] or rows[entry] >= start + _SLICE:
            continue
        for lane in range(_SLICE):
            out[count, lane] = 0.0
        while entry < ends[term + 1] and rows[entry] < start + _SLICE:
            out[count, np.uint32(rows[entry] - start)] = entries[entry]
            entry += 1
        cursors[term], terms[count] = entry, term
        count += 1
    return count
