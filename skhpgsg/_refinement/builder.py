"""What every refinement shares: obtaining values at knots, and freezing the grid."""

from collections.abc import Iterator

import numpy as np

from .._core.box import Box
from .._core.budget import Budget, Steps
from .._core.jit import Array
from .._core.settings import Settings, StopReason, Thresholds
from .._grid.interpolant import Interpolant
from .._grid.placement import deepest_levels
from .._grid.tree import axis_of, child_of, coordinates, level_of, pack, spread_over_axes
from . import degrees
from .faces import Faces
from .failures import smooth_over_failures
from .kinks import mark_kinks
from .surpluses import sum_terms
from .table import DROPPED, EMPTY, FAILED, KEPT, KnotTable, in_order_without_repeats
from .weights import WeightedSpread, Weights

_CHILDREN_PER_CHUNK = 1 << 16
_FITS_IN_CACHE = 30_000  # knots


class Builder:
    """A grid under construction. A subclass chooses the knots in `refine`."""

    greedy_rule = degrees.GREEDY

    def __init__(self, box: Box, settings: Settings, budget: Budget) -> None:
        self.box, self.settings, self.budget = box, settings, budget
        self.max_levels = deepest_levels(box)
        self.weights = Weights(box)
        self.table = KnotTable(box.n_inputs, settings.q_max)
        self.rule, self.p_max = {
            "greedy": (self.greedy_rule, settings.p_max),
            "kink": (degrees.RISING, settings.p_max),
            "linear": (degrees.FIXED, 1),
            "quadratic": (degrees.FIXED, min(2, settings.p_max)),
            "highest": (degrees.FIXED, settings.p_max),
        }[settings.strategy]
        self.history: list[tuple[int, int, Array]] = []  # calls, knots, error per output
        self.has_failures = self._has_new_failures = False
        self.extremes = np.empty((0, 1))
        self.noise: Array | None = None  # its deviation per output, once refinement has met it
        self.n_knots = 0  # with a value or a failure
        self._weighted_spread, self._faces = WeightedSpread(), Faces(box, budget)
        self._spread: Array | None = None
        self._floors: Array | float = 0.0
        self._stand_ins = np.empty(0, np.int64)  # knots with a value from inside a failing face

    def refine(self) -> Steps[StopReason]:
        raise NotImplementedError

    @property
    def has_values(self) -> bool:
        return len(self.extremes) > 0

    def evaluate(
        self, knots: Array, probes: Array | None = None, ahead: int = 0
    ) -> Steps[tuple[Array, Array]]:
        """Request knots and probes as one batch, with the probes behind the first `ahead` knots.

        Returns the knots that the budget covered, and the values at the probes that it covered.
        """
        knots, probe_values = yield from self._request(knots, probes, ahead)
        self.n_knots += len(knots)
        return knots, probe_values

    def mend_faces(self, error: Array | None = None) -> Steps[bool]:
        """After a batch is absorbed, try its failed faces from inside. Say if knots got values."""
        if not (self._has_new_failures and self.has_values) or self.budget.exhausted:
            return False
        self.note_progress(error)  # the model is usable while the user answers
        failed = yield from self._faces.examine(self.table, self.thresholds)
        mended, _ = yield from self._request(failed)
        if len(mended):
            self.absorb(mended, mended)
        return len(mended) > 0

    def _request(
        self, knots: Array, probes: Array | None = None, ahead: int = 0
    ) -> Steps[tuple[Array, Array]]:
        unit = at_knots = coordinates(self.table.columns.factors[knots], self.box.n_inputs)
        behind = ahead
        if probes is not None and len(probes):
            unit, behind = np.concatenate([unit[:ahead], probes, unit[ahead:]]), ahead + len(probes)
        values = yield from self._faces.request(unit)
        # A corner counts towards the range only as a knot, so that a look at it loosens no w_max.
        counted = np.ones(len(unit), bool)
        counted[ahead:behind] = (unit[ahead:behind] % 1).any(axis=1)
        self._widen_range(unit[: len(values)], values, counted[: len(values)])
        probe_values, values = (
            values[ahead:behind],
            np.concatenate([values[:ahead], values[behind:]]),
        )
        knots, failed = knots[: len(values)], np.isnan(values[:, 0])
        self.table.columns.status[knots] = np.where(failed, FAILED, KEPT)
        if self.has_values:
            self.table.columns.values[knots] = values
        if self._faces.any_fails:
            moved = self._faces.moves(at_knots[: len(knots)])
            self._stand_ins = np.append(self._stand_ins, knots[moved & ~failed])
        self._has_new_failures = bool(failed.any())
        self.has_failures |= self._has_new_failures
        return knots, probe_values

    def absorb(self, new: Array, affected: Array) -> None:
        """Settle the `affected` knots, which are sorted by level sum and include the `new`."""
        if not self.has_values:
            return
        if self.settings.strategy == "kink":
            mark_kinks(self.table, new, self.thresholds.w_kink + self.thresholds.noise)
        table, unit = self.table, self.thresholds.unit
        affected = self.by_level(table.having(DROPPED)) if self.has_failures else affected
        degrees.settle(table.columns, table.index, affected, self.rule, self.p_max, unit)
        if self.has_failures:
            smooth_over_failures(table, affected, self.p_max)

    def by_level(self, knots: Array) -> Array:
        columns = self.table.columns
        keys = [columns.level_sums[knots]]
        if len(knots) > _FITS_IN_CACHE:  # then let neighbours, which share ancestors, follow on
            keys[:0] = columns.factors[knots, :4].T[::-1]
        return knots[np.lexsort(keys)]

    def children(self, parents: Array) -> Array:
        """Return the parents' children that have no value yet, or enough to spend the budget."""
        found, n_found = [np.empty(0, np.int64)], 0
        for knots, factors in self._steps_from(parents):
            chunk = self.table.insert_moved(knots, factors)
            found.append(chunk[self.table.columns.status[chunk] == EMPTY])
            n_found += len(found[-1])
            if n_found > self.settings.max_evals:
                found = [in_order_without_repeats(np.concatenate(found))]
                n_found = len(found[0])
                if n_found > max(self.settings.max_evals, len(self.budget.ledger)):
                    break
        return in_order_without_repeats(np.concatenate(found))

    def limit_reached_by(self, knots: Array) -> StopReason | None:
        """Name the limit, if any, that denies one of these knots a child."""
        if (self.table.columns.level_sums[knots] >= self.settings.q_max).any():
            return "q_max"
        return "resolution" if self.is_at_limit(knots).any() else None

    def is_at_limit(self, knots: Array) -> Array:
        columns = self.table.columns
        factors = columns.factors[knots]
        finest = (level_of(factors) >= self.max_levels[axis_of(factors)]) & (factors != 0)
        return finest.any(axis=1) | (columns.level_sums[knots] >= self.settings.q_max)

    def hides_values(self, knots: Array) -> Array:
        """Say which knots need children whatever their surplus, which a failure has distorted."""
        columns = self.table.columns
        if not self.has_failures:
            return np.zeros(len(knots), bool)
        parents = columns.parents[knots]
        above = columns.status[parents] * ((columns.factors[knots] != 0) & (parents >= 0))
        failed, coarse = columns.status[knots] == FAILED, columns.level_sums[knots] <= 3
        return np.where(
            failed, coarse | (above == KEPT).any(axis=1), coarse & (above == FAILED).any(axis=1)
        )

    def magnitudes(self, knots: Array) -> Array:
        """Return the knots' surpluses in multiples of w_max, less in a distribution's tails."""
        columns = self.table.columns
        magnitudes = self.thresholds.magnitudes(columns.surpluses[knots])
        if self.box.cdfs is None:
            return magnitudes
        return magnitudes * self.weights.relevance_of(columns.factors[knots])

    def held_out_errors(self) -> tuple[Array, Array]:
        """Return the held-out probes in the box's coordinates, and f less the grid at them."""
        return np.empty((0, self.box.n_inputs)), np.empty((0, self.extremes.shape[1]))

    def ignore_below(self, floors: Array) -> None:
        """From now on, put a surplus or residual below its output's floor down to noise."""
        self._floors = floors
        self.thresholds = self._thresholds_above(floors)

    @property
    def is_held_back_by_noise(self) -> bool:
        return bool((self._floors > self._thresholds_above(0.0).w_max).any())

    def note_progress(self, error: Array | None = None) -> None:
        if self.has_values:
            error = np.full(self.extremes.shape[1], np.nan) if error is None else error
            status = self.table.columns.status
            n_knots = np.count_nonzero(status == KEPT) - (status[self._stand_ins] == KEPT).sum()
            if self.history and self.history[-1][0] == self.budget.n_used:
                self.history.pop()
            self.history.append((self.budget.n_used, int(n_knots), error))

    def freeze(self) -> tuple[Interpolant, Array]:
        """Return the interpolant and f at its knots, with NaN where f failed or was not called."""
        columns, knots = self.table.columns, self.table.having(FAILED)
        width = max(1, int(columns.sizes[knots].max()))
        interpolant = Interpolant(
            self.box,
            columns.factors[knots, :width],
            columns.degrees[knots, :width],
            columns.surpluses[knots],
        )
        unknown = (columns.status[knots] == FAILED) | np.isin(knots, self._stand_ins)
        return interpolant, np.where(unknown[:, None], np.nan, columns.values[knots])

    def predict_unit(self, unit: Array) -> Array:
        columns = self.table.columns
        out = np.zeros((len(unit), columns.values.shape[1]))
        sum_terms(
            columns, np.argsort(columns.level_sums[: self.table.size], kind="stable"), unit, out
        )
        return out + columns.surpluses[0]

    def _widen_range(self, unit: Array, values: Array, counted: Array) -> None:
        succeeded = ~np.isnan(values[:, 0]) & (counted | (not self.has_values))
        values = values[succeeded]
        if len(values) == 0:
            return
        if self.box.cdfs is not None:
            relevance = self.weights.relevance_at(unit[succeeded]).prod(axis=1)
            self._spread = self._weighted_spread.add(relevance, values)
        if self.has_values:
            inside = (self.extremes[0] <= values) & (values <= self.extremes[1])
            if self._spread is None and inside.all():
                return
            values = np.vstack([values, self.extremes])
        else:
            self.table.set_n_outputs(values.shape[1])
            self.table.columns.surpluses[0] = values[0]  # stands in, should the root have failed
        self.extremes = np.array([values.min(axis=0), values.max(axis=0)])
        self.thresholds = self._thresholds_above(self._floors)

    def _thresholds_above(self, floors: Array | float) -> Thresholds:
        lowest, highest = self.extremes
        return Thresholds.from_range(self.settings, lowest, highest, self._spread, floors)

    def _steps_from(self, parents: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, in chunks, each parent beside each factor that makes a child of it."""
        parents = parents[self.table.columns.level_sums[parents] < self.settings.q_max]
        n_inputs = self.box.n_inputs
        step = max(1, _CHILDREN_PER_CHUNK // (2 * n_inputs))
        for first in range(0, len(parents), step):
            knots = parents[first : first + step]
            factors = self.factors_by_axis(knots)
            rows, axes = np.nonzero(level_of(factors) < self.max_levels)
            both_sides = child_of(factors[rows, axes, None], np.arange(2))
            yield np.repeat(knots[rows], 2), both_sides.ravel()

    def factors_by_axis(self, knots: Array) -> Array:
        """Return (n, n_inputs) factors, those of level 0 included."""
        factors = self.table.columns.factors[knots]
        every_axis = pack(np.arange(self.box.n_inputs), 0, 0)
        return every_axis | spread_over_axes(factors, factors, self.box.n_inputs)
