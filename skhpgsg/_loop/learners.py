"""The learners of a fit, and what the leading ones miss."""

from collections.abc import Iterator

import numpy as np

from .._branches.learner import BranchLearner
from .._branches.learning import MAX_OUTPUTS
from .._core.history import History
from .._core.jit import Array
from .._core.learner import Learner, ScatteredLearner
from .._curves.ensemble import MIN_OUTPUTS
from .._curves.learner import CurveLearner
from .._refinement.learner import GridLearner
from .audit import Audit
from .estimate import estimate_error, unless_by_accident
from .state import Problem

_CLEARLY_BETTER = 0.3  # of the error with known rows: an estimate from fewer rows is less sure


class Learners:
    """The grid is number 0, and the `others` follow. `leaders` holds such a number by output."""

    def __init__(self, problem: Problem) -> None:
        self.grid = GridLearner(problem.region.box, problem.settings, problem.history)
        self.others = _first_others(problem)

    def __iter__(self) -> Iterator[Learner]:
        return iter([self.grid, *self.others])

    def __len__(self) -> int:
        return 1 + len(self.others)

    def make_room(self, problem: Problem, n_old: int) -> None:
        """Begin anew if a new row lies outside a frame, which would move it onto the face."""
        if not self.others:
            return
        history = problem.history
        new = history.points[n_old:][history.worked[n_old:]]
        if not all(each.snapshot().frame.holds(new) for each in self.others):
            self.others = _first_others(problem)

    def admit_curves(self, problem: Problem, output_names: list[str] | None) -> bool:
        """Learn many outputs as one curve, once values show their number. Says if that is new."""
        n_outputs = problem.history.values.shape[1]
        if n_outputs < MIN_OUTPUTS or set(map(type, self.others)) != {BranchLearner}:
            return False
        curves = CurveLearner(problem.region, problem.settings, problem.history, output_names)
        self.others = [*self.others * (n_outputs <= MAX_OUTPUTS), curves]
        return True

    def doubt_known_rows(self, problem: Problem) -> None:
        """Add a branch model without them. It takes the lead if they mislead the other."""
        if list(map(type, self.others)).count(BranchLearner) == 1:
            self.others.append(
                BranchLearner(problem.region, problem.settings, problem.history, uses_known=False)
            )

    def errors(self, problem: Problem) -> Array:
        """Return the (n_learners, n_outputs) estimates, with inf where a learner must not lead."""
        errors = np.array([estimate_error(problem, each) for each in self])
        for number in self._without_known:
            may_lead = errors[number] < _CLEARLY_BETTER * errors[1]
            errors[number, ~(may_lead & Audit(problem).has_found_fault)] = np.inf
        errors[0] = unless_by_accident(problem, errors[0])
        if not self.grid.builder.has_begun:
            # The centre alone is no model of what varies, though it may beat a cautious estimate.
            varies = problem.history.spreads > problem.thresholds.rounding
            errors[0, varies & np.isfinite(errors[1:]).any(axis=0)] = np.inf
        return errors

    def disputed(self, history: History, rows: Array) -> Array:
        """Return the known row, if any, that a clearly better model without them misses most.

        It is wrong, or shows a feature that no call has met. Only a call can tell which.
        """
        for learner in (self.others[number - 1] for number in self._without_known):
            outputs = np.flatnonzero(learner.errors < _CLEARLY_BETTER * self.others[0].errors)
            if len(outputs) and len(rows):
                predicted = learner.predict(history.points[rows], outputs)
                misses = history.values[rows][:, outputs] - predicted
                sizes = np.nan_to_num(np.abs(misses) / self.others[0].errors[outputs]).max(axis=1)
                return np.asarray(rows[[sizes.argmax()] * int(sizes.max() > 1)])
        return rows[:0]

    @property
    def _without_known(self) -> list[int]:
        return [
            number
            for number, each in enumerate(self)
            if isinstance(each, BranchLearner) and not each.snapshot().uses_known
        ]

    def misses(self, history: History, leaders: Array) -> Array:
        """Return the leaders' residuals at the scattered rows, from before they learnt them."""
        misses = np.full((len(history.scattered), history.values.shape[1]), np.nan)
        for number, learner in enumerate(self):
            if number in leaders:
                np.copyto(misses, learner.residuals(history).sizes, where=leaders == number)
        return misses

    def misses_at(self, history: History, leaders: Array, rows: Array) -> Array:
        """Return the leaders' present residuals at any rows."""
        return np.asarray(history.values[rows] - self.predict(history.points[rows], leaders))

    def predict(self, points: Array, leaders: Array) -> Array:
        builder = self.grid.builder
        predicted = builder.predict_unit(builder.box.to_unit(points))
        for number in set(leaders) - {0}:
            outputs = np.flatnonzero(leaders == number)
            predicted[:, outputs] = self.others[number - 1].predict(points, outputs)
        return predicted

    def left_out(self, history: History, rows: Array) -> Array:
        """Return residuals at some scattered rows, of a model that has not learnt them."""
        if self.others:
            return self.others[0].left_out(rows)
        misses = np.zeros(history.values.shape)
        misses[history.scattered] = self.grid.residuals(history).sizes
        return misses[rows]


def _first_others(problem: Problem) -> list[ScatteredLearner]:
    if problem.settings.branches is None or not BranchLearner.suits(problem.region.box):
        return []
    return [BranchLearner(problem.region, problem.settings, problem.history)]
