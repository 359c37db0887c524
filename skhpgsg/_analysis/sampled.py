"""Statistics of any predictor, by quasi-Monte Carlo with importance sampling.

Each input is a function of a standard normal score. The scores are drawn from normals that pilot
runs have shifted and widened towards where the answer lies, and weights undo that. So a mean or a
probability that rests on a far tail is as accurate as any other.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .._core.axes import Curve
from .._core.box import Box
from .._core.jit import Array
from .marginals import Atoms, Density

# These trade time for accuracy: about a second, and 0.1% or better.
_MAX_POINTS, _MIN_POINTS, _MAX_ENTRIES = 2**18, 2**10, 2**22
# Sobol indices double their points until groups of them show this standard error, or until they
# have cost some seconds of predictions.
_INDEX_ERROR, _N_GROUPS, _BLOCK_POINTS = 3.5e-4, 8, 2**14
_PICK_FREEZE_ENTRIES, _PICK_FREEZE_PREDICTIONS = 5 * 2**25, (2**22, 2**25)
_CLOUDS_FOR_INDICES = 4  # the predictions that they may cost, where a cloud is bounded
_PILOT_POINTS, _N_PILOTS = 2**13, 3
_FIRST_WIDENING = 4.0  # of the scores' variance, shared among the inputs
_TRUST = 0.6  # in where the pilot finds the answer; the rest stays with the distribution
_SIGNIFICANT = 3.0  # standard errors, by which a pilot must raise a score's variance
_ELITE = 300  # points of a pilot that lead the way to an event that it has hardly met
_SOBOL_BITS = 30
_MAX_REJECTION_ENTRIES = 2**24  # drawn in search of a small region's points; about a second


class Cloud(NamedTuple):
    """The expectation of g is `weights @ g`."""

    points: Array
    values: Array
    weights: Array


class Proposal(NamedTuple):
    """The normal from which each input's score is drawn."""

    shifts: Array
    widths: Array


# Says how much each point of a cloud matters, in columns that count alike.
Importance = Callable[[Cloud], Array]


