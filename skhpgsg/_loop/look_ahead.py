"""Tell whether a grid would pay, before it gets any call."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from .._core.axes import Axes
from .._core.box import Box
from .._core.jit import Array
from .._core.norms import rms
from .._core.settings import Settings
from .._refinement.builder import Builder
from . import allocation
from .learners import Learners
from .state import Problem, State

Refiner = Callable[[Callable[[Array], Array], Axes, Box, Settings, int], Builder]

_MIN_ROWS = 100  # a model of fewer is too poor a stand-in for f
_OUTPUTS, _POOL = 8, 2048  # more are surer, and slower


def look_ahead(problem: Problem, state: State, learners: Learners, refine_on: Refiner) -> Array:
    """Foresee the grid's errors after more calls, by refining one on a model in place of f.

    That costs no call. It is a guide down to about a quarter of the model's own error.
    """
    errors = state.errors
    foreseen = np.full(errors.shape[1], np.inf)
    number = np.bincount(errors[1:].argmin(0)).argmax()
    outputs = np.flatnonzero(np.isfinite(errors[1 + number]) & (state.leaders > 0))
    is_due = problem.history.worked.sum() >= _MIN_ROWS and allocation.is_behind(problem)
    if len(outputs) == 0 or not (is_due and problem.region.is_whole):
        return foreseen
    some, model = outputs[:: ceil(len(outputs) / _OUTPUTS)], learners.others[number]
    n_calls = allocation.HORIZON * allocation.n_scattered_calls(problem)
    box, settings = learners.grid.builder.box, replace(problem.settings, w_max=np.zeros(1))
    grid = refine_on(lambda X: model.predict(X, some), problem.history.axes, box, settings, n_calls)
    if grid.has_values:
        pool, weights = problem.region.reference(_POOL)
        misses = model.predict(pool, some) - grid.predict_unit(box.to_unit(pool))
        # The pool misses an error that lies in a thin sheet at a jump, but the surpluses show it.
        ratios = np.fmax(rms(misses, weights), grid.errors)
        ratios /= np.maximum(errors[1 + number, some], 1e-300)
        ratios = ratios if len(some) == len(outputs) else np.median(ratios)
        foreseen[outputs] = errors[1 + number, outputs] * ratios
    return foreseen
