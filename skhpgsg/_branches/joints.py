"""How branches are joined. A tree is a branch's number, or (sign, left, right) with 1 for max."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.jit import Array

Tree = Any  # int | tuple[int, Tree, Tree]
MAX, MIN = -1, -2  # in the flat form


def leaves(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else leaves(tree[1]) + leaves(tree[2])


def subtrees(tree: Tree) -> Iterator[Tree]:
    yield tree
    if not isinstance(tree, int):
        yield from subtrees(tree[1])
        yield from subtrees(tree[2])


def substitute(tree: Tree, old: Tree, new: Tree) -> Tree:
    if tree == old:
        return new
    if isinstance(tree, int):
        return tree
    return tree[0], substitute(tree[1], old, new), substitute(tree[2], old, new)


def renumber(tree: Tree, numbers: dict[int, int]) -> Tree | None:
    """Give the branches new numbers, and take out those that get none."""
    if isinstance(tree, int):
        return numbers.get(tree)
    left, right = renumber(tree[1], numbers), renumber(tree[2], numbers)
    if left is None or right is None:
        return right if left is None else left
    return tree[0], left, right


def winners(tree: Tree, values: Array) -> Array:
    """Return the branch that holds at each point, given (n_pieces, n) values."""
    if isinstance(tree, int):
        return np.full(values.shape[1], tree)
    left, right, points = winners(tree[1], values), winners(tree[2], values), range(len(values.T))
    return np.where(tree[0] * (values[right, points] - values[left, points]) > 0, right, left)


def rivals(tree: Tree, labels: Array, values: Array) -> Array:
    """Return (n_pieces, n) signs: 1 where a branch must stay below the labelled one, -1 above."""
    signs = np.zeros(values.shape)

    def mark(node: Tree, sign: int, where: Array) -> None:
        if isinstance(node, int):
            signs[node, where] = sign
            return
        # To stay below a max both sides must; below a min, only the lower one.
        left_holds = _among(winners(node, values), node[1]) if node[0] != sign else where
        mark(node[1], sign, where & left_holds)
        mark(node[2], sign, where if node[0] == sign else where & ~left_holds)

    for node in subtrees(tree):
        if not isinstance(node, int):
            mark(node[1], node[0], _among(labels, node[2]))
            mark(node[2], node[0], _among(labels, node[1]))
    return signs


def _among(labels: Array, tree: Tree) -> Array:
    return np.asarray((labels[:, None] == leaves(tree)).any(axis=1))


def flatten(trees: tuple[Tree, ...]) -> Array:
    """Return the trees in postfix order: a branch's number, MAX or MIN."""

    def postfix(tree: Tree) -> list[int]:
        if isinstance(tree, int):
            return [tree]
        return [*postfix(tree[1]), *postfix(tree[2]), MAX if tree[0] > 0 else MIN]

    return np.array([code for tree in trees for code in postfix(tree)], np.int64)


def unflatten(codes: Array) -> tuple[Tree, ...]:
    stack: list[Tree] = []
    for code in codes.tolist():
        if code >= 0:
            stack.append(code)
        else:
            stack[-2:] = [(1 if code == MAX else -1, *stack[-2:])]
    return tuple(stack)
