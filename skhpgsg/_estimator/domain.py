"""Read what the user says about the inputs: bounds, breakpoints and distributions."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from scipy.stats import rv_continuous, rv_histogram

from .._analysis.measures import mass_inside
from .._core.box import Box
from .._core.jit import Array, frozen
from .._grid.tree import MAX_INPUTS
from ..exceptions import TruncationWarning
from .parameters import is_auto

Names = Sequence[str] | Array | None

_FLOAT32, _FLOAT64 = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
_MAX_FORGIVEN = 1e-3  # of the width, for doubles that may once have been float32
_MIN_MASS, _NOTICEABLE_MASS = 1e-12, 0.01


def check_n_inputs(n_inputs: int) -> None:
    if n_inputs > MAX_INPUTS:
        raise ValueError(
            f"There are {n_inputs} inputs, and the limit is {MAX_INPUTS}. Select or combine "
            "inputs first."
        )


def read_bounds(bounds: Any, n_columns: int | None, columns: Names) -> tuple[Array, Array, Names]:
    """Return low, high and the feature names. X, if there is one, has `n_columns` `columns`."""
    names = columns
    if isinstance(bounds, Mapping):
        if not all(isinstance(name, str) for name in bounds):
            raise ValueError(f"The keys of bounds must be feature names, got {list(bounds)}.")
        names = list(bounds) if columns is None else columns
        if set(names) != set(bounds):
            raise ValueError(
                f"bounds names {list(bounds)}, but X has the columns {list(names)}. Use the same."
            )
        bounds = [bounds[name] for name in names]
    elif isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    try:
        pairs = np.array(bounds, dtype=np.float64) if not np.iscomplexobj(bounds) else np.empty(0)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) == 0:
        raise ValueError(
            "bounds must hold one (low, high) pair of numbers per input, such as "
            f"[(0, 1), (10, 50)], got {bounds!r:.200}."
        )
    check_n_inputs(len(pairs))
    if n_columns is not None and len(pairs) != n_columns:
        raise ValueError(
            f"bounds has {len(pairs)} pairs, but X has {n_columns} columns. Give one pair per "
            "column. A search slices bounds that are as long as X: then score on more rows."
        )
    for axis, (low, high) in enumerate(pairs.tolist()):
        described = f"The bounds of {name_input(axis, names)} are ({low}, {high})"
        if not np.isfinite(high - low):
            raise ValueError(f"{described}. Give finite bounds with a finite width.")
        if low > high:
            raise ValueError(f"{described}, which is reversed. Give (low, high) with low <= high.")
    return pairs[:, 0].copy(), pairs[:, 1].copy(), names


def make_box(low: Array, high: Array, breakpoints: Any, names: Names) -> Box:
    """Put the known breakpoints into a box. "auto" starts with none."""
    places = np.full(len(low), np.nan)
    for axis, place in _breakpoints_by_axis(breakpoints, len(low), names).items():
        if place is None or (isinstance(place, Real) and np.isnan(float(place))):
            continue
        if not isinstance(place, Real) or not low[axis] < float(place) < high[axis]:
            raise ValueError(
                f"The breakpoint of {name_input(axis, names)} is {place!r}. Give None, or one "
                f"number strictly inside its bounds ({low[axis]}, {high[axis]})."
            )
        places[axis] = place
    return Box(low, high, places)


def _breakpoints_by_axis(breakpoints: Any, n_inputs: int, names: Names) -> dict[int, Any]:
    if breakpoints is None or is_auto(breakpoints):
        return {}
    if isinstance(breakpoints, Mapping):
        return {find_input(key, n_inputs, names): place for key, place in breakpoints.items()}
    is_list = isinstance(breakpoints, list | tuple) or np.ndim(breakpoints) == 1
    if not is_list or len(breakpoints) != n_inputs:
        raise ValueError(
            f'breakpoints must be None, "auto", a dict by feature name, or a list with a number '
            f"or None for each of the {n_inputs} inputs, got {breakpoints!r:.200}."
        )
    return dict(enumerate(breakpoints))


def find_input(key: Any, n_inputs: int, names: Names) -> int:
    """Return the axis that a feature name or an index stands for."""
    known = [] if names is None else list(names)
    if isinstance(key, str) and key in known:
        return known.index(key)
    if isinstance(key, Integral) and 0 <= int(key) < n_inputs:
        return int(key)
    by_name = f" or one of {known}" if known else " (there are no feature names)"
    raise ValueError(f"There is no input {key!r}. Give an index below {n_inputs}{by_name}.")


def name_input(axis: int, names: Names) -> str:
    return f"input {axis}" if names is None else f"input {str(names[axis])!r}"


def tolerant_bounds(box: Box, single_precision: bool = False) -> tuple[Array, Array]:
    """Widen the box by an excess that rounding can explain."""
    magnitude = np.maximum(np.abs(box.low), np.abs(box.high))
    slack = _FLOAT32 * magnitude
    if not single_precision:
        # Far from the origin, float32's rounding can exceed the whole width of the box.
        width = np.where(box.high > box.low, box.high - box.low, np.inf)
        slack = np.maximum(np.minimum(slack, _MAX_FORGIVEN * width), 4 * _FLOAT64 * magnitude)
    return frozen(box.low - slack), frozen(box.high + slack)


def read_distributions(distributions: Any, box: Box, names: Names) -> list[Any]:
    """Return one distribution per input, with None for a uniform or a fixed one."""
    by_axis: list[Any] = [None] * box.n_inputs
    if isinstance(distributions, Mapping):
        for key, distribution in distributions.items():
            by_axis[find_input(key, box.n_inputs, names)] = distribution
    elif isinstance(distributions, list | tuple | np.ndarray) and len(distributions) == len(
        by_axis
    ):
        by_axis = list(distributions)
    elif distributions is not None:
        raise ValueError(
            f"distributions must be a list with one entry for each of the {box.n_inputs} inputs "
            f"(None for uniform), or a dict by feature name, got {distributions!r:.200}."
        )
    for axis, distribution in enumerate(by_axis):
        if distribution is None or box.low[axis] == box.high[axis]:
            by_axis[axis] = None
            continue
        described = f"The distribution of {name_input(axis, names)}"
        unfrozen = isinstance(distribution, rv_continuous) and not isinstance(
            distribution, rv_histogram
        )
        if unfrozen or not (hasattr(distribution, "pdf") and hasattr(distribution, "cdf")):
            raise ValueError(
                f"{described} must be frozen and continuous, such as scipy.stats.norm(0, 1), or "
                f"None for uniform, got {distribution!r:.80}."
            )
        mass = mass_inside(distribution, box.low[axis], box.high[axis])
        bounds = f"({box.low[axis]}, {box.high[axis]})"
        if not mass > _MIN_MASS:
            raise ValueError(
                f"{described} has no mass in {bounds}. Check its parameters and units."
            )
        if 1 - mass > _NOTICEABLE_MASS:
            warnings.warn(
                f"{described} has {1 - mass:.1%} of its mass outside {bounds}, and is truncated "
                "to that range. Fit on wider bounds if the tails matter.",
                TruncationWarning,
                stacklevel=4,
            )
    return by_axis
