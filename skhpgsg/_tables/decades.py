"""Decide whether the columns that span decades are better fitted as logarithms.

A power law then needs far fewer rows, but a polynomial is no longer exact. So both are tried.
"""

import numpy as np

from .._core.jit import Array
from .._core.norms import rms
from .models import GridFits, Table

_LEAST_RATIO = 10.0  # of a column's ends: over less, its logarithm is nearly straight
_ROWS_TRIED = 1000  # bounds the time
_GAIN = 0.97  # small, since under noise both errors are mostly that of the rows
_EXACT = 1e-9  # of an output's deviation: below, a smaller error is no gain


def columns_over_decades(X: Array, low: Array, high: Array) -> Array:
    """Mark the columns whose rows are better centred between their bounds as logarithms."""
    marks = (low > 0) & (high / _LEAST_RATIO >= low)
    low, high = low[marks], high[marks]
    columns = np.array([low, np.median(X[:, marks], axis=0).clip(low, high), high])
    linear, logarithmic = (
        np.abs((middle - start) / (stop - start) - 0.5)
        for start, middle, stop in (columns, np.log(columns))
    )
    marks[marks] = logarithmic < linear
    return np.asarray(marks)


def fits_better(table: Table, other: Table) -> bool:
    """Compare the grid's cross-validated errors on the same rows, in two coordinate systems."""
    rows = np.sort(np.random.default_rng(0).permutation(len(table.X))[:_ROWS_TRIED])
    floors = _EXACT * rms(table.Y - np.median(table.Y, axis=0)) + np.finfo(float).tiny
    own, others = (GridFits(each, each.weights).errors_on(rows) + floors for each in (table, other))
    return bool(np.mean(np.log(own) - np.log(others)) < np.log(_GAIN))
