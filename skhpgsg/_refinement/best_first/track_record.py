"""How well groups of predictions have come true within one fit."""

import numpy as np

from ..._core.jit import Array
from .survey import NOTHING

MEMORY = 0.8  # what is left of a group's past after a batch that has tested it


class TrackRecord:
    def __init__(self, n_groups: int) -> None:
        self._sums, self._counts = np.zeros((2, n_groups))

    def add(self, groups: Array, outcomes: Array) -> Array:
        """Note a batch of outcomes, each over its prediction. Return each group's count in it."""
        counts = np.bincount(groups, minlength=len(self._sums))
        memory = np.where(counts, MEMORY, 1)
        self._sums = memory * self._sums + np.bincount(groups, outcomes, len(counts))
        self._counts = memory * self._counts + counts
        return counts

    def corrections(self, prior_counts: Array | float) -> Array:
        """Return each group's mean outcome over that of all, as if it had begun with some ones."""
        mean = self._sums.sum() / max(self._counts.sum(), 1) + NOTHING
        return (self._sums / mean + prior_counts) / (self._counts + prior_counts)
