"""Probabilities and quantiles of one output, with a warning where one cannot be trusted."""

from functools import cached_property

import numpy as np

from .._analysis.sampled import (
    Cloud,
    Importance,
    count_samples,
    share_between,
    toward_range,
    weighted_quantiles,
)
from .._core.jit import Array
from .._core.outputs import to_user_values
from .._core.warn import warn
from .._plateaus.predictor import in_user_units, levels_of
from ..exceptions import AccuracyWarning
from .clouds import SharedCloud
from .distributions import TAIL
from .messages import between
from .population import AT_THE_BORDER, DOUBTFUL, POINTS_FOR_SHIFTS, Population

_MIN_SAMPLES, _AMPLE_SAMPLES = 100, 2000  # behind a probability: errors of 10% and 2% at most
_RAREST = 30 * TAIL  # a rarer event lies noticeably beyond the box
# Of the mass beyond all rows: a rarer event would double if it held on so little of that too.
_UNSEEN = 0.01
_FIVE = np.linspace(0, 1, 5)  # the extremes and the quartiles

_Sample = tuple[Array, Array]  # values of one output, and their weights


class Tails:
    def __init__(self, population: Population) -> None:
        self._of = population
        self._clouds: dict[int, SharedCloud] = {}
        self._warned: set[str] = set()

    def probability(self, output: int, above: float, below: float) -> float:
        if self._of.logs[output]:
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
        rare, subject = min(share, 1 - share), self._of.subject("probability", output)
        if n_samples < _MIN_SAMPLES or (rare < _RAREST and self._of.domain.is_cut.any()):
            self._warn_once(
                "samples",
                f"{subject} ({share:.3g}) rests on too few samples: the event or its opposite is "
                "impossible within the bounds, or too rare to measure. Read it as a rough bound.",
            )
            return share
        values, weights, errors = self._with_errors(cloud, output)
        least = share_between(values, weights, above + errors, below - errors)[0]
        most = share_between(values, weights, above - errors, below + errors)[0]
        if np.isin([above, below], levels_of(self._of.predictor, output)).any():
            # The border of a plateau may lie as far within it as beyond it.
            reach = max(share - least, most - share)
            least, most = max(share - reach, 0), min(share + reach, 1)
        ends = {self._within_error: [least, most]}
        if beside := self._beside_border(output, event):
            ends[AT_THE_BORDER] = sorted(share_between(*each, above, below)[0] for each in beside)
        cause, (least, most) = max(ends.items(), key=lambda each: np.ptp(each[1]))
        if (most - least) / 2 > DOUBTFUL * rare:
            self._warn_once(cause, f"{subject} ({share:.3g}) moves {between(least, most)} {cause}.")
        else:
            self._check_reach(f"{subject} ({share:.3g})", rare)
        return share

    def quantiles(self, output: int, q: Array) -> Array:
        def tails(pilot: Cloud) -> Array:
            values, weights = pilot.values[:, 0], pilot.weights
            low, high = weighted_quantiles(values, weights, np.array([q.min(), q.max()]))
            marks = [toward_range(values, weights, -np.inf, end) for end in (low, high)]
            return np.column_stack(marks)

        cloud = self._cloud(output, tails)
        values, weights, is_log = cloud.values[:, 0], cloud.weights, self._of.logs[output]
        found, summary = np.split(
            weighted_quantiles(values, weights, np.append(q, _FIVE)), [len(q)]
        )
        answer = in_user_units(self._of.predictor, found, self._of.logs, output)
        subject, rarest = self._of.subject("quantile", output), float(np.minimum(q, 1 - q).min())
        beyond = weights[values <= found.min()], weights[values >= found.max()]
        if min(map(count_samples, beyond)) < _MIN_SAMPLES or (
            rarest < _RAREST and self._of.domain.is_cut.any()
        ):
            self._warn_once(
                "samples",
                f"{subject} with {rarest:.3g} beyond it rests on too few samples, and the true "
                "one may lie further out. Ask for a less extreme q.",
            )
            return answer
        values, weights, errors = self._with_errors(cloud, output)
        shifted = {self._within_error: [(values + s * errors, weights) for s in (-1, 1)]}
        if beside := self._beside_border(output, tails):
            shifted[AT_THE_BORDER] = beside
        for cause, samples in shifted.items():
            ends = np.sort([weighted_quantiles(*each, q) for each in samples], axis=0)
            # A logarithm plays a move of a high quantile down, and the user's units that of a low.
            with np.errstate(over="ignore"):
                in_units = [to_user_values(each, is_log) for each in (ends, found, summary)]
            if (moves := _moves_much(ends, found, summary) | _moves_much(*in_units)).any():
                least, most = in_units[0][:, moves.argmax()]
                self._warn_once(
                    cause,
                    f"{subject} at q={q[moves.argmax()]:g} moves {between(least, most)} {cause}.",
                )
                return answer
        self._check_reach(f"{subject} with {rarest:.3g} beyond it", rarest)
        return answer

    @property
    def _within_error(self) -> str:
        return f"within the surrogate's own error. {self._of.remedy}"

    def _beside_border(self, output: int, importance: Importance) -> list[_Sample]:
        clouds = (each._cloud(output, importance) for each in self._tails_beside_border)
        return [(cloud.values[:, 0], cloud.weights) for cloud in clouds]

    @cached_property
    def _tails_beside_border(self) -> list["Tails"]:
        return [Tails(each) for each in self._of.beside_border]

    def _shared(self, output: int) -> tuple[SharedCloud, int]:
        """Return its group's cloud, and its column there."""
        groups = self._of.groups
        if (group := groups[output]) not in self._clouds:
            self._clouds[group] = self._of.shared_cloud(group)
        return self._clouds[group], int(np.count_nonzero(groups[:output] == group))

    def _cloud(self, output: int, importance: Importance, effort: int = 1) -> Cloud:
        """Sample one output in model values, which have the order of the user's."""
        if self._of.is_shared:
            shared, column = self._shared(output)
            return shared.cloud._replace(values=shared.cloud.values[:, [column]])
        integrator = self._of.integrators[self._of.groups[output]]
        return integrator.of(self._of.model_of(output)).cloud(importance, effort)

    def _warn_once(self, cause: str, message: str) -> None:
        """Among many outputs, the first with each cause of doubt stands for the others."""
        if not self._of.is_shared:
            warn(message, AccuracyWarning)
        elif cause not in self._warned:
            self._warned.add(cause)
            warn(f"{message} The same may hold for later outputs.", AccuracyWarning)

    def _with_errors(self, cloud: Cloud, output: int) -> tuple[Array, Array, Array]:
        """Return the values, the weights and the surrogate's errors for a part of a cloud."""
        if self._of.is_shared:
            shared, column = self._shared(output)
            deviations = shared.deviations[:, column]
        else:
            deviations = self._of.predictor.deviation(cloud.points[:POINTS_FOR_SHIFTS])[:, output]
        _, values, weights = (each[: len(deviations)] for each in cloud)
        errors = self._of.own_share * deviations
        errors[np.isin(values[:, 0], levels_of(self._of.predictor, output))] = 0
        return values[:, 0], weights * (len(cloud.weights) / len(weights)), errors

    def _check_reach(self, subject: str, rare: float) -> None:
        """A model knows its error only where there are rows. Another regime may lie beyond."""
        if rare < _UNSEEN and rare < _UNSEEN * (unseen := self._mass_beyond_rows):
            self._warn_once(
                "reach",
                f"{subject} rests on extrapolation: the inputs lie beyond all rows with a chance "
                f"of {unseen:.1g}, and f may have another regime there. {self._of.remedy}.",
            )

    @cached_property
    def _mass_beyond_rows(self) -> float:
        rows = self._of.rows()
        return self._of.integrator.mass_outside(rows.min(axis=0), rows.max(axis=0))


def _moves_much(ends: Array, found: Array, summary: Array) -> Array:
    """Compare each quantile's two ends with its distance from the median, or with the spread."""
    least, lower, median, upper, most = summary
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(found - median), upper - lower)
        size = np.where(size == 0, most - least, size)  # on a plateau
        return np.asarray(ends[1] - ends[0] > DOUBTFUL * size)
