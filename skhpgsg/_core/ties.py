"""Which values of a column are the same, though a file or float32 may have rounded some."""

import numpy as np

from .jit import Array

SAME = 1e-6  # of a column's range
# Set points that were logged with scatter: how many, the least gap over the widest scatter, the
# distinct values that one has on average, and its least share of the rows over an even one.
_MOST_SETTINGS, _APART, _SCATTERED, _BALANCED = 12, 4.0, 2.5, 0.25


def count_values(ordered: Array) -> Array:
    """Count the distinct values of each column. The columns are sorted."""
    return np.asarray(1 + _are_steps(ordered).sum(axis=0))


def number_values(column: Array) -> Array:
    """Number the distinct values of a column in rising order."""
    order, numbers = np.argsort(column), np.zeros(len(column), np.int64)
    numbers[order[1:]] = np.cumsum(_are_steps(column[order]))
    return numbers


def number_settings(column: Array) -> Array:
    """As `number_values`, but values that scatter closely about a few set points count as those."""
    numbers, ordered = number_values(column), np.sort(column)
    gaps, most = np.diff(ordered), min(_MOST_SETTINGS, int((numbers.max() + 1) / _SCATTERED))
    widest = np.argsort(-gaps)[:most]
    for n_cuts in np.flatnonzero(gaps[widest[:-1]] > _APART * gaps[widest[1:]])[::-1] + 1:
        ends = np.append(np.sort(widest[:n_cuts]), len(gaps))
        starts = np.append(0, ends[:-1] + 1)
        is_balanced = (ends + 1 - starts).min() * len(ends) >= _BALANCED * len(column)
        if is_balanced and gaps[ends[:-1]].min() > _APART * (ordered[ends] - ordered[starts]).max():
            return np.searchsorted(ordered[ends], column)
    return numbers


def _are_steps(ordered: Array) -> Array:
    return np.asarray(np.diff(ordered, axis=0) > SAME * (ordered[-1] - ordered[0]))
