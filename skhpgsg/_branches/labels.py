"""Which branch holds at each row, and what it means that the others do not.

A row's own value would confirm any label, so labels are judged by the other rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._core.jit import Array
from .joints import rivals
from .kernels import squared_distances
from .posterior import Conditioned, Posterior, jitter, labels_from
from .prior import JITTER, N_SHARED, Sites

_MAX_LIMITS = 150
_SAFE = 2.3  # deviations: a rival that far behind needs no limit
_CONTRADICTED = 5.0  # deviations: one that far ahead cannot be held back, and the model is wrong


class Gaps(NamedTuple):
    """Each rival branch less the labelled one at a point, signed so that it should be negative."""

    rows: Array
    trees: Array
    branches: Array
    labelled: Array
    signs: Array
    sites: Sites
    means: Array
    variances: Array
    whitened: Array  # (n_branches, n_points, n_observations): the whitener times the covariances

    def of(self, table: Array, gaps: Array | int | slice = slice(None)) -> Array:
        """Turn a table by branch and point into one by gap."""
        rows, signs = self.rows[gaps], self.signs[gaps]
        rival, own = (table[each[gaps] - N_SHARED, rows] for each in (self.branches, self.labelled))
        return np.asarray(signs * (rival - own))


def find_gaps(model: Conditioned, points: Array, labels: Array | None = None) -> tuple[Gaps, Array]:
    """Return the gaps behind the labels, by default those that the model predicts, and those."""
    prior = model.prior
    means = np.zeros((prior.n_pieces, len(points)))
    whitened = np.empty((prior.n_pieces - N_SHARED, len(points), len(model.weights)))
    for branch, (rows, covariances) in enumerate(model.branch_covariances(points), N_SHARED):
        means[branch] = model.weights[rows] @ covariances
        np.matmul(covariances.T, model.whitener.T[rows], out=whitened[branch - N_SHARED])
    labels = labels_from(prior, means) if labels is None else labels
    by_tree = [rivals(tree, own, means) for tree, own in zip(prior.trees, labels, strict=True)]
    all_signs = np.reshape(by_tree, (-1, *means.shape))
    trees, branches, rows = (each.copy() for each in all_signs.nonzero())
    signs, own, every = all_signs[trees, branches, rows], labels[trees, rows], np.arange(len(rows))
    loads = np.zeros((prior.n_pieces, len(rows)))
    loads[branches, every], loads[own, every] = signs, -signs
    sites, explained = Sites(points[rows], loads), np.empty(len(rows))
    squared_distances(whitened, branches - N_SHARED, own - N_SHARED, rows, explained)
    before = prior.diagonal(sites)
    variances = np.maximum(before - explained, JITTER * before)
    sizes = signs * (means[branches, rows] - means[own, rows])
    return Gaps(rows, trees, branches, own, signs, sites, sizes, variances, whitened), labels


class Review:
    """What the other rows say of each row's labels, with the `limits` imposed if there are any."""

    def __init__(self, posterior: Posterior, limits: "Limits | None" = None) -> None:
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
        staying = -(miss**2 / own + np.log(own)) / 2 + log_ndtr(-gaps.means / gaps.variances**0.5)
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


class Limits(NamedTuple):
    """Made-up observations of gaps, which stand for the knowledge that they are negative."""

    rows: Array
    branches: Array
    sites: Sites
    targets: Array
    noise: Array
    surprise: float  # minus the log probability that all gaps are negative

    def imposed_on(self, posterior: Posterior) -> Conditioned:
        if len(self.targets) == 0:
            return posterior
        own = posterior.sites
        return Conditioned(
            posterior.prior,
            Sites(
                np.vstack([own.points, self.sites.points]), np.hstack([own.loads, self.sites.loads])
            ),
            np.append(posterior.noise, self.noise + jitter(posterior.prior, self.sites)),
            targets=np.append(posterior.rows.targets, self.targets),
        )


def find_limits(posterior: Posterior, gaps: Gaps) -> Limits:
    """Cut off the likeliest positive gap, match the moments, and repeat.

    Without this a branch with few rows is free to win far from them, against the rows there.
    """
    means, variances = gaps.means.copy(), gaps.variances.copy()
    updates, is_open = np.empty((_MAX_LIMITS, len(means))), np.ones(len(means), bool)
    chosen: list[int] = []
    targets, noises, surprise = [], [], 0.0
    while is_open.any() and len(chosen) < _MAX_LIMITS:
        leads = np.where(is_open, means / np.sqrt(variances), -np.inf)
        lead = leads[gap := int(leads.argmax())]
        if lead < -_SAFE:
            break
        is_open[gap] = False
        log_chance = float(log_ndtr(-min(lead, 2 * _CONTRADICTED)))
        surprise -= log_chance
        if lead > _CONTRADICTED:
            continue
        shift = np.exp(-(lead**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
        total = variances[gap] / (shift * (shift - lead))  # the gap's variance and the noise
        step = -shift * np.sqrt(variances[gap]) * total / variances[gap]
        site = Sites(gaps.sites.points[[gap]], gaps.sites.loads[:, [gap]])
        done = updates[: len(chosen)]
        covariances = posterior.prior.covariance(site, gaps.sites)[0]
        covariances -= gaps.of(gaps.whitened @ gaps.of(gaps.whitened, gap)) + done[:, gap] @ done
        updates[len(chosen)] = covariances / np.sqrt(total)
        chosen.append(gap)
        targets.append(means[gap] + step)
        noises.append(total - variances[gap])
        means += covariances * (step / total)
        variances = np.maximum(variances - covariances**2 / total, 1e-6 * gaps.variances)
    posterior.rows.effort.spent += 0.15 * len(chosen) * (1 + len(means) / 1000)
    sites = Sites(gaps.sites.points[chosen], gaps.sites.loads[:, chosen])
    return Limits(
        gaps.rows[chosen],
        gaps.branches[chosen],
        sites,
        np.array(targets),
        np.array(noises),
        surprise,
    )
