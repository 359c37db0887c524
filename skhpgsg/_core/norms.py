"""Sizes of errors at any scale."""

import numpy as np

from .jit import Array


def rms(rows: Array, weights: Array | None = None) -> Array:
    """Return each column's root mean square, which neither overflows nor vanishes.

    `weights` sum to 1. Without rows the result is 0.
    """
    roots = np.sqrt(1 / max(len(rows), 1) if weights is None else weights)
    return np.asarray(np.hypot.reduce(rows.T * roots, axis=-1, initial=0.0))
