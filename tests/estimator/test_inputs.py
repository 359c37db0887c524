"""Awkward input that must work, and bad input that must be refused clearly."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from support import REFINEMENTS, Recorder, cube, fit, rms_error, uniform

from skhpgsg import EvaluationError, HPSparseGridInterpolator
from skhpgsg.problems import f1

every_refinement = pytest.mark.parametrize("refinement", REFINEMENTS)


@every_refinement
def test_f_is_never_called_outside_its_bounds(refinement):
    f = Recorder(lambda X: np.sqrt(0.9 - X[:, 0]) + np.sqrt(X[:, 0] - 0.3))
    fit(f, [(0.3, 0.9)], 500, refinement=refinement)
    assert (f.points.min(), f.points.max()) == (0.3, 0.9)


@every_refinement
@pytest.mark.parametrize("constant", [0, 192.53])
def test_a_constant_converges_at_once(refinement, constant):
    model = HPSparseGridInterpolator(refinement=refinement).fit(lambda x: constant, cube(3))
    assert model.converged_ and model.n_evals_ < 250
    assert_array_equal(model.predict(uniform(cube(3))), constant)


@every_refinement
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e200, 0), (1, 1e9), (-3, 5)])
def test_default_thresholds_follow_the_scale_of_f(refinement, scale, shift):
    plain = HPSparseGridInterpolator(refinement=refinement).fit(f1, cube(2))
    model = HPSparseGridInterpolator(refinement=refinement).fit(
        lambda X: scale * f1(X) + shift, cube(2)
    )
    X = uniform(cube(2))
    assert np.std((model.predict(X) - shift) / scale - f1(X)) < 1.5 * rms_error(plain, f1, X)
    assert model.n_evals_ == pytest.approx(plain.n_evals_, rel=0.2)


def test_outputs_far_apart_in_scale_are_each_resolved():
    def f(X):
        return np.column_stack([1e9 * np.abs(X[:, 0] - 0.3), np.sin(5 * X[:, 1]), 0 * X[:, 0]])

    model = HPSparseGridInterpolator().fit(f, cube(2))
    assert (rms_error(model, f) <= [1e6, 1e-3, 0]).all() and model.error_estimate_.shape == (3,)


@every_refinement
def test_narrow_distant_and_fixed_bounds(refinement):
    f = Recorder(lambda X: np.sin(3e6 * X[:, 0]) + np.abs(X[:, 1] - 1e9 - 0.3) * X[:, 2])
    model = fit(f, [(0, 1e-6), (1e9, 1e9 + 1), (2, 2)], 600, refinement=refinement)
    assert not f.has_repeats and (f.points[:, 2] == 2).all()
    assert rms_error(model, f.f) < 2e-2


@every_refinement
def test_a_box_that_is_one_point(refinement):
    model = HPSparseGridInterpolator(refinement=refinement).fit(
        lambda x: x[0] + x[1], [(1, 1), (2, 2)]
    )
    assert model.n_evals_ == 1 and model.converged_ and model.predict([[1, 2]]) == [3]


def test_refinement_stops_where_doubles_run_out():
    f = Recorder(lambda X: 1.0 * (X[:, 0] > 1e9 + 0.3))
    with pytest.warns(ConvergenceWarning, match="doubles"):
        model = HPSparseGridInterpolator(q_max=100).fit(f, [(1e9, 1e9 + 1)])
    assert model.stop_reason_ == "resolution" and not f.has_repeats


@pytest.mark.parametrize("refinement", ["best_first", "levelwise"])
def test_a_singularity_ends_with_a_usable_model_and_a_warning(refinement):
    with pytest.warns(ConvergenceWarning, match="q_max"):
        model = HPSparseGridInterpolator(refinement=refinement).fit(
            lambda x: np.log(x + 1e-14), cube(1)
        )
    X = uniform([(0.01, 1)])
    assert_allclose(model.predict(X), np.log(X[:, 0]), atol=0.05)


@pytest.mark.parametrize("vectorized", [False, True])
def test_f_may_modify_its_argument_and_reuse_its_reply(vectorized):
    reply = np.empty(10_000)

    def f(x):
        values = f1(np.atleast_2d(x))
        reply[: len(values)] = values
        x[...] = -7
        return reply[: len(values)]

    model = fit(f, cube(2), 200, vectorized=vectorized)
    assert_array_equal(model.values_, f1(model.knots_))


@pytest.mark.parametrize(
    ("f", "n_inputs", "expected"),
    [
        (lambda x: x[0] * x[1], 2, lambda X: X[:, 0] * X[:, 1]),
        (lambda X: X[:, 0] * X[:, 1], 2, lambda X: X[:, 0] * X[:, 1]),
        (lambda x: np.sum(x**2), 2, lambda X: (X**2).sum(axis=1)),
        (lambda X: np.sum(X**2, axis=-1), 3, lambda X: (X**2).sum(axis=1)),
        (lambda x: x[::-1], 2, lambda X: X[:, ::-1]),
        (lambda X: X[:, ::-1], 2, lambda X: X[:, ::-1]),
        (np.cumsum, 3, lambda X: np.cumsum(X, axis=1)),
        (np.sin, 3, np.sin),
        (np.sin, 1, lambda X: np.sin(X[:, 0])),
        (lambda x: math.sin(x[0]), 1, lambda X: np.sin(X[:, 0])),
        (lambda x: (x[0], [1, 2][0]), 2, lambda X: np.c_[X[:, 0], np.ones(len(X))]),
        (lambda X: np.atleast_2d(X)[:, :1], 2, lambda X: X[:, 0]),
        (lambda x: x[0] > 0.5, 1, lambda X: X[:, 0] > 0.5),
    ],
)
def test_auto_reads_points_and_batches_alike(f, n_inputs, expected):
    model = fit(f, cube(n_inputs), 60)
    assert_allclose(model.values_, expected(model.knots_), atol=1e-15)


def test_auto_asks_when_both_readings_work_and_disagree():
    def f(X):
        return np.array([np.sum(row**2) for row in X])

    with pytest.raises(EvaluationError, match="Set vectorized=False"):
        fit(f, cube(2), 50)
    model = fit(f, cube(2), 50, vectorized=True)
    assert_array_equal(model.values_, f(model.knots_))


def test_a_crash_in_the_very_first_call_does_not_make_f_a_batch_function():
    crashes = [ValueError("no licence")]

    def f(x):
        if crashes:
            raise crashes.pop()
        return np.sum(x**2)

    model = fit(f, cube(2), 50)
    assert_allclose(model.values_, (model.knots_**2).sum(axis=1))


@pytest.mark.parametrize("f", [lambda x: {}[x[0].item()], lambda X: {}[X[:, 0].item()]])
def test_the_user_sees_their_own_exception_from_the_first_point(f):
    with pytest.raises(KeyError, match=r"0\.5"):
        fit(f, cube(2), 50)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: np.nan if x[0] == 1 else 0, r"x = \[1\.0, 0\.5\].*nan.*on_error"),
        (lambda X: np.where(X[:, 1] == 0, np.inf, 1), r"x = \[0\.5, 0\.0\].*inf"),
        (lambda x: 1j * x[0], r"x = \[0\.5, 0\.5\].*complex"),
        (lambda X: 1j * X[:, 0], "complex"),
        (lambda x: None, "returned None"),
        (lambda x: np.ones((3, 3)), r"shape \(3, 3\)"),
        (lambda x: [1] * (1 + 2 * int(x[0] == 1)), r"x = \[1\.0, 0\.5\].*3 outputs, but 1"),
        (lambda X: X[:1, 0], "shape"),
    ],
)
def test_a_bad_reply_names_the_point(f, message):
    with pytest.raises(EvaluationError, match=message):
        fit(f, cube(2), 50)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (2, 1)], "input 1.*reversed"),
        ({"p": (0, np.inf)}, "input 'p'.*finite"),
        ([(0, np.nan)], "finite"),
        ([(-1e308, 1e308)], "finite width"),
        ((0, 1), "pair"),
        ([(0, 1, None)], "pair"),
        ([(0, 1), (0,)], "pair"),
        ([("a", 1)], "pair"),
        ([], "pair"),
        (None, "pair"),
        (cube(1001), "limit is 1000"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        HPSparseGridInterpolator().fit(f1, bounds)


@pytest.mark.parametrize(
    "parameters",
    [
        {"strategy": "best"}, {"refinement": None}, {"p_max": 13}, {"p_max": 2.5}, {"q_max": 101},
        {"q_min": 26}, {"w_max": -1}, {"w_max": np.nan}, {"w_max": "0.1"}, {"w_max": [1, 2]},
        {"w_kink": [[1]]}, {"max_evals": 0}, {"vectorized": "yes"}, {"n_jobs": 0},
        {"on_error": "ignore"}, {"out_of_bounds": "wrap"}, {"warm_start": "no"}, {"verbose": -1},
        {"random_state": "seed"}, {"breakpoints": [0.5]}, {"breakpoints": "yes"},
        {"batch_size": 0}, {"batch_size": None},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_parameter_is_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        HPSparseGridInterpolator(**parameters).fit(f1, cube(2))


def test_a_refused_fit_leaves_the_earlier_one():
    model = fit(f1, Bounds([0, 0], [1, 1]), 50)
    with pytest.raises(ValueError, match="reversed"):
        model.fit(f1, [(1, 0)])
    assert model.predict([[0.5, 0.5]]) == f1([[0.5, 0.5]])


def test_points_outside_the_box():
    model = fit(lambda x: x[0] + 0 * x[1], [(0, 0.1), (1e9, 1e9 + 1)], 30)
    assert model.predict([[float(np.float32(0.1)), 1e9]]) == pytest.approx(0.1)
    assert model.predict(np.array([[0.1, 1e9]], np.float32)) == pytest.approx(0.1)
    with pytest.raises(ValueError, match=r"Row 1 .* input 1 is 1000000002\.0"):
        model.predict([[0, 1e9], [0, 1e9 + 2]])
    X = np.array([[0.05, 1e9], [0.2, 1e9]])
    assert_allclose(model.set_params(out_of_bounds="clip").predict(X), [0.05, 0.1])
    assert_allclose(model.set_params(out_of_bounds="nan").predict(X), [0.05, np.nan])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.array([[0, np.nan]]), "NaN"),
        ([[0, 0], [np.inf, 0]], "infinity"),
        ([0, 0], "2D"),
        (np.zeros((1, 3)), "3 features"),
    ],
)
def test_bad_points(X, message):
    with pytest.raises(NotFittedError):
        HPSparseGridInterpolator().predict(X)
    with pytest.raises(ValueError, match=message):
        fit(f1, cube(2), 20, out_of_bounds="clip").predict(X)


def test_as_many_rows_as_inputs_and_outputs():
    matrix = np.arange(9.0).reshape(3, 3)
    X = uniform(cube(3), 3)
    assert_allclose(fit(lambda x: matrix @ x, cube(3), 30).predict(X), X @ matrix.T)


def test_a_box_of_few_doubles_is_not_sampled_twice_at_one_point():
    f = Recorder(lambda X: np.sin((X[:, 0] - 1) * 1e14))
    model = fit(f, [(1, 1 + 2**-46)], 500)
    assert not f.has_repeats and model.n_evals_ == len(f.points) <= 65
    assert_array_equal(model.values_, f.f(model.knots_))
