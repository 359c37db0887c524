"""Find the categorical columns of a table of data, and give them levels."""

import math
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from datetime import date, time, timedelta
from numbers import Real
from typing import Any, SupportsFloat
from warnings import catch_warnings

import numpy as np

from .._core.jit import Array
from .._core.levels import Levels
from .._core.outputs import name_output
from .._core.warn import warn
from .._levels import Categorical
from .bounds import Names, name_input, read_bounds, unpack_bounds
from .domain import find_input
from .levels import as_objects
from .messages import list_some
from .rows import column_names


def find_categories(X: Any, wanted: Any, names: Names) -> dict[int, Categorical]:
    """Return the labels of each column that `categorical_features` means."""
    by_dtype = isinstance(wanted, str) and wanted == "from_dtype"
    if wanted is None or (by_dtype and not _may_hold_labels(X)):
        return {}
    if (table := as_objects(X)).ndim != 2 or table.size == 0:
        return {}  # scikit-learn's validation says what is wrong
    if by_dtype:
        axes = [axis for axis, column in enumerate(table.T) if not _is_numeric(column)]
        _point_out_digits(table, axes, names)
    else:
        axes = _listed_axes(wanted, table.shape[1], names)
    return {axis: _categories_of(table[:, axis], name_input(axis, names)) for axis in axes}


def with_categories(bounds: Any, categories: dict[int, Categorical], names: Names) -> Any:
    """Fill in the entries of `bounds` that a categorical column has left out, or set to None."""
    if not categories:
        return bounds
    bounds = unpack_bounds(bounds, names)
    if isinstance(bounds, Mapping):
        named = {} if names is None else {names[axis]: each for axis, each in categories.items()}
        return dict(bounds) | {key: own for key, own in named.items() if bounds.get(key) is None}
    return [categories.get(axis) if entry is None else entry for axis, entry in enumerate(bounds)]


def levels_of(bounds: Any, names: Names) -> dict[int, Levels]:
    """Return the levels that `bounds` gives to columns. Its faults are reported later."""
    with catch_warnings(action="ignore"), suppress(TypeError, ValueError):
        spans = read_bounds(bounds, None, names)[0]
        return {axis: span.levels for axis, span in enumerate(spans) if span.levels is not None}
    return {}


def as_met(levels: Levels, codes: Array) -> Categorical:
    """Return the labels that some rows have, weighted by their counts."""
    numbers, counts = np.unique(levels.find(codes), return_counts=True)
    return Categorical([levels.labels[number] for number in numbers], counts)


def describe_unreadable(X: Any, y: Any, levels: Container[int]) -> Iterator[str]:
    """Name the first column of each table that has text, or numbers which are not finite."""
    for table, name in ((X, name_input), (y, name_output)):
        with suppress(ValueError):  # a table of no rows, or of none that line up
            entries = np.atleast_1d(as_objects(table))
            for number, column in enumerate(entries.reshape(len(entries), -1).T):
                label = name(number, column_names(table))
                if table is X and number not in levels and not _is_numeric(column):
                    yield f"X has text for {label}. For labels, list it in categorical_features."
                    break
                if rows := [row for row, each in enumerate(column) if _is_gap(each)]:
                    yield (
                        f"{len(rows)} row(s) have no finite value for {label}: {list_some(rows)}. "
                        "Drop those rows, or fill the values in."
                    )
                    break


def _is_gap(entry: Any) -> bool:
    return entry is None or (isinstance(entry, Real) and not math.isfinite(entry))


def check_no_objects(X: Any) -> None:
    """Name a column of dates, durations or other objects in a table that could not be read."""
    if not hasattr(type(X), "columns"):
        return
    for axis, entry in enumerate(as_objects(X[:1]).ravel()):
        if isinstance(entry, date | time | timedelta):
            raise TypeError(
                f"Column {X.columns[axis]!r} of X holds dates or times, such as {entry}. Turn it "
                "into numbers, such as the days since the first, or drop it."
            ) from None
        if not (isinstance(entry, str | bytes | SupportsFloat) or entry is None):
            raise TypeError(
                f"Column {X.columns[axis]!r} of X holds objects such as {entry!r:.40}. Turn it "
                "into numbers, or into labels with .astype(str)."
            ) from None


def point_out_times(X: Any) -> None:
    """A table of nothing but dates or durations converts to counts of its unit."""
    dtypes = [X.dtype] if isinstance(X, np.ndarray) else getattr(X, "dtypes", [])
    if any(getattr(each, "kind", None) in ("M", "m") for each in dtypes):
        warn(
            "X holds dates or times, which are read as counts of their unit, such as nanoseconds. "
            "The same times in another unit get wrong predictions. Turn them into numbers, such "
            "as the days since the first."
        )


def _may_hold_labels(X: Any) -> bool:
    if not hasattr(type(X), "columns"):
        return False
    return not all(
        dtype.is_numeric() if hasattr(dtype, "is_numeric") else dtype.kind in "biuf"
        for dtype in getattr(X, "dtypes", [])
    )


def _is_numeric(column: Array) -> bool:
    """Numbers stay numbers, also as text or as the categories of pandas."""
    try:
        np.array([each for each in column if isinstance(each, str | bytes | tuple)], np.float64)
    except ValueError:
        return False
    return True


def _point_out_digits(table: Array, categorical: list[int], names: Names) -> None:
    for axis, entry in enumerate(table[0]):
        if axis not in categorical and isinstance(entry, str):
            warn(
                f"X has text such as {entry!r} for {name_input(axis, names)}, which is read as "
                "numbers. If those are labels, list the column in categorical_features. If not, "
                "convert it to numbers."
            )


def _listed_axes(wanted: Any, n_columns: int, names: Names) -> list[int]:
    keys = list(wanted) if np.ndim(wanted) == 1 else None
    is_mask = bool(keys) and np.asarray(keys).dtype == bool
    if keys is None or (is_mask and len(keys) != n_columns):
        raise ValueError(
            'categorical_features must be "from_dtype", None, a list of column names or indices, '
            f"or a mask of {n_columns} booleans, got {wanted!r:.80}."
        )
    if is_mask:
        return [axis for axis, key in enumerate(keys) if key]
    return sorted({find_input(key, n_columns, names) for key in keys})


def _categories_of(column: Array, described: str) -> Categorical:
    is_label = [isinstance(each, str | Real | np.bool_) and each == each for each in column]
    if not all(is_label):
        row = is_label.index(False)
        raise ValueError(
            f"Row {row} of X has {column[row]!r:.40} for the categorical {described}. Give text or "
            'a number, such as "missing", or drop the row.'
        )
    try:
        return Categorical(sorted(set(column), key=lambda label: (isinstance(label, str), label)))
    except ValueError as problem:
        raise ValueError(f"For {described} of X: {problem} Merge rare labels.") from None
