"""A splitter for searches over surrogates of a function."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from ._core.jit import Array


class ValidationOnly(BaseCrossValidator):
    """One split that scores on all rows, so that a search fits each candidate once.

    A fit of a function draws its own points and learns nothing from the rows, so ordinary folds
    would only repeat the same fit. Do not use it for a fit of data, which would be scored on its
    own training rows.
    """

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield all rows, both for training and for scoring."""
        rows = np.arange(X.shape[0] if hasattr(X, "shape") else len(X))
        yield rows, rows.copy()

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return 1."""
        return 1
