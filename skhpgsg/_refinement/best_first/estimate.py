"""The RMS error of the grid, as its surpluses show it."""

from typing import NamedTuple

import numpy as np

from ..._core.jit import Array, kernel
from ..._grid.tree import HALF_WIDTH, child_of, level_of
from ..table import FAILED, Columns
from ..weights import Weights, weight_of

_L2_NORMS = np.sqrt(np.append([1, 1 / 6], 8 / 15 * HALF_WIDTH[2:]))  # of a basis function, by level
_OPEN_CELL = 0.45  # the error left in a cell, over its term: 1 at a jump, and 0.3 at a kink


class SurplusError(NamedTuple):
    """Two norms by output, of which the larger is the error.

    What the latest leaves changed is about as much as is left. And a cell that no line of knots
    has looked into may still hold a kink or a jump, so the largest term on such a cell counts.
    """

    of_leaves: Array
    of_open_cell: Array
    open_cells: Array  # (n_outputs, 2): that term's knot, and the factor of its missing child

    @classmethod
    def of(cls, columns: Columns, n_knots: int, latest: Array, weights: Weights) -> "SurplusError":
        is_latest, errors = np.zeros(n_knots, bool), np.zeros((2, columns.surpluses.shape[1]))
        is_latest[latest], cells = True, np.zeros((errors.shape[1], 2), np.int64)
        _sum_terms(columns, is_latest, weights.norms, errors, cells)
        return cls(errors[0], errors[1], cells)


@kernel
def _sum_terms(
    columns: Columns, is_latest: Array, norms: Array, errors: Array, cells: Array
) -> None:
    factors, sizes, _, _, status, _, children, _, _, _, surpluses = columns
    seen = {factors[0, 0]}
    for knot in range(len(is_latest)):
        for slot in range(sizes[knot] if status[knot] >= FAILED else 0):
            seen.add(factors[knot, slot])
    for knot in range(1, len(is_latest)):
        norm, is_leaf, n_open, open_factor = 1.0, True, 0.0, 0
        for slot in range(sizes[knot] if status[knot] >= FAILED else 0):
            factor, n_unseen = factors[knot, slot], 0.0
            norm *= _L2_NORMS[level_of(factor)] * weight_of(factor, norms)
            for side in range(min(level_of(factor), 2)):
                finer = child_of(factor, side)
                child = children[knot, slot, finer & 1]
                if child > 0 and status[child] >= FAILED:
                    is_leaf = False
                elif finer not in seen:  # a cell counts by its own mass
                    share = weight_of(finer, norms) / max(weight_of(factor, norms), 1e-300)
                    n_unseen += min(share, 1.0) ** 2
                    if n_unseen > n_open:
                        n_open, open_factor = n_unseen, finer
        for output in range(errors.shape[1] if status[knot] >= FAILED else 0):
            term = norm * abs(surpluses[knot, output])
            if _OPEN_CELL * term * np.sqrt(n_open / 2) > errors[1, output]:
                errors[1, output] = _OPEN_CELL * term * np.sqrt(n_open / 2)
                cells[output, 0], cells[output, 1] = knot, open_factor
            if is_leaf and is_latest[knot]:
                errors[0, output] = np.hypot(errors[0, output], term)


def basis_norms(factors: Array, weights: Weights) -> Array:
    norms = _L2_NORMS[level_of(factors)]
    if not weights.is_even:
        norms *= weight_of(factors, weights.norms)
    return np.prod(norms, axis=1, where=factors != 0)
