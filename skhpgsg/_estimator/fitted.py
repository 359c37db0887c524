"""What a fitted model holds and answers at points, however it was fitted."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_consistent_length, validate_data

from .._core.jit import Array
from .._core.levels import with_labels
from .._core.predictor import Predictor
from .._core.threads import usable_cores
from .._core.warn import warn
from .._domain.failures import Failures
from .._grid.interpolant import MIN_ROWS_PER_THREAD, Interpolant
from .._plateaus.predictor import in_user_units
from .._tables.coverage import Coverage
from .._tables.extrapolation import Extrapolation
from .attributes import by_row, shortcuts
from .bounds import Names
from .clipping import change_by_clipping, projected
from .domain import Domain
from .levels import encode
from .persistence import from_stored, to_stored
from .points import check_bounds, check_region
from .rows import column_names, read_loosely_named

_ENTRIES_WORTH_SHARING = 400_000  # fewer are checked before a second thread is awake
_PRIVATE_TO_A_FIT = {
    "_predictor", "_interpolant", "_values", "_domain", "_logs", "_own_share", "_inside",
    "_is_plain", "_run", "_is_behind", "_published", "_coverage", "_extrapolation", "_failures",
}  # fmt: skip


class FittedModel(RegressorMixin, BaseEstimator):
    """Prediction, attributes and storage of a model that a subclass has fitted."""

    __metadata_request__predict: ClassVar[dict[str, bool]] = {"return_std": True}

    n_jobs: int | None
    out_of_bounds: str
    n_features_in_: int
    error_estimate_: float | Array
    history_: dict[str, Array]

    _predictor: Predictor  # gives every answer, in model coordinates and values
    _interpolant: Interpolant  # backs `knots_` and its kin, and the exact moments
    _values: Array  # f at the knots, NaN where it failed
    _domain: Domain
    _logs: Array  # whether each output is modelled by its logarithm
    _own_share: float  # of the deviation: what is not the noise of a new row
    _coverage: Coverage | None = None  # of a fit of data
    _extrapolation: Extrapolation | None = None  # likewise
    _failures: Failures | None = None
    _inside: tuple[tuple[Array, Array], ...]  # the bounds forgiven for doubles, and for float32
    _is_plain: bool  # whether model coordinates and values are the user's

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Evaluate the surrogate.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Points outside the box are treated as `out_of_bounds` says.
        return_std : bool, default=False
            Also return the expected size of the error at each row, in the units of f. For a fit
            of data it includes the noise of a new row. It grows away from the rows and the box.

        Returns
        -------
        ndarray of shape (n,), or (n, n_outputs) for several outputs; with `return_std`, two
        """
        points, outside = self._check_points(X)
        values = self._evaluate(points, outside)
        if not return_std:
            return values[:, 0] if values.shape[1] == 1 else values
        moved = self._onto_region(points)[0]
        mapped = self._domain.axes.clipped_to_model(moved)
        deviations = self._predictor.deviation(mapped)
        if self._failures is not None:
            deviations = np.hypot(deviations, self._failures.added_deviations(mapped))
        if self._extrapolation is not None:
            deviations = np.hypot(deviations, self._extrapolation.errors(mapped, outside))
        if outside is not None:
            changes = change_by_clipping(self._predictor, self._domain, points, moved, outside)
            deviations = np.hypot(deviations, changes)
        deviations = deviations * np.where(self._logs | np.isnan(values), values, 1)
        return by_row(values), by_row(deviations)

    def predict_failure(self, X: ArrayLike) -> Array:
        """Return the chance that f fails at each row, in any of its outputs.

        It is learnt from the failures under ``on_error="skip"``, and is 0 if there were none.

        Returns
        -------
        ndarray of shape (n,)
        """
        points, outside = self._check_points(X)
        chances = self._chances_to_fail(self._to_model(points))
        if outside is not None and self.out_of_bounds == "nan":
            chances[outside.any(axis=1)] = np.nan
        return chances

    def predict_regime(self, X: ArrayLike) -> Array:
        """Name the smooth piece of the surrogate that holds at each row: 0 everywhere for a grid.

        Returns
        -------
        ndarray of integers, of the shape that `predict` returns. -1 stands for its NaN.
        """
        return by_row(self._regimes(*self._check_points(X)))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R², averaged over the outputs. The columns of a DataFrame `y` go by name.

        If f has failed in the fit, NaN in `y` marks a failure, which does not count.
        """
        predicted = self._evaluate(*self._check_points(X))
        true = self._read_true_values(y, allow_failed=self._failures is not None)
        if (has_value := np.isfinite(true)).all():
            return _r2(true, predicted, sample_weight)
        check_consistent_length(true, predicted, sample_weight)
        weights = np.ones(len(true)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            _r2(true[rows, output], predicted[rows, output], weights[rows])
            for output, rows in enumerate(has_value.T)
            if rows.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan

    def gradient(self, X: ArrayLike) -> Array:
        """Differentiate the surrogate analytically, in the user's units.

        On a kink of the surrogate this is the derivative from the right, and at an upper bound
        from the left. Outside the box it is the gradient of what `predict` returns: with "clip",
        0 along each input that is out of range. It is also 0 for fixed inputs and levels.

        Parameters
        ----------
        X : array-like of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n, n_features), or (n, n_outputs, n_features) for several outputs
        """
        points, outside = self._check_points(X)
        axes, n_threads = self._domain.axes, self._n_threads(len(points))
        moved, normals, directions = self._onto_region(points)
        slopes = self._predictor.gradient(axes.clipped_to_model(moved), n_threads)
        if self._logs.any():
            slopes *= np.where(self._logs, self._evaluate(points), 1)[:, :, None]
        if axes.curved:
            slopes /= axes.stretch(moved)[:, None]
            slopes[..., list(axes.levels)] = 0
        if outside is not None:
            if normals is not None:
                slopes -= (slopes @ directions[..., None]) * normals[:, None]
                slopes[..., list(axes.levels)] = 0
            np.copyto(
                slopes, 0.0, where=(outside & ((points < axes.low) | (points > axes.high)))[:, None]
            )
            if self.out_of_bounds == "nan":
                slopes[outside.any(axis=1)] = np.nan
        return by_row(slopes)

    @property
    def predictor_(self) -> str | Array:
        self._grid()
        kinds = self._predictor.kinds
        return kinds[0] if len(kinds) == 1 else np.array(kinds, dtype=object)

    @property
    def knots_(self) -> Array:
        knots = self._grid().knots()[self._has_value()]
        return self._shown(self._domain.axes.to_user(knots))

    @property
    def levels_(self) -> Array:
        return self._grid().levels_by_input()[self._has_value()]

    @property
    def degrees_(self) -> Array:
        return self._grid().degrees_by_input()[self._has_value()]

    @property
    def surpluses_(self) -> Array:
        return self._by_knot(self._grid().surpluses)

    @property
    def values_(self) -> Array:
        self._grid()
        return self._by_knot(self._values)

    @property
    def bounds_(self) -> Array:
        self._grid()
        bounds = np.column_stack([self._domain.axes.low, self._domain.axes.high])
        bounds[[axis for axis, each in self._domain.axes.levels.items() if not each.is_numeric]] = (
            np.nan
        )
        return bounds

    @property
    def breakpoints_(self) -> list[float | None]:
        places = self._grid().box.breakpoints[None]
        given = np.where(np.isnan(places), np.nan, self._domain.axes.to_user(places))
        return [None if np.isnan(x) else x for x in given[0].tolist()]

    def __sklearn_is_fitted__(self) -> bool:
        return "_interpolant" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return to_stored(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(from_stored(state))
        if self.__sklearn_is_fitted__():
            self.__dict__.update(
                shortcuts(self._predictor, self._domain, self._logs, self._coverage)
            )

    def _replace_fit(self, attributes: dict[str, Any]) -> None:
        """Forget the fit and set these attributes, in one step that no interrupt can split."""
        self.__dict__ = {
            name: value
            for name, value in vars(self).items()
            if not (name.endswith("_") or name in _PRIVATE_TO_A_FIT)
        } | attributes

    def _grid(self) -> Interpolant:
        try:
            return self._interpolant
        except AttributeError:
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. {self._not_fitted()}"
            ) from None

    def _not_fitted(self) -> str:
        return "Call fit first."

    def _names(self) -> Names:
        return getattr(self, "feature_names_in_", None)

    def _output_names(self) -> Sequence[str] | None:
        names = getattr(self, "output_names_", None)
        return None if names is None else list(names)

    def _has_value(self) -> Array:
        return np.asarray(~np.isnan(self._values).all(axis=1))

    def _by_knot(self, table: Array) -> Array:
        return by_row(np.asarray(table)[self._has_value()])

    def _read_true_values(self, y: Any, allow_failed: bool = False) -> Array:
        """Return (n, n_outputs) values, in the order of the outputs."""
        names, labels = self._output_names(), column_names(y)
        if names and labels and set(names) <= set(labels):
            y = y[names]
        elif names and labels and not set(names).isdisjoint(labels):
            warn(f"y has the columns {labels}, but the outputs are {names}. They go by position.")
        true = check_array(
            y, dtype=np.float64, ensure_2d=False, ensure_all_finite=not allow_failed, input_name="y"
        )
        true = true.reshape(len(true), -1)
        if true.shape[1] != len(self._logs):
            raise ValueError(
                f"y has {true.shape[1]} output(s), but the model has {len(self._logs)}."
            )
        return true

    def _n_threads(self, n_rows: int) -> int:
        if n_rows < 2 * MIN_ROWS_PER_THREAD:
            return 1
        n_jobs = effective_n_jobs(self.n_jobs)
        return min(n_jobs, usable_cores()) if n_jobs > 1 else 1

    def _shown(self, points: Array, domain: Domain | None = None) -> Array:
        """Return points for an attribute: as objects if some labels are not numbers."""
        levels = (domain or self._domain).axes.levels
        is_numeric = all(each.is_numeric for each in levels.values())
        return points if is_numeric else with_labels(points, levels)

    def _onto_region(self, points: Array) -> tuple[Array, Any, Any]:
        constraints = self._domain.constraints if self.out_of_bounds == "clip" else None
        return projected(points, constraints)

    def _to_model(self, points: Array) -> Array:
        return self._domain.axes.clipped_to_model(self._onto_region(points)[0])

    def _chances_to_fail(self, mapped: Array) -> Array:
        if self._failures is None:
            return np.zeros(len(mapped))
        return np.asarray(self._failures.chances(mapped).max(axis=1))

    def _evaluate(self, points: Array, outside: Array | None = None) -> Array:
        """Return (n, n_outputs) values at checked points, all in the user's units."""
        n_threads = self._n_threads(len(points))
        if self._is_plain:
            values = self._predictor.predict(points, n_threads)
        else:
            values = self._predictor.predict(self._to_model(points), n_threads)
            values = in_user_units(self._predictor, values, self._logs)
        if outside is not None and self.out_of_bounds == "nan":
            values[outside.any(axis=1)] = np.nan
        return values

    def _regimes(self, points: Array, outside: Array | None) -> Array:
        regimes = self._predictor.regimes(self._to_model(points))
        if outside is not None and self.out_of_bounds == "nan":
            regimes[outside.any(axis=1)] = -1
        return regimes

    def _check_points(self, X: Any) -> tuple[Array, Array | None]:
        self._grid()
        # scikit-learn's validation costs ten times the prediction of one point.
        points, levels = X, self._domain.axes.levels
        is_dict = isinstance(X, dict) and (levels or not self._domain.has_loose_names)
        if is_dict or (levels and getattr(X, "ndim", 2) == 1):
            raise ValueError(
                f"X must be a table of rows, and is a {'dict' if is_dict else 'vector'}. Give "
                "pandas.DataFrame(X) for columns, or pandas.DataFrame([X]) for one point."
            )
        if levels:
            if not self._domain.has_loose_names:
                validate_data(self, X, reset=False, skip_check_array=True)
            points = encode(X, levels, self.n_features_in_)
            return self._check_box(check_array(points, dtype="numeric", input_name="X"))
        if type(X) is list and len(X) == 1 and type(X[0]) in (list, tuple, np.ndarray):
            points = np.asarray(X)
        if not (
            type(points) is np.ndarray
            and points.dtype == np.float64
            and points.shape[1:] == (self.n_features_in_,)
            and len(points) > 0
            and "feature_names_in_" not in vars(self)
        ):
            if self._domain.has_loose_names:
                points = read_loosely_named(X, list(self.feature_names_in_))
            else:
                points = validate_data(self, X, reset=False, dtype="numeric")
        return self._check_box(points)

    def _check_box(self, points: Array) -> tuple[Array, Array | None]:
        """Return the points as doubles, and which entries lie outside the region, if any do."""
        domain, mode = self._domain, self.out_of_bounds
        n_threads = self._n_threads(len(points)) if points.size > _ENTRIES_WORTH_SHARING else 1
        check = check_region if domain.axes.levels or domain.constraints else check_bounds
        return check(points, domain, self._inside, mode, self._names(), n_threads)


def _r2(true: Array, predicted: Array, weights: ArrayLike | None) -> float:
    # R² is a ratio of squares, which must neither overflow nor vanish.
    exponents = np.frexp(np.abs(true).max(axis=0))[1]
    true, predicted = np.ldexp(true, -exponents), np.ldexp(predicted, -exponents)
    return float(r2_score(true, predicted, sample_weight=weights))
