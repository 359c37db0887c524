"""Which branch holds at each row.

A row's own value would confirm any label, so labels are judged by the other rows.
"""

import numpy as np
from scipy.special import log_ndtr

from .._core.jit import Array
from .gaps import find_gaps
from .limits import Limits
from .posterior import Posterior

_FENCED = 6.0  # deviations: a rival that leads by more may yet be fenced off


class Review:
    """What the other rows say of each row's labels, with the `limits` imposed if there are any."""

    def __init__(self, posterior: Posterior, limits: Limits | None = None) -> None:
        self.posterior, rows = posterior, posterior.rows
        rows.effort.charge(
            len(rows), 0.3 + len(posterior.labels), 0.5 * posterior.prior.n_kinks + 0.5
        )
        self.model = model = posterior if limits is None else limits.imposed_on(posterior)
        self.gaps = gaps = find_gaps(model, rows.points, posterior.labels)[0]
        self._misses, self.variances = model.misses[: len(rows)], 1 / model.precisions[: len(rows)]
        # How a gap's mean moves with its row's own value, and that mean without the value.
        self._sway = gaps.of(np.vecdot(gaps.whitened, model.whitener.T[: len(rows)]))
        self._blind = gaps.means - self._sway * self._misses[gaps.rows]
        if limits is not None:  # a row's own limit would give its label away
            own = np.full((posterior.prior.n_pieces, len(rows)), -1)
            own[limits.branches, limits.rows] = len(rows) + np.arange(len(limits.rows))
            limited = np.flatnonzero((own := own[gaps.branches, gaps.rows]) >= 0)
            sites = own[limited]
            self._blind[limited] += model.weights[sites] * model.noise[sites] - model.misses[sites]

    def by_place(self) -> Array:
        """Return the labels that the other rows predict."""
        return self._switched(self._blind)

    def by_value(self) -> Array:
        """Return the likeliest labels: a branch must both hold there, and have the row's value."""
        gaps = self.gaps
        miss, own = self._misses[gaps.rows], self.variances[gaps.rows]
        behind = log_ndtr(-np.minimum(gaps.means / gaps.variances**0.5, _FENCED))
        staying = behind - (miss**2 / own + np.log(own)) / 2
        gain = 1 + gaps.signs * self._sway
        rival, left = gaps.variances + gain**2 * own, miss - gaps.signs * self._blind
        lead = self._blind + (self._sway * gain * own + gaps.signs * gaps.variances) / rival * left
        leaving = -(left**2 / rival + np.log(rival)) / 2
        leaving += log_ndtr(lead / np.sqrt(own * gaps.variances / rival))
        return self._switched(leaving - staying)

    def residuals(self) -> Array:
        """Return each target less what the other rows predict, their choice of branch included."""
        residuals, gaps = self._misses.copy(), self.gaps
        chosen = self._best(self._blind)
        np.subtract.at(residuals, gaps.rows[chosen], (gaps.signs * self._blind)[chosen])
        return residuals

    def _best(self, scores: Array) -> Array:
        """Return the gap of the highest positive score for each tree and row."""
        ahead = np.flatnonzero(scores > 0)
        ahead = ahead[np.argsort(-scores[ahead])]
        places = self.gaps.trees[ahead] * len(self.posterior.rows) + self.gaps.rows[ahead]
        return ahead[np.unique(places, return_index=True)[1]]

    def _switched(self, scores: Array) -> Array:
        labels, chosen = self.posterior.labels.copy(), self._best(scores)
        labels[self.gaps.trees[chosen], self.gaps.rows[chosen]] = self.gaps.branches[chosen]
        return labels


def relabel(posterior: Posterior, n_steps: int, by_place: bool = False) -> Posterior:
    """Follow the reviews. By value, a step must pay; by place, borders may move through worse."""
    best = posterior
    for _ in range(n_steps if posterior.prior.trees else 0):
        review = Review(posterior)
        labels = review.by_place() if by_place else review.by_value()
        if np.array_equal(labels, posterior.labels):
            break
        posterior = posterior.with_labels(labels)
        if by_place or posterior.surprise < best.surprise + 3:
            best = posterior
    return best
