"""The rows that the user had before the fit. Most serve as probes, and some are knots."""

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from ..._core.budget import Steps
from ..._core.jit import Array
from ..._core.ledger import row_keys
from ..._core.norms import rms
from ..._core.probes import Probes
from ..._grid.placement import knots_among
from ..._grid.tree import coordinates
from ..builder import Builder
from ..table import knot_hashes
from .roughness import HAIR, Sample

_MAX_PROBES = 4096  # the grid is evaluated at each after every batch
_MAX_WEIGHT = 3.0  # times a row's even share, so that none speaks for a region that has no rows
_FALSE_ROWS = 6  # so many more false rows than true ones, and none is believed


class Known:
    """The known rows that are probes are the first of `probes`."""

    def __init__(self, builder: Builder, probes: Probes, sample: Sample) -> None:
        self._builder, self._probes, self._sample = builder, probes, sample
        self.hashes = np.empty(0, np.int64)  # of the rows that are knots
        self.disbelieved = np.empty(0, np.int64)
        self._weights = np.empty(0)
        self._confirmed: set[int] = set()

    def take_in(self, first: Array) -> Array:
        """Return the rows that can join the `first` knots at once, and make the others probes.

        A knot waits for the ranking unless a line of parents ties it to the first ones: on its own
        it would be a spike.
        """
        builder, box, table = self._builder, self._builder.box, self._builder.table
        points, values = builder.budget.known_rows()
        if len(points) == 0:
            return first[:0]
        factors = knots_among(box, points, builder.settings.q_max)
        self.hashes, knots = (
            knot_hashes(factors),
            builder.by_level(np.unique(table.insert(factors))),
        )
        table.link()
        columns, tied = table.columns, np.zeros(table.size + 1, bool)  # the last is for parent -1
        tied[first] = True
        for level in np.split(knots, np.flatnonzero(np.diff(columns.level_sums[knots])) + 1):
            tied[level] |= (tied[columns.parents[level]] & (columns.factors[level] != 0)).any(
                axis=1
            )
        knots = knots[tied[knots]]

        taken = set(row_keys(box.to_user(coordinates(columns.factors[knots], box.n_inputs))))
        rows = np.flatnonzero(
            ~np.isnan(values[:, 0]) & [key not in taken for key in row_keys(points)]
        )
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_PROBES)).astype(np.int64)]
        if len(rows):
            self._probes.adopt(box.to_unit(points[rows]), values[rows])
            nearest = pairwise_distances_argmin(
                self._probes.anywhere(2 * len(rows)), self._probes.points
            )
            self._weights = np.minimum(np.bincount(nearest, minlength=len(rows)) / 2, _MAX_WEIGHT)
        return knots[~np.isin(knots, first)]

    def error(self, residuals: Array) -> Array:
        """Return the RMS error at the rows, each weighed by the region that is nearest to it."""
        return rms(residuals[: len(self._weights)] * np.sqrt(self._weights)[:, None])

    def confirm(self, probe: int, residual: Array) -> Steps[bool]:
        """Say if a probe is to be believed. A known row is, if f agrees with it a hair away.

        Refinement would chase a row of some other function for ever.
        """
        if probe >= len(self._weights) or probe in self._confirmed:
            return True
        beside = yield from self._sample(self._probes.points[[probe]] * (1 - HAIR))
        if self._builder.budget.exhausted:
            return True
        gap, miss = self._builder.thresholds.magnitudes(
            np.vstack([beside - self._probes.values[probe], residual])
        )
        if gap <= miss / 2 and not np.isnan(beside).any():
            self._confirmed.add(probe)
            return True
        self.disbelieved = np.append(self.disbelieved, probe)
        if len(self.disbelieved) >= _FALSE_ROWS + len(self._confirmed):
            self.disbelieved = np.arange(len(self._weights))
        return False
