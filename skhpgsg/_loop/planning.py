"""The first half of the loop: which points to evaluate next.

A batch holds the learners' own points, and beside them the loop's: for validation, for exploration,
for the audit of known rows and for the border of failures. `pending` points are in flight.
"""

from functools import partial
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from .._core.history import ACQUIRED, BORDER, CORNER, EXCLUDED, EXPLORATION, GRID, VALIDATION
from .._core.jit import Array
from . import allocation, exploration, stopping, validation
from .audit import Audit, failure_check
from .border import border_calls
from .state import Batch, Problem

if TYPE_CHECKING:
    from .loop import Loop

_HOPELESS = 0.1  # the chance to work, below which a knot is not worth a call
_EXCLUDED_PER_ROW = 20  # knots, after which a grid has too few inside the region to go on


def plan(loop: "Loop", pending: Batch, least: int) -> Batch:
    """Ask again for as long as that yields no point, but changes where the loop stands."""
    while loop.state.stop_reason is None:
        problem, state = loop.problem, loop.state
        batch = _propose(loop, pending, least)
        batch = loop.problem.only_new(batch, pending)
        if not loop.problem.region.is_whole:
            batch = _admitted(loop, batch)
            if _is_shut_out(loop):
                if pending.size == 0:
                    loop.finish("resolution")
                break
        if batch.size:
            return batch
        if loop.problem is problem and loop.state is state:
            return batch if pending.size else _last_points(loop, pending)
    return pending.none()


def _propose(loop: "Loop", pending: Batch, least: int) -> Batch:
    problem, grid = loop.problem, loop.grid
    needs = allocation.allocate(problem, loop.state, grid, loop.others)
    if not loop.validates or grid.is_seeking_breakpoints:
        knots = grid.ask(max(least, 1), pending.points, needs[0])
        if grid.verdict is not None and pending.size == 0:
            loop.finish(grid.verdict)
        return Batch.of(knots, GRID)

    if needs[0].any() and (n_rows := validation.unforeseen_until(problem, grid)):
        loop.release(n_rows)
    sizes = allocation.batch_sizes(problem, loop.learners, needs, pending, least)
    n_knots, n_scattered = int(sizes[0]), int(sizes[1:].sum())
    tests = _tests(loop, pending, n_knots, n_scattered)
    # The grid's batch comes on top of the tests, unless there is a size to keep.
    room = max(sizes.sum() - tests.size, 0) if least or not n_knots else sizes.sum()
    own = _ask_learners(loop, pending, tests, needs, sizes, room)
    batch = (
        Batch.interleaved(own, tests) if len(problem.history) else _first_batch(problem, own, tests)
    )
    batch = loop.problem.only_new(batch, pending) if least else batch  # a corner may be a knot too

    if own.size == 0 and not (n_knots and grid.verdict is None):
        batch = Batch.joined(batch, _when_idle(loop, Batch.joined(pending, batch), needs))
    elif loop.state.is_confirming:
        loop.state = loop.state._replace(is_confirming=False)

    n_spare = max(least * problem.settings.fills_batches, n_scattered) - batch.size
    # Spare calls must not keep a fit from ending, while it waits for the last that matter.
    goes_on = batch.size > 0 or (pending.size > 0 and problem.settings.spends_budget)
    if n_spare > 0 and goes_on and loop.state.stop_reason is None:
        return Batch.joined(batch, _spare(loop, Batch.joined(pending, batch), n_spare))
    return batch


def _first_batch(problem: Problem, own: Batch, tests: Batch) -> Batch:
    """Order a large one so that its first n points hold the sqrt(n) tests that they are due."""
    if not problem.settings.asks_ahead:  # a tiny budget should buy knots, not rows to test them by
        return Batch.joined(own, tests)
    places = np.arange(own.size) / own.size, (np.arange(1, tests.size + 1) / tests.size) ** 2
    return Batch.joined(own, tests).at(np.argsort(np.concatenate(places), kind="stable"))


def _ask_learners(
    loop: "Loop", pending: Batch, tests: Batch, needs: Array, sizes: Array, room: int
) -> Batch:
    """Share `room` among them by their `sizes`. All but the grid will learn the `tests` too."""
    asked = []
    for learner, size, own in zip(loop.learners, sizes, needs, strict=True):
        is_grid = learner is loop.grid
        if size:
            coming = pending if is_grid else Batch.joined(pending, tests)
            points = learner.ask(max(ceil(room * size / sizes.sum()), 1), coming.points, own)
            asked.append(Batch.of(points, GRID if is_grid else ACQUIRED))
    return loop.problem.only_new(Batch.interleaved(pending.none(), *asked), pending)


