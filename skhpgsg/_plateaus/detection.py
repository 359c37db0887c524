"""Find the plateaus that rows show, and how far a model strays from each.

Equal values also come from inputs that do not matter, from symmetry and from rounding. A plateau
differs in that its rows spread along an input that matters, and lie next to each other.
"""

from functools import cached_property

import numpy as np

from .._core.box import Box
from .._core.jit import Array
from .._core.norms import extremes, rms
from .._core.outputs import to_model_values
from .._core.predictor import Predictor
from .predictor import (
    Neighbours,
    PlateauPredictor,
    Plateaus,
    gaps_from,
    tolerances,
)

_MIN_ROWS = 3  # of one value: fewer cannot spread along an input
# An output with more repeated values is rounded, and a level must then be so many times as common.
_MAX_LEVELS, _STANDS_OUT = 8, 3
_RELEVANT = 0.05  # of the largest change: a fit leaves some on inputs that do not matter
_REDRAWN, _ROWS_REDRAWN = 4096, (16, 256)  # predictions for the inputs' relevance; rows among them
_ROWS_FOR_BORDERS = 2000  # bounds the time
_ENTRIES_PER_BLOCK = 1 << 22  # bounds the working memory
_MAX_STORED = 2 * 10**6  # coordinates of rows; beyond, the model's value alone decides
_MARGIN = 3.0  # on the largest miss seen on a plateau: more catches all of it, and more besides
_PLAUSIBLE = 4.0  # deviations, by which a value may move onto a level
_ACROSS = 100.0  # usual deviations: a row that is missed by more lies across a jump of the model
_WIDEST = 1 / 3  # of the range: the most by which a band that had to shrink may move a value
_ROUNDING = 1e-6  # of the range: what a model that is all but exact still misses by
_POINTS, _NEAREST = 2048, 8  # at which that is checked; those of them that set the bands
_FITTED = 1e-3  # of the wide band: a row missed by less was interpolated, and proves nothing


def with_plateaus(model: Predictor, points: Array, values: Array, logs: Array) -> Predictor:
    """Wrap a model if its rows show plateaus.

    `points` are in model coordinates. `values` are in the user's units, and NaN where unknown.
    """
    outputs, user_levels, sides = _repeated_values(values)
    if len(outputs) == 0:
        return model
    relevance = _relevance(model, points)
    widths = model.box.high - model.box.low
    metric = np.maximum(rms(relevance[np.unique(outputs)]), _RELEVANT) / np.where(widths, widths, 1)
    neighbours = Neighbours((points - model.box.low) * metric, metric)

    blocks, survey = [], None
    step = max(_ENTRIES_PER_BLOCK // max(len(points), _POINTS), 1)
    for own in np.split(np.arange(len(outputs)), range(step, len(outputs), step)):
        members = values[:, outputs[own]] == user_levels[own]
        spreads, is_slice = _shape(model.box, points, members, relevance[outputs[own]] > _RELEVANT)
        kept = spreads & ~is_slice
        if not kept.any():  # as where idle inputs repeat values; a survey of many inputs is slow
            continue
        survey = survey or _Survey(model, points, to_model_values(values, logs), neighbours)
        own, members = own[kept], members[:, kept]
        levels = survey.values[members.argmax(axis=0), outputs[own]]
        narrow, wide, is_connected = survey.bands(outputs[own], levels, sides[own], members)
        narrow, wide = survey.plausible(outputs[own], levels, sides[own], members, narrow, wide)
        found = outputs[own], levels, user_levels[own], sides[own], narrow, wide, members
        is_passed = survey.is_passed(outputs[own], levels, sides[own], members)
        is_plateau = np.where(sides[own], ~is_passed, is_connected)
        blocks.append([each[..., is_plateau] for each in found])
    if not any(len(each[0]) for each in blocks):
        return model
    plateaus = Plateaus(*(np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True)))
    if points.size > _MAX_STORED or (plateaus.wide == plateaus.narrow).all():
        plateaus = plateaus._replace(wide=plateaus.narrow, members=plateaus.members[:0])
        neighbours = Neighbours(neighbours.rows[:0], metric)
    return PlateauPredictor(model, plateaus, neighbours)


