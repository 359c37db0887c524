"""Rows of data in the form that the regression works on."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.box import Box
from .._core.jit import Array
from .._core.ties import number_settings

_FEW_VALUES = 12
_FEW_ROWS = 10.0


@dataclass(frozen=True, eq=False)
class Sample:
    unit: Array  # (n_inputs, n_rows), in [-1, 1]
    targets: Array  # (n_outputs, n_rows): standardised, times root_weights
    root_weights: Array
    count: float  # how many observations the rows are worth
    offset: Array
    scale: Array  # 0 for a constant output
    spread: Array
    least_squares: float = _FEW_ROWS  # a term whose column has a smaller sum of squares is damped

    @classmethod
    def from_rows(cls, box: Box, X: Array, Y: Array, weights: Array, copies: float = 1) -> "Sample":
        """So many `copies` of a row count as one observation."""
        count = float(np.minimum(weights / np.median(weights), 1).sum()) / copies
        if repeats_by_nature(X, Y):
            count = max(count, float(weights.sum()))
        weights = weights * (count / weights.sum())
        deviations = Y - Y[0]  # keeps a constant exact
        size = np.maximum(np.abs(deviations).max(axis=0), np.finfo(float).tiny)
        deviations /= size  # so that squares neither overflow nor vanish
        mean = weights @ deviations / count
        deviations -= mean
        scale = np.sqrt(weights @ deviations**2 / count)
        return cls(
            np.ascontiguousarray(box.to_unit(X).T),
            np.ascontiguousarray((deviations / np.where(scale > 0, scale, 1)).T * np.sqrt(weights)),
            np.sqrt(weights),
            count,
            Y[0] + mean * size,
            scale * size,
            np.ptp(Y, axis=0),
        )

    def of_outputs(self, outputs: Array) -> "Sample":
        names = "targets", "offset", "scale", "spread"
        return replace(self, **{name: getattr(self, name)[outputs] for name in names})


def repeats_by_nature(X: Array, Y: Array) -> bool:
    """Say whether equal rows are to be expected, and so are observations and not copies."""

    def is_discrete(table: Array) -> bool:
        return all(len(np.unique(column)) <= _FEW_VALUES for column in table.T)

    return is_discrete(X) or (is_discrete(Y) and len(np.unique(X, axis=0)) < 0.9 * len(X))


def has_few_settings(X: Array) -> bool:
    return all(number_settings(column).max() < _FEW_VALUES for column in X.T)


def merge_repeats(X: Array, Y: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Sort the rows, drop those without weight, and merge equal ones.

    A copy of a row is no second observation: counting it would hide the noise. Merging also makes
    integer weights and repeated rows the same problem to the last bit. The last result is each
    given row's new number, or -1.
    """
    rows, group = np.unique(np.hstack([X, Y])[weights > 0] + 0.0, axis=0, return_inverse=True)
    numbers = np.full(len(X), -1)
    numbers[weights > 0] = group.ravel()
    return (
        rows[:, : X.shape[1]],
        rows[:, X.shape[1] :],
        np.bincount(group.ravel(), weights[weights > 0]),
        numbers,
    )
