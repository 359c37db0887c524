"""The estimator that interpolates a function."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._core.jit import Array
from ._estimator.function_fit import FunctionSurrogate
from ._estimator.parameters import check_integer
from ._run.run import Run
from ._sampling.matching import match_told
from ._sampling.sampler import describe_point, is_hopeless, nothing_worked


class HPSparseGridInterpolator(FunctionSurrogate):
    """A surrogate of an expensive function with kinks, on an hp-adaptive sparse grid.

    Parameters
    ----------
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
    vectorized : "auto" or bool, default="auto"
        True: f maps (n, d) to (n,) or (n, m). False: f maps (d,) to a number or (m,). "auto" finds
        out at the first point, where it may call f twice.
    n_jobs : int, default=None
        joblib workers for f, and threads for `predict` and `gradient`.
    batch_size : "auto" or int, default="auto"
        The least number of points in a batch, to keep many workers busy. Large batches adapt less
        often, and cost some accuracy.
    on_error : {"raise", "skip"}, default="raise"
        What an exception, NaN or inf from f does.
    out_of_bounds : {"raise", "clip", "nan"}, default="raise"
        What `predict` and `gradient` do outside the box. An excess of rounding size is inside.
    warm_start : bool, default=False
        Reuse the values of the last fit, whether it finished or not. They count towards
        `max_evals`. f and the bounds must be the same.
    verbose : int, default=0
        1 shows a progress bar.
    random_state : int, RandomState or None, default=0
        Seeds the probes.

    Attributes
    ----------
    knots_ : ndarray of shape (n_knots, n_features)
        The points, in the user's units, at which the surrogate equals f.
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
        The estimated RMS error over the box. NaN unless ``refinement="best_first"`` has had calls
        enough for probes.
    history_ : dict of ndarray
        "n_evals", "n_knots" and "error_estimate" after each batch.
    failed_points_ : ndarray of shape (n_failed, n_features)
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when `bounds` is a dict or X is a DataFrame.

    Examples
    --------
    >>> from skhpgsg import HPSparseGridInterpolator
    >>> model = HPSparseGridInterpolator().fit(lambda x: abs(x[0] - 0.3) * x[1], [(0, 1), (1, 2)])
    >>> model.predict([[0.8, 1.5]]).round(3)
    array([0.75])
    """

    def fit(self, X: Any = None, y: Any = None, *, f: Any = None, bounds: Any = None) -> Self:
        """Sample f adaptively: ``fit(f, bounds)``, or ``fit(X, y, f=f, bounds=bounds)``.

        Parameters
        ----------
        X, y : callable and bounds, or array-like
            Rows, as searches and pipelines pass them, only lend their feature names.
        f : callable or CachedFunction
        bounds : sequence of (low, high), scipy.optimize.Bounds, or dict by feature name
            ``low == high`` holds an input fixed.
        """
        if f is None and not callable(X):
            raise ValueError(
                "HPSparseGridInterpolator needs a function: call fit(f, bounds), or pass f= and "
                "bounds= to a search or pipeline. For rows of data, use HPSparseGridRegressor."
            )
        self._fit_function(X, y, f, bounds)
        return self

    def start(self, bounds: Any) -> Self:
        """Begin a fit that `ask` and `tell` drive. It keeps the parameters as they are now."""
        self._run = self._start_run(bounds)
        self._advance(self._run)
        return self

    def ask(self, n: int | None = None) -> Array:
        """Return up to n of the points that wait for a value, or no rows when the fit is done.

        Asking changes nothing: a point is offered until it is told. To keep many workers busy,
        ask for the whole batch and hand it out.
        """
        limit = None if n is None else check_integer("n", n, 1)
        return self._started().waiting()[:limit]

    def tell(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Report values at points from `ask`, any number of them and in any order.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Points may be rounded, as long as it is clear which were meant.
        y : array-like of shape (n,) or (n, n_outputs)
            With ``on_error="skip"``, NaN reports a failure.

        Raises
        ------
        ValueError
            For an unknown or ambiguous point, or a conflicting value. Nothing is recorded then.
        """
        run = self._started()
        points, values = self._check_told(X, y, run)
        points, values = match_told(points, values, run.waiting(), run.ledger, run.box)
        if len(points):
            run.ledger.record(points, values)
            if len(run.waiting()) == 0:
                self._advance(run)
        return self

    def _started(self) -> Run:
        if not hasattr(self, "_run"):
            raise ValueError("No fit is being driven from outside. Call start(bounds) first.")
        return self._run

    def _advance(self, run: Run) -> None:
        run.advance()
        self._publish(run)
        if is_hopeless(run.ledger) or (run.stop_reason and not run.ledger.n_outputs):
            raise nothing_worked(run.ledger)
        if run.stop_reason is not None:
            self._finish(run)

    def _check_told(self, X: Any, y: Any, run: Run) -> tuple[Array, Array]:
        if self._feature_names is not None and set(getattr(X, "columns", ())) == set(
            self._feature_names
        ):
            X = X[self._feature_names]
        if np.iscomplexobj(X) or np.iscomplexobj(y):
            raise ValueError("X and y must be real. Tell real and imaginary parts as outputs.")
        points, values = np.array(X, dtype=np.float64), np.array(y, dtype=np.float64)
        n_inputs, n_outputs = run.box.n_inputs, run.ledger.n_outputs
        if points.ndim == 1:  # one point, or a column read back from a text file
            points = points[:, None] if n_inputs == 1 or points.size == 0 else points[None]
        if len(points) == 1 and values.ndim < 2:
            values = values.reshape(1, -1)
        elif values.ndim == 1:
            values = values[:, None]
        if points.size == values.size == 0:
            return np.empty((0, n_inputs)), np.empty((0, 1))
        if points.shape[1:] != (n_inputs,) or not np.isfinite(points).all():
            raise ValueError(f"X must be finite and of shape (n, {n_inputs}), got {points.shape}.")

        failed = ~np.isfinite(values).all(axis=-1)
        wrong_width = n_outputs and values.shape[-1:] != (n_outputs,) and not failed.all()
        if values.ndim != 2 or len(values) != len(points) or values.size == 0 or wrong_width:
            raise ValueError(
                f"y must hold {n_outputs or 'the same number of'} value(s) for each of the "
                f"{len(points)} points, got shape {np.shape(y)}."
            )
        if failed.any() and self.on_error != "skip":
            raise ValueError(
                f"The value at x = {describe_point(points[failed.argmax()])} is not finite, and "
                'nothing was recorded. Set on_error="skip" to report failures.'
            )
        if not failed.all():
            run.settings.check_n_outputs(values.shape[1])
        return points, values
