"""Fits of awkward tables are right, or say that they are not."""

import itertools
import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from cases import HELD_OUT, PAPER, VARIED, regulated_pipe
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import RidgeCV
from support import cube, fit, rms_error, uniform

from skhpgsg import Discrete, HPSparseGridRegressor
from skhpgsg._core.box import Box
from skhpgsg._core.ties import number_settings, number_values
from skhpgsg._tables.coverage import points_like
from skhpgsg._tables.outliers import wrong_values
from skhpgsg._tables.validation import plan_validation
from skhpgsg.exceptions import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error")


def kinked(X):
    return np.minimum(X[:, 0] + X[:, 1] ** 2, 0.9 + 0.3 * np.sin(3 * X[:, 0]))


def smooth(X):
    return np.exp(X[:, 0] * X[:, 1]) + np.sin(3 * X[:, 2])


def wavy(X):
    return np.abs(X[:, 0] - 0.37) + np.sin(7 * X[:, 1]) + X[:, 2]


def polynomial(X):
    return X[:, 0] * X[:, 1] + X[:, 2] ** 2


def assert_honest(model, f, X=None):
    assert 1 / 3 < rms_error(model, f, X) / model.error_estimate_ < 3


@pytest.mark.parametrize(("branches", "limit"), [(None, 0.025), ("auto", 1e-4)])
def test_a_wrong_value_is_set_aside_with_one_warning(branches, limit):
    X = uniform(cube(2), 100)
    y = kinked(X)
    y[7] = 10
    with pytest.warns(UserWarning, match="gross outliers.*7") as record:
        model = HPSparseGridRegressor(branches=branches).fit(X, y)
    assert len(record) == 1 and model.outliers_.tolist() == [7]
    assert rms_error(model, kinked, uniform(cube(2))) < limit


def test_outliers_are_numbered_as_the_user_gave_them():
    X = uniform(cube(2), 600)
    Y, weights = np.column_stack([kinked(X), X[:, 0]]), np.ones(600)
    Y[[20, 300], [0, 1]], X[400, 0], weights[:10] = -9999, 1e9, 0
    X[599], Y[599] = X[20], Y[20]
    with pytest.warns(UserWarning, match="1 row.*of X.*3 row.*of y"):
        model = HPSparseGridRegressor(max_knots=20).fit(X, Y, weights)
    assert pickle.loads(pickle.dumps(model)).outliers_.tolist() == [20, 300, 400, 599]


@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from([-9999, 1e3, 1e300]), st.booleans())
def test_wrong_values_do_not_mask_each_other(seed, count, value, is_noisy):
    rng = np.random.default_rng(seed)
    X, rows = rng.random((80, 3)), rng.permutation(80)[:count]
    y = smooth(X) + is_noisy * rng.normal(0, 0.1, 80)
    y[rows] = value
    assert set(np.flatnonzero(wrong_values(X, y[:, None], np.ones(80)))) == set(rows)


@pytest.mark.parametrize("n_rows", [30, 100, 600])
def test_the_peaks_and_regimes_of_the_benchmarks_are_no_outliers(n_rows):
    for case in PAPER + VARIED + HELD_OUT:
        X = uniform(case.bounds, n_rows, seed=1)
        assert not wrong_values(X, case.f(X)[:, None], np.ones(n_rows)).any(), case.key


@pytest.mark.parametrize("n_inputs", [2, 8])
def test_a_few_rows_beyond_a_jump_are_a_regime(n_inputs):
    X = uniform(cube(n_inputs), 100)
    y = X.sum(axis=1) + 20 * (X[:, 0] >= np.sort(X[:, 0])[-3])
    assert not wrong_values(X, y[:, None], np.ones(100)).any()


