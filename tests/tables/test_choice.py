"""The Regressor's choice between the grid and the branch model."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.utils.estimator_checks import check_estimator
from support import cube, rms_error, uniform

from skhpgsg import HPSparseGridRegressor
from skhpgsg.problems import f3


def oblique(X):
    return np.abs(X @ [1, 0.7, 0.5] - 1)


def noisy_rows(f, n_inputs, count, noise=0.05):
    X = uniform(cube(n_inputs), count, seed=2)
    return X, f(X) + noise * f(X).std() * np.random.default_rng(3).normal(size=count)


@pytest.mark.slow
def test_branches_win_a_noisy_oblique_kink_and_learn_the_noise():
    (X, y), new = noisy_rows(oblique, 3, 250), uniform(cube(3), 1000)
    model = HPSparseGridRegressor(branches="auto").fit(X, y)
    grid, noise = HPSparseGridRegressor().fit(X, y), np.std(y - oblique(X))
    assert model.predictor_ == "branches" and len(np.unique(model.predict_regime(new))) == 2
    assert rms_error(model, oblique) < 0.4 * rms_error(grid, oblique)
    values, deviations = pickle.loads(pickle.dumps(model)).predict(new, return_std=True)
    assert_array_equal(values, model.predict(new))
    assert np.median(deviations) == pytest.approx(noise, rel=0.25)
    assert model.error_estimate_ == pytest.approx(noise, rel=0.3)


def test_regimes_that_part_random_counts_mostly_do_not_answer():
    def rate(X):
        return 5 * np.maximum(X[:, 0] + X[:, 1] - 1, 0)

    ratios = []
    for seed in range(3):
        X = uniform(cube(3), 60, seed)
        y = np.random.default_rng(seed).poisson(rate(X))
        model, grid = (HPSparseGridRegressor(branches=each).fit(X, y) for each in ("auto", None))
        ratios.append(rms_error(model, rate) / rms_error(grid, rate))
    assert np.median(ratios) < 1.2


def test_branches_interpolate_a_design_whose_inputs_hardly_interact():
    def f(X):
        return 4 * (X[:, 0] - 0.5) ** 2 + X[:, 0] * X[:, 1] - X[:, 2] + 2 * (X[:, 3] - 0.5) ** 2

    X = np.array(list(itertools.product(np.linspace(0, 1, 4), repeat=4)))
    model = HPSparseGridRegressor(branches="smooth").fit(X, f(X))
    assert rms_error(model, f) < 0.08 * f(X).std()


def test_the_grid_that_wins_is_the_plain_regressors():
    X, y = noisy_rows(f3, 2, 600)
    model = HPSparseGridRegressor(branches="smooth").fit(X, y)
    assert model.predictor_ == "grid"
    assert_array_equal(model.predict(X), HPSparseGridRegressor().fit(X, y).predict(X))


def test_light_rows_count_for_little():
    X, y = noisy_rows(oblique, 3, 150, noise=0.005)
    weights = np.where(np.arange(150) % 3, 1, 1e-4)
    y += (weights < 1) * np.random.default_rng(0).normal(0, 0.15, 150)
    model = HPSparseGridRegressor(branches="auto").fit(X, y, sample_weight=weights)
    assert rms_error(model, oblique) < 3e-3


@pytest.mark.slow
def test_scikit_learns_checks():
    check_estimator(HPSparseGridRegressor(branches="smooth"))  # the search for kinks takes minutes


@pytest.mark.parametrize("count", [14, 28])
def test_a_small_table_gets_the_branch_model(count):
    def smooth(X):
        return np.exp(X[:, 0]) * np.sin(2 * X[:, 1] + 1)

    X = uniform(cube(2), count, seed=1)
    model, grid = (
        HPSparseGridRegressor(branches=each).fit(X, smooth(X), bounds=cube(2))
        for each in ("auto", None)
    )
    assert rms_error(model, smooth) < 0.3 * rms_error(grid, smooth)
    assert rms_error(model, smooth) < 5 * model.error_estimate_
