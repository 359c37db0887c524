"""The expected size of the error, against true errors and against ridge regression's formula."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import cube, fit, uniform

from skhpgsg import HPSparseGridRegressor
from skhpgsg._core.box import Box
from skhpgsg._estimator.parameters import check_settings
from skhpgsg._grid import tree
from skhpgsg._grid.deviation import Deviation
from skhpgsg._grid.frontier import missing_knots
from skhpgsg._grid.interpolant import Interpolant
from skhpgsg._regression.growth import grow
from skhpgsg._regression.sample import Sample
from skhpgsg.problems import f0, f1


def valve(X):
    return np.minimum(X[:, 0] + X[:, 1], 1.4) * np.exp(X[:, 2] / 2)


def interpolated(f, bounds, calls, seed=0, **parameters):
    model = fit(f, bounds, calls, random_state=seed, **parameters)
    grid, points = model._interpolant, uniform(bounds, 12, seed=1 + seed)
    errors = f(points).reshape(12, -1) - grid.predict(points)
    return Deviation(grid, np.atleast_1d(model.error_estimate_), points, errors)


def regressed(X, y, weights=None, alpha=None, **parameters):
    box = Box.without_breakpoints(np.zeros(X.shape[1]), np.ones(X.shape[1]))
    weights = np.ones(len(X)) if weights is None else weights
    sample = Sample.from_rows(box, X, y.reshape(len(X), -1), weights)
    settings = check_settings(HPSparseGridRegressor(**parameters))
    return grow(box, sample, settings, alpha, None).deviation


@given(st.lists(st.lists(st.integers(-4, 4), min_size=3, max_size=3), max_size=12))
def test_missing_knots_are_the_children_that_the_grid_lacks(quarters):
    def children(x):
        step = {0: 1, 1: 1 / 2, 1 / 2: 1 / 4}.get(abs(x), 1 / 8)
        return [each for each in (x - step, x + step) if abs(each) <= 1]

    knots = np.unique([[0, 0, 0], *quarters], axis=0) / 4
    levels = np.select([knots == 0, np.abs(knots) == 1, np.abs(knots) == 0.5], [0, 1, 2], 3)
    factors = tree.factor_holding(np.arange(3), levels, knots) * (levels > 0)
    factors = np.take_along_axis(factors, np.argsort(factors == 0, axis=1, kind="stable"), axis=1)
    box = Box.without_breakpoints(-np.ones(3), np.ones(3))
    grid = Interpolant(box, factors, np.int8(factors != 0), np.ones((len(knots), 1)))
    expected = {
        (*knot[:axis], child, *knot[axis + 1 :])
        for knot in knots
        for axis in range(3)
        for child in children(knot[axis])
    } - set(map(tuple, knots))
    assert sorted(map(tuple, tree.coordinates(missing_knots(grid)[0], 3))) == sorted(expected)


@pytest.mark.parametrize(("f", "n_inputs"), [(f0, 2), (valve, 3), (f1, 10)])
@pytest.mark.parametrize("known", ["errors", "estimate", "nothing"])
def test_an_interpolant_says_how_large_its_error_is(f, n_inputs, known):
    X, covers, ratios = uniform(cube(n_inputs)), [], []
    for seed in range(5):  # one of a dozen probes may land on a kink, and then dominates
        deviation = interpolated(f, cube(n_inputs), 400, seed)
        if known != "errors":
            estimate = deviation.error_estimate if known == "estimate" else np.nan
            deviation = Deviation.from_estimate(deviation.grid, estimate, of_data=False)
        errors, sizes = f(X) - deviation.grid.predict(X)[:, 0], deviation.predict(X)[:, 0]
        covers.append(np.mean(np.abs(errors) < 2 * sizes))
        ratios.append(np.linalg.norm(sizes) / np.linalg.norm(errors))
    assert min(covers) > 0.75
    assert np.median(ratios) < (10 if known == "nothing" else 3)


@pytest.mark.parametrize("f", [f0, lambda X: np.abs(X[:, 0] + X[:, 1] / 2 - 0.81)])
def test_an_interpolant_doubts_the_points_beside_a_kink(f):
    deviation, X = interpolated(f, cube(2), 300), uniform(cube(2))
    squares = (f(X) - deviation.grid.predict(X)[:, 0]) ** 2
    doubtful = np.argsort(deviation.predict(X)[:, 0])[-len(X) // 5 :]
    assert squares[doubtful].sum() > 0.7 * squares.sum()


def test_the_deviation_vanishes_at_the_knots_of_a_complete_grid():
    deviation = interpolated(valve, cube(3), 200, refinement="levelwise", q_min=3, q_max=3)
    assert_array_equal(deviation.predict(deviation.grid.knots()), 0)
    assert deviation.predict(uniform(cube(3))).min() > 0


def test_each_output_has_its_own_deviation_at_any_scale():
    one, X = interpolated(valve, [(0, 1), (0, 1), (2, 2)], 150), uniform([(0, 1), (0, 1), (2, 2)])
    scales = np.array([1e-170, -1e170, 0])
    grid = replace(one.grid, surpluses=one.grid.surpluses * scales)
    three = Deviation(grid, one.error_estimate * np.abs(scales), one.points, one.errors * scales)
    assert_allclose(three.predict(X), one.predict(X) * np.abs(scales), rtol=1e-9)
    assert_array_equal(Deviation(grid, **three.stored()).predict(X[:1]), three.predict(X[:1]))


@pytest.mark.parametrize("of_data", [False, True])
@pytest.mark.parametrize("outputs", [[0], [1], [2, 1]])
def test_some_outputs_alone_have_the_deviations_that_they_have_among_all(outputs, of_data):
    def f(X):  # in one input, so that no output changes how distances are measured
        return np.hstack([np.abs(X - 0.3), np.sin(5 * X), np.exp(X)])

    whole, X = interpolated(f, cube(1), 20), uniform(cube(1), 50, seed=9)
    if of_data:
        draws = np.random.default_rng(0).normal(0, 0.1, (len(whole.grid.factors), 12))
        whole = replace(whole, draws=draws, groups=np.array([0, 2, 1]))
    assert_allclose(whole.of_outputs(outputs).predict(X), whole.predict(X)[:, outputs])


def test_the_estimate_holds_under_the_distributions_of_the_box():
    grid = interpolated(f0, cube(2), 300).grid
    cdfs = np.tile(np.linspace(0, 1, 200) ** 6, (2, 1))
    plain = Deviation.from_estimate(grid, 1.0, of_data=False)
    weighted = replace(plain, grid=replace(grid, box=replace(grid.box, cdfs=cdfs)))
    X = uniform(cube(2), 20_000)
    squares = np.mean(weighted.predict(X ** (1 / 6)) ** 2), np.mean(plain.predict(X) ** 2)
    assert squares[0] == pytest.approx(squares[1], rel=0.15)


@pytest.mark.parametrize("bounds", [cube(2), [(1, 1), (2, 2)]])
def test_a_constant_has_no_deviation(bounds):
    deviation = interpolated(lambda X: 3 + 0 * X[:, 0], bounds, 30, vectorized=True)
    assert_array_equal(deviation.predict(uniform(bounds, 9)), 0)


def test_a_fit_of_data_finds_where_the_noise_is():
    def noise(X):
        return np.column_stack([0.02 + 0.2 * X[:, 0] ** 2, np.full(len(X), 50)])

    X, new = uniform(cube(2), 3000), uniform([(0.05, 0.95)] * 2, 500, seed=1)
    Y = np.outer(X.sum(axis=1), [1, 1000])
    Y += noise(X) * np.random.default_rng(1).standard_normal(Y.shape)
    misses = np.abs(np.log(regressed(X, Y).predict(new) / noise(new)))
    assert np.median(misses[:, 0]) < 0.2 and misses[:, 1].max() < 0.1


def test_a_straight_line_has_the_textbooks_prediction_interval(monkeypatch):
    monkeypatch.setattr("skhpgsg._regression.growth._N_DRAWS", 5000)
    x, new = np.linspace(0, 1, 100), np.array([0, 0.5, 0.9])
    y = x + 0.02 * (-1) ** np.arange(100)
    sizes = regressed(x[:, None], y, alpha=0, p_max=1, q_max=1).predict(new[:, None])[:, 0]
    textbook = 0.02 * np.sqrt(1 + 1 / 100 + (new - 0.5) ** 2 / (100 * x.var()))
    assert_allclose(sizes, textbook, rtol=0.1)
    assert_allclose(sizes / sizes[1], textbook / textbook[1], rtol=0.002)


def test_rows_of_little_weight_do_not_widen_the_deviation():
    X, rng = uniform(cube(2), 600), np.random.default_rng(1)
    noise = np.where(np.arange(600) % 10, 0.01, 1)
    deviation = regressed(X, X[:, 0] + noise * rng.standard_normal(600), noise**-2)
    assert_allclose(deviation.predict(X), 0.01, rtol=0.3)


@pytest.mark.parametrize("n_rows", [1, 2, 30])
def test_few_rows_repeated_places_and_constant_outputs(n_rows):
    X = np.round(uniform(cube(2), n_rows))
    sizes = regressed(X, np.column_stack([np.arange(n_rows), np.ones(n_rows)])).predict(X)
    assert np.isfinite(sizes).all() and not sizes[:, 1].any()
    assert (sizes[:, 0] > 0).all() == (n_rows > 1)


def test_a_fit_of_data_that_kept_no_residuals_has_its_estimate_everywhere():
    grid = interpolated(valve, cube(3), 50).grid
    assert_allclose(Deviation.from_estimate(grid, 0.3, of_data=True).predict(uniform(cube(3))), 0.3)
