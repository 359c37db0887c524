"""The map between the user's units and the coordinates in which a model works."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import boxcox, inv_boxcox

from .box import Box
from .jit import Array
from .levels import Levels


class Curve(NamedTuple):
    """An increasing map of one input. With t = (x - origin) / scale, the kinds are

    "linear"  x itself
    "log"     log(t) for a scale of 1, and -log(t) for -1
    "asinh"   asinh(t), which is linear at the origin and logarithmic on both sides
    """

    kind: str = "linear"
    origin: float = 0.0
    scale: float = 1.0

    def to_model(self, x: Array) -> Array:
        if self.kind == "linear":
            return x
        t = (x - self.origin) / self.scale
        if self.kind == "log":
            return self.scale * _log(t)
        return np.sign(t) * _log(np.abs(t) + np.hypot(t, 1))

    def to_user(self, u: Array) -> Array:
        if self.kind == "linear":
            return u
        t = _exp(self.scale * u) if self.kind == "log" else (_exp(u) - _exp(-u)) / 2
        return self.origin + self.scale * t

    def stretch(self, x: Array) -> Array:
        """Return the user's units per unit of the model."""
        if self.kind == "linear":
            return np.ones_like(x)
        return np.hypot(x - self.origin, self.scale if self.kind == "asinh" else 0)


# numpy's own differ in the last bit between processors, and a paid point is known by its bits.
def _log(x: Array) -> Array:
    return boxcox(x, 0.0)


def _exp(x: Array) -> Array:
    return inv_boxcox(x, 0.0)


@dataclass(frozen=True, eq=False)
class Axes:
    """The bounds and the given breakpoints in the user's units, and the curve of each input.

    For an input with `levels`, the user's unit is a level's code, and the model's its position.
    """

    low: Array
    high: Array
    breakpoints: Array
    curves: tuple[Curve, ...]
    levels: dict[int, Levels] = field(default_factory=dict)

    @classmethod
    def linear(cls, box: Box) -> "Axes":
        return cls(box.low, box.high, box.breakpoints, (Curve(),) * box.n_inputs)

    @cached_property
    def curved(self) -> list[int]:
        """The inputs whose model coordinates are not the user's."""
        curves = enumerate(self.curves)
        return [axis for axis, curve in curves if curve.kind != "linear" or axis in self.levels]

    @cached_property
    def box(self) -> Box:
        """The bounds and the breakpoints in model coordinates."""
        ranges = self.to_model(np.array([self.low, self.high, self.breakpoints]))
        for axis, levels in self.levels.items():
            ranges[:, axis] = np.array([-1, 1, np.nan]) * (len(levels) > 1)
        return Box(ranges[0], ranges[1], ranges[2], levels=self.levels)

    def to_model(self, points: Array) -> Array:
        """Map finite points. Those beyond the origin of a logarithm become NaN."""
        if not self.curved:
            return points
        mapped = np.array(points)
        for axis in self.curved:
            mapped[:, axis] = self.curves[axis].to_model(points[:, axis])
        for axis, levels in self.levels.items():
            mapped[:, axis] = levels.positions[levels.find(points[:, axis])]
        return mapped

    def clipped_to_model(self, points: Array) -> Array:
        """Map points for a model that clips them to its box."""
        return self.to_model(points.clip(self.low, self.high)) if self.curved else points

    def to_user(self, points: Array) -> Array:
        """Map points of the box. Bounds and breakpoints come back exactly as they were given."""
        if not self.curved:
            return points
        mapped, box = np.array(points), self.box
        for axis in self.curved:
            u, low, high = points[:, axis], self.low[axis], self.high[axis]
            mapped[:, axis] = np.select(
                [u == box.low[axis], u == box.high[axis], u == box.breakpoints[axis]],
                [low, high, self.breakpoints[axis]],
                self.curves[axis].to_user(u).clip(low, high),
            )
        for axis, levels in self.levels.items():
            mapped[:, axis] = levels.codes[levels.at(points[:, axis])]
        return mapped

    def stretch(self, points: Array) -> Array:
        """Return the user's units per unit of the model, at each entry of the user's points."""
        stretch, inside = np.ones(points.shape), points.clip(self.low, self.high)
        for axis in self.curved:
            stretch[:, axis] = self.curves[axis].stretch(inside[:, axis])
        return stretch

    def widths(self, points: Array) -> Array:
        """Return each input's range in the user's units, as it is stretched at each point."""
        widths = (self.box.high - self.box.low) * self.stretch(points)
        widths[:, list(self.levels)] = (self.high - self.low)[list(self.levels)]
        return widths

    def are_on_levels(self, points: Array) -> Array:
        """Say of each entry of the user's points whether it is a level, if its input has any."""
        marks = np.ones(points.shape, bool)
        for axis, levels in self.levels.items():
            marks[:, axis] = np.isin(points[:, axis], levels.codes)
        return marks

    def holds(self, points: Array, margin: float = 0.0) -> Array:
        """Say which of the user's points lie in the box, widened by a share of its model width."""
        low, high, holds = self.low, self.high, self.are_on_levels(points).all(axis=1)
        if margin:
            slack = margin * (self.box.high - self.box.low)
            points, low, high = self.to_model(points), self.box.low - slack, self.box.high + slack
        return np.asarray(holds & ((low <= points) & (points <= high)).all(axis=1))
