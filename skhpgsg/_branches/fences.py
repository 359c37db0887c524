"""Keep a branch out of a part of the box where it would win again, but f does not follow it.

A product of two ramps is the simplest example: its formula is positive in two opposite quadrants,
and holds in one. Beyond a plane that parts the branch's rows from those against it, a ramp pushes
the branch back. It is zero at the branch's own rows, so the process needs no change.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._core.jit import Array

_MAX_FENCES = 3  # of one branch
_PER_FENCE = 8.0  # nats, besides those for its place
_REGROUPINGS = 3
_NARROWEST = 2e-7  # margin that doubles can place
_BAND = 0.1  # on either side of a fence, whose points stand in for its margin
_JUMP, _ALONG_AN_AXIS = 20.0, 0.99  # a slope in deviations of f per half width, and a cosine


class Fences(NamedTuple):
    """A plane's level is at most -1 at its branch's rows, and at least 1 at those kept out."""

    branches: Array
    planes: Array  # (n_fences, n_inputs + 1), the constant last
    pushes: Array  # what is added to the branch, per unit of a positive level

    @property
    def charge(self) -> float:
        """About minus the log probability of planes that part the rows so."""
        return float((_PER_FENCE + self.planes.shape[1] * np.log1p(self._norms)).sum())

    @property
    def make_a_jump_along_an_axis(self) -> bool:
        steepest, norms = np.abs(self.planes[:, :-1]).max(axis=1), self._norms
        return bool(
            ((np.abs(self.pushes) * norms > _JUMP) & (steepest > _ALONG_AN_AXIS * norms)).any()
        )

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
        for fence in narrow:
            squeeze = 1 / (norms[fence] * _BAND)
            near = np.abs(levels[fence]) * squeeze < 1
            steps = (squeeze - 1) * levels[fence, near] / norms[fence] ** 2
            moved = points[near] + steps[:, None] * self.planes[fence, :-1]
            inside = (np.abs(moved) < 1).all(axis=1)
            all_points.append(moved[inside])
            all_weights.append(squeeze * weights[near][inside])
        return np.vstack(all_points), np.concatenate(all_weights)

    def levels(self, points: Array) -> Array:
        return np.asarray(self.planes[:, :-1] @ points.T + self.planes[:, -1:])

    def shifts(self, points: Array, n_pieces: int) -> Array:
        """Return what is added to each piece at the points."""
        shifts = np.zeros((n_pieces, len(points)))
        np.add.at(shifts, self.branches, self.pushes[:, None] * np.maximum(self.levels(points), 0))
        return shifts


def fence_off(own: Array, against: Array, leads: Array, gains: Array) -> list[tuple[Array, float]]:
    """Return planes and slopes that take back a branch's `leads` at the points `against` it.

    `own` are its rows, and `gains` the nats that each point would spare.
    """
    found: list[tuple[Array, float]] = []
    gains, terms = gains.copy(), np.column_stack([against, np.ones(len(against))])
    while len(found) < _MAX_FENCES and gains.sum() > _PER_FENCE:
        group, plane = np.arange(len(gains)) == gains.argmax(), None
        for _ in range(_REGROUPINGS):
            if (wider := _parting_plane(own, against[group])) is None:
                break
            plane, n_before = wider, group.sum()
            if (group := (terms @ plane > -1) & (gains > 0)).sum() == n_before:
                break
        if plane is None:
            break
        out = terms @ plane > 0.99
        if gains[out].sum() < Fences(np.zeros(1), plane[None], np.zeros(1)).charge:
            break
        found.append((plane, 2 * float((leads[out] / (terms[out] @ plane)).max())))
        gains[out] = 0
    return found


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
