"""Choose between the grid and the branch model for rows of data, by rows that neither has seen."""

from typing import NamedTuple

import numpy as np

from .._branches.frame import Frame
from .._branches.learning import MAX_INPUTS, MAX_OUTPUTS, MAX_ROWS, learn
from .._branches.model import BranchModel
from .._branches.process.posterior import Effort
from .._core.blas import one_blas_thread
from .._core.box import Box
from .._core.jit import Array
from .._core.norms import rms
from .._core.settings import Settings
from .._regression.growth import DataFit, Growth
from .._regression.sample import Sample

_MIN_ROWS = 32  # fewer cannot both teach and judge
_HELD_OUT, _MAX_HELD_OUT = 0.25, 5000
# The branch model must win by so many standard errors, or by this factor. Under noise a small lead
# may be chance, and the grid is the safe choice.
_SIGNIFICANT, _DECISIVE = 2.0, 0.7


class Choice(NamedTuple):
    grid: DataFit
    frame: Frame
    surfaces: list[BranchModel | None]  # None where the grid is kept
    errors: Array  # on new rows, of the models chosen
    own_share: float  # of those errors: what is not the noise of the rows


def fit_rows(
    box: Box,
    X: Array,
    Y: Array,
    weights: Array,
    settings: Settings,
    alpha: float | None,
    max_knots: int | None,
) -> Choice:
    """The rows are distinct, sorted and inside the box."""

    def fit_grid(rows: Array | slice) -> tuple[DataFit, float]:
        sample = Sample.from_rows(box, X[rows], Y[rows], weights[rows])
        return Growth(box, sample, settings, alpha, max_knots).run(), sample.count

    n_rows, n_outputs = Y.shape
    frame, errors = Frame.around(box.low, box.high, X[:0]), np.full(n_outputs, np.nan)
    surfaces: list[BranchModel | None] = [None] * n_outputs
    is_in_reach = 0 < len(frame.axes) <= MAX_INPUTS and n_outputs <= MAX_OUTPUTS
    if settings.branches and is_in_reach and n_rows >= _MIN_ROWS:
        rng = np.random.default_rng([settings.seed, 5])
        order = rng.permutation(n_rows)
        training, held_out = np.split(order, [n_rows - min(int(_HELD_OUT * n_rows), _MAX_HELD_OUT)])
        grid_misses = Y[held_out] - fit_grid(np.sort(training))[0].interpolant.predict(X[held_out])
        shares = weights[held_out] / weights[held_out].sum()

        def learnt(earlier: BranchModel | None, rows: Array, output: int) -> BranchModel:
            rows = rows[:MAX_ROWS]
            return learn(
                earlier,
                frame.to_unit(X[rows]),
                Y[rows, output],
                weights[rows] / np.median(weights),
                kinks=settings.branches == "auto",
                rng=rng,
                effort=Effort(),
                n_outputs=n_outputs,
            )

        with one_blas_thread():
            for output in np.flatnonzero(np.ptp(Y[training[:MAX_ROWS]], axis=0) > 0).tolist():
                surface = learnt(None, training, output)
                misses = Y[held_out, output] - surface.predict(frame.to_unit(X[held_out]))
                if _is_clearly_smaller(misses, grid_misses[:, output], shares):
                    surfaces[output] = learnt(surface, order, output)
                    errors[output] = rms(misses, shares)
    grid, count = fit_grid(slice(None))
    of_grid = min(1.0, (len(grid.interpolant.factors) / count) ** 0.5)
    own_share = max(of_grid if each is None else each.own_share for each in surfaces)
    errors = np.where(np.isnan(errors), grid.errors[grid.best_round], errors)
    return Choice(grid, frame, surfaces, errors, own_share)


def _is_clearly_smaller(misses: Array, others: Array, shares: Array) -> bool:
    size = rms(others, shares)
    if not rms(misses, shares) < size:
        return False
    gains = (others / size) ** 2 - (misses / size) ** 2
    gain = shares @ gains
    return bool(
        gain > min(1 - _DECISIVE**2, _SIGNIFICANT * np.linalg.norm(shares * (gains - gain)))
    )
