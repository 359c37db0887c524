"""Refinement for the least error per call. docs/method.md explains it."""

from math import ceil, inf

import numpy as np

from ..._core.box import Box
from ..._core.budget import Budget, Steps
from ..._core.jit import Array
from ..._core.probes import Probes
from ..._core.settings import Settings, StopReason
from ..._grid.placement import knots_among
from ..._grid.tree import coordinates
from .. import degrees
from ..builder import Builder
from ..table import EMPTY, FAILED, in_order_without_repeats
from .averaging import averaged_surpluses
from .candidates import Picks, Ranking
from .convergence import Convergence, within_margin
from .corners import Corners
from .estimate import estimate_error
from .filling import fill
from .known import Known
from .noise import NoiseWatch
from .steering import Steering
from .survey import NOTHING, take_survey

_GROWTH, _MIN_BATCH = 0.15, 16
_LARGE_GRID = 2000  # beyond this, f is cheap or has many workers: both favour fewer batches

_PROBES_PER_ROOT, _MAX_PROBES, _FIRST_PROBES_AT = 0.55, 256, 16  # of each kind, by the knots
_UNEXPLAINED = 2.0  # a probe's share of the squared error, over the batch's expected squared gain
_STEERED_SHARE, _STEERED_TO_KNOWN = 0.2, 0.6  # of a batch; many rows show a thin feature for sure
_KNOTS_BEFORE_IDLE_TEST = 150
# The share of the knots, latest first, that the error estimate looks at: more once a corner has
# shown what the probes miss.
_RECENT, _RECENT_AFTER_SURPRISE = 0.12, 0.3

_NO_KNOTS = np.empty(0, np.int64)


