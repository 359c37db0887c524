"""Values that f takes at many points come back exactly, with their share of the box."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import Recorder, cube, fit, naive_predict, rms_error, uniform

from skhpgsg import HPSparseGridInterpolator, HPSparseGridRegressor
from skhpgsg._core.jit import frozen
from skhpgsg._plateaus.lookup import Lookup, kd_tree, snap


def flow(X):
    return np.minimum(np.maximum(X[:, 0] - 2.3, 0) * np.sqrt(X[:, 0]), X[:, 1])


def inverter(X):
    return np.minimum(X[:, 0] * (1 - 0.004 * X[:, 1]), 5)


def dead_band(X):
    signal = X[:, 0] - X[:, 1]
    return signal - np.clip(signal, -0.2, 0.3)


INVERTER = [(0, 8), (0, 50)]
# The function, its box, the level, and the exact probabilities below and above that.
CASES = {
    "floor": (flow, [(1, 5), (3, 4)], 0, 0, 0.675),
    "ceiling": (inverter, INVERTER, 5, -5 / 8 * np.log(0.8) / 0.2, 0),
    "interior": (dead_band, cube(2), 0, 0.8**2 / 2, 0.7**2 / 2),
}


@pytest.mark.filterwarnings("ignore:.*too few samples")
@pytest.mark.parametrize("of_data", [False, True])
@pytest.mark.parametrize("branches", [None, "auto"])
@pytest.mark.parametrize("name", CASES)
def test_a_plateau_has_its_level_and_its_mass(name, branches, of_data):
    f, bounds, level, below, above = CASES[name]
    if of_data:
        X = uniform(bounds, 100 if branches else 400, seed=2)
        model = HPSparseGridRegressor(branches=branches).fit(X, f(X), bounds=bounds)
    else:
        model = fit(recorder := Recorder(f), bounds, 60 if branches else 400, branches=branches)
        X = recorder.points
    model = pickle.loads(pickle.dumps(model))
    assert_array_equal(model.predict(X[f(X) == level]), level)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*moves between")
        found = [model.probability(below=level), model.probability(above=level)]
        assert model.quantile((below + 1 - above) / 2) == level
    assert found == pytest.approx([below, above], abs=0.005 if branches else 0.035)
    assert (found[0] == 0, found[1] == 0) == (below == 0, above == 0)
    new = uniform(bounds, 500)
    assert not model.gradient(new[model.predict(new) == level]).any()


@settings(max_examples=10)
@given(st.floats(2, 6), st.sampled_from(["linear", "log"]))
def test_each_output_keeps_its_own_levels_to_the_bit_and_its_knots(level, scale):
    def f(X):
        power = 1 + X[:, 0] * (1 - 0.004 * X[:, 1])
        return np.column_stack([np.minimum(power, level), power, np.clip(power, level, level + 1)])

    model, X = fit(f, INVERTER, 300, output_scale=scale), uniform(INVERTER, 2000)
    values = model.predict(X)
    assert values[:, 0].max() == level == values[:, 2].min() and values[:, 2].max() == level + 1
    assert np.mean((values == level) != (f(X) == level), axis=0).max() < 0.03
    assert_allclose(model.predict(model.knots_), model.values_, rtol=1e-12)


def test_the_moments_of_a_grid_are_those_of_what_it_predicts():
    model = fit(lambda X: np.maximum(X.sum(axis=1) - 1.2, 0) ** 1.5, cube(2), 30)
    middles = (np.arange(300) + 0.5) / 300
    X = np.array(list(itertools.product(middles, middles)))
    values = model.predict(X)
    assert abs((naive_predict(model, X[::7]) - values[::7]).mean()) > 1e-4
    assert [model.mean(), model.variance()] == pytest.approx([values.mean(), values.var()], 2e-4)


def test_the_slope_stands_on_an_edge_that_is_all_of_one_value():
    model = fit(lambda X: X[:, 0] * np.exp(X[:, 1]), cube(2), 200)
    assert_allclose(model.gradient([[0, 0.3]]), [[np.exp(0.3), 0]], atol=1e-5)


def test_a_switch_that_is_off_gives_exactly_nothing():
    X = uniform(cube(3), 600)
    X[:, 0] = X[:, 0] > 0.4
    y = X[:, 0] * np.sin(5 * X[:, 1] + X[:, 2])
    model = HPSparseGridRegressor().fit(X[:300], y[:300])
    assert np.mean(model.predict(X[300:][X[300:, 0] == 0]) == 0) > 0.97


@pytest.mark.parametrize(
    "f",
    [
        lambda X: (X[:, 0] - 0.45) ** 2,  # the least value repeats along inputs that do not matter
        lambda X: ((X[:, :2] - 0.5) ** 2).sum(axis=1),  # and by symmetry
        lambda X: X[:, 0] * X[:, 1] + X[:, 2],
    ],
)
def test_equal_values_on_a_lattice_are_no_plateau(f):
    X = np.array(list(itertools.product(np.arange(6) / 5, repeat=3)))
    model = HPSparseGridRegressor().fit(X, f(X).round(12))
    assert rms_error(model, f) < 1e-6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("n_levels", "n_inputs"), [(21, 3), (21, 2), (13, 3), (30, 2)])
def test_rows_that_tie_around_an_optimum_do_not_cut_it_off(seed, n_levels, n_inputs):
    centre = np.full((1, n_inputs), n_levels // 2)
    model = HPSparseGridInterpolator(vectorized=True, random_state=seed)
    model.fit(lambda X: ((X - centre) ** 2).sum(axis=1), [range(n_levels)] * n_inputs)
    assert model.predict(centre) == pytest.approx(0, abs=0.5)


def test_a_table_without_the_centre_of_a_bowl_does_not_cut_it_off():
    X = np.array([x for x in itertools.product(range(-4, 5), repeat=2) if any(x)], float)
    assert HPSparseGridRegressor().fit(X, (X**2).sum(axis=1)).predict([[0, 0]]) < 0.01


def test_rounded_values_are_no_stairs():
    X = uniform(cube(1), 500)
    model = HPSparseGridRegressor().fit(X, (3 * X[:, 0]).round(1))
    assert np.mean(model.gradient(X) == 0) < 0.1


def test_noisy_rows_that_are_cut_off_at_zero_keep_their_mean():
    rng, X = np.random.default_rng(0), uniform(cube(2), 3000)
    model = HPSparseGridRegressor().fit(X, np.maximum(X[:, 0] - 0.5 + rng.normal(0, 0.2, 3000), 0))
    new = uniform(cube(2), 200, seed=1)
    means = np.maximum(new[:, [0]] - 0.5 + rng.normal(0, 0.2, 10_000), 0).mean(axis=1)
    assert model.predict(X).min() == 0 and np.abs(model.predict(new) - means).max() < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_random_counts_are_no_stairs(seed):
    X, new = uniform(cube(3), 1000, seed), uniform(cube(3), 1000, seed=9)
    rates, wanted = (4 * np.exp(each[:, 0] * each[:, 1]) for each in (X, new))
    model = HPSparseGridRegressor().fit(X, np.random.default_rng(seed).poisson(rates))
    assert np.isin(model.predict(new), range(20)).mean() < 0.02
    assert np.std(model.predict(new) - wanted) < 0.25 * wanted.std()


@pytest.mark.parametrize(("place", "left"), [(0.3, 0), (0.55, -1)])
def test_with_branches_the_gradient_at_a_breakpoint_is_from_the_right(place, left):
    def f(X):
        return np.maximum(X[:, 0] - place, left * (X[:, 0] - place)) * np.exp(X[:, 1])

    X, heights = uniform(cube(2), 70), np.linspace(0.1, 0.9, 9)
    model = HPSparseGridRegressor(branches="auto", breakpoints=[place, None]).fit(X, f(X))
    slopes = model.gradient(np.column_stack([np.full(9, place), heights]))
    assert model.predictor_ == "branches"
    assert_allclose(slopes, np.column_stack([np.exp(heights), np.zeros(9)]), atol=5e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 3))
def test_the_lookup_agrees_with_a_search_of_all_rows(seed, n_rows, n_inputs):
    rng = np.random.default_rng(seed)
    rows = np.unique(rng.integers(9, size=(n_rows, n_inputs)) / 8, axis=0)  # many distances tie
    X, values = rng.integers(17, size=(200, n_inputs)) / 16, rng.uniform(-1, 1, (200, 1))
    members, (order, splits) = rng.random((len(rows), 1)) < 0.7, kd_tree(rows)
    squares = ((X[:, None] - rows) ** 2).sum(axis=2)
    weights = (squares <= np.sort(squares)[:, :4][:, -1:]) / (squares + 1e-100)
    shares = weights @ members / weights.sum(axis=1, keepdims=True)
    expected = np.where(abs(values) <= 0.1 + 0.8 * np.maximum(2 * shares - 1, 0), 0, values)
    lookup = Lookup(
        frozen([0], np.int64), frozen([[0, 0, 0.1, 0.9]]), frozen([[0, 1, 1]] * n_inputs),
        frozen(rows[order]), frozen(splits, np.int64), frozen(members[order], bool),
    )  # fmt: skip
    snap(lookup, frozen(X), values, np.empty((0, 0), bool))
    assert_array_equal(values, expected)


@pytest.mark.parametrize("of_data", [False, True])
def test_both_values_of_a_flag_are_exact(of_data):
    def flag(X):
        return 1.0 * (X[:, 0] + 0.5 * X[:, 1] > 1)

    X = uniform(cube(2), 80)
    model = HPSparseGridRegressor(branches="auto", max_evals=60, w_max=0, vectorized=True)
    model.fit(*((X, flag(X)) if of_data else (flag, cube(2))))
    assert np.isin(model.predict(uniform(cube(2), seed=1)), [0, 1]).mean() > 0.95
    assert model.probability(above=0) == pytest.approx(1 / 4, abs=0.04)
