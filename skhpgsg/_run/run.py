"""One adaptive fit, as a state that a driver feeds with values."""

import numpy as np

from .._core.axes import Axes
from .._core.box import Box
from .._core.budget import Budget, Steps
from .._core.jit import Array
from .._core.known import KnownRows
from .._core.ledger import Ledger
from .._core.outputs import OutputScale, find_logs, find_not_positive, name_output
from .._core.settings import Settings, StopReason
from .._refinement.best_first.builder import BestFirstBuilder
from .._refinement.breakpoints.box_search import find_breakpoints
from .._refinement.builder import Builder
from .._refinement.dimensionwise import DimensionwiseBuilder
from .._refinement.levelwise import LevelwiseBuilder
from .arena import can_race
from .race import Race
from .standing import Standing

BUILDERS: dict[str, type[Builder]] = {
    "best_first": BestFirstBuilder,
    "levelwise": LevelwiseBuilder,
    "dimensionwise": DimensionwiseBuilder,
}


class NotPositive(ValueError):
    """A value of f has no logarithm."""


class Run:
    """A driver records values for `batch` in the ledger, calls `advance`, and repeats.

    A run depends on nothing but its settings and the values. So a warm start, a resumed fit and a
    reloaded ask/tell model are all the same thing: a new run over a ledger that is partly full.
    A `standing` spares a race the searches that led up to it.

    `box` is in model coordinates. The ledger, the batch and the known rows are in the user's units.
    """

    def __init__(
        self,
        box: Box,
        settings: Settings,
        ledger: Ledger,
        batch: Array | None = None,
        *,
        axes: Axes | None = None,
        output_scale: OutputScale = "linear",
        known: KnownRows | None = None,
        output_order: list[str] | None = None,
        standing: Standing | None = None,
    ) -> None:
        self.box, self.settings, self.ledger = box, settings, ledger
        self.axes, self.output_scale = axes or Axes.linear(box), output_scale
        self.known = known or KnownRows.none(box.n_inputs)
        self.stop_reason: StopReason | None = None
        self.batch = np.empty((0, box.n_inputs)) if batch is None else batch
        self._output_order = output_order  # wished for; it applies once the first values are in
        self._is_broken = False
        self.race: Race | None = None
        self._standing = standing
        self._rewind()

    @property
    def n_outputs(self) -> int:
        """0 until there is a value."""
        return self.ledger.n_outputs or self.known.n_outputs

    @property
    def history(self) -> list[tuple[int, int, Array]]:
        """The calls, the knots and the estimated error per output, after each batch."""
        if self.builder is None or not self.builder.history:
            return []
        if self.race is None:
            return self.builder.history
        return [] if self.standing is None else list(self.standing.history)

    @property
    def builder(self) -> Builder | None:
        return self._builder if self.race is None else self.race.builder

    @property
    def standing(self) -> Standing | None:
        """Where a race between the grid and the branch model stands, if there is one."""
        return self._standing if self.race is None else self.race.standing

    def waiting(self) -> Array:
        """Return the points of the batch that have no value yet."""
        return self.batch[self.ledger.find(self.batch) < 0]

    def logs(self) -> Array:
        """Say of each output whether its logarithm is modelled."""
        return find_logs(self.output_scale, self.n_outputs, self.ledger.output_names)

    def check_values(self) -> None:
        """Raise if the values so far do not suit the settings. They stay in the ledger."""
        ledger, known = self.ledger, self.known
        if not self.n_outputs:
            return
        if known.n_outputs not in (0, self.n_outputs):
            raise ValueError(
                f"known has {known.n_outputs} value(s) per row, but f has {self.n_outputs}. Give "
                "the same outputs in both."
            )
        self.settings.check_n_outputs(self.n_outputs)
        logs = self.logs()
        for rows in (ledger, known):
            if (found := find_not_positive(rows.values, logs)) is None:
                continue
            row, output = found
            place = f"at x = {rows.points[row].tolist()}"
            remedy = 'The values are kept: go on with output_scale="linear" and warm_start=True'
            if rows is known:
                place = f"in row {known.numbers[row]} of known"
                remedy = 'Drop such rows, or set output_scale="linear"'
            raise NotPositive(
                f'output_scale="log" needs positive values, but '
                f"{name_output(output, ledger.output_names)} is {rows.values[found]} {place}. "
                f"{remedy}."
            )

    def advance(self) -> None:
        """Go on to the next batch, which is empty once the run has stopped."""
        if self.stop_reason is not None:
            return
        self._order_outputs()
        self.check_values()
        if self._is_broken:  # an interrupt has ended the generator
            self._rewind()
        self._is_broken = True
        try:
            self.batch = next(self._steps)
        except StopIteration as stop:
            self.batch, self.stop_reason = self.batch[:0], stop.value
        self._is_broken = False

    def _rewind(self) -> None:
        self._standing, self.race = self.standing, None
        self._builder: Builder | None = None
        self.budget = Budget(
            self.ledger, self.settings.max_evals, self.axes, self.output_scale, self.known
        )
        self._steps = self._refine()

    def _order_outputs(self) -> None:
        ledger, order = self.ledger, self._output_order
        if order is None or not ledger.n_outputs:
            return
        names, self._output_order = ledger.output_names or order, None
        if len(order) == ledger.n_outputs and set(names) == set(order):
            ledger.reorder_outputs(order, [names.index(name) for name in order])

    def _refine(self) -> Steps[StopReason]:
        box, budget = self.box, self.budget
        if self.settings.find_breakpoints:
            box = yield from find_breakpoints(box, budget, self.settings)
        budget.exhausted = False  # the builder may still find values that are known
        kind = BUILDERS[self.settings.refinement]
        if self.settings.branches is not None and can_race(box):
            self.race = Race(kind, box, self.settings, budget, self._standing)
            return (yield from self.race.refine())
        self._builder = kind(box, self.settings, budget)
        return (yield from self._builder.refine())
