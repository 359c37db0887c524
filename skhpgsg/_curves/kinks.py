"""Two trends made of branch models, which resolve a kink exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from .._branches.learning import MAX_OUTPUTS, learn
from .._branches.model import BranchModel
from .._branches.process.posterior import Effort
from .._core.jit import Array
from .lines import Lines
from .trend import Decoder, Table, with_positions

_KNOTS = 512  # positions at which a sheet is evaluated; a kink between two is cut off
_VALUES_PER_ROOT, _MAX_VALUES = 42, 800  # that a sheet learns from: they grow as sqrt(n_rows)
_GOLDEN = (5**0.5 - 1) / 2
_FEWEST_ANCHORS = 3
_INDEPENDENT = 1e-4  # a combination of anchors that varies less would amplify their errors


@dataclass(frozen=True, eq=False)
class Sheet:
    """One branch model of the inputs and the position, on some of the values.

    A kink that moves along the curve is a single smooth surface in that space.
    """

    model: BranchModel
    entries: Array  # (n_values, 2): the row and the knot of each value learnt
    knots: Array
    decoder: Decoder

    @classmethod
    def learnt(cls, earlier: "Sheet | None", table: Table, rng: np.random.Generator) -> "Sheet":
        outputs = table.knots(_KNOTS, earlier.knots if earlier else None)
        n_rows = len(table.points)
        knots, values = table.positions[outputs], table.values[:, outputs]
        entries = np.empty((0, 2), np.int64) if earlier is None else earlier.entries
        first = entries[:, 0].max(initial=-1) + 1
        n_wanted = min(int(_VALUES_PER_ROOT * np.sqrt(n_rows)), _MAX_VALUES) - len(entries)
        if earlier is not None and (n_wanted <= 0 or first == n_rows):
            return earlier
        # A Fibonacci lattice over the new rows and the knots, and the values that were missed most.
        steps = np.arange(n_wanted)
        lattice = np.column_stack([steps / n_wanted, steps * _GOLDEN % 1])
        new = rng.permutation(lattice * [n_rows - first, len(knots)]).astype(np.int64)
        new[:, 0] += first
        is_given = table.is_given(outputs)
        if earlier is not None:
            misses = np.abs(earlier.predict(table.points) - values) * is_given
            rows = np.argsort(-misses.max(axis=1), kind="stable")[: n_wanted // 3]
            new[: len(rows)] = np.column_stack([rows, misses[rows].argmax(axis=1)])
        entries = np.vstack([entries, new[is_given[*new.T]]])
        entries = entries[np.sort(np.unique(entries, axis=0, return_index=True)[1])]
        points = np.column_stack([table.points[entries[:, 0]], knots[entries[:, 1]]])
        start = earlier.model if earlier else None
        model = _learn(start, points, values[*entries.T], table.kinks, rng, 1)
        return cls(model, entries, knots, Decoder.interpolating(knots, table.positions))

    @cached_property
    def lines(self) -> Lines | None:
        return Lines.of(self.model, self.knots)

    def predict(self, points: Array) -> Array:
        if self.lines is not None:
            return self.lines.predict(points)
        return self.model.predict(with_positions(points, self.knots)).reshape(len(points), -1)

    def gradient(self, points: Array) -> Array:
        slopes = self.model.gradient(with_positions(points, self.knots))[:, :-1]
        return slopes.reshape(len(points), len(self.knots), -1).swapaxes(1, 2)


class Anchors(NamedTuple):
    """A branch model for each of a few outputs, and a linear regression of the others on those.

    A pivoted QR factorisation picks them, as in the discrete empirical interpolation method.
    They need no order. Just above MAX_OUTPUTS nearly every output is one, and from there on their
    number falls smoothly, so that neither accuracy nor time has a step.
    """

    models: Sequence[BranchModel]
    outputs: Array
    decoder: Decoder

    @classmethod
    def learnt(cls, earlier: "Anchors | None", table: Table, rng: np.random.Generator) -> "Anchors":
        centred, n_outputs = table.values - table.values.mean(axis=0), len(table.positions)
        if earlier is None:
            count = max(round(MAX_OUTPUTS * (MAX_OUTPUTS / n_outputs) ** 2), _FEWEST_ANCHORS)
            outputs = qr(centred, mode="r", pivoting=True)[1].astype(np.int64)
            outputs = outputs[np.ptp(centred[:, outputs], axis=0) > 0][:count]
        else:
            outputs = earlier.outputs
        starts = earlier.models if earlier else [None] * len(outputs)
        models = [
            _learn(
                start, table.points[has], table.values[has, output], table.kinks, rng, len(outputs)
            )
            for start, output, has in zip(starts, outputs, table.is_given(outputs).T, strict=True)
        ]
        sizes = np.abs(centred[:, outputs]).max(axis=0)
        shares = np.linalg.pinv(centred[:, outputs] / sizes, _INDEPENDENT) @ centred
        shares /= sizes[:, None]
        shares[:, outputs] = np.eye(len(outputs))
        return cls(models, outputs, Decoder(np.indices(shares.shape)[0], shares))

    def predict(self, points: Array) -> Array:
        return np.stack([each.predict(points) for each in self.models], axis=-1)

    def gradient(self, points: Array) -> Array:
        return np.stack([each.gradient(points) for each in self.models], axis=-1)


def _learn(
    earlier: BranchModel | None,
    points: Array,
    values: Array,
    kinks: bool,
    rng: np.random.Generator,
    n_models: int,
) -> BranchModel:
    return learn(
        earlier,
        points,
        values,
        np.ones(len(values)),
        kinks=kinks,
        rng=rng,
        effort=Effort(),
        n_outputs=n_models,
        networks=False,  # the curve has a network of its own, which learns from every value
    ).finished()
