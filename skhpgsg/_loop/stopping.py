"""When a fit ends, and why."""

from collections.abc import Callable

import numpy as np

from .._core.history import EXPLORATION, VALIDATION
from .._core.jit import Array
from .._core.settings import StopReason
from .._refinement.learner import GridLearner
from . import validation
from .state import Batch, Problem, State


def claimed(problem: Problem, needs: Array, grid: GridLearner) -> StopReason | None:
    """Return the reason to stop when no learner wants a call, or None to explore instead."""
    if needs[0].any():
        return None if grid.verdict == "max_evals" else grid.verdict
    return None if needs.any() or problem.settings.spends_budget else "w_max"


def evidence_lacking(
    problem: Problem, reason: StopReason, misses: Array, pending: Batch
) -> tuple[int, int]:
    """Return how many space-filling rows a claim lacks, and the row before which they refute it.

    Convergence needs a run of rows that agree. Any other reason needs as many to have been tried.
    """
    history = problem.history
    n_wanted = (
        validation.to_confirm(problem) - pending.n_for(VALIDATION) - pending.n_for(EXPLORATION)
    )
    if reason != "w_max":
        return n_wanted - int(history.is_space_filling.sum()), 0
    agreeing = validation.agreeing_rows(problem, misses)
    refuting = np.setdiff1d(history.scattered[history.is_held_out], agreeing)
    return n_wanted - len(agreeing), int(refuting.max(initial=-1)) + 1


def at_budget(
    problem: Problem, state: State, grid: GridLearner, misses: Callable[[], Array]
) -> StopReason:
    """Return the reason once the budget is spent. Half of the evidence then confirms a claim."""
    if problem.settings.refinement != "best_first" and len(state.errors) == 1:
        return grid.verdict or "max_evals"
    if not state.is_confirming:
        return "max_evals"
    is_within = (state.least_errors <= problem.tolerance) | (state.leaders == 0)
    n_agreeing = len(validation.agreeing_rows(problem, misses()))
    is_confirmed = is_within.all() and 2 * n_agreeing >= validation.to_confirm(problem)
    return "w_max" if is_confirmed else "max_evals"