@pytest.mark.parametrize(("branches", "f"), [(None, polynomial), ("auto", smooth)])
def test_fresh_rows_just_beyond_the_data_are_not_clipped(branches, f):
    X, new = uniform(cube(3), 150, seed=1), uniform(cube(3))
    model = HPSparseGridRegressor(branches=branches).fit(X, f(X))
    assert rms_error(model, f, new) < 2e-5
    far = 4 * new - 2
    assert_array_equal(model.predict(far), model.predict(far.clip(*model.bounds_.T)))

    ranges = np.column_stack([X.min(axis=0), X.max(axis=0)])
    mean = f(stats.qmc.scale(stats.qmc.Sobol(3, rng=0).random(2**14), *ranges.T)).mean()
    assert model.mean() == pytest.approx(mean, rel=1e-4)
    assert model.integrate() == pytest.approx(mean * np.ptp(ranges, axis=1).prod(), rel=1e-4)


def test_replicates_keep_the_margin():
    X = np.tile(uniform(cube(3), 120, seed=1), (2, 1))
    y = polynomial(X) + np.random.default_rng(0).normal(0, 1e-6, len(X))
    assert rms_error(HPSparseGridRegressor().fit(X, y), polynomial, uniform(cube(3))) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_counts_the_fresh_runs_that_lie_beyond_a_few_old_ones(seed):
    runs, steps = uniform(cube(2), 25, seed=seed), np.linspace(*cube(1)[0], 10)
    X = np.column_stack([runs.repeat(10, axis=0), np.tile(steps, 25)])
    model = HPSparseGridRegressor().fit(X, polynomial(X))
    assert rms_error(model, polynomial, uniform(cube(3))) < 5 * model.error_estimate_
    assert_array_equal(model.bounds_[2], cube(1)[0])


def test_the_box_has_no_margin_where_it_guards_or_would_not_pay():
    X = uniform(cube(3), 150)
    for y, out_of_bounds in ((polynomial(X), "raise"), (np.sin(9 * X.sum(axis=1)), "clip")):
        model = HPSparseGridRegressor(out_of_bounds=out_of_bounds).fit(X, y)
        assert_array_equal(model.bounds_.T, [X.min(axis=0), X.max(axis=0)])


@pytest.mark.parametrize("of_data", [False, True])
def test_the_deviation_grows_with_the_distance_from_the_box(of_data):
    X, far = uniform(cube(2), 100), np.array([[-0.5, 0.2], [-3, 0.2], [-30, 0.2], [0.1, 0.2]])
    model = fit(kinked, cube(2), 100, out_of_bounds="clip")
    model = HPSparseGridRegressor().fit(X, kinked(X)) if of_data else model
    values, deviations = model.predict(far, return_std=True)
    assert_allclose(deviations[:3], np.abs(values - kinked(far))[:3], rtol=0.6)
    assert deviations[3] < 0.05


DESIGNS = {
    "factorial": np.array(list(itertools.product(np.linspace(0, 1, 5), repeat=3))),
    "runs": np.c_[uniform(cube(2), 6).repeat(25, axis=0), np.tile(np.linspace(0, 1, 25), 6)],
    "copies": uniform(cube(3), 40).repeat(4, axis=0) + 1e-9 * uniform(cube(3), 160),
    "near copies": uniform(cube(3), 40).repeat(4, axis=0) + 5e-3 * uniform(cube(3), 160),
}


@pytest.mark.parametrize(
    ("name", "branches"), [*((name, None) for name in DESIGNS), ("factorial", "smooth")]
)
def test_the_estimate_of_a_design_holds_between_its_rows(name, branches):
    X, few = DESIGNS[name], pytest.warns(AccuracyWarning, match="only 6 distinct places in input 0")
    with few if name == "runs" else nullcontext():
        model = pickle.loads(pickle.dumps(HPSparseGridRegressor(branches=branches).fit(X, wavy(X))))
    new = uniform(np.column_stack([X.min(axis=0), X.max(axis=0)]))
    assert 1 / 10 < rms_error(model, wavy, new) / model.error_estimate_ < 3
    deviations = model.predict(new, return_std=True)[1]
    assert np.sqrt(np.mean(deviations**2)) > rms_error(model, wavy, new) / 3


