"""What surplus to expect at a knot that has no value yet, from those of its relatives.

w(k) is the size of knot k's surplus. A knot has one parent for each axis that it uses, and a *gap*
is a parent without a value. Each expectation comes with its *class*: the rule behind it, and one of
that rule's bins. `calibration` corrects each class by how it has turned out within the fit.
"""

import numpy as np

from ..._core.jit import Array, helper

(
    _FINER,
    _NEW_AXIS,
    _FINER_WITH_GAPS,
    _NEW_AXIS_WITH_GAPS,
    _PRODUCT,
    _PRODUCT_WITH_GAPS,
    DIAGONAL,
    LATE_PARENT,
) = range(8)
_BINS, _BIN_RATIO = 8, 0.37
RULE_OF_CLASS = np.arange((LATE_PARENT + 1) * _BINS) // _BINS

# Some rules fail early in a fit and are needed later, so their corrections have a floor.
LEAST_CORRECTIONS = np.full(len(RULE_OF_CLASS), 1e-6)
LEAST_CORRECTIONS[DIAGONAL * _BINS + 2] = 0.4  # at a grandparent with hats on both axes
LEAST_CORRECTIONS[LATE_PARENT * _BINS + np.arange(2)] = 0.1, 1  # plain, persistent

# First guesses at the ratios, and floors that keep an accidental zero from ending refinement.
_FINER_RATIO, _FINER_FLOOR, _NEW_AXIS_RATIO, _NEW_AXIS_FLOOR = 0.35, 0.05, 0.2, 0.1
OF_GRANDPARENT, _OF_CHILD, _PERSISTENT, _PER_GAP = 0.15, 0.25, 0.6, 0.6
MAX_RATIO = 2.0  # a larger one on a parallel line comes from a small divisor
_BLIND_AXES = 3  # about how many idle inputs it is worth trying without evidence


def axis_scales(importance: Array) -> Array:
    """Return what each axis does to the surplus of a knot that takes it up: 1 for the main one."""
    return np.maximum(importance, min(_BLIND_AXES / len(importance) ** 2, 1))


@helper
def late_parent(own: float, finer: float) -> tuple[float, int]:
    """Expect w(k) / 4 at a gap above knot k, or all of it if k's child there is about as large.

    A missing knot acts like a jump: the surpluses that close in on it do not fall.
    """
    persists = finer > _PERSISTENT * own
    return max(own, finer) if persists else own * _OF_CHILD, LATE_PARENT * _BINS + persists


@helper
def diagonal(grandparent: float, n_hats: int) -> tuple[float, int]:
    """Expect a share of w(g), where g is one level coarser on two axes and has hats on `n_hats`.

    A kink may pass through both parents' knots, and show only in g.
    """
    return OF_GRANDPARENT * grandparent, DIAGONAL * _BINS + n_hats


@helper
def product(largest: float, smallest: float) -> float:
    """Return w(child) / w(a), from the range of w(b) / w(g) over the child's other parents b.

    g is the common parent of a and b. For a product of functions of one input, w(child) is
    w(a) w(b) / w(g) for each b. Where they differ, take largest^(3/4) smallest^(1/4).
    """
    return largest * np.sqrt(np.sqrt(smallest / largest))


@helper
def child_ratio(
    level: int, axis_scale: float, n_gaps: int, largest: float, smallest: float
) -> tuple[float, int]:
    """Expect w(child) / w(parent), for a step from a level. Each gap makes it less likely.

    `largest` is 0 if no parallel line has taken the step.
    """
    ratio, floor = _FINER_RATIO, _FINER_FLOOR
    if level == 0:
        ratio, floor = _NEW_AXIS_RATIO * axis_scale, _NEW_AXIS_FLOOR * axis_scale
    rule = (_FINER_WITH_GAPS if n_gaps else _FINER) + (level == 0)
    if largest > 0:
        ratio, rule = product(largest, smallest), _PRODUCT + (n_gaps > 0)
    for _ in range(n_gaps):
        ratio, floor = ratio * _PER_GAP, floor * _PER_GAP
    kind, edge = rule * _BINS, 0.5
    for _ in range(_BINS - 1):
        kind, edge = kind + (ratio < edge), edge * _BIN_RATIO
    return max(ratio, floor), kind
