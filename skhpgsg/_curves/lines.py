"""Evaluate a branch model at many values of its last input, from its components at a few.

All kinks arise where the components are combined. Each alone is mostly so smooth that the
polynomial through a few Chebyshev nodes equals it to rounding, at a small part of the cost.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.stats import qmc

from .._branches.member import Member
from .._branches.model import BranchModel, median
from .._core.jit import Array
from .trend import with_positions

_COUNTS = (8, 12, 16, 24, 32, 48)  # of nodes
_CHECKS = 32  # lines on which the polynomials are tried
_ROUNDING = 1e-6  # the most that may pass for it, in deviations of the values
_LINES_AT_ONCE = 64  # keep the components in the cache


class Lines(NamedTuple):
    model: BranchModel
    nodes: Array
    shares: Array  # (n_nodes, n_knots): the Lagrange polynomials at the knots

    @classmethod
    def of(cls, model: BranchModel, knots: Array) -> "Lines | None":
        """Return those with the fewest nodes that do as well as any, if that is well enough."""
        n_others = len(model.lead.prior.warps) - 1
        checks = 2 * qmc.Sobol(n_others, rng=0).random(_CHECKS) - 1
        exact = [each.components(with_positions(checks, knots)) for each in model.members]
        options = [cls(model, *_interpolation(n, knots)) for n in _COUNTS if 2 * n <= len(knots)]
        misses = np.array([each._largest_miss(checks, exact) for each in options])
        if not misses.min(initial=np.inf) <= _ROUNDING:
            return None
        return options[int(np.argmax(misses <= 3 * misses.min()))]

    def predict(self, points: Array) -> Array:
        """Return the (n, n_knots) values at points that lack the last input."""
        values = np.empty((len(points), self.shares.shape[1]))
        for first in range(0, len(points), _LINES_AT_ONCE):
            rows = slice(first, first + _LINES_AT_ONCE)
            own = [m.combined(self._components(m, points[rows])) for m in self.model.members]
            values[rows] = median(own).reshape(-1, values.shape[1])
        return values

    def _components(self, member: Member, points: Array) -> Array:
        at_nodes = member.components(with_positions(points, self.nodes))
        at_knots = at_nodes.reshape(-1, len(self.nodes)) @ self.shares
        return np.asarray(at_knots.reshape(len(at_nodes), -1))

    def _largest_miss(self, points: Array, exact: list[Array]) -> float:
        pairs = zip(self.model.members, exact, strict=True)
        return max(float(np.abs(self._components(m, points) - own).max()) for m, own in pairs)


def _interpolation(n_nodes: int, knots: Array) -> tuple[Array, Array]:
    nodes, degree = chebpts1(n_nodes), n_nodes - 1
    return nodes, np.linalg.solve(chebvander(nodes, degree).T, chebvander(knots, degree).T)
