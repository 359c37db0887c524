"""Guess several branches at once, by fitting a blend of them that hardens into min and max.

Kinks that are added one by one can get stuck, since a part of the true structure may explain no
more than none of it. A blend moves all borders together. Given its shares at the rows it is a
Gaussian process, so each step is one Gauss-Newton step on all branches.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import expit

from ..._core.jit import Array
from ..process.kernels import N_SHARED, smooth
from ..process.posterior import Rows
from ..process.trees import Tree, leaves

_STARTS = 10  # of each shape
_STAGES = (6, 6, 10)  # steps; only a share of the blends goes on to the next stage
_KEPT, _STRIDE = 0.35, 0.7
# From the first step to the last, in deviations of f: the blend's width, the noise, and the
# variance of a branch's curved part.
_WIDTHS, _NOISES, _CURVATURES = (0.3, 0.04), (0.12, 0.025), (1.0, 30.0)
_INVERSE_LENGTH, _SHARED = (
    0.22,
    0.5,
)  # of the curved parts; the variance of one that all branches share
_MAX_ROWS, _MAX_BRANCHES = 150, 4


def _shapes() -> list[tuple[Tree, ...]]:
    a, b, c, d = range(N_SHARED, N_SHARED + _MAX_BRANCHES)
    return [
        shape
        for up in (1, -1)
        for shape in (
            ((up, a, b),),
            ((up, (up, a, b), c),),
            ((up, (-up, a, b), c),),
            ((up, (up, (up, a, b), c), d),),
            ((up, a, b), (up, c, d)),
        )
    ] + [((1, a, b), (-1, c, d))]


class Blend(NamedTuple):
    cost: float  # about minus the log evidence
    trees: tuple[Tree, ...]
    heights: Array  # (n_components, n_rows): the branches' values


def find_blends(
    rows: Rows, relevance: Array, max_kinks: int, rng: np.random.Generator
) -> list[Blend]:
    """Return the best blend of each shape that has lasted, from random planes; the best first."""
    points, blends = rows.points * relevance, []
    for trees in _shapes():
        n_components = 1 + max(leaves(trees[-1]))
        if n_components - N_SHARED - len(trees) <= max_kinks:
            slopes = rng.normal(size=(_STARTS, n_components, len(relevance))) / np.linalg.norm(
                relevance
            )
            blends += [Blend(0.0, trees, heights) for heights in slopes @ points.T]
    annealer = _Annealer(rows, points)
    first, last = np.transpose([_WIDTHS, _NOISES, _CURVATURES])
    schedule = np.geomspace(first, last, sum(_STAGES))
    for stage, steps in enumerate(np.split(schedule, np.cumsum(_STAGES)[:-1])):
        by_shape: dict[tuple[Tree, ...], list[Array]] = {}
        for each in blends[: int(np.ceil(_KEPT * len(blends))) if stage else None]:
            by_shape.setdefault(each.trees, []).append(each.heights)
        blends = [
            each
            for trees, starts in by_shape.items()
            for each in annealer.run(trees, starts, steps)
        ]
        blends.sort(key=lambda each: each.cost)
    return sorted({each.trees: each for each in blends[::-1]}.values(), key=lambda each: each.cost)


class _Annealer:
    """It learns from the leading rows, and carries the branches along at all."""

    def __init__(self, rows: Rows, points: Array) -> None:
        self._effort, self._targets = rows.effort, rows.targets[:_MAX_ROWS]
        self._linear = 1 + points[:_MAX_ROWS] @ points.T
        squares: Any = _INVERSE_LENGTH**2 * cdist(points[:_MAX_ROWS], points, "sqeuclidean")
        self._curved: Any = smooth(squares)[0]

    def run(self, trees: tuple[Tree, ...], starts: list[Array], steps: Array) -> list[Blend]:
        heights, n_rows = np.stack(starts, axis=1), len(self._targets)
        self._effort.charge(n_rows, 0.4 * (count := len(starts) * len(steps)), 0.25 * count)
        alpha, costs = np.empty((len(starts), n_rows)), np.empty(len(starts))
        for width, noise, curvature in steps:
            own = heights[..., :n_rows]
            shares = np.zeros(own.shape)
            wanted = self._targets - sum(_blended(tree, own, width, shares) for tree in trees)
            shares, own = shares[N_SHARED:], own[N_SHARED:]
            wanted += (shares * own).sum(axis=0)
            of_branch = (self._linear + curvature * self._curved) / len(trees)
            among_rows = np.ascontiguousarray(of_branch[:, :n_rows])
            common = _SHARED * curvature * self._curved[:, :n_rows] + noise**2 * np.eye(n_rows)
            for start, loadings in enumerate(shares.transpose(1, 0, 2)):
                matrix = loadings.T.copy() @ loadings
                matrix *= among_rows
                matrix += common
                factor, alpha[start], _ = lapack.dposv(
                    matrix.T, wanted[start], overwrite_a=True, lower=True
                )
                costs[start] = wanted[start] @ alpha[start] / 2 + np.log(factor.diagonal()).sum()
            heights[N_SHARED:] += _STRIDE * (shares * alpha @ of_branch - heights[N_SHARED:])
        return [Blend(cost, trees, heights[:, start]) for start, cost in enumerate(costs)]


def _blended(tree: Tree, heights: Array, width: float, shares: Array) -> Array:
    """Return the soft value of a tree, and set its branches' shares in it."""
    if isinstance(tree, int):
        shares[tree] = 1
        return np.asarray(heights[tree])
    sign, left, right = tree
    one, other = (sign * _blended(each, heights, width, shares) / width for each in (left, right))
    share = expit(one - other)
    shares[leaves(left)] *= share
    shares[leaves(right)] *= 1 - share
    return np.asarray(sign * width * np.logaddexp(one, other))
