"""Where f fails, as the rows show it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln

from .._core.blas import one_blas_thread
from .._core.box import Box
from .._core.classifier import MAX_ROWS, Classifier, classify
from .._core.frame import Frame
from .._core.history import CORNER, EXCLUDED, KNOWN, SET_ASIDE, History
from .._core.jit import Array
from .._core.tolerance import extremes

_MAX_GROUPS = 8  # of outputs that fail alike; beyond, all that ever fail share one region
_NOISES, _STEPS = (1e-4, 0.1), 10  # of the classifier: for a sharp border, and for a ragged one
_EVIDENCE = 3.0  # nats by which a region must beat failures at random
_GROWTH = 1.1  # of the rows, between two fits
_ROWS_PER_CHUNK = 4096  # bounds the working memory


@dataclass(frozen=True, eq=False)
class Failures:
    """Outputs that fail at the same rows form a group. Each has a region, or fails at random."""

    frame: Frame
    groups: Array  # by output
    regions: tuple[Classifier | None, ...]  # by group; a failure is the positive class
    rates: Array  # by group, the share of failures if they are at random
    spreads: Array  # by output, the range of its values
    n_rows: int

    @property
    def has_region(self) -> bool:
        return any(self.regions)

    def chances(self, points: Array) -> Array:
        """Return the (n, n_groups) probabilities of a failure."""
        chances = np.tile(self.rates, (len(points), 1))
        for group, region in enumerate(self.regions):
            if region is not None:
                chances[:, group] = self._in_chunks(region.probabilities, points)
        return chances

    def in_region(self, points: Array, group: int) -> Array:
        """Say where a failure is likelier than not. That is quicker than the `chances`."""
        if (region := self.regions[group]) is None:
            return np.zeros(len(points), bool)
        return np.asarray(self._in_chunks(region.levels, points) > 0)

    def added_deviations(self, points: Array) -> Array:
        """Return, by output, the whole range of its values where it surely fails, and 0 outside."""
        chances = self.chances(points) * [region is not None for region in self.regions]
        return np.asarray((2 * chances - 1).clip(0)[:, self.groups] ** 0.5 * self.spreads)

    def stored(self) -> dict[str, Any]:
        return {
            "frame": self.frame._asdict(),
            "groups": self.groups,
            "regions": [region and tuple(region) for region in self.regions],
            "rates": self.rates,
            "spreads": self.spreads,
            "n_rows": self.n_rows,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Failures":
        regions = tuple(each and Classifier(*each) for each in stored["regions"])
        fields: dict[str, Any] = stored | {"frame": Frame(**stored["frame"]), "regions": regions}
        return cls(**fields)

    def _in_chunks(self, function: Any, points: Array) -> Array:
        chunks = np.array_split(self.frame.to_unit(points), 1 + len(points) // _ROWS_PER_CHUNK)
        with one_blas_thread():
            return np.concatenate([function(chunk) for chunk in chunks])


def learn_failures(
    earlier: Failures | None, history: History, box: Box, is_last: bool
) -> Failures | None:
    """Return what the history says, or the `earlier` answer while that has few rows to catch up."""
    rows = (history.origins != EXCLUDED) & (history.origins != SET_ASIDE)
    failed = np.isnan(history.values[rows])
    if not failed.any() or failed.all():
        return None
    if earlier is not None and len(failed) < earlier.n_rows * (1 if is_last else _GROWTH) + 1:
        return earlier
    patterns, groups = np.unique(failed, axis=1, return_inverse=True)
    if patterns.shape[1] > _MAX_GROUPS:
        groups = failed.any(axis=0).astype(np.int64)
        patterns = np.column_stack([np.zeros(len(failed), bool), failed.any(axis=1)])
    frame, origins = Frame.of(box), history.origins[rows]
    # Knots and corners lie on faces and planes, where f may fail with no region behind them.
    is_generic = (origins >= KNOWN) & (origins != CORNER)
    unit, regions = frame.to_unit(history.points[rows]), []
    for pattern in patterns.T:
        is_open = pattern[is_generic].any() and not pattern.all() and len(frame.axes) > 0
        regions.append(_region(unit, pattern) if is_open else None)
    rates = patterns[is_generic].mean(axis=0) if is_generic.any() else patterns.mean(axis=0)
    spreads = np.diff(extremes(history.values), axis=0)[0]
    return Failures(frame, groups.ravel(), tuple(regions), rates, spreads, len(failed))


def _region(points: Array, failed: Array) -> Classifier | None:
    """Return a classifier if its marginal likelihood beats that of one unknown rate everywhere."""
    with one_blas_thread():
        trials = [classify(points, failed, noise, _STEPS) for noise in _NOISES]
    best = min(trials, key=lambda each: each.nlml)
    if len(points) > MAX_ROWS:  # it has learnt only some, so ask how it does on all
        is_right = (best.levels(points) > 0) == failed
        return best if is_right[failed].mean() > 0.5 and is_right[~failed].mean() > 0.5 else None
    at_random = -betaln(failed.sum() + 1, (~failed).sum() + 1)
    return best if best.nlml < at_random - _EVIDENCE else None
