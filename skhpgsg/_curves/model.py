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
from .._core.norms import rms, typical_size
from .basis import Block, Expansion, left_vectors, thin_svd
from .ensemble import Ensemble
from .sections import section_variances, sections_of
from .trend import Decoder, Trend
from .uncertainty import Uncertainty

_TOLERANCE = 0.15  # of an output's error: more shortens the basis, and misses the rows by more
_NEGLIGIBLE, _GAIN = 1e-3, 1.25  # of an output's deviation; a factor on its error
_SMEARED = 3.0  # a factor on the typical miss; interpolating mere noise costs about 1.5
_CHECKS = 128  # points beside the rows, at which the basis must hold
_OUTPUTS_AT_ONCE, _VALUES_IN_CACHE = 512, 1 << 18  # bound the working memory
_ROUNDING = 1e-13  # of an output's size


class CurveModel(NamedTuple):
    """All methods take points of the frame's [-1, 1]^d."""

    mean: Array
    scores: Expansion
    basis: Array
    trends: Sequence[tuple[Trend, Decoder]]
    uncertainty: Uncertainty
    slack: Array  # by output: what the cut may add to the error, in `unit`
    unit: Array  # by output; one number for all in an older dump

    @classmethod
    def of(cls, ensemble: Ensemble, errors: Array, outputs: Array) -> "CurveModel":
        """Return the model of some outputs. `errors` has every output's, apart from sections."""
        (centres, values, *_), unit = ensemble.table, ensemble.unit
        slack = _TOLERANCE * errors / unit + _ROUNDING * np.abs(values).max(axis=0) + 1e-100
        slack = np.where(np.isin(np.arange(len(slack)), outputs), slack, np.inf)
        mean, blocks, trends = np.zeros(len(slack)), [], []
        spreads, dropped = values.std(axis=0), np.zeros(len(slack))
        for member, weights in zip(ensemble.members, ensemble.weights, strict=True):
            if not weights[outputs].any():
                continue
            expansion, left = ensemble.conditioned(member), ensemble.remainder(member)
            is_kept, middles = np.ones(len(slack), bool), np.median(left, axis=0)
            if member.trend is not None:
                is_kept = _needs_basis(expansion, left - middles, spreads)
            mean += weights * np.where(is_kept, expansion.mean, middles)
            dropped += weights * ~is_kept * np.minimum(left.std(axis=0), _NEGLIGIBLE * spreads)
            scales = weights / slack * is_kept
            blocks += [(each, scales[each.outputs]) for each in expansion.blocks]
            if member.trend is not None:
                decoder = member.trend.decoder.of_outputs(outputs, unit * weights)
                trends.append((member.trend, decoder))
        scores, basis = _merged(centres, blocks, len(slack))
        basis = np.ascontiguousarray(basis[:, outputs] * (unit * slack)[outputs])
        own = ensemble.uncertainty.of_outputs(outputs)
        slack = np.hypot(slack, dropped)[outputs]
        return cls((unit * mean)[outputs], scores, basis, trends, own, slack, unit[outputs])

    def gradient(self, points: Array) -> Array:
        """Return (n, n_inputs, n_outputs) slopes."""
        slopes = self.scores.gradient(points) @ self.basis
        for trend, decoder in self.trends:
            decoder.add(trend.gradient(points), slopes)
        return np.asarray(slopes)

    def deviation(self, points: Array) -> Array:
        scaled = (
            (trend, own._replace(shares=own.shares / self.unit)) for trend, own in self.trends
        )
        variances = self.uncertainty.variances(points) + section_variances(
            sections_of(scaled), points
        )
        return np.asarray(self.unit * np.sqrt(variances + self.slack**2))


