"""Bring a branch model up to date with more rows."""

import numpy as np

from .._core.jit import Array
from .model import BranchModel
from .process.posterior import Effort, Rows
from .process.transform import possible_powers
from .structure.search import Search
from .uncertainty import Residuals

MAX_INPUTS, MAX_OUTPUTS, MAX_ROWS = 20, 32, 1500
_MAX_KINKS = 12
_MAX_ROWS_SEARCHED = 1050  # on more, a model keeps its structure
_FIRST_ROWS, _MAX_GROWTH = 60, 1.6  # many rows are taken in steps: on few, a search is cheap
# Effort, for a search on up to 300 rows. The last one of a small fit gains the most from more.
_ALLOWANCE, _LAST_ALLOWANCE = 260.0, 1200.0
_ROWS_PER_INPUT = 16  # on fewer a search seldom finds a kink, and gets less


def learn(
    earlier: BranchModel | None,
    points: Array,
    values: Array,
    weights: Array,
    *,
    kinks: bool,
    rng: np.random.Generator,
    effort: Effort,
    n_outputs: int = 1,
    is_last: bool = False,
) -> BranchModel:
    """The rows begin with those of the `earlier` model.

    The outputs of a fit share the effort allowed. Its last search gets more, and keeps only the
    kinks that are clear.
    """
    model, is_final = earlier, False
    while model is None or model.n_rows < len(values) or is_last != is_final:
        size = _FIRST_ROWS if model is None else int(_MAX_GROWTH * model.n_rows)
        size = len(values) if 1.2 * size > len(values) else size
        power = 1 if model is None else model.transform.power
        power = power if power in possible_powers(values[:size]) else 1
        rows = Rows(points[:size], values[:size], weights[:size], power, effort)
        start = None
        if model is not None:
            known = model.n_rows
            labels = model.prior.labels(model.functionals.loadings[:, :known])
            new = model.labels_given(points[known:size], values[known:size])
            start = model.prior, np.hstack([labels, new])
        max_kinks = min(_MAX_KINKS, size // (2 * points.shape[1] + 10)) * kinks
        allowance = _ALLOWANCE * max(1, size / 300) ** 1.7
        allowance *= np.clip(size / (_ROWS_PER_INPUT * min(points.shape[1], 5)), 0.5, 1) ** 2
        if is_final := is_last and size == len(values):
            allowance = max(allowance, _LAST_ALLOWANCE * min(1, 120 / size))
        allowance *= min(1, 3 / n_outputs) * (size <= _MAX_ROWS_SEARCHED)
        search = Search(rows, max_kinks, allowance, rng)
        best = search.run(start)
        best = search.without_faint_kinks(best) if is_final else best
        conditioned, residuals = (
            best.leave_one_out.model,
            Residuals(best.leave_one_out.residuals(), best.leave_one_out.variances),
        )
        model = BranchModel(
            conditioned.prior,
            best.rows.transform,
            conditioned.functionals,
            conditioned.alpha,
            conditioned.noise,
            residuals,
            gates=best.inequalities.gates,
        )
    return model
