"""Evaluate a finished branch model and its gradient, one point at a time, in compiled code."""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array, frozen, helper, summing_kernel
from .joints import MAX, flatten
from .kernels import ADDITIVE, ROUGH, SMOOTH, rough, smooth
from .prior import DETAIL, N_SHARED, RIDGE, Prior, Sites, bend, strengths

_FUSED = 4  # inputs whose distances are summed in registers; any others go through memory
_LANES = 32  # a piece's centres are padded to whole vector loops


class Layout(NamedTuple):
    """Each piece is a plane plus a weighted sum of its kernel around some centres."""

    centres: Array  # (n_inputs, at least _FUSED; n_centres): bent, and scaled by the piece's rates
    weights: Array
    ends: Array  # of each piece's centres
    rates: Array  # (n_pieces, n_inputs)
    planes: Array  # (n_pieces, n_inputs + 1), the constant last
    strengths: Array
    joints: Array  # in postfix order


def lay_out(prior: Prior, sites: Sites, weights: Array) -> Layout:
    n_inputs, bent = len(prior.bends), bend(sites.points, prior.bends)
    centres, all_weights, planes = [], [], []
    for piece, (curved, linear, constant) in enumerate(prior.variances):
        loads = sites.loads[piece] * weights
        rows = np.flatnonzero(curved * loads)
        padding = (0, -len(rows) % _LANES)
        scaled = prior.scaled(piece, sites.points[rows], bent[rows])
        centres.append(np.pad(scaled, [(0, max(_FUSED, n_inputs) - len(scaled)), padding]))
        all_weights.append(np.pad(curved * loads[rows], padding))
        planes.append(np.append(linear * (loads @ sites.points), constant * loads.sum()))
    return Layout(
        frozen(np.hstack(centres)),
        frozen(np.concatenate(all_weights)),
        frozen(np.cumsum([0, *map(len, all_weights)]), np.int64),
        frozen(prior.rates),
        frozen(np.array(planes)),
        frozen(strengths(prior.bends)),
        frozen(flatten(prior.trees), np.int64),
    )


@helper
def _scale(piece: int, rates: Array, point: Array, bent: Array, at: Array) -> None:
    """Set `at` to the point as the piece's kernel takes it."""
    along = 0.0
    for axis in range(len(point)):
        along += point[axis] * rates[piece, axis]
        at[axis] = 0.0 if piece == RIDGE else bent[axis] * rates[piece, axis]
    if piece == RIDGE:
        at[0] = along


@helper
def _curved_part(
    kind: int, centres: Array, first: int, last: int, weights: Array, at: Array, squares: Array
) -> float:
    total, count = 0.0, last - first
    if kind == ADDITIVE:
        for axis in range(len(at)):
            x, column = at[axis], centres[axis, first:last]
            for lane in range(count):
                total += weights[lane] * rough(abs(x - column[lane]))[0]
        return total
    for axis in range(_FUSED, len(at)):
        x, column = at[axis], centres[axis, first:last]
        for lane in range(count):
            squares[lane] = (squares[lane] if axis > _FUSED else 0.0) + (x - column[lane]) ** 2
    a, b = centres[0, first:last], centres[1, first:last]
    c, d = centres[2, first:last], centres[3, first:last]
    w, x, y, z = at[0], at[1], at[2], at[3]
    for lane in range(count):
        square = squares[lane] + (w - a[lane]) ** 2 + (x - b[lane]) ** 2
        square += (y - c[lane]) ** 2 + (z - d[lane]) ** 2
        total += weights[lane] * (rough(np.sqrt(square)) if kind == ROUGH else smooth(square))[0]
    return total


@summing_kernel
def evaluate(layout: Layout, points: Array, values: Array, labels: Array) -> None:
    """Set each point's value, and the branch that holds in each of as many trees as are wanted."""
    centres, weights, ends, rates, planes, strength, joints = layout
    n_pieces, n_inputs = rates.shape
    bent, at, squares = np.empty(n_inputs), np.zeros(len(centres)), np.zeros(len(weights))
    pieces, stack = np.empty(n_pieces), np.empty(n_pieces, np.int64)
    for row in range(len(points)):
        for axis in range(n_inputs):
            bent[axis] = np.log1p(points[row, axis] * strength[axis]) / strength[axis]
        for piece in range(n_pieces):
            total, first, last = planes[piece, n_inputs], ends[piece], ends[piece + 1]
            for axis in range(n_inputs):
                total += planes[piece, axis] * points[row, axis]
            if first < last:
                _scale(piece, rates, points[row], bent, at)
                kind = piece if piece < DETAIL else SMOOTH
                own = at[:n_inputs] if kind == ADDITIVE else at
                total += _curved_part(kind, centres, first, last, weights[first:last], own, squares)
            pieces[piece] = total
        top = 0
        for code in joints:
            if code >= 0:
                stack[top] = code
                top += 1
                continue
            top -= 1
            lead = pieces[stack[top]] - pieces[stack[top - 1]]
            if lead > 0 if code == MAX else lead < 0:
                stack[top - 1] = stack[top]
        total = 0.0
        for piece in range(N_SHARED):
            total += pieces[piece]
        for tree in range(top):
            total += pieces[stack[tree]]
            if tree < labels.shape[1]:
                labels[row, tree] = stack[tree]
        values[row] = total


@summing_kernel
def differentiate(layout: Layout, points: Array, labels: Array, slopes: Array) -> None:
    """Add the gradient of the shared pieces, and of the labelled branches, to `slopes`."""
    centres, weights, ends, rates, planes, strength, _ = layout
    n_inputs = len(strength)
    bent, at, pulls = np.empty(n_inputs), np.empty(n_inputs), np.empty(len(weights))
    for row in range(len(points)):
        for axis in range(n_inputs):
            bent[axis] = np.log1p(points[row, axis] * strength[axis]) / strength[axis]
        for slot in range(N_SHARED + labels.shape[1]):
            piece = slot if slot < N_SHARED else labels[row, slot - N_SHARED]
            own = weights[ends[piece] : ends[piece + 1]]
            for lane in range(len(own)):
                pulls[lane] = 0.0
            _scale(piece, rates, points[row], bent, at)
            for axis in range(n_inputs):
                x, column = at[axis], centres[axis, ends[piece] :]
                for lane in range(len(own)):
                    pulls[lane] += (x - column[lane]) ** 2
            for lane in range(len(own)):
                square = pulls[lane]
                pulls[lane] = (rough(np.sqrt(square)) if piece == ROUGH else smooth(square))[1]
            for axis in range(n_inputs):
                source = 0 if piece == RIDGE else axis
                x, column, total = at[source], centres[source, ends[piece] :], 0.0
                for lane in range(len(own)):
                    gap = x - column[lane]
                    total += (
                        own[lane] * gap * (rough(abs(gap))[1] if piece == ADDITIVE else pulls[lane])
                    )
                stretch = 1.0 if piece == RIDGE else 1 + points[row, axis] * strength[axis]
                slopes[row, axis] += total * rates[piece, axis] / stretch + planes[piece, axis]
