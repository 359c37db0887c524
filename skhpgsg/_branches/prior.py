"""The Gaussian process behind the branch model: a sum of independent pieces.

    f = smooth + rough + additive + detail + ridge + the sum over trees of (the branch that holds)

Once it is known which branches hold at a point, f there is a linear function of the pieces, with
a *load* of 1 on each that takes part. The gap between two branches has the loads 1 and -1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.jit import Array
from . import kernels
from .joints import Tree, flatten, leaves, renumber, unflatten
from .kernels import ADDITIVE, N_SHARED, RIDGE

CURVED, LINEAR, RATES = range(3)  # columns of Prior.logs
OFF = -np.inf

EXACT = 4e-6  # given the jitter, no model gets far below this error, over the deviation of f
USUAL_LOG_RATES = np.log([0.6, 0.3, 0.5])  # by kind, for inputs on [-1, 1]

_Side = tuple[Array, Array, Array]  # sites as the kernels take them: points, bent points, loads


class Sites(NamedTuple):
    """Linear functions of the pieces, each at one point."""

    points: Array  # (n, n_inputs) in [-1, 1]
    loads: Array  # (n_pieces, n)

    def at(self, numbers: Array) -> "Sites":
        return Sites(self.points.take(numbers, 0), self.loads.take(numbers, 1))


def log_rates(logs: Array) -> Array:
    """Return a view of those columns."""
    return logs[..., RATES : RATES + (logs.shape[-1] - RATES) // 2]


def directions(logs: Array) -> Array:
    """Return a view of those columns."""
    return logs[..., RATES + (logs.shape[-1] - RATES) // 2 :]


@dataclass(frozen=True, eq=False)
class Prior:
    trees: tuple[Tree, ...]
    # Per piece: the logs of the variances of its curved and linear parts, and of a rate per input.
    # Then its direction, which is 0 if it has none.
    logs: Array
    bends: Array  # per input; see `bent`
    log_noise: float  # of the variance at a row of weight 1

    @classmethod
    def initial(cls, n_inputs: int) -> "Prior":
        logs = np.zeros((N_SHARED, RATES + 2 * n_inputs))
        logs[:, CURVED], logs[:, LINEAR] = [0, -2, -4, OFF, OFF], [-2, OFF, OFF, OFF, OFF]
        log_rates(logs)[:] = np.append(USUAL_LOG_RATES[[0, 1, 2, 0]], OFF)[:, None]
        return cls((), logs, np.zeros(n_inputs), -7.0)

    def stored(self) -> dict[str, Any]:
        """The stored logs have the ridge's direction in place of its rates."""
        logs, others = self.logs[:, : RATES + len(self.bends)].copy(), self.directions.copy()
        logs[RIDGE, RATES:], others[RIDGE] = self.directions[RIDGE], 0
        plain = {"bends": self.bends, "log_noise": self.log_noise}
        return plain | {"trees": self.joints, "logs": logs, "directions": others}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Prior":
        logs = stored["logs"]
        logs = np.hstack([logs, stored.get("directions", np.zeros(logs[:, RATES:].shape))])
        directions(logs)[RIDGE], log_rates(logs)[RIDGE] = stored["logs"][RIDGE, RATES:], OFF
        return cls(unflatten(stored["trees"]), logs, stored["bends"], stored["log_noise"])

    @property
    def n_pieces(self) -> int:
        return len(self.logs)

    @property
    def n_kinks(self) -> int:
        return self.n_pieces - N_SHARED - len(self.trees)

    @cached_property
    def variances(self) -> Array:
        """(n_pieces, 3): of the curved, the linear and the constant part."""
        variances = np.ones((self.n_pieces, 3))
        variances[:, :RATES], variances[1:N_SHARED, -1] = np.exp(self.logs[:, :RATES]), 0
        return variances

    @cached_property
    def rates(self) -> Array:
        return np.asarray(np.exp(log_rates(self.logs)))

    @cached_property
    def directions(self) -> Array:
        return directions(self.logs).copy()

    @cached_property
    def switches(self) -> bytes:
        """Per piece, whether it has a curved part, a linear part and a direction."""
        is_on = np.empty((self.n_pieces, RATES + 1), bool)
        is_on[:, :RATES], is_on[:, RATES] = self.logs[:, :RATES] > OFF, self.directions.any(axis=1)
        return is_on.tobytes()

    @cached_property
    def strengths(self) -> Array:
        return np.where(self.bends == 0, 1e-100, np.tanh(self.bends))

    @cached_property
    def joints(self) -> Array:
        return flatten(self.trees)

    @cached_property
    def tree_of(self) -> Array:
        """The number of each branch's tree."""
        numbers = np.zeros(self.n_pieces, np.int64)
        for number, tree in enumerate(self.trees):
            numbers[leaves(tree)] = number
        return numbers

    @cached_property
    def relevance(self) -> Array:
        """How much each input matters to the curved parts, with 1 for the most."""
        sizes = (
            np.sqrt(
                self.variances[:, CURVED] @ np.minimum((self.rates**2 + self.directions**2) ** 2, 1)
            )
            ** 0.5
        )
        return sizes / sizes.max() if sizes.any() else np.ones(len(sizes))

    def loads(self, labels: Array) -> Array:
        """Return the loads of f, where (n_trees, n) `labels` name the branches that hold."""
        loads = np.zeros((self.n_pieces, labels.shape[1]))
        loads[:N_SHARED] = 1
        loads[labels, np.arange(labels.shape[1])] = 1
        return loads

    def labels(self, loads: Array) -> Array:
        """The inverse of `loads`."""
        by_tree = [np.array(leaves(tree)) for tree in self.trees]
        labels = [branches[loads[branches].argmax(axis=0)] for branches in by_tree]
        return np.array(labels, np.int64).reshape(-1, loads.shape[1])

    def covariance(self, first: Sites, second: Sites | None = None) -> Array:
        """Return all covariances; of `first` with itself, only the lower half."""
        one = self._side(first)
        return self._summed(self.variances, one, one if second is None else self._side(second))

    def branch_covariances(self, sites: Sites, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the sites that involve each branch, and their covariances with it at the points."""
        own, bent, loads = self._side(sites)
        other = self._side(Sites(points, np.ones((1, len(points)))))
        for branch in range(N_SHARED, self.n_pieces):
            rows = loads[branch].nonzero()[0]
            out = np.zeros((len(rows), len(points)))
            kernels.add_covariances(
                self.variances[branch, None], self.rates[branch, None],
                self.directions[branch, None], False,
                own[rows], bent[rows], loads[branch, rows][None], *other, out,
            )  # fmt: skip
            yield rows, out

    def curved_covariance(self, piece: int, first: Array, second: Array) -> Array:
        """Return the covariances of a piece's curved part between two sets of points."""
        variances = np.zeros(self.variances.shape)
        variances[piece, CURVED] = self.variances[piece, CURVED]
        sides = (Sites(each, np.ones((self.n_pieces, len(each)))) for each in (first, second))
        return self._summed(variances, *map(self._side, sides))

    def diagonal(self, sites: Sites) -> Array:
        level, linear = self._diagonal_terms @ sites.loads**2
        return np.asarray(level + linear * np.vecdot(sites.points, sites.points))

    def bent(self, points: Array) -> Array:
        """Stretch each input towards one end, as log(1 + c x) / c with c = tanh(bend).

        A power law, or a steep corner, is then about as smooth everywhere.
        """
        return np.asarray(np.log1p(points * self.strengths) / self.strengths)

    def drift(self, points: Array) -> Array:
        """Return the derivative of `bent` by the bends."""
        strength = np.where(np.abs(self.bends) < 1e-5, 1e-5, self.strengths)
        moved = points / (1 + points * strength) - np.log1p(points * strength) / strength
        return np.asarray(moved * ((1 - strength**2) / strength))

    def keeping(self, branches: set[int]) -> tuple["Prior", Array]:
        """Drop the other branches. Also returns each old piece's new number, or -1."""
        trees = [renumber(tree, {each: each for each in branches}) for tree in self.trees]
        trees = [tree for tree in trees if isinstance(tree, tuple)]
        kept = [*range(N_SHARED), *(leaf for tree in trees for leaf in leaves(tree))]
        numbers = np.full(self.n_pieces, -1)
        numbers[kept] = range(len(kept))
        trees = [renumber(tree, dict(enumerate(numbers.tolist()))) for tree in trees]
        return replace(self, trees=tuple(trees), logs=self.logs[kept]), numbers

    @cached_property
    def _diagonal_terms(self) -> Array:
        curved, linear, constant = self.variances.T.copy()
        curved[ADDITIVE] *= len(self.bends)
        return np.array([curved + constant, linear])

    def _side(self, sites: Sites) -> _Side:
        points = np.ascontiguousarray(sites.points)
        return points, self.bent(points), np.ascontiguousarray(sites.loads)

    def _summed(self, variances: Array, one: _Side, other: _Side) -> Array:
        out = np.zeros((len(one[0]), len(other[0])))
        kernels.add_covariances(
            variances, self.rates, self.directions, one is other, *one, *other, out
        )
        return out
