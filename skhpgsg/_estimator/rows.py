"""Read points and values that the user brings: told, known, or given for scoring."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from .._core.axes import Axes
from .._core.jit import Array
from .._core.known import CARRIED, KnownRows
from .._core.ledger import Ledger, finite_rows
from .._core.warn import warn
from .._sampling.labels import read_labelled
from .bounds import by_label
from .levels import encode, matched
from .messages import list_some

_SAME = 1e-4  # of an output's spread: repeated rows may have been written with fewer digits


def column_names(table: Any) -> list[str] | None:
    """Return the names of a DataFrame's columns, if they are distinct strings."""
    names = list(table.columns) if hasattr(type(table), "columns") else []
    are_names = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if names and are_names else None


def read_loosely_named(X: Any, names: list[str]) -> Array:
    """Return the points of X, whose columns need not bear the labels of a table of bounds."""
    columns = column_names(X) or names
    if set(columns) == set(names):
        X = _select(X, names)
    elif len(columns) == len(names):
        warn(
            f"X has the columns {columns}, but bounds had the labels {names}, so they go by "
            "position. Use the same names, or pass .to_numpy()."
        )
    points = check_array(X, input_name="X")
    if points.shape[1] != len(names):
        raise ValueError(f"X has {points.shape[1]} features, but the inputs are {names}.")
    return points


def read_points(X: Any, axes: Axes, input_names: list[str] | None) -> Array:
    """Return (n, n_inputs) points. Labels decide order."""
    n_inputs = len(axes.low)
    X = encode(_select(by_label(X), input_names), axes.levels, n_inputs)
    if np.iscomplexobj(X):
        raise ValueError("X must be real.")
    points = np.array(X, dtype=np.float64)
    if points.ndim == 1:  # one point, or a column read back from a text file
        points = points[:, None] if n_inputs == 1 or points.size == 0 else points[None]
    if points.size == 0:
        return np.empty((0, n_inputs))
    if points.shape[1:] != (n_inputs,):
        raise ValueError(f"X must be of shape (n, {n_inputs}), got {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError(f"Row {finite_rows(points).argmin()} of X is not finite. Drop it.")
    for axis, levels in axes.levels.items():
        numbers, is_level = matched(levels, points[:, axis])
        points[is_level, axis] = levels.codes[numbers[is_level]]
    return points


def read_rows(
    X: Any, y: Any, axes: Axes, input_names: list[str] | None, output_names: list[str] | None
) -> tuple[Array, Array, list[str] | None]:
    """Return (n, n_inputs) points, their values, and the labels of those. Labels decide order."""
    points = read_points(X, axes, input_names)
    if len(points) == 0 == np.size(y):
        return points, np.empty((0, 1)), None
    y, labels = read_labelled(y, len(points), output_names)
    if np.iscomplexobj(y):
        raise ValueError("y must be real. Give real and imaginary parts as outputs.")
    values = np.array(y, dtype=np.float64)
    if len(points) == 1 and values.ndim < 2:
        values = values.reshape(1, -1)
    elif values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) != len(points) or values.size == 0:
        advice = " Ravel each point's values." if values.ndim > 2 else ""
        raise ValueError(
            f"y must hold 1 value, or 1 row of outputs, for each of the {len(points)} points, "
            f"got shape {values.shape}.{advice}"
        )
    return points, values, labels


def read_known(
    known: Any, axes: Axes, input_names: list[str] | None, output_names: list[str] | None
) -> tuple[KnownRows, list[str] | None]:
    """Return the distinct rows of `known=(X, y)` that agree with each other, and y's labels."""
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise ValueError(
            f"known must be a pair (X, y) of earlier runs, got {known!r:.80}. A search slices a "
            "pair if it scores on two rows: then score on more."
        )
    columns = column_names(known[0])
    if columns and input_names and not set(input_names) <= set(columns):
        raise ValueError(
            f"known has the columns {columns}, but the inputs are {input_names}. Use the same."
        )
    try:
        points, values, labels = read_rows(known[0], known[1], axes, input_names, output_names)
    except (TypeError, ValueError) as problem:
        raise ValueError(f"In known=(X, y): {problem}") from None
    values = np.where(np.isfinite(values), values, np.nan)
    return without_repeats(KnownRows(points + 0.0, values, np.arange(len(points)))), labels


def carried_rows(ledger: Ledger) -> KnownRows:
    """Return the values that were paid for, as a fit on other bounds sees them."""
    rows = KnownRows(ledger.points, ledger.values, np.full(len(ledger), CARRIED))
    return rows.joined(KnownRows.none(ledger.n_inputs))


def _select(X: Any, names: list[str] | None) -> Any:
    """Put labelled points in the order of the names: a table, a dict, or a list of dicts."""
    if isinstance(X, Mapping):
        keys = names if names and set(names) <= set(X) else list(X)
        return np.array([X[key] for key in keys], dtype=object).T
    if isinstance(X, Sequence) and len(X) and isinstance(X[0], Mapping):
        return [_select(point, names) for point in X]
    return X[names] if names and set(names) <= set(column_names(X) or ()) else X


def without_repeats(rows: KnownRows) -> KnownRows:
    """Keep one row per point, a success if there is one, and none where successes disagree."""
    if len(rows) == 0:
        return rows
    rows = rows.select(np.lexsort(np.hstack([rows.points, rows.values]).T[::-1]))  # NaN is last
    is_first = np.append(True, (rows.points[1:] != rows.points[:-1]).any(axis=1))
    group = np.cumsum(is_first) - 1
    spread = np.fmax.reduce(rows.values) - np.fmin.reduce(rows.values)
    allowed = _SAME * spread + np.finfo(np.float32).eps * np.abs(rows.values)
    differs = (np.abs(rows.values - rows.values[is_first][group]) > allowed).any(axis=1)
    is_disputed = np.isin(group, group[differs])
    if is_disputed.any():
        disputes = [np.sort(rows.numbers[group == each]) for each in np.unique(group[differs])]
        warn(
            "Rows of known contradict each other, with different values at one point: rows "
            f"{list_some([each.tolist() for each in disputes])}. They were left out. Keep the "
            "right ones, or their mean if f is noisy."
        )
    return rows.select(is_first & ~is_disputed)
