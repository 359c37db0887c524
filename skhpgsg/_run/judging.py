"""After a round's calls: test the models on the new points, teach them, estimate their errors."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._branches.learning import MAX_OUTPUTS, MAX_ROWS, learn
from .._branches.model import BranchModel
from .._branches.process.posterior import Effort
from .._core.jit import Array
from .._core.ledger import row_keys
from .._core.norms import rms
from .._refinement.builder import Builder
from .arena import MAX_EFFORT, Arena
from .planning import DECISIVE, TO_CONFIRM
from .standing import CHOSEN, FAIR, GRID, Standing

# The factor between the deviations foreseen and the errors to expect, which fresh points tend to
# understate a little. Beyond its upper bound a new regime was met, and has been learnt since.
_USUAL_CAUTION, _LEAST_CAUTION, _MOST_CAUTION = 1.25, 0.3, 3.0
_GIVEN_UP = 400  # rows, beyond which a model that is far behind seeks no more kinks
_LAST_ROUND = 0.6  # of the effort allowed: a round takes about two thirds of all before it
_AMPLE = 9  # rows per branch and input; fewer flatter a structure that no fresh point will test
_COLLAPSE = 10.0  # a search that raises the error by this factor may have lost its way
_FEWEST_FRESH = 8  # a handful of points moves the factor only in part
_WORST_OVER_TYPICAL = 10.0  # errors that are forgiven at the chosen points, which are the worst


def confirms(arena: Arena, now: Standing, builder: Builder, n_old: int, tolerance: Array) -> bool:
    """Say whether the leaders, before they learn the new rows, are within the tolerance there."""
    new = n_old + np.flatnonzero(now.worked[n_old:])
    fair = now.origins[new] == FAIR
    if fair.sum() < TO_CONFIRM / 4:
        return False
    predicted = builder.predict_unit(arena.box.to_unit(now.points[new]))
    for output, surface in enumerate(now.leaders):
        if surface is not None:
            predicted[:, output] = surface.predict(arena.frame.to_unit(now.points[new]))
    misses = now.values[new] - predicted
    doubtful = ~fair & ~_chosen_for_a_fence(arena, now)[new]
    errors = np.maximum(rms(misses[fair]), rms(misses[doubtful]) / _WORST_OVER_TYPICAL)
    return bool((errors <= tolerance).all())


def taught(arena: Arena, now: Standing, n_old: int, is_last: bool) -> Standing:
    """Bring the branch models up to date. The rows from `n_old` on are the round's."""
    n_outputs, rows = now.values.shape[1], np.flatnonzero(now.worked)[:MAX_ROWS]
    surfaces, effort = list(now.surfaces or [None] * n_outputs), Effort(now.effort)
    points, rounding = arena.frame.to_unit(now.points[rows]), arena.thresholds(now).noise
    fresh = (rows >= n_old) & (now.origins[rows] != GRID)
    can_learn = n_outputs <= MAX_OUTPUTS and len(rows) >= len(arena.frame.axes) + 4
    pool = arena.pool(now)
    is_last |= len(rows) == MAX_ROWS or now.effort > _LAST_ROUND * MAX_EFFORT
    for output, earlier in enumerate(surfaces if can_learn else []):
        values, caution = now.values[rows, output], _USUAL_CAUTION
        if effort.spent > 1.4 * MAX_EFFORT or not np.ptp(values) > 100 * rounding[output]:
            continue
        far_behind = False
        if earlier is not None:
            far_behind = now.branch_errors[output] > DECISIVE * now.grid_errors[-1][1][output]
            if len(rows) <= earlier.n_rows * (1.6 if far_behind else 1):
                continue
            caution = _caution_after(earlier, points[fresh], values[fresh])
        surface = learn(
            earlier,
            points,
            values,
            np.ones(len(rows)),
            kinks=arena.settings.branches == "auto" and not (far_behind and len(rows) > _GIVEN_UP),
            rng=arena.rng(now, 2, output),
            effort=effort,
            n_outputs=n_outputs,
            is_last=is_last,
        )
        if is_last and (n_kinks := surface.prior.n_kinks):
            caution *= float(np.clip(_AMPLE * points.shape[1] * (n_kinks + 1) / len(rows), 1, 1.5))
        places, weights = arena.pool_for(surface, pool)
        foreseen = rms(surface.prediction(arena.frame.to_unit(places)).deviations, weights)
        surface = replace(surface, calibration=caution, error=caution * float(foreseen))
        has_collapsed = (
            earlier is not None
            and surface.error > _COLLAPSE * earlier.error
            and _still_holds(earlier, points, values)
        )
        surfaces[output] = earlier if has_collapsed else surface
    return replace(now, surfaces=tuple(surfaces), effort=effort.spent)


