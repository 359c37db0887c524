"""Estimate what each knot that could come next would gain, and pick the best.

A gain is an expected surplus times the norm of the basis function. The expected surplus follows
from the knot's relatives by one of a few rules. How far each rule holds depends on the function,
so its record within the fit corrects it. So does the record of such steps on that axis, which
spares the calls along an input in which f is linear.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.jit import Array, helper, kernel
from ..._grid.tree import axis_of, child_of, level_of, pack, parent_of
from ..table import Columns, KnotTable, cell_of, first_occurrences, hash_of
from ..weights import Weights, weight_of
from .survey import Survey, norm_of
from .track_record import MEMORY, TrackRecord

# The rules. Each has a record per bin of its ratio to the largest parent's surplus.
(
    _ALONG,  # one level finer on an axis, with no parallel line to compare
    _OPENING,  # a new axis, likewise: scaled by the axis's importance
    _ALONG_WITH_GAPS,  # these two, with some parents missing
    _OPENING_WITH_GAPS,
    _PRODUCT,  # w(a) w(b) / w(g) for parents a, b of common parent g, as for a product f
    _PRODUCT_WITH_GAPS,
    _PRODUCT_AT_ROOT,  # the root's surplus is f's offset, so the largest other one stands in
    _PRODUCT_AT_ROOT_WITH_GAPS,
    _NOVEL,  # a new axis at a knot far larger than its parents, whose lines thus say little
    _DIAGONAL,  # a kink may pass through the parents' knots, and show only in the grandparent
    _LATE_PARENT,  # a missing parent, which may be behind its child's surplus
) = range(11)
_BINS = 8
_IS_DIAGONAL = np.arange(11 * _BINS) // _BINS == _DIAGONAL
# Some rules fail early in a fit and are needed later, so their records may not silence them.
_LEAST_CORRECTIONS = np.full(11 * _BINS, 1e-6)
_LEAST_CORRECTIONS[_DIAGONAL * _BINS + 2] = 0.4  # at a grandparent with hats on both axes
_LEAST_CORRECTIONS[_LATE_PARENT * _BINS + np.arange(2)] = 0.1, 1  # plain, persistent

# First guesses at the ratios, and floors that keep an accidental zero from ending refinement.
_STEP, _STEP_FLOOR, _OPEN, _OPEN_FLOOR = 0.35, 0.05, 0.2, 0.1
_OF_GRANDPARENT, _OF_CHILD, _PERSISTENT = 0.15, 0.25, 0.6
_PER_GAP, _FLOOR_PER_GAP, _MAX_RATIO = 0.6, 0.25, 2.0
_BLIND_AXES = 3  # about how many idle inputs it is worth trying without evidence
_FEW_AXES = 20  # among more, the probes find an idle input sooner than blind tries do
_MAX_GAIN = 2.0  # of a child over its parent; the rare one above this is not worth a full scan
_PRIOR_COUNT, _MAX_SURPRISE = 0.3, 40.0

# Each axis has a record for its steps to level 1, to level 2, and beyond. It only ever holds back.
_STEP_KINDS = 3
_STEP_PRIOR_COUNT, _MAX_STEP_SURPRISE, _LEAST_STEP_CORRECTION = 2.0, 3.0, 0.25


class Picks(NamedTuple):
    knots: Array  # best first
    gains: Array  # expected, in multiples of Thresholds.unit
    records: Array
    factors: Array  # that each has in place of its relative's


class Ranking:
    def __init__(self, table: KnotTable, max_levels: Array, weights: Weights, q_max: int) -> None:
        self._weights = weights
        self._table, self._max_levels, self._q_max = table, max_levels, q_max
        self._rules = TrackRecord(len(_IS_DIAGONAL))
        self._priors = np.full(len(_IS_DIAGONAL), _PRIOR_COUNT)
        self._corrections = np.ones(len(_IS_DIAGONAL))
        self._steps = TrackRecord(table.n_inputs * _STEP_KINDS)
        self._step_corrections = np.ones(table.n_inputs * _STEP_KINDS)

    def learn(self, picks: Picks, survey: Survey) -> None:
        """Compare the picks' gains, now surveyed, with what had been predicted."""
        outcomes = survey.gains[picks.knots] / picks.gains
        by_rule = outcomes * self._corrections[picks.records]
        counts = self._rules.add(picks.records, np.minimum(by_rule, _MAX_SURPRISE))
        # For most functions the diagonal rule is wrong by orders of magnitude, so let it die out.
        self._priors *= MEMORY ** (counts * _IS_DIAGONAL)
        self._corrections = np.maximum(self._rules.corrections(self._priors), _LEAST_CORRECTIONS)

        forward = picks.records // _BINS != _LATE_PARENT
        steps = _step_to(picks.factors[forward])
        by_step = outcomes[forward] * self._step_corrections[steps]
        self._steps.add(steps, np.minimum(by_step, _MAX_STEP_SURPRISE))
        corrections = self._steps.corrections(_STEP_PRIOR_COUNT)
        self._step_corrections = corrections.clip(_LEAST_STEP_CORRECTION, 1)

    def pick(self, survey: Survey, count: int, threshold: float) -> Picks:
        """Return up to `count` new knots whose surpluses are expected to reach the threshold."""
        table = self._table
        diagonal = _OF_GRANDPARENT * self._corrections[_IS_DIAGONAL].max()
        bounds = np.maximum(_MAX_GAIN * survey.gains, diagonal * survey.reach)
        openness = np.maximum(survey.importance, min(_BLIND_AXES / table.n_inputs**2, 1)) ** 0.8
        gains, moves = np.zeros(count), np.zeros((count, 3), np.int64)
        _rank(
            table.columns, table.index, np.argsort(-bounds), bounds, survey.magnitudes, openness,
            self._max_levels, self._weights.norms, self._weights.relevance, self._q_max,
            threshold, self._corrections,
            self._step_corrections, gains, moves,
        )  # fmt: skip
        best = np.argsort(-gains)[: np.count_nonzero(gains)]
        knots = table.insert_moved(moves[best, 0], moves[best, 1])
        first = first_occurrences(knots)
        best = best[first]
        return Picks(knots[first], gains[best], moves[best, 2], moves[best, 1])


