"""The covariance functions, compiled. Points come as (n_inputs, n) arrays, scaled by their rates.

With r the distance between two points:

    SMOOTH    (1 + r^2 / 16)^-8         analytic, and close to a Gaussian
    ROUGH     (1 + 3 r) / (1 + r)^3     a scale mixture of Matern 3/2, for what stays unresolved
    ADDITIVE  ROUGH along each input alone, summed

All are rational, so the loops run in vector registers, which those with exp would not.
"""

import numpy as np

from .._core.jit import Array, helper, kernel, summing_kernel

SMOOTH, ROUGH, ADDITIVE = range(3)


@helper
def smooth(square: float) -> tuple[float, float]:
    """Return k and k'(r) / r."""
    base = 16.0 / (16.0 + square)
    power = base * base
    power *= power
    power *= power
    return power, -power * base


@helper
def rough(distance: float) -> tuple[float, float]:
    """Return k and k'(r) / r."""
    base = 1.0 / (1.0 + distance)
    cube = base * base * base
    return (1.0 + 3.0 * distance) * cube, -6.0 * cube * base


@helper
def fill_row(kind: int, point: Array, others: Array, count: int, values: Array) -> None:
    """Set `values` to the covariances of a point with the first `count` others."""
    for lane in range(count):
        values[lane] = 0.0
    for axis in range(len(others)):
        x, column = point[axis], others[axis]
        if kind == ADDITIVE:
            for lane in range(count):
                values[lane] += rough(abs(x - column[lane]))[0]
        else:
            for lane in range(count):
                values[lane] += (x - column[lane]) * (x - column[lane])
    if kind == SMOOTH:
        for lane in range(count):
            values[lane] = smooth(values[lane])[0]
    elif kind == ROUGH:
        for lane in range(count):
            values[lane] = rough(np.sqrt(values[lane]))[0]


@kernel
def add_covariances(
    kind: int, curved: float, linear: float, constant: float, triangle: bool,
    scaled: Array, plain: Array, rows: Array, loads: Array,
    other_scaled: Array, other_plain: Array, columns: Array, other_loads: Array, out: Array,
) -> None:  # fmt: skip
    """Add one piece's covariances, times both loads, to out[rows, columns] or its lower half."""
    values, point = np.empty(len(columns)), np.empty(len(scaled))
    for number in range(len(rows)):
        count = number + 1 if triangle else len(columns)
        for axis in range(len(scaled)):
            point[axis] = scaled[axis, number]
        if curved > 0:
            fill_row(kind, point, other_scaled, count, values)
        for lane in range(count):
            values[lane] = constant + (curved * values[lane] if curved > 0 else 0.0)
        for axis in range(len(plain) if linear > 0 else 0):
            x, column = linear * plain[axis, number], other_plain[axis]
            for lane in range(count):
                values[lane] += x * column[lane]
        target, load = out[rows[number]], loads[number]
        if len(columns) == len(target):
            for lane in range(count):
                target[lane] += load * other_loads[lane] * values[lane]
        else:
            for lane in range(count):
                target[np.uint64(columns[lane])] += load * other_loads[lane] * values[lane]


@summing_kernel
def differentiate(
    kind: int, scaled: Array, drift: Array, rows: Array, precision: Array, weights: Array,
    traces: Array, products: Array,
) -> None:  # fmt: skip
    """For each derivative D of a piece's covariances, sum trace(precision D) and D weights.

    They are by the log amplitude, each log rate, and each bend, which moves the points by `drift`.
    Only the lower half of `precision` is read, and the diagonal is left out.
    """
    n_inputs, size = scaled.shape
    values, slopes, inverse = np.empty(size), np.empty(size), np.empty(size)
    for count in range(1, size):
        source, own = precision[rows[count]], weights[count]
        for lane in range(count):
            inverse[lane], values[lane] = source[np.uint64(rows[lane])], 0.0
        for axis in range(n_inputs if kind != ADDITIVE else 0):
            x, column = scaled[axis, count], scaled[axis]
            for lane in range(count):
                values[lane] += (x - column[lane]) * (x - column[lane])
        if kind == SMOOTH:
            for lane in range(count):
                values[lane], slopes[lane] = smooth(values[lane])
        elif kind == ROUGH:
            for lane in range(count):
                values[lane], slopes[lane] = rough(np.sqrt(values[lane]))
        for axis in range(n_inputs):
            x, column, v, moves = scaled[axis, count], scaled[axis], drift[axis, count], drift[axis]
            for lane in range(count if kind == ADDITIVE else 0):
                value, slopes[lane] = rough(abs(x - column[lane]))
                values[lane] += value
            by_rate, by_bend = products[1 + axis], products[1 + n_inputs + axis]
            rate_trace = bend_trace = rate_sum = bend_sum = 0.0
            for lane in range(count):
                gap = x - column[lane]
                rate, bend = slopes[lane] * gap * gap, slopes[lane] * gap * (v - moves[lane])
                rate_trace += rate * inverse[lane]
                bend_trace += bend * inverse[lane]
                rate_sum += rate * weights[lane]
                bend_sum += bend * weights[lane]
                by_rate[lane] += rate * own
                by_bend[lane] += bend * own
            by_rate[count] += rate_sum
            by_bend[count] += bend_sum
            traces[1 + axis] += 2 * rate_trace
            traces[1 + n_inputs + axis] += 2 * bend_trace
        trace = total = 0.0
        for lane in range(count):
            trace += values[lane] * inverse[lane]
            total += values[lane] * weights[lane]
            products[0, lane] += values[lane] * own
        products[0, count] += total
        traces[0] += 2 * trace


@summing_kernel
def squared_distances(vectors: Array, first: Array, second: Array, rows: Array, out: Array) -> None:
    """Set `out` to the squared lengths of vectors[first, rows] - vectors[second, rows]."""
    for pair in range(len(rows)):
        one, other, total = vectors[first[pair], rows[pair]], vectors[second[pair], rows[pair]], 0.0
        for lane in range(len(one)):
            total += (one[lane] - other[lane]) ** 2
        out[pair] = total
