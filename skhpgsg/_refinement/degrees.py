"""The degree rules, and the sweep that applies them level by level."""

import numpy as np

from .._core.jit import Array, kernel
from .._grid.basis import value_in_support
from .._grid.tree import MAX_DEGREE, child_of, level_of, position_of
from .surpluses import compute_surpluses, largest_multiple
from .table import DROPPED, FAILED, KEPT, Columns

# FIXED:     as high as the level and the cap allow.
# RISING:    one above the parent's, or 1 at a kink.
# GREEDY:    rising at first, then whichever fits the children best.
# HINDSIGHT: greedy, but it takes a clear win to leave the expected degree.
FIXED, RISING, GREEDY, HINDSIGHT = range(4)

# Factors on a degree's score. Where a support holds a kink, any curvature in the basis function
# has to be undone by many finer knots. Elsewhere a lower degree that wins by chance costs the
# order of convergence.
_PARABOLA_AT_KINK, _AGAINST_EXPECTATION = 2.5, 6.0


def settle(
    columns: Columns, index: Array, knots: Array, rule: int, p_max: int, unit: Array
) -> None:
    """Give knots, sorted by level sum, their surpluses and degrees."""
    ends = np.cumsum(np.bincount(columns.level_sums[knots])).tolist()
    for first, last in zip([0, *ends], ends, strict=False):
        if first < last:
            compute_surpluses(columns, index, knots[first:last], p_max)
            _choose_degrees(columns, knots[first:last], rule, p_max, unit)


@kernel
def _choose_degrees(columns: Columns, knots: Array, rule: int, p_max: int, unit: Array) -> None:
    """Apply the paper's Modification to the parents of one level's knots, then its Selection."""
    factors, sizes, _, _, status, parents, children, degrees, kinked, _, surpluses = columns
    basis = np.empty((2, MAX_DEGREE + 1))  # at each child, by degree
    for knot in knots:
        for slot in range(sizes[knot] if rule >= GREEDY and status[knot] != FAILED else 0):
            parent = parents[knot, slot]
            if level_of(factors[knot, slot]) < 3 or parent < 0 or status[parent] < FAILED:
                continue
            left = children[parent, slot, 0]
            if left != knot and left >= 0 and status[left] in (DROPPED, KEPT):
                continue  # the sibling sees to it
            factor, current = factors[parent, slot], degrees[parent, slot]
            highest = min(level_of(factor), p_max)
            for side in range(2):
                x = position_of(child_of(factor, side))
                for degree in range(1, highest + 1):
                    basis[side, degree] = value_in_support(factor, degree, x)
            best, best_score = 1, np.inf
            for degree in range(1, highest + 1):
                score = 0.0
                for side in range(2):
                    child = children[parent, slot, side]
                    if child >= 0 and status[child] in (DROPPED, KEPT):
                        change = basis[side, current] - basis[side, degree]
                        for output in range(len(unit)):
                            miss = surpluses[child, output] + change * surpluses[parent, output]
                            score = max(score, abs(miss) / unit[output])
                if rule == HINDSIGHT and kinked[parent, slot] and degree > 1:
                    score *= _PARABOLA_AT_KINK if degree == 2 else _AGAINST_EXPECTATION
                elif rule == HINDSIGHT and not kinked[parent, slot] and degree < current:
                    score *= _AGAINST_EXPECTATION
                if score < best_score:
                    best, best_score = degree, score
            degrees[parent, slot] = best
            for side in range(2):
                child = children[parent, slot, side]
                if child >= 0 and status[child] in (DROPPED, KEPT):
                    change = basis[side, current] - basis[side, best]
                    for output in range(len(unit)):
                        surpluses[child, output] += change * surpluses[parent, output]

    for knot in knots:
        for slot in range(sizes[knot]):
            highest = min(level_of(factors[knot, slot]), p_max)
            if rule == FIXED or highest == 1:
                degrees[knot, slot] = highest
                continue
            degree, parent = 2, parents[knot, slot]
            has_parent = parent >= 0 and status[parent] >= FAILED
            if has_parent:
                degree = 1 if rule == RISING and kinked[knot, slot] else degrees[parent, slot] + 1
            # A parent along another axis has this very factor, and may have tested its degree.
            weightiest = -1.0
            for other in range(sizes[knot] if rule == HINDSIGHT or not has_parent else 0):
                parent = parents[knot, other]
                if other != slot and parent >= 0 and status[parent] >= FAILED:
                    weight = largest_multiple(surpluses, parent, unit)
                    if weight > weightiest:
                        lost_a_slot = other < slot and level_of(factors[knot, other]) == 1
                        degree, weightiest = degrees[parent, slot - lost_a_slot], weight
            degrees[knot, slot] = min(degree, highest)
