"""The estimator that interpolates a function."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._core.jit import Array
from ._core.known import KnownRows
from ._core.ledger import Ledger, finite_rows, row_keys, worked_rows
from ._core.levels import with_labels
from ._core.outputs import find_logs
from ._core.warn import warn
from ._estimator.evidence import check_known_are_on_levels
from ._estimator.function_fit import FunctionSurrogate
from ._estimator.parameters import check_integer
from ._estimator.rows import read_points, read_rows, without_repeats
from ._loop.run import Run
from ._sampling.matching import match_told
from ._sampling.messages import describe_point, nothing_worked
from ._sampling.recorder import is_hopeless


class HPSparseGridInterpolator(FunctionSurrogate):
    """A surrogate of an expensive function with kinks, on an hp-adaptive sparse grid.

    Parameters
    ----------
    branches : {None, "auto", "smooth"}, default=None
        "auto" also fits smooth branches joined by min and max, from the same budget, and keeps the
        better model. With up to a thousand calls or curved kinks it is often far more accurate,
        for some seconds of computing. "smooth" fits one branch, and does not search for kinks.
    strategy : {"greedy", "kink", "linear", "quadratic", "highest"}, default="greedy"
        How each knot's degrees are chosen: by the fit to its children, by kink detection, or fixed.
    refinement : {"best_first", "levelwise", "dimensionwise"}, default="best_first"
        How knots are chosen: by expected gain, by Algorithm 1 of Wilka and Lang, or by the method
        of Jakeman and Roberts. Only "best_first" checks itself and estimates its error.
    p_max : int, default=6
        The highest degree, at most 12.
    w_max : "auto", float or array-like of shape (n_outputs,), default="auto"
        The surplus below which refinement stops, in the units of f. "auto" is 1e-3 of each
        output's spread (its largest less its smallest value). 0 spends the whole budget.
    w_kink : "auto", float or array-like of shape (n_outputs,), default="auto"
        For ``strategy="kink"``, the jump of the derivative that counts as a kink, with each input
        scaled to [-1, 1]. "auto" is each output's spread.
    q_min : int, default=1
        Every knot up to this level sum is kept.
    q_max : int, default=25
        The largest level sum, at most 100.
    max_evals : int, default=100_000
        A hard cap on the points at which f is called, probes and searches included.
    breakpoints : None, "auto", list or dict, default=None
        Per input, the place of a known kink or None; a dict goes by feature name. "auto" spends
        some calls on looking for such kinks.
    output_scale : {"linear", "log"}, list or dict, default="linear"
        "log" models the logarithm of a positive f; a list or a dict by name or index sets it per
        output. Answers are still about f, but `w_max`, `w_kink`, `surpluses_` and
        `error_estimate_` are about its natural logarithm: 0.01 is a relative error of 1%.
    vectorized : "auto" or bool, default="auto"
        True: f maps (n, d) to (n,) or (n, m). False: f maps (d,) to a number or (m,). "auto" finds
        out at the first point, where it may call f twice.
    n_jobs : int, default=None
        joblib workers for f, and threads for `predict` and `gradient`.
    batch_size : "auto" or int, default="auto"
        The least number of points in a batch, to keep many workers busy. Large batches adapt less
        often, and cost some accuracy.
    asynchronous : bool, default=False
        True gives a free worker a new point at once, and makes `ask` return new points while
        earlier ones are in flight. The result then depends on the order in which values arrive.
    on_error : {"raise", "skip"}, default="raise"
        What an exception, NaN or inf from f does.
    timeout : float, default=None
        Seconds after which a call of f is ended, with any program that it started, and has failed.
        f then runs in other processes, also without `n_jobs`.
    out_of_bounds : {"raise", "clip", "nan"}, default="raise"
        What `predict` and `gradient` do outside the box. An excess of rounding size is inside.
    warm_start : bool, default=False
        Reuse the values of the last fit, whether it finished or not. They count towards
        `max_evals`. f must be the same. On other bounds they serve as `known` rows do.
    verbose : int, default=0
        1 shows a progress bar.
    random_state : int, RandomState or None, default=0
        Seeds the probes, and the points and the search of the branch model.

    Attributes
    ----------
    knots_ : ndarray of shape (n_knots, n_features)
        The points, in the user's units, at which the grid equals f.
    values_, surpluses_ : ndarray of shape (n_knots,) or (n_knots, n_outputs)
        f at each knot, and the coefficient of its basis function.
    levels_, degrees_ : ndarray of shape (n_knots, n_features)
    bounds_ : ndarray of shape (n_features, 2)
    breakpoints_ : list of float or None
        The breakpoints in use, given or found.
    n_evals_ : int
        The points at which a value of f was obtained or f failed, from a cache or not.
    converged_ : bool
        Whether `w_max` was reached.
    stop_reason_ : {"w_max", "max_evals", "q_max", "resolution", "noise", "running"}
    error_estimate_ : float or ndarray of shape (n_outputs,)
        The estimated RMS error over the box, weighted by the distributions in `bounds`. It needs
        `branches` or ``refinement="best_first"``, and calls enough for probes, or else is NaN.
    history_ : dict of ndarray
        "n_evals", "n_knots" and "error_estimate" after each batch.
    failed_points_ : ndarray of shape (n_failed, n_features)
    pending_ : ndarray of shape (n_pending, n_features)
        After `start`: the points from `ask` that have not been told.
    X_train_, y_train_ : ndarray
        Every point that has a value, known rows included, in the user's units and sorted.
    outliers_ : ndarray of int
        The numbers of the known rows that f contradicts, which the fit has set aside.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when `bounds` has names or X is a DataFrame.
    output_names_ : ndarray of str
        Set when f returns a dict or a Series, or y is a DataFrame.
    predictor_ : str, or ndarray of shape (n_outputs,)
        The model that answers: "grid", "branches" or "curves". `knots_` and its kin describe the
        grid.

    Examples
    --------
    >>> from skhpgsg import HPSparseGridInterpolator
    >>> model = HPSparseGridInterpolator().fit(lambda x: abs(x[0] - 0.3) * x[1], [(0, 1), (1, 2)])
    >>> model.predict([[0.8, 1.5]]).round(3)
    array([0.75])
    """

    _run: Run
    _is_behind: bool  # the fitted attributes, or the batch, may not reflect the last tell

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        *,
        f: Any = None,
        bounds: Any = None,
        known: Any = None,
        constraints: Any = None,
    ) -> Self:
        """Sample f adaptively: ``fit(f, bounds)``, or ``fit(X, y, f=f, bounds=bounds)``.

        Parameters
        ----------
        X, y : callable and bounds, or array-like
            Rows, as searches and pipelines pass them, lend their names and check the result.
        f : callable or CachedFunction
            It takes one array, or the inputs by name.
        bounds : sequence, dict by feature name, DataFrame or scipy.optimize.Bounds
            Per input (low, high), a ``scipy.stats`` distribution, a `Discrete` or a `Categorical`.
            ``low == high`` holds an input fixed.
        known : (X, y), default=None
            Earlier runs of f, at any points. They are free, and are not asked for again.
        constraints : LinearConstraint, NonlinearConstraint or a list of them, default=None
            Inequalities from ``scipy.optimize``. f is called only where all of them hold.
        """
        if f is None and not callable(X):
            raise ValueError(
                "HPSparseGridInterpolator needs a function: call fit(f, bounds), or pass f= and "
                "bounds= to a search or pipeline. For rows of data, use HPSparseGridRegressor."
            )
        self._fit_function(X, y, f, bounds, known, constraints)
        return self

    def start(self, bounds: Any, *, known: Any = None, constraints: Any = None) -> Self:
        """Begin a fit that `ask` and `tell` drive. It keeps the parameters as they are now."""
        run, beginning = self._prepare_run(bounds, known, constraints)
        if self.warm_start and hasattr(self, "_run"):
            run.take_over(self._run)
        elif hasattr(self, "_run") and self._run.stop_reason is None and len(self._run.ledger):
            warn(
                f"start drops the {len(self._run.ledger)} values of an unfinished campaign. To "
                "keep them, load its dump again, and go on with ask, or with warm_start=True."
            )
        self._replace_fit(beginning | {"_run": run, "_is_behind": True})
        self._catch_up(run)
        return self

    def ask(self, n: int | None = None) -> Array:
        """Return up to n of the points that wait for a value, or no rows when the fit is done.

        Asking changes nothing: a point is offered until it is told. To keep many workers busy,
        ask for the whole batch and hand it out.

        With ``asynchronous=True`` the points are new ones, and join `pending_`. There are fewer
        than n if the budget ends, or if the next step depends on pending values. The fit is done
        when there are none, and none is pending.
        """
        limit, run = None if n is None else check_integer("n", n, 1), self._started()
        if run.stop_reason == "max_evals" and self.max_evals > run.settings.max_evals:
            warn(
                f"This campaign began with max_evals={run.settings.max_evals}, and has spent that. "
                "To go on with the new budget, set warm_start=True and call start again."
            )
        if not run.settings.asynchronous:
            self._catch_up(run)
            return with_labels(run.waiting()[:limit], run.axes.levels)
        self._is_behind |= run.stop_reason is None
        self._catch_up(run, limit or 1)
        return with_labels(run.hand_out(limit), run.axes.levels)

    @property
    def pending_(self) -> Array:
        if not hasattr(self, "_run"):
            raise AttributeError("pending_ belongs to ask and tell. Call start(bounds) first.")
        return with_labels(self._run.in_flight(), self._run.axes.levels)

    def abandon(self, X: ArrayLike) -> Self:
        """Go on without the values at some points of `pending_`, such as those of lost jobs.

        They count towards `max_evals` and join `failed_points_`, but count as failures of f
        only where they form a region. A value that comes after all can still be told, and is kept
        for a warm start.
        """
        run, names = self._started(), self._feature_names
        points, unused = read_points(X, run.axes, names), Ledger(run.ledger.n_inputs)
        blanks = np.full((len(points), 1), np.nan)
        if (has_value := run.ledger.find(points) >= 0).any():
            place = describe_point(points[has_value.argmax()], names)
            raise ValueError(f"The point {place} is not in flight any more. Leave it out.")
        points = match_told(points, blanks, run.in_flight(), unused, run.axes, names)[0]
        if len(points):
            self._is_behind = True
            run.ledger.abandon(points)
        self._catch_up(run)
        return self

    def tell(self, X: ArrayLike, y: ArrayLike, asked: bool = True) -> Self:
        """Report values at points from `ask`, any number of them and in any order.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Points may be rounded, as long as it is clear which were meant. Labelled points, such
            as a DataFrame, go by name.
        y : array-like of shape (n,) or (n, n_outputs)
            With ``on_error="skip"``, NaN reports a failure. A DataFrame, a dict or a list of dicts
            goes by label.
        asked : bool, default=True
            False adds rows of your own choice, at any time. They are free, as `known` rows are.

        Raises
        ------
        ValueError
            For an unknown or ambiguous point, or a conflicting value. Nothing is recorded then.
            A value that has no logarithm for ``output_scale="log"`` is recorded first.
        """
        run = self._started() if asked or hasattr(self, "_run") else self._reopened()
        points, values, labels = self._check_told(X, y, run)
        if not asked:
            points, values = self._add_own_rows(run, points, values, labels)
        points, values = match_told(
            points, values, run.accepted(), run.ledger, run.axes, self._feature_names
        )
        if len(points):
            self._is_behind = True
            if worked_rows(values).any():
                run.ledger.output_names = run.ledger.output_names or labels
            run.ledger.record(points, values)
            run.keep_to_budget()
            run.rows.check(run.settings)
        self._catch_up(run)
        return self

    def _reopened(self) -> Run:
        """Return a run that goes on from a finished `fit`."""
        if not hasattr(self, "_paid"):
            return self._started()
        return self._new_run(self._paid_domain, self._ledger(), self._known)

    def _add_own_rows(
        self, run: Run, points: Array, values: Array, labels: list[str] | None
    ) -> tuple[Array, Array]:
        """Add rows to the known ones. Return those that were asked for after all."""
        is_asked, waiting = run.ledger.find(points) >= 0, set(row_keys(run.accepted()))
        is_asked |= np.array([key in waiting for key in row_keys(points)], bool)
        first = run.known.numbers.max(initial=-1) + 1
        rows = KnownRows(points + 0.0, values, first + np.arange(len(points))).select(~is_asked)
        check_known_are_on_levels(rows, run.axes, self._feature_names)
        known = run.known.joined(without_repeats(rows))
        run.rows._replace(known=known).check(run.settings)
        if not run.rows.n_outputs:
            run.ledger.output_names = run.ledger.output_names or labels
        self.__dict__.update(_run=run, _paid=run.ledger, _known=known, _is_behind=True)
        run.known = known
        return points[is_asked], values[is_asked]

    def _started(self) -> Run:
        if not hasattr(self, "_run"):
            raise ValueError("No fit is being driven from outside. Call start(bounds) first.")
        return self._run

    def _catch_up(self, run: Run, n_wanted: int = 0) -> None:
        """Go on once a batch is complete. After an interrupt, the next call does the rest."""
        if not self._is_behind:
            return
        run.advance(n_wanted)
        self._publish(run)
        self._is_behind = False
        # Failures tend to arrive first.
        is_lost = is_hopeless(run.ledger) and not (
            run.settings.asynchronous and len(run.in_flight())
        )
        if not run.rows.n_outputs and (is_lost or run.stop_reason):
            raise nothing_worked(run.ledger, None, self._feature_names)
        if run.stop_reason is not None:
            self._finish(run)

    def _check_told(self, X: Any, y: Any, run: Run) -> tuple[Array, Array, list[str] | None]:
        names, ledger = self._feature_names, run.ledger
        points, values, labels = read_rows(X, y, run.axes, names, ledger.output_names)
        failed = ~finite_rows(values)
        n_outputs = run.rows.n_outputs
        if failed.all() and n_outputs not in (0, values.shape[1]):
            values = np.full((len(points), 1), np.nan)  # no more than a sign of failure
        if not failed.all() and n_outputs not in (0, values.shape[1]):
            raise ValueError(
                f"y must hold {n_outputs} value(s) for each of the {len(points)} points, got "
                f"shape {values.shape}."
            )
        if failed.any() and self.on_error != "skip":
            raise ValueError(
                f"The value at x = {describe_point(points[failed.argmax()], names)} is not finite, "
                'and nothing was recorded. Set on_error="skip" to report failures.'
            )
        if worked_rows(values).any():
            run.settings.check_n_outputs(values.shape[1])
            find_logs(run.output_scale, values.shape[1], ledger.output_names or labels)
        return points, values, labels
