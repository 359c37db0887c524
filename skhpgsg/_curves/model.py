"""An ensemble, folded into one formula that is quick to evaluate.

    y(x) = mean + scores(x) @ basis + the sum over the trends of decoder(z(x))

The members' reduced bases become one, which is cut off well within each output's error. Their
weights go into that basis and into the decoders.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from .._core.jit import Array
from .basis import Block, Expansion, left_vectors
from .ensemble import Ensemble
from .trend import Decoder, Trend
from .uncertainty import Uncertainty

_TOLERANCE = 0.15  # of an output's error: more shortens the basis, and misses the rows by more
_CHECKS = 128  # points beside the rows, at which the basis must hold
_ROUNDING = 1e-13  # of an output's size


class CurveModel(NamedTuple):
    """All methods take points of the frame's [-1, 1]^d."""

    mean: Array
    scores: Expansion
    basis: Array
    trends: Sequence[tuple[Trend, Decoder]]
    uncertainty: Uncertainty
    slack: Array  # by output: what the cut may add to the error, in `unit`
    unit: float

    @classmethod
    def of(cls, ensemble: Ensemble, errors: Array, outputs: Array) -> "CurveModel":
        """Return the model of some outputs. `errors` has an RMS error for every output."""
        (centres, values, *_), unit = ensemble.table, ensemble.unit
        slack = _TOLERANCE * errors / unit + _ROUNDING * np.abs(values).max(axis=0) + 1e-100
        slack = np.where(np.isin(np.arange(len(slack)), outputs), slack, np.inf)
        mean, blocks, trends = np.zeros(len(slack)), [], []
        for member, weights in zip(ensemble.members, ensemble.weights, strict=True):
            if not weights[outputs].any():
                continue
            expansion, scales = ensemble.expansion(member), weights / slack
            mean += weights * expansion.mean
            blocks += [b._replace(basis=b.basis * scales[b.outputs]) for b in expansion.blocks]
            if member.trend is not None:
                decoder = member.trend.decoder.of_outputs(outputs, unit * weights)
                trends.append((member.trend, decoder))
        scores, basis = _merged(Expansion(centres, np.zeros(len(slack)), blocks))
        basis = np.ascontiguousarray(basis[:, outputs] * (unit * slack[outputs]))
        whole = ensemble.uncertainty
        own = whole._replace(squares=whole.squares[:, outputs], levels=whole.levels[outputs])
        return cls(unit * mean[outputs], scores, basis, trends, own, slack[outputs], unit)

    def predict(self, points: Array) -> Array:
        values = self.scores.predict(points) @ self.basis
        values += self.mean
        for trend, decoder in self.trends:
            decoder.add(trend.predict(points), values)
        return np.asarray(values)

    def gradient(self, points: Array) -> Array:
        """Return (n, n_inputs, n_outputs) slopes."""
        slopes = self.scores.gradient(points) @ self.basis
        for trend, decoder in self.trends:
            decoder.add(trend.gradient(points), slopes)
        return np.asarray(slopes)

    def deviation(self, points: Array) -> Array:
        return np.asarray(self.unit * np.sqrt(self.uncertainty.variances(points) + self.slack**2))


def _merged(whole: Expansion) -> tuple[Expansion, Array]:
    """Return scores and a basis whose product has an RMS error of about 1 in each output."""
    checks = 2 * qmc.Sobol(whole.centres.shape[1], rng=0).random(_CHECKS) - 1
    points = np.vstack([whole.centres, checks])
    table = whole.predict(points)
    basis = np.linalg.qr((_leading(table).T @ table).T)[0].T
    blocks, everywhere = [], np.arange(len(basis))
    for kernel, alpha, own, outputs in whole.blocks:
        alpha = alpha @ (own @ basis[:, outputs].T)
        scores = kernel.between(points, whole.centres) @ alpha
        directions = np.linalg.svd(scores, full_matrices=False)[2]
        sizes = np.linalg.norm(scores @ directions.T, axis=0) * np.sqrt(len(whole.blocks))
        if rank := _rank(sizes[:, None] * directions @ basis, len(points)):
            blocks.append(Block(kernel, alpha @ directions[:rank].T, directions[:rank], everywhere))
    return Expansion(whole.centres, np.zeros(len(basis)), blocks), basis


def _leading(table: Array) -> Array:
    vectors = left_vectors(table)
    return vectors[:, : _rank(vectors.T @ table, len(table))]


def _rank(components: Array, n_points: int) -> int:
    """Return how many leading components leave an RMS of at most 1 in every column."""
    tails = np.cumsum(components[::-1] ** 2, axis=0).max(axis=1, initial=0)
    return int(np.count_nonzero(tails > n_points))
