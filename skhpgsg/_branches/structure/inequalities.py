"""A label also says that each rival branch is behind. Impose those inequality constraints.

Without them a branch with few rows is free to win far from them, against the rows there.

This is assumed-density filtering: one pass of expectation propagation (GPML section 3.6), the most
violated constraint first. A gap g ~ N(m, v) with z = m / sqrt(v) is negative with the probability
Phi(-z). Given that, and with h = phi(z) / Phi(-z), it has the mean m - h sqrt(v) and the variance
v (1 - h (h - z)). One pseudo-observation of g with Gaussian noise gives the same two moments.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._core.jit import Array, summing_kernel
from ..process.kernels import N_SHARED
from ..process.posterior import Conditioned, Posterior, jitter
from ..process.prior import Functionals
from .gaps import Gaps, find_gaps
from .gates import Gates, find_planes

_MAX_IMPOSED, _MAX_WATCHED = 150, 400  # gaps; more cost time, and the worst come first
_SAFE = 2.3  # deviations: a rival that far behind needs no constraint
_OUT_OF_REACH = 4.0  # nor will the inequalities on others bring this one near
_CONTRADICTED = 5.0  # deviations: one that far ahead cannot be held back, and the model is wrong


class Inequalities(NamedTuple):
    """Pseudo-observations of gaps, which stand for the knowledge that they are negative."""

    rows: Array
    branches: Array
    functionals: Functionals
    targets: Array
    noise: Array
    penalty: float  # minus the log probability that all gaps are negative
    gates: Gates | None

    def imposed_on(self, posterior: Posterior) -> Conditioned:
        if len(self.targets) == 0:
            return posterior
        own = posterior.functionals
        return Conditioned(
            posterior.prior,
            Functionals(
                np.vstack([own.points, self.functionals.points]),
                np.hstack([own.loadings, self.functionals.loadings]),
            ),
            np.append(posterior.noise, self.noise + jitter(posterior.prior, self.functionals)),
            targets=np.append(posterior.rows.targets, self.targets),
        )


def find_inequalities(posterior: Posterior, gaps: Gaps) -> Inequalities:
    gates, shifts = _find_gates(posterior, gaps), np.zeros(len(gaps.means))
    if gates is not None:  # which rival must be behind may change with them
        points = posterior.rows.points
        gaps = find_gaps(posterior, gates, points, posterior.labels)[0]
        shifts = gaps.of(gates.shifts(points, posterior.prior.n_components)[N_SHARED:])
    leads = gaps.means / np.sqrt(gaps.variances)
    watched = np.argsort(-leads, kind="stable")[:_MAX_WATCHED]
    watched = watched[leads[watched] > -_OUT_OF_REACH]
    functionals, whitened = gaps.functionals.at(watched), gaps.of(gaps.whitened, watched)
    covariances = posterior.prior.covariance(functionals) - whitened @ whitened.T
    chosen, targets, noises = np.empty(_MAX_IMPOSED, np.int64), *np.empty((2, _MAX_IMPOSED))
    count, penalty = _cut_off(
        gaps.means[watched], gaps.variances[watched], covariances, chosen, targets, noises
    )
    posterior.rows.effort.charge(len(watched), len(posterior.rows) / 400, 1.0)
    chosen = watched[chosen[:count]]
    return Inequalities(
        gaps.rows[chosen],
        gaps.branches[chosen],
        gaps.functionals.at(chosen),
        targets[:count] - shifts[chosen],
        noises[:count],
        penalty,
        gates,
    )


def _find_gates(posterior: Posterior, gaps: Gaps) -> Gates | None:
    """Gate the most contradicted branch of each tree. With two, none might be left to hold."""
    leads, found = gaps.means / np.sqrt(gaps.variances), []
    points, loadings = posterior.functionals
    for tree in np.unique(gaps.trees[leads > _CONTRADICTED]):
        worst = np.where(gaps.trees == tree, leads, -np.inf).argmax()
        branch, sign = gaps.branches[worst], gaps.signs[worst]
        against = np.flatnonzero((gaps.branches == branch) & (gaps.signs == sign) & (leads > _SAFE))
        gains = -log_ndtr(-np.minimum(leads[against], 2 * _CONTRADICTED))
        own, others = points[loadings[branch] > 0], points[gaps.rows[against]]
        for plane, slope in find_planes(own, others, gaps.means[against], gains):
            found.append((branch, plane, -sign * slope))
    return Gates(*map(np.array, zip(*found, strict=True))) if found else None


@summing_kernel
def _cut_off(
    means: Array, variances: Array, covariances: Array, chosen: Array, targets: Array, noises: Array
) -> tuple[int, float]:
    """Cut off the likeliest positive gap, match the moments, and repeat.

    Only the lower half of `covariances` is read. Returns the number imposed, and the penalty.
    """
    size, count, penalty = len(means), 0, 0.0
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
        penalty -= math.log(chance)
        if lead > _CONTRADICTED:
            continue
        hazard = math.exp(-(lead**2) / 2) / chance / math.sqrt(2 * math.pi)
        total = variances[gap] / (hazard * (hazard - lead))  # the gap's variance and the noise
        step = -hazard * total / math.sqrt(variances[gap])
        chosen[count], targets[count], noises[count] = (
            gap,
            means[gap] + step,
            total - variances[gap],
        )
        # Condition the other gaps on it, by one more row of a Cholesky factor.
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
    return count, penalty
