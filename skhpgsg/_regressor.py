"""The estimator that also fits scattered, noisy data."""

import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array, validate_data

from ._core.jit import Array
from ._estimator.domain import check_n_inputs, make_box, read_bounds, tolerant_bounds
from ._estimator.function_fit import FunctionSurrogate
from ._estimator.parameters import check_auto_or_count, check_settings, is_auto
from ._regression.growth import DataFit, Growth
from ._regression.sample import Sample, far_outliers, merge_repeats


class HPSparseGridRegressor(FunctionSurrogate):
    """Regularised least squares on an adaptively grown hp sparse-grid basis.

    ``fit(X, y)`` fits rows of data. ``fit(f, bounds)`` samples a function, exactly as
    `HPSparseGridInterpolator` does, whose documentation gives each parameter's meaning there.
    Below is what they do in a fit of data.

    Parameters
    ----------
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
    refinement, q_min, max_evals, vectorized, batch_size, on_error, warm_start, verbose, \
random_state
        Fits of a function only.

    Attributes
    ----------
    knots_, surpluses_, levels_, degrees_, bounds_, breakpoints_, n_features_in_, feature_names_in_
        As for `HPSparseGridInterpolator`.
    values_ : ndarray of shape (n_knots,) or (n_knots, n_outputs)
        The model at its knots.
    error_estimate_ : float or ndarray of shape (n_outputs,)
        The RMS error on new rows, noise included, by generalised cross-validation.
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
        strategy: str = "greedy",
        refinement: str = "best_first",
        p_max: int = 6,
        w_max: Any = "auto",
        w_kink: Any = "auto",
        q_min: int = 1,
        q_max: int = 25,
        max_evals: int = 100_000,
        breakpoints: Any = None,
        vectorized: bool | str = "auto",
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        on_error: str = "raise",
        out_of_bounds: str = "clip",
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = 0,
        alpha: float | str = "auto",
        max_knots: int | str = "auto",
    ) -> None:
        super().__init__(
            strategy=strategy,
            refinement=refinement,
            p_max=p_max,
            w_max=w_max,
            w_kink=w_kink,
            q_min=q_min,
            q_max=q_max,
            max_evals=max_evals,
            breakpoints=breakpoints,
            vectorized=vectorized,
            n_jobs=n_jobs,
            batch_size=batch_size,
            on_error=on_error,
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
    ) -> Self:
        """Fit rows of data, ``fit(X, y)``, or sample a function, ``fit(f, bounds)``.

        Parameters
        ----------
        X : array-like of shape (n, n_features), or callable
        y : array-like of shape (n,) or (n, n_outputs), or the bounds of a callable
        sample_weight : array-like of shape (n,), default=None
            Relative weights of the rows. A weight of 0 removes a row.
        f : callable or CachedFunction, default=None
            If given, it is sampled, and the rows only lend their feature names.
        bounds : sequence of (low, high), scipy.optimize.Bounds, or dict by feature name
            For data, the default is the range of each column.
        """
        alpha, max_knots = self._check_penalty_and_size()
        if f is None and not callable(X):
            self._fit_data(X, y, sample_weight, bounds, alpha, max_knots)
        elif callable(X) and sample_weight is not None:
            raise ValueError(
                "sample_weight applies to rows of data. Leave it out of fit(f, bounds)."
            )
        else:
            self._fit_function(X, y, f, bounds)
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
        columns = HPSparseGridRegressor()  # a refusal must leave an earlier fit as it was
        X, y = validate_data(columns, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        check_n_inputs(X.shape[1])
        Y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y").reshape(len(X), -1)
        settings.check_n_outputs(Y.shape[1])
        X, Y, weights = merge_repeats(X, Y, _check_weights(sample_weight, len(X)))

        if bounds is None:
            X, Y, weights = _without_far_outliers(X, Y, weights)
            bounds = np.column_stack([X.min(axis=0), X.max(axis=0)])
        low, high, names = read_bounds(bounds, X.shape[1], columns._names())
        box = make_box(low, high, self.breakpoints, names)
        lowest, highest = tolerant_bounds(box)
        if (
            self.out_of_bounds != "clip"
            and (outside := ((X < lowest) | (X > highest)).any(axis=1)).any()
        ):
            raise ValueError(
                f"Rows such as {X[outside.argmax()].tolist()} lie outside bounds. Widen the "
                'bounds, drop those rows, or set out_of_bounds="clip".'
            )

        result = Growth(box, Sample.from_rows(box, X, Y, weights), settings, alpha, max_knots).run()
        self._forget_fit()
        self._publish_data_fit(result, names)

    def _publish_data_fit(self, result: DataFit, names: Any) -> None:
        grid = result.interpolant
        history = {
            "n_evals": 0 * result.sizes,
            "n_knots": result.sizes,
            "error_estimate": result.errors,
        }
        self._set_fit(grid, grid.predict(grid.knots()), names, history, result.best_round)
        self.n_evals_ = 0
        self.stop_reason_ = result.stop_reason
        self.converged_ = result.stop_reason == "cross_validation"
        self.failed_points_ = np.empty((0, grid.box.n_inputs))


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
        warnings.warn(
            f"{far.sum()} row(s) of X lie hundreds of times further out than the rest, and were "
            "left out of the fit and its bounds. Transform those columns, or pass bounds.",
            stacklevel=4,
        )
    return X[~far], Y[~far], weights[~far]
