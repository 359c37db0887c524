"""A model of the search: settling its prior and its labels, and comparing it with another."""

from functools import cached_property

import numpy as np

from .._core.jit import Array
from . import moves
from .labels import Review, relabel
from .limits import Limits, find_limits
from .posterior import Posterior
from .prior import EXACT
from .tuning import Tuned, revive, tune

# Nats. The search tries many places, and some fit by chance; and where f is smooth but uneven, a
# border between two parts gains a little at every row.
_PER_KINK, _PER_KINK_AND_ROW, _MAX_PER_KINK = 5.0, 0.05, 20.0
NEAR_MISS = 10.0  # nats that more tuning may well make up
_PER_TURN = 3.0  # nats that directions must gain
_VETO = 1.3  # a likelier model may not predict left-out rows worse than this


class Candidate:
    """A tuned posterior, with what it takes to compare it with others."""

    def __init__(self, tuned: Tuned) -> None:
        self.posterior = tuned.posterior
        self.prior, self.rows = self.posterior.prior, self.posterior.rows
        charge = min(_PER_KINK + _PER_KINK_AND_ROW * len(self.rows), _MAX_PER_KINK)
        self.rough_cost = tuned.cost + charge * self.prior.n_kinks  # the limits add to it

    @cached_property
    def limits(self) -> Limits:
        return find_limits(self.posterior, Review(self.posterior).gaps)

    @cached_property
    def review(self) -> Review:
        return Review(self.posterior, self.limits)

    @property
    def is_exact(self) -> bool:
        return bool(
            np.abs(self.posterior.misses).mean() < EXACT and self.limits.surprise < 2 * NEAR_MISS
        )

    @property
    def cost(self) -> float:
        """Minus the log evidence."""
        fences = self.limits.fences
        return self.rough_cost + self.limits.surprise + (0 if fences is None else fences.charge)

    @cached_property
    def error(self) -> float:
        """The mean size of the leave-one-out residuals, over the values' spread."""
        return float(self._errors.mean())

    @property
    def worst_error(self) -> float:
        return float(self._errors.max())

    @cached_property
    def _errors(self) -> Array:
        rows = self.rows
        predicted = rows.scale.values(rows.targets - self.review.residuals())
        return np.asarray(np.abs(predicted - rows.values) / (np.ptp(rows.values) or 1))

    def beats(self, other: "Candidate") -> bool:
        """The evidence decides, but it can be bought where f is flat, so the errors have a veto."""
        if other.error > _VETO * max(self.error, EXACT):
            slack = NEAR_MISS * (other.error > _VETO**4 * self.error)
            return self.prior.n_kinks <= other.prior.n_kinks or self.cost < other.cost + slack
        return self.cost < other.cost and self.error <= _VETO * max(other.error, EXACT)


def settled(posterior: Posterior, n_steps: int) -> Candidate:
    tuned = tune(posterior, n_steps)
    return Candidate(Tuned(relabel(tuned.posterior, 2), tuned.occam))


def polished(posterior: Posterior, n_rounds: int) -> Candidate:
    """Alternate tuning and labelling. A stiffer prior lets a border move by more than a row."""
    best = settled(revive(posterior), 6)
    if (start := moves.turned(best.posterior)) is not None:
        trial = settled(start, 7)
        best = trial if trial.rough_cost < best.rough_cost - _PER_TURN else best
    for _ in range(n_rounds):
        posterior = best.posterior
        if posterior.prior.trees and np.abs(posterior.misses).mean() > EXACT:
            stiff = relabel(moves.stiffer(posterior, 1), 4, by_place=True)
            if (
                stiff.prior.trees == posterior.prior.trees
                and (stiff.labels != posterior.labels).any()
            ):
                moved = relabel(posterior.with_labels(stiff.labels), 3)
                posterior = moved if moved.surprise < posterior.surprise else posterior
        trial = settled(revive(posterior), 6)
        gain = best.rough_cost - trial.rough_cost
        best = trial if gain > 0 else best
        if gain < 2:
            break
    return best
