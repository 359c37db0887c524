"""The indicator of a label, which is 1 there and 0 at the others, in the grid's basis."""

import numpy as np

from .._core.levels import Levels
from .._grid.basis import basis_values
from .._grid.tree import HALF_WIDTH, factor_holding, pack

Piece = tuple[int, int, float]  # the factor, degree and surplus of a function of the grid


def indicators(axis: int, labels: Levels) -> dict[int, list[Piece]]:
    """Return the pieces of each label's indicator, by its factor. The constant has degree 0.

    With B_ij the hat of label i at label j, the surpluses of indicator j are row j of B^-1.
    """
    positions = labels.positions
    is_knot = positions % HALF_WIDTH[1 : labels.depth + 1, None] == 0
    levels = np.where(positions == 0, 0, 1 + (~is_knot).sum(axis=0))
    factors = np.where(levels, factor_holding(np.array(axis), levels, positions), pack(axis, 0, 0))
    hats = basis_values(factors, np.ones_like(factors), positions)
    hats[levels == 0] = 1
    pieces = list(zip(factors.tolist(), np.minimum(levels, 1).tolist(), strict=True))
    return {
        factor: [(*pieces[i], float(row[i])) for i in np.flatnonzero(np.abs(row) > 1e-12)]
        for (factor, _), row in zip(pieces, np.linalg.inv(hats), strict=True)
    }
