"""Statistics of a fitted model in the user's units, with a warning where one cannot be trusted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats

from .._analysis.moments import Moments
from .._analysis.sampled import (
    Cloud,
    Importance,
    Integrator,
    count_samples,
    share_between,
    toward_range,
    weighted_quantiles,
)
from .._core.jit import Array
from .._core.norms import rms
from .._core.outputs import name_output, to_user_values
from .._core.predictor import Predictor
from .._core.warn import warn
from .._domain.failures import Failures
from .._grid.interpolant import Interpolant
from .._plateaus.predictor import PlateauPredictor, in_user_units, levels_of
from .._tables.coverage import MUCH_UNSEEN, Coverage
from ..exceptions import AccuracyWarning, FailedPointsWarning, TruncationWarning
from .bounds import Names, name_input
from .distributions import TAIL
from .domain import Domain

_POINTS_FOR_CHECKS, _POINTS_ON_A_FACE, _POINTS_FOR_SHIFTS = 256, 32, 2**14
_MAX_VALUES = 2**22  # of all outputs at once; bounds the working memory
# The outputs of a curve, or more than so many, share one cloud. Its points and values are bounded.
_MAX_APART, _SHARED_POINTS, _SHARED_VALUES = 128, 2**15, 2**24
# An answer is doubtful once the surrogate's error is this share of it. A mean near 0 is spared
# while the error is small beside the standard deviation.
_DOUBTFUL, _HARMLESS = 0.25, 0.05
_LOST_IN_TAILS = 0.01  # of a moment
_MIN_SAMPLES, _AMPLE_SAMPLES = 100, 2000  # behind a probability: errors of 10% and 2% at most
_RAREST = 30 * TAIL  # a rarer event lies noticeably beyond the box


@dataclass(frozen=True, eq=False)
class Statistics:
    """A model under one set of independent inputs. Each result has an entry per output.

    Moments come from the basis where a grid models f itself, and from sampling otherwise.
    """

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
    _clouds: dict[int, tuple[Cloud, Array]] = field(default_factory=dict, init=False)
    _warned: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        if self.coverage is None:
            return
        unseen = self.coverage.unseen_share(self._integrator.plain_points(_POINTS_FOR_CHECKS))
        if unseen > MUCH_UNSEEN:
            warn(
                f"The rows leave about {unseen:.0%} of the box unseen, as correlated or skewed "
                "columns do, and statistics over it rest on extrapolation. Give distributions "
                "that stay among the rows, or take the statistic of predict(X) at typical rows.",
                AccuracyWarning,
            )

    def mean(self, statistic: str = "mean") -> Array:
        mean = self._moment(Moments.mean, Integrator.mean) + self._added_by_plateaus(np.mean)
        error, spread = self._error_and_spread
        self._doubt(statistic, (error > _DOUBTFUL * np.abs(mean)) & (error > _HARMLESS * spread))
        self._check_tails(statistic, mean, np.maximum(np.abs(mean), spread), power=1)
        return mean

    def variance(self) -> Array:
        variance = self._moment(Moments.variance, Integrator.variance)
        variance = np.fmax(variance + self._added_by_plateaus(np.var), 0)
        spread = self._error_and_spread[1]
        is_lost = np.isinf(variance) | ((variance == 0) & (spread > 0))
        if (is_lost := is_lost & ~self._is_exact).any():  # exact moments warn by themselves
            output = int(is_lost.argmax())
            warn(
                f"{self._subject('variance', output)}, about {spread[output]:.2g} squared, does "
                f"not fit in a float, and comes out as {variance[output]}. Rescale f.",
                RuntimeWarning,
            )
        self._doubt_the_spread("variance", np.sqrt(variance))
        return variance

    def sobol_indices(self) -> Array:
        """Return (n_outputs, 2, n_inputs): the first order and the total."""
        if self.domain.constraints is not None:
            raise ValueError(
                "Sobol indices need independent inputs, and constraints make them dependent. Fit "
                "on a box that needs no constraints, for example with shares of what is left."
            )
        if self.failures is not None and self.failures.has_region:
            warn(
                "Sobol indices need independent inputs, so they count the region where f fails, "
                f"about {self._failing_shares.max():.0%} of the mass, in which the surrogate is a "
                "guess. Narrow the bounds to where f works.",
                AccuracyWarning,
            )
            return replace(self, failures=None).sobol_indices()
        indices = self._moment(
            lambda exact: np.stack(exact.sobol_indices(), axis=1),
            lambda sampled: np.stack(sampled.sobol_indices(), axis=1),
        )
        self._doubt_the_spread("Sobol indices", None)
        return indices

    def integral(self) -> Array:
        """Return the mean times the volume, which alone may lie beyond the range of doubles."""
        widths = self.domain.axes.high - self.domain.axes.low - self._margins.sum(axis=1)
        widths[list(self.domain.axes.levels)] = [
            len(each) for each in self.domain.axes.levels.values()
        ]
        fractions, exponents = np.frexp(widths[widths > 0])
        shares = np.array([each.share() for each in self._integrators])[self._groups]
        fraction, exponent = np.frexp(self.mean("integral") * shares)
        with np.errstate(over="ignore"):
            return np.ldexp(fraction * fractions.prod(), exponent + exponents.sum())

    def probability(self, output: int, above: float, below: float) -> float:
        if self.logs[output]:
            above, below = (np.log(end) if end > 0 else -np.inf for end in (above, below))
        if above == below or (above, below) == (-np.inf, np.inf):
            return float(above < below)

        def event(pilot: Cloud) -> Array:
            return toward_range(pilot.values[:, 0], pilot.weights, above, below)[:, None]

        for effort in (1, 4):  # widened inputs do not help with a small spot inside the box
            cloud = self._cloud(output, event, effort)
            share, n_samples = share_between(cloud.values[:, 0], cloud.weights, above, below)
            if not 0 < n_samples < _AMPLE_SAMPLES:
                break
        rare, subject = min(share, 1 - share), self._subject("probability", output)
        if n_samples < _MIN_SAMPLES or (rare < _RAREST and self.domain.is_cut.any()):
            self._warn_once(
                "samples",
                f"{subject} ({share:.3g}) rests on too few samples: the event or its opposite is "
                "impossible within the bounds, or too rare to measure. Read it as a rough bound.",
            )
            return share
        values, weights, errors = self._with_errors(cloud, output)
        least = share_between(values, weights, above + errors, below - errors)[0]
        most = share_between(values, weights, above - errors, below + errors)[0]
        if np.isin([above, below], levels_of(self.predictor, output)).any():
            # The border of a plateau may lie as far within it as beyond it.
            reach = max(share - least, most - share)
            least, most = max(share - reach, 0), min(share + reach, 1)
        if (most - least) / 2 > _DOUBTFUL * rare:
            self._warn_once(
                "error",
                f"{subject} ({share:.3g}) moves between {least:.3g} and {most:.3g} within the "
                f"surrogate's own error. {self._remedy}.",
            )
        return share

    def quantiles(self, output: int, q: Array) -> Array:
        def tails(pilot: Cloud) -> Array:
            values, weights = pilot.values[:, 0], pilot.weights
            low, high = weighted_quantiles(values, weights, np.array([q.min(), q.max()]))
            marks = [toward_range(values, weights, -np.inf, end) for end in (low, high)]
            return np.column_stack(marks)

        cloud = self._cloud(output, tails)
        levels = np.append(q, [0.25, 0.5, 0.75])
        found = weighted_quantiles(cloud.values[:, 0], cloud.weights, levels)
        found, (lower, median, upper) = found[:-3], found[-3:]
        subject = self._subject("quantile", output)
        rarest = float(np.minimum(q, 1 - q).min())
        values, weights = cloud.values[:, 0], cloud.weights
        beyond = weights[values <= found.min()], weights[values >= found.max()]
        if min(map(count_samples, beyond)) < _MIN_SAMPLES or (
            rarest < _RAREST and self.domain.is_cut.any()
        ):
            self._warn_once(
                "samples",
                f"{subject} with {rarest:.3g} beyond it rests on too few samples, and the true "
                "one may lie further out. Ask for a less extreme q.",
            )
        else:
            values, weights, errors = self._with_errors(cloud, output)
            least, most = (weighted_quantiles(values + s * errors, weights, q) for s in (-1, 1))
            size = np.maximum(np.abs(found - median), upper - lower)
            size = np.maximum(size, np.ptp(values) * (size == 0))  # on a plateau
            moves = ((most - least) / 2 > _DOUBTFUL * size / 2) & (size > 0)
            if moves.any():
                worst = int(moves.argmax())
                ends = to_user_values(np.array([least[worst], most[worst]]), self.logs[output])
                self._warn_once(
                    "error",
                    f"{subject} at q={q[worst]:g} moves between {ends[0]:.4g} and {ends[1]:.4g} "
                    f"within the surrogate's own error. {self._remedy}.",
                )
        return in_user_units(self.predictor, found, self.logs, output)

    def _moment(
        self, exactly: Callable[[Moments], Array], by_sampling: Callable[[Integrator], Array]
    ) -> Array:
        is_exact = self._is_exact
        results: dict[int, Array] = {}
        if is_exact.any():
            found = exactly(Moments(self.grid.of_outputs(is_exact), self._inputs))
            results.update(zip(np.flatnonzero(is_exact), found, strict=True))
        for group in np.unique(self._groups[~is_exact]):
            outputs = np.flatnonzero(~is_exact & (self._groups == group))
            found = by_sampling(
                self._integrators[group].of(partial(self._predict, outputs=outputs))
            )
            results.update(zip(outputs, found, strict=True))
        return np.array([results[output] for output in range(len(is_exact))])

    def _added_by_plateaus(self, moment: Callable[..., Array]) -> Array:
        """Sample what they change in a moment of the basis, which is the control variate."""
        if not (isinstance(self.predictor, PlateauPredictor) and self._is_exact.any()):
            return np.zeros(len(self.logs))
        halvings = max(len(self.logs) * _POINTS_FOR_SHIFTS // _MAX_VALUES, 1).bit_length() - 1
        points = self._integrator.plain_points(max(_POINTS_FOR_SHIFTS >> halvings, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            exact, plain = (moment(m.predict(points), axis=0) for m in (self.predictor, self.grid))
            return np.where(self._is_exact & np.isfinite(exact - plain), exact - plain, 0)

    @property
    def _is_exact(self) -> Array:
        is_whole = np.array([self._counts(group) is None for group in range(self._n_groups)])
        return (np.array(self.predictor.kinds) == "grid") & ~self.logs & is_whole[self._groups]

    @property
    def _remedy(self) -> str:
        if self._is_as_fitted:
            return "Fit with more calls or rows, or with a smaller w_max"
        return "Give these distributions in bounds, so that the fit weighs by them"

    def _predict(self, points: Array, outputs: Array | slice = slice(None)) -> Array:
        return in_user_units(self.predictor, self.predictor.predict(points), self.logs)[:, outputs]

    @cached_property
    def _margins(self) -> Array:
        """(n_inputs, 2): what a fit of data has added to the ranges of its rows."""
        box = self.grid.box
        ends = np.column_stack([box.low, box.high])
        return np.abs(ends - (ends if self.coverage is None else self.coverage.ranges))

    @cached_property
    def _inputs(self) -> list[Any]:
        """The marginals, of which the uniform ones leave the margins out."""
        box, inputs = self.grid.box, list(self.marginals)
        for axis in np.flatnonzero(self._margins.any(axis=1)):
            low, high = np.array([box.low[axis], box.high[axis]]) + self._margins[axis] * [1, -1]
            inputs[axis] = inputs[axis] or stats.uniform(low, high - low)
        return inputs

    def failure_probability(self) -> float:
        if (failures := self.failures) is None:
            return 0.0
        allowed = replace(self, failures=None)._integrator
        points = allowed.plain_points(_POINTS_FOR_SHIFTS)
        return float(failures.chances(points).max(axis=1).mean())

    def point_out_failures(self) -> None:
        if self._failing_shares.any():
            warn(
                f"f fails on about {100 * self._failing_shares.max():.2g}% of the inputs' mass, "
                "which this statistic leaves out: it is over where f works. failure_probability() "
                "gives that share.",
                FailedPointsWarning,
            )

    @cached_property
    def _failing_shares(self) -> Array:
        """By group of outputs, the share of the allowed mass that lies in its failing region."""
        if (failures := self.failures) is None or not failures.has_region:
            return np.zeros(1)
        points = replace(self, failures=None)._integrator.plain_points(_POINTS_FOR_SHIFTS)
        return np.array([failures.in_region(points, each).mean() for each in range(self._n_groups)])

    @property
    def _groups(self) -> Array:
        """By output: those of a group have the same region."""
        return np.zeros(len(self.logs), np.int64) if self.failures is None else self.failures.groups

    @property
    def _n_groups(self) -> int:
        return 1 if self.failures is None else len(self.failures.regions)

    def _counts(self, group: int) -> Callable[[Array], Array] | None:
        """Return what marks the points that are allowed and work, or None if all are."""
        constraints, failures = self.domain.constraints, self.failures
        if constraints is None and (failures is None or failures.regions[group] is None):
            return None

        def counts(points: Array) -> Array:
            kept = np.ones(len(points), bool)
            if constraints is not None:
                kept = constraints.hold(self.domain.axes.to_user(points))
            if failures is not None:
                kept[kept] = ~failures.in_region(points[kept], group)
            return kept

        return counts

    @cached_property
    def _integrators(self) -> list[Integrator]:
        most = min(_SHARED_POINTS, _SHARED_VALUES // len(self.logs)) if self._is_shared else None
        return [
            Integrator(self._predict, self.predictor.box, self._inputs, self._counts(group), most)
            for group in range(self._n_groups)
        ]

    @property
    def _integrator(self) -> Integrator:
        """The one that serves the checks of all outputs."""
        return self._integrators[self._groups[0]]

    @cached_property
    def _is_shared(self) -> bool:
        return len(self.logs) > _MAX_APART or "curves" in self.predictor.kinds

    def _shared(self, output: int) -> tuple[Cloud, Array]:
        """Return its group's cloud of all outputs, and the deviations at the first points."""
        if (group := self._groups[output]) not in self._clouds:
            cloud = self._integrators[group].of(self.predictor.predict).wide_cloud()
            deviations = self.predictor.deviation(cloud.points[: len(cloud.points) // 4])
            self._clouds[group] = cloud._replace(values=np.asfortranarray(cloud.values)), deviations
        return self._clouds[group]

    def _cloud(self, output: int, importance: Importance, effort: int = 1) -> Cloud:
        """Sample one output in model values, which have the order of the user's."""
        if self._is_shared:
            cloud = self._shared(output)[0]
            return cloud._replace(values=cloud.values[:, [output]])
        integrator = self._integrators[self._groups[output]]
        alone = integrator.of(lambda X: self.predictor.predict(X)[:, [output]])
        return alone.cloud(importance, effort)

    def _warn_once(self, cause: str, message: str) -> None:
        """Among many outputs, the first with each cause of doubt stands for the others."""
        if not self._is_shared:
            warn(message, AccuracyWarning)
        elif cause not in self._warned:
            self._warned.add(cause)
            warn(f"{message} The same may hold for later outputs.", AccuracyWarning)

    def _with_errors(self, cloud: Cloud, output: int) -> tuple[Array, Array, Array]:
        """Return the values, the weights and the surrogate's errors for a part of a cloud."""
        points = cloud.points[:_POINTS_FOR_SHIFTS]
        deviations = (
            self._shared(output)[1] if self._is_shared else self.predictor.deviation(points)
        )
        _, values, weights = (each[: len(deviations)] for each in cloud)
        errors = self.own_share * deviations[:, output]
        errors[np.isin(values[:, 0], levels_of(self.predictor, output))] = 0
        return values[:, 0], weights * (len(cloud.weights) / len(weights)), errors

    @cached_property
    def _is_as_fitted(self) -> bool:
        pairs = zip(self.marginals, self.domain.own_marginals, strict=True)
        return all(marginal is own for marginal, own in pairs)

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        points = self._integrator.plain_points(_POINTS_FOR_CHECKS)
        return points, self._predict(points)

    @cached_property
    def _error_and_spread(self) -> tuple[Array, Array]:
        """The RMS error and a rough standard deviation, in the user's units."""
        points, values = self._sample
        errors = self.error_estimate if self._is_as_fitted else self.predictor.deviation(points)
        error = self.own_share * rms(errors * np.where(self.logs, values, 1))
        rounding = 1e3 * np.finfo(float).eps * np.abs(values).max(axis=0)
        return np.where(error > rounding, error, 0), rms(values - np.median(values, axis=0))

    def _doubt_the_spread(self, statistic: str, deviation: Array | None) -> None:
        error, spread = self._error_and_spread
        if deviation is not None:  # a few points miss a spread that lies in the tails
            spread = np.where(np.isfinite(deviation), np.maximum(spread, deviation), spread)
        self._doubt(statistic, error > _DOUBTFUL * spread)
        if deviation is not None:
            self._check_tails(statistic, np.median(self._sample[1], axis=0), spread, power=2)

    def _doubt(self, statistic: str, is_doubtful: Array) -> None:
        if not is_doubtful.any():
            return
        output = int(is_doubtful.argmax())
        remedy = self._remedy
        if statistic == "integral" and any(self.domain.densities):
            remedy = "It counts all of the box alike, so fit on pairs (low, high)"
        warn(
            f"The surrogate's error, about {self._error_and_spread[0][output]:.2g}, is large "
            f"beside {self._subject(statistic, output).replace('The', 'the', 1)}, which may be "
            f"far off. {remedy}.",
            AccuracyWarning,
        )

    def _check_tails(self, statistic: str, centre: Array, size: Array, power: int) -> None:
        """Estimate what the mass beyond each face of the box would add to a moment."""
        box = self.predictor.box
        for side, axis in np.argwhere(self.domain.is_cut).tolist():
            if self.marginals[axis] is not self.domain.densities[axis]:
                continue
            face = self._sample[0][:_POINTS_ON_A_FACE].copy()
            face[:, axis] = (box.low, box.high)[side][axis]
            excess = rms(self._predict(face) - centre) * (TAIL / _LOST_IN_TAILS) ** (1 / power)
            if (is_lost := (excess > size) & (size > 0)).any():
                warn(
                    f"{self._subject(statistic, int(is_lost.argmax()))} depends on the tail of "
                    f"{name_input(axis, self.input_names)} beyond the box, where {TAIL:g} of its "
                    "mass lies. The true one is larger, or does not exist. Use quantile instead.",
                    TruncationWarning,
                )
                return

    def _subject(self, statistic: str, output: int) -> str:
        if self.output_names is None and len(self.logs) == 1:
            return f"The {statistic}"
        return f"The {statistic} of {name_output(output, self.output_names)}"
