"""A model of the search, and the objective by which it is compared with others.

The objective approximates -log p(values, structure), in nats:

    nlml + hyperprior        at the best hyperparameters, given the labels
    + the Laplace term       for integrating over the hyperparameters
    + a charge per kink      the prior of the trees; a learnt origin of the values counts as one
    + the penalty            -log P(every rival is behind at every row)
    + the gates' charge      the prior of their places

The last two cost more to compute, and are positive. The rest is the `lower_bound`.
"""

from functools import cached_property
from itertools import groupby

import numpy as np

from ..._core.jit import Array
from ..._core.norms import rms
from ..process.hyperparameters import Tuned, map_objective, revive, tune
from ..process.origin import with_best_origin
from ..process.posterior import Posterior
from ..process.prior import EXACT
from . import moves
from .gates import charge
from .inequalities import Inequalities, find_inequalities
from .labels import LeaveOneOut, relabel

# Nats. The search tries many places, and some fit by chance; and where f is smooth but uneven, a
# border between two parts gains a little at every row.
_PER_KINK, _PER_KINK_AND_ROW, _MAX_PER_KINK = 5.0, 0.05, 20.0
NEAR_MISS = 10.0  # nats that more tuning may well make up
SETTLED = 5e-4  # a model that misses no row by more needs no further search, and no company
_PER_TURN = 3.0  # nats that directions must gain
_PER_ROUND = 2.0  # and a round of polishing, for another to follow
_NORMAL_QUARTILE = 0.6745


class Candidate:
    """A tuned posterior, with what it takes to compare it with others."""

    def __init__(self, tuned: Tuned, border_steps: int = 0) -> None:
        self.tuned, self.posterior, self._border_steps = tuned, tuned.posterior, border_steps
        self.prior, self.rows = self.posterior.prior, self.posterior.rows
        per_kink = min(_PER_KINK + _PER_KINK_AND_ROW * len(self.rows), _MAX_PER_KINK)
        self.lower_bound = map_objective(self.posterior) + tuned.laplace_term
        self.lower_bound += per_kink * (self.prior.n_kinks + bool(self.rows.origin))

    @cached_property
    def inequalities(self) -> Inequalities:
        return find_inequalities(
            self.posterior, LeaveOneOut(self.posterior).gaps, self._border_steps
        )

    @cached_property
    def leave_one_out(self) -> LeaveOneOut:
        return LeaveOneOut(self.posterior, self.inequalities)

    @property
    def is_exact(self) -> bool:
        return bool(
            np.abs(self.posterior.loo_residuals).mean() < EXACT
            and self.inequalities.penalty < 2 * NEAR_MISS
        )

    @property
    def objective(self) -> float:
        by_branch = groupby(self.inequalities.gates, lambda gate: gate.branch)
        of_gates = sum(charge([gate.border for gate in gates]) for _, gates in by_branch)
        return self.lower_bound + self.inequalities.penalty + of_gates

    @cached_property
    def error(self) -> float:
        """The mean size of the residuals."""
        return float(np.abs(self.residuals).mean())

    @property
    def worst_error(self) -> float:
        return float(np.abs(self.residuals).max())

    @property
    def noise_share(self) -> float:
        """The part of the squared residuals that is noise.

        A nugget also stands for unresolved kinks, but then a few rows hold most of those squares.
        """
        of_nugget = np.mean(self.posterior.noise * self.posterior.precisions)
        typical = np.median(np.abs(self.residuals)) / _NORMAL_QUARTILE
        return float(of_nugget * min(1, typical / max(rms(self.residuals), 1e-300)) ** 2)

    @cached_property
    def residuals(self) -> Array:
        """The weighted leave-one-out residuals of the values, over their spread."""
        return self.rows.relative_errors(self.rows.transform, self.leave_one_out.residuals())


def best_of(*candidates: Candidate) -> Candidate:
    """Return the first of those with the least objective. The bounds spare most of the work."""
    best = min(candidates, key=lambda each: each.lower_bound)
    rivals = [each for each in candidates if each.lower_bound <= best.objective]
    return min(rivals, key=lambda each: each.objective)


def settled(posterior: Posterior, n_steps: int) -> Candidate:
    """Move a learnt origin, tune the hyperparameters, and then update the labels."""
    if posterior.rows.origin:
        posterior = with_best_origin(posterior) or posterior
    tuned = tune(posterior, n_steps)
    return Candidate(Tuned(relabel(tuned.posterior, 2), tuned.laplace_term))


def polished(posterior: Posterior, n_rounds: int) -> Candidate:
    """Alternate tuning and labelling. A stiffer prior lets a border move by more than a row."""
    best = settled(revive(posterior), 6)
    if (start := moves.turned(best.posterior)) is not None:
        trial = settled(start, 7)
        best = trial if trial.lower_bound < best.lower_bound - _PER_TURN else best
    for _ in range(n_rounds):
        posterior = best.posterior
        if posterior.prior.trees and np.abs(posterior.loo_residuals).mean() > EXACT:
            stiff = relabel(moves.stiffer(posterior, 1), 4, by_place=True)
            if (
                stiff.prior.trees == posterior.prior.trees
                and (stiff.labels != posterior.labels).any()
            ):
                moved = relabel(posterior.with_labels(stiff.labels), 3)
                posterior = moved if moved.nlml < posterior.nlml else posterior
        trial = settled(revive(posterior), 6)
        gain = best.lower_bound - trial.lower_bound
        best = trial if gain > 0 else best
        if gain < _PER_ROUND:
            break
    return best
