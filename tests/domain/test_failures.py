"""Regions in which f fails."""

import pickle
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.metrics import r2_score
from support import Recorder, cube, fit, rms_error, uniform

from skhpgsg import (
    AccuracyWarning,
    CachedFunction,
    FailedPointsWarning,
    HPSparseGridInterpolator,
    HPSparseGridRegressor,
)

pytestmark = pytest.mark.filterwarnings("ignore:f failed at")
X = uniform(cube(2))


def k(X):
    return np.minimum(X[:, 0] + X[:, 1] ** 2, 0.9 + 0.3 * np.sin(3 * X[:, 0]))


def margin(X):
    values = X[:, 0] - X[:, 1] + 0.3
    return np.where(values > 0, values, np.nan)


def two_outputs(X):
    return np.column_stack([k(X), np.where(X[:, 0] > 0.6, np.nan, np.exp(X.sum(axis=1)))])


@pytest.fixture(scope="module", params=[None, "auto"])
def model(request):
    fitted = fit(margin, cube(2), 100, on_error="skip", branches=request.param)
    return pickle.loads(pickle.dumps(fitted))


def test_the_region_is_learnt_and_avoided(model):
    assert np.mean((model.predict_failure(X) > 0.5) != np.isnan(margin(X))) < 0.02
    assert len(model.failed_points_) <= 20
    assert model.failure_probability() == pytest.approx(0.7**2 / 2, abs=0.015)
    assert model.failure_probability([stats.uniform(0.8, 0.2), None]) < 0.005
    deviations = model.predict([[0.05, 0.95], [0.9, 0.1]], return_std=True)[1]
    assert deviations[0] > 0.5 and deviations[1] < 0.02


def test_the_score_is_over_where_f_works(model):
    works, weights = ~np.isnan(margin(X)), X[:, 0]
    score = r2_score(margin(X)[works], model.predict(X[works]), sample_weight=weights[works])
    assert model.score(X, margin(X), weights) == pytest.approx(score, abs=1e-12)


@pytest.mark.filterwarnings("ignore:f never gave")
def test_an_output_without_values_has_no_estimate():
    model = fit(lambda x: [np.exp(x[0] * x[1]), np.nan], cube(2), 30, on_error="skip")
    assert_array_equal(np.isnan(model.error_estimate_), [False, True])


def test_known_failures_just_outside_the_box_stay_outside():
    rows = uniform([(0.8, 1.1), (0, 1)], 60)
    known = rows, np.where(rows[:, 0] > 1.04, np.nan, rows.sum(axis=1))
    model = HPSparseGridInterpolator(branches="smooth", max_evals=5, w_max=0, on_error="skip")
    model.fit(lambda x: x[0] + x[1], cube(2), known=known)
    assert model.predict_failure(np.column_stack([np.ones(9), np.linspace(0, 1, 9)])).max() < 0.1


def queue(X):
    load = 2 * X[:, 0] / (1 + X[:, 1])
    return np.where(load < 0.95, 1 / np.maximum(1 - load, 0.05), np.nan)


@pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_statistic_that_hangs_on_the_border_is_right_or_says_so(seed):
    settings = {"branches": "smooth", "output_scale": "log", "on_error": "skip"}
    model = fit(queue, cube(2), 30, random_state=seed, **settings)
    # Where f works, the load is uniform on (0, 0.95).
    for statistic, true in [
        (lambda: model.probability(above=15), 1 - (1 - 1 / 15) / 0.95),
        (lambda: model.quantile(0.99), 1 / (1 - 0.99 * 0.95)),
        (model.variance, 20 - (np.log(20) / 0.95) ** 2),
    ]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            is_right = statistic() == pytest.approx(true, rel=0.25)
        assert is_right or any(each.category is AccuracyWarning for each in caught)


@pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning", "error::skhpgsg.AccuracyWarning")
def test_a_border_that_matters_little_draws_no_warning(model):
    true = margin(X)[~np.isnan(margin(X))]
    found = model.variance(), model.quantile(0.9), model.probability(above=0.5)
    assert_allclose(found, [true.var(), np.quantile(true, 0.9), np.mean(true > 0.5)], rtol=0.06)


