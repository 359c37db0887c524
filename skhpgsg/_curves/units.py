"""The units in which the ensemble measures its outputs."""

import numpy as np

from .._core.jit import Array
from .._core.norms import extremes
from .._core.settings import spread_and_noise

_FEW = 8  # outputs. So few that are far smaller than the rest may be the tail of a curve
_APART = 10.0  # times the next smaller spread. Neighbours along a curve differ by less


def units_of(values: Array) -> Array:
    """Return a power of 2 for each output, over which its values are about 1 at most.

    The outputs of a curve share one, so that it keeps its shape. Those that dwarf the rest, such as
    a total cost, or pressures beside flows, would then decide every kernel and weight. So each
    group of outputs is brought down to the smallest group.
    """
    ends = extremes(values)
    spreads, noise = spread_and_noise(*ends / 2)
    varies, excess = spreads > noise, np.zeros(len(spreads), np.int64)
    if varies.any():
        tops = _tops_of_groups(np.sort(spreads[varies])[::-1])[::-1]
        exponents = np.frexp(tops)[1]
        excess[varies] = exponents[np.searchsorted(tops, spreads[varies])] - exponents[0]
    size = np.ldexp(np.abs(ends).max(axis=0), -excess).max()
    return np.asarray(np.ldexp(0.5, (np.frexp(size)[1] + excess).clip(max=1024)))


def _tops_of_groups(spreads: Array) -> Array:
    """Return the largest spread of each group. They come, and go, in falling order.

    A group begins below a wide gap if many outputs follow. A few above such a gap each stand alone.
    """
    starts = 1 + np.flatnonzero(spreads[:-1] / _APART > spreads[1:])
    are_many = np.diff(starts, append=len(spreads)) > _FEW
    n_alone = starts[starts <= _FEW].max(initial=0)
    return np.asarray(spreads[np.union1d(np.arange(n_alone + 1), starts[are_many])])
