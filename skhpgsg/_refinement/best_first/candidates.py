"""Find the knots of the largest expected gain among all that could come next.

A gain is a surplus, as `rules` expects and `calibration` corrects it, times the norm of the basis
function. A candidate is a *move*: a knot that has a value, with one factor put in place of its own.
"""

from typing import NamedTuple

import numpy as np

from ..._core.jit import Array, helper, kernel
from ..._grid.tree import axis_of, child_of, level_of, pack, parent_of
from ..builder import Builder
from ..table import Columns, cell_of, first_occurrences, hash_of
from ..weights import weight_of
from . import rules
from .calibration import Calibration, step_to
from .rules import MAX_RATIO, child_ratio, diagonal, late_parent
from .survey import Survey, norm_of

_MAX_GAIN = 2.0  # of a child over its parent; the rare one above this is not worth a full scan


class Picks(NamedTuple):
    knots: Array  # best first
    gains: Array  # expected, in multiples of Thresholds.unit
    classes: Array
    factors: Array  # that each has in place of its relative's

    def among(self, knots: Array) -> "Picks":
        return self.at(np.isin(self.knots, knots))

    def at(self, wanted: Array | slice) -> "Picks":
        return Picks(*(each[wanted] for each in self))


class _Search(NamedTuple):
    magnitudes: Array  # by knot
    bounds: Array  # by knot, the most that a move from it can gain
    axis_scales: Array
    max_levels: Array
    q_max: int
    threshold: float
    norms: Array  # these two as in Weights
    relevance: Array
    by_class: Array  # these two as in Calibration
    by_step: Array
    gains: Array  # a min-heap of the best so far
    moves: Array  # beside each gain: knot, factor, class


class Ranking:
    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._calibration = Calibration(builder.box.n_inputs)

    def learn(self, picks: Picks, survey: Survey) -> None:
        """Compare the picks' gains, now surveyed, with what had been expected."""
        outcomes = survey.gains[picks.knots] / picks.gains
        self._calibration.learn(outcomes, picks.classes, picks.factors)

    def pick(self, survey: Survey, count: int, threshold: float) -> Picks:
        """Return up to `count` new knots whose surpluses are expected to reach the threshold."""
        builder, table, by_class = self._builder, self._builder.table, self._calibration.by_class
        of_parent = rules.OF_GRANDPARENT * by_class[rules.RULE_OF_CLASS == rules.DIAGONAL].max()
        bounds = np.maximum(_MAX_GAIN * survey.gains, of_parent * survey.inherited_gains)
        gains, moves = np.zeros(count), np.zeros((count, 3), np.int64)
        search = _Search(
            survey.magnitudes, bounds, rules.axis_scales(survey.importance), builder.max_levels,
            builder.settings.q_max, threshold, builder.weights.norms, builder.weights.relevance,
            by_class, self._calibration.by_step, gains, moves,
        )  # fmt: skip
        _find_moves(table.columns, table.index, np.argsort(-bounds), search)
        best = np.argsort(-gains)[: np.count_nonzero(gains)]
        knots = table.insert_moved(moves[best, 0], moves[best, 1])
        first = first_occurrences(knots)
        best = best[first]
        return Picks(knots[first], gains[best], moves[best, 2], moves[best, 1])


