"""The test functions of Wilka and Lang (arXiv:2404.02556), on the unit cube.

Each maps an (n, d) array to n values.
"""

import numpy as np
from numpy.typing import ArrayLike

from ._core.jit import Array

__all__ = ["f0", "f1", "f2", "f3", "kink_1d"]


def f0(X: ArrayLike) -> Array:
    """A sharp ridge along the circle of radius sqrt(0.3), in two inputs."""
    X = _as_batch(X, min_inputs=2)
    return 1 / (np.abs(0.3 - X[:, 0] ** 2 - X[:, 1] ** 2) + 0.1)


def f1(X: ArrayLike) -> Array:
    """Genz's continuous peak: a kink at 0.51 in each input, of halving importance."""
    X = _as_batch(X)
    return np.exp(-(np.abs(X - 0.51) * _halving_weights(X)).sum(axis=1))


def f2(X: ArrayLike) -> Array:
    """Sobol's g-function with squared inputs: a kink at 0.66 in each."""
    X = _as_batch(X)
    offsets = np.maximum(np.arange(X.shape[1]) ** 2, 0.5)
    return np.prod((4 * np.abs(X**2 - 0.66**2) + offsets) / (offsets + 1), axis=1)


def f3(X: ArrayLike) -> Array:
    """Genz's discontinuous function: zero where one of the first two inputs exceeds 0.51."""
    X = _as_batch(X, min_inputs=2)
    inside = np.maximum(X[:, 0], X[:, 1]) <= 0.51
    return np.where(inside, np.exp((X * _halving_weights(X)).sum(axis=1)), 0.0)


def kink_1d(X: ArrayLike) -> Array:
    """The paper's illustration, on [-1, 1]: zero up to -0.45, then half a sine wave."""
    return np.sin(np.pi * np.maximum(_as_batch(X)[:, 0] + 0.45, 0) / 1.45)


def _halving_weights(X: Array) -> Array:
    return 2.0 ** (2 - np.arange(X.shape[1]))


def _as_batch(X: ArrayLike, min_inputs: int = 1) -> Array:
    batch = np.asarray(X, dtype=float)
    if batch.ndim != 2 or batch.shape[1] < min_inputs:
        raise ValueError(
            f"Expected an (n, d) array with d >= {min_inputs}, got shape {batch.shape}. "
            "Pass a single point as [point]."
        )
    return batch
