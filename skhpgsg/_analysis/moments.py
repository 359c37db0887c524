"""Mean, variance and Sobol indices of an interpolant with independent inputs.

Let a_i be the mean of knot i's term, and r_d(i, j) = E[phi_i phi_j] / (E[phi_i] E[phi_j]) for the
two knots' functions on axis d, which is 1 unless both use that axis. Then

    variance         = sum_ij a_i a_j (prod_d r_d - 1)
    first order of d = sum_ij a_i a_j (r_d - 1) / variance
    total order of d = sum_ij a_i a_j (r_d - 1) prod_(e != d) r_e / variance

The constant term drops out of each, so an offset in f costs no accuracy.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.jit import Array, summing_kernel
from .._grid.basis import basis_values, distinct_functions
from .._grid.interpolant import Interpolant
from .._grid.tree import axis_of, position_of, support_of
from .measures import quadrature

_NEGLIGIBLE_MEAN = 1e-100  # of a basis function; keeps the ratios r finite
_ENTRIES_PER_CHUNK = 1 << 20


class SobolIndices(NamedTuple):
    """Each input's share of the variance: alone, and with all its interactions."""

    first_order: Array
    total_order: Array


class Moments:
    def __init__(self, grid: Interpolant, distributions: list[Any]) -> None:
        self._n_inputs = grid.box.n_inputs
        matters = grid.surpluses.any(axis=1)
        factors, surpluses = grid.factors[matters], grid.surpluses[matters]
        used = factors != 0
        factor, degree, numbers = distinct_functions(factors[used], grid.degrees[matters][used])
        self._axis_of_function = axis_of(factor)

        self._tables = []  # per axis in use: its functions at the nodes, times sqrt(weight)
        means = []
        for axis in np.unique(self._axis_of_function):
            own = self._axis_of_function == axis
            edges = np.concatenate([*support_of(factor[own]), position_of(factor[own])])
            nodes, weights = quadrature(
                grid.box, axis, distributions[axis], edges, degree[own].max()
            )
            table = _tabulate(factor[own], degree[own], nodes)
            self._tables.append(table @ sparse.diags_array(np.sqrt(weights)))
            means.append(table @ weights)
        self._means = np.concatenate([*means, [1.0]])  # the last stands for the constant

        functions = np.full(factors.shape, len(factor))
        functions[used] = numbers
        products = self._means[functions].prod(axis=1)
        self._functions = functions[products > _NEGLIGIBLE_MEAN]
        self._terms = (surpluses * products[:, None])[products > _NEGLIGIBLE_MEAN]

    def mean(self) -> Array:
        return self._terms[::-1].sum(axis=0)  # the offset comes last

    def variance(self) -> Array:
        return self._second_moments(with_indices=False)[0]

    def sobol_indices(self) -> SobolIndices:
        variance, first, total = self._second_moments(with_indices=True)
        is_constant = np.sqrt(variance) <= 4 * np.finfo(float).eps * np.abs(self.mean())
        divisor = np.where(is_constant, np.inf, variance)[:, None]
        return SobolIndices(np.clip(first / divisor, 0, 1), np.clip(total / divisor, 0, 1))

    def _second_moments(self, with_indices: bool) -> tuple[Array, Array, Array]:
        n_outputs, constant = self._terms.shape[1], len(self._axis_of_function)
        variance = np.zeros(n_outputs)
        first, total = np.zeros((2, n_outputs, self._n_inputs))
        if not self._tables:
            return variance, first, total
        scale = sparse.diags_array(1 / np.maximum(self._means[:-1], _NEGLIGIBLE_MEAN))
        ratios = (scale @ sparse.block_diag([t @ t.T for t in self._tables]) @ scale).tocsr()

        axes, column_of = np.unique(self._axis_of_function, return_inverse=True)
        by_axis = np.full((len(axes), len(self._terms)), constant, np.uint32)
        knots, slots = np.nonzero(self._functions < constant)
        functions = self._functions[knots, slots]
        by_axis[column_of[functions], knots] = functions

        marginal = np.zeros((constant, n_outputs))
        np.add.at(marginal, functions, self._terms[knots])
        squares, sums = np.zeros((2, self._n_inputs, n_outputs))
        np.add.at(squares, self._axis_of_function, marginal * (ratios @ marginal))
        np.add.at(sums, self._axis_of_function, marginal)
        first = (squares - sums**2).T
        if len(axes) == 1:
            return np.maximum(first.sum(axis=1), 0), first, first

        totals = np.zeros((n_outputs, len(axes)))
        _sum_over_pairs(
            self._functions, by_axis, column_of, np.ascontiguousarray(self._terms.T),
            ratios.indptr.astype(np.int64), ratios.indices.astype(np.int64), ratios.data,
            with_indices, variance, totals,
        )  # fmt: skip
        total[:, axes] = totals
        return np.maximum(variance, 0), first, total


