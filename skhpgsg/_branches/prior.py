"""The Gaussian process behind the branch model: a sum of independent pieces.

    f = smooth + rough + additive + detail + ridge + the sum over trees of (the branch that holds)

Once it is known which branches hold at a point, f there is a linear function of the pieces, with
a *load* of 1 on each that takes part. The gap between two branches has the loads 1 and -1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from . import kernels
from .joints import Tree, leaves, renumber

# The shared pieces. The first three are of the kinds with those numbers, and all others smooth.
# DETAIL has lengths of its own. RIDGE varies along one direction, which it has in place of rates.
DETAIL, RIDGE, N_SHARED = 3, 4, 5
CURVED, LINEAR, RATES = range(3)  # columns of Prior.logs
OFF = -np.inf

# Keeps a Cholesky factor within reach of doubles: this share of each variance counts as noise.
JITTER = 1e-13
EXACT = 4e-6  # so no model gets far below this error, over the deviation of f
USUAL_LOG_RATES = np.log([0.6, 0.3, 0.5])  # by kind, for inputs on [-1, 1]


class Sites(NamedTuple):
    """Linear functions of the pieces, each at one point."""

    points: Array  # (n, n_inputs) in [-1, 1]
    loads: Array  # (n_pieces, n)


@dataclass(frozen=True, eq=False)
class Prior:
    trees: tuple[Tree, ...]
    logs: Array  # per piece: the variances of its curved and linear parts, and a rate per input
    bends: Array  # per input; see `bend`
    log_noise: float  # of the variance at a row of weight 1

    @classmethod
    def initial(cls, n_inputs: int) -> "Prior":
        logs = np.zeros((N_SHARED, RATES + n_inputs))
        logs[:, CURVED], logs[:, LINEAR] = [0, -2, -4, OFF, OFF], [-2, OFF, OFF, OFF, OFF]
        logs[:RIDGE, RATES:] = USUAL_LOG_RATES[[0, 1, 2, 0], None]
        return cls((), logs, np.zeros(n_inputs), -7.0)

    @property
    def n_pieces(self) -> int:
        return len(self.logs)

    @property
    def n_kinks(self) -> int:
        return self.n_pieces - N_SHARED - len(self.trees)

    @cached_property
    def kinds(self) -> Array:
        pieces = np.arange(self.n_pieces)
        return np.where(pieces < DETAIL, pieces, kernels.SMOOTH)

    @cached_property
    def variances(self) -> Array:
        """(n_pieces, 3): of the curved, the linear and the constant part."""
        constants = np.ones(self.n_pieces)
        constants[1:N_SHARED] = 0
        return np.column_stack([np.exp(self.logs[:, :RATES]), constants])

    @cached_property
    def rates(self) -> Array:
        rates = np.exp(self.logs[:, RATES:])
        rates[RIDGE] = self.logs[RIDGE, RATES:]
        return rates

    @cached_property
    def relevance(self) -> Array:
        """How much each input matters to the curved parts, with 1 for the most."""
        sizes = np.sqrt(self.variances[:, CURVED] @ np.minimum(self.rates**4, 1)) ** 0.5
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
        other = first if second is None else second
        out = np.zeros((len(first.points), len(other.points)))
        bent = bend(first.points, self.bends)
        other_bent = bent if second is None else bend(other.points, self.bends)
        used = self.variances.any(axis=1) & first.loads.any(axis=1) & other.loads.any(axis=1)
        for piece in np.flatnonzero(used).tolist():
            left = self._gather(piece, first, bent)
            right = left if second is None else self._gather(piece, other, other_bent)
            kernels.add_covariances(
                self.kinds[piece], *self.variances[piece], second is None, *left, *right, out
            )
        return out

    def branch_covariances(self, sites: Sites, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the sites that involve each branch, and their covariances with it at the points."""
        bent, plain = bend(sites.points, self.bends), points.T.copy()
        bent_points = bend(points, self.bends).T.copy()
        columns, ones = np.arange(len(points)), np.ones(len(points))
        for branch in range(N_SHARED, self.n_pieces):
            scaled, own, rows, loads = self._gather(branch, sites, bent)
            out = np.zeros((len(rows), len(points)))
            kernels.add_covariances(
                kernels.SMOOTH, *self.variances[branch], False,
                scaled, own, np.arange(len(rows)), loads,
                bent_points * self.rates[branch, :, None], plain, columns, ones, out,
            )  # fmt: skip
            yield rows, out

    def curved_covariance(self, piece: int, first: Array, second: Array) -> Array:
        """Return the covariances of a piece's curved part between two sets of points."""
        out = np.zeros((len(first), len(second)))
        sides: list[Array] = []
        for points in (first, second):
            everywhere = Sites(points, np.ones((self.n_pieces, len(points))))
            sides += self._gather(piece, everywhere, bend(points, self.bends))
        curved = self.variances[piece, CURVED]
        kernels.add_covariances(self.kinds[piece], curved, 0.0, 0.0, False, *sides, out)
        return out

    def diagonal(self, sites: Sites) -> Array:
        curved, linear, constant = self.variances.T
        curved = curved * np.where(self.kinds == kernels.ADDITIVE, len(self.bends), 1)
        squares = sites.loads**2
        return (curved + constant) @ squares + linear @ squares * (sites.points**2).sum(axis=1)

    def keeping(self, branches: set[int]) -> tuple["Prior", Array]:
        """Drop the other branches. Also returns each old piece's new number, or -1."""
        trees = [renumber(tree, {each: each for each in branches}) for tree in self.trees]
        trees = [tree for tree in trees if isinstance(tree, tuple)]
        kept = [*range(N_SHARED), *(leaf for tree in trees for leaf in leaves(tree))]
        numbers = np.full(self.n_pieces, -1)
        numbers[kept] = range(len(kept))
        trees = [renumber(tree, dict(enumerate(numbers.tolist()))) for tree in trees]
        return replace(self, trees=tuple(trees), logs=self.logs[kept]), numbers

    def scaled(self, piece: int, points: Array, bent: Array) -> Array:
        """Return the points as the piece's kernel takes them."""
        return (
            (points @ self.rates[piece])[None]
            if piece == RIDGE
            else (bent * self.rates[piece]).T.copy()
        )

    def _gather(self, piece: int, sites: Sites, bent: Array) -> tuple[Array, Array, Array, Array]:
        rows = sites.loads[piece].nonzero()[0]
        plain = sites.points.take(rows, 0)
        scaled = self.scaled(piece, plain, bent.take(rows, 0))
        return scaled, plain.T.copy(), rows, sites.loads[piece, rows]


def strengths(bends: Array) -> Array:
    return np.where(bends == 0, 1e-100, np.tanh(bends))


def bend(points: Array, bends: Array) -> Array:
    """Stretch each input towards one end, as log(1 + c x) / c with c = tanh(bend).

    A power law, or a steep corner, is then about as smooth everywhere.
    """
    strength = strengths(bends)
    return np.log1p(points * strength) / strength


def bend_drift(points: Array, bends: Array) -> Array:
    """Return the derivative of `bend` by the bends."""
    strength = np.where(np.abs(bends) < 1e-5, 1e-5, np.tanh(bends))
    moved = points / (1 + points * strength) - np.log1p(points * strength) / strength
    return moved * (1 - strength**2) / strength
