"""Several models of the same curves, weighted by how well each has foreseen new rows.

A member is a trend, or none, plus a reduced basis for what the trend leaves. Rows are learnt in
steps, and before each the members predict its rows. A member's score for an output is the running
mean of log(its squared typical miss / the first member's), half over that output and half over all.
Its weight is proportional to exp(-SHARPNESS * score): a power of the inverse squared error, after
Bates and Granger (1969). So equals are averaged, and a member that is exact answers alone.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._branches.learning import MAX_OUTPUTS
from .._core.jit import Array
from .._core.norms import typical_size
from .basis import Basis, Expansion, Split
from .calibration import USUAL_CALIBRATION, Trial, restrained
from .kinks import Anchors, Sheet
from .missing import imputed
from .network import Network
from .process import Kernel
from .registration import Registration
from .sections import Section, section_variances, sections_of
from .trend import Table, Trend, remainder
from .uncertainty import Uncertainty
from .units import units_of

MIN_OUTPUTS = 9  # fewer have too little in common to pay for the time
MAX_ROWS = 1500  # a refit's cost is cubic in them
_SHARPNESS = 3.0  # more follows the scores' noise, and less keeps poor members
_FEW_SCORED = 10  # rows; a score that rests on so many counts half
_MEMORY = 0.6  # of the earlier rows' say in a score, at each step
# An output that a member gets far better than the whole curve may only have had easy rows. So its
# relative squared error counts as at least this share of the curve's.
_BEST_OUTPUT = 1e-4
_FIRST_ROWS, _MAX_GROWTH = 10, 1.5  # of the first step, and from one step to the next
# A member without weight is not updated. It is tried again in each of the first steps, and later
# whenever the rows have grown by this factor, or it has the best record of all.
_ALWAYS_TRIED, _RETRY_GROWTH = 32, 3
_ORDERED = 1.0  # the squared differences of neighbours, over the variance; 2 in a random order
_ROUNDING = 1e-14  # of an output's size
_SMALL_TABLE = 1 << 20  # values: up to here, memory is spent to spare time
_ALL = slice(None)


class Kind(NamedTuple):
    trend: type[Trend] | None
    split: Split
    least_weight: float  # on average over the outputs; a costly member must earn more


KINDS = {
    "shared": Kind(None, Split(), 0.04),  # first: the others are scored against it
    "bands": Kind(None, Split(band_edges=(1, 2, 4, 8), is_oblique=False), 0.04),
    "clusters": Kind(None, Split(n_clusters=6), 0.04),
    "registration": Kind(Registration, Split(), 0.04),
    "network": Kind(Network, Split(), 0.08),
    "anchors": Kind(Anchors, Split(band_edges=(2,), is_oblique=False), 0.12),
    "sheet": Kind(Sheet, Split(), 0.6),
}


class Member(NamedTuple):
    kind: str
    n_rows: int  # that it has learnt
    trend: Trend | None
    basis: Basis
    scores: Array  # by output
    n_scored: float  # rows behind the scores, less what has been forgotten


@dataclass(frozen=True, eq=False)
class Ensemble:
    """It works on the values over `unit`, so that their squares are finite."""

    table: Table
    unit: Array  # by output
    members: Sequence[Member]
    calibration: Array  # by output: the squared errors met, over the variances of the process
    _expansions: dict[str, Expansion] = field(default_factory=dict, init=False)

    @cached_property
    def weights(self) -> Array:
        """(n_members, n_outputs). Only members that have learnt every row have any."""
        return _weights(self.members, len(self.table.points))

    @property
    def kernel(self) -> Kernel:
        return self.members[0].basis.kernels[0]

    @cached_property
    def process(self) -> Uncertainty:
        """That of the first member alone. All variances are in units of `unit` squared."""
        return Uncertainty.of_rows(self.kernel, *self.table[:2], self.table.is_missing)

    @property
    def uncertainty(self) -> Uncertainty:
        return self.process._replace(levels=self.process.levels * self.calibration)

    @cached_property
    def sections(self) -> list[Section]:
        return _sections(self.members, self.weights)

    def errors(self, points: Array, weights: Array) -> Array:
        """Return the outputs' RMS errors over a quadrature, as far as new rows have shown them."""
        return np.asarray(self.unit * np.sqrt(self.uncertainty.mean_variances(points, weights)))

    def errors_of_sections(self, points: Array, weights: Array, is_free: Array) -> Array:
        """Likewise for the `sections`. `is_free` marks the columns without levels."""
        variances = (each.mean_variances(points, weights, is_free) for each in self.sections)
        return np.asarray(self.unit * np.sqrt(sum(variances, np.zeros(len(self.calibration)))))

    def predict(self, points: Array, outputs: Array | slice = _ALL) -> Array:
        total = np.zeros((len(points), len(self.calibration[outputs])))
        for member, weights in zip(self.members, self.weights[:, outputs], strict=True):
            if weights.any():
                if self.table.values.size <= _SMALL_TABLE:
                    self._expansions[member.kind] = self.conditioned(member)
                total += self.unit[outputs] * weights * self.forecast(member, points, outputs)
        return total

    def conditioned(self, member: Member) -> Expansion:
        """It is as large as the table, so it is made when needed, and no dump holds it."""
        return self._expansions.get(member.kind) or member.basis.conditioned(
            KINDS[member.kind].split, self.table.points, self.remainder(member)
        )

    def remainder(self, member: Member) -> Array:
        return remainder(member.trend, self.table, member.basis.kernels[0])

    def forecast(self, member: Member, points: Array, outputs: Array | slice = _ALL) -> Array:
        values, trend = self.conditioned(member).of_outputs(outputs).predict(points), member.trend
        if trend is None:
            return values
        return trend.decoder.of_outputs(outputs).add(trend.predict(points), values)


