"""A label also says that each rival branch is behind. Impose that on a model.

Without it a branch with few rows is free to win far from them, against the rows there.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._core.jit import Array, summing_kernel
from .fences import Fences, fence_off
from .gaps import Gaps, find_gaps
from .kernels import N_SHARED
from .posterior import Conditioned, Posterior, jitter
from .prior import Sites

_MAX_LIMITS, _MAX_WATCHED = 150, 400
_SAFE = 2.3  # deviations: a rival that far behind needs no limit
_OUT_OF_REACH = 4.0  # nor will the limits on others bring this one near
_CONTRADICTED = 5.0  # deviations: one that far ahead cannot be held back, and the model is wrong


class Limits(NamedTuple):
    """Made-up observations of gaps, which stand for the knowledge that they are negative."""

    rows: Array
    branches: Array
    sites: Sites
    targets: Array
    noise: Array
    surprise: float  # minus the log probability that all gaps are negative
    fences: Fences | None

    def imposed_on(self, posterior: Posterior) -> Conditioned:
        if len(self.targets) == 0 and self.fences is None:
            return posterior
        own = posterior.sites
        return Conditioned(
            posterior.prior,
            Sites(
                np.vstack([own.points, self.sites.points]), np.hstack([own.loads, self.sites.loads])
            ),
            np.append(posterior.noise, self.noise + jitter(posterior.prior, self.sites)),
            targets=np.append(posterior.rows.targets, self.targets),
            fences=self.fences,
        )


def find_limits(posterior: Posterior, gaps: Gaps) -> Limits:
    fences, shifts = _find_fences(posterior, gaps), np.zeros(len(gaps.means))
    if fences is not None:  # which rival must be behind may change with them
        fenced = copy.copy(posterior)
        fenced.fences, points = fences, posterior.rows.points
        gaps = find_gaps(fenced, points, posterior.labels)[0]
        shifts = gaps.of(fences.shifts(points, posterior.prior.n_pieces)[N_SHARED:])
    leads = gaps.means / np.sqrt(gaps.variances)
    watched = np.argsort(-leads, kind="stable")[:_MAX_WATCHED]
    watched = watched[leads[watched] > -_OUT_OF_REACH]
    sites, whitened = gaps.sites.at(watched), gaps.of(gaps.whitened, watched)
    covariances = posterior.prior.covariance(sites) - whitened @ whitened.T
    chosen, targets, noises = np.empty(_MAX_LIMITS, np.int64), *np.empty((2, _MAX_LIMITS))
    count, surprise = _cut_off(
        gaps.means[watched], gaps.variances[watched], covariances, chosen, targets, noises
    )
    posterior.rows.effort.charge(len(watched), len(posterior.rows) / 400, 1.0)
    chosen = watched[chosen[:count]]
    return Limits(
        gaps.rows[chosen],
        gaps.branches[chosen],
        gaps.sites.at(chosen),
        targets[:count] - shifts[chosen],
        noises[:count],
        surprise,
        fences,
    )


def _find_fences(posterior: Posterior, gaps: Gaps) -> Fences | None:
    """Fence the most contradicted branch of each tree. With two, none might be left to hold."""
    leads, found = gaps.means / np.sqrt(gaps.variances), []
    points, loads = posterior.sites
    for tree in np.unique(gaps.trees[leads > _CONTRADICTED]):
        worst = np.where(gaps.trees == tree, leads, -np.inf).argmax()
        branch, sign = gaps.branches[worst], gaps.signs[worst]
        against = np.flatnonzero((gaps.branches == branch) & (gaps.signs == sign) & (leads > _SAFE))
        gains = -log_ndtr(-np.minimum(leads[against], 2 * _CONTRADICTED))
        own, others = points[loads[branch] > 0], points[gaps.rows[against]]
        for plane, slope in fence_off(own, others, gaps.means[against], gains):
            found.append((branch, plane, -sign * slope))
    return Fences(*map(np.array, zip(*found, strict=True))) if found else None


@summing_kernel
def _cut_off(
    means: Array, variances: Array, covariances: Array, chosen: Array, targets: Array, noises: Array
) -> tuple[int, float]:
    """Cut off the likeliest positive gap, match the moments, and repeat.

    Only the lower half of `covariances` is read. Returns the number of limits, and their surprise.
    """
    size, count, surprise = len(means), 0, 0.0
    updates, floors, is_open = np.empty((len(chosen), size)), 1e-6 * variances, np.ones(size)
    while count < len(chosen):
        gap, lead = -1, -_SAFE
        for each in range(size):
            if is_open[each] and means[each] >= lead * math.sqrt(variances[each]):
                gap, lead = each, means[each] / math.sqrt(variances[each])
        if gap < 0:
            break
        is_open[gap] = 0
        chance = math.erfc(min(lead, 2 * _CONTRADICTED) / math.sqrt(2)) / 2
        surprise -= math.log(chance)
        if lead > _CONTRADICTED:
            continue
        shift = math.exp(-(lead**2) / 2) / chance / math.sqrt(2 * math.pi)
        total = variances[gap] / (shift * (shift - lead))  # the gap's variance and the noise
        step = -shift * total / math.sqrt(variances[gap])
        chosen[count], targets[count], noises[count] = (
            gap,
            means[gap] + step,
            total - variances[gap],
        )
        update, root = updates[count], math.sqrt(total)
        for each in range(size):
            update[each] = covariances[max(gap, each), min(gap, each)]
        for earlier in updates[:count]:
            share = earlier[gap]
            for each in range(size):
                update[each] -= share * earlier[each]
        for each in range(size):
            update[each] /= root
            means[each] += update[each] * step / root
            variances[each] = max(variances[each] - update[each] ** 2, floors[each])
        count += 1
    return count, surprise
