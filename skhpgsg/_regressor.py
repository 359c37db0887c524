"""The estimator that also fits scattered, noisy data."""

from typing import Any, Self

from numpy.typing import ArrayLike

from ._estimator.data_fit import check_penalty_and_size, fit_data
from ._estimator.function_fit import FunctionSurrogate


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
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        The columns that hold labels without an order: names, indices or a mask. "from_dtype" takes
        the columns of a DataFrame that are not numbers. Data fits only.
    out_of_bounds : {"clip", "raise", "nan"}, default="clip"
        What `predict` and `gradient` do outside the box. Training rows outside given bounds are
        clipped under "clip", and refused otherwise.
    n_jobs : int, default=None
        Threads for `predict` and `gradient`.
    random_state : int, RandomState or None, default=0
        Seeds the choice of held-out rows, and with `branches` the search.
    refinement, q_min, max_evals, vectorized, batch_size, asynchronous
        Fits of a function only.
    on_error, timeout, warm_start, verbose
        Likewise.

    Attributes
    ----------
    knots_, surpluses_, levels_, degrees_, bounds_, breakpoints_, n_features_in_, feature_names_in_
        As for `HPSparseGridInterpolator`.
    output_names_, predictor_
        Likewise.
    values_ : ndarray of shape (n_knots,) or (n_knots, n_outputs)
        The grid at its knots.
    error_estimate_ : float or ndarray of shape (n_outputs,)
        The RMS error on new rows, noise included. For a design, such as a factorial one, it is
        that at new points between its levels.
    outliers_ : ndarray of int
        The numbers of the rows that were left out: far out in X, or grossly wrong in y.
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
        asynchronous: bool = False,
        on_error: str = "raise",
        timeout: float | None = None,
        out_of_bounds: str = "clip",
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = 0,
        alpha: float | str = "auto",
        max_knots: int | str = "auto",
        categorical_features: Any = "from_dtype",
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
            asynchronous=asynchronous,
            on_error=on_error,
            timeout=timeout,
            out_of_bounds=out_of_bounds,
            warm_start=warm_start,
            verbose=verbose,
            random_state=random_state,
        )
        self.alpha = alpha
        self.max_knots = max_knots
        self.categorical_features = categorical_features

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        f: Any = None,
        bounds: Any = None,
        known: Any = None,
        constraints: Any = None,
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
            default is the range of each column, with a margin where clipping new rows would
            show in the error; along a tail it is wide. A categorical column needs no entry, or
            None.
        known : (X, y), default=None
            Earlier runs of f. Fits of a function only.
        constraints : LinearConstraint, NonlinearConstraint or a list of them, default=None
            Inequalities between the inputs of f. Fits of a function only.
        """
        check_penalty_and_size(vars(self))
        if f is None and not callable(X):
            if known is not None:
                raise ValueError(
                    "known holds earlier runs for a fit of a function, and no f was given. Pass "
                    "f=, or add those rows to X and y."
                )
            if constraints is not None:
                raise ValueError(
                    "constraints say where f may be called, and no f was given. Pass f=, or leave "
                    "them out."
                )
            columns = HPSparseGridRegressor()  # a refusal must leave an earlier fit as it was
            self._replace_fit(fit_data(self, columns, X, y, sample_weight, bounds))
        elif callable(X) and sample_weight is not None:
            raise ValueError(
                "sample_weight applies to rows of data. Leave it out of fit(f, bounds)."
            )
        else:
            self._fit_function(X, y, f, bounds, known, constraints)
        return self
