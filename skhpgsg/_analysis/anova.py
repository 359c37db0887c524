"""Split the variance of a sum of products by the inputs involved, without visiting pairs of terms.

Write two such sums by their functions on the first axis, as A = sum_f f A_f and B = sum_g g B_g,
where the constant is one of the functions. With E the mean along that axis,

    <A, B> = <E A, E B> + sum_fg (E[f g] - E[f] E[g]) <A_f, B_g>.

The second part is the variance that involves this axis. Supports are nested or disjoint, so it is

    sum_f <A_f, sum_(g within f) E[f g] B_g> + sum_g <sum_(f strictly within g) E[f g] A_f, B_g>
    - <sum_f E[f] A_f, sum_g E[g] B_g>.

Each bracket is a task of the same kind on the later axes. Like terms merge in the inner sums, which
keeps the work near the number of terms, and no ancestor has to be present.
"""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array, helper, kernel

# Columns of the stack of tasks. A task combines a range of its parent's terms on either side.
_DEPTH, _PIVOT, _PIVOT_SIDE, _KIND, _RANGES = range(5)
# Its kind is a bracket of the first two sums; one that stands for its mirror image too; a
# function's whole row of covariances; or the bracket of the means.
_NESTED, _MIRRORED, _CENTRED, _MEANS = range(4)
# With so few functions on one side, pairing each with all of the other side makes fewer tasks.
_FEW_FUNCTIONS = 2


class Functions(NamedTuple):
    """One-dimensional functions, by axis, each followed by those whose supports lie within its."""

    axes: Array
    ends: Array  # the first later function that is not within this one
    ranks: Array  # how many functions this one is within, itself aside
    rows: Array  # E[f g], for g within f, is products[rows[g] + ranks[f]]
    products: Array
    means: Array


def split_variance(
    functions: Functions, terms: Array, coefficients: Array, n_inputs: int
) -> tuple[Array, Array, Array]:
    """Return each output's variance, and its (n_inputs, n_outputs) first-order and total parts.

    A term is a row of increasing function numbers, padded in front with -1.
    """
    heads, tails, numbers = _number_products(terms, len(functions.axes))
    n_outputs, depth = coefficients.shape[1], terms.shape[1] + 1
    sums = np.zeros((2, len(heads), n_outputs))
    np.add.at(sums[0], numbers, coefficients)
    sums[1] = sums[0]
    variance, (first, total) = np.zeros(n_outputs), np.zeros((2, n_inputs, n_outputs))
    _run_tasks(
        functions, heads, tails, sums, np.zeros(len(heads), bool),
        np.empty((depth, 2, len(heads)), np.int32), np.empty((depth, *sums.shape)),
        np.empty((3 * len(functions.axes) * depth + 1, _RANGES + 4), np.int32),
        np.zeros(depth, np.int32), variance, first, total,
    )  # fmt: skip
    return variance, first, total


