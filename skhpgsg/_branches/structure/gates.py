"""Keep a branch out of a part of the box where it would win again, but f does not follow it.

A product of two ramps is the simplest example: its formula is positive in two opposite quadrants,
and holds in one. Beyond a plane that parts the branch's rows from those against it, a ramp pushes
the branch back. It is zero at the branch's own rows, so the process needs no change.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._core.jit import Array

_MAX_GATES = 3  # of one branch
_PER_GATE = 8.0  # nats, besides those for its place
_REGROUPINGS = 3
_OUT = 0.99  # a level of 1, less rounding
_NARROWEST = 2e-7  # margin that doubles can place; along an axis, its square
_BAND = 0.1  # on either side of a gate, whose points stand in for its margin


class Gates(NamedTuple):
    """A plane's level is at most -1 at its branch's rows, and at least 1 at those kept out."""

    branches: Array
    planes: Array  # (n_gates, n_inputs + 1), the constant last
    pushes: Array  # what is added to the branch, per unit of a positive level

    @property
    def charge(self) -> float:
        """About minus the log probability of planes that part the rows so."""
        return _charge(self.planes)

    @property
    def _norms(self) -> Array:
        return np.asarray(np.linalg.norm(self.planes[:, :-1], axis=1))

    def focused(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Replace a quadrature's points in each narrow margin by many more, of the same weight.

        A jump's error lies in the margin alone, which evenly spread points soon miss.
        """
        levels, norms = self.levels(points), self._norms
        narrow = np.flatnonzero(norms * _BAND > 1)
        all_points = [points]
        all_weights = [weights * (np.abs(levels[narrow]) > 1).all(axis=0)]
        for gate in narrow:
            squeeze = 1 / (norms[gate] * _BAND)
            near = np.abs(levels[gate]) * squeeze < 1
            steps = (squeeze - 1) * levels[gate, near] / norms[gate] ** 2
            moved = points[near] + steps[:, None] * self.planes[gate, :-1]
            inside = (np.abs(moved) < 1).all(axis=1)
            all_points.append(moved[inside])
            all_weights.append(squeeze * weights[near][inside])
        return np.vstack(all_points), np.concatenate(all_weights)

    def are_beside(self, points: Array) -> Array:
        """Say which points lie so near a gate that they were most likely chosen for it."""
        return np.asarray((np.abs(self.levels(points).T) < _BAND / 5 * self._norms).any(axis=1))

    def shifted(self) -> list[Array]:
        """Return the planes moved past either side of their margins."""
        constant = np.eye(self.planes.shape[1])[-1]
        return [self.planes + step * constant for step in (-2, 3)]

    def levels(self, points: Array) -> Array:
        return np.asarray(self.planes[:, :-1] @ points.T + self.planes[:, -1:])

    def shifts(self, points: Array, n_components: int) -> Array:
        """Return what is added to each component at the points."""
        shifts = np.zeros((n_components, len(points)))
        np.add.at(shifts, self.branches, self.pushes[:, None] * np.maximum(self.levels(points), 0))
        return shifts


def find_planes(
    own: Array, against: Array, leads: Array, gains: Array
) -> list[tuple[Array, float]]:
    """Return planes and slopes that take back a branch's `leads` at the points `against` it.

    `own` are its rows, and `gains` the nats that each point would spare.
    """
    terms = np.column_stack([against, np.ones(len(against))])

    def cost(planes: Array) -> float:
        left = (terms @ planes.T < _OUT).all(axis=1)
        return _charge(planes) + float(gains[left].sum())

    planes = min(_upright_planes(own, against, gains), _tilted_planes(own, terms, gains), key=cost)
    if len(planes) == 0 or cost(planes) > gains.sum():
        return []
    levels = terms @ planes.T
    slopes = np.where(levels > _OUT, 2 * leads[:, None] / np.maximum(levels, _OUT), 0)
    return list(zip(planes, slopes.max(axis=0).tolist(), strict=True))


def _charge(planes: Array) -> float:
    norms = np.linalg.norm(planes[:, :-1], axis=1)
    return float((_PER_GATE + np.count_nonzero(planes, axis=1) * np.log1p(norms)).sum())


def _upright_planes(own: Array, against: Array, gains: Array) -> Array:
    """Return the sides of the box around `own` that keep most out, as thresholds on inputs do."""
    n_inputs = own.shape[1]
    normals = np.vstack([np.eye(n_inputs), -np.eye(n_inputs)])
    edges = (own @ normals.T).max(axis=0)
    beyond = against @ normals.T - edges
    is_beyond, sides = beyond > _NARROWEST**2, list[int]()
    while len(sides) < _MAX_GATES:
        is_new = is_beyond & ~is_beyond[:, sides].any(axis=1, keepdims=True)
        side = int((gains @ is_new).argmax())
        if is_new[:, side].sum() <= n_inputs + 1:  # so few may lie beyond by chance
            break
        sides.append(side)
    if not sides:
        return np.empty((0, n_inputs + 1))
    # A point beyond two sides narrows only the margin that it is farther beyond.
    beyond = beyond[is_beyond[:, sides].any(axis=1)][:, sides]
    margins = np.where(beyond == beyond.max(axis=1, keepdims=True), beyond, np.inf).min(axis=0) / 2
    is_needed = np.isfinite(margins)
    planes = np.column_stack([normals[sides], -edges[sides] - margins])
    return np.asarray(planes[is_needed] / margins[is_needed, None])


def _tilted_planes(own: Array, terms: Array, gains: Array) -> Array:
    planes, gains = np.empty((0, terms.shape[1])), gains.copy()
    while len(planes) < _MAX_GATES and gains.sum() > _PER_GATE:
        if (plane := _plane_around_the_worst(own, terms[:, :-1], gains)) is None:
            break
        if gains[out := terms @ plane > _OUT].sum() < _charge(plane[None]):
            break
        planes, gains[out] = np.vstack([planes, plane]), 0
    return planes


def _plane_around_the_worst(own: Array, against: Array, gains: Array) -> Array | None:
    """Part off the point of the largest gain, and then those that lie beyond its plane too."""
    group, plane = np.arange(len(gains)) == gains.argmax(), None
    for _ in range(_REGROUPINGS):
        if (wider := _parting_plane(own, against[group])) is None:
            break
        plane, n_before = wider, group.sum()
        if (group := (against @ plane[:-1] + plane[-1] > -1) & (gains > 0)).sum() == n_before:
            break
    return plane


def _parting_plane(inside: Array, outside: Array) -> Array | None:
    """Return the plane of the widest margin, by Lawson and Hanson's least distance programming."""
    signs = np.repeat([-1.0, 1.0], [len(inside), len(outside)])
    # The constant is scaled so that it hardly counts towards the norm.
    system = np.vstack([np.vstack([inside, outside]).T * signs, 10 * signs, np.abs(signs)])
    wanted = np.eye(len(system))[-1]
    try:
        shares, distance = nnls(system, wanted)
    except RuntimeError:  # out of iterations
        return None
    if distance < _NARROWEST:
        return None
    plane = system[:-1] @ shares / distance**2
    plane[-1] *= 10
    return np.asarray(plane)
