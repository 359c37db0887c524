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
    _PRODUCT_AT_ROOT,  # the root's surplus is f's offset, so the largest other one stands in
    _PRODUCT_AT_ROOT_WITH_GAPS,
    _STANDOUT,
    DIAGONAL,
    LATE_PARENT,
) = range(11)
_BINS, _BIN_RATIO = 8, 0.37
RULE_OF_CLASS = np.arange((LATE_PARENT + 1) * _BINS) // _BINS

# Some rules fail early in a fit and are needed later, so their corrections have a floor.
LEAST_CORRECTIONS = np.full(len(RULE_OF_CLASS), 1e-6)
LEAST_CORRECTIONS[DIAGONAL * _BINS + 2] = 0.4  # at a grandparent with hats on both axes
LEAST_CORRECTIONS[LATE_PARENT * _BINS + np.arange(2)] = 0.1, 1  # plain, persistent

# First guesses at the ratios, and floors that keep an accidental zero from ending refinement.
_FINER_RATIO, _FINER_FLOOR, _NEW_AXIS_RATIO, _NEW_AXIS_FLOOR = 0.35, 0.05, 0.2, 0.1
OF_GRANDPARENT, _OF_CHILD, _PERSISTENT = 0.15, 0.25, 0.6
_PER_GAP, _FLOOR_PER_GAP = 0.6, 0.25
MAX_RATIO = 2.0  # a larger one on a parallel line comes from a small divisor
_BLIND_AXES = 3  # about how many idle inputs it is worth trying without evidence
FEW_AXES = 20  # among more, the probes find an idle input sooner than blind tries do


def axis_scales(importance: Array) -> Array:
    """Return what each axis does to the surplus of a knot that takes it up: 1 for the main one."""
    return np.maximum(importance, min(_BLIND_AXES / len(importance) ** 2, 1)) ** 0.8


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
def stands_out(own: float, parent: float) -> bool:
    """Say if a knot is so much larger than a parent that the parent's lines say little of it."""
    return 0 <= 2 * parent < own


@helper
def first_guess(level: int, axis_scale: float) -> tuple[float, float]:
    """Return w(child) / w(parent) and its floor, for a step from a level with nothing to go by."""
    if level:
        return _FINER_RATIO, _FINER_FLOOR
    return _NEW_AXIS_RATIO * axis_scale, _NEW_AXIS_FLOOR * axis_scale


@helper
def product(largest: float, smallest: float) -> float:
    """Return w(child) / w(a), from the range of w(b) / w(g) over the child's other parents b.

    g is the common parent of a and b. For a product of functions of one input, w(child) is
    w(a) w(b) / w(g) for each b. Where they differ, take largest^(3/4) smallest^(1/4).
    """
    return largest * np.sqrt(np.sqrt(smallest / largest))


@helper
def child_ratio(
    level: int, at_root: bool, axis_scale: float, n_gaps: int, largest: float, smallest: float,
    standout_among: int,
) -> tuple[float, int]:  # fmt: skip
    """Expect w(child) / w(parent), for a step from a level. Each gap makes it less likely.

    `largest` is 0 if no parallel line has taken the step. `standout_among` is the number of
    inputs if the parent stands out from all of its own, and else 0.
    """
    ratio, floor = first_guess(level, axis_scale)
    rule = (_FINER_WITH_GAPS if n_gaps else _FINER) + (level == 0)
    if largest > 0:
        ratio = product(largest, smallest)
        rule = (_PRODUCT_AT_ROOT if at_root else _PRODUCT) + (n_gaps > 0)
    for _ in range(n_gaps):
        ratio, floor = ratio * _PER_GAP, floor * _FLOOR_PER_GAP
    if standout_among and level == 0:
        rule = _STANDOUT
        floor = max(floor, _NEW_AXIS_FLOOR * min(1.0, _BLIND_AXES / standout_among))
    kind, edge = rule * _BINS, 0.5
    for _ in range(_BINS - 1):
        kind, edge = kind + (ratio < edge), edge * _BIN_RATIO
    return max(ratio, floor), kind
