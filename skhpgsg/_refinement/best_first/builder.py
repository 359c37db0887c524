"""Refinement for the least error per call. docs/method.md explains it."""

from math import ceil, inf

import numpy as np

from ..._core.box import Box
from ..._core.budget import Budget, Steps
from ..._core.jit import Array
from ..._core.probes import Probes
from ..._core.settings import Settings, StopReason
from ..._grid.placement import knots_among
from ..._grid.tree import HALF_WIDTH, coordinates, level_of
from .. import degrees
from ..builder import Builder
from ..table import FAILED, in_order_without_repeats
from ..weights import entry_of
from .candidates import Picks, Ranking
from .steering import Steering, holds
from .survey import NOTHING, take_survey

_GROWTH, _MIN_BATCH = 0.15, 16
_LARGE_GRID = 2000  # beyond this, f is cheap or has many workers: both favour fewer batches

# Probes of each kind: by the size of the grid, and before any claim of convergence.
_PROBES_PER_ROOT, _MAX_PROBES, _FIRST_PROBES_AT = 0.55, 256, 16
_PROBES_TO_CONVERGE, _PROBES_IF_FLAT = 32, 96

# In multiples of w_max. Estimates are rough, and so is an RMS over a few dozen probes.
_SURPLUS_MARGIN, _PROBE_MARGIN = 0.3, 0.25
_UNEXPLAINED = 2.0  # a probe's share of the squared error, over the batch's expected squared gain
_STEERED_SHARE = 0.2
_KNOTS_BEFORE_IDLE_TEST = 150
_RECENT = 0.12  # the share of the knots, latest first, that the error estimate looks at
_DEVIATIONS_PER_SPREAD, _MAX_STRICTNESS = 3.0, 0.1

_L2_NORMS = np.sqrt(np.append([1, 1 / 6], 8 / 15 * HALF_WIDTH[2:]))  # of a basis function, by level


