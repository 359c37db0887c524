"""Moments and Sobol indices in the user's units, with a warning where one cannot be trusted."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._analysis.moments import Moments
from .._analysis.sampled import for_mean, for_variance, mean_of, variance_of
from .._core.jit import Array
from .._core.norms import rms
from .._core.warn import warn
from .._plateaus.predictor import PlateauPredictor
from ..exceptions import AccuracyWarning, TruncationWarning
from .bounds import name_input
from .distributions import TAIL
from .messages import between
from .population import AT_THE_BORDER, DOUBTFUL, POINTS_FOR_CHECKS, POINTS_FOR_SHIFTS, Population

_POINTS_ON_A_FACE = 32
_MAX_VALUES = 2**22  # of all outputs at once; bounds the working memory
_HARMLESS = 0.05  # of the standard deviation: a smaller error spares a mean near 0 the warning
_LOST_IN_TAILS = 0.01  # of a moment


class _Moment(NamedTuple):
    exactly: Callable[[Moments], Array]
    by_sampling: Callable[[Population, Array], Array]  # of some outputs of one group


_MEAN = _Moment(Moments.mean, lambda of, outputs: mean_of(of.cloud_of(outputs, for_mean)))
_VARIANCE = _Moment(
    Moments.variance, lambda of, outputs: variance_of(of.cloud_of(outputs, for_variance))
)
_SOBOL_INDICES = _Moment(
    lambda exact: np.stack(exact.sobol_indices(), axis=1),
    lambda of, outputs: np.stack(of.integrator_of(outputs).sobol_indices(), axis=1),
)


class Statistics:
    """Each result has an entry per output.

    Moments come from the basis where a grid models f itself, and from sampling otherwise.
    """

    def __init__(self, population: Population) -> None:
        self._of = population

    def mean(self, statistic: str = "mean") -> Array:
        mean = self._moment(_MEAN) + self._added_by_plateaus(np.mean)
        error, spread = self._error_and_spread
        tolerance = np.maximum(DOUBTFUL * np.abs(mean), _HARMLESS * spread)
        self._doubt(statistic, error > tolerance)
        self._check_border("mean", _MEAN, tolerance)
        self._check_tails(statistic, mean, np.maximum(np.abs(mean), spread), power=1)
        return mean

    def variance(self) -> Array:
        variance = self._moment(_VARIANCE)
        variance = np.fmax(variance + self._added_by_plateaus(np.var), 0)
        spread = self._error_and_spread[1]
        is_lost = np.isinf(variance) | ((variance == 0) & (spread > 0))
        if (is_lost := is_lost & ~self._is_exact).any():  # exact moments warn by themselves
            output = int(is_lost.argmax())
            warn(
                f"{self._of.subject('variance', output)}, about {spread[output]:.2g} squared, does "
                f"not fit in a float, and comes out as {variance[output]}. Rescale f.",
                RuntimeWarning,
            )
        self._doubt_the_spread("variance", np.sqrt(variance))
        self._check_border("variance", _VARIANCE, DOUBTFUL * variance)
        return variance

    def sobol_indices(self) -> Array:
        """Return (n_outputs, 2, n_inputs): the first order and the total."""
        if self._of.domain.constraints is not None:
            raise ValueError(
                "Sobol indices need independent inputs, and constraints make them dependent. Fit "
                "on a box that needs no constraints, for example with shares of what is left."
            )
        if self._of.failing_shares.any():
            warn(
                "Sobol indices need independent inputs, so they count the region where f fails, "
                f"about {self._of.failing_shares.max():.0%} of the mass, in which the surrogate "
                "is a guess. Narrow the bounds to where f works.",
                AccuracyWarning,
            )
            return Statistics(replace(self._of, failures=None)).sobol_indices()
        indices = self._moment(_SOBOL_INDICES)
        self._doubt_the_spread("Sobol indices", None)
        return indices

    def integral(self) -> Array:
        """Return the mean times the volume, which alone may lie beyond the range of doubles."""
        widths = np.ptp(self._of.ranges, axis=1)
        widths[list(self._of.domain.axes.levels)] = [
            len(each) for each in self._of.domain.axes.levels.values()
        ]
        fractions, exponents = np.frexp(widths[widths > 0])
        shares = np.array([each.share() for each in self._of.integrators])[self._of.groups]
        fraction, exponent = np.frexp(self.mean("integral") * shares)
        with np.errstate(over="ignore"):
            return np.ldexp(fraction * fractions.prod(), exponent + exponents.sum())

    def _moment(self, moment: _Moment) -> Array:
        is_exact = self._is_exact
        results: dict[int, Array] = {}
        if is_exact.any():
            found = moment.exactly(Moments(self._of.grid.of_outputs(is_exact), self._of.inputs))
            results.update(zip(np.flatnonzero(is_exact), found, strict=True))
        for group in np.unique(self._of.groups[~is_exact]):
            outputs = np.flatnonzero(~is_exact & (self._of.groups == group))
            found = moment.by_sampling(self._of, outputs)
            results.update(zip(outputs, found, strict=True))
        return np.array([results[output] for output in range(len(is_exact))])

    def _added_by_plateaus(self, moment: Callable[..., Array]) -> Array:
        """Sample what they change in a moment of the basis, which is the control variate."""
        if not (isinstance(self._of.predictor, PlateauPredictor) and self._is_exact.any()):
            return np.zeros(len(self._of.logs))
        halvings = max(len(self._of.logs) * POINTS_FOR_SHIFTS // _MAX_VALUES, 1).bit_length() - 1
        points = self._of.integrator.plain_points(max(POINTS_FOR_SHIFTS >> halvings, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            exact, plain = (
                moment(m.predict(points), axis=0) for m in (self._of.predictor, self._of.grid)
            )
            return np.where(self._is_exact & np.isfinite(exact - plain), exact - plain, 0)

    @property
    def _is_exact(self) -> Array:
        is_whole = np.array([self._of.counts(group) is None for group in range(self._of.n_groups)])
        return np.asarray(self._of.is_of_grid & ~self._of.logs & is_whole[self._of.groups])

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        points = self._of.integrator.plain_points(POINTS_FOR_CHECKS)
        return points, self._of.predict(points)

    @cached_property
    def _error_and_spread(self) -> tuple[Array, Array]:
        """The RMS error and a rough standard deviation, in the user's units."""
        points, values = self._sample
        errors = (
            self._of.error_estimate
            if self._of.is_as_fitted
            else self._of.predictor.deviation(points)
        )
        error = self._of.own_share * rms(errors * np.where(self._of.logs, values, 1))
        rounding = 1e3 * np.finfo(float).eps * np.abs(values).max(axis=0)
        return np.where(error > rounding, error, 0), rms(values - np.median(values, axis=0))

    def _doubt_the_spread(self, statistic: str, deviation: Array | None) -> None:
        error, spread = self._error_and_spread
        if deviation is not None:  # a few points miss a spread that lies in the tails
            spread = np.where(np.isfinite(deviation), np.maximum(spread, deviation), spread)
        self._doubt(statistic, error > DOUBTFUL * spread)
        if deviation is not None:
            self._check_tails(statistic, np.median(self._sample[1], axis=0), spread, power=2)

    def _doubt(self, statistic: str, is_doubtful: Array) -> None:
        if not is_doubtful.any():
            return
        output = int(is_doubtful.argmax())
        remedy = self._of.remedy
        if statistic == "integral" and any(self._of.domain.densities):
            remedy = "It counts all of the box alike, so fit on pairs (low, high)"
        warn(
            f"The surrogate's error, about {self._error_and_spread[0][output]:.2g}, is large "
            f"beside {self._of.subject(statistic, output).replace('The', 'the', 1)}, which may be "
            f"far off. {remedy}.",
            AccuracyWarning,
        )

    def _check_border(self, statistic: str, moment: _Moment, tolerance: Array) -> None:
        if not self._of.beside_border:
            return
        both = [Statistics(each)._moment(moment) for each in self._of.beside_border]
        least, most = np.sort(both, axis=0)
        if (moves := most / 2 > least / 2 + tolerance).any():
            output = int(moves.argmax())
            warn(
                f"{self._of.subject(statistic, output)} moves "
                f"{between(least[output], most[output])} {AT_THE_BORDER}.",
                AccuracyWarning,
            )

    def _check_tails(self, statistic: str, centre: Array, size: Array, power: int) -> None:
        """Estimate what the mass beyond each face of the box would add to a moment."""
        box = self._of.predictor.box
        for side, axis in np.argwhere(self._of.domain.is_cut).tolist():
            if self._of.marginals[axis] is not self._of.domain.densities[axis]:
                continue
            face = self._sample[0][:_POINTS_ON_A_FACE].copy()
            face[:, axis] = (box.low, box.high)[side][axis]
            offsets = np.where(self._of.works_at(face), self._of.predict(face) - centre, 0)
            excess = rms(offsets) * (TAIL / _LOST_IN_TAILS) ** (1 / power)
            if (is_lost := (excess > size) & (size > 0)).any():
                warn(
                    f"{self._of.subject(statistic, int(is_lost.argmax()))} depends on the tail of "
                    f"{name_input(axis, self._of.input_names)} beyond the box, where {TAIL:g} of "
                    "its mass lies. The true one is larger, or does not exist. Use quantile "
                    "instead.",
                    TruncationWarning,
                )
                return
