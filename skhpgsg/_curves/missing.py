"""Outputs that lack some of the rows, under a process whose precision P = K^-1 is that of all.

Split the rows into those that an output has, O, and the missing ones, M. Given y_O, the values y_M
are normal with the mean -P_MM^-1 P_MO y_O and the covariance P_MM^-1. And y_O alone has the
precision P_OO - P_OM P_MM^-1 P_MO (GPML appendix A.2 and A.3).
"""

from collections.abc import Iterator

import numpy as np

from .._core.jit import Array
from .process import Kernel, inverse


def imputed(kernel: Kernel, points: Array, values: Array) -> Array:
    """Replace each NaN by the process's mean, given that output's other rows."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return values
    means = np.nansum(values, axis=0) / np.maximum((~is_missing).sum(axis=0), 1)
    centred, precision = np.where(is_missing, 0, values - means), inverse(kernel.factor(points))
    for rows, outputs in _patterns(is_missing):
        pulls = precision[rows] @ centred[:, outputs]
        centred[np.ix_(rows, outputs)] = -np.linalg.solve(precision[np.ix_(rows, rows)], pulls)
    return np.where(is_missing, centred + means, values)


def left_out_of_own_rows(precision: Array, values: Array, is_missing: Array) -> tuple[Array, Array]:
    """Return the standardised leave-one-out residuals, and the variances of the missing values.

    Each is 0 where the other applies.
    """
    residuals, variances = np.zeros((2, *values.shape))
    for rows, outputs in _patterns(is_missing):
        covariance = np.linalg.inv(precision[np.ix_(rows, rows)])
        variances[np.ix_(rows, outputs)] = np.abs(covariance.diagonal())[:, None]
        across, own = precision[np.ix_(~rows, rows)], values[np.ix_(~rows, outputs)]
        own_precision = precision[np.ix_(~rows, ~rows)] - across @ covariance @ across.T
        if len(own):
            residuals[np.ix_(~rows, outputs)] = standardised_residuals(own_precision, own)
    return residuals, variances


def standardised_residuals(precision: Array, values: Array) -> Array:
    """Return the leave-one-out residuals over their deviations (GPML eq. 5.12)."""
    residuals = precision @ (values - values.mean(axis=0))
    return np.asarray(residuals / np.sqrt(np.abs(precision.diagonal()))[:, None])


def _patterns(is_missing: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the marks of each set of missing rows, and of the outputs that lack just those."""
    patterns, numbers = np.unique(is_missing.T, axis=0, return_inverse=True)
    for number, rows in enumerate(patterns):
        yield rows, numbers.ravel() == number
