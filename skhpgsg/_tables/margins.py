"""How far beyond the range of the rows a fit of data answers, and what new rows cost out there.

One new row in n lies beyond each end of a column, by about the gap between its outermost rows. A
model may be fitted in a box with a narrow margin, or be `Continued` over that margin. Along a
column with a tail, it may be continued over a wide one.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.jit import Array
from .._core.norms import rms
from .._core.predictor import Predictor
from .._core.ties import SAME, number_values
from .continuation import changes_and_misses, line_errors
from .coverage import ranges_of

# The narrow margin mirrors the k-th row from an end, and a new row lies beyond it with a chance of
# about 2^-k / n. A wider one leaves more of the box to extrapolation.
_MIRRORED, _ROWS_PER_MIRRORED, _MAX_MARGIN = 10, 10, 0.2
_REACH, _MAX_REACH = 16.0, 3.0  # along a tail, in its scales and in ranges of the rows
_SIGNIFICANT = 3.0  # standard errors: one end in a hundred of uniform columns passes for a tail
_NOTICEABLE = 0.5  # of the error: clipping that costs more is worth a margin, which has its price
_ROWS_FOR_SPREAD = 100


class Beyond(NamedTuple):
    """What a model does about the new rows outside its box."""

    errors: Array  # by output, what they add to the RMS error
    bounds: Array  # (n_inputs, 2): to which it is best continued


class _End(NamedTuple):
    """New rows beyond one face of a box."""

    axis: int
    side: int  # 0 for the lower face
    faces: Array  # the outermost old rows, moved onto it
    step: float  # the new ones' RMS distance from it, but at most half of the column's range
    weight: float  # turns an error at that distance into a part of the RMS error of all new rows
    room: float  # the distance within which nearly all of them lie


def with_margin(X: Array) -> Array:
    """Return (n_inputs, 2) bounds: the range of the rows, and the narrow margin at each end."""
    ranges, most = ranges_of(X), _MAX_MARGIN * np.ptp(X, axis=0)[:, None]
    with np.errstate(over="ignore"):
        gaps = [_outer_gaps(X[rows, axis]).sum(axis=0) for axis, rows in enumerate(_draws(X))]
        wider = ranges + np.minimum(gaps, most) * [-1, 1]
        return np.where(np.isfinite(np.ptp(wider, axis=1, keepdims=True)), wider, ranges)


def is_noticeable(beyond: Array, errors: Array) -> bool:
    return bool((beyond > _NOTICEABLE * errors).any())


def plan_beyond(model: Predictor, X: Array, errors: Array) -> Beyond:
    """Continue a model as far as a line beats clipping, if its own `errors` let that show."""
    box = np.column_stack([model.box.low, model.box.high])
    clipped, continued, bounds = np.zeros(len(errors)), np.zeros(len(errors)), box.copy()
    spreads = np.ptp(model.predict(X[:: 1 + len(X) // _ROWS_FOR_SPREAD]), axis=0)
    units = errors + SAME * spreads + np.finfo(float).tiny  # in which the outputs are compared
    for end in _ends(box, X):
        of_clipping, of_line = _costs(model, end)
        change, miss = rms(of_clipping / units), rms(of_line / units)
        if miss < change and end.room:
            # miss / change grows in proportion to the distance. The line ends where it is a half.
            reach = end.room / max(1, 2 * miss / change * end.room / end.step)
            bounds[end.axis, end.side] += (2 * end.side - 1) * reach
            continued = np.hypot(continued, line_errors(of_clipping, of_line))
        else:
            continued = np.hypot(continued, of_clipping)
        clipped = np.hypot(clipped, of_clipping)
    if is_noticeable(clipped, errors) and np.isfinite(np.ptp(bounds, axis=1)).all():
        return Beyond(continued, bounds)
    return Beyond(clipped, box)


def _costs(model: Predictor, end: _End) -> tuple[Array, Array]:
    """Return what the rows beyond a face add to the RMS errors, if clipped and if on a line."""
    offsets = np.zeros(end.faces.shape)
    offsets[:, end.axis] = (2 * end.side - 1) * end.step
    changes, misses = changes_and_misses(model, end.faces, offsets)
    return end.weight * rms(changes + misses), end.weight * rms(misses)


def _ends(box: Array, X: Array) -> Iterator[_End]:
    """Yield the faces that new rows can pass.

    In a tail that falls as exp(-x / s), the excess over any face has the RMS sqrt(2) s, and s is
    the mean over k of k times the k-th gap (Renyi 1953).
    """
    margins, widths = np.abs(box - ranges_of(X)), np.ptp(X, axis=0)
    for axis, rows in enumerate(_draws(X)):
        gaps, width = _outer_gaps(X[rows, axis]), widths[axis]
        for side in np.flatnonzero(gaps.any(axis=0)).tolist():
            inward, own, margin = 1 - 2 * side, gaps[:, side], margins[axis, side]
            if _has_tail(inward * X[rows, axis]):
                scale = np.mean(own * np.arange(1, len(own) + 1))
                excess, chance = np.sqrt(2) * scale, np.exp(-margin / scale)
                room = min(_REACH * scale, _MAX_REACH * width)
            else:
                n_covered = np.count_nonzero(own[own.cumsum() <= margin + SAME * width])
                excess, chance = rms(own), 2.0**-n_covered
                room = min(own.sum(), _MAX_MARGIN * width)
                if 2 * X.shape[1] * chance <= 0.5:  # most likely, no column goes on so far
                    continue
            faces = X[rows[np.argsort(inward * X[rows, axis])[: len(own)]]]
            faces[:, axis], step = box[axis, side], min(excess, width / 2)
            weight = np.sqrt(chance / len(rows)) * excess / step
            room = room - margin if room - margin > SAME * width else 0.0
            yield _End(axis, side, faces, step, weight, room)


def _has_tail(column: Array) -> bool:
    """Say whether the least value lies further below the mean than in a uniform column.

    There it does by sqrt(3) deviations, with a standard error of about 1 / sqrt(n). The
    commonest value counts only as often as the next, since a design may keep returning to a base.
    """
    values, counts = np.unique(column, return_counts=True)
    heights = ((values - values[0]) / np.ptp(values)).repeat(counts.clip(max=np.sort(counts)[-2]))
    return bool(heights.mean() > (3**0.5 + _SIGNIFICANT / len(heights) ** 0.5) * heights.std())


def _draws(X: Array) -> list[Array]:
    """Return, by column, the rows at which its value was chosen anew. The rows are sorted.

    A replicate repeats the row before it. The inputs of a run repeat together over its steps,
    while a factor of a design is crossed with the others.
    """
    is_new = (np.abs(np.diff(X, axis=0)) > SAME * np.ptp(X, axis=0)).any(axis=1)
    places = np.flatnonzero(np.append(True, is_new))
    firsts = [
        np.sort(np.unique(X[places, axis], return_index=True)[1]) for axis in range(X.shape[1])
    ]
    n_alike = Counter(each.tobytes() for each in firsts)
    is_of_runs = (len(each) < len(places) and n_alike[each.tobytes()] > 1 for each in firsts)
    return [places[own] if one else places for own, one in zip(firsts, is_of_runs, strict=True)]


def _outer_gaps(column: Array) -> Array:
    """Return the (k, 2) gaps between the outermost values at either end.

    They are 0 where the column repeats its end, as a design or a clipped input does. In the tail of
    a count rows may tie too, but they are few beside those on its usual value.
    """
    ordered, count = np.sort(column), min(_MIRRORED, len(column) // _ROWS_PER_MIRRORED)
    gaps = np.abs(np.diff([ordered[: count + 1], ordered[::-1][: count + 1]])).T
    n_rows = np.bincount(number_values(column))
    return np.asarray(gaps * (n_rows[[0, -1]] < max(2, n_rows.mean() / 2)))
