"""Find the strongest kink along one axis, and check that it is the same on another line.

Positions are on [-1, 1]. Bisection keeps the samples on knots, which a grid can then reuse.
"""

from collections.abc import Generator, Iterable
from typing import TypeVar

import numpy as np
from numpy.polynomial import Polynomial

from ..._core.jit import Array

T = TypeVar("T")
Search = Generator[Array, Array, T]  # yields points of the unit box, and is sent f there

_FAINT = 1e-3  # a change of slope, in spreads, that is not worth a breakpoint
_JUMP_WIDTH, _KINK_WIDTH, _LEAST_WIDTH = 2.0**-5, 2.0**-8, 2.0**-16
_CHECK_STEP, _POLISH_STEPS = 1e-4, (1e-4, 1e-6)
_NEAR_EDGE = 1 - 2.0**-7  # between coarse samples, a kink near an edge hardly shows
_MAX_STEPS, _MAX_REJECTED = 60, 2


class Line:
    """Samples of f through `anchor` along `axis`, in multiples of each output's spread."""

    def __init__(self, anchor: Array, axis: int) -> None:
        self.anchor, self.axis = anchor, axis
        self.x, self.y = np.empty(0), np.empty((0, 1))

    def sample(self, positions: Iterable[float]) -> Search[bool]:
        """Add samples, and return whether f worked at all of them."""
        x = np.setdiff1d(list(positions), self.x)
        points = np.tile(self.anchor, (len(x), 1))
        points[:, self.axis] = x
        if len(x) == 0:
            return True
        y = yield points
        worked = ~np.isnan(y).any(axis=1)
        x, y = np.append(self.x, x[worked]), np.vstack([self.y.reshape(-1, y.shape[1]), y[worked]])
        self.x, self.y = np.sort(x), y[np.argsort(x)]
        return bool(worked.all())

    def bends(self) -> Array:
        """Return the change of slope at each inner sample."""
        return np.diff(np.diff(self.y, axis=0) / np.diff(self.x)[:, None], axis=0)

    def excess_bends(self) -> Array:
        """Return (n_cells, 2, n_outputs): the bend at each cell's ends that no smooth f explains.

        The curvature is taken from beyond the cell: from one side, the other, or a line through
        both, whichever explains the most. For a kink in the cell the two add up to its strength.
        """
        x, bends = self.x, self.bends()
        reach, places = (x[2:] - x[:-2])[:, None] / 2, (x[2:] + x[1:-1] + x[:-2]) / 3
        curvatures = bends / reach
        excess = np.zeros((len(x) - 1, 2, bends.shape[1]))
        for cell in range(len(excess)):
            ends = [end for end in (cell - 1, cell) if 0 <= end < len(bends)]
            beyond = (cell - 2, cell + 1, cell - 3, cell + 2)
            one, other = [each for each in beyond if 0 <= each < len(bends)][:2]
            between = ((places[ends] - places[one]) / (places[other] - places[one]))[:, None]
            options = [
                bends[ends]
                - reach[ends] * (curvatures[one] + share * (curvatures[other] - curvatures[one]))
                for share in (0, 1, between)
            ]
            excess[cell, : len(ends)] = min(options, key=lambda rest: np.abs(rest).sum())
        return excess

    def crossing(self, cell: int, output: int, count: int) -> float | None:
        """Return where the polynomials through `count` samples on each side meet in a cell."""
        start, width = self.x[cell], self.x[cell + 1] - self.x[cell]
        t, y = (self.x - start) / width, self.y[:, output] - self.y[cell, output]
        sides = slice(max(cell + 1 - count, 0), cell + 1), slice(cell + 1, cell + 1 + count)
        left, right = (
            Polynomial(np.linalg.solve(np.vander(t[s], increasing=True), y[s])) for s in sides
        )
        gap, place = left - right, 0.5
        for _ in range(8):
            slope = gap.deriv()(place)
            if slope == 0:
                return None
            place -= gap(place) / slope
        return float(start + width * place) if -0.5 < place < 1.5 else None


