"""Plan a round of the race: how many calls each model gets, and where the scattered ones go."""

from typing import NamedTuple

import numpy as np

from .._branches.acquisition import choose_points
from .._core.jit import Array
from .._core.ledger import distinct_rows
from .arena import Arena
from .lane import GridLane
from .rehearsal import rehearsed_errors
from .scatter import fair_points
from .scouting import around_lone_rows, has_a_new_regime, new_corners
from .standing import CHOSEN, FAIR, Standing

_FIRST_ROWS = 30
_GROWTH, _MIN_ROUND = 0.3, 12  # of the calls so far: smaller rounds aim better, and cost time
_FAIR_SHARE, _MIN_FAIR = 0.25, 3  # of the scattered points: they find what no model suspects
_OUTPUTS_SERVED = 4  # by one round's chosen points
_LEAST_GRID_SHARE = 0.08
_YOUNG = 100  # rows, before which neither model has shown what it can do, and knots teach less
# A grid of so many times the scattered calls is rehearsed, and must have this share of the branch
# model's error. Begun any later, it could not catch up with a plain grid.
_HORIZON, _PROMISING = 3, 0.45
DECISIVE = 3.0  # a lead by this factor takes all calls but a few, and one by its square all

TO_CONFIRM, _CORNERS_TO_CONFIRM = 96, 16  # fresh points before a claim of convergence


class Plan(NamedTuple):
    points: Array  # scattered
    origins: Array
    grid_calls: int = 0  # at least, in whole batches
    tolerance: Array | None = None  # if the round is to confirm that the errors are within it


