"""A multilayer perceptron with one output, and the activation h(a) = (a + sqrt(a^2 + 0.1)) / 2.

That is a smooth ramp. Each layer is a (1 + n_in, n_out) array, with the biases in its first row.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .jit import Array, kernel

SOFTNESS = 0.1
_BLOCK = 128  # points, whose units stay in the cache

Layers = Sequence[Array]


def random_layers(sizes: Sequence[int], rng: np.random.Generator) -> list[Array]:
    return [rng.normal(size=(1 + n_in, n_out)) / np.sqrt(n_in) for n_in, n_out in pairwise(sizes)]


def flattened(layers: Layers) -> Array:
    return np.concatenate([each.ravel() for each in layers])


def shaped_like(layers: Layers, flat: Array) -> list[Array]:
    """Return views of a vector that has an entry for each weight."""
    parts = np.split(flat, np.cumsum([each.size for each in layers])[:-1])
    return [part.reshape(each.shape) for part, each in zip(parts, layers, strict=True)]


def forward(
    layers: Layers, inputs: Array, with_slopes: bool = False
) -> tuple[list[Array], list[Array]]:
    """Return the inputs and each layer's values, and the slopes of the activations."""
    values, slopes = [inputs], []
    for layer in layers[:-1]:
        values.append(sums := values[-1] @ layer[1:])
        slopes.append(np.empty_like(sums[: len(sums) * with_slopes]))
        _activate(sums, layer[0], slopes[-1], sums.dtype.type(SOFTNESS), sums.dtype.type(0.5))
    return [*values, values[-1] @ layers[-1][1:] + layers[-1][0]], slopes


def backward(layers: Layers, slopes: list[Array], pulls: Array) -> list[Array]:
    """Return (n, 1) `pulls` times the output's derivatives by each layer's sums."""
    by_sums = [pulls]
    for layer, own in zip(layers[:0:-1], slopes[::-1], strict=True):
        by_sums.append(np.dot(by_sums[-1], layer[1:].T) * own)
    return by_sums[::-1]


def gradient(layers: Layers, inputs: Array) -> Array:
    """Return the output's derivatives by the inputs."""
    by_sums = backward(layers, forward(layers, inputs, True)[1], np.ones((len(inputs), 1)))
    return np.asarray(by_sums[0] @ layers[0][1:].T)


@kernel
def evaluate_stack(layers: tuple[Array, ...], points: Array, out: Array) -> None:
    """Set (n_networks, n) outputs at (n_inputs, n) points. Each layer is a stack, by network.

    Narrow layers are too small for BLAS, so here the loops over points run in vector registers.
    """
    width = max([each.shape[2] for each in layers])
    before, after = np.empty((width, _BLOCK)), np.empty((width, _BLOCK))
    for first in range(0, out.shape[1], _BLOCK):
        count = min(_BLOCK, out.shape[1] - first)
        for network in range(len(out)):
            for depth in range(len(layers)):
                layer = layers[depth][network]
                for unit in range(layer.shape[1]):
                    sums = after[unit] if depth < len(layers) - 1 else out[network, first:]
                    for lane in range(count):
                        sums[lane] = layer[0, unit]
                    for source in range(len(layer) - 1):
                        values = before[source] if depth else points[source, first:]
                        weight = layer[1 + source, unit]
                        for lane in range(count):
                            sums[lane] += weight * values[lane]
                    for lane in range(count if depth < len(layers) - 1 else 0):
                        sums[lane] = (sums[lane] + np.sqrt(sums[lane] ** 2 + SOFTNESS)) / 2
                before, after = after, before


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
