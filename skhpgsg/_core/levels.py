"""An input that takes a few values only, and where those lie among the grid's knots."""

import hashlib
from dataclasses import dataclass, replace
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
    """In model coordinates, level i lies at `positions[i]` of [-1, 1]."""

    labels: tuple[Any, ...]  # what f gets; increasing if they are ordered
    weights: Array  # they sum to 1
    is_ordered: bool
    positions: Array

    @classmethod
    def on_knots(cls, labels: tuple[Any, ...], weights: Array, is_ordered: bool) -> "Levels":
        """Then a grid calls f at levels only, and is exact along the input once it has them all."""
        place = _in_even_runs if is_ordered else _spread_over_knots
        return cls(labels, weights, is_ordered, place(len(labels)))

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
        return _depth_for(len(self))

    def evenly_spaced(self) -> "Levels":
        """Least squares needs no rows on knots, and a polynomial in the rank then stays one."""
        is_bent = self.is_ordered and len(self) > 3
        return replace(self, positions=np.linspace(-1, 1, len(self))) if is_bent else self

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
        return list(self.labels), self.weights, self.is_ordered, self.positions

    @classmethod
    def from_stored(cls, stored: tuple[Any, ...]) -> "Levels":
        """Format 3 has no positions, and gave ordered levels those of labels."""
        labels, weights, is_ordered = stored[:3]
        positions = stored[3] if len(stored) > 3 else _spread_over_knots(len(labels))
        return cls(tuple(labels), np.array(weights), is_ordered, np.array(positions))


def with_labels(points: Array, levels: dict[int, Levels]) -> Array:
    """Return points, or one point, as objects: labels in place of their codes, and floats."""
    if not levels:
        return points
    labelled = np.atleast_2d(points).astype(object)
    for axis, each in levels.items():
        labelled[:, axis] = each.decode(np.atleast_2d(points)[:, axis])
    return labelled if points.ndim == 2 else labelled[0]


def _depth_for(count: int) -> int:
    return max(count - 2, 1).bit_length() if count > 1 else 0


def _spread_over_knots(count: int) -> Array:
    """Return all knots of the coarser levels, and evenly spread ones of the deepest."""
    if count < 4:
        return np.sort([0.0, 1.0, -1.0][:count])
    knots = np.linspace(-1, 1, 2 ** _depth_for(count) + 1)
    coarse, finest = knots[::2], knots[1::2]
    places = (np.arange(count - len(coarse)) + 0.5) / (count - len(coarse))
    return np.sort(np.append(coarse, finest[(places * len(finest)).astype(np.int64)]))


def _in_even_runs(count: int) -> Array:
    """Return knots whose spacing changes seldom, and at coarse knots only.

    Each change is a kink to the grid, even in a straight line. So the count - 1 steps are split
    into powers of two, and each run has twice the room of the one before: 100 levels have one step
    up to -3/4, two up to -1/2, 32 up to 0 and 64 up to 1. The short runs come first, as the low
    values of a count tend to differ most.
    """
    if count < 4:
        return _spread_over_knots(count)
    runs = [1 << bit for bit in range(count.bit_length()) if (count - 1) >> bit & 1]
    ends = np.append(-1, 2.0 ** np.arange(2 - len(runs), 2) - 1)
    return np.interp(np.arange(count), np.cumsum([0, *runs]), ends)


def _nearest(increasing: Array, values: Array) -> Array:
    return np.asarray(np.searchsorted(increasing[:-1] / 2 + increasing[1:] / 2, values))
