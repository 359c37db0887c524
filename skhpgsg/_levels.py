"""Entries of `bounds` for inputs that take a few values only."""

from collections.abc import Iterable, Sized
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from ._core.levels import Levels, code_of

MAX_LEVELS = 1000


class _Choice:
    _is_ordered: bool

    def __init__(self, values: Iterable[Any], weights: Any = None) -> None:
        name = type(self).__name__
        if isinstance(values, str | set | frozenset) or not isinstance(values, Iterable):
            raise ValueError(f"{name} takes a list of values, got {values!r:.80}.")
        self.values = tuple(
            each.item() if isinstance(each, np.generic) else each
            for each in islice(values, MAX_LEVELS + 1)
        )
        if not 0 < len(self.values) <= MAX_LEVELS:
            count = len(values) if isinstance(values, Sized) else len(self.values)
            raise ValueError(
                f"{name} takes from 1 to {MAX_LEVELS:,} values, got {count:,}. For more, give a "
                "pair (low, high), and round inside f."
            )
        self._check_values()
        codes = [code_of(each) for each in self.values]
        if len(set(codes)) < len(codes) or not np.isfinite(codes).all():
            raise ValueError(f"{name} needs distinct values and no NaN, got {values!r:.200}.")
        self.weights = None if weights is None else self._checked_weights(weights)

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f", weights={list(self.weights)}"
        return f"{type(self).__name__}({list(self.values)}{weights})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(map(code_of, self.values)))

    def _check_values(self) -> None:
        pass

    def _checked_weights(self, weights: Any) -> tuple[float, ...]:
        try:
            numbers = np.array(weights, dtype=np.float64)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        is_valid = (numbers >= 0).all() and 0 < numbers.sum() < np.inf
        if numbers.shape != (len(self.values),) or not is_valid:
            raise ValueError(
                f"weights must hold a number >= 0 for each of the {len(self.values)} values, and "
                f"not only zeros, got {weights!r:.200}."
            )
        return tuple(numbers.tolist())

    def _levels(self) -> Levels:
        weights = np.array(self.weights or [1.0] * len(self.values))
        order = np.argsort(self.values) if self._is_ordered else np.arange(len(weights))
        labels = tuple(self.values[each] for each in order)
        return Levels.on_knots(labels, weights[order] / weights.sum(), self._is_ordered)


class Discrete(_Choice):
    """An input that takes some ordered numbers: a count of pumps, a size from a catalogue.

    Parameters
    ----------
    values : iterable of numbers
        Up to 1,000. f gets them as they are given, so integers stay integers.
    weights : array-like, default=None
        How likely each is, for the fit and the statistics. By default all are alike.
    """

    _is_ordered = True

    def _check_values(self) -> None:
        if not all(isinstance(each, Real) for each in self.values):
            raise ValueError(
                f"Discrete takes numbers, got {list(self.values)!r:.200}. For labels, use "
                "Categorical."
            )


class Categorical(_Choice):
    """An input that takes some labels without an order: a material, a kind of valve.

    Parameters
    ----------
    values : iterable of strings, numbers or other labels
        Up to 1,000. f gets the label itself.
    weights : array-like, default=None
        How likely each is, for the fit and the statistics. By default all are alike.
    """

    _is_ordered = False
