"""The units in which the ensemble measures its outputs."""

import numpy as np

from .._core.jit import Array
from .._core.norms import extremes
from .._core.settings import spread_and_noise

_MOST_APART = 8  # outputs; more may be a curve of their own
_APART = 10.0  # times the next smaller spread. Neighbours along a curve differ by less


def units_of(values: Array) -> Array:
    """Return a power of 2 for each output, over which its values are about 1 at most.

    The outputs of a curve share one, so that it keeps its shape. A few that dwarf the rest, such
    as a total cost, would then decide every kernel and weight. They are brought down to the rest.
    """
    ends = extremes(values)
    spreads, noise = spread_and_noise(*ends / 2)
    varies, excess = spreads > noise, np.zeros(len(spreads), np.int64)
    largest = np.sort(spreads[varies])[::-1][: _MOST_APART + 1]
    if len(gaps := np.flatnonzero(largest[:-1] / _APART > largest[1:])):
        excess = (np.frexp(spreads)[1] - np.frexp(largest[gaps[-1] + 1])[1]).clip(0) * varies
    size = np.ldexp(np.abs(ends).max(axis=0), -excess).max()
    return np.asarray(np.ldexp(0.5, (np.frexp(size)[1] + excess).clip(max=1024)))