def test_copies_at_few_places_are_named():
    X = uniform(cube(4), 40).repeat(3, axis=0) + 1e-9 * uniform(cube(4), 120)
    with pytest.warns(AccuracyWarning, match="120 rows lie at only 40 distinct places"):
        HPSparseGridRegressor().fit(X, smooth(X))


@pytest.mark.parametrize("counts", [(3, 12), (3, 3, 10)])
def test_a_warp_that_fits_three_levels_exactly_does_not_vouch_for_their_gaps(counts):
    def f(X):
        return np.sqrt(0.05 + X[:, 0]) * (1 + X[:, -1]) + np.cos(3 * X[:, 1])

    X = np.array(list(itertools.product(*(np.linspace(0, 1, each) for each in counts))))
    model = HPSparseGridRegressor(branches="auto").fit(X, f(X))
    assert model.predictor_ == "branches"
    assert 1 / 5 < rms_error(model, f) / model.error_estimate_ < 5


def test_a_factorial_that_only_just_fits_a_kink_knows_its_error():
    def capped(X):
        return np.minimum(X @ [1, 0.8, 0.6], 1.3)

    assert_honest(HPSparseGridRegressor().fit(X := DESIGNS["factorial"], capped(X)), capped)


def test_one_input_at_a_time_is_named():
    def f(X):
        return np.sin(3 * X[:, 0] * X[:, 1]) * np.exp(X[:, 2])

    X = 0.5 + np.kron(np.eye(3), np.linspace(-0.5, 0.5, 15)[:, None])
    with pytest.warns(AccuracyWarning, match="one at a time"):
        assert_honest(HPSparseGridRegressor().fit(X, f(X)), f)


def test_the_columns_of_one_category_are_no_such_design():
    X = np.c_[np.eye(3)[np.arange(90) % 3], uniform(cube(1), 90)]
    assert HPSparseGridRegressor().fit(X, X @ [1, 2, 3, 4]).error_estimate_ < 1e-2


def test_statistics_warn_where_the_rows_leave_the_box_unseen():
    X = uniform(cube(3), 200)
    HPSparseGridRegressor().fit(X, smooth(X)).mean()
    X[:, 1] = X[:, 0] + 0.1 * X[:, 1]
    model = pickle.loads(pickle.dumps(HPSparseGridRegressor().fit(X, smooth(X))))
    for statistic in (model.mean, model.sobol_indices, lambda: model.quantile(0.5)):
        with pytest.warns(AccuracyWarning, match="unseen"):
            statistic()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The surrogate's error")
        model.mean([stats.uniform(0.45, 0.02), stats.uniform(0.5, 0.02), None])


@pytest.mark.parametrize("n_exact", [1, 60])
def test_true_weights_do_not_spoil_a_fit(n_exact):
    rng = np.random.default_rng(0)
    X, weights = rng.random((100, 2)), np.where(np.arange(100) < n_exact, 1e6, 1)
    y = kinked(X) + rng.normal(0, 0.01, 100) / np.sqrt(weights)
    weighted, plain = (HPSparseGridRegressor().fit(X, y, each) for each in (weights, None))
    assert rms_error(weighted, kinked) < 1.25 * rms_error(plain, kinked)


@pytest.mark.parametrize(("n_rows", "seed"), [(60, 0), (200, 1), (200, 3)])
def test_light_rows_count_where_there_are_no_others(n_rows, seed):
    def rate(X):
        return 1e9 * np.exp(-8000 / (280 + 120 * X[:, 0])) * (0.1 + 0.9 * X[:, 1]) ** 2

    X = uniform(cube(2), n_rows, seed)
    y = rate(X) * np.exp(np.random.default_rng(seed + 50).normal(0, 0.05, n_rows))
    weighted, plain = (HPSparseGridRegressor().fit(X, y, each) for each in (rate(X) ** -2, None))
    error, of_plain = (rms_error(each, rate, uniform(cube(2))) for each in (weighted, plain))
    assert error < 4 * of_plain and error < 4 * weighted.error_estimate_