class Integrator:
    """Independent inputs, and a function of them that returns (n, n_outputs).

    A marginal is None for uniform, a `Density`, `Atoms`, or anything with a cdf. `counts` marks the
    points of a region, to which the distributions are then cut. `most` bounds the points of one
    cloud, for a function that is slow or has many outputs.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        box: Box,
        marginals: list[Any],
        counts: Callable[[Array], Array] | None = None,
        most: int | None = None,
    ) -> None:
        self._function, self._box, self._counts, self._most = function, box, counts, most
        self._marginals = [
            each
            if each is None or isinstance(each, Density | Atoms)
            else Density.tabulate(each, Curve(), low, high)
            for each, low, high in zip(marginals, box.low, box.high, strict=True)
        ]

    def of(self, function: Callable[[Array], Array]) -> "Integrator":
        """Return the same inputs with another function."""
        return Integrator(function, self._box, self._marginals, self._counts, self._most)

    def plain_points(self, count: int) -> Array:
        """Return points that follow the distributions, and need no weights."""
        plain = Proposal(np.zeros(self._box.n_inputs), np.ones(self._box.n_inputs))
        if self._counts is None:
            return self._place(_uniform(count, self._box.n_inputs))
        return self._in_region(count, plain)[0][:count]

    def share(self) -> float:
        """Return the probability of the region."""
        points = self._place(_uniform(self._affordable(_MAX_POINTS), self._box.n_inputs))
        return 1.0 if self._counts is None else float(self._counts(points).mean())

    def mass_outside(self, low: Array, high: Array) -> float:
        """Return the chance that some input with a density lies outside its range."""
        ranges = zip(self._marginals, np.transpose([low, high]), strict=True)
        inside = [np.ptp(each.cdf(ends)) for each, ends in ranges if isinstance(each, Density)]
        return float(1 - np.prod(inside))

    def cloud(self, importance: Importance, effort: int = 1) -> Cloud:
        return self._draw(effort * self._affordable(_MAX_POINTS), self._focus(importance))[0]

    def sobol_indices(self) -> tuple[Array, Array]:
        """Return the first and the total order, from as many points as they need."""
        n_inputs, proposal = self._box.n_inputs, self._focus(for_variance)
        pilot = self._draw(self._n_pilot_points, proposal)[0]
        centre, size = mean_of(pilot), _deviations(pilot)[1]
        predictions = np.clip(_PICK_FREEZE_ENTRIES // n_inputs, *_PICK_FREEZE_PREDICTIONS)
        if self._most is not None:
            predictions = min(predictions, _CLOUDS_FOR_INDICES * self._most)
        most = int(predictions) // (n_inputs + 2) // _N_GROUPS  # points of a group
        count = min(self._affordable(most), _BLOCK_POINTS)
        scaled = self.of(lambda X: (self._function(X) - centre) / size)
        blocks = (scaled._pick_and_freeze(each, proposal) for each in _blocks(count, 2 * n_inputs))
        found: list[tuple[Array, Array]] = []
        for doublings in range(max(most // count, 1).bit_length()):
            found += islice(blocks, (_N_GROUPS << doublings) - len(found))
            parts, variances = (
                np.mean(np.split(np.array(each), _N_GROUPS), axis=1)
                for each in zip(*found, strict=True)
            )
            variance = variances.mean(axis=0)
            is_constant = np.sqrt(variance) * size <= 4 * np.finfo(float).eps * np.abs(centre)
            divisor = np.where(is_constant, np.inf, variance)
            indices = parts.mean(axis=0) / divisor
            misses = (parts - indices * variances[:, None, None]) / divisor
            if misses.std(axis=0, ddof=1).max() < _INDEX_ERROR * np.sqrt(_N_GROUPS):
                break
        total = np.clip(indices[1].T, 0, 1)
        return np.clip(indices[0].T, 0, total), total

    def _pick_and_freeze(self, shares: Array, proposal: Proposal) -> tuple[Array, Array]:
        """Return the (2, n_inputs, n_outputs) parts of Saltelli and of Jansen, and the variance."""
        (A, ratios_A, _), (B, ratios_B, _) = (
            self._propose(shares[:, side::2], proposal) for side in (0, 1)
        )
        weights_A, weights_B = ratios_A.prod(axis=1), ratios_B.prod(axis=1)
        at_A, at_B = self._function(A), self._function(B)
        parts = np.zeros((2, self._box.n_inputs, at_A.shape[1]))
        for axis in np.flatnonzero(self._box.low < self._box.high):
            own, A[:, axis] = A[:, axis].copy(), B[:, axis]
            change = self._function(A) - at_A
            A[:, axis] = own
            parts[0, axis] = (weights_A * weights_B) @ (at_B * change)
            parts[1, axis] = (weights_A * ratios_B[:, axis]) @ change**2 / 2
        both = Cloud(A, np.vstack([at_A, at_B]), np.append(weights_A, weights_B) / (2 * len(A)))
        return parts / len(A), variance_of(both)

    @property
    def _n_pilot_points(self) -> int:
        return self._affordable(min(_PILOT_POINTS, (self._most or _MAX_POINTS) // _N_GROUPS))

    def _affordable(self, count: int) -> int:
        count = min(count, self._most or _MAX_POINTS, _MAX_ENTRIES // self._box.n_inputs)
        return 1 << (max(count, _MIN_POINTS).bit_length() - 1)

    def _focus(self, importance: Importance) -> Proposal:
        """Match the scores' means and variances to where the answer lies."""
        n_inputs = self._box.n_inputs
        widths = np.full(n_inputs, np.sqrt(1 + _FIRST_WIDENING / n_inputs))
        proposal = Proposal(np.zeros(n_inputs), widths)
        for _ in range(_N_PILOTS):
            cloud, scores = self._draw(self._n_pilot_points, proposal)
            masses = importance(cloud) * cloud.weights[:, None]
            masses = masses[:, masses.sum(axis=0) > 0]
            if masses.size == 0:
                break
            masses = (masses / masses.sum(axis=0)).mean(axis=1)
            noise = masses @ masses  # the variance of each mean below
            means, excess = masses @ scores, masses @ scores**2 - 1
            # James and Stein's shrinking keeps many small shifts that no one test would pass.
            means *= max(1 - n_inputs * noise / (means @ means), 0)
            shifts = _TRUST * means
            is_wider = excess > _SIGNIFICANT * np.sqrt(2 * noise)
            excess = np.where(is_wider, _TRUST * excess - shifts**2, 0)
            # A shift without widening would leave the weights on the other side unbounded.
            proposal = Proposal(shifts, np.sqrt(1 + np.maximum(excess, shifts**2 / 2)))
        return proposal

    def _draw(self, count: int, proposal: Proposal) -> tuple[Cloud, Array]:
        if self._counts is not None:
            points, weights, scores = self._in_region(count // 4, proposal)
            return Cloud(points, self._function(points), weights / weights.sum()), scores
        points, ratios, scores = self._propose(_uniform(count, self._box.n_inputs), proposal)
        weights = ratios.prod(axis=1) / count
        for axis, marginal in enumerate(self._marginals):
            if isinstance(marginal, Atoms):  # give each value its exact weight
                atoms = np.searchsorted(marginal.places, points[:, axis])
                weights *= marginal.weights[atoms] / np.bincount(atoms, weights)[atoms]
        return Cloud(points, self._function(points), weights), scores

    def _in_region(self, count: int, proposal: Proposal) -> tuple[Array, Array, Array]:
        """Return at least about so many points of the region, with their weights and scores."""
        assert self._counts is not None
        size, parts = self._affordable(4 * count), list[tuple[Array, Array, Array]]()
        n_blocks = max(_MAX_REJECTION_ENTRIES // (size * self._box.n_inputs), 1)
        for shares in islice(_blocks(size, self._box.n_inputs), n_blocks):
            points, ratios, scores = self._propose(shares, proposal)
            kept = self._counts(points)
            parts.append((points[kept], ratios[kept].prod(axis=1), scores[kept]))
            if sum(len(part[0]) for part in parts) >= count:
                break
        points, weights, scores = map(np.concatenate, zip(*parts, strict=True))
        if len(points) == 0:
            raise ValueError(
                "These distributions have no mass where the constraints hold and f works. Check "
                "their parameters and units."
            )
        return points, weights, scores

    def _propose(self, shares: Array, proposal: Proposal) -> tuple[Array, Array, Array]:
        """Return points, each entry's true density over the proposed one, and the scores."""
        drawn = ndtri(shares)
        scores = proposal.shifts + proposal.widths * drawn
        ratios = proposal.widths * np.exp((drawn**2 - scores**2) / 2)
        return self._place(ndtr(scores)), ratios, scores

    def _place(self, shares: Array) -> Array:
        points = self._box.low + shares * (self._box.high - self._box.low)
        for axis, marginal in enumerate(self._marginals):
            if marginal is not None:
                points[:, axis] = marginal.quantiles(shares[:, axis])
        return points


def _blocks(count: int, n_columns: int) -> Iterator[Array]:
    """Yield the same scrambled Sobol points at each call, strictly inside the unit cube."""
    engine = qmc.Sobol(n_columns, bits=_SOBOL_BITS, rng=np.random.default_rng(0))
    while True:
        yield engine.random(count) + 0.5**_SOBOL_BITS / 2


def _uniform(count: int, n_columns: int) -> Array:
    return next(_blocks(count, n_columns))


def mean_of(cloud: Cloud) -> Array:
    """Sum differences, so that a constant is exact."""
    typical = cloud.values[cloud.weights.argmax()]
    return typical + cloud.weights @ (cloud.values - typical) / cloud.weights.sum()


def _deviations(cloud: Cloud) -> tuple[Array, Array]:
    """Return the differences from the mean in a unit that keeps their squares finite, and it."""
    deviations = cloud.values - mean_of(cloud)
    size = np.maximum(np.abs(deviations).max(axis=0), np.finfo(float).tiny)
    return deviations / size, size


def variance_of(cloud: Cloud) -> Array:
    deviations, size = _deviations(cloud)
    with np.errstate(over="ignore"):
        return cloud.weights @ deviations**2 * size * size


def for_mean(cloud: Cloud) -> Array:
    """The `Importance` of points is their distance from the mean."""
    return np.abs(_deviations(cloud)[0])


def for_variance(cloud: Cloud) -> Array:
    return _deviations(cloud)[0] ** 2


def count_samples(weights: Array) -> float:
    """Return how many points of equal weight these are worth."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def share_between(
    values: Array, weights: Array, above: float | Array, below: float | Array
) -> tuple[float, float]:
    """Return the probability of above < value < below, and the samples that its rarer side has."""
    inside = (above < values) & (values < below)
    is_rare = weights @ inside <= weights @ ~inside
    hits = weights[inside == is_rare]
    rare = float(hits.sum())
    return rare if is_rare else 1 - rare, count_samples(hits)


def toward_range(values: Array, weights: Array, above: float, below: float) -> Array:
    """Mark the points on the rarer side of a range's ends, or failing that those nearest to it."""
    outside_by = np.maximum(above - values, values - below)
    is_rare = outside_by < 0
    if weights @ is_rare > weights @ ~is_rare:
        outside_by, is_rare = -outside_by, ~is_rare
    # Strictly nearer, or a plateau would be marked whole and lead nowhere.
    return is_rare | (
        outside_by < np.partition(outside_by, elite := min(_ELITE, len(values) - 1))[elite]
    )


def weighted_quantiles(values: Array, weights: Array, q: Array) -> Array:
    """Sum the weights from the nearer end, where the points are dense."""
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    lower = np.interp(q, np.cumsum(weights) - weights / 2, values)
    upper = np.interp(1 - q, np.cumsum(weights[::-1]) - weights[::-1] / 2, values[::-1])
    blend = np.clip(2 * q - 0.5, 0, 1)  # keeps the result increasing across the median
    return np.where(blend < 1, lower + blend * (upper - lower), upper)
