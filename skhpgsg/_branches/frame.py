"""The map between the box and the cube on which branch models work."""

from typing import NamedTuple

import numpy as np

from .._core.jit import Array


class Frame(NamedTuple):
    """The inputs that are not fixed, and the range of each that maps to [-1, 1]."""

    axes: Array
    centre: Array
    radius: Array

    @classmethod
    def around(cls, low: Array, high: Array, points: Array) -> "Frame":
        """Return the least frame that holds a box and some points."""
        axes, corners = np.flatnonzero(low < high), np.vstack([low, high, points])
        low, high = corners.min(axis=0)[axes], corners.max(axis=0)[axes]
        return cls(axes, low / 2 + high / 2, np.maximum(high / 2 - low / 2, 5e-324))

    def from_unit(self, unit: Array, base: Array) -> Array:
        """`base` is a point that has the fixed inputs."""
        points = np.tile(base, (len(unit), 1))
        points[:, self.axes] = self.centre + self.radius * unit
        return points

    def to_unit(self, points: Array) -> Array:
        # Column by column in memory: NumPy is slow along a short axis.
        unit = (points.T[self.axes].T - self.centre) / self.radius
        return np.asarray(np.minimum(np.maximum(unit, -1, out=unit), 1, out=unit))
