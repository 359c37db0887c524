"""The dimension-adaptive refinement of Jakeman and Roberts (arXiv:1110.0010)."""

import heapq
from collections.abc import Iterator

import numpy as np

from .._core.jit import Array
from .._core.searches import Steps
from .._core.settings import StopReason
from .._grid.basis import basis_means
from .._grid.tree import axis_of, child_of, pack
from .builder import PublishedBuilder
from .table import KnotTable, in_order_without_repeats

# A level vector, as its axes in order with each repeated `level` times.
Levels = tuple[int, ...]


class DimensionwiseBuilder(PublishedBuilder):
    """Expand one level vector at a time, the one with the largest sum of indicators first.

    A knot's indicator is |surplus * mean of its basis function|. Only knots whose indicator
    reaches w_max get children, and a level vector whose sum is below w_max is not expanded.
    """

    def refine(self) -> Steps[StopReason]:
        expanded: dict[Levels, Array] = {}  # with the knots that get children
        waiting: list[tuple[bool, float, Levels, Array]] = []
        limit: StopReason | None = None
        fresh: dict[Levels, Array] = {(): np.zeros(1, np.int64)}
        while True:
            if fresh:
                knots = yield from self.evaluate(np.concatenate(list(fresh.values())))
                self.absorb(knots, knots)
                yield from self.mend_faces()
                if self.is_cut_short:
                    return "max_evals"
                ends = np.cumsum([len(each) for each in fresh.values()])[:-1]
                for levels, scores in zip(
                    fresh, np.split(self._indicators(knots), ends), strict=True
                ):
                    members = fresh[levels]
                    significant = (scores >= 1) | self.settings.spends_budget
                    limit = limit or self.limit_reached_by(members[significant])
                    # The root's surplus is f's offset, which says nothing about its children.
                    forced = len(levels) < max(self.settings.q_min, 1)
                    active = members[significant | forced | self.hides_values(members)]
                    if len(active) or scores.sum() >= 1:
                        heapq.heappush(waiting, (not forced, -scores.sum(), levels, active))
            if not waiting:
                return limit or "w_max"
            fresh = {}
            while waiting and sum(map(len, fresh.values())) < (self.settings.batch_size or 1):
                _, _, levels, active = heapq.heappop(waiting)
                expanded[levels] = active
                fresh.update(self._forward_neighbours(levels, expanded))

    def _indicators(self, knots: Array) -> Array:
        if not self.has_values:
            return np.ones(len(knots))
        columns = self.table.columns
        width = max(1, columns.sizes[knots].max())
        means = basis_means(
            columns.factors[knots, :width].ravel(), columns.degrees[knots, :width].ravel()
        )
        return self.magnitudes(knots) * np.abs(means.reshape(-1, width).prod(axis=1))

    def _forward_neighbours(
        self, levels: Levels, expanded: dict[Levels, Array]
    ) -> Iterator[tuple[Levels, Array]]:
        """Yield each level vector that has just become admissible, with its knots."""
        if len(levels) == self.settings.q_max:
            return
        first = self.table.size
        for axis in range(self.box.n_inputs):
            forward = tuple(sorted((*levels, axis)))
            backward = {forward[at]: forward[:at] + forward[at + 1 :] for at in range(len(forward))}
            if forward.count(axis) > self.max_levels[axis]:
                continue
            if all(each in expanded for each in backward.values()):
                groups = [expanded[each] for each in backward.values()]
                parents = np.concatenate(groups)
                axes = np.repeat(list(backward), [len(group) for group in groups])
                factors = child_of(_factors_on(self.table, parents, axes)[:, None], np.arange(2))
                exists = self.weights.exist(factors.reshape(-1, 1))
                knots = self.table.insert_moved(
                    np.repeat(parents, 2)[exists], factors.ravel()[exists]
                )
                if len(knots):
                    yield forward, in_order_without_repeats(knots)
        self.table.link(first)


def _factors_on(table: KnotTable, knots: Array, axes: Array) -> Array:
    """Return each knot's factor on its given axis, which may be of level 0."""
    factors = table.columns.factors[knots]
    return pack(axes, 0, 0) | (factors * (axis_of(factors) == axes[:, None])).sum(axis=1)
