"""Scale the variances of one process to the errors that the whole ensemble makes at new rows."""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from .uncertainty import Uncertainty

USUAL_CALIBRATION, _ROWS_TO_TRUST = 2.0, 6  # leave-one-out residuals of a tuned kernel are small
_MOST_RATIO = 1e8  # of two variances: that of a constant output is 0
_FORESEEN = 3.0  # deviations of the sections, which explain a miss
_UNUSUAL = 10.0  # an output's calibration, over that of the whole curve
_FASTEST_ORDER = 7  # until new rows show more, an error is trusted to fall as n_rows^-7 at most
_MIDPOINTS = 128  # between rows, at which that fall is measured


class Trial(NamedTuple):
    """By output, sums over some rows that the ensemble had not seen."""

    met: Array  # the squared errors
    foreseen: Array  # the variances
    n_rows: int

    @classmethod
    def of(cls, misses: Array, foreseen: Array, of_sections: Array | float) -> "Trial":
        """A miss that is NaN, or that a section foresaw, says nothing of the process."""
        squares = misses**2
        counts = (squares <= foreseen) | (squares > _FORESEEN**2 * of_sections)
        return cls(squares.sum(axis=0, where=counts), foreseen.sum(0, where=counts), len(misses))

    def recalibrated(self, calibration: Array, floors: Array) -> Array:
        """Move towards the errors met. A few rows tend to miss the worst, so outputs share them."""
        met = calibration * np.minimum((self.met + floors) / (self.foreseen + floors), _MOST_RATIO)
        shares = self.foreseen / calibration + 1e-300
        met = (met + shares @ met / shares.sum()) / 2
        trust = self.n_rows / (self.n_rows + _ROWS_TO_TRUST)
        risen = calibration + trust * (met - calibration)
        return np.where(met > calibration, risen, calibration ** (1 - trust) * met**trust)

    def unresolved(self, values: Array) -> float:
        """Return the mean squared error as a share of the values' variance."""
        return min(float(self.met.sum() / self.n_rows / (values.var(axis=0).sum() + 1e-300)), 1.0)


def restrained(
    calibration: Array,
    before: Uncertainty,
    after: Uncertainty,
    unresolved: float,
    rng: np.random.Generator,
) -> Array:
    """Keep the variances from changing faster than is credible when the process learns more rows.

    A new kernel can cut the process's variance sharply, and leave the other members as they are.
    But the `unresolved` share u falls at most exponentially in the rows, to u^growth. And an output
    that has been constant has a huge calibration, which must not outlast that.
    """
    points = rng.choice(after.centres, (2, _MIDPOINTS)).mean(axis=0)
    weights = np.full(len(points), 1 / len(points))
    old, new = (each.mean_variances(points, weights) + 1e-300 for each in (before, after))
    growth = len(after.centres) / len(before.centres)
    least_share = max(unresolved ** (growth - 1), growth ** (-2 * _FASTEST_ORDER))
    ordinary = np.minimum(calibration, _UNUSUAL * np.average(calibration, weights=old))
    lowered = np.maximum(calibration * np.minimum(old / new, 1), ordinary)
    return np.asarray(lowered * np.clip(least_share * old / new, 1, _MOST_RATIO))
