"""How far each rival branch is from taking over at a point."""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from .joints import mark_rivals
from .kernels import JITTER, N_SHARED, squared_distances
from .posterior import Conditioned, labels_from
from .prior import Sites


class Gaps(NamedTuple):
    """Each rival branch less the labelled one at a point, signed so that it should be negative."""

    rows: Array
    trees: Array
    branches: Array
    labelled: Array
    signs: Array
    sites: Sites
    means: Array
    variances: Array
    whitened: Array  # (n_branches, n_points, n_observations): the whitener times the covariances

    def of(self, table: Array, gaps: Array | slice = slice(None)) -> Array:
        """Turn a table by branch and point into one by gap."""
        rows, signs = self.rows[gaps], self.signs[gaps]
        rival, own = (table[each[gaps] - N_SHARED, rows] for each in (self.branches, self.labelled))
        return np.asarray(((rival - own).T * signs).T)


def find_gaps(model: Conditioned, points: Array, labels: Array | None = None) -> tuple[Gaps, Array]:
    """Return the gaps behind the labels, by default those that the model predicts, and those."""
    prior = model.prior
    means = np.zeros((prior.n_pieces, len(points)))
    whitened = np.empty((prior.n_pieces - N_SHARED, len(points), len(model.weights)))
    for branch, (rows, covariances) in enumerate(model.branch_covariances(points), N_SHARED):
        means[branch] = model.weights[rows] @ covariances
        np.matmul(covariances.T, model.whitener.T[rows], out=whitened[branch - N_SHARED])
    if model.fences is not None:
        means += model.fences.shifts(points, prior.n_pieces)
    labels = labels_from(prior, means) if labels is None else labels
    all_signs = np.zeros(means.shape)
    mark_rivals(prior.joints, np.ascontiguousarray(labels), means, all_signs)
    branches, rows = (each.copy() for each in all_signs.nonzero())
    trees = prior.tree_of[branches]
    signs, own, every = all_signs[branches, rows], labels[trees, rows], np.arange(len(rows))
    loads = np.zeros((prior.n_pieces, len(rows)))
    loads[branches, every], loads[own, every] = signs, -signs
    sites, explained = Sites(points[rows], loads), np.empty(len(rows))
    squared_distances(whitened, branches - N_SHARED, own - N_SHARED, rows, explained)
    before = prior.diagonal(sites)
    variances = np.maximum(before - explained, JITTER * before)
    sizes = signs * (means[branches, rows] - means[own, rows])
    return Gaps(rows, trees, branches, own, signs, sites, sizes, variances, whitened), labels
