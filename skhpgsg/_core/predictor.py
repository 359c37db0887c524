"""What the estimators ask of a fitted model."""

from typing import Any, Protocol

import numpy as np

from .box import Box
from .jit import Array
from .norms import rms

_ROWS_FOR_SLOPES, _MAX_SLOPES = (8, 256), 1 << 22  # bound the time and the memory


class Predictor(Protocol):
    """A model in model coordinates and values. Points are finite, and it clips them to its box."""

    @property
    def box(self) -> Box: ...

    @property
    def n_outputs(self) -> int: ...

    @property
    def kinds(self) -> tuple[str, ...]:
        """The name of the model that answers for each output. "grid" has exact moments."""

    def predict(self, X: Array, n_threads: int = 1) -> Array:
        """Return a new (n, n_outputs) array."""

    def gradient(self, X: Array, n_threads: int = 1) -> Array:
        """Return a new (n, n_outputs, n_inputs) array."""

    def deviation(self, X: Array) -> Array:
        """Return the (n, n_outputs) expected sizes of the error."""

    def regimes(self, X: Array) -> Array:
        """Return (n, n_outputs) integers from 0 up, which name the smooth pieces."""

    def stored(self) -> dict[str, Any]:
        """Return arrays, scalars and plain containers for a dump, with the model's "kind"."""


def typical_slopes(model: Predictor, points: Array) -> Array:
    """Return the (n_outputs, n_inputs) RMS derivatives at some of the points."""
    count = np.clip(_MAX_SLOPES // (model.n_outputs * points.shape[1]), *_ROWS_FOR_SLOPES)
    return rms(model.gradient(points[np.random.default_rng(0).permutation(len(points))[:count]])).T