def test_wrong_rows_with_next_to_no_weight_do_not_count_at_an_end_either():
    X = uniform(cube(2), 200)
    is_off, new = X[:, 0] > 0.8, uniform([(0, 0.8), (0, 1)], 1000, seed=1)
    y = kinked(X) + np.random.default_rng(0).normal(0, 0.01, 200) + 2 * is_off
    model = HPSparseGridRegressor().fit(X, y, np.where(is_off, 1e-9, 1))
    without = HPSparseGridRegressor().fit(X[~is_off], y[~is_off], bounds=cube(2))
    assert rms_error(model, kinked, new) < 2 * rms_error(without, kinked, new)


def test_weights_that_change_the_answer_are_kept():
    X = uniform(cube(1), 200)
    y, weights = np.arange(200) % 2, np.where(np.arange(200) % 2, 99, 1)
    model = HPSparseGridRegressor(q_max=0).fit(X, y, weights)
    assert model.predict([[0.5]]) == pytest.approx(0.99)


@pytest.mark.parametrize("seed", [6, 7])
def test_the_only_row_of_a_regime_in_a_corner_is_no_outlier(seed):
    X = uniform(cube(4), 100, seed)
    model = HPSparseGridRegressor().fit(X, regulated_pipe(X))
    assert len(model.outliers_) == 0
    assert rms_error(model, regulated_pipe, uniform(cube(4))) < 3 * model.error_estimate_


def test_the_estimate_counts_the_rows_that_a_tail_puts_beyond_the_box():
    for seed in range(5):
        X, fresh = np.split(np.random.default_rng(seed).gumbel(size=(50_200, 2)), [200])
        model = HPSparseGridRegressor().fit(X, X @ [1, 2])
        error = rms_error(model, lambda X: X @ [1, 2], fresh)
        assert error < model.error_estimate_ < 0.05 * np.std(X @ [1, 2])
        assert model.predict([[0, 0]], return_std=True)[1] < 0.1 * model.error_estimate_


@pytest.mark.parametrize("seed", range(4))
def test_a_switch_inflates_no_estimate_and_is_named_by_statistics(seed):
    X = uniform(cube(4), 300, seed=seed)
    X[:, 3] = X[:, 3] > 0.5
    y = X @ [1, 1, 1, 10] + np.random.default_rng(seed).normal(0, 0.02, 300)
    model = HPSparseGridRegressor().fit(X, y)
    assert model.error_estimate_ < 0.04
    with pytest.warns(AccuracyWarning, match="only two values.*categorical_features"):
        model.mean()


def test_statistics_name_a_count_that_they_spread_evenly():
    X = uniform(cube(2), 200)
    X[:, 1] = np.ceil(4 * X[:, 1])
    model = HPSparseGridRegressor().fit(X, X[:, 0] + X[:, 1] ** 2)
    with pytest.warns(AccuracyWarning, match="few whole numbers for input 1.*Discrete"):
        model.mean()
    with warnings.catch_warnings(action="error"):
        assert model.mean([None, Discrete([1, 2, 3, 4])]) == pytest.approx(8, abs=0.02)


def test_labels_in_an_array_are_pointed_out():
    with pytest.raises(ValueError, match="categorical_features"):
        HPSparseGridRegressor().fit(np.array([[0, "a"], [1, "b"]], object), [0, 1])


