"""The basis and the compiled kernels, against the naive reference and closed forms."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import REFINEMENTS, STRATEGIES, basis_1d, cube, fit, naive_predict, uniform

from skhpgsg._core.box import Box
from skhpgsg._grid import kernels, tree
from skhpgsg._grid.basis import basis_means, basis_values
from skhpgsg._grid.placement import deepest_levels
from skhpgsg.problems import f0, f1, f2


@st.composite
def functions_1d(draw):
    level = draw(st.integers(1, 30))
    factor = tree.pack(0, level, draw(st.integers(0, 2 ** max(level - 1, 1) - 1)))
    return np.array([factor]), np.array([draw(st.integers(1, min(level, 12)))])


@given(functions_1d())
def test_basis_follows_the_papers_definition(function):
    factors, degrees = function
    (start,), (stop,) = tree.support_of(factors)
    x = np.clip(np.linspace(2 * start - stop, 2 * stop - start, 49), -1, 1)
    expected = basis_1d(tree.position_of(factors)[0], degrees[0], x)
    assert_allclose(basis_values(factors, degrees, x)[0], expected, atol=1e-12)


def test_means_of_a_hat_and_a_parabola():
    factors = np.array([0, tree.pack(0, 1, 0), tree.pack(0, 3, 1), tree.pack(0, 3, 1)])
    assert_allclose(basis_means(factors, np.array([0, 1, 1, 2])), [1, 1 / 4, 1 / 8, 1 / 6])


@given(st.floats(-1e12, 1e12), st.floats(1e-9, 1e6))
def test_deepest_knots_are_distinct_and_inside_the_box(low, width):
    box = Box.without_breakpoints(np.array([low]), np.array([low + width]))
    level = deepest_levels(box)[0]
    steps = 2.0 ** (1 - level) * np.arange(min(2**level + 1, 20))
    for unit in (-1 + steps, 1 - steps[::-1]):
        points = box.to_user(unit[:, None])[:, 0] if level else box.centre
        assert box.low[0] <= points.min() and points.max() <= box.high[0]
        assert (np.diff(points) > 0).all()


@pytest.mark.parametrize("refinement", REFINEMENTS)
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_kernels_match_the_reference_and_interpolate(strategy, refinement):
    def f(X):
        return np.column_stack([f0(X / 2), f2(X / 2)])

    bounds = [(0, 2), (0.3, 1.7), (-1, 2)]
    model = fit(
        f, bounds, 250, strategy=strategy, refinement=refinement, breakpoints=[None, None, 0.9]
    )
    X = np.vstack([uniform(bounds, 200), model.knots_])
    expected = naive_predict(model, X)
    assert_allclose(model.predict(X), expected, atol=1e-12)
    assert_allclose(np.vstack([model.predict(x[None]) for x in X]), expected, atol=1e-12)
    assert_allclose(model.predict(model.knots_), f(model.knots_), atol=1e-12)
    assert_array_equal(model.values_, f(model.knots_))
    assert (model.degrees_ <= model.levels_).all()


def test_kernels_reach_knots_whose_ancestors_are_missing():
    model = fit(f0, cube(2), 1500)
    cells = {(*levels, *knot) for levels, knot in zip(model.levels_, model.knots_, strict=True)}
    lacks_root_line = [(a, 0, x, 0.5) not in cells for a, _, x, _ in cells]
    assert any(lacks_root_line)
    X = uniform(cube(2), 300)
    assert_allclose(model.predict(X), naive_predict(model, X), atol=1e-11)


@pytest.mark.parametrize("degree", [1, 2, 3, 6, 9])
def test_polynomials_are_reproduced(degree):
    polynomial = np.polynomial.Polynomial(np.random.default_rng(degree).normal(size=degree + 1))

    def f(X):
        return polynomial(X[:, 0]) * (1 + X[:, 1])

    model = fit(f, [(-1, 1)] * 2, 10**5, strategy="highest", p_max=degree, q_max=degree + 1)
    X = uniform([(-1, 1)] * 2)
    assert_allclose(model.predict(X), f(X), atol=1e-11)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_order_of_convergence(degree):
    X = uniform(cube(1))
    errors = [
        np.abs(
            fit(np.exp, cube(1), 10**4, strategy="highest", p_max=degree, q_max=q).predict(X)
            - np.exp(X[:, 0])
        ).max()
        for q in (6, 7)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.1)


@pytest.fixture(scope="module")
def model():
    return fit(f1, cube(4), 1500, n_jobs=1)


def test_threads_and_chunks_do_not_change_a_prediction(model):
    X = uniform(cube(4), 300_000)
    whole = model.set_params(n_jobs=1).predict(X)
    assert_allclose(model.predict(X[-1000:]), whole[-1000:], atol=1e-15)
    model.set_params(n_jobs=2)
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(model.predict, np.split(X, 12)))
    assert_allclose(np.concatenate(parts), whole, atol=1e-15)
    assert_allclose(model.gradient(X[:9001])[-100:], model.gradient(X[8901:9001]), atol=1e-13)


@pytest.mark.parametrize("row", [0, 75_263, 75_264, 150_000])
@pytest.mark.parametrize("entry", [np.nan, 1.5])
def test_threads_find_a_bad_row_in_any_share(model, row, entry):
    X = uniform(cube(4), 150_001)
    X[row, 2] = entry
    with pytest.raises(ValueError, match=f"Row {row} of X"):
        model.set_params(n_jobs=2).predict(X)


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_predict_in_a_forked_child(model):
    X = uniform(cube(4), 10_000)
    expected = model.set_params(n_jobs=2).predict(X)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        child = pool.apply_async(model._interpolant.predict, (X, 2))
        assert_array_equal(child.get(timeout=60)[:, 0], expected)


def test_any_layout_of_x_uses_one_compiled_signature(model):
    X = uniform(cube(4), 40).astype(np.float32).astype(float)
    read_only = X.copy()
    read_only.flags.writeable = False
    for variant in (
        X.tolist(),
        X.astype(np.float32),
        np.asfortranarray(X),
        X.repeat(2, 0)[::2],
        read_only,
    ):
        assert_array_equal(model.predict(variant), model.predict(X))
        assert_allclose(model.predict(variant[:1]), model.predict(X)[:1], atol=1e-15)
    assert_array_equal(model.predict([[0, 1, 1, 0]]), model.predict([[0.0, 1.0, 1.0, 0.0]]))
    for kernel in (kernels.predict_blocks, kernels.predict_rows, kernels.find_cells):
        assert len(kernel.signatures) == 1
