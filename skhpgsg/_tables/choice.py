"""Choose between the models of a table by rows that neither has seen, and estimate the error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._branches.model import BranchModel
from .._branches.predictor import with_branches
from .._core.box import Box
from .._core.frame import Frame
from .._core.jit import Array
from .._core.norms import excess, rms
from .._core.predictor import Predictor
from .._curves.predictor import CurvePredictor
from .._grid.predictor import GridPredictor
from .._regression.growth import DataFit
from .coverage import crowding, points_like, ranges_of, spread_over
from .curves import fit_curves, is_wanted
from .margins import is_noticeable, plan_beyond
from .models import BranchFits, Estimate, GridFits, Table
from .validation import DECISIVE, FewPlaces, is_clearly_smaller, is_smaller, plan_validation
from .weights import best_weighting

_FEW_ROWS = 200  # on so few, one fold decides by chance, and more are cheap
_VAGUE = 0.5  # of the values' deviation: branches that miss by more may be fitting noise
_MANY_ROWS = 2000  # beyond, a second fit of the grid is slow, and its residuals mostly suffice


class Choice(NamedTuple):
    grid: DataFit
    predictor: Predictor  # of the model that was chosen for each output
    errors: Array  # that the chosen models' own deviations describe
    own_errors: Array  # the part of those that is not the noise of the rows
    added: Array  # the further error that validation has found
    few_places: FewPlaces | None


class _Finished(NamedTuple):
    """The models of all rows, in one box."""

    grid: DataFit
    predictor: Predictor
    estimate: Estimate


def fit_table(table: Table, wider: Box) -> Choice:
    """Fit in the table's box, or in the `wider` one if new rows would lose by being clipped."""
    X, validation = table.X, plan_validation(table.box, table.X, table.settings.seed)
    grids = best_weighting(table, validation)
    levels = list(table.box.levels)
    new = spread_over(ranges_of(X)) if validation.few_places else points_like(X, levels)
    new = table.box.snap(new)
    frame = Frame.of(wider)
    outputs, folds = BranchFits.outputs_of(table, frame), validation.folds
    n_folds = len(folds)
    if validation.reach is None:
        n_folds = min(
            n_folds, int(bool(outputs) or is_wanted(table, frame) or len(X) <= _MANY_ROWS)
        )

    models: list[BranchModel | None] = [None] * table.Y.shape[1]
    held_out, of_branches = np.zeros(len(models)), np.full((3, len(models)), np.nan)
    if n_folds:
        held_out = rms(grids.misses(folds[:n_folds]), grids.shares(folds[:n_folds]))
    for output in outputs if n_folds else []:
        branches = BranchFits(table, frame, output, validation.is_crossed)
        if (error := _error_if_better(branches, grids, folds, n_folds)) is not None:
            model, of_branches[:, output] = branches.finish(new)
            if validation.reach is not None:  # the last rows may have shown it a better structure
                error = float(rms(branches.misses_of(model, folds), grids.shares(folds)))
            models[output], held_out[output] = model, error
    curves = None
    if n_folds and is_wanted(table, frame):
        curves = fit_curves(table, frame, folds[0], held_out, new)
    if curves is not None:
        held_out[curves.outputs], of_branches[:, curves.outputs] = curves.held_out, curves.estimate
        models = [None if output in curves.outputs else each for output, each in enumerate(models)]

    models = [each and each.finished() for each in models]
    like_new = folds if validation.reach is None else []
    crowded = crowding(X, like_new[0]) if like_new else 1.0

    def finish(box: Box) -> _Finished:
        grid, of_grid = grids.finish(box, new, like_new)
        deviation = replace(grid.deviation, crowding=crowded)
        predictor = with_branches(GridPredictor(deviation), frame, models)
        if curves is not None:
            predictor = CurvePredictor(predictor, frame, curves.model, curves.outputs)
        estimate = Estimate(*np.where(np.isnan(of_branches), of_grid, of_branches))
        return _Finished(grid, predictor, estimate)

    tight = finish(table.box)
    best = tight if wider is table.box else _or_wider(tight, partial(finish, wider), X)
    errors, own_shares, least = best.estimate
    added = excess(least, errors)
    if validation.reach is not None:
        spreads = rms(table.Y - np.median(table.Y, axis=0))
        between = excess(held_out, errors * np.sqrt(1 - own_shares**2))  # less the noise
        added = np.maximum(added, _at_reach(between, spreads, validation.reach))
    own_errors = own_shares * errors
    return Choice(best.grid, best.predictor, errors, own_errors, added, validation.few_places)


def _or_wider(tight: _Finished, fit_wider: Callable[[], _Finished], X: Array) -> _Finished:
    """Fit again in a wider box if new rows beyond the tight one cost much, and keep the better."""
    errors = tight.estimate.errors
    if not is_noticeable(lost := plan_beyond(tight.predictor, X, errors).errors, errors):
        return tight
    wide = fit_wider()
    still = plan_beyond(wide.predictor, X, wide.estimate.errors).errors
    return wide if (np.hypot(wide.estimate.errors, still) < np.hypot(errors, lost)).any() else tight


def _error_if_better(
    branches: BranchFits, grids: GridFits, folds: list[Array], n_folds: int
) -> float | None:
    """Return the branches' held-out error if they are to answer.

    On many rows they must clearly beat the grid, which is quicker. On few they are nearly always
    the better model, and a small fold says little. There the grid must win clearly, on every fold,
    unless the branches explain little: then the smaller error over all folds decides.
    """
    used, shares = folds[:n_folds], grids.shares(folds[:n_folds])
    own, others = branches.misses(used), grids.misses(used)[:, branches.output]
    error, rival = float(rms(own, shares)), rms(others, shares)
    values = grids.table.Y[:, branches.output]
    is_vague = error > _VAGUE * rms(values - values.mean())
    if len(grids.weights) > _FEW_ROWS:
        is_better = is_smaller(own, others, shares)
    elif (error > rival or is_vague) and n_folds < len(folds):
        return _error_if_better(branches, grids, folds, len(folds))
    elif is_vague:
        is_better = bool(error < rival)
    else:
        is_beaten = rival <= DECISIVE**2 * error or is_clearly_smaller(others, own, shares)
        is_better = not is_beaten
    return error if is_better else None


def _at_reach(errors: Array, spreads: Array, reach: float) -> Array:
    """Scale held-out errors down to points that lie `reach` times as far from the rows.

    An error falls as the squared distance, as that of a line between two rows does: a few levels
    cannot show that f is smoother. Where it is as large as the values' spread, it falls less.
    """
    unresolved = errors / np.maximum(spreads, np.finfo(float).tiny)
    return np.asarray(errors * reach * np.clip(unresolved, reach, 1))
