"""Which learner gets the next calls, for each output."""

from collections.abc import Sequence

import numpy as np

from .._core.history import ACQUIRED, GRID
from .._core.jit import Array
from .._core.learner import ScatteredLearner
from .._core.tolerance import in_units
from .._refinement.learner import GridLearner
from .learners import Learners
from .state import Batch, Problem, State

# The look-ahead refines a grid with so many times the scattered calls. Begun any later, the real
# one could not catch up with a plain grid.
HORIZON = 3
_PROMISING = 0.45  # that grid's error over the leader's, which will gain from those calls too
_NOISY = 3.0  # tolerances: a smaller nugget may well stand for a feature that more rows resolve
_AHEAD = 0.3  # of the rows: the largest batch beside calls in flight. Less adapts more often
_LATELY = 3  # batches


def allocate(
    problem: Problem, state: State, grid: GridLearner, others: Sequence[ScatteredLearner]
) -> Array:
    """Return (n_learners, n_outputs) needs: an output's error over its threshold, or else 0.

    An output is served by the best learner of scattered rows. It goes to the grid if that leads,
    or is foreseen to, or if the other has levelled off above the tolerance. Within it, none is.
    """
    needs = np.zeros(state.errors.shape)
    if grid.is_seeking_breakpoints or not others or not problem.history.worked.any():
        needs[int(bool(others) and not grid.is_seeking_breakpoints)] = 1
        return needs
    errors, tolerance, outputs = state.least_errors, problem.tolerance, np.arange(len(needs.T))
    best = state.errors[1:].argmin(axis=0)
    floors = np.array([each.floors for each in others])[best, outputs]
    is_able = np.array([each.can_grow for each in others])[best]
    before = state.progress[-2][2] if len(state.progress) > 1 else np.inf
    is_able &= (tolerance == 0) | (floors < _NOISY * tolerance) | (errors < before / 2)
    grid_leads = (state.leaders == 0) & grid.builder.has_begun
    # A model that has just been surprised lacks a feature of f, and so flatters the grid.
    lately = np.fmin.reduce([errors, *(step[2] for step in state.progress[-_LATELY:])])
    is_promising = (state.foreseen < _PROMISING * lately) & is_behind(problem)
    to_grid = ~is_able | grid_leads | is_promising
    if grid.verdict in ("q_max", "resolution"):
        to_grid &= ~is_able | grid_leads
    is_settled = ~grid_leads & (errors <= np.maximum(tolerance, problem.thresholds.noise))
    sizes = np.nan_to_num(in_units(errors, problem.thresholds.unit)).clip(1e-30)
    needs[np.where(to_grid, 0, 1 + best), outputs] = sizes * ~is_settled
    return needs


def batch_sizes(
    problem: Problem, learners: Learners, needs: Array, pending: Batch, least: int
) -> Array:
    """Return each learner's own size times its share of the outputs, and `least` in all."""
    shares = (needs > 0).sum(axis=1) / max(np.count_nonzero(needs), 1)
    sizes = shares * [each.batch_size for each in learners]
    if pending.size:
        sizes = np.minimum(sizes, len(problem.history) * _AHEAD + (sizes > 0))
    return np.asarray(np.ceil(sizes * max(least / max(sizes.sum(), 1), 1)), np.int64)


def n_scattered_calls(problem: Problem) -> int:
    return int(np.count_nonzero(problem.history.origins >= ACQUIRED))


def is_behind(problem: Problem) -> bool:
    """Say whether the grid has had too few calls to show what it can do."""
    n_knots = np.count_nonzero(problem.history.origins == GRID)
    return bool(n_knots < (HORIZON - 1) * n_scattered_calls(problem))
