"""Fill a batch up to the size that the user's workers need."""

import numpy as np

from ..._core.jit import Array
from ..._grid.tree import axis_of, child_of, level_of
from ..builder import Builder
from ..table import EMPTY, in_order_without_repeats
from .candidates import Picks

_GAIN_PER_LEVEL = 0.15  # a child's over its parent's: more at a kink, less where f is smooth


def fill(builder: Builder, knots: Array, count: int, picks: Picks | None) -> Array:
    """Extend knots to so many: by the picks and their descendants, and then by whole levels.

    A fit to a tolerance takes whole levels only before it can pick. Along a kink, knots that it did
    not need would each call for more, without end. The loop fills its batch up with probes.
    """
    by_levels = count if picks is None or builder.settings.spends_budget else 0
    least = len(knots)
    more = knots[:0] if picks is None else _with_descendants(builder, picks)
    while 0 < len(knots := in_order_without_repeats(np.append(knots, more))) < by_levels:
        more, columns = builder.children(knots), builder.table.columns
        more = more[np.lexsort([columns.sizes[more], columns.level_sums[more]])]
        if np.isin(more, knots).all():
            break
    return knots[: max(count, least)]


def _with_descendants(builder: Builder, picks: Picks) -> Array:
    """Rank the picks with their descendants along the same axes, the best first.

    A few large batches would otherwise come only a few levels closer to a kink.
    """
    table, knots, gains, factors = builder.table, picks.knots, picks.gains, picks.factors
    all_knots, all_gains = knots, gains
    while len(knots):
        cut = np.sort(all_gains)[-len(picks.knots)]
        goes_on = (_GAIN_PER_LEVEL * gains > cut) & (
            level_of(factors) < builder.max_levels[axis_of(factors)]
        )
        goes_on &= table.columns.level_sums[knots] < builder.settings.q_max
        factors = child_of(factors[goes_on, None], np.arange(2)).ravel()
        exists = builder.weights.exist(factors[:, None])
        knots = table.insert_moved(np.repeat(knots[goes_on], 2)[exists], factors := factors[exists])
        gains = np.repeat(_GAIN_PER_LEVEL * gains[goes_on], 2)[exists]
        new = np.unique(knots, return_index=True)[1]
        new = new[(table.columns.status[knots[new]] == EMPTY) & ~np.isin(knots[new], all_knots)]
        knots, gains, factors = knots[new], gains[new], factors[new]
        all_knots, all_gains = np.append(all_knots, knots), np.append(all_gains, gains)
    return all_knots[np.argsort(-all_gains, kind="stable")]
