"""What it takes to claim that w_max is reached. Sizes are in multiples of w_max."""

import numpy as np

from ..._core.jit import Array
from ..._core.probes import Probes
from ..._core.settings import PROBE_MARGIN
from ..builder import Builder
from .steering import holds

_PROBES, _PROBES_IF_FLAT = 32, 96  # of each kind
_SURPLUS_MARGIN = 0.3  # expected surpluses are rough


class Convergence:
    def __init__(self, builder: Builder, probes: Probes) -> None:
        self._builder, self._probes = builder, probes
        self._margin = 0.0 if builder.settings.spends_budget else _SURPLUS_MARGIN
        self._strictness = 1.0

    @property
    def least_surplus(self) -> float:
        """What a knot must be expected to show, to be worth a call."""
        return self._margin * self._strictness

    @property
    def n_probes(self) -> int:
        builder = self._builder
        is_flat = builder.has_values and not builder.thresholds.spread.any()
        return _PROBES_IF_FLAT if is_flat else _PROBES

    def tighten_for_thin_features(self) -> bool:
        """Ask more of a peak than w_max="auto" does: its spread far exceeds its typical size."""
        spread, values = self._builder.thresholds.spread, self._probes.values[~self._probes.known]
        if self._builder.settings.w_max is not None or len(values) == 0 or not spread.any():
            return False
        strictness = self._builder.thresholds.strictness(values)[spread > 0].min()
        if strictness > 0.8 * self._strictness:
            return False
        self._strictness = strictness
        return True

    def tighten_for_broad_error(self, misses: Array) -> None:
        """Where most probes are off, many surpluses below w_max add up to an error above it."""
        if np.median(misses) > PROBE_MARGIN / 4:
            self._margin *= 0.7

    def stuck_knots(self, knots: Array, magnitudes: Array) -> Array:
        """Return the knots whose surpluses call for children that a limit denies them."""
        builder = self._builder
        relevance = builder.weights.relevance_of(builder.table.columns.factors[knots])
        significant = knots[magnitudes[knots] * relevance >= 1]
        return significant[builder.is_at_limit(significant)]

    def misses(self, residuals: Array, stuck: Array) -> Array:
        """Return the probes' errors, with 0 where a stuck knot explains one."""
        misses = self._builder.thresholds.magnitudes(residuals) / self._strictness
        factors = self._builder.table.columns.factors[stuck]
        for probe in np.flatnonzero(misses * len(stuck) > PROBE_MARGIN):
            if holds(factors, self._probes.points[probe]).any():
                misses[probe] = 0
        return misses


def within_margin(misses: Array) -> bool:
    return bool(misses @ misses <= PROBE_MARGIN**2 * len(misses))
