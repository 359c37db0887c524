"""Read scipy's distributions, old-style and new, and choose the axis that suits one."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr
from scipy.stats import rv_continuous, rv_discrete, rv_histogram

from .._analysis.marginals import Atoms
from .._core.axes import Curve
from .._core.jit import Array
from .._core.levels import Levels

# The mass beyond each open end of the box. Less would call f at wilder points; more would bias
# the moments, and let draws from the distribution fall outside.
TAIL = 1e-9
_NEAR, _AT = 0.1, 1e-6  # in widths of the box: how far an end may move to that of the support
# How many times better than a straight axis a curve must be filled: it costs the grid its
# exactness for polynomials.
_HANDICAPS = {"linear": 1.0, "log": 6.0, "asinh": 12.0}
_HANDICAP_AWAY_FROM_ZERO = 2.0
_ASYMMETRY = 1e-3  # of the quartiles, within which a distribution counts as symmetric
_CELLS_FOR_FILL = 512
_MAX_ATOMS, _ATOMS_TAIL = 1_000_000, 1e-15


class Span(NamedTuple):
    """An input's bounds and curve, and whether each bound cuts a tail off."""

    low: float
    high: float
    curve: Curve = Curve()
    is_cut: tuple[bool, bool] = (False, False)
    levels: Levels | None = None


def is_distribution(entry: Any) -> bool:
    return hasattr(entry, "cdf") or hasattr(entry, "pmf") or hasattr(entry, "pdf")


def is_discrete(distribution: Any) -> bool:
    if isinstance(getattr(distribution, "dist", distribution), rv_discrete):
        return True
    # scipy does not export the new-style base class, and gives continuous ones a pmf too.
    return any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__)


def is_frozen(distribution: Any) -> bool:
    """Say whether it has a density, and all of its parameters."""
    family = isinstance(distribution, type | rv_continuous)
    has_density = hasattr(distribution, "pdf") and hasattr(distribution, "cdf")
    return has_density and (not family or isinstance(distribution, rv_histogram))


def find_span(distribution: Any, described: str) -> Span:
    """Return the bounds and the curve for an entry of `bounds` that is a distribution."""
    if not is_frozen(distribution) or not any(hasattr(distribution, m) for m in ("ppf", "icdf")):
        raise ValueError(
            f"{described} must be of one variable and have its parameters, such as "
            f"scipy.stats.norm(0, 1) or scipy.stats.Normal(), got {distribution!r:.80}."
        )
    quantile, upper_quantile = inverses(distribution)
    if np.ndim(quantile(0.5)):
        raise ValueError(f"{described} has arrays as parameters. Give one distribution per input.")
    with warnings.catch_warnings():  # a root finder that gives up in a far tail is near enough
        warnings.simplefilter("ignore", RuntimeWarning)
        quantiles = np.append(quantile(np.array([TAIL, 0.25, 0.5, 0.75])), upper_quantile(TAIL))
    low, high = quantiles[[0, -1]].tolist()
    if not (low < high and np.isfinite(high - low)):
        raise ValueError(
            f"{described} has no finite range: it reaches from {low} to {high}. Check its "
            "parameters, truncate it, or hold the input fixed with (value, value)."
        )
    support = np.array(distribution.support(), dtype=np.float64)
    curve = _choose_curve(distribution, quantiles, support)

    # A density that fades at 0, as a gamma's does, often stands for an input that f divides by.
    ends = curve.to_model(quantiles[[0, -1]])
    with np.errstate(invalid="ignore"):
        gaps = np.abs(curve.to_model(support) - ends) / (ends[1] - ends[0])
    is_cut = ~(gaps <= (_NEAR if np.isfinite(support).all() else _AT))
    low, high = np.where(is_cut, [low, high], support).tolist()
    return Span(low, high, curve, (bool(is_cut[0]), bool(is_cut[1])))


def find_atoms(distribution: Any, low: float, high: float, described: str) -> Atoms:
    """List the values of a new-style discrete distribution within bounds, with their masses."""
    quantile, upper_quantile = inverses(distribution)
    first = np.ceil(np.fmax(low, quantile(_ATOMS_TAIL) - 1))
    last = np.floor(np.fmin(high, upper_quantile(_ATOMS_TAIL) + 1))
    if last - first > _MAX_ATOMS:
        raise ValueError(
            f"{described} takes over {_MAX_ATOMS:,} values. Give a continuous one in its place."
        )
    places = np.arange(first, last + 1)
    return Atoms(places, distribution.pmf(places))


def inverses(distribution: Any) -> tuple[Any, Any]:
    if hasattr(distribution, "icdf"):
        return distribution.icdf, distribution.iccdf
    return distribution.ppf, distribution.isf


def _choose_curve(distribution: Any, quantiles: Array, support: Array) -> Curve:
    """Return the logarithm that makes a distribution symmetric, or the curve that it fills best.

    A straight axis serves all but those that span decades or have very long tails.
    """
    if (symmetric := _symmetric_logarithm(quantiles, support)) is not None:
        return symmetric
    low, lower, median, upper, high = quantiles.tolist()
    curves = [Curve()]
    if lower < upper:
        curves.append(Curve("asinh", median, upper - lower))
    handicaps = dict(_HANDICAPS)
    if low > 0 or high < 0:
        curves.append(Curve("log", 0.0, float(np.sign(low))))
        if support[0] > 0 or support[1] < 0:  # then no decades are spent on the way to 0
            handicaps["log"] = _HANDICAP_AWAY_FROM_ZERO

    def merit(curve: Curve) -> float:
        start, stop = curve.to_model(np.array([low, high]))
        edges = np.linspace(start, stop, _CELLS_FOR_FILL + 1)
        masses = np.diff(distribution.cdf(curve.to_user(edges))).clip(0)
        return float(np.exp(entr(masses).sum())) / handicaps[curve.kind]

    return max(curves, key=merit)


def _symmetric_logarithm(quantiles: Array, support: Array) -> Curve | None:
    """Find the origin of a lognormal, a loguniform or the like, however it is shifted."""
    low, _, median, _, high = quantiles.tolist()
    short, long = sorted([median - low, high - median])
    if not 0 < (1 + _NEAR) * short < long:
        return None
    sign, end = (1.0, low) if median - low == short else (-1.0, high)
    distance = short / (long / short - 1)  # from the end, for the median to fall on the centre
    origin = end - sign * distance
    for natural in (0.0, *support.tolist()):
        if abs(origin - natural) < _NEAR * distance:
            origin = natural
            break
    if origin == end:
        return None
    curve = Curve("log", origin, sign)
    _, lower, centre, upper, _ = curve.to_model(quantiles)
    return curve if abs(lower + upper - 2 * centre) < _ASYMMETRY * (upper - lower) else None
