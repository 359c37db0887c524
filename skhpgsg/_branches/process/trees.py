"""How branches are joined. A tree is a branch's number, or (sign, left, right) with 1 for max."""

from typing import Any

import numpy as np

from ..._core.jit import Array, kernel

Tree = Any  # int | tuple[int, Tree, Tree]
MAX, MIN = -1, -2  # in the flat form


def leaves(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else leaves(tree[1]) + leaves(tree[2])


def chain(sign: int, branches: list[int]) -> Tree:
    """Return the max of all the branches, or their min."""
    return branches[0] if len(branches) == 1 else (sign, chain(sign, branches[:-1]), branches[-1])


def all_trees(branches: list[int]) -> list[Tree]:
    """Return every way to join the branches, some of them more than once."""
    if len(branches) == 1:
        return [branches[0]]
    return [
        substitute(tree, node, (sign, node, branches[-1]))
        for tree in all_trees(branches[:-1])
        for node in _nodes(tree)
        for sign in (1, -1)
    ]


def _nodes(tree: Tree) -> list[Tree]:
    return [tree] if isinstance(tree, int) else [tree, *_nodes(tree[1]), *_nodes(tree[2])]


def substitute(tree: Tree, old: Tree, new: Tree) -> Tree:
    if tree == old:
        return new
    if isinstance(tree, int):
        return tree
    return tree[0], substitute(tree[1], old, new), substitute(tree[2], old, new)


def flipped(tree: Tree, one: int, other: int) -> Tree:
    """Swap min and max at the joint that parts two branches, if the tree has both."""
    joints = [node for node in _nodes(tree) if {one, other} <= set(leaves(node))]
    return substitute(tree, joints[-1], (-joints[-1][0], *joints[-1][1:])) if joints else tree


def renumber(tree: Tree, numbers: dict[int, int]) -> Tree | None:
    """Give the branches new numbers, and take out those that get none."""
    if isinstance(tree, int):
        return numbers.get(tree)
    left, right = renumber(tree[1], numbers), renumber(tree[2], numbers)
    if left is None or right is None:
        return right if left is None else left
    return tree[0], left, right


def winners(tree: Tree, values: Array) -> Array:
    """Return the branch that holds at each point, given (n_components, n) values."""
    if isinstance(tree, int):
        return np.full(values.shape[1], tree)
    left, right, points = winners(tree[1], values), winners(tree[2], values), range(len(values.T))
    return np.where(tree[0] * (values[right, points] - values[left, points]) > 0, right, left)


@kernel
def mark_rivals(postfix: Array, labels: Array, values: Array, signs: Array) -> None:
    """Set (n_components, n) signs: 1 where a branch must stay below the labelled one, -1 above."""
    size = len(postfix)
    left, tree, stack = np.zeros(size, np.int64), np.zeros(size, np.int64), np.empty(size, np.int64)
    top = 0
    for node in range(size):  # the right child of a joint is the node before it
        if postfix[node] < 0:
            top -= 2
            left[node] = stack[top]
        stack[top] = node
        top += 1
    for node in range(size):
        for root in stack[:top]:
            tree[node] += root < node
    heights, holds, duty = np.empty(size), np.zeros(size, np.bool_), np.zeros(size)
    for point in range(values.shape[1]):
        for node in range(size):
            duty[node], code = 0.0, postfix[node]
            if code >= 0:
                heights[node], holds[node] = values[code, point], labels[tree[node], point] == code
            else:
                one, other = heights[left[node]], heights[node - 1]
                heights[node] = max(one, other) if code == MAX else min(one, other)
                holds[node] = holds[left[node]] or holds[node - 1]
        for node in range(size - 1, -1, -1):
            if postfix[node] >= 0:
                signs[postfix[node], point] = duty[node]
                continue
            sign, one, other = 1.0 if postfix[node] == MAX else -1.0, left[node], node - 1
            if holds[node]:
                duty[other if holds[one] else one] = sign
            elif duty[node] == sign:  # to stay below a max both sides must
                duty[one] = duty[other] = sign
            else:  # and below a min, only the lower one
                duty[one if heights[one] == heights[node] else other] = duty[node]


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
