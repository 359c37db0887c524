"""Refinement for the least error per call. docs/method.md explains it."""

from math import ceil

import numpy as np

from ..._core.box import Box
from ..._core.history import EARLIER, GRID
from ..._core.jit import Array
from ..._core.norms import rms_of_numbers
from ..._core.searches import Searches, Steps
from ..._core.settings import Settings
from ..._core.tolerance import in_units
from ..._grid.placement import knots_among
from ..._grid.tree import coordinates
from .. import degrees
from ..builder import Builder
from ..table import EMPTY, FAILED, in_order_without_repeats
from .adoption import Adoption
from .averaging import averaged_surpluses
from .balance import slack_of
from .candidates import Picks, Ranking
from .estimate import SurplusError
from .filling import fill
from .noise import NoiseWatch
from .probes import Probes
from .steering import Steering
from .survey import NOTHING, take_survey

MIN_BATCH = 16  # knots: fewer adapt better, and take more rounds
_STEERED_SHARE, _STEERED_TO_KNOWN = 0.2, 0.6  # of a batch; many rows show a thin feature for sure
_KNOTS_PER_LEVEL = 3  # of an ordered input, before each of its levels gets one
_DOMINANT = 3.0  # an open cell's term, over those of the latest leaves
_RECENT = 0.12  # the share of the knots, latest first, that tell how refinement is going

_NO_KNOTS = np.empty(0, np.int64)


