"""Quadrature rules on one axis, for the distribution of that input."""

from typing import Any

import numpy as np

from .._core.box import Box
from .._core.jit import Array
from .marginals import Atoms, Density

_EXTRA_NODES = 8  # for the density, beyond those that the polynomials need
_MASS_TOLERANCE = 1e-12
_MAX_HALVINGS = 44
_MAX_UNRESOLVED_CELLS = 20_000  # a cdf that is itself inexact would never agree


def quadrature(
    box: Box, axis: int, distribution: Any, edges: Array, degree: int
) -> tuple[Array, Array]:
    """Return increasing nodes in (-1, 1), and weights that sum to 1.

    The rule integrates products of two functions that are polynomials of the given degree
    between the edges. For a uniform input (None) it is exact.
    """
    line = Box(box.low[[axis]], box.high[[axis]], box.breakpoints[[axis]])
    if isinstance(distribution, Atoms):
        inside = np.nextafter(1, 0)
        places = line.to_unit(distribution.places[:, None])[:, 0]
        return places.clip(-inside, inside), distribution.weights
    if isinstance(distribution, Density):
        edges = np.append(edges, line.to_unit(distribution.nodes[:, None]))
    edges = np.union1d(edges, [-1.0, 0.0, 1.0])
    below, above = (half[axis] for half in box.half_widths)
    n_nodes = degree + 1 + (0 if distribution is None else _EXTRA_NODES)
    reference_nodes, reference_weights = np.polynomial.legendre.leggauss(n_nodes)

    def gauss(starts: Array, stops: Array) -> tuple[Array, Array]:
        radii = (stops - starts)[:, None] / 2
        nodes = starts[:, None] + radii * (1 + reference_nodes)
        return nodes, radii * reference_weights * np.where(starts < 0, below, above)[:, None]

    if distribution is None:
        nodes, weights = gauss(edges[:-1], edges[1:])
        return nodes.ravel(), weights.ravel() / weights.sum()

    def to_user(unit: Array) -> Array:
        return line.to_user(unit.reshape(-1, 1)).reshape(unit.shape)

    # Halve the cells on which Gauss's rule and the cdf disagree: at a peak, a step or a pole.
    tolerance = _MASS_TOLERANCE * mass_inside(distribution, line.low[0], line.high[0]) + 1e-15
    starts, stops = edges[:-1], edges[1:]
    all_nodes, all_weights = [], []
    for halvings in range(_MAX_HALVINGS + 1):
        nodes, weights = gauss(starts, stops)
        weights = weights * np.nan_to_num(distribution.pdf(to_user(nodes)), posinf=0)
        masses = distribution.cdf(to_user(stops)) - distribution.cdf(to_user(starts))
        unresolved = np.abs(weights.sum(axis=1) - masses) > tolerance
        if halvings == _MAX_HALVINGS or unresolved.sum() > _MAX_UNRESOLVED_CELLS:
            weights[unresolved] = masses[unresolved, None] * reference_weights / 2
            unresolved[:] = False
        all_nodes.append(nodes[~unresolved].ravel())
        all_weights.append(weights[~unresolved].ravel())
        if not unresolved.any():
            break
        starts, stops = starts[unresolved], stops[unresolved]
        middles = (starts + stops) / 2
        starts, stops = np.append(starts, middles), np.append(middles, stops)
    nodes, weights = np.concatenate(all_nodes), np.concatenate(all_weights)
    order = np.argsort(nodes)
    return nodes[order], weights[order] / weights.sum()


def mass_inside(distribution: Any, low: float, high: float) -> float:
    return float(distribution.cdf(high) - distribution.cdf(low))
