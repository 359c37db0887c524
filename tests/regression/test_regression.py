"""HPSparseGridRegressor on rows of data."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import qmc
from sklearn.datasets import load_diabetes, make_friedman1
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import PolynomialFeatures
from support import STRATEGIES, cube, naive_predict, rms_error, uniform

from skhpgsg import HPSparseGridRegressor
from skhpgsg._regression.ripples import ripple_levels
from skhpgsg.problems import f0, f1, f2, f3


def noisy(f, n_inputs, n_rows, noise=0.05):
    X = uniform(cube(n_inputs), n_rows, seed=1)
    y = f(X)
    return X, y + noise * y.std(axis=0) * np.random.default_rng(2).standard_normal(y.shape)


def friedman(X):
    a, b, c, d, e = X[:, :5].T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


@pytest.mark.parametrize(
    ("f", "n_inputs", "limit"),
    [(f0, 2, 0.04), (f1, 2, 0.013), (f2, 5, 0.03), (f1, 10, 0.035), (friedman, 10, 0.01)],
)
def test_accuracy_and_its_estimate_on_noisy_rows(f, n_inputs, limit):
    X, y = noisy(f, n_inputs, 5000)
    model = HPSparseGridRegressor().fit(X, y)
    error, deviation = rms_error(model, f), f(X).std()
    assert error < limit * deviation
    assert model.error_estimate_ == pytest.approx(np.hypot(error, 0.05 * deviation), rel=0.15)


def test_without_noise_the_error_keeps_falling():
    def error(n_rows, seed):
        X = uniform(cube(2), n_rows, seed)
        return rms_error(HPSparseGridRegressor().fit(X, f1(X)), f1)

    errors = [stats.gmean([error(n, seed) for seed in (1, 2, 3)]) for n in (100, 500, 2500)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


def test_diabetes():
    assert cross_val_score(HPSparseGridRegressor(), *load_diabetes(return_X_y=True)).mean() > 0.45


def test_a_polynomial_is_recovered_with_its_moments():
    def f(X):
        return 2 + X[:, 0] ** 3 - X[:, 1] * X[:, 2] ** 2

    model = HPSparseGridRegressor().fit(*noisy(f, 3, 400, 0), bounds=cube(3))
    assert rms_error(model, f) < 1e-6
    assert model.mean() == pytest.approx(2 + 1 / 4 - 1 / 6, abs=1e-6)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_result_is_an_ordinary_grid(strategy):
    X, y = noisy(lambda X: np.column_stack([f3(X), 1e9 * f1(X)]), 2, 600, 0.01)
    model = HPSparseGridRegressor(strategy=strategy, breakpoints=[None, 0.4]).fit(X, y)
    terms = np.hstack([model.knots_, model.degrees_])
    assert len(np.unique(terms, axis=0)) == len(terms)
    assert_allclose(model.predict(X) / [1, 1e9], naive_predict(model, X) / [1, 1e9], atol=1e-9)
    assert model.degrees_.max() <= {"linear": 1, "quadratic": 2}.get(strategy, 6)
    assert model.score(X, y) > 0.9


@pytest.mark.slow
def test_each_parameter_has_its_effect():
    X, y = noisy(f1, 2, 800, 0.002)

    def fitted(**parameters):
        return HPSparseGridRegressor(**parameters).fit(X, y)

    def n_hats(model):
        return ((model.degrees_ == 1) & (model.levels_ > 1)).sum()

    default = fitted()
    assert (
        fitted(p_max=2, strategy="highest").degrees_.max()
        == 2
        < fitted(strategy="highest").degrees_.max()
    )
    ridge = noisy(f0, 2, 2000)
    assert n_hats(HPSparseGridRegressor().fit(*ridge)) > 0
    assert n_hats(HPSparseGridRegressor(strategy="highest").fit(*ridge)) == 0
    assert (
        n_hats(fitted(strategy="kink", w_kink=0.05))
        > 0
        == n_hats(fitted(strategy="kink", w_kink=1e9))
    )
    assert fitted(q_max=3).levels_.sum(axis=1).max() == 3
    assert len(fitted(w_max=0.02).knots_) < len(default.knots_) / 2
    assert fitted(alpha=100).predict(X).std() < 0.8 * fitted(alpha=1e-3).predict(X).std()
    small = fitted(max_knots=20)
    assert len(small.knots_) <= 20 and small.stop_reason_ == "max_knots" and default.converged_
    assert rms_error(fitted(breakpoints=[0.51, 0.51]), f1) < rms_error(default, f1) / 1.5


def test_alpha_is_the_ridge_penalty_of_a_linear_term():
    x = np.linspace(-1, 1, 101)
    model = HPSparseGridRegressor(alpha=10, q_max=1, max_knots=3).fit(x[:, None], 3 * x)
    assert model.predict([[1]]) == pytest.approx(3 * (x @ x) / (x @ x + 10), rel=0.05)


@settings(max_examples=8)
@given(st.integers(0, 99))
def test_integer_weights_equal_repeated_rows_in_any_order(seed):
    rng = np.random.default_rng(seed)
    X, y = make_friedman1(40, 5, noise=0.5, random_state=seed)
    weights = rng.integers(0, 4, 40)
    rows = rng.permutation(np.repeat(np.arange(40), weights))
    weighted = HPSparseGridRegressor().fit(X, y, sample_weight=weights)
    assert_array_equal(
        weighted.predict(X), HPSparseGridRegressor().fit(X[rows], y[rows]).predict(X)
    )


def test_weights_are_relative_and_light_rows_hardly_count():
    X, y = noisy(f1, 2, 400, 0)
    weights = np.where(np.arange(400) < 80, 1e-9, 1)
    y[:80] += 5
    for scale in (1e-6, 1e6):
        assert rms_error(HPSparseGridRegressor().fit(X, y, scale * weights), f1) < 0.01


def bent(X):
    return np.sin(3 * X[:, 0]) + np.abs(X[:, 1] - 0.4) * X[:, 0]


DESIGNS = {
    "correlated": (lambda rng, n: rng.random((n, 1)) + 0.01 * rng.normal(size=(n, 3)), bent, 500),
    "two clusters": (
        lambda rng, n: 5 * rng.integers(2, size=(n, 1)) + rng.random((n, 3)),
        bent,
        500,
    ),
    "skewed": (
        lambda rng, n: rng.lognormal(0, 2, (n, 3)),
        lambda X: np.log(X[:, 0]) + np.tanh(X[:, 1]),
        500,
    ),
    "binary and constant": (
        lambda rng, n: np.c_[rng.integers(2, size=(n, 2)), np.ones(n), rng.random(n)],
        lambda X: (X[:, 0] != X[:, 1]) + X[:, 3],
        200,
    ),
    "duplicates": (lambda rng, n: rng.random((n // 5, 3)).repeat(5, axis=0), bent, 600),
    "more inputs than rows": (
        lambda rng, n: rng.random((n, 200)),
        lambda X: 3 * X[:, 0] - 2 * X[:, 7],
        60,
    ),
    "a pure interaction": (
        lambda rng, n: rng.uniform(-1, 1, (n, 100)),
        lambda X: X[:, 7] * X[:, 50],
        600,
    ),
}


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("name", DESIGNS)
def test_awkward_designs_give_sensible_models(name, noise):
    draw, f, n_rows = DESIGNS[name]
    rng = np.random.default_rng(0)
    X, unseen = draw(rng, n_rows), draw(rng, 2000)
    y = f(X) + noise * f(X).std() * rng.normal(size=n_rows)
    model = HPSparseGridRegressor().fit(X, y)
    assert model.score(unseen, f(unseen)) > 0.98
    anywhere = model.predict(uniform(np.transpose([X.min(axis=0), X.max(axis=0)])))
    assert y.min() - np.ptp(y) < anywhere.min() and anywhere.max() < y.max() + np.ptp(y)


def test_outliers_in_x_do_not_cost_the_rest_its_resolution():
    X, y = noisy(bent, 3, 500)
    X[0] = 100
    assert rms_error(HPSparseGridRegressor().fit(X, y), bent, uniform(cube(3))) < 0.02
    X[0] = 1e9
    with pytest.warns(UserWarning, match="1 row.*left out"):
        assert rms_error(HPSparseGridRegressor().fit(X, y), bent, uniform(cube(3))) < 0.02


def test_a_constant_is_exact_and_pure_noise_stays_flat():
    X = uniform(cube(5), 300)
    assert_array_equal(HPSparseGridRegressor().fit(X, np.full(300, 192.53)).predict(X), 192.53)
    noise = np.random.default_rng(3).normal(size=300)
    assert HPSparseGridRegressor().fit(X, noise).predict(X).std() < 0.25


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({"alpha": -1}, {}, "alpha"),
        ({"max_knots": 0}, {}, "max_knots"),
        ({"breakpoints": "auto"}, {}, "Give the known breakpoints"),
        ({"breakpoints": [2, None]}, {}, "strictly inside"),
        ({"w_max": [1, 2]}, {}, "2 entries for 1 outputs"),
        ({}, {"sample_weight": -np.ones(20)}, "negative"),
        ({}, {"bounds": cube(3)}, "3 pairs"),
        ({"out_of_bounds": "raise"}, {"bounds": [(0, 0.5)] * 2}, "outside bounds"),
    ],
)
def test_refusals(parameters, arguments, message):
    with pytest.raises(ValueError, match=message):
        HPSparseGridRegressor(**parameters).fit(*noisy(f1, 2, 20), **arguments)


def test_repeated_rows_of_discrete_data_are_observations():
    corners = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], 100, axis=0)
    assert (
        HPSparseGridRegressor().fit(corners, corners @ [2, 1]).score(corners, corners @ [2, 1])
        > 0.9999
    )
    rng = np.random.default_rng(0)
    for n_values in (3, 40):
        X = rng.integers(n_values, size=(5000, 1))
        chances = 0.3 + 0.4 * X[:, 0] / X.max()
        model = HPSparseGridRegressor().fit(X, rng.random(5000) < chances)
        assert_allclose(model.predict(X), chances, atol=0.05)


def test_q_max_of_zero_leaves_the_mean():
    X, y = noisy(f1, 2, 50)
    assert_allclose(HPSparseGridRegressor(q_max=0).fit(X, y).predict(X), y.mean())


def test_a_noisy_output_does_not_spoil_an_exact_one():
    def f(X):
        return np.column_stack([np.abs(X[:, 0] - X[:, 1]), np.exp(X[:, 0]) * np.sin(2 * X[:, 1])])

    X, new = uniform(cube(2), 300, seed=1), qmc.Sobol(2, rng=0).random(2**14)
    Y = f(X) + np.random.default_rng(0).normal(0, [0.3, 0], (300, 2))
    model = pickle.loads(pickle.dumps(HPSparseGridRegressor().fit(X, Y, bounds=cube(2))))
    alone = HPSparseGridRegressor().fit(X, Y[:, 1], bounds=cube(2))
    values, deviations = model.predict(new, return_std=True)
    assert_allclose(values[:, 1], alone.predict(new), atol=1e-9)
    assert_allclose(deviations[:, 1].mean(), alone.predict(new, True)[1].mean(), rtol=0.5)
    assert 0.2 < deviations[:, 0].mean() < 0.4 and rms_error(model, f, new)[0] < 0.15
    assert_allclose(model.variance(), values.var(axis=0), rtol=1e-3)


@pytest.mark.parametrize("periods", [5.5, 11.5, 16, 24])
def test_a_ripple_is_found_though_no_coarse_term_sees_it(periods):
    rng = np.random.default_rng(0)
    X = rng.random((2000, 3))
    y = np.sin(2 * np.pi * periods * X[:, 0] + 1) + X[:, 1] * X[:, 2]
    model = HPSparseGridRegressor().fit(X[:1000], y[:1000] + rng.normal(0, 0.05, 1000))
    assert np.std(model.predict(X[1000:]) - y[1000:]) < 0.1


@given(st.integers(0, 100), st.sampled_from([0, 3]), st.sampled_from([1, 3]))
def test_skewed_and_uneven_noise_is_no_ripple(seed, unevenness, crowding):
    rng = np.random.default_rng(seed)
    shares = rng.random((3, 2000)) ** crowding
    noise = (rng.exponential(size=(1, 2000)) - 1) * np.exp(unevenness * shares[0])
    assert not ripple_levels(2 * shares - 1, noise, np.full(3, 20)).any()


def _factorial(n_inputs, levels=(-1.0, 1.0)):
    return np.array(list(itertools.product(levels, repeat=n_inputs)))


_DESIGNS = {
    "four runs": (_factorial(2), 1),
    "three rows": (_factorial(1, (-1.0, 0, 1)), 1),
    "five rows": (_factorial(1, np.linspace(-1, 1, 5)), 2),
    "central composite": (np.vstack([_factorial(3), *(c * np.eye(3) for c in (-1.7, 0, 1.7))]), 2),
    "Box-Behnken": (np.array([x for x in _factorial(4, (-1.0, 0, 1)) if x @ x in (0, 2)]), 2),
    "drawn": (np.random.default_rng(0).uniform(-1, 1, (30, 4)), 2),
}


@pytest.mark.parametrize("name", _DESIGNS)
@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_small_design_is_fitted_as_well_as_by_its_response_surface(name, noise):
    (X, degree), rng = _DESIGNS[name], np.random.default_rng(1)
    terms, new = PolynomialFeatures(degree).fit(X), rng.uniform(-1, 1, (500, X.shape[1]))
    coefficients = rng.normal(size=terms.n_output_features_)
    y = terms.transform(X) @ coefficients + rng.normal(0, noise, len(X))
    truth = terms.transform(new) @ coefficients
    peer = terms.transform(new) @ np.linalg.lstsq(terms.transform(X), y)[0]
    model = HPSparseGridRegressor().fit(X, y, bounds=[(-1.7, 1.7)] * X.shape[1])
    assert np.std(model.predict(new) - truth) < 1.5 * np.std(peer - truth) + 1e-4


def test_a_few_rows_that_a_quadratic_fits_by_symmetry_vouch_for_little():
    X, new = _factorial(2, (-1.0, 0, 1)), np.random.default_rng(0).uniform(-1, 1, (500, 2))
    model = HPSparseGridRegressor().fit(X, np.abs(X).sum(axis=1) + X.prod(axis=1))
    misses = model.predict(new) - np.abs(new).sum(axis=1) - new.prod(axis=1)
    assert np.sqrt(np.mean(misses**2)) < 3 * model.error_estimate_