def _repeated_values(values: Array) -> tuple[Array, Array, Array]:
    """Return each candidate's output and value, and -1 for its least value or 1 for its largest."""
    ordered = np.sort(values.T, axis=1)  # NaN is last, and equals nothing
    is_first = np.ones(ordered.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    is_last = np.roll(is_first, -1, axis=1)
    starts = np.flatnonzero(is_first & ~is_last)
    counts = np.flatnonzero(is_last & ~is_first) - starts + 1
    starts, counts = starts[counts >= _MIN_ROWS], counts[counts >= _MIN_ROWS]
    if len(starts) == 0:
        return starts, np.empty(0), starts
    order = np.lexsort([-counts, starts // len(values)])
    outputs = starts[order] // len(values)
    levels = ordered.flat[starts[order]]
    counts = counts[order]
    is_least, is_largest = (levels == end.reduce(values)[outputs] for end in (np.fmin, np.fmax))
    is_next = np.arange(len(outputs)) - np.searchsorted(outputs, outputs) == _MAX_LEVELS
    usual = np.bincount(outputs[is_next], counts[is_next], values.shape[1])[outputs]
    kept = (is_least | is_largest | (counts >= _STANDS_OUT * usual)) & ~(is_least & is_largest)
    return outputs[kept], levels[kept], (1 * is_largest - is_least)[kept]


def _relevance(model: Predictor, points: Array) -> Array:
    """Return (n_outputs, n_inputs): the RMS change if that input is drawn anew, over the largest.

    Slopes would not do: a jump and a label have none.
    """
    box, rng = model.box, np.random.default_rng(0)
    count = int(np.clip(_REDRAWN // box.n_inputs, *_ROWS_REDRAWN))
    moved = points[rng.integers(len(points), size=count)]
    before, changes = model.predict(moved), np.empty((model.n_outputs, box.n_inputs))
    for axis, new in enumerate(box.drawn(rng, count).T):
        own, moved[:, axis] = moved[:, axis].copy(), new
        changes[:, axis] = rms(model.predict(moved) - before)
        moved[:, axis] = own
    return changes / np.maximum(changes.max(axis=1, keepdims=True), np.finfo(float).tiny)


def _shape(box: Box, points: Array, members: Array, matters: Array) -> tuple[Array, Array]:
    """Say of each set of rows whether it spreads, and whether it is a mere slice of the box.

    It spreads if it takes three places along an input that matters, which symmetry does not give.
    A slice keeps such an input fixed, unless that is a level, or a switch that is off.
    """
    spreads, is_slice = np.zeros((2, members.shape[1]), bool)
    rows, sets = np.nonzero(members.T)[::-1]
    starts = np.searchsorted(sets, np.arange(members.shape[1]))
    for axis in np.flatnonzero(matters.any(axis=0)):
        column, places = points[:, axis], points[rows, axis]
        low, high = np.minimum.reduceat(places, starts), np.maximum.reduceat(places, starts)
        is_between = (low[sets] < places) & (places < high[sets])
        spreads |= matters[:, axis] & np.logical_or.reduceat(is_between, starts)
        is_setting = np.isin(low, [column.min(), column.max()]) & (len(set(column)) <= _MAX_LEVELS)
        is_slice |= matters[:, axis] & (low == high) & ~is_setting & (axis not in box.levels)
    return spreads, is_slice


class _Survey:
    """A model at its rows, and halfway to each one's nearest, where it was not fitted."""

    def __init__(self, model: Predictor, points: Array, values: Array, rows: Neighbours) -> None:
        self.values, self._fitted = values, model.predict(points)
        self._asked = np.random.default_rng(0).permutation(len(points))[:_ROWS_FOR_BORDERS]
        self._nearest, self._weights = rows.nearest(rows.rows[self._asked], skip=1)
        self._model, self._rows, self._points = model, rows, points
        self._halfway = model.predict(points[self._asked] / 2 + points[self._nearest[:, 0]] / 2)

    def bands(
        self, outputs: Array, levels: Array, sides: Array, members: Array
    ) -> tuple[Array, Array, Array]:
        """Return the narrow and the wide band, and whether enough members lie side by side."""
        asked, values = self._asked, self.values[:, outputs]
        gaps = gaps_from(self._fitted[:, outputs] - levels, sides)
        shares = np.einsum("ik,ikp->ip", self._weights, members[self._nearest])
        is_paired = members[asked] & members[self._nearest[:, 0]]
        # Errors fall on both sides of a level, so those beyond a floor tell of those above it.
        between = is_paired * np.abs(self._halfway[:, outputs] - levels)
        misses = np.nan_to_num(self._fitted[:, outputs] - values)
        wide = _MARGIN * np.maximum((members * np.abs(misses)).max(axis=0), between.max(axis=0))
        wide = np.maximum(wide, np.finfo(float).eps * np.ptp(extremes(values), axis=0))
        nearest_other = gaps.min(axis=0, where=~members & ~np.isnan(values), initial=np.inf)
        narrow = np.minimum(wide, nearest_other / 2)

        # Under noise, as in random counts, the neighbours are a poor guide. So where the model
        # misses most rows, they have a say only if they lessen the leave-one-out error.
        unit = np.where(wide > 0, wide, np.inf)
        before, after = misses[asked] / unit, np.nan_to_num(values[asked] - levels) / unit
        is_missed = np.abs(before) > _FITTED
        counts = (gaps[asked] <= tolerances(narrow, wide, shares)) & is_missed
        gains = (np.where(counts, before, 0) ** 2 - np.where(counts, after, 0) ** 2).sum(axis=0)
        helps = np.where(is_missed.mean(axis=0) > 0.5, gains > 0, gains >= 0)
        return narrow, np.where(helps, wide, narrow), is_paired.sum(axis=0) >= _MIN_ROWS

    def is_passed(self, outputs: Array, levels: Array, sides: Array, members: Array) -> Array:
        """Say whether the model passes a floor or a ceiling by more than it errs, where it does.

        On a lattice, the best rows often tie on a contour around an optimum that no row has met.
        """
        model, own = self._model, (np.arange(len(outputs)), outputs)
        centres = model.box.snap(members.T @ self._points / members.sum(axis=0)[:, None])
        values = np.vstack([self._fresh[0][:, outputs], model.predict(centres)[own]])
        deviations = np.vstack([self._fresh[1][:, outputs], model.deviation(centres)[own]])
        rounding = _ROUNDING * np.ptp(extremes(self.values[:, outputs]), axis=0)
        beyond = sides * (values - levels) - rounding
        return np.asarray(2 * (beyond > _PLAUSIBLE * deviations).sum(0) > (beyond > 0).sum(0))

    def plausible(
        self,
        outputs: Array,
        levels: Array,
        sides: Array,
        members: Array,
        narrow: Array,
        wide: Array,
    ) -> tuple[Array, Array]:
        """Shrink the bands until they take no point that the model knows to be off the level.

        A jump beside a plateau makes large misses, which say nothing of the model elsewhere.
        """
        values, deviations, nearest, weights = self._fresh
        gaps, allowed = gaps_from(values[:, outputs] - levels, sides), deviations[:, outputs]
        gaps = np.where(gaps > _PLAUSIBLE * allowed, gaps, np.inf)
        closest = np.argpartition(gaps, _NEAREST, axis=0)[:_NEAREST]
        most = _PLAUSIBLE * np.take_along_axis(allowed, closest, 0).max(axis=0)
        misses = members * np.abs(self._fitted[:, outputs] - levels)
        misses *= misses < _ACROSS * np.median(allowed, axis=0)
        most = np.maximum(most, _MARGIN * misses.max(axis=0))
        # Rows across a jump can inflate the deviations too, until a band would hold every value.
        most = np.minimum(most, _WIDEST * np.ptp(extremes(self.values[:, outputs]), axis=0))
        shares = np.einsum("ik,ikp->ip", weights, members[nearest])
        narrow = np.fmin(narrow, most)
        is_too_wide = (gaps <= tolerances(narrow, wide, shares)).any(axis=0)
        return narrow, np.where(is_too_wide, np.fmin(wide, most), wide)

    @cached_property
    def _fresh(self) -> tuple[Array, Array, Array, Array]:
        """The model and its deviation at new points, and their nearest rows with weights."""
        model, box = self._model, self._model.box
        points = box.drawn(np.random.default_rng(0), _POINTS)
        nearest = self._rows.nearest((points - box.low) * self._rows.metric)
        return model.predict(points), model.deviation(points), *nearest