def test_statistics_are_over_where_f_works(model):
    works = margin(uniform(cube(2), 200_000))
    with pytest.warns(FailedPointsWarning, match=r"fails on about 2\d%"):
        assert model.quantile(0.05) == pytest.approx(np.nanquantile(works, 0.05), abs=0.015)
        assert model.mean() == pytest.approx(np.nanmean(works), abs=0.01)
    with pytest.warns(AccuracyWarning, match="region where f fails"):
        model.sobol_indices()


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_grid_knows_its_error_where_f_works(seed):
    def f(X):
        return np.where(X[:, 0] < X[:, 1], k(X), np.nan)

    model = fit(f, cube(2), 80, on_error="skip", random_state=seed)
    assert 1 / 3 < model.error_estimate_ / rms_error(model, k, X[X[:, 0] < X[:, 1]]) < 5


@pytest.mark.parametrize("branches", [None, "smooth"])
@pytest.mark.parametrize("seed", range(3))
def test_scattered_failures_make_no_region(branches, seed):
    rng = np.random.default_rng(seed)

    def f(X):
        return np.where(rng.random(len(X)) < 0.1, np.nan, np.exp(X.sum(axis=1)))

    model = fit(f, cube(2), 80, on_error="skip", branches=branches, vectorized=True)
    assert np.ptp(model.predict_failure(X)) == 0 and model.failure_probability() < 0.35
    assert model.mean() == pytest.approx((np.e - 1) ** 2, rel=1e-2)


def test_good_known_rows_lead_into_a_small_region():
    def f(X):
        return np.where(X.sum(axis=1) <= 1, np.exp(X @ [1, 2, 0.5, -1, 0.3]), np.nan)

    rows, new = np.split(np.random.default_rng(0).dirichlet(np.ones(6), 1060)[:, :5], [60])
    model = HPSparseGridInterpolator(branches="auto", max_evals=60, w_max=0, on_error="skip")
    model.fit(f, cube(5), known=(rows, f(rows)))
    assert rms_error(model, f, new) < 1e-3 and len(model.failed_points_) < 45


@pytest.mark.parametrize("branches", [None, "auto"])
def test_outputs_fail_one_by_one(branches):
    model = fit(two_outputs, cube(2), 80, on_error="skip", branches=branches)
    errors = np.sqrt(np.nanmean((model.predict(X) - two_outputs(X)) ** 2, axis=0))
    assert errors[0] < 0.025 and errors[1] < 0.03 and len(model.X_train_) == 80
    assert_array_equal(model.y_train_, two_outputs(model.X_train_))
    with pytest.warns(FailedPointsWarning):
        means = model.mean()
    assert_allclose(means, [k(X).mean(), (np.e - 1) * np.expm1(0.6) / 0.6], rtol=0.03)


def test_a_cache_and_a_campaign_keep_the_outputs_that_worked(tmp_path):
    f = CachedFunction(recorder := Recorder(two_outputs), tmp_path / "c", name="f", verify=False)
    first, second = (fit(f, cube(2), 40, on_error="skip") for _ in range(2))
    told = HPSparseGridInterpolator(max_evals=40, w_max=0, on_error="skip").start(cube(2))
    while len(asked := told.ask(7)):
        told = pickle.loads(pickle.dumps(told.tell(asked, two_outputs(asked))))
    assert len(recorder.points) == 40
    for other in (second, told):
        assert_array_equal(other.predict(X), first.predict(X))


def test_without_failures_none_is_predicted():
    model = fit(k, cube(2), 20)
    assert not model.predict_failure(X).any() and model.failure_probability() == 0


@pytest.mark.slow
def test_each_output_of_a_curve_that_ends_early_keeps_its_own_region():
    ends = np.linspace(1, 0.4, 40)

    def f(X):
        return np.where(X[:, :1] <= ends, X[:, :1] + X[:, 1:] ** 2, np.nan)

    model = fit(f, cube(2), 150, on_error="skip", vectorized=True)
    with pytest.warns(FailedPointsWarning, match="fails on about"):
        assert_allclose(model.mean(), ends / 2 + 1 / 3, atol=0.03)


