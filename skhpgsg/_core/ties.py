"""Which values of a column are the same, though a file or float32 may have rounded some."""

import numpy as np

from .jit import Array

SAME = 1e-6  # of a column's range


def count_values(ordered: Array) -> Array:
    """Count the distinct values of each column. The columns are sorted."""
    return np.asarray(1 + _are_steps(ordered).sum(axis=0))


def number_values(column: Array) -> Array:
    """Number the distinct values of a column in rising order."""
    order, numbers = np.argsort(column), np.zeros(len(column), np.int64)
    numbers[order[1:]] = np.cumsum(_are_steps(column[order]))
    return numbers


def _are_steps(ordered: Array) -> Array:
    return np.asarray(np.diff(ordered, axis=0) > SAME * (ordered[-1] - ordered[0]))
