"""A fitted model under distributions of its inputs: what all statistics of it are taken over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._analysis.sampled import Cloud, Importance, Integrator
from .._core.jit import Array
from .._core.outputs import name_output
from .._core.predictor import Predictor
from .._core.warn import warn
from .._domain.failures import Failures
from .._grid.interpolant import Interpolant
from .._plateaus.predictor import in_user_units, levels_of
from .._tables.coverage import MUCH_UNSEEN, Coverage
from ..exceptions import AccuracyWarning, FailedPointsWarning
from .bounds import Names, name_input
from .clouds import SharedCloud
from .domain import Domain

POINTS_FOR_CHECKS, POINTS_FOR_SHIFTS = 256, 2**14  # more make warnings surer, and slower
DOUBTFUL = 0.25  # an answer is, once the surrogate's error is this share of it
AT_THE_BORDER = (
    "within the uncertainty of the border at which f begins to fail. Fit with more calls, or give "
    "that border in constraints"
)
_POINTS_BESIDE_BORDER = 2**12  # of a cloud: only a large move of a statistic counts
_COARSE = 0.1  # of the mass: a few times what a border is misjudged by in any case
# The outputs of a curve, or more than so many, share one cloud. Its points and values are bounded.
_MAX_APART, _SHARED_POINTS, _SHARED_VALUES = 128, 2**15, 2**24
_LEAST_KEPT = 256  # of its points; a group that works at fewer gets a cloud of its own


@dataclass(frozen=True, eq=False)
class Population:
    """The inputs are independent, but cut to where the constraints hold and f works."""

    predictor: Predictor
    grid: Interpolant
    logs: Array
    domain: Domain
    marginals: list[Any]
    input_names: Names
    output_names: Sequence[str] | None
    error_estimate: Array
    own_share: float  # of the error: what is the model's, and not the noise of a new row
    coverage: Coverage | None  # of a fit of data
    failures: Failures | None
    rows: Callable[[], Array]  # gives the points that the model learnt from, in model coordinates
    widening: float = 0.0  # of the failing regions; see `beside_border`
    unwidened: "Population | None" = None  # of which this is such a copy

    def __post_init__(self) -> None:
        if self.coverage is None:
            return
        unseen = self._unseen_share(self.coverage)
        switches = [axis for axis in self.coverage.switches if self.marginals[axis] is None]
        if switches:
            warn(
                f"The rows have only two values of {name_input(switches[0], self.input_names)}, "
                "but statistics spread it evenly between them, where no row checks the surrogate. "
                "If it is a switch, list it in categorical_features.",
                AccuracyWarning,
            )
        elif counts := [axis for axis in self.coverage.counts if self.marginals[axis] is None]:
            name = name_input(counts[0], self.input_names)
            warn(
                f"The rows have only a few whole numbers for {name}, but statistics spread it "
                "evenly between them. If it is a count, give it a Discrete in bounds or in the "
                "statistic. If not, give the statistic a scipy.stats.uniform for it.",
                AccuracyWarning,
            )
        elif unseen > MUCH_UNSEEN:
            warn(
                f"The rows leave about {unseen:.0%} of the box unseen, as correlated or skewed "
                "columns do, and statistics over it rest on extrapolation. Give distributions "
                "that stay among the rows, or take the statistic of predict(X) at typical rows.",
                AccuracyWarning,
            )

    def _unseen_share(self, coverage: Coverage) -> float:
        """Measure an input that is uniform in the user's units by those, whatever its axis."""
        is_uniform = [each is None for each in self.marginals]
        rows, ends, points = (
            np.where(is_uniform, self.domain.axes.to_user(each), each)
            for each in (
                coverage.rows, coverage.ranges.T, self.integrator.plain_points(POINTS_FOR_CHECKS)
            )
        )  # fmt: skip
        return Coverage(rows, ends.T).unseen_share(points)

    def failure_probability(self) -> float:
        if (failures := self.failures) is None:
            return 0.0
        allowed = replace(self, failures=None).integrator
        points = allowed.plain_points(POINTS_FOR_SHIFTS)
        return float(failures.chances(points).max(axis=1).mean())

    def point_out_failures(self) -> None:
        if self.failures and self.failures.coarseness > _COARSE:
            warn(
                "The outputs fail in so many different regions that some share one. For such an "
                f"output this statistic also leaves out up to {self.failures.coarseness:.0%} of "
                "the inputs' mass where it works. Fit fewer outputs at a time, from one cache.",
                AccuracyWarning,
            )
        if self.failing_shares.any():
            percent, place = float(f"{100 * self.failing_shares.max():.2g}"), ""
            if self.n_groups > 1:
                worst = int(self.failing_shares[self.groups].argmax())
                place = f" for {name_output(worst, self.output_names)}, and on no more for others"
            warn(
                f"f fails on about {percent:g}% of the inputs' mass{place}, "
                "which this statistic leaves out: it is over where f works. failure_probability() "
                "gives the chance of a failure.",
                FailedPointsWarning,
            )

    def predict(self, points: Array, outputs: Array | slice = slice(None)) -> Array:
        return in_user_units(self.predictor, self.predictor.predict(points), self.logs)[:, outputs]

    def model_of(self, output: int) -> Callable[[Array], Array]:
        """Return what predicts one output in model values. A grid can skip the others."""
        if self.is_of_grid[output] and len(levels_of(self.predictor, output)) == 0:
            return self.grid.of_outputs(np.array([output])).predict
        return lambda X: self.predictor.predict(X)[:, [output]]

    @cached_property
    def is_of_grid(self) -> Array:
        """By output: whether the grid answers, and no input goes on beyond the grid's own box."""
        outer, inner = self.predictor.box, self.grid.box
        continued = np.flatnonzero((outer.low < inner.low) | (outer.high > inner.high))
        is_inside = all(self.marginals[axis] is None for axis in continued)
        return np.asarray((np.array(self.predictor.kinds) == "grid") & is_inside)

    def subject(self, statistic: str, output: int) -> str:
        if self.output_names is None and len(self.logs) == 1:
            return f"The {statistic}"
        return f"The {statistic} of {name_output(output, self.output_names)}"

    @property
    def remedy(self) -> str:
        if self.is_as_fitted:
            more = "Fit with more calls or rows, or with a smaller w_max"
            return more + ', or try branches="auto"' * (set(self.predictor.kinds) == {"grid"})
        return "Give these distributions in bounds, so that the fit weighs by them"

    @cached_property
    def is_as_fitted(self) -> bool:
        pairs = zip(self.marginals, self.domain.own_marginals, strict=True)
        return all(marginal is own for marginal, own in pairs)

    @cached_property
    def ranges(self) -> Array:
        """(n_inputs, 2) in the user's units: the bounds, less a margin that a fit of data added."""
        axes = self.domain.axes
        if self.coverage is None:
            return np.column_stack([axes.low, axes.high])
        return axes.to_user(self.coverage.ranges.T).T

    @cached_property
    def inputs(self) -> list[Any]:
        """The marginals, with None only for one that is uniform over the model's whole box."""
        return [
            self.domain.uniform_between(axis, *self.ranges[axis]) if each is None else each
            for axis, each in enumerate(self.marginals)
        ]

    @cached_property
    def failing_shares(self) -> Array:
        """By group of outputs, the share of the allowed mass that lies in its failing region."""
        if (failures := self.failures) is None:
            return np.zeros(1)
        points = replace(self, failures=None).integrator.plain_points(POINTS_FOR_SHIFTS)
        return np.array([failures.in_region(points, each).mean() for each in range(self.n_groups)])

    @property
    def groups(self) -> Array:
        """By output: those of a group have the same region."""
        return np.zeros(len(self.logs), np.int64) if self.failures is None else self.failures.groups

    @property
    def n_groups(self) -> int:
        return 1 if self.failures is None else len(self.failures.regions)

    def counts(self, group: int) -> Callable[[Array], Array] | None:
        """Return what marks the points that are allowed and work, or None if all are."""
        constraints, failures = self.domain.constraints, self.failures
        if constraints is None and not (failures and failures.is_placed(group)):
            return None

        def counts(points: Array) -> Array:
            kept = np.ones(len(points), bool)
            if constraints is not None:
                kept = constraints.hold(self.domain.axes.to_user(points))
            if failures is not None:
                kept[kept] = ~failures.in_region(points[kept], group, self.widening)
            return kept

        return counts

    def works_at(self, points: Array) -> Array:
        """Mark, by point and output, those that are allowed and work."""
        marks = np.ones((len(points), self.n_groups), bool)
        for group in range(self.n_groups):
            if counts := self.counts(group):
                marks[:, group] = counts(points)
        return marks[:, self.groups]

    @cached_property
    def beside_border(self) -> list["Population"]:
        """The same with the failing regions a deviation wider, and narrower, if there are any.

        f often grows towards such a region, so that a statistic hangs on the place of its border.
        """
        if not (self.failures and self.failures.has_region):
            return []
        less, more = (replace(self, widening=each, unwidened=self) for each in (1.0, -1.0))
        for group, integrator in enumerate(self.integrators):
            counts = less.counts(group)
            if counts and not counts(integrator.plain_points(POINTS_FOR_CHECKS)).any():
                return [self, more]
        return [less, more]

    @cached_property
    def integrators(self) -> list[Integrator]:
        most = min(_SHARED_POINTS, _SHARED_VALUES // len(self.logs)) if self.is_shared else None
        most = min(most or _POINTS_BESIDE_BORDER, _POINTS_BESIDE_BORDER) if self.widening else most
        return [
            Integrator(self.predict, self.predictor.box, self.inputs, self.counts(group), most)
            for group in range(self.n_groups)
        ]

    def integrator_of(self, outputs: Array) -> Integrator:
        """Return that of some outputs of one group, in the user's units."""
        return self.integrators[self.groups[outputs[0]]].of(partial(self.predict, outputs=outputs))

    def cloud_of(self, outputs: Array, importance: Importance) -> Cloud:
        """Return a sample of such outputs."""
        if not (self.is_shared and self.n_groups > 1):
            return self.integrator_of(outputs).cloud(importance)
        points, values, weights = self.shared_cloud(group := self.groups[outputs[0]]).cloud
        values = values[:, np.isin(np.flatnonzero(self.groups == group), outputs)]
        columns = [
            in_user_units(self.predictor, column, self.logs, output)
            for column, output in zip(values.T, outputs, strict=True)
        ]
        return Cloud(points, np.transpose(columns), weights)

    def shared_cloud(self, group: int) -> SharedCloud:
        """Return that of a group's outputs. Several groups each take a part of a common one."""
        if self.n_groups == 1:
            return SharedCloud.drawn(self.integrators[group], self.predictor)
        whole, counts = (self.unwidened or self)._common_cloud, self.counts(group)
        is_kept = np.ones(len(whole.cloud.points), bool)
        if counts:
            size = _POINTS_BESIDE_BORDER if self.widening else len(is_kept)
            is_kept[:size], is_kept[size:] = counts(whole.cloud.points[:size]), False
        if np.count_nonzero(is_kept) < _LEAST_KEPT:
            whole = SharedCloud.drawn(self.integrators[group], self.predictor)
            is_kept = np.ones(len(whole.cloud.points), bool)
        return whole.part(is_kept, np.flatnonzero(self.groups == group))

    @cached_property
    def _common_cloud(self) -> SharedCloud:
        return SharedCloud.drawn(replace(self, failures=None).integrator, self.predictor)

    @property
    def integrator(self) -> Integrator:
        """The one that serves the checks of all outputs."""
        return self.integrators[self.groups[0]]

    @cached_property
    def is_shared(self) -> bool:
        return len(self.logs) > _MAX_APART or "curves" in self.predictor.kinds
