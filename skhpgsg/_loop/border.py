"""Calls that find a region where f fails, and place its border."""

from math import ceil

import numpy as np

from .._core.blas import one_blas_thread
from .._core.classifier import Classifier
from .._core.history import BORDER
from .._core.jit import Array
from .state import Batch, Problem

# Of a batch, at most. Half of these calls fail, so more place the border better at that cost.
_SHARE = 0.15
_PER_DOUBT = 10.0  # that share, over the share of the region that may be misjudged
_POOL, _CANDIDATES = 8192, 256
_BESIDE = 0.15  # of the way from a failure to a random point


def border_calls(problem: Problem, pending: Batch, batch_size: int) -> Batch:
    """Return the calls that are due with a batch of this size."""
    region, history = problem.region, problem.history
    if (failures := region.failures) is None:
        return Batch.of(history.points[:0], BORDER)
    n_made = int(np.count_nonzero(history.purposes == BORDER)) + pending.n_for(BORDER)
    seed = [problem.settings.seed, 9, len(history), pending.size]
    if not failures.has_region:  # a few calls beside the failures tell a region from bad luck
        failed = history.points[np.isnan(history.values).any(axis=1) & history.was_tried]
        failed = failed[::-1][: max(len(failed).bit_length() + 1 - n_made, 0)]
        others = region.allowed_pool(seed, 16)[0][: len(failed)]
        failed = failed[: len(others)]
        return Batch.of(region.box.snap(failed + _BESIDE * (others - failed)), BORDER)
    room = min(_SHARE * batch_size, _SHARE * (len(history) + pending.size) - n_made)
    if room <= 0:
        return Batch.of(history.points[:0], BORDER)
    points, weights = region.allowed_pool(seed, _POOL)
    classifiers = [each for each in failures.regions if each is not None]
    with one_blas_thread():
        unit, classifier = failures.frame.to_unit(points), classifiers[n_made % len(classifiers)]
        picks = _most_telling(classifier, unit, weights / weights.sum(), room / batch_size, room)
    return Batch.of(points[picks], BORDER)


def _most_telling(
    classifier: Classifier, points: Array, weights: Array, share: float, room: float
) -> list[int]:
    """Pick points that are doubtful, and whose class says much about other doubtful ones.

    The doubt at a point is the chance min(p, 1 - p) of misjudging it.
    """
    rows = np.argsort(np.abs(classifier.levels(points)), kind="stable")[: 8 * _CANDIDATES]
    chances = classifier.probabilities(points[rows])
    doubts = np.minimum(chances, 1 - chances)
    count = min(room, room / share * _PER_DOUBT * float(weights[rows] @ doubts))
    kept = np.argsort(-doubts, kind="stable")[:_CANDIDATES]
    rows, doubts, picks = rows[kept], doubts[kept], []
    shared = classifier.correlations(points[rows]) ** 2
    np.fill_diagonal(shared, 1)
    for _ in range(min(ceil(count - 0.05), len(rows))):
        best = int((doubts * (shared @ (weights[rows] * doubts))).argmax())
        picks.append(int(rows[best]))
        doubts = doubts * (1 - shared[best])
    return picks
