"""The paid and the known rows in the user's units, and their way into a history and back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.axes import Axes
from .._core.history import EARLIER, KNOWN, SET_ASIDE, History
from .._core.jit import Array
from .._core.known import CARRIED, KnownRows
from .._core.ledger import Ledger, row_keys
from .._core.outputs import (
    OutputScale,
    find_logs,
    find_not_positive,
    name_output,
    to_model_values,
)
from .._core.settings import Settings
from .audit import Audit
from .state import Problem

_KNOWN_MARGIN = 0.1  # of the box's width: rows a little outside still say much about it
# Of an input's range. It changes no value, but leaves the cell in which a history would take a row
# for a knot. A stored campaign recognises its rows by it.
_HAIR = 1e-10 / 3
_FINEST_KNOT = 2.0**-36  # on [-1, 1]; coarser than the rounding of a curve and its inverse


class NotPositive(ValueError):
    """A value of f has no logarithm."""


class UserRows(NamedTuple):
    ledger: Ledger
    known: KnownRows
    axes: Axes
    output_scale: OutputScale

    @property
    def n_outputs(self) -> int:
        """0 until there is a value."""
        return self.ledger.n_outputs or self.known.n_outputs

    @property
    def n_carried(self) -> int:
        """Values from other bounds count towards the budget, wherever they lie."""
        return int(np.count_nonzero(self.known.numbers == CARRIED)) if len(self.known) else 0

    def logs(self) -> Array:
        """Say of each output whether its logarithm is modelled."""
        return find_logs(self.output_scale, self.n_outputs, self.ledger.output_names)

    def check_n_outputs(self, settings: Settings) -> None:
        known, n_outputs = self.known, self.n_outputs
        if known.n_outputs not in (0, n_outputs):
            raise ValueError(
                f"known has {known.n_outputs} value(s) per row, but f has {n_outputs}. Give "
                "the same outputs in both, with NaN for one that known lacks, and go on with "
                "warm_start=True, which keeps the calls made."
            )
        settings.check_n_outputs(n_outputs)

    def check(self, settings: Settings) -> None:
        """Raise if the values so far do not suit the settings. They stay in the ledger."""
        if not self.n_outputs:
            return
        self.check_n_outputs(settings)
        ledger, known, logs = self.ledger, self.known, self.logs()
        for rows in (ledger, known):
            if (found := find_not_positive(rows.values, logs)) is None:
                continue
            row, output = found
            place = f"at x = {rows.points[row].tolist()}"
            remedy = 'The values are kept: go on with output_scale="linear" and warm_start=True'
            if rows is known:
                place = f"in row {known.numbers[row]} of known"
                remedy = 'Drop such rows, or set output_scale="linear"'
            raise NotPositive(
                f'output_scale="log" needs positive values, but '
                f"{name_output(output, ledger.output_names)} is {rows.values[found]} {place}. "
                f"{remedy}."
            )

    def model_points(self, given: Array) -> Array:
        axes, points = self.axes, self.axes.to_model(given)
        if axes.curved:  # a knot is recognised by its last bit, which the way back may have changed
            knots = axes.box.to_user(
                np.round(axes.box.to_unit(points) / _FINEST_KNOT) * _FINEST_KNOT
            )
            points = np.where(axes.to_user(knots) == given, knots, points)
        return points

    def model_values(self, values: Array) -> Array:
        if self.output_scale == "linear" or np.isnan(values).all():
            return values
        return to_model_values(values, self.logs())

    def unused(self, history: History, besides: Array) -> Array:
        """Return the ledger's rows in the box that neither the history nor `besides` holds."""
        points = self.ledger.points
        is_unused = (history.find_given(points) < 0) & self.axes.holds(points)
        rows = self.ledger.find(besides)
        is_unused[rows[rows >= 0]] = False
        rows = np.flatnonzero(is_unused)
        return np.asarray(rows[np.lexsort(points[rows].T)])

    def with_known(self, history: History) -> History:
        """Add the known rows that it lacks. Where f was called too, its own value counts."""
        if len(self.known) == 0:
            return history
        known = self._off_the_knots()
        is_new = self.axes.holds(known.points, _KNOWN_MARGIN)
        for points in (known.points, self.known.points):
            is_new &= history.find_given(points) < 0
        is_new &= (known.numbers == CARRIED) | (self.ledger.find(known.points) < 0)
        set_aside = _keys_set_aside(history)
        known = known.select(is_new & [key not in set_aside for key in row_keys(known.points)])
        origins = np.where(known.numbers == CARRIED, EARLIER, KNOWN)
        return self.extended(history, known.points, known.values, origins)

    def extended(
        self, history: History, given: Array, values: Array, origins: Array | int
    ) -> History:
        points, values = self.model_points(given), self.model_values(values)
        return history.extended(given, points, values, origins + np.zeros(len(given)))

    def learnt_in_the_box(self, problem: Problem) -> tuple[Array, Array]:
        """Return the points that were learnt from, in model coordinates, and the user's values."""
        history = problem.history
        rows = history.worked & self.axes.holds(history.given)
        if history.has_known and Audit(problem).has_found_fault:
            rows &= history.origins != KNOWN  # a stale table may show a cap that f has lost
        if not self.logs().any():
            return history.points[rows], history.values[rows]
        values = Ledger(self.ledger.n_inputs)
        for each in (self.known, self._off_the_knots(), self.ledger):
            values.record(each.points, each.values)
        return history.points[rows], values.values[values.find(history.given[rows])]

    def outliers(self, history: History) -> Array:
        """Return the numbers of the known rows that were set aside."""
        if not (keys := _keys_set_aside(history)):
            return np.empty(0, np.int64)
        pairs = zip(
            row_keys(self.known.points), row_keys(self._off_the_knots().points), strict=True
        )
        return np.sort(self.known.numbers[[not keys.isdisjoint(each) for each in pairs]])

    def _off_the_knots(self) -> KnownRows:
        """Move the known rows by a hair if f has an output that they all lack.

        A row on a knot would spare its call, and leave a hole in that output's grid for good.
        """
        known, axes = self.known, self.axes
        is_missing = np.isnan(known.values)
        if not is_missing.all(axis=0).any():
            return known
        steps = _HAIR * axes.widths(known.points) * np.where(known.points < axes.high, 1, -1)
        steps[:, list(axes.levels)] = steps[is_missing.all(axis=1) | (known.numbers == CARRIED)] = 0
        return replace(known, points=known.points + steps)


def _keys_set_aside(history: History) -> set[bytes]:
    return set(row_keys(history.given[history.origins == SET_ASIDE]))
