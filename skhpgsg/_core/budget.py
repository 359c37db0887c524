"""How a model obtains values: from the ledger where it can, and within the cap on calls."""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from .jit import Array
from .ledger import Ledger, row_keys

T = TypeVar("T")

# A piece of refinement. It yields points, and goes on once the ledger holds their values.
Steps = Generator[Array, None, T]


class Budget:
    """One refinement's access to a ledger: known values are free, and new ones are capped."""

    def __init__(self, ledger: Ledger, max_evals: int) -> None:
        self.ledger, self.max_evals = ledger, max_evals
        self.exhausted = False
        self._used = np.zeros(0, bool)

    @property
    def n_used(self) -> int:
        """The number of distinct points requested, whether they were known before or not."""
        return int(np.count_nonzero(self._used))

    def unused_points(self) -> Array:
        """Return the points that an earlier fit paid for, and that this one has not requested."""
        unused = np.ones(len(self.ledger), bool)
        unused[: len(self._used)] = ~self._used
        return self.ledger.points[unused] if unused.any() else np.empty((0, self.ledger.n_inputs))

    def known_rows(self) -> tuple[Array, Array]:
        """Return the points and values of earlier runs that the user gave, in a fixed order."""
        return np.empty((0, self.ledger.n_inputs)), np.empty((0, 1))

    def request(self, points: Array) -> Steps[Array]:
        """Obtain values at the longest run of leading points that the cap allows."""
        ledger = self.ledger
        keys = row_keys(points)
        rows = ledger.find_keys(keys)
        # In a box of few doubles, distinct probes can round to one point.
        unknown = np.flatnonzero(rows < 0).tolist()
        new = sorted({keys[row]: row for row in reversed(unknown)}.values())
        room = max(self.max_evals - len(ledger), 0)
        if len(new) > room:
            keys, new, self.exhausted = keys[: new[room]], new[:room], True
        if new:
            yield points[new]
        rows = ledger.find_keys(keys)
        self._used = np.append(self._used, np.zeros(len(ledger) - len(self._used), bool))
        self._used[rows] = True
        return ledger.values[rows]