def learn_curves(earlier: Ensemble | None, table: Table, seed: Sequence[int]) -> Ensemble:
    """The table begins with the `earlier` one's rows. Its values may have any scale, and NaN."""
    unit = earlier.unit if earlier else units_of(table.values)
    given, n_known = table.values / unit, len(earlier.table.points) if earlier else 0
    sizes = [len(given)]
    while (size := int(sizes[-1] / _MAX_GROWTH)) >= max(_FIRST_ROWS, 1.2 * n_known):
        sizes.append(size)
    ensemble = earlier
    for size in reversed(sizes):
        kernel = ensemble.kernel if ensemble else Kernel.usual(table.points.shape[1])
        values = imputed(kernel, table.points[:size], given[:size])
        head, rng = table.head(size)._replace(values=values), np.random.default_rng([*seed, size])
        if ensemble is None:
            calibration = np.full(values.shape[1], USUAL_CALIBRATION)
            ensemble = Ensemble(head, unit, [_updated("shared", None, head, rng)], calibration)
        else:
            ensemble = _step(ensemble, head, given[len(ensemble.table.points) : size], rng)
    assert ensemble is not None
    return ensemble


def _step(before: Ensemble, table: Table, fresh: Array, rng: np.random.Generator) -> Ensemble:
    """Score the members on the table's `fresh` rows, and let those with weight learn them."""
    n_old, members = len(before.table.points), {each.kind: each for each in before.members}
    best = min(before.members, key=lambda each: each.scores.mean()).kind
    for kind in _suitable(before.table):
        n_learnt = members[kind].n_rows if kind in members else 0
        is_due = n_old < _ALWAYS_TRIED or n_old >= _RETRY_GROWTH * n_learnt or kind == best
        if n_learnt < n_old and is_due:
            members[kind] = _updated(kind, members.get(kind), before.table, rng)
    points, is_known = table.points[n_old:], ~np.isnan(fresh)
    misses = {
        kind: np.where(is_known, fresh - before.forecast(each, points), 0)
        for kind, each in members.items()
        if each.n_rows == n_old
    }
    floors = (_ROUNDING * np.abs(table.values).max(axis=0)) ** 2 + 1e-200
    squares = {
        kind: len(each) * typical_size(each, 0) ** 2 + floors for kind, each in misses.items()
    }
    for kind, member in members.items():
        n_scored, scores = _MEMORY * member.n_scored, member.scores
        if kind in squares:
            own, first = squares[kind], squares["shared"]
            whole = own.sum() / first.sum()
            met = (np.log(np.maximum(own / first, _BEST_OUTPUT * whole)) + np.log(whole)) / 2
            met[~is_known.any(axis=0)] = np.log(whole)
            n_scored += len(fresh)
            scores = scores + len(fresh) / n_scored * (met - scores)
        members[kind] = member._replace(scores=scores, n_scored=n_scored)

    weights = dict(zip(members, _weights(list(members.values()), n_old), strict=True))
    together = np.where(is_known, sum(weights[kind] * misses[kind] for kind in misses), np.nan)
    of_sections = section_variances(_sections(members.values(), weights.values()), points)
    trial = Trial.of(together, before.uncertainty.variances(points), of_sections)
    for kind, member in members.items():
        if kind == "shared" or weights[kind].any():
            members[kind] = _updated(kind, member, table, rng)
    after = replace(before, table=table, members=list(members.values()))
    calibration = trial.recalibrated(before.calibration, floors)
    unresolved = trial.unresolved(table.values)
    calibration = restrained(calibration, before.process, after.process, unresolved, rng)
    return replace(after, calibration=calibration)


