"""New rows beyond the range of the old ones, as a Monte Carlo study has them."""

from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import cube, rms_error, uniform

from skhpgsg import HPSparseGridRegressor
from skhpgsg._core.box import Box
from skhpgsg._tables.continuation import Continued

FIXTURE = Path(__file__).parents[1] / "fixtures" / "continued_v5.joblib"
X, FRESH = np.split(np.random.default_rng(0).lognormal(0, 0.5, (20_100, 3)), [100])


def continued(f, slopes=None):
    """Return f on [-1, 1]^2, continued over [-4, 4]^2."""
    model = SimpleNamespace(
        box=Box.without_breakpoints(-np.ones(2), np.ones(2)),
        n_outputs=1,
        kinds=("grid",),
        regimes=None,
        predict=lambda X, n_threads=1: f(X.clip(-1, 1))[:, None],
        gradient=lambda X, n_threads=1: slopes(X.clip(-1, 1))[:, None],
        deviation=lambda X: np.zeros((len(X), 1)),
    )
    return Continued(model, Box.without_breakpoints(np.full(2, -4.0), np.full(2, 4.0)))


def payoff(X):
    return np.maximum(X[:, 0] + X[:, 1] - 2, 0)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_the_gradient_is_that_of_differences(seed):
    rng = np.random.default_rng(seed)
    a, points = rng.normal(size=2), rng.uniform(-3.9, 3.9, (50, 2))
    model = continued(lambda X: np.sin(X @ a), lambda X: np.outer(np.cos(X @ a), a))
    steps = [model.predict(points + h) - model.predict(points - h) for h in 1e-7 * np.eye(2)]
    assert_allclose(model.gradient(points)[:, 0], np.hstack(steps) / 2e-7, atol=1e-5)


def test_a_plane_goes_on_to_the_wider_box_and_a_jump_is_not_magnified():
    points = np.column_stack([np.linspace(1, 6, 1000), np.linspace(-6, 6, 1000)])
    model = continued(lambda X: X @ [2, -1] + 5 * (X[:, 0] > 0.9))
    assert_allclose(model.predict(points)[:, 0], points.clip(-4, 4) @ [2, -1] + 5, atol=1e-9)


@pytest.mark.parametrize("f", [lambda X: X[:, 0] ** 2, lambda X: X[:, 0].clip(max=1)])
def test_two_deviations_cover_a_parabola_and_a_cap_that_no_row_shows(f):
    points, model = np.outer(np.linspace(1.5, 3, 9), [1, 0]), continued(f)
    ratios = np.abs(f(points)[:, None] - model.predict(points)) / model.deviation(points)
    assert 0.4 < ratios.min() and ratios.max() < 2.001


@pytest.mark.parametrize(
    ("branches", "f"), [(None, lambda X: X @ [1, 2, -1]), ("auto", payoff)], ids=["plane", "payoff"]
)
def test_predictions_and_statistics_reach_into_the_tails(branches, f):
    model = HPSparseGridRegressor(branches=branches).fit(X, f(X))
    clipped = f(FRESH.clip(X.min(axis=0), X.max(axis=0)))
    assert rms_error(model, f, FRESH) < 0.1 * np.std(clipped - f(FRESH))
    far = 100 * FRESH[:50] - 100
    assert_allclose(model.predict(far), model.predict(far.clip(*model.bounds_.T)))
    variance = model.variance([stats.lognorm(0.5)] * 3)
    inputs = stats.lognorm(0.5).rvs((10**6, 3), random_state=0)
    inside = inputs[(inputs >= model.bounds_[:, 0]).all(axis=1)]
    assert variance == pytest.approx(f(inside).var(), rel=0.01)
    ranges = np.column_stack([X.min(axis=0), X.max(axis=0)])
    assert model.mean() == pytest.approx(f(uniform(ranges, 10**6)).mean(), rel=0.005)


def test_a_floor_holds_beyond_the_rows():
    def spread(X):
        return np.maximum(X[:, 1] - X[:, 0] + 0.5, 0)

    model = HPSparseGridRegressor(branches="auto").fit(X[:, :2], spread(X))
    points = uniform(model.bounds_)
    assert model.bounds_[1, 1] > 2 * X[:, 1].max()
    assert model.predict(points).min() == 0
    assert_array_equal(
        model.predict(points[points[:, 1] < 1]) == 0, spread(points[points[:, 1] < 1]) == 0
    )


@pytest.mark.parametrize("n_rows", [20, 40, 300])
def test_even_columns_seldom_get_more_than_a_narrow_margin(n_rows):
    def is_wide(rows):
        bounds = HPSparseGridRegressor().fit(rows, rows @ [1, 2]).bounds_
        return (np.ptp(bounds, axis=1) > 1.41 * np.ptp(rows, axis=0)).any()

    assert sum(is_wide(uniform(cube(2), n_rows, seed)) for seed in range(20)) <= 2


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_the_bounds_stay_finite_on_a_logarithmic_axis(scale):
    rows = scale * np.random.default_rng(0).lognormal(0, 4, (100, 2))
    model = HPSparseGridRegressor().fit(rows, np.log(rows / scale).sum(axis=1))
    assert np.isfinite(np.log(model.bounds_)).all()
    assert np.isfinite(model.predict(model.bounds_.T, return_std=True)).all()


@pytest.mark.parametrize("kind", ["grid", "branches"])
def test_a_stored_model_goes_on_as_it_did(kind):
    model, points, values, deviations = joblib.load(FIXTURE)[kind]
    assert (points > model._interpolant.box.high).any()
    assert_allclose(model.predict(points, return_std=True), [values, deviations], atol=1e-6)
