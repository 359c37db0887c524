"""A finished branch model of one output: plain arrays that can be evaluated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.blas import one_blas_thread
from .._core.jit import Array
from . import evaluation
from .process.posterior import Conditioned
from .process.prior import EXACT, Functionals, Prior
from .process.transform import OutputTransform
from .process.trees import leaves
from .structure.gates import Gates
from .subset import subset_of_regressors
from .uncertainty import Prediction, Residuals, predict_with_variance

_NOISY = 0.3  # the noise's share of a typical row's variance
_DENSE = 12  # rows per orthant
_UNEXPLAINED = 0.25  # a residual, over the deviation, that so many rows should not leave
_LEAST_MARGIN = 1.25  # on a deviation: errors have heavier tails than the process expects
_ROWS_TO_MEET_ALL = 200  # rows
_SUBSET_TOLERANCE = 0.03  # of the mean residual
_ENTRIES_PER_CHUNK = 1 << 21  # bound the working memory of `deviation`


@dataclass(frozen=True, eq=False)
class BranchModel:
    """All methods take points of the frame's [-1, 1]^d."""

    prior: Prior
    transform: OutputTransform
    functionals: Functionals  # the rows, and then the inequalities on rival branches
    alpha: Array
    noise: Array  # the variance of each observation
    residuals: Residuals
    calibration: float = 1.0  # the errors met at fresh points, over the deviations foreseen
    error: float = np.inf  # the RMS error foreseen over the box, once it has been judged
    subset_alpha: Array | None = None  # see `finished`
    gates: Gates | None = None

    @property
    def n_rows(self) -> int:
        return len(self.residuals.sizes)

    @property
    def own_share(self) -> float:
        """The part of the error at a new row that is not that row's noise."""
        noise = self.noise[: self.n_rows] / self.residuals.variances
        return float(np.sqrt(np.clip(1 - noise.mean(), 0, 1)))

    @property
    def is_at_rounding(self) -> bool:
        """Whether it is as exact as rounding lets it be, on rows enough to have met any regime."""
        return self.n_rows >= _ROWS_TO_MEET_ALL and bool(
            np.abs(self.residuals.sizes).mean() < EXACT
        )

    @property
    def is_stalled(self) -> bool:
        """Whether more rows would help little: the model sees noise, or jumps."""
        noise_share = np.exp(self.prior.log_noise) / np.median(self.residuals.variances)
        is_dense = self.n_rows >= _DENSE * 2 ** len(self.prior.warps)
        unexplained = np.sqrt(np.mean(self.residuals.sizes**2))
        return bool(noise_share > _NOISY or (is_dense and unexplained > _UNEXPLAINED))

    def finished(self) -> "BranchModel":
        """Return a copy that predicts faster, and differs by a small part of its error."""
        if self.subset_alpha is not None:
            return self
        with one_blas_thread():
            subset_alpha = subset_of_regressors(
                self.prior, self.functionals, self.alpha, self._tolerance
            )
        return replace(self, subset_alpha=subset_alpha)

    def predict(self, points: Array) -> Array:
        return self.transform.values(self._evaluate(points, 0)[0])

    def labels(self, points: Array) -> Array:
        """Return the (n_trees, n) branches that hold."""
        return self._evaluate(points, len(self.prior.trees))[1].T

    def labels_given(self, points: Array, values: Array) -> Array:
        """Return those of new rows. Their values say on which side of the gates they lie."""
        if (gates := self.gates) is None:
            return self.labels(points)
        every_side = [
            replace(self, gates=gates._replace(planes=planes))
            for planes in (gates.planes, *gates.shifted())
        ]
        misses = [np.abs(each.predict(points) - values) for each in every_side]
        labels = np.array([each.labels(points) for each in every_side])
        return np.asarray(labels[np.argmin(misses, axis=0), :, np.arange(len(points))].T)

    def gradient(self, points: Array) -> Array:
        targets, labels = self._evaluate(points, len(self.prior.trees))
        slopes = np.zeros(points.shape)
        evaluation.differentiate(self._layout, *self._both_ways(points), labels, slopes)
        return slopes * self.transform.slopes(targets)[:, None]

    def regimes(self, points: Array) -> Array:
        """Number the combinations of branches."""
        regimes = np.zeros(len(points), np.int64)
        for tree, labels in zip(self.prior.trees, self.labels(points), strict=True):
            branches = np.sort(leaves(tree))
            regimes = len(branches) * regimes + np.searchsorted(branches, labels)
        return regimes

    def prediction(self, points: Array) -> Prediction:
        """Return what the process expects, before `calibration`."""
        slack = 0.0 if self.subset_alpha is None else self._tolerance
        return predict_with_variance(
            self._model, self.gates, self.transform, self.residuals, points, slack
        )

    def deviation(self, points: Array) -> Array:
        n_chunks = 1 + len(points) * self.functionals.loadings.size // _ENTRIES_PER_CHUNK
        with one_blas_thread():
            chunks = [self.prediction(each).deviations for each in np.array_split(points, n_chunks)]
        return max(self.calibration, _LEAST_MARGIN) * np.concatenate(chunks)

    @property
    def _tolerance(self) -> float:
        return _SUBSET_TOLERANCE * float(np.abs(self.residuals.sizes).mean()) * self.own_share

    @cached_property
    def _model(self) -> Conditioned:
        return Conditioned(self.prior, self.functionals, self.noise, alpha=self.alpha)

    @cached_property
    def _layout(self) -> evaluation.Layout:
        return evaluation.lay_out(
            self.prior, self.functionals, self.alpha, self.subset_alpha, self.gates
        )

    def _both_ways(self, points: Array) -> tuple[Array, Array]:
        """Return the points as they are, and warped: NumPy's logarithm is the faster one."""
        points, strengths = np.ascontiguousarray(points.T), self._layout.strengths[:, None]
        return points, np.log1p(points * strengths) / strengths

    def _evaluate(self, points: Array, n_trees: int) -> tuple[Array, Array]:
        targets, labels = np.empty(len(points)), np.empty((len(points), n_trees), np.int64)
        evaluation.evaluate(self._layout, *self._both_ways(points), targets, labels)
        return targets, labels
