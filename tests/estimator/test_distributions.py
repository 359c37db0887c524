"""Distributions in bounds, inputs and outputs over decades: against closed forms."""

import io
import pickle
import sqlite3

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import Recorder, assert_same_model, cube, fit, uniform

from skhpgsg import (
    CachedFunction,
    EvaluationError,
    HPSparseGridInterpolator,
    HPSparseGridRegressor,
    TruncationWarning,
)

pytestmark = pytest.mark.filterwarnings("error")

NORMAL, DECADES = stats.norm(), stats.loguniform(1e-9, 1)
MIXED = [DECADES, stats.norm(1, 0.2), stats.t(3)]


def mixed(X):
    return np.exp(np.sin(0.2 * np.log(X[:, 0])) * X[:, 1] + 0.1 * np.arcsinh(X[:, 2]))


def draw(distributions, count=300):
    shares = uniform(cube(len(distributions)), count)
    return np.column_stack([each.ppf(q) for each, q in zip(distributions, shares.T, strict=True)])


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(10, 2), stats.lognorm(0.3), stats.lognorm(0.5, loc=5), DECADES, stats.gamma(2),
        stats.beta(0.5, 3), stats.weibull_min(1.5), stats.t(8), stats.truncnorm(-1, 3),
        stats.pareto(6), stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])), stats.Normal(mu=1, sigma=2),
        -stats.exp(stats.Normal(sigma=0.5)), stats.Mixture([stats.Normal(), stats.Normal(mu=5)]),
    ],
)  # fmt: skip
def test_moments_follow_the_distribution_in_bounds_also_after_a_dump(distribution):
    model = fit(lambda X: X[:, 0] + X[:, 1], [distribution, (0, 1)], 150)
    dump = pickle.dumps(model)
    assert b"scipy" not in dump and dump.count(b"skhpgsg") == 1
    model = pickle.loads(dump)
    own = distribution.var() if hasattr(distribution, "var") else distribution.variance()
    assert model.mean() == pytest.approx(distribution.mean() + 0.5, abs=1e-5)
    assert model.variance() == pytest.approx(own + 1 / 12, rel=1e-4)
    assert model.sobol_indices().first_order[0] == pytest.approx(own / (own + 1 / 12), abs=1e-4)


def test_tails_come_out_right():
    model = fit(lambda X: np.exp(X[:, 0] + X[:, 1]), [NORMAL] * 2, 2000)
    assert model.mean() == pytest.approx(np.e, rel=1e-4)
    assert model.variance() == pytest.approx(np.e**4 - np.e**2, rel=1e-3)


def test_a_moment_that_lies_beyond_the_box_is_flagged():
    with pytest.warns(TruncationWarning, match="variance depends on the tail of input 0"):
        fit(lambda X: X[:, 0], [stats.t(2)], 100).variance()


def test_where_the_box_ends():
    model = fit(lambda X: X.sum(axis=1), [stats.norm(10, 2), stats.beta(2, 5), stats.gamma(2)], 50)
    assert_allclose(model.bounds_[0], stats.norm(10, 2).ppf([1e-9, 1 - 1e-9]))
    assert model.bounds_[1].tolist() == [0, 1] and model.bounds_[2, 0] > 0
    assert model.predict([[10, 1, 0]]) == pytest.approx(11, abs=1e-4)
    with pytest.raises(ValueError, match="outside the box: input 0"):
        model.predict([[23, 1, 1]])
    with pytest.raises(EvaluationError) as failure:
        fit(lambda x: np.nan if x[0] < 0 else 1, [stats.norm(10, 2)], 50)
    assert "from -2 to 22" in failure.value.__notes__[-1]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (stats.poisson(1e9), "at most 1,000"),
        (stats.norm, "have its parameters"),
        (stats.Normal, "have its parameters"),
        (stats.multivariate_normal([0, 0]), "one variable"),
        (stats.norm([0, 1]), "arrays"),
        (stats.norm(0, -1), "no finite range"),
    ],
)
def test_bad_distributions_in_bounds(entry, message):
    with pytest.raises(ValueError, match=f"input 'p'.*{message}"):
        fit(np.sum, {"p": entry}, 10)


