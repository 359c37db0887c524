"""A model whose deviation includes an error that validation has found, and its residuals hide."""

from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.predictor import Predictor


class WithAddedError:
    """It answers as the `model` does. `added` is an independent error of each output."""

    def __init__(self, model: Predictor, added: Array) -> None:
        self._model, self._added = model, added
        self.box, self.n_outputs, self.kinds = model.box, model.n_outputs, model.kinds
        self.predict, self.gradient, self.regimes = model.predict, model.gradient, model.regimes

    def deviation(self, X: Array) -> Array:
        return np.asarray(np.hypot(self._model.deviation(X), self._added))

    def stored(self) -> dict[str, Any]:
        return self._model.stored() | {"added_error": self._added}