def branch_errors(arena: Arena, now: Standing, builder: Builder) -> Array:
    """Return what each model foresees over the box, or its error at the grid's probes if larger."""
    probes, misses = builder.held_out_errors()
    learnt = set(row_keys(now.points[now.worked][:MAX_ROWS]))
    unseen = np.array([key not in learnt for key in row_keys(probes)], bool)
    truth = misses[unseen] + builder.predict_unit(arena.box.to_unit(probes[unseen]))
    errors = np.full(len(now.surfaces), np.inf)
    for output, surface in enumerate(now.surfaces):
        if surface is not None:
            met = rms(truth[:, output] - surface.predict(arena.frame.to_unit(probes[unseen])))
            errors[output] = np.maximum(surface.error, met)
    return np.where(np.isnan(errors), np.inf, errors)


def grid_errors(arena: Arena, now: Standing, builder: Builder) -> Array:
    """Return the grid's error at the scattered rows, or its own estimate if that is larger.

    The rows gather where f is hard, so each counts for the part of the pool that is nearest to it.
    """
    box, points, errors = arena.box, now.points, builder.history[-1][2]
    inside = ((box.low <= points) & (points <= box.high)).all(axis=1)
    rows = np.flatnonzero(
        (now.origins != GRID) & now.worked & inside & ~_chosen_for_a_fence(arena, now)
    )
    if len(rows):
        pool, weights = arena.pool(now)
        nearest = KDTree(arena.frame.to_unit(points[rows])).query(arena.frame.to_unit(pool))[1]
        misses = now.values[rows] - builder.predict_unit(box.to_unit(points[rows]))
        met = rms(misses, np.bincount(nearest, weights, len(rows)))
        # Its own estimate is too high at a jump. It counts once the knots are finer than the rows.
        fineness = builder.n_knots / len(rows)
        errors = np.fmax(met, errors if fineness > 2 else np.minimum(errors, met * fineness**2 / 2))
    return np.where(np.isnan(errors), np.inf, errors)


def _chosen_for_a_fence(arena: Arena, now: Standing) -> Array:
    """Mark the rows that close in on a jump. Any model errs there, on next to none of the box."""
    points, marked = arena.frame.to_unit(now.points), np.zeros(len(now.points), bool)
    for surface in now.surfaces:
        if surface is not None and surface.gates is not None:
            marked |= surface.gates.are_beside(points)
    return np.asarray(marked & (now.origins == CHOSEN))


def _still_holds(surface: BranchModel, points: Array, values: Array) -> bool:
    """Say whether a model foresaw all rows that it has not learnt, so that it can stay."""
    points, values = points[surface.n_rows :], values[surface.n_rows :]
    misses = np.abs(values - surface.predict(points))
    return bool((misses <= _WORST_OVER_TYPICAL * surface.deviation(points) + surface.error).all())


def _caution_after(surface: BranchModel, points: Array, values: Array) -> float:
    """Compare the errors at fresh points with the deviations that the model foresaw there."""
    if len(values) == 0:
        return surface.calibration
    outlook = surface.prediction(points)
    ratio = rms(values - outlook.values) / max(rms(outlook.deviations), np.finfo(float).tiny)
    trust = len(values) / (len(values) + _FEWEST_FRESH) / 2
    caution = (
        surface.calibration ** (1 - trust)
        * np.clip(_USUAL_CAUTION * ratio, 0.1, 2 * _MOST_CAUTION) ** trust
    )
    return float(np.clip(caution, _LEAST_CAUTION, _MOST_CAUTION))