@kernel
def _find_moves(columns: Columns, index: Array, order: Array, search: _Search) -> None:
    """Fill the heap. A new knot is rated once, from its largest parent.

    In parts that pass the arrays on, this takes twice as long to compile and four times to run.
    """
    factors, sizes, level_sums, hashes, _, parents, children, degrees = columns[:8]
    magnitudes, bounds, axis_scales, max_levels, q_max, threshold = search[:6]
    norms, relevance, by_class, by_step, gains, moves = search[6:]
    n_inputs = len(max_levels)
    to_parent = np.empty(factors.shape[1], np.int64)  # what a step to a parent does to a hash
    of_parent = np.empty(factors.shape[1])  # its magnitude, or -1
    for knot in order:
        if bounds[knot] <= gains[0]:
            break
        own, size, norm, least = magnitudes[knot], sizes[knot], 1.0, threshold
        for slot in range(size):
            factor, parent = factors[knot, slot], parents[knot, slot]
            norm *= norm_of(factor, norms)
            least /= weight_of(factor, relevance)
            to_parent[slot] = hash_of(factor) ^ hash_of(parent_of(factor))
            of_parent[slot] = magnitudes[parent] if parent >= 0 else -1.0

        # Its missing parents.
        for slot in range(size):
            if of_parent[slot] >= 0:
                continue
            factor, new, finer = factors[knot, slot], parent_of(factors[knot, slot]), 0.0
            for side in range(2):
                if children[knot, slot, side] >= 0:
                    finer = max(finer, magnitudes[children[knot, slot, side]])
            expected, kind = late_parent(own, finer)
            gain = expected * by_class[kind] * norm * (norm_of(new, norms) / norm_of(factor, norms))
            needed = least * weight_of(factor, relevance) / weight_of(new, relevance)
            if gain > gains[0] and expected >= needed:
                _offer(gains, moves, gain, knot, new, kind)

        # Its missing children, unless a bound rules them out.
        next_slot = 0
        for axis in range(n_inputs if level_sums[knot] < q_max else 0):
            factor, slot = pack(axis, 0, 0), -1
            if next_slot < size and axis_of(factors[knot, next_slot]) == axis:
                factor, slot = factors[knot, next_slot], next_slot
                next_slot += 1
            level = level_of(factor)
            room = 1.0 if level else min(1.0, 2 * axis_scales[axis])
            if level >= max_levels[axis] or bounds[knot] * room <= gains[0]:
                continue
            if level == 0 and own * MAX_RATIO * room < least:
                continue
            for side in range(1 if level == 1 else 2):
                new = child_of(factor, side)
                shrink = norm_of(new, norms) / norm_of(factor, norms) * by_step[step_to(new)]
                if bounds[knot] * room * shrink <= gains[0]:
                    continue
                key = hashes[knot] ^ hash_of(factor) ^ hash_of(new)
                found = children[knot, slot, new & 1] if level else index[cell_of(index, key), 1]
                if found >= 0 and magnitudes[found] >= 0:
                    continue

                # The child's other parents, each beside a parent of this knot.
                n_gaps, largest, smallest = 0, 0.0, np.inf
                across, across_kind = 0.0, 0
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
                        ratio = min(rival / of_parent[other], MAX_RATIO)
                        largest, smallest = max(largest, ratio), min(smallest, ratio)
                    if of_parent[other] > 0 and level > 0 and other_level > 1:
                        n_hats = int(degrees[common, slot] == 1 < level)
                        n_hats += degrees[common, other] == 1 < other_level - 1
                        expected, kind = diagonal(of_parent[other], n_hats)
                        if expected * by_class[kind] > across:
                            across, across_kind = expected * by_class[kind], kind
                if n_gaps < 0:
                    continue

                ratio, kind = child_ratio(level, axis_scales[axis], n_gaps, largest, smallest)
                expected = own * ratio * by_class[kind]
                if max(expected, across) * norm * shrink <= gains[0]:
                    continue
                needed = least * weight_of(factor, relevance) / weight_of(new, relevance)
                if across > expected and across >= needed:
                    expected, kind = across, across_kind
                elif own * ratio < needed:
                    continue
                if expected * norm * shrink > gains[0]:
                    _offer(gains, moves, expected * norm * shrink, knot, new, kind)


@helper
def _offer(gains: Array, moves: Array, gain: float, knot: int, factor: int, kind: int) -> None:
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
    gains[at], moves[at, 0], moves[at, 1], moves[at, 2] = gain, knot, factor, kind
