"""The model that a loop has arrived at: for each output, that of the learner in the lead."""

import numpy as np

from .._core.jit import Array
from .._core.norms import untested_error
from .._core.predictor import Predictor
from .._grid.deviation import Deviation
from .._grid.interpolant import Interpolant
from .._grid.predictor import GridPredictor
from .loop import Loop

_ERRORS_KEPT = 256  # behind the grid's deviation: more make it finer, and slower


def answer(loop: Loop) -> tuple[Predictor, Interpolant, Array]:
    """Return the predictor, the grid, and f at the grid's knots."""
    (grid, at_knots), history, state = loop.grid.builder.freeze(), loop.problem.history, loop.state
    errors = np.where(np.isfinite(state.errors[0]), state.errors[0], np.nan) + np.zeros(
        grid.n_outputs
    )
    # Without a test or a change in f, nothing is known but the size of its value.
    is_unknown = np.isnan(errors) & (loop.problem.thresholds.spread == 0)
    errors[is_unknown] = untested_error(grid.surpluses[0])[is_unknown]
    held_out = np.flatnonzero(history.is_held_out & (state.leaders == 0).any())[-_ERRORS_KEPT:]
    residuals = np.nan_to_num(loop.grid.residuals(history).sizes[held_out])
    points = history.points[history.scattered[held_out]]
    predictor: Predictor = GridPredictor(Deviation(grid, errors, points, residuals))
    for number, learner in enumerate(loop.others, 1):
        if (leads := state.leaders == number).any():
            predictor = learner.predictor(predictor, leads)
    return predictor, grid, at_knots
