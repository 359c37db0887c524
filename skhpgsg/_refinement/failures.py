"""Stand-in surpluses for knots at which f failed.

Such a knot keeps its basis function, because its descendants need it. Any surplus there
interpolates the other knots equally well, but a poor one leaves a spike, and refinement would
chase that spike for ever. The stand-ins are those that make the whole surrogate smoothest: they
minimise the sum of squared surpluses, with more weight on finer levels.
"""

import numpy as np
from scipy import linalg

from .._core.jit import Array
from .surpluses import compute_surpluses
from .table import FAILED, KnotTable

_WEIGHT_PER_LEVEL = 4.0  # a smooth function's surpluses fall at least this fast
_MAX_WEIGHTED_LEVEL = 20
_MAX_GROUPS = 8  # of outputs that fail alike; any others keep a surplus of 0
_BLOCK, _MAX_BLOCKS, _MAX_ENTRIES = 256, 3, 1 << 24


def smooth_over_failures(table: KnotTable, knots: Array, p_max: int) -> None:
    """Adjust the failed knots among `knots`, which are all with a value, sorted by level sum."""
    columns = table.columns
    failed = np.isnan(columns.values[knots]) | (columns.status[knots] == FAILED)[:, None]
    groups = np.unique(np.packbits(failed, axis=0), axis=1, return_inverse=True)[1].ravel()
    for group in np.argsort(-np.bincount(groups), kind="stable")[:_MAX_GROUPS]:
        outputs = np.flatnonzero(groups == group)
        _smooth(table, knots, knots[failed[:, outputs[0]]], outputs, p_max)


def _smooth(table: KnotTable, knots: Array, failed: Array, outputs: Array, p_max: int) -> None:
    columns, values = table.columns, np.zeros((table.size, 1))
    values[failed] = np.nan
    has_descendants = np.isin(failed, columns.parents[knots][columns.factors[knots] != 0])
    failed = failed[has_descendants]
    weights = _WEIGHT_PER_LEVEL ** np.minimum(columns.level_sums[knots], _MAX_WEIGHTED_LEVEL)
    size = max(1, min(_BLOCK, _MAX_ENTRIES // table.size))
    for first in range(0, min(len(failed), _MAX_BLOCKS * size), size):
        block = failed[first : first + size]
        # What a unit surplus at each failed knot does to all surpluses, the values held fixed.
        response = np.zeros((table.size, len(block)))
        response[block, np.arange(len(block))] = 1
        unloaded = columns._replace(values=values + np.zeros_like(response), surpluses=response)
        compute_surpluses(unloaded, table.index, knots, p_max)

        system = response[knots] * weights[:, None]
        own = np.ix_(knots, outputs)
        targets = columns.surpluses[own] * (weights * (knots > 0))[:, None]  # f's offset is free
        lengths = np.linalg.norm(system, axis=0)
        steps = linalg.lstsq(system / lengths, targets, lapack_driver="gelsy")[0]
        columns.surpluses[own] -= response[knots] @ (steps / lengths[:, None])
