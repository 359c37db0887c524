"""One budget for two models, in rounds: plan, call, learn, judge. See docs/branches.md."""

from dataclasses import replace

import numpy as np

from .._branches.frame import Frame
from .._branches.learning import MAX_ROWS
from .._core.blas import one_blas_thread
from .._core.box import Box
from .._core.budget import Budget, Steps
from .._core.jit import Array
from .._core.ledger import row_keys
from .._core.settings import Settings, StopReason
from .._refinement.builder import Builder
from . import judging
from .arena import Arena
from .lane import GridLane
from .planning import Plan, grid_batch_size, interleaved, plan_round
from .scatter import spread_out
from .standing import FAIR, GIVEN, GRID, Standing

_MAX_KNOWN, _KNOWN_MARGIN = 1000, 0.1  # rows a little outside the box still say much about it


class Race:
    """No call depends on max_evals, so a larger budget continues the same sequence."""

    def __init__(
        self,
        kind: type[Builder],
        box: Box,
        settings: Settings,
        budget: Budget,
        standing: Standing | None = None,
    ) -> None:
        points, values = budget.known_rows(_KNOWN_MARGIN)
        self.frame = Frame.around(box.low, box.high, points)
        rows = spread_out(self.frame.to_unit(points), _MAX_KNOWN)
        self._arena = Arena(box, settings, self.frame, len(rows))
        self._kind, self._budget = kind, budget
        self.standing = standing  # as of the last whole round
        self._now = standing or Standing(points[rows], values[rows], np.full(len(rows), GIVEN))
        self._lane = self._new_lane()

    @property
    def builder(self) -> Builder:
        return self._lane.builder

    def refine(self) -> Steps[StopReason]:
        yield from self._catch_up()
        while self._now.stop_reason is None:
            with one_blas_thread():
                plan = plan_round(self._arena, self._now, self._lane)
            # An earlier fit with the same settings has paid for this very plan, or for its start.
            planned = np.vstack([plan.points, self._lane.wanted])
            if not self._budget.is_free(plan.points) and self._adopt_unused(planned):
                self.standing = self._now = replace(self._now, has_adopted=True)
                continue
            n_old = len(self._now.points)
            yield from self._call(plan)
            if self.builder.has_values and self._now.worked.any():
                with one_blas_thread():
                    self.standing = self._now = self._judged(plan, n_old)
            elif self._lane.stop_reason is not None:
                return self._lane.stop_reason
        return self._now.stop_reason

    def _new_lane(self) -> GridLane:
        now, arena = self._now, self._arena
        shown = np.flatnonzero((now.is_scattered & now.worked)[: now.n_shown])
        size = grid_batch_size(arena, replace(now, history=()))
        settings = replace(arena.settings, batch_size=size)
        rows = now.points[shown], now.values[shown]
        return GridLane(self._kind, arena.box, settings, self._budget, rows)

    def _catch_up(self) -> Steps[None]:
        """Rebuild the grid of a stored race from the ledger, which is quick."""
        now, lane = self._now, self._lane
        yield from self._budget.request(now.points[now.is_scattered])
        for size in now.grid_batch_sizes:
            if lane.stop_reason is None:
                lane.feed((yield from self._budget.request(lane.wanted)), size)

    def _call(self, plan: Plan) -> Steps[None]:
        lane, budget, has_adopted = self._lane, self._budget, self._now.has_adopted
        goal, n_old = lane.n_used + plan.grid_calls, len(self._now.points)
        yield from self._request(plan.points, plan.origins, with_grid=plan.grid_calls > 0)
        if len(plan.points) and len(self._now.points) == n_old:
            goal = max(goal, lane.n_used + 1)  # in a box of few doubles, all round to old points
        while lane.stop_reason is None and (
            lane.n_used < goal or budget.exhausted or (has_adopted and budget.is_free(lane.wanted))
        ):
            yield from self._request(plan.points[:0], plan.origins[:0], with_grid=True)
        if budget.exhausted:
            self._adopt_unused(plan.points[:0])
        self._now = replace(
            self._now,
            n_fair=self._now.n_fair + int((plan.origins == FAIR).sum()),
            grid_batch_sizes=tuple(lane.batch_sizes),
            has_adopted=False,
        )

    def _request(self, points: Array, origins: Array, with_grid: bool) -> Steps[None]:
        """Ask for scattered points and for a batch of the grid at once."""
        knots = self._lane.wanted if with_grid else points[:0]
        order = interleaved(len(knots), len(points))
        points = np.vstack([knots, points])[order]
        origins = np.append(np.full(len(knots), GRID), origins)[order]
        values = yield from self._budget.request(points)
        points, origins = points[: len(values)], origins[: len(values)]
        self._add_rows(points, values, origins)
        if with_grid and self._lane.stop_reason is None:
            self._lane.feed(values[origins == GRID], grid_batch_size(self._arena, self._now))

    def _adopt_unused(self, besides: Array) -> bool:
        """Take over what an earlier fit with other settings has paid for. Say if that is news."""
        points, values = self._budget.unused_rows(besides)
        n_old, had = len(self._now.points), set(row_keys(self._now.points))
        new = np.flatnonzero([key not in had for key in row_keys(points)])
        rows = new[spread_out(self.frame.to_unit(points[new]), max(MAX_ROWS - n_old, 0))]
        self._add_rows(points[rows], values[rows], np.full(len(rows), GIVEN))
        return len(self._now.points) > n_old

    def _add_rows(self, points: Array, values: Array, origins: Array) -> None:
        now = self._now
        if now.history and not self._arena.can_grow(now):  # the grid may be huge, and keeps its own
            points, values, origins = (each[origins != GRID] for each in (points, values, origins))
        numbers = {key: row for row, key in reversed(list(enumerate(row_keys(points))))}
        new = sorted(numbers[key] for key in numbers.keys() - set(row_keys(now.points)))
        width = max(now.values.shape[1], values.shape[1])  # failures alone have one column
        self._now = replace(
            now,
            points=np.vstack([now.points, points[new]]),
            values=np.vstack([each + np.zeros(width) for each in (now.values, values[new])]),
            origins=np.append(now.origins, origins[new]),
        )

    def _judged(self, plan: Plan, n_old: int) -> Standing:
        arena, builder, now = self._arena, self.builder, self._now
        is_confirmed = plan.tolerance is not None and judging.confirms(
            arena, now, builder, n_old, plan.tolerance
        )
        # A round may end on the very last call, with no request refused yet.
        is_spent = self._budget.exhausted or self._budget.n_used >= self._budget.max_evals
        now = judging.taught(arena, now, n_old, is_last=is_spent or is_confirmed)
        of_grid = self._lane.n_used, judging.grid_errors(arena, now, builder)
        now = replace(
            now,
            branch_errors=judging.branch_errors(arena, now, builder),
            grid_errors=(*now.grid_errors, of_grid),
            n_rounds=now.n_rounds + 1,
            was_refuted=plan.tolerance is not None and not is_confirmed,
        )
        errors = np.where(np.isfinite(now.errors), now.errors, np.nan)
        step = self._budget.n_used, builder.history[-1][1], errors
        now = replace(now, history=(*now.history, step))
        return self._with_verdict(
            now, is_confirmed, len(now.points) > n_old or not len(plan.points)
        )

    def _with_verdict(self, now: Standing, is_confirmed: bool, has_grown: bool) -> Standing:
        reason, tolerance = self._lane.stop_reason, self._arena.tolerance(now)
        grid_is_wrong = reason == "w_max" and (now.errors > 4 * tolerance).any()
        if is_confirmed and (now.errors <= tolerance).all():
            reason = "w_max"
        elif self._budget.exhausted:
            reason = "max_evals"
        elif grid_is_wrong and now.n_shown < len(now.points) / 1.2 and (tolerance >= 0).all():
            # The scattered rows know better. The grid begins again with them, mostly on paid knots.
            self._now = replace(now, n_shown=len(now.points), grid_batch_sizes=())
            self._lane = self._new_lane()
            return self._now
        elif reason not in ("w_max", "noise") and has_grown and self._arena.can_grow(now):
            reason = None if now.branches_lead.any() else reason
        return replace(now, stop_reason=reason)
