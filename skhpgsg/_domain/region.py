"""The region that a fit is about, and points that stand for it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import qmc

from .._core.box import Box
from .._core.jit import Array

_SOBOL_BITS = 22  # scrambling more is slow; random lower bits keep the points off the knots
_PATIENCE = 1 << 14  # points in a row that may be refused, before a sequence gives up
_STOCK = 64  # points that a sequence draws at a time, at least
_OVERHANG = 0.03  # of a side, pressed onto its face: a model is worst where it extrapolates
INSET = 1e-4  # of a side: many simulators fail on the face itself


@dataclass(frozen=True, eq=False)
class Region:
    """All in model coordinates."""

    box: Box
    _references: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def admits(self, points: Array) -> Array:
        """Say at which points of the box f may be called."""
        return np.ones(len(points), bool)

    def at(self, shares: Array) -> Array:
        """Map points of [0, 1]^d into the box."""
        box = self.box
        return np.asarray((box.low + shares * (box.high - box.low)).clip(box.low, box.high))

    def reference(self, count: int) -> tuple[Array, Array]:
        """Return a `pool` that is quick to get, and the same at each call."""
        if count not in self._references:
            shares = self.box.quantiles(np.random.default_rng(0).random((count, self.box.n_inputs)))
            self._references[count] = self.at(shares), np.full(count, 1 / count)
        return self._references[count]

    def pool(self, seed: list[int], count: int) -> tuple[Array, Array]:
        """Return points, with weights that make a sum over them a mean over the region."""
        box = self.box
        engine = qmc.Sobol(box.n_inputs, bits=_SOBOL_BITS, rng=np.random.default_rng(seed))
        shares = engine.random(count) + 0.5**_SOBOL_BITS / 2
        if box.cdfs is None:
            shares = (shares * (1 + 2 * _OVERHANG) - _OVERHANG).clip(INSET, 1 - INSET)
            return self.at(shares), np.full(count, 1 / count)
        # Drawn from the root of the density, so that the tails are there to choose from.
        roots = np.sqrt(np.diff(box.cdfs))
        cdfs = np.pad(roots.cumsum(axis=1), [(0, 0), (1, 0)]) / roots.sum(axis=1, keepdims=True)
        shares = replace(box, cdfs=cdfs).quantiles(shares)
        cells = np.minimum(shares * roots.shape[1], roots.shape[1] - 1).astype(np.int64)
        relative = roots / roots.max(axis=1, keepdims=True)
        weights = relative[np.arange(box.n_inputs), cells].prod(axis=1)
        return self.at(shares), weights / weights.sum()


class SpaceFilling:
    """A scrambled Sobol sequence that follows the inputs' distributions."""

    def __init__(self, box: Box, rng: np.random.Generator) -> None:
        self._box, self._rng = box, rng
        self._engine: qmc.Sobol | None = None  # it is slow to make, and a small fit needs none
        self._points = np.empty((0, box.n_inputs))

    def take(
        self, region: Region, first: int, count: int, is_new: Callable[[Array], Array]
    ) -> tuple[Array, int]:
        """Return the next new points of the region from number `first` on, and the number after."""
        size = count
        while True:
            self._extend(region, first + size)
            points = self._points[first : first + size]
            rows = np.flatnonzero(region.admits(points))
            rows = rows[is_new(points[rows])][:count]
            if len(rows) == count or size > _PATIENCE + rows.max(initial=0):
                return points[rows], first + int(rows.max(initial=-1)) + 1
            size *= 4

    def _extend(self, region: Region, count: int) -> None:
        while len(self._points) < count:
            self._engine = self._engine or qmc.Sobol(
                self._box.n_inputs, bits=_SOBOL_BITS, rng=self._rng
            )
            shares = self._engine.random(max(len(self._points), _STOCK))
            shares += self._rng.random(shares.shape) / 2**_SOBOL_BITS
            self._points = np.vstack([self._points, region.at(self._box.quantiles(shares))])
