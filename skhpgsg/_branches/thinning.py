"""Stand a few centres in for all rows of a piece, so that predictions are quick.

A ridge, or a piece that only adds a faint correction, is nearly of low rank.
"""

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular
from scipy.stats import qmc

from .._core.jit import Array
from .._core.norms import rms
from .prior import CURVED, Prior, Sites

_FITTED, _CHECKS = 768, 256  # points beside the rows
_MOST_CENTRES = 600  # more would take long to try
_GROWTH = 1.15  # of the number of centres, from one try to the next


def thinned_weights(prior: Prior, sites: Sites, weights: Array, tolerance: float) -> Array:
    """Return (n_pieces, n_sites) weights of the curved parts, each within an RMS tolerance."""
    by_piece = sites.loads * weights
    spread = (2.1 * qmc.Sobol(len(prior.bends), rng=0).random(_FITTED + _CHECKS) - 1.05).clip(-1, 1)
    for piece in np.flatnonzero(prior.variances[:, CURVED]).tolist():
        rows = np.flatnonzero(by_piece[piece])
        points = sites.points[rows]
        table = prior.curved_covariance(piece, np.vstack([points, spread]), points)
        if (fewer := _fewer_columns(table, by_piece[piece, rows], tolerance)) is not None:
            by_piece[piece] = 0
            by_piece[piece, rows[fewer[0]]] = fewer[1]
    return by_piece


def _fewer_columns(table: Array, weights: Array, tolerance: float) -> tuple[Array, Array] | None:
    """Return columns and weights that give about the same product, by least squares.

    The leading rows of the table are the covariances among its columns, and the last are checks.
    """
    values, size = table @ weights, len(weights)
    order, rank = lapack.dpstrf(table[:size], lower=True, tol=0)[1:3]
    order = order[: min(rank, int(size / _GROWTH), _MOST_CENTRES)] - 1
    upper = qr(np.column_stack([table[:, order], values])[:-_CHECKS], mode="r")[0]
    count = min(4, len(order))
    while 0 < count <= len(order):
        fewer = solve_triangular(upper[:count, :count], upper[:count, -1])
        misses = table[:, order[:count]] @ fewer - values
        if max(rms(misses), rms(misses[-_CHECKS:])) <= tolerance:
            return order[:count], fewer
        count = int(_GROWTH * count) + 1
    return None
