"""The attributes that a fit leaves on its estimator, and their shapes."""

from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.predictor import Predictor
from .._grid.interpolant import Interpolant
from .._tables.coverage import Coverage
from .._tables.extrapolation import extrapolation_of
from .bounds import Names
from .domain import Domain


def describe_fit(
    predictor: Predictor,
    grid: Interpolant,
    values: Array,
    domain: Domain,
    logs: Array,
    names: tuple[Names, Names],
    history: dict[str, Array],
    step: int = -1,
    coverage: Coverage | None = None,
) -> dict[str, Any]:
    """Return the attributes that every kind of fit has.

    `names` are those of the inputs and of the outputs. `step` of the history gave this model.
    """
    errors = history["error_estimate"]
    labelled = zip(("feature_names_in_", "output_names_"), names, strict=True)
    return {
        "_predictor": predictor,
        "_interpolant": grid,
        "_values": values,
        "_domain": domain,
        "_logs": logs,
        "_own_share": 1.0,
        "_coverage": coverage,
        **shortcuts(predictor, domain, logs, coverage),
        "outliers_": np.empty(0, np.int64),
        "n_features_in_": grid.box.n_inputs,
        **{key: np.array(each, dtype=object) for key, each in labelled if each is not None},
        "error_estimate_": by_last_axis(errors[step].copy()),
        "history_": history | {"error_estimate": by_row(errors)},
    }


def shortcuts(
    predictor: Predictor, domain: Domain, logs: Array, coverage: Coverage | None
) -> dict[str, Any]:
    """Return what `predict` needs at every call, and a dump leaves out."""
    inside = domain.tolerant_bounds(), domain.tolerant_bounds(single_precision=True)
    return {
        "_inside": inside,
        "_is_plain": not (domain.axes.curved or domain.constraints or logs.any()),
        "_extrapolation": extrapolation_of(predictor, coverage),
    }


def by_row(table: Array) -> Array:
    return table[:, 0] if table.shape[1] == 1 else table


def by_last_axis(table: Array) -> float | Array:
    if table.shape[-1] > 1:
        return table
    return table[..., 0] if table.ndim > 1 else float(table[0])
