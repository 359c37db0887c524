"""The scattered rows that the grid may steer by. Sizes are in multiples of w_max."""

from typing import NamedTuple

import numpy as np

from ..._core.history import CORNER, EARLIER
from ..._core.jit import Array
from ..._core.norms import rms, rms_of_numbers
from ..._core.tolerance import RMS_PER_W_MAX, in_units, thresholds_of, tolerance_of
from ..builder import Builder
from .steering import holds

_SURPLUS_MARGIN = 0.3  # of w_max, that a knot must be expected to show: expectations are rough
_UNEXPLAINED = 2.0  # a probe's share of the squared error, over the batch's expected squared gain
_TIGHTER = 0.7  # the step by which the margin shrinks
_NONE = 1e-20  # stands in for a tolerance of 0


class Probe(NamedTuple):
    point: Array  # of [-1, 1]^d
    residual: Array
    is_known: bool


class Probes:
    """Every scattered row but the held-out ones and the corners."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._margins, self._strictness = np.array([_SURPLUS_MARGIN]), np.ones(1)  # by output

    @property
    def least_surplus(self) -> float:
        """What a knot must be expected to show, to be worth a call."""
        if self._builder.settings.spends_budget:
            return 0.0
        return float((self._margins * self._strictness).min())

    @property
    def slack(self) -> Array:
        """By output, the multiple of that which would do, as only the strictest needs so little."""
        least = self._margins * self._strictness
        return np.asarray(least / least.min())

    def unexplained(self, gains: Array) -> Probe | None:
        """Return the worst probe, if a batch of these expected gains would not account for it."""
        points, residuals, is_known = self._rows()
        misses = self._builder.thresholds.magnitudes(residuals)
        worst = misses.max(initial=0)
        if worst <= self.least_surplus or worst**2 <= _UNEXPLAINED * len(misses) * (gains @ gains):
            return None
        return self._probe(points, residuals, is_known, int(misses.argmax()))

    def tighten(self) -> bool:
        """Lower the least surplus where the tolerance has fallen beside w_max, and say so."""
        if self._builder.settings.spends_budget:
            return False
        strictness = self._tolerance() / (RMS_PER_W_MAX * self._builder.thresholds.w_max)
        is_stricter = strictness < _TIGHTER * self._strictness
        self._strictness = np.where(is_stricter, strictness, self._strictness)
        return bool(is_stricter.any())

    def off_target(self, stuck: Array) -> Probe | None:
        """Return the worst probe if their RMS error exceeds the tolerance.

        Probes under the `stuck` knots, which a limit denies their children, do not count.
        """
        builder, (points, residuals, is_known) = self._builder, self._rows()
        thresholds = builder.thresholds
        tolerance = np.maximum(self._tolerance() / thresholds.unit, _NONE)
        beyond_noise = np.where(np.abs(residuals) > thresholds.noise, np.abs(residuals), 0)
        by_output = in_units(beyond_noise, thresholds.unit) / tolerance
        misses, factors = by_output.max(axis=1), builder.table.columns.factors[stuck]
        for probe in np.flatnonzero((misses > 1) & (len(stuck) > 0)):
            misses[probe] *= not holds(factors, builder.box.to_unit(points[probe])).any()
        # Known rows are judged apart, since thousands in an easy region would drown the others.
        for group in (~is_known, is_known):
            if misses[group] @ misses[group] > group.sum():
                if not is_known[group][0] and np.median(misses[group]) > 1 / 4:
                    self._narrow_margins(rms(by_output[group & (misses > 0)]))
                return self._probe(points, residuals, is_known, int((misses * group).argmax()))
        return None

    def are_noisier_than_allowed(self) -> bool:
        """Say whether they miss the tolerance in an output whose noise hides those errors."""
        thresholds = self._builder.thresholds
        is_noisy = (thresholds.noise > thresholds.rounding) & np.isfinite(thresholds.unit)
        _, residuals, is_known = self._rows()
        return bool((rms_of_numbers(residuals[~is_known]) > self._allowed())[is_noisy].any())

    def _narrow_margins(self, errors: Array) -> None:
        """Many surpluses below w_max add up to more, in the outputs that miss most."""
        if self.least_surplus:
            self._margins = self._margins * np.where(errors >= errors.max() / 2, _TIGHTER, 1)

    def _tolerance(self) -> Array:
        """Return the RMS error to reach, which an output's noise limits. It is 0 where w_max is."""
        ends = self._builder.thresholds.noise, self._builder.thresholds.w_max
        return np.asarray(np.clip(self._allowed(), *(RMS_PER_W_MAX * each for each in ends)))

    def _allowed(self) -> Array:
        """Return the RMS error by which the loop tests a claim of convergence."""
        builder, history = self._builder, self._builder.searches.history
        thresholds = thresholds_of(history, builder.settings, builder.box)
        return tolerance_of(history, builder.settings, thresholds)

    def _rows(self) -> tuple[Array, Array, Array]:
        builder, history = self._builder, self._builder.searches.history
        origins = history.origins[history.scattered]
        steers = ~history.is_held_out & (origins != CORNER)
        points, residuals = history.points[history.scattered[steers]], builder.residuals()[steers]
        return points, residuals, origins[steers] <= EARLIER

    def _probe(self, points: Array, residuals: Array, is_known: Array, row: int) -> Probe:
        return Probe(self._builder.box.to_unit(points[row]), residuals[row], bool(is_known[row]))
