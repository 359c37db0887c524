"""What every refinement shares: obtaining values at knots, and freezing the grid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.box import Box
from .._core.history import ACQUIRED, EXPLORATION
from .._core.jit import Array
from .._core.norms import extremes
from .._core.searches import Searches, Steps
from .._core.settings import Settings, StopReason, Thresholds
from .._grid.interpolant import Interpolant
from .._grid.placement import deepest_levels, knots_among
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
    """A grid under construction. A subclass chooses the knots, in searches that it starts."""

    greedy_rule = degrees.GREEDY

    def __init__(self, box: Box, settings: Settings, searches: Searches) -> None:
        self.box, self.settings, self.searches = box, settings, searches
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
        self.verdict: StopReason | None = None  # why it wants no more points, for now
        self.has_begun = self.is_cut_short = False
        self.has_failures = self._has_new_failures = False
        self.extremes = np.empty((0, 1))
        self.noise: Array | None = None  # its deviation per output, once refinement has met it
        self.slack = np.ones(1)  # by output; see `set_slack`
        self.n_knots = 0  # with a value or a failure
        self._weighted_spread, self._faces = WeightedSpread(), Faces(box)
        self._spread: Array | None = None
        self._floors: Array | float = 0.0
        self._is_served: Array | bool = True  # by output
        self._n_seen = 0  # rows of the history
        self._stand_ins = np.empty(0, np.int64)  # knots with a value from inside a failing face

    def propose(self, count: int) -> bool:
        """Start searches for about so many points, or set the `verdict`. False means "wait"."""
        raise NotImplementedError

    def take_all(self) -> None:
        """Make a knot of every row of the history that lies on one."""
        points = self.searches.history.points
        knots = np.unique(self.table.insert(knots_among(self.box, points, self.settings.q_max)))
        self.table.link()
        self.searches.start(self.evaluate(knots[self.table.columns.status[knots] < FAILED]))
        self.absorb(knots, self.by_level(self.table.having(FAILED)))

    def update(self) -> None:
        """Take the searches' latest history."""
        history, first = self.searches.history, self._n_seen
        self._n_seen, origins = len(history), history.origins[first:]
        # A corner counts towards the range only as a knot, so that a look at it loosens no w_max.
        counted = (origins >= EXPLORATION) | (origins == ACQUIRED)
        self._widen_range(history.points[first:][counted], history.values[first:][counted])
        self.searches.resume()
        if not self.has_values and len(rows := history.scattered[:1]):
            self._widen_range(history.points[rows], history.values[rows])

    @property
    def has_values(self) -> bool:
        return len(self.extremes) > 0

    @property
    def errors(self) -> Array:
        """By output, the RMS error that the surpluses suggest."""
        return np.full(self.extremes.shape[1], np.nan)

    def residuals(self) -> Array:
        """Return the values at the history's scattered rows, less the grid's."""
        history = self.searches.history
        rows = history.scattered
        return history.values[rows] - self.predict_unit(self.box.to_unit(history.points[rows]))

    def evaluate(self, knots: Array) -> Steps[Array]:
        """Obtain the values at knots, and return the leading ones that the budget covered."""
        covered = yield from self._request(knots)
        self.n_knots += len(covered)
        return covered

    def sample(self, unit: Array) -> Steps[Array]:
        """Return the values at trial points of [-1, 1]^d, with NaN beyond the budget."""
        values = np.full((len(unit), len(self.thresholds.unit)), np.nan)
        paid = yield from self._faces.request(unit)
        values[: len(paid)] = paid
        self.is_cut_short |= len(paid) < len(unit)
        return values

    def mend_faces(self) -> Steps[bool]:
        """After a batch is absorbed, try its failed faces from inside. Say if knots got values."""
        if not (self._has_new_failures and self.has_values) or self.is_cut_short:
            return False
        self._has_new_failures = False
        failed = yield from self._faces.examine(self.table, self.thresholds)
        if len(mended := (yield from self._request(failed))):
            self.absorb(mended, mended)
        return len(mended) > 0

    def _request(self, knots: Array) -> Steps[Array]:
        unit = coordinates(self.table.columns.factors[knots], self.box.n_inputs)
        values = yield from self._faces.request(unit)
        self.is_cut_short |= len(values) < len(knots)
        knots, unit, is_missing = knots[: len(values)], unit[: len(values)], np.isnan(values)
        self._widen_range(unit, values, is_unit=True)
        failed = is_missing.all(axis=1)
        self.table.columns.status[knots] = np.where(failed, FAILED, KEPT)
        if self.has_values:
            self.table.columns.values[knots] = values
        if self._faces.any_fails:
            self._stand_ins = np.append(self._stand_ins, knots[self._faces.moves(unit) & ~failed])
        self._has_new_failures |= bool(failed.any())
        self.has_failures |= bool(is_missing.any())
        return knots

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
                if n_found > self.settings.max_evals + len(self.searches.history):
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
        finest &= ~np.isin(axis_of(factors), list(self.box.levels))  # no value lies between those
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

    def serve(self, is_served: Array) -> None:
        """From now on, refine for the marked outputs only."""
        self._is_served = is_served
        if self.has_values:
            self.thresholds = self._thresholds_above(self._floors)

    def set_slack(self, slack: Array) -> None:
        """From now on, let each output's surpluses count so many times less."""
        self.slack = slack
        self.thresholds = self._thresholds_above(self._floors)

    def ignore_below(self, floors: Array) -> None:
        """From now on, put a surplus or residual below its output's floor down to noise."""
        self._floors = floors
        self.thresholds = self._thresholds_above(floors)

    @property
    def is_held_back_by_noise(self) -> bool:
        return bool((self._floors > self._thresholds_above(0.0).w_max).any())

    @property
    def n_kept(self) -> int:
        """The number of knots at which f was called, and worked."""
        status = self.table.columns.status
        return int(np.count_nonzero(status == KEPT) - (status[self._stand_ins] == KEPT).sum())

    def freeze(self) -> tuple[Interpolant, Array]:
        """Return the interpolant and f at its knots, with NaN where f failed or was not called."""
        columns, knots = self.table.columns, np.union1d(0, self.table.having(FAILED))
        width = max(1, int(columns.sizes[knots].max()))
        interpolant = Interpolant(
            self.box,
            columns.factors[knots, :width],
            columns.degrees[knots, :width],
            columns.surpluses[knots],
        )
        unknown = (columns.status[knots] != KEPT) | np.isin(knots, self._stand_ins)
        return interpolant, np.where(unknown[:, None], np.nan, columns.values[knots])

    def predict_unit(self, unit: Array) -> Array:
        columns = self.table.columns
        out = np.zeros((len(unit), columns.values.shape[1]))
        sum_terms(
            columns, np.argsort(columns.level_sums[: self.table.size], kind="stable"), unit, out
        )
        return out + columns.surpluses[0]

    def _widen_range(self, points: Array, values: Array, is_unit: bool = False) -> None:
        succeeded = ~np.isnan(values).all(axis=1)
        if len(values := values[succeeded]) == 0:
            return
        if self.box.cdfs is not None:
            unit = points[succeeded] if is_unit else self.box.to_unit(points[succeeded])
            relevance = self.weights.relevance_at(unit).prod(axis=1)
            self._spread = self._weighted_spread.add(relevance, values)
        if self.has_values:
            inside = (self.extremes[0] <= values) & (values <= self.extremes[1])
            if self._spread is None and inside.all():
                return
            values = np.vstack([values, self.extremes])
        else:
            self.table.set_n_outputs(values.shape[1])
        self.extremes = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        columns = self.table.columns
        if columns.status[0] != KEPT or np.isnan(columns.values[0]).any():
            stand_in = extremes(self.extremes)[0]  # for the root's value
            np.copyto(columns.surpluses[0], stand_in, where=columns.surpluses[0] == 0)
        self.thresholds = self._thresholds_above(self._floors)

    def _thresholds_above(self, floors: Array | float) -> Thresholds:
        lowest, highest = extremes(self.extremes)
        thresholds = Thresholds.from_range(self.settings, lowest, highest, self._spread, floors)
        if len(lowest) == 1:
            return thresholds
        unit = np.where(self._is_served, self.slack * thresholds.unit, np.inf)
        return replace(thresholds, unit=unit)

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
            exists = self.weights.exist(both_sides.reshape(-1, 1))
            yield np.repeat(knots[rows], 2)[exists], both_sides.ravel()[exists]

    def factors_by_axis(self, knots: Array) -> Array:
        """Return (n, n_inputs) factors, those of level 0 included."""
        factors = self.table.columns.factors[knots]
        every_axis = pack(np.arange(self.box.n_inputs), 0, 0)
        return every_axis | spread_over_axes(factors, factors, self.box.n_inputs)


class PublishedBuilder(Builder):
    """A refinement that is one search from start to end, and looks at its own knots alone."""

    def refine(self) -> Steps[StopReason]:
        raise NotImplementedError

    def propose(self, count: int) -> bool:
        if is_first := not self.has_begun:
            self.has_begun = True
            self.searches.start(self._conclude())
        return is_first

    def _conclude(self) -> Steps[None]:
        self.verdict = yield from self.refine()