@helper
def _step_to(factor: Any) -> Any:
    """Return the step record of a move to a factor, or to each of an array of them."""
    level = level_of(factor)
    return _STEP_KINDS * axis_of(factor) + (level > 1) + (level > 2)


@kernel
def _rank(
    columns: Columns, index: Array, order: Array, bounds: Array, magnitudes: Array,
    openness: Array, max_levels: Array, norms: Array, relevance: Array, q_max: int,
    threshold: float,     corrections: Array, step_corrections: Array, gains: Array, moves: Array,
) -> None:  # fmt: skip
    """Fill a min-heap with the best moves. A knot is rated once, from its largest parent."""
    factors, sizes, level_sums, hashes, _, parents, children, degrees = columns[:8]
    to_parent = np.empty(factors.shape[1], np.int64)  # what a step to a parent does to a hash
    of_parent = np.empty(factors.shape[1])  # its magnitude, or -1
    for knot in order:
        if bounds[knot] <= gains[0]:
            break
        own, size, norm = magnitudes[knot], sizes[knot], 1.0
        least = threshold
        is_novel = size > 1 and len(max_levels) <= _FEW_AXES
        for slot in range(size):
            factor, parent = factors[knot, slot], parents[knot, slot]
            norm *= norm_of(factor, norms)
            least /= weight_of(factor, relevance)
            to_parent[slot] = hash_of(factor) ^ hash_of(parent_of(factor))
            of_parent[slot] = magnitudes[parent] if parent >= 0 else -1.0
            is_novel &= 0 <= 2 * of_parent[slot] < own
        for slot in range(size):
            if of_parent[slot] >= 0:
                continue
            # A missing knot acts like a jump: the surpluses that close in on it do not fall.
            factor, finer = factors[knot, slot], 0.0
            for side in range(2):
                if children[knot, slot, side] >= 0:
                    finer = max(finer, magnitudes[children[knot, slot, side]])
            persists = finer > _PERSISTENT * own
            expected, record = (
                max(own, finer) if persists else own * _OF_CHILD,
                _LATE_PARENT * _BINS + persists,
            )
            growth = norm_of(parent_of(factor), norms) / norm_of(factor, norms)
            gain = expected * corrections[record] * norm * growth
            needed = least * weight_of(factor, relevance) / weight_of(parent_of(factor), relevance)
            if expected >= needed and gain > gains[0]:
                _offer(gains, moves, gain, knot, parent_of(factor), record)

        next_slot = 0
        for axis in range(len(max_levels) if level_sums[knot] < q_max else 0):
            factor, slot = pack(axis, 0, 0), -1
            if next_slot < size and axis_of(factors[knot, next_slot]) == axis:
                factor, slot = factors[knot, next_slot], next_slot
                next_slot += 1
            level = level_of(factor)
            room = 1.0 if level or is_novel else min(1.0, 2 * openness[axis])
            if level >= max_levels[axis] or bounds[knot] * room <= gains[0]:
                continue
            if level == 0 and own * _MAX_RATIO * room < least:
                continue
            for side in range(1 if level == 1 else 2):
                new = child_of(factor, side)
                shrink = norm_of(new, norms) / norm_of(factor, norms)
                shrink *= step_corrections[_step_to(new)]
                if bounds[knot] * room * shrink <= gains[0]:
                    continue
                key = hashes[knot] ^ hash_of(factor) ^ hash_of(new)
                found = children[knot, slot, new & 1] if level else index[cell_of(index, key), 1]
                if found >= 0 and magnitudes[found] >= 0:
                    continue

                # Look at the new knot's other parents, each beside a parent of this knot.
                n_gaps, largest, smallest = 0, 0.0, np.inf
                diagonal, diagonal_record = 0.0, 0
                for other in range(size):
                    if other == slot:
                        continue
                    common, other_level = parents[knot, other], level_of(factors[knot, other])
                    beside = index[cell_of(index, key ^ to_parent[other]), 1]
                    rival = magnitudes[beside] if beside >= 0 else -1.0
                    if rival > own or (rival == own and beside < knot):
                        n_gaps = -1
                        break
                    if rival < 0:
                        n_gaps += 1
                    elif of_parent[other] > 0:
                        ratio = min(rival / of_parent[other], _MAX_RATIO)
                        largest, smallest = max(largest, ratio), min(smallest, ratio)
                    if of_parent[other] > 0 and level > 0 and other_level > 1:
                        record = _DIAGONAL * _BINS + (degrees[common, slot] == 1 < level)
                        record += degrees[common, other] == 1 < other_level - 1
                        expected = _OF_GRANDPARENT * of_parent[other] * corrections[record]
                        if expected > diagonal:
                            diagonal, diagonal_record = expected, record
                if n_gaps < 0:
                    continue

                ratio, record = _expected_ratio(
                    level, level_sums[knot], openness[axis], n_gaps, largest, smallest,
                    min(1.0, _BLIND_AXES / len(max_levels)) * is_novel,
                )  # fmt: skip
                expected = own * ratio * corrections[record]
                needed = least * weight_of(factor, relevance) / weight_of(new, relevance)
                if diagonal > expected and diagonal >= needed:
                    expected, record = diagonal, diagonal_record
                elif own * ratio < needed:
                    continue
                if expected * norm * shrink > gains[0]:
                    _offer(gains, moves, expected * norm * shrink, knot, new, record)


