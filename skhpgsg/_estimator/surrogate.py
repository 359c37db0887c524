"""What a fitted model can answer, however it was fitted."""

from typing import Any

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from .._analysis.moments import Moments, SobolIndices
from .._core.jit import Array, frozen
from .._core.threads import share_rows, usable_cores
from .._grid.interpolant import MIN_ROWS_PER_THREAD, Interpolant
from .._grid.kernels import all_inside
from .domain import Names, name_input, read_distributions, tolerant_bounds
from .parameters import check_out_of_bounds
from .persistence import from_stored, to_stored

_ENTRIES_WORTH_SHARING = 400_000  # fewer are checked before a second thread is awake


class Surrogate(RegressorMixin, BaseEstimator):
    """Prediction, analysis and storage of a grid that a subclass has fitted."""

    n_jobs: int | None
    out_of_bounds: str

    def predict(self, X: ArrayLike) -> Array:
        """Evaluate the surrogate.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Points outside the box are treated as `out_of_bounds` says.

        Returns
        -------
        ndarray of shape (n,), or (n, n_outputs) for several outputs
        """
        values = self._predict_checked(*self._check_points(X))
        return values[:, 0] if values.shape[1] == 1 else values

    def gradient(self, X: ArrayLike) -> Array:
        """Differentiate the surrogate analytically, in the user's units.

        On a kink of the surrogate this is the derivative from the right, and at an upper bound
        from the left. Outside the box it is the gradient of what `predict` returns: with "clip",
        0 along each input that is out of range. A fixed input has derivative 0.

        Parameters
        ----------
        X : array-like of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n, n_features), or (n, n_outputs, n_features) for several outputs
        """
        points, outside = self._check_points(X)
        slopes = self._interpolant.gradient(points, self._n_threads(len(points)))
        if outside is not None:
            np.copyto(slopes, 0.0, where=outside[:, None])
            if self.out_of_bounds == "nan":
                slopes[outside.any(axis=1)] = np.nan
        return slopes[:, 0] if slopes.shape[1] == 1 else slopes

    def integrate(self) -> float | Array:
        """Return the surrogate's integral over the box. Fixed inputs are not integrated over."""
        widths = self._grid().box.high - self._grid().box.low
        return _per_output(self._moments(None).mean() * np.prod(widths[widths > 0]))

    def mean(self, distributions: Any = None) -> float | Array:
        """Return the surrogate's mean: a float, or one per output.

        Parameters
        ----------
        distributions : list or dict, default=None
            One frozen continuous ``scipy.stats`` distribution per input, or None for uniform; a
            dict names the inputs that are not uniform. The inputs are independent, and each is
            truncated to its bounds, with a `TruncationWarning` if that cuts off more than 1%.
        """
        return _per_output(self._moments(distributions).mean())

    def variance(self, distributions: Any = None) -> float | Array:
        """Return the surrogate's variance: a float, or one per output. See `mean`."""
        return _per_output(self._moments(distributions).variance())

    def sobol_indices(self, distributions: Any = None) -> SobolIndices:
        """Return the surrogate's Sobol indices. See `mean` for `distributions`.

        Returns
        -------
        SobolIndices
            `first_order` and `total_order`, of shape (n_features,), or (n_outputs, n_features) for
            several outputs. A constant output has indices 0.
        """
        first, total = self._moments(distributions).sobol_indices()
        return SobolIndices(first[0], total[0]) if len(first) == 1 else SobolIndices(first, total)

    @property
    def knots_(self) -> Array:
        return self._grid().knots()[self._has_value()]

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
        return np.column_stack([self._grid().box.low, self._grid().box.high])

    @property
    def breakpoints_(self) -> list[float | None]:
        return [
            None if np.isnan(place) else place for place in self._grid().box.breakpoints.tolist()
        ]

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
            self._set_grid(self._interpolant, self._values)

    def _set_fit(
        self,
        grid: Interpolant,
        values: Array,
        names: Names,
        history: dict[str, Array],
        step: int = -1,
    ) -> None:
        """Set the attributes that every kind of fit has. `step` of the history gave this grid."""
        self._set_grid(grid, values)
        self.n_features_in_ = grid.box.n_inputs
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)
        errors = history["error_estimate"]
        self.error_estimate_ = _per_output(errors[step].copy())
        self.history_ = history | {
            "error_estimate": errors[:, 0] if grid.n_outputs == 1 else errors
        }

    def _set_grid(self, grid: Interpolant, values: Array) -> None:
        self._interpolant, self._values = grid, values
        self._inside = tolerant_bounds(grid.box), tolerant_bounds(grid.box, single_precision=True)

    def _forget_fit(self) -> None:
        private = {"_interpolant", "_values", "_inside", "_run"}
        for name in [name for name in vars(self) if name.endswith("_") or name in private]:
            delattr(self, name)

    def _grid(self) -> Interpolant:
        try:
            return self._interpolant
        except AttributeError:
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call fit first."
            ) from None

    def _names(self) -> Names:
        return getattr(self, "feature_names_in_", None)

    def _has_value(self) -> Array:
        return ~np.isnan(self._values[:, 0])

    def _by_knot(self, table: Array) -> Array:
        table = np.asarray(table)[self._has_value()]
        return table[:, 0] if table.shape[1] == 1 else table

    def _moments(self, distributions: Any) -> Moments:
        grid = self._grid()
        return Moments(grid, read_distributions(distributions, grid.box, self._names()))

    def _n_threads(self, n_rows: int) -> int:
        if n_rows < 2 * MIN_ROWS_PER_THREAD:
            return 1
        n_jobs = effective_n_jobs(self.n_jobs)
        return min(n_jobs, usable_cores()) if n_jobs > 1 else 1

    def _predict_checked(self, points: Array, outside: Array | None) -> Array:
        values = self._interpolant.predict(points, self._n_threads(len(points)))
        if outside is not None and self.out_of_bounds == "nan":
            values[outside.any(axis=1)] = np.nan
        return values

    def _check_points(self, X: Any) -> tuple[Array, Array | None]:
        self._grid()
        # scikit-learn's validation costs ten times the prediction of one point.
        points = X
        if type(X) is list and len(X) == 1 and type(X[0]) in (list, tuple, np.ndarray):
            points = np.asarray(X)
        if not (
            type(points) is np.ndarray
            and points.dtype == np.float64
            and points.shape[1:] == (self.n_features_in_,)
            and len(points) > 0
            and "feature_names_in_" not in vars(self)
        ):
            points = validate_data(self, X, reset=False, dtype="numeric")
        return self._check_box(points)

    def _check_box(self, points: Array) -> tuple[Array, Array | None]:
        """Return the points as doubles, and which entries lie outside the box, if any do."""
        low, high = self._inside[points.dtype == np.float32]
        points = frozen(points)
        n_threads = self._n_threads(len(points)) if points.size > _ENTRIES_WORTH_SHARING else 1
        if all(
            share_rows(lambda rows: all_inside(points[rows], low, high), len(points), n_threads)
        ):
            return points, None

        if not np.isfinite(points).all():
            row = int(np.isfinite(points).all(axis=1).argmin())
            raise ValueError(f"Row {row} of X contains NaN or infinity. Drop or impute it.")
        outside = (points < low) | (points > high)
        if check_out_of_bounds(self.out_of_bounds) == "raise":
            row, axis = divmod(int(outside.argmax()), outside.shape[1])
            raise ValueError(
                f"Row {row} of X is outside the box: {name_input(axis, self._names())} is "
                f"{points[row, axis]}, and its bounds are {tuple(self.bounds_[axis].tolist())}. "
                'Fit on wider bounds, or set out_of_bounds to "clip" or "nan".'
            )
        return points, outside


def _per_output(values: Array) -> float | Array:
    return float(values[0]) if len(values) == 1 else values
