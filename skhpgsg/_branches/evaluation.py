"""Evaluate a finished branch model and its gradient, in compiled code.

Points come as (n_inputs, n) arrays, both plain and bent.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.jit import Array, frozen, helper, kernel
from .fences import Fences
from .joints import MAX
from .kernels import ADDITIVE, N_SHARED, RIDGE, ROUGH, rough, smooth
from .prior import Prior, Sites

_FUSED = 5  # coordinates whose distances are summed in registers; any others go through memory
_BLOCK = 256  # points
_Five = tuple[float, float, float, float, float]


class Layout(NamedTuple):
    """Each piece is a plane plus a weighted sum of its kernel, less 1, around some centres."""

    centres: Array  # as the kernels take them; zeros pad them to pairs, and to _FUSED columns
    weights: Array
    ends: Array  # of each piece's centres
    rates: Array  # (n_pieces, n_inputs)
    directions: Array
    widths: Array  # how many coordinates each piece sees; the one along its direction comes last
    planes: Array  # (n_pieces, n_inputs + 1), the constant last
    strengths: Array
    joints: Array  # in postfix order
    fenced: Array
    fences: Array  # their planes
    pushes: Array


def lay_out(
    prior: Prior, sites: Sites, weights: Array, thinned: Array | None, fences: Fences | None
) -> Layout:
    n_inputs, bent = len(prior.bends), prior.bent(sites.points)
    fences = fences or Fences(np.empty(0), np.empty((0, n_inputs + 1)), np.empty(0))
    centres, all_weights, planes, widths = [], [], [], []
    for piece, (curved, linear, constant) in enumerate(prior.variances):
        loads = sites.loads[piece] * weights
        own = curved * (loads if thinned is None else thinned[piece])
        rows = np.flatnonzero(own)
        padding = (0, len(rows) % 2)
        seen = [bent[rows] * prior.rates[piece]] if piece != RIDGE else []
        if piece == RIDGE or prior.directions[piece].any():
            seen.append(sites.points[rows] @ prior.directions[piece, :, None])
        widths.append((scaled := np.hstack(seen)).shape[1])
        centres.append(np.pad(scaled, [padding, (0, max(_FUSED, n_inputs + 1) - widths[-1])]))
        all_weights.append(np.pad(own[rows], padding))
        at_zero = math.fsum(all_weights[-1]) * (n_inputs if piece == ADDITIVE else 1)
        planes.append([*linear * (loads @ sites.points), constant * math.fsum(loads) + at_zero])
    return Layout(
        frozen(np.vstack(centres)),
        frozen(np.concatenate(all_weights)),
        frozen(np.cumsum([0, *map(len, all_weights)]), np.int64),
        frozen(prior.rates),
        frozen(prior.directions),
        frozen(np.array(widths), np.int64),
        frozen(np.array(planes)),
        frozen(prior.strengths),
        frozen(prior.joints, np.int64),
        frozen(fences.branches, np.int64),
        frozen(fences.planes),
        frozen(fences.pushes),
    )


@helper
def _smooth_less_one(square: float) -> float:
    """The weights are large and cancel, so keep the digits that adding 1 would round away."""
    fall = square / (16.0 + square)
    fall *= 2.0 - fall
    fall *= 2.0 - fall
    return fall * (fall - 2.0)


@helper
def _centre(centres: Array, row: int) -> _Five:
    return centres[row, 0], centres[row, 1], centres[row, 2], centres[row, 3], centres[row, 4]


@helper
def _square(start: float, at: _Five, centre: _Five) -> float:
    square = start + (at[0] - centre[0]) ** 2 + (at[1] - centre[1]) ** 2
    return square + (at[2] - centre[2]) ** 2 + (at[3] - centre[3]) ** 2 + (at[4] - centre[4]) ** 2


@helper
def _scale(
    layout: Layout, piece: int, points: Array, bent: Array, start: int, count: int, at: Array
) -> None:
    """Set the columns of `at` to a block of the points, as the piece sees them."""
    n_rates = 0 if piece == RIDGE else len(points)
    for axis in range(len(at)):
        rate = layout.rates[piece, axis] if axis < n_rates else 0.0
        curved = bent[min(axis, len(bent) - 1), start:]
        for lane in range(count):
            at[axis, lane] = rate * curved[lane]
    for axis in range(len(points) if layout.widths[piece] > n_rates else 0):
        share, plain = layout.directions[piece, axis], points[axis, start:]
        for lane in range(count):
            at[n_rates, lane] += share * plain[lane]


@helper
def _add_curved(
    piece: int, width: int, centres: Array, weights: Array,
    at: Array, count: int, rest: Array, sums: Array,
) -> None:  # fmt: skip
    """Add a piece's kernels at a block of points. Two centres share each load and store."""
    a, b, c, d, e = at[0], at[1], at[2], at[3], at[4]
    for lane in range(count):
        rest[0, lane] = rest[1, lane] = 0.0
    for first in range(0, len(weights), 2):
        one, other = weights[first], weights[first + 1]
        for axis in range(0 if piece == ADDITIVE else _FUSED, width):
            x, y, keep = centres[first, axis], centres[first + 1, axis], axis > _FUSED
            if piece == ADDITIVE:
                for lane in range(count):
                    near, next_ = rough(abs(at[axis, lane] - x)), rough(abs(at[axis, lane] - y))
                    sums[lane] += one * (near[0] - 1) + other * (next_[0] - 1)
                continue
            for lane in range(count):
                rest[0, lane] = keep * rest[0, lane] + (at[axis, lane] - x) ** 2
                rest[1, lane] = keep * rest[1, lane] + (at[axis, lane] - y) ** 2
        p, q = _centre(centres, first), _centre(centres, first + 1)
        if piece == ROUGH:
            for lane in range(count):
                here = a[lane], b[lane], c[lane], d[lane], e[lane]
                near = rough(np.sqrt(_square(rest[0, lane], here, p)))
                next_ = rough(np.sqrt(_square(rest[1, lane], here, q)))
                sums[lane] += one * (near[0] - 1) + other * (next_[0] - 1)
        elif piece != ADDITIVE:
            for lane in range(count):
                here = a[lane], b[lane], c[lane], d[lane], e[lane]
                both = one * _smooth_less_one(_square(rest[0, lane], here, p))
                sums[lane] += both + other * _smooth_less_one(_square(rest[1, lane], here, q))