@helper
def _expected_ratio(
    level: int,
    level_sum: int,
    openness: float,
    n_gaps: int,
    largest: float,
    smallest: float,
    novelty: float,
) -> tuple[float, int]:
    """Return a child's expected surplus over its parent's, and the record that corrects it.

    `largest` and `smallest` are such ratios on parallel lines; `largest` is 0 without any.
    """
    ratio = _STEP if level else _OPEN * openness
    floor = _STEP_FLOOR if level else _OPEN_FLOOR * openness
    rule = (_ALONG_WITH_GAPS if n_gaps else _ALONG) + (level == 0)
    if largest > 0:
        ratio = largest * np.sqrt(np.sqrt(smallest / largest))
        rule = (_PRODUCT_AT_ROOT if level == 0 and level_sum == 1 else _PRODUCT) + (n_gaps > 0)
    for _ in range(n_gaps):
        ratio, floor = ratio * _PER_GAP, floor * _FLOOR_PER_GAP
    if novelty > 0 and level == 0:
        rule, floor = _NOVEL, max(floor, _OPEN_FLOOR * novelty)
    record, edge = rule * _BINS, 0.5
    for _ in range(_BINS - 1):
        record, edge = record + (ratio < edge), edge * 0.37
    return max(ratio, floor), record


@helper
def _offer(gains: Array, moves: Array, gain: float, knot: int, factor: int, record: int) -> None:
    """Put a move in the place of the heap's worst."""
    at = 0
    while 2 * at + 1 < len(gains):
        child = 2 * at + 1
        child += child + 1 < len(gains) and gains[child + 1] < gains[child]
        if gains[child] >= gain:
            break
        gains[at] = gains[child]
        for column in range(3):
            moves[at, column] = moves[child, column]
        at = child
    gains[at], moves[at, 0], moves[at, 1], moves[at, 2] = gain, knot, factor, record