@pytest.mark.parametrize("light", [1e-3, 1e-6, 1e-12])
def test_rows_with_next_to_no_weight_hardly_count(light):
    def f(X):
        return np.sin(4 * X[:, :1] + [0, 1.5, 3]) + X[:, 1:] * [0, 0.5, 1]

    rng, is_off = np.random.default_rng(3), np.arange(100) < 30
    X, new = rng.random((100, 2)), rng.random((500, 2))
    Y = f(X) + rng.normal(0, 0.01, (100, 3)) + 0.5 * is_off[:, None]
    model = HPSparseGridRegressor().fit(X, Y, sample_weight=np.where(is_off, light, 1))
    assert np.sqrt(np.mean((model.predict(new) - f(new)) ** 2)) < 0.02


def test_one_row_does_not_pass_for_exact():
    model = HPSparseGridRegressor().fit([[0.3, 0.4]], [-2.0], bounds=cube(2))
    assert model.error_estimate_ >= 2 and model.predict([[0.9, 0.9]], return_std=True)[1] >= 2


@pytest.mark.parametrize("seed", [0, 1])
def test_the_deviation_grows_in_a_gap_between_the_rows(seed):
    def f(X):
        return np.sin(5 * X[:, 0]) + X[:, 1] ** 2

    rng = np.random.default_rng(seed)
    X = (X := rng.random((300, 2)))[np.abs(X[:, 0] - 0.4) > 0.22]
    model = HPSparseGridRegressor().fit(X, f(X) + rng.normal(0, 0.02, len(X)))
    values, deviations = model.predict(new := uniform([(0.35, 0.45), (0, 1)], 200), return_std=True)
    assert np.mean(np.abs(values - f(new)) < 3 * deviations) > 0.8
    assert np.median(model.predict(X, return_std=True)[1]) < 0.05


@pytest.mark.parametrize("seed", [0, 1])
def test_the_deviation_grows_away_from_a_thin_cloud_of_rows(seed):
    def f(X):
        return np.sin(3 * X[:, 0]) * np.exp(X[:, 1]) + 2 * (X[:, 2] - X[:, 0]) ** 4

    rng = np.random.default_rng(seed)
    X = 0.8 * rng.random((140, 1)) + 0.2 * rng.random((140, 3))
    new = uniform(np.column_stack([X.min(axis=0), X.max(axis=0)]), 500)
    model = HPSparseGridRegressor().fit(X, f(X))
    assert rms_error(model, f, new) < 3 * np.sqrt(np.mean(model.predict(new, True)[1] ** 2))


def _along_a_path(count):
    t = np.linspace(0, 1, count)
    return np.column_stack([t, t**2, np.sin(3 * t)])


def _on_a_plane(count):
    X = uniform(cube(2), count, seed=5)
    return np.column_stack([X, X.mean(axis=1)])


def _with_two_values(count):
    return np.where([True, False, True], X := uniform(cube(3), count, seed=5), X.round())


@pytest.mark.parametrize("rows", [_along_a_path, _on_a_plane, _with_two_values])
def test_the_deviation_grows_in_a_direction_in_which_the_rows_do_not_vary(rows):
    def f(X):
        return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + X[:, 2] ** 2

    X, alike = rows(300)[::2], rows(300)[1:-1:2]
    model = pickle.loads(pickle.dumps(HPSparseGridRegressor().fit(X, f(X))))
    new = uniform(np.column_stack([X.min(axis=0), X.max(axis=0)]), 500)
    deviation = np.sqrt(np.mean(model.predict(new, return_std=True)[1] ** 2))
    assert deviation / 3 < rms_error(model, f, new) < 3 * deviation
    assert np.median(model.predict(alike, return_std=True)[1]) < 0.01


@pytest.mark.parametrize("bounds", [None, [(-1, 1.5)] * 4])
def test_a_two_level_factorial_design_is_interpolated_linearly(bounds):
    def f(X):
        return X @ [1, 2, 3, -1]

    X = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
    model = HPSparseGridRegressor().fit(X, f(X), bounds=bounds)
    assert rms_error(model, f, uniform(cube(4), 200)) < 0.1