def test_the_lowest_decade_is_as_accurate_as_the_highest():
    def f(X):
        return np.sin(0.3 * np.log(X[:, 0])) * (1 + X[:, 1])

    model = HPSparseGridInterpolator().fit(f, [DECADES, (0, 1)])
    assert model.converged_ and model.n_evals_ < 400
    assert (model.knots_[:, 0].min(), model.knots_[:, 0].max()) == (1e-9, 1)
    assert_array_equal(model.values_, f(model.knots_))
    for decade in (1e-9, 0.1):
        X = uniform([(decade, 10 * decade), (0, 1)], 100)
        assert_allclose(model.predict(X), f(X), atol=3e-3)
    with pytest.raises(ValueError, match="outside the box"):
        model.predict([[0.9e-9, 0]])
    assert model.set_params(out_of_bounds="clip").predict([[-1, 0]]) == model.predict([[1e-9, 0]])


def test_other_distributions_and_the_integral_on_a_logarithmic_axis():
    model = fit(lambda X: np.log(X[:, 0]) * X[:, 1], [DECADES, stats.truncnorm(0, 2)], 60)
    assert model.integrate() == pytest.approx(-2, rel=1e-6)
    given = [stats.lognorm(1, scale=1e-4), None]
    assert model.mean(given) == pytest.approx(np.log(1e-4) * stats.truncnorm(0, 2).mean())


@pytest.mark.parametrize("breakpoints", [[3e-4], "auto"])
def test_breakpoints_are_in_the_users_units(breakpoints):
    def f(X):
        return np.abs(np.log(X[:, 0] / 3e-4))

    model = fit(f, [DECADES], 200, breakpoints=breakpoints)
    assert model.breakpoints_[0] == pytest.approx(3e-4, rel=1e-6 * (breakpoints == "auto"), abs=0)
    assert_allclose(model.predict(draw([DECADES])), f(draw([DECADES])), atol=1e-5)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_gradients_are_in_the_users_units(scale):
    model, X = fit(mixed, MIXED, 300, output_scale=scale), draw(MIXED, 50)
    for axis, slopes in enumerate(model.gradient(X).T):
        step = 1e-6 * X * np.eye(3)[axis]
        change = (model.predict(X + step) - model.predict(X - step)) / 2
        assert_allclose(slopes * step[:, axis], change, rtol=1e-4, atol=1e-13)


@pytest.mark.parametrize("form", ["%g", "%.3e", "%.13f"])
def test_a_campaign_with_rounded_points_and_dumps_gives_the_result_of_fit(form):
    model = HPSparseGridInterpolator(max_evals=90, w_max=0, output_scale="log").start(MIXED)
    while len(X := model.ask(4)):
        file = io.StringIO()
        np.savetxt(file, X, form)
        model.tell(np.loadtxt(io.StringIO(file.getvalue())), mixed(X))
        model = pickle.loads(pickle.dumps(model))
    assert_same_model(model, fit(mixed, MIXED, 90, output_scale="log"))


def test_a_short_number_on_a_logarithmic_axis_is_no_rounding_of_its_neighbours():
    model = HPSparseGridInterpolator(max_evals=200, w_max=0).start([stats.loguniform(1e-8, 1)])
    while len(X := model.ask(1)):
        model.tell([float(f"{X[0, 0]:g}")], np.sin(np.log(X[0])))
    assert model.n_evals_ == 200


def test_warm_starts_on_curved_axes_lose_no_knot(tmp_path):
    f = Recorder(mixed)
    joblib.dump(fit(f, MIXED, 300, warm_start=True), tmp_path / "m")
    model = joblib.load(tmp_path / "m", mmap_mode="r")
    knots, X = np.unique(model.knots_, axis=0), draw(MIXED)
    assert np.isfinite([model.mean(), *model.predict(X, return_std=True)[1]]).all()
    model.set_params(p_max=2).fit(f, MIXED)
    assert len(f.points) == 300
    assert_array_equal(np.unique(model.knots_, axis=0), knots)


