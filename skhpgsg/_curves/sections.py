"""The errors that a trend of branch models foresees, in places that most new rows miss.

An anchor knows the margin of a jump from its gates. A sheet has weight only where it is nearly
exact, so all its error lies in such places, as where a branch is extrapolated into a corner. With
g_s(x) that deviation in section s, and r_sj the section's share in output j,

    variance_j(x) = sum_s r_sj g_s(x)^2.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._branches.acquisition import choose_points
from .._branches.model import BranchModel
from .._branches.structure.gates import focused
from .._core.jit import Array
from .kinks import Anchors, Sheet
from .trend import Decoder, Trend

_POSITIONS = 8  # of a sheet. A jump that moves along the curve is one that every row meets.


class Section(NamedTuple):
    """A branch model at one position of the curve. Points are those of the frame."""

    model: BranchModel
    position: tuple[float, ...]  # the last input of a sheet; an anchor has none
    shares: Array  # r, by output

    def variances(self, points: Array) -> Array:
        """Return g^2."""
        deviation = self.model.typical_deviation if self.position else self.model.jump_deviation
        return deviation(self._with_position(points)) ** 2

    def focused(self, points: Array, weights: Array, is_free: Array) -> tuple[Array, Array]:
        """Return a quadrature that resolves the margins."""
        is_free = np.pad(is_free, (0, len(self.position)))
        dense, weights = focused(
            self.model.lead.gates, self._with_position(points), weights, is_free
        )
        return dense[:, : points.shape[1]], weights

    def mean_variances(self, points: Array, weights: Array, is_free: Array) -> Array:
        """Return the mean of r g^2, by output."""
        points, weights = self.focused(points, weights, is_free)
        return np.asarray(weights @ self.variances(points) * self.shares)

    def best_points(
        self, pool: Array, weights: Array, coming: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return the numbers of the pool's points that lower its variance most."""
        prediction = self.model.prediction(self._with_position(np.vstack([pool, coming])))
        return choose_points(self.model, prediction, weights, count, rng)

    def _with_position(self, points: Array) -> Array:
        return np.column_stack([points, np.tile(self.position, (len(points), 1))])


def sections_of(trends: Iterable[tuple[Trend, Decoder]]) -> list[Section]:
    """Each trend comes with a decoder that includes its weights."""
    sections: list[Section] = []
    for trend, decoder in trends:
        if isinstance(trend, Anchors):
            pairs = zip(trend.models, decoder.shares, strict=True)
            sections += [
                Section(model, (), shares**2) for model, shares in pairs if model.lead.gates
            ]
        elif isinstance(trend, Sheet):
            positions = np.linspace(-1, 1, _POSITIONS)
            hats = np.array([np.interp(trend.knots, positions, row) for row in np.eye(_POSITIONS)])
            shares = decoder.add(hats, np.zeros((_POSITIONS, decoder.shares.shape[1])))
            places = zip(positions, shares * shares.sum(axis=0), strict=True)
            sections += [Section(trend.model, (position,), own) for position, own in places]
    return [each for each in sections if each.shares.any()]


def section_variances(sections: list[Section], points: Array) -> Array | float:
    """Return (n, n_outputs) variances, or 0 without a section."""
    return sum((np.outer(each.variances(points), each.shares) for each in sections), 0.0)
