"""The data of what lies around a predictor: the user's units, levels, bounds and constraints."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.axes import Axes
from .._core.jit import Array
from .._core.levels import Levels
from .._core.predictor import Predictor
from .._domain.constraints import MAX_HALVINGS, MAX_PROJECTIONS, OVERSHOOT, ROUNDING, Constraints
from .._plateaus.predictor import PlateauPredictor
from .grid import write_grid
from .predictors import write_predictor
from .source import Record, Source


class Exported(NamedTuple):
    """All that the files say about a fitted model."""

    predictor: Predictor
    axes: Axes
    tolerant_bounds: tuple[Array, Array]
    level_rounding: float  # relative: a number so near a level that is not whole is that level
    constraints: Constraints | None
    logs: Array
    out_of_bounds: str
    input_names: Sequence[str] | None
    output_names: Sequence[str] | None
    errors: Array


def write_surrogate(source: Source, model: Exported) -> Record:
    n_inputs, constraints = len(model.axes.low), model.constraints
    logarithmic = np.flatnonzero(model.logs).tolist()
    source.reserve(N_INPUTS=n_inputs, N_OUTPUTS=len(model.logs), MAX_CONSTRAINTS=1)
    return source.record(
        "Surrogate",
        inputs=[_write_input(source, model, axis) for axis in range(n_inputs)],
        constraints=constraints and _write_constraints(source, constraints),
        predictor=write_predictor(source, model.predictor),
        clips=model.out_of_bounds == "clip",
        refuses=model.out_of_bounds == "raise",
        n_logarithms=model.logs.sum(),
        logarithms=[_write_log(source, model.predictor, output) for output in logarithmic],
    )


def _write_input(source: Source, model: Exported, axis: int) -> Record:
    axes, curve, levels = model.axes, model.axes.curves[axis], model.axes.levels.get(axis)
    if curve.kind not in ("linear", "log", "asinh"):
        raise NotImplementedError(
            f"export has no C code for an input on the scale {curve.kind!r}. Nothing was written. "
            "Keep the model with joblib.dump."
        )
    values, positions = (np.empty(0), np.empty(0)) if levels is None else _passed_as(levels)
    low, high = (axes.low[axis], axes.high[axis]) if levels is None else values[[0, -1]]
    lowest, highest = (
        (each[axis] for each in model.tolerant_bounds) if levels is None else (low, high)
    )
    has_breakpoint = not np.isnan(axes.breakpoints[axis])
    return source.record(
        "Input",
        low=low,
        high=high,
        lowest=lowest,
        highest=highest,
        width=high - low if levels else axes.box.high[axis] - axes.box.low[axis],
        is_log=curve.kind == "log",
        is_asinh=curve.kind == "asinh",
        origin=curve.origin,
        scale=curve.scale,
        breakpoint=axes.breakpoints[axis] if has_breakpoint else np.inf,
        mapped_breakpoint=axes.box.breakpoints[axis] if has_breakpoint else np.inf,
        n_levels=len(values),
        is_ordered=levels is not None and levels.is_ordered,
        levels=values,
        tolerances=np.where(values == np.floor(values), 0, model.level_rounding * np.abs(values)),
        positions=positions,
    )


def _passed_as(levels: Levels) -> tuple[Array, Array]:
    """Return the increasing numbers that stand for the levels in C, and their positions."""
    values = levels.codes if levels.is_numeric else np.arange(len(levels), dtype=np.float64)
    return np.sort(values), levels.positions[np.argsort(values)]


def _write_constraints(source: Source, constraints: Constraints) -> Record:
    source.reserve(MAX_CONSTRAINTS=len(constraints.slack))
    return source.record(
        "Constraints",
        n_linear=len(constraints.limits),
        n_entries=len(constraints.slack),
        max_steps=MAX_PROJECTIONS,
        max_halvings=MAX_HALVINGS,
        rounding=ROUNDING,
        overshoot=OVERSHOOT,
        matrix=constraints.matrix,
        limits=constraints.limits,
        slack=constraints.slack,
        grid=constraints.grid and write_grid(source, constraints.grid),
    )


def _write_log(source: Source, predictor: Predictor, output: int) -> Record:
    levels = user_levels = np.empty(0)
    if isinstance(predictor, PlateauPredictor):
        own = predictor.plateaus.outputs == output
        levels, user_levels = predictor.plateaus.levels[own], predictor.plateaus.user_levels[own]
    return source.record(
        "Logarithm", output=output, n_levels=len(levels), levels=levels, user_levels=user_levels
    )
