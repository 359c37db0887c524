"""Scattered points of a box: fair ones to judge by, and a pool to choose from."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from .._core.box import Box
from .._core.jit import Array

_OVERHANG = 0.03  # of a side, pressed onto its face: a model is worst where it extrapolates
_INSET = 1e-4  # many simulators fail on the face itself


def fair_points(box: Box, seed: int, first: int, count: int) -> Array:
    """Return a stretch of a Sobol sequence that follows the inputs' distributions."""
    return _in_box(box, box.quantiles(_sobol(box, [seed, 2], first + count)[first:]))


def pool_points(box: Box, seed: list[int], count: int) -> tuple[Array, Array]:
    """Return points, with weights that make a sum over them a mean over the box."""
    shares = _sobol(box, seed, count)
    if box.cdfs is None:
        shares = (shares * (1 + 2 * _OVERHANG) - _OVERHANG).clip(_INSET, 1 - _INSET)
        return _in_box(box, shares), np.full(count, 1 / count)
    # Drawn from the root of the density, so that the tails are there to choose from.
    roots = np.sqrt(np.diff(box.cdfs))
    cdfs = np.pad(roots.cumsum(axis=1), [(0, 0), (1, 0)]) / roots.sum(axis=1, keepdims=True)
    shares = replace(box, cdfs=cdfs).quantiles(shares)
    cells = np.minimum(shares * roots.shape[1], roots.shape[1] - 1).astype(np.int64)
    weights = (roots / roots.max(axis=1, keepdims=True))[np.arange(box.n_inputs), cells].prod(
        axis=1
    )
    return _in_box(box, shares), weights / weights.sum()


def inset(box: Box, corners: Array) -> Array:
    """Return the points just inside some corners of [-1, 1]^d."""
    return _in_box(box, ((corners + 1) / 2).clip(_INSET, 1 - _INSET))


def spread_out(points: Array, count: int) -> Array:
    """Return the numbers of up to `count` distinct points, each the farthest from those before."""
    gaps, order = np.full(len(points), np.inf), [0]
    while len(order) < min(count, len(points)):
        gaps = np.minimum(gaps, ((points - points[order[-1]]) ** 2).sum(axis=1))
        if gaps.max() == 0:
            break
        order.append(int(gaps.argmax()))
    return np.array(order[: min(count, len(points))], np.int64)


def _sobol(box: Box, seed: list[int], count: int) -> Array:
    engine = qmc.Sobol(box.n_inputs, rng=np.random.default_rng(seed))
    return np.asarray(engine.random_base2(max(count - 1, 1).bit_length())[:count])


def _in_box(box: Box, shares: Array) -> Array:
    return np.asarray((box.low + shares * (box.high - box.low)).clip(box.low, box.high))