def _weights(members: Sequence[Member], n_rows: int) -> Array:
    scores = np.array([each.scores + (0 if each.n_rows == n_rows else np.inf) for each in members])
    n_scored = members[0].n_scored
    sharpness = _SHARPNESS * (n_scored + 1) / (n_scored + 1 + _FEW_SCORED)
    least = np.array([KINDS[each.kind].least_weight for each in members])
    while True:
        weights = np.exp(-sharpness * (scores - scores.min(axis=0)))
        weights /= weights.sum(axis=0)
        earned = np.where(np.isfinite(scores[:, 0]), weights.mean(axis=1) / least, np.inf)
        if earned.min() >= 1:
            return np.asarray(weights)
        scores[earned.argmin()] = np.inf


def _sections(members: Iterable[Member], weights: Iterable[Array]) -> list[Section]:
    return sections_of(
        (member.trend, member.trend.decoder.of_outputs(_ALL, own))
        for member, own in zip(members, weights, strict=True)
        if member.trend is not None and own.any()
    )


def _suitable(table: Table) -> list[str]:
    """Return the kinds that are worth their time. Up to MAX_OUTPUTS, branch models run beside."""
    centred = (table.values - table.values.mean(axis=0))[:, np.argsort(table.positions)]
    if len(centred) < _FIRST_ROWS or not np.ptp(centred, axis=0).any():
        return []
    kinds = ["bands", "clusters"] + ["anchors"] * (centred.shape[1] > MAX_OUTPUTS)
    is_ordered = (np.diff(centred) ** 2).sum() < _ORDERED * (centred**2).sum()
    return kinds + ["registration", "network", "sheet"] * bool(is_ordered)


def _updated(kind: str, earlier: Member | None, table: Table, rng: np.random.Generator) -> Member:
    model, split, _ = KINDS[kind]
    trend = model.learnt(earlier and earlier.trend, table, rng) if model else None
    start = earlier.basis if earlier else None
    guide = start.kernels[0] if start else Kernel.usual(table.points.shape[1])
    basis = Basis.learnt(start, split, table.points, remainder(trend, table, guide))
    scores = (earlier.scores, earlier.n_scored) if earlier else (np.zeros(len(table.positions)), 0)
    return Member(kind, len(table.points), trend, basis, *scores)
