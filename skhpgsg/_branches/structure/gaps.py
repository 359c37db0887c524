"""How far each rival branch is from taking over at a point.

A gap is a linear functional of the process, so it is normal. With k its covariances with the
observations, its mean is k' alpha, and its variance the prior's less |L^-1 k|^2.
"""

from typing import NamedTuple

import numpy as np

from ..._core.jit import Array
from ..process.kernels import JITTER, N_SHARED, squared_distances
from ..process.posterior import Conditioned, labels_from
from ..process.prior import Functionals
from ..process.trees import mark_rivals


class Gaps(NamedTuple):
    """Each rival branch less the labelled one at a point, signed so that it should be negative."""

    rows: Array
    trees: Array
    branches: Array
    labelled: Array
    signs: Array
    functionals: Functionals
    means: Array
    variances: Array
    whitened: Array  # (n_branches, n_points, n_observations): the whitener times the covariances

    def of(self, table: Array, gaps: Array | slice = slice(None)) -> Array:
        """Turn a table by branch and point into one by gap."""
        rows, signs = self.rows[gaps], self.signs[gaps]
        rival, own = (table[each[gaps] - N_SHARED, rows] for each in (self.branches, self.labelled))
        return np.asarray(((rival - own).T * signs).T)


def find_gaps(
    model: Conditioned, shifts: Array | float, points: Array, labels: Array | None = None
) -> tuple[Gaps, Array]:
    """Return the gaps behind the labels, by default those that the model predicts, and those.

    `shifts` is what gates add to each component at the points.
    """
    prior = model.prior
    means = np.zeros((prior.n_components, len(points)))
    whitened = np.empty((prior.n_components - N_SHARED, len(points), len(model.alpha)))
    for branch, (rows, covariances) in enumerate(model.branch_covariances(points), N_SHARED):
        means[branch] = model.alpha[rows] @ covariances
        np.matmul(covariances.T, model.whitener.T[rows], out=whitened[branch - N_SHARED])
    means += shifts
    labels = labels_from(prior, means) if labels is None else labels
    all_signs = np.zeros(means.shape)
    mark_rivals(prior.postfix, np.ascontiguousarray(labels), means, all_signs)
    branches, rows = (each.copy() for each in all_signs.nonzero())
    trees = prior.tree_of[branches]
    signs, own, every = all_signs[branches, rows], labels[trees, rows], np.arange(len(rows))
    loadings = np.zeros((prior.n_components, len(rows)))
    loadings[branches, every], loadings[own, every] = signs, -signs
    functionals, explained = Functionals(points[rows], loadings), np.empty(len(rows))
    squared_distances(whitened, branches - N_SHARED, own - N_SHARED, rows, explained)
    before = prior.diagonal(functionals)
    variances = np.maximum(before - explained, JITTER * before)
    sizes = signs * (means[branches, rows] - means[own, rows])
    return Gaps(rows, trees, branches, own, signs, functionals, sizes, variances, whitened), labels