@pytest.mark.parametrize(("values", "asked"), [([0.1], 0.5), ([0.1, 0.101, 0.9, 0.901], 0.5)])
def test_the_deviation_grows_off_the_few_values_of_a_column(values, asked):
    X = np.column_stack([uniform(cube(2), 60), np.resize(values, 60)])
    y = X[:, 0] + X[:, 1] ** 2 + np.sin(3 * X[:, 2])
    model = HPSparseGridRegressor().fit(X, y)
    on, off = model.predict([[0.5, 0.5, values[0]], [0.5, 0.5, asked]], return_std=True)[1]
    assert on < 0.03 * y.std() and off > 0.5 * y.std()


@pytest.mark.parametrize(
    "X",
    [
        np.vstack([*(np.roll([1, 1, 0, 1, 1, 1, 0, 0, 0, 1, 0], k) for k in range(11)), [0] * 11]),
        uniform(cube(7), 16),
        np.random.default_rng(0).lognormal(size=(100, 3)),
        np.vstack([uniform([(1, 10)] * 3, 90), uniform([(1, 100)] * 3, 8, seed=1)]),
    ],
    ids=["Plackett-Burman", "few rows", "skewed", "two campaigns"],
)
def test_a_plane_is_fitted_exactly(X):
    slopes = np.linspace(1, 2, (X := X[:, :7]).shape[1])
    model = HPSparseGridRegressor().fit(X, 3 + X @ slopes)
    new = uniform(np.column_stack([X.min(axis=0), X.max(axis=0)]), 100)
    np.testing.assert_allclose(model.predict(new), 3 + new @ slopes, rtol=1e-4)


@pytest.mark.parametrize("n_rows", [45, 60])
def test_a_plane_in_about_as_many_columns_as_rows_is_as_good_as_a_ridge_regression(n_rows):
    X, new, slopes = uniform(cube(50), n_rows), uniform(cube(50), 500, 3), np.linspace(1, 2, 50)
    model = HPSparseGridRegressor().fit(X, X @ slopes, bounds=cube(50))
    error, peer = (
        np.sqrt(np.mean((each.predict(new) - new @ slopes) ** 2))
        for each in (model, RidgeCV().fit(X, X @ slopes))
    )
    assert error < 1.2 * peer and error / 3 < model.error_estimate_ < 3 * peer


def test_a_quadratic_is_interpolated_between_uneven_levels():
    def f(X):
        return 4 * (X[:, 0] - 0.5) ** 2 + X[:, 0] * X[:, 1] - X[:, 2] + 2 * (X[:, 3] - 0.5) ** 2

    X = np.array(list(itertools.product([0, 0.1, 0.3, 1], repeat=4)))
    assert rms_error(HPSparseGridRegressor().fit(X, f(X)), f) < 1e-3


def test_a_given_breakpoint_bends_a_column_of_three_values():
    def f(X):
        return np.abs(X[:, 0] - 0.3) + X[:, 1]

    X = np.column_stack([np.resize([0, 0.3, 1], 60), uniform(cube(1), 60)])
    model = HPSparseGridRegressor(breakpoints=[0.3, None]).fit(X, f(X))
    assert rms_error(model, f, uniform([(0, 1), (0.1, 0.9)], 200)) < 1e-3


def test_rows_that_given_bounds_would_clip_draw_a_warning():
    X = uniform(cube(2), 50)
    HPSparseGridRegressor().fit(X, X.sum(axis=1), bounds=[(0.005, 0.995)] * 2)
    with pytest.warns(match="lie outside bounds. They are moved onto its border"):
        HPSparseGridRegressor().fit(X, X.sum(axis=1), bounds=[(0.25, 0.75)] * 2)


def test_one_row_gives_a_label_its_offset():
    rng, labels = np.random.default_rng(0), np.append(np.arange(99) % 3, 3)
    X = np.column_stack([rng.random(100), labels])
    y = np.sin(3 * X[:, 0]) + np.array([0, 0.5, -0.3, 6])[labels] + rng.normal(0, 0.03, 100)
    model = HPSparseGridRegressor(categorical_features=[1]).fit(X, y)
    assert model.predict([[0.5, 3]]) == pytest.approx(np.sin(1.5) + 6, abs=0.15)


