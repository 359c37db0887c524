"""Foresee what the grid would make of more calls, by refining one on the branch models."""

from dataclasses import replace

import numpy as np

from .._core.budget import Budget
from .._core.jit import Array
from .._core.ledger import Ledger
from .._core.norms import rms
from .._refinement.builder import Builder
from .arena import Arena
from .standing import Standing


def rehearsed_errors(arena: Arena, now: Standing, builder: Builder, n_calls: int) -> Array:
    """Return, per output, the RMS distance of a grid of so many calls from the branch model.

    It is a guide down to about a quarter of the model's own error, which blurs what lies below.
    """
    box = arena.box

    def stand_in(points: Array) -> Array:
        values = builder.predict_unit(box.to_unit(points))
        for output, surface in enumerate(now.surfaces):
            if surface is not None:
                values[:, output] = surface.predict(arena.frame.to_unit(points))
        return values

    ledger, settings = Ledger(box.n_inputs), replace(arena.settings, max_evals=n_calls)
    grid = type(builder)(box, settings, Budget(ledger, n_calls))
    for points in grid.refine():
        ledger.record(points, stand_in(points))
    pool, weights = arena.pool(now)
    errors = rms(stand_in(pool) - grid.predict_unit(box.to_unit(pool)), weights)
    return np.asarray(errors)
