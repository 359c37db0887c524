"""Group rows into blocks of neighbours, so that each block lies outside most terms' supports."""

import numpy as np

from .._core.jit import Array
from .atoms import AXIS, START, STOP


def split_rows(unit: Array, shapes: Array, terms: Array, size: int) -> list[Array]:
    """Return blocks of at most `size` rows. A term is a row of atoms, padded with -1.

    Each cell is halved along the axis on which the most of its terms lie within one half.
    """
    numbers, places = np.nonzero(terms >= 0)
    used = shapes[terms[numbers, places]]
    axes, columns = np.unique(used[:, AXIS].astype(np.int64), return_inverse=True)
    supports = np.tile([[-1.0], [1.0]], (len(terms), 1, len(axes)))
    supports[numbers, :, columns] = used[:, [START, STOP]].clip(-1, 1)

    blocks: list[Array] = []
    cells = [(np.arange(unit.shape[1]), supports, np.tile([[-1.0], [1.0]], len(axes)))]
    while cells:
        rows, supports, cell = cells.pop()
        narrower = (supports[:, 1] - supports[:, 0] < cell[1] - cell[0]).sum(axis=0)
        if len(rows) > size and narrower.any():
            column = narrower.argmax()
            middle = cell[:, column].mean()
            is_above = unit[axes[column], rows] >= middle
            above, below = cell.copy(), cell.copy()
            above[0, column] = below[1, column] = middle
            cells.append((rows[is_above], supports[supports[:, 1, column] > middle], above))
            cells.append((rows[~is_above], supports[supports[:, 0, column] < middle], below))
        elif blocks and len(blocks[-1]) + len(rows) <= size:
            blocks[-1] = np.append(blocks[-1], rows)
        elif len(rows):
            blocks += np.array_split(rows, -(-len(rows) // size))
    return blocks
