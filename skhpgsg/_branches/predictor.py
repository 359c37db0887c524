"""The grid and the branch models of a fit, with the better one answering for each output."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.frame import Frame
from .._core.jit import Array
from .._core.predictor import Predictor
from .._core.threads import share_rows
from .model import BranchModel
from .storage import load_model, store_model

_ROWS_PER_CHUNK = 1 << 13  # bounds the working memory


def with_branches(grid: Predictor, frame: Frame, models: Sequence[BranchModel | None]) -> Predictor:
    if not any(models):
        return grid
    return BranchPredictor(grid, frame, [each and each.finished() for each in models])


class BranchPredictor:
    """An output without a model is left to the `grid`."""

    def __init__(self, grid: Predictor, frame: Frame, models: Sequence[BranchModel | None]) -> None:
        self._grid, self._frame = grid, frame
        self._models = {output: each for output, each in enumerate(models) if each is not None}
        self.box, self.n_outputs = grid.box, grid.n_outputs
        self.kinds = tuple("grid" if each is None else "branches" for each in models)

    def predict(self, X: Array, n_threads: int = 1) -> Array:
        out = self._from_grid(lambda: self._grid.predict(X, n_threads), len(X))
        return self._fill(out, BranchModel.predict, X, n_threads)

    def gradient(self, X: Array, n_threads: int = 1) -> Array:
        def in_box(model: BranchModel, points: Array) -> Array:
            slopes = np.zeros((len(points), X.shape[1]))
            slopes[:, self._frame.axes] = model.gradient(points) / self._frame.radius
            return slopes

        out = self._from_grid(lambda: self._grid.gradient(X, n_threads), len(X), X.shape[1])
        self._fill(out, in_box, X, n_threads)
        if (rows := (X == self.box.breakpoints).any(axis=1)).any():
            # A learnt kink lies a little to either side, so extrapolate the slope from its right.
            steps = self.box.steps_past_breakpoints(X[rows])
            near, far = (self._fill(out[rows], in_box, X[rows] + k * steps) for k in (1, 2))
            out[rows] = near + (near - far)
        return out

    def deviation(self, X: Array) -> Array:
        out = self._from_grid(lambda: self._grid.deviation(X), len(X))
        return self._fill(out, BranchModel.deviation, X)

    def regimes(self, X: Array) -> Array:
        return self._fill(self._grid.regimes(X), BranchModel.regimes, X)

    def stored(self) -> dict[str, Any]:
        models = map(self._models.get, range(self.n_outputs))
        return self._grid.stored() | {
            "frame": self._frame._asdict(),
            "surfaces": [each and store_model(each) for each in models],
        }

    @classmethod
    def from_stored(cls, grid: Predictor, stored: dict[str, Any]) -> "BranchPredictor":
        models = [each and load_model(each) for each in stored["surfaces"]]
        return cls(grid, Frame(**stored["frame"]), models)

    def _from_grid(self, answer: Callable[[], Array], n_rows: int, *shape: int) -> Array:
        return answer() if "grid" in self.kinds else np.empty((n_rows, self.n_outputs, *shape))

    def _fill(
        self,
        out: Array,
        answer: Callable[[BranchModel, Array], Array],
        X: Array,
        n_threads: int = 1,
    ) -> Array:
        def work(rows: slice) -> None:
            for first in range(rows.start, min(rows.stop, len(X)), _ROWS_PER_CHUNK):
                chunk = slice(first, min(first + _ROWS_PER_CHUNK, rows.stop))
                inside = np.maximum(X[chunk], self.box.low, order="F")
                np.minimum(inside, self.box.high, out=inside)
                points = self._frame.to_unit(inside)
                for output, model in self._models.items():
                    out[chunk, output] = answer(model, points)

        share_rows(work, len(X), n_threads)
        return out
