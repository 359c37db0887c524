"""Gradients, moments and Sobol indices against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from support import STRATEGIES, cube, fit, uniform

from skhpgsg import Discrete, TruncationWarning
from skhpgsg._analysis.moments import Moments
from skhpgsg._core.box import Box
from skhpgsg._grid import tree
from skhpgsg._grid.interpolant import Interpolant
from skhpgsg.problems import f1, f2


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_gradient_matches_finite_differences(strategy):
    bounds = [(0, 2), (0.2, 0.9), (-1, 1)]
    model = fit(
        lambda X: np.column_stack([f1(X), f2(X)]),
        bounds,
        600,
        strategy=strategy,
        breakpoints=[0.3, None, 0.66],
    )
    X, steps = uniform(bounds, 150), 1e-7 * np.eye(3)
    differences = [(model.predict(X + step) - model.predict(X - step)) / 2e-7 for step in steps]
    assert_allclose(model.gradient(X), np.stack(differences, axis=-1), atol=2e-6)


def test_gradient_on_a_kink_at_the_bounds_and_outside():
    model = fit(lambda x: abs(x[0] - 1) + 3 * x[1] + x[2], [(0, 4), (0, 1), (5, 5)], 60)
    X = [[1, 0, 5], [0, 1, 5], [4, 0.5, 5]]
    assert_allclose(model.gradient(X), [[1, 3, 0], [-1, 3, 0], [1, 3, 0]], atol=1e-12)
    with pytest.raises(ValueError, match="outside the box"):
        model.gradient([[5, 0.5, 5]])
    assert_allclose(model.set_params(out_of_bounds="clip").gradient([[5, 0.5, 5]]), [[0, 3, 0]])
    assert np.isnan(model.set_params(out_of_bounds="nan").gradient([[5, 0.5, 5]])).all()


def test_gradient_as_the_jacobian_of_an_optimiser():
    bounds = [(-2, 2), (-1, 3)]
    model = fit(optimize.rosen, bounds, 600)
    found = optimize.minimize(
        lambda x: model.predict([x])[0],
        [-1, 2],
        jac=lambda x: model.gradient([x])[0],
        bounds=bounds,
    )
    assert_allclose(found.x, [1, 1], atol=1e-3)


def test_ishigami():
    def f(X):
        return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2

    model = fit(f, [(-np.pi, np.pi)] * 3, 2000)
    first, second, mixed = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    variance = first + second + mixed
    assert model.integrate() == pytest.approx(3.5 * (2 * np.pi) ** 3, rel=1e-6)
    assert model.variance() == pytest.approx(variance, rel=1e-6)
    indices = model.sobol_indices()
    assert_allclose(indices.first_order * variance, [first, second, 0], atol=1e-5)
    assert_allclose(indices.total_order * variance, [first + mixed, second, mixed], atol=1e-5)


def assert_moments_of_product(model, means, squares, tolerance, distributions=None):
    ratios = np.divide(squares, np.square(means))
    assert model.mean(distributions) == pytest.approx(np.prod(means), rel=tolerance)
    assert model.variance(distributions) == pytest.approx(
        np.prod(squares) - np.prod(means) ** 2, rel=tolerance
    )
    first, total = model.sobol_indices(distributions)
    assert_allclose(first, (ratios - 1) / (ratios.prod() - 1), atol=tolerance)
    assert_allclose(total, (1 - 1 / ratios) * ratios.prod() / (ratios.prod() - 1), atol=tolerance)


def test_sobols_g_function():
    a = np.array([0, 1, 4.5, 9])
    model = fit(lambda X: np.prod((np.abs(4 * X - 2) + a) / (1 + a), axis=1), cube(4), 1200)
    assert_moments_of_product(model, np.ones(4), 1 + 1 / (3 * (1 + a) ** 2), 1e-12)


@pytest.mark.parametrize("breakpoints", [None, [0.51, 0.51, 0.2]])
def test_the_papers_f1(breakpoints):
    def mean(rates):
        return (2 - np.exp(-0.51 * rates) - np.exp(-0.49 * rates)) / rates

    rates = np.array([4.0, 2, 1])
    assert_moments_of_product(
        fit(f1, cube(3), 5000, breakpoints=breakpoints), mean(rates), mean(2 * rates), 1e-4
    )


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(2.1, 1e-4), stats.beta(0.5, 0.5, 1, 2), stats.triang(0.3, 1.2, 1.5),
        stats.uniform(1.37, 0.9), stats.truncnorm(-1, 3, 1.5, 0.5), stats.lognorm(0.05, scale=2),
    ],
    ids=lambda each: each.dist.name,
)  # fmt: skip
def test_distributions(distribution):
    model = fit(lambda X: X[:, 0] ** 2 * X[:, 1], [(1, 3), (0, 1)], 100, breakpoints=[1.7, 0.1])
    means, squares = [distribution.moment(2), 1 / 2], [distribution.moment(4), 1 / 3]
    assert_moments_of_product(model, means, squares, 1e-7, [distribution, None])


def test_truncation_warns_and_renormalises():
    model = fit(lambda x: x[0] + 0 * x[1], {"load": (0, 2), "other": (0, 1)}, 20)
    with pytest.warns(TruncationWarning, match="'load' has 52.3%"):
        assert model.mean({"load": stats.norm()}) == pytest.approx(stats.truncnorm(0, 2).mean())


@pytest.mark.parametrize(
    ("distributions", "message"),
    [
        ([None], "each of the 2 inputs"),
        (stats.norm(), "each of the 2 inputs"),
        ([stats.norm, None], "frozen"),
        ([stats.poisson, None], "must have its parameters"),
        ([stats.poisson(1, loc=5), None], "no mass"),
        ([stats.norm(100, 1), None], "no mass"),
        ([stats.norm(0, -1), None], "no mass"),
        ({"p": None}, "no input 'p'"),
    ],
)
def test_bad_distributions(distributions, message):
    with pytest.raises(ValueError, match=message):
        fit(f1, cube(2), 20).mean(distributions)


@pytest.mark.parametrize("branches", [None, "smooth"])
@pytest.mark.parametrize(
    "given",
    [Discrete([0.5, 1.5, 2.5], [9, 6, 1]), stats.binom(2, 0.25, loc=0.5)],
)
def test_a_continuous_input_may_get_a_few_values(given, branches):
    model = fit(lambda x: x[0] ** 2 + x[1], [(0, 3), (0, 1)], 30, branches=branches)
    expected = np.average(np.square([0.5, 1.5, 2.5]), weights=[9, 6, 1]) + 0.5
    assert model.mean([given, None]) == pytest.approx(expected, rel=1e-3)


def test_constants_offsets_and_fixed_inputs():
    def f(X):
        product = X[:, 0] * X[:, 2]
        return np.column_stack([product, product + 1e9, np.full(len(X), 192.53)])

    model = fit(f, [(0, 2), (7, 7), (0, 1)], 100)
    assert_allclose(model.integrate(), [1, 2e9 + 1, 385.06])
    assert_allclose(model.variance(), [7 / 36, 7 / 36, 0], rtol=1e-6)
    first, total = model.sobol_indices()
    assert_allclose(first[:2], [[3 / 7, 0, 3 / 7]] * 2, atol=1e-6)
    assert_array_equal([first[2], total[2]], 0)
    assert fit(lambda x: 0, cube(2), 9).variance() == 0


def test_one_input_has_all_of_the_variance():
    model = fit(np.square, cube(1), 30)
    assert model.variance() == pytest.approx(4 / 45)
    assert_allclose(model.sobol_indices(), 1)


def test_an_input_with_a_single_basis_function():
    model = fit(lambda x: max(x[0], 0) + x[1] ** 2, [(-1, 1)] * 2, 40)
    assert model.mean() == pytest.approx(1 / 4 + 1 / 3)
    assert_allclose(np.multiply(model.sobol_indices(), model.variance()), [[5 / 48, 4 / 45]] * 2)
    assert fit(lambda x: max(x[0], 0), [(-1, 1)], 3).variance() == pytest.approx(5 / 48)


@given(st.integers(1, 4), st.integers(1, 150), st.integers(0, 2**32))
def test_any_set_of_knots_against_a_full_gauss_rule(n_inputs, n_knots, seed):
    rng, deepest = np.random.default_rng(seed), 6 - n_inputs
    levels = rng.integers(0, deepest + 1, (n_knots, n_inputs))
    places = rng.uniform(-1, 1, levels.shape)
    factors = tree.factor_holding(np.arange(n_inputs), levels, places) * (levels > 0)
    factors = np.take_along_axis(factors, np.argsort(levels == 0, axis=1, kind="stable"), axis=1)
    degrees = np.minimum(tree.level_of(factors), rng.integers(1, 4, levels.shape)).astype(np.int8)
    box = Box.without_breakpoints(np.zeros(n_inputs), np.ones(n_inputs))
    grid = Interpolant(box, factors, degrees, rng.standard_normal((n_knots, 2)))

    nodes, weights = np.polynomial.legendre.leggauss(min(deepest, 3) + 1)
    n_cells = 2**deepest
    line = (np.arange(n_cells)[:, None] + (1 + nodes) / 2).ravel() / n_cells
    X = np.stack(np.meshgrid(*[line] * n_inputs, indexing="ij"), axis=-1)
    values = grid.predict(X.reshape(-1, n_inputs)).reshape(*X.shape[:-1], 2)

    def mean(array, axes):
        for axis in axes:
            if array.shape[axis] > 1:
                array = np.average(array, axis, np.tile(weights, n_cells), keepdims=True)
        return array

    def variance_without(axes):
        return mean((mean(values, axes) - mean(values, inputs)) ** 2, inputs).ravel()

    inputs, moments = set(range(n_inputs)), Moments(grid, [None] * n_inputs)
    assert_allclose(moments.mean(), mean(values, inputs).ravel(), atol=1e-12)
    assert_allclose(moments.variance(), variance_without([]), atol=1e-12)
    first, total = np.transpose(moments.sobol_indices(), (0, 2, 1)) * moments.variance()
    assert_allclose(first, [variance_without(inputs - {each}) for each in inputs], atol=1e-11)
    assert_allclose(moments.variance() - total, [variance_without([i]) for i in inputs], atol=1e-11)


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e-150, 1e150, 1e170, 1e300])
def test_any_scale_of_the_values(scale):
    model = fit(lambda X: np.outer(X[:, 0] * X[:, 1], [scale, 1]), cube(2), 40)
    assert_allclose(model.mean(), [scale / 4, 1 / 4])
    assert_allclose(model.sobol_indices(), np.multiply.outer([3 / 7, 4 / 7], np.ones((2, 2))))
    if 1e-160 < scale < 1e160:
        assert_allclose(model.variance(), [7 / 144 * scale**2, 7 / 144])
    else:
        with pytest.warns(RuntimeWarning, match=r"2.2e.\d+ squared, is beyond the range"):
            assert_allclose(model.variance(), [np.inf if scale > 1 else 0, 7 / 144])
