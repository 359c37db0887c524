"""The scattered rows that the grid may steer by. Sizes are in multiples of w_max."""

from typing import NamedTuple

import numpy as np

from ..._core.history import CORNER, EARLIER
from ..._core.jit import Array
from ..._core.tolerance import RMS_PER_W_MAX, thresholds_of, tolerance_of
from ..builder import Builder
from .steering import holds

_SURPLUS_MARGIN = 0.3  # of w_max, that a knot must be expected to show: expectations are rough
_UNEXPLAINED = 2.0  # a probe's share of the squared error, over the batch's expected squared gain
_TIGHTER = 0.7  # the step by which the margin shrinks


class Probe(NamedTuple):
    point: Array  # of [-1, 1]^d
    residual: Array
    is_known: bool


class Probes:
    """Every scattered row but the held-out ones and the corners."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._margin = 0.0 if builder.settings.spends_budget else _SURPLUS_MARGIN
        self._strictness = 1.0

    @property
    def least_surplus(self) -> float:
        """What a knot must be expected to show, to be worth a call."""
        return self._margin * self._strictness

    def unexplained(self, gains: Array) -> Probe | None:
        """Return the worst probe, if a batch of these expected gains would not account for it."""
        points, residuals, is_known = self._rows()
        misses = self._builder.thresholds.magnitudes(residuals)
        worst = misses.max(initial=0)
        if worst <= self.least_surplus or worst**2 <= _UNEXPLAINED * len(misses) * (gains @ gains):
            return None
        return self._probe(points, residuals, is_known, int(misses.argmax()))

    def tighten(self) -> bool:
        """Lower the least surplus if the tolerance has fallen beside w_max, and say so."""
        strictness = float(
            (self._tolerance() / RMS_PER_W_MAX).min(initial=1, where=self._margin > 0)
        )
        if is_stricter := strictness < _TIGHTER * self._strictness:
            self._strictness = strictness
        return is_stricter

    def off_target(self, stuck: Array) -> Probe | None:
        """Return the worst probe if their RMS error exceeds the tolerance.

        Probes under the `stuck` knots, which a limit denies their children, do not count.
        """
        builder, (points, residuals, is_known) = self._builder, self._rows()
        thresholds = builder.thresholds
        tolerance = np.maximum(self._tolerance(), np.finfo(float).tiny ** 0.25)
        beyond_noise = np.where(np.abs(residuals) > thresholds.noise, residuals, 0)
        with np.errstate(over="ignore"):
            misses = thresholds.magnitudes(beyond_noise / tolerance)
        factors = builder.table.columns.factors[stuck]
        for probe in np.flatnonzero((misses > 1) & (len(stuck) > 0)):
            misses[probe] *= not holds(factors, builder.box.to_unit(points[probe])).any()
        # Known rows are judged apart, since thousands in an easy region would drown the others.
        for group in (~is_known, is_known):
            if misses[group] @ misses[group] > group.sum():
                if not is_known[group][0] and np.median(misses[group]) > 1 / 4:
                    self._margin *= _TIGHTER  # many surpluses below w_max add up to more
                return self._probe(points, residuals, is_known, int((misses * group).argmax()))
        return None

    def _tolerance(self) -> Array:
        builder, history = self._builder, self._builder.searches.history
        thresholds = thresholds_of(history, builder.settings, builder.box)
        tolerance = tolerance_of(history, builder.settings, thresholds)
        unit = builder.thresholds.unit
        return np.where(np.isfinite(unit), tolerance / unit, RMS_PER_W_MAX).clip(max=RMS_PER_W_MAX)

    def _rows(self) -> tuple[Array, Array, Array]:
        builder, history = self._builder, self._builder.searches.history
        origins = history.origins[history.scattered]
        steers = ~history.is_held_out & (origins != CORNER)
        points, residuals = history.points[history.scattered[steers]], builder.residuals()[steers]
        return points, residuals, origins[steers] <= EARLIER

    def _probe(self, points: Array, residuals: Array, is_known: Array, row: int) -> Probe:
        return Probe(self._builder.box.to_unit(points[row]), residuals[row], bool(is_known[row]))
