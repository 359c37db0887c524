"""When to look for noise, and what to make of it."""

from typing import NamedTuple

import numpy as np

from ..._core.jit import Array
from ..._core.norms import rms
from ..._core.searches import Steps
from ..builder import Builder
from .roughness import Line, search_line, stepwise_noise, white_noise

_WATCH_GROWTH = 1.3  # of the grid, between two notes of its progress
_STALLED = 0.7  # an error or a surplus, over that of a grid half the size
_CLEAR_OF_ROUNDING, _WORTH_A_LOOK = 30.0, 0.02  # the least that matters: in roundings, in w_max
_WHITE_FROM, _STEPS_FROM = 48, 500  # knots; earlier, a false alarm would cost too large a share
_SCOUTS, _PLACES = 2, 8  # probes beside which white noise is sought, and then measured
# Jumps that it takes to search another line: fewer once most probes have stopped gaining.
_JUMPS_TO_GO_ON, _JUMPS_IF_STUCK = (2, 4), (0, 1, 2)

_FLOOR = 6.0  # in deviations; a surplus is a signed sum of several noisy values
_REVIEW_GROWTH, _FUTILE = 1.2, 0.9  # so much growth of the grid should cut the error to less
_WHITE_CEILING = 8.0  # over the first floor, so that a true jump stays above it


class _Progress(NamedTuple):
    n_knots: int
    typical: Array  # by output, the upper quartile of the probes' errors
    error: Array  # their RMS
    surplus: Array  # the upper decile of the latest knots' surpluses


