"""The one-dimensional functions from which the regression builds its terms.

They are the grid's own, plus x, x^2 and x^3, which are fixed sums of those. A smooth trend then
costs one coefficient instead of several, and a product of trends one instead of dozens. Along an
input without order they are the indicators of its labels, which are such sums too. No label is
then nearer to one than to another, and each departs from what all share by terms of its own.

Where an input has few values, hats fit the rows as well as powers do, but bend between them for no
reason. So along two values all atoms are straight lines, and along a few more the hats come last.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.box import Box
from .._core.jit import Array
from .._core.settings import Settings
from .._core.ties import SAME, count_values, number_settings
from .._grid.basis import inverse_offsets
from .._grid.placement import deepest_levels
from .._grid.tree import (
    HALF_WIDTH,
    MAX_DEGREE,
    axis_of,
    child_of,
    level_of,
    pack,
    parent_of,
    position_of,
    support_of,
)
from .labels import Piece, indicators

# Columns of Atoms.shapes. An atom is zero at START and STOP, and beyond them.
AXIS, POWER, DEGREE, POSITION, START, STOP, INVERSES = range(7)

# The surpluses of x^k, level by level, where each level's degree equals the level.
_POWER_SURPLUSES: dict[int, list[list[float]]] = {
    1: [[-1, 1]],
    2: [[1, 1], [-1 / 4, -1 / 4]],
    3: [[-1, 1], [3 / 8, -3 / 8], [3 / 64, -3 / 64, 3 / 64, -3 / 64]],
}
_FEW_VALUES = 5  # of an axis; with more, starting on powers costs more at the rows than it gains
_CROWDED = 0.8  # a child with this share of its parent's rows is no finer, as the data see it

Term = tuple[int, ...]  # the numbers of its atoms, in order of axis
Knot = tuple[int, ...]  # its factors


class Atom(NamedTuple):
    factor: int  # of a power, the first factor of the deepest level that it needs
    degree: int
    is_power: bool
    depth: int  # the level, less those that only close in on skewed data or on a ripple
    is_label: bool = False  # 1 at the label that lies at the factor, and 0 at all others

    @property
    def is_line(self) -> bool:
        return self.is_power and self.degree == 1


class Atoms(list[Atom]):
    """Atoms by number, made as they are needed. `ripples` has the level of one, by axis."""

    def __init__(self, unit: Array, box: Box, settings: Settings, ripples: dict[int, int]) -> None:
        self._sorted, self._ripples = np.sort(unit, axis=1), ripples
        self._depths = deepest_levels(box)
        self._max_levels = np.minimum(self._depths, settings.q_max)
        self._indicators = {
            axis: indicators(axis, each) for axis, each in box.levels.items() if not each.is_ordered
        }
        n_values = count_values(self._sorted.T)
        n_values[list(box.levels)] = 0  # there is nothing between levels
        n_values[~np.isnan(box.breakpoints)] = 0  # and here f is known to bend
        self._straight = set(np.flatnonzero(n_values == 2).tolist())
        self._n_settings = np.array([1 + number_settings(each).max() for each in self._sorted])
        has_few = (n_values > 2) & (self._n_settings <= _FEW_VALUES)
        self._polynomial = set(np.flatnonzero(has_few).tolist())
        self._strategy, self._q_max = settings.strategy, settings.q_max
        self._p_max = min(settings.p_max, {"linear": 1, "quadratic": 2}.get(settings.strategy, 99))
        self._degrees_are_free = False
        self._numbers: dict[tuple[int, int, bool], int] = {}
        self._parents: dict[Term, set[Knot]] = {}
        self.levels: list[int] = []
        self._axes: list[int] = []
        self._successors: dict[int, list[int]] = {}
        self._knots: dict[Term, dict[Knot, tuple[tuple[int, ...], float]]] = {}
        self._pieces: list[list[Piece]] = []
        self._shapes = np.empty((0, INVERSES + MAX_DEGREE))
        self.openers = [self._openers(axis) for axis in range(len(unit))]

    def axis(self, atom: int) -> int:
        return self._axes[atom]

    def successors(self, atom: int) -> list[int]:
        """Return the atoms that may take this one's place in a new term."""
        if atom not in self._successors:
            self._successors[atom] = self._find_successors(self[atom])
        return self._successors[atom]

    def free_degrees(self) -> bool:
        """Offer the greedy strategy every degree from now on. Return whether that is news.

        It starts with rising degrees: chosen early, a hat fits what finer terms should.
        """
        is_news = self._strategy == "greedy" and not self._degrees_are_free
        self._degrees_are_free = self._strategy == "greedy"
        self._successors.clear()
        return is_news

    @property
    def withholds_hats(self) -> bool:
        return bool(self._polynomial)

    def admit_hats(self) -> None:
        """Let the axes of few values have more than powers."""
        axes, self._polynomial = self._polynomial, set()
        for axis in axes:
            self.openers[axis] = self._openers(axis)
        self._successors.clear()

    def response_surfaces(self, most: int) -> tuple[list[Term], list[Term]]:
        """Return the terms of a plane and of a quadratic, or none where they would be too many."""
        lines = [each[0] for each in self.openers if each and self[each[0]].is_line]
        plane: list[Term] = [(line,) for line in lines]
        if len(lines) * (len(lines) + 3) > 2 * most or self._q_max < 2:
            return plane * (len(plane) <= most), []
        axes = [self.axis(line) for line in lines if self._n_settings[self.axis(line)] > 2]
        squares = [(square,) for axis in axes for square in self._power(axis, 2)]
        return plane, [*plane, *squares, *itertools.combinations(lines, 2)]

    @property
    def finest_hats(self) -> Array:
        """By axis, the deepest level of its hats, or 0 if it has none."""
        levels = self._max_levels.copy()
        levels[[*self._indicators, *self._straight, *self._polynomial]] = 0
        return levels

    def down_to_ripple(self, axis: int) -> list[int]:
        """Return the atoms of an axis from level 2 to that of its ripple, if it has one."""
        found, level = list[int](), self._ripples.get(axis, 0)
        for _ in range(1, level):
            parents = {self[each].factor: self[each] for each in found or self._hats(axis)}
            found += [each for atom in parents.values() for each in self._children(atom)]
        return [each for each in dict.fromkeys(found) if self.levels[each] <= level]

    def n_knots(self, term: Term) -> int:
        return math.prod(2 ** self[atom].degree for atom in term if self[atom].is_power)

    def knots(self, term: Term) -> dict[Knot, tuple[tuple[int, ...], float]]:
        """Write a term in the grid's basis: the degrees and the surplus of each of its knots."""
        if term not in self._knots:
            self._knots[term] = {
                tuple(factor for factor, degree, _ in pieces if degree): (
                    tuple(degree for _, degree, _ in pieces if degree),
                    math.prod(surplus for *_, surplus in pieces),
                )
                for pieces in itertools.product(*(self._pieces[atom] for atom in term))
            }
        return self._knots[term]

    def places(self, term: Term) -> Iterable[Knot]:
        """Return the knots whose work a term does. Only a power has more than one on an axis."""
        return itertools.product(*(
            [each[0] for each in self._pieces[atom]] if self[atom].is_power else [self[atom].factor]
            for atom in term
        ))  # fmt: skip

    def parents(self, term: Term) -> set[Knot]:
        """Return the knots one level coarser than a term's finest, along each of its axes."""
        if term not in self._parents:
            knot = tuple(self[atom].factor for atom in term)
            self._parents[term] = {
                knot[:slot]
                + (parent_of(factor),) * (level_of(factor) > 1 and not self[term[slot]].is_label)
                + knot[slot + 1 :]
                for slot, factor in enumerate(knot)
            }
        return self._parents[term]

    @property
    def shapes(self) -> Array:
        """The table from which the kernels evaluate the atoms."""
        if new := self[len(self._shapes) :]:
            factors, degrees, is_power, _, is_label = np.array(new, np.int64).T
            rows = np.zeros((len(new), self._shapes.shape[1]))
            rows[:, :START] = np.c_[axis_of(factors), is_power, degrees, position_of(factors)]
            radii = np.where(is_power, np.inf, HALF_WIDTH[self.levels[-len(new) :]])
            rows[:, [START, STOP]] = rows[:, [POSITION]] + np.outer(radii, [-1, 1])
            inverses = inverse_offsets(factors, degrees)
            rows[:, INVERSES : INVERSES + inverses.shape[1]] = inverses
            rows[is_label > 0, INVERSES] = 1 / radii[is_label > 0]  # a hat that ends at the next
            self._shapes = np.vstack([self._shapes, rows])
        return self._shapes

    def _openers(self, axis: int) -> list[int]:
        """Return the atoms with which a term can take up an axis, the straight line first."""
        if self._max_levels[axis] == 0 or self._sorted[axis, 0] == self._sorted[axis, -1]:
            return []
        if axis in self._indicators:
            return [self._number(Atom(each, 1, False, 1, True)) for each in self._indicators[axis]]
        if axis in self._straight:  # at the ends, a hat is the indicator of one value
            is_at_ends = bool(np.ptp(self._sorted[axis]) > 2 - SAME)
            return self._power(axis, 1) + self._hats(axis) * is_at_ends
        found = self._power(axis, 1) + self._power(axis, 2)
        for hat in self._hats(axis):
            found.append(hat)
            if self._n_rows(self[hat].factor) > _CROWDED * self._sorted.shape[1]:
                found += self._children(self[hat])
        return found

    def _find_successors(self, atom: Atom) -> list[int]:
        if atom.is_label:
            return []
        if (axis := axis_of(atom.factor)) in self._straight:
            return self.openers[axis][1:] * atom.is_power
        if not atom.is_power:
            others = self._degrees(level_of(atom.factor), atom.degree) * self._degrees_are_free
            swaps = [atom._replace(degree=each) for each in others if each != atom.degree]
            return self._children(atom) + list(map(self._number, swaps))
        found = self._power(axis, atom.degree + 1)
        if atom.degree < 3:
            for hat in self._hats(axis):
                found += [hat, *self._children(self[hat])]
        return found

    def _hats(self, axis: int) -> list[int]:
        sides = () if axis in self._polynomial else (0, 1)
        return [self._number(Atom(pack(axis, 1, side), 1, False, 1)) for side in sides]

    def _power(self, axis: int, degree: int) -> list[int]:
        if degree > min(self._p_max, self._max_levels[axis], len(_POWER_SURPLUSES)):
            return []
        column = self._sorted[axis]
        if np.count_nonzero(np.diff(column)) < degree:  # too few values to tell it from a lower one
            return []
        return [self._number(Atom(pack(axis, degree, 0), degree, True, degree))]

    def _children(self, parent: Atom) -> list[int]:
        level = level_of(parent.factor) + 1
        if level > self._max_levels[axis_of(parent.factor)]:
            return []
        found: list[int] = []
        for factor in dict.fromkeys(child_of(parent.factor, side) for side in (0, 1)):
            if (n_rows := self._n_rows(factor)) == 0:
                continue
            # Level 2 has the support of level 1, so it is measured against the whole axis.
            above = self._n_rows(parent.factor) if level > 2 else self._sorted.shape[1]
            crowded = n_rows > _CROWDED * above
            is_finer = not crowded and level > self._ripples.get(axis_of(factor), 0)
            child = Atom(factor, 1, False, parent.depth + is_finer)
            found += [
                self._number(child._replace(degree=each))
                for each in self._degrees(level, parent.degree)
            ]
            if crowded and n_rows > self._sorted.shape[1] / 4:
                found += self._children(child)
        return found

    def _degrees(self, level: int, parents_degree: int) -> list[int]:
        highest = min(level, self._p_max)
        rising = min(highest, parents_degree + 1)
        if self._strategy == "greedy":
            return sorted({rising, *((1, min(highest, 2)) * self._degrees_are_free)})
        return sorted({1, rising}) if self._strategy == "kink" else [highest]

    def _n_rows(self, factor: int) -> int:
        """Count the rows at which the factor's functions are not zero."""
        column, position = self._sorted[axis_of(factor)], position_of(factor)
        start, stop = support_of(np.array(factor))
        first = np.searchsorted(column, start, "left" if position == -1 else "right")
        return int(np.searchsorted(column, stop, "right" if position == 1 else "left") - first)

    def _number(self, atom: Atom) -> int:
        number = self._numbers.setdefault(atom[:3], len(self))
        if number == len(self):
            self.append(atom)
            axis = axis_of(atom.factor)
            self.levels.append(self._depths[axis] if atom.is_label else level_of(atom.factor))
            self._axes.append(axis)
            self._pieces.append(self._pieces_of(atom))
        return number

    def _pieces_of(self, atom: Atom) -> list[Piece]:
        axis = axis_of(atom.factor)
        if atom.is_label:
            return self._indicators[axis][atom.factor]
        if axis in self._straight and not atom.is_power:  # (1 - x) / 2 or (1 + x) / 2
            opposite = pack(axis, 1, int(position_of(atom.factor) < 0))
            return [(pack(axis, 0, 0), 0, 0.5), (atom.factor, 1, 0.5), (opposite, 1, -0.5)]
        if not atom.is_power:
            return [(atom.factor, atom.degree, 1.0)]
        return [
            (pack(axis, level, index), level, surplus)
            for level, surpluses in enumerate(_POWER_SURPLUSES[atom.degree], start=1)
            for index, surplus in enumerate(surpluses)
        ]
