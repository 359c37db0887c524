"""Where a run stands between two steps, and its stored form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._branches.learner import BranchState
from .._core.axes import Axes
from .._core.history import KNOWN, History
from .._core.jit import Array
from .._core.settings import Settings
from .._curves.learner import CurveState
from .._domain.failures import Failures
from .._domain.region import Region
from .loop import Snapshot
from .state import Batch, Problem, State

_STATES: dict[str, Any] = {"branches": BranchState, "curves": CurveState}


@dataclass
class Checkpoint:
    """A run changes a copy, and then replaces its own in one step that no interrupt can split."""

    pending: Batch  # in model coordinates
    batch: Array  # the same in the user's units
    late: Array  # asked for once, but no longer waited for
    loop: Snapshot | None = None
    n_sent: int = 0  # the leading pending points, which have been handed out
    must_wait: bool = False  # whether the loop has no points until more values come
    n_used: int = 0  # paid rows that the history holds, or that lie outside the box
    n_known: int = 0  # known rows that it has been offered
    is_cut_short: bool = False  # whether the budget has refused a point

    @classmethod
    def first(cls, n_inputs: int) -> "Checkpoint":
        points = np.empty((0, n_inputs))
        return cls(Batch.of(points, KNOWN), points, points)

    def stored(self) -> dict[str, Any]:
        """Return arrays and plain containers."""
        loop = self.loop and {
            "history": self.loop.problem.history.stored(),
            "failures": (failures := self.loop.problem.region.failures) and failures.stored(),
            "state": self.loop.state.stored(),
            "journal": self.loop.journal,
            "learners": [each.stored() for each in self.loop.learners],
        }
        return vars(self) | {"loop": loop, "pending": tuple(self.pending)}

    @classmethod
    def from_stored(
        cls, stored: dict[str, Any], settings: Settings, region: Region, axes: Axes
    ) -> "Checkpoint":
        """An older release stored only a batch, and its run begins anew."""
        first = vars(cls.first(region.box.n_inputs))
        fields = {key: stored.get(key, value) for key, value in first.items()}
        if (loop := fields["loop"]) is not None:
            history = History.from_stored(axes, loop["history"])
            failures = loop["failures"] and Failures.from_stored(loop["failures"])
            fields["loop"] = Snapshot(
                Problem(settings, replace(region, failures=failures), history),
                State.from_stored(loop["state"]),
                loop["journal"],
                [_STATES[each["kind"]].from_stored(each) for each in loop["learners"]],
            )
        fields["pending"] = Batch(*fields["pending"])
        return cls(**fields)