def _number_products(terms: Array, n_functions: int) -> tuple[Array, Array, Array]:
    """Number the terms and what is left of them without their leading functions.

    Returns each product's first function (its head), the product of the others (its tail), and each
    term's number. The numbers rise with the heads, so a tail comes later, and the constant last.
    """
    heads, tails, count = [np.array([n_functions])], [np.array([0])], 1
    numbers = np.zeros(len(terms), np.int64)
    for column in terms.T[::-1]:
        keys, which = np.unique((column * count + numbers)[column >= 0], return_inverse=True)
        heads.append(keys // count)
        tails.append(keys % count)
        numbers[column >= 0] = count + which
        count += len(keys)
    head = np.concatenate(heads)
    order = np.argsort(head, kind="stable")
    place = np.argsort(order).astype(np.int32)
    return head[order].astype(np.int32), place[np.concatenate(tails)[order]], place[numbers]


@kernel
def _run_tasks(
    functions: Functions, heads: Array, tails: Array, sums: Array, listed: Array,
    terms: Array, values: Array, tasks: Array, path: Array,
    variance: Array, first: Array, total: Array,
) -> None:  # fmt: skip
    """Work depth first. `terms` and `values` hold both sides of the open task at each depth."""
    axes, ends, ranks, rows, products, means = functions
    n_outputs, counts = len(variance), np.empty(2, np.int64)
    depth, n_tasks, symmetric_down_to = 0, 0, 0
    while True:
        for side in range(2):
            count = 0
            if depth == 0:
                for term in range(len(heads)):
                    terms[0, side, term] = term
                count = len(heads)
            else:
                pivot, kind = tasks[n_tasks, _PIVOT], tasks[n_tasks, _KIND]
                is_pivot = side == tasks[n_tasks, _PIVOT_SIDE]
                start = tasks[n_tasks, _RANGES + 2 * side]
                for entry in range(start, tasks[n_tasks, _RANGES + 2 * side + 1]):
                    term = terms[depth - 1, side, entry]
                    head, term, weight = heads[term], tails[term], 1.0
                    if kind == _MEANS:
                        weight = -means[head] if is_pivot else means[head]
                    elif not is_pivot:
                        outer, inner = min(head, pivot), max(head, pivot)
                        weight = products[rows[inner] + ranks[outer]] if inner < ends[outer] else 0
                        if kind == _CENTRED:
                            weight -= means[head] * means[pivot]
                        elif kind == _MIRRORED and head != pivot:
                            weight *= 2
                    for output in range(n_outputs):
                        sums[side, term, output] += weight * values[depth - 1, side, entry, output]
                    while not listed[term]:
                        listed[term], terms[depth, side, count] = True, term
                        count, term = count + 1, tails[term]
                _sort(terms, depth, side, count)
            # Take the mean along one axis after another, which hands each term on to its tail.
            for entry in range(count):
                term = terms[depth, side, entry]
                listed[term], tail, mean = False, tails[term], means[heads[term]]
                for output in range(n_outputs):
                    values[depth, side, entry, output] = sums[side, term, output]
                    sums[side, tail, output] += mean * sums[side, term, output]
                    sums[side, term, output] = 0.0
            counts[side] = count - 1  # the constant is last

        for output in range(n_outputs if depth else 0):
            share = values[depth, 0, counts[0], output] * values[depth, 1, counts[1], output]
            variance[output] += share
            first[path[0], output] += share if depth == 1 else 0.0
            for step in range(depth):
                total[path[step], output] += share

        nested = _MIRRORED if depth == symmetric_down_to else _NESTED
        n_tasks = _add_tasks(axes, ends, heads, terms, depth, counts, nested, tasks, n_tasks)
        if n_tasks == 0:
            return
        n_tasks -= 1
        depth = tasks[n_tasks, _DEPTH]
        path[depth - 1] = axes[tasks[n_tasks, _PIVOT]]
        if symmetric_down_to >= depth - 1:  # the sides are equal, up to a sign
            symmetric_down_to = depth - (tasks[n_tasks, _KIND] != _MEANS)


@helper
def _sort(terms: Array, depth: int, side: int, count: int) -> None:
    """Shell's sort: most lists have a handful of terms, and numba's own sort compiles slowly."""
    gap = count
    while gap > 1:
        gap = gap * 3 // 8 if gap > 12 else 1
        for entry in range(gap, count):
            term, place = terms[depth, side, entry], entry
            while place >= gap and terms[depth, side, place - gap] > term:
                terms[depth, side, place] = terms[depth, side, place - gap]
                place -= gap
            terms[depth, side, place] = term


@helper
def _add_tasks(
    axes: Array, ends: Array, heads: Array, terms: Array, depth: int,
    counts: Array, nested: int, tasks: Array, n_tasks: int,
) -> int:  # fmt: skip
    """Push the tasks of each axis on which both sides have functions, and return the new count."""
    left, right, n_left, n_right = 0, 0, counts[0], counts[1]
    while left < n_left and right < n_right:
        pivot = min(heads[terms[depth, 0, left]], heads[terms[depth, 1, right]])
        left_stop, right_stop, on_left, on_right, last = left, right, 0, 0, -1
        while left_stop < n_left and axes[heads[terms[depth, 0, left_stop]]] == axes[pivot]:
            on_left += heads[terms[depth, 0, left_stop]] != last
            last, left_stop = heads[terms[depth, 0, left_stop]], left_stop + 1
        last = -1
        while right_stop < n_right and axes[heads[terms[depth, 1, right_stop]]] == axes[pivot]:
            on_right += heads[terms[depth, 1, right_stop]] != last
            last, right_stop = heads[terms[depth, 1, right_stop]], right_stop + 1
        kind = _CENTRED if min(on_left, on_right) <= _FEW_FUNCTIONS else nested
        if kind != _CENTRED:
            n_tasks = _push(
                tasks, n_tasks, depth, pivot, 0, _MEANS, left, left_stop, right, right_stop
            )
        for side in range(2):
            if kind != _NESTED and side != (on_right < on_left):
                continue
            own, own_stop = (right, right_stop) if side else (left, left_stop)
            other, other_stop = (left, left_stop) if side else (right, right_stop)
            while own < own_stop:
                pivot, start, stop = heads[terms[depth, side, own]], own, other_stop
                while own < own_stop and heads[terms[depth, side, own]] == pivot:
                    own += 1
                if kind != _CENTRED:  # a function's pair with itself belongs to side 0
                    while (
                        other < other_stop and heads[terms[depth, 1 - side, other]] < pivot + side
                    ):
                        other += 1
                    stop = other
                    while stop < other_stop and heads[terms[depth, 1 - side, stop]] < ends[pivot]:
                        stop += 1
                if other < stop:
                    n_tasks = _push(
                        tasks, n_tasks, depth, pivot, side, kind, start, own, other, stop
                    )
        left, right = left_stop, right_stop
    return n_tasks


@helper
def _push(
    tasks: Array, n_tasks: int, depth: int, pivot: int, side: int, kind: int,
    own: int, own_stop: int, other: int, other_stop: int,
) -> int:  # fmt: skip
    tasks[n_tasks, _DEPTH], tasks[n_tasks, _PIVOT] = depth + 1, pivot
    tasks[n_tasks, _PIVOT_SIDE], tasks[n_tasks, _KIND] = side, kind
    mine, theirs = _RANGES + 2 * side, _RANGES + 2 * (1 - side)
    tasks[n_tasks, mine], tasks[n_tasks, mine + 1] = own, own_stop
    tasks[n_tasks, theirs], tasks[n_tasks, theirs + 1] = other, other_stop
    return n_tasks + 1
