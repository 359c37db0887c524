"""Give the outputs that are fitted most exactly a basis and a penalty of their own.

Outputs that share a basis are served by the sum of their squared errors, so a noisy or rough one
stops the growth that an exact one needs. The grid is the sum of the groups' grids, and may then
hold one knot with two degrees.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.jit import Array
from .._grid.interpolant import Interpolant
from .growth import DataFit
from .sample import Sample

_MAX_GROUPS = 5  # each costs a fit
_UNLIKE = 1.5  # the worst relative error over another: a smaller ratio leaves little to gain
_WORTH_IT = 0.8  # of a group's errors, in the geometric mean, which pays for its further knots
_EXACT = 1e-9  # a relative error that needs no more care


def fit_in_groups(fit: Callable[[Sample], DataFit], sample: Sample) -> DataFit:
    """Fit again without the worst outputs, for as long as the others gain by that."""
    whole, outputs = fit(sample), np.flatnonzero(sample.scale > 0)
    for _ in range(_MAX_GROUPS - 1):
        errors = whole.errors[whole.best_round]
        relative = errors[outputs] / sample.scale[outputs]
        outputs, relative = outputs[relative > _EXACT], relative[relative > _EXACT]
        if len(outputs := outputs[_UNLIKE * relative < relative.max(initial=0)]) == 0:
            break
        part = fit(sample.of_outputs(outputs))
        gains = np.maximum(part.errors[part.best_round] / errors[outputs], _EXACT)
        if np.log(gains).mean() > np.log(_WORTH_IT):
            break
        whole = _with_part(whole, part, outputs)
    return whole


def _with_part(whole: DataFit, part: DataFit, outputs: Array) -> DataFit:
    """Let `part` answer for some outputs. The rounds stay those of the whole."""
    old, new = whole.deviation, part.deviation
    assert old.draws is not None and new.draws is not None
    grids, n_old = (old.grid, new.grid), len(old.grid.factors)
    width = max(each.factors.shape[1] for each in grids)
    terms = np.vstack([_padded_terms(each, width) for each in grids])
    terms, numbers = np.unique(terms, axis=0, return_inverse=True)
    of_old, of_new = np.split(numbers.ravel(), [n_old])

    surpluses = np.zeros((len(terms), old.grid.n_outputs))
    surpluses[of_old] = old.grid.surpluses
    surpluses[:, outputs] = 0
    surpluses[np.ix_(of_new, outputs)] = new.grid.surpluses
    draws = np.zeros((len(terms), old.draws.shape[1] + new.draws.shape[1]))
    draws[of_old, : old.draws.shape[1]], draws[of_new, old.draws.shape[1] :] = old.draws, new.draws
    groups = np.zeros(old.grid.n_outputs, np.int64) if old.groups is None else old.groups.copy()
    groups[outputs] = groups.max() + 1

    residuals, errors, sizes = old.errors.copy(), whole.errors.copy(), whole.sizes.copy()
    residuals[:, outputs], errors[whole.best_round, outputs] = new.errors, new.error_estimate
    sizes[whole.best_round] = len(terms)
    factors, degrees = np.hsplit(terms, 2)
    grid = Interpolant(old.grid.box, factors.copy(), degrees.astype(np.int8), surpluses)
    deviation = replace(
        old,
        grid=grid,
        error_estimate=errors[whole.best_round].copy(),
        errors=residuals,
        draws=draws,
        groups=groups,
    )
    reason = "max_knots" if part.stop_reason == "max_knots" else whole.stop_reason
    return DataFit(
        grid, reason, sizes, errors, whole.best_round, deviation, whole.n_weak + part.n_weak
    )


def _padded_terms(grid: Interpolant, width: int) -> Array:
    padding = [(0, 0), (0, width - grid.factors.shape[1])]
    return np.hstack([np.pad(grid.factors, padding), np.pad(grid.degrees, padding)])
