"""The RMS error of the grid, as its surpluses show it."""

import numpy as np

from ..._core.jit import Array, kernel
from ..._grid.tree import HALF_WIDTH, level_of
from ..table import FAILED, Columns
from ..weights import Weights, weight_of

_L2_NORMS = np.sqrt(np.append([1, 1 / 6], 8 / 15 * HALF_WIDTH[2:]))  # of a basis function, by level
_OPEN_CELL = 0.6  # the error left in a cell, over its term: 1 at a jump, and 0.3 at a kink


def surplus_error(columns: Columns, n_knots: int, latest: Array, weights: Weights) -> Array:
    """Return, by output, the larger of two norms.

    What the `latest` leaves changed is about as much as is left. And a cell that lacks a child may
    still hold a kink or a jump, however long ago it was refined, so the largest such term counts.
    """
    is_latest, errors = np.zeros(n_knots, bool), np.zeros((2, columns.surpluses.shape[1]))
    is_latest[latest] = True
    _sum_terms(columns, is_latest, weights.norms, errors[0], errors[1])
    return np.asarray(errors.max(axis=0))


@kernel
def _sum_terms(
    columns: Columns, is_latest: Array, norms: Array, leaves: Array, cells: Array
) -> None:
    factors, sizes, _, _, status, _, children, _, _, _, surpluses = columns
    for knot in range(1, len(is_latest)):
        norm, is_leaf, n_open = 1.0, True, 0
        for slot in range(sizes[knot] if status[knot] >= FAILED else 0):
            level, n_children = level_of(factors[knot, slot]), 0
            norm *= _L2_NORMS[level] * weight_of(factors[knot, slot], norms)
            for child in children[knot, slot]:
                n_children += child > 0 and status[child] >= FAILED
            is_leaf &= n_children == 0
            if level > 1 or sizes[knot] == 1:
                n_open = max(n_open, min(level, 2) - n_children)
        for output in range(len(leaves) if status[knot] >= FAILED else 0):
            term = norm * abs(surpluses[knot, output])
            cells[output] = max(cells[output], _OPEN_CELL * term * np.sqrt(n_open / 2))
            if is_leaf and is_latest[knot]:
                leaves[output] = np.hypot(leaves[output], term)


def basis_norms(factors: Array, weights: Weights) -> Array:
    norms = _L2_NORMS[level_of(factors)]
    if not weights.is_even:
        norms *= weight_of(factors, weights.norms)
    return np.prod(norms, axis=1, where=factors != 0)
