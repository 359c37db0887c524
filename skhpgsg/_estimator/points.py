"""Check the points of a query against the region, as `out_of_bounds` says.

Each check returns the points as doubles, and which entries lie outside, or None if none do.
`inside` has the bounds that are forgiven for doubles, and for single precision.
"""

import numpy as np

from .._core.jit import Array, frozen
from .._core.levels import label_of
from .._core.threads import share_rows
from .._grid.kernels import all_inside
from .bounds import Names, name_input
from .domain import Domain
from .levels import matched, unknown_level
from .parameters import check_out_of_bounds

Inside = tuple[tuple[Array, Array], ...]


def check_bounds(
    points: Array, domain: Domain, inside: Inside, mode: str, names: Names, n_threads: int
) -> tuple[Array, Array | None]:
    low, high = inside[points.dtype == np.float32]
    points = frozen(points)
    if n_threads == 1:
        is_inside = all_inside(points, low, high)
    else:
        is_inside = all(
            share_rows(lambda rows: all_inside(points[rows], low, high), len(points), n_threads)
        )
    if is_inside:
        return points, None

    if not np.isfinite(points).all():
        row = int(np.isfinite(points).all(axis=1).argmin())
        raise ValueError(f"Row {row} of X contains NaN or infinity. Drop or impute it.")
    outside = (points < low) | (points > high)
    if check_out_of_bounds(mode) == "raise":
        row, axis = divmod(int(outside.argmax()), outside.shape[1])
        ends = float(domain.axes.low[axis]), float(domain.axes.high[axis])
        raise ValueError(
            f"Row {row} of X is outside the box: {name_input(axis, names)} is "
            f"{points[row, axis]}, and its bounds are {ends}. "
            'Fit on wider bounds, or set out_of_bounds to "clip" or "nan".'
        )
    return points, outside


def check_region(
    points: Array, domain: Domain, inside: Inside, mode: str, names: Names, n_threads: int
) -> tuple[Array, Array | None]:
    """Check the levels and the constraints too."""
    points, is_unknown = _onto_levels(points, domain, check_out_of_bounds(mode), names)
    points, outside = check_bounds(points, domain, inside, mode, names, n_threads)
    outside = is_unknown if outside is None else outside | is_unknown
    if domain.constraints is not None:
        violates = ~domain.constraints.may_hold(points.clip(domain.axes.low, domain.axes.high))
        if violates.any() and mode == "raise":
            raise ValueError(
                f"Row {violates.argmax()} of X is outside the region: it violates a "
                'constraint. Drop it, or set out_of_bounds to "clip" or "nan".'
            )
        outside = outside | violates[:, None]
    return points, outside if outside.any() else None


def _onto_levels(points: Array, domain: Domain, mode: str, names: Names) -> tuple[Array, Array]:
    """Move the points to the nearest levels, and mark the entries that were on none."""
    is_unknown = np.zeros(points.shape, bool)
    points = points.astype(np.float64) if domain.axes.levels else points
    for axis, levels in domain.axes.levels.items():
        numbers, is_level = matched(levels, points[:, axis])
        if not (is_level.all() or mode == "nan" or (mode == "clip" and levels.is_ordered)):
            row = int(is_level.argmin())
            described = f"In row {row} of X, {name_input(axis, names)}"
            raise unknown_level(levels, label_of(points[row, axis].item()), described)
        points[:, axis], is_unknown[:, axis] = levels.codes[numbers], ~is_level
    return points, is_unknown
