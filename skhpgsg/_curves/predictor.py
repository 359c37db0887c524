"""A curve model in the role of a `Predictor`, for the outputs in which it leads."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._core.frame import Frame
from .._core.jit import Array
from .._core.predictor import Predictor
from .._core.threads import share_rows
from .._grid.predictor import GridPredictor
from .model import CurveModel, Synthesis
from .storage import load, store

_ROWS_PER_CHUNK, _VALUES_PER_CHUNK = 256, 1 << 19  # keep the working arrays in the cache


class CurvePredictor:
    """Any other output is left to the `fallback`."""

    def __init__(self, fallback: Predictor, frame: Frame, model: CurveModel, outputs: Array):
        self._fallback, self._frame, self._model, self._outputs = fallback, frame, model, outputs
        self.box, self.n_outputs = fallback.box, fallback.n_outputs
        self._is_alone = len(outputs) == self.n_outputs
        kinds = np.array(fallback.kinds, object)
        kinds[outputs] = "curves"
        self.kinds = tuple(kinds)

    def predict(self, X: Array, n_threads: int = 1) -> Array:
        out = np.empty((len(X), self.n_outputs))
        self._in_chunks(
            lambda rows, points: self._synthesis.write(points, out[rows]),
            X,
            _ROWS_PER_CHUNK,
            n_threads,
        )
        return self._with_others(out, lambda model: model.predict(X, n_threads))

    def gradient(self, X: Array, n_threads: int = 1) -> Array:
        def in_box(points: Array) -> Array:
            slopes = np.zeros((len(points), len(self._outputs), X.shape[1]))
            by_unit = self._model.gradient(points).swapaxes(1, 2)
            slopes[:, :, self._frame.axes] = by_unit / self._frame.radius
            return slopes

        out = self._fill(np.empty((len(X), self.n_outputs, X.shape[1])), in_box, X, n_threads)
        return self._with_others(out, lambda model: model.gradient(X, n_threads))

    def deviation(self, X: Array) -> Array:
        out = self._fill(np.empty((len(X), self.n_outputs)), self._model.deviation, X)
        return self._with_others(out, lambda model: model.deviation(X))

    def regimes(self, X: Array) -> Array:
        """An average of models has no pieces to name."""
        regimes = self._fallback.regimes(X)
        regimes[:, self._outputs] = 0
        return regimes

    def stored(self) -> dict[str, Any]:
        return self._fallback.stored() | {
            "curves": store([self._frame, self._model, self._outputs])
        }

    @classmethod
    def from_stored(cls, fallback: Predictor, stored: dict[str, Any]) -> "CurvePredictor":
        return cls(fallback, *load(stored["curves"]))

    @cached_property
    def _synthesis(self) -> Synthesis:
        return Synthesis.of(self._model, self._outputs, self.n_outputs)

    @cached_property
    def _others(self) -> tuple[Array, Predictor, Array | slice]:
        """The fallback's outputs, a model, and their columns in it. A grid has thousands more."""
        others, fallback = np.delete(np.arange(self.n_outputs), self._outputs), self._fallback
        if isinstance(fallback, GridPredictor):
            return others, fallback.of_outputs(others), slice(None)
        return others, fallback, others

    def _with_others(self, out: Array, answer: Callable[[Predictor], Array]) -> Array:
        if not self._is_alone:
            others, model, columns = self._others
            out[:, others] = answer(model)[:, columns]
        return out

    def _fill(
        self, out: Array, answer: Callable[[Array], Array], X: Array, n_threads: int = 1
    ) -> Array:
        step = int(np.clip(_VALUES_PER_CHUNK // self.n_outputs, 1, _ROWS_PER_CHUNK))
        own = slice(None) if self._is_alone else self._outputs

        def write(rows: slice, points: Array) -> None:
            out[rows, own] = answer(points)

        self._in_chunks(write, X, step, n_threads)
        return out

    def _in_chunks(
        self, task: Callable[[slice, Array], None], X: Array, step: int, n_threads: int
    ) -> None:
        """Call a task on slices of the rows, with their points in the frame."""

        def work(rows: slice) -> None:
            for first in range(rows.start, min(rows.stop, len(X)), step):
                chunk = slice(first, min(first + step, rows.stop))
                points = self._frame.to_unit(X[chunk].clip(self.box.low, self.box.high))
                task(chunk, np.ascontiguousarray(points))

        share_rows(work, len(X), n_threads)
