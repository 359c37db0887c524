"""Run searches that are written as generators, and that wait for values of f."""

from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from .history import History
from .jit import Array

T = TypeVar("T")

# Yields points, and is sent their values: of the leading ones only, once the budget is spent.
Steps = Generator[Array, Array, T]


class Searches:
    """Each goes on as soon as the history holds all points that it waits for."""

    def __init__(self, history: History) -> None:
        self.history, self.is_last = history, False
        self.has_foreign_knots = False  # which were called for a grid, but not for this one
        self._waiting: list[tuple[Steps[Any], Array, Array]] = []  # with its points, and those new

    def __len__(self) -> int:
        return len(self._waiting)

    def start(self, steps: Steps[Any]) -> None:
        if (points := next(steps, None)) is not None:
            self._go_on(steps, points)

    def resume(self) -> None:
        waiting, self._waiting = self._waiting, []
        for steps, points, _ in waiting:
            self._go_on(steps, points)

    def wanted(self) -> Array:
        return np.concatenate([self.history.points[:0], *(new for _, _, new in self._waiting)])

    def _go_on(self, steps: Steps[Any], points: Array) -> None:
        while True:
            rows = self.history.find(points)
            if (is_new := rows < 0).any():
                if not self.is_last:
                    self._waiting.append((steps, points, points[is_new]))
                    return
                rows = rows[: is_new.argmax()]
            try:
                points = steps.send(self.history.values[rows])
            except StopIteration:
                return
