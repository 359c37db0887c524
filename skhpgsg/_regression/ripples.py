"""Find a ripple along one input that is too fine for the terms so far, and for their successors.

Over several periods a coarse function sums the residuals r to nothing, so growth from coarse to
fine stops short of it. The hats h_k of one level have disjoint supports, and are tested together:

    T = sum_k (sum_i h_k(x_i) r_i)^2 / v_k.

If r is noise and v_k the variance of the k-th sum, T is about chi-squared, with a degree of freedom
for each hat that has rows. The estimate mean(r^2) sum_i h_k(x_i)^2 of v_k is misled by noise of
uneven size, and sum_i (h_k(x_i) r_i)^2 by skewed noise. So v_k is the larger of the two.
"""

import numpy as np
from scipy.special import chdtrc

from .._core.jit import Array

_FIRST_LEVEL = 4  # growth finds coarser ones by itself
_ROWS_PER_HAT = 4  # on average, at the finest level
_MOST_ROWS, _MOST_ENTRIES, _MOST_OUTPUTS = 20_000, 1 << 21, 4  # bound the time and the memory
_FALSE_ALARMS = 0.01  # the chance of one among all tests


def ripple_levels(unit: Array, residuals: Array, max_levels: Array) -> Array:
    """Return, by input, the coarsest level whose hats explain half as much as the best, or 0.

    `unit` is (n_inputs, n_rows) in [-1, 1], and `residuals` is (n_outputs, n_rows).
    """
    outputs = np.argsort(-np.vecdot(residuals, residuals))[:_MOST_OUTPUTS]
    rows = np.random.default_rng(0).permutation(unit.shape[1])
    rows = rows[: min(_MOST_ROWS, _MOST_ENTRIES // len(unit))]
    shares, residuals = (unit[:, rows] + 1) / 2, residuals[np.ix_(outputs, rows)]
    levels = np.arange(_FIRST_LEVEL, (len(rows) // _ROWS_PER_HAT).bit_length() + 1)
    if len(levels) == 0:
        return np.zeros(len(unit), np.int64)
    tests = [_statistics(shares, residuals, 1 << (level - 1)) for level in levels.tolist()]
    totals, freedoms = np.swapaxes(tests, 0, 1)
    is_sure = chdtrc(freedoms.clip(1), totals) * totals.size < _FALSE_ALARMS
    explained = ((totals - freedoms) * is_sure).max(axis=1) * (levels[:, None] <= max_levels)
    is_much = explained > explained.max(axis=0) / 2
    return np.asarray(levels[is_much.argmax(axis=0)] * is_much.any(axis=0))


def _statistics(shares: Array, residuals: Array, n_hats: int) -> Array:
    """Return T and its degrees of freedom, each by output and input."""
    cells = np.minimum((shares * n_hats).astype(np.int64), n_hats - 1)
    hats = 1 - np.abs(2 * (shares * n_hats - cells) - 1)
    cells += n_hats * np.arange(len(shares))[:, None]

    def by_hat(entries: Array) -> Array:
        return np.bincount(cells.ravel(), entries.ravel(), n_hats * len(shares)).reshape(-1, n_hats)

    norms, found = by_hat(hats**2), np.empty((2, len(residuals), len(shares)))
    for output, own in enumerate(residuals):
        variances = np.maximum(norms * np.mean(own**2), by_hat((hats * own) ** 2))
        found[0, output] = (by_hat(hats * own) ** 2 / variances.clip(1e-300)).sum(axis=1)
    found[1] = np.count_nonzero(norms, axis=1)
    return found