def _tests(loop: "Loop", pending: Batch, n_knots: int, n_scattered: int) -> Batch:
    """Return the loop's own points, which go with a batch of these sizes."""
    problem, state, history = loop.problem, loop.state, loop.problem.history
    grid_size = 0  # after this batch, if the grid grows
    if n_knots and loop.grid.verdict is None:
        grid_size = loop.grid.builder.n_knots + pending.n_for(GRID) + n_knots
    if len(history) == 0 and not problem.settings.asks_ahead:  # then it is the first level
        grid_size = min(grid_size, 2 * problem.region.box.n_inputs + 1)
    n_probes = np.count_nonzero(~history.is_held_out) + pending.n_for(EXPLORATION)
    n_probes -= np.count_nonzero(history.origins == CORNER)
    n_lacking = validation.for_grid(grid_size) - int(n_probes)
    audits = pending.none()
    if history.has_known:
        judges = loop.learners.left_out, loop.learners.disputed
        audits = Audit(problem).due(pending, *(partial(each, history) for each in judges))
        if not pending.n_for(BORDER):
            audits = Batch.joined(audits, failure_check(problem))
    batch = Batch.interleaved(
        audits,
        exploration.corners_and_tails(
            problem, state, pending, n_knots // 3 + 2 * n_scattered // 3, False
        ),
        exploration.follow_ups(problem, state),
        border_calls(problem, pending, n_knots + n_scattered),
        loop.draw(VALIDATION, validation.n_due(problem, pending, grid_size, n_scattered), pending),
        loop.draw(EXPLORATION, max(n_lacking, exploration.n_due(problem, state, n_knots)), pending),
    )
    if len(state.surprises):
        loop.state = loop.state._replace(surprises=state.surprises[:0])
    return problem.only_new(batch, pending)


def _when_idle(loop: "Loop", pending: Batch, needs: Array) -> Batch:
    """No learner wants a call. Confirm that the fit may stop, or else explore."""
    problem, state, grid = loop.problem, loop.state, loop.grid
    # Asking the grid may have shown that it is at a limit. Another learner then takes over.
    if (allocation.allocate(problem, state, grid, loop.others) != needs).any():
        loop.state = state._replace()
        return pending.none()
    most = validation.most_at_once(problem)
    if (reason := stopping.claimed(problem, needs, grid)) is None:
        corners = exploration.corners_and_tails(
            problem, state, pending, min(grid.batch_size, most), True
        )
        size = min(max(grid.batch_size, len(problem.history) // 6), 2 * most) - corners.size
        return Batch.joined(corners, _spare(loop, pending, size))
    if not problem.history.worked.any():
        if pending.size == 0:
            loop.finish(reason)
        return pending.none()
    n_missing, n_released = stopping.evidence_lacking(problem, reason, loop.misses(), pending)
    if n_released > problem.history.n_released and needs[0].any():
        loop.release(n_released)
        return pending.none()
    batch = Batch.joined(
        exploration.corners_and_tails(
            problem, state, pending, min(validation.TO_CONFIRM, most), True
        ),
        loop.draw(VALIDATION if reason == "w_max" else EXPLORATION, min(n_missing, most), pending),
    )
    if batch.size + pending.size == 0 and (n_missing <= 0 or not problem.region.box.levels):
        loop.finish(reason)
    elif batch.size + pending.size and loop.state.is_confirming != (reason == "w_max"):
        loop.state = loop.state._replace(is_confirming=reason == "w_max")
    return batch


def _spare(loop: "Loop", pending: Batch, count: int) -> Batch:
    """Calls that no learner can use go to exploration."""
    return loop.draw(VALIDATION if loop.others else EXPLORATION, count, pending)


def _admitted(loop: "Loop", batch: Batch) -> Batch:
    """Leave out the points at which f must not be called, and the knots at which it would fail."""
    region, is_knot = loop.problem.region, batch.origins == GRID
    is_admitted = region.allows(batch.points)
    if loop.validates:
        is_admitted[is_knot] &= region.chances_to_work(batch.points[is_knot]) > _HOPELESS
    if len(knots := batch.points[is_knot & ~is_admitted]):
        loop.exclude(knots)
    return batch.at(is_admitted)


def _is_shut_out(loop: "Loop") -> bool:
    origins = loop.problem.history.origins
    n_excluded = int(np.count_nonzero(origins == EXCLUDED))
    return n_excluded > _EXCLUDED_PER_ROW * max(len(origins) - n_excluded, 100)


def _last_points(loop: "Loop", pending: Batch) -> Batch:
    """Nothing new was proposed. Where the points can be listed, take those that are left."""
    if (listed := loop.problem.region.listed()) is None:
        loop.finish("resolution")
        return pending
    batch = loop.problem.only_new(Batch.of(listed, EXPLORATION), pending)
    if batch.size == 0:  # the grid can hold every point, and is then exact
        loop.grid.take_all()
        loop.state = loop.state._replace(is_complete=True)
        loop.finish("w_max")
    return batch.at(slice(loop.grid.batch_size))
