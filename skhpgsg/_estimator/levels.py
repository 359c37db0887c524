"""Read inputs with levels: their entries in `bounds`, and their columns in tables of points."""

from numbers import Real
from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.levels import Levels, code_of
from .._core.warn import warn
from .._levels import MAX_LEVELS, Categorical, Discrete
from .distributions import TAIL, inverses, is_discrete, is_distribution
from .messages import list_some

_ROUNDING = 1e-6  # relative: a number so near a level is that level, as after a text file


def read_levels(entry: Any, described: str) -> Levels | None:
    """Return the levels that an entry of `bounds` stands for, or None if it is continuous."""
    if isinstance(entry, Discrete | Categorical):
        return entry._levels()
    if is_distribution(entry):
        return _of_distribution(entry, described) if is_discrete(entry) else None
    if not (isinstance(entry, range | list | tuple) or getattr(entry, "ndim", 0) == 1):
        return None
    if hasattr(entry, "index") and hasattr(entry, "iloc") and len(entry) == 2:
        return None  # a Series of two ends
    if len(entry) == 2 and (isinstance(entry, range) or _is_a_switch(entry)):
        kind = "Discrete" if isinstance(entry, range) else "Categorical"
        warn(
            f"{entry} is read as the interval {tuple(map(int, entry))} for {described}, as any two "
            f"numbers are. For these two values alone, give {kind}({entry})."
        )
        return None
    try:
        if isinstance(entry, range) or (len(entry) > 2 and all(isinstance(x, Real) for x in entry)):
            return Discrete(entry)._levels()
        is_text = len(entry) > 0 and all(isinstance(each, str) for each in entry)
        if is_text and not (len(entry) == 2 and all(map(_is_number, entry))):
            return Categorical(entry)._levels()
    except ValueError as problem:
        raise ValueError(f"In the bounds of {described}: {problem}") from None
    return None


def weights_on(levels: Levels, given: Any, described: str) -> Array:
    """Return the masses that a distribution for a statistic puts on an input's own levels."""
    if is_distribution(given) and is_discrete(given) and levels.is_numeric:
        return np.asarray(given.pmf(levels.codes))
    if (other := None if is_distribution(given) else read_levels(given, described)) is None:
        raise ValueError(
            f"{described} must be a Discrete, a Categorical or a discrete distribution, as the "
            f"input has levels, got {given!r:.80}."
        )
    numbers, is_known = matched(levels, other.codes)
    if not is_known.all():
        raise unknown_level(levels, other.labels[int(is_known.argmin())], described)
    return np.bincount(numbers, other.weights, len(levels))


def encode(X: Any, levels: dict[int, Levels], n_inputs: int) -> Any:
    """Return points as floats, with a code in place of each label. Other shapes pass unchanged."""
    if not levels or getattr(X, "dtype", np.dtype(object)).kind in "fiub":
        return X
    table = as_objects(X)
    rows = table.reshape(-1, n_inputs) if table.ndim == 1 and len(table) % n_inputs == 0 else table
    if rows.shape[1:] != (n_inputs,) or rows.size == 0:
        return X
    points = np.empty(rows.shape)
    for axis, column in enumerate(rows.T):
        if axis in levels:
            points[:, axis] = _codes_of(column, levels[axis])
        else:
            points[:, axis] = np.array(column.tolist(), dtype=np.float64)
    return points.reshape(table.shape)


def as_objects(X: Any) -> Array:
    """Keep each column's own type: a table as a whole may turn its numbers into text."""
    if not hasattr(type(X), "columns"):
        return np.array(X, dtype=object)
    table = np.empty(X.shape, object)
    for number, name in enumerate(X.columns):
        column = X.iloc[:, number] if hasattr(X, "iloc") else X[name]
        table[:, number] = column.to_list()
    return table


def matched(levels: Levels, codes: Array) -> tuple[Array, Array]:
    """Return the nearest level to each code, and whether it is that level."""
    numbers = levels.find(codes)
    nearest = levels.codes[numbers]
    is_whole = nearest == np.floor(nearest) if levels.is_numeric else True
    return numbers, np.abs(codes - nearest) <= np.where(is_whole, 0, _ROUNDING * np.abs(nearest))


def unknown_level(levels: Levels, label: Any, described: str) -> ValueError:
    return ValueError(
        f"{described} has the unknown value {label!r}. The known ones are "
        f"{list_some([repr(each) for each in levels.labels], 50)}."
    )


def _codes_of(column: Array, levels: Levels) -> Array:
    """A number may come as text, and the reverse, as in an array that holds both."""
    by_text = dict(zip(map(str, levels.labels), levels.codes.tolist(), strict=True))

    def code(label: Any) -> float:
        if isinstance(label, str):
            is_number = levels.is_numeric and _is_number(label)
            return by_text.get(label, float(label) if is_number else code_of(label))
        # pandas turns None into NaN, and so does its reader with the text "None".
        return code_of(label) if label == label else by_text.get("None", np.nan)

    try:
        codes = {label: code(label) for label in set(column)}
        return np.array([codes[label] for label in column])
    except TypeError:  # not hashable, or pandas's NA
        return np.array([code_of(label) for label in column])


def _is_a_switch(pair: Any) -> bool:
    return all(isinstance(each, bool | np.bool_) for each in pair) and len(set(pair)) == 2


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _of_distribution(distribution: Any, described: str) -> Levels:
    """Its open end is cut where that of a continuous one would be."""
    given = getattr(getattr(distribution, "dist", distribution), "xk", None)
    try:
        quantile, upper_quantile = inverses(distribution)
        low, high = distribution.support()
        if not high - low < MAX_LEVELS:
            low, high = quantile(TAIL), upper_quantile(TAIL)
        count = len(given) if given is not None else float(high - low + 1)
    except TypeError:
        count = np.nan
    if not count <= MAX_LEVELS:
        raise ValueError(
            f"The distribution of {described} must have its parameters, and at most "
            f"{MAX_LEVELS:,} likely values. For more, give a continuous one, and round inside f."
        )
    values = low + (np.arange(count) if given is None else given - given[0])
    masses = distribution.pmf(values)
    values = values.astype(np.int64) if (values == np.floor(values)).all() else values
    return Discrete(values[masses > 0], masses[masses > 0])._levels()
