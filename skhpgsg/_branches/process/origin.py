"""Learn the origin c of log |f - c|, the shifted form of the Box-Cox transform.

A margin, an outlet pressure or a temperature is often a constant plus or less something that is
simple as a logarithm. With the targets y(c), and a factor on K at its likeliest, c minimises

    n log(y' K^-1 y) / 2 + sum_i log(d value_i / d y_i) + (s - m)^2 / (2 sigma^2),

where s is the log of its distance from the nearest value, over the values' spread. The last
term is a hyperprior. It keeps c off that value, where the likelihood has a pole.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from .posterior import Posterior, Rows

_USUAL, _DEVIATION = -1.5, 2.0  # m and sigma
_NEAREST, _FURTHEST = 1e-5, 7.0  # in spreads; from further away, a logarithm is all but a line
_LARGEST = 1e290  # a spread that leaves room for that among doubles
_TIED = 1e-6  # of the spread


def with_best_origin(posterior: Posterior) -> Posterior | None:
    """Return the model of log |f - c|, if that is likelier than its own transform, given K.

    An end at which values tie is a plateau, and a logarithm would gain without limit there.
    """
    values, spread = posterior.rows.values, np.ptp(posterior.rows.values)
    ends = {-1: values.min(), 1: values.max()}
    found = [
        _beyond(posterior, end, side * spread)
        for side, end in ends.items()
        if np.count_nonzero(np.abs(values - end) <= _TIED * spread) == 1
        and _NEAREST * spread > np.spacing(abs(end))
        and spread < _LARGEST
    ]
    cost, rows = min(found, key=lambda each: each[0], default=(np.inf, posterior.rows))
    if not cost < _profile(posterior, posterior.rows):
        return None
    return Posterior(rows, posterior.prior, posterior.labels)


def _beyond(posterior: Posterior, end: float, spread: float) -> tuple[float, Rows]:
    """Return the least cost of an origin beyond one end, and the rows under it."""

    def shifted(s: float) -> Rows:
        return replace(posterior.rows, power=0, origin=end + spread * np.exp(s))

    def cost(s: float) -> float:
        return _profile(posterior, shifted(s)) + ((s - _USUAL) / _DEVIATION) ** 2 / 2

    best = minimize_scalar(cost, bounds=np.log([_NEAREST, _FURTHEST]), options={"xatol": 1e-4})
    return best.fun, shifted(best.x)


def _profile(posterior: Posterior, rows: Rows) -> float:
    whitened = posterior.whitener @ rows.targets
    return float(len(rows) / 2 * np.log(whitened @ whitened) + rows.log_jacobian)
