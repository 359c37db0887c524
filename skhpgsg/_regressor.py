"""The estimator that also fits scattered, noisy data."""

from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array, validate_data

from ._branches.predictor import with_branches
from ._core.jit import Array
from ._core.outputs import (
    find_logs,
    find_not_positive,
    name_output,
    to_model_values,
    to_user_values,
)
from ._core.warn import warn
from ._estimator.bounds import check_n_inputs
from ._estimator.domain import read_domain
from ._estimator.function_fit import FunctionSurrogate
from ._estimator.grid_predictor import GridPredictor
from ._estimator.parameters import check_auto_or_count, check_output_scale, check_settings, is_auto
from ._estimator.rows import column_names
from ._regression.sample import far_outliers, merge_repeats
from ._run.data_choice import fit_rows


class HPSparseGridRegressor(FunctionSurrogate):
    """Regularised least squares on an adaptively grown hp sparse-grid basis.

    ``fit(X, y)`` fits rows of data. ``fit(f, bounds)`` samples a function, exactly as
    `HPSparseGridInterpolator` does, whose documentation gives each parameter's meaning there.
    Below is what they do in a fit of data.

    Parameters
    ----------
    branches : {None, "auto", "smooth"}, default=None
        Also fit smooth branches joined by min and max ("auto"), or one ("smooth"), and keep that
        model where it clearly beats the grid on held-out rows.
    strategy : {"greedy", "kink", "linear", "quadratic", "highest"}, default="greedy"
        "greedy" gives a term one degree more than its parent, and once that stops helping tries
        hats and parabolas term by term. "kink" takes a hat where its slope would jump by more
        than `w_kink`, and one degree more elsewhere. The others fix the degree.
    p_max : int, default=6
        The highest degree.
    w_max : "auto", float or array-like of shape (n_outputs,), default="auto"
        Terms with a smaller coefficient, in the units of y, are left out. "auto" leaves the
        choice to cross-validation.
    w_kink : "auto", float or array-like of shape (n_outputs,), default="auto"
        For ``strategy="kink"``, with each input scaled to [-1, 1]. "auto" is the spread of y.
    q_max : int, default=25
        The largest level sum, which limits both detail and the order of interactions.
    breakpoints : None, list or dict, default=None
        Known kinks. "auto" needs a function, and is refused.
    output_scale : {"linear", "log"}, list or dict, default="linear"
        "log" fits the logarithm of a positive y. `predict` then gives the median of a new row.
    alpha : "auto" or float, default="auto"
        The ridge penalty of a linear term, against a sum of squared errors over the rows; it
        doubles with each level. "auto" chooses it by generalised cross-validation, and also learns
        which inputs and regions to penalise less. Data fits only.
    max_knots : "auto" or int, default="auto"
        A cap on the number of knots, within which cross-validation chooses. Data fits only.
    out_of_bounds : {"clip", "raise", "nan"}, default="clip"
        What `predict` and `gradient` do outside the box. Training rows outside given bounds are
        clipped under "clip", and refused otherwise.
    n_jobs : int, default=None
        Threads for `predict` and `gradient`.
    random_state : int, RandomState or None, default=0
        With `branches`, seeds the choice of held-out rows and the search.
    refinement, q_min, max_evals, vectorized, batch_size, on_error, timeout, warm_start, verbose
        Fits of a function only.

    Attributes
    ----------
    knots_, surpluses_, levels_, degrees_, bounds_, breakpoints_, n_features_in_, feature_names_in_
        As for `HPSparseGridInterpolator`.
    output_names_, predictor_
        Likewise.
    values_ : ndarray of shape (n_knots,) or (n_knots, n_outputs)
        The grid at its knots.
    error_estimate_ : float or ndarray of shape (n_outputs,)
        The RMS error on new rows, noise included, by generalised cross-validation; for branches,
        on the held-out rows.
    stop_reason_ : {"cross_validation", "max_knots"}
    converged_ : bool
        Whether cross-validation, and not a cap on the size, ended the growth.
    history_ : dict of ndarray
        "n_knots" and "error_estimate" after each round; "n_evals" and `n_evals_` are 0.

    Examples
    --------
    >>> import numpy as np
    >>> from skhpgsg import HPSparseGridRegressor
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> model = HPSparseGridRegressor().fit(X, np.abs(X[:, 0] - 0.3) + X[:, 1])
    >>> model.predict([[0.8, 0.5]]).round(2)
    array([1.])
    """

    def __init__(
        self,
        *,
        branches: str | None = None,
        strategy: str = "greedy",
        refinement: str = "best_first",
        p_max: int = 6,
        w_max: Any = "auto",
        w_kink: Any = "auto",
        q_min: int = 1,
        q_max: int = 25,
        max_evals: int = 100_000,
        breakpoints: Any = None,
        output_scale: Any = "linear",
        vectorized: bool | str = "auto",
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        on_error: str = "raise",
        timeout: float | None = None,
        out_of_bounds: str = "clip",
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = 0,
        alpha: float | str = "auto",
        max_knots: int | str = "auto",
    ) -> None:
        super().__init__(
            branches=branches,
            strategy=strategy,
            refinement=refinement,
            p_max=p_max,
            w_max=w_max,
            w_kink=w_kink,
            q_min=q_min,
            q_max=q_max,
            max_evals=max_evals,
            breakpoints=breakpoints,
            output_scale=output_scale,
            vectorized=vectorized,
            n_jobs=n_jobs,
            batch_size=batch_size,
            on_error=on_error,
            timeout=timeout,
            out_of_bounds=out_of_bounds,
            warm_start=warm_start,
            verbose=verbose,
            random_state=random_state,
        )
        self.alpha = alpha
        self.max_knots = max_knots

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        f: Any = None,
        bounds: Any = None,
        known: Any = None,
    ) -> Self:
        """Fit rows of data, ``fit(X, y)``, or sample a function, ``fit(f, bounds)``.

        Parameters
        ----------
        X : array-like of shape (n, n_features), or callable
        y : array-like of shape (n,) or (n, n_outputs), or the bounds of a callable
        sample_weight : array-like of shape (n,), default=None
            Relative weights of the rows. A weight of 0 removes a row.
        f : callable or CachedFunction, default=None
            If given, it is sampled, and the rows lend their names and check the result.
        bounds : sequence, dict by feature name, DataFrame or scipy.optimize.Bounds
            Per input (low, high), or a continuous ``scipy.stats`` distribution. For data, the
            default is the range of each column.
        known : (X, y), default=None
            Earlier runs of f. Fits of a function only.
        """
        alpha, max_knots = self._check_penalty_and_size()
        if f is None and not callable(X):
            if known is not None:
                raise ValueError(
                    "known holds earlier runs for a fit of a function, and no f was given. Pass "
                    "f=, or add those rows to X and y."
                )
            self._fit_data(X, y, sample_weight, bounds, alpha, max_knots)
        elif callable(X) and sample_weight is not None:
            raise ValueError(
                "sample_weight applies to rows of data. Leave it out of fit(f, bounds)."
            )
        else:
            self._fit_function(X, y, f, bounds, known)
        return self

    def _check_penalty_and_size(self) -> tuple[float | None, int | None]:
        alpha = None if is_auto(self.alpha) else self.alpha
        if alpha is not None and not (isinstance(alpha, Real) and 0 <= float(alpha) < np.inf):
            raise ValueError(f'alpha must be "auto" or a finite number >= 0, got {alpha!r}.')
        max_knots = check_auto_or_count("max_knots", self.max_knots)
        return None if alpha is None else float(alpha), max_knots

    def _fit_data(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        bounds: Any,
        alpha: float | None,
        max_knots: int | None,
    ) -> None:
        settings = check_settings(self)
        if settings.find_breakpoints:
            raise ValueError(
                'breakpoints="auto" searches with calls of a function, which a fit of data does '
                "not have. Give the known breakpoints, or None."
            )
        scale, labels = check_output_scale(self.output_scale), column_names(y)
        columns = HPSparseGridRegressor()  # a refusal must leave an earlier fit as it was
        X, y = validate_data(columns, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        check_n_inputs(X.shape[1])
        Y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y").reshape(len(X), -1)
        settings.check_n_outputs(Y.shape[1])
        logs, weights = find_logs(scale, Y.shape[1], labels), _check_weights(sample_weight, len(X))
        Y = np.where(weights[:, None] > 0, Y, 1)
        if (found := find_not_positive(Y, logs)) is not None:
            raise ValueError(
                f'output_scale="log" needs positive values, but {name_output(found[1], labels)} is '
                f'{Y[found]} in row {found[0]} of y. Drop such rows, or set output_scale="linear".'
            )
        X, Y, weights = merge_repeats(X, to_model_values(Y, logs), weights)

        if bounds is None:
            X, Y, weights = _without_far_outliers(X, Y, weights)
            bounds = np.column_stack([X.min(axis=0), X.max(axis=0)])
        domain, names = read_domain(bounds, self.breakpoints, X.shape[1], columns._names())
        lowest, highest = domain.tolerant_bounds()
        if (
            self.out_of_bounds != "clip"
            and (outside := ((X < lowest) | (X > highest)).any(axis=1)).any()
        ):
            raise ValueError(
                f"Rows such as {X[outside.argmax()].tolist()} lie outside bounds. Widen the "
                'bounds, drop those rows, or set out_of_bounds="clip".'
            )

        points = domain.axes.clipped_to_model(X)
        choice = fit_rows(domain.box, points, Y, weights, settings, alpha, max_knots)
        result = choice.grid
        grid, sizes = result.interpolant, result.sizes
        errors = result.errors.copy()
        errors[result.best_round] = choice.errors
        attributes = self._describe_fit(
            with_branches(GridPredictor(result.deviation), choice.frame, choice.surfaces),
            grid,
            to_user_values(grid.predict(grid.knots()), logs),
            domain,
            logs,
            (names, labels),
            {"n_evals": 0 * sizes, "n_knots": sizes, "error_estimate": errors},
            result.best_round,
        )
        self._replace_fit(
            attributes
            | {
                "_own_share": choice.own_share,
                "n_evals_": 0,
                "stop_reason_": result.stop_reason,
                "converged_": result.stop_reason == "cross_validation",
                "failed_points_": np.empty((0, X.shape[1])),
            }
        )


def _check_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}. Give one per row, ({n_rows},).")
    if (weights < 0).any():
        raise ValueError("sample_weight has negative values. Give weights >= 0.")
    if not weights.any():
        raise ValueError("Sample weights must contain at least one non-zero number.")
    return weights


def _without_far_outliers(X: Array, Y: Array, weights: Array) -> tuple[Array, Array, Array]:
    far = far_outliers(X)
    if far.any():
        warn(
            f"{far.sum()} row(s) of X lie hundreds of times further out than the rest, and were "
            "left out of the fit and its bounds. Transform those columns, or pass bounds.",
        )
    return X[~far], Y[~far], weights[~far]