@pytest.mark.filterwarnings(
    "ignore::skhpgsg.AccuracyWarning", "ignore::skhpgsg.FailedPointsWarning"
)
def test_many_outputs_with_several_regions_share_one_sample(monkeypatch):
    ends, gains = np.tile([1, 0.8, 0.5], 44), np.linspace(1, 2, 132)

    def f(X):
        return np.where(X[:, :1] <= ends, gains * np.exp(X[:, 1:] + X[:, :1]), np.nan)

    model = fit(f, cube(2), 120, on_error="skip", vectorized=True, output_scale="log")
    predict, counts = model._predictor.predict, []
    monkeypatch.setattr(model._predictor, "predict", lambda X: counts.append(len(X)) or predict(X))
    assert_allclose(model.mean(), gains * np.expm1(1) * np.expm1(ends) / ends, rtol=0.03)
    assert sum(counts) < 2 * max(counts)
    assert_allclose(model.quantile(0.5), gains * np.exp((1 + ends) / 2), rtol=0.03)


def test_outputs_that_must_share_a_region_are_named(monkeypatch):
    def f(X):
        return np.where(X > 0.6, np.nan, X)

    monkeypatch.setattr("skhpgsg._domain.failures._MAX_GROUPS", 1)
    model = fit(f, cube(2), 80, on_error="skip", vectorized=True)
    with pytest.warns(FailedPointsWarning), pytest.warns(AccuracyWarning, match="share one"):
        model.mean()


@pytest.mark.parametrize("branches", [None, "smooth"])
def test_a_combination_of_levels_that_failed_is_left_out(branches):
    def f(x):
        return np.nan if tuple(x) in [(0, 3), (3, 1)] else x[0] + 10.0 * x[1]

    model = fit(f, [range(5), range(5)], 25, on_error="skip", branches=branches, vectorized=False)
    model = pickle.loads(pickle.dumps(model))
    assert_array_equal(model.predict_failure([[0, 3], [3, 1], [3, 3]]), [1, 1, 0])
    assert model.predict([[0, 3]], return_std=True)[1] >= 44
    assert np.isnan(model.set_params(out_of_bounds="nan").predict_failure([[0, 9]]))
    assert model.failure_probability() == pytest.approx(2 / 25, abs=1e-3)
    with pytest.warns(FailedPointsWarning, match="fails on about 8%"):
        assert model.probability(above=29.5) == pytest.approx(9 / 23, abs=1e-3)


def test_failures_at_knots_alone_are_not_ruled_out():
    model = fit(lambda x: np.nan if x[0] == 1 else x[0] ** 3, cube(2), 20, on_error="skip")
    assert 0 < model.failure_probability() < 0.2


def test_a_warning_names_an_output_that_never_has_a_value():
    def f(x):
        return {"flow": x[0], "head": np.nan}

    with pytest.warns(FailedPointsWarning) as caught:
        fit(f, [(0, 1)], 8, on_error="skip", vectorized=False)
    assert any("never gave a value for" in (m := str(w.message)) and "head" in m for w in caught)


def test_bad_luck_beside_a_region_seldom_moves_its_border():
    rng, is_beyond = np.random.default_rng(1), X.sum(axis=1) > 1.65

    def f(x):
        return np.nan if x.sum() > 1.65 or rng.random() < 0.15 else 1 / (1.75 - x.sum())

    # In one fit of six, the only calls in a strip along the border all fail by chance.
    settings = {"on_error": "skip", "branches": "smooth", "vectorized": False}
    models = [fit(f, cube(2), 100, random_state=seed, **settings) for seed in range(5)]
    chances = np.array([pickle.loads(pickle.dumps(each)).predict_failure(X) for each in models])
    assert np.median(np.mean((chances > 0.5) != is_beyond, axis=1)) < 0.012
    assert np.median(chances) == pytest.approx(0.15, abs=0.07)