class BestFirstBuilder(Builder):
    """Evaluate the knots of the largest expected gain in batches, and keep them all.

    A knot may come before its ancestors, and degrees are revised as finer knots arrive, so all
    surpluses are computed anew after each batch. No choice depends on max_evals: a larger budget
    continues the same sequence.
    """

    greedy_rule = degrees.HINDSIGHT

    def __init__(self, box: Box, settings: Settings, budget: Budget) -> None:
        super().__init__(box, settings, budget)
        self._ranking = Ranking(self)
        self._probes = Probes(self.box, self.settings.seed)
        self._steering = Steering(self)
        self._margin = 0.0 if self.settings.spends_budget else _SURPLUS_MARGIN
        self._strictness = 1.0
        self._latest = np.empty(0, np.int64)

    def held_out_errors(self) -> tuple[Array, Array]:
        probes = self._probes
        if not probes.held_out.any():
            return super().held_out_errors()
        points = probes.points[probes.held_out]
        return self.box.to_user(points), probes.values[probes.held_out] - self.predict_unit(points)

    def refine(self) -> Steps[StopReason]:
        root = np.zeros(1, np.int64)
        level = self.children(root)
        yield from self._add(np.append(root, level))
        level_sum = 1
        while len(level) and (level_sum < self.settings.q_min or not self.has_values):
            if self.budget.exhausted:
                return "max_evals"
            level, level_sum = self.children(level), level_sum + 1
            yield from self._add(level)
        if not self.has_values:
            return "max_evals" if self.budget.exhausted else "q_max"
        if not self.max_levels.any():
            return "w_max"  # the box is a point

        test_idle_at: float = self.n_knots + _KNOTS_BEFORE_IDLE_TEST
        while not self.budget.exhausted:
            growth = _GROWTH * max(1, self.n_knots / _LARGE_GRID) ** 0.3
            count = max(_MIN_BATCH, int(growth * self.n_knots))
            picks = self._ranking.pick(self._survey, count, self._margin * self._strictness)
            if self.n_knots >= test_idle_at or (len(picks.knots) == 0 and test_idle_at < inf):
                test_idle_at = inf
                yield from self._test_idle_inputs()
            elif len(picks.knots):
                yield from self._add_picks(picks, count)
            elif (reason := (yield from self._try_to_stop(count))) is not None:
                return reason
        # A warm start with other settings may not have come by all the knots that are paid for.
        if len(unused := self.budget.unused_points()):
            paid = self.table.insert(knots_among(self.box, unused, self.settings.q_max))
            yield from self._add(paid, with_probes=False)
        return "max_evals"

    def _add(self, knots: Array, n_probes: int = 0, with_probes: bool = True) -> Steps[None]:
        size = self.n_knots + len(knots)
        if size >= _FIRST_PROBES_AT and with_probes:
            n_probes = max(n_probes, min(int(_PROBES_PER_ROOT * size**0.5), _MAX_PROBES))
        self.table.link()
        new, probe_values = yield from self.evaluate(knots, self._probes.top_up(n_probes))
        self._probes.receive(probe_values)
        if not self.has_values or len(new) + len(probe_values) == 0:
            return
        everything = self.by_level(self.table.having(FAILED))
        self.absorb(new, everything)
        self._survey = take_survey(
            self.table,
            everything,
            self.thresholds,
            self.weights.norms,
            self.rule == degrees.HINDSIGHT,
        )
        if len(self._probes.points):
            self._residuals = self._probes.values - self.predict_unit(self._probes.points)
        else:
            self._residuals = np.empty((0, len(self.thresholds.unit)))
        self._latest = np.append(self._latest, new)[-max(int(_RECENT * self.n_knots), 1) :]
        self.note_progress(self._estimate_error())

    def _estimate_error(self) -> Array | None:
        """Return the larger of the held-out probes' RMS error and the latest knots' effect.

        A few probes tend to miss an error that sits on a kink. The knots do not, and what the
        latest leaves changed is about as much as is left.
        """
        held_out = self._residuals[self._probes.held_out]
        if len(held_out) == 0:
            return None
        columns, knots = self.table.columns, self._latest[self._latest > 0]
        children = columns.children[knots]
        has_children = (children > 0) & (columns.status[children] >= FAILED)
        knots = knots[~has_children.any(axis=(1, 2))]
        factors = columns.factors[knots]
        norms = _L2_NORMS[level_of(factors)] * entry_of(self.weights.norms, factors)
        norms = np.prod(norms, axis=1, where=factors != 0)
        effect = _norm(columns.surpluses[knots] * norms[:, None])
        return np.maximum(_norm(held_out) / np.sqrt(len(held_out)), effect)

    def _add_picks(self, picks: Picks, count: int) -> Steps[None]:
        """Add the picks, less a share for a probe whose error they would not account for."""
        steering = ~self._probes.held_out
        misses = self.thresholds.magnitudes(self._residuals) * steering
        worst, batch = misses.max(initial=0), picks.knots
        explained = _UNEXPLAINED * steering.sum() * (picks.gains @ picks.gains)
        if worst > self._margin * self._strictness and worst**2 > explained:
            steered = yield from self._steer(int(misses.argmax()), ceil(_STEERED_SHARE * count))
            picks = Picks(*(each[: count - len(steered)] for each in picks))
            batch = in_order_without_repeats(np.append(picks.knots, steered))
        yield from self._add(batch)
        if not self.budget.exhausted:
            self._ranking.learn(picks, self._survey)

    def _test_idle_inputs(self) -> Steps[None]:
        """Probe at the weightiest knots with all idle inputs moved, which tests them at once."""
        idle = self._steering.many_idle(self._survey.importance)
        if idle.any():
            knots = np.argsort(-self._survey.gains, kind="stable")[:_MIN_BATCH]
            knots = knots[self._survey.magnitudes[knots] > NOTHING]
            self._probes.aim(coordinates(self.table.columns.factors[knots], len(idle)), idle)
            yield from self._add(knots[:0])

    def _tighten_for_thin_features(self) -> bool:
        """Ask more of a peak than w_max="auto" does: its spread far exceeds its typical size."""
        spread, values = self.thresholds.spread, self._probes.values
        if self.settings.w_max is not None or len(values) == 0 or not spread.any():
            return False
        deviations = ((values - values[0])[:, spread > 0] / spread[spread > 0]).std(axis=0)
        strictness = max(_DEVIATIONS_PER_SPREAD * deviations.min(), _MAX_STRICTNESS)
        if strictness > 0.8 * self._strictness:
            return False
        self._strictness = strictness
        return True

    def _steer(self, probe: int, count: int) -> Steps[Array]:
        point, residual = self._probes.points[probe], self._residuals[probe]
        return self._steering.knots_towards(probe, point, residual, self._survey.importance, count)

    def _try_to_stop(self, count: int) -> Steps[StopReason | None]:
        """No surplus is expected to reach the threshold. Stop if the probes agree, else go on."""
        probes, knots = self._probes, self.table.having(FAILED)
        if self.settings.spends_budget:
            return self.limit_reached_by(knots) or "resolution"
        n_probes = _PROBES_TO_CONVERGE if self.thresholds.spread.any() else _PROBES_IF_FLAT
        if not probes.has_asked_for(n_probes):
            yield from self._add(knots[:0], n_probes)
            return None
        if self._tighten_for_thin_features():
            return None

        relevance = self.weights.relevance_of(self.table.columns.factors[knots])
        significant = knots[self._survey.magnitudes[knots] * relevance >= 1]
        stuck = significant[self.is_at_limit(significant)]
        misses = self.thresholds.magnitudes(self._residuals) / self._strictness
        for probe in np.flatnonzero(misses * len(stuck) > _PROBE_MARGIN):
            if holds(self.table.columns.factors[stuck], probes.points[probe]).any():
                misses[probe] = 0  # the limit explains it
        steering, held_out = misses[~probes.held_out], misses[probes.held_out]
        if steering @ steering <= _PROBE_MARGIN**2 * len(steering):
            if held_out @ held_out <= _PROBE_MARGIN**2 * len(held_out):
                return self.limit_reached_by(stuck) or "w_max"
            probes.release_held_out()
            return None

        worst = int((misses * ~probes.held_out).argmax())
        steered = yield from self._steer(worst, max(_MIN_BATCH, int(_STEERED_SHARE * count)))
        if len(steered) == 0 and not self.budget.exhausted:
            return self.limit_reached_by(knots) or "resolution"
        # Where most probes are off, many surpluses below w_max add up to an error above it.
        if np.median(steering) > _PROBE_MARGIN / 4:
            self._margin *= 0.7
        yield from self._add(steered)
        return None


def _norm(rows: Array) -> Array:
    """Return each column's Euclidean norm, without overflow in the squares."""
    return np.hypot.reduce(rows, axis=0, initial=0.0)
