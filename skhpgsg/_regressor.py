"""The estimator that also fits scattered, noisy data."""

from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array, check_X_y, validate_data

from ._branches.predictor import with_branches
from ._core.jit import Array
from ._core.levels import label_of
from ._core.outputs import (
    find_logs,
    find_not_positive,
    name_output,
    to_model_values,
    to_user_values,
)
from ._core.warn import warn
from ._curves.predictor import CurvePredictor
from ._estimator import evidence
from ._estimator.bounds import Names, check_n_inputs, name_input
from ._estimator.columns import by_mean, find_categories, levels_of, with_categories
from ._estimator.domain import Domain, read_domain
from ._estimator.function_fit import FunctionSurrogate
from ._estimator.levels import encode, matched, unknown_level
from ._estimator.messages import list_some
from ._estimator.parameters import check_auto_or_count, check_output_scale, check_settings, is_auto
from ._estimator.rows import column_names
from ._grid.predictor import GridPredictor
from ._levels import Categorical
from ._plateaus.detection import with_plateaus
from ._regression.sample import merge_repeats
from ._tables.choice import fit_table
from ._tables.coverage import Coverage, never_together, ranges_of, unseen_error, with_margin
from ._tables.models import MIN_ROWS, Table
from ._tables.outliers import far_rows, wrong_values_in
from ._tables.predictor import WithAddedError
from .exceptions import AccuracyWarning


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
            default is the range of each column, with a small margin where clipping new rows
            would show in the error. A categorical column needs no entry, or None.
        known : (X, y), default=None
            Earlier runs of f. Fits of a function only.
        constraints : LinearConstraint, NonlinearConstraint or a list of them, default=None
            Inequalities between the inputs of f. Fits of a function only.
        """
        alpha, max_knots = self._check_penalty_and_size()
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
            self._fit_data(X, y, sample_weight, bounds, alpha, max_knots)
        elif callable(X) and sample_weight is not None:
            raise ValueError(
                "sample_weight applies to rows of data. Leave it out of fit(f, bounds)."
            )
        else:
            self._fit_function(X, y, f, bounds, known, constraints)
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
        categories = find_categories(X, self.categorical_features, column_names(X))
        levels = {axis: each._levels() for axis, each in categories.items()}
        if bounds is not None and np.ndim(X) == 2:
            bounds = with_categories(bounds, categories, column_names(X))
            levels |= levels_of(bounds, column_names(X))
        if levels:
            validate_data(columns, X, y, skip_check_array=True)
            X = encode(X, levels, columns.n_features_in_)
            X, y = check_X_y(X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        else:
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
        X, Y, weights, numbers = merge_repeats(X, Y, weights)

        is_measured = ~np.isin(np.arange(X.shape[1]), list(levels))
        is_far = far_rows(X[:, is_measured]) if bounds is None else np.zeros(len(X), bool)
        X, Y, weights = X[~is_far], Y[~is_far], weights[~is_far]
        seen = {axis: by_mean(each, X[:, axis], Y[:, 0]) for axis, each in levels.items()}
        given = _or_levels(ranges_of(X), seen) if bounds is None else bounds
        domain, names = read_domain(given, self.breakpoints, X.shape[1], columns._names())
        wider = domain
        _check_rows_are_on_levels(X, domain, names)
        if self.out_of_bounds != "clip":
            _check_rows_are_inside(X, domain)
        elif bounds is None:
            given = _or_levels(with_margin(X), seen)
            wider = read_domain(given, self.breakpoints, X.shape[1], names)[0]

        points, values = domain.axes.clipped_to_model(X), to_model_values(Y, logs)
        is_wrong = wrong_values_in(domain.box, points, values, weights)
        far, wrong = (
            np.flatnonzero(np.isin(numbers, each))
            for each in (np.flatnonzero(is_far), np.flatnonzero(~is_far)[is_wrong])
        )
        _warn_of_outliers(far, wrong)
        points, values, Y, weights = (each[~is_wrong] for each in (points, values, Y, weights))
        evidence.check_branches_can_serve(settings, domain.box)
        table = Table(domain.box, points, values, weights, settings, alpha, max_knots)
        attributes = self._describe_choice(table, Y, (domain, wider), logs, (names, labels))
        self._replace_fit(attributes | {"outliers_": np.union1d(far, wrong)})

    def _describe_choice(
        self,
        table: Table,
        Y: Array,
        domains: tuple[Domain, Domain],
        logs: Array,
        names: tuple[Names, Names],
    ) -> dict[str, Any]:
        """Fit a table in the first domain or the wider second. `Y` is in the user's units."""
        labels = None if names[1] is None else list(names[1])
        choice = fit_table(table._replace(output_names=labels), domains[1].box)
        if self.branches and choice.frame.is_small and len(table.X) < MIN_ROWS:
            warn(
                f"branches needs {MIN_ROWS} distinct rows and there are {len(table.X)}, so this "
                "fit uses the grid alone. Give more rows, or set branches=None."
            )
        result, added = choice.grid, choice.added
        grid, sizes, errors = result.interpolant, result.sizes, result.errors.copy()
        predictor = with_branches(GridPredictor(result.deviation), choice.frame, choice.models)
        if choice.curves is not None:
            predictor = CurvePredictor(predictor, choice.frame, *choice.curves[:2])
        if (pair := never_together(table.box, table.X)) is not None:
            _warn_of_unseen_interactions(pair, names[0])
            added = np.hypot(added, unseen_error(predictor, table.X))
        predictor = WithAddedError(predictor, added) if added.any() else predictor
        total = errors[result.best_round] = np.hypot(choice.errors, added)
        own_shares = np.hypot(choice.own_errors, added) / np.where(total > 0, total, np.inf)
        return self._describe_fit(
            with_plateaus(predictor, table.X, Y, logs),
            grid,
            to_user_values(grid.predict(grid.knots()), logs),
            domains[grid.box is not table.box],
            logs,
            names,
            {"n_evals": 0 * sizes, "n_knots": sizes, "error_estimate": errors},
            result.best_round,
        ) | {
            "_own_share": float(own_shares.max()),
            "_coverage": Coverage.of(table.X, np.column_stack([table.box.low, table.box.high])),
            "n_evals_": 0,
            "stop_reason_": result.stop_reason,
            "converged_": result.stop_reason == "cross_validation",
            "failed_points_": np.empty((0, table.X.shape[1])),
        }


