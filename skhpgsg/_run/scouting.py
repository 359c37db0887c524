"""Calls that look for a rare regime, and follow one up. The process's variance would not."""

import numpy as np
from scipy.spatial import KDTree

from .._branches.model import BranchModel
from .._branches.process.kernels import N_SHARED
from .._core.jit import Array
from .._core.ledger import distinct_rows, row_keys
from .._core.probes import trend_corners
from .arena import Arena
from .scatter import inset
from .standing import Standing

_CORNERS_BY_ROUND = {1: 2, 4: 6}  # in all
_MOST_CORNERS = 32
_ALL_BUT_EXACT = 0.02  # an error, in units of w_max
_DOMINANT = 0.4  # a few rows' share of the squared residuals
_LONE_SHARE, _NEW_REGIME_SHARE = 0.3, 0.7  # of a round's chosen points
_REACH = 0.05, 0.55  # of the way from a lone row to a neighbour


def new_corners(arena: Arena, now: Standing, room: int) -> Array:
    """Return the corners that are due. The better the model seems, the less other calls are worth.

    Those that the trends point to come first. Any beyond the schedule must fit into `room`.
    """
    box, scheduled = arena.box, _CORNERS_BY_ROUND.get(now.n_rounds, 0)
    error = (now.errors / arena.thresholds(now).unit).max()
    if box.cdfs is not None or not (scheduled or error < 1):
        return now.points[:0]
    unit, values = box.to_unit(now.points[now.worked]), now.values[now.worked]
    signs = trend_corners(unit, values, _MOST_CORNERS if error < 1 else scheduled)
    if error < _ALL_BUT_EXACT:
        rng = np.random.default_rng([arena.settings.seed, 6])
        signs = np.vstack([signs, rng.choice([-1, 1], (8 * _MOST_CORNERS, box.n_inputs))])
    corners, called = distinct_rows(inset(box, signs))[:_MOST_CORNERS], set(row_keys(now.points))
    return corners[[key not in called for key in row_keys(corners)]][: max(room, scheduled)]


def has_a_new_regime(surface: BranchModel | None) -> bool:
    """Say whether branches of too few rows hold most of the residuals. No error is known then."""
    if surface is None:
        return False
    squares = surface.residuals.sizes**2
    return bool(squares[_in_small_branches(surface)].sum() > _DOMINANT * squares.sum())


def around_lone_rows(surface: BranchModel, room: int, rng: np.random.Generator) -> Array:
    """Spend a share of `room` beside the rows of a branch that has too few, or an outlier."""
    points, squares = surface.functionals.points[: surface.n_rows], surface.residuals.sizes**2
    lone = _in_small_branches(surface) | (squares > _DOMINANT * squares.sum())
    n_wanted = _rows_wanted(surface)
    if not lone.any() or (~lone).sum() < n_wanted:
        return points[:0]
    count = int(room * (_NEW_REGIME_SHARE if has_a_new_regime(surface) else _LONE_SHARE))
    odds = np.sqrt(squares[lone]) + 1e-300
    seeds = rng.choice(points[lone], min(count, n_wanted), p=odds / odds.sum())
    others = points[~lone]
    nearest = KDTree(others).query(seeds, n_wanted)[1]
    ends = others[nearest[np.arange(len(seeds)), rng.integers(n_wanted, size=len(seeds))]]
    return np.asarray(seeds + rng.uniform(*_REACH, seeds.shape) * (ends - seeds))


def _in_small_branches(surface: BranchModel) -> Array:
    loads = surface.functionals.loadings[N_SHARED:, : surface.n_rows]
    return np.asarray(loads[loads.sum(axis=1) < _rows_wanted(surface)].any(axis=0))


def _rows_wanted(surface: BranchModel) -> int:
    """Twice as many as a plane takes."""
    return 2 * surface.functionals.points.shape[1] + 2
