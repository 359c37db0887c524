"""Where a race between the two models stands: all that it takes to go on without a new search."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from .._branches.model import BranchModel
from .._branches.storage import load_model, store_model
from .._core.jit import Array
from .._core.settings import StopReason

# Where a row came from. FAIR points follow the inputs' distributions, whatever the models say.
GRID, FAIR, CHOSEN, GIVEN = range(4)


@dataclass(frozen=True, eq=False)
class Standing:
    """The state after a round. Errors are RMS errors over the box, with one entry per output."""

    points: Array  # distinct, in the order in which the branch model learns them
    values: Array  # NaN where f failed
    origins: Array
    surfaces: tuple[BranchModel | None, ...] = ()
    branch_errors: Array = field(default_factory=lambda: np.empty(0))
    grid_errors: tuple[tuple[int, Array], ...] = ()  # after so many of the grid's calls
    history: tuple[tuple[int, int, Array], ...] = ()
    has_adopted: bool = False  # whether an earlier fit's rows wait to be learnt
    was_refuted: bool = False  # whether the last round failed to confirm convergence
    n_rounds: int = 0
    n_fair: int = 0
    grid_batch_sizes: tuple[int | None, ...] = ()  # its setting after each of its batches
    n_shown: int = 0  # leading rows that the grid was given as probes when it began
    effort: float = 0.0
    stop_reason: StopReason | None = None

    def stored(self) -> dict[str, Any]:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"surfaces": [each and store_model(each) for each in self.surfaces]}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Standing":
        surfaces = tuple(each and load_model(each) for each in stored["surfaces"])
        return replace(cls(**stored), surfaces=surfaces)

    @property
    def worked(self) -> Array:
        return np.asarray(~np.isnan(self.values[:, 0]))

    @property
    def is_scattered(self) -> Array:
        return np.asarray((self.origins == FAIR) | (self.origins == CHOSEN))

    @property
    def leaders(self) -> list[BranchModel | None]:
        """Each output's branch model, if it is ahead of the grid."""
        pairs = zip(self.surfaces, self.branches_lead, strict=True)
        return [surface if leads else None for surface, leads in pairs]

    @property
    def grid_error(self) -> Array:
        """NaN where it is not known."""
        errors = self.grid_errors[-1][1]
        return np.where(np.isfinite(errors), errors, np.nan)

    @property
    def errors(self) -> Array:
        """Of the better model."""
        return np.asarray(np.minimum(self.branch_errors, self.grid_errors[-1][1]))

    @property
    def branches_lead(self) -> Array:
        return np.asarray(self.branch_errors < self.grid_errors[-1][1])
