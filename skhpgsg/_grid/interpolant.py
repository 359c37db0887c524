"""A finished grid: plain arrays that can be evaluated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.box import Box
from .._core.jit import Array, frozen
from .._core.threads import share_rows
from . import kernels
from .tree import coordinates, level_of, spread_over_axes
from .trie import Trie, build_trie

_MAX_ROWS_FOR_SCALAR_WALK = 4
_ENTRIES_PER_SORT, _MIN_ROWS_PER_SORT = 1 << 23, 8192  # bound the working memory
MIN_ROWS_PER_THREAD = 2048


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The sum over knots of surplus times a product of one-dimensional basis functions.

    Attributes
    ----------
    box : Box
    factors : int64 array of shape (n_knots, width)
        The knots, in the form that `tree` describes. Any ancestor may be missing.
    degrees : int8 array of shape (n_knots, width)
        From 1 to the factor's level, and 0 in the padding.
    surpluses : array of shape (n_knots, n_outputs)
    """

    box: Box
    factors: Array
    degrees: Array
    surpluses: Array

    @property
    def n_outputs(self) -> int:
        return self.surpluses.shape[1]

    def stored(self) -> dict[str, Any]:
        knots = {"factors": self.factors, "degrees": self.degrees, "surpluses": self.surpluses}
        return knots | {"box": self.box.stored()}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Interpolant":
        box = Box.from_stored(stored["box"])
        return cls(box, stored["factors"], stored["degrees"], stored["surpluses"])

    def of_outputs(self, outputs: Array) -> "Interpolant":
        return replace(self, surpluses=self.surpluses[:, outputs])

    def knots(self) -> Array:
        return self.box.to_user(coordinates(self.factors, self.box.n_inputs))

    def levels_by_input(self) -> Array:
        return spread_over_axes(self.factors, level_of(self.factors), self.box.n_inputs)

    def degrees_by_input(self) -> Array:
        return spread_over_axes(self.factors, self.degrees.astype(np.int64), self.box.n_inputs)

    def predict(self, X: Array, n_threads: int = 1) -> Array:
        """Return (n, n_outputs) values at finite points in the user's units, clipped to the box."""
        out = np.zeros((len(X), self.surpluses.shape[1]))
        if len(X) <= _MAX_ROWS_FOR_SCALAR_WALK:
            kernels.predict_rows(self._trie, self.factors.shape[1], frozen(X), out)
        else:
            self._run_blocks(kernels.predict_blocks, X, out, n_threads)
        return out

    def gradient(self, X: Array, n_threads: int = 1) -> Array:
        """Return the (n, n_outputs, n_inputs) derivatives at the points that `predict` uses."""
        out = np.zeros((len(X), self.n_outputs, self.box.n_inputs))
        self._run_blocks(kernels.gradient_blocks, X, out, n_threads)
        return out

    @cached_property
    def _trie(self) -> Trie:
        return build_trie(self.box, self.factors, self.degrees, self.surpluses)

    def _run_blocks(self, walk: Callable[..., None], X: Array, out: Array, n_threads: int) -> None:
        n_threads = max(1, min(n_threads, len(X) // MIN_ROWS_PER_THREAD))
        step = max(_ENTRIES_PER_SORT // max(X[0].size, out[0].size, 32), _MIN_ROWS_PER_SORT)
        for first in range(0, len(X), step):
            rows = slice(first, first + step)
            self._run_sorted(walk, frozen(X[rows]), out[rows], n_threads)

    def _run_sorted(self, walk: Callable[..., None], X: Array, out: Array, n_threads: int) -> None:
        """Walk the rows in the order of their cells, so that a block meets few supports."""
        trie, depth = self._trie, self.factors.shape[1]
        cells, bits = np.zeros(len(X), np.uint16), trie.sort_bits[: (len(X) // 8).bit_length()]
        order = np.empty(len(X), np.uint32)

        def find_cells(rows: slice) -> None:
            kernels.find_cells(X[rows], trie.axes, bits, cells[rows])

        def walk_blocks(rows: slice) -> None:
            walk(trie, depth, X, order[rows], out)

        share_rows(find_cells, len(X), n_threads)
        kernels.sort_by_cell(cells, np.zeros(1 << len(bits), np.uint32), order)
        share_rows(walk_blocks, len(X), n_threads, uneven=True)
