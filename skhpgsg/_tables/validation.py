"""Which rows to hold out, so that they lie as new points of the box will.

In a design, a held-out row has twins among the others: a near copy, another step of its run, or the
rows on its level of a factor. A new point has none. So twins are held out together (Roberts et al.,
Ecography 40, 2017), and the error is scaled to the distance at which new points lie.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc
from sklearn.neighbors import NearestNeighbors

from .._core.box import Box
from .._core.jit import Array
from .._core.norms import rms
from .._core.ties import SAME, number_settings
from .coverage import nearest_distances

_N_FOLDS, _ROWS_IN_ALL = 4, 20_000  # each fold costs a fit, so many rows get fewer
_MAX_HELD_OUT = 5000
MIN_ROWS = 12  # fewer cannot be split
DECISIVE = 0.7  # a model with this share of another's error wins without a test
_SIGNIFICANT = 2.0  # standard errors: under noise a smaller lead may be chance
_FEW_LEVELS = 32  # among more, a row on a new level is as near to the others as one on an old
_COPY = 0.15  # of the distance from new points to the rows, within which two rows are copies
_ROWS_SEARCHED, _COPIES_SEARCHED, _POINTS = 5000, 8, 256  # bound the time
# Shares of the rows. A fold must have enough to judge by, and leave enough to teach a model.
_MAX_GROUP, _MIN_FOLD, _MAX_FOLD = 0.4, 0.15, 0.5
_SHARED = 0.25  # of the rows, that must have twins for those to matter
_NEAR = 0.5  # rows have twins if they lie this much nearer to each other than new points do
_PLACES_PER_INPUT = 10  # the usual least size of a design (Loeppky et al., Technometrics 51, 2009)


class FewPlaces(NamedTuple):
    """Some inputs that change together, and the few places that many rows take in them."""

    axes: list[int]
    n_places: int


class Validation(NamedTuple):
    folds: list[Array]  # the numbers of the rows that each holds out
    # For a design, the RMS distance to the training rows of new points over that of held-out ones,
    # and at most 1.
    reach: float | None = None
    copies: float = 1.0  # rows per distinct place
    few_places: FewPlaces | None = None

    @property
    def is_crossed(self) -> bool:
        """Whether the rows are a design, and no mere handful of runs."""
        return self.reach is not None and self.few_places is None


def plan_validation(box: Box, X: Array, seed: int) -> Validation:
    n_rows, varies = len(X), np.ptp(X, axis=0) > 0
    if n_rows < MIN_ROWS or not varies.any():
        return Validation([])
    order = np.random.default_rng([seed, 5]).permutation(n_rows)
    low, widths = X.min(axis=0)[varies], np.ptp(X, axis=0)[varies]
    unit = (X[:, varies] - low) / widths
    levels = [number_settings(column) for column in unit.T]
    # An input with levels has nothing between them, and neither has a switch.
    is_dense = ~np.isin(np.flatnonzero(varies), list(box.levels))
    is_dense &= [own.max() > 1 for own in levels]
    shares = box.quantiles(qmc.Sobol(box.n_inputs, rng=0).random(_POINTS))
    new = (((box.low * (1 - shares) + box.high * shares)[:, varies] - low) / widths).clip(0, 1)
    new = np.where(is_dense, new, unit[np.resize(order, _POINTS)])
    gaps = nearest_distances(new, unit)

    groups, n_places, few = [], n_rows, None
    axes, dense_levels = np.flatnonzero(varies)[is_dense], list(compress(levels, is_dense))
    radius, to_next = (
        _COPY * np.median(gaps),
        nearest_distances(unit[order[:_POINTS]], unit, rank=2),
    )
    if np.mean(to_next < radius) > _SHARED / 2:  # a sample spares most tables the search
        places = _places(unit, radius)
        if _is_shared(small := _small_groups(places)):
            groups, n_places = [small], len(set(small) - {-1}) + int(np.sum(small < 0))
            few = _if_few(axes, n_places)
    n_of_copies = len(groups)
    are_near = np.median(to_next) < _NEAR * np.median(gaps)
    for own in dense_levels:
        # Holding out an end would test extrapolation, which new points do not need.
        inner = _small_groups(np.where((own == 0) | (own == own.max()), -1, own))
        is_factor = (are_near or own.max() < _FEW_LEVELS) and own.max() + 1 < n_places
        if is_factor and _is_shared(inner):
            groups.append(inner)
            along = [_are_one_partition(own, other) for other in dense_levels]
            few = few or _if_few(axes[along], own.max() + 1)
    n_folds = int(np.clip(_ROWS_IN_ALL // n_places, 1, _N_FOLDS))  # copies add little to the cost
    if not groups:
        quarters = np.array_split(order, _N_FOLDS)
        return Validation([each[:_MAX_HELD_OUT] for each in quarters[:n_folds]])
    folds = _folds(np.array(groups), order, n_folds)
    if len(groups) == n_of_copies:  # without their copies, the rows are as any others
        return Validation(folds, None, n_rows / n_places, few)
    apart = [
        nearest_distances(unit[each[:_POINTS]], np.delete(unit, each, axis=0)) for each in folds
    ]
    reach = float(rms(gaps) / max(rms(np.concatenate(apart)), SAME))
    return Validation(folds, min(reach, 1), n_rows / n_places, few)


def is_smaller(misses: Array, others: Array, shares: Array) -> bool:
    """Say whether they are so by far, or else clearly."""
    is_decisive = rms(misses, shares) < DECISIVE * rms(others, shares)
    return bool(is_decisive) or is_clearly_smaller(misses, others, shares)


def is_clearly_smaller(misses: Array, others: Array, shares: Array) -> bool:
    """A paired test of the squared misses, which a handful of heavy rows cannot pass."""
    size = rms(others, shares)
    if not rms(misses, shares) < size:
        return False
    roots = np.sqrt(shares)
    gains = (roots * others / size) ** 2 - (roots * misses / size) ** 2
    return bool(gains.sum() > _SIGNIFICANT * np.linalg.norm(gains))


def _if_few(axes: Array, n_places: int) -> FewPlaces | None:
    """One input with few values is an ordinary factor, and along it interpolation is safe."""
    is_few = len(axes) > 1 and n_places <= _PLACES_PER_INPUT * len(axes)
    return FewPlaces(axes.tolist(), int(n_places)) if is_few else None


def _are_one_partition(one: Array, other: Array) -> bool:
    n_pairs = len(np.unique(one * (other.max() + 1) + other))
    return bool(n_pairs == one.max() + 1 == other.max() + 1)


def _places(unit: Array, radius: float) -> Array:
    """Number the compact clusters that steps shorter than a radius connect, and the other rows."""
    distinct, numbers = np.unique(unit, axis=0, return_inverse=True)  # a tree is slow among equals
    search = NearestNeighbors(n_neighbors=min(_COPIES_SEARCHED, len(distinct) - 1))
    graph = search.fit(distinct).kneighbors_graph(mode="distance")
    graph.data = 1.0 * (graph.data < radius)
    graph.eliminate_zeros()
    places = connected_components(graph, directed=False)[1][numbers.ravel()]
    firsts = np.unique(places, return_index=True)[1]
    is_long = np.isin(
        places, places[np.linalg.norm(unit - unit[firsts[places]], axis=1) > 2 * radius]
    )
    return np.where(is_long, len(firsts) + np.arange(len(unit)), places)


def _small_groups(groups: Array) -> Array:
    """Put -1 for the groups that are too large to hold out."""
    return np.where(np.bincount(groups + 1)[groups + 1] > _MAX_GROUP * len(groups), -1, groups)


def _is_shared(groups: Array) -> bool:
    """Say whether a good part of the rows has company in a group that can be held out."""
    sizes = np.bincount(groups[groups >= 0])
    return bool(sizes[sizes > 1].sum() >= max(_SHARED * len(groups), 0.75 * sizes.sum()))


def _folds(groups: Array, order: Array, n_folds: int) -> list[Array]:
    """Fill each fold with whole groups, taken row by row, and each group only once."""
    n_rows, folds, is_spent = len(order), [], groups < 0
    for _ in range(n_folds):
        held = np.zeros(n_rows, bool)
        for row in order[:_ROWS_SEARCHED]:
            for own, spent in zip(groups, is_spent, strict=True):
                if not spent[row] and (held | (members := own == own[row])).mean() <= _MAX_FOLD:
                    held |= members
                    spent |= members
            if held.mean() >= _MIN_FOLD:
                break
        if held.any():
            folds.append(order[held[order]])
    return folds
