"""Recognise points that come back from outside, perhaps rounded by a text file."""

from collections.abc import Sequence

import numpy as np

from .._core.axes import Axes
from .._core.jit import Array
from .._core.ledger import Ledger, row_keys
from .sampler import describe_point

_MAX_ROUNDING = 1e-3  # of the box's width: beyond this a point is another point
_ALL_DIGITS = 1e-13  # relative: what a curve and its inverse leave
_FLOAT32 = np.finfo(np.float32).eps


def match_told(
    points: Array,
    values: Array,
    waiting: Array,
    ledger: Ledger,
    axes: Axes,
    names: Sequence[str] | None = None,
) -> tuple[Array, Array]:
    """Return the waiting points that were told, exact and without repeats, and their values.

    Raises ValueError at a point that is unknown or ambiguous, or that has another value already.
    """
    n_waiting = len(waiting)
    row_of = {key: row for row, key in enumerate(row_keys(waiting))}
    recorded = ledger.find(points)
    rows = np.array([row_of.get(key, -1) for key in row_keys(points)], dtype=np.int64)
    rows = np.where(recorded >= 0, n_waiting + recorded, rows)

    if (rows < 0).any():
        known = np.vstack([waiting, ledger.points])
        own, shared = _rounding_errors(points, axes)
        local = _MAX_ROUNDING * (axes.box.high - axes.box.low) * axes.stretch(points)
        for told in np.flatnonzero(rows < 0):
            distances = np.abs(known - points[told])
            near = np.flatnonzero((distances <= own[told]).all(axis=1))
            # On a curved axis, a point of few digits may be nearly exact: 1e-06 is no rounding.
            for limit in (shared[told], local[told], _ALL_DIGITS * np.abs(points[told])):
                closer = near[(distances[near] <= limit).all(axis=1)]
                near = closer if len(closer) else near
            if (near < n_waiting).any():  # a point that has another value is not being retold
                fits = [
                    n < n_waiting or _same(ledger.values[n - n_waiting], values[told]) for n in near
                ]
                near = near[np.array(fits)]
            if len(near) != 1:
                problem = (
                    f"could be any of {len(near)} points that were asked for. Keep more digits"
                    if len(near)
                    else "was not asked for. Tell only points from ask, with all their digits"
                )
                raise _refusal(points[told], problem, names)
            rows[told] = near[0]

    accepted: dict[int, Array] = {}
    for point, row, value in zip(points, rows, values, strict=True):
        earlier = (
            accepted.setdefault(row, value) if row < n_waiting else ledger.values[row - n_waiting]
        )
        if not _same(earlier, value):
            raise _refusal(
                point,
                f"has two values, {earlier.tolist()} and {value.tolist()}. Keep the first",
                names,
            )
    return waiting[list(accepted)], np.reshape(
        list(accepted.values()), (len(accepted), values.shape[1])
    )


def _rounding_errors(points: Array, axes: Axes) -> tuple[Array, Array]:
    """Bound each entry's rounding: by its own digits, and by the most digits that any entry has."""
    texts = [np.format_float_scientific(abs(x), trim="-").split("e") for x in points.flat]
    digits = np.reshape([len(mantissa.replace(".", "")) for mantissa, _ in texts], points.shape)
    leading = np.reshape([int(exponent) for _, exponent in texts], points.shape)
    last = leading - digits + 1
    last_if_alike = np.maximum(last.min(), leading - digits.max() + 1)  # under %f or under %g
    ceiling = _MAX_ROUNDING * (axes.high - axes.low)
    ceiling = np.where(ceiling > 0, ceiling, _MAX_ROUNDING * np.abs(axes.low))
    own, shared = (0.5 * 10.0**place + _FLOAT32 * np.abs(points) for place in (last, last_if_alike))
    return np.minimum(own, ceiling), shared


def _same(first: Array, second: Array) -> bool:
    if not np.isfinite(first).any():
        return not np.isfinite(second).all()
    first, second = (np.where(np.isfinite(each), each, np.nan) for each in (first, second))
    return bool(np.allclose(first, second, rtol=1e-14, atol=0, equal_nan=True))


def _refusal(point: Array, problem: str, names: Sequence[str] | None) -> ValueError:
    return ValueError(f"The point {describe_point(point, names)} {problem}. Nothing was recorded.")
