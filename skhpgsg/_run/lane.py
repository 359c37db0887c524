"""A grid's refinement, held back until it is given its turn."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._core.box import Box
from .._core.budget import Budget, Steps
from .._core.jit import Array
from .._core.settings import Settings, StopReason
from .._refinement.builder import Builder


class GridLane:
    """Stands in for the builder's budget, and stops it at every request, paid for or not.

    So the order of events does not depend on what a ledger holds, and a run can be replayed.
    """

    def __init__(
        self,
        kind: type[Builder],
        box: Box,
        settings: Settings,
        budget: Budget,
        rows: tuple[Array, Array],
    ) -> None:
        """The grid takes the points and values of `rows` for known rows, beside the user's."""
        self._budget, self._shown = budget, rows
        self.builder = kind(box, settings, cast(Budget, self))
        self.stop_reason: StopReason | None = None
        self.n_used = 0
        self.batch_sizes: list[int | None] = []
        self.wanted = np.empty((0, box.n_inputs))
        self._steps = self.builder.refine()
        self._advance()

    def feed(self, values: Array, batch_size: int | None) -> None:
        """Hand over the values at the leading `wanted` points, and size the next batch."""
        self._values = values
        self.n_used += len(values)
        self.batch_sizes.append(batch_size)
        self.builder.settings = replace(self.builder.settings, batch_size=batch_size)
        self._advance()

    def request(self, points: Array) -> Steps[Array]:
        yield points
        return self._values

    def known_rows(self) -> tuple[Array, Array]:
        given, shown = self._budget.known_rows(), self._shown
        if not (len(given[0]) and len(shown[0])):
            return shown if len(shown[0]) else given
        return np.vstack([given[0], shown[0]]), np.vstack([given[1], shown[1]])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._budget, name)

    def _advance(self) -> None:
        try:
            self.wanted = next(self._steps)
        except StopIteration as stop:
            self.wanted, self.stop_reason = self.wanted[:0], stop.value
