"""Algorithm 1 of Wilka and Lang."""

import numpy as np

from .._core.searches import Steps
from .._core.settings import StopReason
from .builder import PublishedBuilder
from .table import DROPPED, KEPT


class LevelwiseBuilder(PublishedBuilder):
    """Evaluate all children of the last level, and keep those whose surplus reaches w_max."""

    def refine(self) -> Steps[StopReason]:
        batch = np.zeros(1, np.int64)
        limit: StopReason | None = None
        for level_sum in range(self.settings.q_max + 1):
            active = yield from self.evaluate(batch)
            self.absorb(active, self.by_level(active))
            yield from self.mend_faces()
            if self.has_values:
                magnitudes = self.magnitudes(active)
                significant = (magnitudes >= 1) | self.settings.spends_budget
                limit = limit or self.limit_reached_by(active[significant])
                significant |= self.hides_values(active)
                if level_sum > self.settings.q_min:
                    status, rest = self.table.columns.status, active[~significant]
                    status[rest[status[rest] == KEPT]] = DROPPED
                    active, magnitudes = active[significant], magnitudes[significant]
                # Should the budget end within the next level, the larger surpluses come first.
                active = active[np.argsort(-magnitudes, kind="stable")]
            if self.is_cut_short:
                return "max_evals"
            batch = self.children(active)
            self.table.link()
            if len(batch) == 0:
                break
        return limit or "w_max"
