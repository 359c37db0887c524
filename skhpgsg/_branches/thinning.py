"""Stand a few centres in for all rows of a piece, so that predictions are quick.

A ridge, or a piece that only adds a faint correction, is nearly of low rank.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.stats import qmc

from .._core.jit import Array
from .._core.norms import rms
from .prior import CURVED, Prior, Sites

_CHECKS = 512
_GROWTH = 1.3  # of the number of centres, from one try to the next


def thinned_weights(prior: Prior, sites: Sites, weights: Array, tolerance: float) -> Array:
    """Return (n_pieces, n_sites) weights of the curved parts, each within an RMS tolerance."""
    by_piece = sites.loads * weights
    checks = 2.1 * qmc.Sobol(len(prior.bends), rng=0).random(_CHECKS) - 1.05
    for piece in np.flatnonzero(prior.variances[:, CURVED]).tolist():
        rows = np.flatnonzero(by_piece[piece])
        points, own = sites.points[rows], by_piece[piece, rows]
        table = prior.curved_covariance(piece, np.vstack([points, checks.clip(-1, 1)]), points)
        values = table @ own
        factor, order, rank, _ = lapack.dpstrf(table[: len(rows)], lower=True)
        order, count = order - 1, 4
        while count <= min(rank, len(rows) / _GROWTH):
            lower, kept = np.tril(factor[:, :count]), order[:count]
            fewer = solve_triangular(lower[:count].T, own[order] @ lower)
            if rms(table[:, kept] @ fewer - values) <= tolerance:
                by_piece[piece] = 0
                by_piece[piece, rows[kept]] = fewer
                break
            count = int(_GROWTH * count) + 1
    return by_piece
