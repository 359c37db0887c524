"""An input that takes a few values only, and where those lie among the grid's knots."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .jit import Array

_BELOW_CODES = 2.0**51  # no measurement is so large and yet not whole
_LABELS_BY_CODE: dict[float, Any] = {}  # those met in this process, so that messages can name them


def code_of(label: Any) -> float:
    """Return the number that stands for a label in ledgers and caches: a number is its own.

    It depends on the label alone, so stored values outlive a change of the other levels.
    """
    if isinstance(label, Real | np.bool_):
        return float(label)
    text = str(label) if isinstance(label, str) else f"\0{label!r}"
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=6).digest()
    code = _BELOW_CODES + int.from_bytes(digest) + 0.5
    _LABELS_BY_CODE[code] = str(label) if isinstance(label, str) else label
    return code


def label_of(code: float) -> Any:
    """Return the label behind a code if this process has met it, or else the number."""
    return _LABELS_BY_CODE.get(code, code)


def labels_among(entries: Array) -> list[Any]:
    """Return the labels behind any codes, as far as this process has met them."""
    codes = np.unique(entries[entries > _BELOW_CODES]).tolist()
    return [_LABELS_BY_CODE[code] for code in codes if code in _LABELS_BY_CODE]


@dataclass(frozen=True, eq=False)
class Levels:
    """In model coordinates, level i lies at `positions[i]`, which is a knot of [-1, 1].

    So the grid calls f at levels only, and is exact along the input once it has them all.
    """

    labels: tuple[Any, ...]  # what f gets; increasing if they are ordered
    weights: Array  # they sum to 1
    is_ordered: bool

    def __post_init__(self) -> None:
        self.codes  # noqa: B018  (lets messages name the labels)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def codes(self) -> Array:
        return np.array([code_of(label) for label in self.labels])

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(label, Real) for label in self.labels)

    @property
    def depth(self) -> int:
        """The deepest level of the knot tree that it takes."""
        return max(len(self) - 2, 1).bit_length() if len(self) > 1 else 0

    @cached_property
    def positions(self) -> Array:
        """All knots of the coarser levels, and evenly spread ones of the deepest."""
        if len(self) < 4:
            return np.sort([0.0, 1.0, -1.0][: len(self)])
        knots = np.linspace(-1, 1, 2**self.depth + 1)
        coarse, finest = knots[::2], knots[1::2]
        places = (np.arange(len(self) - len(coarse)) + 0.5) / (len(self) - len(coarse))
        return np.sort(np.append(coarse, finest[(places * len(finest)).astype(np.int64)]))

    def find(self, codes: Array) -> Array:
        """Return the number of the level whose code is nearest to each."""
        order = np.argsort(self.codes)
        return np.asarray(order[_nearest(self.codes[order], codes)])

    def at(self, coordinates: Array) -> Array:
        """Return the number of the level that is nearest to each model coordinate."""
        return _nearest(self.positions, coordinates)

    def quantiles(self, shares: Array) -> Array:
        """Map uniform numbers of [0, 1] to positions that follow the weights."""
        return np.asarray(self.positions[np.searchsorted(np.cumsum(self.weights)[:-1], shares)])

    def decode(self, codes: Array) -> Array:
        """A code of no level keeps its own label: known rows and earlier fits may have others."""
        labels = np.empty(len(self), object)
        for number, label in enumerate(self.labels):  # a tuple would be taken apart
            labels[number] = label
        numbers = self.find(codes)
        decoded = labels[numbers]
        for row in np.flatnonzero(self.codes[numbers] != codes):
            decoded[row] = label_of(codes[row].item())
        return np.asarray(decoded)

    def stored(self) -> tuple[Any, ...]:
        return list(self.labels), self.weights, self.is_ordered

    @classmethod
    def from_stored(cls, stored: tuple[Any, ...]) -> "Levels":
        return cls(tuple(stored[0]), np.array(stored[1]), stored[2])


def with_labels(points: Array, levels: dict[int, Levels]) -> Array:
    """Return points, or one point, as objects: labels in place of their codes, and floats."""
    if not levels:
        return points
    labelled = np.atleast_2d(points).astype(object)
    for axis, each in levels.items():
        labelled[:, axis] = each.decode(np.atleast_2d(points)[:, axis])
    return labelled if points.ndim == 2 else labelled[0]


def _nearest(increasing: Array, values: Array) -> Array:
    return np.asarray(np.searchsorted(increasing[:-1] / 2 + increasing[1:] / 2, values))
