"""Guess where f jumps, by fitting a step on some set of rows to what a model cannot explain.

With s the set's indicator, the misfit is r' K^-1 r for r = y - height * s. A start alternates
between the best height and moving rows in or out. To move row i changes r_i by some d, and the
misfit by 2 d (K^-1 r)_i + d^2 K^-1_ii.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import entr

from ..._core.jit import Array
from ..process.posterior import Posterior
from .ramps import Ramp, starting_levels

_N_STEPS = 20
_MOVED = 0.5  # the share of the rows that may move at once: neighbours would overshoot together


def find_step(judge: Posterior, rng: np.random.Generator) -> Ramp | None:
    """Return the step that gains the most beyond the cost of describing its rows, if any does."""
    points, targets, n_rows = judge.rows.points, judge.rows.targets, len(judge.rows)
    precision = judge.whitener.T @ judge.whitener
    judge.rows.effort.charge(n_rows, 1.0, 5.0)

    def fitted(sets: Array) -> tuple[Array, Array]:
        """Return the heights, and K^-1 r."""
        pulls = sets @ precision
        heights = (pulls @ targets / (np.vecdot(pulls, sets) + 1e-100))[:, None]
        return heights, judge.alpha - heights * pulls

    sets = starting_levels(judge, rng) > 0
    for _ in range(_N_STEPS):
        heights, alphas = fitted(sets)
        changes = np.where(sets, heights, -heights)
        pays = 2 * changes * alphas + changes**2 * judge.precisions < 0
        sets ^= pays & (rng.random(sets.shape) < _MOVED)
    heights, alphas = fitted(sets)
    left = np.vecdot(alphas, targets - heights * sets) / max(judge.quadratic_term, 1e-300)
    # Any residuals fall into a higher and a lower half. Those of a jump keep together.
    scaled = points * np.maximum(judge.prior.relevance, 0.3)
    strays = (sets != sets[:, KDTree(scaled).query(scaled, 2)[1][:, 1]]).mean(axis=1)
    gains = -n_rows * (np.log(np.maximum(left, 1e-12)) + entr(strays) + entr(1 - strays)) / 2
    best = int(np.where(sets.any(axis=1) & ~sets.all(axis=1), gains, 0).argmax())
    rows, sign = sets[best], 1 if heights[best] > 0 else -1
    if not (gains[best] > 0 and 0 < rows.sum() < n_rows):
        return None
    return Ramp(gains[best], sign, rows) if rows.mean() < 0.5 else Ramp(gains[best], -sign, ~rows)
