"""One adaptive fit, as a state that a driver feeds with values."""

import numpy as np

from .._core.box import Box
from .._core.budget import Budget, Steps
from .._core.jit import Array
from .._core.ledger import Ledger
from .._core.settings import Settings, StopReason
from .._refinement.best_first.builder import BestFirstBuilder
from .._refinement.breakpoints.box_search import find_breakpoints
from .._refinement.builder import Builder
from .._refinement.dimensionwise import DimensionwiseBuilder
from .._refinement.levelwise import LevelwiseBuilder

BUILDERS: dict[str, type[Builder]] = {
    "best_first": BestFirstBuilder,
    "levelwise": LevelwiseBuilder,
    "dimensionwise": DimensionwiseBuilder,
}


class Run:
    """A driver records values for `batch` in the ledger, calls `advance`, and repeats.

    A run depends on nothing but its settings and the values. So a warm start, a resumed fit and a
    reloaded ask/tell model are all the same thing: a new run over a ledger that is partly full.
    """

    def __init__(self, box: Box, settings: Settings, ledger: Ledger, batch: Array | None = None):
        self.box, self.settings, self.ledger = box, settings, ledger
        self.builder: Builder | None = None
        self.stop_reason: StopReason | None = None
        self.batch = np.empty((0, box.n_inputs)) if batch is None else batch
        self.budget = Budget(ledger, settings.max_evals)
        self._steps = self._refine()

    @property
    def history(self) -> list[tuple[int, int, Array]]:
        """The calls, the knots and the estimated error per output, after each batch."""
        return [] if self.builder is None else self.builder.history

    def waiting(self) -> Array:
        """Return the points of the batch that have no value yet."""
        return self.batch[self.ledger.find(self.batch) < 0]

    def advance(self) -> None:
        """Go on to the next batch, which is empty once the run has stopped."""
        self.settings.check_n_outputs(self.ledger.n_outputs)
        try:
            self.batch = next(self._steps)
        except StopIteration as stop:
            self.batch, self.stop_reason = self.batch[:0], stop.value

    def _refine(self) -> Steps[StopReason]:
        box, budget = self.box, self.budget
        if self.settings.find_breakpoints:
            box = yield from find_breakpoints(box, budget, self.settings)
        budget.exhausted = False  # the builder may still find values that are known
        self.builder = BUILDERS[self.settings.refinement](box, self.settings, budget)
        return (yield from self.builder.refine())
