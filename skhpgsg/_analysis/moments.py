"""Mean, variance and Sobol indices of an interpolant with independent inputs.

They follow from the means of the one-dimensional functions and of their products in pairs. The
constant term is kept apart, so an offset in f costs no accuracy, and the others are scaled to about
1, so that no square leaves the range of doubles.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.jit import Array, frozen, kernel
from .._core.warn import warn
from .._grid.basis import basis_values, distinct_functions
from .._grid.interpolant import Interpolant
from .._grid.tree import axis_of, level_of, position_of, support_of
from .anova import Functions, split_variance
from .measures import quadrature

_ENTRIES_PER_CHUNK = 1 << 20


class SobolIndices(NamedTuple):
    """Each input's share of the variance: alone, and with all its interactions."""

    first_order: Array
    total_order: Array


class Moments:
    def __init__(self, grid: Interpolant, distributions: list[Any]) -> None:
        self._n_inputs = grid.box.n_inputs
        is_root = ~grid.factors.any(axis=1)
        matters = grid.surpluses.any(axis=1) & ~is_root
        factors, surpluses = grid.factors[matters], grid.surpluses[matters]
        self._offset = grid.surpluses[is_root].sum(axis=0)
        self._exponents = np.frexp(np.abs(surpluses).max(axis=0, initial=0))[1]
        self._coefficients = np.ldexp(surpluses, -self._exponents)

        used = factors != 0
        factor, degree, numbers = distinct_functions(factors[used], grid.degrees[matters][used])
        order = np.lexsort((level_of(factor), support_of(factor)[0], axis_of(factor)))
        factor, degree = factor[order], degree[order]
        self._terms = np.full(factors.shape, -1)
        self._terms[used] = np.argsort(order)[numbers]
        self._terms.sort(axis=1)

        self._factors = factor
        self._tables = []  # per axis in use: its functions at the nodes, and the nodes' weights
        for own in _runs(axis_of(factor)):
            axis = axis_of(factor[own.start])
            edges = np.concatenate([*support_of(factor[own]), position_of(factor[own])])
            nodes, weights = quadrature(
                grid.box, axis, distributions[axis], edges, degree[own].max()
            )
            self._tables.append((own, _tabulate(factor[own], degree[own], nodes), weights))
        means = [table @ weights for _, table, weights in self._tables]
        self._means = np.concatenate([*means, [1.0]])  # the last stands for the constant

    def mean(self) -> Array:
        terms = self._coefficients * self._means[self._terms].prod(axis=1)[:, None]
        return self._offset + np.ldexp(terms[::-1].sum(axis=0), self._exponents)

    def variance(self) -> Array:
        scaled = self._split[0]
        with np.errstate(over="ignore"):
            variance = np.ldexp(scaled, 2 * self._exponents)
        if (lost := np.isinf(variance) | ((variance == 0) & ~self._is_constant())).any():
            output = lost.argmax()
            warn(
                f"The variance, {self._deviation()[output]:.3g} squared, is beyond the range of "
                f"floats and is returned as {variance[output]}. Let f return other units.",
                RuntimeWarning,
            )
        return variance

    def sobol_indices(self) -> SobolIndices:
        variance, first, total = self._split
        divisor = np.where(self._is_constant(), np.inf, variance)
        return SobolIndices(np.clip(first / divisor, 0, 1).T, np.clip(total / divisor, 0, 1).T)

    def _deviation(self) -> Array:
        return np.ldexp(np.sqrt(self._split[0]), self._exponents)

    def _is_constant(self) -> Array:
        return self._deviation() <= 4 * np.finfo(float).eps * np.abs(self.mean())

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """The scaled variance, and each input's first-order and total part of it."""
        variance, first, total = split_variance(
            self._functions(), self._terms, self._coefficients, self._n_inputs
        )
        return np.maximum(variance, 0), first, total

    def _functions(self) -> Functions:
        starts, stops = support_of(self._factors)
        ends = np.empty(len(starts), np.int64)
        for own, _, _ in self._tables:
            ends[own] = own.start + np.searchsorted(starts[own], stops[own])
        ranks = np.arange(len(ends)) - np.searchsorted(np.sort(ends), np.arange(len(ends)), "right")
        rows = np.append(0, np.cumsum(ranks + 1))
        products = np.zeros(rows[-1])
        for own, table, weights in self._tables:
            by_node = table.tocsc()
            bounds, numbers = by_node.indptr.astype(np.int64), by_node.indices.astype(np.int32)
            _add_products(bounds, numbers, by_node.data, frozen(weights), rows[own], products)
        return Functions(axis_of(self._factors), ends, ranks, rows, products, self._means)


def _runs(values: Array) -> list[slice]:
    """Return the stretches of equal values, none of which is -1."""
    edges = np.flatnonzero(np.diff(values, prepend=-1, append=-1)).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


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


@kernel
def _add_products(
    bounds: Array, functions: Array, values: Array, weights: Array, rows: Array, products: Array
) -> None:
    """At a node, the functions whose supports hold it are a chain, each within those before."""
    for node in range(len(weights)):
        chain = values[bounds[node] : bounds[node + 1]]
        for inner in range(len(chain)):
            row = products[rows[functions[bounds[node] + inner]] :]
            weighted = weights[node] * chain[inner]
            for outer in range(inner + 1):
                row[outer] += weighted * chain[outer]
