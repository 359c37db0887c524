"""The RMS error of the grid, as its surpluses show it."""

import numpy as np

from ..._core.jit import Array
from ..._grid.tree import HALF_WIDTH, level_of
from ..table import FAILED, Columns
from ..weights import Weights, weight_of

_L2_NORMS = np.sqrt(np.append([1, 1 / 6], 8 / 15 * HALF_WIDTH[2:]))  # of a basis function, by level


def surplus_error(columns: Columns, latest: Array, weights: Weights) -> Array:
    knots = latest[latest > 0]
    children = columns.children[knots]
    has_children = (children > 0) & (columns.status[children] >= FAILED)
    knots = knots[~has_children.any(axis=(1, 2))]
    terms = columns.surpluses[knots] * basis_norms(columns.factors[knots], weights)[:, None]
    return np.hypot.reduce(terms, axis=0, initial=0.0)


def basis_norms(factors: Array, weights: Weights) -> Array:
    norms = _L2_NORMS[level_of(factors)]
    if not weights.is_even:
        norms *= weight_of(factors, weights.norms)
    return np.prod(norms, axis=1, where=factors != 0)
