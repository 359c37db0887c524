"""Choose the points that are expected to lower the mean squared error most."""

import numpy as np

from .._core.jit import Array
from .doubt import Outlook
from .prior import Prior

_MIN_CANDIDATES, _CANDIDATES_PER_PICK = 500, 4
_ALIKE = 0.5  # a distance in levels, of which a margin has two
_UNRELIABLE = 1e-3  # a smaller share of a variance may be rounding


def choose_points(
    prior: Prior, outlook: Outlook, weights: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return the numbers of `count` of the outlook's points, which have the given weights."""
    needs = weights * (outlook.deviations / (outlook.deviations.max() or 1)) ** 2 + 1e-300
    size = min(max(_MIN_CANDIDATES, _CANDIDATES_PER_PICK * count), len(needs))
    # A sample of the points serves as candidates and stands for the box. It favours the needy.
    odds = np.sqrt(needs)
    pool = np.argsort(rng.random(len(odds)) / odds, kind="stable")[:size]
    needs = needs[pool] / np.minimum(odds[pool] * size / odds.sum(), 1)
    return pool[_greedy_picks(_correlations(prior, outlook, pool), needs, min(count, size))]


def _correlations(prior: Prior, outlook: Outlook, pool: Array) -> Array:
    """Return those of the errors. On the diagonal is the share that is not noise."""
    sites = outlook.sites.at(pool)
    whitened, variances = outlook.whitened[pool], outlook.variances[pool]
    deviations = np.sqrt(variances + np.exp(prior.log_noise))
    covariances = prior.covariance(sites, sites) - whitened @ whitened.T
    shared = (covariances / deviations / deviations[:, None]).clip(-1, 1) * (1 - _UNRELIABLE)
    np.fill_diagonal(shared, variances / deviations**2)
    if (fenced := outlook.fenced[pool]).any():
        # In a fence's margin a value tells most about the points that lie as deep in it.
        levels, own = outlook.levels[pool], np.sqrt(1 - fenced)
        alike = np.exp(-np.abs(levels - levels[:, None]) / _ALIKE) * np.sqrt(
            np.outer(fenced, fenced)
        )
        shared = shared * np.outer(own, own) + alike
    return np.asarray(shared)


def _greedy_picks(shared: Array, needs: Array, count: int) -> list[int]:
    """Take the i of the largest sum_j needs_j shared_ij^2 / shared_ii, condition on it, repeat."""
    removed, left = shared**2 @ needs, np.ones(len(needs))
    updates = np.empty((count, len(needs)))  # rows of a Cholesky factor
    picks: list[int] = []
    for number in range(count):
        scores = removed / np.maximum(left, _UNRELIABLE)
        scores[picks] = -np.inf
        picks.append(pick := int(scores.argmax()))
        done = updates[:number]
        update = (shared[pick] - done[:, pick] @ done) / np.sqrt(max(left[pick], _UNRELIABLE))
        update = update.clip(-np.sqrt(left), np.sqrt(left))
        weighted = needs * update
        overlap = shared @ weighted - done @ weighted @ done
        removed += update * (update * (weighted @ update) - 2 * overlap)
        left, updates[number] = np.maximum(left - update**2, 0), update
    return picks
