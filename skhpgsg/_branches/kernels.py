"""The covariance functions, compiled.

A piece sees each input bent and times its rate, and the plain inputs along its direction, if it
has one. With r the distance between two points:

    SMOOTH    (1 + r^2 / 16)^-8         analytic, and close to a Gaussian
    ROUGH     (1 + 3 r) / (1 + r)^3     a scale mixture of Matern 3/2, for what stays unresolved
    ADDITIVE  ROUGH along each input alone, summed

All are rational, so the loops run in vector registers, which those with exp would not.
"""

import numpy as np

from .._core.jit import Array, helper, kernel, summing_kernel

# The shared pieces. The first three are of the kinds with those names, and all others smooth.
# DETAIL has lengths of its own. RIDGE has a direction and no rates.
SMOOTH, ROUGH, ADDITIVE, DETAIL, RIDGE, N_SHARED = range(6)

# Keeps a Cholesky factor within reach of doubles: this share of each variance counts as noise.
JITTER = 1e-13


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
def _gather(
    rates: Array, direction: Array, points: Array, bent: Array, loads: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the sites with a load: as seen and plain, by coordinate; their numbers; the loads."""
    size, n_inputs, n_rates, n_along = 0, len(rates), 0, 0
    for load in loads:
        size += load != 0
    for axis in range(n_inputs):
        n_rates = n_inputs if rates[axis] else n_rates
        n_along = 1 if direction[axis] else n_along
    scaled, plain = np.zeros((n_rates + n_along, size)), np.empty((n_inputs, size))
    rows, own, count = np.empty(size, np.uint64), np.empty(size), 0
    for row in range(len(loads)):
        if loads[row] == 0:
            continue
        rows[count], own[count] = row, loads[row]
        for axis in range(n_inputs):
            plain[axis, count] = points[row, axis]
            if n_rates:
                scaled[axis, count] = rates[axis] * bent[row, axis]
            if n_along:
                scaled[n_rates, count] += direction[axis] * points[row, axis]
        count += 1
    return scaled, plain, rows, own


@helper
def _fill_row(
    piece: int, scaled: Array, number: int, others: Array, count: int, values: Array
) -> None:
    """Set `values` to the kernel between one point and the first `count` others."""
    for lane in range(count):
        values[lane] = 0.0
    for axis in range(len(others)):
        x, column = scaled[axis, number], others[axis]
        if piece == ADDITIVE:
            for lane in range(count):
                values[lane] += rough(abs(x - column[lane]))[0]
        else:
            for lane in range(count):
                values[lane] += (x - column[lane]) * (x - column[lane])
    if piece == ROUGH:
        for lane in range(count):
            values[lane] = rough(np.sqrt(values[lane]))[0]
    elif piece != ADDITIVE:
        for lane in range(count):
            values[lane] = smooth(values[lane])[0]


@kernel
def add_covariances(
    variances: Array, rates: Array, directions: Array, triangle: bool,
    points: Array, bent: Array, loads: Array,
    other_points: Array, other_bent: Array, other_loads: Array, out: Array,
) -> None:  # fmt: skip
    """Add each piece's covariances, times both loads, to `out` or its lower half."""
    values = np.zeros(len(other_points))
    for piece in range(len(variances)):
        curved, linear, constant = variances[piece, 0], variances[piece, 1], variances[piece, 2]
        if curved + linear + constant == 0:
            continue
        scaled, plain, rows, own = _gather(
            rates[piece], directions[piece], points, bent, loads[piece]
        )
        other_scaled, other_plain, columns, other_own = _gather(
            rates[piece], directions[piece], other_points, other_bent, other_loads[piece]
        )
        for number in range(len(rows) if len(columns) else 0):
            count = number + 1 if triangle else len(columns)
            if curved > 0:
                _fill_row(piece, scaled, number, other_scaled, count, values)
            for lane in range(count):
                values[lane] = constant + (curved * values[lane] if curved > 0 else 0.0)
            for axis in range(len(plain) if linear > 0 else 0):
                x, column = linear * plain[axis, number], other_plain[axis]
                for lane in range(count):
                    values[lane] += x * column[lane]
            target, load = out[rows[number]], own[number]
            if len(columns) == len(target):
                for lane in range(count):
                    target[lane] += load * other_own[lane] * values[lane]
            else:
                for lane in range(count):
                    target[columns[lane]] += load * other_own[lane] * values[lane]


@summing_kernel
def differentiate(
    variances: Array, rates: Array, directions: Array,
    points: Array, bent: Array, drift: Array, loads: Array,
    precision: Array, weights: Array, traces: Array, products: Array,
) -> None:  # fmt: skip
    """For each derivative D of a piece's curved part, set trace(precision D) and D weights.

    They are by the log variance, each log rate, each bend, which moves the points by `drift`, and
    each entry of the direction. Only the lower half of `precision` is read.
    """
    for piece in range(len(variances)):
        curved = variances[piece, 0]
        if curved == 0:
            continue
        rate, direction = rates[piece], directions[piece]
        scaled, plain, rows, _ = _gather(rate, direction, points, bent, loads[piece])
        moves = _gather(rate, direction, points, drift, loads[piece])[0]
        sums, own = traces[piece], np.empty(len(rows))
        vectors = np.zeros((len(sums), len(rows)))
        at_zero = (1 + JITTER) * (len(plain) if piece == ADDITIVE else 1)
        for number in range(len(rows)):
            own[number] = weights[rows[number]]
            sums[0] += at_zero * precision[rows[number], rows[number]]
            vectors[0, number] = at_zero * own[number]
        _sum_pairs(piece, scaled, plain, moves, rows, precision, own, sums, vectors)
        for entry in range(len(sums)):
            sums[entry] *= curved
            for number in range(len(rows)):
                products[piece, entry, rows[number]] = curved * vectors[entry, number]


@summing_kernel
def _sum_pairs(
    piece: int, scaled: Array, plain: Array, drift: Array, rows: Array,
    precision: Array, weights: Array, traces: Array, products: Array,
) -> None:  # fmt: skip
    """Sum one piece's terms below the diagonal."""
    n_inputs, size = plain.shape
    n_rates = 0 if piece == RIDGE else n_inputs
    values, slopes, inverse = np.empty(size), np.empty(size), np.empty(size)
    for count in range(1, size):
        source, own = precision[rows[count]], weights[count]
        for lane in range(count):
            inverse[lane], values[lane] = source[rows[lane]], 0.0
        for axis in range(len(scaled) if piece != ADDITIVE else 0):
            x, column = scaled[axis, count], scaled[axis]
            for lane in range(count):
                values[lane] += (x - column[lane]) * (x - column[lane])
        if piece == ROUGH:
            for lane in range(count):
                values[lane], slopes[lane] = rough(np.sqrt(values[lane]))
        elif piece != ADDITIVE:
            for lane in range(count):
                values[lane], slopes[lane] = smooth(values[lane])
        for axis in range(n_inputs if len(scaled) > n_rates else 0):
            along, column, by_entry = (
                scaled[n_rates],
                plain[axis],
                products[1 + 2 * n_inputs + axis],
            )
            z, x, trace, total = along[count], column[count], 0.0, 0.0
            for lane in range(count):
                turn = slopes[lane] * (z - along[lane]) * (x - column[lane])
                trace += turn * inverse[lane]
                total += turn * weights[lane]
                by_entry[lane] += turn * own
            by_entry[count] += total
            traces[1 + 2 * n_inputs + axis] += 2 * trace
        for axis in range(n_rates):
            column, moves = scaled[axis], drift[axis]
            x, v = column[count], moves[count]
            for lane in range(count if piece == ADDITIVE else 0):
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
