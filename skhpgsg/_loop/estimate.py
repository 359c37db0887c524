"""The error estimate: what a learner expects, or what the rows that it has not learnt show."""

import numpy as np

from .._core.history import EARLIER
from .._core.jit import Array
from .._core.learner import Learner
from .._core.norms import rms_of_numbers
from .state import Problem
from .validation import TO_CONFIRM

_POOL = 512  # points that measure the rows' cells, or twice as many as there are rows
_HIDDEN_KINK = 0.1  # the RMS error that one leaves in a coarse grid, over the range of f
_MAX_WEIGHT = 3.0  # times a row's even share, so that none speaks for a region that has no rows


def estimate_error(problem: Problem, learner: Learner) -> Array:
    """Return, by output, the largest of three RMS errors; inf where none is known.

    1. The learner's own. A few rows tend to miss an error that sits on a kink.
    2. That at the held-out rows, or at all space-filling ones if a learner misses even those that
       it has steered by.
    3. That at all scattered rows. They gather where f is hard, or where the user has been, so
       each counts by the volume of its Voronoi cell.
    """
    history = problem.history
    # A published refinement has no estimate, and an earlier fit's rows may be its own knots.
    is_blind = np.isnan(learner.errors).all() and not history.is_space_filling.any()
    if len(history.scattered) == 0 or is_blind:
        return learner.errors
    sizes, is_current = learner.residuals(history)
    errors = learner.errors
    for rows in (history.is_held_out, history.is_space_filling):
        errors = np.fmax(errors, rms_of_numbers(sizes[is_current & rows]))
    is_uneven = is_current & ~history.is_space_filling
    if (np.abs(sizes[is_uneven]) > errors).any():
        weights = _cell_volumes(problem)[is_current]
        total = weights.sum()
        if total > 0:
            at_rows = rms_of_numbers(sizes[is_current], weights / total)
            errors = np.maximum(errors, at_rows * np.sqrt(total))
    return errors


def unless_by_accident(problem: Problem, errors: Array) -> Array:
    """Return the grid's errors, allowing for a kink that runs through knots and between rows.

    On linear pieces the surpluses vanish, and so do most residuals. If such a kink spoils half of
    the region, n rows all miss it with the probability 2^-n. Without rows nothing is known.
    """
    n_rows, thresholds = int(problem.history.is_space_filling.sum()), problem.thresholds
    if n_rows == 0 and EARLIER not in problem.history.origins:
        return np.full(len(errors), np.inf)
    if n_rows >= TO_CONFIRM or problem.region.box.n_inputs == 1:  # only an oblique kink can hide
        return errors
    hidden = _HIDDEN_KINK * thresholds.spread * 0.5 ** (n_rows / 2)
    return np.where(errors <= thresholds.rounding, np.maximum(errors, hidden), errors)


def _cell_volumes(problem: Problem) -> Array:
    """Return the share of the region that is nearest to each scattered row."""
    history, box = problem.history, problem.region.box
    rows = box.to_unit(history.points[history.scattered])
    pool, weights = problem.region.reference(max(_POOL, 1 << (2 * len(rows) - 1).bit_length()))
    squares = np.vecdot(rows, rows) / 2
    parts = np.array_split(box.to_unit(pool), 1 + len(pool) * len(rows) // 2**20)
    nearest = np.concatenate([(squares - part @ rows.T).argmin(axis=1) for part in parts])
    return np.minimum(np.bincount(nearest, weights, len(rows)), _MAX_WEIGHT / len(rows))