def _tabulate(factors: Array, degrees: Array, nodes: Array) -> sparse.csr_array:
    """Return the (n_functions, n_nodes) values at increasing nodes."""
    starts, stops = np.searchsorted(nodes, support_of(factors))
    ends = np.append(0, np.cumsum(stops - starts))
    rows = np.repeat(np.arange(len(factors)), stops - starts)
    columns = np.arange(ends[-1]) - (ends[:-1] - starts)[rows]
    values = np.empty(len(rows))
    for first in range(0, len(rows), _ENTRIES_PER_CHUNK):
        part = slice(first, first + _ENTRIES_PER_CHUNK)
        x = nodes[columns[part], None]
        values[part] = basis_values(factors[rows[part]], degrees[rows[part]], x)[:, 0]
    return sparse.csr_array((values, columns, ends), shape=(len(factors), len(nodes)))


@summing_kernel
def _sum_over_pairs(
    functions: Array, by_axis: Array, column_of: Array, terms: Array,
    row_ends: Array, partners: Array, ratios: Array,
    with_indices: bool, variance: Array, totals: Array,
) -> None:  # fmt: skip
    """Add each knot's pairs with itself and all earlier knots, in blocks that stay in cache."""
    n_knots, width = functions.shape
    constant, block = len(column_of), 512
    ratio_with = np.zeros(constant + 1)  # the knot's ratios with every function
    ratio_with[constant] = 1.0
    gathered, before = np.empty((width, block)), np.ones((width + 1, block))
    after = np.empty(block)
    for knot in range(n_knots):
        size = 0
        while size < width and functions[knot, size] < constant:
            own = functions[knot, size]
            for entry in range(row_ends[own], row_ends[own + 1]):
                ratio_with[partners[entry]] = ratios[entry]
            size += 1
        for first in range(0, knot + 1 if size else 0, block):
            count = min(block, knot + 1 - first)
            for slot in range(size):
                others = by_axis[column_of[functions[knot, slot]], first:]
                for lane in range(count):
                    gathered[slot, lane] = ratio_with[others[lane]]
                for lane in range(count):
                    before[slot + 1, lane] = before[slot, lane] * gathered[slot, lane]
            for output in range(len(terms)):
                their_terms = terms[output, first:]
                for lane in range(count):
                    after[lane] = 2 * terms[output, knot] * their_terms[lane]
                if first + count > knot:
                    after[count - 1] /= 2  # the pair with itself counts once
                partial = 0.0
                for lane in range(count):
                    partial += after[lane] * (before[size, lane] - 1)
                variance[output] += partial
                for slot in range(size - 1 if with_indices else -1, -1, -1):
                    partial = 0.0
                    for lane in range(count):
                        partial += after[lane] * before[slot, lane] * (gathered[slot, lane] - 1)
                        after[lane] *= gathered[slot, lane]
                    totals[output, column_of[functions[knot, slot]]] += partial
        for slot in range(size):
            own = functions[knot, slot]
            for entry in range(row_ends[own], row_ends[own + 1]):
                ratio_with[partners[entry]] = 0.0
