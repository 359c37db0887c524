"""What stays the same throughout a race, and what follows from it and the standing."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._branches.frame import Frame
from .._branches.learning import MAX_INPUTS, MAX_OUTPUTS, MAX_ROWS
from .._branches.model import BranchModel
from .._core.box import Box
from .._core.jit import Array
from .._core.settings import PROBE_MARGIN, Settings, Thresholds
from .scatter import pool_points
from .standing import FAIR, GRID, Standing

MAX_EFFORT = 22_000  # for all outputs, after which the branch models stop growing; see Effort
_POOL = 2048


def can_race(box: Box) -> bool:
    return 0 < int((box.low < box.high).sum()) <= MAX_INPUTS


@dataclass(frozen=True, eq=False)
class Arena:
    box: Box
    settings: Settings
    frame: Frame
    n_known: int  # the leading rows, which cost nothing

    def can_grow(self, now: Standing) -> bool:
        has_room = now.worked.sum() < MAX_ROWS and now.effort < MAX_EFFORT
        return bool(has_room and now.values.shape[1] <= MAX_OUTPUTS)

    def thresholds(self, now: Standing) -> Thresholds:
        values, fair = now.values[now.worked], now.values[now.worked & (now.origins == FAIR)]
        spread = np.ptp(fair, axis=0) if self.box.cdfs is not None and len(fair) else None
        return Thresholds.from_range(self.settings, values.min(axis=0), values.max(axis=0), spread)

    def tolerance(self, now: Standing) -> Array:
        """Return the RMS errors that count as converged, or -1 where the budget is to be spent."""
        thresholds = self.thresholds(now)
        tolerance = np.where(thresholds.w_max > 0, PROBE_MARGIN * thresholds.w_max, -1)
        fair = now.values[now.worked & (now.origins == FAIR)]
        if self.settings.w_max is None and len(fair):
            tolerance *= thresholds.strictness(fair)
        return tolerance

    def pool(self, now: Standing) -> tuple[Array, Array]:
        """Return points that stand for the box, with no weight on those nearest to a failure."""
        pool, weights = pool_points(self.box, [self.settings.seed, 3, len(now.points)], _POOL)
        telling = now.worked | (now.origins != GRID)  # a knot may have failed for its face alone
        if not now.worked[telling].all():
            rows = KDTree(self.frame.to_unit(now.points[telling]))
            works = now.worked[telling][rows.query(self.frame.to_unit(pool))[1]]
            weights = weights * (works + 1e-9)
        return pool, weights / weights.sum()

    def pool_for(self, surface: BranchModel, pool: tuple[Array, Array]) -> tuple[Array, Array]:
        """Add to the pool where a model's errors may lie in a thin sheet."""
        if surface.gates is None:
            return pool
        points, weights = pool
        unit, weights = surface.gates.focused(self.frame.to_unit(points), weights)
        added = self.from_unit(unit[len(points) :])
        return np.vstack([points, added]), weights / weights.sum()

    def from_unit(self, unit: Array) -> Array:
        """Return the points of the box that are nearest to some of the frame."""
        return self.frame.from_unit(unit, self.box.low).clip(self.box.low, self.box.high)

    def rng(self, now: Standing, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, 4, now.n_rounds, *purpose])
