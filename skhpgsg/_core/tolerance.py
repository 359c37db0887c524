"""The errors that count as small, given the values seen so far."""

import numpy as np

from .box import Box
from .history import CORNER, History
from .jit import Array
from .norms import extremes
from .settings import Settings, Thresholds

RMS_PER_W_MAX = 0.25  # the RMS error that counts as converged: the largest is then a few w_max
# Under w_max="auto", a peak's range far exceeds its typical size. So the range counts for at most
# so many standard deviations, but for at least this share of itself.
_DEVIATIONS_PER_RANGE, _LEAST_SHARE = 3.0, 0.1


def thresholds_of(history: History, settings: Settings, box: Box) -> Thresholds:
    """Corners do not count towards the range, so that a look at one loosens no w_max."""
    counted = history.worked & (history.origins != CORNER)
    lowest, highest = extremes(history.values[counted if counted.any() else history.worked])
    typical, spread = history.values[history.space_filling], None
    if box.cdfs is not None and len(typical) > 1:  # the far tails do not count either
        spread = np.diff(extremes(typical), axis=0)[0]
    return Thresholds.from_range(settings, lowest, highest, spread)


def tolerance_of(history: History, settings: Settings, thresholds: Thresholds) -> Array:
    """Return, by output, the RMS error that counts as converged; 0 where w_max is."""
    tolerance = RMS_PER_W_MAX * thresholds.w_max
    typical = history.values[history.space_filling]
    if settings.w_max is None and len(typical) > 1:
        spread = np.where(thresholds.spread > 0, thresholds.spread, np.inf)
        scaled = np.nan_to_num((typical - extremes(typical)[0]) / spread)
        tolerance = tolerance * (_DEVIATIONS_PER_RANGE * scaled.std(axis=0)).clip(_LEAST_SHARE, 1)
    return np.where(tolerance > 0, np.maximum(tolerance, thresholds.noise), 0.0)


def in_units(sizes: Array, unit: Array) -> Array:
    """Return a finite quotient. The unit is tiny for as long as only corners show f to vary."""
    with np.errstate(over="ignore"):
        return np.minimum(sizes / unit, 1e30)
