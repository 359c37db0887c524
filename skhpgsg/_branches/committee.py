"""A few small neural networks, whose median is blended into a model that stays far from exact.

A Gaussian process has one set of length scales for the whole box. A network learns where its
features lie, so among many regimes or at a steep front it errs about as much, but elsewhere.
Few rows cannot train one, so there it copies a process that is averaged over its hyperparameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from .._core import perceptron
from .._core.jit import Array, frozen
from .._core.norms import typical_size
from .averaging import posterior_average
from .member import Member
from .process.posterior import Rows
from .structure.candidate import SETTLED
from .training import Trained, train

_N_NETWORKS = 4  # twice as many gain about 1%
_WEIGHTS_PER_ROW, _MAX_WEIGHTS = 0.6, 320  # more would overfit; a step is cubic in them
LEAST_ROWS, _LEAST_WIDTH = 60, 4  # with fewer, networks are far behind
_ROWS_TO_AVERAGE = 20  # on fewer, the average is no better than the members
_PLACES_TO_COPY, _ERROR_OF_COPY = 256, 3e-3  # a network copies no better, over the spread of f
_LEAST_SHARE = 0.05  # a smaller one does not pay for its time in predict
_FIRST_DECAY = 0.03
_FIRST_ROUNDS, _LATER_ROUNDS = 18, 6  # of training: the error falls slowly for a long time


@dataclass(frozen=True, eq=False)
class Committee:
    """The networks give the targets of the lead member's transform."""

    networks: tuple[Trained, ...] = ()
    share: float = 0.0  # of the blend. At 0 the networks only wait for more rows

    def targets(self, points: Array) -> list[Array]:
        out = np.empty((len(self.networks), len(points)))
        perceptron.evaluate_stack(self._stacked, frozen(points.T), out)
        return list(out)

    def gradients(self, points: Array) -> list[Array]:
        return [perceptron.gradient(each.layers, points) for each in self.networks]

    @cached_property
    def _stacked(self) -> tuple[Array, ...]:
        return tuple(map(np.array, zip(*(each.layers for each in self.networks), strict=True)))


NO_COMMITTEE = Committee()


def learn_committee(
    earlier: Committee, members: Sequence[Member], rows: Rows, pace: float, rng: np.random.Generator
) -> Committee:
    """Train networks on the members' rows, unless those are all but exact. `pace` scales work."""
    error, own_share = _typical_error(members, rows), members[0].own_share
    if error * own_share < SETTLED:
        return NO_COMMITTEE
    rows, sizes = rows.like(members[0].transform), _sizes(*rows.points.shape)
    starts = [_widened(each, sizes, rng) for each in earlier.networks] or [
        _untrained(sizes, rng) for _ in range(_N_NETWORKS)
    ]
    n_rounds = ceil(pace * (_LATER_ROUNDS if earlier.networks else _FIRST_ROUNDS))
    fits = [train(each, rows.points, rows.targets, rows.weights**0.5, n_rounds) for each in starts]
    networks, residuals = zip(*fits, strict=True)
    misses = rows.relative_errors(rows.transform, np.array(residuals))
    return Committee(networks, _share(typical_size(misses) / error, own_share))


def distil_committee(
    members: Sequence[Member],
    optimism: float,
    rows: Rows,
    places: Array,
    pace: float,
    rng: np.random.Generator,
) -> Committee:
    """Train one network on the posterior average at some places, as that is slow to evaluate.

    The members' hyperparameters were fitted to the rows, so their error counts `optimism` times.
    """
    error = optimism * _typical_error(members, rows)
    if len(rows) < _ROWS_TO_AVERAGE or error < _ERROR_OF_COPY:
        return NO_COMMITTEE
    rows, n_inputs = rows.like(members[0].transform), rows.points.shape[1]
    places = np.vstack([rows.points, places[:_PLACES_TO_COPY]])
    average = posterior_average(rows, places, pace, rng)
    start = _untrained(_sizes(min(len(places), _PLACES_TO_COPY), n_inputs), rng)
    network = train(start, places, average.means, np.ones(len(places)), _LATER_ROUNDS)[0]
    slips = average.means[: len(rows)] - Committee((network,)).targets(rows.points)[0]
    misses = rows.relative_errors(rows.transform, average.residuals + slips)
    share = _share(typical_size(misses) / error, 1.0)  # on few rows a nugget seldom is noise
    return Committee((network,), share) if share else NO_COMMITTEE


def _typical_error(members: Sequence[Member], rows: Rows) -> float:
    misses = [rows.relative_errors(each.transform, each.residuals.sizes) for each in members]
    return float(typical_size(np.array(misses)))


def _share(q: Array, own_share: float) -> float:
    """With q the networks' leave-one-out error over the members', return 1 / (1 + q^3).

    The power would be 2 for independent errors. Noise in the rows would make any two models look
    alike, so it is taken out of q, and the share shrinks with the part of the error that is left.
    """
    q = np.sqrt(np.maximum(1 + (q**2 - 1) / own_share**2, 0))
    share = float(own_share / (1 + q**3))
    return share if share > _LEAST_SHARE else 0.0


def _sizes(n_rows: int, n_inputs: int) -> tuple[int, ...]:
    """Hidden layers of h and h / 2 + 1 units have about h (n_inputs + 3) + h^2 / 2 weights."""
    n_weights, linear = min(_WEIGHTS_PER_ROW * n_rows, _MAX_WEIGHTS), n_inputs + 3
    width = max(int(np.sqrt(linear**2 + 2 * n_weights) - linear), _LEAST_WIDTH)
    return n_inputs, width, width // 2 + 1, 1


def _untrained(sizes: tuple[int, ...], rng: np.random.Generator) -> Trained:
    return Trained(perceptron.random_layers(sizes, rng), _FIRST_DECAY)


def _widened(network: Trained, sizes: tuple[int, ...], rng: np.random.Generator) -> Trained:
    """Add random units, which do not yet feed into the old ones."""
    layers = perceptron.random_layers(sizes, rng)
    for new, old in zip(layers, network.layers, strict=True):
        new[:, : old.shape[1]] = 0
        new[: len(old), : old.shape[1]] = old
    return network._replace(layers=layers)