@pytest.mark.parametrize(("n_levels", "n_inputs"), [(3, 1), (5, 1), (2, 2), (2, 3), (3, 2)])
@pytest.mark.parametrize("scatter", [1e-5, 1e-3])
def test_a_design_that_was_logged_with_scatter_is_fitted_as_the_exact_one(
    n_levels, n_inputs, scatter
):
    rng, settings = np.random.default_rng(0), np.linspace(0, 1, n_levels)
    X = np.repeat(list(itertools.product(settings, repeat=n_inputs)), 30, axis=0)
    y = np.sin(3 * X).prod(axis=1) + X.prod(axis=1) / 4 + rng.normal(0, 0.003, len(X))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The .* rows lie at only")
        exact = HPSparseGridRegressor().fit(X, y)
        logged = HPSparseGridRegressor().fit(X + rng.normal(0, scatter, X.shape), y)
    between = rng.random((200, n_inputs))
    assert logged.score(X, y) > 0.99
    assert_allclose(logged.predict(between), exact.predict(between), atol=0.05)


@given(st.integers(0, 1000), st.integers(10, 500), st.sampled_from([0.1, 1, 3]))
def test_a_drawn_column_has_no_set_points(seed, n_rows, skew):
    column = np.random.default_rng(seed).lognormal(0, skew, n_rows + 20)
    assert_array_equal(number_settings(column), number_values(column))


@pytest.mark.parametrize(("mean", "n_rows"), [(1, 200), (3, 60), (3, 200)])
def test_ties_in_the_tail_of_a_count_do_not_hide_the_cost_of_clipping(mean, n_rows):
    for seed in range(8):
        X = np.random.default_rng(seed).poisson(mean, (n_rows + 4000, 3))
        y = X @ [2, -1, 0.5]
        model = HPSparseGridRegressor().fit(X[:n_rows], y[:n_rows])
        assert np.std(model.predict(X[n_rows:]) - y[n_rows:]) < 10 * model.error_estimate_


def test_rounded_copies_of_the_rows_leave_the_margin():
    X = uniform(cube(3), 80)
    both = np.vstack([X, X.astype(np.float32)])
    alone, doubled = (HPSparseGridRegressor().fit(rows, rows @ [2, -1, 0.5]) for rows in (X, both))
    assert_allclose(doubled.bounds_, alone.bounds_, atol=1e-6)
    assert (alone.bounds_[:, 0] < X.min(axis=0)).all()


def test_a_rare_switch_stays_rare_among_the_points_that_judge_a_fit():
    X = np.column_stack([uniform(cube(3), 200), np.arange(200) < 6])
    assert points_like(X, [])[:, 3].mean() == pytest.approx(0.03, abs=0.005)


def test_near_copies_are_found_among_many_rows():
    rng = np.random.default_rng(0)
    X = rng.random((60, 3)).repeat(150, axis=0) + rng.normal(0, 1e-3, (9000, 3))
    validation = plan_validation(Box.without_breakpoints(X.min(axis=0), X.max(axis=0)), X, 0)
    assert validation.copies == 150 and len(validation.folds) == 4
    for fold in validation.folds:
        assert set(np.bincount(fold // 150)) == {0, 150}


def test_the_estimate_of_many_rows_counts_the_strip_beside_a_jump():
    def f(X):
        return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + 5 * (X.sum(axis=1) > 1.4)

    X = uniform(cube(2), 3000, seed=1)
    model = HPSparseGridRegressor().fit(X, f(X) + np.random.default_rng(0).normal(0, 0.02, 3000))
    assert 0.5 < rms_error(model, f) / model.error_estimate_ < 2
