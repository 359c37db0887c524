"""Keep a fit on the path of an earlier one, past the points at which f raised an exception.

Should f work there now, the fit would ask for other points from then on, and pay for them. So such
a point counts as failed for as long as the cache serves the fit, and is tried again only then.
"""

import numpy as np

from .._cache.values import StoredValues
from .._core.jit import Array
from .._core.ledger import Ledger, row_keys, rows_not_among
from .sampler import Sampler


class Retracing:
    """Evaluates the batches of a fit. Without a `store` there is no path to keep to."""

    def __init__(self, sampler: Sampler, store: StoredValues | None, ledger: Ledger) -> None:
        self._sampler, self._store, self._ledger = sampler, store, ledger
        self._raised = set(row_keys(store.raised_points(ledger.n_inputs)) if store else ())
        self._deferred = np.empty((0, ledger.n_inputs))
        self._is_on_path = bool(self._raised)

    def evaluate(self, points: Array) -> bool:
        """Give each point a value or a failure. Say whether an earlier failure has got a value."""
        if self._store is None or not self._raised:
            self._sampler.evaluate(points)
            return False
        has_raised = np.array([key in self._raised for key in row_keys(points)], bool)
        deferred, points = points[has_raised], points[~has_raised]
        self._ledger.record(deferred, np.full((len(deferred), 1), np.nan), raised=True)
        self._deferred = np.vstack([self._deferred, deferred])
        self._is_on_path = self._is_on_path and len(self._store.look_up(points)) == len(points)
        self._sampler.evaluate(points, is_patient=len(self._deferred) > 0)
        if len(self._deferred) and not self._ledger.n_outputs:  # such a path is not worth keeping
            self._is_on_path = False
        if not (self._is_on_path and len(self._deferred)):
            return self.retry_deferred()
        # The cache also holds what an earlier fit paid for after its retries. Follow that one.
        return self._retry(self._store.mended_after(self._ledger.points))

    def retry_deferred(self) -> bool:
        return self._retry(self._deferred)

    def _retry(self, points: Array) -> bool:
        if self._store is None or len(points) == 0:
            return False
        self._deferred = rows_not_among(self._deferred, points)
        self._sampler.retry(points)
        mended = rows_not_among(points, self._ledger.failed_points(wholly=True))
        self._store.note_mended(mended, self._ledger.points)
        return len(mended) > 0
