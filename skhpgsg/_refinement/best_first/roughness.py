"""Measure noise along lines, where it differs from structure that the grid has yet to resolve.

Over a short enough distance an oscillation is smooth, and a kink is all but straight. *White* noise
is rough however short the distance. *Stepwise* noise, from rounding or from a solver whose steps
change, puts many small jumps on a line, where a model's own jumps are few or large.
"""

from collections.abc import Callable

import numpy as np

from ..._core.budget import Steps
from ..._core.jit import Array
from ..._core.norms import rms

# Takes points of [-1, 1]^d and returns their values, with NaN beyond the budget.
Sample = Callable[[Array], Steps[Array]]

HAIR = 1e-6  # of the way to the centre
_LINE_CELLS, _SUSPECTS = 64, 5  # a line's cells, and how many of them are searched for a jump
_CELLS, _ZOOMS = 8, 3  # so waves down to about 1e-4 of the box are not noise
_FADED = 0.2  # a jump keeps its size as the cells shrink. A kink loses 7/8 in a zoom, a cusp in two
STEPS_PER_DEVIATION = np.sqrt(12)  # as in rounding


def white_noise(sample: Sample, points: Array, values: Array, count: int) -> Steps[Array]:
    """Return each output's deviation about a straight line, from `count` calls by each point."""
    beside = points[:, None] * (1 - HAIR * np.arange(1, count + 1)[:, None] / (count + 1))
    more = yield from sample(beside.reshape(-1, points.shape[1]))
    lines = np.hstack([values[:, None], more.reshape(len(points), count, -1)])
    bends = np.diff(lines, 2, axis=1).reshape(-1, values.shape[1])
    return rms(bends[~np.isnan(bends[:, 0])]) / np.sqrt(6)


def jumps(sample: Sample, start: Array, end: Array, lead: int) -> Steps[Array]:
    """Search a line where the `lead` output is roughest. Return the jumps by place and output.

    An entry is 0 where no jump was found.
    """
    places = (np.arange(_LINE_CELLS + 1) + 0.5) / (_LINE_CELLS + 1)
    values = yield from sample(start + places[:, None] * (end - start))
    # By how much each cell's rise differs from the cubic through those of its four neighbours.
    spikes = np.nan_to_num(np.abs(np.diff(values, 5, axis=0)) / 6)
    rises = np.diff(values, axis=0)
    cells = _peaks(spikes[:, lead] * (rises[2:-2, lead] != 0))
    sizes, cells = [spikes[cells]], cells + 2
    left, width = places[cells], places[1] - places[0]
    ends = np.stack([values[cells], values[cells + 1]], axis=1)

    for zoom in range(1, _ZOOMS + 1):
        if len(left) == 0:
            return sizes[0]
        width /= _CELLS
        inner = (left[:, None] + width * np.arange(1, _CELLS)).reshape(-1, 1)
        found = yield from sample(start + inner * (end - start))
        zoomed = np.hstack([ends[:, :1], found.reshape(len(left), _CELLS - 1, -1), ends[:, 1:]])
        size, which = _largest_jumps(np.nan_to_num(np.diff(zoomed, axis=1)))
        lasts = (size > _FADED * sizes[max(zoom - 2, 0)]) & ~np.isnan(zoomed).any(axis=1)
        rows, which = np.flatnonzero(lasts[:, lead]), which[lasts[:, lead], lead]
        sizes = [each[rows] for each in (*sizes, size * lasts)]
        ends = np.stack([zoomed[rows, which], zoomed[rows, which + 1]], axis=1)
        left, cells, zoomed = left[rows] + width * which, cells[rows], zoomed[rows]

    # An output that is rounded too has its jumps elsewhere: it is flat here, in a cell that rises.
    rounded = (np.ptp(zoomed, axis=1) == 0) & (rises[cells] != 0)
    deviations = rms(spikes) * 6 / np.sqrt(252)
    return np.where(rounded, STEPS_PER_DEVIATION * deviations, sizes[-1])


def _peaks(spikes: Array) -> Array:
    """Return the cells of the largest spikes. A jump also raises two on either side."""
    spikes, cells = spikes.copy(), []
    for _ in range(_SUSPECTS):
        if spikes[cell := int(spikes.argmax())] > 0:
            cells.append(cell)
            spikes[max(cell - 2, 0) : cell + 3] = 0
    return np.array(cells, np.int64)


def _largest_jumps(rises: Array) -> tuple[Array, Array]:
    """Find the rise that a parabola through the others misses most, by line and output.

    Returns by how much, and which. A cell that does not rise at all holds no jump.
    """
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, _CELLS), 3))[0]
    projection = np.eye(_CELLS) - basis @ basis.T
    misses, shares = np.abs(projection @ rises) * (rises != 0), np.diag(projection)[:, None]
    cells = (misses / np.sqrt(shares)).argmax(axis=1)
    return np.take_along_axis(misses / shares, cells[:, None], axis=1)[:, 0], cells