@helper
def _level(plane: Array, points: Array, column: int) -> float:
    level = plane[len(points)]
    for axis in range(len(points)):
        level += plane[axis] * points[axis, column]
    return float(level)


@kernel
def evaluate(layout: Layout, points: Array, bent: Array, values: Array, labels: Array) -> None:
    """Set each point's value, and the branch that holds in each of as many trees as are wanted."""
    centres, weights, ends, rates, _, widths, planes, _, joints, fenced, fences, pushes = layout
    n_pieces, n_inputs = rates.shape
    at, rest = np.zeros((centres.shape[1], _BLOCK)), np.zeros((2, _BLOCK))
    pieces, stack = np.empty((n_pieces, _BLOCK)), np.empty(n_pieces, np.int64)
    for start in range(0, len(values), _BLOCK):
        count = min(_BLOCK, len(values) - start)
        for piece in range(n_pieces):
            sums, own = pieces[piece], slice(ends[piece], ends[piece + 1])
            for lane in range(count):
                sums[lane] = 0.0
            if ends[piece] < ends[piece + 1]:
                _scale(layout, piece, points, bent, start, count, at)
                _add_curved(piece, widths[piece], centres[own], weights[own], at, count, rest, sums)
            for lane in range(count):
                sums[lane] += planes[piece, n_inputs]
            for axis in range(n_inputs):
                slope, plain = planes[piece, axis], points[axis, start:]
                for lane in range(count if slope else 0):
                    sums[lane] += slope * plain[lane]
        for lane in range(count):
            for fence in range(len(fenced)):
                level = _level(fences[fence], points, start + lane)
                pieces[fenced[fence], lane] += pushes[fence] * max(level, 0.0)
            top, total = 0, 0.0
            for code in joints:
                if code >= 0:
                    stack[top] = code
                    top += 1
                    continue
                top -= 1
                lead = pieces[stack[top], lane] - pieces[stack[top - 1], lane]
                stack[top - 1] = stack[top - ((lead if code == MAX else -lead) <= 0)]
            for piece in range(N_SHARED):
                total += pieces[piece, lane]
            for tree in range(top):
                total += pieces[stack[tree], lane]
                if tree < labels.shape[1]:
                    labels[start + lane, tree] = stack[tree]
            values[start + lane] = total


@kernel
def differentiate(layout: Layout, points: Array, bent: Array, labels: Array, slopes: Array) -> None:
    """Add the gradient of the shared pieces, and of the labelled branches, to `slopes`."""
    centres, weights, ends, rates, directions, widths, planes, strength = layout[:8]
    fenced, fences, pushes = layout.fenced, layout.fences, layout.pushes
    n_inputs = len(strength)
    at, sums = np.empty((n_inputs + 1, 1)), np.empty(n_inputs + 1)
    for row in range(len(slopes)):
        for slot in range(N_SHARED + labels.shape[1]):
            piece = slot if slot < N_SHARED else labels[row, slot - N_SHARED]
            _scale(layout, piece, points, bent, row, 1, at)
            for axis in range(len(sums)):
                sums[axis] = 0.0
            for centre in range(ends[piece], ends[piece + 1]):
                square = 0.0
                for axis in range(widths[piece]):
                    square += (at[axis, 0] - centres[centre, axis]) ** 2
                pull = (rough(np.sqrt(square)) if piece == ROUGH else smooth(square))[1]
                for axis in range(widths[piece]):
                    gap = at[axis, 0] - centres[centre, axis]
                    pull = rough(abs(gap))[1] if piece == ADDITIVE else pull
                    sums[axis] += weights[centre] * pull * gap
            for axis in range(n_inputs):
                stretch = 1 + points[axis, row] * strength[axis]
                slopes[row, axis] += sums[axis] * rates[piece, axis] / stretch + planes[piece, axis]
                slopes[row, axis] += sums[widths[piece] - 1] * directions[piece, axis]
            for fence in range(len(fenced)):
                if fenced[fence] == piece and _level(fences[fence], points, row) > 0:
                    for axis in range(n_inputs):
                        slopes[row, axis] += pushes[fence] * fences[fence, axis]
