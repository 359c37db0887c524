"""A grid in the role of a `Predictor`."""

from typing import Any

import numpy as np

from .._core.jit import Array
from .deviation import Deviation


class GridPredictor:
    """The grid that a `Deviation` describes, with that deviation and a single regime."""

    def __init__(self, deviation: Deviation) -> None:
        grid, self._deviation = deviation.grid, deviation
        self.grid = grid
        self.box, self.n_outputs, self.kinds = grid.box, grid.n_outputs, ("grid",) * grid.n_outputs
        self.predict, self.gradient = grid.predict, grid.gradient

    def of_outputs(self, outputs: Array) -> "GridPredictor":
        return GridPredictor(self._deviation.of_outputs(outputs))

    def deviation(self, X: Array) -> Array:
        return self._deviation.predict(X)

    def regimes(self, X: Array) -> Array:
        return np.zeros((len(X), self.n_outputs), np.int64)

    def stored(self) -> dict[str, Any]:
        return {"deviation": self._deviation.stored()}
