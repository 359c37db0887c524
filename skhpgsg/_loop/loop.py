"""The loop over learners.

    allocate calls -> ask -> (the driver evaluates) -> validate -> tell -> estimate -> stop?

`plan` is the first half, and `learn` the second. No choice depends on max_evals, so a larger
budget continues the same sequence. A plain grid is this loop with one learner.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.box import Box
from .._core.history import (
    ACQUIRED,
    CORNER,
    EARLIER,
    EXCLUDED,
    EXPLORATION,
    GRID,
    KNOWN,
    VALIDATION,
    History,
)
from .._core.jit import Array
from .._core.learner import ScatteredLearner
from .._core.ledger import first_rows, row_keys
from .._core.settings import Settings, StopReason
from .._domain.failures import learn_failures
from .._domain.region import Region, SpaceFilling
from .._refinement.builder import Builder
from .._refinement.learner import GridLearner
from . import allocation, exploration, stopping, validation
from .audit import Audit
from .border import border_calls
from .estimate import estimate_error
from .learners import Learners
from .look_ahead import look_ahead
from .state import Batch, Problem, State

_HOPELESS = 0.1  # the chance to work, below which a knot is not worth a call
_EXCLUDED_PER_ROW = 20  # knots, after which a grid has too few inside the region to go on
_AHEAD = 0.3  # of the rows: the largest batch beside calls in flight. Less adapts more often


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
        least = max(least, self.problem.settings.batch_size or 0)
        while self.state.stop_reason is None:
            before = self.problem, self.state
            batch = self._new(self._ask(pending, least), pending)
            if not self.problem.region.is_whole:
                batch = self._admitted(batch)
                if self._is_shut_out:
                    if pending.size == 0:
                        self._finish("resolution")
                    break
            if batch.size:
                return batch
            if self.problem is before[0] and self.state is before[1]:
                return batch if pending.size else self._last_points(pending)
        return pending.at(slice(0))

    def learn(self, history: History, n_calls: int, is_last: bool) -> None:
        """Take the history after a batch. It `is_last` once the budget is spent."""
        n_old, state = len(self.problem.history), self.state
        self.problem = replace(self.problem, history=history)
        if self.grid.has_model:
            new = np.arange(n_old, len(history))
            misses = partial(self.learners.misses_at, history, state.leaders)
            found = exploration.surprising(self.problem, state, new, misses)
            self.state = state._replace(surprises=found)
        if KNOWN in history.origins:
            self._audit()
        self._learn_failures(is_last)
        if self.learners.admit_curves(self.problem, self.output_names):
            unknown = np.full((len(self.learners), history.values.shape[1]), np.inf)
            self.state = self.state._replace(errors=unknown)
        self._tell(n_calls, is_last)
        if is_last:
            reason = stopping.at_budget(self.problem, self.state, self.grid, self._misses)
            self.state = self.state._replace(stop_reason=reason)

    def origins_of(self, given: Array) -> Array:
        """Recognise the space-filling points among an earlier fit's, in the user's units."""
        problem, origins = self.problem, np.full(len(given), EARLIER)
        keys = row_keys(given)
        for origin, sequence in zip((VALIDATION, EXPLORATION), self._sequences, strict=True):
            count = self.state.n_drawn[origin == EXPLORATION] + len(given)
            points = sequence.take(problem.region, 0, count, lambda X: np.ones(len(X), bool))[0]
            drawn = set(row_keys(problem.history.axes.to_user(points)))
            origins[[key in drawn for key in keys]] = origin
        return origins

    def snapshot(self) -> dict[str, Any]:
        """Return what it takes to go on without a new search. Later steps leave it as it is."""
        parts = {"problem": self.problem, "state": self.state, "journal": self.grid.journal}
        return parts | {"learners": [each.snapshot() for each in self.others]}

    @classmethod
    def resumed(cls, snapshot: dict[str, Any]) -> "Loop":
        problem: Problem = snapshot["problem"]
        loop = cls(problem.settings, problem.region, problem.history)
        loop.grid.replay(problem.history, snapshot["journal"])
        loop.learners.others = [
            each.resumed(problem.region, problem.settings, problem.history)
            for each in snapshot["learners"]
        ]
        loop.state = snapshot["state"]
        return loop

    def _ask(self, pending: Batch, least: int) -> Batch:
        problem, grid = self.problem, self.grid
        needs = allocation.allocate(problem, self.state, grid, self.others)
        if not self.validates or grid.is_seeking_breakpoints:
            knots = grid.ask(max(least, 1), pending.points, needs[0])
            if grid.verdict is not None and pending.size == 0:
                self._finish(grid.verdict)
            return Batch.of(knots, GRID)

        if needs[0].any() and (n_rows := validation.unforeseen_until(problem, grid)):
            self._release(n_rows)
        shares = (needs > 0).sum(axis=1) / max(np.count_nonzero(needs), 1)
        sizes = shares * [each.batch_size for each in self.learners]
        if pending.size:
            sizes = np.minimum(sizes, len(problem.history) * _AHEAD + (sizes > 0))
        sizes = np.ceil(sizes * max(least / max(sizes.sum(), 1), 1)).astype(np.int64)
        others = self._beside_learners(pending, int(sizes[0]), int(sizes[1:].sum()))
        # The grid's batch comes on top of those, unless there is a size to keep.
        room = max(sizes.sum() - others.size, 0) if least or not sizes[0] else sizes.sum()
        asked = [
            Batch.of(
                learner.ask(max(ceil(room * size / sizes.sum()), 1), pending.points, own),
                GRID if learner is grid else ACQUIRED,
            )
            for learner, size, own in zip(self.learners, sizes, needs, strict=True)
            if size
        ]
        own = self._new(Batch.interleaved(pending.at(slice(0)), *asked), pending)
        # At first a tiny budget should buy knots, and not the rows to test them by.
        batch = (Batch.interleaved if len(problem.history) else Batch.joined)(own, others)
        batch = self._new(batch, pending) if least else batch  # a corner may be a knot too
        if own.size == 0 and not (sizes[0] and grid.verdict is None):
            batch = Batch.joined(self._when_idle(Batch.joined(pending, batch), needs), batch)
        elif self.state.is_confirming:
            self.state = self.state._replace(is_confirming=False)
        least = max(least * problem.settings.fills_batches, sizes[1:].sum())
        # Spare calls must not keep a fit from ending, while it waits for the last that matter.
        is_wanted = batch.size > 0 or (pending.size > 0 and problem.settings.spends_budget)
        if self.state.stop_reason is None and is_wanted and batch.size < least:
            batch = Batch.joined(
                batch, self._spare(Batch.joined(pending, batch), least - batch.size)
            )
        return batch

    def _beside_learners(self, pending: Batch, n_knots: int, n_scattered: int) -> Batch:
        """Return the validation and the exploration that go with a batch of these sizes."""
        problem, state = self.problem, self.state
        n_all = self.grid.builder.n_knots + pending.n_for(GRID) + n_knots
        n_all *= n_knots > 0 and self.grid.verdict is None
        if len(problem.history) == 0 and not problem.settings.batch_size:
            n_all = min(n_all, 2 * problem.region.box.n_inputs + 1)  # the first level
        n_probes = np.count_nonzero(~problem.history.is_held_out) + pending.n_for(EXPLORATION)
        n_probes -= np.count_nonzero(problem.history.origins == CORNER)
        batch = Batch.interleaved(
            Audit(problem).due(pending, partial(self.learners.left_out, problem.history))
            if KNOWN in problem.history.origins
            else pending.at(slice(0)),
            exploration.corners(problem, state, pending, (n_knots + n_scattered) // 3, False),
            exploration.follow_ups(problem, state),
            border_calls(problem, pending, n_knots + n_scattered),
            self._draw(VALIDATION, validation.n_due(problem, pending, n_all, n_scattered), pending),
            self._draw(EXPLORATION, validation.for_grid(n_all) - int(n_probes), pending),
        )
        if len(state.surprises):
            self.state = self.state._replace(surprises=state.surprises[:0])
        return self._new(batch, pending)

    def _when_idle(self, pending: Batch, needs: Array) -> Batch:
        """No learner wants a call. Confirm that the fit may stop, or else explore."""
        problem, state, none = self.problem, self.state, pending.at(slice(0))
        if (allocation.allocate(problem, state, self.grid, self.others) != needs).any():
            self.state = state._replace()  # the grid has reached a limit, and another takes over
            return none
        reason = stopping.claimed(problem, needs, self.grid)
        if reason is None:
            corners = exploration.corners(problem, state, pending, self.grid.batch_size, True)
            size = max(self.grid.batch_size, len(problem.history) // 6) - corners.size
            return Batch.joined(corners, self._spare(pending, size))
        if not problem.history.worked.any():
            if pending.size == 0:
                self._finish(reason)
            return none
        n_missing, n_released = stopping.evidence_lacking(problem, reason, self._misses(), pending)
        if n_released > problem.history.n_released and needs[0].any():
            self._release(n_released)
            return none
        corners = exploration.corners(problem, state, pending, validation.TO_CONFIRM, True)
        batch = Batch.joined(
            corners,
            self._draw(VALIDATION if reason == "w_max" else EXPLORATION, n_missing, pending),
        )
        if batch.size + pending.size == 0 and (n_missing <= 0 or not problem.region.box.levels):
            self._finish(reason)
        elif batch.size + pending.size and self.state.is_confirming != (reason == "w_max"):
            self.state = self.state._replace(is_confirming=reason == "w_max")
        return batch

    def _release(self, n_rows: int) -> None:
        """Let the grid steer by the held-out rows among the first so many."""
        history = replace(self.problem.history, n_released=n_rows)
        self.problem = replace(self.problem, history=history)
        self.grid.tell(history, False)

    def _spare(self, pending: Batch, count: int) -> Batch:
        """Calls that no learner can use go to exploration."""
        return self._draw(VALIDATION if self.others else EXPLORATION, count, pending)

    def _draw(self, origin: int, count: int, pending: Batch) -> Batch:
        """Return the next points of that origin's space-filling sequence."""
        if count <= 0:
            return pending.at(slice(0))
        n_drawn, which = list(self.state.n_drawn), int(origin == EXPLORATION)
        points, n_drawn[which] = self._sequences[which].take(
            self.problem.region, n_drawn[which], count, lambda X: self._is_new(X, pending)
        )
        if len(points):
            self.state = self.state._replace(n_drawn=(n_drawn[0], n_drawn[1]))
        return Batch.of(points, origin)

    def _new(self, batch: Batch, pending: Batch) -> Batch:
        batch = batch._replace(points=self.problem.region.box.snap(batch.points))
        return batch.at(self._is_new(batch.points, pending)) if batch.size else batch

    def _is_new(self, points: Array, pending: Batch) -> Array:
        history = self.problem.history
        given = history.axes.to_user(np.concatenate([pending.points, points]))
        return np.asarray(
            first_rows(given)[pending.size :] & (history.find_given(given[pending.size :]) < 0)
        )

    def _admitted(self, batch: Batch) -> Batch:
        """Leave out the points at which f must not be called, and the knots at which it would fail.

        The grid is told that those knots failed, which costs nothing.
        """
        region, history, is_knot = self.problem.region, self.problem.history, batch.origins == GRID
        is_admitted = region.allows(batch.points)
        if self.validates:
            is_admitted[is_knot] &= region.chances_to_work(batch.points[is_knot]) > _HOPELESS
        if len(points := batch.points[is_knot & ~is_admitted]):
            values, origins = np.full((len(points), 1), np.nan), np.full(len(points), EXCLUDED)
            history = history.extended(history.axes.to_user(points), points, values, origins)
            self.problem = replace(self.problem, history=history)
            self.grid.tell(history, False)
        return batch.at(is_admitted)

    @property
    def _is_shut_out(self) -> bool:
        origins = self.problem.history.origins
        n_excluded = int(np.count_nonzero(origins == EXCLUDED))
        return n_excluded > _EXCLUDED_PER_ROW * max(len(origins) - n_excluded, 100)

    def _last_points(self, pending: Batch) -> Batch:
        """Nothing new was proposed. Where the points can be listed, take those that are left."""
        if (listed := self.problem.region.listed()) is None:
            self._finish("resolution")
            return pending
        batch = self._new(Batch.of(listed, EXPLORATION), pending)
        if batch.size == 0:  # the grid can hold every point, and is then exact
            self.grid.take_all()
            self.state = self.state._replace(is_complete=True)
            self._finish("w_max")
        return batch.at(slice(self.grid.batch_size))

    def _learn_failures(self, is_last: bool) -> None:
        region = self.problem.region
        failures = learn_failures(region.failures, self.problem.history, region.box, is_last)
        if failures is not region.failures:
            self.problem = replace(self.problem, region=replace(region, failures=failures))
            for learner in self.others:
                learner.region = self.problem.region

    def _audit(self) -> None:
        """Set aside the known rows that f contradicts, and let the learners begin without them."""
        audit, problem = Audit(self.problem), self.problem
        if len(rows := audit.contradicted()):
            self.problem = replace(problem, history=problem.history.without(rows))
            self.learners = Learners(self.problem)
        elif audit.is_inexact:
            self.learners.doubt_known_rows(problem)

    def _tell(self, n_calls: int, is_last: bool) -> None:
        problem, state = self.problem, self.state
        history, before = problem.history, [each.snapshot() for each in self.others]
        for learner in self.learners:
            learner.tell(history, is_last)
        if not self.grid.has_model:
            return
        errors = np.array([estimate_error(problem, each) for each in self.learners])
        if not history.is_space_filling.any():  # the surpluses alone can vanish by accident
            errors[0] = np.inf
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

    def _finish(self, reason: StopReason) -> None:
        """Let the learners make their last update, and stop unless that has undone the claim."""
        if self.state.progress:
            self._learn_failures(True)
            self._tell(self.state.progress[-1][0], True)
        needs = allocation.allocate(self.problem, self.state, self.grid, self.others)
        if reason != "w_max" or not needs[1:].any():
            self.state = self.state._replace(stop_reason=reason)

    def _misses(self) -> Array:
        return self.learners.misses(self.problem.history, self.state.leaders)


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
