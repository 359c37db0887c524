"""Sizes of errors at any scale."""

import numpy as np

from .jit import Array


def rms(rows: Array, weights: Array | None = None) -> Array:
    """Return each column's root mean square, which neither overflows nor vanishes.

    `weights` sum to 1. Without rows the result is 0.
    """
    roots = np.sqrt(1 / max(len(rows), 1) if weights is None else weights)
    return np.asarray(np.hypot.reduce(rows.T * roots, axis=-1, initial=0.0))


def rms_of_numbers(rows: Array, weights: Array | None = None) -> Array:
    """Return the same over the entries that are not NaN."""
    if not (is_missing := np.isnan(rows)).any():
        return rms(rows, weights)
    weights = np.full(len(rows), 1 / len(rows)) if weights is None else weights
    counted = np.maximum(1 - weights @ is_missing, np.finfo(float).eps)
    return np.asarray(rms(np.where(is_missing, 0, rows), weights) / np.sqrt(counted))


def typical_size(residuals: Array, axis: int | None = None) -> Array:
    """Return the squared mean of their roots. One row beside a jump would rule a plain mean."""
    return np.asarray(np.sqrt(np.abs(residuals)).mean(axis) ** 2)


def excess(larger: Array, smaller: Array) -> Array:
    """Return sqrt(larger^2 - smaller^2), or 0, without squaring either."""
    return np.asarray(np.sqrt(np.maximum(larger - smaller, 0)) * np.sqrt(larger + smaller))


def untested_error(values: Array) -> Array:
    """Return the error to assume of a model that has nothing but one value for each output."""
    return np.where(values, np.abs(values), 1.0)


def extremes(values: Array) -> Array:
    """Return each output's least and greatest value; 0 for one that has none."""
    both = np.array([each.reduce(values, initial=np.nan) for each in (np.fmin, np.fmax)])
    both[np.isnan(both)] = 0
    return both