def test_a_stored_rate_that_includes_its_region_is_not_counted_twice(model):
    stored = model._failures.stored()
    stored["rates"] = stored["rates"] + 0.3
    del stored["beside_regions"]
    failures = type(model._failures).from_stored(stored)
    assert failures.chances(np.array([[0.9, 0.1]])) < 0.01


@pytest.mark.parametrize("branches", [None, "smooth"])
def test_failed_known_rows_are_set_aside_once_f_is_mended(branches):
    rows = uniform(cube(2), 60, seed=1)
    known = rows, np.where(rows.sum(axis=1) > 1.3, np.nan, k(rows))
    model = HPSparseGridInterpolator(branches=branches, max_evals=30, w_max=0, on_error="skip")
    with pytest.warns(UserWarning) as caught:
        model.fit(k, cube(2), known=known)
    assert any("set aside" in str(each.message) for each in caught)
    assert_array_equal(model.outliers_, np.flatnonzero(np.isnan(known[1])))
    assert model.failure_probability() == 0
    assert rms_error(model, k, X[X.sum(axis=1) > 1.3]) < 0.05


def test_failed_known_rows_cost_one_call_while_f_still_fails():
    rows, f = uniform(cube(2), 60, seed=1), Recorder(margin)
    model = HPSparseGridInterpolator(branches="smooth", max_evals=30, w_max=0, on_error="skip")
    model.set_params(vectorized=True).fit(f, cube(2), known=(rows, margin(rows)))
    assert (cdist(f.points, rows[np.isnan(margin(rows))]) < 1e-6).sum() == 1
    assert len(model.outliers_) == 0
    assert model.failure_probability() == pytest.approx(0.7**2 / 2, abs=0.03)


@pytest.mark.parametrize("code", [-999, 1e30])
def test_a_code_for_a_failure_is_pointed_out(code):
    def f(X):
        return np.nan_to_num(margin(X), nan=code)

    with pytest.warns(match=re.escape(f"exactly {code:g}") + ".*return NaN"):
        fit(f, cube(2), 40)
    with pytest.warns(match="stands for a failure, drop those rows"):
        HPSparseGridRegressor().fit(X[:60], f(X[:60]))


@pytest.mark.parametrize("where", [[1, 1], [0.5, 0]])
def test_so_is_a_code_that_one_call_has_met(where):
    def f(X):
        return np.where((where == X).all(axis=1), -999, X.sum(axis=1) ** 3)

    with pytest.warns(match="exactly -999 at 1 point"):
        fit(f, cube(2), 60)


def test_known_rows_that_failed_by_bad_luck_stay():
    rows = uniform(cube(2), 100, seed=1)
    values = np.where(np.arange(100)[:, None] % 10 == 0, np.nan, two_outputs(rows))
    model = HPSparseGridInterpolator(branches="smooth", max_evals=12, w_max=0, on_error="skip")
    model.fit(two_outputs, cube(2), known=(rows, values))
    assert len(model.outliers_) == 0
    assert model.predict_failure([[0.2, 0.5]]) == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize("width", [0.01, 0.03])
def test_many_knots_by_a_thin_region_leave_no_doubt_far_from_it(width):
    def waves(X):
        return np.where(X[:, 0] < width, np.nan, np.sin(9 * X[:, 0] * X[:, 1]))

    model = fit(waves, cube(2), 1000, on_error="skip", vectorized=True)
    assert model.failure_probability() == pytest.approx(width, abs=0.006)
    assert model.predict_failure(X[X[:, 0] > 0.2]).max() < 0.05


@pytest.mark.parametrize(
    ("fails", "is_thin"),
    [
        (lambda X: X[:, 0] == X[:, 1], True),
        (lambda X: X[:, 0] == 0.5, True),
        (lambda X: X[:, 0] > 0.45, False),
    ],
)
def test_failures_that_only_knots_meet_get_advice(fails, is_thin):
    def f(X):
        return np.where(fails(X), np.nan, np.exp(X.prod(axis=1) + X.sum(axis=1)))

    with pytest.warns(FailedPointsWarning) as record:
        fit(f, cube(4), 100, on_error="skip", vectorized=True)
    assert any("look for 0/0" in str(each.message) for each in record) == is_thin
