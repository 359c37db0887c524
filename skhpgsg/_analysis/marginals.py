"""The distribution of one input in model coordinates, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._core.axes import Curve
from .._core.jit import Array

# A cell is halved until a straight cdf is this close, overall and as a share of the tail beyond.
_TOLERANCE, _TAIL_TOLERANCE, _ROUNDING = 2e-6, 2e-4, 1e-14
_FIRST_CELLS, _MAX_HALVINGS = 256, 44
_MAX_NODES = 20_000  # a cdf that is itself inexact would never agree


@dataclass(frozen=True, eq=False)
class Density:
    """A continuous distribution, by its cdf at increasing nodes: from 0 at the first to 1."""

    nodes: Array
    shares: Array

    @classmethod
    def tabulate(cls, distribution: Any, curve: Curve, low: float, high: float) -> "Density":
        """Truncate a distribution in the user's units to a range of model coordinates."""

        def cdf(nodes: Array) -> Array:
            return np.asarray(distribution.cdf(curve.to_user(nodes)), dtype=np.float64)

        nodes = np.linspace(low, high, _FIRST_CELLS + 1)
        shares = cdf(nodes)
        first, last = shares[[0, -1]]
        cells = np.arange(_FIRST_CELLS)
        for _ in range(_MAX_HALVINGS):
            if len(cells) == 0 or len(nodes) > _MAX_NODES:
                break
            middles = nodes[cells] / 2 + nodes[cells + 1] / 2
            below, middle, above = shares[cells], cdf(middles), shares[cells + 1]
            tail = np.minimum(above - first, last - below)
            allowed = np.minimum(_TOLERANCE * (last - first), _TAIL_TOLERANCE * tail) + _ROUNDING
            # Halving a cell quarters its error. A peak in its very middle shows only by its mass.
            coarse = np.abs((below + above) / 2 - middle) > 4 * allowed
            coarse |= above - below > 4 * (last - first) / _FIRST_CELLS
            nodes = np.insert(nodes, cells + 1, middles)
            shares = np.insert(shares, cells + 1, middle)
            cells = ((cells + np.arange(len(cells)))[coarse, None] + [0, 1]).ravel()
        nodes, distinct = np.unique(nodes, return_index=True)
        shares = np.maximum.accumulate(shares[distinct]) - first
        return cls(nodes, shares / shares[-1])

    def cdf(self, u: Array) -> Array:
        return self._spline(self._scaled(u))

    def pdf(self, u: Array) -> Array:
        return self._spline(self._scaled(u), 1) / (self.nodes[-1] - self.nodes[0])

    def quantiles(self, shares: Array) -> Array:
        return np.interp(shares, self.shares, self.nodes)

    @cached_property
    def _spline(self) -> PchipInterpolator:
        places, distinct = np.unique(self._scaled(self.nodes), return_index=True)
        with np.errstate(over="ignore"):  # it takes the reciprocal of a vanishing slope
            return PchipInterpolator(places, self.shares[distinct])

    def _scaled(self, u: Array) -> Array:
        return (u - self.nodes[0]) / (self.nodes[-1] - self.nodes[0])


@dataclass(frozen=True, eq=False)
class Atoms:
    """A discrete distribution: increasing places, with weights that sum to 1."""

    places: Array
    weights: Array

    def quantiles(self, shares: Array) -> Array:
        return self.places[np.searchsorted(np.cumsum(self.weights)[:-1], shares)]