def find_kink(
    line: Line, other_anchors: Array, noise: Array, patience: int
) -> Search[float | None]:
    """Bisect the least smooth cell until it proves smooth, a jump, or a kink.

    `patience` is the number of bisections that may turn out to have hit smooth parts.
    """
    yield from line.sample([*np.linspace(-1, 1, 9), -_NEAR_EDGE, _NEAR_EDGE])
    rejected: list[float] = []
    previous, last_start, last_stop = 0.0, -1.0, 1.0
    for _ in range(_MAX_STEPS):
        if len(line.x) < 7:
            return None
        excess, widths = line.excess_bends(), np.diff(line.x)
        strengths = np.abs(excess).sum(axis=1)
        for place in rejected:
            near = int(np.searchsorted(line.x, place))
            strengths[max(near - 3, 0) : near + 2] = 0
        cell, output = map(int, np.unravel_index(strengths.argmax(), strengths.shape))
        # A bend belongs to two cells, and may come from inside the wider one.
        for beside in (cell - 1, cell + 1):
            is_wider = 0 <= beside < len(widths) and widths[beside] > 1.5 * widths[cell]
            if is_wider and strengths[beside, output] > 0.8 * strengths[cell, output]:
                cell = beside
                break
        strength, width = strengths[cell, output], widths[cell]
        # A kink stays where it was, and as strong. Anything else shows the last cell was smooth.
        start, stop = line.x[cell : cell + 2]
        patience -= strength < 0.7 * previous or stop < last_start or start > last_stop
        previous, last_start, last_stop = strength, start, stop
        is_jump = width <= _JUMP_WIDTH and abs(excess[cell, :, output].sum()) < strength / 4
        if strength < _FAINT or patience < 0 or is_jump or width < _LEAST_WIDTH:
            return None

        if width > _KINK_WIDTH or not 2 <= cell < len(widths) - 2:
            if not (yield from line.sample([_knot_between(start, stop)])):
                return None
            continue
        guess = line.crossing(cell, output, 3)
        if guess is not None and (
            yield from _holds_elsewhere(line.axis, guess, other_anchors, noise)
        ):
            return (yield from _polish(line, guess, output, noise[output] / strength))
        rejected.append(start + width / 2)
        previous = 0.0
        if len(rejected) == _MAX_REJECTED:
            break
    return None


def _knot_between(left: float, right: float) -> float:
    """Return the coarsest knot strictly between two others."""
    spacing = 1.0
    while (knot := (np.floor(left / spacing) + 1) * spacing) >= right:
        spacing /= 2
    return float(knot)


def _holds_elsewhere(axis: int, place: float, anchors: Array, noise: Array) -> Search[bool]:
    """Look for a kink at the same place on a parallel line where f is not flat."""
    step = min(_CHECK_STEP, (1 - abs(place)) / 3)
    for anchor in anchors:
        line = Line(anchor, axis)
        worked = yield from line.sample(place + step * np.arange(-2, 3))
        if worked and (np.ptp(line.y, axis=0) > noise).any():
            before, at, after = np.abs(line.bends())
            return bool((at > 4 * np.maximum(np.maximum(before, after), noise / step)).any())
    return False


def _polish(line: Line, place: float, output: int, resolution: float) -> Search[float]:
    """Sharpen the place with samples close to it, as far as rounding allows."""
    for step in _POLISH_STEPS:
        if step < 10 * resolution or abs(place) + step >= 1:
            break
        if not (yield from line.sample([place - step, place + step])):
            break
        keep = np.abs(line.x - place) > step / 2  # a closer sample could lie on either side
        line.x, line.y = line.x[keep], line.y[keep]
        better = line.crossing(int(np.searchsorted(line.x, place)) - 1, output, 3)
        if better is None:
            break
        place = better
    return place