class Synthesis(NamedTuple):
    """A model's values among all outputs, with 0 at the others, in the fewest passes over them."""

    scores: Expansion
    dense: Sequence[tuple[Trend, Decoder]]
    matrix: Array  # the basis, the decoders of the dense trends, and the mean
    sparse: Sequence[tuple[Trend, Decoder]]

    @classmethod
    def of(cls, model: CurveModel, outputs: Array, n_outputs: int) -> "Synthesis":
        def widened(table: Array) -> Array:
            wide = np.zeros((len(table), n_outputs), table.dtype)
            wide[:, outputs] = table
            return wide

        dense = [each for each in model.trends if each[1].is_dense]
        matrix = np.vstack([model.basis, *(decoder.shares for _, decoder in dense), model.mean])
        sparse = [
            (trend, Decoder(widened(decoder.columns.astype(np.uint32)), widened(decoder.shares)))
            for trend, decoder in model.trends
            if not decoder.is_dense
        ]
        return cls(model.scores, dense, widened(matrix), sparse)

    def write(self, points: Array, out: Array) -> None:
        dense = [trend.predict(points)[:, : len(own.shares)] for trend, own in self.dense]
        factors = np.column_stack([self.scores.predict(points), *dense, np.ones(len(points))])
        spread = [(trend.predict(points), decoder) for trend, decoder in self.sparse]
        step = 1 + _VALUES_IN_CACHE // out.shape[1]
        for rows in (slice(first, first + step) for first in range(0, len(out), step)):
            np.matmul(factors[rows], self.matrix, out=out[rows])
            for values, decoder in spread:
                decoder.add(values[rows], out[rows])


def _needs_basis(expansion: Expansion, left: Array, spreads: Array) -> Array:
    """Mark the outputs at which what a trend has `left` is notable or can be foreseen.

    Kinks that are cut off between knots leave neither, and yet would take a vector for each row.
    A few rows on the wrong side of a jump leave much, which a basis would only smear over the rest.
    """
    sizes, misses = left.std(axis=0), expansion.leave_one_out()
    is_smeared = typical_size(misses, 0) > _SMEARED * typical_size(left, 0)
    is_notable = (sizes >= _NEGLIGIBLE * spreads) & ~is_smeared
    return np.asarray(is_notable | (sizes > _GAIN * rms(misses)))


def _merged(
    centres: Array, scaled_blocks: list[tuple[Block, Array]], n_outputs: int
) -> tuple[Expansion, Array]:
    """Return scores and a basis whose product has an RMS error of about 1 in each output.

    Each block comes with a factor on each of its outputs.
    """
    checks = 2 * qmc.Sobol(centres.shape[1], rng=0).random(_CHECKS) - 1
    points = np.vstack([centres, checks])
    table = np.zeros((len(points), n_outputs))
    for (kernel, alpha, own, outputs), scales in scaled_blocks:
        scores = kernel.between(points, centres) @ alpha
        for part in _slices(len(outputs)):
            table[:, outputs[part]] += scores @ own[:, part] * scales[part]
    vectors = left_vectors(table)
    vectors = vectors[:, : _rank(vectors.T, table, len(points))]
    basis = np.linalg.qr((vectors.T @ table).T)[0].T
    blocks, everywhere = [], np.arange(len(basis))
    for (kernel, alpha, own, outputs), scales in scaled_blocks:
        alpha = alpha @ (own @ (basis[:, outputs] * scales).T)
        scores = kernel.between(points, centres) @ alpha
        directions = thin_svd(scores)[2]
        sizes = np.linalg.norm(scores @ directions.T, axis=0) * np.sqrt(len(scaled_blocks))
        if rank := _rank(sizes[:, None] * directions, basis, len(points)):
            blocks.append(Block(kernel, alpha @ directions[:rank].T, directions[:rank], everywhere))
    return Expansion(centres, np.zeros(len(basis)), blocks), basis


def _rank(left: Array, right: Array, n_points: int) -> int:
    """Return how many leading rows of left @ right leave an RMS of at most 1 in every column."""
    tails = (
        np.cumsum((left[::-1] @ right[:, part]) ** 2, axis=0).max(axis=1, initial=0)
        for part in _slices(right.shape[1])
    )
    return max(int(np.count_nonzero(each > n_points)) for each in tails)


def _slices(n_outputs: int) -> list[slice]:
    return [
        slice(first, first + _OUTPUTS_AT_ONCE) for first in range(0, n_outputs, _OUTPUTS_AT_ONCE)
    ]
