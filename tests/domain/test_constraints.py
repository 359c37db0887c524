"""Inequalities between the inputs."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from sklearn.model_selection import GridSearchCV
from support import Recorder, cube, rms_error, uniform

from skhpgsg import Categorical, Discrete, HPSparseGridInterpolator, ValidationOnly
from skhpgsg._core.axes import Axes
from skhpgsg._core.box import Box
from skhpgsg._domain.constraints import Constraints

pytestmark = pytest.mark.filterwarnings("error")
BELOW_DIAGONAL = LinearConstraint([[1, 1]], ub=1)


def spending(calls, **parameters):
    parameters = {"branches": "auto", "vectorized": True} | parameters
    return HPSparseGridInterpolator(max_evals=calls, w_max=0, **parameters)


def plane(X):
    return X[:, 0] + 2 * X[:, 1]


def wave(X):
    return np.sin(X.sum(axis=1))


def never(X):
    raise AssertionError("f was called")


@pytest.fixture(scope="module")
def triangle():
    return spending(30, branches="smooth").fit(plane, cube(2), constraints=BELOW_DIAGONAL)


def test_two_branches_on_a_simplex_of_under_one_percent():
    def f(X):
        return np.maximum(np.sin(X @ [2, 1, 0.5, 0, 1]), 0.6 + X[:, 2] * X[:, 3] - 0.5 * X[:, 0])

    simplex = LinearConstraint(np.ones(5), ub=1)
    model = spending(100).fit(recorder := Recorder(f), cube(5), constraints=simplex)
    X = np.random.default_rng(0).dirichlet(np.ones(6), 5000)[:, :5]
    error = rms_error(model, f, X)
    assert len(recorder.points) == model.n_evals_ == 100 and recorder.points.sum(axis=1).max() <= 1
    assert error < 1e-3 * f(X).std() and model.error_estimate_ > error / 10
    assert model.mean() == pytest.approx(f(X).mean(), abs=3 * f(X).std() / len(X) ** 0.5)


def test_statistics_are_over_the_region(triangle):
    assert triangle.mean() == pytest.approx(1, rel=1e-3)
    assert triangle.variance() == pytest.approx(1 / 6, rel=3e-3)
    assert triangle.integrate() == pytest.approx(1 / 2, rel=1e-3)
    assert triangle.probability(below=1) == pytest.approx(1 / 2, abs=2e-3)
    assert triangle.quantile(1 / 8) == pytest.approx(1 / 2, abs=2e-3)
    # The density 2 x, cut to the triangle, is that of Dirichlet(2, 1, 1).
    assert triangle.mean([stats.beta(2, 1), None]) == pytest.approx(1 / 2 + 2 / 4, rel=2e-3)
    with pytest.raises(ValueError, match="independent inputs"):
        triangle.sobol_indices()


def test_predict_outside_follows_out_of_bounds(triangle):
    model, X = pickle.loads(pickle.dumps(triangle)), [[0.3, 0.7], [0.9, 0.7]]
    with pytest.raises(ValueError, match=r"Row 1 .* violates a constraint"):
        model.predict(X)
    assert_allclose(model.set_params(out_of_bounds="nan").predict(X), [1.7, np.nan], atol=1e-4)
    values, deviations = model.set_params(out_of_bounds="clip").predict(X, return_std=True)
    assert_allclose(values, [1.7, plane(np.array([[0.6, 0.4]]))[0]], atol=1e-4)
    assert_allclose(model.gradient(X), [[1, 2], [-0.5, 0.5]], atol=1e-3)
    assert deviations[0] < 1e-3 and deviations[1] > 0.3


def test_a_nonlinear_constraint_outlives_its_code_in_a_campaign():
    ring = NonlinearConstraint(lambda x: np.hypot(x[0], x[1]), 0.5, 0.9)
    model = spending(45, branches="smooth").start([(-1, 1)] * 2, constraints=[ring])
    while len(X := model.ask()):
        assert (np.abs(np.hypot(*X.T) - 0.7) <= 0.2).all()
        model = pickle.loads(pickle.dumps(model.tell(X, (X**2).sum(axis=1))))
    assert model.n_evals_ == 45 and model.mean() == pytest.approx((0.81 + 0.25) / 2, rel=2e-3)
    with pytest.raises(ValueError, match="violates"):
        model.predict([[0.1, 0.1]])


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from(["best_first", "levelwise", "dimensionwise"]))
def test_a_plain_grid_says_to_set_branches_and_calls_only_where_it_may(seed, refinement):
    normal, f = np.random.default_rng(seed).normal(size=3), Recorder(plane)
    limit = normal.sum() / 2 + np.abs(normal).sum() / 5
    model = spending(40, branches=None, refinement=refinement)
    with pytest.warns(match='Set branches="auto"'):
        model.fit(f, cube(3), constraints=LinearConstraint(normal, ub=limit))
    assert len(f.points) == model.n_evals_ == 40 and (f.points @ normal <= limit).all()
    assert len(model.failed_points_) == 0


def test_a_tail_that_the_constraint_forbids_draws_no_warning():
    model = spending(30).set_params(branches="smooth", output_scale="log")
    below_one = LinearConstraint([1, 0], ub=1)
    model.fit(lambda X: np.exp(X[:, 0]), [stats.expon(), (0, 1)], constraints=below_one)
    mean = 1 / (1 - np.exp(-1))
    assert model.variance() == pytest.approx((np.e - 1) * mean - mean**2, rel=0.01)


def test_loose_bounds_cost_little_beside_a_linear_constraint():
    def f(X):
        return np.sin(3 * X[:, 0] + X[:, 1]) * np.exp(X[:, 2]) + X[:, 1] ** 2

    X = np.vstack([np.random.default_rng(0).dirichlet(np.ones(4), 500)[:, :3], np.eye(3)])
    simplex = LinearConstraint([1, 1, 1], ub=1)
    model = spending(30).fit(f, [(0, 20), (0, 1), (0, 20)], constraints=simplex)
    assert rms_error(model, f, X) < 0.01 * f(X).std()


@given(st.integers(0, 1000))
@settings(max_examples=20)
def test_the_extent_is_that_of_the_allowed_points(seed):
    rng = np.random.default_rng(seed)
    box = Box.without_breakpoints(np.array([-3.0, 10]), np.array([5.0, 12]))
    matrix, X = rng.normal(size=(3, 2)) / [8, 2], uniform([(-3, 5), (10, 12)], 100_000)
    constraints = Constraints(Axes.linear(box), matrix, matrix @ X[0] + 0.2)
    inside = X[constraints.hold(X)]
    margins = (constraints.extent - [inside.min(axis=0), inside.max(axis=0)]) * [[-1], [1]] / [8, 2]
    assert margins.min() >= 0 and margins.max() < 0.1


def test_a_warm_start_under_a_new_constraint_reads_the_earlier_rows_right():
    model = spending(20, warm_start=True).fit(wave, cube(2))
    model.set_params(max_evals=35).fit(wave, cube(2), constraints=LinearConstraint([1, 1], ub=0.5))
    assert rms_error(model, wave, uniform([(0, 0.25)] * 2)) < 1e-4


def test_integers_on_the_border_are_allowed():
    bounds, f = [Discrete(range(4))] * 2, Recorder(plane)
    model = spending(50).fit(f, bounds, constraints=LinearConstraint([1, 1], ub=3))
    assert len(f.points) == 10 and f.points.sum(axis=1).max() == 3 and model.converged_
    assert_array_equal(model.predict(f.points), plane(f.points))


def test_constraints_reach_the_fit_through_a_search():
    X = uniform([(0, 0.5)] * 2, 20)
    search = GridSearchCV(spending(12), {"branches": ["smooth"]}, cv=ValidationOnly())
    search.fit(X, plane(X), f=plane, bounds=cube(2), constraints=BELOW_DIAGONAL)
    assert search.best_estimator_.X_train_.sum(axis=1).max() <= 1


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint([1, 1], 1, 1), "equality.*compute it inside f"),
        (LinearConstraint([1, 1], lb=3), "allow no point"),
        ([BELOW_DIAGONAL, LinearConstraint([1, 1], lb=1)], "empty, or too thin"),
        (NonlinearConstraint(lambda x: x[0] ** 2, -2, -1), "allow no point"),
        (NonlinearConstraint(lambda a, b: a * b, 0, 1), "takes one array"),
        (LinearConstraint([1, 1, 1], ub=1), "column for each of the 2"),
        ({"type": "ineq", "fun": sum}, "NonlinearConstraint"),
    ],
)
def test_a_region_that_cannot_be_fitted_is_refused_before_any_call(constraints, message):
    with pytest.raises(ValueError, match=message):
        spending(10).fit(never, cube(2), constraints=constraints)


@pytest.mark.parametrize("n_inputs", [2, 3, 4])
def test_a_plain_grid_takes_half_of_the_box(n_inputs):
    half, X = LinearConstraint([1] * n_inputs, ub=n_inputs / 2), uniform(cube(n_inputs), 500)
    with pytest.warns(match='Set branches="auto"'):
        model = spending(200, branches=None).fit(wave, cube(n_inputs), constraints=half)
    assert rms_error(model, wave, X[X.mean(axis=1) < 0.5]) < 3 * model.error_estimate_ < 0.1


def test_a_plain_grid_refuses_a_small_region():
    with pytest.raises(ValueError, match='Set branches="auto"'):
        spending(10, branches=None).fit(never, cube(4), constraints=LinearConstraint([1] * 4, ub=1))


DECADES = [stats.loguniform(0.01, 10), stats.loguniform(1e-3, 1), stats.loguniform(1e-6, 1e-3)]
A_BILLION = [stats.loguniform(1e-9, 1)] * 2


def reynolds(x):
    return x[0] * x[1] / x[2]


@pytest.mark.parametrize(
    ("bounds", "g", "low", "high"),
    [
        (DECADES, reynolds, 0, 2300),
        (DECADES, reynolds, 10, 2300),
        (DECADES, lambda x: 10 - reynolds(x), -np.inf, 0),
        (A_BILLION, lambda x: x[0] * x[1], 1e-9, np.inf),
        (A_BILLION, None, 0, np.inf),
        ([(0.01, 1)] * 3, lambda x: [x[2] / x[0] / x[1] ** 2, x[0] - x[2]], -np.inf, [30, 0.5]),
    ],
)
def test_a_constraint_over_many_decades_keeps_its_border(bounds, g, low, high):
    constraint = NonlinearConstraint(g, low, high) if g else LinearConstraint([1, -1], low, high)
    model = spending(12, branches="smooth", out_of_bounds="nan")
    model.fit(lambda X: np.log(X).sum(axis=1), bounds, constraints=constraint)
    marginals = [stats.uniform(b[0], b[1] - b[0]) if isinstance(b, tuple) else b for b in bounds]
    X = np.transpose([each.rvs(4000, random_state=seed) for seed, each in enumerate(marginals)])
    values = np.reshape(np.transpose(g(X.T) if g else X[:, 0] - X[:, 1]), (len(X), -1))
    is_allowed = ((low <= values) & (values <= high)).all(axis=1)
    assert 0.2 < is_allowed.mean() < 0.9
    assert np.count_nonzero(np.isnan(model.predict(X)) == is_allowed) <= 2


def test_a_difference_over_many_decades_gets_advice():
    difference = NonlinearConstraint(lambda x: x[0] - x[1], 0, np.inf)
    with pytest.warns(match="by their ratio"):
        spending(12).start(A_BILLION, constraints=difference)


@pytest.mark.parametrize(
    ("bounds", "constraint"),
    [
        ([(-2, 2)] * 2, NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 1, np.inf)),
        (A_BILLION, NonlinearConstraint(lambda x: x[0] * x[1], -np.inf, 1e-9)),
    ],
)
def test_clipping_ends_on_a_concave_border_and_not_beyond(bounds, constraint):
    model = spending(12, branches="smooth").start(bounds, constraints=constraint)
    moved = model._paid_domain.constraints.projected(uniform([(0.01, 0.6)] * 2, 50))[0]
    limit = constraint.lb if np.isfinite(constraint.lb) else constraint.ub
    assert_allclose(constraint.fun(moved.T), limit, rtol=1e-5)


@pytest.mark.parametrize("limits", [(1, np.inf), (0.5, np.inf), (0.001, 7)])
def test_a_flag_refuses_hardly_any_allowed_point_wherever_its_limit_lies(limits):
    flag = NonlinearConstraint(lambda x: x[0] + 0.7 * x[1] <= 1.2, *limits)
    model = spending(12, branches="smooth", out_of_bounds="nan")
    model.fit(plane, cube(3), constraints=flag)
    X = uniform(cube(3), 20_000)
    is_refused, is_allowed = np.isnan(model.predict(X)), flag.fun(X.T)
    assert np.mean(is_refused[is_allowed]) < 0.001
    assert np.mean(is_refused[~is_allowed]) > 0.9


@pytest.mark.parametrize(
    "idle", [LinearConstraint([[1, -1]], -1, 1), NonlinearConstraint(np.sum, -np.inf, np.inf)]
)
def test_a_constraint_that_cuts_nothing_changes_nothing(idle):
    free, bound = (spending(30).fit(wave, cube(2), constraints=each) for each in (None, idle))
    assert_array_equal(bound.X_train_, free.X_train_)
    assert_array_equal(bound.sobol_indices().total_order, free.sobol_indices().total_order)


def test_a_constraint_that_cuts_one_level_is_kept():
    bounds = [Categorical([5, 9, 1]), (0, 1)]
    model = spending(20).fit(plane, bounds, constraints=LinearConstraint([[1, 0]], ub=8))
    assert set(model.X_train_[:, 0]) == {1, 5}
