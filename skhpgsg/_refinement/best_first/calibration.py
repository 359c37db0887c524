"""Corrections to the expected surpluses, from how they have turned out within one fit.

How far a rule holds depends on the function, so each class of `rules` has a correction. So does
each axis for its steps to level 1, to level 2 and beyond, which spares the calls along an input in
which f is linear. The latter only ever hold back.
"""

from typing import Any

import numpy as np

from ..._core.jit import Array, helper
from ..._grid.tree import axis_of, level_of
from .rules import DIAGONAL, LATE_PARENT, LEAST_CORRECTIONS, RULE_OF_CLASS
from .survey import NOTHING

_MEMORY = 0.8  # what is left of a group's past after a batch that has tested it
# A correction starts from so many outcomes of 1, and no outcome counts for more than the cap.
_CLASS_PRIOR, _CLASS_CAP = 0.3, 40.0
_STEP_PRIOR, _STEP_CAP, _LEAST_STEP_CORRECTION = 2.0, 3.0, 0.25
_STEPS_PER_AXIS = 3


class Calibration:
    def __init__(self, n_inputs: int) -> None:
        self.by_class = np.ones(len(RULE_OF_CLASS))
        self.by_step = np.ones(n_inputs * _STEPS_PER_AXIS)
        self._classes, self._steps = _Means(len(self.by_class)), _Means(len(self.by_step))
        self._priors = np.full(len(self.by_class), _CLASS_PRIOR)

    def learn(self, outcomes: Array, classes: Array, factors: Array) -> None:
        """Take gains over their corrected expectations, with each one's class and new factor."""
        counts = self._classes.add(
            classes, np.minimum(outcomes * self.by_class[classes], _CLASS_CAP)
        )
        # For most functions the diagonal rule is wrong by orders of magnitude, so let it die out.
        self._priors *= _MEMORY ** (counts * (RULE_OF_CLASS == DIAGONAL))
        self.by_class = np.maximum(self._classes.relative(self._priors), LEAST_CORRECTIONS)

        forward = RULE_OF_CLASS[classes] != LATE_PARENT
        steps = step_to(factors[forward])
        self._steps.add(steps, np.minimum(outcomes[forward] * self.by_step[steps], _STEP_CAP))
        self.by_step = self._steps.relative(_STEP_PRIOR).clip(_LEAST_STEP_CORRECTION, 1)


@helper
def step_to(factor: Any) -> Any:
    """Return the entry of `by_step` for a move to a factor, or to each of an array of them."""
    level = level_of(factor)
    return _STEPS_PER_AXIS * axis_of(factor) + (level > 1) + (level > 2)


class _Means:
    """The mean outcome in each of some groups, with a fading memory."""

    def __init__(self, n_groups: int) -> None:
        self._sums, self._counts = np.zeros((2, n_groups))

    def add(self, groups: Array, outcomes: Array) -> Array:
        """Note a batch of outcomes. Return each group's count in it."""
        counts = np.bincount(groups, minlength=len(self._sums))
        memory = np.where(counts, _MEMORY, 1)
        self._sums = memory * self._sums + np.bincount(groups, outcomes, len(counts))
        self._counts = memory * self._counts + counts
        return counts

    def relative(self, prior_counts: Array | float) -> Array:
        """Return each group's mean over that of all, as if it had begun with some ones."""
        mean = self._sums.sum() / max(self._counts.sum(), 1) + NOTHING
        return (self._sums / mean + prior_counts) / (self._counts + prior_counts)
