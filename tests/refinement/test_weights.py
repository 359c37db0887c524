"""Refinement under the inputs' distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import Fit
from scipy import stats
from support import REFINEMENTS, basis_1d

from skhpgsg._core.box import Box
from skhpgsg._grid.tree import factor_holding, position_of
from skhpgsg._refinement.weights import Weights, weight_of

NORMALS = [stats.norm()] * 2


def box_of(distributions, breakpoint=np.nan):
    low, high = np.transpose([each.ppf([1e-9, 1 - 1e-9]) for each in distributions])
    places = np.linspace(low, high, 1025).T
    cdfs = np.array([each.cdf(x) for each, x in zip(distributions, places, strict=True)])
    cdfs = (cdfs - cdfs[:, :1]) / np.ptp(cdfs, axis=1, keepdims=True)
    return Box(low, high, np.full(len(low), breakpoint), cdfs)


def sample(distributions):
    shares = stats.qmc.Sobol(len(distributions), rng=0).random(2**14).T
    return np.transpose([each.ppf(u) for each, u in zip(distributions, shares, strict=True)])


def exponential(X):
    return np.exp(X.sum(axis=1))


@pytest.mark.parametrize("breakpoint", [np.nan, 3.0])
@pytest.mark.parametrize("level", [1, 2, 3, 5])
def test_weights_are_ratios_of_norms(level, breakpoint):
    distribution = stats.gamma(3)
    box = box_of([distribution], breakpoint)
    x = box.to_unit(distribution.ppf((np.arange(100_000) + 0.5) / 100_000)[:, None])[:, 0]
    factors = factor_holding(0, level, np.quantile(x, [0.05, 0.5, 0.95]))
    expected = [
        np.mean(basis_1d(knot, min(level, 2), x) ** 2)
        / np.mean(basis_1d(knot, min(level, 2), np.linspace(-1, 1, 100_000)) ** 2)
        for knot in position_of(factors)
    ]
    assert_allclose(weight_of(factors, Weights(box).norms) ** 2, expected, rtol=0.02)


def test_the_mean_of_a_lognormal_output():
    grid = Fit(exponential, box_of(NORMALS), max_evals=2000, w_max=0).grid
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    values = grid.predict(np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T).reshape(60, 60)
    assert weights @ values @ weights / (2 * np.pi) == pytest.approx(np.e, rel=1e-4)


def test_a_few_calls_reach_into_the_tails():
    def f(X):
        return np.hypot(10 + 2 * X[:, 0], 5 + X[:, 1])

    angles = np.linspace(0, 2 * np.pi, 200)
    ring = stats.norm.isf(1e-3) * np.column_stack([np.cos(angles), np.sin(angles)])
    assert Fit(f, box_of(NORMALS), max_evals=300, w_max=0).error(f, ring) < 1e-3


@pytest.mark.parametrize(
    ("f", "distributions"),
    [
        (exponential, NORMALS),
        (
            lambda X: np.sqrt(X[:, 0]) * np.sin(X[:, 1]) + X[:, 0] * X[:, 2],
            [stats.lognorm(0.5), stats.gamma(2), stats.uniform()],
        ),
    ],
)
def test_the_defaults_converge_where_the_mass_is(f, distributions):
    fit, X = Fit(f, box_of(distributions)), sample(distributions)
    assert fit.stop_reason == "w_max" and len(fit.points) < 2000
    assert fit.error(f, X) < 2e-3 * f(X).std()
    assert 0.2 < fit.estimate / fit.error(f, X) < 5


@pytest.mark.parametrize("refinement", REFINEMENTS)
def test_a_kink_without_mass_is_left_alone(refinement):
    def f(X):
        return X[:, 0] + np.maximum(X.sum(axis=1) - 9.1, 0)

    fit = Fit(f, box_of(NORMALS), refinement=refinement)
    assert len(fit.points) < 300 and fit.error(f, sample(NORMALS)) < 0.05


@pytest.mark.parametrize("refinement", REFINEMENTS)
def test_held_out_errors_are_f_less_the_grid(refinement):
    fit = Fit(exponential, box_of(NORMALS), max_evals=200, w_max=0, refinement=refinement)
    history = fit.run.loop.problem.history
    points = history.points[history.scattered[history.is_held_out]]
    errors = fit.builder.residuals()[history.is_held_out]
    assert points.shape[1:] == (2,) and errors.shape == (len(points), 1)
    assert bool(len(points)) == (refinement == "best_first")
    if len(points):
        assert_allclose(errors, exponential(points)[:, None] - fit.grid.predict(points), atol=1e-9)
