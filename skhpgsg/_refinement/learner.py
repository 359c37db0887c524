"""The grid as a learner."""

from typing import Any

import numpy as np

from .._core.box import Box
from .._core.history import GRID, History
from .._core.jit import Array
from .._core.learner import Residuals
from .._core.ledger import rows_not_among
from .._core.searches import Searches, Steps
from .._core.settings import Settings, StopReason
from .best_first.builder import MIN_BATCH, BestFirstBuilder
from .breakpoints.box_search import find_breakpoints
from .builder import Builder
from .dimensionwise import DimensionwiseBuilder
from .levelwise import LevelwiseBuilder

BUILDERS: dict[str, type[Builder]] = {
    "best_first": BestFirstBuilder,
    "levelwise": LevelwiseBuilder,
    "dimensionwise": DimensionwiseBuilder,
}

_GROWTH = 0.15  # of the grid, in one batch
_LARGE_GRID = 2000  # beyond this, f is cheap or has many workers: both favour fewer batches


class GridLearner:
    """A builder, after the search for breakpoints if one is wanted.

    Its state follows from the `journal` of what it was asked and told, which is quick to replay.
    """

    def __init__(self, box: Box, settings: Settings, history: History) -> None:
        self._settings, self._searches = settings, Searches(history.as_of(0, 0))
        self.builder = BUILDERS[settings.refinement](box, settings, self._searches)
        self.journal: tuple[tuple[Any, ...], ...] = ()
        self.is_seeking_breakpoints = settings.find_breakpoints
        self._is_served: Array | None = None
        if settings.find_breakpoints:
            self._searches.start(self._seek_breakpoints(box))

    @property
    def batch_size(self) -> int:
        n_knots = self.builder.n_knots
        return max(MIN_BATCH, int(_GROWTH * max(1, n_knots / _LARGE_GRID) ** 0.3 * n_knots))

    @property
    def errors(self) -> Array:
        return self.builder.errors

    @property
    def has_model(self) -> bool:
        return self.builder.has_values

    @property
    def verdict(self) -> StopReason | None:
        """Why it wanted no points when it was last asked."""
        return None if len(self._searches) else self.builder.verdict

    def ask(self, n: int, pending: Array, needs: Array) -> Array:
        settings = self._settings
        least = n if settings.asks_ahead else 1
        if len(needs) > 1 and not np.all((is_served := needs > 0) == self._is_served):
            self._do("serve", is_served)
        wanted = rows_not_among(self._searches.wanted(), pending)
        while len(wanted) < least and not self.is_seeking_breakpoints:
            has_acted = self._do("propose", max(n - len(wanted), MIN_BATCH * settings.asynchronous))
            wanted = rows_not_among(self._searches.wanted(), pending)
            if self.builder.verdict is not None or not has_acted:
                break
        return wanted

    def tell(self, history: History, is_last: bool) -> None:
        self._searches.history = history
        self._do("tell", len(history), history.n_released, is_last)

    def residuals(self, history: History) -> Residuals:
        builder, rows = self.builder, history.scattered
        if not builder.has_values:
            sizes = np.full((len(rows), history.values.shape[1]), np.nan)
        elif history is self._searches.history:
            sizes = builder.residuals()
        else:
            unit = builder.box.to_unit(history.points[rows])
            sizes = history.values[rows] - builder.predict_unit(unit)
        return Residuals(sizes, np.ones(len(rows), bool))

    def take_all(self) -> None:
        """Make a knot of every row that lies on one."""
        self._do("take all")

    def replay(self, history: History, journal: tuple[tuple[Any, ...], ...]) -> None:
        """Another release, or processor, may have chosen other knots. Those are then taken in."""
        searches = self._searches
        for action, *arguments in journal:
            if action == "tell":
                n_before, searches.history = len(searches.history), history.as_of(*arguments[:2])
                searches.has_foreign_knots |= n_before > 0 and self._has_unasked_knots(n_before)
            if not (action == "propose" and searches.has_foreign_knots and len(searches)):
                self._do(action, *arguments)

    def _has_unasked_knots(self, first: int) -> bool:
        history = self._searches.history
        rows = first + np.flatnonzero(history.origins[first:] == GRID)
        return not np.isin(rows, history.find(self._searches.wanted())).all()

    def _do(self, action: str, *arguments: Any) -> bool:
        self.journal += ((action, *arguments),)
        if action == "serve":
            self._is_served = arguments[0]
            self.builder.serve(arguments[0])
        elif action == "take all":
            self.builder.take_all()
        elif action == "propose":
            return self.builder.propose(*arguments)
        else:
            self._searches.is_last, self.builder.is_cut_short = arguments[2], False
            if self.is_seeking_breakpoints:
                self._searches.resume()
            if not self.is_seeking_breakpoints:
                self.builder.update()
        return True

    def _seek_breakpoints(self, box: Box) -> Steps[None]:
        box = yield from find_breakpoints(box, self._settings)
        self.builder = type(self.builder)(box, self._settings, self._searches)
        self.is_seeking_breakpoints = False
        if self._searches.is_last:  # the search's own points may still make a grid
            self.builder.propose(MIN_BATCH)