class BestFirstBuilder(Builder):
    """Evaluate the knots of the largest expected gain in batches, and keep them all.

    A knot may come before its ancestors, and degrees are revised as finer knots arrive, so all
    surpluses are computed anew after each batch. No choice depends on max_evals: a larger budget
    continues the same sequence.
    """

    greedy_rule = degrees.HINDSIGHT

    def __init__(self, box: Box, settings: Settings, budget: Budget) -> None:
        super().__init__(box, settings, budget)
        self._ranking, self._corners = Ranking(self), Corners(self)
        self._probes = Probes(self.box, self.settings.seed)
        self._steering = Steering(self, self._probes, self._sample)
        self._convergence = Convergence(self, self._probes)
        self._known = Known(self, self._probes, self._sample)
        self._latest = _NO_KNOTS
        self._recent = _RECENT
        self._error: Array | None = None

    def held_out_errors(self) -> tuple[Array, Array]:
        probes = self._probes
        if not probes.held_out.any():
            return super().held_out_errors()
        points = probes.points[probes.held_out]
        return self.box.to_user(points), probes.values[probes.held_out] - self.predict_unit(points)

    def refine(self) -> Steps[StopReason]:
        reason = yield from self._grow()
        if self.noise is not None:
            surpluses = averaged_surpluses(self, self._probes, self.noise)
            self.table.columns.surpluses[self.table.having(FAILED)] = surpluses
            self._estimate()
            self.note_progress(self._error)
        return reason

    def _grow(self) -> Steps[StopReason]:
        if (reason := (yield from self._start())) is not None:
            return reason
        noise = NoiseWatch(self, self._probes, self._sample)
        test_idle_at: float = self.n_knots + _KNOTS_BEFORE_IDLE_TEST
        while not self.budget.exhausted:
            self._corners.plan(self._error, self._survey.importance)
            self._corners.check(self._probes, self._error, self._survey)
            growth = _GROWTH * max(1, self.n_knots / _LARGE_GRID) ** 0.3
            count = max(_MIN_BATCH, int(growth * self.n_knots))
            picks = self._ranking.pick(self._survey, count, self._convergence.least_surplus)
            if self.n_knots >= test_idle_at or (len(picks.knots) == 0 and test_idle_at < inf):
                test_idle_at = inf
                yield from self._test_idle_inputs()
            elif len(picks.knots):
                yield from self._add_picks(picks, count)
            elif (reason := (yield from self._try_to_stop(count))) is not None:
                return reason
            yield from self._watch(noise)
        # A warm start with other settings may not have come by all the knots that are paid for.
        if len(unused := self.budget.unused_points()):
            paid = self.table.insert(knots_among(self.box, unused, self.settings.q_max))
            yield from self._add_paid(paid)
            self.note_progress(self._error)
        return "max_evals"

    def _start(self) -> Steps[StopReason | None]:
        """Evaluate whole levels up to q_min, and on until f has a value. Take in the known rows."""
        root = np.zeros(1, np.int64)
        first = np.append(root, self.children(root))
        known = self._known.take_in(first)
        # A large first batch has room for the probes that convergence will need.
        room = 0 if self.settings.spends_budget else (self.settings.batch_size or 0) // 6
        n_probes = min(room, self._convergence.n_probes)
        yield from self._add(np.concatenate([root, known, first[1:]]), n_probes)
        for level_sum in range(1, self.settings.q_max):
            if self.budget.exhausted or (level_sum >= self.settings.q_min and self.has_values):
                break
            knots = self.table.having(FAILED)  # known rows and a filled batch may be ahead
            level = knots[self.table.columns.level_sums[knots] == level_sum]
            yield from self._add(self.children(level))
        if not self.has_values:
            return "max_evals" if self.budget.exhausted else "q_max"
        return None if self.max_levels.any() else "w_max"  # the box is a point

    def _add(self, knots: Array, n_probes: int = 0, trials: Array | None = None) -> Steps[Array]:
        """Evaluate one batch: any trial points, the probes and corners that are due, and knots.

        Returns the values at the trial points.
        """
        batch_size = self.settings.batch_size or 0
        size = self.n_knots + max(len(knots), batch_size)
        if size >= _FIRST_PROBES_AT:
            n_probes = max(n_probes, min(int(_PROBES_PER_ROOT * size**0.5), _MAX_PROBES))
        probes = self._probes.top_up(n_probes)
        corners = self._corners.top_up(self._probes)
        trials = probes[:0] if trials is None else trials
        ahead = 0 if self.n_knots else len(knots)  # a tiny budget should buy knots, not probes
        others, fillers = np.concatenate([trials, probes, corners]), None
        if batch_size and len(knots) + len(others):
            knots, fillers = self._fill(knots, batch_size - len(others))
        self.table.link()
        new, values = yield from self.evaluate(knots, others, ahead)
        at_trials, at_probes = values[: len(trials)], values[len(trials) :][: len(probes)]
        self._probes.receive(at_probes)
        self._corners.receive(values[len(trials) + len(probes) :])
        if not self.has_values:
            return at_trials
        if len(new) + len(at_probes):
            self._take_stock(new)
        if (yield from self.mend_faces(self._error)):
            self._take_stock(_NO_KNOTS)
        if fillers is not None:
            self._ranking.learn(fillers.among(new), self._survey)
        if self._error is not None and len(surprises := self._corners.surprises(self._error)):
            self._recent = _RECENT_AFTER_SURPRISE
            yield from self._add_paid(surprises)
        self.note_progress(self._error)
        return at_trials

    def _fill(self, knots: Array, calls: int) -> tuple[Array, Picks | None]:
        """Return knots enough for so many calls, and the picks from which any were added."""
        free, picks = np.append(self._known.hashes, self._corners.hashes), None
        if self.history and calls > 0 and len(knots) < calls + len(free):
            picks = self._ranking.pick(self._survey, calls + min(len(free), calls), 0.0)
        filled = fill(self, knots, calls, picks, free)
        return filled, picks and picks.among(filled[len(knots) :])

    def _add_paid(self, knots: Array) -> Steps[None]:
        """Take in knots whose points have been called already."""
        if len(knots := knots[self.table.columns.status[knots] == EMPTY]):
            self.table.link()
            new, _ = yield from self.evaluate(knots)
            self._take_stock(new)

    def _sample(self, points: Array) -> Steps[Array]:
        """Return the values at trial points, with NaN beyond the budget."""
        values = np.full((len(points), len(self.thresholds.unit)), np.nan)
        paid = yield from self._add(_NO_KNOTS, trials=points)
        values[: len(paid)] = paid
        return values

    def _take_stock(self, new: Array) -> None:
        """Settle the surpluses, and renew the survey, the residuals and the error estimate."""
        everything = self.by_level(self.table.having(FAILED))
        self.absorb(new, everything)
        mark_kinks = self.rule == degrees.HINDSIGHT
        self._survey = take_survey(
            self.table, everything, self.thresholds, self.weights.norms, mark_kinks
        )
        self._latest = np.append(self._latest, new)[-max(int(self._recent * self.n_knots), 1) :]
        self._estimate()

    def _estimate(self) -> None:
        probes = self._probes
        if len(probes.points):
            self._residuals = probes.values - self.predict_unit(probes.points)
            self._residuals[self._known.disbelieved] = 0
        else:
            self._residuals = np.empty((0, len(self.thresholds.unit)))
        held_out, self._error = self._residuals[probes.held_out], None
        if len(held_out):
            self._error = estimate_error(held_out, self.table.columns, self._latest, self.weights)
            self._error = np.maximum(self._error, self._corners.error(probes, self._residuals))
            if probes.known[0]:
                self._error = np.maximum(self._error, self._known.error(self._residuals))

    def _watch(self, noise: NoiseWatch) -> Steps[None]:
        if self.budget.exhausted:
            return
        if (yield from noise.watch(self._residuals, self._latest, self._survey.importance)):
            self.noise = noise.deviations
            self.ignore_below(noise.floors_to_apply())
            self._take_stock(_NO_KNOTS)
            self.note_progress(self._error)

    def _add_picks(self, picks: Picks, count: int) -> Steps[None]:
        """Add the picks, less a share for a probe whose error they would not account for."""
        steering = ~self._probes.held_out
        misses = self.thresholds.magnitudes(self._residuals) * steering
        worst, batch = misses.max(initial=0), picks.knots
        explained = _UNEXPLAINED * steering.sum() * (picks.gains @ picks.gains)
        if worst > self._convergence.least_surplus and worst**2 > explained:
            probe = int(misses.argmax())
            share = _STEERED_TO_KNOWN if self._probes.known[probe] else _STEERED_SHARE
            size = max(count, self.settings.batch_size or 0)
            steered = yield from self._steer(probe, ceil(share * size))
            steered = _NO_KNOTS if steered is None else steered
            picks = Picks(*(each[: size - len(steered)] for each in picks))
            batch = in_order_without_repeats(np.append(picks.knots, steered))
        yield from self._add(batch[self.table.columns.status[batch] == EMPTY])
        if not self.budget.exhausted:
            self._ranking.learn(picks, self._survey)

    def _test_idle_inputs(self) -> Steps[None]:
        """Probe at the weightiest knots with all idle inputs moved, which tests them at once."""
        idle = self._steering.many_idle(self._survey.importance)
        if idle.any():
            knots = np.argsort(-self._survey.gains, kind="stable")[:_MIN_BATCH]
            knots = knots[self._survey.magnitudes[knots] > NOTHING]
            self._probes.aim(coordinates(self.table.columns.factors[knots], len(idle)), idle)
            yield from self._add(_NO_KNOTS)

    def _steer(self, probe: int, count: int) -> Steps[Array | None]:
        """Return knots towards a probe, or None if it is a known row that f contradicts."""
        if not (yield from self._known.confirm(probe, self._residuals[probe])):
            self._take_stock(_NO_KNOTS)
            self.note_progress(self._error)
            return None
        residual, importance = self._residuals[probe], self._survey.importance
        return (yield from self._steering.knots_towards(probe, residual, importance, count))

    def _try_to_stop(self, count: int) -> Steps[StopReason | None]:
        """No surplus is expected to reach the threshold. Stop if the probes agree, else go on."""
        probes, knots = self._probes, self.table.having(FAILED)
        if self.settings.spends_budget:
            return self.limit_reached_by(knots) or "resolution"
        convergence = self._convergence
        self._corners.plan(self._error, self._survey.importance, converging=True)
        if self._corners.are_due or not probes.has_asked_for(convergence.n_probes):
            yield from self._add(_NO_KNOTS, convergence.n_probes)
            return None
        if convergence.tighten_for_thin_features():
            return None

        stuck = convergence.stuck_knots(knots, self._survey.magnitudes)
        misses = convergence.misses(self._residuals, stuck)
        # Known rows are judged apart, since thousands in an easy region would drown the others.
        groups = [~probes.held_out & ~probes.known, probes.known]
        off = [group for group in groups if not within_margin(misses[group])]
        if not off and not within_margin(misses[probes.held_out]):
            probes.release_held_out()
            return None
        if not off and self.is_held_back_by_noise:
            return "noise"
        if not off:
            return self.limit_reached_by(stuck) or "w_max"

        worst = int((misses * off[0]).argmax())
        steered = yield from self._steer(worst, max(_MIN_BATCH, int(_STEERED_SHARE * count)))
        if steered is None:
            return None
        if len(steered) == 0 and not self.budget.exhausted:
            return self.limit_reached_by(knots) or "resolution"
        if not probes.known[worst]:
            convergence.tighten_for_broad_error(misses[off[0]])
        yield from self._add(steered)
        return None
