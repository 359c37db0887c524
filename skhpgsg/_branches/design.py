"""Choose the points that are expected to lower the mean squared error most."""

import numpy as np

from .._core.jit import Array
from .doubt import Outlook
from .prior import Prior, Sites

_MIN_CANDIDATES, _CANDIDATES_PER_PICK = 500, 4


def choose_points(
    prior: Prior, outlook: Outlook, weights: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return the numbers of `count` of the outlook's points, which have the given weights."""
    needs = weights * (outlook.deviations / (outlook.deviations.max() or 1)) ** 2 + 1e-300
    size = min(max(_MIN_CANDIDATES, _CANDIDATES_PER_PICK * count), len(needs))
    odds = np.sqrt(needs)
    pool = np.argsort(rng.random(len(odds)) / odds, kind="stable")[:size]
    needs = needs[pool] / np.minimum(odds[pool] * size / odds.sum(), 1)

    sites = Sites(outlook.sites.points[pool], outlook.sites.loads[:, pool])
    whitened, deviations = (
        outlook.whitened[pool],
        np.sqrt(outlook.variances[pool] + np.exp(prior.log_noise)),
    )
    shared = (
        (prior.covariance(sites, sites) - whitened @ whitened.T) / deviations / deviations[:, None]
    )
    shared = shared.clip(-1, 1) * 0.999
    np.fill_diagonal(shared, outlook.variances[pool] / deviations**2)
    removed = shared**2 @ needs  # by a value at each point, times the variance left there
    left, updates = np.ones(size), np.empty((count, size))
    picks: list[int] = []
    for number in range(min(count, size)):
        scores = removed / np.maximum(left, 1e-3)
        scores[picks] = -np.inf
        picks.append(pick := int(scores.argmax()))
        done = updates[:number]
        update = (shared[pick] - done[:, pick] @ done) / np.sqrt(max(left[pick], 1e-3))
        update = update.clip(-np.sqrt(left), np.sqrt(left))
        weighted = needs * update
        removed += update * (
            update * (weighted @ update) - 2 * (shared @ weighted - done @ weighted @ done)
        )
        left, updates[number] = np.maximum(left - update**2, 0), update
    return pool[picks]
