"""A finished branch model of one output: plain arrays that can be evaluated."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.blas import one_blas_thread
from .._core.jit import Array
from . import evaluation
from .doubt import Outlook, Residuals, look_at
from .fences import Fences
from .joints import leaves
from .posterior import Conditioned
from .prior import EXACT, Prior, Sites
from .scales import Scale
from .thinning import thinned_weights

_NOISY = 0.3  # the noise's share of a typical row's variance
_DENSE = 12  # rows per orthant
_UNEXPLAINED = 0.25  # a residual, over the deviation, that so many rows should not leave
_LEAST_MARGIN = 1.25  # on a deviation: errors have heavier tails than the process expects
_AMPLE = 200  # rows
_THINNING = 0.03  # of the mean residual
_ENTRIES_PER_CHUNK = 1 << 21  # bound the working memory of `deviation`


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


@dataclass(frozen=True, eq=False)
class Surface:
    """All methods take points of the frame's [-1, 1]^d."""

    prior: Prior
    scale: Scale
    sites: Sites  # the rows, and then the limits on rival branches
    weights: Array
    noise: Array  # the variance of each observation
    residuals: Residuals
    caution: float = 1.0  # the errors met at fresh points, over the deviations foreseen
    error: float = np.inf  # the RMS error foreseen over the box, once it has been judged
    thinned: Array | None = None  # see `finished`
    fences: Fences | None = None

    @property
    def n_rows(self) -> int:
        return len(self.residuals.sizes)

    @property
    def own_share(self) -> float:
        """The part of the error at a new row that is not that row's noise."""
        noise = self.noise[: self.n_rows] / self.residuals.variances
        return float(np.sqrt(np.clip(1 - noise.mean(), 0, 1)))

    @property
    def is_spent(self) -> bool:
        """Whether it is as exact as rounding lets it be, on rows enough to have met any regime."""
        return self.n_rows >= _AMPLE and bool(np.abs(self.residuals.sizes).mean() < EXACT)

    @property
    def is_stalled(self) -> bool:
        """Whether more rows would help little: the model sees noise, or jumps."""
        noise_share = np.exp(self.prior.log_noise) / np.median(self.residuals.variances)
        is_dense = self.n_rows >= _DENSE * 2 ** len(self.prior.bends)
        unexplained = np.sqrt(np.mean(self.residuals.sizes**2))
        return bool(noise_share > _NOISY or (is_dense and unexplained > _UNEXPLAINED))

    def finished(self) -> "Surface":
        """Return a copy that predicts faster, and differs by a small part of its error."""
        if self.thinned is not None:
            return self
        with one_blas_thread():
            thinned = thinned_weights(self.prior, self.sites, self.weights, self._tolerance)
        return replace(self, thinned=thinned)

    def predict(self, points: Array) -> Array:
        return self.scale.values(self._evaluate(points, 0)[0])

    def labels(self, points: Array) -> Array:
        """Return the (n_trees, n) branches that hold."""
        return self._evaluate(points, len(self.prior.trees))[1].T

    def labels_given(self, points: Array, values: Array) -> Array:
        """Return those of new rows. Their values say on which side of the fences they lie."""
        if (fences := self.fences) is None:
            return self.labels(points)
        every_side = [
            replace(self, fences=fences._replace(planes=planes))
            for planes in (fences.planes, *fences.shifted())
        ]
        misses = [np.abs(each.predict(points) - values) for each in every_side]
        labels = np.array([each.labels(points) for each in every_side])
        return np.asarray(labels[np.argmin(misses, axis=0), :, np.arange(len(points))].T)

    def gradient(self, points: Array) -> Array:
        targets, labels = self._evaluate(points, len(self.prior.trees))
        slopes = np.zeros(points.shape)
        evaluation.differentiate(self._layout, *self._both_ways(points), labels, slopes)
        return slopes * self.scale.slopes(targets)[:, None]

    def regimes(self, points: Array) -> Array:
        """Number the combinations of branches."""
        regimes = np.zeros(len(points), np.int64)
        for tree, labels in zip(self.prior.trees, self.labels(points), strict=True):
            branches = np.sort(leaves(tree))
            regimes = len(branches) * regimes + np.searchsorted(branches, labels)
        return regimes

    def outlook(self, points: Array) -> Outlook:
        """Return what the process expects, before `caution`."""
        slack = 0.0 if self.thinned is None else self._tolerance
        return look_at(self._model, self.scale, self.residuals, points, slack)

    def deviation(self, points: Array) -> Array:
        n_chunks = 1 + len(points) * self.sites.loads.size // _ENTRIES_PER_CHUNK
        with one_blas_thread():
            chunks = [self.outlook(each).deviations for each in np.array_split(points, n_chunks)]
        return max(self.caution, _LEAST_MARGIN) * np.concatenate(chunks)

    def stored(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "prior": self.prior.stored(),
            "scale": np.array(self.scale),
            "sites": self.sites._asdict(),
            "residuals": self.residuals._asdict(),
            "fences": self.fences and self.fences._asdict(),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Surface":
        def copied(entries: dict[str, Any]) -> dict[str, Any]:  # out of a memory map
            return {k: np.array(v) if isinstance(v, np.ndarray) else v for k, v in entries.items()}

        parts: dict[str, Any] = {
            "prior": Prior.from_stored(copied(stored["prior"])),
            "scale": Scale(*stored["scale"].tolist()),
            "sites": Sites(**copied(stored["sites"])),
            "residuals": Residuals(**copied(stored["residuals"])),
            "fences": stored.get("fences") and Fences(**copied(stored["fences"])),
        }
        return cls(**copied(stored) | parts)

    @property
    def _tolerance(self) -> float:
        return _THINNING * float(np.abs(self.residuals.sizes).mean()) * self.own_share

    @cached_property
    def _model(self) -> Conditioned:
        return Conditioned(
            self.prior, self.sites, self.noise, weights=self.weights, fences=self.fences
        )

    @cached_property
    def _layout(self) -> evaluation.Layout:
        return evaluation.lay_out(self.prior, self.sites, self.weights, self.thinned, self.fences)

    def _both_ways(self, points: Array) -> tuple[Array, Array]:
        """Return the points as they are, and bent: NumPy's logarithm is the faster one."""
        points, strengths = np.ascontiguousarray(points.T), self._layout.strengths[:, None]
        return points, np.log1p(points * strengths) / strengths

    def _evaluate(self, points: Array, n_trees: int) -> tuple[Array, Array]:
        targets, labels = np.empty(len(points)), np.empty((len(points), n_trees), np.int64)
        evaluation.evaluate(self._layout, *self._both_ways(points), targets, labels)
        return targets, labels
