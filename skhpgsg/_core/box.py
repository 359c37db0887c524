"""The user's box and its map to [-1, 1]^d."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .jit import Array

_PAST_A_BREAKPOINT = 2e-3  # of the side: more clears a kink that is less well placed, and blurs


@dataclass(frozen=True, eq=False)
class Box:
    """Each input maps piecewise linearly: low to -1, its centre to 0 and high to 1.

    The centre is the input's breakpoint, or the midpoint where `breakpoints` holds NaN.
    An input with low == high maps to 0.

    `cdfs` says how much each place matters: a row per input, with its distribution function at
    evenly spaced points from low (0) to high (1). None stands for uniform inputs.
    """

    low: Array
    high: Array
    breakpoints: Array
    cdfs: Array | None = None

    @classmethod
    def without_breakpoints(cls, low: Array, high: Array) -> "Box":
        return cls(low, high, np.full(len(low), np.nan))

    @property
    def n_inputs(self) -> int:
        return len(self.low)

    @cached_property
    def centre(self) -> Array:
        midpoint = np.clip(self.low / 2 + self.high / 2, self.low, self.high)
        return np.where(np.isnan(self.breakpoints), midpoint, self.breakpoints)

    @cached_property
    def half_widths(self) -> tuple[Array, Array]:
        """The lengths below and above the centre."""
        centre = self.centre
        return centre - self.low, self.high - centre

    def side_weights(self) -> Array:
        """Return (n_inputs, 2): the root of each side's length over half the width."""
        sides = np.column_stack(self.half_widths)
        mapped = ~np.isnan(self.breakpoints)[:, None]
        return np.sqrt(
            np.divide(sides, sides.mean(axis=1, keepdims=True), np.ones_like(sides), where=mapped)
        )

    def steps_past_breakpoints(self, points: Array) -> Array:
        """Return a small step to the right at each entry that is a breakpoint, and 0 elsewhere."""
        return np.where(points == self.breakpoints, _PAST_A_BREAKPOINT * self.half_widths[1], 0)

    def quantiles(self, shares: Array) -> Array:
        """Map uniform points of [0, 1]^d to points of it that follow `cdfs`: 0 is low, 1 high."""
        if self.cdfs is None:
            return shares
        places = np.linspace(0, 1, self.cdfs.shape[1])
        pairs = zip(shares.T, self.cdfs, strict=True)
        return np.column_stack([np.interp(column, cdf, places) for column, cdf in pairs])

    def to_user(self, unit: Array) -> Array:
        """Map points of [-1, 1]^d into the box, which rounding never leaves."""
        points = np.where(unit < 0, *self.half_widths)
        points *= unit
        points += self.centre
        np.copyto(points, self.low, where=(unit == -1) | (points < self.low))
        np.copyto(points, self.high, where=(unit == 1) | (points > self.high))
        return points

    def to_unit(self, points: Array) -> Array:
        """Map points to [-1, 1]^d, clipping those outside the box."""
        offset = np.clip(points, self.low, self.high) - self.centre
        half = np.where(offset < 0, *self.half_widths)
        return np.divide(offset, half, out=np.zeros_like(offset), where=half > 0)