class NoiseWatch:
    """Per output, the noise's `deviations`, and the `floors` below which it hides a surplus.

    A stalled refinement only prompts a look, since a fast oscillation stalls it too.
    """

    def __init__(self, builder: Builder) -> None:
        self._builder, self._sample = builder, builder.sample
        self.deviations, self.floors, self._ceilings = np.zeros((3, len(builder.thresholds.unit)))
        self._past: list[_Progress] = []
        self._scouted = np.empty(0, np.int64)
        # A budget for one output is spent alike whatever a look finds, which is then worth less.
        self._patience = 2 if builder.settings.spends_budget and len(self.floors) == 1 else 1
        self._white_at, self._steps_at = _WHITE_FROM, self._patience * _STEPS_FROM
        self._n_lines, self._next_at = 0, 0.0
        # The typical error, in deviations, that noise can cause. Each input amplifies it.
        self._explains = max(5 * np.sqrt(builder.box.n_inputs), 1.5 * builder.box.n_inputs)

    @property
    def is_due(self) -> bool:
        return self._builder.n_knots >= self._next_at

    def watch(self, residuals: Array, latest: Array, importance: Array) -> Steps[bool]:
        """Take the state after a batch, and look for noise if it stalls. Say if floors rose."""
        builder = self._builder
        history = builder.searches.history
        if len(fresh := history.space_filling) < _SCOUTS:
            return False
        self._next_at = builder.n_knots * (_REVIEW_GROWTH if self.floors.any() else _WATCH_GROWTH)
        errors = np.nan_to_num(np.abs(residuals[history.is_space_filling]))
        surpluses = np.abs(builder.table.columns.surpluses[latest])
        now = _Progress(
            builder.n_knots, _ranked(errors, 0.75), rms(errors), _ranked(surpluses, 0.9)
        )
        earlier = [each for each in self._past if 2 * each.n_knots <= now.n_knots]
        self._past.append(now)
        floors = self.floors.copy()
        if floors.any():
            self._review(now, self._past[-2])
        if not earlier or now.n_knots < min(self._white_at, self._steps_at):
            return bool((self.floors > floors).any())

        thresholds = builder.thresholds
        least = np.maximum(_CLEAR_OF_ROUNDING * thresholds.noise, _WORTH_A_LOOK * thresholds.w_max)
        stalled = now.typical > np.maximum(_STALLED * earlier[-1].typical, least)
        stuck = stalled & (not builder.settings.spends_budget)
        if not builder.settings.spends_budget:  # jumps can use up any budget while errors do fall
            stalled |= now.surplus > np.maximum(_STALLED * earlier[-1].surplus, least)
        stalled &= ~self._is_explained(now)
        if stalled.any() and now.n_knots >= self._white_at:
            self._white_at = 2 * self._patience * now.n_knots
            worst = np.argsort(-(errors / thresholds.unit)[:, stalled].max(axis=1), kind="stable")
            scouts = fresh[worst][~np.isin(fresh[worst], self._scouted)][:_SCOUTS]
            self._scouted = np.append(self._scouted, scouts)
            if len(scouts):
                yield from self._look_for_white(now, scouts, fresh[:_PLACES])
            stalled &= ~self._is_explained(now)
        if stalled.any() and now.n_knots >= self._steps_at:
            self._steps_at = 2 * self._patience * now.n_knots
            lead = int(np.where(stalled, now.error / thresholds.unit, -1).argmax())
            needs = _JUMPS_IF_STUCK if stuck[lead] else _JUMPS_TO_GO_ON
            worst = fresh[np.argsort(-errors[:, lead], kind="stable")]
            yield from self._look_for_steps(now, worst, lead, importance, needs)
        return bool((self.floors > floors).any())

    def _look_for_white(self, now: _Progress, worst: Array, earliest: Array) -> Steps[None]:
        rounding = _CLEAR_OF_ROUNDING * self._builder.thresholds.noise
        least = np.maximum(now.typical / (3 * self._explains), rounding)
        scouted = yield from white_noise(self._sample, *self._rows(worst), 2)
        if (scouted > least).any():
            places = np.union1d(earliest, worst)
            found = yield from white_noise(self._sample, *self._rows(places), 4)
            self._accept(found * (found > least), max(_WHITE_CEILING, self._explains / 3))

    def _look_for_steps(
        self, now: _Progress, probes: Array, lead: int, importance: Array, needs: tuple[int, ...]
    ) -> Steps[None]:
        """Search lines through the probes, along the two most important inputs in turn."""
        thresholds, points = self._builder.thresholds, self._rows(probes)[0]
        importance = importance.copy()
        importance[list(self._builder.box.levels)] = -1  # their steps are no noise
        if importance.max() < 0:
            return
        axes = np.argsort(-importance, kind="stable")[:2]
        axes = axes[importance[axes] >= importance.max() / 10]
        lines: list[Line] = []
        for needed in (*needs, np.inf):
            axis = axes[self._n_lines % len(axes)]
            ends = np.tile(points[self._n_lines % len(points)], (2, 1))
            ends[:, axis] = points[:, axis].min(), points[:, axis].max()
            self._n_lines += 1
            jumps, scatter = yield from search_line(self._sample, ends[0], ends[1], lead)
            lines.append(Line(jumps * (jumps > _CLEAR_OF_ROUNDING * thresholds.noise), scatter))
            deviations = stepwise_noise(lines, thresholds.spread, lead)
            if (
                deviations.any()
                or sum(np.count_nonzero(each.jumps[:, lead]) for each in lines) < needed
            ):
                break
        self._accept(deviations * (deviations * 3 * self._explains > now.typical), np.inf)

    def _rows(self, rows: Array) -> tuple[Array, Array]:
        history = self._builder.searches.history
        return self._builder.box.to_unit(history.points[rows]), history.values[rows]

    def _accept(self, deviations: Array, ceiling: float) -> None:
        louder = deviations > self.deviations
        self.deviations[louder] = deviations[louder]
        self.floors = np.maximum(self.floors, _FLOOR * self.deviations)
        self._ceilings[louder] = ceiling * self.floors[louder]

    def _review(self, now: _Progress, before: _Progress) -> None:
        """Raise the floors where refinement still gains nothing, as noise is seldom even.

        A solver's noise has rare spikes, which the latest surpluses show better than any line.
        """
        futile = (now.error > _FUTILE * before.error) & self._is_explained(now)
        limits = np.minimum(self._ceilings, self._builder.thresholds.spread)
        factors = 2 + 2 * (np.isinf(self._ceilings) & (now.surplus > 2 * self.floors))
        self.floors = np.where(futile & (self.floors < limits), factors * self.floors, self.floors)

    def _is_explained(self, now: _Progress) -> Array:
        return now.typical < self._explains * self.floors / _FLOOR


def _ranked(rows: Array, share: float) -> Array:
    return np.sort(rows, axis=0)[int(share * len(rows))].copy()  # frees the rest
