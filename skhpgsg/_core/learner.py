"""What the loop asks of a model that is being fitted."""

from typing import Any, NamedTuple, Protocol

from .history import History
from .jit import Array
from .predictor import Predictor


class Residuals(NamedTuple):
    """The values at a history's scattered rows, less a learner's predictions without those rows."""

    sizes: Array  # (n_scattered, n_outputs), NaN where there was no prediction or no value
    is_current: Array  # by row: predicted by the present model, and not by an earlier one


class Learner(Protocol):
    """A learner owns its model, and where it wants points. It never calls f."""

    @property
    def batch_size(self) -> int:
        """How many calls it would like between two updates."""

    @property
    def errors(self) -> Array:
        """By output, the RMS error that its own model expects; inf while it has none."""

    def ask(self, n: int, pending: Array, needs: Array) -> Array:
        """Return about n new points, or fewer if it has no use for them.

        `pending` points are in flight. `needs` says how much each output matters; those with 0 are
        served by another learner.
        """

    def tell(self, history: History, is_last: bool) -> None:
        """Take the history after a batch. After the last, no more values may come."""

    def residuals(self, history: History) -> Residuals:
        """The history may be longer than the one last told."""


class ScatteredLearner(Learner, Protocol):
    """One that learns from every row, wherever it lies."""

    region: Any  # the loop's, which it replaces as it learns where f fails

    @property
    def floors(self) -> Array:
        """By output, the error below which more rows would not bring it."""

    @property
    def can_grow(self) -> bool:
        """Whether it would still learn from more rows."""

    def left_out(self, rows: Array) -> Array:
        """Return the leave-one-out residuals at rows of the history, with 0 at those not learnt."""

    def predict(self, points: Array, outputs: Array) -> Array:
        """Return (n, len(outputs)) values of some outputs that have a model."""

    def predictor(self, fallback: Predictor, outputs: Array) -> Predictor:
        """Return the finished model for the outputs marked. `fallback` answers for the others."""

    def snapshot(self) -> Any:
        """Return its present state, which later updates leave as it is. It has `stored()`."""