def _or_levels(ranges: Array, categories: dict[int, Categorical]) -> list[Any]:
    return [categories.get(axis, pair) for axis, pair in enumerate(ranges)]


def _check_rows_are_on_levels(X: Array, domain: Domain, names: Names) -> None:
    for axis, levels in domain.axes.levels.items():
        if not (is_level := matched(levels, X[:, axis])[1]).all():
            label = label_of(X[is_level.argmin(), axis].item())
            raise unknown_level(levels, label, f"In X, {name_input(axis, names)}")


def _check_rows_are_inside(X: Array, domain: Domain) -> None:
    lowest, highest = domain.tolerant_bounds()
    if (outside := ((X < lowest) | (X > highest)).any(axis=1)).any():
        raise ValueError(
            f"Rows such as {X[outside.argmax()].tolist()} lie outside bounds. Widen the "
            'bounds, drop those rows, or set out_of_bounds="clip".'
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


def _warn_of_outliers(far: Array, wrong: Array) -> None:
    findings = []
    if len(far):
        findings.append(
            f"{len(far)} row(s) of X lie hundreds of times further out than the rest, and were "
            f"left out of the fit and its bounds: {list_some(far.tolist())}. Transform those "
            "columns, or pass bounds."
        )
    if len(wrong):
        findings.append(
            f"{len(wrong)} row(s) of y are gross outliers, which the rows around them contradict, "
            f"and were left out of the fit: {list_some(wrong.tolist())}. Correct or drop them, or "
            "if they are right, add rows near them."
        )
    if findings:
        warn(" ".join([*findings, "outliers_ lists the rows."]))


def _warn_of_unseen_interactions(pair: tuple[int, int], names: Names) -> None:
    one, other = (name_input(axis, names) for axis in pair)
    warn(
        f"No row varies both {one} and {other}, as when inputs are varied one at a time. Their "
        "interaction is unseen, so away from the rows error_estimate_ is a guess. Add rows that "
        "vary the inputs together, such as a Latin hypercube.",
        AccuracyWarning,
    )
