"""A small neural network of the inputs and the position, which learns from every value.

It follows many kinks that cross each other, if only to about a percent. Its activation is
h(a) = (a + sqrt(a^2 + 0.1)) / 2, a smooth ramp. It is trained by Adam (Kingma and Ba 2015).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._core.jit import Array, kernel
from .trend import Decoder, Table, with_positions

_WIDTHS = 32, 32, 32  # more follow more kinks, and slow each prediction down
_KNOTS = 96  # positions at which it is evaluated
_SOFTNESS = 0.1
_STEPS_PER_ROOT, _MAX_STEPS, _BATCH = 200, 3000, 256  # an update's steps grow as sqrt(n_rows)
_RATE, _WARM_UP, _DECAY = 0.015, 100, 0.01  # the largest step, steps before it, weight decay
_FIRST_SLOPES = 0.3, 2.0  # along the inputs and the position: a curve varies most along itself
_ENTRIES_PER_CHUNK = 1024  # keep the activations in the cache


class Network(NamedTuple):
    layers: Sequence[Array]  # each (1 + n_in, n_out), with the biases in the first row
    offset: float
    scale: float
    knots: Array
    decoder: Decoder

    @classmethod
    def learnt(cls, earlier: "Network | None", table: Table, rng: np.random.Generator) -> "Network":
        if earlier is None:
            sizes = pairwise((table.points.shape[1] + 1, *_WIDTHS, 1))
            layers = [rng.normal(size=(1 + n_in, n_out)) / np.sqrt(n_in) for n_in, n_out in sizes]
            layers[0][1:-1] *= _FIRST_SLOPES[0]
            layers[0][-1] *= _FIRST_SLOPES[1]
            knots = table.positions[table.knots(_KNOTS)]
            decoder = Decoder.interpolating(knots, table.positions)
            earlier = cls(layers, table.values.mean(), table.values.std() or 1.0, knots, decoder)
        targets = (table.values[:, table.knots(_KNOTS)] - earlier.offset) / earlier.scale
        inputs = with_positions(table.points, earlier.knots)
        n_steps = min(int(_STEPS_PER_ROOT * np.sqrt(len(targets))), _MAX_STEPS)
        return earlier._replace(layers=_trained(earlier.layers, inputs, targets, n_steps, rng))

    def predict(self, points: Array) -> Array:
        values = [_forward(self.layers, each)[0][-1] for each in self._chunks(points)]
        return self.offset + self.scale * np.concatenate(values).reshape(len(points), -1)

    def gradient(self, points: Array) -> Array:
        found = []
        for inputs in self._chunks(points):
            slopes, pulls = _forward(self.layers, inputs, True)[1], self.layers[-1][1:].T
            for layer, own in zip(self.layers[-2::-1], slopes[::-1], strict=True):
                pulls = (pulls * own) @ layer[1:].T
            found.append(self.scale * pulls[:, :-1])
        return np.concatenate(found).reshape(len(points), len(self.knots), -1).swapaxes(1, 2)

    def _chunks(self, points: Array) -> list[Array]:
        inputs = with_positions(points, self.knots)
        return np.array_split(inputs, 1 + len(inputs) // _ENTRIES_PER_CHUNK)


def _forward(
    layers: Sequence[Array], inputs: Array, with_slopes: bool = False
) -> tuple[list[Array], list[Array]]:
    """Return the inputs and each layer's values, and the slopes of the activations."""
    values, slopes = [inputs], []
    for layer in layers[:-1]:
        values.append(sums := values[-1] @ layer[1:])
        slopes.append(np.empty_like(sums[: len(sums) * with_slopes]))
        _activate(sums, layer[0], slopes[-1], sums.dtype.type(_SOFTNESS), sums.dtype.type(0.5))
    return [*values, values[-1] @ layers[-1][1:] + layers[-1][0]], slopes


def _trained(
    start: Sequence[Array], inputs: Array, targets: Array, n_steps: int, rng: np.random.Generator
) -> list[Array]:
    """Lower the mean squared error, in single precision, which is twice as fast."""
    rows = np.column_stack([inputs, targets.ravel()]).astype(np.float32, order="C")
    weights = np.concatenate([each.ravel() for each in start], dtype=np.float32)
    gradient, mean, square = np.zeros((3, len(weights)), np.float32)
    ends, ones = np.cumsum([each.size for each in start])[:-1], np.ones(_BATCH, np.float32)
    layers, by_layer = (
        [part.reshape(each.shape) for part, each in zip(np.split(flat, ends), start, strict=True)]
        for flat in (weights, gradient)
    )
    for step, numbers in enumerate(rng.integers(len(rows), size=(n_steps, _BATCH))):
        batch = rows.take(numbers, axis=0)
        values, slopes = _forward(layers, batch[:, :-1], True)
        pulls = (values[-1] - batch[:, -1:]) / _BATCH
        for depth in reversed(range(len(layers))):
            by_layer[depth][0], by_layer[depth][1:] = ones @ pulls, values[depth].T @ pulls
            if depth:
                pulls = np.dot(pulls, layers[depth][1:].T) * slopes[depth - 1]
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        rate = _RATE * min(step / _WARM_UP, 1 - step / n_steps)
        weights -= rate * (mean / (np.sqrt(square) + 1e-8) + _DECAY * weights)
    return [each.astype(np.float64) for each in layers]


@kernel
def _activate(sums: Array, biases: Array, slopes: Array, softness: float, half: float) -> None:
    """Work in place, and in the arrays' precision, which the two constants share."""
    for row in range(len(sums)):
        for unit in range(len(biases)):
            sums[row, unit] += biases[unit]
    values, rises = sums.reshape(-1), slopes.reshape(-1)
    for entry in range(len(values)):
        root = np.sqrt(values[entry] * values[entry] + softness)
        values[entry] = half * (values[entry] + root)
        if len(rises):
            rises[entry] = values[entry] / root
