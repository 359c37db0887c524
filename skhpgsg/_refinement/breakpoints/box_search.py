"""Choose the inputs to search for a kink, and search them side by side."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._core.box import Box
from ..._core.jit import Array
from ..._core.searches import Steps
from ..._core.settings import Settings, spread_and_noise
from ..._grid.placement import deepest_levels
from .line_search import Line, Search, find_kink

T = TypeVar("T")

_CALLS_PER_AXIS = 100  # of the budget, for each axis that is searched
_MIN_LEVELS = 18  # an axis with fewer is too coarse for the search's steps
_UNIMPORTANT = 3e-3  # of the spread
_FEW_AXES, _N_ANCHORS = 10, 8


def find_breakpoints(box: Box, settings: Settings) -> Steps[Box]:
    places = yield from _BoxSearch(box, settings).run()
    unit = np.zeros((1, box.n_inputs))
    unit[0, list(places)] = list(places.values())
    unit[np.abs(unit) < 1e-12] = 0  # a kink at the centre leaves the map as it is
    found = box.to_user(unit)[0]
    found[[axis not in places for axis in range(box.n_inputs)]] = np.nan
    return replace(box, breakpoints=found)


class _BoxSearch:
    def __init__(self, box: Box, settings: Settings) -> None:
        self._box, self._settings, self._n_calls = box, settings, 0
        self._rng = np.random.default_rng([settings.seed, 1])

    def run(self) -> Steps[dict[int, float]]:
        n_inputs, max_evals = self._box.n_inputs, self._settings.max_evals
        axes = np.flatnonzero(deepest_levels(self._box) >= _MIN_LEVELS).tolist()
        n_searches = min(max_evals // _CALLS_PER_AXIS, len(axes))
        if n_searches == 0 or 4 * n_inputs > max_evals:
            return {}

        # First the knots that any grid needs. They show which inputs matter.
        lines = [Line(np.zeros(n_inputs), axis) for axis in axes]
        yield from self._together([line.sample([-1, 0, 1]) for line in lines])
        if len(lines) > _FEW_AXES:
            scale = self._scales(lines)[0]
            lines = [line for line in lines if _variation(line, scale) > _UNIMPORTANT]
        yield from self._together([line.sample([-0.5, 0.5]) for line in lines])

        anchors = self._rng.uniform(-1, 1, (_N_ANCHORS, n_inputs))
        scale = self._scales(lines)[0]
        flat = [line for line in lines if _variation(line, scale) == 0]
        if flat and (len(flat) == len(lines) or _N_ANCHORS + 5 * len(flat) <= 0.01 * max_evals):
            anchors, replacements = yield from self._lines_off_centre(
                flat, anchors, len(flat) == len(lines)
            )
            lines = [line for line in lines if line not in flat] + replacements

        scale, noise = self._scales(lines)
        for line in lines:
            line.y = line.y / scale
        bends = {line: np.abs(line.bends()).max(initial=0) for line in lines}
        lines = sorted(
            (line for line in lines if bends[line] > _UNIMPORTANT), key=bends.__getitem__
        )
        lines = lines[::-1][:n_searches]
        patience = min(3 + max_evals // (80 * max(len(lines), 1)), 30)
        searches = [find_kink(line, anchors[:4], noise / scale, patience) for line in lines]
        places = yield from self._together(searches, scale)
        return {line.axis: x for line, x in zip(lines, places, strict=True) if x is not None}

    def _lines_off_centre(
        self, flat: list[Line], anchors: Array, thorough: bool
    ) -> Steps[tuple[Array, list[Line]]]:
        """Replace lines on which f is constant by parallel ones where it differs most from that.

        Also returns other anchors near that place, at which f is likely to be just as active.
        """
        # Pushed outwards, since what is idle at the centre tends to act near a corner.
        anchors = np.sign(anchors) * np.abs(anchors) ** 0.25
        trials = np.vstack([anchors, -anchors]) if thorough else anchors
        values = yield self._box.to_user(trials)
        if len(values) < len(trials) or len(flat[0].y) == 0:
            return anchors, []
        best = trials[np.nan_to_num(np.abs(values - flat[0].y[0])).max(axis=1).argmax()]
        lines = [Line(best, line.axis) for line in flat]
        yield from self._together([line.sample(np.linspace(-1, 1, 5)) for line in lines])
        return best * self._rng.uniform(0.8, 1, anchors.shape), lines

    def _scales(self, lines: list[Line]) -> tuple[Array, Array]:
        """Return each output's spread over the lines (inf if it is constant), and its rounding."""
        values = np.vstack([line.y for line in lines if len(line.y)] or [np.zeros((1, 1))])
        spread, noise = spread_and_noise(values.min(axis=0), values.max(axis=0))
        return np.where(spread > 100 * noise, spread, np.inf), noise

    def _together(
        self, searches: list[Search[T]], scale: Array | float = 1.0
    ) -> Steps[list[T | None]]:
        """Run searches side by side, one batch per step, within half of the budget."""
        results: list[T | None] = [None] * len(searches)
        replies: dict[int, Array | None] = dict.fromkeys(range(len(searches)))
        while True:
            wanted = {}
            for number, reply in replies.items():
                try:
                    wanted[number] = searches[number].send(reply)  # type: ignore[arg-type]
                except StopIteration as stop:
                    results[number] = stop.value
            if not wanted or self._n_calls > self._settings.max_evals / 2:
                return results
            points = self._box.to_user(np.vstack(list(wanted.values())))
            values = yield points
            self._n_calls += len(values)
            if len(values) < len(points):
                return results
            ends = np.cumsum([len(each) for each in wanted.values()])[:-1]
            replies = dict(zip(wanted, np.split(values / scale, ends), strict=True))


def _variation(line: Line, scale: Array) -> float:
    return float((np.ptp(line.y, axis=0) / scale).max()) if len(line.y) else 0.0
