"""The loop over learners.

    allocate calls -> ask -> (the driver evaluates) -> validate -> tell -> estimate -> stop?

`planning` has the first half, and `learn` is the second. No choice depends on max_evals, so a
larger budget continues the same sequence. A plain grid is this loop with one learner.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from .._core.axes import Axes
from .._core.box import Box
from .._core.history import (
    EARLIER,
    EXCLUDED,
    EXPLORATION,
    GRID,
    VALIDATION,
    History,
)
from .._core.jit import Array
from .._core.learner import ScatteredLearner
from .._core.ledger import row_keys
from .._core.settings import Settings, StopReason
from .._domain.failures import learn_failures
from .._domain.region import Region, SpaceFilling
from .._refinement.builder import Builder
from .._refinement.learner import GridLearner
from . import allocation, exploration, planning, stopping
from .audit import Audit, outdated_failures
from .learners import Learners
from .look_ahead import look_ahead
from .state import Batch, Problem, State
from .validation import TO_CONFIRM


class Snapshot(NamedTuple):
    """What it takes to go on without a new search. Later steps leave it as it is."""

    problem: Problem
    state: State
    journal: tuple[tuple[Any, ...], ...]  # the grid's
    learners: list[Any]  # the others' own snapshots


class Loop:
    """Works in model coordinates and values."""

    def __init__(self, settings: Settings, region: Region, history: History) -> None:
        self.problem = Problem(settings, region, history)
        streams = np.random.default_rng(settings.seed).spawn(2)
        self._sequences = [SpaceFilling(region.box, rng) for rng in streams[::-1]]
        self.output_names: list[str] | None = None  # they may give the positions along a curve
        self.learners = Learners(self.problem)
        unknown = np.full((len(self.learners), 1), np.inf)
        self.state = State(unknown, unknown[0], history.points[:0])

    @property
    def grid(self) -> GridLearner:
        return self.learners.grid

    @property
    def others(self) -> list[ScatteredLearner]:
        return self.learners.others

    @property
    def validates(self) -> bool:
        """The published refinements run without, and so give their published results."""
        return bool(self.others) or self.problem.settings.refinement == "best_first"

    def plan(self, pending: Batch, least: int = 0) -> Batch:
        """Return a batch of the learners' own size, or of `least` points if they can use so many.

        If it is empty, the fit has stopped, or must wait for the pending values.
        """
        return planning.plan(self, pending, max(least, self.problem.settings.batch_size or 0))

    def learn(self, history: History, n_calls: int, is_last: bool) -> None:
        """Take the history after a batch. It `is_last` once the budget is spent."""
        n_old, state = len(self.problem.history), self.state
        self.problem = replace(self.problem, history=history)
        if self.grid.has_model:
            new = np.arange(n_old, len(history))
            misses = partial(self.learners.misses_at, history, state.leaders)
            found = exploration.surprising(self.problem, state, new, misses)
            self.state = state._replace(surprises=found)
        self.learners.make_room(self.problem, n_old)
        if history.has_known:
            self._audit(n_old)
        self._learn_failures(is_last)
        has_new_curves = self.learners.admit_curves(self.problem, self.output_names)
        shape = len(self.learners), history.values.shape[1]
        if has_new_curves or shape != self.state.errors.shape:
            self.state = self.state._replace(errors=np.full(shape, np.inf))
        self._tell(n_calls, is_last)
        if is_last:
            reason = stopping.at_budget(self.problem, self.state, self.grid, self.misses)
            self.state = self.state._replace(stop_reason=reason)

    def finish(self, reason: StopReason) -> None:
        """Let the learners make their last update, and stop unless that has undone the claim."""
        before = allocation.allocate(self.problem, self.state, self.grid, self.others)
        if self.state.progress:
            self._learn_failures(True)
            self._tell(self.state.progress[-1][0], True)
        needs = allocation.allocate(self.problem, self.state, self.grid, self.others)
        # The grid has had its say on the outputs that it served, and on those that it leads.
        is_open = (before[0] == 0) & (self.state.leaders > 0)
        if reason == "w_max" and (needs[1:].any() or needs[0, is_open].any()):
            self.grid.tell(self.problem.history, False)  # so that it waits for values again
        else:
            self.state = self.state._replace(stop_reason=reason)

    def misses(self) -> Array:
        return self.learners.misses(self.problem.history, self.state.leaders)

    def draw(self, origin: int, count: int, pending: Batch) -> Batch:
        """Return the next points of that origin's space-filling sequence."""
        if count <= 0:
            return pending.none()
        n_drawn, which = list(self.state.n_drawn), int(origin == EXPLORATION)
        points, n_drawn[which] = self._sequences[which].take(
            self.problem.region, n_drawn[which], count, lambda X: self.problem.is_new(X, pending)
        )
        if len(points):
            self.state = self.state._replace(n_drawn=(n_drawn[0], n_drawn[1]))
        return Batch.of(points, origin)

    def release(self, n_rows: int) -> None:
        """Let the grid steer by the held-out rows among the first so many."""
        history = replace(self.problem.history, n_released=n_rows)
        self.problem = replace(self.problem, history=history)
        self.grid.tell(history, False)

    def exclude(self, knots: Array) -> None:
        """Tell the grid that f failed at these points, without a call."""
        history, values = self.problem.history, np.full((len(knots), 1), np.nan)
        origins = np.full(len(knots), EXCLUDED)
        history = history.extended(history.axes.to_user(knots), knots, values, origins)
        self.problem = replace(self.problem, history=history)
        self.grid.tell(history, False)

    def origins_of(self, given: Array) -> Array:
        """Recognise the space-filling points among an earlier fit's, in the user's units."""
        origins = np.full(len(given), EARLIER)
        for origin in (VALIDATION, EXPLORATION):
            origins[self._drawn_among(given, origin)] = origin
        return origins

    def latest_tests(self, given: Array) -> Array:
        """Return which of them could confirm a claim by a learner of scattered rows."""
        if not self.others:
            return np.empty(0, np.int64)
        return self._drawn_among(given, VALIDATION)[-TO_CONFIRM:]

    def snapshot(self) -> Snapshot:
        learners = [each.snapshot() for each in self.others]
        return Snapshot(self.problem, self.state, self.grid.journal, learners)

    @classmethod
    def resumed(cls, snapshot: Snapshot) -> "Loop":
        problem = snapshot.problem
        loop = cls(problem.settings, problem.region, problem.history)
        loop.grid.replay(problem.history, snapshot.journal)
        loop.learners.others = [
            each.resumed(problem.region, problem.settings, problem.history)
            for each in snapshot.learners
        ]
        loop.state = snapshot.state
        return loop

    def _drawn_among(self, given: Array, origin: int) -> Array:
        """Return which points follow that origin's sequence, in its order and up to its first gap.

        Beyond a gap they need not fill the region, which may have grown.
        """
        history, which = self.problem.history, int(origin == EXPLORATION)
        points = self._sequences[which].take(
            self.problem.region, 0, len(history) + len(given), lambda X: np.ones(len(X), bool)
        )[0]
        points = history.axes.to_user(points[history.find(points) < 0])
        numbers = {key: row for row, key in enumerate(row_keys(given))}
        keys = takewhile(numbers.__contains__, row_keys(points))
        return np.array([numbers[key] for key in keys], np.int64)

    def _learn_failures(self, is_last: bool) -> None:
        region, history = self.problem.region, self.problem.history
        may_fail = self.problem.settings.skips_failures
        failures = learn_failures(region.failures, history, region.box, is_last, may_fail)
        if failures is not region.failures:
            self.problem = replace(self.problem, region=replace(region, failures=failures))
            for learner in self.others:
                learner.region = self.problem.region

    def _audit(self, n_learnt: int) -> None:
        """Set aside the known rows that f contradicts, and let the learners begin without them."""
        problem = self.problem

        def residuals(rows: Array) -> Array:
            return self.others[0].left_out(rows[rows < n_learnt])

        wrong = Audit(problem).contradicted(residuals if self.others else None)
        if len(rows := np.union1d(wrong, outdated_failures(problem))):
            region = replace(problem.region, failures=None)
            self.problem = replace(problem, region=region, history=problem.history.without(rows))
            self.learners = Learners(self.problem)
        if self.problem.history.has_known:
            self.learners.doubt_known_rows(self.problem)

    def _tell(self, n_calls: int, is_last: bool) -> None:
        problem, state = self.problem, self.state
        history, before = problem.history, [each.snapshot() for each in self.others]
        for learner in self.learners:
            learner.tell(history, is_last)
        if not self.grid.has_model:
            return
        errors = self.learners.errors(problem)
        if state.is_complete:
            errors[0] = 0
        self.state = state = state._replace(errors=errors)
        has_changed = any(a is not b.snapshot() for a, b in zip(before, self.others, strict=False))
        if has_changed and not is_last:
            state = state._replace(foreseen=look_ahead(problem, state, self.learners, refine_on))
        least = state.least_errors
        step = n_calls, self.grid.builder.n_kept, np.where(np.isfinite(least), least, np.nan)
        progress = tuple(each for each in state.progress if each[0] < n_calls)
        self.state = state._replace(progress=(*progress, step))


def refine_on(
    function: Callable[[Array], Array], axes: Axes, box: Box, settings: Settings, n_calls: int
) -> Builder:
    """Return a plain grid on a function that costs nothing, after about so many calls."""
    plain: dict[str, Any] = {"branches": None, "batch_size": None, "w_kink": None}
    plain |= {"asynchronous": False, "find_breakpoints": False, "max_evals": n_calls}
    loop = Loop(replace(settings, **plain), Region(box), history := History.empty(axes))
    while len(history) < n_calls and (batch := loop.plan(Batch.of(history.points[:0], GRID))).size:
        points, history = batch.points, loop.problem.history
        history = history.extended(axes.to_user(points), points, function(points), batch.origins)
        loop.learn(history, len(history), False)
    return loop.grid.builder
