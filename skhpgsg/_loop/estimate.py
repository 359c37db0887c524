"""The error estimate: what a learner expects, or what the rows that it has not learnt show."""

import numpy as np

from .._core.jit import Array
from .._core.learner import Learner
from .._core.norms import rms_of_numbers
from .state import Problem

_POOL = 512  # points that measure the rows' cells, or twice as many as there are rows
_MAX_WEIGHT = 3.0  # times a row's even share, so that none speaks for a region that has no rows


def estimate_error(problem: Problem, learner: Learner) -> Array:
    """Return, by output, the largest of three RMS errors; inf where none is known.

    1. The learner's own. A few rows tend to miss an error that sits on a kink.
    2. That at the held-out rows.
    3. That at all scattered rows. They gather where f is hard, or where the user has been, so
       each counts by the volume of its Voronoi cell.
    """
    history = problem.history
    if len(history.scattered) == 0:
        return learner.errors
    sizes, is_current = learner.residuals(history)
    errors = np.fmax(learner.errors, rms_of_numbers(sizes[is_current & history.is_held_out]))
    is_uneven = is_current & ~history.is_space_filling
    if (np.abs(sizes[is_uneven]) > errors).any():
        weights = _cell_volumes(problem)[is_current]
        total = weights.sum()
        if total > 0:
            at_rows = rms_of_numbers(sizes[is_current], weights / total)
            errors = np.maximum(errors, at_rows * np.sqrt(total))
    return errors


def _cell_volumes(problem: Problem) -> Array:
    """Return the share of the region that is nearest to each scattered row."""
    history, box = problem.history, problem.region.box
    rows = box.to_unit(history.points[history.scattered])
    pool, weights = problem.region.reference(max(_POOL, 1 << (2 * len(rows) - 1).bit_length()))
    squares = np.vecdot(rows, rows) / 2
    parts = np.array_split(box.to_unit(pool), 1 + len(pool) * len(rows) // 2**20)
    nearest = np.concatenate([(squares - part @ rows.T).argmin(axis=1) for part in parts])
    return np.minimum(np.bincount(nearest, weights, len(rows)), _MAX_WEIGHT / len(rows))
