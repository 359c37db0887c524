"""Guess where f jumps, by fitting a step on some set of rows to what a model cannot explain.

With s the set's indicator, the misfit is r' K^-1 r for r = y - height * s, where the height is a
constant or a plane. A start alternates between the best height and moving rows in or out. To move
row i changes r_i by some d, and the misfit by 2 d (K^-1 r)_i + d^2 K^-1_ii.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import entr

from ..._core.jit import Array
from ..process.posterior import Posterior
from .ramps import Ramp, starting_levels

_N_STEPS = 15
_N_TILTED, _MAX_TILTED_INPUTS = 16, 5  # starts whose height is a plane; each input costs a start
_MOVED = 0.5  # the share of the rows that may move at once: neighbours would overshoot together


def find_step(judge: Posterior, rng: np.random.Generator) -> Ramp | None:
    """Return the step that gains the most beyond the cost of describing its rows, if any does."""
    points, n_rows, relevance = judge.rows.points, len(judge.rows), judge.prior.relevance
    judge.rows.effort.charge(n_rows, 1.0, 10.0)
    precision, starts = judge.whitener.T @ judge.whitener, starting_levels(judge, rng) > 0
    axes = judge.main_axes(_MAX_TILTED_INPUTS)
    terms = np.vstack([np.ones(n_rows), points.T[axes]])
    fits = (
        _fit(judge, precision, *each, rng)
        for each in ((terms[:1], starts), (terms, starts[:_N_TILTED]))
    )
    gains, heights, sets = map(np.concatenate, zip(*fits, strict=True))
    # Any residuals fall into a higher and a lower half. Those of a jump keep together.
    scaled = points * np.maximum(relevance, 0.3)
    strays = (sets != sets[:, KDTree(scaled).query(scaled, 2)[1][:, 1]]).mean(axis=1)
    gains -= n_rows * (entr(strays) + entr(1 - strays)) / 2
    gains *= sets.any(axis=1) & ~sets.all(axis=1)
    gain, rows, sign = gains.max(), sets[gains.argmax()], 1 if heights[gains.argmax()] > 0 else -1
    if not gain > 0:
        return None
    return Ramp(gain, sign, rows) if rows.mean() < 0.5 else Ramp(gain, -sign, ~rows)


def _fit(
    judge: Posterior, precision: Array, terms: Array, sets: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return each start's gain in the log likelihood, its mean height and its rows."""
    targets, (n_terms, n_rows) = judge.rows.targets, terms.shape
    for step in range(_N_STEPS + 1):
        design = sets[:, None] * terms
        pulls = (design.reshape(-1, n_rows) @ precision).reshape(design.shape)
        gram = pulls @ design.mT + 1e-9 * precision.trace() * np.eye(n_terms)
        coefficients = np.linalg.solve(gram, pulls @ targets[:, None]).mT
        heights, alphas = (coefficients @ terms)[:, 0], judge.alpha - (coefficients @ pulls)[:, 0]
        changes = np.where(sets, heights, -heights)
        pays = 2 * changes * alphas + changes**2 * judge.precisions < 0
        sets = sets ^ (pays & (rng.random(sets.shape) < _MOVED * (step < _N_STEPS)))
    left = np.vecdot(alphas, targets - heights * sets) / max(judge.quadratic_term, 1e-300)
    gains = -(n_rows * np.log(np.maximum(left, 1e-12)) + n_terms * np.log(n_rows)) / 2
    return gains, heights.mean(axis=1), sets