def test_the_cache_holds_the_users_units_and_raw_values(tmp_path):
    cached = CachedFunction(mixed, tmp_path / "calls.db")
    model = fit(cached, MIXED, 40, output_scale="log")
    with sqlite3.connect(tmp_path / "calls.db") as file:
        rows = file.execute("SELECT point, value FROM evaluations").fetchall()
    points, values = (np.frombuffer(b"".join(column)) for column in zip(*rows, strict=True))
    assert_array_equal(values, mixed(points.reshape(40, 3)))
    assert_same_model(fit(cached, MIXED, 40, output_scale="log"), model)


def test_an_output_over_decades():
    def f(X):
        return np.exp(-12 * X[:, 0] * X[:, 1] - 6 * X[:, 2])

    model, X = fit(f, cube(3), 200, output_scale="log"), uniform(cube(3))
    assert_allclose(model.predict(X), f(X), rtol=1e-10)
    assert_allclose(model.values_, f(model.knots_))


@pytest.mark.parametrize("scale", [["linear", "log"], {"rate": "log"}, {1: "log"}])
def test_each_output_has_its_own_scale(scale):
    model = fit(
        lambda x: {"gap": x[0] - 1, "rate": np.exp(9 * x[0])}, cube(1), 9, output_scale=scale
    )
    assert_allclose(model.predict([[0.3]]), [[-0.7, np.exp(2.7)]])
    assert_allclose(model.mean(), [-0.5, np.expm1(9) / 9], rtol=1e-5)


def test_a_value_without_a_logarithm_is_refused_and_kept():
    f = Recorder(lambda X: X[:, 0] + X[:, 1] - 0.6)
    model = HPSparseGridInterpolator(output_scale="log", warm_start=True)
    with pytest.raises(EvaluationError, match=r"positive.* is -0.0999.* at x = \[.*kept"):
        model.fit(f, cube(2))
    model = pickle.loads(pickle.dumps(model)).set_params(output_scale="linear").fit(f, cube(2))
    assert model.converged_ and not f.has_repeats

    model = HPSparseGridInterpolator(output_scale="log", warm_start=True).start(cube(2))
    first = model.ask(1)
    with pytest.raises(ValueError, match="positive"):
        model.tell(first, [0.0])
    waiting = model.set_params(output_scale="linear").start(cube(2)).ask()
    assert not (waiting == first).all(axis=1).any()


def test_a_fit_of_data_over_decades():
    bounds = [DECADES, stats.norm(1, 0.2)]
    X = draw(bounds)
    y = X[:, 0] ** 0.5 * np.exp(X[:, 1])
    model = HPSparseGridRegressor(output_scale="log").fit(X, y, bounds=bounds)
    assert_allclose(model.predict([[1e-8, 1.1]]), 1e-4 * np.exp(1.1), rtol=1e-3)
    assert model.mean() == pytest.approx(2 / np.log(1e9) * np.exp(1.02), rel=2e-3)
    with pytest.raises(ValueError, match=r"positive.*row 7"):
        model.fit(X, y * (np.arange(len(y)) != 7))


@pytest.mark.parametrize("calls", [40, 400])
def test_a_budget_that_ends_worse_than_a_constant_draws_a_warning(calls, recwarn):
    def f(X):
        return (X**2).sum(axis=1)

    law = stats.lognorm(0.4)
    model, X = fit(f, [law] * 10, calls), law.rvs((2000, 10), random_state=0)
    is_useless = np.sqrt(np.mean((model.predict(X) - f(X)) ** 2)) > f(X).std()
    has_warned = any("worse than a constant" in str(each.message) for each in recwarn)
    assert has_warned == is_useless == (calls == 40)
