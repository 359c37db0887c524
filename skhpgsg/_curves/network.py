"""A small neural network of the inputs and the position, which learns from every value.

It follows many kinks that cross each other, if only to about a percent. It is trained by Adam
(Kingma and Ba 2015).
"""

from typing import NamedTuple

import numpy as np

from .._core import perceptron
from .._core.jit import Array
from .._core.perceptron import Layers
from .trend import Decoder, Table, with_positions

_WIDTHS = 32, 32, 32  # more follow more kinks, and slow each prediction down
_KNOTS = 96  # positions at which it is evaluated
_STEPS_PER_ROOT, _MAX_STEPS, _BATCH = 200, 3000, 256  # an update's steps grow as sqrt(n_rows)
_RATE, _WARM_UP, _DECAY = 0.015, 100, 0.01  # the largest step, steps before it, weight decay
_FIRST_SLOPES = 0.3, 2.0  # along the inputs and the position: a curve varies most along itself
_ENTRIES_PER_CHUNK = 1024  # keep the activations in the cache


class Network(NamedTuple):
    layers: Layers
    offset: float
    scale: float
    knots: Array
    decoder: Decoder

    @classmethod
    def learnt(cls, earlier: "Network | None", table: Table, rng: np.random.Generator) -> "Network":
        outputs = table.knots(_KNOTS, earlier and earlier.knots)
        if earlier is None:
            layers = perceptron.random_layers((table.points.shape[1] + 1, *_WIDTHS, 1), rng)
            layers[0][1:-1] *= _FIRST_SLOPES[0]
            layers[0][-1] *= _FIRST_SLOPES[1]
            knots, values = table.positions[outputs], table.values[:, outputs]
            decoder = Decoder.interpolating(knots, table.positions)
            earlier = cls(layers, values.mean(), values.std() or 1.0, knots, decoder)
        is_given = table.is_given(outputs)
        targets = (table.values[:, outputs][is_given] - earlier.offset) / earlier.scale
        inputs = with_positions(table.points, earlier.knots)[is_given.ravel()]
        n_steps = min(int(_STEPS_PER_ROOT * np.sqrt(len(is_given))), _MAX_STEPS)
        return earlier._replace(layers=_trained(earlier.layers, inputs, targets, n_steps, rng))

    def predict(self, points: Array) -> Array:
        values = [perceptron.forward(self.layers, each)[0][-1] for each in self._chunks(points)]
        return self.offset + self.scale * np.concatenate(values).reshape(len(points), -1)

    def gradient(self, points: Array) -> Array:
        found = [
            self.scale * perceptron.gradient(self.layers, each)[:, :-1]
            for each in self._chunks(points)
        ]
        return np.concatenate(found).reshape(len(points), len(self.knots), -1).swapaxes(1, 2)

    def _chunks(self, points: Array) -> list[Array]:
        inputs = with_positions(points, self.knots)
        return np.array_split(inputs, 1 + len(inputs) // _ENTRIES_PER_CHUNK)


def _trained(
    start: Layers, inputs: Array, targets: Array, n_steps: int, rng: np.random.Generator
) -> list[Array]:
    """Lower the mean squared error, in single precision, which is twice as fast."""
    rows = np.column_stack([inputs, targets]).astype(np.float32, order="C")
    weights = perceptron.flattened(start).astype(np.float32)
    gradient, mean, square = np.zeros((3, len(weights)), np.float32)
    layers, by_layer = (perceptron.shaped_like(start, flat) for flat in (weights, gradient))
    ones = np.ones(_BATCH, np.float32)
    for step, numbers in enumerate(rng.integers(len(rows), size=(n_steps, _BATCH))):
        batch = rows.take(numbers, axis=0)
        values, slopes = perceptron.forward(layers, batch[:, :-1], True)
        by_sums = perceptron.backward(layers, slopes, (values[-1] - batch[:, -1:]) / _BATCH)
        for own, before, pulls in zip(by_layer, values, by_sums, strict=False):
            own[0], own[1:] = ones @ pulls, before.T @ pulls
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        rate = _RATE * min(step / _WARM_UP, 1 - step / n_steps)
        weights -= rate * (mean / (np.sqrt(square) + 1e-8) + _DECAY * weights)
    return [each.astype(np.float64) for each in layers]