class BestFirstBuilder(Builder):
    """Evaluate the knots of the largest expected gain, and keep them all.

    A knot may come before its ancestors, and degrees are revised as finer knots arrive, so all
    surpluses are computed anew after each batch. No choice depends on max_evals: a larger budget
    continues the same sequence.
    """

    greedy_rule = degrees.HINDSIGHT

    def __init__(self, box: Box, settings: Settings, searches: Searches) -> None:
        super().__init__(box, settings, searches)
        self._ranking, self._steering = Ranking(self), Steering(self)
        self._probes, self._adoption = Probes(self), Adoption(self)
        self._noise: NoiseWatch | None = None
        self._in_flight: set[int] = set()
        self._arrived: list[Array] = []  # knots whose surpluses are yet to be computed
        self._untested: list[Picks] = []  # whose gains are yet to be compared with those expected
        self._unvisited = dict(box.levels)
        self._latest, self._whole_levels = _NO_KNOTS, 0
        self._is_stale, self._residuals = True, np.empty((0, 1))

    @property
    def errors(self) -> Array:
        return np.asarray(np.maximum(*self._surplus_error[:2]))

    def residuals(self) -> Array:
        return self._residuals

    def serve(self, is_served: Array) -> None:
        super().serve(is_served)
        self._is_stale = True

    def update(self) -> None:
        super().update()
        if not self.has_values:
            return
        history = self.searches.history
        self._add_free(self._adoption.tied_to_root())
        # Other settings, or another release, may have paid for other knots.
        if self.has_begun and (self.searches.is_last or self.searches.has_foreign_knots):
            self._add_free(
                self._adoption.among((history.origins == EARLIER) | (history.origins == GRID))
            )
        self._take_stock()
        if not self.has_begun:
            return
        if len(corners := self._adoption.surprising(self._error_seen)):
            self._add_free(corners)
            self._take_stock()
        if self.searches.is_last:
            self._average_noise_out()
            return
        if self._has_new_failures:
            self.searches.start(self._mend())
        self._noise = self._noise or NoiseWatch(self)
        if self._noise.is_due and len(self._latest):
            self.searches.start(self._watch(self._noise))

    def propose(self, count: int) -> bool:
        self.verdict = None
        is_early = self.settings.asynchronous and len(self._in_flight) > self.n_knots
        if self._whole_levels < max(self.settings.q_min, 1) or not (self.has_values or is_early):
            return self._propose_level(count)
        if not self.has_values:
            return self._propose_ahead(count)
        if self._arrived or self._is_stale:
            self._take_stock()
        picks, useful = self._useful_picks(count)
        if len(unseen := self._not_in_flight(self._unseen_levels())):
            self._add(unseen, count)
        elif len(useful.knots):
            self.searches.start(self._add_picks(useful, count))
        elif len(self.searches):
            return is_early and self._propose_ahead(count)
        else:
            self.searches.start(self._steer_or_rest(count, has_candidates=len(picks.knots) > 0))
        return True

    @property
    def _least_gain(self) -> float:
        thresholds = self.thresholds
        if not self.settings.spends_budget:
            return 0.0
        served = np.isfinite(thresholds.unit)
        return max((thresholds.rounding / thresholds.unit)[served].min() / 10, 1e6 * NOTHING)

    def _measure_surpluses(self) -> None:
        table = self.table
        self._surplus_error = SurplusError.of(table.columns, table.size, self._latest, self.weights)

    def _closing_knot(self) -> Array:
        """Return the knot, if any, that looks into a cell which alone keeps the estimate high."""
        of_leaves, of_cell, cells = self._surplus_error
        sizes = of_cell * (of_cell > _DOMINANT * of_leaves) / self.thresholds.unit
        if sizes.max() <= self._probes.least_surplus:
            return _NO_KNOTS
        knot, factor = cells[sizes.argmax()]
        children = self.children(np.array([knot]))
        return np.asarray(children[(self.table.columns.factors[children] == factor).any(axis=1)])

    def _error_seen(self) -> Array:
        """Leaves out the worst row, which may lie in the very regime that a corner shows."""
        at_rows = np.abs(self._residuals[self.searches.history.is_space_filling])
        at_rows = np.sort(at_rows, axis=0)[:-1]
        return np.asarray(np.maximum(self.errors, rms_of_numbers(at_rows)))

    def _useful_picks(self, count: int) -> tuple[Picks, Picks]:
        """Return the best picks, and those of them that would refine more than rounding errors."""
        picks = self._pick(count, self._probes.least_surplus)
        useful = picks.at(picks.gains > self._least_gain)
        # A batch with room to spare needs no balance, and each output must reach its own w_max.
        if len(useful.knots) < count and self._drop_balance():
            return self._useful_picks(count)
        return picks, useful

    def _balance_outputs(self) -> None:
        if len(self._latest) and len(self.thresholds.unit) > 1:
            errors = self.slack * in_units(self.errors, self.thresholds.unit)
            self.set_slack(np.maximum(slack_of(errors), self._probes.slack))

    def _drop_balance(self) -> bool:
        """Survey the knots with only the slack that the tolerances leave. Say if that is news."""
        if (self.slack == self._probes.slack).all():
            return False
        self.set_slack(self._probes.slack)
        knots = self.by_level(self.table.having(FAILED))
        self._survey = take_survey(self.table, knots, self.thresholds, self.weights.norms, False)
        return True

    def _pick(self, count: int, least_surplus: float) -> Picks:
        picks = self._ranking.pick(self._survey, count + len(self._in_flight), least_surplus)
        return picks.among(self._not_in_flight(picks.knots)[:count]) if self._in_flight else picks

    def _not_in_flight(self, knots: Array) -> Array:
        knots = knots[self.table.columns.status[knots] == EMPTY]
        return knots[~np.isin(knots, list(self._in_flight))] if self._in_flight else knots

    def _propose_level(self, count: int) -> bool:
        """Evaluate whole levels up to q_min, and on until f has a value."""
        level_sum, self.has_begun = self._whole_levels, True
        if level_sum >= max(self.settings.q_max, 1):
            self.verdict = None if self._in_flight else "q_max"
            return False
        self._whole_levels += 1
        begun = np.concatenate([[0], self.table.having(FAILED), sorted(self._in_flight)])
        begun = in_order_without_repeats(begun.astype(np.int64))
        level = begun[self.table.columns.level_sums[begun] == level_sum]
        children = self.children(level) if self.settings.q_max else level[:0]
        children = np.append(children, self._unseen_levels()) if level_sum == 0 else children
        self._add(in_order_without_repeats(np.append(begun[:1], children)), count)
        if self.has_values:
            self._add_free(self._adoption.tied_to_root())
        return True

    def _propose_ahead(self, count: int) -> bool:
        """Most values are yet to come, and workers are free: go on below the knots in flight."""
        begun = np.array(sorted(self._in_flight))
        self._add(knots := self._not_in_flight(fill(self, begun, len(begun) + count, None)))
        return len(knots) > 0

    def _unseen_levels(self) -> Array:
        """Return a knot on each level, which may be unlike its neighbours.

        Labels get theirs at once. Ordered levels are mostly alike, and wait until that is cheap.
        """
        box, points = self.box, []
        for axis, levels in list(self._unvisited.items()):
            if self.n_knots >= _KNOTS_PER_LEVEL * len(levels) * levels.is_ordered:
                points.append(np.tile(box.centre, (len(levels), 1)))
                points[-1][:, axis] = self._unvisited.pop(axis).positions
        if not points:
            return _NO_KNOTS
        factors = knots_among(box, np.vstack(points), self.settings.q_max)
        return self.by_level(np.unique(self.table.insert(factors)))

    def _add(self, knots: Array, count: int = 0) -> None:
        """Evaluate knots. Where workers wait for points, make them `count` with the next best."""
        knots, settings = self._not_in_flight(knots), self.settings
        count = count if settings.spends_budget else min(count, settings.batch_size or 0)
        if settings.fills_batches and len(knots) < count:
            picks = self._pick(count, self._probes.least_surplus) if len(self._latest) else None
            filled = self._not_in_flight(fill(self, knots, count, picks))
            if picks is not None:
                self._untested.append(picks.among(filled[len(knots) :]))
            knots = filled
        self.table.link()
        self._in_flight.update(knots.tolist())
        if settings.asynchronous:
            for knot in knots[:, None]:
                self.searches.start(self._await_with_ancestors(knot))
        else:
            self.searches.start(self._await(knots))

    def _add_free(self, knots: Array) -> None:
        """Take in knots whose points the history holds."""
        if len(knots):
            self._add(knots)

    def _await(self, knots: Array) -> Steps[None]:
        self._arrived.append((yield from self.evaluate(knots)))
        self._in_flight.difference_update(knots.tolist())

    def _await_with_ancestors(self, knot: Array) -> Steps[None]:
        """Without its ancestors in flight, a knot would show their surpluses as its own."""
        line = knot
        while len(line):
            factors = self.table.columns.factors[line]
            parents = self.table.columns.parents[line][factors != 0]
            yield from self._faces.request(coordinates(factors, self.box.n_inputs))
            line = np.array(sorted(self._in_flight.intersection(parents.tolist())), np.int64)
        yield from self._await(knot)

    def _take_stock(self) -> None:
        """Settle the surpluses, and renew the survey and the residuals."""
        if self._arrived or self._is_stale:
            new = np.concatenate([_NO_KNOTS, *self._arrived])
            self._arrived, self._is_stale = [], False
            everything = self.by_level(self.table.having(FAILED))
            self._balance_outputs()
            self.absorb(new, everything)
            mark_kinks = self.rule == degrees.HINDSIGHT
            self._survey = take_survey(
                self.table, everything, self.thresholds, self.weights.norms, mark_kinks
            )
            self._latest = np.append(self._latest, new)[-max(int(_RECENT * self.n_knots), 1) :]
            self._measure_surpluses()
            untested, self._untested = self._untested, []
            for picks in untested:
                if self._in_flight.isdisjoint(picks.knots.tolist()):
                    self._ranking.learn(picks, self._survey)
                else:
                    self._untested.append(picks)
        self._residuals = super().residuals()

    def _mend(self) -> Steps[None]:
        if (yield from self.mend_faces()):
            self._is_stale = True
            self._take_stock()

    def _watch(self, noise: NoiseWatch) -> Steps[None]:
        if (yield from noise.watch(self._residuals, self._latest, self._survey.importance)):
            self.noise, self._is_stale = noise.deviations, True
            self.ignore_below(noise.floors)

    def _average_noise_out(self) -> None:
        if self.noise is not None:
            knots = np.union1d(0, self.table.having(FAILED))
            self.table.columns.surpluses[knots] = averaged_surpluses(self, self.noise)
            self._measure_surpluses()
            self._residuals = super().residuals()

    def _add_picks(self, picks: Picks, count: int) -> Steps[None]:
        """Add the picks, less a share for a probe whose error they would not account for."""
        knots = picks.knots
        if (probe := self._probes.unexplained(picks.gains)) is not None:
            share = _STEERED_TO_KNOWN if probe.is_known else _STEERED_SHARE
            steered = yield from self._steering.knots_towards(
                probe.point, probe.residual, self._survey.importance, ceil(share * count)
            )
            picks = picks.at(slice(count - len(steered)))
            knots = in_order_without_repeats(np.append(picks.knots, steered))
        self._untested.append(picks)
        self._add(in_order_without_repeats(np.append(knots, self._closing_knot())), count)

    def _steer_or_rest(self, count: int, has_candidates: bool) -> Steps[None]:
        """No surplus is expected to matter. Refine towards a probe that says otherwise, or rest."""
        if self._probes.tighten():
            self._drop_balance()
            return
        knots = self.table.having(FAILED)
        relevance = self.weights.relevance_of(self.table.columns.factors[knots])
        stuck = knots[self._survey.magnitudes[knots] * relevance >= 1]
        stuck = stuck[self.is_at_limit(stuck)]
        if (probe := self._probes.off_target(stuck)) is not None:
            size = max(MIN_BATCH, int(_STEERED_SHARE * count))
            steered = yield from self._steering.knots_towards(
                probe.point, probe.residual, self._survey.importance, size
            )
            if len(steered):
                self._add(steered, count)
                return
        if self.settings.spends_budget and has_candidates:
            self.verdict = "max_evals"  # there may be more to find
        elif probe is not None or self.settings.spends_budget:
            self.verdict = self.limit_reached_by(knots) or "resolution"
        elif self.is_held_back_by_noise or self._probes.are_noisier_than_allowed():
            self.verdict = "noise"
        else:
            self.verdict = self.limit_reached_by(stuck) or "w_max"