def plan_round(arena: Arena, now: Standing, lane: GridLane) -> Plan:
    least, n_wanted = arena.settings.batch_size or 0, len(lane.wanted)
    n_inputs = len(arena.frame.axes)
    idle = Plan(now.points[:0], now.origins[:0])
    if now.has_adopted:
        return idle._replace(grid_calls=int(not lane.batch_sizes))
    if not now.history:
        count = max(min(10 * n_inputs, _FIRST_ROWS) - n_wanted, 2 * n_inputs + 4) - arena.n_known
        return _scatter(arena, now, max(count, least - n_wanted, _MIN_FAIR))._replace(grid_calls=1)
    if not lane.batch_sizes:  # the grid has begun again
        return idle._replace(grid_calls=now.grid_errors[-1][0])

    n_calls, tolerance = len(now.points) - arena.n_known, arena.tolerance(now)
    size = int(max(_MIN_ROUND, least, _GROWTH * n_calls, _GROWTH**3 * arena.n_known))
    if (now.errors <= tolerance).all() and now.branches_lead.any() and not now.was_refuted:
        n_fair = max(TO_CONFIRM, size - _MIN_ROUND)
        plan = _scatter(
            arena, now, n_fair, _MIN_ROUND, new_corners(arena, now, _CORNERS_TO_CONFIRM)
        )
        return plan._replace(tolerance=tolerance)
    is_beaten = n_wanted and (now.branch_errors > DECISIVE**2 * now.grid_errors[-1][1]).all()
    if is_beaten or not arena.can_grow(now):
        return _scatter(arena, now, max(least - n_wanted, 0))._replace(grid_calls=1)

    grid_calls = int(_grid_share(arena, now, lane) * size)
    grid_calls = max(grid_calls, lane.n_used < _LEAST_GRID_SHARE * n_calls) * (n_wanted > 0)
    if least and grid_calls:  # one batch, so that no worker waits
        grid_calls = n_wanted
    n_fair = max(int(_FAIR_SHARE * (size - grid_calls)), _MIN_FAIR)
    n_chosen = max(size - grid_calls - n_fair, 1)
    corners = new_corners(arena, now, (n_chosen + 1) // 2)
    return _scatter(arena, now, n_fair, n_chosen, corners)._replace(grid_calls=grid_calls)


def grid_batch_size(arena: Arena, now: Standing) -> int | None:
    """A grid that leads fills the user's batch, and one that trails a fifth of it."""
    least = arena.settings.batch_size
    leads = now.history and not (now.branches_lead.all() and arena.can_grow(now))
    return least if least is None or leads else max(least // 5, 1)


def _grid_share(arena: Arena, now: Standing, lane: GridLane) -> float:
    """Give the grid most calls if it leads, or is foreseen to once it has caught up."""
    (calls, errors), n_scattered = now.grid_errors[-1], int(now.is_scattered.sum())
    with np.errstate(all="ignore"):
        lead = np.nan_to_num(now.branch_errors / errors, nan=np.inf)
    # Scattered points do little for a model that sees noise or jumps, and a grid can do much.
    stalled = np.array([each is None or each.is_stalled for each in now.surfaces])
    might_lead = stalled & (lead > min(calls / (len(now.points) - arena.n_known), 1) ** 3)
    shares = np.select([lead > DECISIVE, (lead > 1) | might_lead], [1, 0.8], 0)
    is_behind = calls < (_HORIZON - 1) * n_scattered and not shares.all()
    if is_behind and len(now.points) >= _YOUNG:
        foreseen = rehearsed_errors(arena, now, lane.builder, _HORIZON * n_scattered)
        shares = np.maximum(shares, 0.9 * (foreseen < _PROMISING * now.branch_errors))
    if len(now.points) < 2 * _YOUNG:  # later, a small share is room enough to follow it up
        shares *= [not has_a_new_regime(each) for each in now.surfaces]
    # Only the grid can go on to more digits.
    shares = np.maximum(
        shares, [0.8 * (each is not None and each.is_at_rounding) for each in now.surfaces]
    )
    unsettled = now.errors > arena.tolerance(now)
    shares = shares[unsettled] if unsettled.any() else shares
    return float(shares.max() + shares.mean()) / 2


def _scatter(
    arena: Arena, now: Standing, n_fair: int, n_chosen: int = 0, corners: Array | None = None
) -> Plan:
    box = arena.box
    chosen = _choose(arena, now, n_chosen) if n_chosen else now.points[:0]
    n_fair += n_chosen - len(chosen)
    chosen = chosen if corners is None else np.vstack([corners, chosen])
    fair = fair_points(box, arena.settings.seed, now.n_fair, n_fair)
    order = interleaved(len(fair), len(chosen))
    return Plan(np.vstack([fair, chosen])[order], np.where(order < n_fair, FAIR, CHOSEN))


def _choose(arena: Arena, now: Standing, count: int) -> Array:
    """Choose points for the outputs whose errors are the largest beside their thresholds."""
    pool = arena.pool(now)
    surfaces = {output: each for output, each in enumerate(now.surfaces) if each is not None}
    needs = np.sqrt(np.nan_to_num(now.errors / arena.thresholds(now).unit, posinf=1e30)) + 1e-30
    outputs = sorted(surfaces, key=lambda output: -needs[output])[:_OUTPUTS_SERVED]
    rng, picks = arena.rng(now, 1), [now.points[:0]]
    for output in outputs:
        surface = surfaces[output]
        share = int(np.ceil(count * needs[output] / needs[outputs].sum()))
        beside = arena.from_unit(around_lone_rows(surface, share, rng))
        points, weights = arena.pool_for(surface, pool)
        outlook = surface.prediction(arena.frame.to_unit(points))
        best = choose_points(surface.prior, outlook, weights, share - len(beside), rng)
        picks += [beside, points[best]]
    return distinct_rows(np.vstack(picks)[interleaved(*map(len, picks))])[:count]


def interleaved(*lengths: int) -> Array:
    """Return an order of several runs of points in which all advance alike, should a budget end."""
    places = np.concatenate([np.arange(length) / max(length, 1) for length in lengths])
    return np.argsort(places, kind="stable")
