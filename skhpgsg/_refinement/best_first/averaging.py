"""Average the noise out of a finished grid.

An interpolant multiplies noise: with d inputs, that at the centre alone counts about d times. Least
squares on all calls, without the terms that only follow the noise, ends near or below it.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ..._core.blas import one_blas_thread
from ..._core.history import KNOWN
from ..._core.jit import Array
from ..._core.norms import rms
from ..builder import Builder

_MOST_WORK = 2500**3  # knots cubed, times noisy outputs
_SIGNIFICANT = 3.0  # a term's square over its variance, below which it fades away
_ROUNDS = 10
_FADED = 1e-4  # a term's prior variance, over the noise's


def averaged_surpluses(builder: Builder, noise: Array) -> Array:
    """Return the surpluses of the frozen grid, new for each output whose held-out rows gain."""
    (grid, at_knots), history = builder.freeze(), builder.searches.history
    rows, is_held_out = history.scattered, history.is_held_out
    surpluses, noisy = grid.surpluses.copy(), np.flatnonzero(noise)
    if len(surpluses) ** 3 * len(noisy) > _MOST_WORK or not is_held_out.any():
        return surpluses
    points = np.vstack([grid.knots(), history.points[rows]])
    misses = np.vstack([at_knots, history.values[rows]]) - grid.predict(points)
    basis = replace(grid, surpluses=np.eye(len(surpluses))).predict(points)
    worked = ~np.isnan(misses).any(axis=1)
    is_held_out = np.append(np.zeros(len(at_knots), bool), is_held_out)
    is_own = np.append(np.ones(len(at_knots), bool), history.origins[rows] != KNOWN)
    learnt, held_out = worked & is_own & ~is_held_out, worked & is_held_out
    with one_blas_thread():
        gram, pulls = basis[learnt].T @ basis[learnt], basis[learnt].T @ misses[learnt]
        for output in noisy:
            size, before = noise[output], misses[held_out, output]
            change = size * _shrinkage(gram, pulls[:, output] / size, surpluses[:, output] / size)
            if rms(before - basis[held_out] @ change) < rms(before):
                surpluses[:, output] += change
    return surpluses


def _shrinkage(gram: Array, pulls: Array, terms: Array) -> Array:
    """Return the change of the terms, each under a prior variance that MacKay's rule finds.

    The noise has deviation 1, and `pulls` is the basis times the present residuals.
    """
    variances, change = terms**2 + 1, -terms
    for _ in range(_ROUNDS):
        variances[0] = np.inf  # the constant
        kept = variances > _FADED
        change, precisions = np.where(kept, 0, -terms), 1 / variances[kept]
        factor, failed = lapack.dpotrf(gram[np.ix_(kept, kept)] + np.diag(precisions))
        if failed:
            return np.zeros(len(terms))
        wanted = (pulls - gram @ change)[kept] - precisions * terms[kept]
        change[kept] = lapack.dpotrs(factor, wanted)[0]
        root = lapack.dtrtri(factor)[0]
        determined = np.maximum(1 - precisions * np.vecdot(root, root), 1e-9)
        variances[kept] = (terms + change)[kept] ** 2 / (_SIGNIFICANT * determined)
    return change
