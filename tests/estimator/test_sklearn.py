"""The scikit-learn contract."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks
from support import Recorder, assert_same_model, cube, fit, uniform

from skhpgsg import HPSparseGridInterpolator, HPSparseGridRegressor, ValidationOnly
from skhpgsg.problems import f1


@estimator_checks.parametrize_with_checks([HPSparseGridRegressor()])
def test_regressor_passes_the_estimator_checks(estimator, check):
    check(estimator)


class InterpolatorOfASum(HPSparseGridInterpolator):
    """The checks pass rows alone, so this supplies a function and its bounds."""

    def fit(self, X, y):
        X = X if hasattr(X, "shape") else np.asarray(X)
        return super().fit(X, y, f=lambda x: x.sum(), bounds=[(-200, 200)] * X.shape[1])


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable", "check_estimator_repr", "check_no_attributes_set_in_init",
        "check_parameters_default_constructible", "check_get_params_invariance", "check_set_params",
        "check_estimators_unfitted", "check_estimators_fit_returns_self", "check_estimators_pickle",
        "check_estimators_overwrite_params", "check_dont_overwrite_parameters",
        "check_estimators_dtypes", "check_f_contiguous_array_estimator", "check_fit2d_predict1d",
        "check_fit_check_is_fitted", "check_fit_idempotent", "check_methods_subset_invariance",
        "check_methods_sample_order_invariance", "check_n_features_in", "check_mixin_order",
        "check_n_features_in_after_fitting", "check_dataframe_column_names_consistency",
        "check_dict_unchanged", "check_pipeline_consistency", "check_readonly_memmap_input",
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:y contradicts f")
def test_interpolator_passes_the_checks_that_do_not_learn_from_rows(check):
    getattr(estimator_checks, check)(
        "InterpolatorOfASum", InterpolatorOfASum(max_evals=60, w_max=0)
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("cv", [2, ValidationOnly()], ids=str)
@pytest.mark.parametrize("estimator", [HPSparseGridInterpolator, HPSparseGridRegressor])
def test_grid_search_over_the_papers_parameters(estimator, cv, routing):
    X = uniform(cube(2), 100)
    grid = {
        "strategy": ["greedy", "kink"],
        "p_max": [1, 4],
        "w_max": [1e-4],
        "w_kink": [1],
        "q_max": [2, 25],
    }
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(estimator(max_evals=400), grid, cv=cv, n_jobs=2, error_score="raise")
        search.fit(X, f1(X), f=lambda x: f1([x])[0], bounds=cube(2))
    assert (search.best_params_["p_max"], search.best_params_["q_max"]) == (4, 25)
    assert search.score(X, f1(X)) > 0.9999


def test_validation_only_fits_once_and_survives_as_many_rows_as_bounds():
    X, f = uniform(cube(2), 2), Recorder(f1)
    search = GridSearchCV(
        HPSparseGridInterpolator(max_evals=30, w_max=0),
        {"p_max": [2]},
        cv=ValidationOnly(),
        refit=False,
    )
    search.fit(X, f1(X), f=f, bounds=cube(2))
    assert len(f.points) == 30


def test_bounds_that_a_search_has_sliced_are_refused():
    X = uniform(cube(4), 4)
    search = GridSearchCV(HPSparseGridInterpolator(), {"p_max": [2]}, cv=2, error_score="raise")
    with pytest.raises(ValueError, match="slices bounds"):
        search.fit(X, f1(X), f=f1, bounds=cube(4))


@pytest.mark.parametrize("routing", [False, True])
def test_last_step_of_a_pipeline(routing):
    X = uniform(cube(2), 50)
    pipeline = make_pipeline(FunctionTransformer(np.sqrt), HPSparseGridInterpolator())
    prefix = "" if routing else "hpsparsegridinterpolator__"
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline.fit(X, None, **{f"{prefix}f": f1, f"{prefix}bounds": cube(2)})
    assert_allclose(pipeline.predict(X), f1(np.sqrt(X)), atol=5e-3)


def test_feature_names_come_from_bounds_and_follow_the_columns():
    bounds = {"p": (0, 1), "q": (10, 20)}
    model = fit(lambda x: x[0] + x[1], bounds, 20)
    frame = pd.DataFrame({"p": [0.5], "q": [12]})
    assert_allclose(model.predict(frame), [12.5])
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["q", "p"]])
    with pytest.warns(UserWarning, match="another order"):
        model.fit(frame[["q", "p"]], f=lambda x: x[0], bounds=bounds)
    assert_array_equal(model.bounds_, [(10, 20), (0, 1)])
    with pytest.raises(ValueError, match="has the columns"):
        model.fit(frame, f=f1, bounds={"p": (0, 1), "r": (0, 1)})
    assert not hasattr(model.fit(f1, cube(2)), "feature_names_in_")


def test_both_estimators_sample_a_function_alike():
    model = fit(f1, cube(3), 300)
    assert_same_model(HPSparseGridRegressor(**model.get_params()).fit(f1, cube(3)), model)
    assert_same_model(clone(model).fit(f=f1, bounds=cube(3)), model)


def test_the_interpolator_points_rows_to_the_regressor():
    with pytest.raises(ValueError, match="use HPSparseGridRegressor"):
        HPSparseGridInterpolator().fit(np.eye(3), np.ones(3))


def test_regressor_in_meta_estimators_and_partial_dependence():
    X = pd.DataFrame(uniform(cube(3), 300), columns=["a", "b", "c"])
    y = np.exp(X.a**2 + X.b * X.c)
    inner = make_pipeline(StandardScaler(), HPSparseGridRegressor())
    model = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp)
    search = GridSearchCV(model, {"regressor__hpsparsegridregressor__max_knots": [3, "auto"]}, cv=2)
    assert search.fit(X, y).best_score_ > 0.999

    found = partial_dependence(
        HPSparseGridRegressor().fit(X, np.log(y)), X, ["a"], grid_resolution=7
    )
    assert_allclose(
        found["average"][0], found["grid_values"][0] ** 2 + (X.b * X.c).mean(), atol=1e-4
    )
