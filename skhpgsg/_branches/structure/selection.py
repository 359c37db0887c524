"""Choose the members of a model among the structures that a search has met.

This is forward selection (Caruana, Niculescu-Mizil, Crew and Ksikes 2004): starting from the best,
add the one with which the mean of the members has the least leave-one-out error.
"""

import numpy as np

from ..._core.norms import rms, typical_size
from .candidate import SETTLED, Candidate

_MAX_MEMBERS = 4  # each costs as much to predict as the first, and a fifth gains next to nothing
_DISTINCT = 0.2  # the share of its residuals by which a member must differ from each other one
_FAR_BEHIND = 2.5  # times the best one's error: it would do more harm than its diversity does good
_TYPICALLY_BEHIND = 8.0  # wider, since one structure may be exact in a large regime
_NATS_PER_ROW = 0.3  # that one may be behind, where the noise is as large as the model's own error


def select_members(best: Candidate, others: list[Candidate]) -> list[Candidate]:
    members = [best]
    if best.worst_error < SETTLED:
        return members
    # Labels that part high noise from low make the residuals small, but not the objective.
    of_noise = max(best.noise_share, 1e-9)
    limit = best.objective + _NATS_PER_ROW * len(best.rows) * (1 - of_noise) / of_noise
    others = [each for each in others if each.error < _FAR_BEHIND * best.error]
    # A few remote rows, which all miss alike, can hide how far one is behind at the rest.
    typical = _TYPICALLY_BEHIND * typical_size(best.residuals)
    others = [each for each in others if typical_size(each.residuals) < typical]
    others = [each for each in others if each.objective < limit]
    while len(members) < _MAX_MEMBERS:
        latest, total = members[-1].residuals, np.sum([each.residuals for each in members], axis=0)
        others = [
            each
            for each in others
            if rms(each.residuals - latest) > _DISTINCT * rms(each.residuals)
        ]
        if not others:
            break
        members.append(min(others, key=lambda each: float(rms(total + each.residuals))))
    return members
