"""Space-filling points that test the learners, and confirm their claims of convergence."""

import sys

import numpy as np

from .._core.history import VALIDATION
from .._core.jit import Array
from .._refinement.learner import GridLearner
from .state import Batch, Problem

# A grid never learns these rows, so about sqrt(n) of them serve it throughout.
_PER_ROOT, _MOST, _FIRST_AT = 0.55, 256, 16
# Any other learner needs fresh ones in each batch. They also find what no model suspects.
_FRESH_SHARE, _LEAST_FRESH = 0.25, 3
# A feature on a share s of the region escapes n rows with the probability (1 - s)^n.
TO_CONFIRM, _TO_CONFIRM_IF_FLAT = 64, 192
_DWARFS = 1000.0  # a miss on a kink may well be 100 times the RMS error


def for_grid(n_knots: int) -> int:
    """Return how many held-out rows a grid of this size should have."""
    return min(int(_PER_ROOT * n_knots**0.5), _MOST) * (n_knots >= _FIRST_AT)


def n_due(problem: Problem, pending: Batch, n_knots: int, n_scattered: int) -> int:
    """Return how many to add to a batch that brings the grid to `n_knots`."""
    n_held_out = int(problem.history.is_held_out.sum()) + pending.n_for(VALIDATION)
    fresh = max(int(_FRESH_SHARE * n_scattered), _LEAST_FRESH) * (n_scattered > 0)
    return max(for_grid(n_knots) - n_held_out, fresh)


def to_confirm(problem: Problem) -> int:
    return _TO_CONFIRM_IF_FLAT if _is_flat(problem) else TO_CONFIRM


def most_at_once(problem: Problem) -> int:
    """Return how many rows may test a claim in one batch.

    All first knots may have one value by symmetry, as for a product around 0. The first other row
    shows that, so a constant is tested in batches that grow with the calls.
    """
    return max(len(problem.history) // 2, _LEAST_FRESH) if _is_flat(problem) else sys.maxsize


def _is_flat(problem: Problem) -> bool:
    return not problem.thresholds.spread.any()


def agreeing_rows(problem: Problem, residuals: Array) -> Array:
    """Return the longest run of latest space-filling rows whose RMS residual is in tolerance.

    `residuals` are the leaders', at the history's scattered rows.
    """
    history, rounding = problem.history, problem.thresholds.noise
    sizes = np.abs(residuals[history.is_space_filling][::-1])
    is_failure = np.isnan(history.values[history.space_filling[::-1]])
    with np.errstate(over="ignore"):
        squares = np.where(is_failure, 0, (sizes / np.maximum(problem.tolerance, rounding)) ** 2)
    agrees = (np.cumsum(squares, axis=0) <= np.cumsum(~is_failure, axis=0)).all(axis=1)
    length = int(np.flatnonzero(agrees).max(initial=-1)) + 1
    return history.space_filling[len(sizes) - length :]


def unforeseen_until(problem: Problem, grid: GridLearner) -> int:
    """Return the row after the last held-out one that dwarfs all that the surpluses show, or 0."""
    history = problem.history
    if not (grid.has_model and history.is_held_out.any()):
        return 0
    misses = np.abs(grid.residuals(history).sizes)
    is_unforeseen = (misses > np.maximum(_DWARFS * grid.errors, problem.thresholds.unit)).any(
        axis=1
    )
    return int(history.scattered[is_unforeseen & history.is_held_out].max(initial=-1)) + 1
