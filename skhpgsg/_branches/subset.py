"""Stand a few centres in for all rows of a component, so that predictions are quick.

This is a subset of regressors (GPML section 8.3.1). A pivoted Cholesky factorisation orders the
centres, and their coefficients are fitted to the full posterior mean by least squares. A ridge, or
a component that only adds a faint correction, is nearly of low rank and needs few.
"""

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular
from scipy.stats import qmc

from .._core.jit import Array
from .._core.norms import rms
from .process.prior import CURVED, Functionals, Prior

_FITTED, _CHECKS = 768, 256  # points beside the rows
_MOST_CENTRES = 600  # more would take long to try
_GROWTH = 1.15  # of the number of centres, from one try to the next


def subset_of_regressors(
    prior: Prior, functionals: Functionals, alpha: Array, tolerance: float
) -> Array:
    """Return alpha for each component's curved part, mostly 0, within an RMS tolerance."""
    by_component = functionals.loadings * alpha
    spread = (2.1 * qmc.Sobol(len(prior.warps), rng=0).random(_FITTED + _CHECKS) - 1.05).clip(-1, 1)
    for component in np.flatnonzero(prior.variances[:, CURVED]).tolist():
        rows = np.flatnonzero(by_component[component])
        points = functionals.points[rows]
        table = prior.curved_covariance(component, np.vstack([points, spread]), points)
        if (fewer := _fewer_columns(table, by_component[component, rows], tolerance)) is not None:
            by_component[component] = 0
            by_component[component, rows[fewer[0]]] = fewer[1]
    return by_component


def _fewer_columns(table: Array, alpha: Array, tolerance: float) -> tuple[Array, Array] | None:
    """Return columns and coefficients that give about the same product, by least squares.

    The leading rows of the table are the covariances among its columns, and the last are checks.
    """
    values, size = table @ alpha, len(alpha)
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
