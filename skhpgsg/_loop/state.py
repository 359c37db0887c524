"""Where the loop stands, apart from its learners."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.history import History
from .._core.jit import Array
from .._core.settings import Settings, StopReason, Thresholds
from .._core.tolerance import thresholds_of, tolerance_of
from .._domain.region import Region


class Batch(NamedTuple):
    """Points in model coordinates, and what each is for."""

    points: Array
    origins: Array

    @classmethod
    def of(cls, points: Array, origin: int) -> "Batch":
        return cls(points, np.full(len(points), origin, np.int8))

    @classmethod
    def joined(cls, *batches: "Batch") -> "Batch":
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    @classmethod
    def interleaved(cls, *batches: "Batch") -> "Batch":
        """Join them so that all advance alike, should the budget end among them."""
        if len(filled := [each for each in batches if each.size] or batches[:1]) == 1:
            return filled[0]
        places = [np.arange(each.size) / each.size for each in filled]
        return cls.joined(*filled).at(np.argsort(np.concatenate(places), kind="stable"))

    @property
    def size(self) -> int:
        return len(self.origins)

    def at(self, rows: Array | slice) -> "Batch":
        return Batch(self.points[rows], self.origins[rows])

    def none(self) -> "Batch":
        return self.at(slice(0))

    def n_for(self, origin: int) -> int:
        return int(np.count_nonzero(self.origins == origin))


@dataclass(frozen=True, eq=False)
class Problem:
    """What is known of f so far, and what the user wants."""

    settings: Settings
    region: Region
    history: History

    @cached_property
    def thresholds(self) -> Thresholds:
        return thresholds_of(self.history, self.settings, self.region.box)

    @cached_property
    def tolerance(self) -> Array:
        return tolerance_of(self.history, self.settings, self.thresholds)

    def is_new(self, points: Array, pending: Batch) -> Array:
        """Mark the first of each set of equal points, unless it is pending or has a row."""
        return self.history.are_new(np.concatenate([pending.points, points]))[pending.size :]

    def only_new(self, batch: Batch, pending: Batch) -> Batch:
        """Move the points onto levels, and keep those that are new."""
        if batch.size == 0:
            return batch
        batch = Batch(self.region.box.snap(batch.points), batch.origins)
        is_new = self.is_new(batch.points, pending)
        return batch if is_new.all() else batch.at(is_new)


class State(NamedTuple):
    """Errors are RMS errors over the region, with inf for one that is not known."""

    errors: Array  # (n_learners, n_outputs); the grid comes first
    foreseen: Array  # by output, the grid's error after more calls
    surprises: Array  # corners that are yet to be followed up
    n_drawn: tuple[int, int] = (0, 0)  # from the sequences for validation and for exploration
    progress: tuple[tuple[int, int, Array], ...] = ()  # calls, knots and errors after each batch
    is_confirming: bool = False  # whether the last batch was to confirm convergence
    stop_reason: StopReason | None = None
    is_complete: bool = False  # whether the region has no point without a value

    @property
    def leaders(self) -> Array:
        """By output, the number of the learner that answers."""
        return np.asarray(self.errors.argmin(axis=0))

    @property
    def least_errors(self) -> Array:
        return np.asarray(self.errors.min(axis=0))

    def stored(self) -> dict[str, Any]:
        return dict(zip(_KEYS, self, strict=True))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "State":
        return cls(*(stored[key] for key in _KEYS))


_KEYS = (
    "errors",
    "foreseen",
    "surprises",
    "n_drawn",
    "progress",
    "is_confirming",
    "stop_reason",
    "is_complete",
)
